"""The numba kernels. They share one file because numba's cache notices changes to a kernel's own file alone.

Each pass over a block goes tile by tile, and does all its work on a tile while that is in cache. Sums are
kept for each tile, so their total does not depend on which thread took which. Loops run on pointers, as
slices take numba several times as long to compile. A pass returns whether every tile is done.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from ...jit import REORDER_SUMS, kernel

Array = np.ndarray
Pointer = Any

RUNS, DIFFERENCES, WEIGHTED, PERIODIC, MASKED, PICKS = range(6)
IDENTITY, EQUALS, BOX, ABSOLUTE, MODULUS, SQUARE, GROUPS, COMPLEX_GROUPS = range(8)
# How much of a pass runs. A prox without a kernel is called between ARGUMENT and FINISH.
FUSED, RELAX, ARGUMENT, FINISH = range(4)
# A board holds these about one launch, then a tile counter for each thread, a cache line apart.
TILES, THREADS, BELL, FINISHED, BOARD_STRIDE = 0, 1, 2, 8, 16
_ALL_DONE, _LEFT = -1, -2
_SPINS = 60_000  # about half a millisecond
# The widths of the tables of tiles, bands and sums.
TILE_COLUMNS, BAND_COLUMNS, SUM_COLUMNS = 8, 7, 7

entry = kernel(_nrt=False, fastmath={"contract"}, no_cfunc_wrapper=True)
exact = kernel(_nrt=False, fastmath={"contract"}, no_cfunc_wrapper=True, no_cpython_wrapper=True)
summing = kernel(_nrt=False, fastmath=REORDER_SUMS, no_cfunc_wrapper=True, no_cpython_wrapper=True)


@intrinsic
def _at(typing_context: Any, base: Any, offset: Any) -> Any:
    """The address of an entry of a contiguous array, or of one that a pointer points into."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = arguments[0]
        if isinstance(base, types.Array):
            address = context.make_array(base)(context, builder, address).data
        return builder.gep(address, [arguments[1]], inbounds=True)

    return types.CPointer(base.dtype)(base, types.intp), generate


@intrinsic
def _pointer(typing_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

    return types.CPointer(types.int64)(address), generate


@intrinsic
def _bytes(typing_context: Any, pointer: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))

    return types.CPointer(types.uint8)(pointer), generate


