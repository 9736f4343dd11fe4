"""The exact metric ``H + L* sigma L``, with a dual step for each entry that follows the term's curvature there.

At a kink or an active bound the argument stands still while the dual moves, so the step grows and the row
becomes an equation. Where the term is flat it shrinks and the row drops out. Once that has sorted the rows,
the iteration is close to Newton's.
"""

import math
from typing import Any

import numpy as np

from ..arrays import reals
from ..backends import Backend
from ..backends.sums import RESIDUAL
from ..model.form import Block, Form
from .linear_systems import Solve, System, hides_a_direction, is_hindered, on_reals
from .preconditioned import Lifting, Metric, factors_by_real
from .scales import Scales

# An epoch lasts at least this long, this share of the iterations so far, and this share of a factorisation.
_SHORTEST_EPOCH, _EPOCH_SHARE, _FACTORISATION_SHARE = 5, 0.05, 0.5
# The largest change of a step in one epoch. Its logarithm fades, from about this iteration on.
_LIMIT, _FADING = 20.0, 3000
# Curvatures stay within this factor of their level, which stays above this share of its first guess.
_RANGE, _RANGE_IN_SINGLE, _LEAST_LEVEL = 1e6, 1e3, 1e-3
# A step that is far below its level may rise toward it by this power of the limit, since its row is being broken.
_RECOVERY = 2
# Nothing changes a step by more than this power of the limit, so that all changes are summable.
_JUMP = 5
# An idle row keeps this multiple of the curvature that holds the unknowns directly. With less, a chain of
# constraints becomes active one row an epoch.
_IDLE = 3.0
# Moves under this many rounding errors give no secant.
_STILL = 100
# Equations start with steps this much longer.
_EQUATION = 1e3
# Changes under this factor are not worth a factorisation.
_NOTABLE = 1.5
# The rounding errors that extreme steps magnify must stay under this share of the residual.
_NOISE = 0.01
# A step that a whole block shares is long enough to keep its dual over it within this many lengths.
_OFFSET = 100.0
# While the residual stays within this factor, each epoch widens those limits by the next, up to the last.
_STALL, _WIDENING, _WIDEST_RANGE, _WIDEST_NOISE = (0.7, 1.1), 10.0, 1e3, 1e8
# The first regularisation, in double and single precision. It falls while it hinders the steps.
_REGULARISATION = 1e-10, 1e-5


