"""A benchmark problem, and the error of a point in it."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pylops

import pdba_ops as pdba

from ..cache import fingerprint
from .terms import Bounds, Penalty, Term


@dataclass(frozen=True)
class Case:
    """``sum_i f[i](x_i) + sum_k g[k](sum_i grid[k][i] x_i)``, started from ``x0`` and a zero dual."""

    f: list[Term]
    g: list[Term]
    grid: list[list[pylops.LinearOperator | None]]
    x0: list[np.ndarray]

    @cached_property
    def heights(self) -> list[int]:
        return [next(op.shape[0] for op in row if op is not None) for row in self.grid]

    def arguments(self, x: list, product: Callable = pylops.LinearOperator.matvec) -> list[tuple[Term, Any]]:
        """Each term with its argument at ``x``, where ``product(op, block)`` applies an operator."""
        images = [
            sum(product(op, block) for op, block in zip(row, x, strict=True) if op is not None)
            for row in self.grid
        ]
        return list(zip(self.f + self.g, x + images, strict=True))

    def problem(self) -> pdba.Problem:
        return pdba.Problem([term.stock for term in self.f], [term.stock for term in self.g], self.grid)

    def solve(self, **options: Any) -> pdba.Result:
        """`solve` on a fresh problem. The status tells how it ended, so it does not warn."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pdba.ConvergenceWarning)
            return pdba.solve(self.problem(), x0=self.x0, **options)

    def objective(self, x: list[np.ndarray]) -> float:
        """The value without the constraints."""
        return float(sum(term.value(z) for term, z in self.arguments(x) if isinstance(term, Penalty)))

    def error(self, x: list[np.ndarray], optimum: float) -> float:
        """The larger of the relative objective error and the worst relative constraint violation."""
        arguments = self.arguments(x)
        objective = sum(term.value(z) for term, z in arguments if isinstance(term, Penalty))
        violations = [term.violation(z) for term, z in arguments if isinstance(term, Bounds)]
        return float(np.max([abs(objective / optimum - 1), *violations]))

    def fingerprint(self) -> str:
        """Changes with the problem's data, so that cached results cannot outlive them."""
        rng = np.random.default_rng(0)
        point = [block + rng.standard_normal(block.size) for block in self.x0]
        values = [t.value(z) if isinstance(t, Penalty) else t.violation(z) for t, z in self.arguments(point)]
        return fingerprint(values)
