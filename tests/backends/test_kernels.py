"""The kernels against the stock objects and the NumPy backend."""

import numpy as np
import pylops as pl
import pyproximal as pp
import pytest
import scipy.sparse

import pdba_ops as pdba
from pdba_ops.backends import ITERATE, OUTPUT, has_kernels
from pdba_ops.terms import with_ridge
from tests.support.problems import draw, gradient

from .tools import DTYPES, NAMES, assert_close, cut, entry_steps, form_of, keep, some_steps, started

SHAPES = [
    (7,),
    (2,),
    (1, 7),
    (7, 1),
    (1, 1),
    (2, 2),
    (5, 6),
    (3, 4, 5),
    (1, 3, 1),
    (41, 67),
    (9, 70, 3),
    (3, 2100),
]


def operators(dims, dtype, rng):
    size = int(np.prod(dims))
    diagonal, forward = pl.Diagonal(draw(rng, dtype, *dims), dtype=dtype), gradient(dims, dtype)
    yield from (forward, diagonal, pl.Identity(size, dtype=dtype), forward.H, -2.5 * forward)
    yield pl.Gradient(dims, sampling=tuple(0.5 + np.arange(len(dims))), kind="backward", dtype=dtype)
    yield pl.Diagonal((rng.random(size) < 0.5).astype(dtype), dtype=dtype)
    yield pl.Diagonal(draw(rng, dtype, dims[0]), dims=dims, axis=0, dtype=dtype)
    for axis, count in enumerate(dims):
        yield pl.FirstDerivative(dims, axis, kind="centered", edge=count > 1, dtype=dtype)
        yield pl.FirstDerivative(dims, axis, kind="centered", dtype=dtype)
        for kind in ("forward", "centered", "backward"):
            yield pl.SecondDerivative(dims, axis, 0.8, kind, edge=count > 2, dtype=dtype)
        yield pl.Restriction(dims, rng.integers(-count, count, count + 1), axis, dtype=dtype)
    yield pl.Laplacian(dims, (0, -1), (0.5, 1), (1, 2), dtype=dtype)
    yield from (pl.Identity(size + 2, size, dtype=dtype), pl.Identity(size, size + 2, dtype=dtype))
    yield pl.VStack([forward, 3 * diagonal], forceflat=True)
    yield pl.HStack([diagonal, diagonal.H], forceflat=True)
    yield pl.BlockDiag([forward, diagonal])
    yield pl.Block([[diagonal, pl.Zero(size, dtype=dtype)], [diagonal, diagonal]])
    yield pl.Diagonal(draw(rng, dtype, len(dims), *dims), dtype=dtype) * forward
    yield forward * diagonal - forward


def terms(size, dtype, rng):
    weights, centre = rng.random(size) * (rng.random(size) < 0.8), draw(rng, dtype, size)
    yield from (None, pp.L1(0.3), pp.L1(weights, g=centre), pp.L2(sigma=2.0), pdba.prox.Equals(centre))
    yield pp.L2(b=centre, q=draw(rng, dtype, size), sigma=0.7, alpha=2.0)
    yield from (pp.L21(groups, 0.8) for groups in (1, 2, 3, size) if size % groups == 0)
    yield from (1.5 * pp.L21(1 + (size % 2 == 0), 0.8).precomposition(-2.0, b) for b in (0.5, centre))
    yield pp.L21(1 + (size % 2 == 0), 0.8).precomposition(1.0, centre) + centre[::-1]
    yield pp.VStack([pp.L1(0.2), pp.L21(1, 0.5)], nn=[1, size - 1])
    yield pp.VStack([pp.L21(2, 0.5), pp.L2(b=centre[4:])], nn=[4, size - 4])
    if np.dtype(dtype).kind == "f":
        yield from (pp.Box(-0.5, np.inf), pp.Box(centre, centre + weights.astype(dtype)))
        yield from (pp.Box(0, 1) + centre, pp.L21(1 + (size % 2 == 0), 0.8) + centre)
        yield pdba.prox.Quantile(centre, 0.3, weights)
    yield from losses(size, dtype, rng)


