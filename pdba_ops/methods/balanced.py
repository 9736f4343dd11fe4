"""Scheme 2 in a norm, with steps and from duals that suit the problem. docs/mathematics.md has the proof."""

import copy
import math
from typing import Any

import numpy as np

from ..arrays import aligned_copy, aligned_zeros
from ..backends import OUTPUT
from ..backends.sums import CHANGE, DEPTH, POINT, SUBGRADIENT
from ..geometry.coordinates import Coordinates, TranslatedRule
from ..geometry.memory import BestApproximation
from ..geometry.multipliers import LEAST_ANGLE
from ..model.form import Form
from .balance import Balance, find_balance
from .base import Backends, Signal
from .best_approximation import Parameters, Scheme2
from .residuals import Residuals
from .scales import Scales
from .splitting import Settings, Splitting
from .state import overwrite

_MOST_CHOOSING = 200
# The choosing ends sooner at a residual this small, which it looks for at these intervals.
_SOLVED, _CHECK_EVERY = 1e-9, 10
_RELAXATION = 1.65
# A cut is at least 1/2 deep for steps within the operators' norms, so this proves that they are too long.
_LEAST_DEPTH = 0.1
# The output must be within this many tolerances of the iterate, relative to the distance from the start.
_NEAR = 10.0
# Cuts prove that there is no solution if they could only meet this many times as far out as the data lie.
_WIDE = 1e3


