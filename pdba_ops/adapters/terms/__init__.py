"""Every term of a problem as a sum of our own terms behind linear maps, or a refusal.

``docs/pyproximal-terms.md`` lists what happens to each class. Importing a module of rules registers them.
"""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from . import affine, convolution, penalties, quadratics, refusals, sets, spectral, wrappers  # noqa: F401
from .calculus import constraints_first
from .registry import describe as traits
from .registry import expand_at, prefers_complex
from .site import Site, Summand, Traits

__all__ = ["Summand", "Traits", "expand", "prefers_complex", "traits"]


def expand(
    term: Any,
    name: str,
    size: int,
    dtype: DTypeLike,
    shape: tuple[int, ...] | None = None,
    *,
    stock_products: bool = False,
) -> list[Summand]:
    """Return summands that add up to ``term`` exactly, constraints first, with their own copies of its data.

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
    stock_products : bool
        Whether operators inside the term are applied through their own ``matvec`` and ``rmatvec``.
    """
    site = Site(name, int(size), np.dtype(dtype), None if shape is None else tuple(shape), stock_products)
    try:
        return constraints_first(expand_at(term, site))
    except (FloatingPointError, OverflowError):
        site.refuse(
            f"a product of its parameters overflows {site.dtype}. Rescale them, or work in double precision."
        )
