"""The default solver, and `solve`."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..model.problem import Problem, Terms
from ..settings import number_in
from .archive import Path
from .driver import Solver
from .method import Method
from .nearest import Nearest
from .result import Result
from .run import Run
from .splitting import SequentialCut
from .step_sizes import FixedSteps, TunedSteps

Steps = float | Sequence[float] | None


class ProjectiveSplitting(Solver):
    """Projective splitting with a sequential cut and steps that tune themselves.

    Parameters
    ----------
    problem : Problem
    tau, sigma : float or list of float, optional
        Fixed primal and dual steps, as in PyProximal's PrimalDual: one number, or one for each f and each g.
        Pass both or neither. Steps too long for the operator are shortened by a common factor.
    relaxation : float
        In (0, 2).
    nearest : bool
        Find the minimiser nearest ``x0``. See `solve`.
    backend, threads
        See `solve`.
    """

    def __init__(
        self,
        problem: Problem,
        tau: Steps = None,
        sigma: Steps = None,
        relaxation: float = 1.65,
        *,
        nearest: bool = False,
        backend: str = "auto",
        threads: int | None = None,
    ) -> None:
        super().__init__(problem, backend, threads)
        if (tau is None) != (sigma is None):
            raise ValueError("Only one of tau and sigma is given. Pass both, or neither to have them tuned.")
        self._steps = (
            None if tau is None else (_each("tau", tau, problem._f), _each("sigma", sigma, problem._g))
        )
        self._relaxation = number_in("relaxation", relaxation, 0, 2)
        self._nearest, self._regroups = bool(nearest), self._steps is None

    def _kind(self) -> str:
        steps = "tuned" if self._steps is None else "fixed"
        return f"ProjectiveSplitting with {steps} steps and nearest={self._nearest}"

    def _method(self, run: Run) -> Method:
        steps = (
            TunedSteps(run.backend, run.scales)
            if self._steps is None
            else self._fixed_steps(run, *self._steps)
        )
        splitting = SequentialCut(run.backend, steps, self._relaxation)
        return Nearest(run, splitting) if self._nearest else splitting

    @staticmethod
    def _fixed_steps(run: Run, tau: list[float], by_row: list[float]) -> FixedSteps:
        # A dual block that came from an f gets the step that balances that f's own.
        load = run.scales.norms**2 @ tau
        sigma = (1 / np.where(load > 0, load, 1.0)).tolist()
        for branches, step in zip(run.form.rows, by_row, strict=True):
            for branch in branches:
                sigma[branch.dual] = step
        return FixedSteps(list(tau), sigma)


def _each(name: str, steps: Any, terms: Terms) -> list[float]:
    if np.ndim(steps) == 0:
        return [number_in(name, steps, 0)] * len(terms)
    if len(steps) != len(terms):
        raise ValueError(
            f"{name} has {len(steps)} entries. Pass one number, or one for each of {terms.names}."
        )
    return [number_in(f"{name}[{index}]", step, 0) for index, step in enumerate(steps)]


def solve(
    problem: Problem,
    x0: Any = None,
    y0: Any = None,
    tol: float = 1e-4,
    niter: int = 10_000,
    nearest: bool = False,
    callback: Any = None,
    show: bool = False,
    *,
    record: Iterable[str] = (),
    time_limit: float | None = None,
    checkpoint: Path | None = None,
    checkpoint_every: int = 500,
    backend: str = "auto",
    threads: int | None = None,
) -> Result:
    """Solve a problem, with no step sizes to choose, and certify the answer.

    Parameters
    ----------
    problem : Problem
    x0, y0 : array_like or list, optional
        The start, zero by default. They are lists where f and g are. ``x`` gets the shape and precision of
        ``x0``. The ``x`` and ``y`` of a result make a warm start.
    tol : float
        The bound on every block's relative Kuhn-Tucker residual. With 0, all ``niter`` iterations are run,
        unless an exact solution is hit.
    niter : int
        The most iterations.
    nearest : bool
        Find the minimiser nearest ``x0``, where there are many.
    callback : callable, pylops Callbacks or a list of them, optional
        ``callback(x)`` gets a copy of the point after each iteration. Return True to stop.
    show : bool
        Show a progress bar.
    record : list of str
        What else the history should hold: "objective", "distance", and for `PDBA` "attraction_gain".
    time_limit : float, optional
        Seconds, set-up included. It is checked after each iteration.
    checkpoint : path, optional
        A file to save the state to, every ``checkpoint_every`` iterations and at the end.
    backend : {"auto", "compiled", "numpy"}
        "auto" compiles all but small problems.
    threads : int, optional
        For the compiled kernels. The default is ``NUMBA_NUM_THREADS``, or else every available core.

    Returns
    -------
    Result
        Check ``converged``. After Ctrl-C it holds the point so far.
    """
    solver = ProjectiveSplitting(problem, nearest=nearest, backend=backend, threads=threads)
    return solver.solve(
        x0, y0, tol, niter, callback, show,
        record=record, time_limit=time_limit, checkpoint=checkpoint, checkpoint_every=checkpoint_every,
    )  # fmt: skip
