"""A distributed problem as this rank's local one, and the way back to distributed arrays."""

import copy
import zlib
from typing import Any

import numpy as np

from ..arrays import as_floating
from ..backends import Backend, choose_backend
from ..backends.placement import Placement
from ..model.spaces import Starts, each_start
from ..model.standard_form import StandardForm
from .arrays import Wrapper, layout_of, local_values, moved, own_entries
from .backend import RankNumpyBackend
from .discovery import MPI_ARRAYS, MPI_OPERATORS, mpi_objects
from .layout import Layout
from .lowering import RankLowering, local_terms
from .maps import LocalMap, favourite, move
from .operators import RankOperator, knows_its_split, precision, translate
from .team import MpiTeam
from .terms import Site, has_groups

Layouts = list[Layout | None]


class MpiPlacement(Placement):
    """The solver holds each vector as its operators like it, and shows it split as its start was."""

    team: MpiTeam

    def read(self, x0: Any, y0: Any) -> tuple[Starts, Starts]:
        given = each_start(x0, self.given._f, "x0"), each_start(y0, self.given._g, "y0")
        x, y = (
            [
                layout_of(self.team, start, label) if isinstance(start, MPI_ARRAYS) else None
                for start, label in side
            ]
            for side in given
        )
        self._localise(x, y, given[0][0][0])
        x_starts, y_starts = (
            [self._start(start, label, site) for (start, label), site in zip(side, sites, strict=True)]
            for side, sites in zip(given, self._sites, strict=True)
        )
        return x_starts, y_starts

    def record(self) -> dict[str, Any]:
        return {"splits": [[site.given.record() for site in sites] for sites in self._sites]}

    def recall(self, header: dict[str, Any]) -> None:
        x, y = ([Layout.from_record(self.team, each) for each in side] for side in header["splits"])
        if (len(x), len(y)) != (len(self.given._f), len(self.given._g)):
            raise ValueError(
                "The checkpoint is for a problem with other terms. Build it as it was when saved."
            )
        self._localise([*x], [*y], None)

    def lower(self, x0: Starts, y0: Starts) -> StandardForm:
        return RankLowering(self.team, self.problem, x0, y0).checked_form()

    def backend(self, form: StandardForm, choice: str, threads: int | None) -> Backend:
        if choose_backend(max(self.team.gather(form.length)), choice) == "numpy":
            return RankNumpyBackend(form)
        from .compiled import RankCompiledBackend

        return RankCompiledBackend(form, threads or (1 if self.team.shares_a_node else None))

    def _shown(self, side: int, arrays: list[np.ndarray]) -> list[Any]:
        return [
            wrap(moved(array.ravel()[: site.layout.held], site.layout, site.given))
            for array, site, wrap in zip(arrays, self._sites[side], self._wrappers[side], strict=True)
        ]

    def _start(self, start: Any, label: str, site: Site) -> np.ndarray | None:
        layout = site.layout
        if len(set(self.team.gather(start is None))) > 1:
            raise ValueError(f"{label} is None on some ranks only. Pass it on all or on none.")
        if start is None:
            return None
        if isinstance(start, MPI_ARRAYS):
            values = moved(as_floating(local_values(start, site.given), label), site.given, layout)
        elif (whole := as_floating(start, label)).size == layout.size:
            values = own_entries(whole, layout)
        else:
            raise ValueError(
                f"{label} has {whole.size} entries, but {site.name} takes {layout.size}. "
                "Pass a DistributedArray, or the whole vector."
            )
        values = self.team.in_common_dtype(values)
        if layout.mirrored:
            self.team.require_same(**{f"{label}, which is broadcast,": zlib.crc32(values.tobytes())})
        if layout.mirrored and len(site.given.parts) == 1:
            return values.reshape(site.given.parts[0].shape)
        return values if layout.held else np.zeros(layout.length, values.dtype)

    def _localise(self, x: Layouts, y: Layouts, first_start: Any) -> None:
        """Choose every vector's layout, and build the local problem on them."""
        given, team = self.given, self.team
        f, g = given._f, given._g
        maps: dict[tuple[int, int], LocalMap] = {}
        if not given._grid and x[0] is None and first_start is not None:  # nothing else need tell the size
            x = [Layout.by_rows(team, (np.size(first_start),))]
        unknowns = [self._unknown(i, x[i], maps) for i in range(len(f))]
        rows = []
        for k, (term, name) in enumerate(zip(g.terms, g.names, strict=True)):
            natural = favourite([each.image for (row, _), each in maps.items() if row == k])
            rows.append(_site(name, natural, y[k], has_groups(term), "y0"))
        self._sites = unknowns, rows
        self._wrappers = [[Wrapper(site.given) for site in sites] for sites in self._sites]

        self.problem = local = copy.copy(given)
        local._f, local._g, local._grid = local_terms(f, unknowns), local_terms(g, rows), {}
        for (k, i), each in maps.items():
            source, name = given._grid.get((k, i), (None, "L"))
            dtype = np.dtype(float) if source is None else precision(source)
            local._grid[k, i] = RankOperator(each.fitted(unknowns[i].layout, rows[k].layout), dtype), name
        team.require_same(check_adjoint=given._check_adjoint)

    def _unknown(self, i: int, start: Layout | None, maps: dict[tuple[int, int], LocalMap]) -> Site:
        """The site of an unknown. Its operators' maps are added to ``maps``."""
        given, team = self.given, self.team
        term, name = given._f.terms[i], given._f.names[i]
        column = {key: entry for key, entry in given._grid.items() if key[1] == i}
        direct = [term] if given._grid else [term, *given._g.terms]
        for operator, label in column.values():
            if start is not None and operator.shape[1] != start.size:
                raise ValueError(
                    f"x0{name[1:]} has {start.size} entries, but {label} takes {operator.shape[1]}."
                )
        known = {
            key: translate(team, *entry, None) for key, entry in column.items() if knows_its_split(entry[0])
        }
        wanted = [each.domain for each in known.values()]
        wanted += [
            translate(team, each.Op, f"Op of {name}", None).domain
            for each in direct
            if knows_its_split(getattr(each, "Op", None))
        ]
        if start is not None and start.mirrored:
            wanted.append(start)
        layout = favourite(wanted) if wanted else start or _layout_of_data(team, direct, name)
        for key in sorted(column, key=lambda key: not isinstance(column[key][0], MPI_OPERATORS)):
            maps[key] = known.get(key) or translate(team, *column[key], layout)
            if not wanted and isinstance(column[key][0], MPI_OPERATORS):
                wanted.append(layout := maps[key].domain)
            layout = layout or maps[key].domain
        if layout is None:
            raise ValueError(f"Nothing tells how many entries {name} takes. Pass a distributed x0.")
        site = _site(name, layout, start, any(map(has_groups, direct)), "x0")
        if not given._grid:
            maps.update({(k, 0): move(site.layout, site.layout) for k in range(len(given._g))})
        return site


def _site(name: str, natural: Layout, start: Layout | None, grouped: bool, label: str) -> Site:
    if start is not None and start.size != natural.size:
        raise ValueError(f"{label}{name[1:]} has {start.size} entries, but {name} takes {natural.size}.")
    held = favourite([natural, start or natural])
    return Site(name, held.aligned() if grouped else held, start or natural)


def _layout_of_data(team: MpiTeam, terms: list[Any], name: str) -> Layout | None:
    """The layout of the first distributed array that the terms hold for their own vector."""
    holders = [
        each.x0 if getattr(each, "Op", None) is not None and hasattr(each, "x0") else each for each in terms
    ]
    for holder in holders:
        candidates = [holder, *getattr(holder, "__dict__", {}).values(), *mpi_objects(holder)]
        for each in candidates:
            if isinstance(each, MPI_ARRAYS):
                return layout_of(team, each, f"The data of {name}")
    return None
