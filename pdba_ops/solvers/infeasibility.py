"""Proofs that a problem is infeasible or unbounded.

Both say that no point of one closed convex set is mapped into another: ``dom f`` into ``dom g`` by ``L``, or
``dom g*`` into ``dom f*`` by ``-L*``. Normals of the second set bound from below how far away any such point
must be. They come from the direction in which the run is heading, or else from a search for the closest pair.
Slow progress only prompts the search.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..backends import Backend
from ..methods.lengths import Ruler
from ..methods.scales import Scales
from ..model.form import Block, Form
from .certificate import VAST_STEP
from .result import Status

Vectors = list[np.ndarray]

# A proof covers this many times the problem's lengths, in double and in single precision.
_VAST = 1e9, 1e4
_ROUNDING_ERRORS = 20


def unreachable_domain(form: Form) -> tuple[Status, str] | None:
    """Find a term that is infinite on its operator's empty rows, as a Poisson loss may be: no gap shows that."""
    rows = {
        j: np.zeros(block.size, bool)
        for j, block in enumerate(form.dual)
        if block.term.has_constraint and not block.term.is_indicator and not form.team.distributed
    }
    for link in form.links:
        for branch in (each for each in link.branches if each.dual in rows):
            sizes = link.into(branch).magnitudes(1)
            rows[branch.dual] |= sizes is None or sizes.forward(np.ones(sizes.shape[1], sizes.domain)) > 0
    for j, is_reached in rows.items():
        term = None if is_reached.all() else form.dual[j].term.restricted(np.flatnonzero(~is_reached))
        with np.errstate(all="ignore"):
            if term is not None and term.value(np.zeros(term.size, term.dtype)) == math.inf:
                return (
                    Status.INFEASIBLE,
                    f" (see {form.dual[j].name}, which is infinite where its operator gives 0)",
                )
    return None


@dataclass
class _Side:
    """Blocks, their nodes and typical lengths, the map to the other side, and the projection onto each one's set.

    Its vectors are equilibrated: ``units`` turns them into the user's.
    """

    blocks: list[Block]
    nodes: np.ndarray
    lengths: np.ndarray
    units: list[np.ndarray | float]
    product: Callable[[Vectors], Vectors]
    conjugate: bool


