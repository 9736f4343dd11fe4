"""Linear maps between the ranks' local vectors."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .layout import Layout, Segment
from .team import MpiTeam


class Strip(NamedTuple):
    """``y[row : row + length] += scale * x[column : column + length]``, from one rank's x to another's y."""

    receiver: int
    row: int
    sender: int
    column: int
    length: int
    scale: complex

    def adjoint(self) -> "Strip":
        return Strip(self.sender, self.column, self.receiver, self.row, self.length, self.scale.conjugate())


class Placed(NamedTuple):
    """``scale`` times an operator, or its adjoint, whose first entry is at ``(row, column)``."""

    operator: Any
    row: int = 0
    column: int = 0
    scale: complex = 1.0
    flipped: bool = False

    def adjoint(self) -> "Placed":
        return Placed(self.operator, self.column, self.row, self.scale.conjugate(), not self.flipped)

    def apply(self, x: np.ndarray) -> np.ndarray:
        operator = self.operator
        product = operator.rmatvec if self.flipped else operator.matvec
        x = x[self.column : self.column + operator.shape[0 if self.flipped else 1]]
        if x.dtype.kind == "c" and np.dtype(operator.dtype).kind != "c":
            y = np.array(product(x.real.copy())) + 1j * product(x.imag.copy())
        else:
            y = product(x)
        return np.ravel(y if self.scale == 1 else self.scale * y)


@dataclass(frozen=True)
class LocalMap:
    """This rank's part of a distributed operator: a sum of placed operators and of strips.

    It has the strips that this rank sends or receives, and the two ends of a message list them in one order.
    ``talks`` is the same on every rank, and says whether a strip in the map may cross between ranks.
    """

    domain: Layout
    image: Layout
    placed: Sequence[Placed] = ()
    strips: Sequence[Strip] = ()
    talks: bool = False

    def adjoint(self) -> "LocalMap":
        placed, strips = [each.adjoint() for each in self.placed], [each.adjoint() for each in self.strips]
        return LocalMap(self.image, self.domain, placed, strips, self.talks)

    def scaled(self, factor: complex) -> "LocalMap":
        placed = [each._replace(scale=factor * each.scale) for each in self.placed]
        return replace(
            self, placed=placed, strips=[each._replace(scale=factor * each.scale) for each in self.strips]
        )

    def after(self, first: "LocalMap") -> "LocalMap":
        """This map applied to the image of ``first``, however that is split."""
        chain = Chain([first.fitted(image=self.domain), self])
        return LocalMap(first.domain, self.image, [Placed(chain)], talks=self.talks or chain.links[0].talks)

    def fitted(self, domain: Layout | None = None, image: Layout | None = None) -> "LocalMap":
        """The same operator between vectors that are split in other ways."""
        domain, image, links = domain or self.domain, image or self.image, [self]
        if not domain.holds_like(self.domain):
            links.insert(0, move(domain, self.domain))
        if not image.holds_like(self.image):
            links.append(move(self.image, image))
        if len(links) == 1:
            return replace(self, domain=domain, image=image)
        return LocalMap(domain, image, [Placed(Chain(links))], talks=True)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The local part of the product. It may be a view of ``x``, or an operator's own buffer."""
        team, rows = self.domain.team, self.image.held
        arrivals = list(zip(self.arriving(), self.fetch(x), strict=True))
        arrivals += [(each, x[each.column : each.column + each.length]) for each in self.within(team.rank)]
        if not arrivals and len(self.placed) == 1:
            y = self.placed[0].apply(x)
            return y if y.size == rows else _added(np.zeros(rows, x.dtype), self.placed[0].row, y)
        out = np.zeros(rows, x.dtype)
        for strip, values in arrivals:
            out = _added(out, strip.row, values if strip.scale == 1 else strip.scale * values)
        for each in self.placed:
            out = _added(out, each.row, each.apply(x.copy() if len(self.placed) > 1 else x))
        return out

    def add_arrivals(self, x: np.ndarray, outs: list[np.ndarray]) -> None:
        """Add what comes from other ranks to products that have all the rest."""
        for strip, values in zip(self.arriving(), self.fetch(x), strict=True):
            for out in outs:
                out[strip.row : strip.row + strip.length] += strip.scale * values

    def within(self, rank: int) -> list[Strip]:
        """The strips that need no message."""
        return [each for each in self.strips if each.sender == each.receiver == rank]

    def arriving(self) -> list[Strip]:
        """The strips that other ranks send here, sender by sender."""
        rank = self.domain.team.rank
        return sorted((each for each in self.strips if each.sender != rank), key=lambda each: each.sender)

    def fetch(self, x: np.ndarray, into: np.ndarray | None = None) -> list[np.ndarray]:
        """Swap entries with the neighbours. Those of `arriving` are put end to end, and returned."""
        team, arriving = self.domain.team, self.arriving()
        peers = sorted({rank for each in self.strips for rank in (each.sender, each.receiver)} - {team.rank})
        if not peers:
            return []
        if into is None:
            into = np.zeros(sum(each.length for each in arriving), x.dtype)
        outgoing = {
            peer: np.concatenate(
                [
                    x[:0],
                    *(
                        x[each.column : each.column + each.length]
                        for each in self.strips
                        if each.receiver == peer
                    ),
                ]
            )
            for peer in peers
        }
        lengths = (sum(each.length for each in arriving if each.sender == peer) for peer in peers)
        team.exchange(outgoing, dict(zip(peers, _cut(into, lengths), strict=True)))
        return list(_cut(into, (each.length for each in arriving)))

    def operators(self) -> Iterator[Any]:
        """The operators at the bottom of this map."""
        for each in self.placed:
            if isinstance(each.operator, Chain):
                for link in each.operator.links:
                    yield from link.operators()
            else:
                yield each.operator


