"""Between pylops-mpi's arrays and flat local vectors."""

import copy
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from pylops_mpi import DistributedArray, Partition, StackedDistributedArray
from pylops_mpi.DistributedArray import local_split

from .description import SplitOperator
from .layout import Layout, Part
from .splits import move
from .team import MpiTeam


def layout_of(team: MpiTeam, array: Any, name: str) -> Layout:
    """How a DistributedArray or a stack of them is split. All ranks must ask together."""
    if isinstance(array, StackedDistributedArray):
        return Layout.stack([layout_of(team, member, name) for member in array.distarrays])
    if not isinstance(array, DistributedArray):
        raise TypeError(
            f"{name} is a {type(array).__name__}. It must be a DistributedArray or a stack of them."
        )
    if array.engine != "numpy":
        raise TypeError(f'{name} has the engine "{array.engine}". Pass NumPy data: GPUs are not supported.')
    if array.mask is not None:
        raise ValueError(f"{name} has a mask, so it is several vectors. Solve each on its own base_comm.")
    shape, broadcast = tuple(map(int, array.global_shape)), array.partition is not Partition.SCATTER
    if array.axis % len(shape) and not broadcast:
        raise ValueError(f"{name} is split along axis {array.axis}. Pass {name}.redistribute(0).")
    kinds, counts = zip(*team.gather(((shape, broadcast), array.local_array.size)), strict=True)
    if len(set(kinds)) > 1:
        raise ValueError(f"{name} has another global shape or partition on some ranks. Make them agree.")
    return Layout.of(team, Part.by_rows(shape, team.size, True) if broadcast else Part(shape, counts))


def local_values(array: Any, layout: Layout) -> np.ndarray:
    """This rank's entries of an array that has that layout, without a copy where it has one part."""
    pieces = [
        own_entries(leaf.local_array, held) if held.parts[0].broadcast else leaf.local_array.ravel()
        for leaf, (held, _) in zip(_leaves(array), layout.each_part(), strict=True)
    ]
    return _joined(pieces)


def own_entries(whole: np.ndarray, layout: Layout) -> np.ndarray:
    """This rank's entries of a vector that it has in full."""
    flat = whole.ravel()
    pieces = [flat[each.start : each.stop] for each in layout.segments() if each.rank == layout.team.rank]
    return _joined(pieces or [flat[:0]])


def _joined(pieces: list[np.ndarray]) -> np.ndarray:
    if len(pieces) == 1:
        return pieces[0]
    return (np.ma if any(map(np.ma.isMaskedArray, pieces)) else np).concatenate(pieces)


def moved(values: np.ndarray, source: Layout, target: Layout) -> np.ndarray:
    """Local values, held another way. All ranks must ask together."""
    if source.holds_like(target):
        return values
    values = source.team.in_common_dtype(values)
    operator = SplitOperator(move(source, target), "A change of split", False, padded=False)
    return operator.build(values.dtype, values.dtype, False).forward(values)


def _leaves(array: Any) -> Iterator[Any]:
    """The DistributedArrays in a stack."""
    if isinstance(array, StackedDistributedArray):
        for member in array.distarrays:
            yield from _leaves(member)
    else:
        yield array


class Wrapper:
    """Makes pylops-mpi arrays of one layout around local vectors, with no copy.

    Given local shapes, their constructor talks to the other ranks. So an evenly split one is cloned and amended.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout, self._parts = layout, list(layout.each_part())
        self._templates = [self._template(part) for part in layout.parts]

    def _template(self, part: Part) -> Any:
        team, row = self.layout.team, part.shape[1:]
        partition = Partition.BROADCAST if part.broadcast else Partition.SCATTER
        nothing = np.broadcast_to(0.0, local_split(part.shape, team.base, partition, 0))
        template = DistributedArray(part.shape, team.base, partition=partition, local_array=nothing)
        if not part.broadcast:
            template._local_shape = (part.counts[team.rank] // math.prod(row), *row)
        return template

    def __call__(self, values: np.ndarray) -> Any:
        arrays = []
        for template, (held, place) in zip(self._templates, self._parts, strict=True):
            local = moved(values[place], held, Layout.of(held.team, held.parts[0]))
            leaf = copy.copy(template)
            leaf._local_array, leaf.dtype = local.reshape(template.local_shape), local.dtype
            arrays.append(leaf)
        return self._nested(iter(arrays), self.layout.nesting)

    def _nested(self, arrays: Iterator[Any], nesting: Any) -> Any:
        if nesting is None:
            return next(arrays)
        return StackedDistributedArray(
            [self._nested(arrays, each) for each in nesting], self.layout.team.base
        )


class Reader:
    """Reads what a user's code returns into one layout. That code may split it in any way, but always the same."""

    def __init__(self, layout: Layout, name: str) -> None:
        self.layout, self.name = layout, name
        self._found: Layout | None = None

    def __call__(self, array: Any) -> np.ndarray:
        if self._found is None:
            self._found = layout_of(self.layout.team, array, f"What {self.name} returned")
        values = local_values(array, self._found)
        if (self._found.size, self._found.held) != (self.layout.size, values.size):
            raise ValueError(f"{self.name} must return {self.layout.size} entries, always split alike.")
        return moved(values, self._found, self.layout)
