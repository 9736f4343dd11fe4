"""The three passes of a cut: primal, dual and stationarity.

A pass over a block goes tile by tile, and does all its work on a tile while that is in cache. Sums are kept for
each tile, so their total depends neither on the order nor on the threads. ``w`` is a `Workspace`.
"""

from typing import Any

import numpy as np

from ...sums import CHANGE, COLUMNS, COUPLED, DEPTH, POINT, RESIDUAL, STEP, SUBGRADIENT
from . import entry, helper, inlined
from .formulas import EQUALS, GROUPS, IDENTITY, SCALED, group_factors, has_extras, prox_tile, short_prox
from .lanes import LANES, Values, filled, load, store, total, where_greater, wide, wide_zeros
from .machine import Pointer, address_of, at, pointer, prefetch
from .products import add_bands, add_scaled, begin, squares
from .workspace import (
    BLOCK,
    BLOCK_COLUMNS,
    DUAL,
    FACTORS,
    FIRST,
    FIRST_LINK,
    FIRST_SUM,
    KIND,
    LENGTH,
    LINK_COUNT,
    OFFSET,
    PASS,
    PRIMAL,
    ROW,
    ROWS,
    SECOND,
    START,
    STRIDE,
    SUM_ROW,
    TASK_COLUMNS,
)

# How much of a pass runs. A prox without a kernel is called between ARGUMENT and FINISH.
# PROX and PRODUCT serve outside the iteration, from ``source`` to ``target``.
FUSED, RELAX, ARGUMENT, FINISH, PROX, PRODUCT = range(6)
# Whether the primal pass computes ``ltv`` afresh, or adds to what maps without a kernel have left there.
CARRIED, AFRESH, ADDED = range(3)


@inlined
def _block(w: Any, task: Pointer) -> Pointer:
    return at(w.blocks, BLOCK_COLUMNS * task[BLOCK])


@inlined
def _factors(w: Any, task: Pointer, i: int) -> Pointer:
    """The factors on the block's step from its entry ``i`` on, if it has any."""
    start = _block(w, task)[FACTORS]
    return at(pointer(start, w.x), i if start else 0)


@inlined
def _factors_at(factors: Pointer, j: int, n: int) -> Values:
    """With ones past ``n``, which are safe to divide by."""
    values = load(factors, j, n)
    return where_greater(values, 0, values, 1)


@inlined
def _add_arriving(w: Any, task: Pointer, out: Pointer, i: int, x: Pointer) -> None:
    """Add what all links with kernels bring from ``x`` to the row of a tile that starts at ``i``."""
    block = _block(w, task)
    links = at(w.links, block[FIRST_LINK])
    add_bands(w, links[0], links[block[LINK_COUNT]], task[LENGTH], out, i, x)


@helper
def _primal_row(w: Any, task: Pointer, i: int, out: Pointer, kind: int) -> None:
    n, index, place, factors = task[LENGTH], task[BLOCK], _block(w, task)[OFFSET] + i, _factors(w, task, i)
    p, ltv, last, ltb = at(w.x, place), at(w.ltv, place), at(w.last, place), at(w.ltb, place)
    r, step, last_step = w.waiting[index], filled(p, w.steps[index]), filled(p, w.last_steps[index])
    first, second = pointer(task[FIRST], p), pointer(task[SECOND], p)
    for j in range(0, n, LANES):
        point, adjoint, tau, last_tau = load(p, j, n), load(ltv, j, n), step, last_step
        if address_of(factors):
            tau, last_tau = step * load(factors, j, n), last_step * load(factors, j, n)
        if r != 0:
            h = adjoint - load(ltb, j, n)
            point -= r * (point - load(last, j, n) - last_tau * h)
            adjoint -= r * h
            store(p, j, n, point)
            store(ltv, j, n, adjoint)
        store(out, j, n, short_prox(point - tau * adjoint, tau, j, n, kind, first, second))


