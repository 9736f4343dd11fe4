"""Everyday inputs that are badly conditioned, or whose proxes are inexact."""

import warnings

import cvxpy as cp
import numpy as np
import pylops
import pyproximal as pp
import pytest
from scipy.optimize import isotonic_regression
from scipy.sparse.linalg import aslinearoperator

import pdba_ops as pdba
from tests.support.problems import minimise

YEARS = np.arange(1990.0, 2025.0)
CENTRED = (YEARS - 2007) / 17
SERIES = np.polyval([0.5, 3, 2, 1, 10], CENTRED) + np.random.default_rng(0).normal(0, 0.1, YEARS.size)


def least_squares(degree):
    return np.sum((np.polyval(np.polyfit(CENTRED, SERIES, degree), CENTRED) - SERIES) ** 2) / 2


@pytest.mark.parametrize("degree", [2, 3, 4])
def test_a_polynomial_in_raw_years_is_fitted(degree):
    result = pdba.solve(pdba.Problem(None, pp.L2(b=SERIES), np.vander(YEARS, degree + 1)))
    assert result.converged
    assert result.objective == pytest.approx(least_squares(degree), rel=1e-4)


@pytest.mark.parametrize(("degree", "metric"), [(5, "auto"), (4, "diagonal")])
def test_one_that_is_out_of_reach_is_not_claimed(degree, metric):
    with warnings.catch_warnings(action="ignore", category=pdba.ConvergenceWarning):
        problem = pdba.Problem(None, pp.L2(b=SERIES), np.vander(YEARS, degree + 1))
        result = pdba.solve(problem, niter=500, metric=metric)
    assert not result.converged or result.objective == pytest.approx(least_squares(degree), rel=1e-3)


def test_dependent_columns_are_not_taken_for_weak_ones():
    columns = np.vander(CENTRED, 4)
    matrix = np.column_stack([columns, columns @ [0.1, 0.2, 0.3, 0.7]])
    result = pdba.solve(pdba.Problem(None, pp.L2(b=SERIES), matrix), tol=1e-9)
    assert result.converged and np.abs(result.x).max() < 100
    assert result.objective == pytest.approx(least_squares(3), rel=1e-9)


class LogDet:
    """``tr(S X) - log det X``, by the textbook's prox, which cancels at long steps."""

    def __init__(self, covariance):
        self.covariance = covariance

    def __call__(self, x):
        matrix = x.reshape(self.covariance.shape)
        return np.sum(self.covariance * matrix) - np.linalg.slogdet(matrix)[1]

    def prox(self, x, tau):
        matrix = x.reshape(self.covariance.shape)
        values, vectors = np.linalg.eigh((matrix + matrix.T) / 2 - tau * self.covariance)
        return (vectors * (values + np.sqrt(values**2 + 4 * tau)) / 2 @ vectors.T).ravel()


@pytest.mark.parametrize("size", [2, 5, 10])
def test_the_graphical_lasso_with_a_prox_that_cancels(size):
    covariance = np.cov(np.random.default_rng(0).normal(size=(size, 40)))
    X = cp.Variable((size, size), symmetric=True)
    least = minimise(cp.trace(covariance @ X) - cp.log_det(X) + 0.1 * cp.sum(cp.abs(X)))
    result = pdba.solve(pdba.Problem(LogDet(covariance), pp.L1(0.1)), np.eye(size))
    assert result.converged and result.objective == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize("baseline", [0, 400])
def test_isotonic_regression_of_a_long_random_walk(baseline):
    y = baseline + np.linspace(0, 30, 5000) + np.cumsum(np.random.default_rng(0).normal(0, 0.2, 5000))
    rises = pylops.FirstDerivative(y.size, kind="forward")
    result = pdba.solve(pdba.Problem(pp.L2(b=y), pp.Box(lower=0), rises), niter=3000)
    assert result.converged
    assert result.objective == pytest.approx(np.sum((isotonic_regression(y).x - y) ** 2) / 2, rel=2e-4)


@pytest.mark.parametrize("wrap", [np.asarray, aslinearoperator])
def test_a_step_on_a_large_baseline_is_denoised_in_float32(wrap):
    y, differences = np.float32(101325 + np.repeat([0, 1], 3)), np.diff(np.eye(6, dtype="f4"), axis=0)
    with pytest.warns(pdba.ConvergenceWarning, match="too fine for float32"):
        result = pdba.solve(pdba.Problem(pp.L2(b=y), pp.L1(0.3), wrap(differences)), np.zeros_like(y))
    np.testing.assert_allclose(result.x - y, np.repeat([0.1, -0.1], 3), atol=0.02)
