"""The duality gap, which certifies every answer whatever method found it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..arrays import inner
from ._norms import Norm


class Gap(NamedTuple):
    """The two non-negative parts of the gap between a point ``x`` and a feasible dual point ``y``."""

    slack: float  # norm(D x) - <y, D x>
    mismatch: float  # |x - data + D* y|^2 / 2
    objective: float

    @property
    def total(self) -> float:
        return self.slack + self.mismatch


# A method yields, now and then, its point and that point's gap. It always yields its last.
Progress = Iterator[tuple[np.ndarray, Gap]]


def measure(norm: Norm, data: np.ndarray, x: np.ndarray, dual: np.ndarray) -> Gap:
    """Return the gap of ``x`` and a ``dual`` within the unit ball of the dual norm."""
    differences, change = norm.grid.differences(x), x - data
    penalty, subgradient = norm.value(differences), norm.grid.adjoint(dual)
    slack = penalty - inner(dual.ravel(), differences.ravel())
    return Gap(slack, half_square(change + subgradient), half_square(change) + penalty)


def half_square(x: np.ndarray) -> float:
    return inner(x.ravel(), x.ravel()) / 2
