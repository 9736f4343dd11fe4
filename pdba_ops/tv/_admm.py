"""ADMM with exact linear solves by cosine transforms. It takes any norm, and copes with large weights.

`solve` with the transform metric is the same iteration, but it takes several times as long on this one problem.
"""

import numpy as np
import scipy.fft

from ..arrays import EPS
from ._gap import Gap, Progress, half_square, measure
from ._grid import Grid
from ._norms import Norm

_RELAXATION = 1.8
_CHECK_EVERY = 10
# The penalty moves when the gap's slack, over its mismatch, leaves this range.
_BALANCED = 3, 60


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
    """Split ``z = D x``, and tune the penalty so that the two parts of the gap fall together."""
    grid, laplacian = norm.grid, Laplacian(norm.grid)
    if is_flattened(norm, laplacian, data):
        yield np.zeros_like(data), Gap(0.0, 0.0, half_square(data))
        return
    split = grid.differences(data)
    dual = np.zeros_like(split)
    if (variation := norm.value(split)) == 0:
        yield data, Gap(0.0, 0.0, 0.0)
        return
    penalty = min(
        variation / (2 * half_square(split)), 1 / laplacian.eigenvalues[laplacian.eigenvalues > 0].min()
    )
    factor, last_move = 2.0, 0
    for n in range(1, niter + 1):
        x = laplacian.divide(data + grid.adjoint(penalty * split - dual), 1 + penalty * laplacian.eigenvalues)
        argument = dual + penalty * (split + _RELAXATION * (grid.differences(x) - split))
        dual = norm.project(argument)
        split = (argument - dual) / penalty
        if n % _CHECK_EVERY and n < niter:
            continue
        gap = measure(norm, data, x, dual)
        yield x, gap
        move = (gap.slack > _BALANCED[1] * gap.mismatch) - (gap.slack < _BALANCED[0] * gap.mismatch)
        if move * last_move < 0:  # each reversal shortens the moves, so that the penalty settles
            factor = factor**0.9
        penalty, last_move = penalty * factor**move, move or last_move


def is_flattened(norm: Norm, laplacian: Laplacian, data: np.ndarray) -> bool:
    """Whether the least dual point that cancels centred data is feasible, which proves the answer constant."""
    spectrum = np.where(laplacian.eigenvalues > 0, laplacian.eigenvalues, np.inf)
    dual = norm.grid.differences(laplacian.divide(data, spectrum))
    return half_square(norm.project(dual) - dual) <= (4 * EPS) ** 2 * half_square(dual)
