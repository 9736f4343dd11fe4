"""Compiled passes over an image, a line at a time.

Images are flat, with channels first, and a channel has ``pixels`` entries. ``dual`` holds an image for each
axis, each after ``margin`` zeros. It is zero at each fibre's last sample, so the adjoint needs no test for
edges. A row of ``axes`` is a stride and a length. The axes fall evenly into ``len(weights)`` groups, each
under one square root, and a group has one row of weights or one for each line.
"""

from typing import Any

import numpy as np
from numba import uint64

from ..jit import REORDER_SUMS, kernel

Array = np.ndarray

_entry = kernel(_nrt=False, fastmath=REORDER_SUMS, no_cfunc_wrapper=True)
_inner = kernel(_nrt=False, fastmath=REORDER_SUMS, no_cfunc_wrapper=True, no_cpython_wrapper=True)
# Keeps lengths above zero, and clear of the subnormal numbers that slow a processor down.
_TINY = np.float32(1e-36)


@_inner
def _differences_in_line(start: int, width: int, stride: int, length: int) -> Any:
    if stride < width:
        return uint64(width - 1)
    return uint64(0 if start // stride % length == length - 1 else width)


@_inner
def _in_dual(axis: int, at: int, size: int, margin: int) -> Any:
    return uint64(axis * (margin + size) + margin + at)


@_inner
def _shrinkage(radius: Any, square: Any) -> Any:
    factor = radius / np.sqrt(square)
    return factor if factor < np.float32(1) else np.float32(1)


@_inner
def _clip_dual(
    ahead: Array, dual: Array, weights: Array, axes: Array, scales: Array, margin: int, start: int, sigma: Any
) -> None:
    """The dual step on a line where each group is a single difference."""
    row, width = uint64(start // weights.shape[2] % weights.shape[1]), weights.shape[2]
    for a in range(len(axes)):
        here, there, own = uint64(start), uint64(start + axes[a, 0]), _in_dual(a, start, ahead.size, margin)
        step, group = sigma * scales[a], uint64(a)
        for j in range(_differences_in_line(start, width, axes[a, 0], axes[a, 1])):
            moved, bound = dual[own + j] + step * (ahead[there + j] - ahead[here + j]), weights[group, row, j]
            moved = moved if moved < bound else bound
            dual[own + j] = moved if moved > -bound else -bound


@_inner
def _shrink_pairs(
    ahead: Array, dual: Array, weights: Array, axes: Array, scales: Array, margin: int, start: int, sigma: Any
) -> None:
    """The dual step on a line where the one group is two differences, as in a grey photograph."""
    row, width = uint64(start // weights.shape[2] % weights.shape[1]), weights.shape[2]
    here, first, second = uint64(start), uint64(margin + start), _in_dual(1, start, ahead.size, margin)
    first_step, second_step, begin = sigma * scales[0], sigma * scales[1], uint64(0)
    for end in (uint64(width - 1), uint64(width)):
        # Beyond an edge, a sample is compared with itself.
        down = here + uint64(axes[0, 0] * (_differences_in_line(start, width, axes[0, 0], axes[0, 1]) >= end))
        right = here + uint64(
            axes[1, 0] * (_differences_in_line(start, width, axes[1, 0], axes[1, 1]) >= end)
        )
        for j in range(begin, end):
            u = dual[first + j] + first_step * (ahead[down + j] - ahead[here + j])
            v = dual[second + j] + second_step * (ahead[right + j] - ahead[here + j])
            factor = _shrinkage(weights[0, row, j], u * u + (v * v + _TINY))
            dual[first + j], dual[second + j] = factor * u, factor * v
        begin = end


@_inner
def _shrink_dual(
    ahead: Array, dual: Array, weights: Array, axes: Array, scales: Array, margin: int, start: int, sigma: Any,
    pixels: int, line: Array,
) -> None:  # fmt: skip
    """The dual step on a line, for any groups."""
    groups, rows, width = weights.shape
    row, each, every = uint64(start // width % rows), len(axes) // groups, uint64(width)
    for group in range(groups):
        for j in range(every):
            line[j] = _TINY
        for a in range(group * each, (group + 1) * each):
            step = sigma * scales[a]
            for at in range(start, ahead.size, pixels):
                here, there, own = uint64(at), uint64(at + axes[a, 0]), _in_dual(a, at, ahead.size, margin)
                for j in range(_differences_in_line(start, width, axes[a, 0], axes[a, 1])):
                    moved = dual[own + j] + step * (ahead[there + j] - ahead[here + j])
                    dual[own + j] = moved
                    line[j] += moved * moved
        for j in range(every):
            line[j] = _shrinkage(weights[uint64(group), row, j], line[j])
        for a in range(group * each, (group + 1) * each):
            for at in range(start, ahead.size, pixels):
                own = _in_dual(a, at, ahead.size, margin)
                for j in range(every):
                    dual[own + j] *= line[j]


@_inner
def _move_primal(
    data: Array, x: Array, ahead: Array, dual: Array, axes: Array, scales: Array, margin: int, at: int,
    share: Any, theta: Any, line: Array,
) -> None:  # fmt: skip
    """The primal step on a line of one channel. The first and last axes share its final loop."""
    here, every, last = uint64(at), uint64(line.size), len(axes) - 1
    target, base = data, here
    for a in range(1, last):
        own, scale = _in_dual(a, at, x.size, margin), scales[a]
        before = own - uint64(axes[a, 0])
        for j in range(every):
            line[j] = target[base + j] + scale * (dual[own + j] - dual[before + j])
        target, base = line, uint64(0)
    first, second = uint64(margin + at), _in_dual(last, at, x.size, margin)
    above, left = first - uint64(axes[0, 0]), second - uint64(axes[last, 0])
    first_scale, second_scale = scales[0], scales[last] if last else np.float32(0)
    for j in range(every):
        flow = first_scale * (dual[first + j] - dual[above + j]) + second_scale * (
            dual[second + j] - dual[left + j]
        )
        change = share * (target[base + j] - x[here + j] + flow)
        moved = x[here + j] + change
        x[here + j], ahead[here + j] = moved, moved + theta * change


@_entry
def iterate(
    data: Array, x: Array, ahead: Array, dual: Array, weights: Array, axes: Array, scales: Array,
    pixels: int, margin: int, line: Array, steps: Array,
) -> None:  # fmt: skip
    """Take a primal-dual step for each row of ``steps``: the dual step, the primal share, the extrapolation."""
    for n in range(len(steps)):
        sigma, share, theta = steps[n, 0], steps[n, 1], steps[n, 2]
        for start in range(0, pixels, line.size):
            if len(weights) == len(axes) and pixels == x.size:
                _clip_dual(ahead, dual, weights, axes, scales, margin, start, sigma)
            elif len(axes) == 2 and len(weights) == 1 and pixels == x.size:
                _shrink_pairs(ahead, dual, weights, axes, scales, margin, start, sigma)
            else:
                _shrink_dual(ahead, dual, weights, axes, scales, margin, start, sigma, pixels, line)
            # No later line reads this one of `ahead`, so its primal step need not wait.
            for at in range(start, x.size, pixels):
                _move_primal(data, x, ahead, dual, axes, scales, margin, at, share, theta, line)


@_entry
def gap_parts(
    data: Array, x: Array, dual: Array, weights: Array, axes: Array, scales: Array,
    pixels: int, margin: int, line: Array,
) -> tuple[float, float, float]:  # fmt: skip
    """Return the fields of a `Gap`. Only ``x`` and ``dual`` may be in single precision."""
    groups, rows, width = weights.shape
    each, every = len(axes) // groups, uint64(width)
    penalty = product = mismatch = misfit = 0.0
    for start in range(0, pixels, width):
        for group in range(groups):
            for j in range(every):
                line[j] = 0.0
            for a in range(group * each, (group + 1) * each):
                for at in range(start, x.size, pixels):
                    here, there, own = uint64(at), uint64(at + axes[a, 0]), _in_dual(a, at, x.size, margin)
                    scale = scales[a]
                    for j in range(_differences_in_line(start, width, axes[a, 0], axes[a, 1])):
                        difference = scale * (np.float64(x[there + j]) - x[here + j])
                        line[j] += difference * difference
                        product += difference * dual[own + j]
            row = uint64(start // width % rows)
            for j in range(every):
                penalty += weights[uint64(group), row, j] * np.sqrt(line[j])
        for at in range(start, x.size, pixels):
            here = uint64(at)
            for j in range(every):
                change = x[here + j] - data[here + j]
                line[j] = change
                misfit += change * change
            for a in range(len(axes)):
                own, scale = _in_dual(a, at, x.size, margin), scales[a]
                before = own - uint64(axes[a, 0])
                for j in range(every):
                    line[j] += scale * (np.float64(dual[before + j]) - dual[own + j])
            for j in range(every):
                mismatch += line[j] * line[j]
    return penalty - product, mismatch / 2, misfit / 2 + penalty
