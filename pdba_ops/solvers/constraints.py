"""How far a point is outside a constraint, row by row, on the constraint's own scale."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..methods.lengths import Ruler
from ..methods.residuals import margin
from ..methods.scales import Scales
from ..methods.start import FAR
from ..terms import Term

# A row whose own terms vanish is measured against this share of the other rows', or if digits are cheap, this.
_VANISHING, _VANISHING_IF_THOROUGH = 0.3, 1e-4


class Violation(NamedTuple):
    """The worst row's relative violation, that of the whole argument, and whether both are mere rounding."""

    worst: float = 0.0
    overall: float = 0.0
    is_rounding: bool = True


class Constraints:
    """Judges the constraints at the unknowns ``x``.

    A row's scale is the least of the set's width, the variation of its data, and the sum of its own terms
    ``|L_ij x_j|``, in which a baseline under ``x`` does not count.
    """

    def __init__(
        self, ruler: Ruler, scales: Scales, terms: list[Term], x: list[np.ndarray], thorough: bool
    ) -> None:
        self.terms = terms
        self.ruler, self.scales, self.x, self.form = ruler, scales, x, ruler.form
        self.share = _VANISHING_IF_THOROUGH if thorough and self.form.eps < 1e-10 else _VANISHING

    def check(
        self, index: int, term: Term, z: np.ndarray, inside: np.ndarray, y: np.ndarray
    ) -> tuple[Violation, float]:
        """Compare an argument with its projection. Also return what the violation may take off the objective."""
        ruler = self.ruler
        outside = z - inside
        distance = ruler.length(index, outside)
        if not distance:
            return Violation(), 0.0
        outside = np.abs(outside)
        gain = ruler.inner(index, np.abs(y), outside)
        unit, root = ruler.unit(index), math.sqrt(self._count(index))
        scale, reach = self._own_terms(index)
        rounding = 16 * self.form.eps * reach
        least = max(ruler.length(index, scale), margin(self.form.eps) * self.scales.least_length[index])
        np.maximum(scale, self.share * least / root * unit, out=scale)
        if variation := self._variation(index, term):
            np.minimum(scale, max(variation, ruler.variation(index, inside)) / root * unit, out=scale)
        width = term.width()
        np.minimum(scale, width, out=scale, where=np.greater(width, 0))
        worst = self._largest(index, np.divide(outside, scale, out=scale))
        radius = -self._largest(index, -np.asarray(width, float))
        if 0 < radius < math.inf and not self._largest(
            index, np.isfinite(term.bounds()[0]) | np.isfinite(term.bounds()[1])
        ):
            worst = max(worst, self.form.team.norm(outside, self.form.blocks[index].share) / radius)
        return Violation(worst, distance / (ruler.length(index, z) or distance), distance <= rounding), gain

    def _count(self, index: int) -> float:
        return self.ruler.total(index, self.form.blocks[index].size)[0]

    def _largest(self, index: int, values: Any) -> float:
        return max(
            self.form.team.gather(float(np.max(values)) if self.form.blocks[index].share else -math.inf)
        )

    def _variation(self, index: int, term: Term) -> float:
        """The least variation of the bounds or of the data, or 0 if they are the same for every row."""
        found, size = [], self.form.blocks[index].size
        lower, upper = term.bounds()
        for data in (lower, upper, term.anchor()):
            if data is not None and self._largest(index, np.ndim(data)):
                known = np.broadcast_to(np.isfinite(data), size)
                values = np.where(known, data, 0)
                variation = self.ruler.variation(index, values, known)
                found += [variation] * (variation > 100 * self.form.eps * self.ruler.length(index, values))
        return min(found, default=0.0)

    @cached_property
    def _links(self) -> dict[int, list[tuple[Any, Any]]]:
        found: dict[int, list[tuple[Any, Any]]] = {}
        for link in self.form.links:
            for branch in link.branches:
                found.setdefault(len(self.x) + branch.dual, []).append((link, branch))
        return found

    def _magnitudes(self, i: int) -> np.ndarray:
        """``|x|`` without its baseline."""
        ruler, x = self.ruler, self.x[i]
        spread = ruler.variation(i, x)
        spread = max(spread, margin(self.form.eps) * self.scales.least_length[i]) / math.sqrt(self._count(i))
        magnitudes = np.abs(x)
        for data in (*self.terms[i].bounds(), self.terms[i].anchor()):
            if data is not None and np.isfinite(data).any():
                np.fmin(magnitudes, FAR * np.abs(x - data), out=magnitudes)
        return np.minimum(magnitudes, FAR * spread * ruler.unit(i), out=magnitudes)

    def _own_terms(self, index: int) -> tuple[np.ndarray, float]:
        """``|L| |x|`` without the baseline, and its length with it."""
        ruler, graph = self.ruler, self.scales.graph
        if index < len(self.x):
            return self._magnitudes(index), ruler.length(index, self.x[index])
        rows, reach = np.zeros(self.form.blocks[index].size, self.form.real_dtype), 0.0
        for link, branch in self._links.get(index, ()):
            sizes, magnitudes = link.into(branch).magnitudes(1), self._magnitudes(link.primal)
            norm = graph.matrix[index, link.primal]
            reach += norm * ruler.length(link.primal, self.x[link.primal])
            if sizes is not None:
                rows += sizes.forward(magnitudes)
            else:
                rows += (
                    norm
                    * ruler.length(link.primal, magnitudes)
                    / math.sqrt(self._count(index))
                    * ruler.unit(index)
                )
        return rows, reach
