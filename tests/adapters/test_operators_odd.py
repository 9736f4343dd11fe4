"""Operators that are only real-linear, mix precisions, mislead by their attributes, or are the user's own."""

import warnings
from functools import partial

import numpy as np
import pylops as pl
import pyproximal as pp
import pytest
import scipy.signal
import scipy.sparse as sparse
from pylops.signalprocessing import FFT, FFT2D, Convolve1D, Convolve2D, Patch2D, Sliding1D, Sliding2D
from scipy.sparse.linalg import LinearOperator

import pdba_ops as pdba
from pdba_ops.adapters.operators import adapt, checked_shape, describe, dot_test
from pdba_ops.team import Team
from tests.maps.checks import assert_is, columns_of

RNG = np.random.default_rng(4)
REAL, COMPLEX = np.dtype(float), np.dtype(complex)
A = RNG.normal(size=(6, 4))
C = A + 1j * RNG.normal(size=A.shape)
RFFT, RFFT2 = FFT(8, real=True, dtype=float), FFT2D((4, 4), real=True, dtype=float)
BOTH_WAYS = pytest.mark.parametrize("stock_products", [False, True])


def checked(operator, domain=REAL, image=REAL, stock_products=False):
    built = adapt(operator, "L", domain, image, stock_products=stock_products)
    dot_test(built, "L", False, Team())
    return built


def own(operator, dtype):
    """The same products, with nothing to read but a dtype."""
    return LinearOperator(operator.shape, operator.matvec, operator.rmatvec, dtype=dtype)


def of_real_part(matrix, x):
    return matrix @ x.real


def dropping(matrix):
    return partial(of_real_part, matrix)


def flagged(operator):
    hidden = pl.FunctionOperator(operator.matvec, operator.rmatvec, *operator.shape, dtype=complex)
    hidden.clinear = False
    return hidden


@BOTH_WAYS
@pytest.mark.parametrize(
    ("operator", "complex_domain", "complex_image"),
    [
        (RFFT, False, True),
        (RFFT.H, True, False),
        (pl.Real(4), True, False),
        (pl.Imag(4), True, False),
        (pl.Conj(4), True, True),
        (pl.Restriction(8, [1, 2, 6]) @ RFFT.H, True, False),
        (RFFT.H @ pl.Diagonal(C[:5, 0], dtype=complex) @ RFFT, False, False),
        (pl.HStack([RFFT.H, 2 * RFFT.H]), True, False),
        (pl.VStack([RFFT, pl.Identity(8)]), False, True),
        (Sliding1D(RFFT.H, 15, 16, 8, 4), True, False),
        (Sliding1D(FFT(8).H, 24, 16, 8, 4), True, True),
        (Sliding2D(RFFT2.H, (12, 3), (8, 4), 4, 2), True, False),
        (Patch2D(RFFT2.H, (8, 6), (6, 6), (4, 4), (2, 2), (4, 3)), True, False),
        (Sliding1D(pl.MatrixMult(A), 8, 9, 6, 3), None, None),
        (own(RFFT, float), False, True),
        (own(RFFT, complex), False, True),
        (own(RFFT.H, float), True, False),
        (own(RFFT.H, complex), True, False),
        (own(pl.Conj(3), complex), True, True),
        (own(FFT(4), float), None, True),
        (flagged(pl.Real(3)), True, False),
        (flagged(pl.FunctionOperator(dropping(C), C.conj().T.dot, 6, 4)), False, True),
        (flagged(pl.Imag(3)), True, False),
        (flagged(pl.Conj(3)), True, True),
        (pl.MatrixMult(C, dtype=complex).toreal(adj=False), True, False),
        (FFT(4), None, True),
        (pl.Gradient((2, 2), dtype=complex), None, True),
        (pl.Gradient((2, 2)), None, None),
    ],
)
def test_real_and_complex_ends_are_told_truly(operator, complex_domain, complex_image, stock_products):
    description = describe(operator, "L")
    assert (description.complex_domain, description.complex_image) == (complex_domain, complex_image)
    is_complex = complex_domain or (complex_domain is None and complex_image)
    domain, image = COMPLEX if is_complex else REAL, COMPLEX if complex_image else REAL
    expected = columns_of(operator.matvec, operator.shape[1], domain, image)
    built = checked(description, domain, image, stock_products)
    assert_is(built, expected)


