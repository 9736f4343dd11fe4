"""Every PyProximal term as a sum of exact proxes behind linear operators, or a refusal.

``docs/pyproximal-terms.md`` lists what happens to each class.
"""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from pdba_ops.model.pieces import Piece, Traits
from pdba_ops.model.policy import rules
from pdba_ops.model.policy._calculus import constraints_first
from pdba_ops.model.policy._registry import describe, expand_at
from pdba_ops.model.policy._site import Site
from pdba_ops.model.policy._values import value

__all__ = ["expand", "rules", "traits", "value"]


def traits(term: Any, name: str) -> Traits:
    """Return what the data of ``term`` say about the size and type of the vector that it takes."""
    return describe(term, name)


def expand(
    term: Any, name: str, size: int, dtype: DTypeLike, shape: tuple[int, ...] | None = None
) -> list[Piece]:
    """Return pieces that sum to ``term`` exactly, constraints first, leaving ``term`` as it is.

    Parameters
    ----------
    term : object or None
        A PyProximal term, anything with ``prox(x, tau)``, or None for the zero function.
    name : str
        What refusals call the term, such as ``"g[1]"``.
    size, dtype
        The length and working type of the flat vector that the term takes.
    shape : tuple of int, optional
        That vector's N-d shape, against which parameter arrays are broadcast.
    """
    site = Site(name, int(size), np.dtype(dtype), None if shape is None else tuple(shape))
    return constraints_first(expand_at(term, site))
