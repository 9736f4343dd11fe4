"""The package in the places where users run it."""

import multiprocessing
import os
import shutil
import subprocess
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pyproximal as pp
import pytest

import pdba_ops as pdba
from pdba_ops import cores
from pdba_ops.backends.compiled import threads
from tests.support.problems import gradient

ROOT = Path(__file__).parents[2]


def denoising(seed):
    image = np.random.default_rng(seed).random(250 * 260)
    return pdba.Problem(pp.L2(b=image), pp.L21(2, 0.2), gradient((250, 260)))


def denoised(seed):
    return pdba.solve(denoising(seed), tol=0, niter=25, backend="compiled", threads=2).x


def test_solves_in_several_threads_at_once():
    expected = list(map(denoised, range(3)))
    with ThreadPoolExecutor(3) as pool:
        np.testing.assert_array_equal(list(pool.map(denoised, range(3), timeout=120)), expected)


def helpers():
    return [each for each in threading.enumerate() if each.name == "pdba_ops"]


def end_helpers():
    for each in helpers():
        each.join(30)
    assert not helpers()


def test_idle_threads_end_and_come_back():
    for _ in range(2):
        denoised(0)
        assert 1 in threads._helpers
        end_helpers()


def test_the_caller_does_all_the_work_if_no_thread_can_be_started(monkeypatch):
    expected, refused = denoised(0), []
    end_helpers()

    def refuse(thread):
        refused.append(thread)
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    np.testing.assert_array_equal(denoised(0), expected)
    assert refused


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/", {"cpu.max": "250000 100000"}, 2),
        ("0::/", {"cpu.max": "max 100000"}, 8),
        ("0::/pod/job", {"pod/job/cpu.max": "max 100000", "pod/cpu.max": "50000 100000"}, 1),
        ("0::/pod", {"pod/cpu.max": "3200000 100000"}, 8),
        ("3:cpu,cpuacct:/docker/a", {"cpu/cpu.cfs_quota_us": "300000", "cpu/cpu.cfs_period_us": "100000"}, 3),
        ("4:memory:/\n3:cpu:/a", {"cpu/a/cpu.cfs_quota_us": "-1", "cpu/a/cpu.cfs_period_us": "100000"}, 8),
        (None, {}, 8),
    ],
)
def test_the_default_threads_heed_the_quota_and_the_affinity(tmp_path, monkeypatch, groups, files, expected):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups} if groups else {}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    quota = cores.cpu_quota(tmp_path)
    monkeypatch.setattr(cores, "cpu_quota", lambda: quota)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)), raising=False)
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    assert cores.default_threads() == expected
    monkeypatch.setenv("NUMBA_NUM_THREADS", "5")
    assert cores.default_threads() == 5


@pytest.mark.filterwarnings("ignore:.*fork.*")  # pytest-xdist has threads of its own
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork here")
def test_solves_in_a_worker_forked_after_a_solve():
    expected = denoised(0)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert not helpers()
        np.testing.assert_array_equal(pool.apply_async(denoised, [0]).get(120), expected)


@pytest.mark.parametrize(("nearest", "most"), [(False, 6), (True, 8)])
def test_peak_memory_is_a_few_vectors_and_flat(nearest, most):
    problem, peaks = denoising(0), []
    options = {"tol": 0, "nearest": nearest, "backend": "compiled", "threads": 2}
    pdba.solve(problem, niter=12, **options)
    for niter in (30, 300):
        tracemalloc.start()
        pdba.solve(problem, niter=niter, **options)
        peaks.append(tracemalloc.get_traced_memory()[1] / (3 * 250 * 260 * 8))
        tracemalloc.stop()
    assert peaks[0] < most and peaks[1] < peaks[0] + 0.1


IN_A_BARE_INSTALL = """
import sys
sys.modules.update(matplotlib=None, skimage=None)
import numpy as np, pyproximal as pp, pdba_ops as pdba
assert "installed" in pdba.__file__
result = pdba.solve(pdba.Problem(pp.L2(b=np.array([3, -0.5])), pp.L1()))
assert np.allclose(result.x, [2, 0], atol=1e-3)
assert "mpi4py" not in sys.modules
assert "pdba_ops.backends.compiled.kernels" not in sys.modules, "a small problem woke the compiler"

from pdba_ops.backends.compiled.kernels.claims import SPINS, THREADS, take_jobs
board = np.zeros(32, np.int64)
board[[THREADS, SPINS]] = 1
assert take_jobs(board, 0) and take_jobs.stats.cache_path is None
"""


def test_the_wheel_works_alone_and_where_no_cache_can_be_written(tmp_path):
    source, installed = tmp_path / "source", tmp_path / "installed"
    shutil.copytree(ROOT / "pdba_ops", source / "pdba_ops", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", source]
    subprocess.run(build, check=True, capture_output=True)
    shutil.unpack_archive(next(source.glob("dist/*.whl")), installed, "zip")
    assert (installed / "pdba_ops" / "py.typed").exists()
    # A file in a folder's place stops root too, which permissions do not.
    for package in installed.rglob("__init__.py"):
        (package.parent / "__pycache__").touch()
    nowhere = str(installed / "pdba_ops" / "py.typed")
    settings = {
        "PYTHONPATH": str(installed),
        "HOME": nowhere,
        "XDG_CACHE_HOME": nowhere,
        "NUMBA_CACHE_DIR": "",
    }
    subprocess.run(
        [sys.executable, "-c", IN_A_BARE_INSTALL], check=True, cwd=tmp_path, env=os.environ | settings
    )


WITHOUT_JIT = """
import numpy as np, pyproximal as pp, pdba_ops as pdba
b = np.tile([3, -0.5], 15_000)
for backend in ("auto", "compiled"):
    result = pdba.solve(pdba.Problem(pp.L2(b=b), pp.L1()), backend=backend)
    assert result.backend == "numpy" and np.allclose(result.x, np.maximum(b - 1, 0), atol=1e-2)
step = np.repeat([0.0, 1.0], 6000)
assert np.allclose(pdba.prox.TV1D(600.0).prox(step, 1.0), 0.1 + 0.8 * step)
assert np.allclose(pdba.tv.denoise(np.tile([0.0, 0.0, 1.0, 1.0], (3, 1)), 0.2), [0.1, 0.1, 0.9, 0.9], atol=1e-2)
"""


def test_everything_runs_with_numba_switched_off():
    settings = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    subprocess.run([sys.executable, "-c", WITHOUT_JIT], check=True, cwd=ROOT, env=settings)
