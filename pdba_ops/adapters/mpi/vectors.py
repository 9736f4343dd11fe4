"""The choice of a layout for every vector of a problem."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from .arrays import layout_of
from .discovery import is_mpi_array, is_mpi_operator, mpi_objects
from .layout import Layout
from .operators import knows_its_split, translate
from .parameters import Vector
from .splits import Split, favourite, move
from .team import MpiTeam
from .terms import group_rows


class Slot(NamedTuple):
    """A term, and the layout of its start if that is known."""

    term: Any
    name: str
    start: Layout | None
    start_name: str


class Vectors:
    """The unknowns ``x``, the arguments ``y`` of the g, and the operators' ``splits`` between them.

    The solver holds each vector as its operators like it. ``grid`` is the problem's, and is empty without L.
    """

    def __init__(
        self,
        team: MpiTeam,
        f: Sequence[Slot],
        g: Sequence[Slot],
        grid: dict[tuple[int, int], tuple[Any, str]],
    ) -> None:
        self.team, self.splits = team, dict[tuple[int, int], Split]()
        columns: list[dict[tuple[int, int], tuple[Any, str]]] = [{} for _ in f]
        for key, entry in grid.items():
            columns[key[1]][key] = entry
        self.x = [
            self._unknown(slot, [] if grid else g, column) for slot, column in zip(f, columns, strict=True)
        ]
        if not grid:
            self.splits = {(k, 0): move(self.x[0].layout, self.x[0].layout) for k in range(len(g))}
        images: list[list[Layout]] = [[] for _ in g]
        for (k, _), split in self.splits.items():
            images[k].append(split.image)
        self.y = [_vector(slot, favourite(each), [slot.term]) for slot, each in zip(g, images, strict=True)]
        self.splits = {
            (k, i): split.fitted(self.x[i].layout, self.y[k].layout) for (k, i), split in self.splits.items()
        }

    def _unknown(self, f: Slot, g: Sequence[Slot], column: dict[tuple[int, int], tuple[Any, str]]) -> Vector:
        """``g`` are the terms that take the unknown itself. The operators of ``column`` are added to `splits`."""
        team, start, direct = self.team, f.start, [each.term for each in (f, *g)]
        for operator, label in column.values():
            if start is not None and operator.shape[1] != start.size:
                raise ValueError(
                    f"{f.start_name} has {start.size} entries, but {label} takes {operator.shape[1]}."
                )
        known = {
            key: translate(team, *entry, None) for key, entry in column.items() if knows_its_split(entry[0])
        }
        wanted = [each.domain for each in known.values()]
        wanted += [
            translate(team, each.Op, f"Op of {f.name}", None).domain
            for each in direct
            if knows_its_split(getattr(each, "Op", None))
        ]
        if start is not None and start.mirrored:
            wanted.append(start)
        layout = favourite(wanted) if wanted else start or _layout_of_data(team, direct, f.name)
        for key in sorted(column, key=lambda key: not is_mpi_operator(column[key][0])):
            self.splits[key] = split = known.get(key) or translate(team, *column[key], layout)
            if not wanted and is_mpi_operator(column[key][0]):
                wanted.append(layout := split.domain)
            layout = layout or split.domain
        if layout is None:
            raise ValueError(f"Nothing tells how many entries {f.name} takes. Pass a distributed x0.")
        return _vector(f, layout, direct)


def _vector(slot: Slot, natural: Layout, terms: list[Any]) -> Vector:
    start = slot.start or natural
    if start.size != natural.size:
        raise ValueError(f"{slot.start_name} has {start.size} entries, but {slot.name} takes {natural.size}.")
    held = favourite([natural, start])
    return Vector(slot.name, held.aligned() if max(map(group_rows, terms)) > 1 else held, start)


def _layout_of_data(team: MpiTeam, terms: list[Any], name: str) -> Layout | None:
    """The layout of the first distributed array that the terms hold for their own vector."""
    for term in terms:
        holder = term.x0 if getattr(term, "Op", None) is not None and hasattr(term, "x0") else term
        for each in (holder, *getattr(holder, "__dict__", {}).values(), *mpi_objects(holder)):
            if is_mpi_array(each):
                return layout_of(team, each, f"The data of {name}")
    return None
