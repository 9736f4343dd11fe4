"""The p-norms, from 1 to the max norm."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import as_double, ratio
from ._base import Seminorm
from ._parameters import around_axis, checked_layout, one_weight_per
from ._projections import project_l1_ball

# From this exponent on, a p-norm is the max norm to rounding.
_AS_GOOD_AS_INFINITE = 1e17


class PNorm(Seminorm):
    r"""The p-norm of each fibre along one axis, summed over the fibres.

    .. math:: f(x) = \sum_j w_j \left(\sum_i |x_{ji}|^p\right)^{1/p}

    The prox has a closed form for p = 1, 2 and infinity. Otherwise it is a compiled root search
    that narrows its bracket to rounding.

    Parameters
    ----------
    p : float
        From 1 to ``np.inf``.
    weight : float or array_like, optional
        Non-negative. One number, or one per fibre in C order.
    dims : int or sequence of int, optional
        The array's shape. Without it, the whole input is one fibre.
    axis : int, optional
        The axis of ``dims`` along which norms are taken.
    """

    def __init__(
        self, p: float, weight: ArrayLike = 1.0, dims: int | Sequence[int] | None = None, axis: int = -1
    ) -> None:
        self.p = float(p)
        if not self.p >= 1:
            raise ValueError(f"p must be at least 1 for the norm to be convex, got {p}")
        self.dims, self.axis = checked_layout(dims, axis)
        outer, _, inner = around_axis(self.dims, self.axis)
        self.weight = one_weight_per("fibre", outer * inner, weight)
        super().__init__(None if self.dims is None else math.prod(self.dims))

    def _fibres(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return ``x`` with fibres along its middle axis, and weights that broadcast against it."""
        fibres, weight = x.reshape(around_axis(self.dims, self.axis)), as_double(self.weight)
        return fibres, weight.reshape(len(fibres), 1, -1) if weight.ndim else weight

    def _value(self, x: np.ndarray) -> float:
        fibres, weight = self._fibres(x)
        return np.sum(weight * _norms(np.abs(fibres), self.p))

    def _split(self, x: np.ndarray, tau: float) -> tuple[np.ndarray, np.ndarray]:
        fibres, weight = self._fibres(x)
        kept, removed = _split_magnitudes(np.abs(fibres), tau * weight, self.p)
        return np.sign(fibres) * kept, np.sign(fibres) * removed


class MaxNorm(PNorm):
    r"""The largest magnitude, :math:`f(x) = w \max_i |x_i|`.

    Parameters
    ----------
    weight : float, optional
        Non-negative.
    """

    def __init__(self, weight: float = 1.0) -> None:
        super().__init__(math.inf, weight)


def _norms(magnitudes: np.ndarray, p: float) -> np.ndarray:
    largest = magnitudes.max(axis=1, keepdims=True, initial=0.0)
    if p == math.inf:
        return largest
    return largest * np.sum(ratio(magnitudes, largest) ** p, axis=1, keepdims=True) ** (1 / p)


def _split_magnitudes(magnitudes: np.ndarray, t: np.ndarray, p: float) -> tuple[np.ndarray, np.ndarray]:
    if p == 1:
        removed = np.minimum(magnitudes, t)
        return magnitudes - removed, removed
    if p == 2:
        norms = _norms(magnitudes, 2)
        taken = np.minimum(norms, t)
        return magnitudes * ratio(norms - taken, norms), magnitudes * ratio(taken, norms)
    if p >= _AS_GOOD_AS_INFINITE:
        removed = project_l1_ball(magnitudes, t, axis=1)
        return np.minimum(magnitudes, (magnitudes - removed).max(axis=1, keepdims=True)), removed
    from ._power_shrinkage import split_rows

    outer, length, inner = magnitudes.shape
    rows = np.ascontiguousarray(magnitudes.transpose(0, 2, 1)).reshape(-1, length)
    parts = np.empty((2, *rows.shape))
    split_rows(rows, np.broadcast_to(t, (outer, 1, inner)).flatten(), p, parts[0], parts[1])
    kept, removed = parts.reshape(2, outer, inner, length).transpose(0, 1, 3, 2)
    return kept, removed
