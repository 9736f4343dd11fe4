"""The default solver, and `solve`."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ..checkpoints import Path
from ..methods.base import Method
from ..methods.nearest import Nearest
from ..methods.splitting import METRICS, Settings, Splitting
from ..model.problem import Problem
from ..model.sides import Terms
from ..settings import number_in
from .driver import Beginning, Solver
from .result import Result

Steps = float | Sequence[float] | Mapping[str, float] | None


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
    backend, threads, metric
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
        metric: str = "auto",
    ) -> None:
        super().__init__(problem, backend, threads)
        if (tau is None) != (sigma is None):
            raise ValueError("Only one of tau and sigma is given. Pass both, or neither to have them tuned.")
        if not isinstance(metric, str) or metric not in METRICS:
            raise ValueError(f"metric is {metric!r}. Pass one of {', '.join(map(repr, METRICS))}.")
        if tau is not None and metric not in ("auto", "diagonal"):
            raise ValueError(
                f"metric is {metric!r}, but tau and sigma fix a diagonal one. Leave out one or the other."
            )
        steps = None if tau is None else (_each("tau", tau, problem._f), _each("sigma", sigma, problem._g))
        self._settings = Settings(number_in("relaxation", relaxation, 0, 2), metric, steps)
        self._nearest = self._finds_nearest = bool(nearest)

    def _kind(self) -> str:
        steps = "tuned" if self._settings.steps is None else "fixed"
        return f"ProjectiveSplitting with {steps} steps and nearest={self._nearest}"

    def _method(self, beginning: Beginning) -> Method:
        form, start, backends, _, centre, state, is_whole = beginning
        form.team.require_same(metric=self._settings.metric)
        kept = {} if state is None else state["migrated"] if "migrated" in state else state["method"]["own"]
        if self._nearest:
            return Nearest(
                form, start, backends, self._settings, kept if is_whole else None, kept.get("centre", centre)
            )
        method = Splitting(form, start, backends, self._settings, kept if is_whole else None)
        method.cut.scale = kept.get("scale", method.cut.scale)
        return method


def _each(name: str, steps: Any, terms: Terms) -> list[float]:
    return [number_in(label, step, 0) for step, label in terms.one_each(steps, name)]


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
    metric: str = "auto",
    start: Result | None = None,
) -> Result:
    """Solve a problem, with no step sizes to choose, and certify the answer.

    Parameters
    ----------
    problem : Problem
    x0, y0 : array_like or list, optional
        The start, zero by default. They are lists where f and g are. ``x`` gets the shape and precision of
        ``x0``. The ``x`` and ``y`` of a result make a warm start.
    tol : float
        The bound on the relative residuals, on each constraint's violation and on the objective's error.
        With 0, all ``niter`` iterations are run, unless an exact solution is hit.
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
        "auto" compiles large problems and long runs.
    threads : int, optional
        For the compiled kernels. The default is ``NUMBA_NUM_THREADS``, or else every available core.
    metric : {"auto", "diagonal", "transform", "factorised"}
        How the steps are scaled. "auto" chooses by counted work, and ``result.metric`` tells what it chose.
    start : Result, optional
        An earlier result to go on from, with its tuned steps. It may be of other data or weights. It stands in
        for ``x0`` and ``y0``, but with ``nearest`` the point to be nearest to is still ``x0``.

    Returns
    -------
    Result
        Check ``converged``. After Ctrl-C it holds the point so far.
    """
    solver = ProjectiveSplitting(problem, nearest=nearest, backend=backend, threads=threads, metric=metric)
    return solver.solve(
        x0, y0, tol, niter, callback, show,
        record=record, time_limit=time_limit, checkpoint=checkpoint, checkpoint_every=checkpoint_every,
        start=start,
    )  # fmt: skip
