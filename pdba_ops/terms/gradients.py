"""A user's gradient and value as functions on reals in double, and what probing them shows."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import inner, is_finite, is_single, noise, real_view, working_dtype
from .line_search import find_step

_FARTHEST = 1e20
# A fault must show on so many steps in a row. Rounding errors, whatever their size, do not all go one way.
_STEPS_IN_A_ROW = 10
_MOST_ZOOMS = 14


class Gradient:
    """Calls functions that may write to their argument or reuse their output. Their failures name the term.

    A complex vector is held as pairs of reals. The results may be NaN or infinite.
    """

    anchor: np.ndarray | None = None  # kept here once it is found, where a term's copies share it

    def __init__(
        self, gradient: Callable, value: Callable | None, name: str, size: int, dtype: np.dtype
    ) -> None:
        self._gradient, self._value, self.name, self.size, self.dtype = gradient, value, name, size, dtype
        self._wide, self.eps = working_dtype(False, dtype.kind == "c"), float(np.finfo(dtype).eps)

    def reals(self, x: np.ndarray) -> np.ndarray:
        return real_view(np.array(x, self._wide))

    def entries(self, u: np.ndarray) -> np.ndarray:
        return u.view(self._wide)

    def rounded(self, u: np.ndarray) -> np.ndarray:
        """The point that the user's functions see."""
        return u.astype(np.float32).astype(np.float64) if is_single(self.dtype) else u

    def _call(self, function: Callable, what: str, u: np.ndarray, size: int) -> np.ndarray:
        try:
            with np.errstate(all="ignore"):
                x = self.entries(u).astype(self.dtype)
                result = function(x) if is_finite(x) else np.full(size, math.nan)
        except (OverflowError, FloatingPointError):
            return np.full(size, math.nan)
        except Exception as error:
            error.add_note(
                f"Raised by the {what} of {self.name}, on a flat {self.dtype} vector of {self.size} entries."
            )
            raise
        array, wanted = np.asarray(result), "one number" if what == "value" else f"{size} numbers"
        if array.dtype.kind not in "iufc":
            raise TypeError(f"The {what} of {self.name} returned {type(result).__name__}. Return {wanted}.")
        if array.size != size:
            raise ValueError(f"The {what} of {self.name} returned shape {array.shape}. Return {wanted}.")
        return array.reshape(size)

    def __call__(self, u: np.ndarray) -> np.ndarray:
        result = self._call(self._gradient, "gradient", u, self.size)
        if result.dtype.kind == "c" and self.dtype.kind != "c":
            if np.abs(result.imag).max() > 100 * self.eps * np.abs(result.real).max():
                raise TypeError(
                    f"The gradient of {self.name} returned complex values for a real vector. "
                    "Pass a complex x0, or return the real part."
                )
            result = result.real
        return self.reals(result)

    def value(self, u: np.ndarray) -> float:
        return math.nan if self._value is None else float(self._call(self._value, "value", u, 1)[0].real)

    def _noise(self, seed: int) -> np.ndarray:
        return real_view(noise(self.size, self._wide, seed))

    @cached_property
    def origin(self) -> np.ndarray:
        """Zero, or another point where the gradient is finite if one can be found."""
        u = self.reals(np.zeros(self.size))
        for level in (sign * 10.0**power for power in (0, -3, 3, -10, 6, 10, 15) for sign in (1, -1)):
            if (finite := np.isfinite(self(u))).all():
                break
            u[~finite] = level
        return u

    def descent(self, direction: np.ndarray, reduce: Callable[[np.ndarray], Any], level: Any) -> Any:
        """How far from `origin` the slope along ``direction`` falls to ``level`` of its first value, or NaN.

        ``reduce`` adds up the entries' slopes, or leaves them apart.
        """
        first = reduce(self(self.origin) * direction)
        value = is_done = np.zeros(np.shape(first))

        def ratio(step: Any) -> tuple[Any, Any]:
            nonlocal value, is_done
            slope = reduce(self(self.origin + _FARTHEST * step * direction) * direction)
            value = 1 - np.abs(1 - slope / first) / (1 - level)  # with a wrong sign, the slope rises
            is_done = (first == 0) | (np.abs(value) <= np.maximum(level / 2, self.eps))
            return value, is_done

        step = find_step(ratio, np.full(np.shape(first), 1 / _FARTHEST), 0.0, slope=0.0)
        return np.where(first == 0, 0.0, np.where(step < 0.5, _FARTHEST * step, math.nan))

    @cached_property
    @np.errstate(all="ignore")
    def downhill(self) -> np.ndarray:
        """A move from `origin` over which the slope changes much, or zero if there is none."""
        gradient = self(self.origin)
        direction = np.nan_to_num(-gradient / np.abs(gradient).max())
        return np.nan_to_num(self.descent(direction, np.sum, 0.25)) * direction

    @cached_property
    def length(self) -> float:
        """The function's own unit for an entry."""
        return float(np.abs(self.downhill).max()) or 1.0

    @cached_property
    def is_separable(self) -> bool:
        """Whether each real of the gradient seems to depend on its own alone. A wrong guess costs only time."""
        first, second = (self.origin + self.length * self._noise(seed) for seed in (1, 2))
        picked = self._noise(3) > 0
        picked[-1], picked[0] = False, True
        expected = np.where(picked, self(first), self(second))
        return np.array_equal(self(np.where(picked, first, second)), expected, equal_nan=True)

    @cached_property
    def _rounding(self) -> float:
        """What cancellation inside the user's formula may hide of an entry of the gradient, however small."""
        sizes = np.abs(self(self.origin + self.length * self._noise(4)))
        return 100 * self.eps * float(np.median(np.nan_to_num(sizes, posinf=0.0)))

    def check(self, centre: np.ndarray, radius: float) -> None:
        """Test convexity and the value at a point about ``radius`` from ``centre``."""
        u = self.rounded(centre + radius * self._noise(5))
        gradient, opposite = self(u), self.rounded(2 * centre - u)
        self.require_monotone(u, gradient, opposite, self(opposite))
        for direction in (self._noise(6), gradient / np.abs(gradient).max()):
            other = self.rounded(u + radius * self.eps**0.25 * direction)
            self.require_monotone(u, gradient, other, at_other := self(other))
            if self._value is not None and self._disagreement(u, gradient, other, at_other):
                self._refuse_value(u, other, radius)

    def _path(self, u: np.ndarray, other: np.ndarray) -> list[tuple[np.ndarray, ...]]:
        """Short steps from ``u`` to ``other``, each as its two ends with their gradients."""
        points = [self.rounded(u + each * (other - u)) for each in np.linspace(0, 1, _STEPS_IN_A_ROW + 1)]
        ends = [(point, self(point)) for point in points]
        return [(*first, *second) for first, second in zip(ends, ends[1:], strict=False)]

    def _fall(self, u: np.ndarray, gradient: np.ndarray, other: np.ndarray, at_other: np.ndarray) -> float:
        """By how much the slope falls from ``u`` to ``other``, beyond rounding."""
        move = other - u
        if not (fall := -inner(at_other - gradient, move)) > 0:
            return 0.0
        fall -= 100 * self.eps * inner(np.abs(gradient) + np.abs(at_other), np.abs(move))
        return max(0.0, fall - self._rounding * np.abs(move).sum()) if fall > 0 else 0.0

    def require_monotone(
        self, u: np.ndarray, gradient: np.ndarray, other: np.ndarray, at_other: np.ndarray
    ) -> None:
        """Raise if ``<gradient(other) - gradient(u), other - u>`` is negative, and stays so on shorter steps."""
        ends: tuple[np.ndarray, ...] = u, gradient, other, at_other
        for _ in range(_MOST_ZOOMS):
            if not self._fall(*ends):
                return
            path = self._path(ends[0], ends[2])
            if all(falls := [self._fall(*each) for each in path]):
                raise ValueError(
                    f"{self.name}: the gradient is not monotone, so the function is not convex. Check its sign. "
                    "If it is convex only on a domain, return NaN outside of that."
                )
            ends = path[int(np.argmax(falls))]

    def _disagreement(
        self, u: np.ndarray, gradient: np.ndarray, other: np.ndarray, at_other: np.ndarray
    ) -> float:
        """The sign of the value's change beyond the two slopes, between which convexity puts it, or 0."""
        before, after = self.value(u), self.value(other)
        low, high = sorted(inner(each, other - u) for each in (gradient, at_other))
        rounding = abs(before) + inner(np.abs(gradient), np.abs(u))
        slack = 10 * self.eps * rounding + 1e-3 * max(-low, high)
        excess = max(after - before - high, low - (after - before)) - slack
        is_real = 0 < excess < math.inf and after != before
        return math.copysign(1, after - before - high) if is_real else 0.0

    def _agrees_farther_out(self, u: np.ndarray, radius: float) -> bool:
        """Whether the error in the slope goes away on some larger scale, as no missing term would.

        It is then rounding: ``log(cosh(x))`` is exactly 0 for a small ``x``, while its gradient is not.
        """
        worst = 0.0
        for distance in radius * 10.0 ** np.arange(20):
            start, errors = self.rounded(u + distance * self._noise(7)), []
            for seed in range(3):
                end = self.rounded(start + distance * self.eps**0.25 * self._noise(seed))
                mean = (self(start) + 4 * self((start + end) / 2) + self(end)) / 6  # Simpson's rule
                errors.append(abs(self.value(end) - self.value(start) - inner(mean, end - start)) / distance)
            if max(errors) < worst / 10:
                return True
            worst = max(worst, *errors)
            if not math.isfinite(sum(errors)):
                break
        return False

    def _refuse_value(self, u: np.ndarray, other: np.ndarray, radius: float) -> None:
        path = self._path(u, other)
        if abs(sum(self._disagreement(*each) for each in path)) == len(path) and not self._agrees_farther_out(
            u, radius
        ):
            predicted = sum(inner(first + second, end - start) / 2 for start, first, end, second in path)
            raise ValueError(
                f"{self.name}: the gradient disagrees with the value. Over a short step the value changes by "
                f"{self.value(other) - self.value(u):.3g}, and the gradient predicts {predicted:.3g}. "
                "Look for a wrong sign, a factor of 2 or a missing term, or leave value out."
            )
