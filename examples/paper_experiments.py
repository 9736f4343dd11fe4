"""Repeat the inpainting experiment of Bednarczuk, Jezierska and Rutkowski: Tables 1 to 5 and Figure 1.

The paper gives no omega. We take 1, the plain total variation, and add a table with other values.
Finished runs are kept in OUT/runs, so a second call resumes. Delete that folder to start afresh.
"""

import argparse
import math
import sys
from collections.abc import Callable, Hashable, Iterable, Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from support import figures, images
from support import paper_report as report
from support.command_line import OUTPUT, UserError, check_output, run, write_whole
from support.paper_runs import STEP_TOL, Outcome, OutOfTime, Runs, Scale, Setting
from support.photo_reading import read_photo
from tqdm import tqdm

FULL = Scale((240, 256), (0.2, 0.4, 0.6, 0.8, 0.9), most_iterations=20_000, figure_iterations=3000)
QUICK = Scale((30, 32), (0.2, 0.8), most_iterations=1000, figure_iterations=900)
STEPS = (0.005, 0.01, 1.5)
MEMORIES, PAIR = ("C0", "C1", "C2", "C3"), ("C0", "C1")
FIGURE_SHARE = 0.8
PARTS = ("1", "2", "3", "4", "5", "figure", "omega")


def paper_tables(shares: Iterable[float]) -> dict[str, tuple[str, str, list[Setting]]]:
    """Each table's title, the field of `Setting` that it varies, and its runs."""
    tables = {
        f"{number}": (f"γ = μ = {step}", "share", [Setting(*at, step) for at in product(shares, MEMORIES)])
        for number, step in enumerate(STEPS, 1)
    }
    # The paper's text names 0.003, 100 and 0.8. The values between are ours.
    steps = product((0.003, 0.005, 0.01, 0.1, 1.5, 10.0, 100.0), PAIR)
    tables["4"] = "the steps, with 20% lost", "step", [Setting(0.2, memory, step) for step, memory in steps]
    relaxed = [Setting(0.2, memory, 0.005, at) for at, memory in product((1.0, 0.9, 0.8), PAIR)]
    tables["5"] = "the relaxation, with 20% lost and γ = μ = 0.005", "relaxation", relaxed
    return tables


def each(label: str, compute: Callable[[Any], Outcome], cases: Iterable[Hashable]) -> dict[Any, Outcome]:
    with tqdm(list(cases), label, unit="run") as progress:
        return {case: compute(case) for case in progress}


def sections(runs: Runs, parts: Iterable[str], picture: Path) -> Iterator[str]:
    """Do the runs, and yield the Markdown."""
    shares = runs.scale.shares
    yield f"## Results at {runs.truth.shape[0]}x{runs.truth.shape[1]}\n"
    yield (
        f"Unless stated, ω = 1 and λ = 1. A run stops at a relative step under {STEP_TOL} twice running.\n"
        "`>` marks one that reached its limit instead. Ratio is iterations over C0's.\n"
    )
    for number, (title, varied, settings) in paper_tables(shares).items():
        if number in parts:
            found = each(f"Table {number}", runs.until_small_step, settings)
            yield report.comparison(f"Table {number}: {title}", varied, found)
    if "figure" in parts:
        curves = [Setting(FIGURE_SHARE, memory, step) for step, memory in product((0.01, 0.003), PAIR)]
        courses = each("Figure 1", runs.course, curves)
        pictures = {
            "Original": runs.truth,
            f"{FIGURE_SHARE:.0%} lost": np.moveaxis(runs.model(FIGURE_SHARE).observed, 0, -1),
            f"C1, γ = μ = 0.01, {runs.scale.figure_iterations} iterations": courses[curves[1]]["image"],
        }
        figures.save(report.figure_1(pictures, courses), picture)
        yield f"### Figure 1\n\n![Images, SNR and bound]({picture.name})\n"
        yield report.catching_up("Iterations that C1 needs for the bound that C0 has after n", courses)
    if "omega" in parts:
        settings = [
            Setting(*at, omega=omega) for omega in (0.01, 0.1, 1.0) for at in product((0.2, 0.8), PAIR, STEPS)
        ]
        found = each("Other ω", runs.until_small_step, settings)
        yield report.by_omega("Other values of ω: iterations and SNR, C1 / C0", found)
    yield report.minimisers("The minimisers, from `solve`", each("Minimisers", runs.minimiser, shares))


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photo", nargs="?", type=Path, metavar="PHOTO", help="it is cropped and resampled")
    parser.add_argument("--quick", action="store_true", help="a small image, two shares and short runs")
    parser.add_argument("--size", nargs=2, type=int, metavar=("ROWS", "COLUMNS"), help="default: 240 256")
    parser.add_argument("--lost", nargs="+", type=int, metavar="PERCENT", help="the rows of Tables 1 to 3")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="these tables or parts")
    parser.add_argument("--out", type=Path, default=OUTPUT / "paper", help="a folder (default: %(default)s)")
    parser.add_argument("--seconds", type=float, default=math.inf, help="pause after about this long")
    options = parser.parse_args(arguments)
    scale = QUICK if options.quick else FULL
    shape = tuple(options.size or scale.shape)
    shares = tuple(percent / 100 for percent in options.lost) if options.lost else scale.shares
    if min(shape) < 2 or not all(0 < share < 1 for share in shares) or not options.seconds >= 0:
        raise UserError("--size must be at least 2, --lost from 1 to 99, and --seconds not negative.")
    truth = (
        images.astronaut(shape)
        if options.photo is None
        else images.fit(read_photo(options.photo).rgb(), shape)
    )
    markdown, picture, kept = options.out / "results.md", options.out / "figure-1.png", options.out / "runs"
    for path in (markdown, picture, kept / "first.npz"):
        check_output(path, [options.photo])
    runs = Runs(truth, scale._replace(shape=shape, shares=shares), kept, options.seconds)
    try:
        write_whole(markdown, "\n".join(sections(runs, options.only, picture)).encode())
    except (OutOfTime, KeyboardInterrupt):
        sys.exit(f"Unfinished. The runs so far are kept in {kept}: run the same command to go on.")
    print(f"Saved {markdown}")


if __name__ == "__main__":
    run(main)
