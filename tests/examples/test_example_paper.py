"""The paper's experiment, on a tiny image."""

import re

import numpy as np
import pytest
from PIL import Image

import pdba_ops as pdba
from tests.examples.test_examples import example

script, images = example("paper_experiments"), example("support.images")
TRUTH = images.astronaut((10, 12))


def experiment(out, *arguments):
    script.main([*arguments, "--size", "10", "12", "--out", str(out)])
    return (out / "results.md").read_text("utf-8")


@pytest.fixture
def short_runs(monkeypatch):
    monkeypatch.setattr(
        script, "QUICK", script.Scale((0, 0), (0.8,), most_iterations=8, figure_iterations=30)
    )


def rows(markdown, title):
    section = markdown.split(f"### {title}")[1].split("###")[0]
    return [line.strip("| ").split(" | ") for line in re.findall(r"^\|.*", section, re.MULTILINE)[2:]]


def differences(p):
    return np.array([np.diff(p, axis=axis, append=p.take([-1], axis)) for axis in (1, 2)])


def test_all_tables_and_the_figure_are_written(tmp_path, short_runs):
    markdown = experiment(tmp_path, "--quick")
    assert [len(rows(markdown, f"Table {number}")) for number in range(1, 6)] == [4, 4, 4, 14, 6]
    assert rows(markdown, "Table 3")[1][:4] == ["80%", "C1", ">8", "–"]
    with Image.open(tmp_path / "figure-1.png") as figure:
        assert np.std(figure.convert("L")) > 10


def test_rows_follow_from_the_papers_start_and_rule(tmp_path, monkeypatch):
    monkeypatch.setattr(script, "STEPS", (10.0,))  # the rule fires early at this step
    listed = {row[1]: row[2:] for row in rows(experiment(tmp_path, "--only", "1", "--lost", "20"), "Table 1")}
    truth, known = np.moveaxis(TRUTH, -1, 0), ~images.lose_at_random(TRUTH.shape, 0.2)
    assert known.mean() == 0.8
    y = truth * known
    for memory in ("C0", "C1", "C2", "C3"):
        solver = pdba.PDBA(example("inpainting").Inpainting(TRUTH, ~known).problem, memory, 10, 10)
        solver.setup(y, [y.ravel(), differences(y).ravel()])
        p, small = y, []
        while small[-2:] != [True, True]:
            solver.step()
            before, p = p, solver.iterate[0]
            small.append(bool(np.linalg.norm(p - before) / (1 + np.linalg.norm(before)) < 1e-2))

        niter, ratio, snr, tv, residual = map(float, listed[memory])
        assert niter == len(small) > 2
        # Each to the digits that the table prints.
        assert ratio == round(niter / int(listed["C0"][0]), 2)
        assert snr == round(10 * np.log10(np.sum(truth**2) / np.sum((p - truth) ** 2)), 2)
        assert tv == round(np.sqrt((differences(p) ** 2).sum(axis=(0, 1))).sum())
        assert residual == float(f"{np.linalg.norm(p * known - y):.2g}")


def test_a_paused_experiment_resumes_to_the_same_tables(tmp_path, short_runs, monkeypatch):
    arguments = "--quick", "--only", "3"
    unbroken = experiment(tmp_path / "unbroken", *arguments)
    for _ in range(3):  # one iteration each
        with pytest.raises(SystemExit, match="Unfinished"):
            experiment(tmp_path, *arguments, "--seconds", "0")
    steps, plain_run = [], pdba.PDBA.run
    monkeypatch.setattr(
        pdba.PDBA, "run", lambda *given, **limits: plain_run(*given, callback=steps.append, **limits)
    )
    assert experiment(tmp_path, *arguments) == unbroken == experiment(tmp_path, *arguments)
    assert len(steps) == 4 * 8 - 3

    Image.linear_gradient("L").save(tmp_path / "grey.png")
    assert experiment(tmp_path, str(tmp_path / "grey.png"), *arguments) != unbroken


def test_a_paused_curve_resumes_exactly(tmp_path):
    scale, setting = script.Scale((10, 12), (), 0, 20), script.Setting(0.8, "C1", 0.01)
    (tmp_path / "unbroken").mkdir()
    unbroken = script.Runs(TRUTH, scale, tmp_path / "unbroken", np.inf).course(setting)
    for _ in range(13):
        with pytest.raises(script.OutOfTime):
            script.Runs(TRUTH, scale, tmp_path, 0).course(setting)
    np.testing.assert_equal(script.Runs(TRUTH, scale, tmp_path, np.inf).course(setting), unbroken)
    assert len(unbroken["distance"]) == 20
    assert unbroken["snr"][-1] == pytest.approx(images.snr(TRUTH, unbroken["image"]))


def test_a_run_cut_short_by_ctrl_c_is_not_kept(tmp_path, monkeypatch):
    def interrupt(x):
        raise KeyboardInterrupt

    plain_run = pdba.PDBA.run
    monkeypatch.setattr(pdba.PDBA, "run", lambda solver, niter, **_: plain_run(solver, callback=interrupt))
    with pytest.warns(pdba.ConvergenceWarning), pytest.raises(SystemExit, match="Unfinished"):
        experiment(tmp_path)
    assert not list(tmp_path.rglob("*.npz"))
