"""The sequential cut in a diagonal metric. docs/default-solver.md gives the reasons and the proof."""

import math
from functools import cached_property

import numpy as np

from ..backends import Backend
from ..backends.sums import POINT, RESIDUAL, SUBGRADIENT
from .residuals import Residuals
from .restarts import Window
from .scales import Scales
from .sequential import SequentialCut
from .sketches import Sketcher
from .state import Stateful

# An epoch lasts this share of the iterations so far, and has a few samples. Each costs a trip through memory,
# so their gap is at first this short, and soon wider.
_EPOCH_SHARE, _SAMPLES, _FIRST_GAP, _GAP, _WIDENING = 0.15, 6, 3, 5, 20
# A window closes once it holds this share of all iterations, so that stale points leave the mean.
_LONGEST_WINDOW = 0.35
# A block at rest keeps this share of a neighbour's step budget, so that it can react when it is needed.
_LEAST_SHARE = 0.2
# Without a solution some block moves for ever. Its weight stops this share of the digits from the first guess.
_WIDEST_RANGE = 0.8
# The first epoch's largest change of a weight. It fades with this power of n, and so does the share of the
# wanted change that is made, since late distances are mostly noise.
_LIMIT, _LIMIT_FADE, _GAIN_FADE = 10.0, 0.3, 0.1
_MOST_DOUBLINGS = 3
_ROUNDING_ERRORS = 4
# A block lags if its relative residual is this many times its neighbours'. Its weight then gains on theirs by
# this power of the excess.
_LAGGING = 30.0, 0.3
# Within this factor of tol the worst residual alone keeps a run going, so less of a lag counts, and for more.
# Earlier on that would slow the fall of the true error.
_NEARLY_DONE, _LAGGING_AT_THE_END = 20.0, (2.0, 0.5)


