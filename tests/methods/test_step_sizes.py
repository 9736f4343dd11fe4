"""The steps of the diagonal metric tune themselves, settle, and recover from bad guesses."""

from functools import partial

import numpy as np
import pyproximal as pp
import pytest
from scipy.sparse.linalg import aslinearoperator

import pdba_ops as pdba
from pdba_ops.methods import restarts, splitting, step_sizes
from tests.support.problems import relative_error

RNG = np.random.default_rng(0)
MATRIX, DATA = RNG.standard_normal((60, 12)), RNG.standard_normal(60)
solve = partial(pdba.solve, metric="diagonal")


def lasso():
    return pdba.Problem(pp.L1(3.0), pp.L2(b=DATA), MATRIX)


def least_deviations():
    return pdba.Problem(None, pp.L1(g=DATA), MATRIX)


@pytest.mark.parametrize("error", [1e-6, 1e6])
def test_a_bad_first_guess_costs_few_iterations(monkeypatch, error):
    usual = solve(lasso(), tol=1e-8)

    def misled(cut, scales, residuals, distances, *others, **named):
        return step_sizes.TunedSteps(cut, scales, residuals, distances * [error, 1], *others, **named)

    monkeypatch.setattr(splitting, "TunedSteps", misled)
    result = solve(lasso(), tol=1e-8)
    assert result.converged and usual.niter < result.niter < usual.niter + 250
    np.testing.assert_allclose(result.x, usual.x, atol=1e-6)


def test_restarts_speed_up_a_piecewise_linear_problem(monkeypatch):
    result = solve(least_deviations(), tol=1e-8)
    monkeypatch.setattr(restarts, "_WORTHWHILE", 0.0)
    assert result.converged
    assert 2 * result.niter < solve(least_deviations(), tol=1e-8).niter


@pytest.mark.parametrize("step", [1.0, 1e3])
def test_fixed_steps_that_are_too_long_still_converge(step):
    result = pdba.ProjectiveSplitting(lasso(), tau=step, sigma=step).solve(tol=1e-8)
    assert result.converged
    np.testing.assert_allclose(result.x, solve(lasso(), tol=1e-8).x, atol=1e-6)


@pytest.mark.parametrize("metric", ["diagonal", "factorised"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_solution_is_kept_long_after_it_is_found(dtype, metric):
    problem = pdba.Problem(None, pp.L1(g=DATA.astype(dtype)), MATRIX.astype(dtype))
    result = solve(problem, x0=np.zeros(12, dtype), tol=0, niter=1900, metric=metric)
    np.testing.assert_allclose(result.x, pdba.solve(least_deviations(), tol=1e-10).x, atol=1e-4)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("metric", ["diagonal", "factorised"])
def test_steps_stay_finite_without_a_solution(metric):
    problem = pdba.Problem(pp.Box(0, 1), pp.Box(2, 3), np.eye(3, dtype=np.float32))
    result = solve(problem, x0=np.zeros(3, np.float32), tol=0, niter=1900, metric=metric)
    assert result.niter == 1900 and np.isfinite(result.y).all()


def test_separate_problems_in_one_are_tuned_separately():
    f, g = [pp.L1(3.0), None], [pp.L2(b=DATA), pp.L1(g=DATA)]
    both = solve(pdba.Problem(f, g, [[MATRIX, None], [None, MATRIX]]), tol=1e-6)
    assert both.converged
    assert both.niter < 3 * solve(least_deviations(), tol=1e-6).niter


def test_rounding_errors_do_not_shrink_the_steps():
    # Once v is zero, the carried L* v is pure rounding error, and the cuts that it makes have no depth.
    centre = DATA[:12].astype(np.float32)
    problem = pdba.Problem(pp.L2(b=centre), pp.Box(-50, 50), MATRIX.astype(np.float32))
    solver = pdba.ProjectiveSplitting(problem, 0.05, 0.05)
    solver.solve(x0=1000 * centre, tol=0, niter=1900)
    assert solver._run.method.cut.scale > 0.1


@pytest.mark.parametrize("factor", [1e-3, 1e4])
def test_a_matrix_free_operator_with_one_uneven_column_is_solved(factor):
    matrix = MATRIX * np.r_[factor, np.ones(11)]
    result = solve(pdba.Problem(None, pp.L2(b=DATA), aslinearoperator(matrix)), tol=1e-8, niter=1500)
    assert result.converged and relative_error(result.x, np.linalg.lstsq(matrix, DATA)[0]) < 1e-5


@pytest.mark.parametrize("level", [290.0, 1.7e9])
def test_a_baseline_does_not_mislead_the_tuning(level):
    plain = solve(lasso())
    shift = np.full(12, level)
    shifted = solve(pdba.Problem(pp.L1(3.0, g=shift), pp.L2(b=DATA + MATRIX @ shift), MATRIX))
    assert shifted.converged and shifted.niter <= 1.5 * plain.niter
    np.testing.assert_allclose(shifted.x - level, plain.x, atol=1e-3)
