"""The package in the places where users run it."""

import multiprocessing
import os
import shutil
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pyproximal as pp
import pytest

import pdba_ops as pdba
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


@pytest.mark.filterwarnings("ignore:.*fork.*")
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork here")
def test_solves_in_a_worker_forked_after_a_solve():
    expected = denoised(0)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        np.testing.assert_array_equal(pool.apply_async(denoised, [0]).get(120), expected)


@pytest.mark.parametrize("nearest", [False, True])
def test_peak_memory_is_under_eight_vectors_and_flat(nearest):
    problem, peaks = denoising(0), []
    pdba.solve(problem, tol=0, niter=12)
    for niter in (30, 300):
        tracemalloc.start()
        pdba.solve(problem, tol=0, niter=niter, nearest=nearest, threads=2)
        peaks.append(tracemalloc.get_traced_memory()[1] / (3 * 250 * 260 * 8))
        tracemalloc.stop()
    assert peaks[0] < 8 and peaks[1] < peaks[0] + 0.1


IN_A_BARE_INSTALL = """
import sys
sys.modules.update(matplotlib=None, skimage=None)
import numpy as np, pyproximal as pp, pdba_ops as pdba
assert "installed" in pdba.__file__
result = pdba.solve(pdba.Problem(pp.L2(b=np.array([3, -0.5])), pp.L1()))
assert np.allclose(result.x, [2, 0], atol=1e-3)
assert "mpi4py" not in sys.modules
assert "pdba_ops.backends.compiled.kernels" not in sys.modules, "a small problem woke the compiler"

from pdba_ops.backends.compiled import kernels, tables, threads
assert kernels.gram_pass.stats.cache_path is None
grams = np.zeros((1, 3, 3))
threads.launch(kernels.gram_pass, 0, 1, 1, tables.plain_tiles(0, 4), (np.ones(4),) * 3, grams)
assert np.all(grams == 4)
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


def test_kernels_are_cached_on_disk():
    from pdba_ops.backends.compiled import kernels

    denoised(0)
    assert list(Path(kernels.cut_pass.stats.cache_path).glob("kernels.cut_pass*.nbc"))
