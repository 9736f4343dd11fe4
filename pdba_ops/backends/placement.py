"""Where a problem's vectors live."""

from typing import Any

import numpy as np

from ..model import user_vectors
from ..model.lowering import Lowering
from ..model.problem import Problem
from ..model.regrouping import regroup
from ..model.spaces import Starts, find_spaces, read_starts
from ..model.standard_form import StandardForm
from ..team import Team
from . import Backend, choose_backend
from .reference import NumpyBackend


class Placement:
    """The way from the user's problem and arrays to a backend and back, all in this process.

    ``problem`` is what this process holds of ``given``. `read` or `recall` comes first.
    """

    def __init__(self, given: Problem, team: Team, regroups: bool = False) -> None:
        self.given = self.problem = given
        self.team, self.regroups = team, regroups

    def read(self, x0: Any, y0: Any) -> tuple[Starts, Starts]:
        """Check the starts, and return this process's entries of them."""
        return read_starts(x0, self.given._f, "x0"), read_starts(y0, self.given._g, "y0")

    def record(self) -> dict[str, Any]:
        """What a checkpoint's header must hold for `recall`."""
        return {}

    def recall(self, header: dict[str, Any]) -> None:
        """Learn from a checkpoint what the starts would have told."""

    def lower(self, x0: Starts, y0: Starts) -> StandardForm:
        form = Lowering(self.problem, find_spaces(self.problem, x0, y0), self.team).form
        return regroup(form) if self.regroups else form

    def backend(self, form: StandardForm, choice: str, threads: int | None) -> Backend:
        """The backend of that name. numba is imported only if it is needed."""
        if choose_backend(form.length, choice) == "numpy":
            return NumpyBackend(form)
        from .compiled.backend import CompiledBackend

        return CompiledBackend(form, threads)

    def x(self, form: StandardForm, flat: np.ndarray) -> Any:
        """A copy of the unknowns, in the user's form."""
        return self.given._f.wrap(self._shown(0, user_vectors.primal_arrays(form, flat)))

    def y(self, form: StandardForm, flat: np.ndarray, for_warm_start: bool = False) -> Any:
        """A copy of the dual vectors, in the user's form."""
        y = self._shown(1, user_vectors.dual_arrays(form, flat))
        if for_warm_start:
            user_vectors.keep_hidden_duals(form, flat, y[0])
        return self.given._g.wrap(y)

    def _shown(self, side: int, arrays: list[np.ndarray]) -> list[Any]:
        return arrays


def place(problem: Problem, team: Team, regroups: bool) -> Placement:
    """The placement that suits ``team``. ``regroups`` lets a lone process split badly scaled blocks."""
    if not team.distributed:
        return Placement(problem, team, regroups)
    from ..distributed.placement import MpiPlacement

    return MpiPlacement(problem, team)
