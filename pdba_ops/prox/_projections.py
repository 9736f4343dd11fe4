"""Exact projections onto the simplex and the 1-norm ball, by sorting."""

import numpy as np
from numpy.typing import ArrayLike

from ._arrays import as_double, as_floating, with_magnitudes


def project_simplex(x: ArrayLike, radius: ArrayLike, axis: int = -1) -> np.ndarray:
    """Project each fibre of real ``x`` onto ``{u >= 0, sum(u) = radius}``.

    ``radius`` is a number, or an array that broadcasts against ``x`` with length one along ``axis``.
    """
    x = as_floating(x)
    if x.dtype.kind == "c":
        raise TypeError("a simplex holds real vectors, but x is complex")
    radius = _checked_radius(radius)
    if x.size == 0:
        return x.copy()
    # Measured from the largest entry, a radius far below the data is not lost to rounding.
    depth = as_double(x) - x.max(axis=axis, keepdims=True)
    descending = np.flip(np.sort(depth, axis=axis), axis=axis)
    shape = [1] * x.ndim
    shape[axis] = -1
    counts = np.arange(1, x.shape[axis] + 1).reshape(shape)
    level = ((np.cumsum(descending, axis=axis) - radius) / counts).max(axis=axis, keepdims=True)
    return np.maximum(depth - level, 0.0).astype(x.dtype, copy=False)


def project_l1_ball(x: ArrayLike, radius: ArrayLike, axis: int | None = None) -> np.ndarray:
    """Project real or complex ``x``, or each fibre along ``axis``, onto ``{sum(|u|) <= radius}``."""
    x = as_floating(x)
    if axis is None:
        return project_l1_ball(x.reshape(-1), radius, 0).reshape(x.shape)
    double = as_double(x)
    magnitudes = np.abs(double)
    inside = magnitudes.sum(axis=axis, keepdims=True) <= _checked_radius(radius)
    if inside.all():
        return x.copy()
    on_sphere = with_magnitudes(double, project_simplex(magnitudes, radius, axis))
    return np.where(inside, double, on_sphere).astype(x.dtype, copy=False)


def _checked_radius(radius: ArrayLike) -> np.ndarray:
    radius = np.asarray(radius, dtype=np.float64)
    if not np.all(radius >= 0):
        raise ValueError(f"radius must be non-negative, got {radius}")
    return radius
