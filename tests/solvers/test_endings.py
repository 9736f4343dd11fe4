"""Every way in which a solve ends."""

import signal
import time

import numpy as np
import pylops
import pyproximal as pp
import pytest
from pylops.optimization import callback as pylops_callbacks
from pyproximal.optimization.callback import ModelUpdateCallback

import pdba_ops as pdba
from pdba_ops import Status
from tests.support.problems import case, gradient

RNG = np.random.default_rng(6)
TALL, WIDE, B = RNG.normal(size=(30, 12)), RNG.normal(size=(8, 20)), RNG.normal(size=30)
TV = case("denoising").problem
both_solvers = pytest.mark.parametrize("solver", [pdba.ProjectiveSplitting, pdba.PDBA])


def hopeless(kind, dtype, unit):
    tall, wide, b = TALL.astype(dtype), WIDE.astype(dtype), (unit * B).astype(dtype)
    positive = pp.Box(0, np.inf)
    return {
        "boxes": (pp.Box(0, unit), pp.Box(2 * unit, 3 * unit), np.eye(5, dtype=dtype)),
        "balls": (pp.EuclideanBall(b, unit), pp.EuclideanBall(-b, unit), np.eye(30, dtype=dtype)),
        "equations": (pp.L1(), pp.Box(b, b), tall),
        "signs": (positive + b[:20], pp.Box(-np.inf, -unit), np.abs(wide)),
        "two g": (None, [pp.L2(b=b), pp.Box(-np.inf, 0), pp.Box(unit, np.inf)], [tall, tall[:3], tall[:3]]),
        "line": (pp.Box(-np.inf, np.inf) + b[:20], pp.L2(b=b[:8]), wide),
        "cone": (
            positive + (-np.abs(b[:20])),
            pp.Box(-np.inf, unit),
            wide - wide.mean(axis=1, keepdims=True),
        ),
        "weak penalty": (pp.L1(0.1 * unit) + b[:12], pp.L1(0.01 * unit), tall),
    }[kind]


@pytest.mark.parametrize(("dtype", "unit"), [("float64", 1.0), ("float64", 1e-7), ("float32", 1.0)])
@pytest.mark.parametrize(
    "kind", ["boxes", "balls", "equations", "signs", "two g", "line", "cone", "weak penalty"]
)
def test_a_problem_without_a_solution_gets_its_own_status(kind, dtype, unit):
    status = Status.UNBOUNDED if kind in ("line", "cone", "weak penalty") else Status.INFEASIBLE
    with pytest.warns(pdba.ConvergenceWarning, match=status.value):
        result = pdba.solve(pdba.Problem(*hopeless(kind, dtype, unit)))
    assert result.status is status and result.niter <= 1000 and np.isfinite(result.x).all()


@pytest.mark.parametrize(
    ("kind", "status"),
    [("boxes", Status.INFEASIBLE), ("equations", Status.INFEASIBLE), ("line", Status.UNBOUNDED)],
)
def test_pdba_recognises_them_too(kind, status):
    with pytest.warns(pdba.ConvergenceWarning):
        assert pdba.PDBA(pdba.Problem(*hopeless(kind, "float64", 1.0))).solve(niter=2000).status is status


@pytest.mark.filterwarnings("ignore::pdba_ops.ConvergenceWarning")
@both_solvers
@pytest.mark.parametrize(
    "terms",
    [
        (pp.L1(), pp.Box(1, 1), np.diag([1, 1e-3, 1e-7])),
        (None, pp.Box(np.array([0, 1.0]), np.array([0, 1.0])), np.array([[1, 1], [1, 1 + 1e-6]])),
        (pp.Box(0, 1e8) + (-np.ones(2)), pp.L1(), np.array([[1.0, -1]])),
        (pp.L2(q=np.ones(2), sigma=1e-8), pp.L2(b=np.ones(1)), np.array([[1.0, -1]])),
        (pp.EuclideanBall(0.0, 1.0) + np.array([0, 1.0]), pp.Box(1, 2), np.array([[1.0, 0]])),
    ],
)
def test_slow_problems_raise_no_false_alarm(terms, solver):
    status = solver(pdba.Problem(*terms)).solve(niter=850).status
    assert status in (Status.CONVERGED, Status.ITERATION_LIMIT, Status.PRECISION_LIMIT)


