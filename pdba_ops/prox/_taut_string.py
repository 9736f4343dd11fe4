"""Compiled 1-D total-variation denoising by the taut string.

The running sum of the answer is the shortest string through a tube around the running sum of the
data, whose half-width at each difference is that difference's weight. The answer is the string's
slope. A *knot* is a point where the string bends on a wall; its *offset* is the string's height
above the tube's centre there. Sums start afresh at knots, so rounding errors stay local.

A weight is a float, or a contiguous vector with one entry per difference.
"""

from typing import Any

import numpy as np
from numba import uint64

from ..jit import kernel
from ._warm_up import WarmingKernel

# Unsigned indices spare numba its test for negative ones.
ZERO, ONE, SHORT_RUN = np.uint64(0), np.uint64(1), np.uint64(4)
# A scan that reads each sample again more often than this gives way to the hulls.
RESCANS_PER_SAMPLE = 3
# Fibres gathered together, so that whole cache lines are used.
TILE = 16
# The walls that the string may bend on at a sample, which are marked a block at a time.
UPPER, LOWER, BLOCK = 1, 2, np.uint64(256)
# An edge of a hull: its far end, the offset there, the data summed under it, and its slope.
EDGE = np.dtype([(name, np.float64) for name in ("end", "offset", "total", "slope")], align=True)

# Python never calls these routines and they never allocate: no wrappers, no reference counts.
_BARE: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
_internal = kernel(**_BARE)
_inlined = kernel(forceinline=True, **_BARE)


@_inlined
def _half_width(weight: Any, k: Any) -> float:
    if isinstance(weight, float):
        return weight
    return weight[k]


@kernel(no_cpython_wrapper=True, no_cfunc_wrapper=True)
def _fibre_weight(weights: Any, fibre: int) -> Any:
    if isinstance(weights, float):
        return weights
    return weights[fibre % len(weights)]


@_inlined
def _most_credit(x: np.ndarray) -> int:
    """Return how many repeated reads a scan may have in hand."""
    return x.size // 4 + 1024


@_inlined
def _fill(out: np.ndarray, start: Any, stop: Any, value: float) -> None:
    """Write a run. Overshooting is harmless, as runs come in order, and saves a mispredicted loop."""
    if start + SHORT_RUN <= uint64(out.size):
        for k in range(SHORT_RUN):
            out[start + k] = value
        start += SHORT_RUN
    while start < stop:
        out[start] = value
        start += ONE


@_internal
def _scan(x: np.ndarray, weight: Any, out: np.ndarray, start: Any, offset: float, credit: Any) -> Any:
    """Find each knot by narrowing the cone of feasible slopes from the previous one.

    The inner loop has a single branch, but it reads again what lay beyond the previous knot, which
    can take quadratic time. So it gives up when such reads exhaust ``credit``, and returns the last
    knot, its offset and the furthest sample read.
    """
    last = uint64(x.size) - ONE
    k = start
    while start <= last and credit >= 0:
        # Runs of one sample, the rule at small weights, need neither a cone nor a division.
        while start + ONE < last:
            width, pull = _half_width(weight, start), (np.float64(x[start + ONE]) - x[start]) + offset
            if not abs(pull) > 2.0 * width + _half_width(weight, start + ONE):
                break
            bent = np.copysign(width, pull)
            out[start] = x[start] + (bent - offset)
            start, offset = start + ONE, bent
        base = np.float64(x[start])
        total, length = -offset, 1.0
        width = _half_width(weight, start) if start < last else 0.0
        low, high = total - width, total + width
        low_at = high_at = start
        floor = low
        k = start + ONE
        while k < last:
            total += x[k] - base
            length += 1.0
            width, inverse = _half_width(weight, k), 1.0 / length
            floor, ceiling = (total - width) * inverse, (total + width) * inverse
            new_low = low if low > floor else floor
            new_high = high if high < ceiling else ceiling
            if new_low > new_high:
                break
            low_at = k if floor >= low else low_at
            high_at = k if ceiling <= high else high_at
            low, high = new_low, new_high
            k += ONE
        if k >= last:  # the tube closes at the end of the signal
            floor = (total + (x[last] - base)) / (last - start + ONE)
            if not (floor < low or floor > high):
                _fill(out, start, last + ONE, base + floor)
                return last + ONE, 0.0, last
        rises = floor > high
        knot = high_at if rises else low_at
        _fill(out, start, knot + ONE, base + (high if rises else low))
        offset = _half_width(weight, knot) * (2.0 * rises - 1.0)
        credit += RESCANS_PER_SAMPLE * np.int64(knot + ONE - start) - np.int64(k - knot)
        credit = min(credit, _most_credit(x))  # easy stretches must not pay for a long hard one
        start = knot + ONE
    return start, offset, k


