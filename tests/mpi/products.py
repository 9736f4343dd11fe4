"""Operators that are taken apart give the products of pylops-mpi's own, with kernels and without."""

import numpy as np
import pylops
import pylops_mpi as mpi

import pdba_ops as pdba
from pdba_ops.adapters.mpi.operators import knows_its_split

from .tools import RANK, SIZE, broadcast, close, random, scatter, whole

DIMS, N = (13, 3), 39


def operators():
    for edge in (False, True):
        for kind, order in (("forward", 3), ("backward", 3), ("centered", 3), ("centered", 5)):
            yield mpi.MPIFirstDerivative(DIMS, 0.5, kind, edge, order)
        yield mpi.MPISecondDerivative(DIMS, 0.5, edge=edge)
    first = mpi.MPIFirstDerivative(DIMS, kind="forward")
    weights = mpi.MPIBlockDiag([pylops.Diagonal(scatter(random(N, 1)).local_array)])
    yield from (mpi.MPISecondDerivative(DIMS, kind="forward"), mpi.MPILaplacian(DIMS, weights=(2, 3)))
    yield from (mpi.MPIGradient(DIMS, (2, 3), edge=True), -mpi.MPIGradient(DIMS, kind="backward"), first.H)
    yield from (
        first - 3 * first.H,
        weights @ first,
        first @ weights,
        mpi.MPIStackedVStack([first @ weights @ first, first]),
    )


def products_agree(operator, x, backend):
    """With zero for f and a fixed b for g, the first cut shows both products."""
    image = operator.matvec(x)
    problem = pdba.Problem(None, pdba.prox.Equals(np.zeros(operator.shape[0])), operator)
    solver = pdba.ProjectiveSplitting(problem, 1.0, 1.0, backend=backend)
    close(solver.solve(x, tol=0, niter=1).y, whole(image), 1e-12)
    close(solver.solve(0.0 * x, image, tol=0, niter=1).x, -whole(operator.rmatvec(image)), 1e-12)


def check_stock_operators():
    for operator in operators():
        assert knows_its_split(operator)
        for backend in ("numpy", "compiled"):
            products_agree(operator, scatter(random(N)), backend)


def check_complex_multiples():
    operator = (1 + 2j) * mpi.MPIFirstDerivative(DIMS, kind="forward", dtype=complex)
    for backend in ("numpy", "compiled"):
        products_agree(operator, scatter(random(N, dtype=complex)), backend)


def check_operators_that_are_called_as_they_are():
    fredholm = mpi.signalprocessing.MPIFredholm1(random((2, 3, 4), RANK), nz=2, dtype=float)
    products_agree(fredholm, broadcast(random(16 * SIZE)), "numpy")
    products_agree(mpi.MPIFirstDerivative(DIMS).T, scatter(random(N)), "compiled")
    assert pdba.solve(pdba.Problem(None, None, fredholm)).x.partition is mpi.Partition.BROADCAST
