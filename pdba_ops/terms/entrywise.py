"""Functions that are sums over the entries: boxes, equations, and misfits measured from a centre."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar

import numpy as np

from .base import Formula, Parameter, Term, cast, dot, double, pick, stored, total, where
from .transformed import transform
from .wrappers import Conjugate


@dataclass(eq=False)
class Entrywise(Term):
    """A sum over the entries. The fields that a subclass adds are its parameters, in the kernel's order."""

    size: int
    dtype: np.dtype

    formula: ClassVar[str]
    summands: ClassVar[Any]  # a static method: the value at each entry, from x in double and the parameters
    least = 0.0

    def __post_init__(self) -> None:
        self.dtype = np.dtype(self.dtype)
        self.parameters = {each.name: cast(getattr(self, each.name), self.dtype) for each in fields(self)[2:]}
        vars(self).update(self.parameters)

    def value(self, x: np.ndarray) -> float:
        if self.is_indicator or self.is_zero:
            return 0.0
        return total(self.summands, x, *self.parameters.values())

    def admissible_steps(self, steps: np.ndarray) -> np.ndarray:
        return steps

    def restricted(self, indices: np.ndarray) -> Term:
        parameters = {name: pick(each, indices) for name, each in self.parameters.items()}
        return replace(self, size=len(indices), **parameters)

    def kernel(self) -> list[tuple[slice, Formula]]:
        return [(slice(0, self.size), Formula(self.formula, tuple(self.parameters.values())))]


@dataclass(eq=False)
class Zero(Entrywise):
    """The zero function."""

    formula = "zero"
    is_zero = is_homogeneous = True

    def prox(self, x: np.ndarray, tau: Parameter) -> np.ndarray:
        return x

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return np.zeros_like(x)

    def hessian(self) -> float:
        return 0.0

    def absorbed(self, weight: float, gain: float, shift: Parameter) -> Term:
        return self

    def conjugate(self) -> Term:
        return Equals(self.size, self.dtype, 0.0)


def _representable(bound: Parameter, dtype: np.dtype) -> Parameter:
    """A number rounded as the iterates are, so that they can meet it exactly."""
    if np.ndim(bound) or abs(bound) > float(np.finfo(dtype).max):
        return bound
    return cast(np.array([bound]), dtype).item()


@dataclass(eq=False)
class Box(Entrywise):
    """The constraint ``lower <= x <= upper``."""

    lower: Parameter
    upper: Parameter

    formula = "box"
    is_indicator = True

    def __post_init__(self) -> None:
        self.lower, self.upper = (_representable(each, self.dtype) for each in (self.lower, self.upper))
        super().__post_init__()
        self.has_constraint = bool(np.any(self.lower > -math.inf) or np.any(self.upper < math.inf))

    def prox(self, x: np.ndarray, tau: Parameter) -> np.ndarray:
        return np.minimum(np.maximum(x, self.lower, out=x), self.upper, out=x)

    def project(self, x: np.ndarray) -> np.ndarray:
        return self.prox(x.copy(), 1.0)

    def width(self) -> Parameter:
        return double(self.upper) - double(self.lower)

    def anchor(self) -> Parameter | None:
        fixed = self.lower == self.upper
        return where(fixed, self.lower, math.nan) if np.any(fixed) else None

    def bounds(self) -> tuple[Parameter, Parameter]:
        return self.lower, self.upper

    def absorbed(self, weight: float, gain: float, shift: Parameter) -> Term:
        if gain == 1 and not np.any(shift):
            return self
        ends = [(double(end) - shift) / gain for end in (self.lower, self.upper)]
        return Box(self.size, self.dtype, *(ends if gain > 0 else ends[::-1]))

    def without(self, missing: np.ndarray) -> Term:
        return replace(
            self, lower=where(missing, -math.inf, self.lower), upper=where(missing, math.inf, self.upper)
        )

    def conjugate_value(self, z: np.ndarray) -> float:
        # Facing an open side is a violated constraint, so the other side's bound stands in.
        facing, behind = np.where(z > 0, self.upper, self.lower), np.where(z > 0, self.lower, self.upper)
        return dot(np.where(np.isfinite(facing), facing, np.where(np.isfinite(behind), behind, 0.0)), z)


@dataclass(eq=False)
class Equals(Entrywise):
    """The constraint ``x = b``."""

    b: Parameter

    formula = "equals"
    has_constraint = is_indicator = True

    def __post_init__(self) -> None:
        self.b = _representable(self.b, self.dtype)
        super().__post_init__()

    def prox(self, x: np.ndarray, tau: Parameter) -> np.ndarray:
        x[:] = self.b
        return x

    def project(self, x: np.ndarray) -> np.ndarray:
        return np.full_like(x, self.b)

    def width(self) -> Parameter:
        return 0.0

    def anchor(self) -> Parameter:
        return self.b

    def bounds(self) -> tuple[Parameter, Parameter]:
        return super().bounds() if self.dtype.kind == "c" else (self.b, self.b)

    def absorbed(self, weight: float, gain: float, shift: Parameter) -> Term:
        return replace(self, b=_moved(self.b, gain, shift))

    def without(self, missing: np.ndarray) -> Term | None:
        return None if self.dtype.kind == "c" else Box(self.size, self.dtype, self.b, self.b).without(missing)

    def conjugate(self) -> Term:
        return transform(Zero(self.size, self.dtype), slope=self.b)


