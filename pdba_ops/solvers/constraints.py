"""How far a point is outside a constraint, row by row, on the constraint's own scale."""

import math
from collections import defaultdict
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..methods.lengths import Ruler
from ..methods.residuals import margin
from ..methods.scales import Scales
from ..methods.start import FAR, nearest_to_zero
from ..model.form import Branch, Link
from ..terms import Term

# An entry of x counts as at least this share of a typical one, so that a row whose terms vanish has a scale.
_VANISHING, _VANISHING_IF_THOROUGH = 0.3, 1e-4
# The rows of masks and stencils are held to tol in the root mean square, and the worst to this many times tol.
_WORST_ROW = 10
# Where digits are cheap, every row is held to tol over this.
_MARGIN = 3
_ROUNDING_ERRORS = 16
# The products with random signs that measure the rows of an operator whose entries are not known.
_PROBES = 3


class Violation(NamedTuple):
    """The worst row's relative violation, that of the whole argument, and whether the latter is mere rounding.

    ``of_argument`` is the violation over the argument as it is, after its terms have cancelled.
    """

    worst: float = 0.0
    overall: float = 0.0
    is_rounding: bool = True
    of_argument: float = 0.0


class Constraints:
    """Judges the constraints at the unknowns ``x``.

    A row's scale is the least of the set's width, the variation of its data, and the sum of its own terms
    ``|L_ij x_j|``, in which a baseline under ``x`` does not count.
    """

    def __init__(
        self, ruler: Ruler, scales: Scales, terms: list[Term], x: list[np.ndarray], thorough: bool
    ) -> None:
        self.ruler, self.form, self.scales, self.terms, self.x = ruler, ruler.form, scales, terms, x
        self.thorough = thorough
        self.share = _VANISHING_IF_THOROUGH if thorough and not self.form.rounds_to_single else _VANISHING
        self._matrices = {link.primal: link for link in self.form.links if not link.map.is_uniform}
        self._uniform = {
            j for j, links in self._links.items() if all(link.map.is_uniform for link, _ in links)
        }
        # Behind stencils and masks memory is what counts, so these rows come before any argument takes room.
        self._own_terms = {
            j: self._rows(j, self._magnitudes) for j in sorted(self._uniform) if terms[j].has_constraint
        }

    def check(
        self, index: int, z: np.ndarray, inside: np.ndarray, y: np.ndarray, reach: float
    ) -> tuple[Violation, float]:
        """Compare an argument, ``reach`` long before its terms cancel, with its projection.

        Also return what the violation may take off the objective.
        """
        ruler, spread = self.ruler, self._spread(index, inside)  # first, to keep the peak of memory low
        outside = z - inside
        if not (distance := ruler.length(index, outside)):
            return Violation(), 0.0
        outside = np.abs(outside, out=outside if outside.dtype.kind == "f" else None)
        gain = ruler.inner(index, np.abs(y), outside)
        is_rounding = distance <= _ROUNDING_ERRORS * self.form.eps * reach
        overall = distance / self.scales.length[index]
        of_argument = distance / max(ruler.length(index, z), distance)
        return Violation(self._worst(index, outside, spread), overall, is_rounding, of_argument), gain

    def worst_beyond_rounding(self, index: int, z: np.ndarray) -> float:
        """The worst relative violation that is left when each row's own rounding error is taken off."""
        inside = self.terms[index].project(z)
        rounding = (
            _ROUNDING_ERRORS * self.form.eps * self._rows(index, lambda i: np.abs(self.x[i]) + self._least(i))
        )
        return self._worst(index, np.maximum(np.abs(z - inside) - rounding, 0), self._spread(index, inside))

    def _spread(self, index: int, inside: np.ndarray) -> float:
        """How much the argument varies, if the term's data do. Otherwise it is 0."""
        variation = self._variation(index)
        return variation and max(variation, self.ruler.variation(index, inside))

    def _worst(self, index: int, outside: np.ndarray, spread: float) -> float:
        ruler, term = self.ruler, self.terms[index]
        scale = (
            self._own_terms.pop(index) if index in self._own_terms else self._rows(index, self._magnitudes)
        )
        if spread:
            np.minimum(scale, spread * ruler.entry(index), out=scale)
        width, (lower, upper) = term.width(), term.bounds()
        radius = min(self.form.team.gather(float(np.min(width, initial=math.inf))))
        if 0 < radius < math.inf and not ruler.largest(index, np.isfinite(lower) | np.isfinite(upper)):
            # A ball is one constraint, and not one for each row.
            distance = self.form.team.norm(outside, self.form.blocks[index].share)
            return max(distance / radius, ruler.length(index, outside) / ruler.length(index, scale))
        np.minimum(scale, width, out=scale, where=np.greater(width, 0))
        relative = np.divide(outside, scale, out=scale)
        worst = ruler.largest(index, relative)
        if self.thorough and not self.form.rounds_to_single:
            return _MARGIN * worst
        if index not in self._uniform:
            return worst
        return max(worst / _WORST_ROW, math.sqrt(ruler.inner(index, relative, relative) / ruler.count(index)))

    def _variation(self, index: int) -> float:
        """The least variation of the bounds or of the data, or 0 if they are the same for every row."""
        ruler, term, found = self.ruler, self.terms[index], []
        for data in (*term.bounds(), term.anchor()):
            if data is not None and ruler.largest(index, np.ndim(data)):
                known = np.broadcast_to(np.isfinite(data), self.form.blocks[index].size)
                values = np.broadcast_to(data, known.shape) if known.all() else np.where(known, data, 0)
                variation = ruler.variation(index, values, known)
                if variation > 100 * self.form.eps * ruler.length(index, values):
                    found.append(variation)
        return min(found, default=0.0)

    def _least(self, i: int) -> Any:
        return margin(self.form.eps) * self.scales.least_length[i] * self.ruler.entry(i)

    def _levels(self, term: Term) -> list[Any]:
        """What an f tells of the baseline: its bounds and its data, or else the edge of its domain."""
        stated = [
            each for each in (*term.bounds(), term.anchor()) if each is not None and np.isfinite(each).any()
        ]
        is_silent = term.has_constraint and not any(self.form.team.gather(bool(stated)))
        return [nearest_to_zero(term)] if is_silent else stated

    def _magnitudes(self, i: int) -> np.ndarray:
        """``|x|`` without its baseline, and without entries that vanish."""
        ruler, x, term = self.ruler, self.x[i], self.terms[i]
        magnitudes, entry = np.abs(x), ruler.entry(i)
        for data in self._levels(term):
            np.fmin(magnitudes, FAR * np.abs(x - data), out=magnitudes)
        spread = ruler.variation(i, x)
        if self.scales.has_baseline[i]:
            spread = min(spread, self.scales.length[i])
        np.minimum(magnitudes, FAR * spread * entry, out=magnitudes)
        typical = np.maximum(ruler.length(i, magnitudes) * entry, self._least(i))
        if (columns := self._columns(i)) is not None:
            contribution = self.form.team.norm(magnitudes * columns, self.form.blocks[i].share)
            even = contribution / math.sqrt(ruler.count(i)) / columns
            typical = np.fmin(typical, np.where(even > 0, even, np.inf))
        return np.maximum(magnitudes, self.share * typical, out=magnitudes)

    def _columns(self, i: int) -> np.ndarray | None:
        """The sizes of an unknown's columns in one of its matrices, if no equilibration has evened them."""
        link = self._matrices.get(i)
        sizes = None if link is None or self.scales.factors[i] is not None else link.map.magnitudes(1)
        return None if sizes is None else sizes.adjoint(np.ones(sizes.shape[0], sizes.image)).copy()

    @cached_property
    def _links(self) -> dict[int, list[tuple[Link, Branch]]]:
        found = defaultdict(list)
        for link, branch, j in self.form.ways():
            found[j].append((link, branch))
        return found

    def _rows(self, index: int, magnitudes: Callable[[int], np.ndarray]) -> np.ndarray:
        """``|L|`` times the unknowns' ``magnitudes``. An empty row gets a typical row's."""
        if index < len(self.x):
            return magnitudes(index)
        rows = np.zeros(self.form.blocks[index].size, self.form.real_dtype)
        for link, branch in self._links[index]:
            sizes, own = (
                link.into(branch).magnitudes(1),
                magnitudes(link.primal).astype(rows.dtype, copy=False),
            )
            rows += self._probed(link, branch, own) if sizes is None else sizes.forward(own)
        typical = self.ruler.length(index, rows) or self.scales.length[index]
        np.copyto(rows, typical * self.ruler.entry(index), where=rows == 0, casting="same_kind")
        return rows

    def _probed(self, link: Link, branch: Branch, magnitudes: np.ndarray) -> np.ndarray:
        block, rows = self.form.primal[link.primal], np.zeros(1, self.form.real_dtype)
        for seed in range(_PROBES):
            x = self.form.team.noise(block.size, block.dtype, 30 + seed, block.share)
            x *= magnitudes
            rows = np.maximum(rows, np.abs(self.ruler.backend.forward(link, x)[branch.dual]))
        return rows
