"""From a split operator to a rank's linear map, by way of the serial adapters."""

from typing import Any

import numpy as np

from ... import maps
from ...arrays import is_single
from ...maps import LinearMap
from ...maps.user_defined import Calls, UserDefined
from .. import operators
from ..operators.description import Description
from ..operators.translation import _Product, _together
from .maps import Halo, RankMap, Shared, strip_map
from .splits import Chain, Sharing, Split


class SplitOperator(Description):
    """What all ranks know of a split operator. They must describe it, and build it, together.

    With ``padded`` it acts between the solver's blocks, which have idle entries on a rank that holds nothing.
    """

    def __init__(self, split: Split, name: str, single: bool, padded: bool = True) -> None:
        self.split, self.name, self.team = split, name, split.domain.team
        rows, columns = (each.length if padded else each.held for each in (split.image, split.domain))
        self.shape = rows, columns
        self._serial = [operators.describe(each.operator, name, single) for each in split.serial]
        self._joint = [_describe_joint(each.operator, name, single) for each in split.joint]
        own = [
            (each.complex_image, each.complex_adjoint, each.complex_linear)
            for each in self._serial + self._joint
        ]
        own += {(True, True, True) if each.scale.imag else (None, None, True) for each in split.strips}
        everyones = self.team.pool(own)
        self.complex_image, self.complex_adjoint = (
            _together([each[i] for each in everyones]) for i in range(2)
        )
        self.complex_linear = all(each[2] for each in everyones)

    def _build(self, domain: np.dtype, image: np.dtype, stock_products: bool) -> LinearMap:
        split = self.split
        serial = [
            (row, column, operators.adapt(each, self.name, domain, image, stock_products=stock_products))
            for (row, column, _), each in zip(split.serial, self._serial, strict=True)
        ]
        joint = [
            (row, column, each.build(domain, image, stock_products))
            for (row, column, _), each in zip(split.joint, self._joint, strict=True)
        ]
        within = [each for each in split.strips if each.sender == each.receiver]
        crossing = [each for each in split.strips if each.sender != each.receiver]
        parts = [(each.row, each.column, strip_map(each, domain, image)) for each in within] + serial
        local = maps.stack(self.shape, domain, image, parts) if parts else None
        copies = local.is_identity if local else not split.domain.held and self.shape[0] == self.shape[1]
        if all(self.team.gather(copies and not (crossing or joint) and split.domain.holds_like(split.image))):
            return maps.cast(maps.identity(self.shape[0], domain), domain, image)
        built = RankMap(self.shape, local, Halo(self.team, crossing, domain, image), joint)
        built.pool_traits([part for _, _, part in serial + joint], split.gains, split.has_centred_differences)
        return built

    build = _build  # its parts do their own casts, and kernels must see the `RankMap` itself


def _describe_joint(operator: Any, name: str, single: bool) -> Description:
    if isinstance(operator, Chain):
        return _Product(
            operator, name, *(SplitOperator(each, name, single, padded=False) for each in operator)
        )
    return _Sharing(operator) if isinstance(operator, Sharing) else _Called(operator, name)


class _Sharing(Description):
    def __init__(self, source: Sharing) -> None:
        self.source = source

    def _build(self, domain: np.dtype, image: np.dtype, stock_products: bool) -> LinearMap:
        shared = Shared(self.source.layout.team, self.source.layout.size, domain)
        return shared.H if self.source.adds else shared


class _Called(Description):
    """An MPI operator that is taken at its word, since probes might lead the ranks to different calls."""

    def __init__(self, source: Any, name: str) -> None:
        super().__init__(source, name)
        self.complex_image = self.complex_adjoint = True if self.dtype.kind == "c" else None
        self.complex_linear = source.clinear

    def _build(self, domain: np.dtype, image: np.dtype, stock_products: bool) -> LinearMap:
        in_parts = domain.kind == "c" and self.dtype.kind != "c"
        built = UserDefined(Calls(self.source, self.name), domain, image, in_parts)
        built.rounds_to_single = is_single(self.dtype)
        return built
