"""The vectors of a solve and the arithmetic on them."""

from ..model.problem import Problem
from ..team import Team
from .base import ITERATE, OUTPUT, Backend
from .costs import can_compile, cost, has_kernels
from .placement import Placement

__all__ = ["BACKENDS", "ITERATE", "OUTPUT", "Backend", "can_compile", "cost", "has_kernels", "place"]

BACKENDS = ("auto", "compiled", "numpy")


def place(problem: Problem, team: Team) -> Placement:
    """The placement that suits ``team``."""
    if not team.distributed:
        return Placement(problem, team)
    from .mpi.placement import MpiPlacement

    return MpiPlacement(problem, team)
