"""What every operator in a problem can tell a solver."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import complex_dtype, real_dtype, real_view, reals
from .assembly import from_bands
from .bands import Bands

# Nanoseconds for a call into NumPy, one into scipy.sparse, a pass over an entry, and a stored matrix entry.
CALL, SPARSE_CALL, PASS, DENSE_ENTRY, SPARSE_ENTRY = 400.0, 2500.0, 0.3, 0.2, 1.0
# The same for building a sparse matrix.
BUILD_CALL, BUILD_ENTRY = 100_000.0, 20.0
# Sizes within this ratio count as equal.
UNIFORM_RATIO = 2.0
_MOST_PROBED_ENTRIES = 2**22

Picked = tuple[np.ndarray | slice, Any]


class LinearMap(ABC):
    """A real-linear map between flat vectors of fixed dtypes. The defaults claim as little as possible.

    Costs are counted from sizes, in nanoseconds on a nominal core, and are never timed.
    """

    shape: tuple[int, int]
    domain: np.dtype
    image: np.dtype
    dims: tuple[int, ...] | None = None  # of the array that it takes, if it declares them

    is_identity = False
    # Rows, and columns, are known to be zero or of about one size, so that equilibration has nothing to do.
    is_uniform = False
    # The typical norm of a row that is not zero, if the map is uniform.
    gain = 1.0
    rounds_to_single = False
    has_centred_differences = False
    # `adjoint` is known to be the adjoint of `forward`, so no dot test is needed.
    is_verified = False
    # The numbers that `matrix` would store, at most, and what building it would cost.
    matrix_entries = math.inf
    matrix_cost = math.inf
    # The most numbers in a row of `matrix`, and in a column.
    fill = (math.inf, math.inf)

    @abstractmethod
    def forward(self, x: np.ndarray) -> np.ndarray:
        """``L x``. It leaves ``x`` alone. The result may be ``x`` or a buffer: only read it, and at once."""

    @abstractmethod
    def adjoint(self, y: np.ndarray) -> np.ndarray:
        """``L* y`` for the inner product ``Re <., .>``, on the terms of `forward`."""

    @property
    @abstractmethod
    def cost(self) -> float:
        """One `forward` and one `adjoint`, Python's overhead included."""

    def forward_into(self, x: np.ndarray, out: np.ndarray) -> None:
        """Write ``L x`` to a contiguous vector that does not overlap ``x``."""
        out[:] = self.forward(x)

    def magnitudes(self, power: int) -> "LinearMap | None":
        """The map between real vectors whose entries are ``|L_ij|^power``, if it is known without probing.

        With ``power=2``, its products with ones are the squared norms of the rows and the columns.
        Sums and products combine the magnitudes of their parts, which ignores cancellation.
        """
        return None

    def matrix(self) -> Any:
        """A float64 array or CSR array on reals, with a complex entry as two. Only if `matrix_cost` is finite.

        It may be the map's own storage: only read it. By default it is read from `bands`.
        """
        return from_bands(self.real_shape, self.bands() or ())

    def bands(self) -> Bands | None:
        """The map on reals as a list of the kernels' building blocks (see `bands`), or None."""
        return None

    def rows(self, part: slice) -> "LinearMap | None":
        """The map onto consecutive entries of the image, if it saves the work of the others."""
        start, stop, _ = part.indices(self.shape[0])
        return self if stop - start == self.shape[0] else self._rows(start, stop)

    def _rows(self, start: int, stop: int) -> "LinearMap | None":
        return None

    def selection(self) -> Picked | None:
        """Distinct ``indices``, and ``gains``, with ``L x = gains * x[indices]``, if that is evident."""
        return None

    def array(self) -> Any:
        """The dense or CSR array, real or complex, of a map that was given as one. Only read it."""
        return None

    def user_products(self) -> tuple[int, int]:
        """How often the busiest user-defined operator inside, and the busiest adjoint, have been called."""
        return 0, 0

    @property
    def H(self) -> "LinearMap":
        """The adjoint map."""
        return Adjoint(self)

    @property
    def real_shape(self) -> tuple[int, int]:
        """The shape of `matrix`."""
        return self.shape[0] * reals(self.image), self.shape[1] * reals(self.domain)

    def _take_traits(self, *parts: "LinearMap") -> None:
        """Set what a map that is made of ``parts`` has from them."""
        self.is_uniform = all(part.is_uniform for part in parts)
        self.is_verified = all(part.is_verified for part in parts)
        self.rounds_to_single = any(part.rounds_to_single for part in parts)
        self.has_centred_differences = any(part.has_centred_differences for part in parts)
        self.matrix_entries = sum(part.matrix_entries for part in parts)
        self.matrix_cost = sum(part.matrix_cost for part in parts)

    def _count_sparse(self, entries: float, row: float, column: float) -> None:
        """Set the size and cost of a sparse `matrix`, from its numbers in all, in a row and in a column."""
        self.matrix_entries, self.fill = entries, (row, column)
        self.matrix_cost = BUILD_CALL + BUILD_ENTRY * entries


class Adjoint(LinearMap):
    """The adjoint of a map."""

    def __init__(self, inner: LinearMap) -> None:
        self.inner, self.shape = inner, inner.shape[::-1]
        self.domain, self.image = inner.image, inner.domain
        self._take_traits(inner)
        self.gain, self.fill = inner.gain, inner.fill[::-1]

    def forward(self, x: np.ndarray) -> np.ndarray:
        return self.inner.adjoint(x)

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return self.inner.forward(y)

    @property
    def cost(self) -> float:
        return self.inner.cost

    @property
    def H(self) -> LinearMap:
        return self.inner

    def magnitudes(self, power: int) -> LinearMap | None:
        inner = self.inner.magnitudes(power)
        return None if inner is None else inner.H

    def matrix(self) -> Any:
        matrix = self.inner.matrix().T
        return matrix if isinstance(matrix, np.ndarray) else matrix.tocsr()

    def bands(self) -> Bands | None:
        bands = self.inner.bands()
        return None if bands is None else [band.adjoint() for band in bands]

    def user_products(self) -> tuple[int, int]:
        return self.inner.user_products()[::-1]


class Probed(LinearMap):
    """A map whose matrix is dense, and is found from its products with unit vectors."""

    def _count_probes(self) -> None:
        entries = math.prod(self.real_shape)
        if entries <= _MOST_PROBED_ENTRIES:
            self.matrix_entries = entries
            self.matrix_cost = min(self.real_shape) * (self.cost / 2 + 2 * CALL) + entries

    def matrix(self) -> np.ndarray:
        return self._probed

    @cached_property
    def _probed(self) -> np.ndarray:
        rows, columns = self.real_shape
        tall = self if rows >= columns else self.H
        unit, lines = np.zeros(tall.shape[1], tall.domain), np.empty(tall.real_shape[::-1])
        for j, line in enumerate(lines):
            real_view(unit)[j] = 1
            line[:] = real_view(np.ascontiguousarray(tall.forward(unit)))
            real_view(unit)[j] = 0
        return lines.T if tall is self else lines


def coefficient_dtype(values: Any, dtype: np.dtype) -> np.dtype:
    """The dtype in which ``values`` multiply vectors of ``dtype``."""
    return complex_dtype(dtype) if np.iscomplexobj(values) else real_dtype(dtype)


def busiest(*maps: LinearMap) -> tuple[int, int]:
    """The largest `user_products` of several maps."""
    counts = [(0, 0), *(each.user_products() for each in maps)]
    return max(count[0] for count in counts), max(count[1] for count in counts)
