"""Bands and stock proxes, packed into the plain arrays that the kernels read."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyproximal

from ...arrays import real_view
from ...model.standard_form import Block
from ...prox import Equals
from . import kernels
from .bands import Band, Bands

# Reals in a row of a tile, and in all its rows, so that a tile's scratch stays in a core's own cache.
ROW, TILE = 2048, 16384
# Shorter runs between edges cost more to set up than a multiplication by zeros and ones does.
_SHORTEST_RUN = 64


class Pool:
    """Many arrays of one dtype, stored end to end. One that is added twice is stored once."""

    def __init__(self, dtype: np.dtype) -> None:
        self.dtype, self.length = dtype, 0
        self._arrays = [np.zeros(0, dtype)]
        self._offsets: dict[tuple[int, bytes], list[tuple[np.ndarray, int]]] = {}

    def add(self, values: np.ndarray) -> int:
        """Return where ``values`` will start."""
        alike = self._offsets.setdefault((values.size, values[:: values.size // 16 + 1].tobytes()), [])
        for known, offset in alike:
            if known is values or np.array_equal(known, values):
                return offset
        alike.append((values, self.length))
        self._arrays.append(values)
        self.length += values.size
        return self.length - values.size

    def pack(self) -> np.ndarray:
        return np.concatenate(self._arrays, dtype=self.dtype, casting="unsafe")


class Taps(NamedTuple):
    """The bands that end in one block. Those of link ``n`` are rows ``links[n]`` to ``links[n + 1]``."""

    table: np.ndarray
    scales: np.ndarray
    links: np.ndarray


def taps(links: list[Bands], numbers: Pool, indices: Pool) -> Taps:
    """Pack bands, given link by link."""
    links = [_with_differences(link) for link in links]
    bands = [band for link in links for band in link]
    table = np.zeros((len(bands), kernels.BAND_COLUMNS), np.int64)
    for row, band in zip(table, bands, strict=True):
        if isinstance(band, Band):
            kind, offset = _band_kind(band, numbers, indices)
            row[:] = kind, band.row, band.column, band.length, band.period, band.width, offset
        else:
            ordered = bool(np.all(band.rows[:-1] <= band.rows[1:]))
            order = None if ordered else np.argsort(band.rows, kind="stable")
            rows, columns = (indices.add(v if order is None else v[order]) for v in (band.rows, band.columns))
            row[:] = kernels.PICKS, band.row, band.column, band.rows.size, 0, rows, columns
    scales = np.array([band.scale.real for band in bands], numbers.dtype)
    return Taps(table, scales, np.cumsum([0, *map(len, links)], dtype=np.int64))


@dataclass(frozen=True)
class _Difference(Band):
    """A band that takes ``x[column + j] - x[column + j + apart]``, in one pass where two bands take two."""

    apart: int = 0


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
    alike = (one.length, one.period, one.width, one.scale) == (
        other.length,
        other.period,
        other.width,
        -other.scale,
    )
    plain = one.weights is None and other.weights is None and one.period >= _SHORTEST_RUN
    return alike and plain and abs(one.row - other.row) < one.width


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


def _band_kind(band: Band, numbers: Pool, indices: Pool) -> tuple[int, int]:
    if isinstance(band, _Difference):
        return kernels.DIFFERENCES, band.apart
    if band.weights is not None:
        weights = band.coefficients(band.length)
        mask = weights == 1
        if np.array_equal(weights, mask):  # a byte an entry spares memory traffic
            return kernels.MASKED, indices.add(
                np.append(mask, np.zeros(-mask.size % 4, bool)).view(np.uint32)
            )
        return kernels.WEIGHTED, numbers.add(weights)
    if band.width < band.period < _SHORTEST_RUN:
        return kernels.PERIODIC, numbers.add(band.coefficients(band.period + ROW))
    return kernels.RUNS, 0


class _Formula(NamedTuple):
    """A stock prox: its kernel, the rows that a group spans, and its parameters. Weights come first."""

    kind: int
    groups: int
    weight: Any
    first: Any = None
    second: Any = None


def _formula(function: Any, is_complex: bool) -> _Formula | None:
    kind = type(function)
    if kind is pyproximal.Box:
        return _Formula(kernels.BOX, 1, None, function.lower, function.upper)
    if kind is Equals:
        return _Formula(kernels.EQUALS, 1, None, function.b)
    if kind is pyproximal.L1:
        return _Formula(kernels.MODULUS if is_complex else kernels.ABSOLUTE, 1, function.sigma, function.g)
    if kind is pyproximal.L2 and function.Op is None:
        slope = None if function.q is None else function.alpha * function.q
        return _Formula(kernels.SQUARE, 1, function.sigma, function.b, slope)
    if kind is pyproximal.L21:
        return _Formula(
            kernels.COMPLEX_GROUPS if is_complex else kernels.GROUPS, function.ndim, function.sigma
        )
    return None


def plain_tiles(start: int, stop: int, length: int = ROW) -> np.ndarray:
    """Tiles with the identity for a prox. Columns: start, length, rows, stride, kind, three parameters."""
    starts = np.arange(start, stop, length)
    tiles = np.zeros((starts.size, kernels.TILE_COLUMNS), np.int64)
    tiles[:, 0], tiles[:, 1], tiles[:, 2] = starts, np.minimum(length, stop - starts), 1
    return tiles


def prox_tiles(block: Block, numbers: Pool) -> np.ndarray | None:
    """Tiles that cover a block and carry its prox, or None if that has no kernel."""
    reals = 2 if block.dtype.kind == "c" else 1
    parts = sorted(block.prox.parts, key=lambda item: item[0].start)
    formulas = [formula for _, function in parts if (formula := _formula(function, reals == 2))]
    if len(formulas) < len(parts):
        return None
    tiles, covered = [], 0
    for (part, _), formula in zip(parts, formulas, strict=True):
        start, stop = reals * part.start, reals * part.stop
        tiles += [plain_tiles(covered, start), _formula_tiles(formula, start, stop, block.dtype, numbers)]
        covered = stop
    return np.concatenate([*tiles, plain_tiles(covered, reals * block.size)])


def _formula_tiles(formula: _Formula, start: int, stop: int, dtype: np.dtype, numbers: Pool) -> np.ndarray:
    stride = (stop - start) // formula.groups
    length = min(ROW, max(16, TILE // formula.groups // 16 * 16))
    columns = np.arange(0, stride, length)
    tiles = np.zeros((columns.size, kernels.TILE_COLUMNS), np.int64)
    tiles[:, 0], tiles[:, 1] = start + columns, np.minimum(length, stride - columns)
    tiles[:, 2:5] = formula.groups, stride, formula.kind
    # A weight scales both parts of a complex entry.
    weight = (
        np.multiply(formula.weight, 1 + 1j)
        if dtype.kind == "c" and formula.weight is not None
        else formula.weight
    )
    for column, parameter in enumerate((weight, formula.first, formula.second), start=5):
        values = np.ascontiguousarray(0 if parameter is None else parameter, dtype).ravel()
        if values.size == 1:
            tiles[:, column] = numbers.add(np.resize(real_view(values), ROW))
        else:
            tiles[:, column] = numbers.add(real_view(values)[:stride]) + columns
    return tiles
