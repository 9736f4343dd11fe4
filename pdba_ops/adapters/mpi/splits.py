"""How a distributed operator is shared among the ranks, before any dtype is known."""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import pylops

from .layout import Layout, Segment


class Strip(NamedTuple):
    """``y[row : row + length] += scale * x[column : column + length]``, from one rank's x to another's y."""

    receiver: int
    row: int
    sender: int
    column: int
    length: int
    scale: complex

    @property
    def H(self) -> "Strip":
        return Strip(self.sender, self.column, self.receiver, self.row, self.length, self.scale.conjugate())


class Placed(NamedTuple):
    """An operator whose first entry is at ``(row, column)`` of this rank's vectors."""

    row: int
    column: int
    operator: Any


class Chain(NamedTuple):
    """``outer @ inner``."""

    outer: "Split"
    inner: "Split"

    @property
    def shape(self) -> tuple[int, int]:
        return self.outer.image.held, self.inner.domain.held

    @property
    def H(self) -> "Chain":
        return Chain(self.inner.H, self.outer.H)


class Sharing(NamedTuple):
    """From a mirrored vector to each rank's own use of it, or with ``adds`` back to the sum of those."""

    layout: Layout
    adds: bool = False

    @property
    def H(self) -> "Sharing":
        return Sharing(self.layout, not self.adds)


@dataclass(frozen=True)
class Split:
    """This rank's part of an operator: the sum of ``serial`` operators, ``strips`` and ``joint`` operators.

    Every rank has the same joint operators, and they apply them together. A rank has the strips that it sends
    or receives, and the two ends of a message list them in one order. ``gains`` has the norm of a typical row
    of each stencil that they came from.
    """

    domain: Layout
    image: Layout
    serial: Sequence[Placed] = ()
    joint: Sequence[Placed] = ()
    strips: Sequence[Strip] = ()
    gains: Sequence[float] = ()
    has_centred_differences: bool = False

    @property
    def H(self) -> "Split":
        return replace(
            self,
            domain=self.image,
            image=self.domain,
            serial=[
                Placed(column, row, pylops.aslinearoperator(each).H) for row, column, each in self.serial
            ],
            joint=[Placed(column, row, each.H) for row, column, each in self.joint],
            strips=[each.H for each in self.strips],
        )

    def scaled(self, factor: complex) -> "Split":
        if self.joint:
            return move(self.image, self.image).scaled(factor).after(self)
        return replace(
            self,
            serial=[
                Placed(row, column, factor * pylops.aslinearoperator(each))
                for row, column, each in self.serial
            ],
            strips=[each._replace(scale=factor * each.scale) for each in self.strips],
            gains=[abs(factor) * gain for gain in self.gains],
        )

    def after(self, inner: "Split") -> "Split":
        """This operator applied to the image of ``inner``, however that is split."""
        chain = Chain(self, inner.fitted(inner.domain, self.domain))
        return Split(inner.domain, self.image, joint=[Placed(0, 0, chain)])

    def fitted(self, domain: Layout, image: Layout) -> "Split":
        """The same operator between vectors that may be split in other ways."""
        split = self if domain.holds_like(self.domain) else self.after(move(domain, self.domain))
        split = split if image.holds_like(self.image) else move(self.image, image).after(split)
        return replace(split, domain=domain, image=image)


def sharing(split: Split) -> Split:
    """Complete an operator whose ranks each read a mirrored vector and give their part of a scattered one."""
    return split.after(Split(split.domain, split.domain, joint=[Placed(0, 0, Sharing(split.domain))]))


def stencil(domain: Layout, image: Layout, rows: Iterable[tuple[int, int, dict[int, float]]]) -> Split:
    """``y[i] = sum of weight * x[i + offset]`` for each range of ``i`` and its weights by offset."""
    rank, strips = domain.team.rank, []
    sources, targets = domain.segments(), image.segments()
    for start, stop, taps in rows:
        # Cut wherever an owner changes, so that the taps of one range have one length and a kernel fuses them.
        edges = {each.start for each in targets} | {
            each.start - offset for each in sources for offset in taps
        }
        for first, last in pairwise([start, *sorted(edge for edge in edges if start < edge < stop), stop]):
            receiver, row = _owner(targets, first)
            for offset, weight in taps.items():
                sender, column = _owner(sources, first + offset)
                if rank in (receiver, sender):
                    strips.append(Strip(receiver, row, sender, column, last - first, weight))
    return Split(domain, image, strips=strips, gains=[1.0])


def _owner(segments: list[Segment], index: int) -> tuple[int, int]:
    segment = segments[bisect_right(segments, index, key=lambda each: each.start) - 1]
    return segment.rank, segment.offset + index - segment.start


def move(source: Layout, target: Layout) -> Split:
    """The identity, between two ways of holding a vector."""
    rank = source.team.rank
    if source.holds_like(target):
        strips = [Strip(rank, 0, rank, 0, source.held, 1.0)] if source.held else []
        return Split(source, target, strips=strips, gains=[1.0])
    if target.mirrored:
        return move(target, source).H
    if source.mirrored:
        own = [each for each in target.segments() if each.rank == rank]
        strips = [Strip(rank, each.offset, rank, each.start, each.stop - each.start, 1.0) for each in own]
        return sharing(Split(source, target, strips=strips, gains=[1.0]))
    return stencil(source, target, [(0, source.size, {0: 1.0})])


def blocks(members: Sequence[Split], down: bool, across: bool) -> Split:
    """Operators one below the other, side by side, both (a block diagonal) or neither (a sum)."""
    domains, images = [each.domain for each in members], [each.image for each in members]
    domain = Layout.stack(domains) if across else favourite(domains)
    image = Layout.stack(images) if down else favourite(images)
    serial, joint, strips = [], [], []
    rank, rows, columns = domain.team.rank, [0] * domain.team.size, [0] * domain.team.size
    members = [
        each.fitted(
            replace(each.domain, mirrored=domain.mirrored) if across else domain,
            replace(each.image, mirrored=image.mirrored) if down else image,
        )
        for each in members
    ]
    for member in members:
        serial += [
            Placed(row + rows[rank], column + columns[rank], each) for row, column, each in member.serial
        ]
        joint += [
            Placed(row + rows[rank], column + columns[rank], each) for row, column, each in member.joint
        ]
        strips += [
            each._replace(row=each.row + rows[each.receiver], column=each.column + columns[each.sender])
            for each in member.strips
        ]
        rows = [row + down * member.image.held_by(each) for each, row in enumerate(rows)]
        columns = [column + across * member.domain.held_by(each) for each, column in enumerate(columns)]
    gains = [gain for each in members for gain in each.gains]
    centred = any(each.has_centred_differences for each in members)
    return Split(domain, image, serial, joint, strips, gains, centred)


def favourite(layouts: Sequence[Layout]) -> Layout:
    """One layout for a vector that several operators take. It is mirrored if any of them needs it whole."""
    return next((each for each in layouts if each.mirrored), layouts[0])
