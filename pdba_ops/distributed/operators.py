"""pylops-mpi's operators as maps between local vectors.

Stock operators, recognised by exact type, are taken apart into serial operators and strips. That spares their
copies and their many small collectives, and lets the kernels run them. Any other is called as it is.
"""

import math
import warnings
from importlib import import_module
from typing import Any

import numpy as np
import pylops
import pylops_mpi as stock

from ..model.operator_checks import refuse_boolean_masks
from ..model.operators import as_operator, declared_dtype, is_identity, is_plain
from .arrays import Reader, Wrapper, layout_of
from .discovery import MPI_OPERATORS
from .layout import Layout
from .maps import LocalMap, Placed, Spread, blocks, move, spreading, stencil
from .team import MpiTeam

# The package hides these modules behind classes of the same names.
plain, stacked = import_module("pylops_mpi.LinearOperator"), import_module("pylops_mpi.StackedLinearOperator")
# No derivative reaches further from an edge than this many rows.
_EDGE_ROWS = 4
_ADJOINTS = plain._AdjointLinearOperator, stacked._AdjointStackedLinearOperator
_MULTIPLES = plain._ScaledLinearOperator, stacked._ScaledStackedLinearOperator
_PRODUCTS = plain._ProductLinearOperator, stacked._ProductStackedLinearOperator
_SUMS = plain._SumLinearOperator, stacked._SumStackedLinearOperator
_HOLDERS = {stock.MPIGradient: "Op", stock.MPILaplacian: "Op", stock.MPIHStack: "HStack"}
_DERIVATIVES = stock.MPIFirstDerivative, stock.MPISecondDerivative


class RankOperator(pylops.LinearOperator):
    """A map as an operator between the solver's blocks, which have idle entries on a rank that holds nothing."""

    def __init__(self, local: LocalMap, dtype: np.dtype) -> None:
        self.forward_map, self.adjoint_map = local, local.adjoint()
        self.ops = [each for each in local.operators() if not isinstance(each, Spread)]
        facts = local.domain.team.gather((dtype, all(getattr(each, "clinear", True) for each in self.ops)))
        super().__init__(
            dtype=np.result_type(*(each for each, _ in facts)),
            shape=(local.image.length, local.domain.length),
            clinear=all(linear for _, linear in facts),
        )

    def matvec(self, x: np.ndarray) -> np.ndarray:
        return _padded(self.forward_map, x)

    def rmatvec(self, y: np.ndarray) -> np.ndarray:
        return _padded(self.adjoint_map, y)

    _matvec, _rmatvec = matvec, rmatvec


def _padded(local: LocalMap, x: np.ndarray) -> np.ndarray:
    y = local(x[: local.domain.held])
    return y if local.image.held else np.zeros(local.image.length, y.dtype)


def precision(operator: Any) -> np.dtype:
    """The declared dtype, but for multiples, which pylops-mpi always declares in double precision."""
    if type(operator) not in _MULTIPLES:
        return declared_dtype(operator)
    return np.result_type(precision(operator.args[0]), _number(operator.args[1]))


def _number(factor: Any) -> complex:
    return complex(factor) if np.iscomplexobj(factor) else float(factor)


def translate(team: MpiTeam, operator: Any, name: str, hint: Layout | None) -> LocalMap:
    """The map of ``operator``, between the layouts that suit it. ``hint`` is what it will be given, if known."""
    if isinstance(operator, MPI_OPERATORS):
        return _Translation(team, name).of(operator, hint)
    if is_identity(operator):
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
    if not isinstance(operator, MPI_OPERATORS) or not is_plain(operator, type(operator)):
        return False
    kind = type(operator)
    if kind in _HOLDERS:
        return True
    if kind in (*_ADJOINTS, *_MULTIPLES, *_PRODUCTS, *_SUMS):
        return all(knows_its_split(each) for each in operator.args if not np.isscalar(each))
    if kind in (stock.MPIStackedVStack, stock.MPIStackedBlockDiag):
        return all(map(knows_its_split, operator.ops))
    return kind in (*_DERIVATIVES, stock.MPIBlockDiag, stock.MPIVStack, stock.MPILinearOperator)


