import io
import os
import subprocess
import sys
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pylops
import pyproximal as pp
import pytest

import pdba_ops as pdba
from tests.support.problems import case, flat, gradient

SOLVERS = {
    "tuned": pdba.ProjectiveSplitting,
    "fixed": lambda problem, **way: pdba.ProjectiveSplitting(problem, 0.5, 0.5, **way),
    "nearest": lambda problem, **way: pdba.ProjectiveSplitting(problem, nearest=True, **way),
    "C1": pdba.PDBA,
    "C3": lambda problem, **way: pdba.PDBA(problem, "C3", **way),
    "cuts": lambda problem, **way: pdba.PDBA(problem, 3, **way),
    "rule": lambda problem, **way: pdba.PDBA(problem, lambda past: past.remembered[:2], **way),
}
RAMP = np.arange(12.0) % 5
SMALL = pdba.Problem(pp.L2(b=RAMP), pp.L21(2, 0.5), gradient((3, 4)))


def everything(solver, result):
    history = result.history
    vectors = [result.x, result.y, *solver.iterate, history.primal_residual, history.distance]
    return flat([*map(flat, vectors), np.array([result.niter, result.objective])])


@pytest.fixture
def saved(tmp_path):
    pdba.solve(SMALL, tol=0, niter=5, checkpoint=tmp_path / "run.npz")
    return tmp_path / "run.npz"


@pytest.mark.parametrize("kind", SOLVERS)
@pytest.mark.parametrize(
    ("name", "dtype", "backend"),
    [
        ("inpainting", "float64", "compiled"),
        ("two unknowns", "complex64", "compiled"),
        ("lasso", "float32", "numpy"),
    ],
)
def test_a_resumed_run_equals_an_unbroken_one_bit_for_bit(kind, name, dtype, backend, tmp_path):
    def make():
        return SOLVERS[kind](case(name, dtype).problem, backend=backend)

    unbroken, solver = make(), make()
    expected = everything(unbroken, unbroken.solve(tol=0, niter=130, record=["distance"]))
    solver.setup(tol=0, record=["distance"])
    for steps in (0, 1, 36, 60, 33):
        solver.save(tmp_path / "run")
        solver = make()
        solver.load(tmp_path / "run")
        result = solver.run(steps)
    np.testing.assert_array_equal(everything(solver, result), expected)
    assert os.listdir(tmp_path) == ["run"]


def test_solve_saves_periodically_and_keeps_the_shape(tmp_path):
    seen, solver = [], pdba.ProjectiveSplitting(SMALL)

    def peek(x):
        if (tmp_path / "run.npz").exists():
            solver.load(tmp_path / "run.npz")
            seen.append(solver.iiter)

    pdba.solve(
        SMALL,
        np.zeros((3, 4)),
        tol=0,
        niter=7,
        callback=peek,
        checkpoint=tmp_path / "run.npz",
        checkpoint_every=3,
    )
    peek(None)
    assert seen == [3, 3, 3, 6, 7] and solver.run(1).x.shape == (3, 4)


