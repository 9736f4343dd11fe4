"""Maps in which each entry of the image comes from one entry of the argument."""

import numpy as np

from ..arrays import complex_dtype, per_real, real_dtype, reals, working_dtype
from .bands import Band, Bands, diagonal_band, picking
from .base import CALL, PASS, UNIFORM_RATIO, LinearMap, Picked, coefficient_dtype

# NumPy converts other index types at each call. Beyond this size that matters less than their memory.
_MOST_WIDE_INDICES = 2**16


class Window(LinearMap):
    """``x[start:stop]``. The whole vector gives the identity."""

    is_uniform = is_verified = True

    def __init__(self, size: int, start: int, stop: int, dtype: np.dtype) -> None:
        self.shape, self.part = (stop - start, size), slice(start, stop)
        self.domain = self.image = np.dtype(dtype)
        self.is_identity = stop - start == size
        self._count_sparse(self.real_shape[0], 1, 1)

    def forward(self, x: np.ndarray) -> np.ndarray:
        return x if self.is_identity else x[self.part]

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        if self.is_identity:
            return y
        x = np.zeros(self.shape[1], self.domain)
        x[self.part] = y
        return x

    @property
    def cost(self) -> float:
        return 0.0 if self.is_identity else 2 * CALL + PASS * sum(self.real_shape)

    @property
    def H(self) -> LinearMap:
        return self if self.is_identity else super().H

    def magnitudes(self, power: int) -> LinearMap:
        return Window(self.shape[1], self.part.start, self.part.stop, real_dtype(self.domain))

    def bands(self) -> Bands:
        return [diagonal_band(0, self.part.start * reals(self.domain), self.real_shape[0])]

    def _rows(self, start: int, stop: int) -> LinearMap:
        return Window(self.shape[1], self.part.start + start, self.part.start + stop, self.domain)

    def selection(self) -> Picked:
        return self.part, 1.0


class Selection(LinearMap):
    """``x[indices]``, for indices that are not negative and may repeat."""

    is_verified = True

    def __init__(self, size: int, indices: np.ndarray, dtype: np.dtype) -> None:
        narrow = indices.size > _MOST_WIDE_INDICES and size < 2**31
        self.indices: np.ndarray = indices.astype(np.uint32 if narrow else np.intp)
        self.shape = (indices.size, size)
        self.domain = self.image = np.dtype(dtype)
        ascending = bool((indices[1:] > indices[:-1]).all())
        repeats = 1 if ascending else int(np.unique(indices, return_counts=True)[1].max())
        self.is_uniform = self.distinct = repeats == 1
        self._count_sparse(self.real_shape[0], 1, repeats)

    def forward(self, x: np.ndarray) -> np.ndarray:
        return x.take(self.indices)

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        x = np.zeros(self.shape[1], self.domain)
        if self.distinct:
            x[self.indices] = y
        else:
            np.add.at(x, self.indices, y)
        return x

    @property
    def cost(self) -> float:
        return 3 * CALL + 6 * PASS * self.shape[0] + PASS * self.real_shape[1]

    def magnitudes(self, power: int) -> LinearMap:
        return Selection(self.shape[1], self.indices, real_dtype(self.domain))

    def bands(self) -> Bands:
        columns = self.indices
        if self.domain.kind == "c":
            columns = np.stack([2 * columns, 2 * columns + 1], axis=1).ravel()
        return [picking(columns, max(self.real_shape))]

    def _rows(self, start: int, stop: int) -> LinearMap:
        return Selection(self.shape[1], self.indices[start:stop], self.domain)

    def selection(self) -> Picked | None:
        return (self.indices.astype(np.intp, copy=False), 1.0) if self.distinct else None


