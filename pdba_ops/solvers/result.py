"""What a solve returns."""

from dataclasses import dataclass, field
from enum import Enum
from typing import Any

import numpy as np

from ..model.user_vectors import carried, carrying


class ConvergenceWarning(UserWarning):
    """A solve ended without a certified answer, and not because it was asked to stop."""


class Status(Enum):
    """How a solve ended. Only ``CONVERGED`` certifies the answer."""

    CONVERGED = "converged"
    ITERATION_LIMIT = "iteration limit"
    TIME_LIMIT = "time limit"
    STOPPED = "stopped by the callback"
    INTERRUPTED = "interrupted"
    SMALL_STEP = "small step"
    PRECISION_LIMIT = "precision limit"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    NO_SOLUTION = "no solution"
    NOT_FINITE = "not finite"


@dataclass(frozen=True, eq=False)
class History:
    """One entry an iteration. What was not recorded is None.

    Attributes
    ----------
    primal_residual, dual_residual : numpy.ndarray
        As in `Result`.
    distance : numpy.ndarray or None
        ``|x_n - x_0|`` of the primal-dual iterate. `PDBA` always records it.
    objective : numpy.ndarray or None
        The objective with every constraint counted as met.
    attraction_gain : numpy.ndarray or None
        `PDBA` only: the squared distance from the iterate to the one that memory C0 would have given.
    """

    primal_residual: np.ndarray
    dual_residual: np.ndarray
    distance: np.ndarray | None = None
    objective: np.ndarray | None = None
    attraction_gain: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.primal_residual)


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The end of a solve.

    Attributes
    ----------
    x, y : numpy.ndarray or list
        The primal and dual points that the residuals certify. They are lists where f and g are.
    status : Status
        How it ended.
    message : str
        The same in words, with what to try.
    niter : int
        Iterations since the start, those before a checkpoint included.
    objective : float or None
        The value at ``x``. A met constraint counts as 0 and a broken one as infinity.
        It is None where a term has no value.
    primal_residual : float
        The worst relative distance between a g's argument ``L x`` and the point that ``y`` belongs to.
    dual_residual : float
        The worst relative size, over the unknowns, of a subgradient of f plus ``L* y``.
    n_matvec, n_rmatvec : int
        Applications of each operator and of its adjoint, set-up included.
    time : float
        Seconds, set-up included.
    history : History
        The course of the solve.
    backend : str
        "compiled" or "numpy".
    gap : float or None
        The estimated error of ``objective``, in its units. It is None where a term has no value.
    values : dict or None
        Each term's value, by its name, or by "f", "g[0]" and so on. They add up to ``objective``.
    metric : str
        "diagonal", "transform" or "factorised": the one that ended the run.
    """

    x: Any
    y: Any
    status: Status
    message: str
    niter: int
    objective: float | None
    primal_residual: float
    dual_residual: float
    n_matvec: int
    n_rmatvec: int
    time: float
    history: History
    backend: str
    gap: float | None = None
    values: dict[str, float | None] | None = None
    metric: str = "diagonal"
    # The tuned steps, for ``start=``. They are only hints, so a release may ignore another's.
    _hints: dict[str, Any] | None = field(default=None, kw_only=True)

    def __getstate__(self) -> dict[str, Any]:
        """A copy of ``y`` loses the duals of rewritten terms, so they are stored beside it."""
        return vars(self) | {"_hidden": {key: each for key, y in _entries(self.y) if (each := carried(y))}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        for key, hidden in vars(self).pop("_hidden", {}).items():
            if key is None:
                vars(self)["y"] = carrying(self.y, *hidden)
            else:
                vars(self)["y"] = self.y.copy()
                self.y[key] = carrying(self.y[key], *hidden)

    @property
    def converged(self) -> bool:
        """Whether the residuals, the constraints and the objective's estimated error all meet the tolerance."""
        return self.status is Status.CONVERGED

    def __repr__(self) -> str:
        objective = "none" if self.objective is None else f"{self.objective:.8g}"
        objective += "" if self.gap is None else f", estimated error {self.gap:.1e}"
        return (
            f"Result: {self.status.value} after {self.niter} iterations, "
            f"{self.time:.3g} s ({self.backend}, {self.metric})\n"
            f"  objective  {objective}\n"
            f"  residuals  primal {self.primal_residual:.1e}, dual {self.dual_residual:.1e}\n"
            f"  {self.message}"
        )


def _entries(y: Any) -> Any:
    """Each array of ``y`` with its name or index, or with None if it is alone."""
    return y.items() if isinstance(y, dict) else enumerate(y) if isinstance(y, list) else [(None, y)]
