"""Call forms, kinds of operators, and bad input."""

import numpy as np
import pylops as pl
import pyproximal as pp
import pytest
import scipy.sparse as sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import pdba_ops as pdba
from tests.support.problems import draw, flat, gradient

RNG = np.random.default_rng(8)
A, B = RNG.integers(-3, 4, (6, 4)), RNG.normal(size=6)
COMPLEX, F, G = draw(RNG, complex, 6, 4), pp.L2(), pp.L2(b=B)


def ridge(matrix, b=B):
    return np.linalg.solve(np.eye(matrix.shape[1]) + matrix.conj().T @ matrix, matrix.conj().T @ b)


def solved(*terms, **options):
    result = pdba.solve(pdba.Problem(*terms), tol=1e-9, **options)
    assert result.converged
    return result


def test_every_call_form_gives_the_same_answer():
    halves, both = [pp.L2(b=B[:2]), pp.L2(b=B[2:])], [F, F]
    for f, g, L in [
        (F, G, A),
        ([F], [G], [[A]]),
        (F, halves, [A[:2], A[2:]]),
        (both, G, (A[:, :1], A[:, 1:])),
        (both, halves, [[A[:2, :1], A[:2, 1:]], [A[2:, :1], A[2:, 1:]]]),
    ]:
        result = solved(f, g, L)
        assert (isinstance(result.x, list), isinstance(result.y, list)) == (f is not F, g is not G)
        np.testing.assert_allclose(
            flat([flat(result.x), flat(result.y)]), np.r_[ridge(A), A @ ridge(A) - B], atol=1e-7
        )


def overwriting(matrix):
    """An operator that spoils its input and hands out one buffer."""
    buffer = np.zeros(6)

    def apply(matrix, x):
        buffer[: len(matrix)], x[:] = matrix @ x, np.nan
        return buffer[: len(matrix)]

    return LinearOperator((6, 4), lambda x: apply(matrix, x), lambda y: apply(matrix.T, y), dtype=float)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("backend", ["numpy", "compiled"])
@pytest.mark.parametrize(
    ("make", "matrix"),
    [
        *[
            (make, A)
            for make in (np.matrix, sparse.dok_array, sparse.lil_matrix, aslinearoperator, overwriting)
        ],
        (pl.aslinearoperator, A),
        (lambda matrix: pl.MatrixMult(matrix, dtype=int), A),
        (lambda matrix: pl.MatrixMult(sparse.lil_matrix(matrix), dtype=complex), COMPLEX),
        (lambda matrix: pl.Diagonal(np.diag(matrix)), np.diag(COMPLEX[:, 0])),  # it declares float64
        (lambda matrix: pl.Identity(6).H * pl.Identity(6), np.eye(6)),  # it returns its input
        # PyLops truncates, fails to conjugate, or drops the imaginary part.
        (lambda matrix: pl.VStack([matrix]), A),
        (lambda matrix: 2 * pl.MatrixMult(sparse.lil_matrix(matrix / 2), dtype=complex), COMPLEX),
        (lambda matrix: pl.VStack([pl.Diagonal(np.diag(matrix))]), np.diag(COMPLEX[:, 0])),
    ],
)
def test_every_kind_of_operator(make, matrix, backend):
    np.testing.assert_allclose(solved(F, G, make(matrix), backend=backend).x, ridge(matrix), atol=1e-7)


@pytest.mark.parametrize("backend", ["numpy", "compiled"])
def test_complex_data_behind_a_real_operator(backend):
    operator, b = gradient((3,)), COMPLEX[:3, 0]
    np.testing.assert_allclose(
        solved(F, pp.L2(b=b), operator, backend=backend).x, ridge(operator.todense(), b), atol=1e-7
    )


@pytest.mark.parametrize("backend", ["numpy", "compiled"])
def test_real_unknowns_behind_complex_operators(backend):
    b, free = COMPLEX[:, 0], pp.Box(-np.inf, np.inf)
    expected = np.linalg.lstsq(
        np.r_[COMPLEX.real, COMPLEX.imag], np.r_[1j * b].view(float).reshape(-1, 2).T.ravel()
    )[0]
    for f, x0 in ((None, np.zeros(4)), (free, None)):
        x = solved(f, pp.L2(b=1j * b), COMPLEX, x0=x0, backend=backend).x
        assert x.dtype == float
        np.testing.assert_allclose(x, expected, atol=1e-7)
    fft = pl.signalprocessing.FFT(6, real=True, dtype="float64")
    x = solved(F, pp.L2(b=fft.matvec(B)), fft, backend=backend).x
    assert x.dtype == float
    np.testing.assert_allclose(x, B / 2, atol=1e-7)
    x = solved(F, pp.L2(b=1j * fft.matvec(B)), 1j * fft, backend=backend).x
    np.testing.assert_allclose(x, B / 2, atol=1e-7)