@BOTH_WAYS
@pytest.mark.parametrize(
    ("operator", "apply", "domain", "image"),
    [
        (2 * pl.Diagonal(np.uint8([130])), lambda x: 260 * x, REAL, REAL),
        (pl.Diagonal(np.int16([200])) @ pl.Diagonal(np.int16([200])), lambda x: 40_000 * x, REAL, REAL),
        (sparse.coo_array((np.uint8([200, 200]), ([0, 0], [0, 0]))), lambda x: 400 * x, REAL, REAL),
        (pl.VStack([np.array([[1, 2]])]), np.array([[1, 2]]).dot, REAL, REAL),
        (pl.VStack([pl.Diagonal(C[0])]), lambda x: C[0] * x, COMPLEX, COMPLEX),
        (2 * pl.MatrixMult(sparse.lil_matrix(C), dtype=complex), (2 * C).dot, COMPLEX, COMPLEX),
        (1j * RFFT, lambda x: 1j * RFFT.matvec(x), REAL, COMPLEX),
        (pl.Restriction(4, [3, 1]) @ FFT(4), lambda x: FFT(4).matvec(x)[[3, 1]], COMPLEX, COMPLEX),
        (pl.Diagonal(np.ma.array(A[0], mask=False)), lambda x: A[0] * x, REAL, REAL),
        (np.ma.array(A), A.dot, REAL, REAL),
    ],
)
def test_parts_are_not_combined_in_their_declared_dtypes(operator, apply, domain, image, stock_products):
    expected = columns_of(apply, operator.shape[1], domain, image)
    assert_is(checked(operator, domain, image, stock_products), expected)


def test_a_single_precision_kernel_on_double_data():
    kernel, x = RNG.random((3, 3), "f"), RNG.normal(size=(9, 9))
    blur = Convolve2D(x.shape, kernel, offset=(1, 1))
    expected = scipy.signal.convolve2d(x, kernel.astype(float), "same").ravel()
    exact = checked(blur)
    assert not exact.rounds_to_single
    np.testing.assert_allclose(exact.forward(x.ravel()), expected, atol=1e-14)
    for rounding in (checked(blur, stock_products=True), checked(own(blur, float))):
        assert rounding.rounds_to_single
        np.testing.assert_allclose(rounding.forward(x.ravel()), expected, atol=1e-5)


def edited(operator, **attributes):
    vars(operator).update(attributes)
    return operator


@BOTH_WAYS
@pytest.mark.parametrize(
    "operator",
    [
        edited(pl.FirstDerivative(4), kind="forward"),
        edited(pl.SecondDerivative(5), kind="backward"),
        edited(pl.Identity(3), _matvec=np.flip, _rmatvec=np.flip),
        pl.FirstDerivative((4, 5), axis=1, sampling=np.linspace(1, 2, 4)[:, None]),
        Convolve1D((4, 6), A.T[:, :3], offset=1),
        Convolve1D(3, A[:, 0], offset=1),
    ],
)
def test_the_objects_own_methods_win_for_the_smallest_part(operator, stock_products):
    assert_is(checked(operator, stock_products=stock_products), operator.todense())
    rows, columns = operator.shape
    stack = checked(pl.VStack([operator, 2 * pl.Identity(columns)]), stock_products=stock_products)
    assert stack.rows(slice(0, rows)).bands() is None
    assert stack.rows(slice(rows, None)).bands() is not None


@BOTH_WAYS
def test_arrays_are_copied(stock_products):
    weights, matrix, indices = np.ones(4), np.eye(4), np.array([3, 2, 1, 0])
    flip, csr = pl.Restriction(4, indices), sparse.csr_array(matrix)
    operator = pl.Diagonal(weights) @ pl.MatrixMult(matrix) @ pl.MatrixMult(csr) @ flip
    built = checked(operator, stock_products=stock_products)
    assert flip.matvec_count == flip.rmatvec_count == 0
    weights[:], matrix[:], csr.data[:], flip.iava[:] = 2, 3, 4, 0
    assert_is(built, np.eye(4)[::-1])


def test_stock_products_are_the_objects_own(monkeypatch):
    gradient = pl.Gradient((2, 3), kind="forward")
    stock, ours = (checked(gradient, stock_products=each) for each in (True, False))
    monkeypatch.setattr(pl.Gradient, "_matvec", lambda self, x: np.full(12, 7.0))
    assert (stock.forward(np.ones(6)) == 7).all() and not ours.forward(np.ones(6)).any()


