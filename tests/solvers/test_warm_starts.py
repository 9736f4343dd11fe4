"""``start=`` and `sweep`."""

import pickle
import signal

import cvxpy as cp
import numpy as np
import pylops
import pyproximal as pp
import pytest

import pdba_ops as pdba
from tests.support.problems import NAMES, case, gradient, minimise

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(60, 120)), RNG.normal(size=60)
IMAGE = np.kron(RNG.random((3, 3)), np.ones((8, 8))) + 0.1 * RNG.normal(size=(24, 24))
WEIGHTS = np.geomspace(10, 1, 8)


def lasso(weight, b=B):
    return pdba.Problem(pp.L1(weight), pp.L2(b=b), A)


def least_lasso_value(weight, b=B):
    x = cp.Variable(120)
    return minimise(cp.sum_squares(A @ x - b) / 2 + weight * cp.norm1(x))


REWRITTEN = {
    "alone": pdba.Problem(pp.TV((24, 24), 0.1), pp.L2(b=IMAGE.ravel())),
    "listed": pdba.Problem(pp.L2(b=IMAGE.ravel()), [pp.L1(0.01), pp.TV((24, 24), 0.1)]),
    "named": pdba.Problem({"u": pp.L2(b=IMAGE.ravel())}, {"tv": pp.TV((24, 24), 0.1)}),
}


@pytest.mark.parametrize("metric", ["auto", "diagonal", "transform", "factorised"])
@pytest.mark.parametrize("name", [*NAMES, *REWRITTEN])
def test_the_same_problem_ends_within_ten_iterations(name, metric):
    problem = REWRITTEN.get(name) or case(name).problem
    first = pdba.solve(problem, metric=metric)
    again = pdba.solve(problem, metric=metric, start=pickle.loads(pickle.dumps(first)))
    assert again.converged and again.niter <= 10
    assert again.objective == pytest.approx(first.objective, rel=2e-4)


@pytest.mark.parametrize("name", REWRITTEN)
def test_the_x_and_y_of_a_pickled_result_are_a_whole_start_too(name):
    first = pickle.loads(pickle.dumps(pdba.solve(REWRITTEN[name], tol=1e-7)))
    assert pdba.solve(REWRITTEN[name], first.x, first.y).niter <= 3 < first.niter


@pytest.mark.parametrize(
    ("weight", "factor"), [(3.1, 1.0), (0.3, 1.0), (3e8, 1e8), (3e-8, 1e-8), (3.0, -1.0)]
)
def test_other_data_and_weights_are_judged_by_the_new_problem(weight, factor):
    result = pdba.solve(lasso(weight, factor * B), start=pdba.solve(lasso(3.0), tol=1e-8))
    assert result.converged
    assert result.objective / factor**2 == pytest.approx(least_lasso_value(weight / abs(factor)), rel=2e-4)


@pytest.mark.parametrize("x0", [None, RNG.normal(size=120)])
def test_a_start_does_not_change_which_minimiser_is_nearest(x0):
    problem, centre = pdba.Problem(None, pdba.prox.Equals(B), A), 0 if x0 is None else x0
    nearest = centre + np.linalg.pinv(A) @ (B - A @ (centre + np.zeros(120)))
    elsewhere = pdba.solve(problem, np.full(120, 5.0), nearest=True)
    result = pdba.solve(problem, x0, nearest=True, start=elsewhere)
    assert result.converged
    np.testing.assert_allclose(result.x, nearest, atol=2e-3)
    assert pdba.solve(problem, x0, nearest=True, start=result).niter <= 10
    paper = pdba.PDBA(problem).solve(x0, tol=1e-3, start=elsewhere)
    np.testing.assert_allclose(paper.x, nearest, atol=2e-2)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"start": np.zeros(120)}, "start is a ndarray"),
        ({"x0": np.zeros(120)}, "start and x0"),
        ({"y0": np.zeros(60), "nearest": True}, "start and y0"),
        ({"start": "other"}, "start is the result of a problem of another form"),
    ],
)
def test_a_start_that_does_not_fit_is_refused(options, complaint):
    start = options.get("start", pdba.solve(lasso(3.0)))
    start = pdba.solve(case("lasso").problem) if isinstance(start, str) else start
    with pytest.raises((TypeError, ValueError), match=complaint):
        pdba.solve(lasso(3.0), **options | {"start": start})


