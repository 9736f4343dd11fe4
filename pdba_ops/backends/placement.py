"""Where a problem's vectors live."""

from typing import Any

import numpy as np

from ..model import user_vectors
from ..model.form import Form
from ..model.lowering import lower
from ..model.problem import Problem
from ..model.spaces import Starts, read_starts
from ..team import Team
from .base import Backend
from .costs import can_compile
from .numpy import NumpyBackend


class Placement:
    """The way from the user's problem and arrays to a backend and back, all in this process.

    ``problem`` is what this process holds of ``given``. `read` or `recall` comes first.
    """

    def __init__(self, given: Problem, team: Team) -> None:
        self.given = self.problem = given
        self.team = team

    def read(self, x0: Any, y0: Any) -> tuple[Starts, Starts]:
        """Check the starts, and return this process's entries of them."""
        return read_starts(x0, self.given._f, "x0"), read_starts(y0, self.given._g, "y0")

    def record(self) -> dict[str, Any]:
        """What a checkpoint's header must hold for `recall`."""
        return {}

    def recall(self, header: dict[str, Any]) -> None:
        """Learn from a checkpoint what the starts would have told."""

    def lower(self, x0: Starts, y0: Starts, backend_name: str) -> Form:
        """The problem's form. For "numpy", its products go through the operators' own methods."""
        return lower(self.problem, x0, y0, self.team, stock_products=backend_name == "numpy")

    def backend(self, form: Form, name: str, threads: int | None) -> Backend:
        """A new "numpy" or "compiled" backend. numba is imported only for the latter, and only if it compiles."""
        if name == "compiled" and can_compile():
            from .compiled.backend import CompiledBackend

            if can_compile():  # numba's own settings are known now
                return CompiledBackend(form, threads)
        return NumpyBackend(form)

    def x(self, form: Form, flat: np.ndarray) -> Any:
        """A copy of the unknowns, in the user's form."""
        return self.given._f.wrap(self._shown(0, user_vectors.primal_arrays(form, flat)))

    def y(self, form: Form, flat: np.ndarray, for_warm_start: bool = False) -> Any:
        """A copy of the dual vectors, in the user's form."""
        return self.given._g.wrap(self._shown(1, user_vectors.dual_arrays(form, flat, for_warm_start)))

    def _shown(self, side: int, arrays: list[np.ndarray]) -> list[Any]:
        return arrays
