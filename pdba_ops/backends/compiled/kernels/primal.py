"""The first pass of a cut, which finds ``a``."""

from typing import Any

import numpy as np

from . import helper, inlined
from .formulas import GROUPS, IDENTITY, has_extras, prox_tile, short_prox
from .lanes import LANES, filled, load, store
from .machine import Pointer, address_of, at, pointer
from .products import add_bands, begin
from .tasks import (
    AFRESH,
    ARGUMENT,
    CARRIED,
    FUSED,
    RELAX,
    arriving,
    block_of,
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
)


@helper
def _primal_row(w: Any, task: Pointer, i: int, out: Pointer, kind: int) -> None:
    n, index, place, factors = (
        task[LENGTH],
        task[BLOCK],
        block_of(w, task)[OFFSET] + i,
        factors_of(w, task, i),
    )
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
def primal_tile(w: Any, task: Pointer, spare: Pointer) -> None:
    """Carry out the last relaxation or compute ``ltv`` afresh, then ``a = prox(p - tau ltv)``."""
    stage, offset, none = w.stage, block_of(w, task)[OFFSET], pointer(0, w.x)
    a = w.given if stage == ARGUMENT else at(w.new, offset)
    apart = stage == FUSED and (task[KIND] >= GROUPS or has_extras(task))
    for row in range(task[ROWS]):
        i = task[START] + row * task[STRIDE]
        if w.refresh == AFRESH:
            begin(task[LENGTH], at(w.ltv, offset + i), none, i)
        if w.refresh != CARRIED:
            add_bands(w, arriving(w, task), task[LENGTH], at(w.ltv, offset + i), i, w.x)
        kind = task[KIND] if stage == FUSED and not apart else IDENTITY
        _primal_row(w, task, i, spare if stage == RELAX else at(a, i), kind)
    if apart:
        factors = factors_of(w, task, task[START])
        prox_tile(
            at(a, task[START]), task[STRIDE], task, w.steps[task[BLOCK]], factors, np.bool_(False), spare
        )
