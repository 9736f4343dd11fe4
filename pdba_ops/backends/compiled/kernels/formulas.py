"""The proxes. A term with a new formula needs a line in `RECIPES` and a branch in `_prox_row`."""

from typing import NamedTuple

import numpy as np

from . import helper, inlined
from .lanes import LANES, Values, filled, load, root, store, swapped, where_greater
from .losses import hinge, huber, logistic, poisson
from .machine import Pointer, address_of, at, pointer
from .workspace import (
    CENTRE,
    CENTRE_STRIDE,
    FIRST,
    IS_COMPLEX,
    KIND,
    LENGTH,
    ORIGIN,
    ORIGIN_STRIDE,
    RIDGE,
    ROWS,
    SECOND,
    SLOPE,
    SLOPE_STRIDE,
    THIRD,
)

# The kinds before GROUPS are short enough to run inside the loops of a pass.
IDENTITY, EQUALS, SCALED, BOX, ABSOLUTE, MODULUS, SQUARE, GROUPS, HUBER, POISSON, LOGISTIC, HINGE = range(12)
# A weight acts on both parts of a complex entry, and a value has two parts of its own.
WEIGHT, VALUE = "weight", "value"


class Recipe(NamedTuple):
    """The kernel of a `Formula`, what its parameters are, and its kernel on complex entries if that differs."""

    kind: int
    parameters: tuple[str, ...]
    complex_kind: int | None = None


RECIPES = {
    "zero": Recipe(IDENTITY, ()),
    "equals": Recipe(EQUALS, (VALUE,)),
    "box": Recipe(BOX, (VALUE, VALUE)),
    "absolute": Recipe(ABSOLUTE, (WEIGHT, VALUE), MODULUS),
    "square": Recipe(SQUARE, (WEIGHT, VALUE)),
    "groups": Recipe(GROUPS, (WEIGHT,)),
    "huber": Recipe(HUBER, (WEIGHT, VALUE, WEIGHT)),
    "poisson": Recipe(POISSON, (WEIGHT, VALUE, VALUE)),
    "logistic": Recipe(LOGISTIC, (WEIGHT, VALUE, VALUE)),
    "hinge": Recipe(HINGE, (WEIGHT, VALUE, VALUE)),
}


@inlined
def _clipped(x: Values, low: Values, high: Values) -> Values:
    """NaN stays NaN."""
    raised = where_greater(low, x, low, x)
    return where_greater(raised, high, high, raised)


@inlined
def _shrinking(squares: Values, threshold: Values) -> Values:
    """The factor that takes ``threshold`` off a length."""
    norm = root(squares)
    return where_greater(norm, threshold, 1 - threshold / norm, 0)


@inlined
def short_prox(t: Values, tau: Values, j: int, n: int, kind: int, first: Pointer, second: Pointer) -> Values:
    """The prox at the entries ``t`` from ``j`` on. Past ``n`` all is zero, and stays so."""
    if kind == IDENTITY:
        return t
    parameter = load(first, j, n)
    if kind == EQUALS:
        return parameter
    if kind == SCALED:
        return parameter * t
    other = load(second, j, n)
    if kind == BOX:
        return _clipped(t, parameter, other)
    scaled, offset = tau * parameter, t - other
    if kind == ABSOLUTE:
        return other + (offset - _clipped(offset, 0 - scaled, scaled))
    if kind == SQUARE:
        return (t + scaled * other) / (1 + scaled)
    squares = offset * offset
    return other + _shrinking(squares + swapped(squares), scaled) * offset


@inlined
def has_extras(tile: Pointer) -> bool:
    """Whether the tile's formula has a ridge, a linear term or an origin."""
    return (tile[RIDGE] | tile[SLOPE] | tile[ORIGIN]) != 0