def test_a_kill_during_a_save_leaves_the_last_good_file(saved):
    before = saved.read_bytes()
    script = f"""
import os, numpy, pyproximal, pdba_ops
numpy.savez = lambda file, **arrays: (file.write(b"PK"), file.flush(), os._exit(9))
pdba_ops.solve(pdba_ops.Problem(pyproximal.L2(b=numpy.ones(3))), checkpoint={str(saved)!r})
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 9
    assert saved.read_bytes() == before


def rewrite(path, name, content):
    with zipfile.ZipFile(path) as archive:
        members = {each: archive.read(each) for each in archive.namelist()} | {f"{name}.npy": content}
    with zipfile.ZipFile(path, "w") as archive:
        for each, data in members.items():
            archive.writestr(each, data)


def npy(value=None, claimed_shape=None):
    file = io.BytesIO()
    if claimed_shape:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": claimed_shape}
        )
    else:
        np.save(file, value)
    return file.getvalue()


@pytest.mark.parametrize(
    ("spoil", "complaint"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-200]), "truncated"),
        (lambda path: path.write_bytes(b""), "truncated"),
        (lambda path: np.savez(path, x=RAMP), "no checkpoint"),
        (lambda path: rewrite(path, "format_version", npy(3)), "version 3, newer"),
        (lambda path: rewrite(path, "output", npy(claimed_shape=(10**9,))), "damaged"),
        (lambda path: rewrite(path, "output", npy(np.zeros(1))), "damaged"),
        (lambda path: rewrite(path, "iterate", npy(np.array([{}]))), "damaged"),
        (lambda path: pdba.solve(case("lasso").problem, checkpoint=path), "other shapes"),
        (lambda path: pdba.PDBA(SMALL).solve(tol=0, niter=1, checkpoint=path), "saved by PDBA"),
    ],
)
def test_a_bad_file_is_named_and_changes_nothing(saved, spoil, complaint):
    spoil(saved)
    solver = pdba.ProjectiveSplitting(SMALL)
    solver.solve(tol=0, niter=9)
    tracemalloc.start()
    with pytest.raises(ValueError, match=complaint):
        solver.load(saved)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**7
    np.testing.assert_array_equal(solver.run(3).x, pdba.solve(SMALL, tol=0, niter=12).x)


def test_an_unwritable_path_is_refused_before_the_work(tmp_path):
    with pytest.raises(ValueError, match="cannot be written"):
        pdba.solve(
            SMALL, checkpoint=tmp_path / "missing" / "run.npz", callback=lambda x: pytest.fail("it ran")
        )


@pytest.mark.parametrize("kind", ["tuned", "fixed", "nearest", "C1", "C3"])
def test_version_1_files_still_open(kind):
    path = Path(__file__).parent / f"version-1-{kind}.npz"
    solver = SOLVERS[kind](SMALL)
    solver.load(path)
    with np.load(path, allow_pickle=False) as file:
        assert file["format_version"] == 1
        np.testing.assert_array_equal(flat(list(solver.iterate)), file["iterate"])
    result = solver.run(tol=1e-3)
    assert result.converged and len(result.history) == result.niter > 12
    np.testing.assert_allclose(result.x, pdba.solve(SMALL, tol=1e-9).x, atol=1e-2)


def test_a_run_of_many_terms_loads_what_it_saved(tmp_path):
    picks = [pylops.Restriction(64 * 64, np.arange(31 * k, 31 * k + 40)) for k in range(130)]
    problem = pdba.Problem(pp.L2(), [pp.L2(b=np.full(40, k % 4.0)) for k in range(130)], picks)
    saved = pdba.solve(problem, tol=0, niter=2, checkpoint=tmp_path / "run", backend="numpy")
    solver = pdba.ProjectiveSplitting(problem, backend="numpy")
    solver.load(tmp_path / "run")
    np.testing.assert_array_equal(solver.run(0).x, saved.x)


@pytest.mark.parametrize(
    ("kind", "factor", "tol"),
    [("tuned", 1e8, 1e-7), ("fixed", 1e8, 1e-7), ("nearest", 1e8, 1e-4), ("C1", 3, 1e-2)],
)
def test_a_file_from_larger_data_is_judged_by_the_new_problem(kind, factor, tol, tmp_path):
    def solver(scale):
        return SOLVERS[kind](pdba.Problem(pp.L2(b=scale * RAMP), pp.L1(0.5)))

    solver(factor).solve(tol=0, niter=30, checkpoint=tmp_path / "run")
    resumed = solver(1)
    resumed.load(tmp_path / "run")
    result = resumed.run(tol=tol)
    assert result.converged
    np.testing.assert_allclose(result.x, np.maximum(RAMP - 0.5, 0), atol=10 * tol)
