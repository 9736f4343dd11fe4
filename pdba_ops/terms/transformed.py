"""Multiples, shifts, linear terms and ridges, which keep all that is known about what they wrap."""

import contextlib
import math
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from ..arrays import as_double
from .base import Formula, Parameter, Term, cast, dot, double, pick, stored, total
from .wrappers import Wrapper, conjugate


class Transformed(Wrapper):
    """``weight * inner(gain x + shift) + Re<slope, x> + ridge / 2 |x - centre|^2 + constant``.

    A `Transformed` inside is merged, and the weight, gain and shift go into ``inner`` if it can hold them.
    """

    weight: float
    gain: float
    shift: Parameter
    slope: Parameter
    ridge: float
    centre: Parameter
    added: float  # the constant, less that of ``inner``
    is_tilted: bool

    def __init__(
        self,
        inner: Term,
        *,
        weight: float = 1.0,
        gain: float = 1.0,
        shift: Parameter = 0.0,
        slope: Parameter = 0.0,
        ridge: float = 0.0,
        centre: Parameter = 0.0,
        constant: float = 0.0,
    ) -> None:
        if isinstance(inner, Transformed):
            shifts = np.broadcast_to(double(shift), inner.size)
            constant += weight * (inner.added + dot(inner.slope, shifts))
            if inner.is_tilted:
                slope = double(slope) + weight * gain * double(inner.slope)
            if inner.ridge:
                other, apart = weight * gain**2 * inner.ridge, (inner.centre - shifts) / gain - centre
                share = other / (ridge + other)
                constant += ridge * share / 2 * dot(apart, apart)
                ridge, centre = ridge + other, centre + share * apart
            shift = inner.gain * double(shift) + double(inner.shift)
            weight, gain = weight * inner.weight, gain * inner.gain
            inner = inner.inner
        shift = shift if np.any(shift) else 0.0
        if weight != 1 or gain != 1 or np.any(shift):
            with contextlib.suppress(FloatingPointError):  # the parameters would leave the working range
                if absorbed := inner.absorbed(weight, gain, double(shift)):
                    inner, weight, gain, shift = absorbed, 1.0, 1.0, 0.0
        super().__init__(inner, inner.size, inner.dtype)
        self.weight, self.gain, self.ridge, self.added = map(float, (weight, gain, ridge, constant))
        self.is_moved, self.is_tilted = bool(gain != 1 or np.any(shift)), bool(np.any(slope))
        self.shift = shift
        self.slope = cast(slope, self.dtype) if self.is_tilted else 0.0
        self.centre = cast(centre, self.dtype) if ridge else 0.0
        self.constant = self.added + self.weight * inner.constant
        self.takes_forward_steps = inner.takes_forward_steps
        self.is_homogeneous = inner.is_homogeneous and not (
            np.any(shift) or np.any(slope) or ridge or constant
        )
        if self.is_tilted or ridge:
            self.is_indicator = False

    def _like(self, inner: Term, part: Any = slice(None), **changes: Any) -> Term:
        """The same transformation of ``inner``, on a part of the entries."""
        names = ("weight", "gain", "shift", "slope", "ridge", "centre")
        return transform(inner, **{name: pick(getattr(self, name), part) for name in names} | changes)

    def _argument(self, x: np.ndarray) -> np.ndarray:
        return self.gain * as_double(x) + self.shift if self.is_moved else x

    def _undone(self, argument: Parameter) -> Parameter:
        return (double(argument) - double(self.shift)) / self.gain if self.is_moved else argument

    def _inner_prox(self, x: np.ndarray, tau: Parameter) -> tuple[np.ndarray, Parameter, Parameter]:
        """The argument and the step for the prox of ``inner``, and the ridge's factor on a change of ``x``."""
        point, tau, shrink = x, double(tau), 1.0
        if self.is_tilted:  # in double precision, where a long step cannot overflow
            point = x - np.float64(tau) * self.slope
        if self.ridge:
            shrink = 1 / (1 + tau * self.ridge)
            point, tau = self.centre + (point - self.centre) * shrink, tau * shrink
        return self._argument(point), tau * (self.weight * self.gain**2), shrink

    def prox(self, x: np.ndarray, tau: Parameter) -> np.ndarray:
        argument, step, _ = self._inner_prox(x, tau)
        return stored(x, self._undone(self.inner.prox(argument, step)))

    def forward_steps(
        self, x: np.ndarray, tau: Parameter, start: np.ndarray, guess: np.ndarray, accuracy: float
    ) -> tuple[np.ndarray, np.ndarray | None]:
        argument, step, shrink = self._inner_prox(x, tau)
        accuracy *= float(np.min(shrink))
        result, error = self.inner.forward_steps(
            argument, step, self._argument(start), self._argument(guess), accuracy
        )
        return stored(x, self._undone(result)), None if error is None else error / (self.gain * shrink)

    def value(self, x: np.ndarray) -> float:
        value = self.weight * self.inner.value(self._argument(x)) + self.added
        if self.is_tilted:
            value += dot(self.slope, x)
        if self.ridge:
            value += self.ridge / 2 * total(lambda x, centre: np.abs(x - centre) ** 2, x, self.centre)
        return value

    @cached_property
    def least(self) -> float:  # type: ignore[override]
        if not self.is_tilted:
            return self.weight * self.inner.least + self.added
        # The least value is -f*(0). Leaving the ridge out keeps it a lower bound.
        dual = conjugate(self._like(self.inner, ridge=0.0, constant=self.added))
        zero = as_double(np.zeros(self.size, self.dtype))
        if dual.has_value and np.all(np.abs(dual.project(zero)) <= 1e-15 * np.max(np.abs(self.slope))):
            return -dual.value(zero)
        return -math.inf

    def conjugate(self) -> Term | None:
        if self.ridge:
            return None
        scale, slope = self.weight * self.gain, double(self.slope)
        tilt = -double(self.shift) / self.gain
        return transform(
            conjugate(self.inner),
            weight=self.weight,
            gain=1 / scale,
            shift=-slope / scale,
            slope=tilt,
            constant=-self.added - dot(tilt, np.broadcast_to(slope, self.size)),
        )

    def conjugate_value(self, z: np.ndarray) -> float:
        if not self.ridge:
            return super().conjugate_value(z)
        rest = self._like(self.inner.for_probing(), ridge=0.0)
        maximiser = rest.prox(self.centre + as_double(z) / self.ridge, 1 / self.ridge)
        return dot(z, maximiser) - self.value(maximiser)

    def admissible_steps(self, steps: np.ndarray) -> np.ndarray | None:
        return self.inner.admissible_steps(steps)

    def project(self, x: np.ndarray) -> np.ndarray:
        if not (self.is_moved and self.has_constraint):
            return self.inner.project(x)
        argument = self._argument(x)
        nearest = self.inner.project(argument)
        return np.where(nearest == argument, x, self._undone(nearest)).astype(x.dtype, copy=False)

    def width(self) -> Parameter:
        return self.inner.width() / abs(self.gain)

    def dual_width(self) -> Parameter:
        return math.inf if self.ridge else self.inner.dual_width() * abs(self.weight * self.gain)

    def anchor(self) -> Parameter | None:
        anchor = self.inner.anchor()
        return None if anchor is None else self._undone(anchor)

    def bounds(self) -> tuple[Parameter, Parameter]:
        if self.dtype.kind == "c":
            return -math.inf, math.inf
        lower, upper = map(self._undone, self.inner.bounds())
        return (lower, upper) if self.gain > 0 else (upper, lower)

    def gradient(self, x: np.ndarray) -> np.ndarray | None:
        gradient = self.inner.gradient(self._argument(x))
        if gradient is None:
            return None
        gradient = self.weight * self.gain * gradient + self.slope
        return (gradient + self.ridge * (x - self.centre) if self.ridge else gradient).astype(
            x.dtype, copy=False
        )

    def hessian(self) -> Any:
        hessian, factor = self.inner.hessian(), self.weight * self.gain**2
        if hessian is None or (factor == 1 and not self.ridge):
            return hessian
        if np.ndim(hessian) < 2:
            return factor * hessian + self.ridge
        return factor * hessian + self.ridge * scipy.sparse.eye_array(hessian.shape[0], format="csr")

    def restricted(self, indices: np.ndarray) -> Term | None:
        inner = self.inner.restricted(indices)
        return inner and self._like(inner, indices)

    def without(self, missing: np.ndarray) -> Term | None:
        inner = None if self.ridge else self.inner.without(missing)
        return inner and self._like(inner, slope=np.where(missing, 0, self.slope), constant=self.added)

    def kernel(self) -> list[tuple[slice, Formula]] | None:
        formulas = self._moved_kernel() if self.is_moved or self.weight != 1 else self.inner.kernel()
        if formulas is None or not (self.is_tilted or self.ridge):
            return formulas
        covered, end = [], 0
        for part, formula in sorted(formulas, key=lambda each: each[0].start):
            covered += [(slice(end, part.start), Formula("zero")), (part, formula)]
            end = part.stop
        covered.append((slice(end, self.size), Formula("zero")))
        return [(part, self._added_to(formula, part)) for part, formula in covered if part.stop > part.start]

    def _moved_kernel(self) -> list[tuple[slice, Formula]] | None:
        """That of a norm, which holds a weight and a gain but no shift."""
        with contextlib.suppress(FloatingPointError):  # the parameters would leave the working range
            scaled = self.inner.absorbed(self.weight, self.gain, 0.0) if self.inner.is_homogeneous else None
            if scaled and (formulas := scaled.kernel()):
                origin = cast(self._undone(0.0), self.dtype)
                return [(part, formula._replace(origin=pick(origin, part))) for part, formula in formulas]
        return None

    def _added_to(self, formula: Formula, part: slice) -> Formula:
        slope, centre = pick(self.slope, part), pick(self.centre, part)
        ridge = formula.ridge + self.ridge
        if formula.ridge:
            centre = centre + formula.ridge / ridge * (formula.centre - centre)
        if np.any(formula.slope):
            slope = slope + formula.slope if self.is_tilted else formula.slope
        return formula._replace(slope=slope, ridge=ridge, centre=centre)


def transform(inner: Term, **changes: Any) -> Term:
    """A `Transformed`, or a bare term where its own parameters hold all the changes."""
    term = Transformed(inner, **changes)
    needed = term.weight != 1 or term.is_moved or term.is_tilted or term.ridge or term.added
    return term if needed else term.inner


def with_ridge(term: Term, ridge: float, centre: np.ndarray) -> Term:
    """``term + ridge / 2 |x - centre|^2``, with the same kernel."""
    return transform(term, ridge=ridge, centre=centre)
