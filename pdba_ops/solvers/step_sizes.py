"""Steps for each block of the sequential cut."""

import math
from typing import Any

import numpy as np

from ..backends import Backend
from ..backends.base import Sums
from .scales import Scales


class FixedSteps:
    """Steps that the user chose."""

    def __init__(self, tau: list[float], sigma: list[float]) -> None:
        self.tau, self.sigma = tau, sigma

    def update(self, n: int, q: float, sums: Sums) -> None:
        """Learn from iteration ``n``, counted from 1."""

    def state(self) -> dict[str, Any]:
        return {}

    def restore(self, state: dict[str, Any]) -> None:
        """Take back what `state` gave."""


class TunedSteps(FixedSteps):
    """Steps that balance how far each block has to travel, as long as the cut allows."""

    def __init__(self, backend: Backend, scales: Scales) -> None:
        self.backend, self.scales = backend, scales
        self.travel = np.concatenate([scales.primal_travel, scales.dual_travel])
        self.scale, self.next_update = 1.0, 5
        self.mark = backend.output.copy()
        self._balance()

    def _balance(self) -> None:
        norms, count = self.scales.norms, len(self.backend.form.primal)
        primal, dual = self.travel[:count], self.travel[count:]
        force, reach = norms.T @ dual, norms @ primal
        self._tau = (primal / np.where(force > 0, force, 0.01 * self.scales.energy / primal)).tolist()
        self._sigma = (dual / np.where(reach > 0, reach, 1.0)).tolist()
        self._rescale()

    def _rescale(self) -> None:
        self.tau = [self.scale * each for each in self._tau]
        self.sigma = [self.scale * each for each in self._sigma]

    def update(self, n: int, q: float, sums: Sums) -> None:
        self.scale *= 0.5 if q <= 0.1 else 1 + 0.15 / math.sqrt(n) if q > 0.9 else 1 - 0.5 / math.sqrt(n)
        self.scale = min(self.scale, 100)
        self._rescale()
        if n >= self.next_update:
            form = self.backend.form
            self.mark -= self.backend.output
            moved = np.array([form.team.norm(block.view(self.mark), block.share) for block in form.blocks])
            self.mark[:] = self.backend.output
            if moved.all():
                self.travel *= np.clip(np.sqrt(moved / self.travel), 0.1, 10)
            self.next_update = 2 * n if n < 40 else n + max(20, n // 5)
            self._balance()

    def state(self) -> dict[str, Any]:
        return {
            "travel": self.travel,
            "scale": self.scale,
            "next_update": self.next_update,
            "mark": self.mark,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.travel, self.mark[:] = np.array(state["travel"]), state["mark"]
        self.scale, self.next_update = float(state["scale"]), int(state["next_update"])
        self._balance()
