"""Schemes 4 and 5 of the paper: Scheme 2 with the cut of equation 7."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse.linalg import svds

from ..backends import Backend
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


class Scheme2(Method):
    """What follows a cut, whichever it is. ``n`` counts the projections."""

    always_recorded = ("distance",)
    scheme: BestApproximation

    def __init__(self, backend: Backend, parameters: Parameters, with_gain: bool) -> None:
        self.backend, self.parameters, self.with_gain = backend, parameters, with_gain
        self.n = self.small_steps = 0
        self._entries: dict[str, float] = {}

    def _project(self, depth: float) -> None:
        """Move on from a cut whose normal is in ``scheme.normal``, and which the iterate violates by ``depth``."""
        backend, step_tol = self.backend, self.parameters.step_tol
        length = math.sqrt(backend.grams([backend.iterate])[0, 0, 0]) if step_tol else 0.0
        try:
            # x_{n+1} projects x_0 onto H(x_0, x_n), the cut at x_n - depth / |s|^2 s, and the memory
            move = self.scheme.step(self.n, lambda squared: depth if squared else 0.0, self.with_gain)
        except EmptyIntersectionError:
            self.signal, self._entries = Signal.EMPTY, {}
        else:
            self.small_steps = self.small_steps + 1 if move.first_part_step < step_tol * (1 + length) else 0
            self.signal = Signal.SMALL_STEP if self.small_steps >= 2 else None
            self._entries = {"distance": move.distance, "attraction_gain": move.attraction_gain}
        self.n, self.work = self.n + 1, self.work + 2 * backend.cost

    def entries(self) -> dict[str, float]:
        return self._entries


class Scheme5(Scheme2):
    saved = "n", "norm", "small_steps", "scheme"

    def __init__(
        self, form: Form, start: np.ndarray, backends: Backends, parameters: Parameters, with_gain: bool,
        state: dict[str, Any] | None = None,
    ) -> None:  # fmt: skip
        super().__init__(backend := backends.make(form), parameters, with_gain)
        if state and "scales" in state:
            self.scales = Scales.restored(form, state["scales"])
        else:
            self.scales = find_scales(backend, [None] * len(form.blocks), start)
        self.residuals = Residuals(form, self.scales)
        backend.allocate(start)
        self.scheme = BestApproximation(backend.iterate, parameters.memory, backend)
        self.norm = _whole_norm(self.scales, len(form.primal))
        if state:
            self.restore(state)

    def advance(self, most: int) -> np.ndarray:
        backend, form, parameters, n = self.backend, self.backend.form, self.parameters, self.n
        gamma = parameters.gamma(n) if parameters.gamma else 2 / self.norm
        mu = parameters.mu(n) if parameters.mu else self.norm / 2
        relaxation = parameters.relaxation(n)

        backend.kept_residual = self.scheme.normal
        sums, phi = paper_cut(backend, np.array([gamma] * len(form.primal) + [1 / mu] * len(form.dual)))
        self._project(relaxation * phi)
        return sums[None]

    def detail(self, is_limit: bool) -> str:
        if not is_limit:
            return ""
        if any(block.term.is_inclusion for block in self.backend.form.blocks):
            return " PDBA gains its last digits slowly. solve(problem) finds a solution sooner."
        instead = " in place of gamma and mu" if self.parameters.gamma or self.parameters.mu else ""
        return (
            f" PDBA gains its last digits slowly. Pass balance=True{instead}, or call "
            "solve(problem, nearest=True), which finds the same minimiser."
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
