"""Solves on some of the ranks."""

import numpy as np
import pylops
import pylops_mpi as mpi
import pyproximal as pp
import pytest

import pdba_ops as pdba

from .tools import RANK, WORLD, random


def stock_operators(comm):
    """Each operator that pylops-mpi can build on ``comm`` alone, and its matrix."""
    first, second = (
        kind(9, kind="forward", base_comm=comm) for kind in (mpi.MPIFirstDerivative, mpi.MPISecondDerivative)
    )
    D, S = (kind(9, kind="forward").todense() for kind in (pylops.FirstDerivative, pylops.SecondDerivative))
    A, d = random((6, 9), 1), random(9, 2)
    rows, columns, weights = (np.array_split(each, comm.size)[comm.rank] for each in (A, A.T, d))
    diagonal = mpi.MPIBlockDiag([pylops.Diagonal(weights)], base_comm=comm)
    yield from ((first, D), (second, S), (diagonal, np.diag(d)))
    yield from ((2.0 * first - second.H, 2 * D - S.T), (diagonal @ first, np.diag(d) @ D), (first.T, D.T))
    yield mpi.MPIVStack([pylops.MatrixMult(rows)], base_comm=comm), A
    yield mpi.MPIHStack([pylops.MatrixMult(columns.T)], base_comm=comm), A
    yield mpi.MPILinearOperator(pylops.MatrixMult(A), base_comm=comm), A
    yield mpi.MPIStackedVStack([first, diagonal], base_comm=comm), np.vstack([D, np.diag(d)])
    yield mpi.MPIStackedBlockDiag([first, second], base_comm=comm), np.block([[D, 0 * D], [0 * S, S]])
    yield mpi.MPIGradient((9,), kind="forward", base_comm=comm), D
    yield mpi.MPILaplacian((9,), (0,), (1,), (1,), kind="forward", base_comm=comm), S


def check_each_stock_operator_on_some_ranks():
    """The last rank stays out, so a call on all ranks would never return."""
    comm = WORLD.Split(WORLD.size - 1 == RANK)
    for operator, A in stock_operators(comm) if WORLD.size - 1 > RANK else ():
        b = random(A.shape[1], 3)
        result = pdba.solve(pdba.Problem(pp.L2(b=b), pp.L2(), operator), tol=1e-8)
        np.testing.assert_allclose(
            result.x.asarray(), np.linalg.solve(np.eye(b.size) + A.T @ A, b), atol=1e-6
        )
        np.testing.assert_allclose(result.y.asarray(), A @ result.x.asarray(), atol=1e-6)
    # On several axes, pylops-mpi itself builds a part of these on all ranks.
    for kind in (mpi.MPIGradient, mpi.MPILaplacian):
        with pytest.raises(ValueError, match="different number of columns|shape mismatch"):
            kind((6, 4), base_comm=comm)
    with pytest.raises(ValueError, match="built on all ranks"):
        pdba.solve(pdba.Problem(None, pp.L1(), mpi.MPILaplacian((6, 4), (1,), (1,), (1,), base_comm=comm)))
    comm.Free()


def check_freed_communicators_take_ours_with_them():
    for _ in range(2200):
        comm = WORLD.Dup()
        problem = pdba.Problem(pp.L2(), pp.L1(), mpi.MPIFirstDerivative(9, kind="forward", base_comm=comm))
        comm.Free()
    with pytest.raises(ValueError, match="communicator has been freed"):
        pdba.solve(problem)
