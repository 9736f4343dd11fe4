"""Calls into code that is not ours, which may write to its input, return it, or return nonsense."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..arrays import is_finite
from .pieces import Proximable


class NotFiniteError(FloatingPointError):
    """A term or an operator returned NaN or infinity."""

    def __init__(self, culprit: str) -> None:
        super().__init__(f"{culprit} returned NaN or infinity")
        self.culprit = culprit


def checked_output(output: Any, size: int, name: str) -> np.ndarray:
    """Return a foreign result as a flat, finite array. It may be a buffer of theirs: only read it."""
    array = np.asarray(output)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} returned {type(output).__name__}. It must return an array of numbers.")
    if array.shape != (size,):
        if array.size != size:
            raise ValueError(f"{name} returned shape {array.shape}. It must return {size} entries.")
        array = array.reshape(size)
    if not is_finite(array):
        raise NotFiniteError(name)
    return array


class BlockProx:
    """The prox of one block: exact proxes on disjoint parts of it, and the identity elsewhere."""

    def __init__(self, name: str, parts: Sequence[tuple[slice, Proximable]], size: int) -> None:
        self.name, self.parts = name, list(parts)
        self._label = f"The prox of {name}"
        self._whole = len(parts) == 1 and parts[0][0] == slice(0, size)

    def __call__(self, x: np.ndarray, tau: float) -> np.ndarray:
        """Return the prox at ``x``, which is given up. The result is only to be read, and at once."""
        if self._whole:
            return self._apply(self.parts[0][1], x, tau)
        for part, function in self.parts:
            x[part] = self._apply(function, x[part].copy(), tau)
        return x

    def _apply(self, function: Proximable, x: np.ndarray, tau: float) -> np.ndarray:
        size, dtype = x.size, x.dtype
        try:
            output = function.prox(x, float(tau))
        except Exception as error:
            error.add_note(f"Raised by the prox of {self.name}, on a flat {dtype} vector of {size} entries.")
            raise
        result = checked_output(output, size, self._label)
        if result.dtype == dtype:
            return result
        if result.dtype.kind == "c" and dtype.kind != "c":
            if np.abs(result.imag).max() > 100 * np.finfo(dtype).eps * np.abs(result.real).max():
                raise TypeError(
                    f"{self._label} returned complex values for a real vector. Pass a complex x0."
                )
            result = result.real
        return result.astype(dtype)

    def for_probing(self, size: int) -> "BlockProx":
        """A stand-in whose calls leave the counters and warm starts of a user's object alone."""
        return BlockProx(self.name, [(part, spare(function)) for part, function in self.parts], size)


def is_users(function: Any) -> bool:
    """Whether ``function`` is of a class that neither we nor PyProximal wrote."""
    return isinstance(function, Resolvent) or not type(function).__module__.startswith(
        ("pyproximal.", "pdba_ops.")
    )


def _holds_users(thing: Any) -> bool:
    if isinstance(thing, list | tuple):
        return any(map(_holds_users, thing))
    return hasattr(thing, "prox") and (is_users(thing) or _holds_users(list(vars(thing).values())))


def spare(function: Any) -> Any:
    """A copy of a user's object, bare or wrapped, where one can be made, and otherwise the object."""
    try:
        return copy.deepcopy(function) if _holds_users(function) else function
    except Exception:
        return function


class Resolvent:
    """A maximally monotone operator ``A``, given by its resolvent, for use in place of an f or a g.

    The problem is then the inclusion ``0 in A p + L* B L p``, and has no objective.

    Parameters
    ----------
    fn : callable
        ``fn(x, tau)`` returns ``(I + tau A)^-1 x`` for a flat ``x`` and any ``tau > 0``.
    """

    def __init__(self, fn: Callable[[np.ndarray, float], np.ndarray]) -> None:
        if not callable(fn):
            raise TypeError(f"Resolvent got a {type(fn).__name__}. Pass a function fn(x, tau).")
        self.fn = fn

    def prox(self, x: np.ndarray, tau: float) -> np.ndarray:
        """Return ``(I + tau A)^-1 x``."""
        return self.fn(x, tau)
