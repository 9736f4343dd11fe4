"""Distributed problems, each beside the serial one that it stands for."""

import numpy as np
import pylops
import pylops_mpi as mpi
import pyproximal
from mpi4py import MPI
from pylops_mpi.proximal import MPIL2, MPIL21

import pdba_ops as pdba

WORLD = MPI.COMM_WORLD
RANK, SIZE = WORLD.rank, WORLD.size
LAST = RANK == SIZE - 1
DIMS, N = (7, 5), 35
HELD = np.array_split(np.empty(DIMS), SIZE)[RANK].size


def random(size, seed=0, dtype=float):
    real, imaginary = np.random.default_rng(seed).standard_normal((2, *np.atleast_1d(size)))
    return (real + 1j * imaginary if np.dtype(dtype).kind == "c" else real).astype(dtype)


def scatter(x):
    """Split evenly by entries, which is not how operators split a grid."""
    return mpi.DistributedArray.to_dist(x)


def broadcast(x):
    return mpi.DistributedArray.to_dist(x, partition=mpi.Partition.BROADCAST)


def my_rows(x):
    return np.array_split(x, SIZE)[RANK]


def whole(x):
    return np.concatenate([whole(each) for each in x]) if isinstance(x, list) else x.asarray().ravel()


def close(found, expected, tol=1e-6):
    found, expected = whole(found), np.hstack(expected) if isinstance(expected, list) else expected.ravel()
    assert found.dtype == expected.dtype
    assert np.linalg.norm(found - expected) <= tol * np.linalg.norm(expected)


def same_everywhere(value):
    assert all(each == value for each in WORLD.allgather(value)), WORLD.allgather(value)


def gradient(dims=DIMS, dtype=float):
    return mpi.MPIGradient(dims, kind="forward", dtype=dtype)


def denoising(dims=DIMS, dtype=float):
    b, tv = random(np.prod(dims), 1, dtype), (len(dims), 0.3)
    serial = pdba.Problem(
        pyproximal.L2(b=b), pyproximal.L21(*tv), pylops.Gradient(dims, kind="forward", dtype=dtype)
    )
    return pdba.Problem(MPIL2(b=scatter(b)), MPIL21(*tv), gradient(dims, dtype)), serial


def agree(problem, serial, x0=None, tol=1e-8, accuracy=1e-5, **options):
    """Solve both, and compare everything that is unique."""
    result = pdba.solve(problem, x0, tol=tol, **options)
    start = None if x0 is None else [whole(each) for each in x0] if isinstance(x0, list) else whole(x0)
    expected = pdba.solve(serial, start, tol=tol, nearest=options.get("nearest", False), metric="diagonal")
    assert result.converged and expected.converged
    close(result.x, expected.x, accuracy)
    assert abs(result.objective - expected.objective) <= accuracy * max(abs(expected.objective), 1)
    same_everywhere((result.message, result.niter, result.objective, result.n_matvec, result.backend))
    return result, expected
