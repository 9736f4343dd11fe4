"""The minimiser nearest the start, by Tikhonov continuation. docs/nearest.md says what it promises."""

import math
from typing import Any

import numpy as np

from ..backends.sums import RESIDUAL, SUBGRADIENT
from ..model.fingerprint import fingerprint, is_same_problem
from ..model.form import Form
from ..terms import with_ridge
from .base import Backends, Method, Signal
from .lengths import Ruler
from .residuals import Progress
from .splitting import Settings, Splitting
from .uniqueness import has_one_minimiser

# The factor on the weight from one stage to the next. It is squared while the end is not near.
_SHRINK = 0.1
_CHECK_EVERY = 5
# Stages agree if they differ by at most this many times tol. Each is solved to this share of its difference.
_AGREEMENT, _INEXACT = 10.0, 0.03
# After that, x may move by this many times tol.
_DRIFT = 2.0
# A stage may end this factor short of its accuracy, once it has stalled for this many iterations.
_NEARLY, _PATIENCE = 30.0, 20
# A start that is all but a minimiser counts as this share of the problem's length away.
# From the second share on, it is far.
_LEAST_DISTANCE, _FAR = 1e-3, 1e-2


class Nearest(Method):
    """Solves stages that add ``weight / 2 |p - centre|^2`` to f, with ever smaller weights.

    Where there is plainly only one minimiser, the weight is 0 and this is a plain solve.


    ``change`` is the relative distance between the last two stages. ``doubt`` estimates how far the last is
    from their limit, which also counts that rounding may have hidden the added term.
    """

    saved = (
        "n",
        "last",
        "stage",
        "change",
        "doubt",
        "gradients",
        "progress",
        "is_done",
        "shrink",
        "dual_factor",
        "first_weight",
        "is_lost",
    )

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
        self.n, self.stage, self.change, self.doubt, self.progress = 0, 0, math.inf, math.inf, Progress()
        self.gradients = np.zeros(len(form.primal))  # the length of the added term's, for each unknown
        # Once a stage is done, the factors on the weight and on the duals for the next.
        self.is_done, self.shrink, self.dual_factor = False, _SHRINK, 1.0
        self.first_weight, self.is_lost = 0.0, False
        if state is not None:
            self.weight: float = state["weight"]
            self.splitting = Splitting(self._regularised(), start, backends, settings, state["splitting"])
            self.restore(state)
        else:
            self.splitting = Splitting(form, start, backends, settings)
            self._follow()
            self.weight = 0.0
            if not has_one_minimiser(
                self.splitting
            ):  # at first the added term is as strong as the problem's own
                strongest = max(self.scales.energy.max(), self.scales.weakest.min())
                self.first_weight = strongest / self._spans().max() ** 2
                self._enter(self.first_weight, 1.0)
        self.waits_to_settle = self.weight > 0
        self._follow()

    def _spans(self) -> np.ndarray:
        """Each unknown's length in the user's units."""
        ruler, spans = (
            Ruler(self.backend, self.scales.factors),
            self.scales.length[: len(self.form.primal)].copy(),
        )
        for i in range(spans.size):
            if self.scales.factors[i] is not None:
                spans[i] *= math.sqrt(ruler.total(i, np.sum(ruler.entry(i) ** 2))[0])
        return spans

    def _regularised(self) -> Form:
        if not self.weight:
            return self.form
        terms = [with_ridge(each.term, self.weight, each.view(self.centre)) for each in self.form.primal]
        return self.form.with_primal_terms(terms)

    def _enter(self, weight: float, dual_factor: float) -> None:
        """Go on from the last stage's state with that weight. The old vectors go before the new ones are made."""
        self.weight = weight
        self.splitting.publish()
        state, start = self.splitting.state(), self.splitting.backend.iterate
        if self.splitting.backend.form is self.form:  # an f that was zero has a dual block now
            state.pop("preconditioned", None)
        if "tuned" in state:  # the mean starts afresh
            state["tuned"]["window"]["mean"] = start
        del self.splitting, self.backend
        self.splitting = Splitting(self._regularised(), start, self.backends, self.settings, state)
        del state
        self.splitting.start_over(dual_factor)
        self.progress, self.is_done = Progress(self.n), False
        self._follow()

    def _follow(self) -> None:
        for name in ("backend", "scales", "residuals", "metric", "work"):
            setattr(self, name, getattr(self.splitting, name))

    def advance(self, most: int) -> np.ndarray:
        if not self.weight:
            sums = self.splitting.advance(most)
            self._follow()
            return sums
        if self.is_done:
            self.stage += 1
            self._enter(self.shrink * self.weight, self.dual_factor)
        self.signal = None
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
        """End the stage if it is solved, by the standard of the added term, which alone places x."""
        eps, x, spans = self.form.eps, self.backend.output[: self.centre.size], self._spans()
        tol, span = self.tol or math.sqrt(eps), float(np.linalg.norm(spans))
        distance = max(self._measure_added_term(x), _LEAST_DISTANCE * span)
        # The added term's own misfit vouches for the lengths, unless the first stage only passed through it.
        if (vouches := distance > _FAR * span) or not self.stage:
            self.splitting.remeasuring.is_done = vouches
        change = self._length(x - self.last) / distance
        equations, worst = self.residuals.equations(sums), float(self.residuals.relative(sums).max())
        energy = (np.maximum(equations.largest_term, equations.usual) * self.scales.length)[
            : spans.size
        ].max()
        share = self.weight * distance * spans.max() / energy  # the added term's, in the gradients
        has_stalled = self.progress.has_stalled(self.n, worst, _PATIENCE)

        if (self._agrees(tol) and change <= _DRIFT * tol) or self.is_lost:
            # All that is left is to take the added term's gradient out of the residuals.
            self.signal = Signal.EXHAUSTED if self.is_lost else Signal.SETTLED
            # Each stage starts its tuning afresh, which only the factorised metric does at little cost.
            is_cheap = self.metric == "factorised" and (worst < tol or has_stalled)
            if (is_cheap or worst < share * (_NEARLY if has_stalled else 0.1)) and share > eps**2:
                self._end_stage(_SHRINK**2, duals_shrink=share > 0.3)
            return
        error, wanted = worst / min(0.5, 3 * share), max(tol, _INEXACT * min(change, 1.0))
        # The factorised metric's own rounding is larger than the residuals can tell.
        is_close = error < _NEARLY * wanted or (self.metric == "factorised" and worst < tol)
        if error < wanted or (has_stalled and (is_close or self.residuals.are_rounding(sums, _NEARLY * eps))):
            self.last[:] = x
            self._compare(change, error, share, tol)

    def _compare(self, change: float, error: float, share: float, tol: float) -> None:
        """Take note of a stage that differs from the last by ``change``, and was solved to ``error``."""
        if self.stage:
            self.change, self.doubt = change, min(max(self.shrink * change, error), self.doubt + change)
        if self._agrees(tol):
            self.signal = Signal.SETTLED
            return
        self.is_lost = share < self.form.eps
        # Far above rounding, a long stride cannot skip the stages that would have agreed.
        is_far = share > self.form.eps**0.25 and self.change > 0.1
        self._end_stage(_SHRINK**2 if is_far else _SHRINK, duals_shrink=not self.scales.energy.any())

    def _agrees(self, tol: float) -> bool:
        return self.change <= _AGREEMENT * tol and self.doubt <= _NEARLY * tol

    def _end_stage(self, shrink: float, duals_shrink: bool) -> None:
        """Duals that answer the added term alone, as in a feasibility problem, shrink with it."""
        self.is_done = shrink * self.weight > self.form.eps**2 * 1e-8 * self.first_weight
        self.shrink, self.dual_factor = shrink, shrink if duals_shrink else 1.0

    def _measure_added_term(self, x: np.ndarray) -> float:
        """Set ``gradients``, and return the distance from the centre."""
        ruler, offset = Ruler(self.backend, self.scales.factors), x - self.centre
        self.gradients[:] = [
            self.weight * ruler.steepness(i, b.view(offset)) for i, b in enumerate(self.form.primal)
        ]
        return self._length(offset)

    def _length(self, flat: np.ndarray) -> float:
        return math.hypot(*(self.form.team.norm(each.view(flat), each.share) for each in self.form.primal))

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

    def _checksum(self) -> float:
        team = self.form.team
        return sum(
            team.inner(b.view(self.centre), team.noise(b.size, b.dtype, 7, b.share), b.share)
            for b in self.form.primal
        )

    def hints(self) -> dict[str, Any]:
        hints = self.splitting.hints()
        if self.signal is Signal.SETTLED:
            hints["nearest"] = {name: getattr(self, name) for name in ("weight", "stage", "change", "doubt")}
            hints["nearest"] |= {"centre": self._checksum(), "problem": fingerprint(self.form)}
        return hints

    def take_hints(self, hints: dict[str, Any]) -> None:
        """Go on with a finished search of this problem from this centre. Any other starts from the first stage."""
        if self.weight:
            own = hints.get("nearest")
            if (
                own is None
                or own["centre"] != self._checksum()
                or not is_same_problem(self.form, own["problem"])
            ):
                return
            self.stage, self.change, self.doubt = own["stage"], own["change"], own["doubt"]
            self.last[:] = self.backend.iterate[: self.last.size]
            self._enter(own["weight"], 1.0)
        self.splitting.take_hints(hints)
        self._follow()

    def detail(self, is_limit: bool) -> str:
        if not self.weight:
            return " There is only one minimiser."
        if self.change == math.inf:
            return " The search for the nearest minimiser has not finished two stages."
        return f" The last two stages of the search for the nearest minimiser differ by {self.change:.1e}."

    def state(self) -> dict[str, Any]:
        return super().state() | {
            "centre": self.centre,
            "weight": self.weight,
            "splitting": self.splitting.state(),
        }
