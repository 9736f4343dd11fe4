"""Roots of decreasing functions of a step length, many at once, from values that may be infinite or NaN."""

from collections.abc import Callable
from typing import Any

import numpy as np

_MOST_TRIALS = 100


def find_step(
    ratio: Callable[[Any], tuple[Any, Any]], first: Any, resolution: Any, slope: float = 1.0
) -> Any:
    """Look for the root in (0, 1] of a function that is 1 at 0 and falls at least as fast as ``slope``.

    ``ratio(step)`` returns the function's value and whether that is good enough, where NaN counts as beyond the
    root. Steps closer than ``resolution`` give the same point. The result is the last step that was tried.
    """
    low, high, last, at_last, least = (np.full(np.shape(first), each) for each in (0.0, 1.0, 0.0, 1.0, 2.0))
    step = first
    for _ in range(_MOST_TRIALS):
        value, is_done = ratio(step)
        if np.all(is_done):
            break
        is_short, bound = value > 0, step + value / slope
        low = np.where(is_short, step, np.fmax(low, bound))
        high = np.where(is_short, np.fmin(high, bound), step)
        is_done = is_done | (np.abs(np.where(is_short, high, low) - step) <= resolution + 4e-16 * step)
        if np.all(is_done):
            break
        secant = step - value * (step - last) / (value - at_last)
        # Bisect the exponent first, since a gradient such as exp can be off by any factor.
        middle = np.where(low > 0, np.sqrt(low) * np.sqrt(high), high * high.clip(1e-30, 0.1))
        is_sound = (0.99 * low <= secant) & (secant <= 1.01 * high) & (np.abs(value) <= least / 2)
        secant = secant.clip(low, high)
        last, at_last, least = step, value, np.fmin(least, np.abs(value))
        step = np.where(is_done, step, np.where(is_sound & (secant != step) & (secant > 0), secant, middle))
    else:
        ratio(step)
    return step
