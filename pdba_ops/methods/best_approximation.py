"""Schemes 4 and 5 of the paper: Scheme 2 with the cut of equation 7."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse.linalg import svds

from ..geometry.memory import BestApproximation, Memory
from ..geometry.multipliers import EmptyIntersectionError
from ..model.form import Form
from .base import Backends, Method, Signal
from .paper import paper_cut
from .residuals import Residuals
from .scales import Scales, find_scales

Schedule = Callable[[int], float]


@dataclass(frozen=True)
class Parameters:
    """The paper's parameters. ``gamma`` and ``mu`` are None where they follow the operators' norm."""

    memory: Memory
    gamma: Schedule | None
    mu: Schedule | None
    relaxation: Schedule
    step_tol: float


class Scheme5(Method):
    always_recorded = ("distance",)
    saved = "n", "norm", "small_steps", "scheme"

    def __init__(
        self, form: Form, start: np.ndarray, backends: Backends, parameters: Parameters, with_gain: bool,
        state: dict[str, Any] | None = None,
    ) -> None:  # fmt: skip
        self.backend = backend = backends.make(form)
        self.parameters, self.with_gain = parameters, with_gain
        if state and "scales" in state:
            self.scales = Scales.restored(form, state["scales"])
        else:
            self.scales = find_scales(backend, [None] * len(form.blocks), start)
        self.residuals = Residuals(form, self.scales)
        backend.allocate(start)
        self.scheme = BestApproximation(backend.iterate, parameters.memory, backend)
        self.n, self.small_steps, self.norm = 0, 0, _whole_norm(self.scales, len(form.primal))
        self._entries: dict[str, float] = {}
        if state:
            self.restore(state)

    def advance(self, most: int) -> np.ndarray:
        backend, form, parameters, n = self.backend, self.backend.form, self.parameters, self.n
        gamma = parameters.gamma(n) if parameters.gamma else 2 / self.norm
        mu = parameters.mu(n) if parameters.mu else self.norm / 2
        relaxation = parameters.relaxation(n)
        length = math.sqrt(backend.grams([backend.iterate])[0, 0, 0]) if parameters.step_tol else 0.0

        backend.kept_residual = self.scheme.normal
        sums, phi = paper_cut(backend, np.array([gamma] * len(form.primal) + [1 / mu] * len(form.dual)))
        try:
            # x_{n+1} projects x_0 onto H(x_0, x_n), the cut at x_n - lambda phi / |s|^2 s, and the memory
            move = self.scheme.step(n, lambda squared: relaxation * phi if squared else 0.0, self.with_gain)
        except EmptyIntersectionError:
            self.signal, self._entries = Signal.EMPTY, {}
        else:
            self.small_steps = (
                self.small_steps + 1 if move.first_part_step < parameters.step_tol * (1 + length) else 0
            )
            self.signal = Signal.SMALL_STEP if self.small_steps >= 2 else None
            self._entries = {"distance": move.distance, "attraction_gain": move.attraction_gain}
        self.n, self.work = n + 1, self.work + 2 * backend.cost
        return sums[None]

    def entries(self) -> dict[str, float]:
        return self._entries

    def detail(self, is_limit: bool) -> str:
        return is_limit * (
            " PDBA gains its last digits slowly. Pass balance=True, or call solve(problem, nearest=True), which "
            "finds the same minimiser."
        )

    def state(self) -> dict[str, Any]:
        return super().state() | {"scales": self.scales.state()}


def _whole_norm(scales: Scales, count: int) -> float:
    """The norm of the matrix of the operators' norms, or 1 if that is zero."""
    norms = scales.graph.matrix[count:, :count]
    if not norms.nnz:
        return 1.0
    if min(norms.shape) <= 100:
        return float(np.linalg.norm(norms.toarray(), 2))
    return float(svds(norms, k=1, tol=1e-3, v0=np.ones(min(norms.shape)), return_singular_vectors=False)[0])