@_inlined
def _extend(hull: np.ndarray, first: Any, top: Any, end: float, offset: float, total: float) -> Any:
    """Append a wall point to the convex chain ``hull[first : top + 1]``, and return the new top."""
    rise, run = total + (offset - hull[top]["offset"]), end - hull[top]["end"]
    while top > first and rise <= hull[top]["slope"] * run:
        total += hull[top]["total"]
        top -= ONE
        rise, run = total + (offset - hull[top]["offset"]), end - hull[top]["end"]
    top += ONE
    hull[top]["end"], hull[top]["offset"], hull[top]["total"], hull[top]["slope"] = (
        end,
        offset,
        total,
        rise / run,
    )
    return top


@_inlined
def _advance(
    chain: np.ndarray, first: Any, top: Any, edge: np.ndarray, at: Any, out: np.ndarray, sign: float
) -> Any:
    """Emit the edges of ``chain`` that the other wall's single edge, ``edge[at]``, cuts through.

    That edge is re-rooted at each new knot. Returns the row of ``chain`` that holds the last one.
    """
    while first < top and chain[first + ONE]["slope"] + edge[at]["slope"] < 0.0:
        start, stop = chain[first]["end"], chain[first + ONE]["end"]
        if stop == edge[at]["end"]:  # the walls cannot cross: this is rounding
            break
        first += ONE
        _fill(out, uint64(np.int64(start)), uint64(np.int64(stop)), sign * chain[first]["slope"])
        edge[at - ONE]["end"], edge[at - ONE]["offset"] = stop, -chain[first]["offset"]
        edge[at]["total"] += chain[first]["total"]
        rise = edge[at]["total"] + (edge[at]["offset"] + chain[first]["offset"])
        edge[at]["slope"] = rise / (edge[at]["end"] - stop)
    return first


@_inlined
def _walls_in_window(x: np.ndarray, weight: float, k: Any) -> Any:
    """Mark a sample from the chords between up to four samples before it and four after."""
    first, base = k + ONE - SHORT_RUN, np.float64(x[k])
    a, b, c = x[first] - base, x[first + ONE] - base, x[first + uint64(2)] - base
    d, e, f, g = x[k + ONE] - base, x[k + uint64(2)] - base, x[k + uint64(3)] - base, x[k + SHORT_RUN] - base
    left_two, left_four = 0.5 * c, 0.25 * (a + b + c)
    right_two, right_four = 0.5 * (d + e), 0.25 * (d + e + f + g)
    upper = max(0.0, left_two, left_four) < min(d, right_two, right_four)
    lower = min(0.0, left_two, left_four) > max(d, right_two, right_four)
    # The long chords count only if the data are too calm to take the string across the tube within them.
    rough = not 2.0 * (abs(a) + abs(b) + abs(c) + abs(d) + abs(e) + abs(f) + abs(g)) < weight
    return UPPER * (upper | (rough & (not d <= 0.0))) + LOWER * (lower | (rough & (d < 0.0)))


@_internal
def _mark_walls(x: np.ndarray, weight: Any, start: Any, walls: np.ndarray) -> None:
    """Mark a block of samples. The string can bend on a wall only where that wall is convex."""
    last = uint64(x.size) - ONE
    if isinstance(weight, float):  # noqa: SIM102  (numba prunes only a bare test)
        if start >= SHORT_RUN and start + BLOCK + SHORT_RUN <= last:
            for slot in range(BLOCK):
                walls[slot] = _walls_in_window(x, weight, start + slot)
            return
    for k in range(start, min(start + BLOCK, last)):
        before = _half_width(weight, k - ONE) if k > ZERO else 0.0
        width, after = _half_width(weight, k), _half_width(weight, k + ONE) if k + ONE < last else 0.0
        bend, step = (before - width) + (after - width), np.float64(x[k + ONE]) - x[k]
        walls[k - start] = UPPER * (not bend + step <= 0.0) + LOWER * (bend > step)
    if last < start + BLOCK:
        walls[last - start] = UPPER + LOWER


