"""Schemes 1 and 2 in their general form, on a user's own sets or cuts."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import count as counting
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import inner, real_view
from ..checks import as_floating
from ..settings import Schedule, schedule
from .halfspaces import HalfSpace, checked_normal
from .memory import BestApproximation, Memory, MemoryRule, PlainArithmetic

Sets = Sequence[Any] | Callable[[np.ndarray, int], Any]


def fejer(x0: ArrayLike, sets: Sets, relaxation: Schedule = 1.0) -> Iterator[np.ndarray]:
    """Iterate Scheme 1, ``x <- x + relaxation (P_n x - x)``, towards some point that all the sets hold.

    Parameters
    ----------
    x0 : array_like
        The start.
    sets : sequence or callable
        Closed convex sets that contain the target. A sequence is taken in turn, and a function
        ``sets(x, n)`` chooses the set of iteration ``n``. A set is a `HalfSpace`, a PyProximal indicator,
        or a function that projects onto it. ``sets(x, n)`` may also return the projection of ``x`` itself.
    relaxation : float or callable
        In (0, 2), or a function of ``n`` that gives such numbers.

    Returns
    -------
    iterator of numpy.ndarray
        ``x_1, x_2, ...`` without end, each a new array with the shape of ``x0``.
    """
    x = np.array(as_floating(x0, "x0"), order="C")
    way_to, relax = _ways(sets), schedule("relaxation", relaxation, 2)

    def iterates() -> Iterator[np.ndarray]:
        for n in counting():
            x[...] -= relax(n) * way_to(x, n).reshape(x.shape)
            yield x.copy()

    return iterates()


def best_approximation(
    x0: ArrayLike,
    sets: Sets,
    memory: str | int | MemoryRule = "C1",
    relaxation: Schedule = 1.0,
    tau: Schedule = 0.5,
) -> Iterator[np.ndarray]:
    """Iterate Scheme 2, towards the point nearest ``x0`` that all the sets hold.

    Parameters
    ----------
    x0, sets
        As in `fejer`.
    memory : str, int or callable
        "C0" to "C3", a number of past cuts, or a function from `Past` to half-spaces that hold the target.
    relaxation : float or callable
        In (0, 1], or a function of ``n`` that gives such numbers.
    tau : float or callable
        The weight of ``x_n`` in C3, in (0, 1).

    Returns
    -------
    iterator of numpy.ndarray
        ``x_1, x_2, ...`` without end. It raises `EmptyIntersectionError` if the cuts leave no point.
    """
    x = np.array(as_floating(x0, "x0"), order="C")
    way_to, relax = _ways(sets), schedule("relaxation", relaxation, 1, "(]")
    scheme = BestApproximation(real_view(x.ravel()), Memory(memory, tau), PlainArithmetic())

    def iterates() -> Iterator[np.ndarray]:
        for n in counting():
            way = way_to(x, n)
            # A way as short as rounding points anywhere, and its cut could exclude the target.
            real = inner(way, way) > (8 * np.finfo(x.dtype).eps) ** 2 * inner(scheme.x, scheme.x)
            scheme.normal[:] = real_view(way) if real else 0
            scheme.step(n, relax(n).__mul__)
            yield x.copy()

    return iterates()


def _ways(sets: Sets) -> Callable[[np.ndarray, int], np.ndarray]:
    """Return the function that gives the flat vector ``x - P_n x``."""
    if not callable(sets) and not (isinstance(sets, Sequence) and sets):
        raise TypeError("sets must be a non-empty list of sets, or a function sets(x, n).")

    def way_to(x: np.ndarray, n: int) -> np.ndarray:
        if callable(sets):
            chosen, name = sets(x.copy(), n), f"sets(x, {n})"
        else:
            chosen, name = sets[n % len(sets)], f"sets[{n % len(sets)}]"
        if isinstance(chosen, HalfSpace):
            normal = checked_normal(chosen, x.size, name)
            violation = max(chosen.violation(x), 0.0)
            if violation and not normal.any():
                raise ValueError(f"{name} has a zero normal and a negative offset, so it is empty.")
            way = normal * (violation / inner(normal, normal) if violation else 0.0)
        else:
            way = x.ravel() - _projection(chosen, x, name)
        return way.astype(x.dtype, casting="same_kind")

    return way_to


def _projection(chosen: Any, x: np.ndarray, name: str) -> np.ndarray:
    if hasattr(chosen, "prox"):
        chosen = chosen.prox(x.flatten(), 1.0)
    elif callable(chosen):
        chosen = chosen(x.copy())
    point = as_floating(chosen, f"The projection onto {name}")
    if point.size != math.prod(x.shape):
        raise ValueError(f"The projection onto {name} has {point.size} entries. Return the point's {x.size}.")
    return point.ravel()
