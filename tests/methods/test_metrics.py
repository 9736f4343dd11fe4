"""Every metric finds the same answer, and the default chooses one that pays."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pylops
import pyproximal as pp
import pytest
from scipy.sparse.linalg import aslinearoperator

import pdba_ops as pdba
from pdba_ops.methods import linear_systems, splitting
from tests.support.problems import WITH_DTYPES, case, flat, gradient, minimise, relative_error

METRICS = ["diagonal", "transform", "factorised"]
RNG = np.random.default_rng(0)


@pytest.mark.parametrize("backend", ["numpy", "compiled"])
@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize(("name", "dtype"), WITH_DTYPES)
def test_answers_agree_with_cvxpy(name, dtype, metric, backend):
    problem, x, objective = case(name, dtype)
    tol = 1e-4 if np.finfo(dtype).bits == 32 else 1e-6
    result = pdba.solve(problem, tol=tol, metric=metric, backend=backend)
    assert result.converged and (result.metric, result.backend) == (metric, backend)
    assert result.objective == pytest.approx(objective, rel=10 * tol)
    assert x is None or relative_error(result.x, x) < 100 * tol


@pytest.mark.parametrize("metric", METRICS)
def test_every_point_is_an_output_of_the_prox_of_f(metric):
    A, b, seen = RNG.normal(size=(15, 25)), RNG.normal(size=15), []
    f = pp.Sum([pp.Box(-0.1, 0.3), pp.Box(-1, 1)])
    pdba.solve(pdba.Problem(f, pp.L2(b=b), A), metric=metric, callback=seen.append)
    assert np.min(seen) == -0.1 and np.max(seen) == 0.3
    x = pdba.solve(pdba.Problem(pp.L1(2.0), pp.L2(b=b), A), metric=metric, tol=1e-8).x
    np.testing.assert_array_equal(x == 0, np.abs(A.T @ (A @ x - b)) < 2 - 1e-5)


@pytest.mark.parametrize("metric", METRICS)
def test_the_nearest_minimiser_in_every_metric(metric):
    A, x0 = RNG.normal(size=(4, 9)), RNG.normal(size=9)
    result = pdba.solve(pdba.Problem(None, pp.L2(b=np.ones(4)), A), x0, nearest=True, metric=metric)
    assert result.converged
    np.testing.assert_allclose(result.x, x0 + np.linalg.pinv(A) @ (1 - A @ x0), atol=2e-3)


def trend_filter(size=400):
    noisy = np.abs(np.linspace(-20, 30, size)) + 0.3 * np.random.default_rng(1).normal(size=size)
    x = cp.Variable(size)
    value = minimise(cp.sum_squares(x - noisy) / 2 + 200 * cp.norm1(cp.diff(x, 2)))
    return pdba.Problem(pp.L2(b=noisy), pp.L1(200.0), pylops.SecondDerivative(size)), value


def test_an_ill_conditioned_stencil_is_factorised_once_progress_is_slow():
    problem, value = trend_filter()
    assert pdba.solve(problem, tol=0, niter=5).metric == "diagonal"
    result = pdba.solve(problem, niter=1500)
    assert result.converged and result.metric == "factorised"
    assert result.objective == pytest.approx(value, rel=1e-4)


@pytest.mark.parametrize("wrap", [np.asarray, aslinearoperator])
def test_deviations_from_a_polynomial(wrap):
    t = np.linspace(0, 1, 200)
    basis, b = np.vander(t, 8), np.sin(7 * t) + 0.1 * np.random.default_rng(2).standard_t(2, 200)
    value = minimise(cp.norm1(np.linalg.qr(basis)[0] @ cp.Variable(8) - b))
    result = pdba.solve(pdba.Problem(None, pp.L1(g=b), wrap(basis)), niter=1000)
    assert result.converged and result.objective == pytest.approx(value, rel=1e-4)


def test_a_problem_that_is_soon_solved_is_never_factorised(monkeypatch):
    monkeypatch.setattr(splitting, "system_of", lambda form: pytest.fail("it planned a factorisation"))
    image = np.random.default_rng(3).random(100 * 100)
    result = pdba.solve(pdba.Problem(pp.L2(b=image), pp.L21(2, 0.1), gradient((100, 100))))
    assert result.converged and result.metric == "diagonal"


def test_a_problem_too_large_to_factorise_stays_matrix_free(monkeypatch):
    monkeypatch.setattr(linear_systems, "MOST_ENTRIES", 1000)
    problem, _ = trend_filter()
    assert pdba.solve(problem, tol=0, niter=600).metric != "factorised"
    with pytest.raises(ValueError, match="factorised.*500 MB"):
        pdba.solve(problem, metric="factorised")


@pytest.mark.parametrize(("far_on", "last"), [(0.0, "diagonal"), (1.0, "factorised")])
def test_a_metric_that_does_not_pay_is_left_unless_it_is_nearly_done(monkeypatch, far_on, last):
    monkeypatch.setattr(splitting, "_FAR_ON", far_on)
    solver = pdba.ProjectiveSplitting(trend_filter()[0])
    # Steps that never adapt make the factorised metric slow, and a tiny budget makes it late.
    monkeypatch.setattr(splitting.FactorisedMetric, "retune", lambda *arguments: None)
    monkeypatch.setattr(splitting, "_OVERRUN", 1e-2)
    solver.setup(tol=0)
    metrics = [solver.run(10).metric for _ in range(100)]
    assert "factorised" in metrics and metrics[-1] == last


def test_a_long_run_moves_to_kernels_and_a_short_one_does_not():
    problem, x, _ = case("denoising")
    assert pdba.solve(problem, tol=0, niter=1900, metric="diagonal").backend == "numpy"
    result = pdba.solve(problem, tol=0, niter=2100, metric="diagonal")
    assert result.backend == "compiled" and relative_error(result.x, x) < 1e-4
    assert pdba.solve(problem, tol=0, niter=2100, metric="diagonal", backend="numpy").backend == "numpy"


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"metric": "dense"}, "metric is 'dense'"),
        ({"metric": "factorised", "tau": 1, "sigma": 1}, "tau and sigma"),
    ],
)
def test_a_wrong_metric_is_refused(options, complaint):
    with pytest.raises(ValueError, match=complaint):
        pdba.ProjectiveSplitting(case("lasso").problem, **options)


def test_an_operator_without_a_matrix_is_named():
    operator = pylops.FunctionOperator(lambda x: x, lambda y: y, 5000)
    with pytest.raises(ValueError, match=r"L\[1\] has no matrix"):
        pdba.solve(
            pdba.Problem(None, [pp.L1(), pp.L2()], [pylops.Identity(5000), operator]), metric="factorised"
        )


def through_a_file(solver, make, path):
    solver.save(path)
    resumed = make()
    resumed.load(path)
    return resumed


COPIES = {
    "deepcopy": lambda solver, make, path: copy.deepcopy(solver),
    "pickle": lambda solver, make, path: pickle.loads(pickle.dumps(solver)),
    "checkpoint": through_a_file,
}


@pytest.mark.parametrize("way", COPIES)
@pytest.mark.parametrize("nearest", [False, True])
@pytest.mark.parametrize(
    ("metric", "backend"),
    [("auto", "auto"), ("auto", "compiled"), ("factorised", "numpy"), ("transform", "compiled")],
)
def test_a_copy_in_mid_run_goes_on_bit_for_bit(metric, backend, nearest, way, tmp_path):
    problem, _ = trend_filter(150)

    def make():
        return pdba.ProjectiveSplitting(problem, nearest=nearest, metric=metric, backend=backend)

    expected, solver = make().solve(tol=0, niter=400), make()
    solver.setup(tol=0)
    for steps in (0, 7, 100, 193, 100):
        original, solver = solver, COPIES[way](solver, make, tmp_path / "run.npz")
        original.step()
        result = solver.run(steps)
    np.testing.assert_array_equal(flat([result.x, result.y]), flat([expected.x, expected.y]))
    np.testing.assert_array_equal(result.history.dual_residual, expected.history.dual_residual)


def test_watching_a_solve_does_not_change_a_bit():
    problem, _ = trend_filter(150)
    plain = pdba.solve(problem, backend="compiled")
    watched = pdba.solve(
        problem, backend="compiled", callback=lambda x: None, record=["objective", "distance"]
    )
    assert watched.niter == plain.niter
    np.testing.assert_array_equal(watched.x, plain.x)
