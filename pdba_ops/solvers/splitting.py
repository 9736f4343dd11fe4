"""The default method: Scheme 1 with a sequential cut, in the metric of the steps."""

import math
from typing import Any

from ..backends import Backend
from ..backends.base import Pull, Sums
from .method import Method
from .step_sizes import FixedSteps, Move

# L* v is carried along, and recomputed once rounding errors in it may have grown by this factor.
_MOST_DRIFT = 200.0


class SequentialCut(Method):
    """One ``L`` and one ``L*`` an iteration. ``pull`` adds a quadratic to f."""

    def __init__(self, backend: Backend, steps: FixedSteps, relaxation: float) -> None:
        self.backend, self.steps, self.relaxation = backend, steps, relaxation
        self.pull: Pull | None = None
        self.drift = _MOST_DRIFT if backend.iterate[backend.form.primal_length :].any() else 0.0
        if backend.form.team.size > 1:  # one member's part of v may be zero when another's is not
            self.drift = _MOST_DRIFT

    def cut(self, n: int) -> Sums:
        if n == 0:
            self.steps.begin()
        # a = prox_{tau f}(p - tau L* v),  b* = prox_{sigma g*}(v + sigma L a),  w = p - a - tau L* (v - b*)
        refresh = self.drift >= _MOST_DRIFT
        sums = self.backend.cut(self.steps.tau, self.steps.sigma, refresh, self.pull)
        if refresh:
            self.drift = 0.0
        return sums

    def move(self, n: int, sums: Sums) -> dict[str, float]:
        depth = squared = size = 0.0
        for primal, tau in zip(sums.primal, sums.tau, strict=True):
            depth += primal.dw / tau
            squared += primal.ww / tau
            size += primal.point / tau
        for dual, sigma in zip(sums.dual, sums.sigma, strict=True):
            depth += dual.ee / sigma
            squared += dual.ee / sigma
            size += dual.subgradient / sigma
        q = depth / squared if squared else 1.0
        r = self.relaxation * max(q, 0.0)
        is_noise = squared <= self.backend.form.eps**2 * size
        if self.steps.update(n + 1, Move(q, r, math.sqrt(squared), is_noise), sums):
            self.drift = _MOST_DRIFT  # a restart left L* v behind
        else:
            self.backend.relax(r, sums.tau)  # p -= r w, v -= r e
            self.drift = abs(1 - r) * self.drift + 1
        return {}

    def start_over(self, n: int, dual_factor: float) -> None:
        """Go on after iteration ``n`` with a changed problem, whose duals are about that factor times these."""
        if dual_factor != 1:
            self.backend.iterate[self.backend.form.primal_length :] *= dual_factor
            self.drift = _MOST_DRIFT
        self.steps.start_over(n, dual_factor)

    def state(self) -> dict[str, Any]:
        return {"drift": self.drift, **self.steps.state()}

    def restore(self, state: dict[str, Any]) -> None:
        self.drift = float(state["drift"])
        self.steps.restore(state)
