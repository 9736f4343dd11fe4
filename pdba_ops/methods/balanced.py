"""Scheme 2 in a norm, with steps and from duals that suit the problem. docs/mathematics.md has the proof."""

import copy
import math
from typing import Any

import numpy as np

from ..arrays import aligned_copy, aligned_zeros
from ..backends import OUTPUT
from ..backends.sums import CHANGE, DEPTH, POINT, STEP, SUBGRADIENT
from ..geometry.coordinates import Coordinates, TranslatedRule
from ..geometry.memory import BestApproximation
from ..model.form import Form
from .balance import Balance, find_balance
from .base import Backends
from .best_approximation import Parameters, Scheme2
from .residuals import Residuals
from .scales import Scales
from .splitting import Settings, Splitting
from .state import overwrite

MOST_CHOOSING = 200
# The choosing ends sooner at a residual this small, which it looks for at these intervals.
_SOLVED, _CHECK_EVERY = 1e-9, 10
_RELAXATION = 1.65
# A cut is at least 1/2 deep for steps within the operators' norms, so this proves that they are too long.
_LEAST_DEPTH = 0.1
# The output must be within this many tolerances of the iterate, relative to the distance from the start.
_NEAR = 10.0


class Balanced(Scheme2):
    """First the default method runs, while the iterate waits at the primal start with the duals so far.

    Then Scheme 2 runs with the sequential cut, on coordinates in which the chosen norm is the plain one.
    """

    saved = "n", "small_steps", "work", "gap", "origin"
    balance: Balance

    def __init__(
        self, form: Form, start: np.ndarray, backends: Backends, parameters: Parameters, with_gain: bool,
        state: dict[str, Any] | None = None,
    ) -> None:  # fmt: skip
        super().__init__(backends.make(form), parameters, with_gain)
        self.origin, self.gap = aligned_copy(start), math.inf
        # Among constraints alone, zero is a dual solution.
        self.is_feasibility = all(block.term.is_indicator or block.term.is_zero for block in form.blocks)
        self.is_chosen = self.is_feasibility or bool(state and state["is_chosen"])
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
        if self.choosing is not None:
            if not self.is_chosen:
                return self._choose(self.choosing)
            self._end_choosing(self.choosing.scales)
        backend, balance, normal = self.backend, self.balance, self.scheme.normal
        relaxation, steps = self.parameters.relaxation(self.n), balance.steps

        backend.kept_residual = normal
        backend.refresh_ltv()
        backend.primal_prox(steps)  # a = prox_{gamma f}(p - gamma L* v)
        backend.dual_prox(steps, OUTPUT)  # b = prox_{mu g}(L a + mu v)
        sums = backend.residuals()  # s = (a* + L* b*, b - L a)

        count, unit = len(backend.form.primal), float(steps[0])
        depth, change = float(sums[:, DEPTH].sum()), float(sums[:, CHANGE] @ (1 / sums[:, STEP]))
        size = float(np.concatenate([sums[:count, POINT], sums[count:, SUBGRADIENT]]) @ (1 / sums[:, STEP]))
        is_rounding = change <= (4 * backend.form.eps) ** 2 * size
        is_deep = depth > _LEAST_DEPTH * change
        # A cut that is made of rounding errors could exclude the solutions. The unit keeps float32 in range.
        normal *= balance.weights
        normal *= unit if is_deep and not is_rounding else 0.0
        self._project(relaxation * depth * unit)
        self.coordinates.point(self.scheme.x, backend.iterate)
        if not (is_deep or is_rounding):
            steps /= 2
            self.small_steps = 0

        apart = math.sqrt(sums[:count, CHANGE].sum()) - 100 * backend.form.eps * math.sqrt(
            sums[:count, POINT].sum()
        )
        self.gap = apart / max(self._entries.get("distance", 0.0), balance.least_distance)
        return sums[None]

    def _choose(self, choosing: Splitting) -> np.ndarray:
        sums, backend = choosing.advance(1), self.backend
        duals = slice(backend.form.primal_length, None)
        backend.output[:] = choosing.backend.output
        backend.iterate[duals] = backend.output[duals]
        self.scales, self.residuals, self.work = choosing.scales, choosing.residuals, choosing.work
        self._entries = {"distance": 0.0, "attraction_gain": 0.0}
        if choosing.n % _CHECK_EVERY == 0:
            is_solved = self.residuals.relative(sums[-1]).max() < max(_SOLVED, 30 * backend.form.eps)
            self.is_chosen = bool(is_solved) or choosing.n >= MOST_CHOOSING
        return sums

    def _end_choosing(self, scales: Scales) -> None:
        backend, duals = self.backend, slice(self.backend.form.primal_length, None)
        if self.is_feasibility:
            backend.output[duals] = 0
        balance = find_balance(backend, scales, self.origin, self.is_feasibility)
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
                f" Choosing the balance takes up to {MOST_CHOOSING} iterations. Scheme 2 has not begun, so x "
                "need not be near the nearest minimiser."
            )
        return " PDBA gains its last digits slowly: solve(problem, nearest=True) finds the same minimiser."

    def state(self) -> dict[str, Any]:
        state, choosing = super().state() | {"is_chosen": self.is_chosen}, self.choosing
        if choosing is None:
            own = {"scales": self.scales.state(), "scheme": self.scheme.state()}
            return state | self.balance._asdict() | own
        choosing.publish()
        vectors = {"iterate": choosing.backend.iterate, "output": choosing.backend.output}
        return state | {"choosing": vectors | {"method": choosing.state()}}