def losses(size, dtype, rng):
    weights, labels = 5 * rng.random(size) * (rng.random(size) < 0.8), rng.choice([-1, 1], size)
    yield from (pp.Huber(0.5), 1.7 * pp.Huber(0.2).precomposition(2.0, 0.5))
    if np.dtype(dtype).kind == "f":
        counts = rng.poisson(1.0, size)
        yield from (pdba.prox.Poisson(counts), pdba.prox.Poisson(counts, rng.random(size), weights))
        yield pdba.prox.Poisson(np.ma.masked_array(counts, np.arange(size) % 3 == 0), 0.5)
        for loss in (pdba.prox.Logistic, pdba.prox.Hinge):
            yield from (loss(), loss(labels, weights), loss(labels).precomposition(-3.0, 0.5))


def assert_backends_agree(form, dtype):
    """Both cuts, with and without steps by entry, each after a relaxation."""
    assert has_kernels(form)
    expected, found = backends = [started(form, name) for name in NAMES]
    assert not found._keeps_last_output
    for factors in ([None] * len(form.blocks), entry_steps(form)):
        for at in (OUTPUT, ITERATE):
            sums = []
            for backend in backends:
                backend.set_entry_steps(factors)
                keep(backend)
                sums.append(cut(backend, some_steps(form), at))
                backend.relax(0.7)
            assert_close(sums[1], sums[0], dtype)
            for vector in ("output", "kept_residual", "kept_points"):
                assert_close(getattr(found, vector), getattr(expected, vector), dtype, vector)
    assert_close(found.iterate, expected.iterate, dtype)


def assert_products_equal(operator, dtype, rng):
    x, y = (draw(rng, dtype, size) for size in operator.shape[::-1])
    form = form_of(None, pp.L2(), operator, x)
    backend, (link,) = started(form, "compiled"), form.links
    assert not backend._plan.called, operator
    stock = operator if isinstance(operator, pl.LinearOperator) else pl.MatrixMult(operator, dtype=dtype)
    close = {"atol": 100 * np.finfo(dtype).eps, "rtol": 0, "err_msg": repr(operator)}
    np.testing.assert_allclose(backend.forward(link, x)[0], stock.matvec(x), **close)
    np.testing.assert_allclose(backend.adjoint(link, {0: y}), stock.rmatvec(y), **close)
    return form


@pytest.mark.parametrize(
    ("dims", "dtype"), [(dims, DTYPES[(n + k) % 4]) for n, dims in enumerate(SHAPES) for k in (0, 2)]
)
def test_operator_kernels_equal_the_stock_operators(dims, dtype):
    rng = np.random.default_rng(0)
    for operator in operators(dims, dtype, rng):
        assert_products_equal(operator, dtype, rng)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (6, 1), (7, 13), (50, 100), (2101, 5), (3, 2050)])
def test_matrix_kernels_equal_the_matrices(shape, dtype):
    rng = np.random.default_rng(0)
    dense = draw(rng, dtype, *shape) / max(shape) ** 0.5
    sparse = scipy.sparse.csr_array(dense * (rng.random(shape) < 0.1))
    wrapped = pl.MatrixMult(dense, dtype=dtype)
    stack = pl.VStack([pl.MatrixMult(sparse, dtype=dtype), -2 * wrapped, pl.Identity(shape[1], dtype=dtype)])
    for operator in (dense, np.asfortranarray(dense), dense.real, sparse, sparse.tocsc(), wrapped.H, stack):
        assert_backends_agree(assert_products_equal(operator, dtype, rng), dtype)


def test_a_large_dense_matrix_is_left_to_blas():
    assert not has_kernels(form_of(pp.L1(), pp.L2(), np.ones((700, 700))))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("dims", [(1, 7), (42, 110)])
