"""Stock PyProximal terms, each with the formulas that judge it independently of any solver."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import pyproximal as pp

from pdba_ops import prox


@dataclass(frozen=True)
class Penalty:
    """A finite function: its stock object, its value in NumPy and its cvxpy expression."""

    stock: pp.ProxOperator | None
    value: Callable[[np.ndarray], float]
    model: Callable[[cp.Expression], cp.Expression]


@dataclass(frozen=True)
class Bounds:
    """The constraint ``lower <= z <= upper``, where a bound may be infinite."""

    lower: Any = -np.inf
    upper: Any = np.inf

    @property
    def stock(self) -> pp.ProxOperator:
        return pp.Box(self.lower, self.upper)

    def violation(self, z: np.ndarray) -> float:
        """The distance from ``z`` to the set, relative to the size of the nearest point in it."""
        nearest = np.clip(z, self.lower, self.upper)
        return float(np.linalg.norm(z - nearest) / max(np.linalg.norm(nearest), np.finfo(float).tiny))

    def constraints(self, z: cp.Expression) -> list[cp.Constraint]:
        if self.lower is self.upper:
            return [z == self.lower]
        sides = [(self.lower, 1), (self.upper, -1)]
        return [sign * z >= sign * bound for bound, sign in sides if np.all(np.isfinite(bound))]


Term = Penalty | Bounds
FREE = Bounds()
NOTHING = Penalty(None, lambda z: 0.0, lambda z: 0.0)


def equals(data: np.ndarray) -> Bounds:
    return Bounds(data, data)


def squares(data: np.ndarray | None, weight: float = 1.0) -> Penalty:
    """``weight/2 |z - data|^2``."""
    centre = 0.0 if data is None else data
    return Penalty(
        pp.L2(b=data, sigma=weight),
        lambda z: weight / 2 * np.linalg.norm(z - centre) ** 2,
        lambda z: weight / 2 * cp.sum_squares(z - centre),
    )


def absolute(weight: float = 1.0, data: np.ndarray | None = None) -> Penalty:
    """``weight |z - data|_1``."""
    centre = 0.0 if data is None else data
    return Penalty(
        pp.L1(sigma=weight, g=data),
        lambda z: weight * np.abs(z - centre).sum(),
        lambda z: weight * cp.sum(cp.abs(z - centre)),
    )


def groups(size: int, weight: float) -> Penalty:
    """``weight`` times the sum of the norms of the columns of ``z`` laid out in ``size`` rows."""
    return Penalty(
        pp.L21(ndim=size, sigma=weight),
        lambda z: weight * np.linalg.norm(z.reshape(size, -1), axis=0).sum(),
        lambda z: weight * cp.sum(cp.norm(cp.reshape(z, (size, z.size // size), order="C"), axis=0)),
    )


def logistic(labels: np.ndarray) -> Penalty:
    """``sum log(1 + exp(-labels z))``."""
    return Penalty(
        prox.Logistic(labels),
        lambda z: np.logaddexp(0, -labels * z).sum(),
        lambda z: cp.sum(cp.logistic(-cp.multiply(labels, z))),
    )


def linear(cost: np.ndarray) -> Penalty:
    """``<cost, z>``."""
    return Penalty(pp.Quadratic(b=cost), lambda z: cost @ z, lambda z: cost @ z)
