"""What ``pieces()`` returns: a function as a sum of simpler ones behind linear operators."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Piece:
    """One summand ``function(operator @ x[part])`` of a term.

    ``operator=None`` is the identity and ``part=None`` is the whole vector.
    """

    function: Any
    operator: Any = None
    part: slice | None = None