class _Translation:
    def __init__(self, team: MpiTeam, name: str) -> None:
        self.team, self.name = team, name

    def of(self, operator: Any, hint: Layout | None) -> LocalMap:
        kind = type(operator) if is_plain(operator, type(operator)) else None
        if kind in _HOLDERS:
            return self.of(getattr(operator, _HOLDERS[kind]), hint)
        if kind in _ADJOINTS and knows_its_split(operator):
            return self.of(operator.args[0], None).adjoint()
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
            rows = Layout.by_rows(self.team, operator.dims)
            return stencil(rows, rows, _stencil_rows(operator))
        if kind is stock.MPIBlockDiag or kind is stock.MPIVStack:
            return self._by_rank(operator, diagonal=kind is stock.MPIBlockDiag)
        if kind is stock.MPILinearOperator and hasattr(operator, "Op"):
            return self.everywhere(operator.Op)
        return self._foreign(operator, hint)

    def _serial(self, operator: Any) -> Any:
        operator = as_operator(operator, self.name)
        refuse_boolean_masks(operator, self.name)
        return operator

    def everywhere(self, operator: Any) -> LocalMap:
        """A serial operator that every rank applies to a mirrored vector."""
        image, domain = (Layout.broadcast(self.team, int(size)) for size in operator.shape)
        return LocalMap(domain, image, [Placed(self._serial(operator))])

    def _by_rank(self, operator: Any, diagonal: bool) -> LocalMap:
        if getattr(operator, "mask", None) is not None:
            raise ValueError(
                f"{self.name} has a mask, so it is several problems. Give each its own base_comm."
            )
        placed, row, column = [], 0, 0
        for each in operator.ops:
            if min(each.shape):
                placed.append(Placed(self._serial(each), row, column))
            row, column = row + int(each.shape[0]), column + diagonal * int(each.shape[1])
        image = Layout.scattered(self.team, [shape[0] for shape in operator.local_shapes_n])
        if diagonal:
            return LocalMap(
                Layout.scattered(self.team, [shape[0] for shape in operator.local_shapes_m]), image, placed
            )
        return spreading(LocalMap(Layout.broadcast(self.team, int(operator.shape[1])), image, placed))

    def _foreign(self, operator: Any, hint: Layout | None) -> LocalMap:
        guesses = [
            Layout.by_rows(self.team, operator.dims),
            Layout.broadcast(self.team, int(operator.shape[1])),
        ]
        if (
            hint is None and "MatrixMult" in type(operator).__name__
        ):  # a wrong guess fails inside its collectives
            raise ValueError(
                f"Only a start tells how the input of {self.name} is split. Pass a distributed x0."
            )
        failures = []
        for domain in guesses if hint is None else [hint.flat(), *guesses]:
            try:
                with self.team.together():
                    foreign = _Foreign(operator, self.name, domain)
            except Exception as error:
                failures.append(error)
            else:
                return LocalMap(domain, foreign.image, [Placed(foreign)], talks=True)
        raise TypeError(
            f"{self.name} cannot be applied ({type(failures[0]).__name__}: {failures[0]}). "
            "Pass an x0 with the partition and the local shapes that it takes."
        ) from failures[0]


def _stencil_rows(derivative: Any) -> list[tuple[int, int, dict[int, float]]]:
    """Read a derivative along the first axis off a short serial one: its edge rows, and one for the interior."""
    count, stride = int(derivative.dims[0]), int(math.prod(derivative.dims[1:]))
    short = min(count, 2 * _EDGE_ROWS + 1)
    settings = {key: getattr(derivative, key) for key in ("sampling", "kind", "edge")}
    if type(derivative) is stock.MPIFirstDerivative:
        serial = pylops.FirstDerivative(short, order=derivative.order, **settings)
    else:
        serial = pylops.SecondDerivative(short, **settings)
    matrix = np.array([serial.matvec(unit) for unit in np.eye(short)]).T
    start, last = 0, None
    ranges: list[tuple[int, int, dict[int, float]]] = []
    for index, row in enumerate(matrix):
        taps = {(int(column) - index) * stride: float(row[column]) for column in np.flatnonzero(row)}
        stop = start + stride * (1 + (count - short) * (index == _EDGE_ROWS))
        ranges.append((ranges.pop()[0] if taps == last else start, stop, taps))
        start, last = stop, taps
    return ranges


class _Foreign:
    """An MPI operator that is called as it is. One product with zeros shows how its image is split."""

    def __init__(self, operator: Any, name: str, domain: Layout) -> None:
        self.operator, self.dtype, self.team = operator, declared_dtype(operator), domain.team
        self.clinear = getattr(operator, "clinear", True)
        self._wrap_x = Wrapper(domain)
        with warnings.catch_warnings(action="ignore"):
            output = operator.matvec(self._wrap_x(np.zeros(domain.held, self.dtype)))
        self.image = layout_of(self.team, output, f"What {name} returned").flat()
        self.shape = self.image.held, domain.held
        self._wrap_y = Wrapper(self.image)
        self._read_y, self._read_x = Reader(self.image, name), Reader(domain, f"the adjoint of {name}")

    def matvec(self, x: np.ndarray) -> np.ndarray:
        return self._read_y(self.operator.matvec(self._wrap_x(self.team.in_common_dtype(x))))

    def rmatvec(self, y: np.ndarray) -> np.ndarray:
        return self._read_x(self.operator.rmatvec(self._wrap_y(self.team.in_common_dtype(y))))