@inlined
def _primal_tile(w: Any, task: Pointer, spare: Pointer) -> None:
    """Carry out the last relaxation or compute ``ltv`` afresh, then ``a = prox(p - tau ltv)``."""
    stage, offset, none = w.stage, _block(w, task)[OFFSET], pointer(0, w.x)
    a = w.given if stage == ARGUMENT else at(w.new, offset)
    apart = stage == FUSED and (task[KIND] >= GROUPS or has_extras(task))
    for row in range(task[ROWS]):
        i = task[START] + row * task[STRIDE]
        if w.refresh == AFRESH:
            begin(task[LENGTH], at(w.ltv, offset + i), none, i)
        if w.refresh != CARRIED:
            _add_arriving(w, task, at(w.ltv, offset + i), i, w.x)
        kind = task[KIND] if stage == FUSED and not apart else IDENTITY
        _primal_row(w, task, i, spare if stage == RELAX else at(a, i), kind)
    if apart:
        factors = _factors(w, task, task[START])
        prox_tile(at(a, task[START]), task[STRIDE], task, w.steps[task[BLOCK]], factors, not apart, spare)


@inlined
def _relaxed_dual(v: Pointer, last: Pointer, j: int, n: int, r: float) -> Values:
    """Relax the entries of ``v`` from ``j`` on, and return them."""
    value = load(v, j, n)
    if r != 0:
        value -= r * (value - load(last, j, n))
        store(v, j, n, value)
    return value


@helper
def _add_dual(w: Any, task: Pointer, i: int, t: Pointer) -> None:
    """Relax ``v``, and add ``v / sigma`` to ``t``."""
    n, place, factors = task[LENGTH], _block(w, task)[OFFSET] + i, _factors(w, task, i)
    v, last, r, step = at(w.x, place), at(w.last, place), w.waiting[task[BLOCK]], w.steps[task[BLOCK]]
    for j in range(0, n, LANES):
        inverse = 1 / (step * load(factors, j, n)) if address_of(factors) else filled(t, 1 / step)
        store(t, j, n, load(t, j, n) + inverse * _relaxed_dual(v, last, j, n, r))


@helper
def _dual_row(w: Any, task: Pointer, i: int, image: Pointer, added: bool, kind: int, first: Pointer) -> None:
    factors, none = _factors(w, task, i), pointer(0, image)
    if address_of(factors) or address_of(w.points):
        _dual_entries(w, task, i, image, added, kind, first, factors, w.points)
    else:  # a second copy of the loop, which is a tenth faster without them
        _dual_entries(w, task, i, image, added, kind, first, none, none)


@inlined
def _dual_entries(
    w: Any, task: Pointer, i: int, image: Pointer, added: bool, kind: int, first: Pointer,
    factors: Pointer, points: Pointer,
) -> None:  # fmt: skip
    """``image`` is the whole argument if `_add_dual` has ``added`` to it. ``w.residual`` arrives as ``L a``."""
    n, place, second = task[LENGTH], _block(w, task)[OFFSET] + i, pointer(task[SECOND], w.x)
    v, last, out = at(w.x, place), at(w.last, place), at(w.new, place)
    r, step, residual = w.waiting[task[BLOCK]], w.steps[task[BLOCK]], w.residual
    change = gaps = point = subgradient = wide_zeros()
    for j in range(0, n, LANES):
        t, sigma, inverse = load(image, j, n), filled(v, step), filled(v, 1 / step)
        if address_of(factors):
            sigma = step * _factors_at(factors, j, n)
            inverse = 1 / sigma
        if added:  # nothing here waits for memory, so the next tile can come meanwhile
            value = load(v, j, n)
            prefetch(v, j + n)
            prefetch(last, j + n)
        else:
            value = _relaxed_dual(v, last, j, n, r)
            t += inverse * value
        b = short_prox(t, inverse, j, n, kind, first, second)
        dual = sigma * (t - b)
        store(out, j, n, dual)
        e = wide(value - dual)
        if address_of(factors):
            over = wide(step * inverse)
            change += e * e * over
            point += wide(b) * wide(b) * wide(load(factors, j, n))
            subgradient += wide(dual) * wide(dual) * over
        else:
            change += e * e
            point += wide(b) * wide(b)
            subgradient += wide(dual) * wide(dual)
        if address_of(points):
            store(at(points, place), j, n, b)
        if address_of(residual):
            gap = b - load(at(residual, place), j, n)
            store(at(residual, place), j, n, gap)
            gaps += wide(gap) * (wide(gap) * wide(load(factors, j, n)) if address_of(factors) else wide(gap))
    sums = at(w.tile_sums, COLUMNS * task[SUM_ROW])
    sums[CHANGE] += total(change)
    sums[DEPTH] += total(change) / step
    sums[RESIDUAL] += total(gaps) if address_of(residual) else total(change) / step / step
    sums[POINT] += total(point)
    sums[SUBGRADIENT] += total(subgradient)


