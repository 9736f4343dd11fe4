"""The state of one solve."""

import math
from array import array
from typing import Any

import numpy as np

from ..methods.base import Method
from ..methods.residuals import Progress, Residuals
from ..methods.state import overwrite
from ..model.form import Form
from .certificate import objective
from .result import History
from .stopping import End, Stopping

# A test costs as much as a small iteration, so those are tested this far apart, or this share of their count.
_TEST_GAP, _TEST_SHARE, _FIRST_TESTS = 5, 0.04, 5
_DEAR_ITERATION = 5e5
# Sums wait to be turned into history in bulk, up to this many numbers.
_MOST_PENDING = 20_000


class Run:
    """A method at work, with its tests and its history. Settings live in the solver."""

    def __init__(
        self, form: Form, method: Method, tol: float, record: tuple[str, ...], start: np.ndarray | None
    ) -> None:
        """``start`` is needed where the method does not record the distance from it."""
        self.form, self.method, self.record, self.start = form, method, record, start
        self.n, self.seconds, self.next_test, self.stopping = 0, 0.0, 1, Stopping(form, method)
        self.tol = method.tol = tol
        self.name = ""  # of the term with the worst residual
        self.sums: np.ndarray | None = None
        self.costs: dict[int, float] = {}
        self._series = {
            name: array("d")
            for name in ("primal_residual", "dual_residual", *method.always_recorded, *record)
        }
        self._pending: list[np.ndarray] = []
        self._pending_size, self._residuals = 0, method.residuals

    def set_tolerance(self, tol: float) -> None:
        if tol != self.tol:
            self.tol = self.method.tol = tol
            self.stopping.retry_at, self.stopping.excess = 0, 0.0

    def advance(self, most: int) -> End | None:
        """Do from one to ``most`` iterations, and say if that has settled anything."""
        method, self.stopping.verdict = self.method, None
        sums = method.advance(1 if len(self._series) > 2 else min(most, max(self.next_test - self.n, 1)))
        self.n, self.sums = self.n + len(sums), sums[-1]
        self._remember(sums, method.residuals)
        if len(self._series) > 2:
            self._record(method.entries())
        if self.n < self.next_test and method.signal is None:
            return None
        is_cheap = self.n >= _FIRST_TESTS and method.work < _DEAR_ITERATION * self.n
        self.next_test = self.n + (max(_TEST_GAP, int(_TEST_SHARE * self.n)) if is_cheap else 1)
        return self.stopping.test(self.n, self.sums, self.tol)

    def _remember(self, sums: np.ndarray, residuals: Residuals) -> None:
        if residuals is not self._residuals or self._pending_size > _MOST_PENDING:
            self._flush()
            self._residuals = residuals
        self._pending.append(sums)
        self._pending_size += sums.size

    def _flush(self) -> None:
        if not self._pending:
            return
        relative, count = self._residuals.relative(np.concatenate(self._pending)), len(self.form.primal)
        self._pending, self._pending_size = [], 0
        self._series["primal_residual"].extend(relative[:, count:].max(axis=1, initial=0.0).tolist())
        self._series["dual_residual"].extend(relative[:, :count].max(axis=1).tolist())
        self.name = self.form.blocks[int(relative[-1].argmax())].name

    def _record(self, entries: dict[str, float]) -> None:
        entries = dict(entries)
        try:
            if self.start is not None:
                entries["distance"] = math.sqrt(self.method.backend.grams([self.iterate - self.start]).sum())
            if "objective" in self._series:
                entries["objective"] = self.objective()
        finally:
            for name, values in list(self._series.items())[2:]:
                values.append(entries.get(name, math.nan))

    @property
    def iterate(self) -> np.ndarray:
        self.method.publish()
        return self.method.backend.iterate

    @property
    def output(self) -> np.ndarray:
        return self.method.backend.output

    @property
    def residuals(self) -> tuple[float, float]:
        """The worst primal and the worst dual residual of the last iteration."""
        self._flush()
        if not self.n:
            return math.inf, math.inf
        return self._series["primal_residual"][-1], self._series["dual_residual"][-1]

    def objective(self) -> float:
        return objective(self.form, self.method.backend)

    def history(self) -> History:
        self._flush()
        return History(**{name: np.array(values) for name, values in self._series.items()})

    def state(self) -> dict[str, Any]:
        """All that a checkpoint holds."""
        primal, dual = self.residuals
        state = {
            "n": self.n,
            "seconds": self.seconds,
            "residuals": {"primal": primal, "dual": dual, "name": self.name},
            "products": np.array(self.form.products()),
            "iterate": self.iterate,
            "output": self.output,
            "history": {name: np.array(values) for name, values in self._series.items()},
            "method": {
                "own": self.method.state(),
                "stopping": self.stopping.state(),
                "next_test": self.next_test,
            },
        }
        return state if self.start is None else state | {"start": self.start}

    def restore(self, state: dict[str, Any], is_whole: bool) -> None:
        """Take back what `state` gave. Unless it ``is_whole``, the method and the tests have started afresh."""
        self.n, self.seconds, self.name = (
            int(state["n"]),
            float(state["seconds"]),
            str(state["residuals"]["name"]),
        )
        for link in self.form.links:
            link.n_matvec, link.n_rmatvec = state["products"].tolist()
        overwrite(self.output, state["output"], "output")
        self._series = {name: array("d", state["history"][name]) for name in self._series}
        if is_whole:
            self.stopping.restore(state["method"]["stopping"])
            self.next_test = int(state["method"]["next_test"])
        else:
            self.stopping.progress, self.stopping.certified = Progress(self.n), Progress(self.n)
