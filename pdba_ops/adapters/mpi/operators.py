"""pylops-mpi's operators, split among the ranks.

Stock operators, recognised by exact type, are taken apart into serial operators and strips. That spares their
copies and their many small collectives, and lets the kernels run them. Any other is called as it is.
"""

import math
from dataclasses import replace
from importlib import import_module
from typing import Any

import numpy as np
import pylops
import pylops_mpi as stock

from .. import operators
from ..operators.structure import is_plain
from .arrays import Reader, Wrapper, layout_of
from .discovery import is_mpi_operator
from .layout import Layout
from .splits import Placed, Split, blocks, move, sharing, stencil
from .team import MpiTeam

# The package hides these modules behind classes of the same names.
plain, stacked = import_module("pylops_mpi.LinearOperator"), import_module("pylops_mpi.StackedLinearOperator")
# No derivative reaches further from an edge than this many rows.
_EDGE_ROWS = 4
_ADJOINTS = plain._AdjointLinearOperator, stacked._AdjointStackedLinearOperator
_MULTIPLES = plain._ScaledLinearOperator, stacked._ScaledStackedLinearOperator
_PRODUCTS = plain._ProductLinearOperator, stacked._ProductStackedLinearOperator
_SUMS = plain._SumLinearOperator, stacked._SumStackedLinearOperator
_STACKS = stock.MPIStackedVStack, stock.MPIStackedBlockDiag
_HOLDERS = {stock.MPIGradient: "Op", stock.MPILaplacian: "Op", stock.MPIHStack: "HStack"}
_DERIVATIVES = stock.MPIFirstDerivative, stock.MPISecondDerivative


def precision(operator: Any) -> np.dtype:
    """The declared dtype, but for multiples, which pylops-mpi always declares in double precision."""
    if type(operator) not in _MULTIPLES:
        return operators.declared_dtype(operator)
    return np.result_type(precision(operator.args[0]), _number(operator.args[1]))


def _number(factor: Any) -> complex:
    return complex(factor) if np.iscomplexobj(factor) else float(factor)


def translate(team: MpiTeam, operator: Any, name: str, hint: Layout | None) -> Split:
    """``operator`` between the layouts that suit it. ``hint`` is what it will be given, if known."""
    if is_mpi_operator(operator):
        return _Translation(team, name).of(operator, hint)
    if is_plain(operator, pylops.Identity) and operator.mode == "same":
        layout = hint or Layout.by_rows(team, operator.dims)
        return move(layout, layout)
    if hint is not None and not hint.mirrored:
        raise TypeError(
            f"{name} is a serial operator, but its vector is scattered over the ranks. Give each rank its own "
            "rows with pylops_mpi.MPIBlockDiag([operator]), or broadcast the vector."
        )
    return _Translation(team, name).everywhere(operator)


def knows_its_split(operator: Any) -> bool:
    """Whether `translate` can tell how the operator's input is split without a hint."""
    kind = type(operator)
    if not (is_mpi_operator(operator) and is_plain(operator, kind)):
        return False
    if kind in (*_ADJOINTS, *_MULTIPLES, *_PRODUCTS, *_SUMS):
        return all(knows_its_split(each) for each in operator.args if not np.isscalar(each))
    if kind in _STACKS:
        return all(map(knows_its_split, operator.ops))
    return kind in (*_HOLDERS, *_DERIVATIVES, stock.MPIBlockDiag, stock.MPIVStack, stock.MPILinearOperator)


