"""Distributed solves under a real mpiexec. Ranks are slow to start, so one job runs many checks."""

import importlib.util
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent)
ON_LOOPBACK = {"UCX_TLS": "self,sm", "FI_PROVIDER": "shm"}
# Waiting ranks sleep, since they may outnumber the cores, and PyLops skips its slow import of JAX.
FRUGAL = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1", "JAX_PYLOPS": "0"}

needs_mpi = pytest.mark.skipif(
    MPIEXEC is None or importlib.util.find_spec("pylops_mpi") is None, reason="needs pdba_ops[mpi] and mpich"
)


def job(ranks, folder, *checks, ending=None):
    """Run the checks, which must all pass, and then ``ending``, which must bring the job down."""
    command = [
        MPIEXEC,
        "-launcher",
        "fork",
        "-iface",
        "lo",
        "-n",
        str(ranks),
        sys.executable,
        "-m",
        "tests.mpi",
    ]
    done = subprocess.run(
        [*command, folder, *checks, *([ending] if ending else [])],
        cwd=ROOT,
        env=os.environ | ON_LOOPBACK | FRUGAL | {"MPIEXEC_TIMEOUT": "400"},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=420,
    )
    assert "FAILED" not in done.stdout and "TIMED OUT" not in done.stdout, done.stdout
    assert re.findall(r"^finished (\S+)$", done.stdout, re.MULTILINE) == list(checks), done.stdout
    assert (done.returncode != 0) == (ending is not None), done.stdout
    return done.stdout


@needs_mpi
def test_one_rank(tmp_path):
    job(
        1,
        tmp_path,
        "answers:denoising",
        "answers:iterates",
        "answers:a_broadcast",
        "parameters:a_weight",
        "faults",
        "saving:a_resumed",
    )


@needs_mpi
def test_two_ranks_and_a_kill_during_a_save(tmp_path):
    job(2, tmp_path, "answers", "parameters", "mixtures", "scaling", "faults", "saving", ending="ends:kill")
    output = job(
        2,
        tmp_path,
        "ends:resuming",
        "release",
        "manual",
        "watching",
        "smooth",
        "balance",
        "communicators:freed",
        ending="ends:failure_inside",
    )
    assert "ZeroDivisionError: on purpose" in output and "MPI rank 1 failed" in output


@needs_mpi
def test_three_ranks_and_a_rank_that_dies_alone(tmp_path):
    checks = "products", "answers:denoising", "answers:iterates", "answers:ranks", "communicators:each"
    output = job(3, tmp_path, *checks, "faults:an_exception", "faults:bad_input", ending="lone_error")
    assert "gamma is -1" in output


def test_a_serial_solve_imports_no_mpi():
    script = (
        "import sys, numpy, pyproximal, pdba_ops\n"
        "pdba_ops.solve(pdba_ops.Problem(pyproximal.L2(b=numpy.ones(3)), pyproximal.L1()))\n"
        "sys.exit(any(name in sys.modules for name in ('mpi4py', 'pylops_mpi', 'pdba_ops.adapters.mpi')))"
    )
    subprocess.run([sys.executable, "-c", script], check=True, env=os.environ | FRUGAL, timeout=120)
