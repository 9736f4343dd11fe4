"""A primal metric that a cosine or Fourier transform makes diagonal.

For each unknown ``M = sum_k sigma_k (diagonal_k + caution * leak_k)``, from the `Spectrum` of each operator.
The cut is valid for any ``M``, and its depth tells how much caution the operators need.
"""

import math
from typing import Any

import numpy as np

from ..backends import Backend
from ..model.form import Form
from .bases import Basis, unit_of
from .lengths import Ruler
from .preconditioned import Lifting, Metric
from .residuals import Residuals
from .scales import Scales
from .spectra import PROBES, Spectra, Spectrum, probe

__all__ = ["TransformMetric", "iteration_cost", "pays", "probe"]

# The metric usually divides the iterations by this, once it has used up this many to find its steps.
_GAIN, _SETTLING = 2.2, 20
# Operators with no more entries in a row are stencils and masks, beside which a transform is too dear.
_STENCIL = 7
# What an iteration in this metric costs beside its transforms: once, for each real, and for each real of an f.
_OVERHEAD, _A_REAL, _A_LIFTED_REAL = 60_000.0, 1.0, 3.0

# An epoch lasts at least this long, and this share of the iterations so far.
_SHORTEST_EPOCH, _EPOCH_SHARE = 5, 0.15
# The share of a wanted change of a step that is made, and the first epoch's largest. Its logarithm fades with
# this power of n, which is summable since epochs grow geometrically.
_STEP_GAIN, _LIMIT, _LIMIT_FADE = 0.7, 10.0, 0.3
# Every block keeps this share of M, so that one at rest can react when it is needed.
_LEAST_SHARE = 0.01
# Steps stay within this share of the digits from the first ones.
_WIDEST_RANGE = 0.8
# Steps lean toward the side whose residual lags, by this power of the lag and at most this factor.
_LEANING, _MOST_LEANING = 0.4, 4.0
# Distances understate the step of a quadratic, whose dual is only the image of the primal move.
_QUADRATIC = 2.0
# Caution follows the mean depth toward this, at this rate and within these bounds. Only a cut that proves M too
# small takes it beyond them, and then all of M grows with it.
_AIMED_DEPTH, _CAUTION_RATE, _LEAST_CAUTION, _MOST_CAUTION = 0.97, 3.0, 0.5, 32.0
# The least eigenvalue of M as a share of the largest. It keeps rounding errors out of the operators' null space.
_FLOOR, _FLOOR_IN_SINGLE = 1e-7, 1e-4


def _solve_cost(form: Form) -> float:
    return sum(Basis.of(form, i).cost for i in range(len(form.primal)))


def iteration_cost(form: Form, diagonal: float) -> float:
    """The counted nanoseconds of an iteration in this metric, from those of one in the diagonal metric."""
    lifted = sum(block.span.stop - block.span.start for block in form.primal if not block.term.is_zero)
    return diagonal + _solve_cost(form) + _OVERHEAD + _A_REAL * form.length + _A_LIFTED_REAL * lifted


def pays(form: Form, diagonal: float, remaining: float) -> bool:
    """Whether to `probe`, with ``remaining`` iterations of cost ``diagonal`` to go. This takes no products."""
    if form.team.distributed or all(link.map.fill[0] <= _STENCIL for link in form.links):
        return False
    if not any(Basis.of(form, i).axes for i in range(len(form.primal))):
        return False
    iterations = 3 * PROBES + _SETTLING + remaining / _GAIN
    return iterations * iteration_cost(form, diagonal) < remaining * diagonal


