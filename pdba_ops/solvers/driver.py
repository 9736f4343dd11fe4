"""The loop that every method runs in."""

import math
import time
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..arrays import aligned_zeros
from ..backends import BACKENDS, Backend
from ..backends.placement import Placement, place
from ..callers import callers_level
from ..model import user_vectors
from ..model.problem import Problem
from ..model.shield import NotFiniteError
from ..model.spaces import each_start
from ..settings import count, number_in
from ..team import Team, team_for
from . import checkpoint as checkpoints
from .archive import Path
from .messages import message
from .method import Method
from .objective import objective
from .result import ConvergenceWarning, Result, Status
from .run import End, Run
from .scales import Scales, find_scales
from .watchers import Callbacks, gentle_interrupt, progress

# A team passes a wish to stop around as its place in this list.
_WISHES = (None, Status.TIME_LIMIT, Status.STOPPED, Status.INTERRUPTED)
_ASKED_FOR = (Status.CONVERGED, Status.STOPPED, Status.SMALL_STEP, Status.TIME_LIMIT)


class Solver(ABC):
    """What `PDBA` and `ProjectiveSplitting` share. It is not meant to be subclassed elsewhere."""

    _recordable: tuple[str, ...] = ("objective", "distance")
    _regroups = False  # splitting blocks pays only where each gets a step of its own
    ncp = np  # PyLops' callbacks look for this, and for `iiter`, `cost` and `xold`

    def __init__(self, problem: Problem, backend: str, threads: int | None) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"problem is a {type(problem).__name__}. Pass pdba_ops.Problem(f, g, L).")
        if backend not in BACKENDS:
            raise ValueError(f"backend is {backend!r}. Pass one of {', '.join(map(repr, BACKENDS))}.")
        self.problem = problem
        self._backend, self._threads = backend, None if threads is None else count("threads", threads, 1)
        self._current: Run | None = None
        self._placement: Placement

    @abstractmethod
    def _method(self, run: Run) -> Method:
        """Make the method's state, at the start."""

    @abstractmethod
    def _kind(self) -> str:
        """The method, in enough detail to tell whether a checkpoint fits it."""

    @property
    def _run(self) -> Run:
        if self._current is None:
            raise RuntimeError("The solver has no start yet. Call setup(), solve() or load() first.")
        return self._current

    def setup(self, x0: Any = None, y0: Any = None, tol: float = 1e-4, *, record: Iterable[str] = ()) -> None:
        """Check the problem and start afresh from ``x0`` and ``y0``. See `pdba_ops.solve` for the arguments."""
        began, team = time.perf_counter(), self._team(x0, y0)
        with team.together():
            tol, record = _tolerance(tol), (record,) if isinstance(record, str) else tuple(record)
            for name in record:
                if name not in self._recordable:
                    raise ValueError(f"record holds {name!r}. Pass a list of names from {self._recordable}.")
            team.require_same(solver=self._kind(), backend=self._backend, tol=tol, record=record)
            placement = place(self.problem, team, self._regroups)
            run = Run(*self._prepare(placement, x0, y0), self._method, tol, record)
        self._current, self._placement = run, placement
        run.seconds = time.perf_counter() - began

    def _team(self, *starts: Any) -> Team:
        return self.problem._team or team_for(*starts)

    def _prepare(self, placement: Placement, x0: Any, y0: Any) -> tuple[Backend, Scales]:
        starts = placement.read(x0, y0)
        form = placement.lower(*starts)
        backend = placement.backend(form, self._backend, self._threads)
        start = aligned_zeros(form.length, form.real_dtype)
        user_vectors.fill(form, start, *starts, each_start(y0, self.problem._g, "y0")[0][0])
        scales = find_scales(backend, start)
        backend.allocate(start)
        return backend, scales

    def step(self) -> None:
        """Do one iteration, whatever the residuals. A NaN from a term raises FloatingPointError."""
        began = time.perf_counter()
        with self._run.form.team.together(closing=False):
            self._run.step()
        self._run.seconds += time.perf_counter() - began

    @property
    def iterate(self) -> tuple[Any, Any]:
        """Copies of the scheme's own ``(p_n, v_n)``, which are not the ``x`` and ``y`` of a result."""
        form, flat = self._run.form, self._run.backend.iterate
        with form.team.together():
            return self._x(flat), self._placement.y(form, flat)

    @property
    def iiter(self) -> int:
        """The number of iterations so far."""
        return self._run.n

    @property
    def cost(self) -> list[float]:
        """The objective, as PyLops' callbacks read it: once it is asked for, it is kept for each iteration."""
        run = self._run
        if run.n not in run.costs:
            with run.form.team.together():
                value = objective(run.backend)
            run.costs[run.n] = math.nan if value is None else value
        return list(run.costs.values())

    def _x(self, flat: np.ndarray | None = None) -> Any:
        run = self._run
        return self._placement.x(run.form, run.backend.output if flat is None else flat)

    def solve(
        self,
        x0: Any = None,
        y0: Any = None,
        tol: float = 1e-4,
        niter: int = 10_000,
        callback: Any = None,
        show: bool = False,
        *,
        record: Iterable[str] = (),
        time_limit: float | None = None,
        checkpoint: Path | None = None,
        checkpoint_every: int = 500,
    ) -> Result:
        """`setup`, then `run`. See `pdba_ops.solve` for the arguments."""
        team = self._team(x0, y0)
        with team.together():
            limits = _Limits(team, niter, time_limit, checkpoint, checkpoint_every)
            callbacks = Callbacks(callback, team)
            callbacks.hook("on_setup_begin", self, lambda: x0)
            self.setup(x0, y0, tol, record=record)
            callbacks.hook("on_setup_end", self, self._x)
            result = self._drive(limits, callbacks, show)
        return self._announced(result)

    def run(
        self,
        niter: int = 10_000,
        tol: float | None = None,
        callback: Any = None,
        show: bool = False,
        *,
        time_limit: float | None = None,
        checkpoint: Path | None = None,
        checkpoint_every: int = 500,
    ) -> Result:
        """Do at most ``niter`` further iterations. ``tol`` stays as it was unless it is given."""
        team = self._run.form.team
        with team.together():
            limits = _Limits(team, niter, time_limit, checkpoint, checkpoint_every)
            callbacks, tol = Callbacks(callback, team), self._run.tol if tol is None else _tolerance(tol)
            team.require_same(tol=tol)
            self._run.tol = tol
            result = self._drive(limits, callbacks, show)
        return self._announced(result)

    def _announced(self, result: Result) -> Result:
        run, status = self._run, result.status
        unasked = status not in _ASKED_FOR and (run.tol or status is not Status.ITERATION_LIMIT)
        if unasked and not run.form.team.rank:
            warnings.warn(result.message, ConvergenceWarning, stacklevel=callers_level())
        return result

    def _drive(self, limits: "_Limits", callbacks: Callbacks, show: bool) -> Result:
        run = self._run
        team = run.form.team
        team.forget_stop()
        callbacks.hook("on_run_begin", self, self._x)
        try:
            with (
                gentle_interrupt(lambda: team.request_stop(_WISHES.index(Status.INTERRUPTED))),
                team.together(),
                progress(run, limits.niter, show) as show_progress,
            ):
                status, detail = self._loop(limits, callbacks, show_progress)
        except KeyboardInterrupt:
            status, detail = Status.INTERRUPTED, ""
        except NotFiniteError as error:
            status, detail = Status.NOT_FINITE, str(error)
        if limits.checkpoint is not None:
            self.save(limits.checkpoint)
        callbacks.hook("on_run_end", self, self._x)
        return self._result(status, detail)

    def _loop(self, limits: "_Limits", callbacks: Callbacks, show_progress: Any) -> End:
        run = self._run
        team = run.form.team
        clock_at_zero = time.perf_counter() - run.seconds
        for _ in range(limits.niter):
            if callbacks.objects:
                self.xold = self._x()
                callbacks.hook("on_step_begin", self, self._x)
            end = run.step()
            show_progress()
            if callbacks and callbacks.after_step(self, self._x):
                team.request_stop(_WISHES.index(Status.STOPPED))
            now = time.perf_counter()
            run.seconds = now - clock_at_zero
            if now > limits.deadline:
                team.request_stop(_WISHES.index(Status.TIME_LIMIT))
            if end is not None:
                return end
            if (wish := _WISHES[team.stop_request]) is not None:
                return wish, run.method.detail(wish)
            if limits.checkpoint is not None and run.n % limits.checkpoint_every == 0:
                self.save(limits.checkpoint)
        return Status.ITERATION_LIMIT, run.method.detail(Status.ITERATION_LIMIT)

    def _result(self, status: Status, detail: str) -> Result:
        began, run = time.perf_counter(), self._run
        form, residuals, output = run.form, run.residuals, run.backend.output
        slack = max(run.tol, 1e-4)
        try:
            with form.team.together():
                value = objective(run.backend, math.inf if residuals.primal <= slack else slack)
        except (NotFiniteError, KeyboardInterrupt):
            value = None
        x, y = self._x(), self._placement.y(form, output, for_warm_start=True)
        run.seconds += time.perf_counter() - began
        return Result(
            x, y, status,
            message(status, run.n, run.tol, residuals.worst, residuals.name, form.eps, detail),
            run.n, value, residuals.primal, residuals.dual, *form.products(), run.seconds, run.history(),
            run.backend.name,
        )  # fmt: skip

    def save(self, path: Path) -> None:
        """Write the state to an .npz file, atomically. The problem itself is not in it."""
        with self._run.form.team.together():
            checkpoints.save(path, self._kind(), self._run, self._placement)

    def load(self, path: Path) -> None:
        """Go on from a checkpoint of the same problem and method. On any error the solver stays as it was."""
        placement = place(self.problem, self._team(), self._regroups)
        with placement.team.together():
            run = checkpoints.load(
                path,
                self._kind(),
                placement,
                lambda form: placement.backend(form, self._backend, self._threads),
                self._method,
            )
        self._current, self._placement = run, placement


def _tolerance(tol: float) -> float:
    return number_in("tol", tol, 0, ends="[)")


class _Limits:
    """When a call to `run` ends, and how often it saves."""

    def __init__(
        self, team: Team, niter: int, time_limit: float | None, checkpoint: Path | None, every: int
    ) -> None:
        self.niter, self.checkpoint_every = count("niter", niter), count("checkpoint_every", every, 1)
        seconds = math.inf if time_limit is None else number_in("time_limit", time_limit, 0, ends="[]")
        self.deadline = time.perf_counter() + seconds
        self.checkpoint = checkpoint
        if checkpoint is not None:
            checkpoints.check_writable(checkpoint)
        team.require_same(
            niter=self.niter, checkpoint=checkpoint is None, checkpoint_every=self.checkpoint_every
        )
