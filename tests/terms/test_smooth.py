"""Functions known by their gradient, against cvxpy and against the terms that have a prox."""

import copy
import pickle
from functools import cache, partial

import cvxpy as cp
import numpy as np
import pylops
import pyproximal as pp
import pytest
from scipy.special import expit, logsumexp, softmax

import pdba_ops as pdba
from pdba_ops import Smooth
from pdba_ops.adapters.terms import expand
from pdba_ops.backends import ITERATE, OUTPUT
from pdba_ops.backends.sums import DEPTH, RESIDUAL, STEP
from pdba_ops.methods.paper import paper_cut
from pdba_ops.terms import with_ridge
from tests.backends.tools import NAMES, cut, dense_links, entry_steps, form_of, keep, some_steps, started
from tests.support.problems import draw

pytestmark = pytest.mark.filterwarnings("ignore::pdba_ops.ConvergenceWarning")

RNG = np.random.default_rng(0)
A = RNG.standard_normal((30, 6))
B = A @ RNG.standard_normal(6) + RNG.standard_normal(30)
SIGNS, COUNTS = np.sign(B), RNG.poisson(np.exp(B / 2))
CLASSES = np.eye(3)[RNG.integers(3, size=10)]
ZERO, WEIGHT = np.zeros(6), 0.7

# The gradient, the value, and the same in cvxpy.
LOSSES = {
    "squares": (lambda z: z - B, lambda z: np.sum((z - B) ** 2) / 2, lambda z: cp.sum_squares(z - B) / 2),
    "logistic": (
        lambda z: -SIGNS * expit(-SIGNS * z),
        lambda z: np.logaddexp(0, -SIGNS * z).sum(),
        lambda z: cp.sum(cp.logistic(-cp.multiply(SIGNS, z))),
    ),
    "softmax": (
        lambda z: softmax(z.reshape(10, 3), axis=1) - CLASSES,
        lambda z: logsumexp(z.reshape(10, 3), axis=1).sum() - CLASSES.ravel() @ z,
        lambda z: cp.sum(cp.log_sum_exp(cp.reshape(z, (10, 3), "C"), axis=1)) - CLASSES.ravel() @ z,
    ),
    "huber": (
        lambda z: np.clip(z - B, -0.3, 0.3),
        lambda z: np.where(abs(z - B) < 0.3, (z - B) ** 2 / 2, 0.3 * abs(z - B) - 0.045).sum(),
        lambda z: cp.sum(cp.huber(z - B, 0.3)) / 2,
    ),
    "poisson": (
        lambda z: np.exp(z) - COUNTS,
        lambda z: np.sum(np.exp(z) - COUNTS * z),
        lambda z: cp.sum(cp.exp(z)) - COUNTS @ z,
    ),
    "quartic": (
        lambda z: (z - B) ** 3,
        lambda z: np.sum((z - B) ** 4) / 4,
        lambda z: cp.sum((z - B) ** 4) / 4,
    ),
}


@cache
def minimiser(loss):
    x = cp.Variable(6)
    objective = cp.Minimize(LOSSES[loss][2](A @ x) + WEIGHT * cp.norm1(x))
    cp.Problem(objective).solve(cp.CLARABEL)
    return x.value


def objective(loss, x):
    return LOSSES[loss][1](A @ x) + WEIGHT * np.abs(x).sum()


def regression(loss, place="g", has_value=True, unit=1.0, height=1.0, baseline=0.0):
    """The loss with an L1 penalty, times ``height``, whose minimiser is ``unit * minimiser + baseline``."""
    gradient, value, _ = LOSSES[loss]
    inner = A if place != "g" else pylops.Identity(30)
    shift = baseline if place != "g" else baseline * A.sum(axis=1)
    smooth = Smooth(
        lambda x: height / unit * (inner.T @ np.ravel(gradient(inner @ ((x - shift) / unit)))),
        (lambda x: height * value(inner @ ((x - shift) / unit))) if has_value else None,
    )
    penalty = pp.L1(WEIGHT * height / unit, g=np.full(6, baseline) if baseline else None)
    if place == "f":
        return pdba.Problem(smooth, penalty, np.eye(6))
    return pdba.Problem(penalty, smooth, A if place == "g" else np.eye(6))


