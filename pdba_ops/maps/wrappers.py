"""Maps that know what another map knows, and compute its products in a different way."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import real_dtype, real_view
from .algebra import compose
from .assembly import as_dense
from .bands import Bands
from .base import CALL, DENSE_ENTRY, SPARSE_CALL, SPARSE_ENTRY, LinearMap, Picked
from .entrywise import selection
from .matrices import Matrix

# A matrix is built only if its products are this much cheaper, and repay it within this many iterations.
_LEAST_SAVING, _MOST_ITERATIONS = 1.5, 150


class _Wrapper(LinearMap):
    def __init__(self, known: LinearMap) -> None:
        self.known = known
        self.shape, self.domain, self.image, self.dims = known.shape, known.domain, known.image, known.dims
        self._take_traits(known)
        self.gain, self.fill = known.gain, known.fill

    def magnitudes(self, power: int) -> LinearMap | None:
        return self.known.magnitudes(power)

    def matrix(self) -> Any:
        return self.known.matrix()

    def bands(self) -> Bands | None:
        return self.known.bands()

    def selection(self) -> Picked | None:
        return self.known.selection()

    def array(self) -> Any:
        return self.known.array()


class Rerouted(_Wrapper):
    """The map ``known``, with the products of an equal map."""

    def __init__(self, known: LinearMap, products: LinearMap) -> None:
        super().__init__(known)
        self.products = products
        self.is_verified, self.rounds_to_single = products.is_verified, products.rounds_to_single

    def forward(self, x: np.ndarray) -> np.ndarray:
        return self.products.forward(x)

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return self.products.adjoint(y)

    @property
    def cost(self) -> float:
        return self.products.cost

    def _rows(self, start: int, stop: int) -> LinearMap | None:
        known = self.known.rows(slice(start, stop))
        window = selection(self.shape[0], slice(start, stop), self.image)
        return None if known is None else Rerouted(known, compose(window, self.products))

    def user_products(self) -> tuple[int, int]:
        return self.products.user_products()


class MultipliedOut(_Wrapper):
    """A small map of several steps, applied as one matrix to save Python's overhead."""

    def __init__(self, known: LinearMap) -> None:
        super().__init__(known)
        rows, columns = known.real_shape
        dense = 2 * (CALL + DENSE_ENTRY * rows * columns)
        sparse = 2 * (SPARSE_CALL + SPARSE_ENTRY * known.matrix_entries) + SPARSE_ENTRY * (rows + columns)
        self._dense, self._cost = dense <= sparse, min(dense, sparse) + 2 * CALL

    @cached_property
    def _product(self) -> Matrix:
        matrix, dtype = self.known.matrix(), real_dtype(self.domain)
        return Matrix((as_dense(matrix) if self._dense else matrix).astype(dtype, copy=False), dtype)

    def forward(self, x: np.ndarray) -> np.ndarray:
        return self._product.forward(real_view(np.ascontiguousarray(x))).view(self.image)

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._product.adjoint(real_view(np.ascontiguousarray(y))).view(self.domain)

    @property
    def cost(self) -> float:
        return self._cost

    def _rows(self, start: int, stop: int) -> LinearMap | None:
        rows = self.known.rows(slice(start, stop))
        return None if rows is None else quickest(rows)


def quickest(known: LinearMap) -> LinearMap:
    """A map without user-defined parts, multiplied out if that pays."""
    if known.cost < 8 * CALL or not math.isfinite(known.matrix_cost) or known.array() is not None:
        return known
    matrix = MultipliedOut(known)
    pays = known.matrix_cost < _MOST_ITERATIONS * (known.cost - matrix.cost)
    return matrix if pays and _LEAST_SAVING * matrix.cost < known.cost else known