@_internal
def _follow_hulls(
    x: np.ndarray,
    weight: Any,
    out: np.ndarray,
    start: Any,
    offset: float,
    reach: Any,
    hulls: np.ndarray,
    walls: np.ndarray,
) -> Any:
    """Find knots in linear time from both walls' convex hulls, and return the last with its offset.

    The lower wall is kept upside down, so that one routine serves both. Stops beyond ``reach``, once
    the look-ahead that is thrown away is small beside the ground gained.
    """
    upper, lower = hulls[0], hulls[1]
    upper[0]["end"] = lower[0]["end"] = begin = np.float64(np.int64(start))
    upper[0]["offset"], lower[0]["offset"] = offset, -offset
    upper_first = upper_top = lower_first = lower_top = ZERO
    upper_sum = lower_sum = 0.0  # of the data beyond each hull's top
    last = uint64(x.size) - ONE
    end = begin
    for k in range(start, last + ONE):
        end += 1.0
        upper_sum += x[k]
        lower_sum -= x[k]
        slot = (k - start) % BLOCK
        if slot == ZERO:
            _mark_walls(x, weight, k, walls)
        if walls[slot] == 0:
            continue
        width, moved = _half_width(weight, k) if k < last else 0.0, False
        if walls[slot] & UPPER:
            upper_top, upper_sum = _extend(upper, upper_first, upper_top, end, width, upper_sum), 0.0
            if upper_top == upper_first + ONE:
                lower_first, moved = (
                    _advance(lower, lower_first, lower_top, upper, upper_top, out, -1.0),
                    True,
                )
        if walls[slot] & LOWER:
            lower_top, lower_sum = _extend(lower, lower_first, lower_top, end, width, lower_sum), 0.0
            if lower_top == lower_first + ONE:
                upper_first, moved = _advance(upper, upper_first, upper_top, lower, lower_top, out, 1.0), True
        if moved:
            knot = upper[upper_first]["end"]
            if knot - begin > 256.0 + 32.0 * (end - knot) and knot > reach:
                return uint64(knot), upper[upper_first]["offset"]
    for row in range(upper_first, upper_top):
        _fill(out, uint64(upper[row]["end"]), uint64(upper[row + ONE]["end"]), upper[row + ONE]["slope"])
    return last + ONE, 0.0


@_internal
def _denoise_fibre(x: np.ndarray, weight: Any, out: np.ndarray, hulls: np.ndarray, walls: np.ndarray) -> None:
    size = uint64(x.size)
    credit: Any = _most_credit(x)
    start, offset = uint64(0), 0.0
    while start < size:
        start, offset, reach = _scan(x, weight, out, start, offset, credit)
        if start < size:
            knot, offset = _follow_hulls(x, weight, out, start, offset, reach, hulls, walls)
            start, credit = knot, np.int64(knot - start) // 4


@kernel()
def _denoise_rows(x: np.ndarray, weights: Any, out: np.ndarray, hulls: np.ndarray, walls: np.ndarray) -> None:
    for row in range(len(x)):
        _denoise_fibre(x[row], _fibre_weight(weights, row), out[row], hulls, walls)


@kernel()
def _denoise_columns(
    x: np.ndarray, weights: Any, out: np.ndarray, hulls: np.ndarray, walls: np.ndarray
) -> None:
    outer, length, inner = x.shape
    gathered = np.empty((min(TILE, inner), length), x.dtype)
    solved = np.empty(gathered.shape, out.dtype)
    for block in range(outer):
        for left in range(0, inner, TILE):
            count = min(TILE, inner - left)
            for k in range(length):
                for j in range(count):
                    gathered[j, k] = x[block, k, uint64(left + j)]
            for j in range(count):
                weight = _fibre_weight(weights, block * inner + left + j)
                _denoise_fibre(gathered[j], weight, solved[j], hulls, walls)
            for k in range(length):
                for j in range(count):
                    out[block, k, uint64(left + j)] = solved[j, k]


_ROWS, _COLUMNS = WarmingKernel(_denoise_rows), WarmingKernel(_denoise_columns)


def denoise_fibres(x: np.ndarray, weights: float | np.ndarray, out: np.ndarray) -> None:
    """Write the prox of total variation along the middle axis of ``x`` to ``out``. Nothing is checked.

    Both are 3-D, of one shape, not empty, C-contiguous, float32 or float64, and do not overlap.
    ``weights`` is a float, or a C-contiguous float64 matrix with a column per difference and either
    one row or one per fibre, in C order. Weights are at most 1e280.
    """
    hulls = np.empty((2, x.shape[1] + 1), EDGE)  # pages that the hulls never reach cost nothing
    walls = np.empty(BLOCK, np.uint8)
    if x.shape[2] == 1:
        _ROWS(x[:, :, 0], weights, out[:, :, 0], hulls, walls)
    else:
        _COLUMNS(x, weights, out, hulls, walls)
