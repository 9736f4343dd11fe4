"""Solve a case, and say whether the status is true."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import pdba_ops as pdba
from pdba_ops import Status

from .cases import Case
from .oracle import FEASIBLE, Optimum, optimum

# An answer is wrong from this many times the tolerance.
MARGIN = 100
_CLAIMS = {Status.INFEASIBLE: ["infeasible"], Status.UNBOUNDED: ["unbounded"], Status.CONVERGED: ["solvable"]}
_CLAIMS |= {Status.NO_SOLUTION: ["infeasible", "unbounded"], Status.NOT_FINITE: []}


@dataclass(frozen=True)
class Verdict:
    """``false`` says what is untrue, if anything. A case is not ``judged`` if cvxpy is unsure of its optimum.

    ``error`` is that of the objective, over the larger of the optimum's size and its fall from the bare baseline.
    ``violation`` is that of the worst constraint, over the data's variation.
    """

    false: str | None = None
    judged: bool = True
    error: float = np.nan
    violation: float = np.nan


def solve(case: Case, tol: float = 1e-4, niter: int = 10_000, **options: Any) -> pdba.Result:
    """Solve a case in the way that its mode asks for."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pdba.ConvergenceWarning)
        warnings.simplefilter("ignore", pdba.ModellingWarning)
        if case.mode == "pdba":
            return pdba.PDBA(case.problem(), **options).solve(case.start(), tol=tol, niter=niter)
        return pdba.solve(case.problem(), case.start(), None, tol, niter, case.mode == "nearest", **options)


def judge(case: Case, result: pdba.Result, tol: float = 1e-4, cache: Path | None = None) -> Verdict:
    """Judge a result by formulas of our own at its ``x``. ``cache`` is a folder for cvxpy's answers."""
    if case.expected not in _CLAIMS.get(result.status, [case.expected]):
        return Verdict(f"{result.status.name}, but the problem is {case.expected}")
    if case.expected != "solvable":
        return Verdict()
    best = optimum(case, cache)
    if best is None:
        return Verdict(judged=False)
    u = case.centred(result.x)
    value, violation = case.measure(u)
    error = (value - best.value) / best.size
    allowed, slack = MARGIN * tol + best.rounding / best.size, MARGIN * tol + best.slack
    # A feasible point below cvxpy's value shows that cvxpy is wrong.
    beats_oracle = error < -allowed and violation <= FEASIBLE + best.slack
    false = None
    if not violation <= slack:
        false = f"a constraint is off by {violation:.1e}"
    elif not (abs(error) <= allowed or beats_oracle):
        false = f"the objective is off by {error:.1e}"

    if result.status is Status.CONVERGED:
        false = false or _misreported(case, result, value, best, tol) or _not_nearest(case, u, best, tol)
    elif result.status is not Status.PRECISION_LIMIT or best.rounding > tol * best.size or best.slack > tol:
        false = None
    return Verdict(
        false and f"{result.status.name}, but {false}", not beats_oracle or bool(false), error, violation
    )


def _misreported(case: Case, result: pdba.Result, value: float, best: Optimum, tol: float) -> str | None:
    if result.objective is None:
        valued = all(block.valued or not block.hidden for block in case.blocks)
        # The solver need not know the value of a conjugate.
        return "objective is None" if valued and ".H" not in repr(case) else None
    error = abs(result.objective / case.unit - case.constant - value)
    if error <= tol * best.size + 10 * best.rounding:
        return None
    return f"the reported objective differs from the value at x by {error / best.size:.1e}"


def _not_nearest(case: Case, u: list[np.ndarray], best: Optimum, tol: float) -> str | None:
    if best.distance is None:
        return None
    offset = np.concatenate(u) - np.concatenate(case.centred(case.start()))
    distance = float(np.linalg.norm(offset))
    if distance <= best.distance + MARGIN * tol * max(best.distance, np.sqrt(offset.size)):
        return None
    return f"x is {distance:.3g} from the start, and the nearest minimiser {best.distance:.3g}"
