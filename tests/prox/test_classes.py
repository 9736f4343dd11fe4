"""Every public prox against cvxpy, and the conventions that they all share."""

import pickle
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import pylops
import pyproximal
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pyproximal.optimization.primaldual import PrimalDual

from pdba_ops import prox

SIZE = 12
RNG = np.random.default_rng(4)
X = 2 * RNG.normal(size=SIZE)
Z = X + 1j * RNG.normal(size=SIZE)
B = RNG.normal(size=SIZE)
W = np.append(RNG.uniform(0.2, 2, SIZE - 1), 0.0)
COUNTS = np.array([0, 3, 1, 0, 7, 2, 2, 0, 11, 1, 4, 5])
LABELS = RNG.choice([-1, 1], SIZE)
DISJOINT = [[0, 5, 2], [7], [3, 4, 8, 9, 11]]
OVERLAPPING = [[0, 1, 2, 3], [2, 3, 4], [4, 5, 6, 0], [8], [8, 9, 11], [2, 3, 4]]


@dataclass
class Case:
    function: Any
    model: Any


def grid(u):
    return cp.reshape(u, (3, 4), order="C")


def grouped(groups):
    return lambda u: sum(w * cp.norm(u[group]) for w, group in zip(W, groups, strict=False))


def fibre_norms(p):
    return Case(
        prox.PNorm(p, W[:4], (3, 4), axis=0),
        lambda u: sum(W[j] * cp.pnorm(cp.abs(u[j::4]), p) for j in range(4)),
    )


CASES = {
    "tv": Case(prox.TV1D(0.7), lambda u: 0.7 * cp.norm1(cp.diff(u))),
    "tv weighted": Case(prox.TV1D(W[1:]), lambda u: W[1:] @ cp.abs(cp.diff(u))),
    "tv shared": Case(prox.TV1D(W[:3], (3, 4)), lambda u: cp.sum(cp.abs(cp.diff(grid(u), axis=1)) @ W[:3])),
    "tv columns": Case(
        prox.TV1D(W[:8].reshape(2, 4), (3, 4), axis=0), lambda u: W[:8] @ cp.abs(u[4:] - u[:-4])
    ),
    "groups": Case(prox.GroupNorm(DISJOINT, W[:3]), grouped(DISJOINT)),
    "overlapping": Case(prox.OverlappingGroupNorm(OVERLAPPING, W[:6]), grouped(OVERLAPPING)),
    "poisson": Case(prox.Poisson(COUNTS, 0.5, W + 0.1), lambda u: (W + 0.1) @ cp.kl_div(COUNTS, u + 0.5)),
    "logistic": Case(prox.Logistic(LABELS, W), lambda u: W @ cp.logistic(-cp.multiply(LABELS, u))),
    "hinge": Case(prox.Hinge(LABELS, W), lambda u: W @ cp.pos(1 - cp.multiply(LABELS, u))),
    "quantile": Case(prox.Quantile(B, 0.8, W), lambda u: W @ (0.8 * cp.pos(B - u) + 0.2 * cp.pos(u - B))),
    "max": Case(prox.MaxNorm(1.5), lambda u: 1.5 * cp.max(cp.abs(u))),
    **{f"p={p}": fibre_norms(p) for p in (1, 1.25, 2, 3, np.inf)},
}
FUNCTIONS = {name: case.function for name, case in CASES.items()} | {"equals": prox.Equals(B)}
every_function = pytest.mark.parametrize("f", FUNCTIONS.values(), ids=FUNCTIONS)


def test_every_exported_class_is_tested():
    assert {type(f).__name__ for f in FUNCTIONS.values()} == set(prox.__all__) - {"ExactProx", "Composite"}


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate", "ignore:.*is being approximated")
@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_prox_and_value_agree_with_cvxpy(case):
    for x in [X] if case.function.real_only else [X, Z]:
        u, step = cp.Variable(SIZE, complex=np.iscomplexobj(x)), cp.Parameter(nonneg=True)
        model = case.model(u)
        problem = cp.Problem(cp.Minimize(step * model + cp.sum_squares(u - x) / 2))
        for tau in (0.1, 1.0, 4.0):
            step.value = tau
            problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
            ours = case.function.prox(x, tau)
            assert_allclose(ours, u.value, rtol=0, atol=2e-5)  # the accuracy of a cone solver
            u.value = ours
            assert case.function(ours) == pytest.approx(model.value, rel=1e-12, abs=1e-14)


@every_function
@pytest.mark.parametrize("tau", [0.05, 1.0, 30.0])
def test_proxdual_meets_moreaus_identity(f, tau):
    x = X if f.real_only else Z
    assert_allclose(f.prox(x, tau) + tau * f.proxdual(x / tau, 1 / tau), x, rtol=0, atol=1e-12)


@every_function
@pytest.mark.parametrize("method", ["prox", "proxdual"])
def test_dtype_and_shape_are_kept_and_the_input_is_left_alone(f, method):
    state = pickle.dumps(f)
    inputs = [X, X.astype(np.float32), X.astype(np.int8), np.abs(X).astype(np.uint8), np.zeros(SIZE)]
    for flat in inputs + ([] if f.real_only else [Z, Z.astype(np.complex64)]):
        expected = getattr(f, method)(flat.astype(np.result_type(flat, float)), 0.5)
        for x in (flat.copy(), np.asfortranarray(flat.reshape(3, 4)), np.repeat(flat, 2)[::2]):
            x.flags.writeable = False
            result = getattr(f, method)(x, np.float32(0.5))
            assert result.shape == x.shape
            assert result.dtype == (x.dtype if x.dtype.kind in "fc" else np.float64)
            assert result.flags.writeable and not np.shares_memory(result, x)
            assert_allclose(result.ravel(), expected, rtol=1e-6, atol=1e-7)
            result[...] = 7
    assert pickle.dumps(f) == state


