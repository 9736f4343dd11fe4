"""Random problems in awkward units get true statuses, as judged by cvxpy."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.differential import MODES, generate, judge, optimum, solve
from pdba_ops import Status


def outcomes(seeds, mode="solve", **options):
    cases = [generate(seed, mode) for seed in seeds]
    results = [solve(case, **options) for case in cases]
    return [(case, result, judge(case, result)) for case, result in zip(cases, results, strict=True)]


def false_statuses(trials):
    return [f"seed {case.seed}: {verdict.false}: {case}" for case, _, verdict in trials if verdict.false]


def test_a_hundred_problems_converge_and_no_status_is_false():
    trials = outcomes(range(100))
    assert false_statuses(trials) == []
    judged = [result for case, result, verdict in trials if case.expected == "solvable" and verdict.judged]
    assert len(judged) >= 90
    assert np.mean([result.converged for result in judged]) >= 0.95


@pytest.mark.parametrize("mode", [mode for mode in MODES if mode not in ("solve", "pdba")])
def test_no_status_is_false_in_other_modes(mode):
    trials = outcomes(range(100, 112), mode, niter=1000)
    assert false_statuses(trials) == []
    assert sum(result.converged for _, result, _ in trials) >= 8


@pytest.mark.parametrize(
    ("mode", "options"), [("pdba", {"tol": 1e-2, "balance": True}), ("solve", {"metric": "diagonal"})]
)
def test_no_status_is_false_with_slower_methods(mode, options):
    cases = [generate(seed, mode) for seed in range(100, 112)]
    results = [solve(case, niter=400, **options) for case in cases]
    assert not any(judge(*pair, options.get("tol", 1e-4)).false for pair in zip(cases, results, strict=True))
    assert any(result.converged for result in results)


@pytest.mark.parametrize(
    ("seed", "mode"),
    [
        (494, "solve"),  # uneven rows behind a user-defined operator
        (1351, "solve"),  # a weak direction beside a half-space
        (2060, "solve"),  # unbounded, with data that look like a baseline
        (255, "solve"),  # an exact fit with a tiny idle bound
        (260, "solve"),  # data without any variation
        (1625, "solve"),  # a single bound that keeps x from 0
        (2336, "solve"),  # a half-space that is all but parallel to the minimisers
        (165, "user-prox"),  # projections by a very short prox step
        (223, "float32"),  # a huge idle bound as the only scale
    ],
)
def test_problems_that_once_misled_the_solver(seed, mode):
    ((case, result, verdict),) = outcomes([seed], mode, niter=1000)
    assert verdict.false is None
    assert result.converged == (case.expected == "solvable")


@pytest.mark.parametrize(
    ("seed", "mode"), [(20, "user-prox"), (206, "user-prox"), (839, "user-prox"), (1909, "solve")]
)
def test_user_defined_terms_that_hide_their_scales_get_no_false_status(seed, mode):
    assert false_statuses(outcomes([seed], mode, niter=500)) == []


def test_uneven_columns_do_not_loosen_the_rows_of_an_unequilibrated_method():
    case = generate(176, "pdba")
    assert judge(case, solve(case, 1e-3, 300, balance=True), 1e-3).false is None


@pytest.fixture(scope="module")
def solved():
    """A fit with a lower bound on x, on a baseline of 6e5."""
    case = generate(15)
    result = solve(case)
    assert result.converged and not judge(case, result).false
    return case, result


def test_the_judge_rejects_a_wrong_point(solved):
    case, result = solved
    above = replace(result, x=[part + 1 for part in result.x])
    below = replace(result, x=[part - 10 for part in result.x])
    assert "objective is off" in judge(case, above).false
    assert "constraint is off" in judge(case, below).false
    assert "objective is off" in judge(case, replace(above, status=Status.PRECISION_LIMIT)).false
    assert judge(case, replace(above, status=Status.ITERATION_LIMIT)).false is None


def test_the_judge_rejects_a_wrong_objective(solved):
    case, result = solved
    for objective in (result.objective + 0.01 * optimum(case).size, np.inf, np.nan, None):
        assert "objective" in judge(case, replace(result, objective=objective)).false


@pytest.mark.parametrize(
    "status", [Status.INFEASIBLE, Status.UNBOUNDED, Status.NO_SOLUTION, Status.NOT_FINITE]
)
def test_the_judge_rejects_a_denial_that_there_is_a_solution(solved, status):
    case, result = solved
    assert "solvable" in judge(case, replace(result, status=status)).false
