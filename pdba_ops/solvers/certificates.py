"""Proofs that a problem is infeasible or unbounded.

Both say that no point of one closed convex set is mapped into another: ``dom f`` into ``dom g`` by ``L``, or
``dom g*`` into ``dom f*`` by ``-L*``. A projected gradient method looks for the closest pair, and the normals
there bound from below how far away any such point must be. Slow progress only prompts the search.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backends import Backend
from ..backends.base import Sums
from ..model.standard_form import Block
from .result import Status
from .scales import Scales, extreme_step
from .stopping import Residuals

Vectors = list[np.ndarray]
Map = Callable[[Vectors], Vectors]
_FIRST_LOOK = 50


@dataclass
class _Side:
    """Blocks, their typical lengths, the map to the other side, and the projection onto each one's set."""

    blocks: list[Block]
    lengths: np.ndarray
    across: Map
    project: Callable[[int, np.ndarray], np.ndarray]


class Certificates:
    """Looks for a proof each time the iteration count doubles, if the run seems to be going nowhere."""

    def __init__(self, backend: Backend, scales: Scales) -> None:
        self.backend, self.scales = backend, scales
        self.last = np.full(4, np.nan)

    def check(self, n: int, sums: Sums, residuals: Residuals, tol: float) -> tuple[Status, str] | None:
        """Return a status and its detail if there is a proof."""
        looks, remainder = divmod(2 * n, _FIRST_LOOK)
        if remainder or looks & (looks - 1):
            return None
        lengths = sum(each.subgradient for each in sums.dual), sum(each.point for each in sums.primal)
        last, self.last = self.last, np.array([residuals.primal, residuals.dual, *lengths])
        stuck = (self.last[:2] > np.maximum(0.7 * last[:2], tol)) & (self.last[2:] > 1.5 * last[2:])
        return self.search(n // 2, bool(stuck[1])) if stuck.any() else None

    def search(self, budget: int, unbounded: bool = True) -> tuple[Status, str] | None:
        """Spend up to ``budget`` products on each kind of proof."""
        try:
            with np.errstate(all="ignore"):
                # An unbounded problem is feasible, so that has to be ruled out first.
                if names := self._separate(*self._sides(conjugate=False), self.scales.norms, budget):
                    return Status.INFEASIBLE, f" (see {names})"
                if unbounded and (names := self._separate(*self._sides(True), self.scales.norms.T, budget)):
                    return Status.UNBOUNDED, f" of the unknown of {names}"
        except (ArithmeticError, ValueError):  # a prox that fails at extreme arguments proves nothing
            pass
        return None

    def _sides(self, conjugate: bool) -> tuple[_Side, _Side]:
        backend, form, scales = self.backend, self.backend.form, self.scales
        huge, sign = extreme_step(form.real_dtype), -1 if conjugate else 1
        reach = np.where(scales.norms.any(axis=1), scales.norms @ scales.size, 1.0)

        def forward(x: Vectors) -> Vectors:
            out = [np.zeros(block.size, block.dtype) for block in form.dual]
            for link in form.links:
                for j, image in backend.forward(link, x[link.primal]).items():
                    out[j] += sign * image
            return out

        def adjoint(y: Vectors) -> Vectors:
            out = [np.zeros(block.size, block.dtype) for block in form.primal]
            for link in form.links:
                out[link.primal] += sign * backend.adjoint(link, dict(enumerate(y)))
            return out

        def side(blocks: list[Block], lengths: np.ndarray, energy: np.ndarray, across: Map) -> _Side:
            def project(index: int, x: np.ndarray) -> np.ndarray:
                if not conjugate:
                    return backend.prox(blocks[index], x, 1 / huge)
                # Moreau's identity, at a step so long that only the recession of the term is left.
                step = float(math.sqrt(huge) * lengths[index] ** 2 / energy[index])
                return x - backend.prox(blocks[index], step * x, step) / step

            return _Side(blocks, energy / lengths if conjugate else lengths, across, project)

        primal = side(form.primal, scales.size, scales.energy[: len(form.primal)], forward)
        dual = side(form.dual, reach, scales.energy[len(form.primal) :], adjoint)
        return (dual, primal) if conjugate else (primal, dual)

    def _inner(self, side: _Side, x: Vectors, y: Vectors) -> np.ndarray:
        inner = self.backend.form.team.inner
        return np.array([inner(u, v, block.share) for u, v, block in zip(x, y, side.blocks, strict=True)])

    def _separate(self, source: _Side, target: _Side, norms: np.ndarray, budget: int) -> str:
        """Name the blocks that keep the image of the source's set off the target's, or return ""."""
        x = last = [block.view(self.backend.output).copy() for block in source.blocks]
        reach = norms @ source.lengths
        weights = 1 / np.where(reach > 0, reach, target.lengths) ** 2
        pressure = 1.5 * norms.T @ (weights * reach)
        steps = np.divide(source.lengths, pressure, out=np.zeros_like(pressure), where=pressure > 0).tolist()
        momentum, previous, first = 0, math.inf, math.nan
        for iteration in range(budget):
            images = source.across(x)
            gaps = [image - target.project(k, image) for k, image in enumerate(images)]
            squares = weights * self._inner(target, gaps, gaps)
            total = float(squares.sum())
            first = first if iteration else total
            rounding = (100 * self.backend.form.eps) ** 2 * (
                1 + weights @ self._inner(target, images, images)
            )
            if not total > max(rounding, 1e-4 * first):
                break
            slopes = target.across([gap * weight for gap, weight in zip(gaps, weights.tolist(), strict=True)])
            if iteration % 8 == 0 and self._is_proof(source, x, slopes, total):
                guilty = (
                    block.name
                    for block, each in zip(target.blocks, squares, strict=True)
                    if each > total / 100
                )
                return ", ".join(dict.fromkeys(guilty))
            momentum, previous = (momentum + 1 if total <= previous else 1), total
            new = [source.project(i, x[i] - steps[i] * slope) for i, slope in enumerate(slopes)]
            x = [
                now + (momentum - 1) / (momentum + 2) * (now - then)
                for now, then in zip(new, last, strict=True)
            ]
            last = new
        return ""

    def _is_proof(self, source: _Side, x: Vectors, slopes: Vectors, gap: float) -> bool:
        """Whether no feasible point lies within a vast multiple of each block's length from ``x``."""
        eps = self.backend.form.eps
        radii = (1e4 if eps > 1e-10 else 1e9) * np.maximum(source.lengths, np.sqrt(self._inner(source, x, x)))
        sizes = np.sqrt(self._inner(source, slopes, slopes))
        steps = np.divide(10 * radii, sizes, out=np.ones_like(radii), where=sizes > 0).tolist()
        moves = [x[i] - source.project(i, x[i] - steps[i] * slope) for i, slope in enumerate(slopes)]
        # Each slope splits into a part that the source's set holds back and a part that is left over.
        left = [move / step for move, step in zip(moves, steps, strict=True)]
        held = [slope - rest for slope, rest in zip(slopes, left, strict=True)]
        gap -= self._inner(source, held, moves).sum()
        return bool(gap > radii @ (np.sqrt(self._inner(source, left, left)) + 20 * eps * sizes))

    def state(self) -> dict[str, Any]:
        return {"last": self.last}

    def restore(self, state: dict[str, Any]) -> None:
        self.last = np.array(state["last"])
