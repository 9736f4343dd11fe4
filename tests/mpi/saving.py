"""Checkpoints of several ranks."""

import os
import warnings
from unittest import mock

import numpy as np
import pylops_mpi as mpi
from mpi4py import MPI

import pdba_ops as pdba

from .faults import all_raise
from .tools import LAST, RANK, SIZE, denoising, random, scatter

METHODS = {
    "tuned": lambda problem: pdba.ProjectiveSplitting(problem, backend="compiled"),
    "nearest": lambda problem: pdba.ProjectiveSplitting(problem, nearest=True),
    "pdba": lambda problem: pdba.PDBA(problem, 3),
}


def started(name="tuned"):
    solver = METHODS[name](denoising()[0])
    solver.setup(scatter(random((7, 5))), tol=0)
    return solver


def resumes_exactly(path, done, name="tuned"):
    resumed = METHODS[name](denoising()[0])
    resumed.load(path)
    assert resumed.iiter == done
    found, expected = resumed.run(15), started(name).run(done + 15)
    assert np.array_equal(found.x.local_array, expected.x.local_array)
    assert np.array_equal(found.y.asarray(), expected.y.asarray())


def check_a_resumed_run_equals_an_unbroken_one(folder):
    for name in METHODS:
        started(name).run(17, checkpoint=folder / name, checkpoint_every=5)
        resumes_exactly(folder / name, 17, name)
        assert len(list(folder.glob(f"{name}*"))) == SIZE + 1


def check_a_failed_save_leaves_the_last_set(folder):
    solver, path = started(), folder / "full-disk"
    solver.run(5, checkpoint=path)
    full = mock.patch("os.fsync", side_effect=OSError(28, "No space left on device") if LAST else None)
    with full, warnings.catch_warnings(record=True, action="always") as log:
        assert solver.run(5, checkpoint=path).niter == 10
    assert RANK or any("No space left" in str(each.message) for each in log)
    with full, all_raise(OSError, "No space left"):
        solver.save(path)
    resumes_exactly(path, 5)
    assert len(list(folder.glob("full-disk*"))) == SIZE + 1


def check_unfit_checkpoints_are_refused(folder):
    solver, path = started(), folder / "unfit"
    solver.run(3, checkpoint=path)
    solver.run(1)
    with all_raise(ValueError, "other shapes|takes 42"):
        METHODS["tuned"](denoising((7, 6))[0]).load(path)
    serial = METHODS["tuned"](denoising()[1])
    with all_raise(ValueError, "saved under MPI"):
        serial.load(path)
    if RANK == 0:
        serial.solve(tol=0, niter=1, checkpoint=folder / "serial")
    with all_raise(ValueError, "without MPI"):
        solver.load(folder / "serial")
    if SIZE > 1:
        alone = pdba.Problem(None, None, mpi.MPIFirstDerivative(35, base_comm=MPI.COMM_SELF))
        with all_raise(ValueError, f"saved by {SIZE} MPI ranks, and this job has 1"):
            METHODS["tuned"](alone).load(path)
    if LAST:
        os.truncate(next(folder.glob(f"unfit.*.rank{RANK}")), 500)
    with all_raise(ValueError, "truncated"):
        solver.load(path)
    assert solver.iiter == 4
