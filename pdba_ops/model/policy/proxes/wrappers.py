"""Functions made from other functions by rules that keep the prox exact."""

import numpy as np

from pdba_ops.model.pieces import Proximable
from pdba_ops.model.policy._linear import LinearMap
from pdba_ops.model.policy._site import Parameter
from pdba_ops.model.policy._stock import inner
from pdba_ops.model.policy._values import conjugate_value, is_constraint, value_or_nan
from pdba_ops.model.policy.proxes.base import StandIn


def _prox_of(function: Proximable, x: np.ndarray, tau: float) -> np.ndarray:
    # Reshaping keeps a user's result of the wrong size from being broadcast into the right one.
    return np.asarray(function.prox(x, tau)).reshape(x.shape)


class Transformed(StandIn):
    """``weight * function(gain * x + shift) + Re<slope, x> + constant``."""

    def __init__(
        self,
        function: Proximable,
        *,
        weight: float = 1.0,
        gain: float = 1.0,
        shift: Parameter = 0.0,
        slope: Parameter = 0.0,
        constant: float = 0.0,
    ) -> None:
        super().__init__()
        self.function = function
        self.weight, self.gain, self.shift, self.slope, self.constant = weight, gain, shift, slope, constant
        self.is_constraint = is_constraint(function)

    def _value(self, x: np.ndarray) -> float:
        inside = value_or_nan(self.function, self.gain * x + self.shift)
        return self.weight * inside + inner(self.slope, x, x.size) + self.constant

    def conjugate_value(self, z: np.ndarray) -> float:
        dual = (z - self.slope) / self.gain
        inside = conjugate_value(self.function, dual / self.weight)
        return self.weight * inside - inner(self.shift, dual, z.size) - self.constant

    def _prox(self, x: np.ndarray, tau: float) -> np.ndarray:
        moved = self.gain * (x - np.float64(tau) * self.slope) + self.shift
        return (_prox_of(self.function, moved, tau * self.weight * self.gain**2) - self.shift) / self.gain


class Conjugate(StandIn):
    """The convex conjugate, with its prox from Moreau's identity."""

    def __init__(self, function: Proximable) -> None:
        super().__init__()
        self.function = function
        # The conjugate of a penalty that grows linearly is confined to a set.
        self.is_constraint = not is_constraint(function)

    def _value(self, x: np.ndarray) -> float:
        return conjugate_value(self.function, x)

    def conjugate_value(self, z: np.ndarray) -> float:
        return value_or_nan(self.function, z)

    def _prox(self, x: np.ndarray, tau: float) -> np.ndarray:
        return x - tau * _prox_of(self.function, x / tau, 1 / tau)


class Framed(StandIn):
    """``function(Q x)`` for a tight frame: ``Q Q* = bound I``."""

    def __init__(self, function: Proximable, frame: LinearMap, bound: float) -> None:
        super().__init__()
        self.function, self.frame, self.bound = function, frame, bound
        self.is_constraint = is_constraint(function)

    def _value(self, x: np.ndarray) -> float:
        return value_or_nan(self.function, self.frame.forward(x))

    def conjugate_value(self, z: np.ndarray) -> float:
        return conjugate_value(self.function, self.frame.forward(z) / self.bound)

    def _prox(self, x: np.ndarray, tau: float) -> np.ndarray:
        coefficients = self.frame.forward(x)
        change = _prox_of(self.function, coefficients.copy(), tau * self.bound) - coefficients
        return x + self.frame.adjoint(change) / self.bound


class Separable(StandIn):
    """A sum of functions of disjoint sets of entries."""

    def __init__(self, members: list[tuple[Proximable, np.ndarray]]) -> None:
        super().__init__()
        self.members = members
        self.is_constraint = any(is_constraint(function) for function, _ in members)

    def _value(self, x: np.ndarray) -> float:
        return sum(value_or_nan(function, x[indices]) for function, indices in self.members)

    def conjugate_value(self, z: np.ndarray) -> float:
        return sum(conjugate_value(function, z[indices]) for function, indices in self.members)

    def _prox(self, x: np.ndarray, tau: float) -> np.ndarray:
        result = x.copy()
        for function, indices in self.members:
            result[indices] = _prox_of(function, x[indices], tau)
        return result
