"""The relative Kuhn-Tucker residuals, and the test that rounding has ended all progress."""

import math
from collections.abc import Iterator
from operator import mul
from typing import Any, NamedTuple

import numpy as np

from ..backends.base import Sums
from ..model.standard_form import StandardForm
from .scales import Scales, connected


class Residuals(NamedTuple):
    """The worst relative residual of each side, the term that has the worse, and whether all are exactly 0."""

    primal: float = math.inf
    dual: float = math.inf
    name: str = ""
    exact: bool = False

    @property
    def worst(self) -> float:
        return max(self.primal, self.dual)

    def meet(self, tol: float) -> bool:
        # With tol=0 a residual of 0 must not be a step too short to register.
        return self.worst < tol or (tol == 0 and self.exact and self.worst < 1e-4)


class Balance(NamedTuple):
    """One block's equation, whose terms should cancel."""

    residual: float
    largest_term: float
    zero: float  # what the terms are measured against when they all vanish
    rounding: float  # in the prox's argument, in the units of this equation

    def relative(self, eps: float) -> float:
        """The block is solved if its terms cancel, or if they are all negligible."""
        residual, largest, zero, rounding = self
        rounding /= 16
        vanishing = max(largest, rounding, residual) / zero
        return min(max(residual, rounding, eps * largest / 2) / largest, vanishing) if largest else vanishing


class Stopping:
    """Turns the sums of a cut into residuals."""

    def __init__(self, form: StandardForm, scales: Scales) -> None:
        self.eps, self.names = form.eps, [block.name for block in form.blocks]
        self.rows, self.columns = scales.norms.tolist(), scales.norms.T.tolist()
        # A block counts as zero only well below tol, as far as the precision allows.
        self.margin = 1e-2 if form.eps > 1e-10 else 1e-3
        count = len(form.primal)
        # Among constraints alone, any feasible point is a solution, and no weak term needs the margin.
        margins = np.where((connected(scales.norms) @ ~scales.indicator)[:count], self.margin, 1.0)
        self.forces = (margins * scales.energy[:count] / scales.size).tolist()
        self.reaches = (self.margin * scales.norms @ scales.size).tolist()
        self.indicator = scales.indicator[count:].tolist()
        self.start_over(0)

    def start_over(self, n: int) -> None:
        """Forget the progress up to iteration ``n``."""
        self.best, self.best_at, self.began = math.inf, n, n

    def balances(self, sums: Sums) -> Iterator[Balance]:
        """Stationarity of each unknown, then feasibility of each dual block."""
        sqrt, eps = math.sqrt, self.eps
        lengths = [sqrt(each.point) for each in sums.primal]
        duals = [sqrt(each.subgradient) for each in sums.dual]
        arguments = [step * sqrt(each.point) for step, each in zip(sums.sigma, sums.dual, strict=True)]
        for i, primal in enumerate(sums.primal):
            norms, tau = self.columns[i], sums.tau[i]
            # Where f is flat, L* b* must cancel within itself, and only its bound tells how large it could be.
            zero = max(0.1 * sum(map(mul, norms, duals)), self.forces[i])
            rounding = eps * (lengths[i] / tau + sum(map(mul, norms, arguments)))
            yield Balance(
                sqrt(primal.ww) / tau, sqrt(max(primal.subgradient, primal.coupled)), zero, rounding
            )
        for k, dual in enumerate(sums.dual):
            share = 0.1 if self.indicator[k] and dual.point == 0 else self.margin
            zero = max(share * sum(map(mul, self.rows[k], lengths)), self.reaches[k]) or 1.0
            yield Balance(
                sqrt(dual.gap), sqrt(max(dual.point, dual.gap)), zero, eps * duals[k] / sums.sigma[k]
            )

    def by_block(self, sums: Sums) -> list[float]:
        """The relative residual of each block."""
        return [each.relative(self.eps) for each in self.balances(sums)]

    def residuals(self, sums: Sums) -> Residuals:
        balances = list(self.balances(sums))
        relative = [each.relative(self.eps) for each in balances]
        count = len(sums.primal)
        name = self.names[relative.index(max(relative))]
        exact = not any(each.residual for each in balances)
        return Residuals(max(relative[count:], default=0.0), max(relative[:count]), name, exact)

    def at_precision_limit(self, n: int, sums: Sums, residuals: Residuals, tol: float) -> bool:
        """Whether progress has stalled with every unsolved block down at its rounding error."""
        if residuals.worst < 0.7 * self.best:
            self.best, self.best_at = residuals.worst, n
        # A large residual at the level of rounding is the steps' fault, and they may yet mend it.
        patience = 100 + self.best_at - self.began  # residuals may fall as slowly as a power of n
        if n - self.best_at < patience or n % 10 or self.best > 10 * self.eps ** (1 / 3):
            return False
        return all(
            each.relative(self.eps) < tol
            or each.residual <= 4 * each.rounding + 30 * self.eps * (each.largest_term + 10 * each.zero)
            for each in self.balances(sums)
        )

    def state(self) -> dict[str, Any]:
        return {"best": self.best, "best_at": self.best_at, "began": self.began}

    def restore(self, state: dict[str, Any]) -> None:
        self.best, self.best_at, self.began = float(state["best"]), int(state["best_at"]), int(state["began"])