def test_prox_kernels_equal_the_terms_as_f_and_as_g(dims, dtype):
    rng, size = np.random.default_rng(1), dims[0] * dims[1]
    x0, L = draw(rng, dtype, size), gradient(dims, dtype)
    for f in terms(size, dtype, rng):
        form = form_of(f, pp.L1(), L, x0)
        assert_backends_agree(form, dtype)
        ridged = form.with_primal_terms([with_ridge(form.primal[0].term, 0.6, x0)])
        assert_backends_agree(ridged, dtype)
        assert_backends_agree(ridged.lifted([0]), dtype)
    for g in terms(2 * size, dtype, rng):
        if g is not None:
            assert_backends_agree(form_of(pp.L1(), g, L, x0), dtype)


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_prox_outside_the_iteration_equals_the_terms_own(dtype):
    rng = np.random.default_rng(1)
    x = draw(rng, dtype, 2400)
    for term in terms(x.size, dtype, rng):
        form = form_of(term, pp.L1(), pl.Identity(x.size, dtype=dtype), x).lifted([0])
        backend, own, given = started(form, "compiled"), form.dual[-1].term, x.copy()
        for tau in (1e-12, 0.3, 1e12, entry_steps(form)[-1]):
            expected = own.prox(x.copy(), tau)
            # A linear term is taken off first, so rounding is relative to what that leaves.
            sizes = np.abs(x) + np.abs(expected) + tau * np.abs(own.kernel()[0][1].slope) + 1
            error = np.abs(backend.prox(2, given, tau) - expected)
            assert np.all(error <= 20 * np.finfo(dtype).eps * sizes), (own, tau)
        np.testing.assert_array_equal(given, x)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_losses_keep_their_digits_at_all_scales(dtype):
    sizes = 10.0 ** np.arange(-12, 13, 0.5)
    x, tau = (each.ravel().astype(dtype) for each in np.meshgrid(np.r_[-sizes, 0, sizes], sizes))
    for loss in (pdba.prox.Logistic(), pdba.prox.Poisson(3.0), pdba.prox.Hinge(), pp.Huber(0.5)):
        form = form_of(loss, pp.L1(), pl.Identity(x.size, dtype=dtype), x)
        found = started(form, "compiled").prox(0, x, tau)
        exact = form_of(loss, pp.L1(), pl.Identity(x.size), x.astype(float)).primal[0].term
        # Any error must be within what rounding the argument can cause.
        eps = 8 * np.finfo(dtype).eps
        low, high = (
            exact.prox(x + sign * eps * np.abs(x, dtype=float), tau.astype(float)) for sign in (-1, 1)
        )
        assert np.all((low - eps * np.abs(low) <= found) & (found <= high + eps * np.abs(high))), loss


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_poisson_kernel_stays_inside_its_domain(dtype):
    x = np.full(5, -1e12, dtype)
    form = form_of(pdba.prox.Poisson(1.0, background=2.0), pp.L1(), pl.Identity(5, dtype=dtype), x)
    np.testing.assert_array_equal(started(form, "compiled").prox(0, x, 1e-12), np.nextafter(0 * x - 2, 0 * x))


def test_a_problem_stacked_by_hand_runs_as_kernels():
    rng = np.random.default_rng(3)
    stack = pl.VStack([pl.Identity(20), gradient((4, 5))], forceflat=True)
    g = pp.VStack([pp.L2(b=rng.random(20)), pp.L21(2)], nn=[20, 40])
    assert_backends_agree(form_of(pp.Box(0, 1), g, stack), float)
    g = pp.VStack([pp.L21(2), pp.L21(2, 0.5)], nn=[40, 40])
    assert_backends_agree(form_of(pp.Box(0, 1), g, pl.BlockDiag([gradient((4, 5))] * 2)), float)


def test_subclasses_and_patched_objects_are_not_mistaken_for_stock():
    class Doubled(pl.Identity):
        def _matvec(self, x):
            return 2 * x

        _rmatvec = _matvec

    class Shifted(pp.L2):
        def prox(self, x, tau):
            return (x + 3 * tau) / (1 + tau)

    patched = pl.Identity(4)
    patched._matvec = patched._rmatvec = lambda x: 2 * x
    for operator in (Doubled(4), patched, pl.VStack([Doubled(4)])):
        result = pdba.solve(pdba.Problem(Shifted(), pp.L2(), operator), tol=1e-9, backend="compiled")
        np.testing.assert_allclose(result.x, 3 / 5)


