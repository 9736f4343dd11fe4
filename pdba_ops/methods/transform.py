"""A primal metric that a cosine or Fourier transform makes diagonal.

For each unknown ``M = sum_k sigma_k (diagonal_k + caution * leak_k)``, from the `Spectrum` of each operator.
The cut is valid for any ``M``, and its depth tells how much caution the operators need.
"""

import math
from typing import Any

import numpy as np

from ..backends import Backend
from ..backends.sums import RESIDUAL
from ..model.form import Form
from .bases import Basis, grid_of, unit_of
from .lengths import Ruler
from .preconditioned import Lifting, Metric
from .residuals import Residuals
from .scales import Scales
from .spectra import PROBES, Spectra, probe

__all__ = ["TransformMetric", "iteration_cost", "pays", "probe"]

# The metric usually divides the iterations by this, on a grid with at least this side. The conditioning that
# it removes grows with the side, by about this power.
_GAIN, _LONG_SIDE, _SIDE_POWER = 2.4, 128, 0.65
# The iterations that it needs to find its steps.
_SETTLING = 20
# Operators with no more entries in a row are stencils and masks, beside which a transform is too dear.
_STENCIL = 7
# What an iteration in this metric costs beside its transforms: once, for each real, and for each real of an f.
_OVERHEAD, _A_REAL, _A_LIFTED_REAL = 60_000.0, 1.0, 3.0

# An epoch lasts at least this long, and this share of the iterations so far.
_SHORTEST_EPOCH, _EPOCH_SHARE = 5, 0.15
# The first epoch's largest change of a step. Its logarithm fades with this power of n, which is summable since
# epochs grow geometrically. So does the trust in distances, which make the steps swing if followed in full.
_LIMIT, _FADE = 10.0, 0.3
# Every block keeps this share of M, so that one at rest can react when it is needed.
_LEAST_SHARE = 0.003
# Steps stay within this share of the digits from the first ones.
_WIDEST_RANGE = 0.8
# Steps lean toward the side whose residual lags, by this power of the lag, which counts up to this.
_LEANING, _WIDEST_LAG = 0.5, 1e3
# Caution follows the mean depth toward this, at this rate, and stays above this.
_AIMED_DEPTH, _CAUTION_RATE, _LEAST_CAUTION = 0.99, 3.0, 0.5
# The least eigenvalue of M as a share of the largest. It keeps rounding errors out of the operators' null space.
_FLOOR, _FLOOR_IN_SINGLE = 1e-7, 1e-4
# The mean for restarts takes every iterate if it has at most this many reals, and else one in this many.
_SHORT, _SAMPLE_GAP = 20_000, 8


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
    side = min(max(grid_of(form, i)) for i in range(len(form.primal)))
    gain = _GAIN * min(side / _LONG_SIDE, 1.0) ** _SIDE_POWER
    iterations = 3 * PROBES + _SETTLING + remaining / gain
    return iterations * iteration_cost(form, diagonal) < remaining * diagonal