@pytest.mark.filterwarnings("ignore::numpy.exceptions.ComplexWarning")
@BOTH_WAYS
@pytest.mark.parametrize(
    ("operator", "complaint"),
    [
        (LinearOperator((6, 4), A.dot, (1.001 * A.T).dot, dtype=float), "dot test"),
        (LinearOperator((6, 4), A.dot, ((1 + 1e-5) * A.T).dot, dtype=float), "dot test"),
        (LinearOperator((6, 4), C.dot, C.T.dot, dtype=complex), "dot test"),
        (2 * pl.FunctionOperator(A.dot, (2 * A.T).dot, 6, 4), "dot test"),
        (LinearOperator((6, 4), A.dot, dtype=float), "rmatvec"),
        (LinearOperator((6, 4), C.dot, lambda y: (C.conj().T @ y).real, dtype=float), "dot test"),
        (LinearOperator((4, 4), np.fft.fft, lambda y: np.fft.rfft(y, 6), dtype=float), "cannot be applied"),
        (pl.FirstDerivative(3, order=5, edge=True), "dot test"),
        (pl.Gradient(4, kind="forward", dtype=int), "dot test|dtype"),
        (LinearOperator((6, 4), dropping(A), dropping(A.T), dtype=complex), "imaginary"),
        (LinearOperator((6, 4), dropping(A), A.T.dot, dtype=complex), "imaginary"),
        (pl.Kronecker(pl.BlockDiag([A]), FFT(2), dtype=complex), "imaginary"),
        (pl.Kronecker(pl.BlockDiag([FFT(2)], dtype=float), pl.Identity(3)), "imaginary"),
        (pl.Diagonal(np.array([1, np.nan])), "NaN"),
        (Convolve2D((3, 3), np.full((2, 2), np.inf), method="direct"), "infinity"),
        (2 * pl.MatrixMult(np.array([[np.inf]])), "infinity"),
        (np.nan * pl.Identity(2), "NaN"),
        (np.ma.masked_less(A, 0), "masked"),
        (2 * pl.MatrixMult(np.ma.masked_less(A, 0)), "masked"),
        (pl.VStack([pl.Diagonal(np.ma.masked_less(A, 0))]), "masked"),
        (Convolve1D(9, np.ma.masked_equal([1.0, 0, 1], 0), offset=1), "masked"),
        (2 * pl.Restriction(6, A[:, 0] > 0), "flatnonzero"),
        (np.ones(3), "2-D"),
        (np.ones((0, 3)), "empty"),
        ("identity", "PyLops operator"),
    ],
)
def test_a_faulty_operator_is_refused_by_name(operator, complaint, stock_products):
    with pytest.raises((TypeError, ValueError), match=f"L.*({complaint})"):
        checked_shape(operator, "L")
        dtype = COMPLEX if describe(operator, "L").complex_image else REAL
        checked(operator, dtype, dtype, stock_products)


@pytest.mark.parametrize(("matrix", "most"), [(A, 2), (C, 3)])
def test_few_products_are_spent_and_they_are_counted(matrix, most):
    calls, filters = [], []

    def counted(label, matrix):
        return lambda x: calls.append(label) or filters.append(list(warnings.filters)) or matrix @ x

    operator = LinearOperator(
        (6, 4), counted("L", matrix), counted("L*", matrix.conj().T), dtype=matrix.dtype
    )
    built = checked(2 * pl.aslinearoperator(operator).H, matrix.dtype, matrix.dtype)
    assert len(calls) <= most
    assert built.user_products() == (calls.count("L*"), calls.count("L"))
    assert all(each == warnings.filters for each in filters)


def test_a_users_operator_may_spoil_its_input_and_reuse_its_output():
    buffer = np.zeros(6)

    def apply(matrix, x):
        buffer[: len(matrix)], x[:] = matrix @ x, np.nan
        return buffer[: len(matrix)]

    operator = pl.FunctionOperator(lambda x: apply(A, x), lambda y: apply(A.T, y), 6, 4)
    for dtype in (REAL, COMPLEX):
        built = checked(pl.VStack([operator.H @ operator, operator]), dtype, dtype)
        expected = columns_of(np.r_[A.T @ A, A].dot, 4, dtype, dtype)
        np.testing.assert_allclose(columns_of(built.forward, 4, dtype, dtype), expected, atol=1e-13)
        np.testing.assert_allclose(built.matrix(), expected, atol=1e-13)


def test_only_a_small_user_defined_operator_offers_a_matrix():
    small, large = (checked(LinearOperator((n, n), np.flip, np.flip, dtype=float)) for n in (2000, 2100))
    assert small.matrix_entries == 2000**2 and 1000 * small.cost < small.matrix_cost < np.inf
    assert large.matrix_cost == np.inf and large.magnitudes(2) is None and large.bands() is None


def test_centred_differences_are_noticed_at_any_depth():
    for kind in ("centered", "forward"):
        gradient = pl.Gradient((2, 3), kind=kind)
        for operator in (gradient, pl.VStack([2 * gradient]), pl.Kronecker(gradient, pl.Identity(2))):
            assert checked(operator).has_centred_differences == (kind == "centered")


def test_a_sum_too_long_for_recursion():
    total = sum((pl.Diagonal(np.full(2, 1.0 + k % 2)) for k in range(1199)), pl.Zero(2))
    np.testing.assert_array_equal(checked(total).forward(np.ones(2)), [1798, 1798])


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("columns", [1, 3])
def test_a_user_defined_operator_of_one_row_is_solved_and_dot_tested(sign, columns):
    row = np.full((1, columns), float(sign))

    def solved(factor):
        operator = LinearOperator(row.shape, lambda x: row @ x, lambda y: factor * row.T @ y, dtype=float)
        return pdba.solve(pdba.Problem(pp.L2(), pdba.prox.Equals(np.ones(1)), operator), tol=1e-8)

    np.testing.assert_allclose(solved(1).x, row[0] / columns, rtol=1e-6)
    with pytest.raises(ValueError, match="L fails the dot test"):
        solved(2)