class _Translation:
    def __init__(self, team: MpiTeam, name: str) -> None:
        self.team, self.name = team, name

    def of(self, operator: Any, hint: Layout | None) -> Split:
        kind = type(operator) if is_plain(operator, type(operator)) else None
        if kind in _HOLDERS:
            return self.of(getattr(operator, _HOLDERS[kind]), hint)
        if kind in _ADJOINTS and knows_its_split(operator):
            return self.of(operator.args[0], None).H
        if kind in _MULTIPLES:
            return self.of(operator.args[0], hint).scaled(_number(operator.args[1]))
        if kind in _PRODUCTS:
            first = self.of(operator.args[1], hint)
            return self.of(operator.args[0], first.image).after(first)
        if kind in _SUMS:
            return blocks([self.of(each, hint) for each in operator.args], down=False, across=False)
        if kind is stock.MPIStackedVStack:
            return blocks([self.of(each, hint) for each in operator.ops], down=True, across=False)
        if kind is stock.MPIStackedBlockDiag and knows_its_split(operator):
            return blocks([self.of(each, None) for each in operator.ops], down=True, across=True)
        if kind in _DERIVATIVES:
            return self._derivative(operator)
        if kind is stock.MPIBlockDiag or kind is stock.MPIVStack:
            return self._by_rank(operator, diagonal=kind is stock.MPIBlockDiag)
        if kind is stock.MPILinearOperator and hasattr(operator, "Op"):
            return self.everywhere(operator.Op)
        return self._called(operator, hint)

    def everywhere(self, operator: Any) -> Split:
        """A serial operator that every rank applies to a mirrored vector."""
        image, domain = (Layout.broadcast(self.team, int(size)) for size in operator.shape)
        return Split(domain, image, [Placed(0, 0, operator)])

    def _derivative(self, operator: Any) -> Split:
        """Read the edge rows of a derivative, and one for its interior, off a short serial one."""
        count, stride = int(operator.dims[0]), int(math.prod(operator.dims[1:]))
        length, real = min(count, 2 * _EDGE_ROWS + 1), np.dtype(float)
        settings = {key: getattr(operator, key) for key in ("sampling", "kind", "edge")}
        if type(operator) is stock.MPIFirstDerivative:
            serial = pylops.FirstDerivative(length, order=operator.order, **settings)
        else:
            serial = pylops.SecondDerivative(length, **settings)
        short = operators.adapt(serial, self.name, real, real)
        start, last = 0, None
        ranges: list[tuple[int, int, dict[int, float]]] = []
        for index, unit in enumerate(np.eye(length)):
            row = short.adjoint(unit)
            taps = {(int(column) - index) * stride: float(row[column]) for column in np.flatnonzero(row)}
            stop = start + stride * (1 + (count - length) * (index == _EDGE_ROWS))
            ranges.append((ranges.pop()[0] if taps == last else start, stop, taps))
            start, last = stop, taps
        rows = Layout.by_rows(self.team, operator.dims)
        split = stencil(rows, rows, ranges)
        return replace(split, gains=[short.gain], has_centred_differences=short.has_centred_differences)

    def _by_rank(self, operator: Any, diagonal: bool) -> Split:
        if getattr(operator, "mask", None) is not None:
            raise ValueError(
                f"{self.name} has a mask, so it is several problems. Give each its own base_comm."
            )
        if len(operator.local_shapes_n) != self.team.size:
            raise ValueError(
                f"{self.name} holds an operator that pylops-mpi has built on all ranks, whatever its base_comm. "
                "Build it from MPIFirstDerivative, MPISecondDerivative and MPIBlockDiag, each with base_comm."
            )
        placed, row, column = [], 0, 0
        for each in operator.ops:
            if min(each.shape):
                placed.append(Placed(row, column, each))
            row, column = row + int(each.shape[0]), column + diagonal * int(each.shape[1])
        image = Layout.scattered(self.team, [shape[0] for shape in operator.local_shapes_n])
        if diagonal:
            return Split(
                Layout.scattered(self.team, [shape[0] for shape in operator.local_shapes_m]), image, placed
            )
        return sharing(Split(Layout.broadcast(self.team, int(operator.shape[1])), image, placed))

    def _called(self, operator: Any, hint: Layout | None) -> Split:
        if (
            hint is None and "MatrixMult" in type(operator).__name__
        ):  # a wrong guess fails inside its collectives
            raise ValueError(
                f"Only a start tells how the input of {self.name} is split. Pass a distributed x0."
            )
        guesses = [
            Layout.by_rows(self.team, operator.dims),
            Layout.broadcast(self.team, int(operator.shape[1])),
        ]
        failures = []
        for domain in guesses if hint is None else [hint.flat(), *guesses]:
            try:
                with self.team.together():
                    local = _OnLocalVectors(operator, self.name, domain)
            except Exception as error:
                failures.append(error)
            else:
                return Split(domain, local.image, joint=[Placed(0, 0, local)])
        raise TypeError(
            f"{self.name} cannot be applied ({type(failures[0]).__name__}: {failures[0]}). "
            "Pass an x0 with the partition and the local shapes that it takes."
        ) from failures[0]


class _OnLocalVectors:
    """An MPI operator that is called as it is. One product with zeros shows how its image is split."""

    def __init__(self, operator: Any, name: str, domain: Layout) -> None:
        self.dtype, self.team = operators.declared_dtype(operator), domain.team
        self.clinear = getattr(operator, "clinear", True)
        self.operator, self._wrap_x = operator, Wrapper(domain)
        with np.errstate(all="ignore"):
            output = operator.matvec(self._wrap_x(np.zeros(domain.held, self.dtype)))
        self.image = layout_of(self.team, output, f"What {name} returned").flat()
        self.shape = self.image.held, domain.held
        self._wrap_y = Wrapper(self.image)
        self._read_y, self._read_x = Reader(self.image, name), Reader(domain, f"the adjoint of {name}")

    def matvec(self, x: np.ndarray) -> np.ndarray:
        argument = self._wrap_x(x)
        self.team.check()
        return self._read_y(self.operator.matvec(argument))

    def rmatvec(self, y: np.ndarray) -> np.ndarray:
        argument = self._wrap_y(y)
        self.team.check()
        return self._read_x(self.operator.rmatvec(argument))
