"""The numba kernels. They share one file because numba's cache notices changes to a kernel's own file alone.

A pass over a block goes tile by tile, and does all its work on a tile while that is in cache. Sums are
kept for each tile, so their total depends neither on the order nor on the threads. Loops run on pointers, as
slices take numba several times as long to compile. A pass returns whether every tile is done.
"""

from typing import Any

import numpy as np

from ...jit import kernel
from .machine import (
    LANES,
    as_bytes,
    at,
    fetch_add,
    load,
    masked,
    pointer_to_integers,
    prefetch,
    root,
    store,
    swapped,
    total,
    where_greater,
    wide,
    wide_zeros,
)

Array = np.ndarray
Pointer = Any
Lanes = Any
Bands = tuple[int, Pointer, Pointer, Pointer, Pointer]  # the last arguments of `_add_bands`

RUNS, DIFFERENCES, WEIGHTED, PERIODIC, MASKED, PICKS = range(6)
IDENTITY, EQUALS, _SCALED, BOX, ABSOLUTE, MODULUS, SQUARE, GROUPS, COMPLEX_GROUPS = range(9)
# How much of a pass runs. A prox without a kernel is called between ARGUMENT and FINISH.
FUSED, RELAX, ARGUMENT, FINISH = range(4)
# A board holds these about one launch, then a tile counter for each thread, a cache line apart.
TILES, THREADS, BELL, SPINS, FINISHED, BOARD_STRIDE = 0, 1, 2, 3, 8, 16
_ALL_DONE, _LEFT = -1, -2
# The widths of the tables. A task is a tile, then these three.
TILE_COLUMNS, TASK_COLUMNS, BAND_COLUMNS, SUM_COLUMNS, STEP_COLUMNS = 8, 11, 7, 7, 6
PASS, BLOCK, SUM_ROW = 8, 9, 10
PRIMAL, DUAL, STATIONARITY = range(3)

entry = kernel(_nrt=False, no_cfunc_wrapper=True)
helper = kernel(_nrt=False, no_cfunc_wrapper=True, no_cpython_wrapper=True)
inlined = kernel(_nrt=False, no_cfunc_wrapper=True, no_cpython_wrapper=True, forceinline=True)


@helper
def _claim(board: Pointer, member: int, done: int) -> int:
    """The next tile of this thread's own share, then of the others'. When none is left, it waits a little.

    The caller's thread waits for the last tile, and gets _ALL_DONE if that came. A helper waits for the bell of
    the next launch. That is rung here, where the caller has let go of the GIL, so the helper need not sleep.
    """
    tiles, threads, bell = board[TILES], board[THREADS], pointer_to_integers(board[BELL])
    if member == 0 and done == 0 and threads > 1:
        fetch_add(bell, 1)
    for turn in range(threads):
        owner = (member + turn) % threads
        first, stop = tiles * owner // threads, tiles * (owner + 1) // threads
        taken = fetch_add(at(board, BOARD_STRIDE * (owner + 1)), 1)
        if taken < stop - first:
            return first + taken
    signal, awaited = (bell, fetch_add(bell, 0) + 1) if member else (at(board, FINISHED), tiles)
    fetch_add(at(board, FINISHED), done)
    for _ in range(board[SPINS] if done or not member else 0):
        if fetch_add(signal, 0) >= awaited:
            return _LEFT if member else _ALL_DONE
    return _LEFT


@helper
def _copy(n: int, out: Pointer, x: Pointer) -> None:
    for j in range(0, n, LANES):
        store(out, j, n, load(x, j, n))


@helper
def _clear(n: int, out: Pointer) -> None:
    for j in range(n):
        out[j] = 0


@inlined
def _begin(n: int, out: Pointer, given: bool, x: Pointer) -> None:
    """Set ``out`` to ``x`` if that is ``given``, and else to zero."""
    if given:
        _copy(n, out, x)
    else:
        _clear(n, out)


@helper
def _add_scaled(n: int, out: Pointer, scale: Any, x: Pointer) -> None:
    for j in range(0, n, LANES):
        store(out, j, n, load(out, j, n) + scale * load(x, j, n))


