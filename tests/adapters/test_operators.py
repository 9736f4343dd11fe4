"""Our map for each stock operator is the operator, in everything that it says of itself."""

import itertools

import numpy as np
import pylops as pl
import pytest
import scipy.sparse as sparse
from pylops.avo.poststack import PoststackLinearModelling
from pylops.signalprocessing import DCT, FFT, FFT2D, FFTND, Convolve1D, Convolve2D, ConvolveND
from scipy.sparse.linalg import aslinearoperator

from pdba_ops.adapters.operators import adapt, describe
from tests.maps.checks import assert_is, columns_of, matrix_of_bands

RNG = np.random.default_rng(3)
REAL, COMPLEX = np.dtype(float), np.dtype(complex)
A, W, H = RNG.normal(size=(5, 12)), RNG.normal(size=12), RNG.normal(size=(3, 4))
C = A + 1j * RNG.normal(size=A.shape)
D = pl.FirstDerivative((3, 4), kind="forward")
GRADIENT = pl.Gradient((3, 4), kind="forward")
KEPT = pl.Restriction(12, [7, 0, 3])


def explicit_poststack(*arguments, **options):
    with pytest.warns(FutureWarning, match="convmtx"):
        return PoststackLinearModelling(*arguments, explicit=True, **options)


REAL_OPERATORS = {
    "identity": pl.Identity(4),
    "cropping": pl.Identity((2, 3), (3, 4)),
    "padding identity": pl.Identity(6, 4),
    "zero": pl.Zero(3, 4),
    "diagonal": pl.Diagonal(W),
    "diagonal on an axis": pl.Diagonal(W[:3], dims=(3, 4), axis=0),
    "restriction": KEPT,
    "repeated restriction": pl.Restriction((3, 4), [1, 1, -1], axis=1),
    "pad": pl.Pad((2, 3), ((1, 0), (2, 1))),
    "flip": pl.Flip((3, 4), axis=0),
    "roll": pl.Roll((3, 4), shift=-3),
    "transpose": pl.Transpose((2, 3, 2), (1, 2, 0)),
    "gradient": pl.Gradient((3, 4, 2), sampling=(1, 0.5, 2), edge=True),
    "laplacian": pl.Laplacian((4, 5), weights=(2, 1), sampling=(1, 3), edge=True),
    "directional": pl.FirstDirectionalDerivative((3, 4), np.array([0.6, 0.8])),
    "dense": pl.MatrixMult(A),
    "sparse": pl.MatrixMult(sparse.coo_array(A * (A > 0))),
    "columns": pl.MatrixMult(H, otherdims=(2, 2)),
    "sparse columns": pl.MatrixMult(sparse.csc_array(H * (H > 0)), otherdims=3),
    "scipy": 2 * aslinearoperator(A) @ aslinearoperator(A.T) + aslinearoperator(np.eye(5)),
    "scipy's transpose": aslinearoperator(A).T,
    "scipy's adjoint": aslinearoperator(A).H,
    "pylops inside scipy": aslinearoperator(D),
    "chosen columns": pl.MatrixMult(A).apply_columns([3, 0, 3]),
    "dct": DCT((3, 4)),
    "dct on an axis": DCT((3, 4), type=1, axes=0),
    "smoothing": pl.Smoothing2D((3, 3), (4, 5)),
    "poststack": PoststackLinearModelling(W[:5], 8, 3),
    "explicit poststack": explicit_poststack(W[:5], 8, 3),
    "sum": 2 * D - D.H + pl.Diagonal(W),
    "power": D**3,
    "transposed": KEPT.T,
    "weighted": pl.Diagonal(W) @ D @ pl.Diagonal(W[::-1]),
    "second differences": D.H @ pl.FirstDerivative((3, 4), axis=0) @ D,
    "picked differences": KEPT @ D,
    "picked weights": 3 * KEPT @ pl.Diagonal(W),
    "matrix product": pl.MatrixMult(A) @ D,
    "vstack": pl.VStack([GRADIENT, pl.MatrixMult(A), KEPT, pl.Zero(2, 12)]),
    "hstack": pl.HStack([D, KEPT.H, pl.MatrixMult(A.T)]),
    "blockdiag": pl.BlockDiag([GRADIENT, 2 * GRADIENT]),
    "block": pl.Block([[D, pl.Zero(12, 3)], [KEPT, pl.Identity(3)]]),
}
COMPLEX_OPERATORS = {
    "dense": pl.MatrixMult(C, dtype=complex),
    "sparse": pl.MatrixMult(sparse.csr_array(C * (A > 0)), dtype=complex),
    "columns": pl.MatrixMult(C[:, :3], otherdims=2, dtype=complex),
    "diagonal": pl.Diagonal(C[0], dtype=complex),
    "multiple": (1 + 2j) * pl.FirstDerivative(5, dtype=complex),
    "weighted": pl.Diagonal(C[0], dtype=complex) @ pl.FirstDerivative((3, 4), dtype=complex),
    "transposed": (pl.MatrixMult(C, dtype=complex) @ FFT(12)).T,
    "scipy's transpose": aslinearoperator(C).T,
    "scipy's adjoint": aslinearoperator(C).H,
    "conjugated": FFT(5).conj(),
    "sampled fft": pl.Restriction(12, [1, 5], dtype=complex) @ FFT2D((3, 4)),
    "convolution": Convolve2D((4, 5), C[:3, :2], offset=(1, 0), dtype=complex),
    "line convolution": Convolve1D(7, C[0, :4], offset=1, dtype=complex),
    "laplacian": pl.Laplacian((3, 4), weights=(1, 2), sampling=(2, 1), dtype=complex),
    "real part": pl.Real(4),
    "imaginary part": pl.Imag(4),
    "conjugate": pl.Conj(4),
    "fft of reals": FFT(5, dtype=float),
}


