"""Exact projections onto the simplex and the 1-norm ball, by sorting, in double precision."""

from typing import Any

import numpy as np


def project_simplex(x: np.ndarray, radius: Any, axis: int = -1) -> np.ndarray:
    """Project each fibre of real ``x`` onto ``{u >= 0, sum(u) = radius}``.

    ``radius`` is a number, or an array that broadcasts against ``x`` with length one along ``axis``.
    """
    # Measured from the largest entry, a radius far below the data is not lost to rounding.
    depth = x - x.max(axis=axis, keepdims=True)
    descending = np.flip(np.sort(depth, axis=axis), axis=axis)
    shape = [1] * x.ndim
    shape[axis] = -1
    counts = np.arange(1, x.shape[axis] + 1).reshape(shape)
    level = ((np.cumsum(descending, axis=axis) - radius) / counts).max(axis=axis, keepdims=True)
    return np.maximum(depth - level, 0.0)


def project_l1_ball(x: np.ndarray, radius: Any, axis: int = -1) -> np.ndarray:
    """Project each fibre of real or complex ``x`` onto ``{sum(|u|) <= radius}``."""
    magnitudes = np.abs(x)
    inside = magnitudes.sum(axis=axis, keepdims=True) <= radius
    if inside.all():
        return x.copy()
    return np.where(inside, x, np.sign(x) * project_simplex(magnitudes, radius, axis)).astype(
        x.dtype, copy=False
    )
