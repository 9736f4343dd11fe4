"""What any backend needs in order to stay in step with the other ranks."""

import math
from collections.abc import Sequence

import numpy as np

from ..backends.base import Backend, Pull, Sums
from ..backends.reference import NumpyBackend
from ..model.standard_form import Block, Link
from .team import MpiTeam


class InStep(Backend):
    """Goes before a serial backend. Outside the iteration, a call fails on all ranks or on none."""

    @property
    def team(self) -> MpiTeam:
        assert isinstance(self.form.team, MpiTeam)
        return self.form.team

    def allocate(self, start: np.ndarray) -> None:
        super().allocate(start)
        self._failures_seen = self.team.failures

    def prox(self, block: Block, x: np.ndarray, tau: float) -> np.ndarray:
        with self.team.together():
            return super().prox(block, x, tau)

    def forward(self, link: Link, x: np.ndarray) -> dict[int, np.ndarray]:
        with self.team.together():
            return super().forward(link, x)

    def adjoint(self, link: Link, duals: dict[int, np.ndarray]) -> np.ndarray:
        with self.team.together():
            return super().adjoint(link, duals)

    def refresh_ltv(self) -> None:
        self._failures_seen = self.team.failures
        super().refresh_ltv()  # type: ignore[safe-super]

    def primal_prox(self, tau: Sequence[float], pull: Pull | None = None) -> None:
        if self._failures_seen != self.team.failures:  # some ranks may have been half way through a refresh
            self.refresh_ltv()
        super().primal_prox(tau, pull)  # type: ignore[safe-super]

    def measure(self, tau: Sequence[float], sigma: Sequence[float]) -> Sums:
        self.team.vouch(sum(index * math.log(step) for index, step in enumerate((*tau, *sigma), 1)))
        return super().measure(tau, sigma)

    def relax(self, r: float, tau: Sequence[float]) -> None:
        self.team.vouch(r)
        super().relax(r, tau)  # type: ignore[safe-super]

    def combine(self, weights: Sequence[float], vectors: Sequence[np.ndarray], *move: np.ndarray) -> None:
        self.team.vouch(sum(map(math.asinh, weights)))
        super().combine(weights, vectors, *move)


class RankNumpyBackend(InStep, NumpyBackend):
    """The NumPy backend on one rank."""
