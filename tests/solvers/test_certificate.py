"""Inputs on which small residuals mislead. Each must converge, rightly, about as soon as its plain twin."""

from functools import cache

import cvxpy as cp
import numpy as np
import pylops
import pyproximal as pp
import pytest
from scipy.sparse.linalg import aslinearoperator

import pdba_ops as pdba
from pdba_ops import prox
from pdba_ops.methods import linear_systems
from tests.support.problems import minimise, relative_error

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
every_way = pytest.mark.parametrize("options", [{}, {"metric": "diagonal"}, {"nearest": True}], ids=str)

RNG = np.random.default_rng(11)
N = 20
A, TRUTH = RNG.normal(size=(2 * N, N)) / np.sqrt(2 * N), 1 + RNG.random(N)
B, STEPS = (
    A @ TRUTH + 0.1 * RNG.normal(size=2 * N),
    np.repeat(RNG.normal(size=4), 5) + 0.1 * RNG.normal(size=N),
)
COST = RNG.random(N) - A.T @ RNG.random(2 * N)
CEILING = A @ TRUTH + 0.1
SHIFTS = {
    "kelvin": np.full(N, 290.0),
    "pascals": np.full(N, 101325.0),
    "timestamps": np.full(N, 1.7e9),
    "trend": 1e5 * np.linspace(1, 2, N),
}


def small_case(name):
    """The terms, and the right x."""
    t, edge, level = np.arange(10.0), np.repeat([0.0, 1], 3), 1e5 + np.repeat([0.1, 0.9], 3)
    difference = pylops.FirstDerivative(6, kind="forward")
    return {
        "tiny bound": ((pp.L2(b=np.array([1.0, 2, 3])), pp.Box(lower=1e-8)), [1, 2, 3]),
        "huge bound": ((pp.Box(0, 1e9) + np.array([-10.0]), pp.Box(upper=1), np.eye(1)), [1]),
        "line on a baseline": ((None, pp.L2(b=101325 + 2 * t), np.c_[np.ones(10), t]), [101325, 2]),
        "penalty on a baseline": ((prox.TV1D(0.3), pp.L2(b=1e5 + edge)), level),
        "ball on a baseline": ((prox.TV1D(1), pp.EuclideanBall(1e5 + edge, 0.1 * np.sqrt(6))), level),
        "heavy weight": (
            (pp.L2(b=290 + np.array([0.0, 1, 0, 1, 0, 2])), pp.L1(1e4), difference),
            [290 + 2 / 3] * 6,
        ),
    }[name]


@every_way
@pytest.mark.parametrize(
    "name",
    [
        "tiny bound",
        "huge bound",
        "line on a baseline",
        "penalty on a baseline",
        "ball on a baseline",
        "heavy weight",
    ],
)
def test_small_problems_with_misleading_scales(name, options):
    terms, x = small_case(name)
    result = pdba.solve(pdba.Problem(*terms), niter=500, **options)
    assert result.converged
    np.testing.assert_allclose(result.x, x, atol=1e-3, rtol=0)
    assert name != "heavy weight" or result.objective == pytest.approx(5 / 3, rel=1e-4)


def shifted(name, h):
    """A problem in ``x = h + u``, and cvxpy's objective and constraints in ``u``."""
    u, b, y = cp.Variable(N), B + A @ h, STEPS + h
    bend, misfit = pylops.SecondDerivative(N), cp.sum_squares(A @ u - B) / 2
    bends = cp.norm1(bend.todense() @ u)
    terms, *model = {
        "least squares": ((None, pp.L2(b=b), A), misfit),
        "deviations": ((None, pp.L1(g=b), A), cp.norm1(A @ u - B)),
        "lasso": ((pp.L1(0.1, g=h), pp.L2(b=b), A), misfit + 0.1 * cp.norm1(u)),
        "pursuit": ((pp.L1(g=h), prox.Equals(b[:8]), A[:8]), cp.norm1(u), A[:8] @ u == B[:8]),
        "program": ((pp.Box(h) + COST, pp.Box(upper=CEILING + A @ h), A), COST @ u, u >= 0, A @ u <= CEILING),
        "filter": ((pp.L2(b=y), pp.L1(0.3), bend), cp.sum_squares(u - STEPS) / 2 + 0.3 * bends),
        "tube": ((pp.Box(y - 0.1, y + 0.1), pp.L1(), bend), bends, cp.abs(u - STEPS) <= 0.1),
    }[name]
    return pdba.Problem(*terms), u, model[0], model[1:]


@cache
def plain(name):
    problem, _, objective, constraints = shifted(name, np.zeros(N))
    return minimise(objective, constraints), pdba.solve(problem).niter