@inlined
def _dual_arguments(w: Any, task: Pointer, t: Pointer, added: bool) -> None:
    """Put the tile's ``z`` in ``t`` or ``w.given``, with ``v / sigma`` if that is ``added``, and keep ``L a``."""
    n, stage, offset, none = task[LENGTH], w.stage, _block(w, task)[OFFSET], pointer(0, t)
    for row in range(task[ROWS]):
        i = task[START] + row * task[STRIDE]
        argument, kept = at(w.given, i) if stage == ARGUMENT else at(t, row * n), at(w.residual, offset + i)
        begin(n, argument, w.image, i)
        _add_arriving(w, task, argument, i, w.x if w.at_iterate else w.new)
        if w.at_iterate:  # maps without a kernel have left their part of L a there
            begin(0 if address_of(w.image) else n, kept, none, i)
            _add_arriving(w, task, kept, i, w.new)
        elif address_of(w.residual):
            begin(n, kept, at(argument, -i), i)
        if added:
            _add_dual(w, task, i, argument)


@inlined
def _dual_tile(w: Any, task: Pointer, t: Pointer, b: Pointer, spare: Pointer) -> None:
    """Carry out the last relaxation, then ``t = z + v / sigma``, ``b = prox(t)`` and ``b* = sigma (t - b)``."""
    n, start, rows, stage, kind = task[LENGTH], task[START], task[ROWS], w.stage, task[KIND]
    out, step, factors = (
        at(w.new, _block(w, task)[OFFSET] + start),
        w.steps[task[BLOCK]],
        _factors(w, task, start),
    )
    if stage == RELAX:
        for row in range(rows):
            _add_dual(w, task, start + row * task[STRIDE], spare)
        return
    added, first, apart = stage != FUSED or kind >= GROUPS or has_extras(task), pointer(task[FIRST], t), 0
    if stage != FINISH:
        _dual_arguments(w, task, t, added)
    if stage == ARGUMENT:  # a prox without a kernel may spoil its argument, so a copy waits in the output
        begin(n, out, w.given, start)
        return
    if stage == FINISH:
        t, kind, first = out, EQUALS, at(w.given, start)
    elif kind == GROUPS and not (has_extras(task) or address_of(factors)):
        group_factors(spare, t, n, task, 1 / step, factors)
        kind, first = SCALED, spare
    elif added:
        begin(rows * n, b, t, apart)
        prox_tile(b, n, task, step, factors, added, spare)
        kind, first, apart = EQUALS, b, n
    for column in range(COLUMNS):
        w.tile_sums[COLUMNS * task[SUM_ROW] + column] = 0.0
    for row in range(rows):
        _dual_row(w, task, start + row * task[STRIDE], at(t, row * n), added, kind, at(first, row * apart))


@helper
def _stationarity_row(w: Any, task: Pointer, earlier: Pointer, last: Pointer, factors: Pointer) -> None:
    if address_of(factors):
        _stationarity_entries(w, task, earlier, last, factors)
    else:
        _stationarity_entries(w, task, earlier, last, pointer(0, last))


