"""Problems with many minimisers, each with the one nearest its start from cvxpy."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
import pylops
import pyproximal
import scipy.sparse

import pdba_ops as pdba


class NearestCase(NamedTuple):
    problem: pdba.Problem
    x0: np.ndarray
    nearest: np.ndarray

    def error(self, x: np.ndarray) -> float:
        """The distance to the nearest minimiser, relative to that one's distance from the start."""
        return float(np.linalg.norm(x - self.nearest) / np.linalg.norm(self.nearest - self.x0))


def _minimum(objective: cp.Expression, constraints: list[cp.Constraint]) -> float:
    problem = cp.Problem(cp.Minimize(objective), constraints)
    return problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)


def anisotropic_inpainting(side: int, rng: np.random.Generator) -> NearestCase:
    rows, columns = np.mgrid[:side, :side] / side
    image = (np.hypot(rows - 0.5, columns - 0.4) < 0.3) * 0.6 + 0.3 * rows
    kept = np.flatnonzero(rng.random(side * side) < 0.3)
    data, x0, x = image.ravel()[kept], rng.random(side * side), cp.Variable(side * side)
    gradient = pylops.Gradient((side, side), kind="forward")
    variation = cp.norm1(scipy.sparse.csr_array(gradient.todense()) @ x)
    constraints = [x[kept] == data, x >= 0, x <= 1]
    least = _minimum(variation, constraints)
    _minimum(cp.sum_squares(x - x0), [*constraints, variation <= least * (1 + 1e-9)])
    g, L = [pyproximal.Box(data, data), pyproximal.L1()], [pylops.Restriction(side * side, kept), gradient]
    return NearestCase(pdba.Problem(pyproximal.Box(0, 1), g, L), x0, x.value)


def box_cut_by_equations(side: int, rng: np.random.Generator) -> NearestCase:
    A = rng.normal(size=(2 * side, 5 * side))
    b, x0, x = A @ rng.random(5 * side), 2 * rng.normal(size=5 * side), cp.Variable(5 * side)
    _minimum(cp.sum_squares(x - x0), [A @ x == b, x >= 0, x <= 1])
    return NearestCase(pdba.Problem(pyproximal.Box(0, 1), pyproximal.Box(b, b), A), x0, x.value)


def lasso_with_repeated_columns(side: int, rng: np.random.Generator) -> NearestCase:
    A = np.tile(rng.normal(size=(2 * side, 2 * side)), 2)
    b, x0, x = 3 * rng.normal(size=2 * side), rng.normal(size=4 * side), cp.Variable(4 * side)
    weight = 0.1 * float(np.abs(A.T @ b).max())
    _minimum(cp.sum_squares(A @ x - b) / 2 + weight * cp.norm1(x), [])
    fit, length = A @ x.value, np.abs(x.value).sum()  # all minimisers share these
    _minimum(cp.sum_squares(x - x0), [A @ x == fit, cp.norm1(x) <= length * (1 + 1e-9)])
    return NearestCase(pdba.Problem(pyproximal.L1(weight), pyproximal.L2(b=b), A), x0, x.value)


BUILDERS = (anisotropic_inpainting, box_cut_by_equations, lasso_with_repeated_columns)
