"""The three passes of a cut: primal, dual and stationarity.

A pass over a block goes tile by tile, and does all its work on a tile while that is in cache. Sums are kept for
each tile, so their total depends neither on the order nor on the threads. ``w`` is a `Workspace`.
"""

from typing import Any

import numpy as np

from ...sums import COLUMNS, STEP
from . import entry
from .dual import dual_tile
from .formulas import prox_tile
from .lanes import load, store, wide_zeros
from .machine import address_of, at
from .primal import primal_tile
from .products import add_bands
from .stationarity import stationarity_tile
from .tasks import (
    PRODUCT,
    PROX,
)
from .workspace import (
    BLOCK_COLUMNS,
    DUAL,
    FIRST_SUM,
    PASS,
    PRIMAL,
    ROW,
    START,
    STRIDE,
    TASK_COLUMNS,
)


def job(w: Any, member: int, index: int) -> None:
    """Do one job of a `Schedule`, or for a PRODUCT one row of tiles."""
    if w.stage == PRODUCT:
        start = index * ROW
        add_bands(
            w,
            (w.first, w.first + w.count),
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
                at(w.target, task[START]), task[STRIDE], task, w.numbers[0], factors, np.bool_(False), spare
            )
        elif task[PASS] == PRIMAL:
            primal_tile(w, task, spare)
        elif task[PASS] == DUAL:
            dual_tile(w, task, first, second, spare)
        else:
            stationarity_tile(w, task, first, second)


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