class Search:
    """A search for a proof, from the output of ``backend``."""

    def __init__(self, form: Form, backend: Backend, scales: Scales) -> None:
        self.form, self.backend, self.scales, self.ruler = (
            form,
            backend,
            scales,
            Ruler(backend, scales.factors),
        )
        self.terms = [block.term.for_probing() for block in form.blocks]

    def run(self, budget: int, unbounded: bool = True) -> tuple[Status, str] | None:
        """Spend up to ``budget`` products on each kind of proof. Return any status, with its detail."""
        try:
            with np.errstate(all="ignore"), self.form.team.together():
                # An unbounded problem is feasible, so that has to be ruled out first.
                if names := self._prove(False, budget):
                    return Status.INFEASIBLE, f" (see {names})"
                least = [term.least for term in self.terms]
                unbounded &= min(self.form.team.gather(min(least))) == -math.inf
                if unbounded and (names := self._prove(True, budget)):
                    return Status.UNBOUNDED, f" of the unknown of {names}"
        except (ArithmeticError, ValueError):  # a prox that fails at extreme arguments proves nothing
            pass
        return None

    def _sides(self, conjugate: bool) -> list[_Side]:
        form, scales, ruler = self.form, self.scales, self.ruler
        lengths = np.sqrt(scales.strongest * scales.weakest) / scales.length if conjugate else scales.size
        nodes = np.split(np.arange(len(form.blocks)), [len(form.primal)])
        return [
            _Side(
                blocks,
                own,
                lengths[own],
                [ruler.unit(j) ** (-1 if conjugate else 1) for j in own],
                product,
                conjugate,
            )
            for blocks, own, product in zip(
                (form.primal, form.dual), nodes, (ruler.images, ruler.adjoints), strict=True
            )
        ]

    def _across(self, source: _Side, target: _Side, x: Vectors, adjoint: bool = False) -> Vectors:
        """The map between equilibrated vectors, or the ``adjoint`` of the one the other way."""
        power, sign = -1 if adjoint else 1, -1 if source.conjugate else 1
        images = source.product([each * unit**power for each, unit in zip(x, source.units, strict=True)])
        return [sign * each / unit**power for each, unit in zip(images, target.units, strict=True)]

    def _project(self, side: _Side, number: int, x: np.ndarray) -> np.ndarray:
        """Project onto the domain of a term, or of its conjugate, by a prox whose step leaves nothing else."""
        node, unit = int(side.nodes[number]), side.units[number]
        term, scales, extreme = self.terms[node], self.scales, VAST_STEP[self.form.rounds_to_single]
        if not side.conjugate and (not term.has_constraint or scales.factors[node] is None):
            return term.project(x) if term.has_constraint else x
        if side.conjugate and term.takes_forward_steps:  # unreliable at such steps; a larger set is sound
            return x
        usual = float(scales.length[node] / side.lengths[number] if side.conjugate else 1.0)
        if not side.conjugate:
            return term.prox(x * unit, self.ruler.prox_step(node, 1 / extreme)) / unit
        step = math.sqrt(extreme) * usual * float(scales.size[node] / scales.length[node])
        return (
            x - term.prox(step * x / unit, self.ruler.prox_step(node, step)) * unit / step
        )  # Moreau's identity

    def _inner(self, side: _Side, x: Vectors, y: Vectors) -> np.ndarray:
        inner = self.form.team.inner
        return np.array([inner(u, v, block.share) for u, v, block in zip(x, y, side.blocks, strict=True)])

    def _prove(self, conjugate: bool, budget: int) -> str:
        """Name the blocks that keep the image of the source's set off the target's, or return ""."""
        source, target = self._sides(conjugate)[:: -1 if conjugate else 1]
        pairs = zip(source.blocks, source.units, strict=True)
        x = [block.view(self.backend.output) / unit for block, unit in pairs]
        shares = self._try_own_direction(source, target, x)
        if shares is None and (shares := self._closest_pair(source, target, x, budget)) is None:
            return ""
        return ", ".join(
            dict.fromkeys(target.blocks[k].name for k in np.flatnonzero(shares > shares.sum() / 100))
        )

    def _try_own_direction(self, source: _Side, target: _Side, x: Vectors) -> np.ndarray | None:
        """If the direction in which the output runs off is a proof, return each block's share in it."""
        pairs = zip(target.blocks, target.units, strict=True)
        direction = [np.multiply(block.view(self.backend.output), unit) for block, unit in pairs]
        weight = float(np.sqrt(self._inner(target, direction, direction)) @ target.lengths)
        if not 0 < weight < math.inf:
            return None
        far, normals, gaps = _VAST[self.form.rounds_to_single], [], []
        for k, image in enumerate(self._across(source, target, x)):
            step, nearest = far * float(target.lengths[k]) ** 2, image
            for _ in range(3):  # projecting from far out turns the direction into an exact normal of the set
                outside = nearest + step * (direction[k] / weight)
                nearest = self._project(target, k, outside)
            normals.append((outside - nearest) / step)
            gaps.append(image - nearest)
        shares = np.sqrt(self._inner(target, normals, normals)) * target.lengths
        slopes = self._across(target, source, normals, adjoint=True)
        gap = self._inner(target, normals, gaps).sum() - _ROUNDING_ERRORS * self.form.eps * far * shares.sum()
        return shares if self._is_proof(source, x, slopes, gap) else None

    def _closest_pair(self, source: _Side, target: _Side, x: Vectors, budget: int) -> np.ndarray | None:
        """Approach the closest pair until its gap is a proof, and return each block's share in that."""
        last = x
        norms = self.scales.graph.matrix[target.nodes][:, source.nodes]
        reach = norms @ source.lengths
        weights = 1 / np.where(reach > 0, reach, target.lengths) ** 2
        pressure = 1.5 * norms.T @ (weights * reach)
        steps = np.divide(source.lengths, pressure, out=np.zeros_like(pressure), where=pressure > 0).tolist()
        momentum, previous, first = 0, math.inf, math.nan
        for iteration in range(budget):
            images = self._across(source, target, x)
            gaps = [image - self._project(target, k, image) for k, image in enumerate(images)]
            squares = weights * self._inner(target, gaps, gaps)
            total = float(squares.sum())
            first = first if iteration else total
            rounding = (100 * self.form.eps) ** 2 * (1 + weights @ self._inner(target, images, images))
            if not total > max(rounding, 1e-4 * first):
                break
            weighted = [gap * weight for gap, weight in zip(gaps, weights.tolist(), strict=True)]
            slopes = self._across(target, source, weighted, adjoint=True)
            if iteration % 8 == 0 and self._is_proof(source, x, slopes, total):
                return squares
            momentum, previous = (momentum + 1 if total <= previous else 1), total
            new = [self._project(source, i, x[i] - steps[i] * slope) for i, slope in enumerate(slopes)]
            x = [
                now + (momentum - 1) / (momentum + 2) * (now - then)
                for now, then in zip(new, last, strict=True)
            ]
            last = new
        return None

    def _is_proof(self, source: _Side, x: Vectors, slopes: Vectors, gap: float) -> bool:
        """Whether no feasible point lies within a vast multiple of each block's length from ``x``."""
        eps = self.form.eps
        sizes = np.maximum(source.lengths, np.sqrt(self._inner(source, x, x)))
        # A baseline is no reason to look farther.
        varying = sizes if source.conjugate else self.scales.length[source.nodes]
        radii = np.maximum(_VAST[self.form.rounds_to_single] * varying, _VAST[True] * sizes)
        sizes = np.sqrt(self._inner(source, slopes, slopes))
        steps = np.divide(10 * radii, sizes, out=np.ones_like(radii), where=sizes > 0).tolist()
        moves = [x[i] - self._project(source, i, x[i] - steps[i] * slope) for i, slope in enumerate(slopes)]
        # Each slope splits into a part that the source's set holds back and a part that is left over.
        left = [move / step for move, step in zip(moves, steps, strict=True)]
        held = [slope - rest for slope, rest in zip(slopes, left, strict=True)]
        gap -= self._inner(source, held, moves).sum()
        return bool(gap > radii @ (np.sqrt(self._inner(source, left, left)) + _ROUNDING_ERRORS * eps * sizes))
