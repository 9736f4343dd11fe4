"""The building blocks in which the compiled kernels take a linear map. All act on real vectors."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

# Every tile looks at every band, so a stack of very many small operators gets no bands.
MOST_BANDS = 512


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
    scale: float = 1.0
    weights: np.ndarray | None = None

    def adjoint(self) -> "Band":
        return replace(self, row=self.column, column=self.row)

    def coefficients(self, length: int) -> np.ndarray:
        """The first ``length`` weights, with zeros where the band does not take part."""
        if self.weights is not None and self.width == self.period:
            return self.weights
        taking_part = np.resize(np.arange(self.period) < self.width, length)
        return taking_part if self.weights is None else taking_part * self.weights


@dataclass(frozen=True)
class Picks:
    """``y[row + rows[j]] += scale * x[column + columns[j]]``."""

    row: int
    column: int
    rows: np.ndarray
    columns: np.ndarray
    scale: float = 1.0

    def adjoint(self) -> "Picks":
        return Picks(self.column, self.row, self.columns, self.rows, self.scale)


@dataclass(frozen=True)
class Dense:
    """``y[row : row + m] += scale * array @ x[column : column + n]``. The array is in C or Fortran order."""

    row: int
    column: int
    array: np.ndarray
    scale: float = 1.0

    def adjoint(self) -> "Dense":
        return Dense(self.column, self.row, self.array.T, self.scale)


@dataclass(frozen=True)
class Sparse:
    """As `Dense`, for a CSR array."""

    row: int
    column: int
    csr: Any
    scale: float = 1.0

    def adjoint(self) -> "Sparse":
        return Sparse(self.column, self.row, self.csr.T.tocsr(), self.scale)


Bands = list[Band | Picks | Dense | Sparse]


def shifted(bands: Bands, rows: int, columns: int) -> Bands:
    """The same blocks, further down and to the right."""
    return [replace(band, row=band.row + rows, column=band.column + columns) for band in bands]


def diagonal_band(
    row: int, column: int, length: int, scale: float = 1.0, weights: np.ndarray | None = None
) -> Band:
    """A band without gaps."""
    return Band(row, column, length, length, length, scale, weights)


def picking(columns: np.ndarray, longest: int) -> Picks:
    """``y = x[columns]``, with narrow indices if vectors of up to ``longest`` reals allow that."""
    dtype = np.uint32 if longest < 2**31 else np.intp
    return Picks(0, 0, np.arange(columns.size, dtype=dtype), columns.astype(dtype, copy=False))


def matrix_band(matrix: Any) -> Dense | Sparse:
    """A whole real matrix as one block."""
    return Dense(0, 0, matrix) if isinstance(matrix, np.ndarray) else Sparse(0, 0, matrix)


def band_product(outer: Band, inner: Band, dtype: np.dtype) -> Band | None:
    """The band of ``outer @ inner``, or None where they do not meet."""
    start = max(outer.column, inner.row)
    length = min(outer.column + outer.length, inner.row + inner.length) - start
    if length <= 0:
        return None
    # The product keeps the gaps of one factor if they start where it does. Other gaps become zero weights.
    period = width = length
    weights = None
    for band, skipped in ((outer, start - outer.column), (inner, start - inner.row)):
        factors = band.weights
        if band.width < band.period:
            if width == period and skipped % band.period == 0:
                period, width = band.period, band.width
            else:
                factors = band.coefficients(band.length).astype(dtype, copy=False)
        if factors is not None:
            factors = factors[skipped : skipped + length]
            weights = factors if weights is None else weights * factors
    row, column = outer.row + start - outer.column, inner.column + start - inner.row
    return Band(row, column, length, period, width, outer.scale * inner.scale, weights)
