"""The loop that every method runs in."""

import math
import os
import time
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .. import checkpoints
from ..adapters.teams import team_for
from ..arrays import aligned_zeros
from ..backends import BACKENDS, place
from ..backends.placement import Placement
from ..callers import callers_level
from ..checkpoints import Path
from ..errors import NotFiniteError
from ..methods.base import Backends, Method
from ..model import user_vectors
from ..model.form import Form
from ..model.problem import Problem
from ..model.spaces import Starts
from ..settings import count, number_in
from ..team import Team
from .messages import GO_ON, GO_ON_NEAREST
from .reporting import report
from .result import ConvergenceWarning, Result, Status
from .run import Run
from .stopping import End
from .watchers import Callbacks, gentle_interrupt, progress

# A team passes a wish to stop around as its place in this list.
_WISHES = (None, Status.TIME_LIMIT, Status.STOPPED, Status.INTERRUPTED)
_ASKED_FOR = (Status.CONVERGED, Status.STOPPED, Status.SMALL_STEP, Status.TIME_LIMIT)
# The most iterations between two looks at the clock and at Ctrl-C.
_LONGEST_CALL = 200


class Beginning(NamedTuple):
    """What a method is made from. ``start`` becomes its iterate.

    ``centre`` is the flat ``x0``, where the start is an earlier result. ``state`` is a checkpoint's, and unless
    that ``is_whole`` it is of another problem or an earlier format.
    """

    form: Form
    start: np.ndarray
    backends: Backends
    record: tuple[str, ...]
    centre: np.ndarray | None = None
    state: dict[str, Any] | None = None
    is_whole: bool = False


