"""Time to a right CONVERGED on imaging problems, and the peak memory.

The first run is slow: it finds each optimum by a long solve, and with --peers it tunes them. Both are cached.
"""

import argparse
from dataclasses import asdict
from functools import partial
from pathlib import Path
from statistics import geometric_mean

from . import apart
from .converging import COLUMNS, Run, converge, peak_vectors
from .operator_peers import ACCURACY, primal_dual, split_bregman
from .operator_problems import BUILDERS, INVERSIONS, build, least_value, pose
from .options import add_solver_options, solver_options
from .tables import row, table
from .timing import hardware


def by_default(name: str, side: int | None, optimum: float) -> dict:
    return asdict(converge(build(name, side), optimum))


def against_peers(runs: dict[str, Run], side: int | None, options: dict[str, str]) -> None:
    print(
        f"\nA cell holds iterations / seconds: ours to CONVERGED, and a peer's to a true error of {ACCURACY:g}."
    )
    print(
        "splitbregman has no bounds and no isotropic TV, so the last two columns are for that other problem."
    )
    table("Problem", "Ours", "Tuned PrimalDual", "Ours, anisotropic", "Tuned splitbregman")
    for name in [name for name in runs if name in INVERSIONS]:
        inversion = pose(name, side)
        variant = inversion.case(bregman=True)
        ours = [runs[name], converge(variant, least_value(variant), **options)]
        first, second = (f"{'' if run.right else '>'}{run.iterations} / {run.seconds:.3g}" for run in ours)
        row(name, first, primal_dual(inversion), second, split_bregman(inversion))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.operators", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=BUILDERS, default=list(BUILDERS))
    parser.add_argument("--baseline", type=Path, metavar="FOLDER", help="another checkout to compare with")
    parser.add_argument("--peers", action="store_true", help="also the tuned PrimalDual and splitbregman")
    parser.add_argument("--side", type=int, help="another size for the images")
    add_solver_options(parser)
    given = parser.parse_args()
    options = solver_options(given)
    print(hardware())
    baseline_columns = ["Baseline's status", "Iterations", "Error", "Seconds", "Over ours"] * bool(
        given.baseline
    )
    table("Problem", *COLUMNS, "Peak vectors", *baseline_columns)
    runs, ratios = {}, {}
    for name in given.only:
        case = build(name, given.side)
        optimum = least_value(case)
        run = runs[name] = converge(case, optimum, **options)
        cells = [*run.cells(), peak_vectors(partial(case.solve, **options))]
        if given.baseline:
            arguments = name, given.side, optimum
            other = Run(**apart.call("benchmarks.operators:by_default", *arguments, checkout=given.baseline))
            ratios[name] = other.seconds / run.seconds
            status, _, _, *figures = other.cells()
            cells += [status, *figures, ratios[name]]
        row(name, *cells)
    if inversions := [name for name in ratios if name in INVERSIONS]:
        mean = geometric_mean(ratios[name] for name in inversions)
        print(f"\nThe baseline over ours, in the geometric mean of {', '.join(inversions)}: {mean:.2f}")
    if given.peers:
        against_peers(runs, given.side, options)


if __name__ == "__main__":
    main()