def assert_solves(loss, result, x=None, tol=1e-6):
    assert result.status is pdba.Status.CONVERGED
    least = objective(loss, minimiser(loss))
    assert objective(loss, result.x if x is None else x) - least <= 3 * tol * abs(least)


@pytest.mark.parametrize("metric", ["diagonal", "factorised"])
@pytest.mark.parametrize("has_value", [True, False])
@pytest.mark.parametrize("place", ["f", "g", "whole g"])
@pytest.mark.parametrize("loss", LOSSES)
def test_regression_agrees_with_cvxpy(loss, place, has_value, metric):
    result = pdba.solve(regression(loss, place, has_value), tol=1e-6, metric=metric)
    assert_solves(loss, result)
    if has_value:
        assert result.objective == pytest.approx(objective(loss, result.x))
    else:
        assert result.objective is None and result.gap is None


@pytest.mark.parametrize("has_value", [True, False])
@pytest.mark.parametrize("place", ["f", "g"])
@pytest.mark.parametrize("loss", ["squares", "logistic", "poisson", "huber"])
@pytest.mark.parametrize(
    ("unit", "height", "baseline"), [(1e-9, 1, 0), (1e9, 1, 0), (1, 1e-9, 0), (1, 1e9, 0), (1, 1, 1e6)]
)
def test_units_and_baselines_do_not_matter(loss, place, has_value, unit, height, baseline):
    problem = regression(loss, place, has_value, unit, height, baseline)
    result = pdba.solve(problem, tol=1e-5, niter=1000, metric="diagonal")
    assert_solves(loss, result, (result.x - baseline) / unit, 1e-5)


@pytest.mark.parametrize("backend", NAMES)
@pytest.mark.parametrize("place", ["f", "g"])
def test_single_precision(place, backend):
    seen, (gradient, value, _) = [], LOSSES["poisson"]
    inner = np.float32(A if place == "f" else np.eye(30))

    def single(x):
        seen.append(x.dtype)
        return inner.T @ np.float32(gradient(inner @ x))

    smooth = Smooth(single, lambda x: np.float32(value(inner @ x)))
    problem = pdba.Problem(smooth, pp.L1(WEIGHT)) if place == "f" else pdba.Problem(pp.L1(WEIGHT), smooth, A)
    result = pdba.solve(problem, np.float32(ZERO), backend=backend, metric="diagonal")
    assert_solves("poisson", result, tol=1e-4)
    assert (
        set(seen[1:]) == {result.x.dtype} == {np.dtype("float32")}
    )  # the first call comes before the dtype is known


@pytest.mark.parametrize("place", ["f", "g"])
def test_pdba_takes_it(place):
    result = pdba.PDBA(regression("logistic", place)).solve(niter=1500, tol=0)
    assert np.linalg.norm(result.x - minimiser("logistic")) < 0.02 * np.linalg.norm(minimiser("logistic"))


@pytest.mark.parametrize("start", [30.0, 300.0, -1e4])
@pytest.mark.parametrize("place", ["f", "g"])
def test_a_start_where_the_gradient_is_huge_or_overflows(place, start):
    assert_solves("poisson", pdba.solve(regression("poisson", place), ZERO + start, tol=1e-6))


@pytest.mark.parametrize("metric", ["diagonal", "factorised"])
def test_a_gradient_that_is_nan_outside_its_domain(metric):
    smooth = Smooth(lambda x: np.where(x > 0, abs(B) - 1 / x, np.nan), lambda x: abs(B) @ x - np.log(x).sum())
    for problem in (pdba.Problem(smooth, pp.L1()), pdba.Problem(pp.L1(), smooth)):
        result = pdba.solve(problem, -np.ones(30), tol=1e-8, metric=metric)
        assert result.status is pdba.Status.CONVERGED
        np.testing.assert_allclose(result.x, 1 / (1 + abs(B)), rtol=1e-5)