@inlined
def _stationarity_entries(w: Any, task: Pointer, earlier: Pointer, last: Pointer, factors: Pointer) -> None:
    """``L* b*`` comes in two parts: from the ``last`` link, and from the ``earlier`` ones."""
    n, place = task[LENGTH], _block(w, task)[OFFSET] + task[START]
    p, a, ltv, ltb = at(w.x, place), at(w.new, place), at(w.ltv, place), at(w.ltb, place)
    step, residual = w.steps[task[BLOCK]], w.residual
    change = depth = residuals = point = subgradient = coupled = wide_zeros()
    for j in range(0, n, LANES):
        prox, part = load(a, j, n), load(last, j, n)
        d, adjoint = load(p, j, n) - prox, load(earlier, j, n) + part
        inverse = 1 / (step * _factors_at(factors, j, n)) if address_of(factors) else filled(p, 1 / step)
        gradient = inverse * d - load(ltv, j, n)
        s = gradient + adjoint
        store(ltb, j, n, adjoint)
        if address_of(residual):
            store(at(residual, place), j, n, s)
        depth += wide(d) * wide(s)
        if address_of(factors):
            times, over = wide(load(factors, j, n)), wide(step * inverse)
            change += wide(d) * wide(d) * over
            residuals += wide(s) * wide(s) * times
            point += wide(prox) * wide(prox) * over
            subgradient += wide(gradient) * wide(gradient) * times
            coupled += wide(part) * wide(part) * times
        else:
            change += wide(d) * wide(d)
            residuals += wide(s) * wide(s)
            point += wide(prox) * wide(prox)
            subgradient += wide(gradient) * wide(gradient)
            coupled += wide(part) * wide(part)
    sums = at(w.tile_sums, COLUMNS * task[SUM_ROW])
    sums[CHANGE], sums[DEPTH], sums[RESIDUAL] = total(change), total(depth), total(residuals)
    sums[POINT], sums[SUBGRADIENT], sums[COUPLED] = total(point), total(subgradient), total(coupled)


@inlined
def _stationarity_tile(w: Any, task: Pointer, earlier: Pointer, last: Pointer) -> None:
    """``L* b*``, link by link, and the sums of a primal tile."""
    i, n, block, none = task[START], task[LENGTH], _block(w, task), pointer(0, last)
    links, count, factors = at(w.links, block[FIRST_LINK]), block[LINK_COUNT], _factors(w, task, i)
    begin(n, earlier, w.image, i)
    coupled = squares(n if w.image_is_one_link else 0, earlier, factors)
    for link in range(max(count, 1)):
        is_last = link >= count - 1
        apart = is_last or link > 0 or address_of(w.image) != 0
        part = last if apart else earlier
        begin(n if apart else 0, part, none, i)
        add_bands(w, links[link], links[min(link + 1, count)], n, part, i, w.new)
        if not is_last:
            coupled += squares(n, part, factors)
            add_scaled(n if apart else 0, earlier, np.float32(1), part)
    _stationarity_row(w, task, earlier, last, factors)
    w.tile_sums[COLUMNS * task[SUM_ROW] + COUPLED] += coupled


def job(w: Any, member: int, index: int) -> None:
    """Do one job of a `Schedule`, or for a PRODUCT one row of tiles."""
    if w.stage == PRODUCT:
        start = index * ROW
        add_bands(
            w,
            w.first,
            w.first + w.count,
            min(ROW, w.length - start),
            at(w.target, start),
            start,
            at(w.source, -w.shift),
        )
        return
    length = w.scratch_length
    first = at(w.scratch, 3 * member * length)
    second, spare = at(first, length), at(first, 2 * length)
    for number in range(w.jobs[2 * index], w.jobs[2 * index + 1]):
        task = at(w.tasks, TASK_COLUMNS * number)
        if w.stage == PROX:
            factors = at(w.factors, task[START] if address_of(w.factors) else 0)
            prox_tile(
                at(w.target, task[START]), task[STRIDE], task, w.numbers[0], factors, w.stage != PROX, spare
            )
        elif task[PASS] == PRIMAL:
            _primal_tile(w, task, spare)
        elif task[PASS] == DUAL:
            _dual_tile(w, task, first, second, spare)
        else:
            _stationarity_tile(w, task, first, second)


@entry
def add_up(w: Any) -> None:
    """Set ``w.sums`` to each block's total over its tiles."""
    for index in range(w.block_count):
        block, sums = at(w.blocks, BLOCK_COLUMNS * index), at(w.sums, COLUMNS * index)
        row_sums = wide_zeros()
        for row in range(block[FIRST_SUM], block[BLOCK_COLUMNS + FIRST_SUM]):
            row_sums += load(at(w.tile_sums, COLUMNS * row), 0, STEP)
        store(sums, 0, STEP, row_sums)
        sums[STEP] = w.steps[index]
