"""Monotone and convex fits. A smooth curve's differences are tiny beside its values, and its duals are vast."""

import warnings

import cvxpy as cp
import numpy as np
import pylops
import pyproximal as pp
import pytest
from scipy.optimize import isotonic_regression

import pdba_ops as pdba
from tests.support.problems import minimise


def hump(size):
    return 1 - np.linspace(-1, 1, size) ** 2


def rising(misfit, size):
    return pdba.Problem(misfit, pp.Box(lower=0), pylops.FirstDerivative(size, kind="forward"))


def convex(misfit, size):
    return pdba.Problem(misfit, pp.Box(lower=0), pylops.SecondDerivative(size))


def quietly(problem, **options):
    with warnings.catch_warnings(action="ignore", category=pdba.ConvergenceWarning):
        return pdba.solve(problem, **options)


@pytest.mark.parametrize("size", [60, 150, 1000])
@pytest.mark.parametrize("shape", ["hump", "falling", "sine"])
def test_isotonic_regression_of_data_that_fall(shape, size):
    t = np.linspace(-1, 1, size)
    y = {"hump": hump(size), "falling": -t, "sine": np.sin(3 * t + 3)}[shape]
    result = pdba.solve(rising(pp.L2(b=y), size), niter=2000)
    assert result.converged
    np.testing.assert_allclose(result.x, isotonic_regression(y).x, atol=2e-3)


@pytest.mark.parametrize("size", [100, 400])
@pytest.mark.parametrize("power", [1, 2])
def test_a_convex_fit_to_a_concave_curve(power, size):
    y, x = hump(size), cp.Variable(size)
    least = minimise(cp.sum(cp.abs(x - y) ** power) / power, [size * cp.diff(x, 2) >= 0])
    result = pdba.solve(convex(pp.L1(g=y) if power == 1 else pp.L2(b=y), size), niter=2000)
    assert result.converged and result.objective == pytest.approx(least, rel=1e-3)


def test_diagonal_steps_do_not_run_away_while_a_violation_is_slowly_mended():
    y = hump(100)
    # Summed twice, the misfit at the flat answer gives the multipliers.
    multipliers = np.cumsum(np.cumsum(y - y.mean()))
    result = pdba.solve(convex(pp.L2(b=y), 100), tol=0, niter=300, metric="diagonal")
    assert np.abs(result.y).max() < 10 * np.abs(multipliers).max()


@pytest.mark.parametrize("size", [1000, 3000])
def test_a_ball_around_a_concave_curve_holds_no_convex_one(size):
    result = quietly(convex(pp.EuclideanBall(hump(size), 0.1 * size**0.5), size))
    assert result.status is pdba.Status.INFEASIBLE


@pytest.mark.parametrize("kind", ["misfit", "tube"])
def test_a_long_concave_curve_does_not_pass_for_convex(kind):
    y = hump(30_000)
    result = quietly(convex(pp.L2(b=y) if kind == "misfit" else pp.Box(y - 0.1, y + 0.1), y.size), niter=1000)
    assert not result.converged or np.ptp(result.x) < 1e-2


@pytest.mark.parametrize(("size", "tol"), [(5000, 1e-2), (200_000, 1e-4)])
def test_a_wave_on_a_parabola_does_not_pass_for_convex(size, tol):
    t = np.linspace(0, 1, size)
    y = t**2 + 0.1 * np.sin(4 * np.pi * t)
    result = quietly(convex(pp.L2(b=y), size), tol=tol, niter=20)
    assert not result.converged or np.abs(result.x - y).max() > 0.05


@pytest.mark.parametrize("g", [pdba.prox.Equals(0.0), pp.Box(lower=0)], ids=["straight", "convex"])
def test_curvature_below_the_rounding_of_float32_is_not_taken_for_none(g):
    line = np.linspace(0, 1, 3000, dtype="f4")
    curvature = pylops.SecondDerivative(line.size, dtype="f4")
    wave = np.sin(2 * np.pi * line)
    assert quietly(pdba.Problem(pp.L2(b=wave), g, curvature), x0=wave).status is pdba.Status.PRECISION_LIMIT
    assert pdba.solve(pdba.Problem(pp.L2(b=line), g, curvature), line).converged


@pytest.mark.parametrize("size", [300, 350, 400])
def test_a_bound_on_the_slope_in_float32(size):
    wave, x, most = np.sin(np.linspace(0, 2 * np.pi, size)), cp.Variable(size), 5 / (size - 1)
    least = minimise(cp.sum_squares(x - wave) / 2, [cp.abs(cp.diff(x)) <= most])
    slopes = pylops.FirstDerivative(size, kind="forward")
    result = pdba.solve(pdba.Problem(pp.L2(b=np.float32(wave)), pp.Box(-most, most), slopes), niter=2500)
    assert result.converged and result.objective == pytest.approx(least, rel=1e-3)


def test_a_long_convex_curve_is_left_as_it_is():
    y = -hump(30_000)
    result = pdba.solve(convex(pp.L2(b=y), y.size), niter=200)
    assert result.converged
    np.testing.assert_allclose(result.x, y, atol=1e-4)
