"""The default solver's answers."""

import cvxpy as cp
import numpy as np
import pylops
import pyproximal as pp
import pytest

import pdba_ops as pdba
from tests.support.problems import NAMES, WITH_DTYPES, case, flat, gradient, minimise, relative_error

RNG = np.random.default_rng(5)
A, B = RNG.normal(size=(30, 20)), RNG.normal(size=30)


@pytest.mark.parametrize("backend", ["numpy", "compiled"])
@pytest.mark.parametrize(("name", "dtype"), WITH_DTYPES)
def test_answers_agree_with_cvxpy(name, dtype, backend):
    problem, x, objective = case(name, dtype)
    tol = 1e-4 if np.finfo(dtype).bits == 32 else 1e-7
    result = pdba.solve(problem, tol=tol, backend=backend)
    assert result.converged and max(result.primal_residual, result.dual_residual) < tol
    assert flat(result.x).dtype == flat(result.y).dtype == dtype
    assert result.objective == pytest.approx(objective, rel=10 * tol)
    assert x is None or relative_error(result.x, x) < max(30 * tol, 1e-4)


def in_units(data=1.0, unknown=1.0, operator=1.0, value=1.0):
    """One problem with two unknowns, in other units. Its solution is the plain one times ``data / unknown``."""
    f = [pp.Box(-0.2 * data, 0.2 * data), pp.L1(0.5 * value * data * unknown)]
    g = [pp.L2(b=data * B, sigma=value), pp.L21(2, 0.3 * value * data / operator)]
    problem = pdba.Problem(f, g, [[A[:, :12], unknown * A[:, 12:]], [operator * gradient((3, 4)), None]])
    result = pdba.solve(problem, tol=1e-7)
    assert result.converged
    return flat([result.x[0], result.x[1] * unknown]) / data, result.niter


@pytest.mark.parametrize("what", ["data", "unknown", "operator", "value"])
@pytest.mark.parametrize("factor", [1e-9, 1e-3, 1e4, 1e9])
def test_units_change_neither_the_answer_nor_the_work(what, factor):
    (x, niter), (expected, plain_niter) = in_units(**{what: factor}), in_units()
    assert relative_error(x, expected) < 1e-5
    assert 0.6 * plain_niter < niter < 1.6 * plain_niter


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("start", [None, 1.0])
@pytest.mark.parametrize(
    "kind", ["zero solution", "all zero", "constant", "inactive", "exact fit", "null space"]
)
def test_vanishing_blocks_converge(kind, start, dtype):
    matrix, b, c = A.astype(dtype), B.astype(dtype), B[:20].astype(dtype)
    problem, expected = {
        "zero solution": (pdba.Problem(pp.L1(1e3), pp.L2(b=b), matrix), 0),
        "all zero": (pdba.Problem(pp.L2(), pp.L1(), matrix), 0),
        "constant": (pdba.Problem(pp.L2(b=c), pp.L21(2, 50.0), gradient((4, 5), dtype)), c.mean()),
        "inactive": (pdba.Problem(pp.L2(b=c), pp.Box(-1e3, 1e3), matrix), c),
        "exact fit": (pdba.Problem(None, pp.L2(b=matrix @ c), matrix), c),
        "null space": (
            pdba.Problem(pp.L2(b=c), pp.Box(0, 0), matrix[:5]),
            c - np.linalg.pinv(A[:5]) @ A[:5] @ c,
        ),
    }[kind]
    result = pdba.solve(problem, x0=start and np.full(20, start, dtype), niter=1500)
    assert result.converged
    np.testing.assert_allclose(result.x, expected, atol=1e-3)


@pytest.mark.parametrize("far", [1e4, 1e9])
@pytest.mark.parametrize("name", ["lasso", "denoising", "deviations"])
def test_a_far_start_does_not_loosen_the_test(name, far):
    problem, x, _ = case(name)
    result = pdba.solve(problem, x0=far * np.cos(np.arange(x.size)), tol=1e-5)
    assert result.converged and relative_error(result.x, x) < 1e-3


def test_a_start_far_outside_the_constraints_costs_little():
    problem, _, objective = case("inpainting")
    result = pdba.solve(problem, x0=1e9 * np.cos(np.arange(42)), niter=500)
    assert result.converged and result.objective == pytest.approx(objective, rel=1e-3)


def test_a_large_term_does_not_hide_a_small_one():
    f, g = pp.L1(2.0), pp.L2(b=B)
    x = cp.Variable(20)
    minimise(cp.sum_squares(A @ x - B) / 2 + 2 * cp.norm1(x))
    grid = [[A, None], [None, np.eye(30)]]
    result = pdba.solve(pdba.Problem([f, pp.L2(b=1e9 * B)], [g, pp.L2()], grid), tol=1e-6)
    assert result.converged and relative_error(result.x[0], x.value) < 1e-4


