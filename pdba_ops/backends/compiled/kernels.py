"""The numba kernels. They share one file because numba's cache notices changes to a kernel's own file alone.

Each pass over a block goes tile by tile, and does all its work on a tile while that is in cache. Sums are kept
for each tile, so their total does not depend on which thread took which.
"""

from typing import Any

import numpy as np
from numba.extending import intrinsic

from ...jit import REORDER_SUMS, kernel

Array = np.ndarray

RUNS, WEIGHTED, PERIODIC, PICKS = range(4)
IDENTITY, BOX, EQUALS, ABSOLUTE, MODULUS, SQUARE, GROUPS, COMPLEX_GROUPS = range(8)
# How much of a pass runs. A prox without a kernel is called between ARGUMENT and FINISH.
FUSED, RELAX, ARGUMENT, FINISH = range(4)
# A board holds the numbers of tiles, of threads and of finished tiles, then a counter for each thread.
FINISHED, BOARD_STRIDE = 2, 16

# Without reference counts, slicing is free and threads do not contend for it.
exact = kernel(_nrt=False, fastmath={"contract"})
summing = kernel(_nrt=False, fastmath=REORDER_SUMS)


@intrinsic
def _fetch_add(typing_context: Any, array: Any, index: Any, amount: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        return builder.atomic_rmw("add", builder.gep(data, [arguments[1]]), arguments[2], "seq_cst")

    return array.dtype(array, array.dtype, array.dtype), generate


@exact
def _claim(board: Array, member: int) -> int:
    """The next tile of this thread's own share, then of the others', or -1."""
    tiles, threads = board[0], board[1]
    for turn in range(threads):
        owner = (member + turn) % threads
        tile = tiles * owner // threads + _fetch_add(board, BOARD_STRIDE * (owner + 1), 1)
        if tile < tiles * (owner + 1) // threads:
            return tile
    return -1


@exact
def wait_for(board: Array) -> bool:
    """Spin for a short while, and return whether every tile is done."""
    for _ in range(100_000):  # noqa: SIM110
        if _fetch_add(board, FINISHED, 0) == board[0]:
            return True
    return False


@exact
def _leave(board: Array, member: int, done: int) -> bool:
    _fetch_add(board, FINISHED, done)
    return member > 0 or wait_for(board)


@exact
def _copy(out: Array, x: Array) -> None:
    for j in range(out.size):
        out[j] = x[j]


@exact
def _clear(out: Array) -> None:
    for j in range(out.size):
        out[j] = 0


@exact
def _add_scaled(out: Array, scale: Any, x: Array) -> None:
    for j in range(out.size):
        out[j] += scale * x[j]


@summing
def _dot(x: Array, y: Array) -> float:
    total = 0.0
    for j in range(x.size):
        total += np.float64(x[j]) * np.float64(y[j])
    return total


@exact
def _first_at_least(rows: Array, row: int) -> int:
    low, high = 0, rows.size
    while low < high:
        middle = (low + high) // 2
        if rows[middle] < row:
            low = middle + 1
        else:
            high = middle
    return low


@exact
def _add_bands(
    out: Array, start: int, x: Array, table: Array, scales: Array, numbers: Array, indices: Array
) -> None:
    """Add the bands' product with ``x`` to ``out``, which holds the rows from ``start`` on."""
    for band in range(scales.size):
        kind, length, period, width = table[band, 0], table[band, 3], table[band, 4], table[band, 5]
        skip, source, offset, scale = (
            start - table[band, 1],
            x[table[band, 2] :],
            table[band, 6],
            scales[band],
        )
        if kind == PICKS:
            rows, columns = indices[width : width + length], indices[offset : offset + length]
            first, stop = _first_at_least(rows, skip), _first_at_least(rows, skip + out.size)
            rows, columns = rows[first:stop], columns[first:stop]
            for j in range(rows.size):
                out[np.uint64(rows[j] - skip)] += scale * source[columns[j]]
            continue
        first, stop = max(skip, 0), min(skip + out.size, length)
        if first >= stop:
            continue
        if kind == RUNS:
            for run in range(first - first % period, stop, period):
                low, high = max(run, first), min(run + width, stop)
                if low < high:
                    _add_scaled(out[low - skip : high - skip], scale, source[low:high])
        else:
            weights = numbers[offset + (first if kind == WEIGHTED else first % period) :]
            target, values = out[first - skip : stop - skip], source[first:stop]
            for j in range(target.size):
                target[j] += scale * weights[j] * values[j]


@exact
def _shrink_groups(
    b: Array, t: Array, length: int, pairs: bool, weight: Array, tau: Any, factor: Array
) -> None:
    zero, one = t.dtype.type(0), t.dtype.type(1)
    factor = factor[:length]
    _clear(factor)
    for row in range(0, t.size, length):
        values = t[row : row + length]
        for j in range(length):
            factor[j] += values[j] * values[j]
    if pairs:
        for j in range(0, length, 2):
            factor[j] = factor[j + 1] = factor[j] + factor[j + 1]
    for j in range(length):
        norm, threshold = np.sqrt(factor[j]), tau * weight[j]
        factor[j] = one - threshold / norm if norm > threshold else zero
    for row in range(0, t.size, length):
        values, target = t[row : row + length], b[row : row + length]
        for j in range(length):
            target[j] = factor[j] * values[j]


@exact
def _prox(b: Array, t: Array, tile: Array, tau: Any, numbers: Array, spare: Array) -> None:
    """Set ``b`` to the tile's prox at ``t``. Both hold the tile's rows end to end."""
    kind, weight, first, second = tile[4], numbers[tile[5] :], numbers[tile[6] :], numbers[tile[7] :]
    zero, one = t.dtype.type(0), t.dtype.type(1)
    if kind == IDENTITY:
        _copy(b, t)
    elif kind == EQUALS:
        _copy(b, first)
    elif kind == BOX:
        for j in range(t.size):
            raised = first[j] if t[j] < first[j] else t[j]
            b[j] = second[j] if raised > second[j] else raised
    elif kind == ABSOLUTE:
        for j in range(t.size):
            offset, threshold = t[j] - first[j], tau * weight[j]
            raised = -threshold if offset < -threshold else offset
            b[j] = first[j] + (offset - (threshold if raised > threshold else raised))
    elif kind == SQUARE:
        for j in range(t.size):
            b[j] = (t[j] + tau * (weight[j] * first[j] - second[j])) / (one + tau * weight[j])
    elif kind == MODULUS:
        for j in range(0, t.size, 2):
            real, imaginary, threshold = t[j] - first[j], t[j + 1] - first[j + 1], tau * weight[j]
            norm = np.sqrt(real * real + imaginary * imaginary)
            factor = one - threshold / norm if norm > threshold else zero
            b[j], b[j + 1] = first[j] + factor * real, first[j + 1] + factor * imaginary
    else:
        _shrink_groups(b, t, tile[1], kind == COMPLEX_GROUPS, weight, tau, spare)


@exact
def prox_pass(
    board: Array, member: int, tiles: Array, numbers: Array, scratch: Array, tau: Any, x: Array, out: Array
) -> bool:
    """``out = prox(x)``."""
    done = 0
    while True:
        index = _claim(board, member)
        if index < 0:
            return _leave(board, member, done)
        done += 1
        tile = tiles[index]
        length, size = tile[1], tile[1] * tile[2]
        t, b = scratch[member, 0, :size], scratch[member, 1, :size]
        for row in range(tile[2]):
            _copy(t[row * length : (row + 1) * length], x[tile[0] + row * tile[3] :])
        _prox(b, t, tile, tau, numbers, scratch[member, 2])
        for row in range(tile[2]):
            at = tile[0] + row * tile[3]
            _copy(out[at : at + length], b[row * length :])


@exact
def product_pass(
    board: Array, member: int, tiles: Array, table: Array, scales: Array, numbers: Array, indices: Array,
    x: Array, out: Array, keep: bool,
) -> bool:  # fmt: skip
    """``out = bands @ x``, added to ``out`` if ``keep``."""
    done = 0
    while True:
        index = _claim(board, member)
        if index < 0:
            return _leave(board, member, done)
        done += 1
        start = tiles[index, 0]
        rows = out[start : start + tiles[index, 1]]
        if not keep:
            _clear(rows)
        _add_bands(rows, start, x, table, scales, numbers, indices)


@exact
def _relax_primal(p: Array, ltv: Array, a: Array, ltb: Array, r: Any, tau: Any) -> None:
    for j in range(p.size):
        h = ltv[j] - ltb[j]
        p[j] -= r * (p[j] - a[j] - tau * h)
        ltv[j] -= r * h


@exact
def primal_pass(
    board: Array, member: int, tiles: Array, numbers: Array, scratch: Array, stage: int, steps: Array,
    p: Array, ltv: Array, last_a: Array, ltb: Array, centre: Array, a: Array,
) -> bool:  # fmt: skip
    """Carry out the last relaxation, then ``a = prox(p - tau ltv)``, pulled towards ``centre``."""
    done = 0
    r, last_tau, tau, pull, prox_tau = steps[0], steps[1], steps[2], steps[3], steps[4]
    while True:
        index = _claim(board, member)
        if index < 0:
            return _leave(board, member, done)
        done += 1
        tile = tiles[index]
        length, size = tile[1], tile[1] * tile[2]
        for row in range(tile[2]):
            at = tile[0] + row * tile[3]
            point, adjoint = p[at : at + length], ltv[at:]
            if r != 0:
                _relax_primal(point, adjoint, last_a[at:], ltb[at:], r, last_tau)
            if stage != RELAX:
                t = a[at:] if stage == ARGUMENT else scratch[member, 0, row * length :]
                for j in range(length):
                    t[j] = point[j] - tau * adjoint[j]
                if pull != 0:
                    target = centre[at:]
                    for j in range(length):
                        t[j] += pull * (target[j] - t[j])
        if stage == FUSED:
            b = a[tile[0] : tile[0] + size] if tile[2] == 1 else scratch[member, 1, :size]
            _prox(b, scratch[member, 0, :size], tile, prox_tau, numbers, scratch[member, 2])
            for row in range(tile[2] if tile[2] > 1 else 0):
                at = tile[0] + row * tile[3]
                _copy(a[at : at + length], b[row * length :])


@exact
def _relax_dual(v: Array, last: Array, r: Any) -> None:
    for j in range(v.size):
        v[j] -= r * (v[j] - last[j])


@summing
def _finish_dual(sums: Array, out: Array, t: Array, b: Array, v: Array, sigma: Any, inverse: Any) -> None:
    ee = point = subgradient = coupled = 0.0
    for j in range(out.size):
        out[j] = dual = sigma * (t[j] - b[j])
        e, image = np.float64(v[j] - dual), np.float64(t[j] - inverse * v[j])
        ee += e * e
        point += np.float64(b[j]) * np.float64(b[j])
        subgradient += np.float64(dual) * np.float64(dual)
        coupled += image * image
    sums[0] += ee
    sums[1] += ee * inverse * inverse
    sums[2] += point
    sums[3] += subgradient
    sums[4] += coupled


@exact
def dual_pass(
    board: Array, member: int, tiles: Array, table: Array, scales: Array, numbers: Array, indices: Array,
    scratch: Array, sums: Array, stage: int, steps: Array, foreign: bool, x: Array, new: Array,
    v: Array, last: Array, out: Array, given: Array, normal: Array,
) -> bool:  # fmt: skip
    """Carry out the last relaxation, then ``t = L x + v / sigma``, ``b = prox(t)``, ``out = sigma (t - b)``.

    A non-empty ``normal`` receives ``b - L new``. If ``foreign``, it and ``out`` arrive holding the products
    of operators without a kernel.
    """
    done = 0
    r, sigma, inverse = steps[0], steps[1], steps[2]
    while True:
        index = _claim(board, member)
        if index < 0:
            return _leave(board, member, done)
        done += 1
        tile, total = tiles[index], sums[index]
        length, size = tile[1], tile[1] * tile[2]
        t, b = scratch[member, 0, :size], scratch[member, 1, :size]
        for row in range(tile[2]):
            at = tile[0] + row * tile[3]
            point, argument = v[at : at + length], t[row * length : (row + 1) * length]
            if r != 0:
                _relax_dual(point, last[at:], r)
            if stage != RELAX:
                for j in range(length):
                    argument[j] = inverse * point[j]
                if foreign:
                    _add_scaled(argument, t.dtype.type(1), out[at:])
                _add_bands(argument, at, x, table, scales, numbers, indices)
        if stage == FUSED:
            _prox(b, t, tile, inverse, numbers, scratch[member, 2])
        elif stage == FINISH:
            b = given[tile[0] :]
        else:
            if stage == ARGUMENT:
                _copy(given[tile[0] : tile[0] + size], t)
            continue
        gap = coupled = 0.0
        for column in range(total.size):
            total[column] = 0
        for row in range(tile[2]):
            at, prox = tile[0] + row * tile[3], b[row * length :]
            _finish_dual(total, out[at : at + length], t[row * length :], prox, v[at:], sigma, inverse)
            if normal.size:
                image = normal[at : at + length]
                if not foreign:
                    _clear(image)
                _add_bands(image, at, new, table, scales, numbers, indices)
                coupled += _dot(image, image)
                for j in range(length):
                    image[j] = prox[j] - image[j]
                gap += _dot(image, image)
        if normal.size:
            total[1], total[4] = gap, coupled


@summing
def _finish_primal(sums: Array, s: Array, p: Array, a: Array, ltv: Array, ltb: Array, tau: Any) -> None:
    dd = ds = ss = point = subgradient = iterate = 0.0
    inverse = s.dtype.type(1) / tau
    for j in range(s.size):
        d = p[j] - a[j]
        force = inverse * d - ltv[j]
        s[j] = residual = force + ltb[j]
        dd += np.float64(d) * np.float64(d)
        ds += np.float64(d) * np.float64(residual)
        ss += np.float64(residual) * np.float64(residual)
        point += np.float64(a[j]) * np.float64(a[j])
        subgradient += np.float64(force) * np.float64(force)
        iterate += np.float64(p[j]) * np.float64(p[j])
    sums[0], sums[1], sums[2] = dd, ds * tau, ss * tau * tau
    sums[3], sums[4], sums[6] = point, subgradient, iterate


@exact
def stationarity_pass(
    board: Array, member: int, tiles: Array, table: Array, scales: Array, links: Array, numbers: Array,
    indices: Array, scratch: Array, sums: Array, tau: Any, foreign: bool, new: Array,
    p: Array, a: Array, ltv: Array, ltb: Array, normal: Array,
) -> bool:  # fmt: skip
    """``ltb = L* b*``, added to what it holds if ``foreign``. A non-empty ``normal`` receives ``a* + ltb``."""
    done = 0
    while True:
        index = _claim(board, member)
        if index < 0:
            return _leave(board, member, done)
        done += 1
        at, length = tiles[index, 0], tiles[index, 1]
        adjoint, spare = ltb[at : at + length], scratch[member, 0, :length]
        coupled = 0.0
        for link in range(links.size - 1):
            adds = foreign or link > 0
            part, first, stop = spare if adds else adjoint, links[link], links[link + 1]
            _clear(part)
            _add_bands(part, at, new, table[first:stop], scales[first:stop], numbers, indices)
            coupled += _dot(part, part)
            if adds:
                _add_scaled(adjoint, p.dtype.type(1), part)
        s = normal[at : at + length] if normal.size else spare
        _finish_primal(sums[index], s, p[at:], a[at:], ltv[at:], adjoint, tau)
        sums[index, 5] = coupled


@exact
def gram_pass(board: Array, member: int, tiles: Array, vectors: tuple[Array, ...], grams: Array) -> bool:
    """The Gram matrix of the first few vectors, on each tile."""
    done = 0
    while True:
        index = _claim(board, member)
        if index < 0:
            return _leave(board, member, done)
        done += 1
        start, stop = tiles[index, 0], tiles[index, 0] + tiles[index, 1]
        for i in range(grams.shape[1]):
            for j in range(i + 1):
                grams[index, i, j] = grams[index, j, i] = _dot(vectors[i][start:stop], vectors[j][start:stop])


@exact
def combine_pass(
    board: Array, member: int, tiles: Array, weights: Array, vectors: tuple[Array, ...], x0: Array, x: Array
) -> bool:
    """Set the first vector to the weighted sum, and ``x`` to ``x0`` less that unless ``x`` is empty."""
    done = 0
    while True:
        index = _claim(board, member)
        if index < 0:
            return _leave(board, member, done)
        done += 1
        start, length = tiles[index, 0], tiles[index, 1]
        total, weight = vectors[0][start : start + length], weights[0]
        for j in range(length):
            total[j] *= weight
        for i in range(1, weights.size):
            if weights[i] != 0:
                _add_scaled(total, weights[i], vectors[i][start:])
        if x.size:
            origin, point = x0[start:], x[start:]
            for j in range(length):
                point[j] = origin[j] - total[j]