def test_float32_data_behind_an_operator_that_returns_float64():
    result = pdba.solve(pdba.Problem(F, pp.L2(b=B.astype("f")), aslinearoperator(A * 1.0)))
    assert result.converged and result.x.dtype == result.y.dtype == np.float32
    np.testing.assert_allclose(result.x, ridge(A), atol=1e-3)


def test_each_unknown_keeps_its_own_precision():
    result = solved([F, F], G, [A[:, :1], A[:, 1:]], x0=[np.zeros(1, "f"), np.zeros(3, int)])
    assert [x.dtype for x in result.x] == [np.float32, np.float64]


def test_the_layout_of_the_start_does_not_matter_and_nothing_is_written_to():
    values = RNG.normal(size=(4, 5, 3))
    values.flags.writeable = False
    problem = pdba.Problem(pp.L2(b=values.ravel()), pp.L21(3, 0.2), gradient(values.shape))
    starts = [values, np.asfortranarray(values), values.repeat(2, axis=1)[:, ::2]]
    first, *others = (pdba.solve(problem, start, tol=0, niter=9).x for start in starts)
    assert first.shape == values.shape and all(np.array_equal(first, other) for other in others)
    assert all(np.array_equal(start, values) for start in starts)


@pytest.mark.parametrize("backend", ["numpy", "compiled"])
@pytest.mark.parametrize(("solver", "each"), [(pdba.ProjectiveSplitting, 1), (pdba.PDBA, 2)])
def test_products_are_few_and_truly_counted(solver, each, backend):
    calls = []
    operator = LinearOperator(
        (6, 4), lambda x: calls.append("L") or A @ x, lambda y: calls.append("L*") or A.T @ y, dtype=float
    )
    running = solver(pdba.Problem(F, pp.Sum([pp.Euclidean(), G]), operator), backend=backend)
    running.setup(tol=0)
    assert len(calls) <= 10
    result = running.run(40)
    assert (result.n_matvec, result.n_rmatvec) == (calls.count("L"), calls.count("L*"))
    assert 80 * each <= len(calls) <= 80 * each + 14


def test_a_users_prox_may_spoil_its_input_and_reuse_its_output():
    class Careless:
        buffer = np.zeros(6)

        def prox(self, x, tau):
            self.buffer[:], x[:] = (x + tau * B) / (1 + tau), np.nan
            return self.buffer

    for backend in ("numpy", "compiled"):
        result = solved(F, [Careless(), Careless()], [A, A], backend=backend)
        np.testing.assert_allclose(result.x, ridge(np.r_[A, A], np.r_[B, B]), atol=1e-7)
        assert result.objective is None


WRONG_ADJOINT = LinearOperator((6, 4), lambda x: A @ x, lambda y: 1.001 * A.T @ y, dtype=float)


@pytest.mark.parametrize(
    ("operator", "complaint"),
    [
        (WRONG_ADJOINT, "dot test"),
        (LinearOperator((6, 4), lambda x: A @ x, dtype=float), "rmatvec"),
        (pl.Gradient(4, kind="forward", dtype=int), "dot test|dtype"),
        (pl.FirstDerivative(3, order=5, edge=True), "dot test"),
        (2 * pl.Restriction(6, B > 0), "flatnonzero"),
        (pl.Diagonal(np.array([1, np.nan])), "NaN"),
        (np.array([[np.inf]]), "infinity"),
        (np.ones(3), "2-D"),
        ("identity", "PyLops operator"),
    ],
)
def test_a_faulty_operator_is_refused_by_name(operator, complaint):
    with pytest.raises((ValueError, TypeError), match=rf"L\[0\].*({complaint})"):
        pdba.solve(pdba.Problem(F, [pp.L2()], [operator]))


