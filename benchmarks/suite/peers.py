"""PyProximal's primal-dual solvers on a case, each as an endless stream of primal points."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
import pylops
import pyproximal as pp
from pyproximal.optimization.cls_primaldual import AdaptivePrimalDual, PrimalDual
from scipy.sparse.linalg import LinearOperator, svds

from ..timing import timed
from .case import Case
from .terms import Term

Points = Iterator[list[np.ndarray]]


class ComplexSafeL1(pp.L1):
    """L1 whose dual prox comes from Moreau's identity: the stock one is wrong for complex vectors."""

    def proxdual(self, x: np.ndarray, tau: float) -> np.ndarray:
        return x - tau * self.prox(x / tau, 1 / tau)


class Peers:
    """A case stacked into the one f, g and operator that the peers take.

    They are given the exact operator norm, and its cost is not charged to them.
    """

    def __init__(self, case: Case) -> None:
        widths = [block.size for block in case.x0]
        self.x0 = np.concatenate(case.x0)
        self.cuts = np.cumsum(widths)[:-1]
        self.f = self._stacked(case.f, widths)
        self.g = self._stacked(case.g, case.heights)
        rows = [
            _joined(pylops.HStack, [op or pylops.Zero(height, n) for op, n in zip(row, widths, strict=True)])
            for row, height in zip(case.grid, case.heights, strict=True)
        ]
        self.op = _joined(pylops.VStack, rows)
        flat = LinearOperator(self.op.shape, self.op.matvec, self.op.rmatvec, dtype=self.x0.dtype)
        self.textbook_step = 0.99 / svds(flat, k=1, tol=1e-3, rng=0, return_singular_vectors=False)[0]

    def _stacked(self, terms: list[Term], sizes: list[int]) -> pp.ProxOperator:
        parts = [term.stock or pp.Box() for term in terms]
        if np.iscomplexobj(self.x0):
            parts = [ComplexSafeL1(part.sigma, part.g) if type(part) is pp.L1 else part for part in parts]
        return parts[0] if len(parts) == 1 else pp.VStack(parts, nn=sizes)

    def fixed(self, weight: float = 1.0) -> Points:
        """Chambolle-Pock, its primal step ``weight`` times the textbook one and its dual step that much less."""
        solver, step = PrimalDual(), self.textbook_step
        state = solver.setup(self.f, self.g, self.op, self.x0, step * weight, step / weight)
        while True:
            state = solver.step(*state)
            yield np.split(state[0], self.cuts)

    def adaptive(self) -> Points:
        solver, step = AdaptivePrimalDual(), self.textbook_step
        state = solver.setup(self.f, self.g, self.op, self.x0, step, step)
        # Its set-up takes the start's product to be zero, which spoils a good start.
        solver.Ax = self.op.matvec(self.x0)
        while True:
            state = solver.step(*state)
            yield np.split(state[0], self.cuts)


def iteration_seconds(points: Points, sample: int) -> float:
    """A peer's iterations all cost the same, so a few samples of them give the time of any number."""
    return timed(lambda: sum(1 for _ in islice(points, sample)))[1] / sample


def _joined(stack: type, parts: list[pylops.LinearOperator]) -> pylops.LinearOperator:
    return parts[0] if len(parts) == 1 else stack(parts)