@intrinsic
def _fetch_add(typing_context: Any, pointer: Any, amount: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.atomic_rmw("add", *arguments, "seq_cst")

    return pointer.dtype(pointer, pointer.dtype), generate


@exact
def _claim(board: Pointer, member: int, done: int) -> int:
    """The next tile of this thread's own share, then of the others'. When none is left, it waits a little.

    The caller's thread waits for the last tile, and gets _ALL_DONE if that came. A helper waits for the bell of
    the next launch. That is rung here, where the caller has let go of the GIL, so the helper need not sleep.
    """
    tiles, threads, bell = board[TILES], board[THREADS], _pointer(board[BELL])
    if member == 0 and done == 0 and threads > 1:
        _fetch_add(bell, 1)
    for turn in range(threads):
        owner = (member + turn) % threads
        first, stop = tiles * owner // threads, tiles * (owner + 1) // threads
        taken = _fetch_add(_at(board, BOARD_STRIDE * (owner + 1)), 1)
        if taken < stop - first:
            return first + taken
    signal, awaited = (bell, _fetch_add(bell, 0) + 1) if member else (_at(board, FINISHED), tiles)
    _fetch_add(_at(board, FINISHED), done)
    for _ in range(_SPINS if done or not member else 0):
        if _fetch_add(signal, 0) >= awaited:
            return _LEFT if member else _ALL_DONE
    return _LEFT


@exact
def _add_up(claimed: int, tiles: int, sums: Pointer, totals: Pointer) -> bool:
    """Total the tiles' sums, if all are done."""
    for column in range(SUM_COLUMNS if claimed == _ALL_DONE else 0):
        total = 0.0
        for tile in range(tiles):
            total += sums[SUM_COLUMNS * tile + column]
        totals[column] = total
    return claimed == _ALL_DONE


@exact
def _copy(n: int, out: Pointer, x: Pointer) -> None:
    for j in range(n):
        out[j] = x[j]


@exact
def _clear(n: int, out: Pointer) -> None:
    for j in range(n):
        out[j] = 0


@exact
def _add_scaled(n: int, out: Pointer, scale: Any, x: Pointer) -> None:
    for j in range(n):
        out[j] += scale * x[j]


@summing
def _dot(n: int, x: Pointer, y: Pointer) -> float:
    total = 0.0
    for j in range(n):
        total += np.float64(x[j]) * np.float64(y[j])
    return total


@exact
def _first_at_least(n: int, rows: Pointer, row: int) -> int:
    low, high = 0, n
    while low < high:
        middle = (low + high) >> 1
        if rows[middle] < row:
            low = middle + 1
        else:
            high = middle
    return low


@exact
def _add_bands(
    n: int, out: Pointer, start: int, x: Pointer,
    bands: int, table: Pointer, scales: Pointer, numbers: Pointer, indices: Pointer,
) -> None:  # fmt: skip
    """Add the bands' product with ``x`` to ``out``, which holds ``n`` rows from ``start`` on."""
    for number in range(bands):
        band, scale = _at(table, BAND_COLUMNS * number), scales[number]
        kind, skip, source = band[0], start - band[1], _at(x, band[2])
        length, period, width, offset = band[3], band[4], band[5], band[6]
        first, stop = max(skip, 0), min(skip + n, length)
        if kind == PICKS:
            rows, columns = _at(indices, width), _at(indices, offset)
            for j in range(_first_at_least(length, rows, skip), _first_at_least(length, rows, skip + n)):
                out[rows[j] - skip] += scale * source[columns[j]]
        elif first >= stop:
            continue
        elif kind <= DIFFERENCES:
            run = first - first % period
            while run < stop:
                low = max(run, first)
                count, target, values = min(run + width, stop) - low, _at(out, low - skip), _at(source, low)
                if kind == RUNS:
                    _add_scaled(count, target, scale, values)
                else:
                    others = _at(values, offset)
                    for j in range(count):
                        target[j] += scale * (values[j] - others[j])
                run += period
        elif kind == MASKED:
            target, values = _at(out, first - skip), _at(source, first)
            mask = _at(_bytes(_at(indices, offset)), first)
            for j in range(stop - first):
                target[j] += scale * np.float32(mask[j]) * values[j]
        else:
            weights = _at(numbers, offset + (first if kind == WEIGHTED else first % period))
            target, values = _at(out, first - skip), _at(source, first)
            for j in range(stop - first):
                target[j] += scale * weights[j] * values[j]


@exact
def _shrink_groups(b: Pointer, t: Pointer, tile: Pointer, weight: Pointer, tau: Any, factor: Pointer) -> None:
    n, zero, one = tile[1], np.float32(0), np.float32(1)
    _clear(n, factor)
    for row in range(tile[2]):
        values = _at(t, row * n)
        for j in range(n):
            factor[j] += values[j] * values[j]
    for pair in range(n // 2 if tile[4] == COMPLEX_GROUPS else 0):
        factor[2 * pair] = factor[2 * pair + 1] = factor[2 * pair] + factor[2 * pair + 1]
    for j in range(n):
        norm, threshold = np.sqrt(factor[j]), tau * weight[j]
        factor[j] = one - threshold / norm if norm > threshold else zero
    for row in range(tile[2]):
        values, target = _at(t, row * n), _at(b, row * n)
        for j in range(n):
            target[j] = factor[j] * values[j]


@exact
def _prox(b: Pointer, t: Pointer, tile: Pointer, tau: Any, numbers: Pointer, spare: Pointer) -> None:
    """Set ``b`` to the tile's prox at ``t``. Both hold the tile's rows end to end."""
    n, kind, zero, one = tile[1], tile[4], np.float32(0), np.float32(1)
    weight, first, second = _at(numbers, tile[5]), _at(numbers, tile[6]), _at(numbers, tile[7])
    if kind <= EQUALS:
        _copy(n, b, t if kind == IDENTITY else first)
    elif kind == BOX:
        for j in range(n):
            value, low, high = t[j], first[j], second[j]
            raised = low if value < low else value
            b[j] = high if raised > high else raised
    elif kind == ABSOLUTE:
        for j in range(n):
            offset, threshold = t[j] - first[j], tau * weight[j]
            raised = -threshold if offset < -threshold else offset
            b[j] = first[j] + (offset - (threshold if raised > threshold else raised))
    elif kind == SQUARE:
        for j in range(n):
            b[j] = (t[j] + tau * (weight[j] * first[j] - second[j])) / (one + tau * weight[j])
    elif kind == MODULUS:
        for pair in range(n // 2):
            j = 2 * pair
            real, imaginary, threshold = t[j] - first[j], t[j + 1] - first[j + 1], tau * weight[j]
            norm = np.sqrt(real * real + imaginary * imaginary)
            factor = one - threshold / norm if norm > threshold else zero
            b[j], b[j + 1] = first[j] + factor * real, first[j + 1] + factor * imaginary
    else:
        _shrink_groups(b, t, tile, weight, tau, spare)


@entry
def product_pass(
    board: Array, member: int, tiles: Array, table: Array, scales: Array, numbers: Array, indices: Array,
    x: Array, out: Array, keep: bool,
) -> bool:  # fmt: skip
    """``out = bands @ x``, added to ``out`` if ``keep``."""
    bands = scales.size, _at(table, 0), _at(scales, 0), _at(numbers, 0), _at(indices, 0)
    done = np.int64(0)
    while True:
        index = _claim(_at(board, 0), member, done)
        if index < 0:
            return index == _ALL_DONE
        done += 1
        tile = _at(tiles, TILE_COLUMNS * index)
        rows = _at(out, tile[0])
        if not keep:
            _clear(tile[1], rows)
        _add_bands(tile[1], rows, tile[0], _at(x, 0), *bands)


@exact
def _relax_primal(n: int, p: Pointer, ltv: Pointer, a: Pointer, ltb: Pointer, r: Any, tau: Any) -> None:
    for j in range(n):
        h = ltv[j] - ltb[j]
        p[j] -= r * (p[j] - a[j] - tau * h)
        ltv[j] -= r * h


@entry
def primal_pass(
    board: Array, member: int, tiles: Array, numbers: Array, scratch: Array, stage: int, steps: Array,
    p: Array, ltv: Array, last_a: Array, ltb: Array, centre: Array, a: Array,
) -> bool:  # fmt: skip
    """Carry out the last relaxation, then ``a = prox(p - tau ltv)``, pulled towards ``centre``."""
    r, last_tau, tau, pull, prox_tau = steps[0], steps[1], steps[2], steps[3], steps[4]
    t = _at(scratch, 3 * member * scratch.shape[2])
    b, spare = _at(t, scratch.shape[2]), _at(t, 2 * scratch.shape[2])
    done = np.int64(0)
    while True:
        index = _claim(_at(board, 0), member, done)
        if index < 0:
            return index == _ALL_DONE
        done += 1
        tile = _at(tiles, TILE_COLUMNS * index)
        n, rows = tile[1], tile[2]
        for row in range(rows):
            at = tile[0] + row * tile[3]
            point, adjoint = _at(p, at), _at(ltv, at)
            if r != 0:
                _relax_primal(n, point, adjoint, _at(last_a, at), _at(ltb, at), r, last_tau)
            if stage != RELAX:
                argument = _at(a, at) if stage == ARGUMENT else _at(t, row * n)
                for j in range(n):
                    argument[j] = point[j] - tau * adjoint[j]
                target = _at(centre, at)
                for j in range(n if pull != 0 else 0):
                    argument[j] += pull * (target[j] - argument[j])
        if stage == FUSED:
            _prox(_at(a, tile[0]) if rows == 1 else b, t, tile, prox_tau, _at(numbers, 0), spare)
            for row in range(rows if rows > 1 else 0):
                _copy(n, _at(a, tile[0] + row * tile[3]), _at(b, row * n))


@exact
def _start_dual(n: int, t: Pointer, v: Pointer, last: Pointer, r: Any, inverse: Any) -> None:
    if r != 0:
        for j in range(n):
            v[j] = value = v[j] - r * (v[j] - last[j])
            t[j] = inverse * value
    else:
        for j in range(n):
            t[j] = inverse * v[j]


@summing
def _finish_dual(
    n: int, sums: Pointer, out: Pointer, t: Pointer, b: Pointer, v: Pointer, sigma: Any, inverse: Any
) -> None:
    ee = point = subgradient = 0.0
    for j in range(n):
        argument, prox, old = t[j], b[j], v[j]
        out[j] = dual = sigma * (argument - prox)
        e = np.float64(old - dual)
        ee += e * e
        point += np.float64(prox) * np.float64(prox)
        subgradient += np.float64(dual) * np.float64(dual)
    sums[0] += ee
    sums[1] += ee * inverse * inverse
    sums[2] += point
    sums[3] += subgradient


@entry
def dual_pass(
    board: Array, member: int, tiles: Array, table: Array, scales: Array, numbers: Array, indices: Array,
    scratch: Array, sums: Array, totals: Array, stage: int, steps: Array, foreign: bool, x: Array, new: Array,
    v: Array, last: Array, out: Array, given: Array, normal: Array,
) -> bool:  # fmt: skip
    """Carry out the last relaxation, then ``t = L x + v / sigma``, ``b = prox(t)``, ``out = sigma (t - b)``.

    A non-empty ``normal`` receives ``b - L new``. If ``foreign``, it and ``out`` arrive holding the products
    of operators without a kernel.
    """
    r, sigma, inverse = steps[0], steps[1], steps[2]
    bands = scales.size, _at(table, 0), _at(scales, 0), _at(numbers, 0), _at(indices, 0)
    t = _at(scratch, 3 * member * scratch.shape[2])
    b, spare = _at(t, scratch.shape[2]), _at(t, 2 * scratch.shape[2])
    done = np.int64(0)
    while True:
        index = _claim(_at(board, 0), member, done)
        if index < 0:
            return _add_up(index, board[TILES], _at(sums, 0), _at(totals, 0))
        done += 1
        tile, total = _at(tiles, TILE_COLUMNS * index), _at(sums, SUM_COLUMNS * index)
        n = tile[1]
        for row in range(tile[2]):
            at, argument = tile[0] + row * tile[3], _at(t, row * n)
            _start_dual(n, argument, _at(v, at), _at(last, at), r, inverse)
            if stage != RELAX:
                if foreign:
                    _add_scaled(n, argument, steps[3], _at(out, at))
                _add_bands(n, argument, at, _at(x, 0), *bands)
        if stage == FUSED:
            _prox(b, t, tile, inverse, _at(numbers, 0), spare)
        elif stage == FINISH:
            b = _at(given, tile[0])
        else:
            _copy(n if stage == ARGUMENT else 0, _at(given, tile[0]), t)
            continue
        gap = 0.0
        total[0] = total[1] = total[2] = total[3] = 0.0
        for row in range(tile[2]):
            at, prox = tile[0] + row * tile[3], _at(b, row * n)
            _finish_dual(n, total, _at(out, at), _at(t, row * n), prox, _at(v, at), sigma, inverse)
            if normal.size:
                image = _at(normal, at)
                _clear(0 if foreign else n, image)
                _add_bands(n, image, at, _at(new, 0), *bands)
                for j in range(n):
                    image[j] = prox[j] - image[j]
                gap += _dot(n, image, image)
        if normal.size:
            total[1] = gap


@summing
def _finish_primal(
    n: int, sums: Pointer, s: Pointer, p: Pointer, a: Pointer, ltv: Pointer, ltb: Pointer, tau: Any
) -> None:
    dd = ds = ss = point = subgradient = 0.0
    inverse = np.float32(1) / tau
    for j in range(n):
        prox = a[j]
        d = p[j] - prox
        force = inverse * d - ltv[j]
        s[j] = residual = force + ltb[j]
        dd += np.float64(d) * np.float64(d)
        ds += np.float64(d) * np.float64(residual)
        ss += np.float64(residual) * np.float64(residual)
        point += np.float64(prox) * np.float64(prox)
        subgradient += np.float64(force) * np.float64(force)
    sums[0], sums[1], sums[2] = dd, ds * tau, ss * tau * tau
    sums[3], sums[4] = point, subgradient


@entry
def stationarity_pass(
    board: Array, member: int, tiles: Array, table: Array, scales: Array, links: Array, numbers: Array,
    indices: Array, scratch: Array, sums: Array, totals: Array, steps: Array, foreign: bool, new: Array,
    p: Array, a: Array, ltv: Array, ltb: Array, normal: Array,
) -> bool:  # fmt: skip
    """``ltb = L* b*``, added to what it holds if ``foreign``. A non-empty ``normal`` receives ``a* + ltb``."""
    tau, one = steps[0], steps[1]
    spare = _at(scratch, 3 * member * scratch.shape[2])
    done = np.int64(0)
    while True:
        index = _claim(_at(board, 0), member, done)
        if index < 0:
            return _add_up(index, board[TILES], _at(sums, 0), _at(totals, 0))
        done += 1
        tile, total = _at(tiles, TILE_COLUMNS * index), _at(sums, SUM_COLUMNS * index)
        at, n = tile[0], tile[1]
        adjoint, coupled = _at(ltb, at), 0.0
        for link in range(links.size - 1):
            adds, first = foreign or link > 0, links[link]
            part = spare if adds else adjoint
            _clear(n, part)
            bands = links[link + 1] - first, _at(table, BAND_COLUMNS * first), _at(scales, first)
            _add_bands(n, part, at, _at(new, 0), *bands, _at(numbers, 0), _at(indices, 0))
            coupled += _dot(n, part, part)
            _add_scaled(n if adds else 0, adjoint, one, part)
        s = _at(normal, at) if normal.size else spare
        _finish_primal(n, total, s, _at(p, at), _at(a, at), _at(ltv, at), adjoint, tau)
        total[5], total[6] = coupled, _dot(n if normal.size else 0, _at(p, at), _at(p, at))


@entry
def gram_pass(board: Array, member: int, tiles: Array, vectors: tuple[Array, ...], grams: Array) -> bool:
    """The Gram matrix of the first few vectors, on each tile."""
    done = np.int64(0)
    while True:
        index = _claim(_at(board, 0), member, done)
        if index < 0:
            return index == _ALL_DONE
        done += 1
        at, n = tiles[index, 0], tiles[index, 1]
        for i in range(grams.shape[1]):
            for j in range(i + 1):
                grams[index, i, j] = grams[index, j, i] = _dot(n, _at(vectors[i], at), _at(vectors[j], at))


@entry
def combine_pass(
    board: Array, member: int, tiles: Array, weights: Array, vectors: tuple[Array, ...], x0: Array, x: Array
) -> bool:
    """Set the first vector to the weighted sum, and ``x`` to ``x0`` less that unless ``x`` is empty."""
    done = np.int64(0)
    while True:
        index = _claim(_at(board, 0), member, done)
        if index < 0:
            return index == _ALL_DONE
        done += 1
        at, n = tiles[index, 0], tiles[index, 1]
        total, weight = _at(vectors[0], at), weights[0]
        for j in range(n):
            total[j] *= weight
        for i in range(1, weights.size):
            _add_scaled(n if weights[i] != 0 else 0, total, weights[i], _at(vectors[i], at))
        origin, point = _at(x0, at), _at(x, at)
        for j in range(n if x.size else 0):
            point[j] = origin[j] - total[j]
