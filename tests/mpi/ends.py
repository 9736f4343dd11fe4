"""Checks that end the job, and those that look at what it left. Each is run by name."""

import os
import signal
from unittest import mock

import pylops_mpi as mpi
import pyproximal

import pdba_ops as pdba
from pdba_ops.adapters.mpi.team import MpiTeam

from .saving import resumes_exactly, started
from .tools import LAST, SIZE, WORLD, random


def check_kill_during_a_save(folder):
    """Die when every rank has written its new file, just before the index would name them."""
    solver = started()
    solver.run(6, checkpoint=folder / "killed")
    WORLD.Barrier()
    replace = os.replace

    def die_at_the_index(source, target):
        if os.path.basename(target) == "killed":
            os.kill(os.getpid(), signal.SIGKILL)
        replace(source, target)

    with mock.patch("os.replace", die_at_the_index):
        solver.run(6, checkpoint=folder / "killed")


def check_resuming_after_the_kill(folder):
    assert len(list(folder.glob("killed*rank?"))) == 2 * SIZE
    resumes_exactly(folder / "killed", 6)
    started().save(folder / "killed")
    assert len(list(folder.glob("killed*rank?"))) == SIZE


def check_failure_inside_a_users_collective():
    class Brittle(mpi.MPIFirstDerivative):
        def _rmatvec(self, x):
            if LAST:
                raise ZeroDivisionError("on purpose")
            return super()._rmatvec(x)

    MpiTeam.patience = 0.2
    pdba.solve(pdba.Problem(pyproximal.L2(b=random(9)), pyproximal.L1(), Brittle(9, kind="forward")))
