"""Closed-form answers where PyProximal's own are wrong, at every scale, and the forms that kernels need."""

import numpy as np
import pylops as pl
import pyproximal as pp
import pytest
import scipy.sparse as sps
from numpy import array
from numpy.testing import assert_allclose

from pdba_ops.model.pieces import Traits
from pdba_ops.model.policy import expand, traits, value
from pdba_ops.prox import TV1D, Equals
from tests.adapters.test_vocabulary import A, N, b, dense, hidden, q, w


def function_of(term, size=N, dtype=float, shape=None):
    (piece,) = expand(term, "f", size, dtype, shape)
    assert piece.operator is None and piece.part is None
    return piece.function


def prox(term, x, tau=1.0):
    return function_of(term, x.size, x.dtype, x.shape).prox(x.flatten(), tau)


KNOWN_PROXES = {
    "Huber is continuous past alpha": (pp.Huber(1.0), [1.0, 1.01, 1.5], [0.5, 0.505, 0.75]),
    "a Sum of boxes does not stall": (pp.Sum([pp.Box(0, 1), pp.Box(0, 3), pp.Box(0, 3)]), [10.0], [1]),
    "the conjugate of complex L1 is a disc": (pp.L1().H, [3 + 4j], [0.6 + 0.8j]),
    "descending weights pool": (pp.Nuclear((2, 2), array([2.0, 0])), [3.0, 0, 0, 2], [1.5, 0, 0, 1.5]),
    "small data are fitted": (
        pp.L2(pl.Diagonal(array([1.0, 2])), np.full(2, 1e-3), solver="cg"),
        [1e-3, 1e-3],
        [1e-3, 6e-4],
    ),
    "a small ball is not a point": (pp.L1Ball(2, 1e-6), [3e-6, 1e-6], [1e-6, 0]),
    "a small simplex is met": (pp.Simplex(2, 1e-12), [3e-12, 1e-12], [1e-12, 0]),
    "an emptied group is zero": (pp.L21_plus_L1(1.0, 1.0), [0.1, 0.2], [0, 0]),
    "an unweighted zero group is zero": (pp.L21(2, array([0.0, 1])), [0.0, 0, 0, 3], [0, 0, 0, 2]),
    "only the symmetric part counts": (
        pp.Quadratic(dense(array([[1.0, 2], [0, 1]]))),
        [1.0, 1],
        [1 / 3, 1 / 3],
    ),
    "groups are the columns of the start": (pp.L21_plus_L1(1.0, 0.0), [[3.0, 0], [4, 2]], [2.4, 0, 3.2, 1]),
    "bounds broadcast against the start": (pp.Box(0, array([[1.0], [2]])), [[5.0, 5], [5, 5]], [1, 1, 2, 2]),
    "Fortran data are read in C order": (
        pp.L2(b=array([[2.0, 6], [4, 8]]).T),
        [[0.0, 0], [0, 0]],
        [1, 2, 3, 4],
    ),
    "equations may differ in units": (
        pp.AffineSet(dense(array([[1e-20, 0, 0], [0, 1e20, 0]])), array([1e-20, 2e20]), 1),
        [7.0, 7, 7],
        [1, 2, 7],
    ),
    "a bare matrix projection takes the start's shape": (
        pp.GenericIntersectionProx([pp.projection.HankelProj()]),
        [[1.0, 2], [4, 5]],
        [1, 3, 3, 5],
    ),
}


@pytest.mark.parametrize("behaviour", KNOWN_PROXES)
def test_known_proxes(behaviour):
    term, x, expected = KNOWN_PROXES[behaviour]
    assert_allclose(prox(term, array(x)), expected, rtol=0, atol=1e-14 * np.abs(x).max())


@pytest.mark.parametrize(
    ("term", "x", "expected"),
    [
        (pp.Nuclear((1, 1)), [2j], 2.0),
        (2.0 * pp.Box(0, 1), [0.5], 0.0),
        (2.0 * pp.Box(0, 1) + np.ones(1), [5.0], 5.0),
        (pp.Simplex(4, 1.0, dims=(2, 2)), [0.5] * 4, 0.0),
        (pp.Orthogonal(pp.L1(), pl.Identity(2), b=np.ones(2)), [0.0, 0], 2.0),
    ],
)
def test_values_are_right_and_leave_the_point_alone(term, x, expected):
    given = array(x)
    assert value(function_of(term, given.size, given.dtype), given) == pytest.approx(expected)
    assert given.tolist() == x


@pytest.mark.parametrize("scale", [1e-20, 1e20])
@pytest.mark.parametrize(
    "build",
    [
        lambda s: pp.Huber(s),
        lambda s: pp.L1Ball(N, s),
        lambda s: pp.Simplex(N, s),
        lambda s: pp.NuclearBall((3, 4), s),
        lambda s: pp.Nuclear((3, 4), array([2.0, 0.1, 0])),
        lambda s: pp.HalfSpace(q, -9 * s),
        lambda s: pp.AffineSet(dense(A), s * w[:5], 1),
        lambda s: pp.Quadratic(dense(A.T @ A / s), q),
    ],
)
def test_proxes_have_no_absolute_tolerance(build, scale):
    assert_allclose(prox(build(scale), scale * b, scale) / scale, prox(build(1.0), b), rtol=0, atol=1e-13)


