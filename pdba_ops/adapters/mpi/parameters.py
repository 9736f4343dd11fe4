"""What a parameter array means on a distributed vector, and this rank's entries of it."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .arrays import layout_of, local_values, moved, own_entries
from .discovery import is_mpi_array
from .layout import Layout, Part


class _Reading(NamedTuple):
    """One meaning that the sizes allow. ``is_shown`` says that the array has the axes of that meaning."""

    words: str
    is_whole: bool
    is_shown: bool
    take: Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Vector:
    """A term's vector: as the solver holds it, and as the user split it."""

    name: str
    layout: Layout
    given: Layout

    def entries(self, parameters: dict[str, Any]) -> dict[str, np.ndarray]:
        """This rank's entries of each parameter that fits the vector. All ranks must ask together."""
        everyones = self.layout.team.gather({key: _summary(value) for key, value in parameters.items()})
        found = {}
        for key in dict.fromkeys(key for summaries in everyones for key in summaries):
            what, summaries = f"{self.name}: {key.rpartition('.')[2]}", [each.get(key) for each in everyones]
            if "distributed" in summaries:
                found[key] = self._distributed(parameters.get(key), what)
            elif (values := self._plain(parameters.get(key), summaries, what)) is not None:
                found[key] = values
        return found

    def _one_part(self) -> Layout | None:
        """The layout of each part of a stack, if they are all alike. A parameter may cover just one."""
        alike = len(self.layout.parts) > 1 and len({part.counts for part in self.layout.parts}) == 1
        return next(self.layout.each_part())[0] if alike else None

    def _tiled(self, values: np.ndarray) -> np.ndarray:
        return np.tile(values.ravel(), len(self.layout.parts))

    def _moved(self, values: np.ndarray, source: Layout, target: Layout) -> np.ndarray:
        data = moved(np.ma.getdata(values).ravel(), source, target)
        if not any(source.team.gather(np.ma.is_masked(values))):
            return data
        return np.ma.array(data, mask=moved(np.ma.getmaskarray(values).ravel(), source, target) > 0)

    def _distributed(self, array: Any, what: str) -> np.ndarray:
        found, part = layout_of(self.layout.team, array, what), self._one_part()
        if found.size == self.layout.size:
            return self._moved(local_values(array, found), found, self.layout)
        if part is not None and found.size == part.size:
            return self._tiled(self._moved(local_values(array, found), found, part))
        raise ValueError(f"{what} has {found.size} entries, but the vector here has {self.layout.size}.")

    def _plain(self, array: Any, summaries: list[Any], what: str) -> np.ndarray | None:
        shapes = [() if each is None else each[0] for each in summaries]
        if all(np.prod(shape) == 1 for shape in shapes):
            return None
        is_same, readings = (
            len(set(summaries)) == 1,
            self._readings(shapes, by_group=what.endswith(" of L21")),
        )
        if not is_same:
            readings = [each for each in readings if not each.is_whole] or readings
        readings = [each for each in readings if each.is_shown] or readings
        if self.layout.mirrored and all(each.is_whole for each in readings):
            if not is_same:
                raise ValueError(
                    f"{what} differs between the MPI ranks, but its vector is broadcast. Make it agree."
                )
            return None
        if not readings or array is None:
            return None
        ours, theirs = ([n for n in each if n > 1] for each in (self.given.parts[0].shape, np.shape(array)))
        if (
            np.size(array) == self.given.size == self.given.parts[0].size
            and len(ours) == len(theirs)
            and ours != theirs
        ):
            raise ValueError(
                f"{what} has shape {np.shape(array)}, but the start has shape {self.given.parts[0].shape}. "
                "Transpose it, or flatten it if C order is what you mean."
            )
        first, *others = (each.take(np.asanyarray(array)) for each in readings)
        if others and not all(self.layout.team.gather(all(_are_equal(first, each) for each in others))):
            raise ValueError(
                f"{what} has shape {shapes[0]} on every rank, so it may be "
                f"{' or '.join(each.words for each in readings)}. Pass a DistributedArray, or the whole array "
                f"with all {self.layout.size} entries."
            )
        return first

    def _readings(self, shapes: list[tuple[int, ...]], by_group: bool) -> list[_Reading]:
        """The meanings that arrays of these shapes, one on each rank, may have."""
        layout, given, part, shape = self.layout, self.given, self._one_part(), shapes[0]
        sizes = [int(np.prod(each)) for each in shapes]
        grids = [each.grid or each.shape for each in (*given.parts, *layout.parts)]

        def are_slices(of: Layout, or_numbers: bool = False) -> bool:
            fitting = (
                size == of.held_by(rank) or (or_numbers and size == 1) for rank, size in enumerate(sizes)
            )
            return not of.mirrored and all(fitting)

        readings = []
        if set(sizes) == {layout.size}:
            return [_Reading("the whole", True, True, lambda array: own_entries(array, layout))]
        is_stack = len(shape) > 1 and shape[0] == len(layout.parts) > 1
        if are_slices(given) and not given.holds_like(layout):
            readings.append(
                _Reading("a slice", False, is_stack, lambda array: self._moved(array, given, layout))
            )
        elif are_slices(layout, or_numbers=True):
            readings.append(_Reading("each rank's slice", False, is_stack, np.ravel))
        if part is not None and set(sizes) == {part.size}:
            is_shown = by_group or (len(shape) > 1 and shape in grids)
            words = "the whole of one array of the stack"
            readings.append(
                _Reading(words, True, is_shown, lambda array: self._tiled(own_entries(array, part)))
            )
        elif part is not None and are_slices(part):
            readings.append(_Reading("a slice of one array of the stack", False, False, self._tiled))
        if len(given.parts) == 1 and len(set(shapes)) == 1 and _broadcasts(shape, given.parts[0]):
            is_shown = len(shape) == len(given.parts[0].shape)
            readings.append(_Reading("broadcast against the start", True, is_shown, self._broadcast))
        return readings

    def _broadcast(self, array: np.ndarray) -> np.ndarray:
        def own(values: np.ndarray) -> np.ndarray:
            flat = np.broadcast_to(values, self.given.parts[0].shape).flat  # copies only what is asked for
            segments = [each for each in self.layout.segments() if each.rank == self.layout.team.rank]
            return np.concatenate([flat[:0], *(flat[each.start : each.stop] for each in segments)])

        values = own(np.ma.getdata(array))
        return np.ma.array(values, mask=own(np.ma.getmaskarray(array))) if np.ma.is_masked(array) else values


def _summary(parameter: Any) -> Any:
    if is_mpi_array(parameter):
        return "distributed"
    array = np.ascontiguousarray(np.ma.filled(parameter, 0))
    return (
        array.shape,
        zlib.crc32(array.data),
        zlib.crc32(np.ascontiguousarray(np.ma.getmask(parameter)).data),
    )


def _broadcasts(shape: tuple[int, ...], part: Part) -> bool:
    pairs = zip(reversed(shape), reversed(part.shape), strict=False)
    return len(shape) <= len(part.shape) and all(length in (1, full) for length, full in pairs)


def _are_equal(first: np.ndarray, second: np.ndarray) -> bool:
    return np.array_equal(
        np.ma.filled(first * 1.0, np.nan), np.ma.filled(second * 1.0, np.nan), equal_nan=True
    )
