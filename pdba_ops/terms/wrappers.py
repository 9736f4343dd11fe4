"""Functions made from one other function by a rule that keeps the prox exact."""

import copy
import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..arrays import as_double
from ..maps.base import LinearMap
from .base import Parameter, Term, double, pick, stored

# At this step a prox is the projection onto the domain, to rounding. A power of two scales exactly.
TINY_STEP = 2.0**-100


class Wrapper(Term):
    """A function of ``inner``. What it inherits is read on demand, since a user's term finds it by probing."""

    def __init__(self, inner: Term, size: int, dtype: np.dtype) -> None:
        self.inner, self.size, self.dtype = inner, size, np.dtype(dtype)
        self.is_inclusion = inner.is_inclusion

    @cached_property
    def has_value(self) -> bool:  # type: ignore[override]
        return self.inner.has_value

    @cached_property
    def has_constraint(self) -> bool:  # type: ignore[override]
        return self.inner.has_constraint

    @cached_property
    def is_indicator(self) -> bool:  # type: ignore[override]
        return self.inner.is_indicator

    def for_probing(self) -> Term:
        spare = copy.copy(self)
        spare.inner = self.inner.for_probing()
        return self if spare.inner is self.inner else spare


def conjugate(term: Term) -> Term:
    """The convex conjugate, in closed form if there is one."""
    return term.conjugate() or Conjugate(term)


class Conjugate(Wrapper):
    """The convex conjugate, with its prox from Moreau's identity."""

    def __init__(self, inner: Term) -> None:
        super().__init__(inner, inner.size, inner.dtype)
        self.is_indicator, self.constant = inner.is_homogeneous, -inner.constant
        self.has_value = not math.isnan(inner.conjugate_value(np.zeros(self.size, self.dtype)))
        self.has_constraint = not np.all(np.isfinite(inner.width()))  # unless inner's domain is bounded
        self.least = 0.0 if self.is_indicator else -math.inf

    def prox(self, x: np.ndarray, tau: Parameter) -> np.ndarray:
        tau, inverse = double(tau), 1 / double(tau)
        scaled = as_double(x) * inverse
        return stored(x, (scaled - self.inner.prox(scaled.copy(), inverse)) * tau)

    def value(self, x: np.ndarray) -> float:
        return self.inner.conjugate_value(x)

    def conjugate(self) -> Term:
        return self.inner

    def admissible_steps(self, steps: np.ndarray) -> np.ndarray | None:
        inverses = self.inner.admissible_steps(1 / steps)
        return None if inverses is None else 1 / inverses

    @cached_property
    def _spare(self) -> Term:
        return self.for_probing()

    def project(self, x: np.ndarray) -> np.ndarray:
        try:
            return self._spare.prox(x.copy(), TINY_STEP) if self.has_constraint else x
        except Exception:  # a user's prox, or an iterative one, need not work at the reciprocal step
            return x

    def width(self) -> Parameter:
        return self.inner.dual_width()

    def anchor(self) -> Parameter | None:
        return 0.0 if self.has_value else None

    def restricted(self, indices: np.ndarray) -> Term | None:
        inner = self.inner.restricted(indices)
        return inner and Conjugate(inner)


