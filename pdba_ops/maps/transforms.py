"""Fourier and cosine transforms, on ``scipy.fft``."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import scipy.fft

from ..arrays import complex_dtype, real_dtype, reals
from ..cores import default_threads
from .base import CALL, PASS, LinearMap, Probed

_BYTES_PER_WORKER = 2**19


def threaded(transform: Callable, array: np.ndarray, *arguments: Any, **options: Any) -> np.ndarray:
    """Call a function of ``scipy.fft``, on several threads if the array is large. The bits are the same."""
    if array.nbytes >= 2 * _BYTES_PER_WORKER:
        workers = min(default_threads(), array.nbytes // _BYTES_PER_WORKER)
        with suppress(RuntimeError):  # no thread could be started
            return transform(array, *arguments, workers=workers, **options)
    return transform(array, *arguments, **options)


def transform_cost(size: int, length: int) -> float:
    """Nanoseconds to transform ``size`` reals in groups of ``length``."""
    return 22 * CALL + size * (2 * PASS + 0.35 * math.log2(length))


class _Mixing(LinearMap):
    """Every entry of the image is a multiple of the sum of the argument along some axes."""

    is_uniform = is_verified = True

    def __init__(self, dims: tuple[int, ...], lengths: dict[int, int], value: float, dtype: np.dtype) -> None:
        self.shapes = tuple(lengths.get(axis, n) for axis, n in enumerate(dims)), dims
        self.shape = (math.prod(self.shapes[0]), math.prod(dims))
        self.axes, self.value = tuple(lengths), value
        self.domain = self.image = real_dtype(dtype)

    def _mixed(self, x: np.ndarray, target: tuple[int, ...], source: tuple[int, ...]) -> np.ndarray:
        return np.broadcast_to(self.value * x.reshape(source).sum(self.axes, keepdims=True), target).flatten()

    def forward(self, x: np.ndarray) -> np.ndarray:
        return self._mixed(x, *self.shapes)

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._mixed(y, *self.shapes[::-1])

    @property
    def cost(self) -> float:
        return 20 * CALL + 2 * PASS * sum(self.shape)


class FourierOptions(NamedTuple):
    """The transform's lengths along its axes, and the axes that are shifted before and after it."""

    axes: tuple[int, ...]
    lengths: tuple[int, ...]
    norm: str
    real: bool
    shifted_before: tuple[int, ...]
    shifted_after: tuple[int, ...]


class Fourier(Probed):
    """The FFT of an array, padded or cut to the given lengths. ``norm`` is as in SciPy.

    A real transform drops half of the last axis, and weighs by sqrt(2) each bin that stands for two.
    """

    is_uniform = is_verified = True

    def __init__(self, dims: tuple[int, ...], options: FourierOptions, dtype: np.dtype) -> None:
        self.dims: tuple[int, ...] = dims
        self.options, self.image = options, complex_dtype(dtype)
        self.domain = real_dtype(dtype) if options.real else self.image
        axes, lengths = options.axes, options.lengths
        self._bins = dict(zip(axes, lengths, strict=True))
        self._kept = tuple(slice(min(n, self._bins.get(axis, n))) for axis, n in enumerate(dims))
        if options.real:
            self._bins[axes[-1]] = lengths[-1] // 2 + 1
        self._spectrum = tuple(self._bins.get(axis, n) for axis, n in enumerate(dims))
        self._paired = (*[slice(None)] * axes[-1], slice(1, (lengths[-1] + 1) // 2))
        self._dual_norm = {"ortho": "ortho", "backward": "forward", "forward": "backward"}[options.norm]
        self.shape = (math.prod(self._spectrum), math.prod(dims))
        self._modulus = math.prod(lengths) ** {"ortho": -0.5, "backward": 0, "forward": -1}[options.norm]
        self.gain = self._modulus * math.sqrt(math.prod(dims[axis] for axis in axes))
        self._count_probes()

    def forward(self, x: np.ndarray) -> np.ndarray:
        axes, lengths, norm, real, before, after = self.options
        array = np.fft.ifftshift(x.reshape(self.dims), before) if before else x.reshape(self.dims)
        y = threaded(scipy.fft.rfftn if real else scipy.fft.fftn, array, lengths, axes, norm)
        if real:
            y[self._paired] *= math.sqrt(2)
        return (np.fft.fftshift(y, after) if after else y).ravel()

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        axes, lengths, _, real, before, after = self.options
        array = np.fft.ifftshift(y.reshape(self._spectrum), after) if after else y.reshape(self._spectrum)
        if real:
            array = array.copy()
            array[self._paired] *= math.sqrt(0.5)
        back = scipy.fft.irfftn if real else scipy.fft.ifftn
        x = threaded(back, array, lengths, axes, self._dual_norm)
        if x.shape != self.dims:
            fitted = np.zeros(self.dims, self.domain)
            fitted[self._kept] = x[self._kept]
            x = fitted
        return (np.fft.fftshift(x, before) if before else x).ravel()

    @property
    def cost(self) -> float:
        shifts = bool(self.options.shifted_before) + bool(self.options.shifted_after)
        size = max(self.real_shape)
        return 2 * (
            transform_cost(size, math.prod(self.options.lengths)) + shifts * (15 * CALL + PASS * size)
        )

    def magnitudes(self, power: int) -> LinearMap:
        modulus = self._modulus * math.sqrt(2 if self.options.real else 1)
        return _Mixing(self.dims, self._bins, modulus**power, self.domain)


class Cosine(Probed):
    """The orthonormal DCT of some type."""

    is_uniform = is_verified = True

    def __init__(self, dims: tuple[int, ...], axes: tuple[int, ...], kind: int, dtype: np.dtype) -> None:
        self.dims: tuple[int, ...] = dims
        self.axes, self.kind, self.shape = axes, kind, (math.prod(dims), math.prod(dims))
        self.domain = self.image = dtype
        self._length = math.prod(dims[axis] for axis in axes)
        self._count_probes()

    def _apply(self, transform: Any, x: np.ndarray) -> np.ndarray:
        return threaded(transform, x.reshape(self.dims), self.kind, axes=self.axes, norm="ortho").ravel()

    def forward(self, x: np.ndarray) -> np.ndarray:
        return self._apply(scipy.fft.dctn, x)

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._apply(scipy.fft.idctn, y)

    @property
    def cost(self) -> float:
        return 2 * transform_cost(self.shape[0] * reals(self.domain), self._length)

    def magnitudes(self, power: int) -> LinearMap:
        """Every entry is taken to have the root mean square of them all."""
        lengths = {axis: self.dims[axis] for axis in self.axes}
        return _Mixing(self.dims, lengths, self._length ** (-power / 2), self.domain)
