"""What any backend needs in order to stay in step with the other ranks."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ...adapters.mpi.team import MpiTeam
from ...model.form import Link
from ...terms import Parameter
from .. import costs
from ..base import Backend
from ..numpy import NumpyBackend


class InStep(Backend):
    """Goes before a serial backend. Outside the iteration, a call fails on all ranks or on none."""

    _failures_seen = 0

    @property
    def team(self) -> MpiTeam:
        assert isinstance(self.form.team, MpiTeam)
        return self.form.team

    @cached_property
    def cost(self) -> float:
        """That of the slowest rank, so that choices by counted work are the same on all."""
        return max(self.team.gather(costs.cost(self.form, self.name)))

    def allocate(self, start: np.ndarray) -> None:
        super().allocate(start)
        self._failures_seen = self.team.failures

    def prox(self, index: int, x: np.ndarray, tau: Parameter) -> np.ndarray:
        with self.team.together():
            return super().prox(index, x, tau)

    def forward(self, link: Link, x: np.ndarray) -> dict[int, np.ndarray]:
        with self.team.together():
            return super().forward(link, x)

    def adjoint(self, link: Link, duals: dict[int, np.ndarray]) -> np.ndarray:
        with self.team.together():
            return super().adjoint(link, duals)

    def refresh_ltv(self) -> None:
        self._failures_seen = self.team.failures
        super().refresh_ltv()  # type: ignore[safe-super]

    def primal_prox(self, steps: np.ndarray) -> None:
        if self._failures_seen != self.team.failures:  # some ranks may have been half way through a refresh
            self.refresh_ltv()
        super().primal_prox(steps)  # type: ignore[safe-super]

    def residuals(self) -> np.ndarray:
        self.team.vouch(sum(index * math.log(step) for index, step in enumerate(self._steps.tolist(), 1)))
        return super().residuals()

    def relax(self, r: float) -> None:
        self.team.vouch(r)
        super().relax(r)  # type: ignore[safe-super]

    def combine(self, weights: Sequence[float], vectors: Sequence[np.ndarray], *move: np.ndarray) -> None:
        self.team.vouch(sum(map(math.asinh, weights)))
        super().combine(weights, vectors, *move)


class RankNumpyBackend(InStep, NumpyBackend):
    """The NumPy backend on one rank."""