def test_a_sweep_solves_each_weight_in_fewer_iterations():
    results = pdba.sweep(lasso, WEIGHTS, metric="diagonal")
    assert all(result.converged for result in results)
    expected = [least_lasso_value(weight) for weight in WEIGHTS]
    assert [result.objective for result in results] == pytest.approx(expected, rel=2e-4)
    cold = [pdba.solve(lasso(weight), metric="diagonal") for weight in WEIGHTS]
    assert sum(result.niter for result in results) < sum(result.niter for result in cold)


def test_a_sweep_keeps_the_shape_of_x0_and_shows_one_bar(capsys):
    def denoising(weight):
        return pdba.Problem(pp.L2(b=IMAGE.ravel()), pp.L21(2, weight), gradient((24, 24)))

    results = pdba.sweep(denoising, (weight for weight in (0.1, 0.2, 0.3)), x0=IMAGE, show=True)
    assert [result.x.shape for result in results] == [(24, 24)] * 3
    shown = capsys.readouterr().err
    assert "3/3" in shown and shown.count("\n") == 1


def test_a_sweep_stays_nearest_to_x0():
    def equations(level):
        return pdba.Problem(None, pdba.prox.Equals(level), np.ones((1, 2)))

    results = pdba.sweep(equations, [0.0, 2.0, 8.0], x0=np.array([1.0, -1.0]), nearest=True)
    np.testing.assert_allclose([result.x for result in results], [[1, -1], [2, 0], [5, 3]], atol=5e-3)


@pytest.mark.filterwarnings("ignore:Not converged")
@pytest.mark.parametrize("where", ["solve", "make_problem"])
def test_ctrl_c_keeps_the_finished_results(where):
    made = []

    def interrupt_the_third(place):
        if place == where and len(made) == 3:
            signal.raise_signal(signal.SIGINT)

    def make(weight):
        made.append(weight)
        interrupt_the_third("make_problem")
        return lasso(weight)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.warns(pdba.ConvergenceWarning, match="first 2 of 8"):
            results = pdba.sweep(make, WEIGHTS, callback=lambda x: interrupt_the_third("solve"))
    finally:
        signal.signal(signal.SIGINT, before)
    assert [result.converged for result in results] == [True, True]


def test_an_error_in_a_sweep_keeps_the_finished_results():
    with pytest.raises(ValueError, match=r"(?s)negative.*weights\[2\]") as caught:
        pdba.sweep(lasso, [3.0, 2.0, -1.0])
    assert [result.converged for result in caught.value.results] == [True, True]


def test_a_failed_solve_does_not_start_the_next():
    def boxes(lower):
        return pdba.Problem(pp.Box(0, 1), [pp.Box(lower, 5), pp.L2(b=np.ones(3))], [pylops.Identity(3)] * 2)

    with pytest.warns(pdba.ConvergenceWarning, match="infeasible"):
        results = pdba.sweep(boxes, [0.0, 2.0, 0.5])
    assert [result.status.name for result in results] == ["CONVERGED", "INFEASIBLE", "CONVERGED"]


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ((lasso(1.0), [1.0]), "make_problem is a Problem"),
        ((lasso, 1.0), "weights is 1.0"),
        ((str, [1]), "returned a str"),
    ],
)
def test_a_wrong_sweep_is_refused(arguments, complaint):
    with pytest.raises(TypeError, match=complaint):
        pdba.sweep(*arguments)


def test_the_values_add_up_to_the_objective():
    f, g = {"w": pp.L1(2.0), "spikes": None}, {"fit": pp.Sum([pp.L2(b=B), pp.Box(-9, 9)])}
    result = pdba.solve(pdba.Problem(f, g, {"fit": {"w": A, "spikes": A[:, :2]}}))
    misfit = A @ result.x["w"] + A[:, :2] @ result.x["spikes"] - B
    assert result.values == pytest.approx(
        {"w": 2 * np.abs(result.x["w"]).sum(), "spikes": 0, "fit": misfit @ misfit / 2}
    )
    assert sum(result.values.values()) == pytest.approx(result.objective, rel=1e-14)
    assert list(pdba.solve(case("inpainting").problem).values) == ["f", "g[0]", "g[1]"]


def test_a_far_lighter_weight_does_not_throw_a_warm_start_away():
    rng, units = np.random.default_rng(2), np.logspace(-2, 4, 30)
    matrix = rng.normal(size=(100, 30)) * units + np.logspace(0, 4, 30)
    truth = rng.normal(size=30) / units

    def lasso(weight):
        return pdba.Problem(pp.L1(weight), pp.L2(b=matrix @ truth), matrix)

    result = pdba.sweep(lasso, [1e2, 1e-3, 1e-8], niter=200)[-1]
    assert result.converged and result.objective == pytest.approx(1e-8 * np.abs(truth).sum(), rel=1e-3)
