"""The minimiser nearest the start."""

import numpy as np
import pyproximal as pp
import pytest

import pdba_ops as pdba
from benchmarks.nearest_problems import BUILDERS
from tests.solvers.test_endings import hopeless
from tests.support.problems import case, relative_error


@pytest.mark.parametrize(("dtype", "backend"), [("float64", "numpy"), ("float32", "compiled")])
@pytest.mark.parametrize("build", BUILDERS)
def test_the_nearest_minimiser_agrees_with_cvxpy(build, dtype, backend):
    many = build(8, np.random.default_rng(1))
    tol = 1e-4 if dtype == "float64" else 3e-4
    result = pdba.solve(many.problem, many.x0.astype(dtype), tol=tol, nearest=True, backend=backend)
    assert result.converged and max(result.primal_residual, result.dual_residual) < tol
    assert many.error(result.x) < 1e-3 < many.error(pdba.solve(many.problem, many.x0).x)


@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
def test_several_unknowns_share_one_distance(unit):
    problem = pdba.Problem([None, pp.Box(0, np.inf)], pp.Box(6 * unit, 6 * unit), [np.eye(1), 2 * np.eye(1)])
    result = pdba.solve(problem, [np.array([unit]), np.zeros(1)], nearest=True)
    assert result.converged
    np.testing.assert_allclose(np.ravel(result.x), [2 * unit, 2 * unit], rtol=1e-3)


def test_a_start_that_is_a_minimiser_stays():
    x0 = np.array([0.3, 0.7])
    result = pdba.solve(pdba.Problem(pp.L1(), pp.Box(1, 1), np.ones((1, 2))), x0, nearest=True)
    assert result.converged
    np.testing.assert_allclose(result.x, x0, atol=1e-5)


@pytest.mark.parametrize(("name", "dtype"), [("two unknowns", "complex128"), ("denoising", "float64")])
def test_a_unique_minimiser_is_the_nearest(name, dtype):
    result = pdba.solve(case(name, dtype).problem, nearest=True)
    assert result.converged and relative_error(result.x, case(name, dtype).x) < 1e-3


@pytest.mark.parametrize("metric", ["auto", "diagonal"])
def test_among_constraints_alone_it_is_the_projection(metric):
    x0 = np.random.default_rng(20).standard_normal(35)
    result = pdba.solve(pdba.Problem(None, pp.Box(-0.5, 0.5)), x0, nearest=True, metric=metric, niter=300)
    assert result.converged and relative_error(result.x, x0.clip(-0.5, 0.5)) < 3e-4
    many = BUILDERS[1](8, np.random.default_rng(1))
    result = pdba.solve(many.problem, many.x0, nearest=True, metric=metric, niter=3000)
    assert result.converged and many.error(result.x) < 1e-3


@pytest.mark.parametrize("level", [0.0, 1e5])
@pytest.mark.parametrize("rank", [5, 4])
def test_least_squares_searches_only_if_the_matrix_has_a_null_space(rank, level):
    rng = np.random.default_rng(2)
    matrix, x0 = rng.normal(size=(9, rank)) @ rng.normal(size=(rank, 5)), level + rng.normal(size=5)
    b = matrix @ (level + rng.normal(size=5)) + 0.1 * rng.normal(size=9)
    result = pdba.solve(pdba.Problem(None, pp.L2(b=b), matrix), x0, nearest=True, niter=500)
    assert result.converged and ("only one minimiser" in result.message) == (rank == 5)
    np.testing.assert_allclose(result.x - x0, np.linalg.pinv(matrix) @ (b - matrix @ x0), atol=1e-3)


def test_a_result_of_another_problem_is_not_taken_for_the_nearest():
    rng = np.random.default_rng(3)
    matrix = rng.normal(size=(4, 9))
    b = matrix @ rng.random(9)
    tighter = pdba.solve(pdba.Problem(pp.Box(0, 9), pp.Box(b, b), matrix), nearest=True)
    result = pdba.solve(pdba.Problem(pp.Box(-9, 9), pp.Box(b, b), matrix), nearest=True, start=tighter)
    assert tighter.converged and relative_error(tighter.x, np.linalg.pinv(matrix) @ b) > 0.03
    assert result.converged and relative_error(result.x, np.linalg.pinv(matrix) @ b) < 1e-3


@pytest.mark.parametrize(("kind", "status"), [("equations", "INFEASIBLE"), ("line", "UNBOUNDED")])
def test_no_minimiser_is_still_recognised(kind, status):
    with pytest.warns(pdba.ConvergenceWarning):
        assert pdba.solve(pdba.Problem(*hopeless(kind, "float64", 1.0)), nearest=True).status.name == status


@pytest.mark.filterwarnings("ignore::pdba_ops.ConvergenceWarning")
@pytest.mark.parametrize("bound", [1e15, 1e30])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_vast_idle_bound_does_not_set_the_scale(dtype, bound):
    cost = pp.Box(0, bound) + np.full(3, -10, dtype)
    problem = pdba.Problem(cost, pp.Box(upper=1), np.eye(3, dtype=dtype))
    result = pdba.solve(problem, np.zeros(3, dtype), nearest=True)
    assert result.status in (pdba.Status.CONVERGED, pdba.Status.PRECISION_LIMIT)
    np.testing.assert_allclose(result.x, 1, rtol=1e-3)
