"""Convex sets with exact projections."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import TINY, as_double, norm
from ..prox._projections import project_l1_ball, project_simplex
from .base import Parameter, Term, dot, double, pick, stored
from .stacked import Stacked

_MOST_NEWTON_STEPS = 200
_ONE_GROUP = np.zeros(1, np.intp)


def secular_roots(sizes: np.ndarray, poles: np.ndarray, starts: np.ndarray = _ONE_GROUP) -> np.ndarray:
    """For each entry, the least ``r >= 0`` with ``|sizes / (r + poles)| <= 1`` on its group.

    Groups are consecutive, and begin at ``starts``. The reciprocal of that norm is concave in ``r``, so
    Newton's steps on it rise to the root from a lower bound.
    """
    lengths = np.diff(starts, append=sizes.size)
    roots = np.maximum(np.maximum.reduceat(sizes - poles, starts), 0.0)
    for _ in range(_MOST_NEWTON_STEPS):
        shifted = np.repeat(roots, lengths) + poles
        squares = (sizes / shifted) ** 2
        square, decline = np.add.reduceat(squares, starts), np.add.reduceat(squares / shifted, starts)
        excess = np.maximum(np.sqrt(square) - 1, 0.0)
        roots = roots + excess * square / np.maximum(decline, TINY)
        if not excess.max() > 1e-14:
            break
    return np.repeat(roots, lengths)


def on_present(term: Term, missing: np.ndarray, build: Callable[[np.ndarray], Term]) -> Term:
    """A term like ``term``, which ``build`` makes for the indices of the entries that are not missing."""
    present = np.flatnonzero(~missing)
    return Stacked(term.size, term.dtype, [(present, build(present))] if present.size else [])


@dataclass(eq=False)
class ConvexSet(Term):
    """An indicator function, whose conjugate is the set's support function."""

    size: int
    dtype: np.dtype

    has_constraint = is_indicator = True
    least = 0.0

    @abstractmethod
    def _nearest(self, x: np.ndarray) -> np.ndarray:
        """The projection of a vector in double precision, which is not changed."""

    def project(self, x: np.ndarray) -> np.ndarray:
        return self._nearest(as_double(x)).astype(x.dtype, copy=False)

    def prox(self, x: np.ndarray, tau: Parameter) -> np.ndarray:
        return self.project(x)

    def value(self, x: np.ndarray) -> float:
        return 0.0

    def anchor(self) -> Parameter | None:
        return 0.0


@dataclass(eq=False)
class Ball(ConvexSet):
    """``|x - centre|_2 <= radius``, for a positive radius."""

    centre: Parameter
    radius: float

    takes_entry_steps = True

    def _nearest(self, x: np.ndarray) -> np.ndarray:
        offset = x - self.centre
        distance = norm(offset)
        return x if distance <= self.radius else self.centre + offset * (self.radius / distance)

    def prox(self, x: np.ndarray, tau: Parameter) -> np.ndarray:
        if not isinstance(tau, np.ndarray):
            return self.project(x)
        offset, poles = as_double(x) - self.centre, 1 / as_double(tau)
        multiplier = secular_roots(np.abs(offset) * poles / self.radius, poles)
        return stored(x, self.centre + offset * (poles / (poles + multiplier))) if multiplier[0] else x

    def width(self) -> Parameter:
        return self.radius

    def anchor(self) -> Parameter:
        return self.centre

    def absorbed(self, weight: float, gain: float, shift: Parameter) -> Term:
        return replace(self, centre=(double(self.centre) - shift) / gain, radius=self.radius / abs(gain))

    def without(self, missing: np.ndarray) -> Term:
        return on_present(self, missing, lambda at: replace(self, size=at.size, centre=pick(self.centre, at)))

    def conjugate_value(self, z: np.ndarray) -> float:
        return dot(self.centre, z) + self.radius * norm(z)


@dataclass(eq=False)
class L1Ball(ConvexSet):
    """``sum(|x|) <= radius``."""

    radius: float

    def _nearest(self, x: np.ndarray) -> np.ndarray:
        return project_l1_ball(x, self.radius)

    def width(self) -> Parameter:
        return self.radius

    def without(self, missing: np.ndarray) -> Term:
        return on_present(self, missing, lambda present: replace(self, size=present.size))

    def conjugate_value(self, z: np.ndarray) -> float:
        return self.radius * float(np.abs(z).max()) if self.radius < math.inf else 0.0


@dataclass(eq=False)
class Simplices(ConvexSet):
    """Each fibre of ``x.reshape(dims)`` along ``axis`` is non-negative and sums to ``radius``."""

    dims: tuple[int, ...]
    axis: int
    radius: float

    def _nearest(self, x: np.ndarray) -> np.ndarray:
        return project_simplex(x.reshape(self.dims), self.radius, self.axis).ravel()

    def width(self) -> Parameter:
        return self.radius

    def bounds(self) -> tuple[Parameter, Parameter]:
        return 0.0, self.radius

    def conjugate_value(self, z: np.ndarray) -> float:
        return self.radius * float(z.reshape(self.dims).max(axis=self.axis).sum(dtype=np.float64))


@dataclass(eq=False)
class HalfSpace(ConvexSet):
    """``Re<normal, x> <= offset``, for a unit normal in double precision."""

    normal: np.ndarray
    offset: float

    takes_entry_steps = True

    def _nearest(self, x: np.ndarray) -> np.ndarray:
        return x - max(dot(self.normal, x) - self.offset, 0.0) * self.normal

    def prox(self, x: np.ndarray, tau: Parameter) -> np.ndarray:
        if not isinstance(tau, np.ndarray):
            return self.project(x)
        direction = tau * self.normal
        x -= max(dot(self.normal, x) - self.offset, 0.0) / dot(self.normal, direction) * direction
        return x

    def anchor(self) -> None:
        return None

    def conjugate_value(self, z: np.ndarray) -> float:
        return self.offset * dot(self.normal, z)


@dataclass(eq=False)
class Hankel(ConvexSet):
    """Matrices of shape ``dims`` that are constant along each antidiagonal."""

    dims: tuple[int, ...]

    is_homogeneous = True

    def __post_init__(self) -> None:
        self.antidiagonal = np.add.outer(np.arange(self.dims[0]), np.arange(self.dims[1])).ravel()
        self.lengths = np.bincount(self.antidiagonal)

    def _nearest(self, x: np.ndarray) -> np.ndarray:
        sums = np.bincount(self.antidiagonal, x.real)
        if x.dtype.kind == "c":
            sums = sums + 1j * np.bincount(self.antidiagonal, x.imag)
        return (sums / self.lengths)[self.antidiagonal]


@dataclass(eq=False)
class AffineSubspace(ConvexSet):
    """``rows @ x = levels``, for orthonormal rows."""

    rows: np.ndarray
    levels: np.ndarray

    def _nearest(self, x: np.ndarray) -> np.ndarray:
        return x - ((self.rows @ x - self.levels).conj() @ self.rows).conj()

    def anchor(self) -> Parameter:
        return self.levels @ self.rows.conj()

    def conjugate_value(self, z: np.ndarray) -> float:
        return dot(self.levels, self.rows @ z)
