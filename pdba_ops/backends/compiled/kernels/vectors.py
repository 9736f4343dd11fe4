"""Jobs on whole vectors. ``w.vectors`` holds ``w.count`` addresses, and a job is a row of ``w.ranges``."""

from typing import Any

from . import helper, inlined
from .lanes import LANES, load, store, total, wide, wide_zeros
from .machine import Pointer, address_of, at, pointer
from .products import add_scaled
from .workspace import ROW


@helper
def _dot(n: int, x: Pointer, y: Pointer) -> float:
    even = odd = wide_zeros()
    for j in range(0, n, 2 * LANES):
        even += wide(load(x, j, n)) * wide(load(y, j, n))
        odd += wide(load(x, j + LANES, n)) * wide(load(y, j + LANES, n))
    return total(even + odd)


@inlined
def _first_three(w: Any, start: int) -> tuple[Pointer, Pointer, Pointer]:
    first, second, third = pointer(w.vectors[0], w.x), pointer(w.vectors[1], w.x), pointer(w.vectors[2], w.x)
    return at(first, start), at(second, start), at(third, start)


def gram(w: Any, member: int, index: int) -> None:
    """The Gram matrix of 3 vectors or more on one range, into its place in ``w.numbers``."""
    start, n, size = w.ranges[2 * index], w.ranges[2 * index + 1], w.count
    first, second, third = _first_three(w, start)
    xx = yx = yy = zx = zy = zz = wide_zeros()
    for j in range(0, n, LANES):
        x, y, z = wide(load(first, j, n)), wide(load(second, j, n)), wide(load(third, j, n))
        xx, yx, yy = xx + x * x, yx + y * x, yy + y * y
        zx, zy, zz = zx + z * x, zy + z * y, zz + z * z
    out = at(w.numbers, index * size * size)
    out[0], out[size], out[size + 1] = total(xx), total(yx), total(yy)
    out[2 * size], out[2 * size + 1], out[2 * size + 2] = total(zx), total(zy), total(zz)
    for i in range(3, size):
        for j in range(i + 1):
            out[i * size + j] = _dot(
                n, at(pointer(w.vectors[i], w.x), start), at(pointer(w.vectors[j], w.x), start)
            )
    for i in range(size):
        for j in range(i):
            out[j * size + i] = out[i * size + j]


def combine(w: Any, member: int, index: int) -> None:
    """Set the first vector to the sum weighted by ``w.numbers``, and any ``w.target`` to ``w.source`` less it.

    There are 3 vectors or more. A later one whose weight is zero is not read.
    """
    start, n, weights, moves = (
        w.ranges[2 * index],
        w.ranges[2 * index + 1],
        w.numbers,
        address_of(w.target) != 0,
    )
    out, second, third = _first_three(w, start)
    origin, point, count = at(w.source, start), at(w.target, start), w.count
    own, then, last = weights[0], weights[1], weights[2]
    for j in range(0, n, LANES):
        values = own * load(out, j, n)
        if then != 0:
            values += then * load(second, j, n)
        if last != 0:
            values += last * load(third, j, n)
        store(out, j, n, values)
        if moves and count == 3:
            store(point, j, n, load(origin, j, n) - values)
    for i in range(3, count):
        add_scaled(n if weights[i] != 0 else 0, out, weights[i], at(pointer(w.vectors[i], w.x), start))
    for j in range(0, n if moves and count > 3 else 0, LANES):
        store(point, j, n, load(origin, j, n) - load(out, j, n))


def fold(w: Any, member: int, index: int) -> None:
    """``numbers[j] += factors[i + j] source[i * count + j]``, for ``length`` entries. A job is a row of bins."""
    start, bins = index * ROW, w.count
    out = at(w.numbers, start)
    for i in range(w.length // bins + 1):
        first = i * bins + start
        n, values, signs = (
            min(ROW, bins - start, w.length - first),
            at(w.source, first),
            at(w.factors, i + start),
        )
        for j in range(0, n, LANES):
            store(out, j, n, load(out, j, n) + wide(load(signs, j, n) * load(values, j, n)))