def test_an_offset_does_not_hide_the_detail():
    problem, x, _ = case("denoising")
    shifted = pdba.Problem(pp.L2(b=problem._f.terms[0].b + 1e5), pp.L21(2, 0.3), gradient((5, 6)))
    assert relative_error(pdba.solve(shifted).x - 1e5, x) < 1e-3


@pytest.mark.parametrize("name", NAMES)
def test_a_result_is_a_warm_start(name):
    problem = case(name).problem
    first = pdba.solve(problem, tol=1e-8)
    again = pdba.solve(problem, first.x, first.y, tol=1e-5)
    assert again.converged and again.niter <= 3


def test_a_warm_start_carries_the_duals_of_rewritten_terms():
    problem = pdba.Problem(pp.TV((5, 6), 0.3), pp.L2(b=B), pylops.Identity(30))
    first = pdba.solve(problem, tol=1e-8)
    assert pdba.solve(problem, first.x, first.y, tol=1e-5).niter <= 3 < first.niter


def test_a_monotone_inclusion_that_is_no_minimisation():
    skew = np.array([[0.0, 2], [-2, 0]])
    rotation = pdba.Resolvent(lambda x, tau: np.linalg.solve(np.eye(2) + tau * skew, x))
    result = pdba.solve(pdba.Problem(rotation, pp.L2(b=B), A[:, :2]), tol=1e-9)
    np.testing.assert_allclose(
        result.x, np.linalg.solve(skew + A[:, :2].T @ A[:, :2], A[:, :2].T @ B), rtol=1e-7
    )
    assert result.objective is None


@pytest.mark.filterwarnings("ignore::pdba_ops.ConvergenceWarning")
@pytest.mark.parametrize("tau", [1e-3, 1.0, 1e3])
@pytest.mark.parametrize("sigma", [1e-3, 1.0, 1e3])
def test_any_fixed_steps_approach_the_solution_and_are_honest(tau, sigma):
    problem = pdba.Problem(pp.L2(b=np.array([3, -0.5])), pp.L1(), np.eye(2))
    solution = np.array([2, 0, 1, -0.5])  # x and y
    # Each method's iterate nears the solution in its own metric, whatever the steps.
    for solver, weights in (
        (pdba.ProjectiveSplitting(problem, tau, sigma), np.repeat([1 / tau, 1 / sigma], 2)),
        (pdba.PDBA(problem, gamma=tau, mu=sigma), np.ones(4)),
    ):
        result = solver.solve(niter=300)
        assert weights @ (np.r_[solver.iterate] - solution) ** 2 < (1 - 1e-5) * weights @ solution**2
        error = abs(np.r_[result.x, result.y] - solution).max()
        assert error < 1e-3 if result.converged else error > 1e-5
        assert result.converged or (tau, sigma) != (1, 1)


def test_a_badly_scaled_operator():
    result = pdba.solve(pdba.Problem(pp.L2(b=np.ones(2)), pp.L2(), np.diag([1.0, 1000])), tol=1e-8)
    assert result.converged
    np.testing.assert_allclose(result.x, [0.5, 1 / (1 + 1e6)], rtol=1e-4)


def test_an_active_constraint_gives_its_multiplier_and_counts_as_zero():
    result = pdba.solve(pdba.Problem(pp.L2(b=np.array([2.0])), pp.Box(0, 1)), tol=1e-8)
    np.testing.assert_allclose([*result.x, *result.y, result.objective], [1, 1, 0.5], rtol=1e-6)


@pytest.mark.parametrize(
    ("b", "g", "expected"), [([3 + 4j], pp.L1(), [2.4 + 3.2j]), ([3, 4j], pp.L21(2), [2.4, 3.2j])]
)
def test_complex_data_shrink_by_their_modulus(b, g, expected):
    result = pdba.solve(pdba.Problem(pp.L2(b=np.array(b)), g, pylops.Identity(len(b))), tol=1e-8)
    np.testing.assert_allclose(result.x, expected, atol=1e-6)


def test_three_terms_on_one_unknown():
    problem = pdba.Problem(pp.L2(b=np.array([3.0, 0])), [pp.TV((2,), 0.5), pp.L1(0.25), pp.Box(0, 1.5)])
    np.testing.assert_allclose(pdba.solve(problem, tol=1e-8).x, [1.5, 0.25], atol=1e-6)


@pytest.mark.parametrize("backend", ["numpy", "compiled"])
def test_zero_terms_and_zero_operators(backend):
    f = [pp.L2(b=B[:20]), pp.L2(b=B)]
    problem = pdba.Problem(f, [None, pp.L2(b=B)], [[A, None], [np.zeros((30, 20)), None]])
    result = pdba.solve(problem, tol=1e-8, backend=backend)
    np.testing.assert_allclose(flat([*result.x, *result.y]), flat([B[:20], B, 0 * B, -B]), atol=1e-6)
    assert relative_error(pdba.solve(pdba.Problem(f[1]), backend=backend).x, B) < 1e-4
