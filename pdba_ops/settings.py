"""Checks on the numbers that a user passes to a solver."""

import math
from collections.abc import Callable
from functools import partial
from numbers import Integral, Real
from typing import Any

Schedule = float | Callable[[int], float]


def number_in(name: str, value: Any, low: float, high: float = math.inf, ends: str = "()") -> float:
    """Return ``value`` as a float if it lies in the interval whose brackets are ``ends``."""
    interval = f"{ends[0]}{low:g}, {high:g}{ends[1]}"
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} is {value!r}. Pass a number in {interval}.")
    number = float(value)
    if not (low < number < high or (number, ends[0]) == (low, "[") or (number, ends[1]) == (high, "]")):
        raise ValueError(f"{name} is {number:g}. Pass a number in {interval}.")
    return number


def count(name: str, value: Any, least: int = 0) -> int:
    """Return ``value`` as an int if it is a whole number of at least ``least``."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole:
        raise TypeError(f"{name} is {value!r}. Pass a whole number.")
    if value < least:
        raise ValueError(f"{name} is {value}. Pass a whole number of at least {least}.")
    return int(value)


def schedule(name: str, value: Schedule, high: float = math.inf, ends: str = "()") -> Callable[[int], float]:
    """Turn a positive number, or a function of the iteration, into a function that checks its range."""
    if callable(value):
        return partial(_checked, name, value, high, ends)
    return partial(_constant, number_in(name, value, 0, high, ends))


def _checked(name: str, function: Callable[[int], float], high: float, ends: str, n: int) -> float:
    return number_in(f"{name}({n})", function(n), 0, high, ends)


def _constant(value: float, n: int) -> float:
    return value
