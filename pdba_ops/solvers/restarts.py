"""Restarts from the mean of recent iterates, for runs that circle a solution instead of nearing it."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import aligned_copy
from ..backends import Backend
from .landmark import Landmark

# The mean is taken when it promises a residual this much smaller. It also undoes some steady progress.
_WORTHWHILE = 0.5
# A window closes once it holds this share of all iterations, so that stale points leave the mean.
_LONGEST_WINDOW = 0.35


class Window:
    """The iterates since ``anchor``, as the mean of a few samples."""

    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self.anchor, self.mean = Landmark(backend, backend.iterate), aligned_copy(backend.iterate)
        self.open(0, self.anchor.sketch)

    def open(self, n: int, sketch: np.ndarray | None = None) -> None:
        """Start a window at the present iterate, whose sketch may be at hand."""
        self.anchor.sketch = self.anchor.sketched(self.backend.iterate) if sketch is None else sketch
        self.opened, self.samples = n, 0
        self.time = 0.0  # the sum of the multipliers r of the moves

    def sample(self) -> None:
        self.samples += 1
        share = 1 / self.samples
        self.backend.combine([1 - share, share], [self.mean, self.backend.iterate])

    def review(self, n: int, residual: float, steps: Sequence[float]) -> bool:
        """Move the iterate to the mean if that beats ``residual``, and say whether it did.

        Each move is r times the residual, so the net move over the sum of r is the mean residual. Where the
        iteration is affine, that is the residual at the mean, and it costs no product.
        """
        sketch = self.anchor.sketched(self.backend.iterate)
        net_move = math.sqrt(np.sum(self.anchor.distances(sketch) ** 2 / steps))
        restart = self.samples > 1 and net_move < _WORTHWHILE * self.time * residual
        if restart:
            self.backend.iterate[:] = self.mean
            self.open(n)
        elif n - self.opened > _LONGEST_WINDOW * n:
            self.open(n, sketch)
        return restart

    def state(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("mean", "opened", "samples", "time")}
        return own | {"anchor": self.anchor.sketch}

    def restore(self, state: dict[str, Any]) -> None:
        self.anchor.sketch[:], self.mean[:] = state["anchor"], state["mean"]
        self.opened, self.samples = int(state["opened"]), int(state["samples"])
        self.time = float(state["time"])