@pytest.mark.parametrize("shift", SHIFTS)
@pytest.mark.parametrize(
    "name", ["least squares", "deviations", "lasso", "pursuit", "program", "filter", "tube"]
)
def test_a_baseline_changes_neither_the_answer_nor_the_work(name, shift):
    problem, u, objective, constraints = shifted(name, SHIFTS[shift])
    result, (least, niter) = pdba.solve(problem), plain(name)
    assert result.converged and result.niter <= 2 * niter + 60
    u.value = result.x - SHIFTS[shift]
    assert objective.value == pytest.approx(least, rel=1e-3)
    assert all(np.max(each.violation()) < 1e-3 for each in constraints)


IDLE = {
    "tiny": pp.Box(1e-8),
    "huge": pp.Box(-1e9, 1e9),
    "ball": pp.EuclideanBall(0.0, 1e9),
    "slope": pp.Box(0) + np.full(N, 1e-9),
}


@pytest.mark.parametrize("metric", ["auto", "diagonal"])
@pytest.mark.parametrize("noise", [0.0, 1.0])
@pytest.mark.parametrize("is_f", [True, False])
@pytest.mark.parametrize("idle", IDLE)
def test_an_idle_term_changes_neither_the_answer_nor_the_work(idle, is_f, noise, metric):
    b = A @ TRUTH + noise * (B - A @ TRUTH)
    terms = (IDLE[idle], pp.L2(b=b), A) if is_f else (None, [pp.L2(b=b), IDLE[idle]], [A, pylops.Identity(N)])
    result = pdba.solve(pdba.Problem(*terms), metric=metric)
    assert result.converged and relative_error(result.x, np.linalg.lstsq(A, b)[0]) < 1e-3
    assert result.niter <= 3 * pdba.solve(pdba.Problem(None, pp.L2(b=b), A), metric=metric).niter + 30


def weak(size, gain):
    """An orthonormal matrix, the same with one weak direction in a rotated basis, and data along that."""
    rng = np.random.default_rng(size)
    left, right = (np.linalg.qr(rng.normal(size=(rows, size)))[0] for rows in (2 * size, size))
    return (
        left,
        left * np.r_[np.ones(size - 1), gain] @ right.T,
        left.sum(axis=1) + 0.1 * rng.normal(size=2 * size),
    )


@pytest.mark.parametrize("size", [5, 100])
@pytest.mark.parametrize("f", [None, pp.Box(-1e9, 1e9), pp.L2(sigma=1e-20)], ids=["none", "box", "ridge"])
@pytest.mark.parametrize("misfit", ["L2", "L1"])
def test_a_weak_direction_is_fitted(misfit, f, size):
    left, matrix, b = weak(size, 1e-5)
    residual = left @ cp.Variable(size) - b
    g, model = (
        (pp.L2(b=b), cp.sum_squares(residual) / 2) if misfit == "L2" else (pp.L1(g=b), cp.norm1(residual))
    )
    result = pdba.solve(pdba.Problem(f, g, matrix), niter=1500)
    assert result.converged and result.objective == pytest.approx(minimise(model), rel=1e-3)


def test_a_weak_direction_does_not_delay_the_nearest_minimiser():
    _, matrix, b = weak(5, 1e-5)
    result = pdba.solve(pdba.Problem(None, pp.L2(b=b), matrix), nearest=True, niter=100)
    assert result.converged and relative_error(result.x, np.linalg.lstsq(matrix, b)[0]) < 1e-4


def test_a_weak_direction_shows_where_no_factor_fits(monkeypatch):
    monkeypatch.setattr(linear_systems, "MOST_ENTRIES", 0)
    _, matrix, b = weak(100, 1e-6)
    with pytest.warns(pdba.ConvergenceWarning, match="niter ran out"):
        assert not pdba.solve(pdba.Problem(None, pp.L2(b=b), matrix), tol=1e-3, niter=200).converged


@pytest.mark.parametrize("form", [np.asarray, aslinearoperator])
@pytest.mark.parametrize("gain", [1e4, 1e9])
def test_one_huge_row_does_not_hide_the_others(gain, form):
    rows = np.r_[gain, np.ones(2 * N - 1)]
    result = pdba.solve(
        pdba.Problem(pp.Box(0) + COST, pp.Box(upper=rows * CEILING), form(rows[:, None] * A)), niter=500
    )
    assert result.converged and np.max(A @ result.x - CEILING) < 1e-3
    assert result.objective == pytest.approx(plain("program")[0], rel=1e-3)


def test_a_constant_does_not_loosen_the_test():
    f = pp.Quadratic(pylops.MatrixMult(A.T @ A), -A.T @ B, c=1e12)
    result = pdba.solve(pdba.Problem(f, pp.L1(0.1)))
    value = np.sum((A @ result.x - B) ** 2) / 2 + 0.1 * abs(result.x).sum()
    assert result.converged and value == pytest.approx(plain("lasso")[0], rel=1e-3) and result.gap < 1e-2