def assert_translated(operator, domain=REAL, image=REAL, stock_products=False):
    description = describe(operator, "L")
    assert not description.has_user_defined
    expected = columns_of(operator.matvec, operator.shape[1], domain, image)
    assert_is(description.build(domain, image, stock_products), expected)
    return expected


@pytest.mark.parametrize("name", REAL_OPERATORS)
def test_real_operators_on_every_pair_of_dtypes(name):
    operator = REAL_OPERATORS[name]
    matrix = assert_translated(operator)
    for domain, image in itertools.product([REAL, COMPLEX], repeat=2):
        expected = columns_of(matrix.dot, matrix.shape[1], domain, image)
        for stock_products in (False, True):
            assert_is(adapt(operator, "L", domain, image, stock_products=stock_products), expected)
    assert_is(adapt(operator, "L", "f", "f"), matrix, 1e-6)
    assert_is(
        describe(operator, "L").build(np.dtype("F"), np.dtype("F"), False), np.kron(matrix, np.eye(2)), 1e-6
    )


@pytest.mark.parametrize("name", COMPLEX_OPERATORS)
def test_complex_operators_on_every_pair_of_dtypes(name):
    operator = COMPLEX_OPERATORS[name]
    for domain, image in itertools.product([REAL, COMPLEX], repeat=2):
        expected = assert_translated(operator, domain, image)
        assert_translated(operator, domain, image, stock_products=True)
        assert_is(adapt(operator, "L", domain, image), expected)
    assert_is(adapt(operator, "L", "F", "F"), expected, 1e-6)


@pytest.mark.parametrize(("dims", "axis"), [(7, 0), (4, 0), ((2, 5, 2), 1), ((5, 2), 0), ((2, 6), -1)])
def test_derivatives_of_every_kind(dims, axis):
    for kind, edge in itertools.product(["forward", "backward", "centered"], [False, True]):
        options = {"axis": axis, "sampling": 0.3, "kind": kind, "edge": edge}
        assert_translated(pl.FirstDerivative(dims, order=3, **options))
        assert_translated(pl.FirstDerivative(dims, order=5, **options))
        assert_translated(pl.SecondDerivative(dims, **options))


@pytest.mark.parametrize("length", [1, 2, 3])
def test_derivatives_along_a_very_short_axis(length):
    for kind, make in itertools.product(["forward", "centered"], [pl.FirstDerivative, pl.SecondDerivative]):
        assert_translated(make((2, length), kind=kind))


def test_convolutions_at_every_offset():
    for taps in (1, 4, 5):
        for offset in range(taps):
            assert_translated(Convolve1D(6, W[:taps], offset))
            assert_translated(Convolve1D((2, 5, 2), W[:taps], offset, axis=1))
    for offset in itertools.product(range(3), range(4)):
        assert_translated(Convolve2D((4, 5), H, offset))
    assert_translated(Convolve2D((2, 3), H, (2, 1)))
    assert_translated(Convolve2D((3, 2, 4), H, (1, 1), axes=(0, 2)))
    assert_translated(Convolve2D((3, 4), 0 * H))
    assert_translated(ConvolveND((3, 3, 3), H.reshape(2, 3, 2), (0, 1, 1), axes=(0, 1, 2)))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("engine", ["numpy", "scipy"])
@pytest.mark.parametrize("real", [False, True])
def test_ffts_with_every_option(engine, real):
    domain, common = REAL if real else COMPLEX, {"engine": engine, "real": real}
    for norm, nfft, shifted in itertools.product(["ortho", "none", "1/n"], [3, 5, 6], [False, True]):
        shifts = {"ifftshift_before": shifted, "fftshift_after": shifted}
        assert_translated(FFT((5, 2), 0, nfft, norm=norm, **shifts, **common), domain, COMPLEX)
    shifts = {"ifftshift_before": (True, False), "fftshift_after": (False, True)}
    assert_translated(FFT2D((3, 2, 3), (2, 0), (3, 4), **shifts, **common), domain, COMPLEX)
    assert_translated(FFTND((2, 3, 3), fftshift_after=True, **common), domain, COMPLEX)