class TransformMetric(Metric):
    """``distances`` are guesses at how far each block of the user's problem has to go.

    Without ``spectra`` the first solve probes for them, so a metric that is restored never does.
    """

    name = "transform"
    saved = "steps", "first_steps", "caution", "depths", "cuts", "last_output"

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
        self.sample_gap = 1 if form.length <= _SHORT else _SAMPLE_GAP
        self._ruler, self._residuals = Ruler(backend, lifting.all_factors), Residuals(given, scales)
        self._is_quadratic = np.array([block.term.hessian() is not None for block in form.blocks])
        # |sum of m images|^2 is at most m times the sum of their squares, which M holds.
        self._overlap = form.feeds().clip(1)

        # The diagonal metric's dual steps. An f starts with a small share of M, since most are bounds at rest.
        steps = scales.steps(distances)
        steps[: self._count] = _LEAST_SHARE / steps[: self._count]
        self.steps = np.concatenate([np.ones(self._count), steps[lifting.nodes]])
        self.first_steps, self.last_output = self.steps.copy(), backend.iterate.copy()
        self.caution, self.depths, self.cuts = 1.0, 0.0, 0
        # With this much, M is diagonally dominant over L* sigma L, if the fit is right. Only a cut that proves
        # M too small takes the caution further, and then all of M grows with it.
        self._most_caution = math.sqrt(max(block.size for block in form.primal))
        self._inverses: list[tuple[np.ndarray, float]] = []

    def _found(self) -> Spectra:
        if self.spectra is None:
            self.spectra = probe(self.backend, self.scales, self.lifting.given)
        return self.spectra

    def _summands(self, i: int) -> list[tuple[int, float, Any]]:
        """The blocks that unknown ``i`` reaches. Each adds its step times ``gain * values`` to ``M``."""
        own, caution = self._found().spectra[i], min(self.caution, self._most_caution)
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
        total += largest * (_FLOOR_IN_SINGLE if self.lifting.form.rounds_to_single else _FLOOR)
        return largest / total, 1 / (largest * unit * max(self.caution / self._most_caution, 1.0))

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
        count, trust = self._count, ((n + 5) / 10) ** -_FADE
        limit = math.log(_LIMIT) * trust
        with np.errstate(all="ignore"):
            change = np.nan_to_num(np.log(self._wanted_steps(sums, s, trust) / self.steps)[count:])
        if self._residuals.are_rounding(sums, 0.0):  # the moves then say nothing
            change[:] = 0
        widest = self.lifting.form.eps**-_WIDEST_RANGE
        first, steps = self.first_steps[count:], self.steps[count:] * np.exp(change.clip(-limit, limit))
        self.steps[count:] = steps.clip(first / widest, first * widest)

        shortfall = _CAUTION_RATE * (_AIMED_DEPTH - self.depths / self.cuts)
        caution = self.caution * math.exp(min(max(shortfall, -limit / 5), limit / 2))
        self.caution = min(max(caution, _LEAST_CAUTION), max(self.caution, self._most_caution))
        self.depths, self.cuts, self._inverses = 0.0, 0, []

    def _wanted_steps(self, sums: np.ndarray, s: np.ndarray, trust: float) -> np.ndarray:
        """The dual steps that make the epoch's move shortest in the metric: ``|dual move| / |primal move|``.

        The primal move is measured in the block's part of ``M``, and not by its image. A mask's image may stand
        still while the unknown moves, and its step would then grow until it was all of ``M``.
        """
        count, nodes = self._count, self.steps.size
        unknowns, blocks, squares, duals = self._moves()
        ratios = duals / np.sqrt(np.bincount(blocks, squares, nodes)) / self.steps

        leaning = self._lags(sums, s, unknowns, blocks) ** _LEANING
        wanted = self.steps * np.where(self._is_quadratic, ratios, leaning * ratios**trust)

        wanted[:count] = 1
        budgets = np.bincount(unknowns, np.nan_to_num(wanted[blocks] * squares), count)
        return np.maximum(wanted, _LEAST_SHARE / _largest(blocks, squares / budgets[unknowns], nodes))

    def _lags(self, sums: np.ndarray, s: np.ndarray, unknowns: np.ndarray, blocks: np.ndarray) -> np.ndarray:
        """For each block, the worst residual that longer steps at its unknowns reduce, over theirs."""
        form, count, nodes = self.lifting.form, self._count, self.steps.size
        # An unknown's residual includes its distance from the prox of f, which belongs to the other side.
        stationary = sums.copy()
        stationary[:count, RESIDUAL] = [
            self._ruler.steepness(i, block.view(s)) ** 2 for i, block in enumerate(form.primal)
        ]
        relative, primal = self._residuals.relative(sums), self._residuals.relative(stationary)[:count]
        dual = np.concatenate(
            [np.zeros(count), relative[count:], (relative[:count] - primal)[self.lifting.moved]]
        )
        dual[self._is_quadratic] = 0  # measured against the data, it is always the first to be small
        worst = _largest(blocks, _largest(unknowns, dual[blocks], count)[unknowns], nodes)
        # Residuals above 1 have no meaningful size.
        lags = worst.clip(max=1) / _largest(blocks, primal[unknowns], nodes).clip(max=1)
        return np.where(lags > 0, lags, 1.0).clip(1 / _WIDEST_LAG, _WIDEST_LAG)

    def _moves(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The moves since the last call, none of which is below its rounding error.

        For each summand of ``M``: its unknown, its block, and the squared primal move. Then each dual move.
        """
        form, ruler, output = self.lifting.form, self._ruler, self.backend.output
        move, rounding = np.subtract(output, self.last_output, out=self.last_output), 4 * form.eps
        summands, duals = [], np.zeros(len(form.blocks))
        for i, (block, basis) in enumerate(zip(form.primal, self._found().bases, strict=True)):
            power = basis.power(block.view(move) / ruler.unit(i))
            power += (rounding * ruler.length(i, block.view(output))) ** 2 / power.size
            summands += [(i, node, gain * (power * values).sum()) for node, gain, values in self._summands(i)]
        for k, block in enumerate(form.dual, self._count):
            duals[k] = ruler.steepness(k, block.view(move)) + rounding * ruler.steepness(
                k, block.view(output)
            )
        self.last_output[:] = output
        unknowns, blocks, squares = np.array(summands).reshape(-1, 3).T
        return unknowns.astype(np.intp), blocks.astype(np.intp), squares, duals

    def hints(self) -> dict[str, Any]:
        return {"changes": self.steps / self.first_steps, "caution": self.caution}

    def take_hints(self, hints: dict[str, Any]) -> None:
        if np.shape(hints.get("changes", ())) == self.steps.shape:
            self.steps[self._count :] = (self.first_steps * hints["changes"])[self._count :]
            self.caution, self._inverses = min(hints["caution"], self._most_caution), []

    def state(self) -> dict[str, Any]:
        return super().state() | ({} if self.spectra is None else {"spectra": self.spectra.state()})

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        if "spectra" in state:
            self.spectra = Spectra.restored(self.lifting.given, state["spectra"])
        self._inverses = []


def _largest(groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The largest of 0 and the values in each group."""
    out = np.zeros(count)
    np.maximum.at(out, groups, values)
    return out