def test_a_gradient_that_is_never_finite_is_named():
    with pytest.raises(FloatingPointError, match="The gradient of Smooth returned NaN"):
        Smooth(lambda x: x * np.nan).prox(ZERO, 1.0)
    result = pdba.solve(pdba.Problem(pp.L1(), dict(fit=Smooth(lambda x: x * np.nan))), ZERO)
    assert result.status is not pdba.Status.CONVERGED and "The gradient of" in result.message
    assert "fit" in result.message


def square(b):
    return Smooth(partial(np.add, -b), lambda x: np.sum(abs(x - b) ** 2) / 2)


WRAPPERS = {
    "bare": lambda term, b: term(b),
    "multiple": lambda term, b: 2.5 * term(b),
    "linear": lambda term, b: term(b) + b[::-1],
    "precomposition": lambda term, b: term(b).precomposition(-3.0, b[::-1]),
    "sum": lambda term, b: pp.Sum([term(b), pp.L1(0.3), term(2 * b)]),
    "stack": lambda term, b: pp.VStack([pp.L1(0.3), term(b[2:])], nn=[2, 4]),
    "frame": lambda term, b: pp.Orthogonal(term(b), pylops.Flip(6, dtype=b.dtype)),
}


@pytest.mark.parametrize(("dtype", "backend"), [("float64", "compiled"), ("complex128", "numpy")])
@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_wrapped_it_equals_the_stock_term(wrapper, dtype, backend):
    b, other = draw(np.random.default_rng(1), dtype, 6), pp.L1(0.2, g=B)
    found = []
    for term in (square, lambda b: pp.L2(b=b)):
        wrapped = WRAPPERS[wrapper](term, b)
        problem = pdba.Problem(
            dict(x=wrapped, w=term(b)),
            dict(fit=other, own=wrapped),
            dict(
                fit=dict(x=A * np.geomspace(0.1, 10, 6), w=A), own=dict(w=np.diag(np.geomspace(0.1, 10, 6)))
            ),
        )
        found.append(
            pdba.solve(problem, dict(x=0 * b, w=0 * b), tol=1e-8, backend=backend, metric="diagonal")
        )
        assert found[-1].status is pdba.Status.CONVERGED
    assert found[0].values == pytest.approx(found[1].values, rel=1e-5)
    np.testing.assert_allclose(found[0].x["w"], found[1].x["w"], atol=1e-5)


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("wrapper", [name for name in WRAPPERS if name not in ("sum", "stack")])
def test_forward_steps_end_at_the_exact_prox_of_a_nearby_point(wrapper, dtype):
    b, x, start, centre = (draw(np.random.default_rng(seed), dtype, 6) for seed in range(4))
    smooth, exact = (
        with_ridge(expand(WRAPPERS[wrapper](term, b), "f", 6, dtype)[0].term, 0.4, centre)
        for term in (square, lambda b: pp.L2(b=b))
    )
    u, error = smooth.forward_steps(x.copy(), 0.05, start, start, 0.9)
    error = 0 if error is None else error
    assert np.linalg.norm(error) <= 0.9 * np.linalg.norm(u - start)
    np.testing.assert_allclose(exact.prox(x + error, 0.05), u, atol=1e-13)
    np.testing.assert_allclose(smooth.prox(x.copy(), 7.0), exact.prox(x.copy(), 7.0), atol=1e-13)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("at", [OUTPUT, ITERATE])