@pytest.mark.parametrize("metric", ["auto", "diagonal"])
@pytest.mark.parametrize("tol", [1e-2, 1e-4, 1e-6])
@pytest.mark.parametrize("name", ["deviations", "lasso", "program", "filter"])
def test_the_gap_is_a_fair_estimate(name, tol, metric):
    result = pdba.solve(shifted(name, np.zeros(N))[0], tol=tol, metric=metric)
    assert result.converged and result.gap <= tol * sum(map(abs, result.values.values()))
    assert abs(result.objective - plain(name)[0]) <= 10 * result.gap + 1e-8


@pytest.mark.parametrize("metric", ["auto", "diagonal"])
@pytest.mark.parametrize(
    ("f", "twin"),
    [
        (1.000001 * pp.Huber(1), pp.Huber(1)),
        (pp.Box(lower=0) + np.full(12, 1e-9), pp.Box(lower=0)),
        (pp.EuclideanBall(0.0, 0.5) + np.full(12, 1e-9), pp.EuclideanBall(0.0, 0.5)),
        (pp.Orthogonal(pp.L1(0.3), pylops.Identity(12)), pp.L1(0.3)),
        (pp.Orthogonal(pp.L1(np.linspace(0.1, 1, 12)), pylops.Flip(12)), pp.L1(np.linspace(1, 0.1, 12))),
    ],
    ids=["multiple", "tiny slope", "ball with a slope", "identity frame", "reordering frame"],
)
def test_a_slight_change_of_a_term_costs_little(f, twin, metric):
    matrix = A[:30, :12] * np.logspace(-2, 3, 12)
    result, expected = (
        pdba.solve(pdba.Problem(each, pp.L2(b=B[:30]), matrix), metric=metric) for each in (f, twin)
    )
    assert result.converged and result.niter < 2 * expected.niter <= 400
    assert result.objective == pytest.approx(expected.objective, rel=1e-4)


@pytest.mark.parametrize("metric", ["auto", "diagonal"])
@pytest.mark.parametrize(
    "wrap",
    [
        lambda matrix: aslinearoperator(matrix.T).T,
        lambda matrix: aslinearoperator(pylops.MatrixMult(matrix)),
        lambda matrix: pylops.MatrixMult(matrix).apply_columns(np.arange(12)),
        lambda matrix: pylops.FunctionOperator(matrix.dot, matrix.T.dot, *matrix.shape),
    ],
    ids=["transposed", "in scipy", "columns", "matrix-free"],
)
def test_a_wrapper_around_a_matrix_costs_little(wrap, metric):
    matrix = A[:30, :12] * np.logspace(-2, 3, 12)
    result, expected = (
        pdba.solve(pdba.Problem(pp.L1(0.3), pp.L2(b=B[:30]), each), metric=metric)
        for each in (wrap(matrix), matrix)
    )
    assert result.converged and result.niter < 2 * expected.niter <= 400
    assert result.objective == pytest.approx(expected.objective, rel=1e-4)


@pytest.mark.parametrize("metric", ["auto", "diagonal"])
def test_a_group_of_features_in_different_units(metric):
    rng = np.random.default_rng(4)
    matrix = np.c_[np.ones(30), rng.uniform(20, 70, 30), rng.uniform(2e4, 9e4, 30)]
    b, x = matrix @ [1, 0.05, 2e-5] + 0.3 * rng.normal(size=30), cp.Variable(3)
    units = np.array([1, 1e-2, 1e-5])
    penalty = cp.abs(x[0]) + cp.norm(cp.multiply(units, x)[1:])
    least = minimise(cp.sum_squares(matrix * units @ x - b) / 2 + 1e-3 * penalty)
    result = pdba.solve(
        pdba.Problem(prox.GroupNorm([[0], [1, 2]], 1e-3), pp.L2(b=b), matrix), metric=metric, niter=1000
    )
    assert result.converged and result.objective == pytest.approx(least, rel=1e-4)


def test_a_user_defined_barrier():
    class NegativeLog:
        def prox(self, x, tau):
            return (x + np.sqrt(x * x + 4 * tau)) / 2

        def __call__(self, x):
            return -np.log(x).sum()

    result = pdba.solve(pdba.Problem(NegativeLog(), pp.L2(), 2 * np.eye(3)), tol=1e-8, niter=200)
    assert result.converged and relative_error(result.x, np.full(3, 0.5)) < 1e-7


@pytest.mark.parametrize("shift", ["kelvin", "pascals"])
def test_an_inclusion_on_a_baseline(shift):
    h, skew = SHIFTS[shift], A[:N] - A[:N].T
    rotation = pdba.Resolvent(lambda x, tau: h + np.linalg.solve(np.eye(N) + tau * skew, x - h))
    result = pdba.solve(pdba.Problem(rotation, pp.L2(b=B + A @ h), A), niter=1000)
    assert result.converged and result.gap is None
    assert relative_error(result.x - h, np.linalg.solve(skew + A.T @ A, A.T @ B)) < 1e-3