def swept_form(dims, dtype, count):
    rng, size = np.random.default_rng(5), int(np.prod(dims))
    picks = rng.integers(0, size, size // 4)
    identity, differences = pl.Identity(size, dtype=dtype), gradient(dims, dtype)
    banded = scipy.sparse.diags_array([1.0, -2.0], offsets=[0, 3000], shape=(size, size), dtype=dtype)
    banded = None if np.dtype(dtype).kind == "c" else banded
    rows = [
        (pp.L21(len(dims), 0.3), [differences, -differences]),
        (pp.L1(), [banded, pl.Laplacian(dims, (0, -1), edge=True, dtype=dtype)]),
        (pp.L2(b=draw(rng, dtype, size)), [pl.Diagonal(draw(rng, dtype, size), dtype=dtype), identity]),
        (pp.L2(), [pl.Restriction(size, np.sort(picks), dtype=dtype), None]),
        (pp.L2(), [draw(rng, dtype, 1, size) / size, pl.Restriction(size, picks[:1], dtype=dtype)]),
        (pp.L2(), [None, pl.Restriction(size, picks, dtype=dtype)]),
    ]
    g, L = map(list, zip(*rows[:count], strict=True))
    return form_of([pp.L21(1, 0.1), pp.L1(0.1)], g, L, [np.zeros(size, dtype)] * 2)


def few_iterations(backend):
    sums = []
    for number, at in enumerate((OUTPUT, OUTPUT, ITERATE, OUTPUT)):
        if number == 2:
            backend.set_entry_steps(entry_steps(backend.form))
            backend.refresh_ltv()
        sums.append(cut(backend, some_steps(backend.form) / 4, at))
        backend.relax(1.3)
    return np.r_[np.ravel(sums), backend.iterate, backend.output]


@pytest.mark.parametrize(
    ("dims", "dtype", "count"),
    [
        ((3, 150, 170), "float64", 4),
        ((150, 170, 3), "complex64", 4),
        ((30, 41, 50), "float32", 6),
        ((70_001,), "float64", 6),
    ],
)
def test_a_sweep_in_strips_equals_three_passes_bit_for_bit(dims, dtype, count):
    form = swept_form(dims, dtype, count)
    swept, alone, passed = (started(form, "compiled", threads) for threads in (3, 1, 3))
    strips, *borders = swept._schedule.sweep
    assert len(strips) >= 3 and len(borders) == 2 and len(alone._schedule.sweep[0]) == 1
    passed._settle()
    passed._schedule.sweep = None
    expected = few_iterations(passed)
    np.testing.assert_array_equal(few_iterations(swept), expected)
    np.testing.assert_array_equal(few_iterations(alone), expected)


def test_a_long_chain_of_unknowns_runs_on_several_threads():
    count, size = 70, 400
    identity = pl.Identity(size)
    L = [[{k: identity, k + 1: -identity}.get(i) for i in range(count)] for k in range(count - 1)]
    form = form_of([pp.L2(b=np.full(size, float(i))) for i in range(count)], [pp.L1()] * (count - 1), L)
    one, two = (few_iterations(started(form, "compiled", threads)) for threads in (1, 2))
    np.testing.assert_array_equal(one, two)
    assert_close(one, few_iterations(started(form, "numpy")), float)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("count", [1, 3, 5])
def test_arithmetic_on_whole_vectors(dtype, count):
    rng = np.random.default_rng(6)
    form = form_of(pp.L1(), pp.L21(2), gradient((130, 141), dtype), np.zeros(130 * 141, dtype))
    vectors, weights, n = draw(rng, dtype, count, form.length), rng.normal(size=count), form.primal_length
    exact, signs = vectors.astype(float), np.sign(draw(rng, dtype, 4096 + form.length // 4096))
    places = np.arange(form.length)
    for name in NAMES:
        backend = started(form, name, threads=2)
        grams = [exact[:, :n] @ exact[:, :n].T, exact[:, n:] @ exact[:, n:].T]
        assert_close(backend.grams(list(vectors)), grams, float)
        first, (x0, x) = vectors[0].copy(), draw(rng, dtype, 2, form.length)
        backend.combine(weights.tolist(), [first, *vectors[1:]], x0, x)
        assert_close(np.r_[first, x], np.r_[weights @ exact, x0 - weights @ exact], dtype)
        bins = np.zeros(4096)
        backend.fold(vectors[0], signs, bins)
        assert_close(
            bins, np.bincount(places % 4096, exact[0] * signs[places % 4096 + places // 4096]), float
        )