def test_the_dot_test_can_be_switched_off():
    assert pdba.solve(pdba.Problem(F, G, WRONG_ADJOINT, check_adjoint=False)).converged


@pytest.mark.parametrize("size", [3, 40, 300])
def test_float32_operators_pass_the_dot_test(size):
    image = RNG.random(size * size)
    blur = pl.signalprocessing.Convolve2D((size, size), np.ones((3, 3), "f"), offset=(1, 1), dtype="float32")
    for dtype in ("float32", "float64"):
        problem = pdba.Problem(
            pp.L2(b=image.astype(dtype)), [pp.L1(), F], [gradient((size, size), "float32"), blur]
        )
        assert pdba.solve(problem, tol=0, niter=1, backend="numpy").x.dtype == dtype


def test_centred_differences_in_a_tv_norm_warn():
    with pytest.warns(pdba.ModellingWarning, match='kind="forward"'):
        pdba.solve(pdba.Problem(G, pp.L21(2, 0.1), pl.Gradient((2, 3))))


PROBLEM = pdba.Problem(F, G, A)


@pytest.mark.parametrize(
    ("mistake", "named"),
    [
        (lambda: pdba.Problem(F, [F, G], [A, A[:5]]), r"L\[1\].*g\[1\]"),
        (lambda: pdba.Problem(F, [F, F], [A, A.T]), r"L\[1\].*L\[0\]"),
        (lambda: pdba.Problem([F, F], [F, F], [[A, A], [A]]), r"ragged at L\[1\]"),
        (lambda: pdba.Problem([F, F], [F, F], [A, A]), "2 rows of 2"),
        (lambda: pdba.Problem(F, [F, F], [A, None]), r"g\[1\] has no operator"),
        (lambda: pdba.Problem(F, [F, pp.L1], [A, A]), r"g\[1\] is the class"),
        (lambda: pdba.Problem(np.abs, G, A), "f is a"),
        (lambda: pdba.solve(pdba.Problem(F, F)), "Pass x0"),
        (lambda: pdba.solve(PROBLEM, x0=np.full(4, np.nan)), "x0 holds NaN"),
        (lambda: pdba.solve(PROBLEM, y0=np.zeros(5)), "y0 has 5"),
        (lambda: pdba.solve(pdba.Problem([F, F], G, [A, A]), x0=np.zeros(8)), "x0 as a list of 2"),
        (lambda: pdba.solve(PROBLEM, tol=-1), "tol"),
        (lambda: pdba.solve(PROBLEM, niter=2.5), "niter"),
        (lambda: pdba.solve(PROBLEM, record=["cost"]), "record"),
        (lambda: pdba.solve(PROBLEM, backend="gpu"), "backend"),
        (lambda: pdba.solve(PROBLEM, callback=3), "callback"),
        (lambda: pdba.PDBA(PROBLEM, memory="C4"), "memory"),
        (lambda: pdba.PDBA(PROBLEM, gamma=0), "gamma"),
        (lambda: pdba.PDBA(PROBLEM, mu=lambda n: np.nan).solve(), r"mu\(0\)"),
        (lambda: pdba.PDBA(PROBLEM, relaxation=1.5), "relaxation"),
        (lambda: pdba.PDBA(PROBLEM, "C3", tau=1), "tau"),
        (lambda: pdba.ProjectiveSplitting(PROBLEM, relaxation=2), "relaxation"),
        (lambda: pdba.ProjectiveSplitting(PROBLEM, 1.0, [1.0, 2.0]), "sigma"),
        (
            lambda: pdba.solve(pdba.Problem(F, pdba.Resolvent(lambda x, tau: x[:2]), A)),
            "prox of g returned shape",
        ),
    ],
)
def test_mistakes_are_refused_by_name(mistake, named):
    with pytest.raises((ValueError, TypeError), match=named):
        mistake()


def test_a_problem_prints_as_a_summary():
    assert repr(pdba.Problem([F, None], [G, pp.L1()], [[A, A], [None, gradient((4,))]])).splitlines() == [
        "Problem with 2 unknowns and 2 coupled terms",
        "  f[0]: L2 on 4 entries",
        "  f[1]: zero on 4 entries",
        "  g[0]: L2 of matrix 6x4 @ x[0] + matrix 6x4 @ x[1]",
        "  g[1]: L1 of Gradient 4x4 @ x[1]",
    ]