@helper
def _dot(n: int, x: Pointer, y: Pointer) -> float:
    even = odd = wide_zeros()
    for j in range(0, n, 2 * LANES):
        even += wide(load(x, j, n)) * wide(load(y, j, n))
        odd += wide(load(x, j + LANES, n)) * wide(load(y, j + LANES, n))
    return total(even + odd)


@helper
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
def _add_bands(
    n: int, out: Pointer, start: int, x: Pointer,
    bands: int, table: Pointer, scales: Pointer, numbers: Pointer, indices: Pointer,
) -> None:  # fmt: skip
    """Add the bands' product with ``x`` to ``out``, which holds ``n`` rows from ``start`` on."""
    for number in range(bands):
        band, scale = at(table, BAND_COLUMNS * number), scales[number]
        kind, skip, source = band[0], start - band[1], at(x, band[2])
        length, period, width, offset = band[3], band[4], band[5], band[6]
        first, stop, target = max(skip, 0), min(skip + n, length), at(out, -skip)
        if kind == PICKS:
            rows, columns = at(indices, width), at(indices, offset)
            for j in range(_first_at_least(length, rows, skip), _first_at_least(length, rows, skip + n)):
                target[rows[j]] += scale * source[columns[j]]
        elif first >= stop:
            continue
        elif kind <= DIFFERENCES:
            run, others = first - first % period, at(source, offset)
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
            mask = as_bytes(at(indices, offset))
            for j in range(first, stop, LANES):
                values = masked(load(source, j, stop), load(mask, j, stop))
                store(target, j, stop, load(target, j, stop) + scale * values)
        else:
            weights = at(numbers, offset if kind == WEIGHTED else offset + first % period - first)
            for j in range(first, stop, LANES):
                values = load(weights, j, stop) * load(source, j, stop)
                store(target, j, stop, load(target, j, stop) + scale * values)


@inlined
def _shrinking(squares: Lanes, threshold: Lanes) -> Lanes:
    """The factor that takes ``threshold`` off a length."""
    norm = root(squares)
    return where_greater(norm, threshold, 1 - threshold / norm, 0)


@inlined
def _prox(
    t: Lanes, j: int, n: int, kind: int, tau: Any, weight: Pointer, first: Pointer, second: Pointer
) -> Lanes:
    """The prox at the entries ``t`` from ``j`` on. Past ``n`` all is zero, and stays so."""
    if kind == IDENTITY:
        return t
    centre = load(first, j, n)
    if kind == EQUALS:
        return centre
    if kind == _SCALED:
        return centre * t
    if kind == BOX:
        raised, high = where_greater(centre, t, centre, t), load(second, j, n)
        return where_greater(raised, high, high, raised)
    scaled, offset = tau * load(weight, j, n), t - centre
    if kind == ABSOLUTE:
        raised = where_greater(0 - scaled, offset, 0 - scaled, offset)
        return centre + (offset - where_greater(raised, scaled, scaled, raised))
    if kind == SQUARE:
        return (t + (scaled * centre - tau * load(second, j, n))) / (1 + scaled)
    squares = offset * offset
    return centre + _shrinking(squares + swapped(squares), scaled) * offset


@helper
def _group_factors(out: Pointer, t: Pointer, stride: int, tile: Pointer, tau: Any, numbers: Pointer) -> None:
    """What the prox multiplies each column of a tile by. The rows of its argument lie ``stride`` apart."""
    n, rows, is_complex, weight = tile[1], tile[2], tile[4] == COMPLEX_GROUPS, at(numbers, tile[5])
    for j in range(0, n, LANES):
        values = load(t, j, n)
        squares = values * values
        for row in range(1, rows):
            values = load(at(t, row * stride), j, n)
            squares += values * values
        if is_complex:
            squares += swapped(squares)
        store(out, j, n, _shrinking(squares, tau * load(weight, j, n)))


