"""Bands and formulas as the rows of integers that the kernels read. Arrays stay where they are, by address."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...arrays import aligned_zeros, real_view
from ...maps.bands import Band, Bands, Dense, Picks, Sparse
from ...model.form import Block
from ...terms.base import Formula, Parameter
from .kernels import products, workspace
from .kernels.formulas import RECIPES, VALUE, WEIGHT
from .kernels.lanes import LANES
from .kernels.workspace import LENGTH, ROW, ROWS, START, TASK_COLUMNS, TILE, address

# Shorter runs between edges cost more to set up than a multiplication by zeros and ones does.
_SHORTEST_RUN = 64
# A dense matrix is stored by columns, so that zeros in the vector save work, unless they are shorter than this.
_SHORTEST_COLUMN = 32
_MOST_COMPARED = 4


class Pool:
    """The arrays that tables point to, kept alive by their ``address``. Equal ones are kept once."""

    def __init__(self, real: np.dtype) -> None:
        self.real = real
        self.arrays: dict[int, np.ndarray] = {}
        self._alike: dict[tuple[Any, ...], list[np.ndarray]] = {}

    def add(self, values: np.ndarray, dtype: Any = None) -> int:
        """The address of ``values`` as a contiguous vector of reals, or of that dtype."""
        with np.errstate(over="ignore"):  # a bound beyond float32 is no bound
            values = np.ascontiguousarray(values, dtype or self.real).reshape(-1)
        key = values.dtype.char, values.size, values[:: values.size // 16 + 1].tobytes()
        alike, start = self._alike.setdefault(key, []), address(values)
        for known in alike[-_MOST_COMPARED:]:
            if address(known) == start or np.array_equal(known, values):
                return address(known)
        alike.append(values)
        if start not in self.arrays or self.arrays[start].nbytes < values.nbytes:
            self.arrays[start] = values
        return start


@dataclass(frozen=True)
class _Difference(Band):
    """A band that takes ``x[column + j] - x[column + j + apart]``, in one pass where two bands take two."""

    apart: int = 0


def band_rows(bands: Bands, shift: int, pool: Pool) -> list[tuple[tuple[int, ...], float]]:
    """Each band's row of the table and its scale, for a vector in which the bands' own starts at ``shift``."""
    rows = []
    for band in _with_differences(bands):
        kind, *rest = _band_columns(band, pool)
        rows.append(((kind, band.row, band.column + shift, *rest), band.scale))
    return rows


def _band_columns(band: Band | Picks | Dense | Sparse, pool: Pool) -> tuple[int, ...]:
    if isinstance(band, Dense):
        rows, columns = band.array.shape
        if rows < _SHORTEST_COLUMN:
            return products.BY_ROWS, rows, 0, columns, pool.add(band.array)
        stride = -(-rows // LANES) * LANES  # so that no load straddles two cache lines
        padded = aligned_zeros(columns * stride, pool.real)
        padded.reshape(columns, stride)[:, :rows] = band.array.T
        return products.BY_COLUMNS, rows, stride, columns, pool.add(padded)
    if isinstance(band, Sparse):
        csr = band.csr
        return (
            products.SPARSE,
            csr.shape[0],
            _indices(csr.indptr, pool),
            _indices(csr.indices, pool),
            pool.add(csr.data),
        )
    if isinstance(band, Picks):
        ordered = bool(np.all(band.rows[:-1] <= band.rows[1:]))
        order = slice(None) if ordered else np.argsort(band.rows, kind="stable")
        return (
            products.PICKS,
            band.rows.size,
            0,
            _indices(band.rows[order], pool),
            _indices(band.columns[order], pool),
        )
    kind, data = _band_kind(band, pool)
    return kind, band.length, band.period, band.width, data


def _indices(values: np.ndarray, pool: Pool) -> int:
    return pool.add(values.view(np.uint32) if values.dtype == np.int32 else values, np.uint32)


def _band_kind(band: Band, pool: Pool) -> tuple[int, int]:
    if isinstance(band, _Difference):
        return products.DIFFERENCES, band.apart
    if band.weights is not None:
        weights = band.coefficients(band.length)
        mask = weights == 1
        if np.array_equal(weights, mask):  # a byte an entry spares memory traffic
            return products.MASKED, pool.add(mask, bool)
        return products.WEIGHTED, pool.add(weights)
    if band.width < band.period < _SHORTEST_RUN:
        return products.PERIODIC, pool.add(band.coefficients(band.period + min(ROW, band.length)))
    return products.RUNS, 0


def _with_differences(bands: Bands) -> Bands:
    fused: Bands = []
    for band in bands:
        last = fused[-1] if fused else None
        if type(last) is Band and type(band) is Band and _opposite(last, band):
            fused[-1:] = _fuse(*sorted((last, band), key=lambda each: each.row))
        else:
            fused.append(band)
    return fused


def _opposite(one: Band, other: Band) -> bool:
    alike = (one.length, one.period, one.width) == (other.length, other.period, other.width)
    plain = one.weights is None and other.weights is None and one.period >= _SHORTEST_RUN
    whole_runs = (one.length - one.width) % one.period == 0
    return (
        alike and plain and whole_runs and one.scale == -other.scale and abs(one.row - other.row) < one.width
    )


def _fuse(early: Band, late: Band) -> Bands:
    """The difference where two bands overlap, and the edges where only one of them takes part."""
    lag = late.row - early.row
    overlap = early.width - lag
    head = replace(early, length=early.length - overlap, width=lag)
    tail = replace(head, row=late.row + overlap, column=late.column + overlap, scale=late.scale)
    apart = early.column + lag - late.column
    middle = _Difference(
        late.row, late.column, late.length - lag, late.period, overlap, late.scale, apart=apart
    )
    return [head, tail, middle] if lag else [middle]


def plain_tiles(start: int, stop: int, length: int = ROW) -> np.ndarray:
    """Tiles of one row, with the identity for a prox."""
    starts = np.arange(start, stop, length)
    tiles = np.zeros((starts.size, TASK_COLUMNS), np.int64)
    tiles[:, START], tiles[:, LENGTH], tiles[:, ROWS] = starts, np.minimum(length, stop - starts), 1
    return tiles


def prox_tiles(block: Block, pool: Pool) -> np.ndarray | None:
    """Tiles that cover a block and carry its prox, or None if that has no kernel."""
    parts = block.term.kernel()
    if parts is None or any(formula.name not in RECIPES for _, formula in parts):
        return None
    reals, tiles, covered = 2 if block.dtype.kind == "c" else 1, [], 0
    for (start, stop, _), formula in sorted(
        ((part.indices(block.size), formula) for part, formula in parts), key=lambda item: item[0]
    ):
        if covered < reals * start:
            tiles.append(plain_tiles(covered, reals * start))
        tiles.append(_formula_tiles(formula, reals * start, reals * stop, block.dtype, pool))
        covered = reals * stop
    if covered < reals * block.size:
        tiles.append(plain_tiles(covered, reals * block.size))
    return np.concatenate(tiles)


def _formula_tiles(formula: Formula, start: int, stop: int, dtype: np.dtype, pool: Pool) -> np.ndarray:
    recipe, is_complex, stride = RECIPES[formula.name], dtype.kind == "c", (stop - start) // formula.rows
    length = min(ROW, max(16, TILE // formula.rows // 16 * 16))
    tiles = plain_tiles(start, start + stride, length)
    kind = recipe.complex_kind if is_complex and recipe.complex_kind is not None else recipe.kind
    tiles[:, ROWS : workspace.IS_COMPLEX + 1] = formula.rows, stride, kind, is_complex

    def point(column: int, parameter: Parameter, role: str, reals: int) -> int:
        """Point each tile to its part of a parameter, and return how far apart the rows of that lie."""
        values = _on_reals(parameter, role, dtype)
        if values.size == 1 + is_complex:
            tiles[:, column] = pool.add(np.tile(values, -(-min(length, stride) // values.size)))
            return 0
        if values.size != reals:
            raise ValueError(
                f'A parameter of the formula "{formula.name}" has {values.size} reals, not {reals}.'
            )
        tiles[:, column] = pool.add(values) + pool.real.itemsize * (tiles[:, START] - start)
        return stride

    for column, (parameter, role) in enumerate(zip(formula.parameters, recipe.parameters, strict=True)):
        point(workspace.FIRST + column, parameter, role, stride)
    if np.any(formula.slope):
        tiles[:, workspace.SLOPE_STRIDE] = point(workspace.SLOPE, formula.slope, VALUE, stop - start)
    if np.any(formula.origin):
        tiles[:, workspace.ORIGIN_STRIDE] = point(workspace.ORIGIN, formula.origin, VALUE, stop - start)
    if formula.ridge:
        tiles[:, workspace.RIDGE] = pool.add(np.array([formula.ridge]))
        tiles[:, workspace.CENTRE_STRIDE] = point(workspace.CENTRE, formula.centre, VALUE, stop - start)
    return tiles


def _on_reals(parameter: Parameter, role: str, dtype: np.dtype) -> np.ndarray:
    values = np.asarray(parameter).reshape(-1)
    if dtype.kind != "c":
        return values.real
    return values.real.repeat(2) if role == WEIGHT else real_view(np.ascontiguousarray(values, dtype))
