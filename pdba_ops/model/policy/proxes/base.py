"""What the policy's own functions add to an exact prox."""

import math

import numpy as np

from pdba_ops.prox import ExactProx


class StandIn(ExactProx):
    """A function built by the policy. In its values an indicator is 0, and NaN means unknown."""

    is_constraint = False

    def conjugate_value(self, z: np.ndarray) -> float:
        return math.nan

    def _proxdual(self, x: np.ndarray, tau: float) -> np.ndarray:
        return x - tau * self._prox(x / tau, 1 / tau)


class ConvexSet(StandIn):
    """An indicator function, whose conjugate is the set's support function."""

    is_constraint = True

    def _value(self, x: np.ndarray) -> float:
        return 0.0


class Norm(StandIn):
    """A norm or seminorm, whose conjugate is an indicator."""

    def conjugate_value(self, z: np.ndarray) -> float:
        return 0.0