class Diagonal(LinearMap):
    """``weights * x``. It keeps the flat ``weights`` that it is given, if they have the right precision."""

    is_verified = True

    def __init__(self, weights: np.ndarray, dtype: np.dtype) -> None:
        self.weights = np.ascontiguousarray(weights, coefficient_dtype(weights, dtype))
        self.is_complex = self.weights.dtype.kind == "c"
        self.shape = (weights.size, weights.size)
        self.domain = self.image = np.promote_types(dtype, self.weights.dtype)
        moduli = np.abs(self.weights)
        self.gain = float(moduli.max())
        self.is_uniform = not ((moduli < self.gain / UNIFORM_RATIO) & (moduli > 0)).any()
        width = reals(self.weights.dtype)
        self._count_sparse(width * self.real_shape[0], width, width)

    def forward(self, x: np.ndarray) -> np.ndarray:
        return self.weights * x

    def forward_into(self, x: np.ndarray, out: np.ndarray) -> None:
        np.multiply(self.weights, x, out)

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return (self.weights.conj() if self.is_complex else self.weights) * y

    @property
    def cost(self) -> float:
        return 2 * (CALL + PASS * self.matrix_entries)

    @property
    def H(self) -> LinearMap:
        return Diagonal(self.weights.conj(), self.domain) if self.is_complex else self

    def magnitudes(self, power: int) -> LinearMap:
        return Diagonal(np.abs(self.weights) ** power, real_dtype(self.domain))

    def bands(self) -> Bands:
        length = self.real_shape[0]
        weights = per_real(self.weights.real, self.domain)
        bands: Bands = [diagonal_band(0, 0, length, 1.0, weights)]
        if self.is_complex:
            crossed = np.zeros(length - 1, weights.dtype)
            crossed[::2] = self.weights.imag
            bands += [
                diagonal_band(0, 1, length - 1, -1.0, crossed),
                diagonal_band(1, 0, length - 1, 1.0, crossed),
            ]
        return bands

    def selection(self) -> Picked:
        return slice(0, self.shape[0]), self.weights.astype(working_dtype(False, self.is_complex), copy=False)


class RealPart(LinearMap):
    """From complex vectors to real ones. Its adjoint makes a real vector complex."""

    is_uniform = is_verified = True

    def __init__(self, size: int, dtype: np.dtype) -> None:
        self.shape, self.domain, self.image = (size, size), complex_dtype(dtype), real_dtype(dtype)
        self._count_sparse(size, 1, 1)

    def forward(self, x: np.ndarray) -> np.ndarray:
        return x.real.copy()

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return y.astype(self.domain)

    @property
    def cost(self) -> float:
        return 2 * CALL + 4 * PASS * self.shape[0]

    def magnitudes(self, power: int) -> LinearMap:
        return identity(self.shape[0], self.image)

    def bands(self) -> Bands:
        return [picking(2 * np.arange(self.shape[0]), 2 * self.shape[0])]


class Conjugate(LinearMap):
    """The complex conjugate."""

    is_uniform = is_verified = True

    def __init__(self, size: int, dtype: np.dtype) -> None:
        self.shape = (size, size)
        self.domain = self.image = complex_dtype(dtype)
        self._count_sparse(2 * size, 1, 1)

    def forward(self, x: np.ndarray) -> np.ndarray:
        return x.conj()

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return y.conj()

    @property
    def cost(self) -> float:
        return 2 * CALL + 4 * PASS * self.shape[0]

    def magnitudes(self, power: int) -> LinearMap:
        return identity(self.shape[0], real_dtype(self.domain))

    def bands(self) -> Bands:
        length = self.real_shape[0] - 1
        return [Band(0, 0, length, 2, 1), Band(1, 1, length, 2, 1, -1.0)]


def identity(size: int, dtype: np.dtype) -> LinearMap:
    """The map that returns its argument."""
    return Window(size, 0, size, dtype)


def selection(size: int, indices: np.ndarray | slice, dtype: np.dtype) -> LinearMap:
    """``x[indices]`` on vectors of ``size`` entries."""
    if isinstance(indices, slice):
        start, stop, step = indices.indices(size)
        if step == 1:
            return Window(size, start, stop, dtype)
        indices = np.arange(start, stop, step)
    chosen = Selection(size, np.asarray(indices).ravel(), dtype)
    first, count = int(chosen.indices[0]), chosen.shape[0]
    if chosen.indices[-1] == first + count - 1 and (chosen.indices[1:] > chosen.indices[:-1]).all():
        return Window(size, first, first + count, dtype)
    return chosen


def diagonal(weights: np.ndarray, domain: np.dtype) -> LinearMap:
    """Multiplication by a copy of ``weights``. Complex weights make the domain complex too."""
    domain = np.dtype(domain)
    return Diagonal(np.array(weights, coefficient_dtype(weights, domain), order="C").ravel(), domain)
