"""The exact metric ``H + L* sigma L``, with a dual step for each entry that follows the term's curvature there.

At a kink or an active bound the argument stands still while the dual moves, so the step grows and the row
becomes an equation. Where the term is flat it shrinks and the row drops out. Once that has sorted the rows,
the iteration is close to Newton's.
"""

import math
from typing import Any

import numpy as np

from ..backends import Backend
from ..backends.sums import RESIDUAL
from ..model.form import Block
from .equilibration import Factors
from .linear_systems import Solve, System, on_reals
from .preconditioned import Lifting, Metric
from .scales import Scales

# An epoch lasts at least this long, this share of the iterations so far, and this share of a factorisation.
_SHORTEST_EPOCH, _EPOCH_SHARE, _FACTORISATION_SHARE = 5, 0.05, 0.5
# The largest change of a step in one epoch. Its logarithm fades, from about this iteration on.
_LIMIT, _FADING = 20.0, 3000
# Curvatures stay within this factor of their level, which stays above this share of its first guess.
_RANGE, _RANGE_IN_SINGLE, _LEAST_LEVEL = 1e6, 1e3, 1e-3
# Equations start with steps this much longer.
_EQUATION = 1e3
# Changes under this factor are not worth a factorisation.
_NOTABLE = 1.5
# The rounding errors that extreme steps magnify must stay under this share of the residual.
_NOISE = 0.01
LOW = 1e4
BOOST = 10
HIGH = 1e3


class FactorisedMetric(Metric):
    """A step is its group's ``curvature`` times the factor that makes its block's argument about 1 long.

    Curvatures stay within a range about the ``level`` of the blocks that operators connect.
    """

    name = "factorised"
    saved = "level", "curvature", "regularisation", "origin", "last_points", "last_duals", "by_entry", "work"
    by_entry: np.ndarray

    def __init__(self, backend: Backend, lifting: Lifting, scales: Scales, system: System) -> None:
        self.backend, self.lifting, self.system, self.cost = backend, lifting, system, system.solve_cost
        form, nodes = lifting.form, lifting.nodes
        self._size, self._eps = form.primal_length, form.eps
        self._range = _RANGE if form.eps < 1e-10 else _RANGE_IN_SINGLE
        self.steps = np.ones(len(form.blocks))
        self._spans = [slice(each.span.start - self._size, each.span.stop - self._size) for each in form.dual]
        self._roots = np.sqrt(_by_real(form.dual, lifting.factors)) / on_reals(form.dual, lifting.lengths)
        self._primal_roots = (
            1
            / np.sqrt(_by_real(form.primal, scales.factors))
            / on_reals(form.primal, scales.length[: len(form.primal)])
        )
        self._group = _groups(form.dual)
        first = np.unique(self._group, return_index=True)[1]
        self._component = on_reals(form.dual, scales.graph.component[nodes])[first].astype(np.intp)
        self._typical = self._norms(on_reals(form.dual, [each.size**-0.5 for each in form.dual]))

        self.level = np.ones(scales.graph.component.max() + 1)
        self.level[scales.graph.component] = scales.weakest
        self._least_level = _LEAST_LEVEL * self.level
        # Without a solution the level would rise or fall for ever.
        strongest = self.level.copy()
        np.maximum.at(strongest, scales.graph.component, scales.energy)
        self._level_range = self.level * form.eps**2, strongest / form.eps
        self._scales, self.residual, self.daring = scales, math.inf, 1.0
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
        self.regularisation = 1e-10 if form.eps < 1e-10 else 1e-5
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
            own = sigma[span][:: 1 + (block.dtype.kind == "c")]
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
        backend, size, eps, component, roots = (
            self.backend,
            self._size,
            self._eps,
            self._component,
            self._roots,
        )
        assert backend.kept_points is not None
        points, duals = backend.kept_points[size:].astype(float), backend.output[size:].astype(float)
        moves, changes = (
            self._norms((points - self.last_points) * roots),
            self._norms((duals - self.last_duals) / roots),
        )
        if not self.origin.any():
            self.origin, moves = points, np.minimum(moves, self._typical)
        self.last_points, self.last_duals = points, duals
        way, points, duals = (
            self._norms(each) for each in ((points - self.origin) * roots, points * roots, duals / roots)
        )
        limit = _LIMIT ** (1 / (1 + n / _FADING))

        def overall(values: np.ndarray) -> np.ndarray:
            return np.sqrt(np.bincount(component, values * values, self.level.size))

        with np.errstate(all="ignore"):
            way = np.maximum(overall(way), 1.0)
            self.level *= np.sqrt(
                np.maximum(overall(duals) / way, self._least_level / way**2) / self.level
            ).clip(1 / limit, limit)
            self.level = self.level.clip(*self._level_range)
            wanted = (changes + 4 * eps * duals) / (moves + 4 * eps * points) / self.curvature
        lengths, residuals = self._scales.length, np.sqrt(sums[:, RESIDUAL])
        count = len(backend.form.primal)
        residuals[:count] *= lengths[:count] ** 2 / self.level[self._scales.graph.component[:count]]
        residual = float((residuals / lengths).max())
        is_stalled = 0.7 < residual / self.residual < 1.1
        self.residual, self.daring = (
            max(residual, 1e-300),
            min(self.daring * BOOST, 1e8) if is_stalled else max(self.daring / BOOST, 1.0),
        )
        noise, level = max(_NOISE * min(self.daring * residual, 1.0), eps), self.level[component]
        baseline = 1 + float(np.linalg.norm(backend.output[:size] * self._primal_roots))
        highest = level * min(self._range * min(self.daring, HIGH), max(noise / (eps * baseline), 1.0))
        lowest = np.maximum(
            level / self._range / min(self.daring, LOW),
            np.minimum(level, eps * duals / (noise * self._typical * baseline)),
        )
        self.curvature = (self.curvature * np.nan_to_num(wanted, nan=1.0).clip(1 / limit, limit)).clip(
            lowest, highest
        )

        before, w = self.regularisation, w.astype(float)
        if (w * w) @ self._added > 0.3 * (w @ s) and residual > 100 * eps * baseline:
            self.regularisation = max(before / limit**2, 4 * eps, self.system.least_regularisation)
        sigma = self.curvature[self._group] * roots**2
        if self.regularisation != before or np.abs(np.log(sigma / self.by_entry)).max(initial=0.0) > math.log(
            _NOTABLE
        ):
            self.by_entry = sigma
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


def _by_real(blocks: list[Block], factors: Factors) -> np.ndarray:
    return on_reals(blocks, [1.0 if each is None else each for each in factors[: len(blocks)]])


def _groups(blocks: list[Block]) -> np.ndarray:
    """For each real, the number of the group of entries that must share its step."""
    labels, count = [], 0
    for block in blocks:
        steps = block.term.admissible_steps(np.random.default_rng(0).uniform(1, 2, block.size))
        own = np.zeros(block.size, np.intp) if steps is None else np.unique(steps, return_inverse=True)[1]
        labels.append(count + own)
        count += int(own.max()) + 1
    return on_reals(blocks, labels).astype(np.intp)
