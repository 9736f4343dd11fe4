"""From adapted terms and maps to the blocks and links of a form."""

from bisect import bisect
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .. import maps, terms
from ..adapters.terms import Summand
from ..maps.base import LinearMap
from ..team import Team
from ..terms.base import Term
from .form import Block, Branch, Form, Link, span_at
from .spaces import Spaces

# The map from unknown i to the argument of g_k, and its name, by (k, i).
Couplings = dict[tuple[int, int], tuple[LinearMap, str]]


class Expansion(NamedTuple):
    """One of the user's terms as a sum.

    ``share`` is that of the term's vector (see `Block`). ``image_shares`` has that of each summand's
    argument, where they differ from it.
    """

    name: str
    summands: Sequence[Summand]
    share: float = 1.0
    image_shares: Sequence[float] | None = None


def assemble(
    spaces: Spaces, team: Team, f: list[Expansion], g: list[Expansion], couplings: Couplings
) -> Form:
    """Lay out the unknowns, then the summands of each g, then those of each f that its own block cannot hold.

    Checkpoints rely on this order.
    """
    builder = _Builder()
    left_over = [
        builder.add_unknown(each, space.size, spaces.working(space))
        for each, space in zip(f, spaces.x, strict=True)
    ]
    rows = [
        [builder.add_dual(each, j, space.size, space.dtype) for j in range(len(each.summands))]
        for each, space in zip(g, spaces.y, strict=True)
    ]
    for k, i in sorted(couplings):
        if rows[k]:
            builder.link(i, *couplings[k, i], rows[k])
    for i, block in enumerate(builder.primal):
        for j in left_over[i]:
            builder.link_directly(i, builder.add_dual(f[i], j, block.size, block.dtype), "L")
    every_map = [each for each, _ in couplings.values()]
    every_map += [summand.map for each in f + g for summand in each.summands if summand.map is not None]
    coarse = spaces.single or any(each.rounds_to_single for each in every_map)
    eps = float(np.finfo(np.float32 if coarse else np.float64).eps)
    return Form(spaces, eps, team, builder.primal, builder.dual, builder.links, rows)


class _Builder:
    def __init__(self) -> None:
        self.primal: list[Block] = []
        self.dual: list[Block] = []
        self.links: list[Link] = []
        self._length = 0

    def _block(self, name: str, size: int, dtype: np.dtype, term: Term, share: float) -> Block:
        span = span_at(self._length, size, dtype)
        self._length = span.stop
        return Block(name, size, dtype, term, span, share)

    def add_unknown(self, f: Expansion, size: int, dtype: np.dtype) -> list[int]:
        """Add a primal block, and return the indices of the summands that must become dual blocks."""
        held: list[tuple[slice, Term]] = []
        left_over = []
        for j, summand in enumerate(f.summands):
            part = summand.span(size)
            place = bisect(held, part.start, key=lambda entry: entry[0].start)
            neighbours = held[max(place - 1, 0) : place + 1]
            apart = all(part.stop <= taken.start or taken.stop <= part.start for taken, _ in neighbours)
            if summand.map is None and apart:
                held.insert(place, (part, summand.term))
            else:
                left_over.append(j)
        term: Term
        if len(held) == 1 and held[0][0] == slice(0, size):
            term = held[0][1]
        else:
            term = terms.Stacked(size, dtype, held) if held else terms.Zero(size, dtype)
        self.primal.append(self._block(f.name, size, dtype, term, f.share))
        return left_over

    def add_dual(self, whole: Expansion, j: int, size: int, dtype: np.dtype) -> Branch:
        """Add a dual block for one summand of a term whose vector has that size and dtype."""
        summand = whole.summands[j]
        part, inner = summand.span(size), summand.map
        size, dtype = (part.stop - part.start, dtype) if inner is None else (inner.shape[0], inner.image)
        share = whole.share if whole.image_shares is None else whole.image_shares[j]
        self.dual.append(self._block(whole.name, size, dtype, summand.term, share))
        return Branch(len(self.dual) - 1, part, inner)

    def link(self, i: int, whole: LinearMap, name: str, branches: list[Branch]) -> None:
        """Join an unknown to the branches of one g."""
        if whole.is_identity and whole.domain == whole.image:
            for branch in branches:
                self.link_directly(i, branch, name)
        elif layers := _layers(whole, branches):
            for layer, own in layers:
                self.link(i, layer, name, own)
        else:
            self.links.append(Link(i, whole, branches, name, *whole.user_products()))

    def link_directly(self, i: int, branch: Branch, name: str) -> None:
        """Join a branch to an unknown with no operator in between."""
        block, inner = self.primal[i], branch.inner
        if inner is not None and branch.part == slice(0, block.size):
            plain = Branch(branch.dual, slice(0, inner.shape[0]))
            link = Link(i, inner, [plain], inner_name(self.dual[branch.dual].name), *inner.user_products())
        else:
            link = Link(i, maps.identity(block.size, block.dtype), [branch], name)
        self.links.append(link)


def inner_name(term: str) -> str:
    """What messages call an operator that is part of a term."""
    return f"The operator inside {term}"


def _layers(whole: LinearMap, branches: list[Branch]) -> list[tuple[LinearMap, list[Branch]]]:
    """The rows of a map for each part of a stack of terms, so that each gets its own kernel and norm."""
    by_rows: dict[tuple[int, int], list[Branch]] = {}
    for branch in branches:
        start, stop = branch.part.start, branch.part.stop
        by_rows.setdefault((start, stop), []).append(
            Branch(branch.dual, slice(0, stop - start), branch.inner)
        )
    if len(by_rows) < 2 or any(second[0] < first[1] for first, second in pairwise(sorted(by_rows))):
        return []
    layers = []
    for (start, stop), own in by_rows.items():
        layer = whole.rows(slice(start, stop))
        if layer is None:
            return []
        layers.append((layer, own))
    return layers
