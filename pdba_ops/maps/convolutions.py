"""Convolutions with zeros beyond the edges, by whichever route is the least work."""

import math
from functools import cached_property, reduce
from operator import add
from typing import Any

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.sparse

from ..arrays import real_dtype, reals
from .algebra import compose
from .assembly import from_triplets, on_reals
from .bands import Band, Bands, matrix_band
from .base import CALL, DENSE_ENTRY, PASS, SPARSE_ENTRY, LinearMap, coefficient_dtype
from .matrices import BLOCK_ROWS, DENSE_FLOP, AlongAxis
from .transforms import threaded, transform_cost

_MOST_TAPS_AS_BANDS = 27
# What an iteration pays, in nanoseconds, for leaving the kernels.
_RETURN_TO_PYTHON = 40_000
_MOST_TOEPLITZ_ENTRIES = 2**21
_LONGEST_DENSE_TOEPLITZ = 512


class Convolution(LinearMap):
    """``y[i]`` is the sum of ``kernel[k] * x[i + offsets - k]``, for arrays of shape ``dims``."""

    is_uniform = is_verified = True

    def __init__(
        self, dims: tuple[int, ...], kernel: np.ndarray, offsets: tuple[int, ...], dtype: np.dtype
    ) -> None:
        self.dims: tuple[int, ...] = dims
        self.kernel, self.offsets = _trimmed(kernel.astype(coefficient_dtype(kernel, dtype)), offsets, dims)
        self.shape = (math.prod(dims), math.prod(dims))
        self.domain = self.image = np.promote_types(dtype, self.kernel.dtype)
        self.axes = [axis for axis, length in enumerate(self.kernel.shape) if length > 1]
        self.gain = float(scipy.linalg.norm(self.kernel.ravel(), check_finite=False))
        width = int(np.count_nonzero(self.kernel)) * reals(self.kernel.dtype)
        self._count_sparse(width * self.real_shape[0], width, width)
        self._is_magnitude = False

    def forward(self, x: np.ndarray) -> np.ndarray:
        return self._signed(self._route.forward(x), x)

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._signed(self._route.adjoint(y), y)

    def _signed(self, image: np.ndarray, x: np.ndarray) -> np.ndarray:
        # An FFT's rounding must not make a squared norm negative.
        return np.maximum(image, 0) if self._is_magnitude and x.min() >= 0 else image

    @property
    def cost(self) -> float:
        return self._route.cost

    @cached_property
    def _route(self) -> LinearMap:
        routes: list[LinearMap] = [_Direct(self), _Spectral(self)]
        if len(self.axes) == 1 and (toeplitz := self._toeplitz(min(route.cost for route in routes))):
            routes.append(toeplitz)
        elif len(self.axes) > 1 and (factors := self._factors()):
            routes.append(reduce(compose, [factor._route for factor in factors]))
        return min(routes, key=lambda route: route.cost)

    def _toeplitz(self, cost_to_beat: float) -> LinearMap | None:
        """A kernel along one axis as a banded matrix, which BLAS applies to all lines at once."""
        (axis,) = self.axes
        taps, count, offset = self.kernel.ravel(), self.dims[axis], self.offsets[axis]
        stored = count * min(count, taps.size + BLOCK_ROWS)
        work = stored * (DENSE_ENTRY + DENSE_FLOP * self.real_shape[0] / count)
        if 2 * work > cost_to_beat or stored > _MOST_TOEPLITZ_ENTRIES:
            return None
        shifts = offset - np.arange(taps.size)
        matrix = scipy.sparse.diags_array(list(taps), offsets=shifts, shape=(count, count), dtype=taps.dtype)
        entries = matrix.toarray() if count <= _LONGEST_DENSE_TOEPLITZ else matrix.tocsr()
        return AlongAxis(entries, self.dims, axis, self.domain)

    def _factors(self) -> "list[Convolution] | None":
        """Convolutions along single axes whose product is this one to rounding, if there are any."""
        peak = np.unravel_index(np.abs(self.kernel).argmax(), self.kernel.shape)
        lines = [
            self.kernel[tuple(slice(None) if a == axis else slice(i, i + 1) for a, i in enumerate(peak))]
            for axis in self.axes
        ]
        lines[1:] = [line / self.kernel[peak] for line in lines[1:]]
        error = np.abs(reduce(np.multiply, lines) - self.kernel).sum()
        if error > 8 * np.finfo(self.domain).eps * np.abs(self.kernel).sum():
            return None
        return [
            Convolution(
                self.dims, line, tuple(by * (a == axis) for a, by in enumerate(self.offsets)), self.domain
            )
            for axis, line in zip(self.axes, lines, strict=True)
        ]

    def magnitudes(self, power: int) -> LinearMap:
        magnitudes = Convolution(
            self.dims, np.abs(self.kernel) ** power, self.offsets, real_dtype(self.domain)
        )
        magnitudes._is_magnitude = True
        return magnitudes

    def matrix(self) -> Any:
        positions, triplets = np.arange(self.shape[0]).reshape(self.dims), []
        for weight, shifts in _taps(self.kernel, self.offsets):
            rows, columns = (positions[_overlap(self.dims, sign * shifts)].ravel() for sign in (1, -1))
            triplets.append((np.full(rows.size, weight), rows, columns))
        return on_reals(from_triplets(self.shape, triplets), self.domain)

    def bands(self) -> Bands | None:
        # A band stops at the edges of one axis by its gaps, and at those of the first axis by its length.
        inner = [axis for axis in self.axes if axis > 0]
        if self.kernel.dtype.kind == "c" or len(inner) > 1 or self.fill[0] > _MOST_TAPS_AS_BANDS:
            is_quicker = 2 * SPARSE_ENTRY * self.matrix_entries <= self.cost + _RETURN_TO_PYTHON
            return [matrix_band(self.matrix())] if is_quicker else None
        strides = [math.prod(self.dims[axis + 1 :]) * reals(self.domain) for axis in range(len(self.dims))]
        bands: Bands = []
        for weight, shifts in _taps(self.kernel, self.offsets):
            row, column = int(np.maximum(-shifts, 0) @ strides), int(np.maximum(shifts, 0) @ strides)
            period = width = length = self.real_shape[0] - row - column
            for axis in inner:
                period = self.dims[axis] * strides[axis]
                width = period - abs(int(shifts[axis])) * strides[axis]
            bands.append(Band(row, column, length, period, width, float(weight)))
        return bands