class Solver(ABC):
    """What `PDBA` and `ProjectiveSplitting` share. It is not meant to be subclassed elsewhere."""

    _recordable: tuple[str, ...] = ("objective", "distance")
    _finds_nearest = True  # whether the answer depends on x0
    _records_distance = False  # whether the method always does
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
    def _method(self, beginning: Beginning) -> Method: ...

    @abstractmethod
    def _kind(self) -> str:
        """The method, in enough detail to tell whether a checkpoint fits it."""

    def _go_on(self) -> str:
        """How to continue an unfinished run."""
        return GO_ON_NEAREST if self._finds_nearest else GO_ON

    @property
    def _run(self) -> Run:
        if self._current is None:
            raise RuntimeError("The solver has no start yet. Call setup(), solve() or load() first.")
        return self._current

    def setup(
        self, x0: Any = None, y0: Any = None, tol: float = 1e-4, *, record: Iterable[str] = (),
        start: Result | None = None,
    ) -> None:  # fmt: skip
        """Check the problem and start afresh. See `pdba_ops.solve` for the arguments."""
        began, team = time.perf_counter(), self._team(x0, y0, getattr(start, "x", None))
        with team.together():
            tol, record = _tolerance(tol), (record,) if isinstance(record, str) else tuple(record)
            for name in record:
                if name not in self._recordable:
                    raise ValueError(f"record holds {name!r}. Pass a list of names from {self._recordable}.")
            team.require_same(solver=self._kind(), backend=self._backend, tol=tol, record=record)
            placement = place(self.problem, team)
            form, flat, centre = self._read_start(placement, x0, y0, start)
            origin = flat.copy() if "distance" in record and not self._records_distance else None
            backends = Backends(placement, self._backend, self._threads)
            method = self._method(Beginning(form, flat, backends, record, centre))
            if start is not None:
                method.take_hints(start._hints or {})
            run = Run(form, method, tol, record, origin)
        self._current, self._placement = run, placement
        run.seconds = time.perf_counter() - began

    def _read_start(
        self, placement: Placement, x0: Any, y0: Any, start: Result | None
    ) -> tuple[Form, np.ndarray, np.ndarray | None]:
        """The form, the flat start, and the flat ``x0`` where that is not the start's primal part."""
        if start is not None:
            warm = self._read_result(placement, start, x0, y0)
        given = warm if start is not None and x0 is None else placement.read(x0, y0)
        form = placement.lower(*given, self._backend)
        flat = aligned_zeros(form.length, form.real_dtype)
        user_vectors.fill(form, flat, *(given if start is None else warm))
        if start is None or not self._finds_nearest:
            return form, flat, None
        centre = np.zeros_like(flat[: form.primal_length])
        for block, each in zip(form.primal, () if x0 is None else given[0], strict=False):
            block.view(centre)[:] = 0 if each is None else each.ravel()
        return form, flat, centre

    def _read_result(self, placement: Placement, start: Any, x0: Any, y0: Any) -> tuple[Starts, Starts]:
        if not isinstance(start, Result):
            raise TypeError(f"start is a {type(start).__name__}. Pass an earlier Result, or an array as x0.")
        if y0 is not None or (x0 is not None and not self._finds_nearest):
            raise ValueError(f"start and {'x0' if y0 is None else 'y0'} are both given. Leave one out.")
        try:
            return placement.read(start.x, start.y)
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"start is the result of a problem of another form. Taken as x0 and y0: {error}"
            ) from None

    def _team(self, *starts: Any) -> Team:
        return self.problem._team or team_for(*starts)

    def step(self) -> None:
        """Do one iteration, whatever the residuals. A NaN from a term raises FloatingPointError."""
        began = time.perf_counter()
        with self._run.form.team.together(closing=False):
            self._run.advance(1)
        self._run.seconds += time.perf_counter() - began

    @property
    def iterate(self) -> tuple[Any, Any]:
        """Copies of the scheme's own ``(p_n, v_n)``, which are not the ``x`` and ``y`` of a result."""
        form, flat = self._run.form, self._run.iterate
        with form.team.together():
            return self._x(flat), self._placement.y(form, flat)

    @property
    def iiter(self) -> int:
        """The number of iterations so far."""
        return self._run.n

    @property
    def cost(self) -> list[float]:
        """The objective, as PyLops' callbacks read it. Once it is asked for, it is kept for each iteration."""
        run = self._run
        if run.n not in run.costs:
            with run.form.team.together():
                run.costs[run.n] = run.objective()
        return list(run.costs.values())

    def _x(self, flat: np.ndarray | None = None) -> Any:
        run = self._run
        return self._placement.x(run.form, run.output if flat is None else flat)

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
        start: Result | None = None,
    ) -> Result:
        """`setup`, then `run`. See `pdba_ops.solve` for the arguments."""
        team = self._team(x0, y0, getattr(start, "x", None))
        with team.together():
            limits = _Limits(team, niter, time_limit, checkpoint, checkpoint_every)
            callbacks = Callbacks(callback, team)
            callbacks.hook("on_setup_begin", self, lambda: x0)
            self.setup(x0, y0, tol, record=record, start=start)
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
            self._run.set_tolerance(tol)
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
            self._save_if_possible(limits.checkpoint)
        callbacks.hook("on_run_end", self, self._x)
        return report(run, self._placement, status, detail, self._go_on())

    def _loop(self, limits: "_Limits", callbacks: Callbacks, show_progress: Any) -> End:
        run = self._run
        team, is_watched = run.form.team, bool(callbacks)
        clock_at_zero = time.perf_counter() - run.seconds
        last, every = run.n + limits.niter, limits.checkpoint_every
        while run.n < last:
            if callbacks.objects:
                self.xold = self._x()
                callbacks.hook("on_step_begin", self, self._x)
            most = 1 if is_watched else min(last - run.n, _LONGEST_CALL)
            end = run.advance(most if limits.checkpoint is None else min(most, every - run.n % every))
            show_progress()
            if is_watched and callbacks.after_step(self, self._x):
                team.request_stop(_WISHES.index(Status.STOPPED))
            now = time.perf_counter()
            run.seconds = now - clock_at_zero
            if now > limits.deadline:
                team.request_stop(_WISHES.index(Status.TIME_LIMIT))
            if end is not None:
                return end
            if (wish := _WISHES[team.stop_request]) is not None:
                return wish, ""
            if limits.checkpoint is not None and run.n % every == 0:
                self._save_if_possible(limits.checkpoint)
        return Status.ITERATION_LIMIT, ""

    def _save_if_possible(self, path: Path) -> None:
        """A save that fails must not cost the work that it was to keep."""
        try:
            self.save(path)
        except (OSError, MemoryError) as error:
            warnings.warn(
                f"The checkpoint {os.fspath(path)!r} was not saved at iteration {self.iiter} ({error}). The solve "
                "is not affected, and an earlier file there is intact. Free some space, or choose another path.",
                RuntimeWarning,
                stacklevel=callers_level(),
            )

    def save(self, path: Path) -> None:
        """Write the state to an .npz file, atomically. The problem itself is not in it."""
        run = self._run
        with run.form.team.together():
            settings = {"tol": run.tol, "record": run.record}
            checkpoints.save(path, self._kind(), run.form, self._placement, run.state(), settings)

    def load(self, path: Path) -> None:
        """Go on from a checkpoint of the same problem and method. On any error the solver stays as it was.

        A file from a problem of the same shapes, with other data, is a warm start.
        """
        placement = place(self.problem, self._team())
        with placement.team.together():
            saved = checkpoints.load(
                path, self._kind(), placement, partial(placement.lower, backend_name=self._backend)
            )
            state, record = saved.state, tuple(saved.settings["record"])
            is_whole = saved.same_problem and "method" in state
            state["same_problem"] = saved.same_problem
            backends = Backends(placement, self._backend, self._threads)
            with checkpoints.reading(path):
                method = self._method(
                    Beginning(saved.form, state["iterate"], backends, record, None, state, is_whole)
                )
                run = Run(saved.form, method, float(saved.settings["tol"]), record, state.get("start"))
                run.restore(state, is_whole)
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
