"""Total variation along one axis."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import as_double
from ._base import ExactProx
from ._parameters import around_axis, checked_layout, non_negative

# A weight this large already forbids a jump, and the kernel can still add and scale it.
_RIGID = 1e280


class TV1D(ExactProx):
    r"""Total variation along one axis, summed over all fibres.

    .. math:: f(x) = \sum_i w_i |x_{i+1} - x_i|

    The prox is direct, and takes linear time in the worst case.

    Parameters
    ----------
    weight : float or array_like
        Non-negative. One number; one per difference along ``axis``, shared by the fibres; or one per
        difference of every fibre, in the shape of ``np.diff(x, axis=axis)`` or flattened from it.
    dims : int or sequence of int, optional
        The array's shape. Without it, the input is one signal, read in C order.
    axis : int, optional
        The axis of ``dims`` along which differences are taken.
    """

    real_only = True

    def __init__(self, weight: ArrayLike, dims: int | Sequence[int] | None = None, axis: int = -1) -> None:
        self.dims, self.axis = checked_layout(dims, axis)
        self.weight = non_negative("weight", weight)
        if self.weight.ndim:
            self._check_weight_shape(np.shape(weight))
        if self.dims is not None:
            super().__init__(math.prod(self.dims))
        else:
            super().__init__(self.weight.size + 1 if self.weight.ndim else None)

    def _check_weight_shape(self, shape: tuple[int, ...]) -> None:
        if self.dims is None:
            if len(shape) > 1:
                raise ValueError(f"a weight of shape {shape} needs dims, the shape of the array")
            return
        each = tuple(length - (axis == self.axis) for axis, length in enumerate(self.dims))
        shared = (each[self.axis],)
        if shape not in (shared, each, (math.prod(each),)):
            raise ValueError(
                f"weight must be one number or one per difference, of shape {shared} or {each}; got {shape}"
            )

    def _weight_rows(self, fibres: np.ndarray) -> np.ndarray:
        """Return the weights with a column per difference, and one row or one per fibre."""
        outer, length, inner = fibres.shape
        weight = as_double(self.weight)
        if weight.size <= length - 1:
            return weight.reshape(1, -1)
        return weight.reshape(outer, -1, inner).transpose(0, 2, 1).reshape(outer * inner, -1)

    def _value(self, x: np.ndarray) -> float:
        if x.size == 0:
            return 0.0
        fibres = x.reshape(around_axis(self.dims, self.axis))
        jumps = np.diff(fibres, axis=1)
        np.abs(jumps, out=jumps)
        if self.weight.ndim == 0:
            return float(self.weight) * jumps.sum()
        shared = self.weight.size == jumps.shape[1]
        return np.sum(jumps * self.weight.reshape((-1, 1) if shared else jumps.shape))

    def _prox(self, x: np.ndarray, tau: float) -> np.ndarray:
        from ._taut_string import denoise_fibres

        # A read-only or unaligned array would be compiled for separately.
        fibres = np.require(x, requirements=["A", "W"]).reshape(around_axis(self.dims, self.axis))
        weights: float | np.ndarray
        if self.weight.ndim:
            weights = np.multiply(self._weight_rows(fibres), tau, order="C")
            np.minimum(weights, _RIGID, out=weights)
        else:
            weights = min(float(self.weight) * tau, _RIGID)
        out = np.empty(fibres.shape)
        denoise_fibres(fibres, weights, out)
        return out

    def _proxdual(self, x: np.ndarray, tau: float) -> np.ndarray:
        # The conjugate of a seminorm is an indicator, so the step drops out.
        return x - self._prox(x, 1.0).ravel()
