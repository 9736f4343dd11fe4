"""The proxes of the losses, at ``x``. ``t`` is the step times the weight."""

import math
from typing import Any

import numpy as np

from . import inlined
from .lanes import (
    Values,
    narrow,
    power_of_two,
    root,
    rough_log,
    swapped,
    total,
    where_greater,
    wide,
    wide_zeros,
)

# Adding this rounds to a whole number. log 2 comes in two parts, of which multiples of the first are exact.
_ROUNDER, _LOG_2_HIGH, _LOG_2_LOW = 1.5 * 2.0**52, 6.93147180369123816490e-01, 1.90821492927058770002e-10
_TAYLOR = tuple(1 / math.factorial(power + 1) for power in range(14))  # of (exp(r) - 1) / r


@inlined
def _absolute(x: Values) -> Values:
    return where_greater(x, 0, x, 0 - x)


@inlined
def huber(x: Values, t: Values, centre: Values, alpha: Values, is_complex: int) -> Values:
    offset = x - centre
    distance = _absolute(offset)
    if is_complex:
        distance = root(offset * offset + swapped(offset * offset))
    return centre + offset * where_greater(distance, alpha + t, 1 - t / distance, alpha / (alpha + t))


@inlined
def hinge(x: Values, t: Values, gain: Values, shift: Values) -> Values:
    kink, moved = (1 - shift) / gain, x + t * gain
    low, high = where_greater(gain, 0, x, moved), where_greater(gain, 0, moved, x)
    return where_greater(kink, high, high, where_greater(kink, low, kink, low))


@inlined
def poisson(out: Any, j: int, x: float, t: float, r: float, b: float) -> None:
    """Store the root of ``(u - x + t)(u + r) = t b`` above ``-r``, rounded into the domain."""
    linear, product = r + t - x, t * b
    far = (abs(linear) + math.sqrt((x + r - t) ** 2 + 4 * product)) / 2
    # Of two ways to write the constant term, take the one that subtracts smaller numbers.
    constant = r * (t - x) - product if product < abs(r * x) else t * (r - b) - r * x
    u = -constant / far if linear > 0 else far
    out[j] = 0 - r if u < -r else u
    if product > 0 and out[j] + r == 0:
        out[j] = np.nextafter(out[j], np.float32(np.inf))


@inlined
def _decay(z: Values) -> tuple[Values, Values]:
    """``exp(-z)`` and that less one, both to full relative precision, for ``z`` from -1 to 700."""
    k = (_ROUNDER - z * (1 / math.log(2))) - _ROUNDER
    r = (0 - z - k * _LOG_2_HIGH) - k * _LOG_2_LOW
    even = odd = wide_zeros()
    for power in range(len(_TAYLOR) - 2, -1, -2):
        even, odd = even * (r * r) + _TAYLOR[power], odd * (r * r) + _TAYLOR[power + 1]
    scale = power_of_two(k)
    excess = scale * r * (even + r * odd)
    return scale + excess, (scale - 1) + excess


@inlined
def logistic(x: Values, t: Values, gain: Values, shift: Values) -> Values:
    """The margin ``z`` solves ``z = margin + t expit(-z)``, which Newton's method finds in double precision."""
    margin, half = wide(gain) * wide(x) + wide(shift), wide(t) * wide(gain) * wide(gain) * 0.5
    # Mirroring makes the root non-negative. The equation is concave there, so the steps rise to it.
    centred = margin + half
    margin, size = where_greater(0 - centred, 0, 0 - margin - 2 * half, margin), _absolute(centred)
    # With exp(-z) / 2 for expit(-z), a bound on Lambert's W gives a close start.
    excess = rough_log(half) - margin
    z = where_greater(excess, 1, rough_log(half / excess), margin)
    z = where_greater(z, 0, z, 0)
    for _ in range(50):
        decay, less_one = _decay(where_greater(z, 700, 700, z))
        inverse = 1 / (1 + decay)
        miss = 2 * half * decay * inverse
        # Near zero it is written with tanh(z / 2), as the plain form cancels there.
        step = where_greater(z, 1, z - margin - miss, z - size - half * less_one * inverse) / (
            1 + miss * inverse
        )
        z -= step
        if total(where_greater(_absolute(step), 1e-8, 1, 0)) == 0:  # what is left is half its square or less
            break
    u = (where_greater(0 - centred, 0, 0 - z, z) - wide(shift)) / wide(gain)
    return narrow(where_greater(half, 0, u, wide(x)), x)
