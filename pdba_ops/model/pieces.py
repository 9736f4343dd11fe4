"""The form in which solvers see a term: a sum of exact proxes behind linear operators."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np


class Proximable(Protocol):
    """Anything with the exact prox of a convex function, or the resolvent of a monotone operator."""

    def prox(self, x: np.ndarray, tau: float, /) -> np.ndarray: ...


@dataclass(frozen=True)
class Piece:
    """One summand ``function(operator @ x[part])`` of a term.

    ``operator=None`` is the identity and ``part=None`` is the whole vector.
    """

    function: Proximable
    operator: Any = None
    part: slice | None = None


@dataclass(frozen=True)
class Traits:
    """What a term's own data say about the vector that it takes."""

    size: int | None = None
    dtype: np.dtype | None = None
    real_only: bool = False
