"""Closed-form answers where PyProximal's own are wrong, at every scale, and the forms that kernels need."""

import numpy as np
import pylops as pl
import pyproximal as pp
import pytest
import scipy.sparse as sps
from numpy import array
from numpy.testing import assert_allclose

from pdba_ops.adapters.terms import Traits, expand, quadratics, traits
from pdba_ops.prox import Equals, GroupNorm, Poisson, Quantile
from tests.adapters.test_vocabulary import A, N, b, dense, hidden, q, w


def function_of(term, size=N, dtype=float, shape=None):
    (piece,) = expand(term, "f", size, dtype, shape)
    assert piece.map is None and piece.part is None
    return piece.term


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
    "a complex equation binds a real vector twice": (
        pp.AffineSet(dense(array([[1, 1j, 0]])), array([1 + 2j]), 1),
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
    assert function_of(term, given.size, given.dtype).value(given) == pytest.approx(expected)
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
    difference = sps.csr_array(sps.eye_array(size - 1, size, k=1) - sps.eye_array(size - 1, size))
    return difference.T @ difference


@pytest.fixture
def matrix_free(monkeypatch):
    monkeypatch.setattr(quadratics, "MOST_ENTRIES", 0)


@pytest.mark.parametrize("field", [1.0, 1 + 2j])
@pytest.mark.parametrize("skew", [0.0, 1.0])
@pytest.mark.parametrize("held", [hidden, dense, lambda matrix: dense(matrix.toarray())])
def test_a_large_quadratic_is_solved_to_rounding(matrix_free, held, skew, field):
    size = 300
    laplacian = chain_laplacian(size)
    x, noise = field * np.random.default_rng(0).standard_normal((2, size))
    operator = held(laplacian + skew * (sps.eye_array(size, k=1) - sps.eye_array(size, k=-1)))
    function = function_of(pp.Quadratic(operator, laplacian @ noise), size, x.dtype)
    for tau in (1e-30, 0.5, 100.0):
        expected = np.linalg.solve(np.eye(size) + tau * laplacian, x - tau * laplacian @ noise)
        assert_allclose(function.prox(x.copy(), tau), expected, rtol=0, atol=1e-11)
    assert_allclose(function.prox(x.copy(), 1e30), np.mean(x + noise) - noise, rtol=0, atol=1e-9)
    steps = np.logspace(-3, 3, size)
    expected = np.linalg.solve(np.diag(1 / steps) + laplacian, x / steps - laplacian @ noise)
    assert_allclose(function.prox(x.copy(), steps), expected, rtol=0, atol=1e-10)
    assert function.value(x) == pytest.approx(np.vdot(x, laplacian @ (x / 2 + noise)).real)


def test_a_matrix_free_indefinite_quadratic_is_refused(matrix_free):
    with pytest.raises(ValueError, match="negative eigenvalue"):
        function_of(pp.Quadratic(hidden(chain_laplacian(300) - 0.01 * sps.eye_array(300))), 300)


@pytest.mark.parametrize("size", [300, 4000])
def test_faint_negative_curvature_of_a_sparse_matrix_is_refused(size):
    with pytest.raises(ValueError, match="negative eigenvalue"):
        function_of(pp.Quadratic(dense(chain_laplacian(size) - 1e-9 * sps.eye_array(size))), size)


def test_faint_negative_curvature_is_caught_by_the_prox(matrix_free):
    function = function_of(pp.Quadratic(hidden(chain_laplacian(300) - 1e-9 * sps.eye_array(300))), 300)
    with pytest.raises(ValueError, match="^f: .*indefinite"):
        function.prox(np.linspace(1, 2, 300), 1e12)


def test_a_singular_matrix_in_single_precision_stays_convex():
    factor = np.random.default_rng(0).normal(size=(5, 20))
    gram = np.float32(factor.T @ factor)
    assert np.linalg.eigvalsh(gram.astype(float)).min() < -1e-8
    hessian = function_of(pp.Quadratic(dense(gram)), 20).hessian()
    assert np.linalg.eigvalsh(hessian).min() > -1e-13
    assert_allclose(hessian, factor.T @ factor, atol=1e-5)


def test_gains_that_cannot_be_squared_stay_in_the_operator():
    gains = pl.Diagonal(np.logspace(-30, 0, N))
    (piece,) = expand(pp.L2(gains, b), "f", N, np.float32)
    assert_allclose(piece.map.forward(np.ones(N, np.float32)), gains.diag, rtol=1e-6)


@pytest.mark.parametrize(
    ("term", "kind"),
    [
        (2.0 * pp.Box(0, w).precomposition(-1.0, b), "box"),
        (pp.Sum([pp.Box(0, 2), pp.Box(-w, w)]), "box"),
        (pp.AffineSet(pl.Restriction(N, [1, 4]), b[:2], 1), "box"),
        (2.0 * pp.L1(w).precomposition(3.0, b), "absolute"),
        (2.0 * pp.L2(pl.Restriction((3, 4), [0, 2]), b[:6]) + q, "square"),
        (2.0 * pp.L21(3, w[:4]), "groups"),
        (2.0 * Equals(b), "equals"),
        (2.0 * pp.Huber(w).precomposition(3.0, b) + q, "huber"),
    ],
)
def test_wrappers_fold_into_one_formula_in_the_working_precision(term, kind):
    ((part, formula),) = function_of(term, dtype=np.float32).kernel()
    assert (part, formula.name) == (slice(0, N), kind)
    arrays = [each for each in (*formula.parameters, formula.slope) if isinstance(each, np.ndarray)]
    assert arrays and all(each.dtype == np.float32 for each in arrays)


def test_total_variation_of_a_signal_needs_no_operator():
    assert_allclose(prox(pp.TV(None, 0.5), array([3.0, 0])), [2.5, 0.5])


def test_total_variation_of_an_image_has_kernels():
    (piece,) = expand(2.0 * pp.TV([3, 4]), "f", N, float)
    assert piece.term.kernel()[0][1][:3] == ("groups", (2.0,), 2) and piece.map.bands()
    assert_allclose(piece.map.forward(b), pl.Gradient((3, 4), kind="forward") @ b)


@pytest.mark.parametrize(
    "build",
    [
        lambda data: pp.L2(b=data.reshape(3, 4)),
        lambda data: pp.L1(data),
        lambda data: pp.Box(0, data),
        lambda data: pp.EuclideanBall(data, 1.0),
        lambda data: pp.HalfSpace(data, -9.0),
        lambda data: pp.Quadratic(pl.Diagonal(data), data),
        lambda data: pp.L21(1, data),
        lambda data: pp.Euclidean().precomposition(1.0, data) + data,
    ],
)
def test_a_later_edit_of_the_data_does_not_reach_the_term(build):
    data = w.copy()
    function = function_of(build(data))
    before = function.prox(3 * b, 1.0)
    data *= 2
    assert np.array_equal(function.prox(3 * b, 1.0), before)


def test_equal_bounds_are_kept_as_one_array():
    for box in (pp.Box(b, b), pp.Box(b, b.copy())):
        lower, upper = function_of(box).bounds()
        assert lower is upper


@pytest.mark.parametrize(
    "build",
    [
        lambda v: pp.L2(2 * pl.Diagonal(v), np.ones(2)),
        lambda v: 2.0 * pp.L2(b=v, q=v, sigma=v, alpha=3),
        lambda v: pp.L1(v, v).precomposition(-3.0, v).H,
        lambda v: pp.Quadratic(dense(np.diag(v)), v),
        lambda v: pp.HalfSpace(v, -1),
        lambda v: pp.Huber(v) + v,
        lambda v: Poisson(v, v, v),
        lambda v: Quantile(v, 0.25, v),
        lambda v: GroupNorm([[0], [1]], v),
    ],
)
def test_integer_parameters_are_not_multiplied_in_their_own_dtype(build):
    narrow, wide = (function_of(build(array([130, 200], dtype)), 2) for dtype in (np.uint8, float))
    x = array([500.0, -7])
    assert_allclose(narrow.prox(x.copy(), 2), wide.prox(x.copy(), 2.0), rtol=1e-14)
    assert narrow.value(abs(x)) == pytest.approx(wide.value(abs(x)), rel=1e-14)


def test_constraints_come_first():
    pieces = expand(pp.Sum([pp.L1(), pp.Huber(1.0), pp.Box(0, 1) + q]), "f", N, float)
    assert_allclose(pieces[0].term.prox(b.copy(), 1.0), np.clip(b - q, 0, 1))


def test_a_loss_keeps_its_place_although_it_has_a_domain():
    first, second = expand(pp.Sum([pp.Huber(1.0), Poisson(w)]), "f", N, float)
    assert (first.term.has_constraint, second.term.has_constraint) == (False, True)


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
        (pp.L2(pl.signalprocessing.FFT(N, real=True).H, b), Traits(7, np.dtype("D"))),
        (pp.L2Convolve(w[:2], b, N), Traits(None, np.dtype("d"))),
        (pp.VStack([pp.L1(w), pp.TV((2, 2))], [N, 4]), Traits(N + 4, np.dtype("d"))),
    ],
)
def test_traits(term, expected):
    found = traits(term, "f")
    assert found == expected and (found.dtype is None) == (expected.dtype is None)