class FactorisedMetric(Metric):
    """A step is its group's ``curvature`` times the factor that makes its block's argument about 1 long.

    Curvatures stay within a range about the ``level`` of the blocks that operators connect.
    """

    name = "factorised"
    saved = (
        *("level", "curvature", "regularisation", "by_entry", "work"),
        *("origin", "last_points", "last_duals", "residual", "widening"),
    )
    by_entry: np.ndarray

    def __init__(self, backend: Backend, lifting: Lifting, scales: Scales, system: System) -> None:
        self.backend, self.lifting, self.system, self.cost = backend, lifting, system, system.solve_cost
        form, nodes = lifting.form, lifting.nodes
        self._size, self._eps = form.primal_length, form.eps
        self._range = _RANGE_IN_SINGLE if form.rounds_to_single else _RANGE
        self.steps = np.ones(len(form.blocks))
        self._spans = [slice(each.span.start - self._size, each.span.stop - self._size) for each in form.dual]
        self._roots = np.sqrt(factors_by_real(form.dual, lifting.factors)) / on_reals(
            form.dual, list(lifting.lengths)
        )
        lengths = on_reals(form.primal, list(scales.length[: len(form.primal)]))
        self._primal_roots = 1 / (np.sqrt(factors_by_real(form.primal, scales.factors)) * lengths)
        self._group = _groups(form.dual)
        first = np.unique(self._group, return_index=True)[1]
        self._component = on_reals(form.dual, list(scales.graph.component[nodes]))[first].astype(np.intp)
        self._first_groups = np.array([self._group[span].min() for span in self._spans], np.intp)
        self._direct = _direct_blocks(form)
        is_direct = np.isin(np.arange(len(form.dual)), self._direct[1])
        self._is_direct = on_reals(form.dual, is_direct.tolist())[first] > 0
        is_quadratic = [block.term.hessian() is not None for block in form.dual]
        self._is_quadratic = on_reals(form.dual, is_quadratic)[first] > 0
        self._typical = self._norms(on_reals(form.dual, [each.size**-0.5 for each in form.dual]))

        self._is_whole = self._typical > 0.999

        self.level = np.ones(scales.graph.component.max() + 1)
        self.level[scales.graph.component] = scales.weakest
        self._least_level = _LEAST_LEVEL * self.level
        # Without a solution the level would rise or fall for ever.
        strongest = np.ones_like(self.level)
        strongest[scales.graph.component] = scales.strongest
        self._level_range = self.level * form.eps**2, strongest / math.sqrt(form.eps)
        self._scales, self.residual, self.widening = scales, math.inf, 1.0
        relative = [
            np.where(
                np.equal(block.term.width(), 0),
                _EQUATION,
                max(scales.energy[node] / scales.weakest[node], 1.0),
            )
            for block, node in zip(form.dual, nodes, strict=True)
        ]
        self.curvature = self.level[self._component] * on_reals(form.dual, relative)[first].clip(
            max=self._range
        )
        self.regularisation = _REGULARISATION[form.rounds_to_single]
        self.origin, self.last_points = np.zeros((2, form.length - self._size))
        self.last_duals = backend.iterate[self._size :].astype(float)
        self.by_entry = self.curvature[self._group] * self._roots**2
        self._factorise()

    def _norms(self, values: np.ndarray) -> np.ndarray:
        return np.sqrt(np.bincount(self._group, values * values))

    def _factorise(self) -> None:
        form, given, sigma = self.lifting.form, self.lifting.given, self.by_entry
        factors: list[Any] = [None] * len(form.primal)
        for index, (block, span) in enumerate(zip(form.dual, self._spans, strict=True), len(form.primal)):
            own = sigma[span][:: reals(block.dtype)]
            least, most = own.min(), own.max()
            self.steps[index] = math.sqrt(least) * math.sqrt(most) if least < most else least
            factors.append(own / self.steps[index] if least < most else None)
        self.backend.set_entry_steps(factors)
        weights = np.zeros(given.length)
        weights[self._size :] = sigma[: given.length - self._size]
        for i, span in zip(self.lifting.moved, self._spans[len(given.dual) :], strict=True):
            weights[given.primal[i].span] = sigma[span]
        self._solve: Solve
        self._solve, self._added = self.system.factorise(weights, self.regularisation)
        self.work += self.system.factor_cost

    def solve(self, s: np.ndarray) -> np.ndarray:
        return self._solve(s.astype(np.float64, copy=False)).astype(s.dtype, copy=False)

    def enlarge(self) -> None:
        self.regularisation = min(100 * max(self.regularisation, self.system.least_regularisation), 1.0)
        self._factorise()

    def epoch_end(self, n: int) -> int:
        iterations = _FACTORISATION_SHARE * self.system.factor_cost / (self.backend.cost + self.cost)
        return n + int(max(_SHORTEST_EPOCH, _EPOCH_SHARE * n, min(iterations, 30)))

    def retune(self, n: int, sums: np.ndarray, w: np.ndarray, s: np.ndarray) -> None:
        backend, size, roots, eps = self.backend, self._size, self._roots, self._eps
        assert backend.kept_points is not None
        points, duals = backend.kept_points[size:].astype(float), backend.output[size:].astype(float)
        moves = self._norms((points - self.last_points) * roots)
        changes = self._norms((duals - self.last_duals) / roots)
        if not self.origin.any():
            self.origin, moves = points, np.minimum(moves, self._typical)
        self.last_points, self.last_duals = points, duals
        limit, dual_sizes = _LIMIT ** (1 / (1 + n / _FADING)), self._norms(duals / roots)
        with np.errstate(all="ignore"):
            sizes = self._norms(points * roots)
            self._follow_level(self._norms((points - self.origin) * roots), dual_sizes, limit)
            secants = (changes + 4 * eps * dual_sizes) / (moves + 4 * eps * sizes)
            rise = (self.level[self._component] / self.curvature).clip(limit, limit**_RECOVERY)
            wanted = np.nan_to_num(secants / self.curvature, nan=1.0).clip(1 / limit, rise)
        # A quadratic that stands still has the same curvature as before, whatever rounding says.
        wanted[self._is_quadratic & (moves < _STILL * eps * sizes)] = 1
        self._follow_residual(sums)
        rounding = eps * (1 + float(np.linalg.norm(backend.output[:size] * self._primal_roots)))
        curvature, most = (self.curvature * wanted).clip(*self._limits(dual_sizes, rounding)), limit**_JUMP
        self.curvature = curvature.clip(self.curvature / most, self.curvature * most)

        before, w = self.regularisation, w.astype(float)
        if is_hindered(s, w, self._added):
            is_weak = hides_a_direction(w, self._added, before, duals @ (duals / self.by_entry), eps)
            if is_weak or self.residual > 100 * rounding:
                least = max(eps**2 if is_weak else 5 * eps, self.system.least_regularisation)
                self.regularisation = min(max(before / limit**2, least), before)
        sigma = self.curvature[self._group] * roots**2
        change = np.abs(np.log(sigma / self.by_entry)).max(initial=0.0)
        if self.regularisation != before or change > math.log(_NOTABLE):
            # Or else what is left of v - b* would throw x far where a step has shrunk.
            v = backend.iterate[size:]
            v += (duals - v) * np.maximum(1 - sigma / self.by_entry, 0)
            self.by_entry = sigma
            self._factorise()

    def _follow_level(self, distances: np.ndarray, duals: np.ndarray, limit: float) -> None:
        """The level is the size of the duals over the distance that the arguments have come."""
        distance, dual = (
            np.sqrt(np.bincount(self._component, each * each, self.level.size)) for each in (distances, duals)
        )
        distance = np.maximum(distance, 1.0)
        wanted = np.maximum(dual / distance, self._least_level / distance**2)
        self.level = (self.level * np.sqrt(wanted / self.level).clip(1 / limit, limit)).clip(
            *self._level_range
        )

    def _follow_residual(self, sums: np.ndarray) -> None:
        """Note the worst residual in the units of the curvatures, and whether it has stalled."""
        scales, count = self._scales, len(self.backend.form.primal)
        residuals = np.sqrt(sums[:, RESIDUAL]) / scales.length
        residuals[:count] *= scales.length[:count] ** 2 / self.level[scales.graph.component[:count]]
        last, self.residual = self.residual, float(residuals.max())
        has_stalled = _STALL[0] * last < self.residual < _STALL[1] * last
        widening = self.widening * _WIDENING if has_stalled else self.widening / _WIDENING
        # A stall at the widest limits is due to the rounding that they let in.
        self.widening = widening if 1 <= widening <= _WIDEST_NOISE else 1.0

    def _limits(self, duals: np.ndarray, rounding: float) -> tuple[np.ndarray, np.ndarray]:
        """The range of the curvatures. High ones magnify the arguments' rounding, and low ones the duals'."""
        noise = max(_NOISE * min(self.widening * self.residual, 1.0), self._eps)
        level, widest = self.level[self._component], self._range * min(self.widening, _WIDEST_RANGE)
        quiet = self._eps**2 * duals / (noise * self._typical * rounding)
        highest = level * min(widest, max(noise / rounding, 1.0))
        # A step that a whole block shares must suit its stiff directions too.
        shared = np.minimum(self._is_whole * duals / _OFFSET, highest)
        lowest = np.clip(np.maximum(quiet, _IDLE * self._held()), level / widest, level)
        return np.maximum(lowest, shared), highest

    def _held(self) -> np.ndarray:
        """For each group behind an operator, the least curvature that terms on the unknowns themselves give."""
        (unknowns, blocks), count = self._direct, len(self.lifting.form.primal)
        by_block = np.minimum.reduceat(self.curvature, self._first_groups)
        by_unknown, by_component = np.zeros(count), np.full(self.level.size, np.inf)
        np.maximum.at(by_unknown, unknowns, by_block[blocks])
        np.minimum.at(by_component, self._scales.graph.component[:count], by_unknown)
        return np.where(self._is_direct, 0.0, np.nan_to_num(by_component, posinf=0.0)[self._component])

    def hints(self) -> dict[str, Any]:
        """Relative to the weakest term, so that they follow a change of the data's units."""
        unit = _LEAST_LEVEL / self._least_level
        return {"level": self.level * unit, "curvature": self.curvature * unit[self._component]}

    def take_hints(self, hints: dict[str, Any]) -> None:
        if any(np.shape(hints.get(name, ())) != getattr(self, name).shape for name in ("level", "curvature")):
            return
        unit = self._least_level / _LEAST_LEVEL
        self.level = hints["level"] * unit
        # The kinks and active bounds may have moved, and a row with an extreme step is slow to change sides.
        level, curvature = self.level[self._component], hints["curvature"] * unit[self._component]
        curvature = curvature.clip(level / _EQUATION, level * _EQUATION)
        # A quadratic has no sides to change, and must hold x against duals that are of another weight.
        self.curvature = np.where(self._is_quadratic, np.maximum(curvature, self.curvature), curvature)
        self.by_entry = self.curvature[self._group] * self._roots**2
        self._factorise()

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._factorise()
        self.work = state["work"]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_solve"}

    def __getattr__(self, name: str) -> Any:
        if name != "_solve":
            raise AttributeError(name)
        self.restore(self.state())  # a copy factorises again when it first solves
        return self._solve


def _direct_blocks(form: Form) -> np.ndarray:
    """Two rows: unknowns, and the dual blocks whose arguments they are."""
    feeds = form.feeds()
    pairs = [
        (link.primal, branch.dual)
        for link, branch, j in form.ways()
        if feeds[j] == 1 and link.into(branch).is_identity
    ]
    return np.array(pairs, np.intp).reshape(-1, 2).T


def _groups(blocks: list[Block]) -> np.ndarray:
    """For each real, the number of the group of entries that must share its step."""
    labels, count = [], 0
    for block in blocks:
        steps = block.term.admissible_steps(np.random.default_rng(0).uniform(1, 2, block.size))
        # One entry's secant says nothing of a set that ties the entries together.
        if block.term.has_constraint and block.size > 1 and block.term.restricted(np.arange(1)) is None:
            steps = None
        own = np.zeros(block.size, np.intp) if steps is None else np.unique(steps, return_inverse=True)[1]
        labels.append(count + own)
        count += int(own.max()) + 1
    return on_reals(blocks, labels).astype(np.intp)