def _trimmed(
    kernel: np.ndarray, offsets: tuple[int, ...], dims: tuple[int, ...]
) -> tuple[np.ndarray, tuple[int, ...]]:
    """The kernel without taps that reach no entry or are far below rounding. It still holds the origin."""
    moduli = np.abs(kernel)
    reach = tuple(slice(max(by - n + 1, 0), by + n) for by, n in zip(offsets, dims, strict=True))
    kept = np.zeros(kernel.shape, bool)
    kept[reach] = moduli[reach] > moduli[reach].max() * np.finfo(kernel.dtype).eps / 100
    kernel = kernel * kept  # subnormal numbers are slow
    kept[offsets] = True
    box = tuple(slice(int(indices.min()), int(indices.max()) + 1) for indices in kept.nonzero())
    return kernel[box].copy(), tuple(by - side.start for by, side in zip(offsets, box, strict=True))


class _Route(LinearMap):
    """One way to compute a convolution."""

    def __init__(self, whole: Convolution) -> None:
        self.shape, self.domain, self.image = whole.shape, whole.domain, whole.image
        self.dims: tuple[int, ...] = whole.dims
        self.kernel, self.offsets, self.axes = whole.kernel, whole.offsets, whole.axes


class _Direct(_Route):
    """Row by row of the kernel. Padding keeps the rows of the array apart, so each is one flat correlation."""

    def __init__(self, whole: Convolution) -> None:
        super().__init__(whole)
        self.padded = tuple(n + k - 1 for n, k in zip(self.dims, self.kernel.shape, strict=True))
        self.flipped = np.flip(self.kernel).conj().copy()
        self.flipped_origin = tuple(k - 1 - by for k, by in zip(self.kernel.shape, self.offsets, strict=True))

    @cached_property
    def _row_starts(self) -> list[int]:
        rows = np.ndindex(self.kernel.shape[:-1])
        return [int(np.ravel_multi_index((*row, 0), self.padded)) for row in rows]

    def _correlated(self, x: np.ndarray, kernel: np.ndarray, origin: tuple[int, ...]) -> np.ndarray:
        if len(self.dims) == 1:
            return np.correlate(x, kernel, "full")[kernel.size - 1 - origin[0] :][: x.size]
        padded = np.zeros(self.padded, self.domain)
        padded[tuple(map(slice, origin, map(add, origin, self.dims)))] = x.reshape(self.dims)
        flat, starts = padded.ravel(), self._row_starts
        length, out = flat.size - starts[-1], np.zeros(flat.size, self.domain)
        target = out[: length - kernel.shape[-1] + 1]
        for start, row in zip(starts, kernel.reshape(len(starts), -1), strict=True):
            target += np.correlate(flat[start : start + length], row)
        return out.reshape(self.padded)[tuple(map(slice, self.dims))].ravel()

    def forward(self, x: np.ndarray) -> np.ndarray:
        return self._correlated(x, self.flipped, self.flipped_origin)

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._correlated(y, self.kernel, self.offsets)

    @property
    def cost(self) -> float:
        size, taps = math.prod(self.padded) * reals(self.domain), self.kernel.shape[-1]
        padding = 10 * CALL + 4 * PASS * size if len(self.dims) > 1 else 0
        # NumPy calls BLAS for each entry, unless the row is real and short.
        entry = DENSE_ENTRY * taps + (2 * PASS if taps < 12 and self.domain.kind != "c" else 8)
        return 2 * (padding + self.kernel.size // taps * (4 * CALL + entry * size))


class _Spectral(_Route):
    """By FFTs that are long enough for nothing to wrap around."""

    def __init__(self, whole: Convolution) -> None:
        super().__init__(whole)
        self.is_real = self.domain.kind != "c"
        self.axes = self.axes or [0]
        reach = [max(by, length - 1 - by) for by, length in zip(self.offsets, self.kernel.shape, strict=True)]
        self.lengths = [
            scipy.fft.next_fast_len(max(self.dims[a] + reach[a], self.kernel.shape[a]), self.is_real)
            for a in self.axes
        ]
        self.size = self.shape[0] // math.prod(self.dims[a] for a in self.axes) * math.prod(self.lengths)

    @cached_property
    def _spectra(self) -> tuple[np.ndarray, np.ndarray]:
        padding = [(0, 0)] * self.kernel.ndim
        for axis, length in zip(self.axes, self.lengths, strict=True):
            padding[axis] = (0, length - self.kernel.shape[axis])
        wrapped = np.roll(np.pad(self.kernel, padding), [-self.offsets[a] for a in self.axes], self.axes)
        spectrum = (scipy.fft.rfftn if self.is_real else scipy.fft.fftn)(wrapped, axes=self.axes)
        return spectrum, spectrum.conj()

    def _filtered(self, x: np.ndarray, response: np.ndarray) -> np.ndarray:
        fft = scipy.fft
        there, back = (fft.rfftn, fft.irfftn) if self.is_real else (fft.fftn, fft.ifftn)
        spectrum = threaded(there, x.reshape(self.dims), self.lengths, self.axes)
        spectrum *= response
        padded = threaded(back, spectrum, self.lengths, self.axes)
        return padded[tuple(map(slice, self.dims))].ravel()

    def forward(self, x: np.ndarray) -> np.ndarray:
        return self._filtered(x, self._spectra[0])

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._filtered(y, self._spectra[1])

    @property
    def cost(self) -> float:
        return 4 * transform_cost(self.size * reals(self.domain), math.prod(self.lengths))


def _taps(kernel: np.ndarray, offsets: tuple[int, ...]) -> list[tuple[Any, np.ndarray]]:
    """Each weight that is not zero, and how far ahead along each axis it reads."""
    return [(kernel[tuple(k)], offsets - k) for k in np.argwhere(kernel)]


def _overlap(dims: tuple[int, ...], shifts: np.ndarray) -> tuple[slice, ...]:
    """The entries that have a neighbour at ``shifts``."""
    return tuple(slice(max(-by, 0), n - max(by, 0)) for by, n in zip(shifts.tolist(), dims, strict=True))
