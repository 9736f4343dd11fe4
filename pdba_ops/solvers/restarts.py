"""Restarts from the mean of recent iterates, for runs that circle a solution instead of nearing it."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import inner
from ..backends import Backend
from ..model.standard_form import StandardForm

# The mean is taken when it promises a residual this much smaller. It also undoes some steady progress.
_WORTHWHILE = 0.5
# A window closes once it holds this share of all iterations, so that stale points leave the mean.
_LONGEST_WINDOW = 0.35
_CHUNK = 1 << 15


def distances(form: StandardForm, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """How far apart two flat vectors are in each block. No whole vector is allocated."""
    squares = np.zeros(len(form.blocks))
    for index, block in enumerate(form.blocks):
        here, there = x[block.span], y[block.span]
        for start in range(0, here.size, _CHUNK):
            gap = here[start : start + _CHUNK] - there[start : start + _CHUNK]
            squares[index] += block.share * inner(gap, gap)
    return np.sqrt(form.team.total(squares))


class Window:
    """The iterates since ``anchor``, as the mean of a few samples."""

    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self.anchor, self.mean = backend.iterate.copy(), backend.iterate.copy()
        self.opened, self.samples = 0, 0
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
        moved = distances(self.backend.form, self.backend.iterate, self.anchor)
        net_move = math.sqrt(np.sum(moved**2 / steps))
        restart = self.samples > 1 and net_move < _WORTHWHILE * self.time * residual
        if restart:
            self.backend.iterate[:] = self.mean
        if restart or n - self.opened > _LONGEST_WINDOW * n:
            self.anchor[:] = self.backend.iterate
            self.opened, self.samples, self.time = n, 0, 0.0
        return restart

    def state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("anchor", "mean", "opened", "samples", "time")}

    def restore(self, state: dict[str, Any]) -> None:
        self.anchor[:], self.mean[:] = state["anchor"], state["mean"]
        self.opened, self.samples, self.time = (
            int(state["opened"]),
            int(state["samples"]),
            float(state["time"]),
        )