def test_the_cut_follows_its_definition(name, at):
    gradient = LOSSES["quartic"][0]
    form = form_of(Smooth(np.sinh), Smooth(gradient), A, name=name)
    backend, steps, factors = started(form, name), some_steps(form), entry_steps(form)
    backend.set_entry_steps(factors)
    keep(backend)
    backend.accuracy, (p, v), (L,) = 0.3, np.split(backend.iterate.copy(), [6]), dense_links(form)
    sums, phi = (cut(backend, steps), None) if at == OUTPUT else paper_cut(backend, steps)
    (a, dual), b = np.split(backend.output, [6]), backend.kept_points[6:]
    normal = np.r_[np.sinh(a) + L.T @ dual, b - L @ a]
    depth = (p - a) @ (np.sinh(a) + L.T @ v) + (L @ p - b) @ (dual - v)
    np.testing.assert_allclose(dual, gradient(b), atol=1e-12)
    np.testing.assert_allclose(backend.kept_residual, normal, atol=1e-12)
    assert abs(backend.shortfall()) > 1e-3
    assert depth == pytest.approx(sums[:, DEPTH].sum() - backend.shortfall() if phi is None else phi)
    if at == OUTPUT:
        move = np.r_[steps[0] * factors[0], steps[1] * factors[1]] * normal
        assert sums[:, RESIDUAL] @ sums[:, STEP] == pytest.approx(move @ normal)
        backend.relax(0.7)
        np.testing.assert_allclose(backend.iterate, np.r_[p, v] - 0.7 * move, atol=1e-12)


def test_a_complex_gradient_makes_the_unknown_complex():
    matrix, b = A + 1j * A[::-1], B + 1j * B[::-1]
    smooth = Smooth(lambda x: matrix.conj().T @ (matrix @ x - b))
    result = pdba.solve(pdba.Problem(smooth, pp.L2(), np.eye(6)), tol=1e-8)
    expected = np.linalg.solve(matrix.conj().T @ matrix + np.eye(6), matrix.conj().T @ b)
    np.testing.assert_allclose(result.x, expected, atol=1e-6)
    with pytest.raises(TypeError, match="gradient of f returned complex values.*complex x0"):
        pdba.solve(pdba.Problem(smooth), ZERO)


@pytest.mark.parametrize("place", ["f", "g"])
def test_the_nearest_minimiser(place):
    wide, b, start = A.T, B[:6], B[::-1]
    whole = Smooth(lambda x: wide.T @ (wide @ x - b))
    problem = pdba.Problem(whole) if place == "f" else pdba.Problem(None, square(b), wide)
    result = pdba.solve(problem, start, nearest=True, tol=1e-5, niter=1000)
    assert result.status is pdba.Status.CONVERGED
    np.testing.assert_allclose(result.x, start + np.linalg.pinv(wide) @ (b - wide @ start), atol=1e-3)


SOLVERS = {
    "diagonal": partial(pdba.ProjectiveSplitting, metric="diagonal"),
    "factorised": partial(pdba.ProjectiveSplitting, metric="factorised"),
    "nearest": partial(pdba.ProjectiveSplitting, nearest=True),
    "paper": pdba.PDBA,
}


@pytest.mark.parametrize("backend", NAMES)
@pytest.mark.parametrize("place", ["f", "g"])
@pytest.mark.parametrize("kind", SOLVERS)
def test_a_checkpoint_and_a_copy_go_on_bit_for_bit(kind, place, backend, tmp_path):
    first, resumed = (SOLVERS[kind](regression("poisson", place), backend=backend) for _ in range(2))
    first.solve(niter=13, tol=0)
    first.save(tmp_path / "run.npz")
    resumed.load(tmp_path / "run.npz")
    results = []
    for solver in (copy.deepcopy(first), first, resumed):
        for _ in range(9):
            solver.step()
        results.append(np.concatenate(solver.iterate))
    assert np.array_equal(results[0], results[1]) and np.array_equal(results[1], results[2])


