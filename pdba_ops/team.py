"""The processes that share a solve."""

import math
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from .arrays import inner, noise


class Team:
    """A team of one. Every sum over a whole vector, and every wish to stop, goes through a team."""

    rank = 0
    size = 1
    distributed = False

    def __init__(self) -> None:
        self.stop_request = 0

    def total(self, values: np.ndarray) -> np.ndarray:
        """Add up an array of float64 over the team."""
        return values

    def gather(self, value: Any) -> list[Any]:
        """Every member's ``value``, by rank."""
        return [value]

    def require_same(self, **settings: Any) -> None:
        """Refuse settings that differ between members."""
        for theirs in self.gather(settings):
            for name, value in theirs.items():
                if value != settings[name]:
                    raise ValueError(f"{name} differs between the MPI ranks. Pass the same on every rank.")

    def together(self, closing: bool = True) -> AbstractContextManager[None]:
        """A block that an error on one member ends on all, with that error.

        Without ``closing``, the others hear of an error after the block's last sum only at their next one.
        """
        return nullcontext()

    def request_stop(self, reason: int) -> None:
        """Ask for a stop. All members see the same ``stop_request``, after their next sum at the latest."""
        self.stop_request = reason

    def forget_stop(self) -> None:
        self.stop_request = 0

    def noise(self, size: int, dtype: np.dtype, seed: int, share: float = 1.0) -> np.ndarray:
        """A member's entries of a seeded vector: its own, unless it only mirrors those of rank 0."""
        return noise(size, dtype, seed + (100 * self.rank if share else 0))

    def inner(self, x: np.ndarray, y: np.ndarray, share: float = 1.0) -> float:
        """``Re <x, y>`` of whole vectors. ``share`` is 0 where another member holds the same entries."""
        return float(self.total(np.array([share * inner(x, y)]))[0])

    def norm(self, x: np.ndarray, share: float = 1.0) -> float:
        """The norm of a whole vector."""
        return math.sqrt(self.inner(x, x, share))
