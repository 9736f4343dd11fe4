"""Badly scaled problems converge on several ranks, and only to the answer."""

import numpy as np
import pylops
import pylops_mpi as mpi
import pyproximal as pp
import scipy.linalg

import pdba_ops as pdba

from .faults import quietly
from .tools import DIMS, RANK, SIZE, N, gradient, my_rows, random, same_everywhere, scatter


def assert_quickly_solved(problem, answer):
    for backend in ("numpy", "compiled"):
        result = pdba.solve(problem, tol=1e-8, niter=2000, backend=backend)
        assert result.converged
        same_everywhere((result.niter, result.n_matvec, result.metric))
        np.testing.assert_allclose(result.x.asarray(), answer, rtol=1e-4)


def check_badly_scaled_columns():
    A, b = random((30, 12), 1) * np.logspace(-2, 3, 12), random(30, 2)
    rows = mpi.MPIVStack([pylops.MatrixMult(my_rows(A))])
    assert_quickly_solved(pdba.Problem(None, pp.L2(b=b), rows), np.linalg.lstsq(A, b)[0])

    blocks = [random((15, 4), rank) * np.logspace(-2, 2, 4) for rank in range(SIZE)]
    b, diagonal = random(15 * SIZE, 3), mpi.MPIBlockDiag([pylops.MatrixMult(blocks[RANK])])
    answer = np.linalg.lstsq(scipy.linalg.block_diag(*blocks), b)[0]
    assert_quickly_solved(pdba.Problem(None, pp.L2(b=b), diagonal), answer)


def check_ranks_of_different_scales():
    """Each rank's own operator is uniform."""
    b, gains = random(6 * SIZE, 4), np.repeat(1e4 ** np.arange(SIZE), 6)
    diagonal = mpi.MPIBlockDiag([pylops.Diagonal(my_rows(gains))])
    assert_quickly_solved(pdba.Problem(None, pp.L2(b=b), diagonal), b / gains)


def check_a_baseline_and_an_idle_bound():
    b, G = random(N, 5), pylops.Gradient(DIMS, kind="forward").todense()
    answer = np.linalg.solve(np.eye(N) + G.T @ G, b)
    for baseline, bound in ((1e7, np.inf), (0.0, 1e12), (1e7, 1e12)):
        g = [pp.L2(b=scatter(b + baseline)), pp.L2()]
        result = pdba.solve(pdba.Problem(pp.Box(-bound, bound), g, [pylops.Identity(N), gradient()]))
        assert result.converged
        np.testing.assert_allclose(result.x.asarray() - baseline, answer, atol=2e-3)


def check_nearly_equal_columns():
    """The residual is tiny long before the fit has found the direction in which the columns differ."""
    A = random((40, 1), 1) + 1e-5 * random((40, 6), 2)
    b = random(40, 3) + 5 * np.linalg.svd(A)[0][:, 5]
    rows = mpi.MPIVStack([pylops.MatrixMult(my_rows(A))])
    result = quietly(pdba.solve, pdba.Problem(None, pp.L2(b=b), rows), niter=300)
    assert not result.converged or result.objective <= 1.001 * np.linalg.lstsq(A, b)[1][0] / 2
