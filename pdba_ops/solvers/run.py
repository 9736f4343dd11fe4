"""The state of one solve."""

import math
from array import array
from collections.abc import Callable
from typing import Any

import numpy as np

from ..backends import Backend
from ..geometry.multipliers import EmptyIntersectionError
from .certificates import Certificates
from .method import Method
from .objective import objective
from .result import History, Status
from .scales import Scales
from .stopping import Residuals, Stopping

End = tuple[Status, str]


class Run:
    """A method at work on a backend, with its tests and its history. Settings live in the solver."""

    def __init__(
        self,
        backend: Backend,
        scales: Scales,
        make_method: Callable[["Run"], Method],
        tol: float,
        record: tuple[str, ...],
    ) -> None:
        self.backend, self.form, self.scales = backend, backend.form, scales
        self.tol, self.record = tol, record
        self.n, self.seconds, self.residuals = 0, 0.0, Residuals()
        self.stopping, self.certificates = Stopping(self.form, scales), Certificates(backend, scales)
        self.method = make_method(self)
        names = ("primal_residual", "dual_residual", *self.method.always_recorded, *record)
        self.series = {name: array("d") for name in names}
        self.costs: dict[int, float] = {}
        measures_distance = "distance" in record and "distance" not in self.method.always_recorded
        self._start = backend.iterate.copy() if measures_distance else None

    def step(self) -> End | None:
        """Do one iteration, and say if it has settled anything."""
        sums = self.method.cut(self.n)
        own = self.stopping.residuals(sums)
        try:
            entries, empty = self.method.move(self.n, sums), False
        except EmptyIntersectionError:
            entries, empty = {}, True
        self.n += 1
        self.residuals, status = self.method.judge(sums, own, self.tol)
        self._record(entries)
        if status is not None:
            return status, self.method.detail(status)
        if empty:
            # Cuts made of rounding errors can exclude anything.
            if own.worst < math.sqrt(self.form.eps):
                return (Status.PRECISION_LIMIT, "") if self.tol else None
            return self.certificates.search(500) or (Status.NO_SOLUTION, "")
        if not self.tol:
            return None
        watches = not self.method.tests_precision_itself
        if watches and self.stopping.at_precision_limit(self.n, sums, self.residuals, self.tol):
            return Status.PRECISION_LIMIT, ""
        return self.certificates.check(self.n, sums, self.residuals, self.tol)

    def _record(self, entries: dict[str, float]) -> None:
        entries["primal_residual"], entries["dual_residual"] = self.residuals[:2]
        try:
            if self._start is not None:
                squares = self.backend.grams([self.backend.iterate - self._start])
                entries["distance"] = math.sqrt(squares.sum())
            if "objective" in self.series and (value := objective(self.backend)) is not None:
                entries["objective"] = value
        finally:
            for name, values in self.series.items():
                values.append(entries.get(name, math.nan))

    def history(self) -> History:
        return History(**{name: np.array(values) for name, values in self.series.items()})

    def state(self) -> dict[str, Any]:
        """All that a checkpoint holds."""
        backend = self.backend
        state = {
            "n": self.n,
            "seconds": self.seconds,
            "residuals": self.residuals._asdict(),
            "products": np.array(self.form.products()),
            "iterate": backend.iterate,
            "output": backend.output,
            "ltv": backend.ltv,
            "scales": self.scales.state(),
            "stopping": self.stopping.state(),
            "certificates": self.certificates.state(),
            "method": self.method.state(),
            "history": {name: np.array(values) for name, values in self.series.items()},
        }
        return state if self._start is None else state | {"start": self._start}

    def restore(self, state: dict[str, Any]) -> None:
        """Take back what `state` gave. The iterate and the scales came in through the constructor."""
        self.n, self.seconds = int(state["n"]), float(state["seconds"])
        self.residuals = Residuals(**{name: value.item() for name, value in state["residuals"].items()})
        for link in self.form.links:
            link.operator.n_matvec, link.operator.n_rmatvec = state["products"].tolist()
        self.backend.output[:], self.backend.ltv[:] = state["output"], state["ltv"]
        self.stopping.restore(state["stopping"])
        self.certificates.restore(state["certificates"])
        self.method.restore(state["method"])
        self.series = {name: array("d", state["history"][name]) for name in self.series}
        if self._start is not None:
            self._start[:] = state["start"]
