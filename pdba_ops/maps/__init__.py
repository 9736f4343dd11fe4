"""Linear maps that answer for themselves. The adapters translate users' operators into these."""

from .algebra import cast, compose, scaled, stack
from .base import LinearMap
from .entrywise import diagonal, identity, selection
from .matrices import from_matrix

__all__ = [
    "LinearMap",
    "cast",
    "compose",
    "diagonal",
    "from_matrix",
    "identity",
    "scaled",
    "selection",
    "stack",
]
