"""Functions that are sums over the entries: what they share, and zero, boxes and equations."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar

import numpy as np

from .base import Formula, Parameter, Term, cast, dot, double, pick, total, where
from .transformed import transform


@dataclass(eq=False)
class Entrywise(Term):
    """A sum over the entries. The fields that a subclass adds are its parameters, in the kernel's order."""

    size: int
    dtype: np.dtype

    formula: ClassVar[str]
    summands: ClassVar[Any]  # a static method: the value at each entry, from x in double and the parameters
    least = 0.0
    takes_entry_steps = True

    def __post_init__(self) -> None:
        self.dtype = np.dtype(self.dtype)
        self.parameters = {each.name: cast(getattr(self, each.name), self.dtype) for each in fields(self)[2:]}
        vars(self).update(self.parameters)

    def value(self, x: np.ndarray) -> float:
        if self.is_indicator or self.is_zero:
            return 0.0
        return total(self.summands, x, *self.parameters.values())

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
        return replace(self, b=moved(self.b, gain, shift))

    def without(self, missing: np.ndarray) -> Term | None:
        return None if self.dtype.kind == "c" else Box(self.size, self.dtype, self.b, self.b).without(missing)

    def conjugate(self) -> Term:
        return transform(Zero(self.size, self.dtype), slope=self.b)


def moved(point: Parameter, gain: float, shift: Parameter) -> Parameter:
    """The ``x`` at which ``gain * x + shift`` is ``point``."""
    return point if gain == 1 and not np.any(shift) else (double(point) - shift) / gain
