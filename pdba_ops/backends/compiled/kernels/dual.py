"""The second pass of a cut, which finds ``b*`` and the sums of the dual blocks."""

from typing import Any

import numpy as np

from ...sums import CHANGE, COLUMNS, DEPTH, POINT, RESIDUAL, SUBGRADIENT
from . import helper, inlined
from .formulas import EQUALS, GROUPS, SCALED, group_factors, has_extras, prox_tile, short_prox
from .lanes import LANES, Values, filled, load, store, total, wide, wide_zeros
from .machine import Pointer, address_of, at, pointer, prefetch
from .products import add_bands, begin
from .tasks import (
    ARGUMENT,
    FINISH,
    FUSED,
    RELAX,
    arriving,
    block_of,
    factors_at,
    factors_of,
)
from .workspace import (
    BLOCK,
    FIRST,
    KIND,
    LENGTH,
    OFFSET,
    ROWS,
    SECOND,
    START,
    STRIDE,
    SUM_ROW,
)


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
    n, place, factors = task[LENGTH], block_of(w, task)[OFFSET] + i, factors_of(w, task, i)
    v, last, r, step = at(w.x, place), at(w.last, place), w.waiting[task[BLOCK]], w.steps[task[BLOCK]]
    for j in range(0, n, LANES):
        inverse = 1 / (step * load(factors, j, n)) if address_of(factors) else filled(t, 1 / step)
        store(t, j, n, load(t, j, n) + inverse * _relaxed_dual(v, last, j, n, r))


@helper
def _dual_row(w: Any, task: Pointer, i: int, image: Pointer, added: bool, kind: int, first: Pointer) -> None:
    factors, none = factors_of(w, task, i), pointer(0, image)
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
    n, place, second = task[LENGTH], block_of(w, task)[OFFSET] + i, pointer(task[SECOND], w.x)
    v, last, out = at(w.x, place), at(w.last, place), at(w.new, place)
    r, step, residual = w.waiting[task[BLOCK]], w.steps[task[BLOCK]], w.residual
    change = gaps = point = subgradient = wide_zeros()
    for j in range(0, n, LANES):
        t, sigma, inverse = load(image, j, n), filled(v, step), filled(v, 1 / step)
        if address_of(factors):
            sigma = step * factors_at(factors, j, n)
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
    n, stage, offset, none = task[LENGTH], w.stage, block_of(w, task)[OFFSET], pointer(0, t)
    for row in range(task[ROWS]):
        i = task[START] + row * task[STRIDE]
        argument, kept = at(w.given, i) if stage == ARGUMENT else at(t, row * n), at(w.residual, offset + i)
        begin(n, argument, w.image, i)
        add_bands(w, arriving(w, task), n, argument, i, w.x if w.at_iterate else w.new)
        if w.at_iterate:  # maps without a kernel have left their part of L a there
            begin(0 if address_of(w.image) else n, kept, none, i)
            add_bands(w, arriving(w, task), n, kept, i, w.new)
        elif address_of(w.residual):
            begin(n, kept, at(argument, -i), i)
        if added:
            _add_dual(w, task, i, argument)


@inlined
def dual_tile(w: Any, task: Pointer, t: Pointer, b: Pointer, spare: Pointer) -> None:
    """Carry out the last relaxation, then ``t = z + v / sigma``, ``b = prox(t)`` and ``b* = sigma (t - b)``."""
    n, start, rows, stage, kind = task[LENGTH], task[START], task[ROWS], w.stage, task[KIND]
    out, step, factors = (
        at(w.new, block_of(w, task)[OFFSET] + start),
        w.steps[task[BLOCK]],
        factors_of(w, task, start),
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
        prox_tile(b, n, task, step, factors, np.bool_(True), spare)
        kind, first, apart = EQUALS, b, n
    for column in range(COLUMNS):
        w.tile_sums[COLUMNS * task[SUM_ROW] + column] = 0.0
    for row in range(rows):
        _dual_row(w, task, start + row * task[STRIDE], at(t, row * n), added, kind, at(first, row * apart))
