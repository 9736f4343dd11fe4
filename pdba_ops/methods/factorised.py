"""The exact metric ``H + L* sigma L``, with a dual step for each entry that follows the term's curvature there.

At a kink or an active bound the argument stands still while the dual moves, so the step grows and the row
becomes an equation. Where the term is flat it shrinks and the row drops out. Once that has sorted the rows,
the iteration is close to Newton's.
"""

import math
from typing import Any

import numpy as np

from ..backends import Backend
from .linear_systems import Solve, System, on_reals
from .preconditioned import Lifting, Metric
from .scales import Scales

# An epoch lasts at least this long, this share of the iterations so far, and this share of a factorisation.
_SHORTEST_EPOCH, _EPOCH_SHARE, _FACTORISATION_SHARE = 6, 0.05, 0.5
# The largest change of a step in one epoch. Its logarithm fades, from about this iteration on.
_LIMIT, _FADING = 10.0, 3000
# Equations start with steps this much longer.
_EQUATION = 1e3
# Changes under this factor are not worth a factorisation.
_NOTABLE = 1.5
# The rounding errors that extreme steps magnify must stay under this share of the residual.
_NOISE = 0.01


class FactorisedMetric(Metric):
    """Each step is ``level * relative * equilibrated``, with one level for the blocks that operators connect."""

    name = "factorised"
    saved = "level", "relative", "regularisation", "last_points", "last_duals", "in_use", "work"

    def __init__(self, backend: Backend, lifting: Lifting, scales: Scales, system: System) -> None:
        self.backend, self.lifting, self.system, self.cost = backend, lifting, system, system.solve_cost
        form, nodes = lifting.form, lifting.nodes
        self._size, self._eps = form.primal_length, form.eps
        self._range = 1e6 if form.eps < 1e-10 else 1e3
        self.steps = np.ones(len(form.blocks))
        factors = [1.0 if each is None else each.astype(float) for each in lifting.factors]
        # In the variables that these equilibrate, each block's argument has a length of about 1.
        self._equilibrated = on_reals(form.dual, factors) / on_reals(form.dual, lifting.lengths**2)
        self._spans = [slice(each.span.start - self._size, each.span.stop - self._size) for each in form.dual]
        self._component = on_reals(form.dual, scales.graph.component[nodes]).astype(np.intp)
        self._typical = on_reals(form.dual, [each.size**-0.5 for each in form.dual])
        self._primal_scale = on_reals(
            form.primal,
            [
                1 / (scales.length[i] ** 2 * (1.0 if each is None else each.astype(float)))
                for i, each in enumerate(scales.factors[: len(form.primal)])
            ],
        )

        self.level = np.ones(scales.graph.component.max() + 1)
        self.level[scales.graph.component] = scales.weakest
        relative = [
            np.where(
                np.equal(block.term.width(), 0),
                _EQUATION,
                max(scales.energy[node] / scales.weakest[node], 1.0),
            )
            for block, node in zip(form.dual, nodes, strict=True)
        ]
        self.relative = on_reals(form.dual, relative).clip(max=self._range)
        self.regularisation = 1e-10 if form.eps < 1e-10 else 1e-5
        self.last_points = np.full(form.length - self._size, np.nan)
        self.last_duals = backend.iterate[self._size :].astype(float)
        self.in_use = self._admitted()
        self._factorise()

    def _admitted(self) -> np.ndarray:
        """The steps as the terms take them, which is noted in ``relative``."""
        usual = self.level[self._component] * self._equilibrated
        sigma = usual * self.relative
        for block, span in zip(self.lifting.form.dual, self._spans, strict=True):
            pairs = sigma[span].reshape(block.size, -1)
            own = pairs[:, 0] if pairs.shape[1] == 1 else np.sqrt(pairs[:, 0]) * np.sqrt(pairs[:, 1])
            admitted = block.term.admissible_steps(own)
            pairs[:] = np.exp(np.log(own).mean()) if admitted is None else admitted[:, None]
        self.relative = sigma / usual
        return sigma

    def _factorise(self) -> None:
        form, given, sigma = self.lifting.form, self.lifting.given, self.in_use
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
        self.by_entry = sigma
        self.work += self.system.factor_cost

    def solve(self, s: np.ndarray) -> np.ndarray:
        return self._solve(s.astype(np.float64, copy=False)).astype(s.dtype, copy=False)

    def enlarge(self) -> None:
        self.regularisation = min(100 * max(self.regularisation, self.system.least_regularisation), 1.0)
        self._factorise()

    def epoch_end(self, n: int) -> int:
        iterations = _FACTORISATION_SHARE * self.system.factor_cost / (self.backend.cost + self.cost)
        return n + int(max(_SHORTEST_EPOCH, _EPOCH_SHARE * n, min(iterations, 30)))

    def retune(self, n: int, residual: float, w: np.ndarray, s: np.ndarray) -> None:
        backend, size, eps, component = self.backend, self._size, self._eps, self._component
        assert backend.kept_points is not None
        points, duals = backend.kept_points[size:].astype(float), backend.output[size:].astype(float)
        roots, limit = np.sqrt(self._equilibrated), _LIMIT ** (1 / (1 + n / _FADING))
        moves = np.abs(points - np.nan_to_num(self.last_points)) * roots
        changes = np.abs(duals - self.last_duals) / roots
        is_first = np.isnan(self.last_points[:1]).any()
        self.last_points, self.last_duals = points, duals
        points, duals = np.abs(points) * roots, np.abs(duals) / roots
        if is_first:
            moves = np.minimum(moves, self._typical)

        with np.errstate(all="ignore"):
            level = self.level[component]
            curvature = (changes + 4 * eps * duals) / (moves + 4 * eps * points)
            wanted = np.nan_to_num(curvature / (level * self.relative), nan=1.0)
            squares = [np.bincount(component, each**2, self.level.size) for each in (changes, moves)]
            ratio = np.sqrt(squares[0] / squares[1]) / self.level
            self.level *= np.where((ratio > 0) & (ratio < np.inf), np.sqrt(ratio), 1.0).clip(1 / limit, limit)
        noise = max(_NOISE * min(residual, 1.0), eps)
        baseline = math.sqrt(1 + np.square(backend.output[:size], dtype=float) @ self._primal_scale)
        highest = min(self._range, max(noise / (eps * baseline), 1.0))
        lowest = np.maximum(1 / self._range, eps * duals / (noise * self._typical * self.level[component]))
        self.relative = np.maximum(np.minimum(self.relative * wanted.clip(1 / limit, limit), highest), lowest)

        before = self.regularisation
        if (
            np.square(w, dtype=float) @ self._added > 0.3 * np.dot(w.astype(float), s)
            and residual > 100 * eps * baseline
        ):
            self.regularisation = max(before / limit**2, 4 * eps, self.system.least_regularisation)
        sigma = self._admitted()
        if self.regularisation != before or np.abs(np.log(sigma / self.in_use)).max(initial=0.0) > math.log(
            _NOTABLE
        ):
            self.in_use = sigma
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
