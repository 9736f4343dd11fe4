"""A distributed problem as this rank's local one, and the way back to distributed arrays."""

import copy
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...adapters.mpi import arrays
from ...adapters.mpi.discovery import is_mpi_array
from ...adapters.mpi.layout import Layout
from ...adapters.mpi.parameters import Vector
from ...adapters.mpi.team import MpiTeam
from ...adapters.mpi.vectors import Slot, Vectors
from ...checks import as_floating
from ...model import user_vectors
from ...model.form import Form
from ...model.spaces import Starts
from ..base import Backend
from ..costs import can_compile
from ..placement import Placement
from .backend import RankNumpyBackend
from .lowering import RankLowering

_WHOLE_START = "_pdba_ops_start"


class MpiPlacement(Placement):
    """The solver holds each vector as its operators like it, and shows it split as its start was."""

    team: MpiTeam
    _vectors: tuple[list[Vector], ...] = ()

    def read(self, x0: Any, y0: Any) -> tuple[Starts, Starts]:
        given = self.given._f.starts(x0, "x0"), self.given._g.starts(y0, "y0")
        if not self._vectors:  # the first starts settle the layouts, and later ones are brought into them
            x, y = ([self._layout_of(*start) for start in side] for side in given)
            if not self.given._grid and x[0] is None and (first := given[0][0][0]) is not None:
                x = [Layout.by_rows(self.team, (np.size(first),))]  # nothing else need tell the size
            self._localise(x, y)
        x_starts, y_starts = (
            [self._start(*start, vector) for start, vector in zip(side, vectors, strict=True)]
            for side, vectors in zip(given, self._vectors, strict=True)
        )
        return x_starts, y_starts

    def _layout_of(self, start: Any, label: str) -> Layout | None:
        return arrays.layout_of(self.team, start, label) if is_mpi_array(start) else None

    def record(self) -> dict[str, Any]:
        return {"splits": [[vector.given.record() for vector in side] for side in self._vectors]}

    def recall(self, header: dict[str, Any]) -> None:
        x, y = ([Layout.from_record(self.team, each) for each in side] for side in header["splits"])
        if (len(x), len(y)) != (len(self.given._f), len(self.given._g)):
            raise ValueError(
                "The checkpoint is for a problem with other terms. Build it as it was when saved."
            )
        self._localise(x, y)

    def _localise(self, x: Sequence[Layout | None], y: Sequence[Layout | None]) -> None:
        f, g = (
            [
                Slot(side.terms[i], side.names[i], start, side.label(whole, i))
                for i, start in enumerate(starts)
            ]
            for side, starts, whole in ((self.given._f, x, "x0"), (self.given._g, y, "y0"))
        )
        vectors = Vectors(self.team, f, g, self.given._grid)
        self._vectors = vectors.x, vectors.y
        self._wrappers = [[arrays.Wrapper(vector.given) for vector in side] for side in self._vectors]
        self._lowering = RankLowering(self.given, vectors)
        self.problem = copy.copy(self.given)
        self.problem._f, self.problem._g = self._lowering.f, self._lowering.g

    def _start(self, start: Any, label: str, vector: Vector) -> np.ndarray | None:
        layout = vector.layout
        if len(set(self.team.gather(start is None))) > 1:
            raise ValueError(f"{label} is None on some ranks only. Pass it on all or on none.")
        if start is None:
            return None
        split = self._layout_of(start, label)
        values = as_floating(start if split is None else arrays.local_values(start, split), label)
        if (size := values.size if split is None else split.size) != layout.size:
            raise ValueError(
                f"{label} has {size} entries, but {vector.name} takes {layout.size}. "
                "Pass a DistributedArray, or the whole vector."
            )
        values = arrays.own_entries(values, layout) if split is None else arrays.moved(values, split, layout)
        values = self.team.in_common_dtype(values)
        if layout.mirrored:
            self.team.require_same(**{f"{label}, which is broadcast,": zlib.crc32(values.tobytes())})
        if layout.mirrored and len(vector.given.parts) == 1:
            values = values.reshape(vector.given.parts[0].shape)
        elif not layout.held:
            values = np.zeros(layout.length, values.dtype)
        kept: Any = getattr(start, _WHOLE_START, None)
        return kept if all(self.team.gather(kept is not None and np.array_equal(kept, values))) else values

    def lower(self, x0: Starts, y0: Starts, backend_name: str) -> Form:
        return self._lowering.form(x0, y0, stock_products=backend_name == "numpy")

    def backend(self, form: Form, name: str, threads: int | None) -> Backend:
        if all(self.team.gather(name == "compiled" and can_compile())):
            from .compiled import RankCompiledBackend

            if all(self.team.gather(can_compile())):  # numba's own settings are known now
                return RankCompiledBackend(form, threads or (1 if self.team.shares_a_node else None))
        return RankNumpyBackend(form)

    def y(self, form: Form, flat: np.ndarray, for_warm_start: bool = False) -> Any:
        own = user_vectors.dual_arrays(form, flat, for_warm_start)
        y = self._shown(1, [each if each.base is None else each.copy() for each in own])
        for shown, each in zip(y, own, strict=True):
            if each.base is not None:  # it carries the duals of rewritten terms
                setattr(shown, _WHOLE_START, each)
        return self.given._g.wrap(y)

    def _shown(self, side: int, own: list[np.ndarray]) -> list[Any]:
        return [
            wrap(arrays.moved(array.ravel()[: vector.layout.held], vector.layout, vector.given))
            for array, vector, wrap in zip(own, self._vectors[side], self._wrappers[side], strict=True)
        ]
