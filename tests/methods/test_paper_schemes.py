"""PDBA against a dense transcription of the schemes, and against the paper's propositions."""

from itertools import combinations

import numpy as np
import pyproximal as pp
import pytest

import pdba_ops as pdba
from tests.support.problems import case, flat, relative_error

RNG = np.random.default_rng(3)
A, B, C = RNG.normal(size=(6, 4)), RNG.normal(size=(6, 3)), RNG.normal(size=(2, 3))
DATA, CENTRE, START = RNG.normal(size=6), RNG.normal(size=3), RNG.normal(size=15)
DENSE = np.block([[A, B], [np.zeros((2, 4)), C]])
PROBLEM = pdba.Problem([pp.L1(0.3), pp.L2(b=CENTRE)], [pp.L2(b=DATA), pp.Box(-0.2, 0.1)], [[A, B], [None, C]])
STARTS = {"x0": [START[:4], START[4:7]], "y0": [START[7:13], START[13:]]}


def half_step(x, gamma, mu, relaxation):
    p, v = x[:7], x[7:]
    t = p - gamma * DENSE.T @ v
    a = np.r_[
        np.sign(t[:4]) * np.maximum(np.abs(t[:4]) - 0.3 * gamma, 0), (t[4:] + gamma * CENTRE) / (1 + gamma)
    ]
    t = DENSE @ p + mu * v
    b = np.r_[(t[:6] + mu * DATA) / (1 + mu), np.clip(t[6:], -0.2, 0.1)]
    a_star, b_star = (p - a) / gamma - DENSE.T @ v, (DENSE @ p - b) / mu + v
    s = np.r_[a_star + DENSE.T @ b_star, b - DENSE @ a]
    phi = np.sum((p - a) ** 2) / gamma + np.sum((DENSE @ p - b) ** 2) / mu
    return x - relaxation * phi / (s @ s) * s


def nearest_in(pairs):
    """Project the start onto every H(x, y): the nearest feasible one of the projections onto faces."""
    pairs = [(x, y) for x, y in pairs if np.any(x != y)]
    normals = np.array([(x - y) / np.linalg.norm(x - y) for x, y in pairs])
    excess = np.array([normal @ (START - y) for normal, (_, y) in zip(normals, pairs, strict=True)])
    faces = [list(face) for size in range(len(pairs)) for face in combinations(range(len(pairs)), size + 1)]
    moves = [np.linalg.lstsq(normals[face], excess[face])[0] for face in faces]
    return START - min(
        (move for move in moves if np.all(normals @ move >= excess - 1e-12)), key=np.linalg.norm
    )


def transcription(memory, gamma, mu, relaxation, tau, steps):
    xs, halves = [START], []
    for n in range(steps):
        halves.append(half_step(xs[n], gamma(n), mu, relaxation))
        pairs = [(START, xs[n]), (xs[n], halves[n])]
        if n and memory in ("C2", "C3"):
            pairs.append((START, xs[n - 1] if memory == "C2" else tau * xs[n] + (1 - tau) * xs[n - 1]))
        past = {"C0": 0, "C1": 1, "C2": 0, "C3": 0}.get(memory, memory)
        xs.append(nearest_in(pairs + [(xs[j], halves[j]) for j in range(max(n - past, 0), n)]))
    return xs[1:]


def iterates(solver, steps, **options):
    solver.setup(**STARTS, **options)
    points = []
    for _ in range(steps):
        solver.step()
        points.append(flat([flat(side) for side in solver.iterate]))
    return np.array(points)


@pytest.fixture(scope="module")
def solution():
    result = pdba.solve(PROBLEM, tol=1e-12)
    point = flat([flat(result.x), flat(result.y)])
    assert np.linalg.norm(half_step(point, 1, 1, 1) - point) < 1e-10
    return point


@pytest.mark.parametrize("backend", ["numpy", "compiled"])
@pytest.mark.parametrize("memory", ["C0", "C1", "C2", "C3", 3])
@pytest.mark.parametrize("relaxation", [1.0, 0.7])
def test_iterates_equal_the_transcription(memory, relaxation, backend):
    def gamma(n):
        return 0.3 + 1 / (n + 1)

    solver = pdba.PDBA(PROBLEM, memory, gamma, 1.7, relaxation, tau=0.3, backend=backend)
    np.testing.assert_allclose(
        iterates(solver, 15), transcription(memory, gamma, 1.7, relaxation, 0.3, 15), atol=1e-9
    )


