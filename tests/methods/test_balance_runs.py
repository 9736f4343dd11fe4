"""The choosing, and runs of balanced PDBA that are stopped, copied or refused."""

import copy
import pickle

import numpy as np
import pylops
import pyproximal as pp
import pytest

import pdba_ops as pdba
from tests.support.problems import flat

from .test_balance import DATA, FIT, NOISY, X0, A, boxed_fit, choosing_iterations, old_cuts

IMAGE = np.random.default_rng(1).random(400)


def denoising(data=IMAGE):
    return pdba.Problem(pp.L1(g=data), pp.L21(2, 0.8), pylops.Gradient((20, 20), kind="forward")), IMAGE


def started(build=boxed_fit, niter=0, **options):
    problem, x0 = build()
    solver = pdba.PDBA(problem, **{"balance": True} | options)
    solver.solve(x0, tol=0, niter=niter, record=["attraction_gain"])
    return solver


def assert_same(found, expected):
    assert np.array_equal(found.x, expected.x) and np.array_equal(flat(found.y), flat(expected.y))
    assert np.array_equal(found.history.distance, expected.history.distance)


def test_the_choosing_counts_and_takes_at_most_200_iterations():
    problem, x0 = denoising()
    solver, seen = pdba.PDBA(problem, balance=True), []
    result = solver.solve(x0, tol=0, niter=201, callback=seen.append)
    assert len(seen) == result.niter == 201 < result.n_matvec < 260
    assert np.flatnonzero(result.history.distance).tolist() == [200]


def test_a_solution_from_the_choosing_does_not_end_the_run():
    problem, x0 = boxed_fit()
    solver = pdba.PDBA(problem, balance=True)
    with pytest.warns(pdba.ConvergenceWarning, match="Scheme 2 has not begun"):
        result = solver.solve(x0, niter=choosing_iterations())
    assert (
        result.status is pdba.Status.ITERATION_LIMIT
        and max(result.primal_residual, result.dual_residual) < 1e-8
    )
    assert np.array_equal(solver.iterate[0], x0) and np.array_equal(flat(solver.iterate[1]), flat(result.y))
    assert solver.run(tol=1e-3).converged


def test_y0_starts_the_choosing():
    problem, x0 = boxed_fit()
    y0 = [FIT - NOISY, np.zeros(9)]
    found = pdba.PDBA(problem, balance=True).solve(x0, y0, tol=0, niter=3)
    assert np.array_equal(flat(found.y), flat(pdba.solve(problem, x0, y0, tol=0, niter=3).y))
    assert not np.allclose(flat(found.y), flat(started(niter=3).run(0).y))


@pytest.mark.parametrize(
    ("build", "done", "options"),
    [(boxed_fit, done, {}) for done in (0, 7, "chosen")]
    + [(boxed_fit, 205, {"memory": memory}) for memory in ("C3", 3, old_cuts)]
    + [(denoising, done, {"backend": "compiled"}) for done in (57, 200, 203)]
    + [(boxed_fit, 20, {"balance": False, "backend": backend}) for backend in ("numpy", "compiled")],
)
def test_a_run_that_is_saved_or_copied_goes_on_bit_for_bit(build, done, options, tmp_path):
    done = choosing_iterations() if done == "chosen" else done
    solver, expected = started(build, done, **options), started(build, **options).run(220)
    solver.save(tmp_path / "run.npz")
    loaded = pdba.PDBA(build()[0], **{"balance": True} | options)
    loaded.load(tmp_path / "run.npz")
    for each in (loaded, copy.deepcopy(solver), pickle.loads(pickle.dumps(solver)), solver):
        assert_same(each.run(220 - done), expected)


def test_steps_equal_a_run():
    solver = started()
    for _ in range(210):
        solver.step()
    assert_same(solver.run(0), started().run(210))


@pytest.mark.parametrize(("balance", "done"), [(False, 30), (True, 30), (True, 210)])
def test_a_checkpoint_of_other_data_starts_again_with_zero_duals(balance, done, tmp_path):
    started(denoising, done, balance=balance).save(tmp_path / "run.npz")
    problem, x0 = denoising(IMAGE[::-1])
    solver, fresh = (pdba.PDBA(problem, balance=balance) for _ in range(2))
    solver.load(tmp_path / "run.npz")
    assert np.array_equal(solver.iterate[0], x0) and not solver.iterate[1].any()
    assert np.array_equal(solver.run(210).x, fresh.solve(x0, tol=0, niter=210).x)


@pytest.mark.parametrize("balance", [False, True])
def test_a_checkpoint_tells_whether_it_is_balanced(balance, tmp_path):
    started(balance=balance).save(tmp_path / "run.npz")
    with pytest.raises(ValueError, match="C1 and balance=True"):
        pdba.PDBA(boxed_fit()[0], balance=not balance).load(tmp_path / "run.npz")


def test_the_papers_stopping_rule_waits_for_scheme_2():
    problem, x0 = boxed_fit()
    result = pdba.PDBA(problem, step_tol=1e-2, balance=True).solve(x0)
    assert result.status is pdba.Status.SMALL_STEP and result.niter > choosing_iterations() + 2


@pytest.mark.parametrize("name", ["gamma", "mu"])
def test_steps_are_refused(name):
    with pytest.raises(ValueError, match=f"{name} is given, but balance=True chooses"):
        pdba.PDBA(boxed_fit()[0], balance=True, **{name: 1.0})


def test_balance_is_true_or_false():
    with pytest.raises(TypeError, match="Pass True or False"):
        pdba.PDBA(boxed_fit()[0], balance="no")


def shrink(x, tau):
    return x / (1 + tau)


def test_an_inclusion_is_refused():
    with pytest.raises(ValueError, match=r"g holds a Resolvent.*could change the limit"):
        pdba.PDBA(pdba.Problem(None, pdba.Resolvent(shrink), A), balance=True)
    nested = pp.Sum([pdba.Resolvent(shrink), pp.L1()])
    with pytest.raises(ValueError, match="g holds a Resolvent"):
        pdba.PDBA(pdba.Problem(None, nested, A), balance=True).setup()


@pytest.mark.parametrize(
    ("g", "balance", "suggests"),
    [(pp.L1(g=DATA), False, True), (pp.L1(g=DATA), True, False), (pdba.Resolvent(shrink), False, False)],
)
def test_balance_is_suggested_only_where_it_can_be_added(g, balance, suggests):
    with pytest.warns(pdba.ConvergenceWarning):
        result = pdba.PDBA(pdba.Problem(pp.L1(), g, A), balance=balance).solve(X0, tol=1e-14, niter=205)
    assert result.status is pdba.Status.ITERATION_LIMIT and ("balance=True" in result.message) == suggests