@helper
def _prox_row(values: Pointer, steps: Pointer, tile: Pointer) -> None:
    """Any formula on single entries, in place."""
    n, kind, third = tile[LENGTH], tile[KIND], pointer(tile[THIRD], values)
    first, second = pointer(tile[FIRST], values), pointer(tile[SECOND], values)
    if kind == POISSON:
        for j in range(n):  # entry by entry, in double precision
            x, scaled = np.float64(values[j]), np.float64(steps[j]) * first[j]
            if second[j] < np.inf:  # or else the count is missing
                poisson(values, j, x, scaled, np.float64(second[j]), np.float64(third[j]))
        return
    for j in range(0, n, LANES):
        t, tau = load(values, j, n), load(steps, j, n)
        if kind < GROUPS:
            t = short_prox(t, tau, j, n, kind, first, second)
        elif kind == HUBER:
            t = huber(t, tau * load(first, j, n), load(second, j, n), load(third, j, n), tile[IS_COMPLEX])
        elif kind == LOGISTIC:
            t = logistic(t, tau * load(first, j, n), load(second, j, n), load(third, j, n))
        else:
            t = hinge(t, tau * load(first, j, n), load(second, j, n), load(third, j, n))
        store(values, j, n, t)


@helper
def group_factors(
    out: Pointer, t: Pointer, stride: int, tile: Pointer, step: float, factors: Pointer
) -> None:
    """What the prox multiplies each column of a tile by. The rows of its argument lie ``stride`` apart."""
    n, rows, is_complex, weight = tile[LENGTH], tile[ROWS], tile[IS_COMPLEX], pointer(tile[FIRST], t)
    for j in range(0, n, LANES):
        values = load(t, j, n)
        squares = values * values
        for row in range(1, rows):
            values = load(at(t, row * stride), j, n)
            squares += values * values
        if is_complex:
            squares += swapped(squares)
        tau = load(factors, j, n) if address_of(factors) else filled(t, step)
        store(out, j, n, _shrinking(squares, tau * load(weight, j, n)))


@helper
def _fold_extras(values: Pointer, stride: int, tile: Pointer, steps: Pointer) -> None:
    """Move the argument and shorten the steps, so that the bare formula gives the prox of the whole term."""
    n, ridge = tile[LENGTH], pointer(tile[RIDGE], values)[0] if tile[RIDGE] else 0.0
    for j in range(0, n, LANES):
        tau = load(steps, j, n)
        shrink = 1 / (1 + tau * ridge)
        shorter = tau * shrink
        for row in range(tile[ROWS]):
            t = load(at(values, row * stride), j, n)
            if tile[SLOPE]:
                t -= tau * load(at(pointer(tile[SLOPE], values), row * tile[SLOPE_STRIDE]), j, n)
            if tile[RIDGE]:
                centre = load(at(pointer(tile[CENTRE], values), row * tile[CENTRE_STRIDE]), j, n)
                # From the nearer end, so that a large step loses no digits.
                t = where_greater(
                    shrink, 0.5, t + shorter * ridge * (centre - t), centre + shrink * (t - centre)
                )
            store(at(values, row * stride), j, n, t)
        store(steps, j, n, shorter)


@helper
def _add_origin(values: Pointer, stride: int, tile: Pointer, sign: float) -> None:
    n = tile[LENGTH]
    for row in range(tile[ROWS] if tile[ORIGIN] else 0):
        own, origin = at(values, row * stride), at(pointer(tile[ORIGIN], values), row * tile[ORIGIN_STRIDE])
        for j in range(0, n, LANES):
            store(own, j, n, load(own, j, n) + sign * load(origin, j, n))


@helper
def prox_tile(
    values: Pointer, stride: int, tile: Pointer, step: float, factors: Pointer, inverted: bool, spare: Pointer
) -> None:
    """Any prox on a tile, in place. Its steps are ``step`` times the ``factors``, if any, or one over that.

    Pass ``inverted`` as a NumPy boolean: numba would compile the function anew for each literal.
    """
    n = tile[LENGTH]
    for j in range(0, n, LANES):
        tau = step * load(factors, j, n) if address_of(factors) else filled(values, step)
        store(spare, j, n, 1 / tau if inverted else tau)
    if has_extras(tile):
        _fold_extras(values, stride, tile, spare)
    _add_origin(values, stride, tile, -1.0)
    if tile[KIND] != GROUPS:
        _prox_row(values, spare, tile)
    else:
        group_factors(spare, values, stride, tile, step, spare)
        for row in range(tile[ROWS]):
            own = at(values, row * stride)
            for j in range(0, n, LANES):
                store(own, j, n, load(own, j, n) * load(spare, j, n))
    _add_origin(values, stride, tile, 1.0)
