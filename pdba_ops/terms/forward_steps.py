"""The prox of a smooth function by gradient steps with backtracking, to any accuracy, on reals in double."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from ..arrays import inner, noise
from .base import Parameter
from .gradients import Gradient
from .line_search import find_step

_MEMORY = 20  # pairs kept by L-BFGS
_PATIENCE = 200  # steps without a smaller error


class Point(NamedTuple):
    """``u``, the gradient there, and ``error = u + tau gradient - x`` with its length in the metric."""

    u: np.ndarray
    gradient: np.ndarray
    error: np.ndarray
    length: float


class ProxEquation:
    """``u + tau gradient(u) = x``, whose error is to be at most ``accuracy * |u - start|``.

    Lengths weigh each entry by ``1 / tau``. Nothing is kept from one equation to the next.
    """

    point: Point  # the best so far

    def __init__(
        self, gradient: Gradient, x: np.ndarray, tau: Parameter, start: np.ndarray, accuracy: float
    ) -> None:
        self.gradient, self.x, self.tau, self.start, self.accuracy = gradient, x, tau, start, accuracy

    def _length(self, vector: np.ndarray) -> float:
        squared = inner(vector, vector / self.tau)
        if squared == math.inf and (largest := float(np.abs(vector).max())) < math.inf:
            return largest * math.sqrt(inner(vector / largest, vector / largest / self.tau))
        return math.sqrt(squared)

    def _at(self, u: np.ndarray) -> Point:
        u = self.gradient.rounded(u)
        gradient = self.gradient(u)
        error = u - self.x + self.tau * gradient
        return Point(u, gradient, error, self._length(error))

    def _is_accurate(self, point: Point) -> bool:
        return (
            self.accuracy == math.inf
            or point.length <= self.accuracy * self._length(point.u - self.start) < math.inf
        )

    def _rounding(self, point: Point) -> np.ndarray:
        return self.gradient.eps * (np.abs(point.u) + np.abs(self.x))

    def _is_solved(self, point: Point) -> bool:
        return self._is_accurate(point) or point.length <= 2 * self._length(self._rounding(point)) < math.inf

    def is_exact(self) -> bool:
        """Whether rounding ``u`` explains an error that misses the accuracy. A jump in the gradient does not."""
        point = self.point
        if self._is_solved(point):
            return not self._is_accurate(point)
        nearby = self._at(point.u + 2000 * self._rounding(point) * noise(point.u.size, point.u.dtype, 3))
        return point.length <= 0.02 * self._length(nearby.error - point.error)

    def solve(self, guess: np.ndarray, curvature: float | None, most: int = 10_000) -> Point:
        """Go on until the accuracy is met, or rounding stops progress. ``curvature`` is a first guess."""
        gradient, self.point = self.gradient, self._at(guess)
        if not self.point.length < math.inf:
            finite = np.isfinite(self.point.error) & gradient.is_separable
            self.point = self._at(np.where(finite, guess, gradient.origin))
        # A tuned step is near the inverse of the curvature.
        share = 0.5 if curvature is None else 1 / (1 + self.tau * curvature)
        if self.point.length < math.inf and not self._is_solved(self.point):
            if gradient.is_separable:
                self._search_by_entry(share)
            self._quasi_newton(share, most)
        return self.point

    def _search_by_entry(self, share: Parameter) -> None:
        """Secant steps, each entry with its own length."""
        base = self.point
        rounding, size = self._rounding(base), np.abs(base.error)

        def ratio(step: np.ndarray) -> tuple[np.ndarray, np.ndarray | bool]:
            self.point = point = self._at(base.u - step * base.error)
            return point.error / base.error, self._is_solved(point) or np.abs(point.error) <= rounding

        find_step(ratio, np.where(size > rounding, share, 0.0), np.abs(base.u) * self.gradient.eps / size)
        self.gradient.require_monotone(base.u, base.gradient, self.point.u, self.point.gradient)
        if not self.point.length < base.length:
            self.point = base

    def _quasi_newton(self, share: Parameter, most: int) -> None:
        """L-BFGS, whose first step is the plain forward step ``u - share * error``."""
        pairs: deque[tuple[np.ndarray, np.ndarray, float]] = deque(maxlen=_MEMORY)
        point, idle = self.point, 0
        for _ in range(most):
            if self._is_solved(self.point) or idle > _PATIENCE:
                return
            # Only a step that stops short of the line's minimum is sure to lower the function.
            following = self._search_line(point, self._direction(point, pairs, share), 0.8 * (idle < 10))
            if following is None:
                return
            move, change = following.u - point.u, (following.error - point.error) / self.tau
            if 0 < (product := inner(move, change)) < math.inf:
                pairs.append((move, change, product))
                share = product / (inner(change, self.tau * change) or product)
            point, idle = following, idle + 1
            if point.length < self.point.length or self._is_solved(point):
                self.point, idle = point, 0

    def _direction(self, point: Point, pairs: deque, share: Parameter) -> np.ndarray:
        direction, weights = -point.error / self.tau, []
        for move, change, product in reversed(pairs):
            weights.append(inner(move, direction) / product)
            direction -= weights[-1] * change
        direction *= share * self.tau
        for move, change, product in pairs:
            direction += (weights.pop() - inner(change, direction) / product) * move
        return direction

    def _search_line(self, base: Point, direction: np.ndarray, overshoot: float) -> Point | None:
        """A point where the slope along ``direction`` has fallen enough, or None if rounding hides it."""
        length, point, is_found = self._length(direction), base, False
        if not 0 < length < math.inf:
            return None
        unit = direction / length
        normal = unit / self.tau
        reach = -inner(base.error, normal)  # the function is strongly convex, so its minimum is no farther
        if not reach > 0:
            return None

        def ratio(step: float) -> tuple[float, bool]:
            nonlocal point, is_found
            point = self._at(base.u + step * reach * unit)
            self.gradient.require_monotone(base.u, base.gradient, point.u, point.gradient)
            value = -inner(point.error, normal) / reach if point.length < math.inf else math.nan
            is_found = -overshoot <= value <= 0.9 or self._is_solved(point)
            return value, is_found

        resolution = self.gradient.eps * self._length(base.u)
        find_step(ratio, min(max(length, 4 * resolution) / reach, 1.0), resolution / reach)
        return point if is_found else None