def test_a_very_long_step_leaves_the_null_space_of_a_quadratic_alone():
    nearest_minimiser = b - np.linalg.pinv(A) @ (A @ b + w[:5])
    assert_allclose(prox(pp.Quadratic(dense(A.T @ A), A.T @ w[:5]), b, 1e30), nearest_minimiser, atol=1e-12)


def chain_laplacian(size):
    difference = sps.csr_array(np.diff(np.eye(size), axis=0))
    return difference.T @ difference


@pytest.mark.parametrize("field", [1.0, 1 + 2j])
@pytest.mark.parametrize("skew", [0.0, 1.0])
def test_a_matrix_free_quadratic_is_solved_to_rounding(skew, field):
    size = 300
    laplacian = chain_laplacian(size)
    x, noise = field * np.random.default_rng(0).standard_normal((2, size))
    operator = hidden(laplacian + skew * (sps.eye_array(size, k=1) - sps.eye_array(size, k=-1)))
    function = function_of(pp.Quadratic(operator, laplacian @ noise), size, x.dtype)
    for tau in (1e-30, 0.5, 100.0):
        expected = np.linalg.solve(np.eye(size) + tau * laplacian, x - tau * laplacian @ noise)
        assert_allclose(function.prox(x, tau), expected, rtol=0, atol=1e-11)
    assert_allclose(function.prox(x, 1e30), np.mean(x + noise) - noise, rtol=0, atol=1e-9)
    assert value(function, x) == pytest.approx(np.vdot(x, laplacian @ (x / 2 + noise)).real)


def test_a_matrix_free_indefinite_quadratic_is_refused():
    with pytest.raises(ValueError, match="negative eigenvalue"):
        function_of(pp.Quadratic(hidden(chain_laplacian(300) - 0.01 * sps.eye_array(300))), 300)


def test_faint_negative_curvature_is_caught_by_the_prox():
    function = function_of(pp.Quadratic(hidden(chain_laplacian(300) - 1e-9 * sps.eye_array(300))), 300)
    with pytest.raises(ValueError, match="^f: .*indefinite"):
        function.prox(np.linspace(1, 2, 300), 1e12)


def test_gains_that_cannot_be_squared_stay_in_the_operator():
    gains = pl.Diagonal(np.logspace(-30, 0, N))
    assert expand(pp.L2(gains, b), "f", N, np.float32)[0].operator is gains


@pytest.mark.parametrize(
    ("term", "kind"),
    [
        (2.0 * pp.Box(0, w).precomposition(-1.0, b), pp.Box),
        (pp.Sum([pp.Box(0, 2), pp.Box(-w, w)]), pp.Box),
        (pp.AffineSet(pl.Restriction(N, [1, 4]), b[:2], 1), pp.Box),
        (2.0 * pp.L1(w).precomposition(3.0, b), pp.L1),
        (2.0 * pp.L2(pl.Restriction((3, 4), [0, 2]), b[:6]) + q, pp.L2),
        (2.0 * pp.L21(3, w[:4]), pp.L21),
        (2.0 * Equals(b), Equals),
        (pp.TV(None), TV1D),
    ],
)
def test_wrappers_fold_into_fresh_objects_of_the_compiled_types(term, kind):
    function = function_of(term, dtype=np.float32)
    assert type(function) is kind and function is not term
    if kind not in (Equals, TV1D):
        assert all(a.dtype == np.float32 for a in vars(function).values() if isinstance(a, np.ndarray))


def test_total_variation_becomes_the_stock_forward_gradient():
    (piece,) = expand(2.0 * pp.TV([3, 4]), "f", N, float)
    assert (type(piece.function), type(piece.operator)) == (pp.L21, pl.Gradient)


def test_large_data_are_not_copied():
    assert np.shares_memory(function_of(pp.L2(b=b.reshape(3, 4))).b, b)


def test_constraints_come_first():
    pieces = expand(pp.Sum([pp.L1(), pp.Huber(1.0), pp.Box(0, 1) + q]), "f", N, float)
    assert_allclose(pieces[0].function.prox(b, 1.0), np.clip(b - q, 0, 1))


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        (None, Traits()),
        (pp.L1(np.float64(2), g=np.arange(3)), Traits(3)),
        (pp.Box(0, np.ones((3, 1), "f")), Traits(None, np.dtype("f"), True)),
        (pp.L2(b=1j, sigma=np.ones(3, "f")), Traits(3, np.dtype("F"))),
        (pp.L2(dense(A.astype("f")), np.ones(5, "f")), Traits(N, np.dtype("f"))),
        (
            pp.L2(pl.signalprocessing.FFT(N, real=True, dtype=float), np.ones(7, complex)),
            Traits(N, np.dtype("d")),
        ),
        (pp.Sum([pp.Box(), pp.L2(dense(1j * A), 1j * b[:5])]), Traits(N, np.dtype("d"), True)),
        (pp.L2Convolve(w[:2], b, N), Traits(None, np.dtype("d"))),
        (pp.VStack([pp.L1(w), pp.TV((2, 2))], [N, 4]), Traits(N + 4, np.dtype("d"))),
    ],
)
def test_traits(term, expected):
    found = traits(term, "f")
    assert found == expected and (found.dtype is None) == (expected.dtype is None)
