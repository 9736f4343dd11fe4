"""The processes that share a solve."""

import math

import numpy as np

from .arrays import inner


class Team:
    """A team of one. Every sum over a whole vector, and every wish to stop, goes through a team."""

    rank = 0
    size = 1

    def __init__(self) -> None:
        self.stop_request = 0

    def total(self, values: np.ndarray) -> np.ndarray:
        """Add up an array of float64 over the team."""
        return values

    def request_stop(self, reason: int) -> None:
        """Ask for a stop. Every member sees the same ``stop_request`` before its next step."""
        self.stop_request = reason

    def inner(self, x: np.ndarray, y: np.ndarray, share: float = 1.0) -> float:
        """``Re <x, y>`` of whole vectors. ``share`` is 0 where another member holds the same entries."""
        return float(self.total(np.array([share * inner(x, y)]))[0])

    def norm(self, x: np.ndarray, share: float = 1.0) -> float:
        """The norm of a whole vector."""
        return math.sqrt(self.inner(x, x, share))
