"""Steps for each block of the sequential cut. docs/default-solver.md gives the reasons and the proof."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..backends import Backend
from ..backends.base import Sums
from .landmark import Landmark
from .restarts import Window
from .scales import Scales, connected, coupling, drop_far_excess
from .stopping import Stopping

# q is at least 1/2 for steps within the operator's norm, so falling to this proves that they are too long.
_LEAST_DEPTH = 0.1
# Steps grow while q is above this and shrink below it, at these first rates per iteration.
_AIMED_DEPTH, _GROWTH, _SHRINKAGE = 0.9, 0.07, 0.17
_LARGEST_SCALE = 100.0
# An epoch lasts this share of the iterations so far, and has a few samples. Each costs a trip through memory,
# so their gap is at first this short, and soon wider.
_EPOCH_SHARE, _SAMPLES, _FIRST_GAP, _GAP, _WIDENING = 0.15, 6, 3, 5, 20
# A block at rest keeps this share of a neighbour's step budget, so that it can react when it is needed.
_LEAST_SHARE = 0.2
# Without a solution some block travels for ever. Its weight stops this share of the digits from the first guess.
_WIDEST_RANGE = 0.8
# The first epoch's largest change of a weight. It fades with this power of n, and so does the share of the
# wanted change that is made, since late distances are mostly noise.
_LIMIT, _LIMIT_FADE, _GAIN_FADE = 10.0, 0.3, 0.1
_MOST_DOUBLINGS = 3
_ROUNDING_ERRORS = 4
# A block whose relative residual is this many times its neighbours' is starved. Its weight then gains on
# theirs by this power of the excess.
_STARVED, _FEEDING = 30.0, 0.3


class Move(NamedTuple):
    """A move by ``r`` times a residual of that length in the metric, for a cut of depth ``q``."""

    q: float
    r: float
    residual: float
    is_noise: bool  # the residual is within rounding, so q says nothing about the steps


class FixedSteps:
    """Steps in fixed proportions. All are halved whenever a cut proves them too long."""

    def __init__(self, tau: list[float], sigma: list[float]) -> None:
        self._tau, self._sigma = tau, sigma
        self._rescale(1.0)

    def begin(self) -> None:
        """Prepare the start, before the first iteration."""

    def _rescale(self, scale: float) -> None:
        self.scale = scale
        self.tau = [scale * each for each in self._tau]
        self.sigma = [scale * each for each in self._sigma]

    def update(self, n: int, move: Move, sums: Sums) -> bool:
        """Learn from iteration ``n``, counted from 1, before its move. Say if the iterate was replaced."""
        if move.q <= _LEAST_DEPTH and not move.is_noise:
            self._rescale(self.scale / 2)
        return False

    def start_over(self, n: int, dual_factor: float = 1.0) -> None:
        """Adapt as freely as at first: the problem has changed, and its duals by about that factor."""

    def state(self) -> dict[str, Any]:
        return {"scale": self.scale}

    def restore(self, state: dict[str, Any]) -> None:
        """Take back what `state` gave."""
        self._rescale(float(state["scale"]))


class TunedSteps(FixedSteps):
    """Steps in proportion to how far each block travels, and as long as the cut allows."""

    def __init__(self, backend: Backend, scales: Scales) -> None:
        self.backend, self.scales = backend, scales
        self.stopping = Stopping(backend.form, scales)
        self.coupling, self.connected = coupling(scales.norms), connected(scales.norms)
        self.first_guess = np.concatenate([scales.primal_travel, scales.dual_travel])
        self.correction = np.zeros_like(self.first_guess)  # of the first guess, in log scale
        self.pushes = np.zeros_like(
            self.first_guess
        )  # how many epochs running hit the limit, with their sign
        self.mark, self.window = Landmark(backend, backend.iterate), Window(backend)
        self.began, self.next_sample, self.epoch_end = 0, _FIRST_GAP, _FIRST_GAP
        super().__init__(*self._proportions())

    def begin(self) -> None:
        if drop_far_excess(self.backend, self.scales):
            self.window.open(0)
            self.mark.sketch = self.window.anchor.sketch.copy()

    def start_over(self, n: int, dual_factor: float = 1.0) -> None:
        self.first_guess *= np.exp(self.correction)
        self.first_guess[len(self.tau) :] *= dual_factor
        self.correction[:] = self.pushes[:] = 0
        self.mark.sketch = self.mark.sketched(self.backend.output)
        self.mark.sketch[len(self.tau) :] *= dual_factor
        self.window.open(0)
        self.began, self.next_sample, self.epoch_end = n, _FIRST_GAP, _FIRST_GAP
        self._tau, self._sigma = self._proportions()
        self._rescale(1.0)

    def _proportions(self) -> tuple[list[float], list[float]]:
        """Steps with ``tau sigma |L|^2 <= 1`` by Schur's test, if the norms are right."""
        travel = self.first_guess * np.exp(self.correction)
        load = self.coupling @ travel
        # Nothing limits the step of a block that no operator touches.
        steps = (travel / np.where(load > 0, load, 0.01 * self.scales.energy / travel)).tolist()
        count = len(self.backend.form.primal)
        return steps[:count], steps[count:]

    def update(self, n: int, move: Move, sums: Sums) -> bool:
        n, restarted = n - self.began, False
        if n >= self.next_sample:
            self.window.sample()
            if n >= self.epoch_end:
                restarted = self._end_epoch(n, move, sums)
            self.next_sample = n + max(_least_gap(n), int(_EPOCH_SHARE * n) // _SAMPLES)
        self.window.time += 0 if restarted else move.r
        self._rescale(min(self.scale * _scale_change(n, move), _LARGEST_SCALE))
        return restarted

    def _end_epoch(self, n: int, move: Move, sums: Sums) -> bool:
        squares = [each.point for each in sums.primal] + [each.subgradient for each in sums.dual]
        # A block that rounding holds still must not lose yet more of its step.
        rounding = _ROUNDING_ERRORS * self.backend.form.eps * np.sqrt(squares)
        # Not the iterate: p is offset from a by tau L* e, so it moves whenever the steps do.
        sketch = self.mark.sketched(self.backend.output)
        self._reweigh(n, self.mark.distances(sketch) + rounding, np.array(self.stopping.by_block(sums)))
        restarted = self.window.review(n, move.residual, self.tau + self.sigma)
        self.mark.sketch = sketch
        self._tau, self._sigma = self._proportions()
        self.epoch_end = n + max(min(n, 2 * _least_gap(n)), int(_EPOCH_SHARE * n))
        return restarted

    def _reweigh(self, n: int, moved: np.ndarray, residuals: np.ndarray) -> None:
        """Bring the blocks' weights toward the proportions of the distances that they ``moved``."""
        with np.errstate(all="ignore"):
            whole_budget = np.where(self.coupling > 0, self.coupling @ moved / self.coupling, np.inf).min(
                axis=1
            )
            moved = np.where(whole_budget < np.inf, np.maximum(moved, _LEAST_SHARE * whole_budget), moved)
            wanted = np.log(moved / self.first_guess) - self.correction
        seen = np.isfinite(wanted)
        if not seen.any():
            return
        # A side that stands still gives no ratio, only the hint that the other needs longer steps.
        wanted[~seen] = wanted[seen].min() - 1
        wanted = self._feed_the_starved(wanted, residuals)
        # Only ratios among connected blocks matter, so their common shift must not use up the limit.
        wanted -= [(wanted[part].max() + wanted[part].min()) / 2 for part in self.connected]
        age = (n + 5) / 10
        wanted *= age**-_GAIN_FADE
        # The limit is summable, since epochs grow geometrically. It widens while a block pushes one way.
        pushes = np.maximum(self.pushes * np.sign(wanted), 0)
        limit = math.log(_LIMIT) * age**-_LIMIT_FADE * 2 ** np.minimum(pushes, _MOST_DOUBLINGS)
        self.pushes = np.where(np.abs(wanted) > limit, (pushes + 1) * np.sign(wanted), 0.0)
        self.correction += np.clip(wanted, -limit, limit)
        widest = -_WIDEST_RANGE * math.log(self.backend.form.eps)
        self.correction.clip(-widest, widest, out=self.correction)

    def _feed_the_starved(self, wanted: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """A block with too short a step hardly moves, while its error drives its neighbours far.

        Distances alone would shorten that step without end. Its residual gives it away.
        """
        neighbours = self.coupling > 0
        with np.errstate(all="ignore"):
            hunger = residuals / (_STARVED * np.where(neighbours, residuals, 0).max(axis=1))
            least = np.where(neighbours, wanted, -np.inf).max(axis=1) + _FEEDING * np.log(hunger.clip(1, 100))
        return np.where(hunger > 1, np.maximum(wanted, least), wanted)

    def state(self) -> dict[str, Any]:
        names = "first_guess", "correction", "pushes", "began", "next_sample", "epoch_end"
        own = {name: getattr(self, name) for name in names}
        return super().state() | own | {"mark": self.mark.sketch, "window": self.window.state()}

    def restore(self, state: dict[str, Any]) -> None:
        self.first_guess[:], self.correction[:] = state["first_guess"], state["correction"]
        self.pushes[:], self.mark.sketch[:], self.began = state["pushes"], state["mark"], int(state["began"])
        self.next_sample, self.epoch_end = int(state["next_sample"]), int(state["epoch_end"])
        self.window.restore(state["window"])
        self._tau, self._sigma = self._proportions()
        super().restore(state)


def _least_gap(n: int) -> int:
    return min(_FIRST_GAP + n // _WIDENING, _GAP)


def _scale_change(n: int, move: Move) -> float:
    if move.is_noise:
        return 1.0
    if move.q <= _LEAST_DEPTH:
        return 0.5
    rate = (1 + n / 10) ** -0.25 / (1 + n / 10_000)  # summable, yet slow enough to follow a long run
    return math.exp(rate * (_GROWTH if move.q > _AIMED_DEPTH else -_SHRINKAGE))
