"""The relative Kuhn-Tucker residuals of each block, from the sums of a cut."""

from typing import NamedTuple

import numpy as np

from ..backends.sums import RESIDUAL, STEP
from ..model.form import Form
from .scales import Scales
from .state import Stateful

# An argument on a baseline counts as this many times its length, and at least this many times its rounding error.
_VARIATIONS, _DIGITS = 3.0, 1e6


def margin(eps: float) -> float:
    """Terms count as vanishing only well below ``tol`` times their usual size, as far as precision allows."""
    return 1e-2 if eps > 1e-10 else 1e-4


class Equations(NamedTuple):
    """Lengths in each block's equation, whose terms should cancel: stationarity, or ``b = L a``."""

    residual: np.ndarray
    largest_term: np.ndarray
    usual: np.ndarray  # what the terms are measured against when they all vanish
    rounding: np.ndarray  # in the prox's argument, in the units of this equation

    def relative(self, eps: float) -> np.ndarray:
        """A block is solved if its terms cancel, or if they are all negligible."""
        residual, largest = np.maximum(self.residual, self.rounding / 16), self.largest_term
        cancelling = np.maximum(residual, eps / 2 * largest) / np.maximum(largest, 1e-300)
        vanishing = np.maximum(residual, largest) / self.usual
        return np.minimum(cancelling, vanishing)

    def within_rounding(self, eps: float) -> np.ndarray:
        return self.residual <= 4 * self.rounding + 30 * eps * (self.largest_term + 10 * self.usual)


class Residuals:
    """Turns the sums of one cut, or of many at once, into residuals."""

    def __init__(self, form: Form, scales: Scales) -> None:
        self.eps, self.count, self.graph = form.eps, len(form.primal), scales.graph
        self.is_primal = np.arange(len(form.blocks)) < self.count
        self._longest = np.where(scales.has_baseline, _VARIATIONS * scales.length, np.inf)
        self.length, over_component = scales.length, self.graph.over_component
        shortening = scales.least_length / scales.length
        # Among constraints alone any feasible point is a solution, and no weak term needs the margin.
        has_energy = over_component(np.maximum, scales.energy, 0.0) > 0
        gradient = over_component(np.minimum, shortening, 1.0) * np.where(has_energy, margin(form.eps), 1.0)
        share = np.where(self.is_primal, gradient, margin(form.eps) * shortening)
        resolved = over_component(np.maximum, _DIGITS * form.eps * scales.size / scales.length, 0.0)
        share = np.maximum(share, np.minimum(resolved, 1.0))
        self.least = share * np.where(self.is_primal, scales.weakest / scales.length, scales.length)

    def equations(self, sums: np.ndarray, floored: bool = True) -> Equations:
        """``sums`` has the shape (blocks, columns), or (cuts, blocks, columns).

        Unless ``floored``, gradients are not counted as negligible just because the scales expect larger ones.
        """
        residual, point, subgradient, coupled = (
            np.sqrt(sums[..., column]) for column in range(RESIDUAL, STEP)
        )
        step, primal = sums[..., STEP], self.is_primal
        # A baseline under the data does not count, as far as precision allows.
        argument = np.minimum(point, np.maximum(self._longest, _DIGITS * self.eps * point))
        largest = np.where(primal, np.maximum(subgradient, coupled), np.maximum(argument, residual))
        # Where f is flat, L* b* must cancel within itself, and only its bound tells how large it could be.
        usual = 0.1 * self.graph.load(np.where(primal, np.minimum(point, self.length), subgradient))
        own = np.where(primal, point / step, subgradient / step + point)
        rounding = self.eps * (own + self.graph.load(np.where(primal, 0.0, step * point)))
        least = self.least if floored else self.least * np.where(primal, self.eps, 1.0)
        return Equations(residual, largest, np.maximum(usual, least), rounding)

    def relative(self, sums: np.ndarray, floored: bool = True) -> np.ndarray:
        """The relative residual of each block."""
        with np.errstate(over="ignore"):
            return self.equations(sums, floored).relative(self.eps)

    def are_rounding(self, sums: np.ndarray, tol: float) -> bool:
        """Whether every block that misses ``tol`` is down at its rounding error."""
        equations = self.equations(sums)
        with np.errstate(over="ignore"):
            return bool(np.all((equations.relative(self.eps) < tol) | equations.within_rounding(self.eps)))


class Progress(Stateful):
    """Tells when an error has stopped falling."""

    saved = "best", "best_at", "began"

    def __init__(self, n: int = 0) -> None:
        self.best, self.best_at, self.began = np.inf, n, n

    def has_stalled(self, n: int, error: float, patience: int = 100) -> bool:
        if error < 0.7 * self.best:
            self.best, self.best_at = error, n
        # Errors may fall as slowly as a power of n.
        return n - self.best_at >= patience + self.best_at - self.began
