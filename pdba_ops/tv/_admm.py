"""ADMM with exact linear solves by cosine transforms. It takes any norm, and large weights do not slow it."""

import math

import numpy as np
import scipy.fft

from ._gap import Progress, measure
from ._grid import Grid
from ._norms import Norm

_RELAXATION = 1.8
_CHECK_EVERY = 10


class Laplacian:
    """``D* D`` of a grid, which the cosine transform makes diagonal."""

    def __init__(self, grid: Grid) -> None:
        self.axes = sorted(set(grid.axes))
        self.eigenvalues = np.zeros([1] * len(grid.dims))
        for axis, step in zip(grid.axes, grid.spacing, strict=True):
            waves = np.arange(grid.dims[axis]).reshape(-1, *[1] * (len(grid.dims) - axis - 1))
            self.eigenvalues = self.eigenvalues + (2 * np.sin(waves * (np.pi / 2 / len(waves))) / step) ** 2

    def divide(self, x: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
        """Apply the inverse of the operator that has the eigenvalues ``spectrum``."""
        return scipy.fft.idctn(scipy.fft.dctn(x, axes=self.axes) / spectrum, axes=self.axes)


def admm(norm: Norm, data: np.ndarray, niter: int) -> Progress:
    """Split ``z = D x``, and tune the penalty so that the two parts of the gap stay alike."""
    grid, laplacian = norm.grid, Laplacian(norm.grid)
    split = grid.differences(data)
    dual = np.zeros_like(split)
    penalty = norm.value(split) / np.sum(np.abs(split) ** 2)
    factor, last_move = 2.0, 0
    for n in range(1, niter + 1):
        x = laplacian.divide(data + grid.adjoint(penalty * split - dual), 1 + penalty * laplacian.eigenvalues)
        argument = dual + penalty * (split + _RELAXATION * (grid.differences(x) - split))
        dual = norm.project(argument)
        split = (argument - dual) / penalty
        if n % _CHECK_EVERY and n < niter:
            continue
        gap = measure(norm, data, x, dual)
        yield n, x, gap
        move = (gap.slack > HI * gap.mismatch) - (gap.slack < LO * gap.mismatch)
        if move * last_move < 0:  # each reversal shortens the moves, so that the penalty settles
            factor = factor**DAMP
        penalty, last_move = penalty * factor**move, move or last_move


HI, LO, DAMP = 30, 3, 0.9