@pytest.mark.parametrize(
    ("memory", "rule"),
    [
        ("C1", lambda past: past.remembered[:1]),
        ("C2", lambda past: [pdba.HalfSpace.between(past.x0, past.previous)]),
    ],
)
def test_a_users_rule_can_rebuild_a_published_memory(memory, rule):
    expected = iterates(pdba.PDBA(PROBLEM, memory), 15)
    np.testing.assert_allclose(iterates(pdba.PDBA(PROBLEM, rule), 15), expected, atol=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_every_cut_holds_the_solution(seed, solution):
    cuts = []
    gamma, mu = 10 ** np.random.default_rng(seed).uniform(-2, 2, 2)
    iterates(pdba.PDBA(PROBLEM, lambda past: cuts.append((past.cut, past.x)) or [], gamma, mu), 60)
    assert all(cut.violation(solution) <= 1e-9 and cut.violation(x) > 0 for cut, x in cuts)


@pytest.mark.parametrize("memory", ["C0", "C1", "C2", "C3"])
def test_propositions_1_6_and_7_hold_along_a_run(memory, solution):
    solver = pdba.PDBA(PROBLEM, memory, 0.4, 2.0)
    xs = np.vstack([START, iterates(solver, 120, tol=0, record=["attraction_gain"])])
    history = solver.run(0).history
    travelled, whole = np.sum((xs - START) ** 2, axis=1), np.sum((solution - START) ** 2)
    np.testing.assert_allclose(history.distance**2, travelled[1:], rtol=1e-10)
    # Proposition 1
    assert np.all(np.diff(travelled) >= np.sum(np.diff(xs, axis=0) ** 2, axis=1) - 1e-10)
    # Proposition 6
    assert np.all(np.sum((xs - (START + solution) / 2) ** 2, axis=1) <= whole / 4 + 1e-9)
    assert np.all(np.sum((xs - solution) ** 2, axis=1) <= whole - travelled + 1e-9)
    # Proposition 7
    memoryless = np.array([nearest_in([(START, x), (x, half_step(x, 0.4, 2.0, 1))]) for x in xs[:-1]])
    gains = np.sum((xs[1:] - memoryless) ** 2, axis=1)
    np.testing.assert_allclose(history.attraction_gain, gains, atol=1e-9)
    assert np.all(travelled[1:] >= np.sum((memoryless - START) ** 2, axis=1) + gains - 1e-9)
    assert (gains.max() > 1e-6) == (memory != "C0")


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64", "complex128"])
@pytest.mark.parametrize("name", ["denoising", "two unknowns"])
def test_answers_agree_with_cvxpy(name, dtype):
    result = pdba.PDBA(case(name, dtype).problem).solve(tol=1e-2)
    assert result.converged and flat(result.x).dtype == dtype
    assert relative_error(result.x, case(name, dtype).x) < 2e-2


def test_the_limit_is_the_solution_nearest_the_start():
    problem = pdba.Problem(pp.Box(0, 1), pp.Box(1, 1), np.ones((1, 3)))
    result = pdba.PDBA(problem, 4).solve(x0=np.array([0.9, 0.5, -2.0]), tol=1e-8)
    np.testing.assert_allclose(result.x, [0.7, 0.3, 0], atol=1e-6)


def test_the_papers_rule_stops_without_converging():
    p = np.vstack([START, iterates(pdba.PDBA(PROBLEM), 200)])[:, :7]
    small = np.linalg.norm(np.diff(p, axis=0), axis=1) / (1 + np.linalg.norm(p[:-1], axis=1)) < 3e-2
    result = pdba.PDBA(PROBLEM, step_tol=3e-2).solve(**STARTS)
    assert result.status is pdba.Status.SMALL_STEP and not result.converged
    assert result.niter == np.flatnonzero(small[:-1] & small[1:])[0] + 2
