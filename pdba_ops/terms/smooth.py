"""Convex functions that are known by their gradient."""

import copy
import math
from collections.abc import Callable

import numpy as np
from pyproximal import ProxOperator

from ..arrays import inner, per_real
from ..checks import as_floating
from ..errors import NotFiniteError
from ..settings import number_in
from .base import Parameter, Term, double
from .entrywise import Zero
from .forward_steps import ProxEquation
from .gradients import Gradient


class Smooth(ProxOperator):
    """A differentiable convex function without a known prox, for use as an f or a g.

    The solvers take gradient steps on it, with backtracking. It can be scaled, shifted, summed and stacked like
    any PyProximal term.

    Parameters
    ----------
    gradient : callable
        ``gradient(x)`` returns the gradient at a flat ``x``; for complex ``x``, ``df/dRe x + 1j df/dIm x``.
        It must be continuous. Where it is NaN or infinite, the step is shortened.
    value : callable, optional
        ``value(x)`` returns the function's value. Without it, results have no objective and no gap.
    lipschitz : float, optional
        A guess at the gradient's Lipschitz constant, which only sets the first step that is tried.

    Attributes
    ----------
    separable : bool
        Set it to True if the function is a sum over entries, so that each MPI rank may call it on its own.
    """

    separable = False

    def __init__(
        self,
        gradient: Callable[[np.ndarray], np.ndarray],
        value: Callable[[np.ndarray], float] | None = None,
        lipschitz: float | None = None,
    ) -> None:
        if not callable(gradient):
            raise TypeError(f"Smooth got a {type(gradient).__name__} as gradient. Pass a function of x.")
        if not (value is None or callable(value)):
            raise TypeError(f"Smooth got a {type(value).__name__} as value. Pass a function of x, or None.")
        lipschitz = None if lipschitz is None else number_in("lipschitz", lipschitz, 0)
        super().__init__(None, True)
        self.gradient, self.value, self.lipschitz = gradient, value, lipschitz

    def __call__(self, x: np.ndarray) -> float:
        """Return the value at ``x``."""
        if self.value is None:
            raise NotImplementedError("This Smooth has no value. Pass value= when you build it.")
        return self.value(np.array(x).ravel())

    def grad(self, x: np.ndarray) -> np.ndarray:
        """Return the gradient at ``x``, as a new array of its shape."""
        return np.array(self.gradient(np.array(x).ravel())).reshape(np.shape(x))

    def prox(self, x: np.ndarray, tau: float) -> np.ndarray:
        """Return the prox, which takes as many gradient steps as full precision needs."""
        x, tau = as_floating(x, "x"), number_in("tau", tau, 0)
        return SmoothTerm(self, "Smooth", x.size, x.dtype).prox(x.flatten(), tau).reshape(x.shape)


class SmoothTerm(Term):
    """A `Smooth` on one vector. It keeps no state, so a resumed run takes the same steps."""

    takes_forward_steps = True
    _is_probe = False

    def __init__(self, function: Smooth, name: str, size: int, dtype: np.dtype) -> None:
        self.function, self.name, self.size, self.dtype = function, name, size, np.dtype(dtype)
        self._gradient = Gradient(function.gradient, function.value, name, size, self.dtype)
        self.has_value, self._lipschitz = function.value is not None, function.lipschitz

    def check(self) -> None:
        """Refuse a gradient that probes show to be wrong."""
        gradient = self._gradient
        with np.errstate(all="ignore"):
            centre = gradient.origin + gradient.downhill
            for radius in sorted({gradient.length, 1.0}):
                gradient.check(centre, radius)

    def forward_steps(
        self, x: np.ndarray, tau: Parameter, start: np.ndarray, guess: np.ndarray, accuracy: float
    ) -> tuple[np.ndarray, np.ndarray | None]:
        gradient = self._gradient
        tau = per_real(double(tau), self.dtype)
        with np.errstate(all="ignore"):
            equation = ProxEquation(gradient, gradient.reals(x), tau, gradient.reals(start), accuracy)
            point = equation.solve(gradient.reals(guess), self._lipschitz)
            if not point.length < math.inf:
                raise NotFiniteError(f"The gradient of {self.name}")
            error = None if equation.is_exact() else gradient.entries(point.error)
            # A term that is missing from the gradient may show only near the solution, where answers are examined.
            if self._is_probe and accuracy < math.inf:
                gradient.check(point.u, float(np.abs(point.u - equation.x).mean()))
            x[:] = gradient.entries(point.u)
        return x, error

    def prox(self, x: np.ndarray, tau: Parameter) -> np.ndarray:
        return self.forward_steps(x, tau, x, x, 0.0)[0]

    def for_probing(self) -> Term:
        spare = copy.copy(self)
        spare._is_probe = True
        return spare

    def value(self, x: np.ndarray) -> float:
        value = self._gradient.value(self._gradient.reals(x))
        return math.inf if self.has_value and math.isnan(value) else value

    def gradient(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return self._gradient.entries(self._gradient(self._gradient.reals(x))).astype(x.dtype)

    def admissible_steps(self, steps: np.ndarray) -> np.ndarray | None:
        # Where entries are coupled, unequal steps would make the prox's equation worse conditioned.
        return steps if self._gradient.is_separable else None

    def anchor(self) -> Parameter | None:
        gradient = self._gradient
        with np.errstate(all="ignore"):
            if gradient.anchor is None:
                gradient.anchor = (_minimisers_by_entry if gradient.is_separable else _rough_minimiser)(
                    gradient
                )
            return (
                None
                if np.isnan(gradient.anchor).all()
                else gradient.entries(gradient.anchor).astype(self.dtype)
            )

    def restricted(self, indices: np.ndarray) -> Term | None:
        if not self.function.separable:
            return None
        size = len(indices)
        return SmoothTerm(self.function, self.name, size, self.dtype) if size else Zero(0, self.dtype)


def _minimisers_by_entry(gradient: Gradient) -> np.ndarray:
    """Each entry's minimiser. Without one, as for the logistic loss, the point where it levels off, or NaN."""
    origin = gradient.origin
    direction = -np.sign(gradient(origin))
    distance = gradient.descent(direction, np.asarray, 0.25)
    crosses = gradient(origin + 8 * np.nan_to_num(distance) * direction) * direction > 0
    if crosses.any():
        distance = gradient.descent(direction, np.asarray, np.where(crosses, 0.0, 0.25))
    if not direction.all():  # a slope of 0 may be that of a plateau, far from the data
        is_valley = (gradient(origin - gradient.length) < 0) & (gradient(origin + gradient.length) > 0)
        distance[~is_valley & (direction == 0)] = math.nan
    return origin + distance * direction


def _rough_minimiser(gradient: Gradient) -> np.ndarray:
    """A point where the gradient is far smaller than at the origin, or NaN."""
    u, first = gradient.origin, gradient(gradient.origin)
    if not gradient.downhill.any():
        return np.where(first.any(), math.nan, u)
    step = -inner(gradient.downhill, first) / inner(first, first)
    equation = ProxEquation(gradient, u, 1e12 * step, u, 0.0)
    for most in (20, 500):
        u, slope, *_ = equation.solve(u, 1 / step, most)
        if inner(slope, slope) <= 1e-4 * inner(first, first):
            return u
    return np.full_like(u, math.nan)
