"""What the driver asks of a method."""

from abc import ABC, abstractmethod
from typing import Any

from ..backends.base import Sums
from .result import Status
from .stopping import Residuals


class Method(ABC):
    """One run's worth of a method: its state and its step. The driver owns limits and failure checks."""

    # Series that `move` returns whether or not they are asked for.
    always_recorded: tuple[str, ...] = ()
    # Whether `judge` also tells when rounding has ended all progress.
    tests_precision_itself = False

    @abstractmethod
    def cut(self, n: int) -> Sums:
        """Find the points ``(a, a*)`` and ``(b, b*)`` of iteration ``n``, counted from 0."""

    @abstractmethod
    def move(self, n: int, sums: Sums) -> dict[str, float]:
        """Move the iterate with that cut, and return entries for the history."""

    def judge(self, sums: Sums, residuals: Residuals, tol: float) -> tuple[Residuals, Status | None]:
        """Return the residuals of the user's problem, and a status if the method is done."""
        return residuals, Status.CONVERGED if residuals.meet(tol) else None

    def detail(self, status: Status) -> str:
        """A sentence to add to the message of ``status``."""
        return ""

    @abstractmethod
    def state(self) -> dict[str, Any]:
        """Numbers, arrays and dictionaries of them: all that a resumed run needs, bit for bit."""

    @abstractmethod
    def restore(self, state: dict[str, Any]) -> None:
        """Take back what `state` gave. Numbers arrive as arrays without axes."""
