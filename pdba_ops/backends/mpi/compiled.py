"""The compiled backend on one rank. A neighbour's entries arrive in ghost cells, which the kernels read."""

import numpy as np

from ...adapters.mpi.maps import Halo, RankMap
from ...arrays import aligned_zeros, reals
from ...maps.bands import Bands, shifted
from ...model.form import Block, Form, Link
from ..base import Backend
from ..compiled.backend import CompiledBackend
from ..compiled.plan import Plan
from .backend import InStep


class _RankPlan(Plan):
    """Ghost cells lie behind the flat vector, where bands reach them and sums do not.

    ``ghosts[adjoint]`` lists each halo of those products, the block that it reads, and its cells.
    """

    def __init__(self, form: Form) -> None:
        self.team, self.end = form.team, form.length
        self.ghosts: tuple[list[tuple[Halo, Block, slice]], ...] = [], []
        super().__init__(form)

    def _link_bands(self, link: Link) -> list[Bands] | None:
        bands = super()._link_bands(link)
        # Kernels and called maps send their messages in different orders.
        return bands if all(self.team.gather(bands is not None)) else None

    def _ghost_bands(self, link: Link, source: Block, adjoint: bool) -> Bands:
        if not isinstance(link.map, RankMap) or not (halo := link.map.halos[adjoint]).peers:
            return []
        cells = slice(self.end, self.end + halo.size * reals(source.dtype))
        self.end = cells.stop
        self.ghosts[adjoint].append((halo, source, cells))
        return shifted(halo.bands(link.map.shape[adjoint]), 0, cells.start) if halo.size else []


class _WithGhosts(CompiledBackend):
    _plan: _RankPlan
    _plan_type = _RankPlan

    def allocate(self, start: np.ndarray) -> None:
        super().allocate(self._copy(start))

    def take_over(self, other: Backend) -> None:
        super().take_over(other)
        self._adopt(self._copy(self._x), self._copy(self.output), self._ltv, self._ltb)

    def _copy(self, flat: np.ndarray) -> np.ndarray:
        own = aligned_zeros(self._plan.end, flat.dtype)[: flat.size]
        own[:] = flat
        return own

    def _before_products(self, flat: np.ndarray, adjoint: bool) -> None:
        longer = np.lib.stride_tricks.as_strided(flat, (self._plan.end,))  # as `_copy` has made it
        for halo, source, cells in self._plan.ghosts[adjoint]:
            halo.fetch(source.view(flat), longer[cells].view(source.dtype))

    def forward(self, link: Link, x: np.ndarray) -> dict[int, np.ndarray]:
        images = super().forward(link, x)
        if link in self._plan.rows and isinstance(link.map, RankMap):
            link.map.halos[0].add(x, *images.values())
        return images

    def adjoint(self, link: Link, duals: dict[int, np.ndarray]) -> np.ndarray:
        out = super().adjoint(link, duals)
        if link in self._plan.rows and isinstance(link.map, RankMap):
            for branch in link.branches:
                link.map.halos[1].add(duals[branch.dual], out)
        return out


class RankCompiledBackend(InStep, _WithGhosts):
    """The compiled backend on one rank."""