class TransformMetric(Metric):
    """``distances`` are guesses at how far each block of the user's problem has to go.

    Without ``spectra`` the first solve probes for them, so a metric that is restored never does.
    """

    name = "transform"
    saved = "steps", "first_steps", "caution", "depths", "cuts", "last_output"
    sample_gap = 3

    def __init__(
        self,
        backend: Backend,
        lifting: Lifting,
        scales: Scales,
        distances: np.ndarray,
        spectra: Spectra | None = None,
    ) -> None:
        form, given = lifting.form, lifting.given
        self.backend, self.lifting, self.scales, self.spectra = backend, lifting, scales, spectra
        self.cost, self._count = _solve_cost(form), len(form.primal)
        self._ruler, self._residuals = Ruler(backend, lifting.all_factors), Residuals(given, scales)
        self._component = np.concatenate([scales.graph.component, scales.graph.component[lifting.moved]])
        self._is_quadratic = np.array([block.term.hessian() is not None for block in form.dual], bool)
        # |sum of m images|^2 is at most m times the sum of their squares, which M holds.
        ends = [self._count + branch.dual for link in form.links for branch in link.branches]
        self._overlap = np.bincount(np.array(ends, np.intp), minlength=len(form.blocks)).clip(1)

        # The diagonal metric's dual steps. An f starts with a small share of M, since most are bounds at rest.
        load = scales.graph.load(distances)
        steps = distances / np.where(load > 0, load, 0.01 * scales.weakest / distances)
        steps[: self._count] = _LEAST_SHARE / steps[: self._count]
        self.steps = np.concatenate([np.ones(self._count), steps[lifting.nodes]])
        self.first_steps, self.last_output = self.steps.copy(), backend.iterate.copy()
        self.caution, self.depths, self.cuts = 1.0, 0.0, 0
        self._inverses: list[tuple[np.ndarray, float]] = []

    def _found(self) -> Spectra:
        if self.spectra is None:
            self.spectra = probe(self.backend, self.scales, self.lifting.given)
        return self.spectra

    def _summands(self, i: int) -> list[tuple[int, float, Any]]:
        """For each block that unknown ``i`` reaches: its index, and a number and an array whose product times
        its step is its part of ``M``."""
        own: list[Spectrum] = self._found().spectra[i]
        caution = min(self.caution, _MOST_CAUTION)
        summands = [
            (each.node, each.gain * self._overlap[each.node], each.diagonal + caution * each.leak)
            for each in own
        ]
        if i in self.lifting.moved:
            summands.append(
                (len(self.lifting.given.blocks) + self.lifting.moved.index(i), 1.0, np.float32(1))
            )
        return summands

    def _inverse(self, i: int) -> tuple[np.ndarray, float]:
        """The eigenvalues of ``M^-1``, as an array in single precision and its unit."""
        summands = self._summands(i)
        weights = [float(self.steps[node] * gain) for node, gain, _ in summands]
        unit = max(weights, default=0.0) or 1.0
        total = np.zeros(self._found().bases[i].shape, np.float32)
        for weight, (_, _, values) in zip(weights, summands, strict=True):
            total += weight / unit * values
        if not (largest := float(total.max())):  # nothing depends on this unknown
            return total + 1, 1.0
        total += largest * (_FLOOR if self.lifting.form.eps < 1e-10 else _FLOOR_IN_SINGLE)
        return largest / total, 1 / (largest * unit * max(self.caution / _MOST_CAUTION, 1.0))

    def solve(self, s: np.ndarray) -> np.ndarray:
        self._inverses = self._inverses or [self._inverse(i) for i in range(self._count)]
        w = np.empty_like(s)
        for i, (block, basis) in enumerate(zip(self.lifting.form.primal, self._found().bases, strict=True)):
            (inverse, gain), out, is_scaled = (
                self._inverses[i],
                block.view(w),
                self.scales.factors[i] is not None,
            )
            own = block.view(s) * self._ruler.unit(i) if is_scaled else block.view(s)
            unit = unit_of(own)
            coefficients = basis.analyse(own, unit)
            coefficients *= inverse
            np.multiply(basis.synthesise(coefficients), unit * gain, out=out, dtype=out.dtype)
            if is_scaled:
                out *= self._ruler.unit(i)
        return w

    def observe(self, q: float) -> None:
        self.depths, self.cuts = self.depths + q, self.cuts + 1

    def enlarge(self) -> None:
        self.caution, self._inverses = 2 * self.caution, []

    def epoch_end(self, n: int) -> int:
        return n + max(_SHORTEST_EPOCH, int(_EPOCH_SHARE * n))

    def retune(self, n: int, sums: np.ndarray, w: np.ndarray, s: np.ndarray) -> None:
        count, limit = self._count, math.log(_LIMIT) * ((n + 5) / 10) ** -_LIMIT_FADE
        with np.errstate(all="ignore"):
            change = np.nan_to_num(_STEP_GAIN * np.log(self._wanted_steps(sums) / self.steps[count:]))
        widest = self.lifting.form.eps**-_WIDEST_RANGE
        first, steps = self.first_steps[count:], self.steps[count:] * np.exp(change.clip(-limit, limit))
        self.steps[count:] = steps.clip(first / widest, first * widest)

        shortfall = _CAUTION_RATE * (_AIMED_DEPTH - self.depths / self.cuts)
        caution = self.caution * math.exp(min(max(shortfall, -limit / 5), limit / 2))
        self.caution = min(max(caution, _LEAST_CAUTION), max(self.caution, _MOST_CAUTION))
        self.depths, self.cuts, self._inverses = 0.0, 0, []

    def _wanted_steps(self, sums: np.ndarray) -> np.ndarray:
        """The dual steps that make the epoch's move shortest in the metric: ``|dual move| / |primal move|``.

        The primal move is measured in the block's part of ``M``, and not by its image. A mask's image may stand
        still while the unknown moves, and its step would then grow until it was all of ``M``.
        """
        form, ruler, count, output = self.lifting.form, self._ruler, self._count, self.backend.output
        move, rounding = np.subtract(output, self.last_output, out=self.last_output), 4 * form.eps
        squares = np.zeros(len(form.blocks))
        for i, (block, basis) in enumerate(zip(form.primal, self._found().bases, strict=True)):
            power = basis.power(block.view(move) / ruler.unit(i))
            power += (rounding * ruler.length(i, block.view(output))) ** 2 / power.size
            for node, gain, values in self._summands(i):
                squares[node] += gain * float((power * values).sum())
        duals = np.array(
            [
                ruler.steepness(k, block.view(move)) + rounding * ruler.steepness(k, block.view(output))
                for k, block in enumerate(form.dual, count)
            ]
        )
        self.last_output[:] = output

        relative = self._residuals.relative(sums)
        lag = relative[count:].max(initial=0.0) / relative[:count].max()
        leaning = np.clip(np.nan_to_num(lag, nan=1.0) ** _LEANING, 1 / _MOST_LEANING, _MOST_LEANING)
        squares, component = squares[count:], self._component[count:]
        shares = duals * np.sqrt(squares) * np.where(self._is_quadratic, _QUADRATIC, leaning)
        return np.maximum(shares, _LEAST_SHARE * np.bincount(component, shares)[component]) / squares

    def hints(self) -> dict[str, Any]:
        return {"changes": self.steps / self.first_steps, "caution": self.caution}

    def take_hints(self, hints: dict[str, Any]) -> None:
        if np.shape(hints.get("changes")) == self.steps.shape:
            self.steps[self._count :] = (self.first_steps * hints["changes"])[self._count :]
            self.caution, self._inverses = min(hints["caution"], _MOST_CAUTION), []

    def state(self) -> dict[str, Any]:
        return super().state() | ({} if self.spectra is None else {"spectra": self.spectra.state()})

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        if "spectra" in state:
            self.spectra = Spectra.restored(self.lifting.given, state["spectra"])
        self._inverses = []