class Framed(Wrapper):
    """``inner(Q x)`` for a tight frame in double precision: ``Q Q* = bound I``."""

    def __init__(self, inner: Term, frame: LinearMap, bound: float, dtype: np.dtype) -> None:
        super().__init__(inner, frame.shape[1], dtype)
        self.frame, self.bound, self.takes_forward_steps = frame, bound, inner.takes_forward_steps
        self.constant, self.least, self.is_homogeneous = inner.constant, inner.least, inner.is_homogeneous

    def _coefficients(self, x: np.ndarray) -> np.ndarray:
        return self.frame.forward(x.astype(self.frame.domain, copy=False)).copy()

    def _mapped(self, x: np.ndarray, mapping: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        coefficients = self._coefficients(x)
        change = mapping(coefficients.copy()) - coefficients
        return (x + self.frame.adjoint(change) / self.bound).astype(x.dtype, copy=False)

    @cached_property
    def _picked(self) -> np.ndarray | slice | None:
        """The entry that each coefficient comes from, if the frame does not mix them."""
        selection = self.frame.selection()
        return None if selection is None else selection[0]

    def admissible_steps(self, steps: np.ndarray) -> np.ndarray | None:
        if self._picked is None or (inner := self.inner.admissible_steps(steps[self._picked])) is None:
            return None
        steps = steps.copy()
        steps[self._picked] = inner
        return steps

    def _inner_step(self, tau: Parameter) -> Parameter:
        return self.bound * (tau if self._picked is None else pick(tau, self._picked))

    def prox(self, x: np.ndarray, tau: Parameter) -> np.ndarray:
        return self._mapped(x, lambda coefficients: self.inner.prox(coefficients, self._inner_step(tau)))

    def forward_steps(
        self, x: np.ndarray, tau: Parameter, start: np.ndarray, guess: np.ndarray, accuracy: float
    ) -> tuple[np.ndarray, np.ndarray | None]:
        argument, start, guess = map(self._coefficients, (x, start, guess))
        result, error = self.inner.forward_steps(argument, self._inner_step(tau), start, guess, accuracy)
        error = None if error is None else self.frame.adjoint(error) / self.bound
        return self._mapped(x, lambda _: result), error

    def project(self, x: np.ndarray) -> np.ndarray:
        return self._mapped(x, self.inner.project) if self.has_constraint else x

    def value(self, x: np.ndarray) -> float:
        return self.inner.value(self._coefficients(x))

    def conjugate_value(self, z: np.ndarray) -> float:
        return self.inner.conjugate_value(self._coefficients(z) / self.bound)

    def width(self) -> Parameter:
        square = self.frame.shape[0] == self.size  # or else the set is unbounded along the null space
        return float(np.max(self.inner.width())) / math.sqrt(self.bound) if square else math.inf

    def anchor(self) -> Parameter | None:
        anchor = self.inner.anchor()
        if anchor is None:
            return None
        known = np.full(self.inner.size, np.where(np.isnan(anchor), 0, anchor), self.frame.image)
        return self.frame.adjoint(known) / self.bound

    def gradient(self, x: np.ndarray) -> np.ndarray | None:
        gradient = self.inner.gradient(self._coefficients(x))
        return None if gradient is None else self.frame.adjoint(gradient).astype(x.dtype)


class Spectral(Wrapper):
    """A symmetric convex penalty ``inner`` on the singular values of ``x.reshape(dims)``."""

    def __init__(self, inner: Term, dims: tuple[int, ...], dtype: np.dtype) -> None:
        super().__init__(inner, math.prod(dims), dtype)
        self.dims = dims
        self.constant, self.least, self.is_homogeneous = inner.constant, inner.least, inner.is_homogeneous

    def _mapped(self, x: np.ndarray, mapping: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        if not np.all(np.isfinite(x)):  # the SVD would raise, where the solver wants to see NaN
            return np.full_like(x, np.nan)
        left, values, right = np.linalg.svd(as_double(x).reshape(self.dims), full_matrices=False)
        return ((left * mapping(values)) @ right).ravel().astype(x.dtype, copy=False)

    def _singular_values(self, x: np.ndarray) -> np.ndarray:
        if not np.all(np.isfinite(x)):
            return np.full(self.inner.size, np.nan)
        return np.linalg.svdvals(as_double(x).reshape(self.dims))

    def prox(self, x: np.ndarray, tau: Parameter) -> np.ndarray:
        return self._mapped(x, lambda values: self.inner.prox(values, tau))

    def project(self, x: np.ndarray) -> np.ndarray:
        return self._mapped(x, self.inner.project) if self.has_constraint else x

    def value(self, x: np.ndarray) -> float:
        return self.inner.value(self._singular_values(x))

    def conjugate_value(self, z: np.ndarray) -> float:
        return self.inner.conjugate_value(self._singular_values(z))

    def width(self) -> Parameter:
        return float(np.max(self.inner.width()))

    def dual_width(self) -> Parameter:
        return float(np.max(self.inner.dual_width()))

    def anchor(self) -> Parameter:
        return 0.0
