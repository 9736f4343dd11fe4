"""Balanced PDBA keeps the primal limit, whatever the problem, its units and the memory."""

from functools import cache

import cvxpy as cp
import numpy as np
import pylops
import pyproximal as pp
import pytest

import pdba_ops as pdba
from benchmarks import differential, nearest_problems
from pdba_ops.methods import balanced
from tests.support.problems import flat, minimise

RNG = np.random.default_rng(5)
A, B, DATA, START = RNG.normal(size=(4, 9)), RNG.normal(size=(4, 3)), RNG.normal(size=4), RNG.normal(size=12)
TALL, NOISY, X0 = RNG.normal(size=(7, 4)) @ A, RNG.normal(size=7), 2 * START[:9]
FIT = TALL @ np.linalg.lstsq(TALL, NOISY)[0]  # all least-squares solutions share it


def projection(start, constraints):
    x = cp.Variable(start.size, complex=np.iscomplexobj(start))
    minimise(cp.sum_squares(x - start), constraints(x))
    return x.value


def boxed_fit(scale=1.0, unit=1.0, weight=1.0, dtype=float):
    """The box is idle, so its dual is zero, yet it shapes the minimisers. ``x`` is in ``unit``."""
    g = [pp.L2(b=(scale * NOISY).astype(dtype), sigma=weight / scale**2), pp.Box(-0.5 * unit, 0.5 * unit)]
    L = [(scale / unit * TALL).astype(dtype), pylops.Identity(9, dtype=dtype)]
    return pdba.Problem(None, g, L), (unit * X0).astype(dtype)


@cache
def boxed_answer():
    return projection(X0, lambda x: [TALL @ x == FIT, cp.abs(x) <= 0.5])


def idle_constraint():
    assert np.abs(projection(X0, lambda x: [TALL @ x == FIT]) - boxed_answer()).max() > 0.3
    return *boxed_fit(), boxed_answer()


def single_precision():
    return *boxed_fit(dtype=np.float32), boxed_answer()


def feasibility():
    b = A @ np.full(9, 0.2)
    answer = projection(X0, lambda x: [A @ x == b, cp.abs(x) <= 0.5])
    return pdba.Problem(pp.Box(-0.5, 0.5), pp.Box(b, b), A), X0, answer


def two_unknowns():
    answer = projection(START, lambda x: [A @ x[:9] + 5 * B @ x[9:] == DATA, x[:9] >= 0])
    return pdba.Problem([pp.Box(0), None], pp.L1(g=DATA), [[A, 5 * B]]), [START[:9], START[9:]], answer


def complex_unknown():
    matrix, start = TALL + 1j * TALL[::-1], X0 + 1j * X0[::-1]
    answer = start + np.linalg.lstsq(matrix, NOISY - matrix @ start)[0]
    return pdba.Problem(None, pp.L2(b=NOISY + 0j), matrix), start, answer


def rows_in_many_units():
    units = np.logspace(-4, 4, 4)
    answer = projection(X0, lambda x: [A @ x <= DATA, x[0] == 1])
    g = [pp.Box(upper=units * DATA), pp.L1(g=np.ones(1))]
    return pdba.Problem(None, g, [units[:, None] * A, np.eye(9)[:1]]), X0, answer


def zero_operator():
    return pdba.Problem(pp.Box(0, 1), pp.L2(b=DATA), 0 * A), X0, X0.clip(0, 1)


def error(x, start, answer):
    return np.linalg.norm(flat(x) - answer) / np.linalg.norm(flat(start) - answer)


@pytest.mark.parametrize(
    "build",
    [
        idle_constraint,
        single_precision,
        feasibility,
        two_unknowns,
        complex_unknown,
        rows_in_many_units,
        zero_operator,
    ],
)
def test_it_converges_to_the_nearest_minimiser(build):
    problem, start, answer = build()
    solver = pdba.PDBA(problem, balance=True)
    result = solver.solve(start, tol=1e-3)
    assert result.converged and flat(result.x).dtype == flat(start).dtype
    assert error(result.x, start, answer) < 3e-3 and error(solver.iterate[0], start, answer) < 3e-3


def old_cuts(past):
    return past.remembered[:2]


def copied_cuts(past):
    return [pdba.HalfSpace(2 * each.normal, 2 * each.offset) for each in past.remembered[:2]]


def own_c2(past):
    return [pdba.HalfSpace.between(past.x0, past.previous)]


def iterate_after(niter, memory="C1", start=None, **options):
    problem, x0 = boxed_fit()
    solver = pdba.PDBA(problem, memory, balance=True, **options)
    solver.solve(x0, start, tol=0, niter=niter)
    return solver.iterate


@pytest.mark.parametrize("memory", ["C0", "C2", "C3", 3, old_cuts])
def test_every_memory_keeps_the_limit(memory):
    assert error(iterate_after(800, memory)[0], X0, boxed_answer()) < 3e-3


@cache
def choosing_iterations():
    problem, x0 = boxed_fit()
    distance = pdba.PDBA(problem, balance=True).solve(x0, tol=0, niter=210).history.distance
    return int(np.flatnonzero(distance)[0])