def _moved(point: Parameter, gain: float, shift: Parameter) -> Parameter:
    """The ``x`` at which ``gain * x + shift`` is ``point``."""
    return point if gain == 1 and not np.any(shift) else (double(point) - shift) / gain


@dataclass(eq=False)
class Misfit(Entrywise):
    """A weighted penalty on ``x - centre`` that grows with the power ``degree`` of its argument."""

    weight: Parameter = 1.0
    centre: Parameter = 0.0

    degree: ClassVar[int] = 1

    def __post_init__(self) -> None:
        if np.any(self.centre):  # data without weight must not cost x its digits
            self.centre = where(self.weight == 0, 0.0, self.centre)
        super().__post_init__()

    def anchor(self) -> Parameter | None:
        return where(self.weight > 0, self.centre, math.nan) if np.any(self.weight) else None

    def absorbed(self, weight: float, gain: float, shift: Parameter, **others: Parameter) -> Term:
        scaled = weight * abs(gain) ** self.degree * double(self.weight)
        return replace(self, weight=scaled, centre=_moved(self.centre, gain, shift), **others)

    def without(self, missing: np.ndarray) -> Term:
        return replace(self, weight=where(missing, 0.0, self.weight))

    def conjugate(self) -> Term | None:
        """Take the centre out as a linear term, which Moreau's identity would lose to rounding."""
        return transform(Conjugate(replace(self, centre=0.0)), slope=self.centre)


@dataclass(eq=False)
class Square(Misfit):
    """``sum(weight |x - centre|^2) / 2``."""

    formula = "square"
    degree = 2

    @staticmethod
    def summands(x: np.ndarray, weight: Parameter, centre: Parameter) -> np.ndarray:
        return weight * np.abs(x - centre) ** 2 / 2

    def prox(self, x: np.ndarray, tau: Parameter) -> np.ndarray:
        t = tau * self.weight
        if isinstance(t, float) and t < 1:  # measured from the nearer of x and the centre
            x += (self.centre - x) * (t / (1 + t))
            return x
        x -= self.centre
        x *= 1 / (1 + t)
        x += self.centre
        return x

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return self.weight * (x - self.centre)

    def hessian(self) -> Parameter:
        paired = self.dtype.kind == "c" and np.ndim(self.weight)
        return double(np.repeat(self.weight, 2) if paired else self.weight)

    def conjugate(self) -> Term | None:
        if not np.all(self.weight > 1 / np.finfo(self.dtype).max):
            return super().conjugate()
        return transform(Square(self.size, self.dtype, 1 / double(self.weight)), slope=self.centre)

    def conjugate_value(self, z: np.ndarray) -> float:
        divisor = where(self.weight > 0, self.weight, math.inf)
        return total(lambda z, divisor: np.abs(z) ** 2 / divisor / 2, z, divisor) + dot(self.centre, z)


@dataclass(eq=False)
class Absolute(Misfit):
    """``sum(weight |x - centre|)``."""

    formula = "absolute"
    group_rows = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        self.is_homogeneous = not np.any(self.centre)

    @staticmethod
    def summands(x: np.ndarray, weight: Parameter, centre: Parameter) -> np.ndarray:
        return weight * np.abs(x - centre)

    def prox(self, x: np.ndarray, tau: Parameter) -> np.ndarray:
        return toward(x, self.centre, tau * self.weight)

    def dual_width(self) -> Parameter:
        return self.weight

    def conjugate(self) -> Term | None:
        if self.dtype.kind == "c":
            return super().conjugate()
        return transform(Box(self.size, self.dtype, -self.weight, self.weight), slope=self.centre)


def toward(x: np.ndarray, target: Parameter, reach: Parameter) -> np.ndarray:
    """Move each entry of ``x``, which is overwritten, toward ``target`` by at most ``reach``."""
    if x.dtype.kind != "c":
        return np.minimum(np.maximum(target, x - reach), x + reach, out=x)
    offset = x - target
    distance = np.abs(offset)
    return stored(x, np.where(distance <= reach, target, x - np.sign(offset) * np.minimum(reach, distance)))


@dataclass(eq=False)
class Huber(Misfit):
    """``weight`` times ``d^2 / (2 alpha)`` up to ``d = |x - centre| = alpha``, and ``d - alpha / 2`` beyond."""

    alpha: Parameter = 1.0

    formula = "huber"

    @staticmethod
    def summands(x: np.ndarray, weight: Parameter, centre: Parameter, alpha: Parameter) -> np.ndarray:
        distance = np.abs(x - centre)
        rounded = np.minimum(distance, alpha)
        return weight * (rounded**2 / alpha / 2 + (distance - rounded))

    def prox(self, x: np.ndarray, tau: Parameter) -> np.ndarray:
        t = tau * self.weight
        return toward(x, self.centre + (x - self.centre) * (self.alpha / (self.alpha + t)), t)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        offset = x - self.centre
        return self.weight * (offset / np.maximum(np.abs(offset), self.alpha))

    def absorbed(self, weight: float, gain: float, shift: Parameter, **others: Parameter) -> Term:
        return super().absorbed(weight, gain, shift, alpha=double(self.alpha) / abs(gain))

    def dual_width(self) -> Parameter:
        return self.weight

    def conjugate_value(self, z: np.ndarray) -> float:
        factor = double(self.alpha) / where(self.weight > 0, self.weight, math.inf)
        return total(lambda z, factor: factor * np.abs(z) ** 2 / 2, z, factor) + dot(self.centre, z)
