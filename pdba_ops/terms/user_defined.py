"""Terms known only by calling them. Nothing else in the package probes a prox."""

import copy
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import is_single, noise
from ..checks import checked_output
from .base import Parameter, Term
from .entrywise import Zero

_TINY_STEPS, _HUGE_STEPS = (1e-30, 1e-20), (1e20, 1e30)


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


def _copied(function: Any, how: Callable[[Any], Any]) -> Any:
    try:
        return how(function)
    except Exception:  # it holds a lock, a file or a communicator
        return function


class UserDefined(Term):
    """An object with ``prox(x, tau)``, which may write to its input, keep it, or reuse its output.

    Its other properties are found on first use, on a copy, and a probe that fails shows nothing.
    ``exact`` is a term whose prox replaces the object's, which then gives only the value.
    """

    def __init__(
        self, function: Any, name: str, size: int, dtype: np.dtype, exact: Term | None = None
    ) -> None:
        self.function, self.name, self.size, self.dtype = function, name, size, np.dtype(dtype)
        self.exact, self.is_inclusion = exact, isinstance(function, Resolvent)

    def prox(self, x: np.ndarray, tau: Parameter) -> np.ndarray:
        label = f"The prox of {self.name}"
        result = checked_output((self.exact or self.function).prox(x.copy(), float(tau)), x.size, label)
        if result.dtype.kind == "c" and x.dtype.kind != "c":
            if np.abs(result.imag).max() > 100 * np.finfo(self.dtype).eps * np.abs(result.real).max():
                raise TypeError(f"{label} returned complex values for a real vector. Pass a complex x0.")
            result = result.real
        x[:] = result
        return x

    def for_probing(self) -> Term:
        return UserDefined(
            _copied(self.function, copy.deepcopy), self.name, self.size, self.dtype, self.exact
        )

    @cached_property
    def _spare(self) -> Any:
        return self.for_probing()

    def _probe(self, x: np.ndarray, tau: float) -> np.ndarray | None:
        try:
            with np.errstate(all="ignore"):
                return self._spare.prox(x.copy(), tau)
        except Exception:  # a prox need not work at such steps or points
            return None

    def gives_complex(self) -> bool:
        """Whether the prox of a real vector has an imaginary part."""
        try:
            with np.errstate(all="ignore"):
                return bool(np.imag(self._spare.function.prox(np.ones(self.size, self.dtype), 1.0)).any())
        except Exception:  # the first iteration reports it
            return False

    def _call(self, x: np.ndarray | None) -> float | bool:
        if x is None or not callable(self.function):
            return math.nan
        try:
            # A shallow copy is cheap, spares the object's counters, and sees its present parameters.
            with np.errstate(all="ignore"):
                result = np.asarray(_copied(self.function, copy.copy)(x.copy())).item()
            return result if isinstance(result, bool) else float(np.real(result))
        except Exception:  # a value is optional, and a user's term may lack one in any way it likes
            return math.nan

    def _samples(self) -> list[np.ndarray]:
        """Points near and far, on opposite sides: a convex set that is not everything misses a far one."""
        direction = noise(self.size, self.dtype, seed=5)
        return [scale * direction for scale in (1.0, -1.0, 1e9, -1e9)]

    @cached_property
    def _value_inside(self) -> float | bool:
        point = self._samples()[0]
        inside = self._probe(point, 1.0) if callable(self.function) else None
        return self._call(point if inside is None else inside)

    @cached_property
    def has_value(self) -> bool:  # type: ignore[override]
        return not math.isnan(self._value_inside)

    @cached_property
    def has_constraint(self) -> bool:  # type: ignore[override]
        if isinstance(self._value_inside, bool):
            return True
        return any(
            self._call(point) == math.inf or self._is_moved_by_every_step(point) for point in self._samples()
        )

    def _is_moved_by_every_step(self, point: np.ndarray) -> bool:
        nearest = self._probe(point, _TINY_STEPS[0])
        if nearest is None or self._agree(point, nearest, 1e-5):
            return False
        # A heavy weight moves it too, but not at a far shorter step.
        return is_single(self.dtype) or not self._agree(point, self._probe(point, 1e-80), 1e-5)

    @cached_property
    def is_indicator(self) -> bool:  # type: ignore[override]
        if isinstance(self._value_inside, bool):
            return True
        return self.has_constraint and all(
            self._agree(self._probe(point, _TINY_STEPS[0]), self._probe(point, _HUGE_STEPS[1]), 0.0)
            for point in self._samples()
        )

    def value(self, x: np.ndarray) -> float:
        value = self._call(x)
        if isinstance(value, bool):
            return 0.0
        # A formula such as log(x) gives NaN outside its domain.
        if value < math.inf or (math.isnan(value) and not (self.has_value and self.has_constraint)):
            return value
        if self.is_indicator:
            return self._value_inside if math.isfinite(self._value_inside) else 0.0
        # Outside the domain the value is that at its edge, unless it keeps rising on the way there.
        near, farther = (self._call(self._probe(x, tau)) for tau in _TINY_STEPS)
        if math.isnan(near):
            return value
        rounding = 100 * float(np.finfo(x.dtype).eps) * (abs(near) + abs(self._value_inside))
        return math.inf if near - farther > rounding else near

    def project(self, x: np.ndarray) -> np.ndarray:
        nearest = self._probe(x, _TINY_STEPS[0]) if self.has_constraint else None
        return x if nearest is None else nearest

    @cached_property
    def _minimiser(self) -> np.ndarray | None:
        """The entries at which long steps from different points all end, and NaN at the others."""
        first, *others = (self._probe(point, tau) for tau in _HUGE_STEPS for point in self._samples()[2:])
        if first is None or any(each is None for each in others):
            return None
        spread = np.abs(np.array(others) - first).max(axis=0)
        # The starts leave a trace, so a minimiser at 0 cannot be judged relative to its own size.
        settled = spread <= 1e-5 * np.maximum(np.abs(first), 1.0)
        origin = self._probe(np.zeros(self.size, self.dtype), _HUGE_STEPS[1])
        # Cancellation can spoil a prox at such steps, but a usual one leaves a true minimiser where it is.
        if origin is None or (again := self._probe(origin, 1.0)) is None:
            return None
        settled &= np.abs(again - origin) <= 1e-5 * np.maximum(np.abs(origin), 1.0)
        for sign in (1, -1) if self.has_constraint else ():  # a corner of the domain may be an idle bound
            near = origin * (1 + sign * 1e-3)
            settled &= np.abs(self.project(near) - near) <= 1e-4 * np.abs(near)
        return np.where(settled, origin, math.nan) if settled.any() else None

    def anchor(self) -> Parameter | None:
        return self._minimiser

    def restricted(self, indices: np.ndarray) -> Term | None:
        if not getattr(self.function.fn if self.is_inclusion else self.function, "separable", False):
            return None
        if len(indices) == 0:
            return Zero(0, self.dtype)
        exact = self.exact and self.exact.restricted(indices)
        return UserDefined(self.function, self.name, len(indices), self.dtype, exact)

    def _agree(self, first: np.ndarray | None, second: np.ndarray | None, tolerance: float) -> bool:
        """Whether two probes gave the same point. Ranks that probe together override this, to decide alike."""
        if first is None or second is None:
            return False
        return bool(np.abs(first - second).max() <= tolerance * np.abs(first).max())
