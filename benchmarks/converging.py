"""Our time to a right ``CONVERGED``, and the memory on the way."""

import time
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from statistics import median
from typing import Any

import pdba_ops as pdba

from .suite.case import Case
from .timing import timed

# A hundred times the default tolerance.
WRONG = 1e-2
COLUMNS = ("Status", "Metric", "Backend", "Iterations", "Error", "Seconds")


@dataclass(frozen=True)
class Run:
    status: str
    metric: str
    backend: str
    iterations: int
    error: float
    seconds: float

    @property
    def right(self) -> bool:
        return self.status == "CONVERGED" and self.error <= WRONG

    def cells(self) -> list[object]:
        status = self.status if self.right else f"**{self.status}{', false' * (self.status == 'CONVERGED')}**"
        return [status, self.metric, self.backend, self.iterations, f"{self.error:.0e}", self.seconds]


def converge(case: Case, optimum: float, **options: Any) -> Run:
    """Set-up is timed, and compilation is not."""
    result, seconds = timed(partial(case.solve, **options))
    metric, error = getattr(result, "metric", ""), case.error(result.x, optimum)
    return Run(result.status.name, metric, result.backend, result.niter, error, seconds)


def set_up_and_iteration(
    build: Callable[[], pdba.Problem], count: int, **options: Any
) -> tuple[float, float]:
    """The seconds from ``build`` to the end of the first iteration, and those of each of the next ``count``."""
    _, first = timed(lambda: pdba.solve(build(), tol=0, niter=1, **options))
    solver, times = pdba.ProjectiveSplitting(build(), **options), []
    for _ in range(4):
        solver.setup(tol=0)
        solver.run(1)
        began = time.perf_counter()
        done = solver.run(count).niter - 1
        times.append((time.perf_counter() - began) / done)
    return first, median(times[1:])


def peak_vectors(solve: Callable[[], pdba.Result]) -> float:
    """The most memory that a solve holds, set-up and result included, in primal-dual vectors."""
    tracemalloc.start()
    try:
        result = solve()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    sides = [side if isinstance(side, list) else [side] for side in (result.x, result.y)]
    return peak / sum(part.nbytes for side in sides for part in side)
