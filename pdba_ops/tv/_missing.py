"""Denoising with missing entries. The misfit is then not strongly convex, so the general solver does the work."""

from dataclasses import replace

import numpy as np
import pyproximal

from ..model.problem import Problem
from ..solvers.default import solve
from ..solvers.result import Status
from ._admm import Laplacian, is_flattened
from ._minimise import DEFAULT_TOL, unit_of
from ._norms import Norm
from ._terms import TotalVariation

# For data of unit size, weights below this move no known entry, and only their ratios decide the missing ones.
_NEGLIGIBLE = 1e-20


def minimise_with_missing(
    norm: Norm, image: np.ndarray, known: np.ndarray, tol: float | None, niter: int
) -> np.ndarray:
    """Like `minimise`, with the misfit summed over the ``known`` entries. ``image`` is zero at the others."""
    unit = unit_of(image)
    data = image / unit
    mean = _mean_of_known(data, known, tuple(set(norm.grid.axes)))
    data = np.where(known, data - mean, 0)
    if not data.any() or not any(weight.any() for weight in norm.weights):
        return np.where(known, image, mean * unit)
    spread = unit_of(data)
    data /= spread
    given, norm = norm, norm.rescaled(1 / spread, unit)
    if norm.heaviest < _NEGLIGIBLE:
        norm = replace(norm, weights=tuple(weight / given.heaviest * _NEGLIGIBLE for weight in given.weights))
    if is_flattened(norm, Laplacian(norm.grid), data):
        return np.broadcast_to(mean * unit, image.shape).copy()

    tol = DEFAULT_TOL if tol is None else tol
    misfit = pyproximal.L2(b=data.ravel(), sigma=known.ravel().astype(float))
    result = solve(Problem(misfit, TotalVariation(norm, tol)), x0=data, tol=tol, niter=niter)
    if result.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    return (result.x * spread + mean) * unit


def _mean_of_known(data: np.ndarray, known: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """The mean of each separate image, or that of all the data for an image of which nothing is known."""
    counts = known.sum(axis=axes, keepdims=True)
    means = data.sum(axis=axes, keepdims=True) / np.maximum(counts, 1)
    return np.where(counts, means, data.sum() / counts.sum())