def test_it_can_be_pickled():
    solver = pdba.ProjectiveSplitting(pdba.Problem(pp.L2(b=B), Smooth(np.sinh)), metric="diagonal")
    solver.solve(niter=3, tol=0)
    twin = pickle.loads(pickle.dumps(solver))
    solver.step(), twin.step()
    assert np.array_equal(solver.iterate[0], twin.iterate[0])


def test_functions_may_overwrite_their_argument_and_reuse_a_buffer():
    (gradient, value, _), buffer = LOSSES["poisson"], np.empty(30)

    def careless(function, z):
        buffer[:], z[:] = function(z), np.nan
        return buffer if function is gradient else buffer[0]

    smooths = Smooth(partial(careless, gradient), partial(careless, value)), Smooth(gradient, value)
    first, second = (pdba.solve(pdba.Problem(pp.L1(WEIGHT), each, A)) for each in smooths)
    assert np.array_equal(first.x, second.x) and first.objective == second.objective


@pytest.mark.parametrize("lipschitz", [1e-12, 10.0, 1e20])
@pytest.mark.parametrize("loss", ["logistic", "softmax"])
def test_a_lipschitz_constant_is_only_a_guess(loss, lipschitz):
    problem = pdba.Problem(pp.L1(WEIGHT), Smooth(*LOSSES[loss][:2], lipschitz), A)
    assert_solves(loss, pdba.solve(problem, tol=1e-6, metric="diagonal"))


def test_an_iteration_takes_a_few_gradients():
    calls = []
    smooth = Smooth(lambda z: calls.append(1) or LOSSES["logistic"][0](z))
    solver = pdba.ProjectiveSplitting(pdba.Problem(pp.L1(WEIGHT), smooth, A), metric="diagonal")
    solver.setup()
    calls.clear()
    for _ in range(20):
        solver.step()
    assert len(calls) <= 5 * 20


def test_a_loss_without_a_minimiser_is_not_called_unbounded():
    signs = np.sign(A @ np.ones(6))
    smooth = Smooth(lambda x: A.T @ (-signs * expit(-signs * (A @ x))))
    assert pdba.solve(pdba.Problem(smooth), ZERO, niter=120).status is not pdba.Status.UNBOUNDED


def test_a_gradient_that_jumps_gives_no_false_answer():
    smooth = Smooth(lambda x: A.T @ np.sign(A @ x - B))
    result = pdba.solve(pdba.Problem(smooth, pp.L1(WEIGHT)), ZERO, niter=30, metric="diagonal")
    assert result.status is not pdba.Status.CONVERGED


FAULTS = {
    "sign": (lambda g, z: -g, "(not monotone|disagrees with the value)"),
    "double": (lambda g, z: 2 * g, "disagrees with the value"),
    "half": (lambda g, z: g / 2, "disagrees with the value"),
    "ridge": (lambda g, z: g + 0.1 * z, "disagrees with the value"),
    "linear": (lambda g, z: g + 0.1, "disagrees with the value"),
}


@pytest.mark.parametrize(("unit", "dtype"), [(1, "f"), (1, "d"), (1e-9, "d"), (1e9, "d")])
@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("loss", LOSSES)
def test_a_wrong_gradient_is_refused_by_name(loss, fault, unit, dtype):
    (gradient, value, _), (spoil, reason) = LOSSES[loss], FAULTS[fault]
    if (loss, dtype) == ("quartic", "f") and fault in ("ridge", "linear"):
        pytest.skip("float32 needs steps so long that a fault of a hundredth hides between the two slopes")
    smooth = Smooth(lambda z: spoil(np.ravel(gradient(z / unit)), z / unit) / unit, lambda z: value(z / unit))
    with pytest.raises(ValueError, match=f"fit.*{reason}"):
        pdba.solve(pdba.Problem(pp.L1(WEIGHT / unit), dict(fit=smooth), A), ZERO.astype(dtype))


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("loss", LOSSES)
def test_a_wrong_sign_is_refused_without_a_value(loss, unit):
    smooth = Smooth(lambda z: -LOSSES[loss][0](z / unit))
    with pytest.raises(ValueError, match="g: the gradient is not monotone"):
        pdba.solve(pdba.Problem(pp.L1(WEIGHT), smooth, A))