@every_function
def test_pyproximals_primal_dual_reaches_the_prox(f):
    x = PrimalDual(pyproximal.L2(b=X), f, pylops.Identity(SIZE), np.zeros(SIZE), 0.95, 0.95, niter=50)
    assert_allclose(x, f.prox(X, 1.0), atol=1e-6)


@every_function
def test_extreme_steps_raise_no_floating_point_error(f):
    with np.errstate(over="raise", invalid="raise", divide="raise"):
        for scale in (1e-9, 1e9):
            for tau in (1e-30, 1e30):
                assert np.isfinite(f(f.prox(scale * X, tau)))
                assert np.isfinite(f.proxdual(scale * X, tau)).all()


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_non_finite_entry_is_passed_on(name, bad):
    with np.errstate(all="ignore"):
        assert not np.isfinite(FUNCTIONS[name].prox(np.where(np.arange(SIZE) == 4, bad, X), 1.0)).all()


@every_function
def test_bad_calls_are_refused(f):
    for tau in (0.0, -1.0, np.nan, np.inf, np.ones(SIZE)):
        with pytest.raises(ValueError, match="tau"):
            f.prox(X, tau)
    if f.size is not None:
        with pytest.raises(ValueError, match="takes 12 entries, got 11"):
            f.prox(X[1:], 1.0)
    if f.real_only:
        with pytest.raises(TypeError, match="real input"):
            f.prox(Z, 1.0)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: prox.TV1D(-1), "non-negative"),
        (lambda: prox.TV1D(1j), "real numbers"),
        (lambda: prox.TV1D(np.ones(4), (3, 4)), "one per difference"),
        (lambda: prox.TV1D(np.ones((4, 2)), (3, 4), 0), "one per difference"),
        (lambda: prox.TV1D(np.ones((2, 2))), "needs dims"),
        (lambda: prox.TV1D(1, axis=1), "needs dims"),
        (lambda: prox.TV1D(1, (3, 4), 2), "axis 2"),
        (lambda: prox.TV1D(1, (3, 0)), "positive"),
        (lambda: prox.TV1D(1, (3, 1.5)), "integers"),
        (lambda: prox.Equals([1, np.nan]), "finite"),
        (lambda: prox.GroupNorm([[0, 1], [1]]), "use OverlappingGroupNorm"),
        (lambda: prox.GroupNorm([0, 0, 1]), "list of integer indices"),
        (lambda: prox.GroupNorm([[True, False]]), "flatnonzero"),
        (lambda: prox.GroupNorm([]), "empty"),
        (lambda: prox.GroupNorm([[-1, 2]]), "negative"),
        (lambda: prox.GroupNorm([[0, 5]], size=5), "size is 5"),
        (lambda: prox.GroupNorm([[0], [1]], [1, 2, 3]), "one per group"),
        (lambda: prox.OverlappingGroupNorm([[0], [1, 1]]), r"groups\[1\] holds the index 1 twice"),
        (lambda: prox.Poisson([-1, 2]), "b must be non-negative"),
        (lambda: prox.Poisson([1, 2], [1, 2, 3]), "one size"),
        (lambda: prox.Logistic([0, 1]), "2 \\* labels - 1"),
        (lambda: prox.Quantile(level=1.5), "between 0 and 1"),
        (lambda: prox.PNorm(0.5), "at least 1"),
        (lambda: prox.MaxNorm([1, 2]), "one number"),
    ],
)
def test_bad_parameters_are_refused(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


@pytest.mark.parametrize(
    "build",
    [prox.Equals, prox.Poisson, prox.Quantile, lambda w: prox.TV1D(w[1:]), lambda w: prox.Hinge(1, w)],
)
def test_parameters_are_copied_in_their_own_precision(build):
    data = W.astype(np.float32)
    f = build(data)
    before = f.prox(X, 1.0)
    data += 1
    assert_array_equal(f.prox(X, 1.0), before)
    assert {a.dtype for a in vars(f).values() if isinstance(a, np.ndarray) and a.ndim} == {data.dtype}


def test_equals_holds_its_point_to_rounding_at_any_scale():
    f = prox.Equals(1e-12 * B)
    assert_array_equal(f.prox(X, 3.0), 1e-12 * B)
    assert f(f.prox(X.astype(np.float32), 3.0)) is True
    assert f(1e-12 * B * (1 + 1e-12)) is False
    assert prox.Equals(2j).prox(np.ones(3, np.float32), 1.0).dtype == np.complex64


def test_the_pieces_of_an_overlapping_norm_are_the_same_function():
    f = FUNCTIONS["overlapping"]
    (piece,) = f.pieces()
    assert piece.function(piece.operator.matvec(Z)) == pytest.approx(f(Z), rel=1e-14)
    assert piece.operator.matvec(X.astype(np.float32)).dtype == np.float32
    assert_array_equal(piece.operator.H.todense(), piece.operator.todense().T)