BELL = np.exp(-(np.arange(-7, 8) ** 2) / 12.5)


@pytest.mark.parametrize(
    "operator",
    [
        Convolve2D((70, 130), np.outer(BELL, BELL[2:]), (7, 3)),
        Convolve2D((70, 130), RNG.normal(size=(9, 8)), (2, 7)),
        Convolve2D((70, 130), RNG.normal(size=(2, 3)), (1, 0)),
        ConvolveND((40, 41, 42), np.einsum("i,j,k", BELL, W, BELL), (7, 0, 14), axes=(0, 1, 2)),
        Convolve2D((300, 200), C[:2, :2], (0, 1), dtype=complex),
        FFT2D((300, 300)),
        Convolve1D((700, 30), BELL, 4, axis=0),
        Convolve1D((30, 700), BELL + 1j * BELL[::-1] ** 2, 14, dtype=complex),
        Convolve1D(5000, RNG.normal(size=900), 100),
        PoststackLinearModelling(BELL, 200, (6, 7)),
        explicit_poststack(BELL, 200, 40),
        explicit_poststack(BELL, 900, 2, sparse=True),
        pl.Restriction((300, 300), np.arange(299, 0, -1)),
    ],
)
def test_the_routes_for_larger_sizes(operator):
    assert not describe(operator, "L").has_user_defined
    for dtype in {operator.dtype, COMPLEX}:
        built = adapt(operator, "L", dtype, dtype)
        for ours, theirs, size in zip(
            (built.forward, built.adjoint),
            (operator.matvec, operator.rmatvec),
            operator.shape[::-1],
            strict=True,
        ):
            real, imaginary = RNG.normal(size=(2, size))
            x, expected = real, theirs(real)
            if dtype == COMPLEX:
                x, expected = real + 1j * imaginary, expected + 1j * theirs(imaginary)
            np.testing.assert_allclose(ours(x), expected, atol=1e-13 * np.abs(expected).max())


@pytest.mark.parametrize(
    "operator",
    [
        *map(REAL_OPERATORS.get, ["gradient", "pad", "columns", "weighted", "vstack", "hstack", "smoothing"]),
        *map(COMPLEX_OPERATORS.get, ["sparse", "multiple", "sampled fft", "convolution"]),
    ],
)
def test_magnitudes_are_the_powers_of_the_entries(operator):
    dtype = operator.dtype
    moduli = np.abs([operator.matvec(unit) for unit in np.eye(operator.shape[1], dtype=dtype)]).T
    for power, stock_products in itertools.product([1, 2], [False, True]):
        magnitudes = adapt(operator, "L", dtype, dtype, stock_products=stock_products).magnitudes(power)
        assert magnitudes.domain == magnitudes.image == REAL
        for apply, expected in ((magnitudes.forward, moduli), (magnitudes.adjoint, moduli.T)):
            np.testing.assert_allclose(
                columns_of(apply, expected.shape[1], REAL, REAL), expected**power, atol=1e-12
            )


def test_which_maps_are_uniform():
    mask = pl.Diagonal((W > 0) * 1.0)
    for operator in (
        mask,
        KEPT,
        GRADIENT,
        pl.VStack([GRADIENT, mask]),
        KEPT @ DCT(12),
        Convolve2D((4, 5), H),
    ):
        assert adapt(operator, "L", REAL, REAL).is_uniform
    for operator in (pl.Diagonal(W), A, pl.Gradient((3, 4), sampling=(1, 9)), pl.VStack([D, 100 * D])):
        assert not adapt(operator, "L", REAL, REAL).is_uniform


@pytest.mark.parametrize("stock_products", [False, True])
def test_a_block_diagonal_of_gradients_splits_into_layers_with_bands(stock_products):
    operator = pl.BlockDiag([GRADIENT, 2 * GRADIENT, GRADIENT])
    layer = adapt(operator, "L", REAL, REAL, stock_products=stock_products).rows(slice(24, 48))
    assert len(layer.bands()) == 4
    np.testing.assert_array_equal(matrix_of_bands(layer.bands(), (24, 36)), operator.todense()[24:48])


def test_the_grid_is_passed_on():
    for operator in (GRADIENT, 2 * KEPT @ D, pl.VStack([pl.MatrixMult(A), D]), pl.Diagonal(H)):
        assert adapt(operator, "L", REAL, REAL).dims == (3, 4)
    assert adapt(A, "L", REAL, REAL).dims is None