class Balanced(Scheme2):
    """First the default method runs, while the iterate waits at the primal start with the duals so far.

    Then Scheme 2 runs with the sequential cut, on coordinates in which the chosen norm is the plain one.
    """

    saved = "n", "small_steps", "work", "gap", "origin", "is_exact"
    balance: Balance

    def __init__(
        self, form: Form, start: np.ndarray, backends: Backends, parameters: Parameters, with_gain: bool,
        state: dict[str, Any] | None = None,
    ) -> None:  # fmt: skip
        super().__init__(backends.make(form), parameters, with_gain)
        self.origin, self.gap = aligned_copy(start), math.inf
        # Among constraints alone, zero is a dual solution.
        self.is_exact = form.is_feasibility
        self.choosing: Splitting | None = None
        self.backend.allocate(start)
        if state is None:
            self.choosing = Splitting(form, aligned_copy(start), backends, Settings(_RELAXATION))
        elif kept := state.get("choosing"):
            iterate = aligned_copy(start)
            overwrite(iterate, kept["iterate"], "iterate")
            self.choosing = Splitting(form, iterate, backends, Settings(_RELAXATION), kept["method"])
            overwrite(self.choosing.backend.output, kept["output"], "output")
        else:
            steps, weights = np.empty(len(form.blocks)), np.empty_like(start)
            overwrite(steps, state["steps"], "steps")
            overwrite(weights, state["weights"], "weights")
            self._begin(
                Balance(Scales.restored(form, state["scales"]), steps, weights, state["least_distance"])
            )
            self.scheme.restore(state["scheme"])
            self.scheme.x -= self.scheme.back
        if self.choosing is not None:
            self.scales, self.residuals = self.choosing.scales, self.choosing.residuals
        if state is not None:
            self.restore(state)

    @property
    def waits_to_settle(self) -> bool:  # type: ignore[override]
        """A solution is the nearest one only if Scheme 2's own iterate has come to it."""
        return self.gap > _NEAR * self.tol

    def advance(self, most: int) -> np.ndarray:
        if (choosing := self.choosing) is not None:
            if not self.is_exact and choosing.n < _MOST_CHOOSING:
                return self._choose(choosing)
            del choosing
            self._end_choosing()
        backend, balance, normal = self.backend, self.balance, self.scheme.normal
        relaxation, steps = self.parameters.relaxation(self.n), balance.steps

        backend.kept_residual = normal
        backend.refresh_ltv()
        backend.primal_prox(steps)  # a = prox_{gamma f}(p - gamma L* v)
        backend.dual_prox(steps, OUTPUT)  # b = prox_{mu g}(L a + mu v)
        sums = backend.residuals()  # s = (a* + L* b*, b - L a)

        count, eps = len(backend.form.primal), backend.form.eps
        unit = float(steps[:count].min())
        depth, change = float(sums[:, DEPTH].sum()), float(sums[:, CHANGE] @ (1 / steps))
        size = float(np.concatenate([sums[:count, POINT], sums[count:, SUBGRADIENT]]) @ (1 / steps))
        # A cut that is made of rounding errors could exclude the solutions, and says nothing of the steps.
        is_real, is_deep = change > (4 * eps) ** 2 * size, depth > _LEAST_DEPTH * change
        normal *= balance.weights
        normal *= unit * (is_real and is_deep)  # as a length, which float32 can hold in any units
        self._project(relaxation * depth * unit)
        self.coordinates.point(self.scheme.x, backend.iterate)
        if self.signal is Signal.EMPTY:
            self._doubt_emptiness(depth * unit)
        if is_real and not is_deep:
            steps /= 2
            self.small_steps, self.signal = 0, None

        apart, length = np.sqrt(sums[:count, [CHANGE, POINT]].sum(axis=0)).tolist()
        distance = max(self._entries.get("distance", 0.0), balance.least_distance)
        self.gap = (apart - 100 * eps * length) / distance
        return sums[None]

    def _doubt_emptiness(self, depth: float) -> None:
        """Cuts that are opposite to within rounding may still meet, unless the gap between them is wide."""
        scheme, count = self.scheme, len(self.backend.form.primal)
        distance, normal = np.sqrt(self.backend.grams([scheme.back, scheme.normal]).sum(axis=0).diagonal())
        reach = max(distance, float(np.linalg.norm(self.scales.size[:count])))
        if depth <= _WIDE * LEAST_ANGLE * reach * normal:
            scheme.forget()
            self.signal, self._entries = None, {"distance": float(distance), "attraction_gain": 0.0}

    def _choose(self, choosing: Splitting) -> np.ndarray:
        sums, backend = choosing.advance(1), self.backend
        duals = slice(backend.form.primal_length, None)
        backend.output[:] = choosing.backend.output
        backend.iterate[duals] = backend.output[duals]
        self.scales, self.residuals, self.work = choosing.scales, choosing.residuals, choosing.work
        self._entries = {"distance": 0.0, "attraction_gain": 0.0}
        if choosing.n % _CHECK_EVERY == 0:
            self.is_exact = bool(
                self.residuals.relative(sums[-1]).max() < max(_SOLVED, 30 * backend.form.eps)
            )
        return sums

    def _end_choosing(self) -> None:
        backend, duals = self.backend, slice(self.backend.form.primal_length, None)
        if backend.form.is_feasibility:
            backend.output[duals] = 0
        balance = find_balance(backend, self.scales, self.origin, self.is_exact)
        self.choosing = None
        self.origin[duals] = backend.iterate[duals] = backend.output[duals]
        self._begin(balance)

    def _begin(self, balance: Balance) -> None:
        backend, memory = self.backend, copy.copy(self.parameters.memory)
        self.balance, self.coordinates = balance, Coordinates(self.origin, balance.weights)
        self.scales, self.residuals = balance.scales, Residuals(backend.form, balance.scales)
        backend.set_entry_steps(balance.scales.factors)
        if memory.rule:
            memory.rule = TranslatedRule(memory.rule, self.coordinates, backend)
        self.scheme = BestApproximation(aligned_zeros(self.origin.size, self.origin.dtype), memory, backend)

    def detail(self, is_limit: bool) -> str:
        if not is_limit:
            return ""
        if self.choosing is not None:
            return (
                f" Choosing the balance takes up to {_MOST_CHOOSING} iterations. Scheme 2 has not begun, so x "
                "need not be near the nearest minimiser."
            )
        return " PDBA gains its last digits slowly: solve(problem, nearest=True) finds the same minimiser."

    def state(self) -> dict[str, Any]:
        state, choosing = super().state(), self.choosing
        if choosing is None:
            own = {"scales": self.scales.state(), "scheme": self.scheme.state()}
            return state | self.balance._asdict() | own
        choosing.publish()
        vectors = {"iterate": choosing.backend.iterate, "output": choosing.backend.output}
        return state | {"choosing": vectors | {"method": choosing.state()}}