@entry
def product_pass(
    board: Array, member: int, tiles: Array, table: Array, scales: Array, numbers: Array, indices: Array,
    x: Array, out: Array, keep: bool,
) -> bool:  # fmt: skip
    """``out = bands @ x``, added to ``out`` if ``keep``."""
    bands = scales.size, at(table, 0), at(scales, 0), at(numbers, 0), at(indices, 0)
    done = np.int64(0)
    while True:
        index = _claim(at(board, 0), member, done)
        if index < 0:
            return index == _ALL_DONE
        done += 1
        tile = at(tiles, TILE_COLUMNS * index)
        rows = at(out, tile[0])
        if not keep:
            _clear(tile[1], rows)
        _add_bands(tile[1], rows, tile[0], at(x, 0), *bands)


@helper
def _primal_row(
    n: int, out: Pointer, p: Pointer, ltv: Pointer, last_a: Pointer, ltb: Pointer, centre: Pointer,
    steps: Pointer, kind: int, weight: Pointer, first: Pointer, second: Pointer,
) -> None:  # fmt: skip
    r, last_tau, tau, pull, prox_tau = steps[0], steps[1], steps[2], steps[3], steps[4]
    for j in range(0, n, LANES):
        point, adjoint = load(p, j, n), load(ltv, j, n)
        if r != 0:
            h = adjoint - load(ltb, j, n)
            point -= r * (point - load(last_a, j, n) - last_tau * h)
            adjoint -= r * h
            store(p, j, n, point)
            store(ltv, j, n, adjoint)
        t = point - tau * adjoint
        if pull != 0:
            t += pull * (load(centre, j, n) - t)
        store(out, j, n, _prox(t, j, n, kind, prox_tau, weight, first, second))


@inlined
def _primal_tile(
    tile: Pointer, stage: int, steps: Pointer, bands: Bands, spare: Pointer, x: Pointer, p: Pointer,
    ltv: Pointer, last_a: Pointer, ltb: Pointer, centre: Pointer, a: Pointer,
) -> None:  # fmt: skip
    """Carry out the last relaxation or compute ``ltv`` afresh, then ``a = prox(p - tau ltv)``."""
    start, n, rows, stride, numbers = tile[0], tile[1], tile[2], tile[3], bands[3]
    grouped = stage == FUSED and tile[4] >= GROUPS
    kind = tile[4] if stage == FUSED and not grouped else IDENTITY
    for row in range(rows):
        i = start + row * stride
        if steps[5] != 0:
            _clear(n, at(ltv, i))
            _add_bands(n, at(ltv, i), i, x, *bands)
        _primal_row(
            n, spare if stage == RELAX else at(a, i), at(p, i), at(ltv, i), at(last_a, i), at(ltb, i),
            at(centre, i), steps, kind, at(numbers, tile[5]), at(numbers, tile[6]), at(numbers, tile[7]),
        )  # fmt: skip
    if grouped:
        _group_factors(spare, at(a, start), stride, tile, steps[4], numbers)
        for row in range(rows):
            values = at(a, start + row * stride)
            for j in range(0, n, LANES):
                store(values, j, n, load(values, j, n) * load(spare, j, n))


@inlined
def _relaxed_dual(v: Pointer, last: Pointer, j: int, n: int, r: Any) -> Lanes:
    """Relax the entries of ``v`` from ``j`` on, and return them."""
    value = load(v, j, n)
    if r != 0:
        value -= r * (value - load(last, j, n))
        store(v, j, n, value)
    return value


@helper
def _add_dual(n: int, t: Pointer, v: Pointer, last: Pointer, r: Any, inverse: Any) -> None:
    """Relax ``v``, and add ``v / sigma`` to ``t``."""
    for j in range(0, n, LANES):
        value = _relaxed_dual(v, last, j, n, r)
        store(t, j, n, load(t, j, n) + inverse * value)


