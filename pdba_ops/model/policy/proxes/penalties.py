"""Penalties on entries, on groups and on singular values."""

import numpy as np
from scipy.optimize import isotonic_regression

from pdba_ops.model.pieces import Proximable
from pdba_ops.model.policy._site import Parameter
from pdba_ops.model.policy._values import conjugate_value, is_constraint, value_or_nan
from pdba_ops.model.policy.proxes.base import Norm, StandIn
from pdba_ops.prox._arrays import as_double, ratio, with_magnitudes


class Huber(StandIn):
    """``|x|^2 / (2 alpha)`` up to ``|x| = alpha`` and ``|x| - alpha / 2`` beyond, summed over entries."""

    def __init__(self, alpha: Parameter) -> None:
        super().__init__()
        self.alpha = as_double(np.asarray(alpha))

    def _value(self, x: np.ndarray) -> float:
        magnitudes = np.abs(x)
        rounded = np.minimum(magnitudes, self.alpha)
        return np.sum(rounded**2 / (2 * self.alpha) + (magnitudes - rounded))

    def conjugate_value(self, z: np.ndarray) -> float:
        return np.sum(self.alpha * np.abs(z) ** 2) / 2

    def _prox(self, x: np.ndarray, tau: float) -> np.ndarray:
        magnitudes = np.abs(x)
        return with_magnitudes(x, np.maximum(magnitudes * self.alpha / (self.alpha + tau), magnitudes - tau))


class SparseGroups(Norm):
    """A weighted sum of the 2-norms of the columns of ``x.reshape(rows, -1)``, plus a 1-norm."""

    def __init__(self, rows: int, group_weights: Parameter, entry_weight: float = 0.0) -> None:
        super().__init__()
        self.rows = rows
        self.group_weights = as_double(np.asarray(group_weights))
        self.entry_weight = entry_weight

    def _value(self, x: np.ndarray) -> float:
        norms = np.linalg.norm(x.reshape(self.rows, -1), axis=0)
        return np.sum(self.group_weights * norms) + self.entry_weight * np.abs(x).sum()

    def _prox(self, x: np.ndarray, tau: float) -> np.ndarray:
        sparse = with_magnitudes(x, np.maximum(np.abs(x) - tau * self.entry_weight, 0)).reshape(self.rows, -1)
        norms = np.linalg.norm(sparse, axis=0)
        return (sparse * ratio(np.maximum(norms - tau * self.group_weights, 0), norms)).ravel()


class RankedWeights(Norm):
    """``sum(weights * s)`` for descending weights, taking only descending, non-negative ``s``."""

    def __init__(self, weights: np.ndarray) -> None:
        super().__init__(weights.size)
        self.weights = as_double(weights)

    def _value(self, x: np.ndarray) -> float:
        return self.weights @ x

    def _prox(self, x: np.ndarray, tau: float) -> np.ndarray:
        # Values that shrinking would put out of order move together.
        return np.maximum(isotonic_regression(x - tau * self.weights, increasing=False).x, 0)


class Spectral(StandIn):
    """A symmetric convex penalty on the singular values of ``x.reshape(dims)``."""

    def __init__(self, dims: tuple[int, ...], penalty: Proximable) -> None:
        super().__init__(dims[0] * dims[1])
        self.dims = dims
        self.penalty = penalty
        self.is_constraint = is_constraint(penalty)

    def _value(self, x: np.ndarray) -> float:
        return value_or_nan(self.penalty, np.linalg.svdvals(x.reshape(self.dims)))

    def conjugate_value(self, z: np.ndarray) -> float:
        return conjugate_value(self.penalty, np.linalg.svdvals(z.reshape(self.dims)))

    def _prox(self, x: np.ndarray, tau: float) -> np.ndarray:
        if not np.all(np.isfinite(x)):  # the SVD would raise, where the solver wants to see NaN
            return np.full_like(x, np.nan)
        left, singular_values, right = np.linalg.svd(x.reshape(self.dims), full_matrices=False)
        return ((left * self.penalty.prox(singular_values, tau)) @ right).ravel()
