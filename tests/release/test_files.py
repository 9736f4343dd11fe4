"""Files that earlier releases wrote open whole, and their runs go on."""

import pickle

import numpy as np
import pytest

import pdba_ops as pdba

from . import observations as observe
from .observations import HERE, RELEASES, flat
from .problems import CHECKPOINTS, PDBA_RUNS, balanced, named_terms, nearest, rewritten, two_unknowns


def assert_reports(result, path):
    found = observe.reported(result)
    with np.load(path) as expected:
        assert set(found) == set(expected) - {"next"}
        for name, values in found.items():
            np.testing.assert_allclose(
                values, expected[name], rtol=1e-13, atol=1e-15, err_msg=name, strict=True
            )


def assert_same_iterates(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9 * abs(expected).max(), strict=True)


def assert_opens_and_goes_on(name, build, make_solver, iterations):
    problem, minimiser = build()
    solver = make_solver(problem)
    solver.load(observe.checkpoint(name))
    saved = solver.run(0)
    assert solver.iiter == iterations
    assert_reports(saved, observe.expected_file(name))
    if not name.startswith("version-1"):  # with another fingerprint it would be only a warm start
        assert solver._run.method.n + solver._run.method.work > 0

    tol, accuracy = (1e-4, 1e-3) if make_solver is nearest else (1e-8, 1e-5)
    if isinstance(solver, pdba.PDBA):
        with np.load(observe.expected_file(name)) as expected:
            assert_same_iterates(observe.next_iterates(solver, 10), expected["next"])
        tol, accuracy = (
            1e-3 if make_solver is balanced else 1e-2,
            3e-2,
        )  # the paper's method is slow to finish
    result, answer = solver.run(50_000, tol=tol), minimiser()
    assert result.converged and len(result.history) == result.niter > iterations
    np.testing.assert_array_equal(result.history.objective[:iterations], saved.history.objective)
    assert np.linalg.norm(flat(result.x) - answer) <= accuracy * np.linalg.norm(answer)


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_checkpoint_opens_whole_and_goes_on_to_the_answer(name):
    assert_opens_and_goes_on(name, *CHECKPOINTS[name])


@pytest.mark.parametrize("release", RELEASES)
def test_a_pickled_problem_opens(release):
    problem, resolvent = pickle.loads((HERE / release / "problem.pickle").read_bytes())
    assert type(resolvent) is pdba.Resolvent and resolvent.fn is np.minimum
    result = pdba.solve(problem)
    assert result.objective == pytest.approx((3 + 2 + 1) / 2) and isinstance(result.y, list)


def test_pickled_names_terms_and_hidden_duals_open():
    problem, result = pickle.loads((HERE / "0.2.0" / "named.pickle").read_bytes())
    np.testing.assert_allclose(pdba.solve(problem, tol=1e-8).x["x"], named_terms()[1](), atol=1e-5)
    for warm in (dict(start=result), dict(x0=result.x, y0=result.y)):
        again = pdba.solve(rewritten()[0], tol=1e-6, metric="diagonal", **warm)
        assert again.converged and again.niter <= 3


@pytest.mark.parametrize("release", RELEASES)
def test_a_pickled_result_opens_and_is_a_warm_start(release):
    result = pickle.loads((HERE / release / "result.pickle").read_bytes())
    assert type(result) is pdba.Result and result.status is pdba.Status.CONVERGED
    assert [x.shape for x in result.x] == [(4,), (5,)] and [y.shape for y in result.y] == [(7,), (5,)]
    assert "converged" in repr(result)
    assert_reports(result, HERE / release / "result.expected.npz")
    assert_reports(pickle.loads(pickle.dumps(result)), HERE / release / "result.expected.npz")

    problem, minimiser = two_unknowns()
    again = pdba.solve(problem, result.x, result.y, tol=1e-6)
    assert again.converged and again.niter <= 3
    np.testing.assert_allclose(flat(again.x), minimiser(), atol=1e-5)


@pytest.mark.parametrize("backend", ["numpy", "compiled"])
@pytest.mark.parametrize("name", PDBA_RUNS)
def test_the_first_100_iterates_of_pdba_are_the_same(name, backend):
    build, memory = PDBA_RUNS[name]
    with np.load(HERE / "0.1.0" / "pdba-iterates.npz") as expected:
        assert_same_iterates(observe.first_iterates(build()[0], memory, backend), expected[name])
