"""Penalties on the distance of each entry from its data."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ..arrays import per_real
from .base import Parameter, Term, dot, double, stored, total, where
from .entrywise import Box, Entrywise, moved
from .transformed import transform
from .wrappers import Conjugate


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
        return replace(self, weight=scaled, centre=moved(self.centre, gain, shift), **others)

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
        return double(per_real(self.weight, self.dtype))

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

    def conjugate(self) -> Term | None:
        if self.dtype.kind == "c" or np.ndim(self.weight * self.alpha) or not self.weight:
            return super().conjugate()
        box = Box(self.size, self.dtype, -self.weight, self.weight)
        return transform(box, slope=self.centre, ridge=self.alpha / self.weight)

    def conjugate_value(self, z: np.ndarray) -> float:
        factor = double(self.alpha) / where(self.weight > 0, self.weight, math.inf)
        return total(lambda z, factor: factor * np.abs(z) ** 2 / 2, z, factor) + dot(self.centre, z)