class TunedSteps(Stateful):
    """Sets the steps of a cut in proportion to how far each block moves, and restarts it from the mean."""

    saved = (
        "first_guess",
        "correction",
        "pushes",
        "next_sample",
        "epoch_end",
        "last_output",
        "origin",
        "window",
    )

    def __init__(
        self, cut: SequentialCut, scales: Scales, residuals: Residuals, distances: np.ndarray, age: int = 0
    ) -> None:
        """``distances`` are guesses at how far each block has to go. Good ones may begin at a later ``age``."""
        backend = cut.backend
        self.cut, self.scales, self.residuals, self.graph = cut, scales, residuals, scales.graph
        self.sketcher, self.window = Sketcher(backend, scales.factors), Window(backend)
        self.first_guess = np.array(distances)
        self.correction = np.zeros_like(distances)  # of the first guess, in log scale
        self.pushes = np.zeros_like(distances)  # how many epochs running hit the limit, with their sign
        self.next_sample, self.epoch_end = age + _FIRST_GAP, age + max(_FIRST_GAP, int(_EPOCH_SHARE * age))
        self.window.open(age)
        # Sketches of the output at the epoch's start, and of the iterate at the window's.
        self.last_output = self.sketcher.sketch(backend, backend.iterate)
        self.origin = self.last_output.copy()
        cut.steps, cut.scale, cut.age, cut.time = self.scales.steps(self.distances), 1.0, age, 0.0

    @property
    def distances(self) -> np.ndarray:
        return self.first_guess * np.exp(self.correction)

    @cached_property
    def _cold_residuals(self) -> np.ndarray:
        """What a cold start gives each block. An unknown gets at least the gradient of its strongest term."""
        steepest = self.residuals.is_primal * self.scales.strongest / self.scales.length
        return np.maximum(self.graph.load(self.first_guess), steepest)

    def advance(self, most: int, tol: float) -> np.ndarray:
        """Iterate up to the next sample at most."""
        cut = self.cut
        sums = cut.advance(min(most, self.next_sample - cut.age))
        if (n := cut.age) >= self.next_sample:
            self.window.sample(cut.backend)
            if n >= self.epoch_end:
                self._end_epoch(n, cut.backend, sums[-1], tol)
            self.next_sample = n + max(_least_gap(n), int(_EPOCH_SHARE * n) // _SAMPLES)
        return sums

    def _end_epoch(self, n: int, backend: Backend, sums: np.ndarray, tol: float) -> None:
        cut, sketcher = self.cut, self.sketcher
        # A block that rounding holds still must not lose yet more of its step.
        sizes = np.sqrt(np.where(self.residuals.is_primal, sums[:, POINT], sums[:, SUBGRADIENT]))
        # Not the iterate: p is offset from a by tau L* e, so it moves whenever the steps do.
        output = sketcher.sketch(backend, backend.output)
        moved = (
            sketcher.distances(backend, output, self.last_output)
            + _ROUNDING_ERRORS * backend.form.eps * sizes
        )
        self._reweigh(n, moved, sums, tol)

        iterate = sketcher.sketch(backend, backend.iterate)
        net_move = math.sqrt(
            np.sum(sketcher.distances(backend, iterate, self.origin) ** 2 / cut.steps) / cut.scale
        )
        if restarted := self.window.restart(backend, net_move, cut.time, cut.residual):
            cut.drift, iterate = math.inf, sketcher.sketch(backend, backend.iterate)
        if restarted or n - self.window.opened > _LONGEST_WINDOW * n:
            self.window.open(n)
            self.origin, cut.time = iterate, 0.0
        self.last_output, cut.steps = output, self.scales.steps(self.distances)
        self.epoch_end = n + max(min(n, 2 * _least_gap(n)), int(_EPOCH_SHARE * n))

    def _reweigh(self, n: int, moved: np.ndarray, sums: np.ndarray, tol: float) -> None:
        """Bring the blocks' weights toward the proportions of the distances that they ``moved``."""
        graph = self.graph
        with np.errstate(all="ignore"):
            budget = graph.over_edges(np.minimum, graph.load(moved)[graph.tails] / graph.norms, np.inf)
            moved = np.where(budget < np.inf, np.maximum(moved, _LEAST_SHARE * budget), moved)
            wanted = np.log(moved / self.first_guess) - self.correction
        seen = np.isfinite(wanted)
        if not seen.any():
            return
        # A side that stands still gives no ratio, only the hint that the other needs longer steps.
        wanted[~seen] = wanted[seen].min() - 1
        wanted = self._help_lagging_blocks(wanted, sums, tol)
        # Only ratios among connected blocks matter, so their common shift must not use up the limit.
        wanted -= (
            graph.over_component(np.maximum, wanted, -np.inf)
            + graph.over_component(np.minimum, wanted, np.inf)
        ) / 2
        age = (n + 5) / 10
        wanted *= age**-_GAIN_FADE
        # The limit is summable, since epochs grow geometrically. It widens while a block pushes one way.
        pushes = np.maximum(self.pushes * np.sign(wanted), 0)
        limit = math.log(_LIMIT) * age**-_LIMIT_FADE * 2 ** np.minimum(pushes, _MOST_DOUBLINGS)
        self.pushes = np.where(np.abs(wanted) > limit, (pushes + 1) * np.sign(wanted), 0.0)
        widest = -_WIDEST_RANGE * math.log(self.residuals.eps)
        self.correction = (self.correction + wanted.clip(-limit, limit)).clip(-widest, widest)

    def _help_lagging_blocks(self, wanted: np.ndarray, sums: np.ndarray, tol: float) -> np.ndarray:
        """A block with too short a step hardly moves, while its error drives its neighbours far.

        Distances alone would shorten that step without end. Its residual gives it away.
        """
        graph = self.graph
        with np.errstate(all="ignore"):
            own, others = self.residuals.relative(sums), self.residuals.relative(sums, floored=False)
            allowed, power = _LAGGING_AT_THE_END if tol < own.max() < _NEARLY_DONE * tol else _LAGGING
            lag = own / (allowed * graph.over_edges(np.maximum, others[graph.tails], 0.0))
            # Neighbours that run away inflate the terms that a relative residual is divided by.
            growth = np.sqrt(sums[:, RESIDUAL]) / self._cold_residuals
            lag = np.fmax(lag, growth / graph.over_edges(np.maximum, growth[graph.tails], 1.0))
            gain = power * np.log(lag.clip(1, 100))
            least = graph.over_edges(np.maximum, wanted[graph.tails], -np.inf) + gain
        return np.where(lag > 1, np.maximum(wanted, least), wanted)


def _least_gap(n: int) -> int:
    return min(_FIRST_GAP + n // _WIDENING, _GAP)