@helper
def _dual_row(
    n: int, sums: Pointer, out: Pointer, image: Pointer, v: Pointer, last: Pointer, steps: Pointer,
    added: bool, with_normal: bool, normal: Pointer, kind: int, weight: Pointer, first: Pointer, second: Pointer,
) -> None:  # fmt: skip
    """``image`` is the whole argument if `_add_dual` has ``added`` to it. ``normal`` arrives as ``L new``."""
    r, sigma, inverse = steps[0], steps[1], steps[2]
    ee = gaps = point = subgradient = wide_zeros()
    for j in range(0, n, LANES):
        t = load(image, j, n)
        if added:  # nothing here waits for memory, so the next tile can come meanwhile
            value = load(v, j, n)
            prefetch(v, j + n)
            prefetch(last, j + n)
        else:
            value = _relaxed_dual(v, last, j, n, r)
            t += inverse * value
        b = _prox(t, j, n, kind, inverse, weight, first, second)
        dual = sigma * (t - b)
        store(out, j, n, dual)
        e = wide(value - dual)
        ee += e * e
        point += wide(b) * wide(b)
        subgradient += wide(dual) * wide(dual)
        if with_normal:
            gap = b - load(normal, j, n)
            store(normal, j, n, gap)
            gaps += wide(gap) * wide(gap)
    sums[0] += total(ee)
    sums[1] += total(gaps) if with_normal else total(ee) * inverse * inverse
    sums[2] += total(point)
    sums[3] += total(subgradient)


@inlined
def _dual_tile(
    tile: Pointer, stage: int, steps: Pointer, bands: Bands, t: Pointer, factors: Pointer, sums: Pointer,
    x: Pointer, new: Pointer, v: Pointer, last: Pointer, out: Pointer, given: Pointer,
    has_foreign: bool, foreign: Pointer, with_normal: bool, normal: Pointer,
) -> None:  # fmt: skip
    """Carry out the last relaxation, then ``t = L x + v / sigma``, ``b = prox(t)``, ``out = sigma (t - b)``.

    ``normal`` receives ``b - L new``. It arrives holding the foreign operators' product with ``new``.
    A prox without a kernel may spoil ``t``, so a copy waits in ``out``.
    """
    n, kind, numbers = tile[1], tile[4], bands[3]
    first, added = at(numbers, tile[6]), kind >= GROUPS or stage != FUSED
    for row in range(0 if stage == FINISH else tile[2]):
        i = tile[0] + row * tile[3]
        argument = at(given, i) if stage == ARGUMENT else at(t, row * n)
        _begin(n, argument, has_foreign, at(foreign, i))
        if stage != RELAX:
            _add_bands(n, argument, i, x, *bands)
        if added:
            _add_dual(n, argument, at(v, i), at(last, i), steps[0], steps[2])
    arguments = at(out, tile[0]) if stage == FINISH else t
    if stage == FINISH:
        kind, first = EQUALS, at(given, tile[0])
    elif stage != FUSED:
        if stage == ARGUMENT:
            _copy(n, at(out, tile[0]), at(given, tile[0]))
        return
    elif added:
        _group_factors(factors, t, n, tile, steps[2], numbers)
        kind, first = _SCALED, factors
    sums[0] = sums[1] = sums[2] = sums[3] = 0.0
    for row in range(tile[2]):
        i = tile[0] + row * tile[3]
        if with_normal:
            if not has_foreign:
                _clear(n, at(normal, i))
            _add_bands(n, at(normal, i), i, new, *bands)
        _dual_row(
            n, sums, at(out, i), at(arguments, row * n), at(v, i), at(last, i), steps, added,
            with_normal, at(normal, i), kind, at(numbers, tile[5]), first, at(numbers, tile[7]),
        )  # fmt: skip


@helper
def _stationarity_row(
    n: int, sums: Pointer, p: Pointer, a: Pointer, ltv: Pointer, ltb: Pointer, earlier: Pointer, last: Pointer,
    tau: Any, with_normal: bool, normal: Pointer,
) -> None:  # fmt: skip
    """``L* b*`` comes in two parts: from the ``last`` link, and from the ``earlier`` ones."""
    dd = ds = ss = point = subgradient = coupled = wide_zeros()
    inverse = np.float32(1) / tau
    for j in range(0, n, LANES):
        prox, part = load(a, j, n), load(last, j, n)
        d, adjoint = load(p, j, n) - prox, load(earlier, j, n) + part
        force = inverse * d - load(ltv, j, n)
        s = force + adjoint
        store(ltb, j, n, adjoint)
        if with_normal:
            store(normal, j, n, s)
        dd += wide(d) * wide(d)
        ds += wide(d) * wide(s)
        ss += wide(s) * wide(s)
        point += wide(prox) * wide(prox)
        subgradient += wide(force) * wide(force)
        coupled += wide(part) * wide(part)
    sums[0], sums[1], sums[2] = total(dd), total(ds) * tau, total(ss) * tau * tau
    sums[3], sums[4], sums[5] = total(point), total(subgradient), total(coupled)


