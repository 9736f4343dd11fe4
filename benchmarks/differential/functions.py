"""A convex function in centred and scaled variables, and the units in which a user would write it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np


def normal(rng: np.random.Generator, shape: Any, is_complex: bool = False) -> np.ndarray:
    real = rng.standard_normal(shape)
    return (real + 1j * rng.standard_normal(shape)) / np.sqrt(2) if is_complex else real


def cast(values: Any, precision: type) -> np.ndarray:
    """``values`` in a real precision, or in its complex counterpart."""
    return np.asarray(
        values, np.result_type(precision, np.complex64) if np.iscomplexobj(values) else precision
    )


def moduli(z: cp.Expression) -> cp.Expression:
    """An expression with the same norms as ``z``, for the atoms that take only real arguments."""
    return cp.abs(z) if z.is_complex() else z


def real_part(z: cp.Expression) -> cp.Expression:
    return cp.real(z) if z.is_complex() else z


@dataclass(frozen=True)
class Site:
    """Where a function is drawn: its argument at a point that must stay feasible, and at the baseline."""

    rng: np.random.Generator
    truth: np.ndarray
    baseline: np.ndarray

    @property
    def size(self) -> int:
        return self.truth.size

    @property
    def is_complex(self) -> bool:
        return np.iscomplexobj(self.truth)

    @property
    def shape(self) -> tuple[int, int]:
        return squarest(self.size)

    def noise(self, size: Any = None) -> np.ndarray:
        return normal(self.rng, size or self.size, self.is_complex)

    def data(self) -> np.ndarray:
        return self.truth + self.rng.choice([0.03, 0.3, 1.0]) * self.noise()

    def centre(self) -> np.ndarray:
        """Data for a misfit, or the baseline for a regulariser."""
        return self.data() if self.rng.random() < 0.4 else np.zeros_like(self.truth)

    def weights(self, size: int | None = None) -> Any:
        return 10 ** self.rng.uniform(-1, 1, size or self.size) if self.rng.random() < 0.25 else 1.0


def squarest(size: int) -> tuple[int, int]:
    rows = max(n for n in range(1, int(size**0.5) + 1) if size % n == 0)
    return rows, size // rows


@dataclass(frozen=True)
class Frame:
    """The user's argument is ``unit * (z + baseline)``, and the function is multiplied by ``weight``."""

    unit: Any
    baseline: np.ndarray
    weight: float
    precision: type

    def array(self, values: Any) -> Any:
        return cast(values, self.precision) if np.ndim(values) else float(values)

    def point(self, z: Any) -> np.ndarray:
        return self.array(self.unit * (z + self.baseline))

    def factor(self, degree: int = 1, weights: Any = 1.0) -> Any:
        """The weight to give a function that is homogeneous of this degree."""
        return self.array(self.weight * weights / self.unit**degree)

    def moved(self, term: Any, centre: Any = 0.0) -> Any:
        """``term``, which measures from zero, made to measure from ``centre``."""
        point = self.point(centre)
        return term.precomposition(1.0, -point) if point.any() else term

    def wrapped(self, term: Any) -> Any:
        """``term``, which takes centred and scaled variables, made to take the user's."""
        if self.unit != 1 or self.baseline.any():
            term = term.precomposition(float(1 / self.unit), -self.array(self.baseline))
        return term if self.weight == 1 else float(self.weight) * term


@dataclass(frozen=True)
class Function:
    """One function three times over: for the solver, in NumPy and for cvxpy.

    ``value`` and ``model`` leave its constraints out. ``violation`` says how far a point is from meeting them.
    """

    name: str
    stock: Callable[[Frame], Any]
    value: Callable[[np.ndarray], float] | None = None
    model: Callable[[cp.Expression], Any] = lambda z: 0.0
    violation: Callable[[np.ndarray], float] | None = None
    constraints: Callable[[cp.Expression], list] = lambda z: []
    # The stock object's own prox is exact, so that it can stand for a user's.
    exact: bool = False
    # Each entry may have a unit of its own.
    entrywise: bool = False
    # The linear part, which turns a baseline into a constant of the user's objective.
    slope: Any = 0.0


NOTHING = Function("None", lambda frame: None, entrywise=True)
