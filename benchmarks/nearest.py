"""How soon ``nearest=True`` and PDBA reach the nearest minimiser: ``python -m benchmarks.nearest``."""

import warnings
from collections.abc import Callable

import numpy as np

import pdba_ops as pdba

from .nearest_problems import BUILDERS, NearestCase
from .tables import row, table

ACCURACY, MOST_ITERATIONS, SIDE = 1e-3, 20_000, 24


def first_accurate(case: NearestCase, solve: Callable[..., pdba.Result]) -> str:
    """The first iteration within the accuracy, or else the error at the last."""
    result = solve(case.x0, tol=0, niter=MOST_ITERATIONS, callback=lambda x: case.error(x) < ACCURACY)
    error = case.error(result.x)
    return str(result.niter) if error < ACCURACY else f"never ({error:.0e} at the end)"


def main() -> None:
    warnings.filterwarnings("ignore", module="cvxpy")
    table(
        "Problem",
        "Unknowns",
        "`nearest=True` within 1e-3",
        "Says converged",
        "Its error then",
        "C1 within 1e-3",
    )
    for build in BUILDERS:
        case = build(SIDE, np.random.default_rng(0))
        solver = pdba.ProjectiveSplitting(case.problem, nearest=True)
        result = solver.solve(case.x0, niter=MOST_ITERATIONS)
        row(
            build.__name__.replace("_", " "),
            case.x0.size,
            first_accurate(case, solver.solve),
            result.niter if result.converged else "never",
            f"{case.error(result.x):.0e}",
            first_accurate(case, pdba.PDBA(case.problem).solve),
        )


if __name__ == "__main__":
    main()