def ill_conditioned(weakest):
    left, _, right = np.linalg.svd(TALL, full_matrices=False)
    return left * np.logspace(0, np.log10(weakest), 12) @ right


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(("dtype", "level"), [("float64", 0.0), ("float64", 1e5), ("float32", 0.0)])
def test_infeasibility_is_proved_behind_an_ill_conditioned_matrix(dtype, level):
    matrix = ill_conditioned(1e-5 if dtype == "float64" else 1e-2)
    b = (B + matrix @ np.full(12, level)).astype(dtype)
    problem = pdba.Problem(None, [pp.Box(upper=b), pp.Box(lower=b + 1)], [matrix.astype(dtype)] * 2)
    with pytest.warns(pdba.ConvergenceWarning, match=r"see g\[0\], g\[1\]"):
        assert pdba.solve(problem, niter=500).status is Status.INFEASIBLE


@pytest.mark.filterwarnings("ignore::pdba_ops.ConvergenceWarning")
def test_a_long_way_down_is_not_unbounded():
    # The slope is outweighed only at a distance of 1e7.
    matrix = ill_conditioned(1e-7)
    slope = matrix.T @ np.sign(B) / 2
    problem = pdba.Problem(pp.Box(-np.inf, np.inf) + slope, pp.L1(g=B), matrix)
    assert pdba.solve(problem, niter=500).status is not Status.UNBOUNDED


def test_a_problem_that_is_infeasible_is_not_called_unbounded():
    f, g = pp.Box(0, np.inf) + np.array([-1.0, 0]), pp.Box(upper=-1)
    with pytest.warns(pdba.ConvergenceWarning):
        assert pdba.solve(pdba.Problem(f, g, np.array([[0.0, 1]]))).status is Status.INFEASIBLE


@pytest.mark.parametrize("nearest", [False, True])
def test_a_domain_that_is_never_reached(nearest):
    problem = pdba.Problem(pp.Box(0), pdba.prox.Poisson([1, 4]), np.array([[0.0], [1]]))
    with pytest.warns(pdba.ConvergenceWarning, match="infinite"):
        result = pdba.solve(problem, nearest=nearest)
    assert result.status is Status.INFEASIBLE and result.objective == np.inf and result.niter <= 50


@both_solvers
def test_running_out_of_iterations_is_said_three_ways(solver):
    with pytest.warns(pdba.ConvergenceWarning, match="niter") as caught:
        result = solver(TV).solve(niter=5)
    assert caught[0].filename == __file__
    assert result.status is Status.ITERATION_LIMIT and not result.converged
    assert (
        result.niter == len(result.history) == 5 and max(result.primal_residual, result.dual_residual) > 1e-4
    )
    assert "iteration limit" in repr(result) and len(repr(result).splitlines()) == 4


@pytest.mark.filterwarnings("error")
@both_solvers
def test_tol_zero_runs_every_iteration_in_silence(solver):
    running = solver(TV)
    assert running.solve(tol=0, niter=300).niter == 300
    assert running.run(7).niter == 307


@both_solvers
def test_an_exact_solution_ends_even_tol_zero(solver):
    result = solver(pdba.Problem(pp.L1(), pp.L2(), TALL)).solve(tol=0)
    assert result.converged and result.niter == 1


def test_a_broken_constraint_makes_the_objective_infinite():
    assert pdba.solve(case("inpainting").problem, tol=0, niter=1).objective == np.inf


@pytest.mark.parametrize("name", ["lasso", "denoising", "inpainting"])
@pytest.mark.parametrize(("dtype", "tol"), [("float32", 1e-9), ("float64", 1e-18)])
def test_a_tolerance_below_the_precision_is_named(name, dtype, tol):
    with pytest.warns(pdba.ConvergenceWarning, match=f"too fine for {dtype}"):
        result = pdba.solve(case(name, dtype).problem, tol=tol)
    assert result.status is Status.PRECISION_LIMIT and result.niter < 5000
    assert result.objective == pytest.approx(case(name, dtype).objective, rel=1e-5)


