"""Products with bands, and the small loops on a row that all passes share."""

from typing import Any

import numpy as np

from . import helper, inlined
from .lanes import LANES, filled, load, masked, store, total, wide, wide_zeros
from .machine import Pointer, address_of, at, pointer

# A band is (kind, row, column, rows or picks, three more columns):
#   RUNS, DIFFERENCES          period, width, how far apart the two samples of a difference are
#   WEIGHTED, PERIODIC, MASKED period, width, the address of the weights
#   PICKS                      nothing, the addresses of the rows and of the columns
#   SPARSE                     the addresses of a CSR matrix's row starts, columns and values
#   BY_ROWS, BY_COLUMNS        how far apart columns are, their number, the address of a dense matrix
RUNS, DIFFERENCES, WEIGHTED, PERIODIC, MASKED, PICKS, SPARSE, BY_ROWS, BY_COLUMNS = range(9)
BAND_COLUMNS = 7


@helper
def begin(n: int, out: Pointer, x: Pointer, offset: int) -> None:
    """Set ``out`` to the entries of ``x`` from ``offset`` on, or to zero if there is no ``x``."""
    if address_of(x):
        for j in range(0, n, LANES):
            store(out, j, n, load(at(x, offset), j, n))
    else:
        for j in range(n):
            out[j] = 0


@helper
def add_scaled(n: int, out: Pointer, scale: Any, x: Pointer) -> None:
    for j in range(0, n, LANES):
        store(out, j, n, load(out, j, n) + scale * load(x, j, n))


@helper
def squares(n: int, x: Pointer, factors: Pointer) -> float:
    """The sum of the squares, each times its factor if there are any."""
    even = odd = wide_zeros()
    for j in range(0, n, LANES):
        values = wide(load(x, j, n))
        weighted = values * wide(load(factors, j, n)) if address_of(factors) else values
        even, odd = odd, even + values * weighted
    return total(even + odd)


@inlined
def _first_at_least(n: int, rows: Pointer, row: int) -> int:
    low, high = 0, n
    while low < high:
        middle = (low + high) >> 1
        if rows[middle] < row:
            low = middle + 1
        else:
            high = middle
    return low


@helper
def _add_by_rows(
    first: int, stop: int, out: Pointer, scale: Any, matrix: Pointer, n: int, x: Pointer
) -> None:
    """Four rows share each load of ``x``. The last is repeated to make up a four."""
    for i in range(first, stop, 4):
        i1, i2, i3 = min(i + 1, stop - 1), min(i + 2, stop - 1), min(i + 3, stop - 1)
        s0 = s1 = s2 = s3 = filled(x, 0.0)
        for j in range(0, n, LANES):
            values = load(x, j, n)
            s0 += load(at(matrix, i * n), j, n) * values
            s1 += load(at(matrix, i1 * n), j, n) * values
            s2 += load(at(matrix, i2 * n), j, n) * values
            s3 += load(at(matrix, i3 * n), j, n) * values
        y0, y1, y2, y3 = out[i], out[i1], out[i2], out[i3]
        out[i], out[i1] = y0 + scale * total(s0), y1 + scale * total(s1)
        out[i2], out[i3] = y2 + scale * total(s2), y3 + scale * total(s3)


@helper
def _add_by_columns(
    n: int, out: Pointer, scale: Any, matrix: Pointer, stride: int, columns: int, x: Pointer
) -> None:
    """Four columns share each store. Those with a zero in ``x`` are not read."""
    k0 = k1 = k2 = found = 0
    for k in range(columns):
        if x[k] == 0:
            continue
        if found < 3:
            k0, k1, k2, found = k1, k2, k, found + 1
            continue
        x0, x1, x2, x3, found = scale * x[k0], scale * x[k1], scale * x[k2], scale * x[k], 0
        c0, c1, c2 = at(matrix, k0 * stride), at(matrix, k1 * stride), at(matrix, k2 * stride)
        for j in range(0, n, LANES):
            values = load(out, j, n) + x0 * load(c0, j, n) + x1 * load(c1, j, n) + x2 * load(c2, j, n)
            store(out, j, n, values + x3 * load(at(matrix, k * stride), j, n))
    for _ in range(found):
        add_scaled(n, out, scale * x[k2], at(matrix, k2 * stride))
        k2, k1 = k1, k0


@helper
def add_bands(w: Any, bands: tuple[int, int], n: int, out: Pointer, start: int, x: Pointer) -> None:
    """Add a range of bands' product with ``x`` to ``out``, which holds ``n`` rows from ``start`` on."""
    for number in range(bands[0], bands[1]):
        band, scale = at(w.bands, BAND_COLUMNS * number), w.scales[number]
        kind, skip, source = band[0], start - band[1], at(x, band[2])
        length, period, width, data = band[3], band[4], band[5], band[6]
        first, stop, target = max(skip, 0), min(skip + n, length), at(out, -skip)
        if kind == PICKS:
            rows, columns = pointer(width, np.uint32), pointer(data, np.uint32)
            for j in range(_first_at_least(length, rows, skip), _first_at_least(length, rows, skip + n)):
                target[rows[j]] += scale * source[columns[j]]
        elif first >= stop:
            continue
        elif kind <= DIFFERENCES:
            run, others = first - first % period, at(source, data)
            while run < stop:
                low, end = max(run, first), min(run + width, stop)
                if width == 1 and kind == RUNS and low < end:
                    target[low] += scale * source[low]
                    low = end
                for j in range(low, end, LANES):
                    values = load(source, j, end)
                    if kind == DIFFERENCES:
                        values -= load(others, j, end)
                    store(target, j, end, load(target, j, end) + scale * values)
                run += period
        elif kind == MASKED:
            for j in range(first, stop, LANES):
                values = masked(load(source, j, stop), load(pointer(data, np.uint8), j, stop))
                store(target, j, stop, load(target, j, stop) + scale * values)
        elif kind == SPARSE:
            starts, columns, entries = pointer(period, np.uint32), pointer(width, np.uint32), pointer(data, x)
            for i in range(first, stop):
                row_sum = scale - scale
                for k in range(starts[i], starts[i + 1]):
                    row_sum += entries[k] * source[columns[k]]
                target[i] += scale * row_sum
        elif kind == BY_ROWS:
            _add_by_rows(first, stop, target, scale, pointer(data, x), width, source)
        elif kind == BY_COLUMNS:
            _add_by_columns(
                stop - first, at(target, first), scale, at(pointer(data, x), first), period, width, source
            )
        else:
            weights = at(pointer(data, x), 0 if kind == WEIGHTED else first % period - first)
            for j in range(first, stop, LANES):
                values = load(weights, j, stop) * load(source, j, stop)
                store(target, j, stop, load(target, j, stop) + scale * values)
