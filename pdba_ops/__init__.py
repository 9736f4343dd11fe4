"""Convex solvers for PyLops operators and PyProximal terms."""

from . import plot, prox, tv
from .errors import ModellingWarning
from .geometry.halfspaces import HalfSpace, project
from .geometry.memory import Past
from .geometry.multipliers import EmptyIntersectionError
from .geometry.schemes import best_approximation, fejer
from .model.problem import Problem
from .solvers.default import ProjectiveSplitting, solve
from .solvers.explanation import explain
from .solvers.pdba import PDBA
from .solvers.result import ConvergenceWarning, History, Result, Status
from .solvers.sweep import sweep
from .terms import Resolvent, Smooth

__version__ = "0.2.1"

__all__ = [
    "PDBA",
    "ConvergenceWarning",
    "EmptyIntersectionError",
    "HalfSpace",
    "History",
    "ModellingWarning",
    "Past",
    "Problem",
    "ProjectiveSplitting",
    "Resolvent",
    "Result",
    "Smooth",
    "Status",
    "best_approximation",
    "explain",
    "fejer",
    "plot",
    "project",
    "prox",
    "solve",
    "sweep",
    "tv",
]
