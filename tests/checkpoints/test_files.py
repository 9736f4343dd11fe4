"""Saving and loading plain state, without a solver."""

import json
import os
import stat
import zipfile
from pathlib import Path

import numpy as np
import pyproximal as pp
import pytest

import pdba_ops as pdba
from pdba_ops import checkpoints
from pdba_ops.backends import place
from pdba_ops.model import user_vectors
from pdba_ops.model.lowering import lower
from pdba_ops.team import Team
from tests.support.problems import gradient

from . import grouped

HERE = Path(__file__).parent


def problem(scale=1.0):
    return pdba.Problem(pp.L2(b=scale * (np.arange(12.0) % 5)), pp.L21(2, 0.5), gradient((3, 4)))


def save(path, **method):
    given = problem()
    form = lower(given, [None], [None], Team())
    state = {
        "n": 2,
        "iterate": np.arange(36.0),
        "output": -np.arange(36.0),
        "history": {"primal_residual": np.array([np.inf, 0.1])},
        "method": method,
    }
    checkpoints.save(path, "kind", form, place(given, Team()), state, {"tol": 1e-4, "record": []})
    return state


def load(path, given=None, kind="kind"):
    given = given or problem()
    return checkpoints.load(path, kind, place(given, Team()), lambda x0, y0: lower(given, x0, y0, Team()))


def test_state_comes_back_exactly(tmp_path):
    inner = {"empty": {}, "none": None, "name": "g[1]", "flag": np.True_, "far": -np.inf, "nan": np.nan}
    state = save(tmp_path / "run", inner=inner, third=np.float32(1 / 3), steps=np.eye(2, dtype="f"))
    saved = load(tmp_path / "run")
    np.testing.assert_equal(saved.state, state)
    assert saved.state["method"]["steps"].dtype == np.float32
    assert saved.same_problem and saved.settings == {"tol": 1e-4, "record": []}


def test_other_data_of_the_same_shapes_are_noticed(tmp_path):
    save(tmp_path / "run")
    assert not load(tmp_path / "run", problem(1e8)).same_problem


def test_no_entry_that_we_wrote_is_too_large_but_a_compressed_one_may_be(tmp_path):
    save(tmp_path / "run", table=np.ones(600_000))
    assert load(tmp_path / "run").state["method"]["table"].sum() == 600_000
    with (
        zipfile.ZipFile(tmp_path / "run") as old,
        zipfile.ZipFile(tmp_path / "packed", "w", zipfile.ZIP_DEFLATED) as new,
    ):
        for name in old.namelist():
            new.writestr(name, old.read(name))
    with pytest.raises(ValueError, match="too large"):
        load(tmp_path / "packed")


@pytest.mark.parametrize("name", grouped.CASES)
def test_the_groups_of_format_1_are_undone(name):
    given, x0, y0 = grouped.build(name)
    with np.load(grouped.path(name)) as file:
        header = json.loads(file["header"].item())
    form, _, state, _ = load(grouped.path(name), given, header["solver"])
    assert len(header["blocks"]) > len(form.blocks)
    np.testing.assert_equal(user_vectors.primal_arrays(form, state["iterate"]), [x0])
    np.testing.assert_equal(user_vectors.dual_arrays(form, state["iterate"]), y0)
    np.testing.assert_array_equal(state["migrated"]["centre"].view(x0.dtype), x0)


def test_groups_that_the_matrix_does_not_give_are_refused():
    given = pdba.Problem(pp.L1(), [pp.L2()], [np.ones((9, 12))])
    with pytest.raises(ValueError, match="other shapes"):
        load(grouped.path("sparse"), given, "ProjectiveSplitting with tuned steps and nearest=True")


def damaged(content, rng, count):
    """Copies that are cut short or have one bit flipped, half of them in the zip directory."""
    directory = content.index(b"PK\x01\x02")
    for start in (0, directory):
        for bit in rng.integers(8 * start, 8 * len(content), count).tolist():
            changed = bytearray(content)
            changed[bit // 8] ^= 1 << bit % 8
            yield changed
    for length in rng.integers(0, len(content), count // 10):
        yield content[:length]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("version", [1, 2])
def test_a_damaged_file_is_refused_or_read_rightly(version, tmp_path):
    path, given, kind = tmp_path / "run", problem(), "kind"
    if version == 1:
        kind = "PDBA with memory C3"
        path.write_bytes((HERE / "version-1-C3.npz").read_bytes())
    else:
        save(path, long=np.ones(1000))
    expected, refused = load(path, given, kind), 0
    for content in damaged(path.read_bytes(), np.random.default_rng(version), 150):
        path.write_bytes(content)
        try:
            found = load(path, given, kind)
        except ValueError as error:
            refused += "damaged" in str(error)
        else:
            np.testing.assert_equal(found[1:], expected[1:])
    assert refused > 100


def test_paths_that_a_save_would_fail_on_are_refused(tmp_path):
    (tmp_path / "dangling").symlink_to(tmp_path / "missing" / "run.npz")
    (tmp_path / "loop").symlink_to(tmp_path / "loop")
    os.mkfifo(tmp_path / "pipe")
    for name in ("dangling", "loop", "pipe", "pipe/run", "new/", "", "n" * 250):
        with pytest.raises(ValueError, match="cannot be written"):
            checkpoints.check_writable(f"{tmp_path}/{name}")
    checkpoints.check_writable(tmp_path / "run")
    assert sorted(os.listdir(tmp_path)) == ["dangling", "loop", "pipe"]


def test_a_save_goes_through_a_link_keeps_the_mode_and_syncs_the_folder_last(tmp_path, monkeypatch):
    (tmp_path / "real").mkdir()
    target, synced = tmp_path / "real" / "run", []
    target.touch(0o600)
    (tmp_path / "link").symlink_to(target)
    monkeypatch.setattr(
        os, "fsync", lambda file: synced.append((os.fstat(file).st_ino, target.stat().st_size))
    )
    save(tmp_path / "link")
    assert synced == [(target.stat().st_ino, 0), (target.parent.stat().st_ino, target.stat().st_size)]
    assert (tmp_path / "link").is_symlink() and stat.S_IMODE(target.stat().st_mode) == 0o600
