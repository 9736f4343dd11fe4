"""What the passes of a cut share: their stages, and a task's way to its block. ``w`` is a `Workspace`."""

from typing import Any

from . import inlined
from .lanes import Values, load, where_greater
from .machine import Pointer, at, pointer
from .workspace import (
    BLOCK,
    BLOCK_COLUMNS,
    FACTORS,
    FIRST_LINK,
    LINK_COUNT,
)

# How much of a pass runs. A prox without a kernel is called between ARGUMENT and FINISH.
# PROX and PRODUCT serve outside the iteration, from ``source`` to ``target``.
FUSED, RELAX, ARGUMENT, FINISH, PROX, PRODUCT = range(6)
# Whether the primal pass computes ``ltv`` afresh, or adds to what maps without a kernel have left there.
CARRIED, AFRESH, ADDED = range(3)


@inlined
def block_of(w: Any, task: Pointer) -> Pointer:
    return at(w.blocks, BLOCK_COLUMNS * task[BLOCK])


@inlined
def factors_of(w: Any, task: Pointer, i: int) -> Pointer:
    """The factors on the block's step from its entry ``i`` on, if it has any."""
    start = block_of(w, task)[FACTORS]
    return at(pointer(start, w.x), i if start else 0)


@inlined
def factors_at(factors: Pointer, j: int, n: int) -> Values:
    """With ones past ``n``, which are safe to divide by."""
    values = load(factors, j, n)
    return where_greater(values, 0, values, 1)


@inlined
def arriving(w: Any, task: Pointer) -> tuple[int, int]:
    """The first of the bands that end in the task's block, and their end."""
    block = block_of(w, task)
    return w.links[block[FIRST_LINK]], w.links[block[FIRST_LINK] + block[LINK_COUNT]]
