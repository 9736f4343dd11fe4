"""The compiled backend on one rank. A neighbour's entries arrive in ghost cells, which the kernels read."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pylops
from pylops.linearoperator import _AdjointLinearOperator, _ScaledLinearOperator

from ..backends.compiled.backend import CompiledBackend
from ..backends.compiled.bands import Bands, real_bands, shifted
from ..backends.compiled.plan import Plan, takes_bands
from ..model.standard_form import Block, Link, StandardForm
from .backend import InStep
from .maps import LocalMap, Placed
from .operators import RankOperator


@dataclass
class _Halo:
    """The entries of ``source`` that cross ranks in one product, and the ghost cells that they arrive in."""

    local: LocalMap
    source: Block
    cells: slice

    def fill(self, flat: np.ndarray) -> None:
        assert flat.base is not None
        self.local.fetch(self.source.view(flat), flat.base[self.cells].view(self.source.dtype))


class _RankPlan(Plan):
    """Ghost cells lie behind the flat vector, where bands reach them and sums do not."""

    def __init__(self, form: StandardForm) -> None:
        self.team, self.end = form.team, form.length
        self.forward_halos: list[_Halo] = []
        self.adjoint_halos: list[_Halo] = []
        super().__init__(form)

    def _link_bands(self, link: Link) -> Bands | None:
        source, is_complex = link.operator.source, link.operator.image.kind == "c"
        if not isinstance(source, RankOperator):
            bands = super()._link_bands(link)
        elif takes_bands(link):
            local = source.forward_map
            strips = [
                _as_placed(each.length, each.row, each.column, each.scale)
                for each in local.within(self.team.rank)
            ]
            bands = _bands([*strips, *local.placed], is_complex)
            if not is_complex and any(each.scale.imag for each in local.strips):
                bands = None
        else:
            bands = None
        # Kernels and foreign products send their messages in different orders.
        return bands if all(self.team.gather(bands is not None)) else None

    def _ghost_bands(self, link: Link, block: Block, adjoint: bool) -> Bands:
        source = link.operator.source
        if not isinstance(source, RankOperator):
            return []
        local, reals = source.adjoint_map if adjoint else source.forward_map, 1 + (block.dtype.kind == "c")
        ghosts, count = [], 0
        for each in local.arriving():
            ghosts.append(_as_placed(each.length, each.row, count, each.scale))
            count += each.length
        cells = slice(self.end, self.end + reals * count)
        self.end = cells.stop
        if local.talks:
            (self.adjoint_halos if adjoint else self.forward_halos).append(_Halo(local, block, cells))
        return shifted(_bands(ghosts, reals == 2) or [], 0, cells.start)


def _as_placed(length: int, row: int, column: int, scale: complex) -> Placed:
    return Placed(pylops.Identity(length), row, column, scale)


def _bands(members: Sequence[Placed], is_complex: bool) -> Bands | None:
    bands: Bands = []
    for each in members:
        if not isinstance(each.operator, pylops.LinearOperator):
            return None
        operator = _AdjointLinearOperator(each.operator) if each.flipped else each.operator
        own = real_bands(
            operator if each.scale == 1 else _ScaledLinearOperator(operator, each.scale), is_complex
        )
        if own is None:
            return None
        bands += shifted(own, (1 + is_complex) * each.row, (1 + is_complex) * each.column)
    return bands


class _WithGhosts(CompiledBackend):
    _plan: _RankPlan
    _plan_type = _RankPlan

    def __init__(self, form: StandardForm, threads: int | None) -> None:
        super().__init__(form, threads)
        self._keeps_last_output = any(form.team.gather(self._keeps_last_output))

    def allocate(self, start: np.ndarray) -> None:
        super().allocate(self._copy(start))

    def _copy(self, flat: np.ndarray) -> np.ndarray:
        longer = np.zeros(self._plan.end, flat.dtype)
        longer[: flat.size] = flat
        return longer[: flat.size]

    def forward(self, link: Link, x: np.ndarray) -> dict[int, np.ndarray]:
        images = super().forward(link, x)
        if id(link) in self._plan.links and isinstance(link.operator.source, RankOperator):
            link.operator.source.forward_map.add_arrivals(x, list(images.values()))
        return images

    def adjoint(self, link: Link, duals: dict[int, np.ndarray]) -> np.ndarray:
        out = super().adjoint(link, duals)
        if id(link) in self._plan.links and isinstance(link.operator.source, RankOperator):
            for branch in link.branches:
                link.operator.source.adjoint_map.add_arrivals(duals[branch.dual], [out])
        return out

    def refresh_ltv(self) -> None:
        for halo in self._plan.adjoint_halos:
            halo.fill(self.iterate)
        super().refresh_ltv()

    def dual_prox(self, sigma: Sequence[float], normal: np.ndarray | None = None) -> None:
        for halo in self._plan.forward_halos:
            halo.fill(self._next)
            if normal is not None:
                halo.fill(self._x)
        super().dual_prox(sigma, normal)

    def stationarity(self, tau: Sequence[float], normal: np.ndarray | None = None) -> None:
        for halo in self._plan.adjoint_halos:
            halo.fill(self._next)
        super().stationarity(tau, normal)


class RankCompiledBackend(InStep, _WithGhosts):
    """The compiled backend on one rank."""
