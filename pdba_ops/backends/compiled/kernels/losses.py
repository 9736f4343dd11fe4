"""The proxes of the losses, at ``x``. ``t`` is the step times the weight."""

import math
from typing import Any

import numpy as np

from . import helper, inlined
from .lanes import Values, root, swapped, where_greater


@inlined
def huber(x: Values, t: Values, centre: Values, alpha: Values, is_complex: int) -> Values:
    offset = x - centre
    distance = where_greater(offset, 0, offset, 0 - offset)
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


@helper
def logistic(x: float, t: float, gain: float, shift: float) -> float:
    """The margin ``z`` solves ``z = margin + t expit(-z)``, which Newton's method finds from below."""
    margin, t = gain * x + shift, t * gain * gain
    if t == 0:
        return x
    # Mirroring makes the root non-negative. The equation is concave there, so the steps rise to it.
    centred = margin + t / 2
    z = margin = -(margin + t) if centred < 0 else margin
    if t > 8:  # with exp(-z) / 2 for expit(-z), a bound on Lambert's W gives a close start
        excess = math.log(t / 2) - margin
        z = math.log(t / 2 / excess) if excess > 1 else margin
    z = max(z, 0.0)
    for _ in range(50):
        if z < 1:  # in terms of tanh(z / 2), where the plain form cancels
            less_one = math.expm1(-z)
            miss, residual = (
                (1 + less_one) / (2 + less_one),
                z - abs(centred) - t / 2 * less_one / (2 + less_one),
            )
        else:
            miss = 1 / (1 + math.exp(z))
            residual = z - margin - t * miss
        step = residual / (1 + t * miss * (1 - miss))
        z -= step
        if not abs(step) > 1e-8:  # the error that is left is half its square or less
            break
    return (math.copysign(z, centred) - shift) / gain
