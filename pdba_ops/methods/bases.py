"""The cosine and Fourier bases of an unknown's grid."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.fft
from scipy.ndimage import uniform_filter

from ..maps.transforms import threaded, transform_cost
from ..model.form import Form

# Axes up to this length hold channels. They are not transformed, so each channel has a spectrum of its own.
_CHANNELS = 4
# The cost of a transform in single precision, and that of a length with a large prime factor.
_SINGLE, _AWKWARD = 0.8, 3.0


def grid_of(form: Form, i: int) -> tuple[int, ...]:
    """The shape of unknown ``i``: the one with the most axes that its operators or its start declare."""
    size = form.primal[i].size
    shapes = [link.map.dims for link in form.links if link.primal == i] + [form.spaces.x[i].shape]
    grids = [tuple(n for n in shape if n > 1) for shape in shapes if shape and math.prod(shape) == size]
    return max(grids, key=len, default=()) or (size,)


@dataclass(frozen=True)
class Basis:
    """The orthonormal DCT, or the FFT if it ``is_periodic``, along some axes of a grid.

    It works in single precision, which halves its time. A metric need not be exact.
    """

    grid: tuple[int, ...]
    axes: tuple[int, ...]
    is_periodic: bool
    is_complex: bool

    @classmethod
    def of(cls, form: Form, i: int, is_periodic: bool = False) -> Self:
        grid = grid_of(form, i)
        axes = tuple(axis for axis, n in enumerate(grid) if n > _CHANNELS)
        return cls(grid, axes, is_periodic, form.primal[i].dtype.kind == "c")

    @property
    def _lengths(self) -> list[int]:
        return [self.grid[axis] for axis in self.axes]

    @property
    def _is_halved(self) -> bool:
        return bool(self.axes) and self.is_periodic and not self.is_complex

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the coefficients. The FFT of real numbers keeps half of its last axis."""
        halved = self.axes[-1] if self._is_halved else None
        return tuple(n // 2 + 1 if axis == halved else n for axis, n in enumerate(self.grid))

    @property
    def cost(self) -> float:
        """The counted nanoseconds of `analyse` and `synthesise`."""
        is_awkward = any(scipy.fft.next_fast_len(n) != n for n in self._lengths)
        reals = math.prod(self.grid) * (1 + self.is_complex)
        return 2 * _SINGLE * _AWKWARD**is_awkward * transform_cost(reals, math.prod(self._lengths))

    def analyse(self, x: np.ndarray, unit: float = 1.0) -> np.ndarray:
        """The coefficients of the flat vector ``x / unit``, which must lie in the range of single precision."""
        single = np.empty(self.grid, np.complex64 if self.is_complex else np.float32)
        np.multiply(x.reshape(self.grid), 1 / unit, out=single, casting="same_kind")
        fft = scipy.fft
        return self._apply(
            fft.rfftn if self._is_halved else fft.fftn if self.is_periodic else fft.dctn, single
        )

    def synthesise(self, coefficients: np.ndarray) -> np.ndarray:
        """The flat vector with these coefficients, which are overwritten."""
        fft = scipy.fft
        transform = fft.irfftn if self._is_halved else fft.ifftn if self.is_periodic else fft.idctn
        return self._apply(transform, coefficients).ravel()

    def _apply(self, transform: Any, array: np.ndarray) -> np.ndarray:
        if not self.axes:
            return array
        return threaded(transform, array, s=self._lengths, axes=self.axes, norm="ortho", overwrite_x=True)

    def power(self, x: np.ndarray) -> np.ndarray:
        """The squared coefficients of a flat vector. They add up to its squared length."""
        unit = unit_of(x)
        power = np.square(np.abs(self.analyse(x, unit)), dtype=float)
        power *= unit * unit
        if self._is_halved:
            np.moveaxis(power, self.axes[-1], 0)[1 : (self._lengths[-1] + 1) // 2] *= 2
        return power

    def smoothed(self, values: np.ndarray, width: int) -> np.ndarray:
        """The mean over ``width`` neighbouring frequencies along each axis."""
        if not self.axes:
            return values
        wraps = [self.is_periodic and self.shape[axis] == self.grid[axis] for axis in self.axes]
        return uniform_filter(values, width, mode=["wrap" if w else "nearest" for w in wraps], axes=self.axes)


def unit_of(x: np.ndarray) -> float:
    """About the largest entry of a contiguous vector, and a number whose inverse is finite in its dtype."""
    reals = x.view(x.real.dtype)
    return max(float(reals.max()), -float(reals.min()), float(np.finfo(x.dtype).tiny))
