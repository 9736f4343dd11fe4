"""What the driver asks of a method."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import numpy as np

from ..backends import Backend
from ..backends.placement import Placement
from ..model.form import Form
from .linear_systems import System, system_of
from .residuals import Residuals
from .scales import Scales
from .state import Stateful

# Below this many reals in a primal-dual vector, most solves take less time than compiling would.
_WORTH_COMPILING = 20_000


@dataclass
class Backends:
    """Makes backends of the kind that the user chose."""

    placement: Placement
    choice: str
    threads: int | None

    def name(self, form: Form, is_long_run: bool = False) -> str:
        if self.choice != "auto":
            return self.choice
        is_large = max(form.team.gather(form.length)) >= _WORTH_COMPILING
        return "compiled" if is_large or is_long_run else "numpy"

    def make(self, form: Form, is_long_run: bool = False) -> Backend:
        return self.placement.backend(form, self.name(form, is_long_run), self.threads)


class Signal(Enum):
    """What a method can report about its last iteration."""

    SETTLED = auto()  # a method that ``waits_to_settle`` has done its own part
    SMALL_STEP = auto()  # the paper's stopping rule fired
    EMPTY = auto()  # the cuts have no point in common
    EXHAUSTED = auto()  # rounding leaves it nothing more to try


class Method(Stateful, ABC):
    """One run's worth of a method: its state and its step. The driver owns limits and failure checks.

    After `publish`, ``backend`` holds the output ``(x, y)`` and the iterate in the blocks of the user's problem.
    """

    backend: Backend
    scales: Scales
    residuals: Residuals
    metric = "diagonal"
    signal: Signal | None = None
    # Series that `entries` gives whether or not they are asked for.
    always_recorded: tuple[str, ...] = ()
    # Whether only `Signal.SETTLED` and `Signal.EXHAUSTED` may end the run, on this tolerance.
    waits_to_settle = False
    tol = 0.0
    # The counted nanoseconds of the iterations so far.
    work = 0.0

    @abstractmethod
    def advance(self, most: int) -> np.ndarray:
        """Do from one to ``most`` iterations, and return the sums of each, in the blocks of the user's problem."""

    def publish(self) -> None:
        """Bring the vectors of ``backend`` up to date."""

    def entries(self) -> dict[str, float]:
        """What the last iteration adds to the history."""
        return {}

    def hints(self) -> dict[str, Any]:
        """What it has tuned, as plain data, for a run that starts from its result."""
        return {}

    def take_hints(self, hints: dict[str, Any]) -> None:
        """Use what fits of an earlier run's `hints`, before the first iteration."""

    def system(self) -> System | None:
        """The means to factorise the problem of ``backend``, if there are any."""
        return system_of(self.backend.form)

    def factorise(self) -> None:
        """Take note that the residuals hide an error which only a factorised metric would remove."""

    def detail(self, is_limit: bool) -> str:
        """A sentence to add to the message at the end, which ``is_limit`` if iterations or time ran out."""
        return ""