def _cut(vector: np.ndarray, lengths: Iterable[int]) -> Iterator[np.ndarray]:
    start = 0
    for length in lengths:
        yield vector[start : start + length]
        start += length


def _added(out: np.ndarray, row: int, values: np.ndarray) -> np.ndarray:
    out = out.astype(np.result_type(out, values), copy=False)
    out[row : row + values.size] += values
    return out


class Chain:
    """Maps applied one after the other."""

    dtype = np.dtype(complex)  # complex vectors pass through whole

    def __init__(self, links: list[LocalMap]) -> None:
        self.links, self._adjoints = links, [link.adjoint() for link in reversed(links)]
        self.shape = links[-1].image.held, links[0].domain.held

    def matvec(self, x: np.ndarray) -> np.ndarray:
        return _through(self.links, x)

    def rmatvec(self, y: np.ndarray) -> np.ndarray:
        return _through(self._adjoints, y)


def _through(links: list[LocalMap], x: np.ndarray) -> np.ndarray:
    # Both ends of a message must use one dtype, and a local product may have widened it on one rank only.
    for link in links:
        widened = link is not links[0] and link.talks
        x = link(link.domain.team.in_common_dtype(x) if widened else x)
    return x


@dataclass
class Spread:
    """From a mirrored vector to each rank's own use of it. The adjoint adds those up."""

    team: MpiTeam
    shape: tuple[int, int]
    dtype: np.dtype = Chain.dtype

    def matvec(self, x: np.ndarray) -> np.ndarray:
        return x

    def rmatvec(self, y: np.ndarray) -> np.ndarray:
        return self.team.add_up(y)


def spreading(local: LocalMap) -> LocalMap:
    """Complete a map whose ranks each read a mirrored vector and give their part of a scattered one."""
    domain = local.domain
    spread = LocalMap(domain, domain, [Placed(Spread(domain.team, (domain.size, domain.size)))])
    return local.after(spread)


def stencil(domain: Layout, image: Layout, rows: Iterable[tuple[int, int, dict[int, float]]]) -> LocalMap:
    """``y[i] = sum of weight * x[i + offset]`` for each range of ``i`` and its weights by offset."""
    rank, strips = domain.team.rank, []
    sources, targets = domain.segments(), image.segments()
    for start, stop, taps in rows:
        # Cut wherever an owner changes, so that the taps of one range have one length and a kernel fuses them.
        edges = {each.start for each in targets} | {
            each.start - offset for each in sources for offset in taps
        }
        cuts = [start, *sorted(edge for edge in edges if start < edge < stop), stop]
        for first, last in pairwise(cuts):
            receiver, row = _owner(targets, first)
            for offset, weight in taps.items():
                sender, column = _owner(sources, first + offset)
                if rank in (receiver, sender):
                    strips.append(Strip(receiver, row, sender, column, last - first, weight))
    return LocalMap(domain, image, (), strips, talks=not domain.mirrored)


def _owner(segments: list[Segment], index: int) -> tuple[int, int]:
    segment = segments[bisect_right(segments, index, key=lambda each: each.start) - 1]
    return segment.rank, segment.offset + index - segment.start


def move(source: Layout, target: Layout) -> LocalMap:
    """The identity, between two ways of holding a vector."""
    if target.mirrored and not source.mirrored:
        return move(target, source).adjoint()
    if source.mirrored and not target.mirrored:
        rank = source.team.rank
        own = [each for each in target.segments() if each.rank == rank]
        strips = [Strip(rank, each.offset, rank, each.start, each.stop - each.start, 1.0) for each in own]
        return spreading(LocalMap(source, target, (), strips))
    return stencil(source, target, [(0, source.size, {0: 1.0})])


def blocks(members: Sequence[LocalMap], down: bool, across: bool) -> LocalMap:
    """Maps one below the other, side by side, both (a block diagonal) or neither (a sum)."""
    domains, images = [each.domain for each in members], [each.image for each in members]
    domain = Layout.stack(domains) if across else favourite(domains)
    image = Layout.stack(images) if down else favourite(images)
    placed, strips, talks = [], [], False
    rank, rows, columns = domain.team.rank, [0] * domain.team.size, [0] * domain.team.size
    for member in members:
        member = member.fitted(
            replace(member.domain, mirrored=domain.mirrored) if across else domain,
            replace(member.image, mirrored=image.mirrored) if down else image,
        )
        talks |= member.talks
        placed += [
            each._replace(row=each.row + rows[rank], column=each.column + columns[rank])
            for each in member.placed
        ]
        strips += [
            each._replace(row=each.row + rows[each.receiver], column=each.column + columns[each.sender])
            for each in member.strips
        ]
        rows = [row + down * member.image.held_by(each) for each, row in enumerate(rows)]
        columns = [column + across * member.domain.held_by(each) for each, column in enumerate(columns)]
    return LocalMap(domain, image, placed, strips, talks)


def favourite(layouts: Sequence[Layout]) -> Layout:
    """One layout for a vector that several operators take. It is mirrored if any of them needs it whole."""
    return next((each for each in layouts if each.mirrored), layouts[0])