def test_a_concave_stretch_is_found_during_the_run():
    smooth = Smooth(lambda x: np.where(x > 50, 100 - x, x))
    solver = pdba.ProjectiveSplitting(pdba.Problem(pp.L2(b=ZERO + 80, sigma=9.0), smooth), metric="diagonal")
    with pytest.raises(ValueError, match="g: the gradient is not monotone"):
        solver.solve(ZERO)


@pytest.mark.parametrize("dtype", ["f", "d"])
@pytest.mark.parametrize("unit", [1e-6, 1, 1e9])
@pytest.mark.parametrize(
    ("gradient", "value"),
    [
        (lambda z: np.tanh(z) + z, lambda z: np.sum(np.log(np.cosh(z)) + z * z / 2)),
        (lambda z: (z + 1e3) - 1e3, lambda z: np.sum((z + 1e3) ** 2 - 2e3 * z) / 2),
        (lambda z: z - z.mean(), lambda z: (z @ z - z.sum() ** 2 / z.size) / 2),
        (lambda z: np.float32(expit(z)) - 0.5, lambda z: np.float32(np.sum(np.logaddexp(0, z) - z / 2))),
        (lambda z: np.ones_like(z), lambda z: 1e12 + z.sum()),
    ],
)
def test_rounding_raises_no_alarm(gradient, value, unit, dtype):
    smooth = Smooth(lambda x: gradient(x / unit) / unit, lambda x: value(x / unit))
    problem = pdba.Problem(pp.L2(b=1e-9 * unit * B[:6], sigma=unit**-2), smooth)
    assert np.isfinite(pdba.solve(problem, ZERO.astype(dtype), tol=0, niter=25, metric="diagonal").x).all()


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: Smooth(ZERO), TypeError, "ndarray as gradient"),
        (lambda: Smooth(np.sinh, 1.0), TypeError, "float as value"),
        (lambda: Smooth(np.sinh, None, 0), ValueError, "lipschitz is 0"),
        (lambda: Smooth(np.sum), ValueError, r"gradient of f returned shape \(\). Return 6 numbers"),
        (lambda: Smooth(lambda x: None), TypeError, "gradient of f returned NoneType"),
        (lambda: Smooth(np.sinh, np.cosh), ValueError, "value of f returned shape .* one number"),
        (lambda: Smooth(lambda x: A.T @ x), ValueError, "Raised by the gradient of f"),
        (lambda: Smooth(np.sinh).H, ValueError, "f: the conjugate"),
    ],
)
def test_bad_input(build, error, message):
    with pytest.raises(error, match=message):
        pdba.solve(pdba.Problem(build()), ZERO)


def test_pyproximal_can_use_it():
    smooth, x = square(B), np.ones((5, 6))
    np.testing.assert_allclose(smooth.prox(x, 3.0), (x + 3 * B.reshape(5, 6)) / 4, atol=1e-14)
    assert np.array_equal(smooth.grad(x), x - B.reshape(5, 6)) and smooth(B) == 0 and np.all(x == 1)


@pytest.mark.parametrize("has_value", [True, False])
def test_a_steep_loss_does_not_make_the_start_look_solved(has_value):
    matrix, (gradient, value, _) = A * np.geomspace(0.03, 30, 6), LOSSES["poisson"]
    smooth = Smooth(
        lambda x: matrix.T @ gradient(matrix @ x), (lambda x: value(matrix @ x)) if has_value else None
    )
    x = cp.Variable(6)
    least = cp.Problem(cp.Minimize(LOSSES["poisson"][2](A @ x))).solve(cp.CLARABEL)
    result = pdba.solve(pdba.Problem(smooth), ZERO, niter=100)
    assert not result.converged or value(matrix @ result.x) == pytest.approx(least, rel=1e-3)
