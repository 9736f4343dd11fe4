"""Stock PyLops operators, recognised by exact type, as sums of shifted diagonals."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pylops
from pylops import linearoperator

from ...model.operators import is_plain

# Every tile looks at every band, so a stack of very many small operators is better left to PyLops.
_MOST_BANDS = 512


@dataclass(frozen=True)
class Band:
    """``y[row + j] += scale * weights[j] * x[column + j]`` for ``j < length``.

    Only those ``j`` take part for which ``j % period < width``, which is how differences stop at an edge.
    """

    row: int
    column: int
    length: int
    period: int
    width: int
    scale: complex = 1.0
    weights: np.ndarray | None = None

    def adjoint(self) -> "Band":
        weights = None if self.weights is None else self.weights.conj()
        return replace(self, row=self.column, column=self.row, scale=np.conj(self.scale), weights=weights)

    def coefficients(self, length: int) -> np.ndarray:
        """The first ``length`` weights, with zeros where the band does not take part."""
        if self.weights is not None and self.width == self.period:
            return self.weights
        taking_part = np.resize(np.arange(self.period) < self.width, length)
        return taking_part if self.weights is None else taking_part * self.weights

    def weigh_rows(self, factors: np.ndarray) -> "Band":
        factors = factors[self.row : self.row + self.length]
        return replace(self, weights=factors if self.weights is None else factors * self.weights)


@dataclass(frozen=True)
class Picks:
    """``y[row + rows[j]] += scale * x[column + columns[j]]``."""

    row: int
    column: int
    rows: np.ndarray
    columns: np.ndarray
    scale: complex = 1.0

    def adjoint(self) -> "Picks":
        return Picks(self.column, self.row, self.columns, self.rows, np.conj(self.scale))


Bands = list[Band | Picks]


class _NoKernel(Exception):
    pass


def real_bands(operator: Any, is_complex: bool) -> Bands | None:
    """The operator on real vectors (complex entries as pairs), or None if it has no kernel."""
    try:
        bands = _bands(operator)
        if is_complex:
            bands = [part for band in bands for part in _on_pairs(band)]
    except _NoKernel:
        return None
    weights = (band.weights for band in bands if isinstance(band, Band) and band.weights is not None)
    real = not any(map(np.iscomplexobj, weights)) and all(band.scale.imag == 0 for band in bands)
    return bands if real and len(bands) <= _MOST_BANDS else None


def shifted(bands: Bands, rows: int, columns: int) -> Bands:
    return [replace(band, row=band.row + rows, column=band.column + columns) for band in bands]


def _bands(operator: Any) -> Bands:
    rule = _RULES.get(type(operator))
    if rule is None or not is_plain(operator, type(operator)) or max(operator.shape) >= 2**31:
        raise _NoKernel
    return rule(operator)


def _diagonal_band(size: int, weights: np.ndarray | None = None) -> Band:
    return Band(0, 0, size, size, size, weights=weights)


def _identity(operator: Any) -> Bands:
    if operator.mode != "same" and len(operator.dims) > 1:
        raise _NoKernel
    return [_diagonal_band(int(min(operator.shape)))]


def _diagonal_entries(operator: Any) -> np.ndarray:
    if type(operator.diag) is not np.ndarray:
        raise _NoKernel
    return np.broadcast_to(operator.diag, operator.dims).ravel()


def _restriction(operator: Any) -> Bands:
    positions = np.arange(operator.shape[1], dtype=np.uint32).reshape(operator.dims)
    columns = positions.take(operator.iava, axis=operator.axis).ravel()
    return [Picks(0, 0, np.arange(columns.size, dtype=np.uint32), columns)]


def _first_derivative(operator: Any) -> Bands:
    count = int(operator.dims[operator.axis])
    # Each difference is (first sample, last sample + 1, offset ahead, offset behind).
    if operator.kind == "forward":
        differences = [(0, count - 1, 1, 0)]
    elif operator.kind == "backward":
        differences = [(1, count, 0, -1)]
    elif operator.order == 3 and (count > 1 or not operator.edge):
        differences = [(1, count - 1, 1, -1)] + [(0, 1, 1, 0), (count - 1, count, 0, -1)] * bool(
            operator.edge
        )
    else:
        raise _NoKernel
    bands: Bands = []
    for first, stop, ahead, behind in differences:
        scale = 1 / (float(operator.sampling) * (ahead - behind))
        bands += _stencil(operator, first, stop, [(ahead, scale), (behind, -scale)])
    return bands


def _second_derivative(operator: Any) -> Bands:
    count, scale = int(operator.dims[operator.axis]), complex(operator.sampling) ** -2
    # Each is (first sample, last sample + 1, offset of the stencil's middle).
    stencils = {"forward": [(0, count - 2, 1)], "backward": [(2, count, -1)], "centered": [(1, count - 1, 0)]}
    chosen = stencils[operator.kind]
    if operator.edge and operator.kind == "centered":
        if count < 3:
            raise _NoKernel
        chosen += [(0, 1, 1), (count - 1, count, -1)]
    bands: Bands = []
    for first, stop, middle in chosen:
        bands += _stencil(
            operator, first, stop, [(middle - 1, scale), (middle, -2 * scale), (middle + 1, scale)]
        )
    return bands


def _stencil(operator: Any, first: int, stop: int, taps: list[tuple[int, complex]]) -> Bands:
    """A band for each (offset, weight), on the samples from ``first`` to ``stop`` along the operator's axis."""
    stride = int(math.prod(operator.dims[operator.axis + 1 :]))
    row, period, width = first * stride, int(operator.dims[operator.axis]) * stride, (stop - first) * stride
    length = int(operator.shape[0]) - period + width
    return [Band(row, row + by * stride, length, period, width, weight) for by, weight in taps if width > 0]


