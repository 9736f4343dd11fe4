"""numba's cache on disk, which starts empty in each test."""

import errno
import sys
from pathlib import Path
from types import ModuleType

import numba
import numpy as np
import pytest
from numba.core.caching import IndexDataCacheFile

from pdba_ops import jit
from pdba_ops.backends.compiled import kernels
from pdba_ops.backends.compiled.kernels import cut, vectors
from pdba_ops.backends.compiled.kernels.workspace import WorkspaceType


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def fresh_kernel(tmp_path):
    """Makes, as a new process would, a kernel that takes a constant from a second file."""
    source, other = tmp_path / "toy_kernel.py", tmp_path / "constant.txt"
    source.write_text("def times(x):\n    return FACTOR * x\n")

    def make(factor):
        other.write_text(str(factor))
        jit._digest.cache_clear()
        sys.modules["toy_kernel"] = module = ModuleType("toy_kernel")
        module.FACTOR = factor
        exec(compile(source.read_text(), str(source), "exec"), vars(module))
        return jit.kernel(sources=(str(other),))(module.times)

    yield make
    del sys.modules["toy_kernel"]


def result_and_hits(kernel, x=1.0):
    return kernel(x), sum(kernel.stats.cache_hits.values())


def test_a_kernel_is_compiled_once_and_then_loaded(cache):
    arguments = WorkspaceType(numba.float64), numba.int64, numba.int64
    hits = [jit.c_function(vectors.fold, arguments, kernels.SOURCES).cache_hits for _ in range(2)]
    assert hits == [0, 1] and len(list(cache.rglob("vectors.fold*.nbc"))) == 1


def test_an_edit_to_any_source_is_noticed(fresh_kernel):
    assert [result_and_hits(fresh_kernel(factor)) for factor in (2, 2, 3)] == [(2, 0), (2, 1), (3, 0)]


def test_the_sources_hold_every_file_that_the_kernels_import():
    folder, layer = Path(cut.__file__).parent, Path(cut.__file__).parents[2]
    needed = set(map(str, folder.glob("*.py")))
    for file in list(needed):
        for line in Path(file).read_text().splitlines():
            if line.startswith("from ..") and not line.startswith(("from ....jit ", "from ... import sums")):
                needed.add(str(layer / (line.split()[1].lstrip(".") + ".py")))
    assert str(layer / "sums.py") in needed and needed <= set(kernels.SOURCES)


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[:-20], lambda data: b"x" * len(data)])
def test_a_damaged_cache_is_replaced(fresh_kernel, cache, suffix, damage):
    fresh_kernel(2)(1.0)
    (file,) = cache.rglob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    assert [result_and_hits(fresh_kernel(2)) for _ in range(2)] == [(2, 0), (2, 1)]


def test_code_saved_under_another_signature_is_not_used(fresh_kernel, cache):
    kernel = fresh_kernel(2)
    kernel(1.0), kernel(np.float32(1))
    first, second = sorted(cache.rglob("*.nbc"))
    first.write_bytes(second.read_bytes())
    assert result_and_hits(fresh_kernel(2), 0.1) == (0.2, 0)


@pytest.mark.parametrize("failing", ["_save_index", "_save_data"])
def test_a_full_disk_costs_only_time(fresh_kernel, monkeypatch, failing):
    def no_space(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    fresh_kernel(2)(1.0)
    monkeypatch.setattr(IndexDataCacheFile, failing, no_space)
    assert [result_and_hits(fresh_kernel(3)) for _ in range(2)] == [(3, 0), (3, 0)]
