"""Statistical losses on real entries."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, xlog1py, xlogy

from ..arrays import as_double, ratio
from ..prox._losses import logistic_margin, poisson_divergence, poisson_prox, step_inside
from .base import Formula, Parameter, Term, cast, double, stored, total, where
from .entrywise import Box, Entrywise
from .misfits import Misfit
from .transformed import transform


@dataclass(eq=False)
class Poisson(Entrywise):
    """The weighted Kullback-Leibler divergence of the counts ``b`` from ``x + background >= 0``.

    Where a count is missing, the weight is 0 and the background infinite, which leaves the entry free.
    """

    weight: Parameter
    background: Parameter
    b: Parameter

    formula = "poisson"
    has_constraint = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self.missing = where(np.isinf(self.background), True, False)

    @staticmethod
    def summands(x: np.ndarray, weight: Parameter, background: Parameter, b: Parameter) -> np.ndarray:
        return poisson_divergence(np.maximum(x + _finite(background), 0.0), double(b), double(weight))

    def prox(self, x: np.ndarray, tau: Parameter) -> np.ndarray:
        background, b, t = double(self.background), double(self.b), tau * double(self.weight)
        found = poisson_prox(as_double(x), t, b, where(self.missing, 0.0, background))
        return step_inside(stored(x, where(self.missing, x, found)), t * b, background)

    def without(self, missing: np.ndarray) -> Term:
        return replace(
            self,
            weight=where(missing, 0.0, self.weight),
            background=where(missing, math.inf, self.background),
        )

    def project(self, x: np.ndarray) -> np.ndarray:
        return np.maximum(x, 0.0 - self.background)

    def anchor(self) -> Parameter | None:
        counts = double(self.b) - double(self.background)
        return where(self.weight > 0, counts, math.nan) if np.any(self.weight) else None

    def bounds(self) -> tuple[Parameter, Parameter]:
        return 0.0 - self.background, math.inf

    def absorbed(self, weight: float, gain: float, shift: Parameter) -> Term | None:
        if gain < 0:
            return None
        background, b = (double(self.background) + shift) / gain, double(self.b) / gain
        return Poisson(self.size, self.dtype, weight * gain * double(self.weight), background, b)

    def conjugate_value(self, z: np.ndarray) -> float:
        def summands(z: np.ndarray, weight: Parameter, background: Parameter, b: Parameter) -> np.ndarray:
            return -_finite(background) * z - xlog1py(weight * double(b), np.maximum(ratio(-z, weight), -1.0))

        return total(summands, z, *self.parameters.values())


def _finite(background: Parameter) -> Parameter:
    return where(np.isinf(background), 0.0, background)


@dataclass(eq=False)
class MarginLoss(Entrywise):
    """A weighted loss of the margins ``gain * x + shift``."""

    weight: Parameter
    gain: Parameter
    shift: Parameter = 0.0

    def _at_margin(self, margin: Parameter) -> Parameter:
        return (margin - double(self.shift)) / double(self.gain)

    def absorbed(self, weight: float, gain: float, shift: Parameter) -> Term:
        own, moved = double(self.gain), double(self.shift)
        moved = own * shift + moved if np.any(shift) else moved
        return replace(self, weight=weight * double(self.weight), gain=gain * own, shift=moved)

    def without(self, missing: np.ndarray) -> Term:
        return replace(self, weight=where(missing, 0.0, self.weight))

    def dual_width(self) -> Parameter:
        return self.weight * abs(self.gain)


@dataclass(eq=False)
class Logistic(MarginLoss):
    """``sum(weight * log(1 + exp(-margin)))``."""

    formula = "logistic"

    @staticmethod
    def summands(x: np.ndarray, weight: Parameter, gain: Parameter, shift: Parameter) -> np.ndarray:
        return weight * np.logaddexp(0.0, -(gain * x + shift))

    def prox(self, x: np.ndarray, tau: Parameter) -> np.ndarray:
        gain = double(self.gain)
        margin = logistic_margin(gain * as_double(x) + self.shift, tau * double(self.weight) * gain**2)
        return stored(x, self._at_margin(margin))

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return -self.weight * self.gain * expit(-(self.gain * x + self.shift))

    def anchor(self) -> Parameter | None:
        middle = self._at_margin(0.0) if np.any(self.shift) else 0.0
        return where(self.weight > 0, middle, math.nan) if np.any(self.weight) else None

    def conjugate_value(self, z: np.ndarray) -> float:
        def summands(z: np.ndarray, weight: Parameter, gain: Parameter, shift: Parameter) -> np.ndarray:
            share = np.clip(ratio(-z / gain, weight), 0.0, 1.0)
            return weight * (xlogy(share, share) + xlog1py(1 - share, -share) + share * shift)

        return total(summands, z, *self.parameters.values())


@dataclass(eq=False)
class Hinge(MarginLoss):
    """``sum(weight * max(0, 1 - margin))``."""

    formula = "hinge"

    def __post_init__(self) -> None:
        super().__post_init__()
        self.kink = cast(self._at_margin(1.0), self.dtype)

    @staticmethod
    def summands(x: np.ndarray, weight: Parameter, gain: Parameter, shift: Parameter) -> np.ndarray:
        return weight * np.maximum(0.0, 1 - (gain * x + shift))

    def prox(self, x: np.ndarray, tau: Parameter) -> np.ndarray:
        moved = x + tau * self.weight * self.gain
        return np.minimum(np.maximum(self.kink, np.minimum(x, moved)), np.maximum(x, moved), out=x)

    def anchor(self) -> Parameter | None:
        return where(self.weight > 0, self.kink, math.nan) if np.any(self.weight) else None

    def conjugate(self) -> Term:
        slope = -self.weight * self.gain
        return transform(
            Box(self.size, self.dtype, np.minimum(slope, 0), np.maximum(slope, 0)), slope=self.kink
        )


@dataclass(eq=False)
class Quantile(Misfit):
    """``sum(weight * max(level (centre - x), (1 - level) (x - centre)))``."""

    level: Parameter = 0.5

    @staticmethod
    def summands(x: np.ndarray, weight: Parameter, centre: Parameter, level: Parameter) -> np.ndarray:
        offset = x - centre
        return weight * np.maximum(-level * offset, (1 - double(level)) * offset)

    def _slopes(self) -> tuple[Parameter, Parameter]:
        return -self.level * self.weight, (1 - self.level) * self.weight

    def prox(self, x: np.ndarray, tau: Parameter) -> np.ndarray:
        below, above = self._slopes()
        return np.minimum(np.maximum(self.centre, x - tau * above), x - tau * below, out=x)

    def absorbed(self, weight: float, gain: float, shift: Parameter, **others: Parameter) -> Term:
        return super().absorbed(weight, gain, shift, level=self.level if gain > 0 else 1 - self.level)

    def conjugate(self) -> Term:
        return transform(Box(self.size, self.dtype, *self._slopes()), slope=self.centre)

    def kernel(self) -> list[tuple[slice, Formula]]:
        slope = (0.5 - self.level) * self.weight
        return [(slice(0, self.size), Formula("absolute", (self.weight / 2, self.centre), slope=slope))]