@inlined
def _adjoint_parts(
    i: int, n: int, earlier: Pointer, last: Pointer, bands: Bands, count: int, links: Pointer,
    new: Pointer, has_foreign: bool,
) -> float:  # fmt: skip
    """Add the links' adjoints to ``earlier``, but for the ``last``. Return the sum of their squared norms."""
    _, table, scales, numbers, indices = bands
    coupled = 0.0
    for link in range(max(count, 1)):
        is_last, first = link >= count - 1, links[link] - links[0]
        apart = is_last or has_foreign or link > 0
        part, own = last if apart else earlier, links[min(link + 1, count)] - links[link]
        if apart:
            _clear(n, part)
        _add_bands(n, part, i, new, own, at(table, BAND_COLUMNS * first), at(scales, first), numbers, indices)
        if not is_last:
            coupled += _dot(n, part, part)
            _add_scaled(n if apart else 0, earlier, np.float32(1), part)
    return coupled


@entry
def cut_pass(
    board: Array, member: int, starts: Array, tasks: Array, stage: int, blocks: Array, links: Array,
    table: Array, scales: Array, numbers: Array, indices: Array, scratch: Array, sums: Array, steps: Array,
    x: Array, last: Array, new: Array, ltv: Array, ltb: Array, centre: Array, normal: Array,
    foreign: Array, foreign_is_one_link: bool, given: Array,
) -> bool:  # fmt: skip
    """Do the jobs of a `Schedule`. ``centre``, ``normal``, ``foreign`` and ``given`` may be empty.

    A row of ``steps`` is (r, last tau, tau, pull, the prox's tau, whether to compute ``ltv``) for a primal
    block, and (r, sigma, 1 / sigma) for a dual one. ``foreign`` and ``given`` belong to one block: the product
    of operators without a kernel, and the argument or the result of a prox without one.
    """
    first, second = (
        at(scratch, 2 * member * scratch.shape[2]),
        at(scratch, (2 * member + 1) * scratch.shape[2]),
    )
    has_foreign, with_normal = foreign.size > 0, normal.size > 0
    done = np.int64(0)
    while True:
        job = _claim(at(board, 0), member, done)
        if job < 0:
            return job == _ALL_DONE
        done += 1
        for number in range(at(starts, job)[0], at(starts, job)[1]):
            task = at(tasks, TASK_COLUMNS * number)
            block, own_steps = at(blocks, 3 * task[BLOCK]), at(steps, STEP_COLUMNS * task[BLOCK])
            offset, own_links, own_sums = block[0], at(links, block[1]), at(sums, SUM_COLUMNS * task[SUM_ROW])
            bands = (
                own_links[block[2]] - own_links[0], at(table, BAND_COLUMNS * own_links[0]),
                at(scales, own_links[0]), at(numbers, 0), at(indices, 0),
            )  # fmt: skip
            if task[PASS] == PRIMAL:
                _primal_tile(
                    task, stage, own_steps, bands, first, at(x, 0), at(x, offset), at(ltv, offset),
                    at(last, offset), at(ltb, offset), at(centre, offset),
                    at(given, 0) if stage == ARGUMENT else at(new, offset),
                )  # fmt: skip
            elif task[PASS] == DUAL:
                _dual_tile(
                    task, stage, own_steps, bands, first, second, own_sums,
                    at(x, 0) if with_normal else at(new, 0), at(new, 0), at(x, offset), at(last, offset),
                    at(new, offset), at(given, 0), has_foreign, at(foreign, 0), with_normal, at(normal, offset),
                )  # fmt: skip
            else:
                i, n = offset + task[0], task[1]
                _begin(n, first, has_foreign, at(foreign, task[0]))
                coupled = _dot(n if foreign_is_one_link else 0, first, first)
                coupled += _adjoint_parts(
                    task[0], n, first, second, bands, block[2], own_links, at(new, 0), has_foreign
                )
                _stationarity_row(
                    n, own_sums, at(x, i), at(new, i), at(ltv, i), at(ltb, i), first, second, own_steps[2],
                    with_normal, at(normal, i),
                )  # fmt: skip
                own_sums[5] += coupled
                own_sums[6] = _dot(n if with_normal else 0, at(x, i), at(x, i))