@pytest.mark.parametrize(("rule", "memory"), [(old_cuts, 2), (copied_cuts, 2), (own_c2, "C2")])
def test_a_rule_in_the_users_coordinates_equals_the_stock_memory(rule, memory):
    niter = choosing_iterations() + 15
    np.testing.assert_allclose(iterate_after(niter, rule)[0], iterate_after(niter, memory)[0], atol=1e-8)


def test_a_rule_sees_the_users_points_and_half_spaces_that_hold_the_solutions():
    problem, x0 = boxed_fit(scale=1e3)
    solution, seen = np.r_[boxed_answer(), (FIT - NOISY) / 1e3, np.zeros(9)], []

    def rule(past):
        seen.append(past)
        return [pdba.HalfSpace(np.eye(25)[j], 0.5) for j in range(2)]

    solver = pdba.PDBA(problem, rule, balance=True)
    solver.solve(x0, tol=0, niter=250)
    before = np.r_[solver.iterate[0], flat(solver.iterate[1])]
    solver.step()
    assert [past.n for past in seen[:2]] == [0, 1] and np.array_equal(seen[0].x0[:9], x0)
    assert np.array_equal(seen[-1].x, before) and np.array_equal(seen[-1].previous, seen[-2].x)
    assert all(past.cut.violation(past.x) > 0 > past.cut.violation(solution) for past in seen)
    assert max(past.x[:2].max() for past in seen[1:]) < 0.5 + 1e-12 < x0[:2].max()


def test_a_rule_that_returns_no_half_space_is_told_so():
    with pytest.raises(TypeError, match="item 0 from the memory rule is a list"):
        iterate_after(201, lambda past: [[1.0]])


@pytest.mark.parametrize("factor", [1e-9, 1e9])
@pytest.mark.parametrize("which", ["scale", "unit", "weight"])
def test_units_change_nothing(which, factor):
    problem, x0 = boxed_fit(**{which: factor})
    solver, niter = pdba.PDBA(problem, balance=True), choosing_iterations() + 20
    solver.solve(x0, tol=0, niter=niter)
    np.testing.assert_allclose(solver.iterate[0] * (X0[0] / x0[0]), iterate_after(niter)[0], atol=1e-6)


def test_kernels_agree_with_numpy():
    niter = choosing_iterations() + 20
    found, expected = (iterate_after(niter, backend=name)[0] for name in ("compiled", "numpy"))
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("build", [idle_constraint, feasibility, two_unknowns])
def test_a_start_that_is_optimal_is_the_answer(build):
    problem, start, answer = build()
    result = pdba.PDBA(problem, balance=True).solve(
        np.split(answer, [9]) if isinstance(start, list) else answer
    )
    assert result.converged and result.niter <= 210
    np.testing.assert_allclose(flat(result.x), answer, atol=1e-6)


def test_steps_that_are_too_long_are_halved(monkeypatch):
    find = balanced.find_balance
    monkeypatch.setattr(
        balanced, "find_balance", lambda *given: (found := find(*given))._replace(steps=64 * found.steps)
    )
    assert error(iterate_after(1500)[0], X0, boxed_answer()) < 1e-2


def test_the_distance_rises_to_that_of_the_nearest_minimiser():
    problem, x0 = boxed_fit()
    history = pdba.PDBA(problem, balance=True).solve(x0, tol=0, niter=600, record=["attraction_gain"]).history
    least, waiting = np.linalg.norm(boxed_answer() - x0), choosing_iterations()
    assert np.all(np.diff(history.distance) >= -1e-12) and 0.999 * least < history.distance[-1] < least + 1e-7
    assert not history.attraction_gain[:waiting].any() and history.attraction_gain[waiting:].max() > 0


def test_the_iterate_beats_the_plain_one_threefold_on_the_benchmark():
    for build, plain in zip(nearest_problems.BUILDERS, (20_000, 1839, 10_332), strict=True):
        case = build(24, np.random.default_rng(0))
        solver = pdba.PDBA(case.problem, balance=True)
        solver.setup(case.x0, tol=0)
        while case.error(solver.iterate[0]) >= 1e-3:
            solver.step()
            assert solver.iiter <= plain / 3


def test_constraints_that_conflict_are_found_infeasible():
    for f in (pp.Box(0, 1), pp.Box(0, 1) + np.ones(9)):
        with pytest.warns(pdba.ConvergenceWarning, match="infeasible"):
            result = pdba.PDBA(pdba.Problem(f, pp.Box(2, 3), np.eye(9)), balance=True).solve(X0)
        assert result.status is pdba.Status.INFEASIBLE


@pytest.mark.parametrize("seed", [45, 61])
def test_cuts_that_are_opposite_to_within_rounding_prove_nothing(seed):
    case = differential.generate(seed, "pdba")  # its unknowns' units are 1e10 apart
    assert differential.solve(case, niter=400, balance=True).status is pdba.Status.ITERATION_LIMIT
