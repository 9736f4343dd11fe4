"""Time to a right answer on ill-conditioned matrices, against scikit-learn and cvxpy with Clarabel.

Each peer gets its loosest tolerance that is as accurate as our answer, or within 1e-4 of the optimum if ours is
better than that. cvxpy's time includes its modelling, as ours includes set-up.
"""

import argparse
import warnings
from functools import partial
from statistics import geometric_mean

import numpy as np

from .cache import OUTPUT, cached
from .converging import COLUMNS, WRONG, converge
from .matrix_problems import BUILDERS, Fit, Regression, build
from .options import add_solver_options, solver_options
from .suite.oracle import minimise
from .tables import row, table
from .timing import hardware, timed

TOLERANCES = [10 ** (-half_decades / 2) for half_decades in range(2, 19)]


def clarabel(problem: Regression, tol: float) -> np.ndarray:
    return minimise(problem.case, problem.grid, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)[1][0]


def peer_seconds(problem: Regression, name: str, fit: Fit, accuracy: float) -> tuple[float, float]:
    """The peer's time and error at its loosest tolerance that reaches ``accuracy``, or infinities."""
    case, optimum = problem.case, problem.optimum()
    stem = f"{case.fingerprint()}-{''.join(filter(str.isalnum, name))}"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for tol in TOLERANCES:
            error = cached(
                OUTPUT / "matrices" / f"{stem}-{tol:.0e}", lambda t=tol: case.error([fit(t)], optimum)
            )
            if error <= accuracy:
                return timed(partial(fit, tol))[1], error
    return np.inf, np.inf


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.matrices", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=BUILDERS, default=list(BUILDERS))
    parser.add_argument("--no-peers", action="store_true")
    add_solver_options(parser)
    given = parser.parse_args()
    print(hardware())
    peer_columns = ["cvxpy, s (error)", "scikit-learn, s (error)", "Ours over the faster"] * (
        not given.no_peers
    )
    table("Problem", *COLUMNS, *peer_columns)
    ratios, wrong = [], []
    for name in given.only:
        problem = build(name)
        run = converge(problem.case, problem.optimum(), **solver_options(given))
        wrong += [] if run.right else [name]
        if given.no_peers:
            row(name, *run.cells())
            continue
        fits = {"Clarabel": partial(clarabel, problem)} | problem.estimators
        accuracy = float(np.clip(run.error, 1e-4, WRONG)) if run.right else 1e-4
        conic, *estimators = (peer_seconds(problem, *each, accuracy) for each in fits.items())
        peers = [conic, min(estimators, default=None)]
        ratios.append(run.seconds / min(peer[0] for peer in peers if peer))
        cells = ["{:.3g} ({:.0e})".format(*peer) if peer else "" for peer in peers]
        row(name, *run.cells(), *cells, f"{'' if run.right else '>'}{ratios[-1]:.2f}")
    if ratios:
        print(
            f"\nOurs over the faster peer: geometric mean {geometric_mean(ratios):.2f}, most {max(ratios):.2f}"
        )
    if wrong:
        print("No right answer, so that these times are lower bounds:", *wrong)


if __name__ == "__main__":
    main()