@entry
def gram_pass(board: Array, member: int, tiles: Array, vectors: tuple[Array, ...], grams: Array) -> bool:
    """The Gram matrix of the first few vectors, on each tile. It has 3 rows or more."""
    done = np.int64(0)
    while True:
        index = _claim(at(board, 0), member, done)
        if index < 0:
            return index == _ALL_DONE
        done += 1
        start, n, size = tiles[index, 0], tiles[index, 1], grams.shape[1]
        first, second, third = at(vectors[0], start), at(vectors[1], start), at(vectors[2], start)
        xx = yx = yy = zx = zy = zz = wide_zeros()
        for j in range(0, n, LANES):
            x, y, z = wide(load(first, j, n)), wide(load(second, j, n)), wide(load(third, j, n))
            xx, yx, yy = xx + x * x, yx + y * x, yy + y * y
            zx, zy, zz = zx + z * x, zy + z * y, zz + z * z
        gram = at(grams, index * size * size)
        gram[0], gram[size], gram[size + 1] = total(xx), total(yx), total(yy)
        gram[2 * size], gram[2 * size + 1], gram[2 * size + 2] = total(zx), total(zy), total(zz)
        for i in range(3, size):
            for j in range(i + 1):
                gram[i * size + j] = _dot(n, at(vectors[i], start), at(vectors[j], start))
        for i in range(size):
            for j in range(i):
                gram[j * size + i] = gram[i * size + j]


@entry
def combine_pass(
    board: Array, member: int, tiles: Array, weights: Array, vectors: tuple[Array, ...], x0: Array, x: Array
) -> bool:
    """Set the first vector to the weighted sum, and ``x`` to ``x0`` less that unless ``x`` is empty.

    There are 3 weights or more. A later vector whose weight is zero is not read.
    """
    done = np.int64(0)
    while True:
        index = _claim(at(board, 0), member, done)
        if index < 0:
            return index == _ALL_DONE
        done += 1
        start, n = tiles[index, 0], tiles[index, 1]
        out, second, third = at(vectors[0], start), at(vectors[1], start), at(vectors[2], start)
        origin, point, own, then, last = at(x0, start), at(x, start), weights[0], weights[1], weights[2]
        for j in range(0, n, LANES):
            values = own * load(out, j, n)
            if then != 0:
                values += then * load(second, j, n)
            if last != 0:
                values += last * load(third, j, n)
            store(out, j, n, values)
            if x.size and weights.size == 3:
                store(point, j, n, load(origin, j, n) - values)
        for i in range(3, weights.size):
            _add_scaled(n if weights[i] != 0 else 0, out, weights[i], at(vectors[i], start))
        for j in range(0, n if x.size and weights.size > 3 else 0, LANES):
            store(point, j, n, load(origin, j, n) - load(out, j, n))


@entry
def fold_pass(board: Array, member: int, tiles: Array, x: Array, signs: Array, bins: Array) -> bool:
    """``bins[j] += signs[i + j] x[i * bins.size + j]`` for every ``i``. A tile is a range of bins."""
    done = np.int64(0)
    while True:
        index = _claim(at(board, 0), member, done)
        if index < 0:
            return index == _ALL_DONE
        done += 1
        start = tiles[index, 0]
        out = at(bins, start)
        for i in range(x.size // bins.size + 1):
            first = i * bins.size + start
            n, values, factors = min(tiles[index, 1], x.size - first), at(x, first), at(signs, i + start)
            for j in range(0, n, LANES):
                store(out, j, n, load(out, j, n) + wide(load(factors, j, n) * load(values, j, n)))
