"""The minimiser nearest the start, by Tikhonov continuation. docs/nearest.md says what it promises."""

import math
from typing import Any

import numpy as np

from ..arrays import aligned_copy
from ..backends.sums import RESIDUAL, SUBGRADIENT
from ..model.form import Form
from ..terms import with_ridge
from .base import Backends, Method, Signal
from .lengths import Ruler
from .residuals import Progress
from .splitting import Settings, Splitting

_SHRINK = 0.1
_CHECK_EVERY = 10
# A stage that rounding ends counts only if it came within this factor of the accuracy wanted.
_NEARLY = 30.0


class Nearest(Method):
    """Solves stages that add ``weight / 2 |p - centre|^2`` to f, each with a tenth of the weight before."""

    waits_to_settle = True
    saved = "n", "last", "stage", "change", "gradients", "progress", "next_factor", "spans"

    def __init__(
        self, form: Form, start: np.ndarray, backends: Backends, settings: Settings,
        state: dict[str, Any] | None = None, centre: np.ndarray | None = None,
    ) -> None:  # fmt: skip
        """``centre`` is the point to be nearest to, if that is not the start's primal part."""
        self.form, self.backends, self.settings = form, backends, settings
        self.centre = np.array(
            state["centre"] if state else start[: form.primal_length] if centre is None else centre
        )
        self.last = self.centre.copy()  # the answer of the stage before
        self.n, self.stage, self.change, self.progress = 0, 0, math.inf, Progress()
        self.gradients = np.zeros(len(form.primal))  # the length of the added term's, for each unknown
        self.next_factor = 0.0  # on the duals for the next stage, once this one is done
        self.spans = np.zeros(len(form.primal))  # each unknown's length in its own units
        if state is not None:
            self.weight: float = state["weight"]
            self.splitting = Splitting(self._regularised(), start, backends, settings, state["splitting"])
            self.restore(state)
        else:
            self.splitting = Splitting(form, start, backends, settings)
            scales, ruler = (
                self.splitting.scales,
                Ruler(self.splitting.backend, self.splitting.scales.factors),
            )
            for i, block in enumerate(form.primal):
                self.spans[i] = form.team.norm(ruler.noise(i, scales.length[i]), block.share)
            # At first the added term is as strong as the problem's own.
            self.weight = max(scales.energy.max(), scales.weakest.min()) / self.spans.max() ** 2
            self._enter(1.0, is_first=True)
        self._follow()

    def _regularised(self) -> Form:
        terms = [with_ridge(each.term, self.weight, each.view(self.centre)) for each in self.form.primal]
        return self.form.with_primal_terms(terms)

    def _enter(self, dual_factor: float, is_first: bool = False) -> None:
        """Go on from the last stage's state with the present weight."""
        old = self.splitting
        old.publish()
        state, start, output = old.state(), aligned_copy(old.backend.iterate), old.backend.output
        if is_first:  # an f that was zero has a dual block now
            state.pop("preconditioned", None)
        vars(self).pop("backend", None)
        del self.splitting, old
        self.splitting = Splitting(self._regularised(), start, self.backends, self.settings, state)
        self.splitting.backend.output[:] = output
        self.splitting.start_over(dual_factor)
        self.progress = Progress(self.n)

    def _follow(self) -> None:
        for name in ("backend", "scales", "residuals", "metric", "work"):
            setattr(self, name, getattr(self.splitting, name))

    def advance(self, most: int) -> np.ndarray:
        if self.next_factor:
            self.stage, self.weight = self.stage + 1, _SHRINK * self.weight
            self._enter(self.next_factor)
        self.signal, self.next_factor = None, 0.0
        sums = self.splitting.advance(
            1 if self.n < _CHECK_EVERY else min(most, _CHECK_EVERY - self.n % _CHECK_EVERY)
        )
        self.n += len(sums)
        self._follow()
        plain = self._without_added_term(sums)
        if self.n % _CHECK_EVERY == 0 or self.n < _CHECK_EVERY:
            self._check(sums[-1])
            plain[-1] = self._without_added_term(sums[-1])
        return plain

    def _check(self, sums: np.ndarray) -> None:
        """End the stage if it is solved. Only the added term places x among the minimisers, so that sets the bar."""
        form, residuals, count = self.form, self.residuals, len(self.form.primal)
        ruler, gap = (
            Ruler(self.backend, self.scales.factors),
            self.backend.output[: self.centre.size] - self.centre,
        )
        self.gradients = self.weight * np.array(
            [ruler.steepness(i, each.view(gap)) for i, each in enumerate(form.primal)]
        )
        # A start that is all but a minimiser has no distance to measure changes by.
        yardstick = max(self._length(gap), 1e-3 * float(np.linalg.norm(self.spans)))
        equations, accuracy = residuals.equations(sums), self.tol or math.sqrt(form.eps)
        energy = (np.maximum(equations.largest_term, equations.usual) * self.scales.length)[:count].max()
        share = self.weight * yardstick * self.spans.max() / energy
        wanted, worst = accuracy * min(0.5, 3 * share), float(residuals.relative(sums).max())
        if worst >= wanted and not (
            self.progress.has_stalled(self.n, worst) and residuals.are_rounding(sums, wanted)
        ):
            return

        if self.stage and worst < _NEARLY * wanted:
            self.change = self._length(self.backend.output[: self.last.size] - self.last) / yardstick
        agree = self.change <= accuracy / _SHRINK
        is_lost = not agree and share < form.eps
        if is_lost or _SHRINK**self.stage < 1e-16 * form.eps:
            self.signal = Signal.EXHAUSTED
            return
        self.signal = Signal.SETTLED if agree else None
        self.last[:] = self.backend.output[: self.last.size]
        # Duals that answer the added term alone, as in a feasibility problem, shrink with it.
        self.next_factor = _SHRINK if agree and share > 0.3 else 1.0

    def _length(self, gap: np.ndarray) -> float:
        return math.hypot(*(self.form.team.norm(each.view(gap), each.share) for each in self.form.primal))

    def _without_added_term(self, sums: np.ndarray) -> np.ndarray:
        """Sums for the user's own problem, with each residual bounded above and each term below."""
        plain, count = sums.copy(), self.gradients.size
        plain[..., :count, RESIDUAL] = (np.sqrt(sums[..., :count, RESIDUAL]) + self.gradients) ** 2
        plain[..., :count, SUBGRADIENT] = (
            np.maximum(np.sqrt(sums[..., :count, SUBGRADIENT]) - self.gradients, 0) ** 2
        )
        return plain

    def publish(self) -> None:
        self.splitting.publish()

    def factorise(self) -> None:
        self.splitting.factorise()

    def detail(self, is_limit: bool) -> str:
        if self.change == math.inf:
            return " The search for the nearest minimiser has not finished two stages."
        return f" The last two stages of the search for the nearest minimiser differ by {self.change:.1e}."

    def state(self) -> dict[str, Any]:
        return super().state() | {
            "centre": self.centre,
            "weight": self.weight,
            "splitting": self.splitting.state(),
        }
