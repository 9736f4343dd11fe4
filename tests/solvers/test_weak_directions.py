"""Regressions on a column whose mean is far above its spread. No bound or loss may hide its slope."""

import warnings

import cvxpy as cp
import numpy as np
import pyproximal as pp
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

import pdba_ops as pdba
from pdba_ops import prox
from tests.support.problems import minimise

SECONDS = 60.0 * np.arange(60)
READINGS = 5 + 1e-3 * SECONDS + 0.1 * np.sin(np.arange(60))
DESIGN, SLOPE = np.c_[np.ones(60), 1.7e9 + SECONDS], np.polyfit(SECONDS, READINGS, 1)[0]
FIT, FREE = pp.L2(b=READINGS), -np.inf


@pytest.mark.parametrize(
    "terms",
    [
        (pp.Box(lower=np.array([FREE, 0])), FIT, DESIGN),
        (pp.Box(np.array([FREE, 0]), np.array([np.inf, 1])), FIT, DESIGN),
        (pp.Box(upper=np.array([0, np.inf])), FIT, DESIGN),
        (pp.Box(lower=0), FIT, DESIGN * [-1, 1]),
        (pp.HalfSpace(np.array([0, -1.0]), 0.0), FIT, DESIGN),
        (None, [FIT, pp.Box(lower=0)], [DESIGN, np.array([[0, 1.0]])]),
    ],
    ids=["slope", "interval", "intercept", "both", "half-space", "as g"],
)
def test_an_idle_bound_does_not_hide_the_slope_against_unix_times(terms):
    result = pdba.solve(pdba.Problem(*terms), niter=2000)
    assert result.converged and result.x[1] == pytest.approx(SLOPE, rel=1e-3)


@pytest.mark.parametrize("options", [{}, {"metric": "diagonal", "tol": 1e-3}], ids=str)
@pytest.mark.parametrize("f", [None, pp.Box(lower=np.array([FREE, 0]))], ids=["free", "bounded"])
@pytest.mark.parametrize("mean", [1e5, 1e6])
def test_balanced_labels_are_not_fitted_by_zero(mean, f, options):
    rng = np.random.default_rng(1)
    feature = rng.normal(size=100)
    scores, w = feature + rng.normal(size=100), cp.Variable(2)
    labels = np.sign(scores - np.median(scores))
    least = minimise(cp.sum(cp.logistic(-cp.multiply(labels, w[0] + w[1] * feature))))
    with warnings.catch_warnings(action="ignore", category=pdba.ConvergenceWarning):
        problem = pdba.Problem(f, prox.Logistic(labels), np.c_[np.ones(100), mean + feature])
        result = pdba.solve(problem, niter=500, **options)
    assert result.converged or options
    assert not result.converged or result.objective == pytest.approx(least, rel=1e-2)


@pytest.mark.parametrize("unit", [1e7, 1e-7])
def test_one_column_in_other_units_is_fitted_behind_a_large_matrix_free_operator(unit):
    rng = np.random.default_rng(0)
    groups, feature = np.arange(9000) % 1500, rng.normal(size=9000)
    b = rng.normal(size=1500)[groups] + feature + 0.1 * rng.normal(size=9000)
    effects = scipy.sparse.csr_array((np.ones(9000), (np.arange(9000), groups)))
    matrix = scipy.sparse.hstack([effects, unit * feature[:, None]], format="csr")
    within, left = (each - (np.bincount(groups, each) / 6)[groups] for each in (feature, b))
    least = (left @ left - (within @ left) ** 2 / (within @ within)) / 2
    operator = LinearOperator(matrix.shape, lambda x: matrix @ x, lambda y: matrix.T @ y, dtype=float)
    result = pdba.solve(pdba.Problem(None, pp.L2(b=b), operator), niter=2000)
    assert result.converged and result.objective == pytest.approx(least, rel=1e-2)