def _stack(down: bool, across: bool) -> Callable[[Any], Bands]:
    def stacked(operator: Any) -> Bands:
        bands, row, column = [], 0, 0
        for layer in operator.ops:
            bands += shifted(_bands(layer), row, column)
            row, column = row + down * int(layer.shape[0]), column + across * int(layer.shape[1])
        return bands

    return stacked


def _scaled(operator: Any) -> Bands:
    inner, factor = operator.args
    return [replace(band, scale=band.scale * complex(factor)) for band in _bands(inner)]


def _adjoint(bands: Bands) -> Bands:
    return [band.adjoint() for band in bands]


def _weigh_rows(bands: Bands, factors: np.ndarray) -> Bands:
    if any(isinstance(band, Picks) for band in bands):
        raise _NoKernel
    return [band.weigh_rows(factors) for band in bands if isinstance(band, Band)]


def _product(operator: Any) -> Bands:
    left, right = operator.args
    if is_plain(left, pylops.Diagonal):
        return _weigh_rows(_bands(right), _diagonal_entries(left))
    if is_plain(right, pylops.Diagonal):
        return _adjoint(_weigh_rows(_adjoint(_bands(left)), _diagonal_entries(right).conj()))
    raise _NoKernel


def _wrapped(operator: Any) -> Bands:
    return _bands(getattr(operator, "Op", None))


def _on_pairs(band: Band | Picks) -> Bands:
    if isinstance(band, Picks):
        rows, columns = (np.c_[2 * each, 2 * each + 1].ravel() for each in (band.rows, band.columns))
        return [Picks(2 * band.row, 2 * band.column, rows, columns, band.scale)]
    row, column, length = 2 * band.row, 2 * band.column, 2 * band.length
    if band.scale.imag == 0 and (band.weights is None or np.isrealobj(band.weights)):
        weights = None if band.weights is None else band.weights.repeat(2)
        return [Band(row, column, length, 2 * band.period, 2 * band.width, band.scale, weights)]
    factors = band.scale * band.coefficients(band.length)
    crossed = np.c_[factors.imag, np.zeros(band.length)].ravel()[:-1]
    short = length - 1
    return [
        Band(row, column, length, length, length, 1.0, factors.real.repeat(2)),
        Band(row, column + 1, short, short, short, -1.0, crossed),
        Band(row + 1, column, short, short, short, 1.0, crossed),
    ]


_RULES: dict[type, Callable[[Any], Bands]] = {
    pylops.Identity: _identity,
    pylops.Zero: lambda operator: [],
    pylops.Diagonal: lambda operator: [_diagonal_band(int(operator.shape[0]), _diagonal_entries(operator))],
    pylops.Restriction: _restriction,
    pylops.FirstDerivative: _first_derivative,
    pylops.SecondDerivative: _second_derivative,
    pylops.Gradient: _wrapped,
    pylops.Laplacian: _wrapped,
    pylops.Block: _wrapped,
    pylops.LinearOperator: _wrapped,
    pylops.VStack: _stack(down=True, across=False),
    pylops.HStack: _stack(down=False, across=True),
    pylops.BlockDiag: _stack(down=True, across=True),
    linearoperator._ScaledLinearOperator: _scaled,
    linearoperator._ProductLinearOperator: _product,
    linearoperator._SumLinearOperator: lambda operator: _bands(operator.args[0]) + _bands(operator.args[1]),
    linearoperator._AdjointLinearOperator: lambda operator: _adjoint(_bands(operator.args[0])),
}
