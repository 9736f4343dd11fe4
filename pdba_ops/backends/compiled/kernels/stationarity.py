"""The last pass of a cut, which finds ``L* b*`` and the sums of the primal blocks."""

from typing import Any

import numpy as np

from ...sums import CHANGE, COLUMNS, COUPLED, DEPTH, POINT, RESIDUAL, SUBGRADIENT
from . import helper, inlined
from .lanes import LANES, filled, load, store, total, wide, wide_zeros
from .machine import Pointer, address_of, at, pointer
from .products import add_bands, add_scaled, begin, squares
from .tasks import (
    block_of,
    factors_at,
    factors_of,
)
from .workspace import (
    BLOCK,
    FIRST_LINK,
    LENGTH,
    LINK_COUNT,
    OFFSET,
    START,
    SUM_ROW,
)


@helper
def _stationarity_row(w: Any, task: Pointer, earlier: Pointer, last: Pointer, factors: Pointer) -> None:
    if address_of(factors):
        _stationarity_entries(w, task, earlier, last, factors)
    else:
        _stationarity_entries(w, task, earlier, last, pointer(0, last))


@inlined
def _stationarity_entries(w: Any, task: Pointer, earlier: Pointer, last: Pointer, factors: Pointer) -> None:
    """``L* b*`` comes in two parts: from the ``last`` link, and from the ``earlier`` ones."""
    n, place = task[LENGTH], block_of(w, task)[OFFSET] + task[START]
    p, a, ltv, ltb = at(w.x, place), at(w.new, place), at(w.ltv, place), at(w.ltb, place)
    step, residual = w.steps[task[BLOCK]], w.residual
    change = depth = residuals = point = subgradient = coupled = wide_zeros()
    for j in range(0, n, LANES):
        prox, part = load(a, j, n), load(last, j, n)
        d, adjoint = load(p, j, n) - prox, load(earlier, j, n) + part
        inverse = 1 / (step * factors_at(factors, j, n)) if address_of(factors) else filled(p, 1 / step)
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
def stationarity_tile(w: Any, task: Pointer, earlier: Pointer, last: Pointer) -> None:
    """``L* b*``, link by link, and the sums of a primal tile."""
    i, n, block, none = task[START], task[LENGTH], block_of(w, task), pointer(0, last)
    links, count, factors = at(w.links, block[FIRST_LINK]), block[LINK_COUNT], factors_of(w, task, i)
    begin(n, earlier, w.image, i)
    coupled = squares(n if w.image_is_one_link else 0, earlier, factors)
    for link in range(max(count, 1)):
        is_last = link >= count - 1
        apart = is_last or link > 0 or address_of(w.image) != 0
        part = last if apart else earlier
        begin(n if apart else 0, part, none, i)
        add_bands(w, (links[link], links[min(link + 1, count)]), n, part, i, w.new)
        if not is_last:
            coupled += squares(n, part, factors)
            add_scaled(n if apart else 0, earlier, np.float32(1), part)
    _stationarity_row(w, task, earlier, last, factors)
    w.tile_sums[COLUMNS * task[SUM_ROW] + COUPLED] += coupled
