"""Which rank holds which entries of a vector."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import Any, NamedTuple

from .team import MpiTeam


class Segment(NamedTuple):
    """The entries ``start`` to ``stop`` of the whole vector, which ``rank`` holds from ``offset`` on."""

    start: int
    stop: int
    rank: int
    offset: int


@dataclass(frozen=True)
class Part:
    """One DistributedArray. ``counts`` are each rank's entries when it is scattered.

    ``grid`` is the shape that an operator gives to a flat array.
    """

    shape: tuple[int, ...]
    counts: tuple[int, ...]
    broadcast: bool = False
    grid: tuple[int, ...] = field(default=(), compare=False)

    @classmethod
    def by_rows(cls, shape: Sequence[int], ranks: int, broadcast: bool = False) -> "Part":
        """Split as pylops-mpi does: along the first axis, with the spare rows on the first ranks."""
        shape = tuple(map(int, shape))
        rows, spare = divmod(shape[0], ranks)
        return cls(
            shape, tuple((rows + (rank < spare)) * math.prod(shape[1:]) for rank in range(ranks)), broadcast
        )

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(frozen=True)
class Layout:
    """A vector as parts end to end. A rank's local vector is its own entries of each part, in that order.

    Every rank holds all of a ``mirrored`` vector. In any other, broadcast parts too are held scattered.
    ``nesting`` is None for a DistributedArray, and a tuple of its members' nestings for a stack.
    """

    team: MpiTeam = field(repr=False)
    parts: tuple[Part, ...]
    nesting: Any = None
    mirrored: bool = False

    @classmethod
    def of(cls, team: MpiTeam, part: Part) -> "Layout":
        return cls(team, (part,), None, part.broadcast)

    @classmethod
    def scattered(cls, team: MpiTeam, counts: Sequence[int]) -> "Layout":
        return cls.of(team, Part((int(sum(counts)),), tuple(map(int, counts))))

    @classmethod
    def by_rows(cls, team: MpiTeam, dims: Sequence[int]) -> "Layout":
        part = Part.by_rows(dims, team.size)
        return cls.of(team, Part((part.size,), part.counts, grid=part.shape))

    @classmethod
    def broadcast(cls, team: MpiTeam, size: int) -> "Layout":
        return cls.of(team, Part.by_rows((size,), team.size, broadcast=True))

    @classmethod
    def stack(cls, members: Sequence["Layout"]) -> "Layout":
        parts = tuple(part for member in members for part in member.parts)
        nesting = tuple(member.nesting for member in members)
        return cls(members[0].team, parts, nesting, all(member.mirrored for member in members))

    @classmethod
    def from_record(cls, team: MpiTeam, record: Any) -> "Layout":
        def frozen(item: Any) -> Any:
            return tuple(map(frozen, item)) if isinstance(item, list) else item

        parts, nesting, mirrored = frozen(record)
        return cls(team, tuple(Part(*part) for part in parts), nesting, mirrored)

    def record(self) -> Any:
        """The layout as JSON can hold it."""
        return [[part.shape, part.counts, part.broadcast] for part in self.parts], self.nesting, self.mirrored

    @property
    def size(self) -> int:
        return sum(part.size for part in self.parts)

    def held_by(self, rank: int) -> int:
        return self.size if self.mirrored else sum(part.counts[rank] for part in self.parts)

    @property
    def held(self) -> int:
        return self.held_by(self.team.rank)

    @property
    def length(self) -> int:
        """The size of the solver's block. A rank that holds nothing gets idle entries, as no block is empty."""
        return self.held or len(self.parts)

    @property
    def share(self) -> float:
        """1 if this rank's entries count in a sum over the team, and else 0."""
        return float(self.team.rank == 0 if self.mirrored else self.held > 0)

    def segments(self) -> list[Segment]:
        """Every rank's entries in the order of the whole vector. Of a mirrored vector, this rank's own."""
        if self.mirrored:
            return [Segment(0, self.size, self.team.rank, 0)]
        segments, start, offsets = [], 0, [0] * self.team.size
        for part in self.parts:
            for rank, count in enumerate(part.counts):
                if count:
                    segments.append(Segment(start, start + count, rank, offsets[rank]))
                start, offsets[rank] = start + count, offsets[rank] + count
        return segments

    def holds_like(self, other: "Layout") -> bool:
        """Whether every rank's local vector means the same in both."""
        return self.mirrored == other.mirrored and self.segments() == other.segments()

    def each_part(self) -> Iterator[tuple["Layout", slice]]:
        """Each part as it is held, and its place in the local vector."""
        alone = [Layout(self.team, (part,), None, self.mirrored) for part in self.parts]
        for layout, stop in zip(alone, accumulate(each.held for each in alone), strict=True):
            yield layout, slice(stop - layout.held, stop)

    def flat(self) -> "Layout":
        """The same with 1-D parts, as operators take them."""
        return replace(self, parts=tuple(replace(part, shape=(part.size,)) for part in self.parts))

    def aligned(self) -> "Layout":
        """With every part split as the first is, if they are of one size, so that groups stay on one rank."""
        if len({part.size for part in self.parts}) > 1:
            return self
        return replace(self, parts=(self.parts[0],) * len(self.parts))
