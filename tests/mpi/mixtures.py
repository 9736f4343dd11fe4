"""Operators and terms in less usual combinations give the serial answers, on both backends."""

import numpy as np
import pylops
import pylops_mpi as mpi
import pyproximal as pp
from pylops_mpi.proximal import MPIL2, MPIL21

import pdba_ops as pdba

from .answers import HalfNorm, Shrink
from .faults import quietly
from .tools import DIMS, SIZE, N, agree, broadcast, close, gradient, my_rows, random, scatter

GRADIENT = pylops.Gradient(DIMS, kind="forward")
FIRST = pylops.FirstDerivative(DIMS, 0, kind="forward")


def agree_on_both(terms, distributed, serial, x0=None, tol=1e-7):
    for backend in ("numpy", "compiled"):
        agree(pdba.Problem(*terms, distributed), pdba.Problem(*terms, serial), x0, tol, 1e-4, backend=backend)


def first(dtype=float):
    return mpi.MPIFirstDerivative(DIMS, kind="forward", dtype=dtype)


def check_least_squares_with_an_operator_behind_another():
    b, c = random(N, 1), random(2 * N, 2)
    inside = MPIL2(Op=gradient(), b=c, q=scatter(b), x0=scatter(b)).postcomposition(0.5)
    serial = pdba.Problem(pp.L2(b=b), 0.5 * pp.L2(Op=GRADIENT, b=c, q=b), FIRST)
    for backend in ("numpy", "compiled"):
        agree(pdba.Problem(pp.L2(b=b), inside, first()), serial, backend=backend)


def check_several_summands_behind_one_stencil():
    agree_on_both((pp.L2(b=random(N, 3)), pp.Sum([pp.L21(2, 0.2), pp.Box(-0.5, 0.5)])), gradient(), GRADIENT)


def check_complex_operators_on_real_and_complex_unknowns():
    terms = pp.L2(), pp.L2(b=random(2 * N, 4, complex))
    for x0 in (None, scatter(np.zeros(N, complex))):
        agree_on_both(terms, (1 - 2j) * gradient(dtype=complex), (1 - 2j) * GRADIENT, x0)
    terms = pp.Box(-0.1, 0.1), pp.L2(b=random(N, 5, complex))
    agree_on_both(terms, (1j * first(complex)).H, (1j * FIRST).H)


def check_a_real_transform_of_each_slice():
    def transform(rows):
        return pylops.signalprocessing.FFT((rows, DIMS[1]), axis=1, real=True)

    own, whole = mpi.MPIBlockDiag([transform(len(my_rows(np.empty(DIMS))))]), transform(DIMS[0])
    agree_on_both((pp.L2(b=random(N, 6)), pp.L1(0.3)), own @ first(), whole @ FIRST)
    agree_on_both((pp.L1(0.3), pp.L2(b=random(N, 7))), own.H, whole.H)


def check_multiples_of_an_operator_that_adds_over_the_ranks():
    A = random((9, 4), 8)
    rows = mpi.MPIVStack([pylops.MatrixMult(my_rows(A))])
    agree_on_both((pp.L1(0.1), pp.L2(b=random(4, 9))), -0.5 * (rows.H @ rows), -0.5 * A.T @ A)


def check_users_terms_where_a_rank_holds_nothing():
    dims, b = (1, 9), random(9, 10)
    problem = pdba.Problem(MPIL2(b=scatter(b)), [HalfNorm(), Shrink()], [gradient(dims)] * 2)
    serial = pdba.Problem(
        pp.L2(b=b), [pp.Euclidean(0.5), pp.L2()], [pylops.Gradient(dims, kind="forward")] * 2
    )
    for backend in ("numpy", "compiled"):
        agree(problem, serial, tol=1e-6, accuracy=1e-4, backend=backend)


def check_a_long_run_moves_to_the_kernels():
    problem = pdba.Problem(MPIL2(b=scatter(random(N, 11))), MPIL21(2, 0.3), gradient())
    result = quietly(pdba.solve, problem, tol=0, niter=2100)
    assert result.backend == "compiled"
    serial = pdba.Problem(pp.L2(b=random(N, 11)), pp.L21(2, 0.3), GRADIENT)
    close(result.x, pdba.solve(serial, tol=1e-9, metric="diagonal").x)


def check_a_slice_of_data_for_an_unknown_that_is_held_whole():
    A, lower = random((3 * SIZE, 6), 12), random(6, 13)
    rows = mpi.MPIVStack([pylops.MatrixMult(my_rows(A))])
    serial = pdba.Problem(pp.L2(b=lower), pp.L2(), A)
    agree(pdba.Problem(pp.L2(b=my_rows(lower)), pp.L2(), rows), serial, scatter(np.zeros(6)))
    agree(pdba.Problem(pp.L2(b=scatter(lower)), pp.L2(), rows), serial, broadcast(np.zeros(6)))


def check_unboundedness():
    problem = pdba.Problem(pp.Box(0) + np.full(9, -1.0), pp.L1(), mpi.MPIFirstDerivative(9, kind="forward"))
    assert quietly(pdba.solve, problem).status is pdba.Status.UNBOUNDED
