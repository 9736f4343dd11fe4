"""Norms and seminorms that tie entries together."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import isotonic_regression

from ..arrays import TINY, as_double, norm, ratio
from ..prox._base import ExactProx
from .base import CHUNK, Formula, Parameter, Term, cast, dot, double, pick, stored, total
from .misfits import toward
from .sets import Ball, on_present, secular_roots
from .stacked import Stacked
from .transformed import transform


@dataclass(eq=False)
class Norm(Term):
    """A seminorm."""

    size: int
    dtype: np.dtype

    is_homogeneous = True
    least = 0.0

    def anchor(self) -> Parameter | None:
        return 0.0


@dataclass(eq=False)
class Columns(Norm):
    """The 2-norms of the columns of ``x.reshape(rows, -1)``, with a ``weight`` each, plus a weighted 1-norm."""

    rows: int
    weight: Parameter
    entry_weight: float = 0.0

    def __post_init__(self) -> None:
        self.weight = cast(self.weight, self.dtype)

    def _norms(self, columns: np.ndarray) -> np.ndarray:
        squares = np.einsum("ij,ij->j", columns.real, columns.real, dtype=np.float64)
        if columns.dtype.kind == "c":
            squares += np.einsum("ij,ij->j", columns.imag, columns.imag, dtype=np.float64)
        return np.sqrt(squares, out=squares)

    def prox(self, x: np.ndarray, tau: Parameter) -> np.ndarray:
        if self.entry_weight:
            x = toward(x, 0.0, tau * self.entry_weight)
        columns = x.reshape(self.rows, -1)
        norms = self._norms(columns)
        kept = np.maximum(norms - pick(tau, slice(norms.size)) * double(self.weight), 0.0)
        kept /= np.maximum(norms, TINY, out=norms)
        columns *= kept.astype(x.real.dtype, copy=False)
        return columns.ravel()

    def value(self, x: np.ndarray) -> float:
        columns = x.reshape(self.rows, -1)
        parts = (slice(start, start + CHUNK) for start in range(0, columns.shape[1], CHUNK))
        value = sum(float((pick(self.weight, part) * self._norms(columns[:, part])).sum()) for part in parts)
        return value + (self.entry_weight * total(np.abs, x) if self.entry_weight else 0.0)

    def _by_entry(self, parameter: Parameter) -> Parameter:
        return np.tile(parameter, self.rows) if np.ndim(parameter) else parameter

    def admissible_steps(self, steps: np.ndarray) -> np.ndarray:
        return self._by_entry(np.exp(np.log(steps).reshape(self.rows, -1).mean(axis=0)))

    def anchor(self) -> Parameter | None:
        idle = self.weight + self.entry_weight == 0
        return self._by_entry(np.where(idle, math.nan, 0.0)) if np.any(idle) else 0.0

    def dual_width(self) -> Parameter:
        return self._by_entry(self.weight + self.entry_weight)

    def absorbed(self, weight: float, gain: float, shift: Parameter) -> Term | None:
        if np.any(shift):
            return None
        factor = weight * abs(gain)
        return replace(self, weight=factor * double(self.weight), entry_weight=factor * self.entry_weight)

    def restricted(self, indices: np.ndarray) -> Term | None:
        if len(indices) % self.rows:
            return None
        offsets = np.arange(self.rows)[:, None] * (self.size // self.rows)
        for order in (np.arange(len(indices)), np.argsort(indices)):
            columns = np.asarray(indices, np.intp)[order].reshape(self.rows, -1) - offsets
            if np.all(columns == columns[0]):
                summand = replace(self, size=len(indices), weight=pick(self.weight, columns[0]))
                return (
                    Stacked(len(indices), self.dtype, [(order, summand)])
                    if np.any(np.diff(order) != 1)
                    else summand
                )
        return None

    def kernel(self) -> list[tuple[slice, Formula]] | None:
        formula = Formula("groups", (self.weight,), self.rows)
        return None if self.entry_weight else [(slice(0, self.size), formula)]


@dataclass(eq=False)
class Groups(Norm):
    """2-norms of disjoint groups with positive weights. ``members`` lists their entries, group after group."""

    members: np.ndarray
    lengths: np.ndarray
    weight: np.ndarray

    takes_entry_steps = True

    def __post_init__(self) -> None:
        self.starts = np.cumsum(self.lengths) - self.lengths

    def _norms(self, entries: np.ndarray) -> np.ndarray:
        return np.sqrt(np.add.reduceat(np.abs(as_double(entries)) ** 2, self.starts))

    def _by_entry(self, values: Parameter, elsewhere: float) -> np.ndarray:
        whole = np.full(self.size, elsewhere)
        whole[self.members] = np.repeat(values, self.lengths)
        return whole

    def prox(self, x: np.ndarray, tau: Parameter) -> np.ndarray:
        entries = x[self.members]
        if isinstance(tau, np.ndarray):
            thresholds = tau[self.members] * np.repeat(self.weight, self.lengths)
            norms = secular_roots(np.abs(as_double(entries)), thresholds, self.starts)
            x[self.members] = entries * (norms / (norms + thresholds))
        else:
            norms = self._norms(entries)
            kept = ratio(np.maximum(norms - tau * self.weight, 0.0), norms)
            x[self.members] = entries * np.repeat(kept, self.lengths)
        return x

    def value(self, x: np.ndarray) -> float:
        return dot(self.weight, self._norms(x[self.members]))

    def anchor(self) -> Parameter | None:
        return (
            0.0 if self.members.size == self.size else self._by_entry(np.zeros(self.lengths.size), math.nan)
        )

    def dual_width(self) -> Parameter:
        return self._by_entry(self.weight, 0.0)


@dataclass(eq=False)
class Euclidean(Norm):
    """``weight |x|_2`` for a positive weight, rounded as in Huber's function below ``|x|_2 = alpha``."""

    weight: float
    alpha: float = 0.0

    takes_entry_steps = True

    def __post_init__(self) -> None:
        self.is_homogeneous = not self.alpha

    def prox(self, x: np.ndarray, tau: Parameter) -> np.ndarray:
        t = double(tau) * self.weight
        left = secular_roots(np.abs(as_double(x)), t) if isinstance(t, np.ndarray) else norm(x) - t
        left = np.maximum(left, self.alpha)
        x *= left / (left + t)
        return x

    def value(self, x: np.ndarray) -> float:
        length = norm(x)
        return self.weight * (
            length**2 / (2 * self.alpha) if length < self.alpha else length - self.alpha / 2
        )

    def gradient(self, x: np.ndarray) -> np.ndarray | None:
        return x * (self.weight / max(norm(x), self.alpha)) if self.alpha else None

    def without(self, missing: np.ndarray) -> Term:
        return on_present(self, missing, lambda present: replace(self, size=present.size))

    def conjugate(self) -> Term:
        return transform(Ball(self.size, self.dtype, 0.0, self.weight), ridge=self.alpha / self.weight)


@dataclass(eq=False)
class RankedWeights(Norm):
    """``sum(weights * s)`` for descending weights, taking only descending, non-negative ``s``."""

    weights: np.ndarray

    def prox(self, x: np.ndarray, tau: Parameter) -> np.ndarray:
        # Values that shrinking would put out of order move together.
        return np.maximum(isotonic_regression(x - tau * self.weights, increasing=False).x, 0)

    def value(self, x: np.ndarray) -> float:
        return dot(self.weights, x)

    def dual_width(self) -> Parameter:
        return float(self.weights[0])


@dataclass(eq=False)
class FibreNorm(Norm):
    """A `TV1D` or a `PNorm` of our own, called without its checks."""

    function: ExactProx

    def prox(self, x: np.ndarray, tau: Parameter) -> np.ndarray:
        return stored(x, self.function._prox(np.ascontiguousarray(as_double(x)), float(tau)).ravel())

    def value(self, x: np.ndarray) -> float:
        return float(self.function._value(as_double(x)))

    def dual_width(self) -> Parameter:
        return 2 * float(np.max(self.function.weight, initial=0))  # an entry is in two differences