def test_the_time_limit():
    result = pdba.solve(TV, tol=0, time_limit=0.05, callback=lambda x: time.sleep(0.03))
    assert result.status is Status.TIME_LIMIT and 1 <= result.niter <= 2


@both_solvers
def test_the_callback_sees_copies_and_can_stop(solver):
    seen = []

    def watch(x):
        seen.append(x.copy())
        x[:] = np.nan
        return len(seen) == 4

    result = solver(TV).solve(callback=watch)
    assert result.status is Status.STOPPED and result.niter == 4
    np.testing.assert_array_equal(result.x, seen[-1])


class Failing:
    """0.5 |x|^2, until its prox is told to fail."""

    failure = None

    def prox(self, x, tau):
        return self.failure(x) if self.failure else x / (1 + tau)


def interrupt(x):
    raise KeyboardInterrupt


@both_solvers
@pytest.mark.parametrize("backend", ["numpy", "compiled"])
@pytest.mark.parametrize(
    ("failure", "status"), [(lambda x: x * np.nan, Status.NOT_FINITE), (interrupt, Status.INTERRUPTED)]
)
def test_a_failure_in_mid_run_keeps_the_last_good_point(failure, status, backend, solver):
    term = Failing()
    problem = pdba.Problem(pp.L2(b=B), [pp.L1(0.1), term], [gradient((5, 6)), TALL.T])
    running = solver(problem, backend=backend)
    good = running.solve(tol=0, niter=8)
    term.failure = failure
    with pytest.warns(pdba.ConvergenceWarning):
        result = running.run(5)
    assert result.status is status and result.niter == 8
    assert ("g[1] returned NaN" in result.message) == (status is Status.NOT_FINITE)
    np.testing.assert_array_equal(np.r_[result.x, *result.y], np.r_[good.x, *good.y])
    term.failure = None
    np.testing.assert_array_equal(running.run(5).x, solver(problem, backend=backend).solve(tol=0, niter=13).x)


@pytest.fixture
def usual_handler():
    """A test run in the background inherits a SIGINT that is ignored."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


def test_ctrl_c_waits_for_the_end_of_the_iteration(usual_handler):
    with pytest.warns(pdba.ConvergenceWarning, match="interrupted"):
        result = pdba.solve(TV, callback=lambda x: signal.raise_signal(signal.SIGINT))
    assert result.status is Status.INTERRUPTED and result.niter == 1
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_handler_that_a_callback_installs_is_kept(usual_handler):
    def handler(number, frame):
        pass

    def install(x):
        signal.signal(signal.SIGINT, handler)

    pdba.solve(TV, tol=0, niter=3, callback=install)
    assert signal.getsignal(signal.SIGINT) is handler


@both_solvers
def test_the_history_holds_what_was_asked_for(solver):
    seen, running = [], solver(TV)
    result = running.solve(tol=0, niter=6, record=["objective", "distance"], callback=seen.append)
    (f,), (g,) = TV._f.terms, TV._g.terms
    np.testing.assert_allclose(result.history.objective, [f(x) + g(gradient((5, 6)).matvec(x)) for x in seen])
    assert result.history.distance[-1] == pytest.approx(np.linalg.norm(np.r_[running.iterate]))
    assert result.history.attraction_gain is None


@both_solvers
def test_pylops_callbacks_work(solver):
    metrics = pylops_callbacks.MetricsCallback(case("denoising").x, which=("mse",))
    settled = ModelUpdateCallback(1e-2)
    for _ in range(2):
        metrics.metrics["mse"].clear()
        result = solver(TV).solve(tol=0, callback=[metrics, settled, pylops_callbacks.CostNanInfCallback()])
        assert result.status is Status.STOPPED and len(metrics.metrics["mse"]) == result.niter > 2
        assert metrics.metrics["mse"][-1] == pytest.approx(
            pylops.utils.metrics.mse(case("denoising").x, result.x)
        )


def test_show_draws_a_progress_bar(capsys):
    pdba.solve(TV)
    assert capsys.readouterr() == ("", "")
    pdba.solve(TV, show=True)
    assert "residual" in capsys.readouterr().err
