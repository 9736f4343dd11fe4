"""Programs that were written for earlier releases still run."""

import json

import numpy as np
import pytest
from pylops.optimization.callback import Callbacks

import pdba_ops as pdba

from .observations import HERE, RELEASES, parameters, resolve
from .problems import scaled_rows

SIGNATURES = {
    (release, name): signature
    for release in RELEASES
    for name, signature in json.loads((HERE / release / "signatures.json").read_text()).items()
}
# The code of docs/mpi.md runs in tests/mpi.
PAGES = sorted(page for page in HERE.glob("*/manual/*.txt") if page.stem != "mpi")


@pytest.mark.parametrize(("release", "name"), SIGNATURES)
def test_a_signature_has_only_gained_optional_parameters(release, name):
    member, released = resolve(name), SIGNATURES[release, name]
    if released is None:
        assert isinstance(member, type)
        return
    current = parameters(member)
    positional = [each for each in released if each[1] not in ("KEYWORD_ONLY", "VAR_KEYWORD")]
    assert [each[:2] for each in current[: len(positional)]] == [each[:2] for each in positional]
    defaults = {parameter: default for parameter, _, default in current}
    for parameter, _, default in released:
        assert parameter in defaults and default in (None, defaults[parameter]), parameter
    known = {each[0] for each in released}
    required = [each[0] for each in current if each[2] is None and not each[1].startswith("VAR")]
    assert set(required) <= known


def test_statuses_keep_their_names_and_values():
    released = {"STOPPED": "stopped by the callback"} | {
        value.upper().replace(" ", "_"): value
        for value in (
            *("converged", "iteration limit", "time limit", "interrupted", "small step", "precision limit"),
            *("infeasible", "unbounded", "no solution", "not finite"),
        )
    }
    assert {name: pdba.Status[name].value for name in released} == released


@pytest.mark.parametrize("make_solver", [pdba.ProjectiveSplitting, pdba.PDBA])
def test_solvers_keep_the_attributes_that_pylops_callbacks_read(make_solver):
    seen = []

    class Reader(Callbacks):
        def on_step_end(self, solver, x):
            seen.append((solver.iiter, solver.cost[-1] > 0, solver.xold.shape, solver.ncp))

    solver = make_solver(scaled_rows()[0])
    solver.solve(tol=0, niter=2, callback=Reader())
    assert seen == [(1, True, (8,), np), (2, True, (8,), np)]


@pytest.mark.filterwarnings("error::pdba_ops.ConvergenceWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: f"{page.parts[-3]}-{page.stem}")
def test_the_code_of_the_released_manual_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile(page.read_text(), str(page), "exec"), {"__name__": "manual"})
