"""The steps tune themselves, settle, and recover from bad guesses."""

import numpy as np
import pyproximal as pp
import pytest
from scipy.sparse.linalg import aslinearoperator

import pdba_ops as pdba
from pdba_ops.solvers import default, restarts, step_sizes
from tests.support.problems import relative_error

RNG = np.random.default_rng(0)
MATRIX, DATA = RNG.standard_normal((60, 12)), RNG.standard_normal(60)


def lasso():
    return pdba.Problem(pp.L1(3.0), pp.L2(b=DATA), MATRIX)


def least_deviations():
    return pdba.Problem(None, pp.L1(g=DATA), MATRIX)


@pytest.mark.parametrize("error", [1e-6, 1e6])
def test_a_bad_first_guess_costs_few_iterations(monkeypatch, error):
    usual = pdba.solve(lasso(), tol=1e-8)

    def misled(backend, scales):
        scales.primal_travel = scales.primal_travel * error
        return step_sizes.TunedSteps(backend, scales)

    monkeypatch.setattr(default, "TunedSteps", misled)
    result = pdba.solve(lasso(), tol=1e-8)
    assert result.converged and result.niter < usual.niter + 250
    np.testing.assert_allclose(result.x, usual.x, atol=1e-6)


def test_restarts_speed_up_a_piecewise_linear_problem(monkeypatch):
    result = pdba.solve(least_deviations(), tol=1e-8)
    monkeypatch.setattr(restarts, "_WORTHWHILE", 0.0)
    assert result.converged
    assert 2 * result.niter < pdba.solve(least_deviations(), tol=1e-8).niter


@pytest.mark.parametrize("step", [1.0, 1e3])
def test_fixed_steps_that_are_too_long_still_converge(step):
    result = pdba.ProjectiveSplitting(lasso(), tau=step, sigma=step).solve(tol=1e-8)
    assert result.converged
    np.testing.assert_allclose(result.x, pdba.solve(lasso(), tol=1e-8).x, atol=1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_solution_is_kept_long_after_it_is_found(dtype):
    problem = pdba.Problem(None, pp.L1(g=DATA.astype(dtype)), MATRIX.astype(dtype))
    result = pdba.solve(problem, x0=np.zeros(12, dtype), tol=0, niter=4000)
    np.testing.assert_allclose(result.x, pdba.solve(least_deviations(), tol=1e-10).x, atol=1e-4)


def test_steps_stay_finite_without_a_solution():
    problem = pdba.Problem(pp.Box(0, 1), pp.Box(2, 3), np.eye(3, dtype=np.float32))
    result = pdba.solve(problem, x0=np.zeros(3, np.float32), tol=0, niter=3000)
    assert result.niter == 3000 and np.isfinite(result.y).all()


def test_separate_problems_in_one_are_tuned_separately():
    f, g = [pp.L1(3.0), None], [pp.L2(b=DATA), pp.L1(g=DATA)]
    both = pdba.solve(pdba.Problem(f, g, [[MATRIX, None], [None, MATRIX]]), tol=1e-6)
    assert both.converged
    assert both.niter < 3 * pdba.solve(least_deviations(), tol=1e-6).niter


def test_rounding_errors_do_not_shrink_the_steps(monkeypatch):
    # Once v is zero, the carried L* v is pure rounding error, and the cuts that it makes have no depth.
    steps = step_sizes.FixedSteps([0.05], [0.05])
    monkeypatch.setattr(default, "FixedSteps", lambda tau, sigma: steps)
    centre = DATA[:12].astype(np.float32)
    problem = pdba.Problem(pp.L2(b=centre), pp.Box(-50, 50), MATRIX.astype(np.float32))
    pdba.ProjectiveSplitting(problem, 0.05, 0.05).solve(x0=1000 * centre, tol=0, niter=3000)
    assert steps.scale > 0.1


@pytest.mark.parametrize("factor", [1e-3, 1e4])
def test_an_ill_conditioned_operator_does_not_pump_the_iterate_up(factor):
    matrix = MATRIX * np.r_[factor, np.ones(11)]
    exact = np.linalg.lstsq(matrix, DATA)[0]
    result = pdba.solve(pdba.Problem(None, pp.L2(b=DATA), aslinearoperator(matrix)), tol=0, niter=1500)
    assert relative_error(result.x, exact) < 5
