"""Badly scaled matrices, which get a step for each entry."""

import cvxpy as cp
import numpy as np
import pylops
import pyproximal as pp
import pytest
import scipy.sparse

import pdba_ops as pdba
from tests.support.problems import draw, minimise

RNG = np.random.default_rng(9)
UNITS = RNG.permutation(np.logspace(0, 4, 10))
A, B = RNG.normal(size=(30, 10)), RNG.normal(size=30)


@pytest.mark.parametrize("backend", ["numpy", "compiled"])
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csc_array])
def test_features_in_different_units(form, dtype, backend):
    matrix, b = draw(np.random.default_rng(0), dtype, 30, 10) * UNITS, B.astype(dtype)
    exact = np.linalg.solve(np.eye(10) + matrix.conj().T @ matrix, matrix.conj().T @ b)
    problem = pdba.Problem(pp.L2(), pp.L2(b=b), form(matrix))
    result = pdba.solve(problem, tol=1e-8, niter=1000, backend=backend, metric="diagonal")
    np.testing.assert_allclose(result.x, exact, rtol=1e-5)
    np.testing.assert_allclose(result.y, matrix @ exact - b, atol=1e-6)
    assert pdba.solve(problem, result.x, result.y, tol=1e-5).niter <= 3


def test_rows_in_different_units_with_parameters_for_each_entry():
    matrix, bound, weights = UNITS[:, None] * A.T, 0.1 * UNITS, RNG.random(30)
    x = cp.Variable(30)
    value = minimise(cp.sum_squares(x - B) / 2 + weights @ cp.abs(x), [cp.abs(A.T @ x) <= 0.1])
    problem = pdba.Problem(pp.L1(weights), [pp.L2(b=B), pp.Box(-bound, bound)], [pylops.Identity(30), matrix])
    result = pdba.solve(problem, tol=1e-7, niter=2000, metric="diagonal")
    assert result.converged and result.objective == pytest.approx(value, rel=1e-6)
    np.testing.assert_allclose(result.x, x.value, atol=1e-4)


def test_a_constant_in_the_objective_counts_once():
    weights = np.r_[UNITS, 0]
    f = pp.Quadratic(pylops.Identity(11), b=np.ones(11), c=7.0)
    result = pdba.solve(
        pdba.Problem(f, pp.L2(), pylops.Diagonal(weights)), tol=1e-8, niter=1000, metric="diagonal"
    )
    assert result.objective == pytest.approx(7 - np.sum(0.5 / (1 + weights**2)))


def test_nearest_and_checkpoints_see_through_the_scaling(tmp_path):
    matrix, x0 = A[:3] * UNITS**0.5, B[:10]
    problem = pdba.Problem(None, pp.Box(0, 0), matrix)
    pdba.solve(problem, x0, tol=0, niter=5, nearest=True, metric="diagonal", checkpoint=tmp_path / "run.npz")
    solver = pdba.ProjectiveSplitting(problem, nearest=True, metric="diagonal")
    solver.load(tmp_path / "run.npz")
    result = solver.run(tol=1e-4)
    assert result.converged
    np.testing.assert_allclose(result.x, x0 - np.linalg.pinv(matrix) @ matrix @ x0, atol=1e-3)
