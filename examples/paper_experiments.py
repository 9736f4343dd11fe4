"""Repeat the inpainting experiment of Bednarczuk, Jezierska and Rutkowski: Tables 1 to 5 and Figure 1.

The paper gives no omega. We take 1, the plain total variation, and add a table with other values.
Finished runs are kept in OUT/runs, so a second call resumes. Delete that folder to start afresh.
"""

import argparse
import math
import sys
from collections.abc import Callable, Hashable, Iterable
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from support import figures, images
from support import paper_report as report
from support.command_line import OUTPUT, check_output, run, write_whole
from support.paper_runs import STEP_TOL, Outcome, OutOfTime, Runs, Setting
from support.photo_reading import read_photo
from tqdm import tqdm

SHARES = (0.2, 0.4, 0.6, 0.8, 0.9)
STEPS = (0.005, 0.01, 1.5)
MEMORIES, PAIR = ("C0", "C1", "C2", "C3"), ("C0", "C1")
FIGURE_SHARE = 0.8


def paper_tables(shares: Iterable[float]) -> dict[str, tuple[str, list[Setting]]]:
    """For each title, the setting that the table varies, and its runs."""
    tables = {
        f"Table {number}: γ = μ = {step}": ("share", [Setting(*at, step) for at in product(shares, MEMORIES)])
        for number, step in enumerate(STEPS, 1)
    }
    # The paper's text names only the ends of these two ranges, and the steps of Tables 1 to 3.
    steps, relaxations = (0.003, 0.005, 0.01, 0.1, 1.5, 10.0, 100.0), (1.0, 0.95, 0.9, 0.8)
    tables["Table 4: the steps, with 20% lost"] = (
        "step",
        [Setting(0.2, memory, step) for step, memory in product(steps, PAIR)],
    )
    tables["Table 5: the relaxation, with 20% lost and γ = μ = 0.005"] = (
        "relaxation",
        [Setting(0.2, memory, 0.005, relaxation) for relaxation, memory in product(relaxations, PAIR)],
    )
    return tables


def each(label: str, compute: Callable[[Any], Outcome], cases: Iterable[Hashable]) -> dict[Any, Outcome]:
    with tqdm(dict.fromkeys(cases), label, unit="run") as progress:
        return {case: compute(case) for case in progress}


def experiment(runs: Runs, shares: Iterable[float], markdown: Path, picture: Path) -> None:
    tables = paper_tables(shares)
    omegas = [Setting(*at, omega=omega) for omega in (0.01, 0.1, 1.0) for at in product(shares, PAIR, STEPS)]
    settings = [setting for _, listed in tables.values() for setting in listed]
    found = each("Tables", runs.until_small_step, settings + omegas)
    minimisers = each("Minimisers", runs.minimiser, shares)
    curves = [Setting(FIGURE_SHARE, memory, step) for step, memory in product((0.01, 0.003), PAIR)]
    courses = each("Figure 1", runs.course, curves)

    pictures = {
        "Original": runs.truth,
        f"{FIGURE_SHARE:.0%} lost": np.moveaxis(runs.model(FIGURE_SHARE).observed, 0, -1),
        f"C1, γ = μ = 0.01, {runs.niter} iterations": courses[Setting(FIGURE_SHARE, "C1", 0.01)]["image"],
    }
    figures.save(report.figure_1(pictures, courses), picture)
    sections = [
        f"## Results at {runs.truth.shape[0]}x{runs.truth.shape[1]}\n",
        f"Unless stated, ω = 1 and λ = 1. A run stops at a relative step under {STEP_TOL} twice running.\n"
        f"`>` marks one that reached its limit. Ratio is iterations over C0's.\n",
        *(report.comparison(title, *table, found) for title, table in tables.items()),
        f"### Figure 1\n\n![Images, SNR and bound]({picture.name})\n",
        report.by_omega("Other values of ω: iterations and SNR, C1 / C0", omegas, found),
        report.catching_up("Iterations that C1 needs for the bound that C0 has after n", courses),
        report.minimisers("The minimisers, from `solve`", minimisers),
    ]
    write_whole(markdown, "\n".join(sections).encode())
    print(f"Saved {markdown}")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photo", nargs="?", type=Path, metavar="PHOTO", help="it is cropped and resampled")
    parser.add_argument("--quick", action="store_true", help="15x16 pixels, two shares, 150 iterations a run")
    parser.add_argument(
        "--out", type=Path, help=f"a folder (default: {OUTPUT}/paper or {OUTPUT}/paper-quick)"
    )
    parser.add_argument(
        "--seconds", type=float, default=math.inf, help="start no further run after this long"
    )
    options = parser.parse_args(arguments)
    shape, shares, niter = ((15, 16), (0.2, 0.8), 150) if options.quick else ((240, 256), SHARES, 3000)
    truth = (
        images.astronaut(shape)
        if options.photo is None
        else images.fit(read_photo(options.photo).rgb(), shape)
    )
    out = options.out or OUTPUT / ("paper-quick" if options.quick else "paper")
    markdown, picture, kept = out / "results.md", out / "figure-1.png", out / "runs"
    for path in (markdown, picture, kept / "first.npz"):
        check_output(path, [options.photo])
    try:
        experiment(Runs(truth, niter, kept, options.seconds), shares, markdown, picture)
    except (OutOfTime, KeyboardInterrupt):
        sys.exit(f"Unfinished. The finished runs are kept in {kept}: run the same command to go on.")


if __name__ == "__main__":
    run(main)
