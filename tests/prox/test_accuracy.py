"""Accuracy to rounding, far beyond a cone solver's, and at every scale."""

from decimal import Decimal, localcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pdba_ops import prox
from pdba_ops.prox import _overlap
from pdba_ops.prox._projections import project_l1_ball, project_simplex

STEPS = [1e-30, 1e-9, 0.3, 40.0, 1e9, 1e30]
POINTS = np.array([-1e9, -37.0, -1.0, -1e-9, 0.0, 1e-9, 0.7, 25.0, 1e9])


def increasing_root(function, low, high):
    """Bisect in 40-digit arithmetic."""
    with localcontext(prec=40):
        for _ in range(230):
            middle = (low + high) / 2
            low, high = (low, middle) if function(middle) > 0 else (middle, high)
        return float(low)


@pytest.mark.parametrize("tau", STEPS)
def test_logistic_has_full_relative_accuracy(tau):
    def root(x, t):
        bound = abs(x) + 200
        return increasing_root(lambda u: u - x - t / (1 + u.min(200).max(-200).exp()), -bound, bound)

    expected = [root(Decimal(x), Decimal(tau)) for x in POINTS]
    assert_allclose(prox.Logistic().prox(POINTS, tau), expected, rtol=4e-15)


@pytest.mark.parametrize("tau", STEPS)
@pytest.mark.parametrize(("b", "r"), [(3, 0), (3, 10**9), (10**9, 2)])
def test_poisson_has_full_relative_accuracy(tau, b, r):
    def root(x, t):
        return increasing_root(lambda u: u - x + t * (1 - b / (u + r)), Decimal(-r), Decimal(10**10))

    expected = [root(Decimal(x), Decimal(tau)) for x in POINTS]
    assert_allclose(prox.Poisson(b, r).prox(POINTS, tau), expected, rtol=4e-15)


def test_poisson_keeps_to_its_domain():
    f = prox.Poisson([0, 2, 2], background=0.1, weight=[1, 1, 0])
    assert np.isfinite(f(f.prox(np.full(3, -5, np.float32), 1e-12)))
    assert f([-0.1, 1.9, -0.1]) == 0
    assert f([0, -0.1, 0]) == f([0, 0, -0.2]) == np.inf
    assert prox.Poisson(1e9)([1e9 + 1]) == pytest.approx(5e-10, rel=1e-6)


@pytest.mark.parametrize("p", [1 + 1e-9, 1.01, 1.5, 2, 2.0001, 3, 40, 1e4])
@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
def test_pnorm_recovers_a_planted_answer(p, scale):
    u = np.random.default_rng(0).normal(size=(40, 9)) * np.logspace(0, -8, 9)
    u[:, 3], u[::2, 1] = 0, u[::2, 0]
    u /= np.abs(u).max(axis=1, keepdims=True)
    gradient = (
        np.sign(u) * np.abs(u) ** (p - 1) / np.sum(np.abs(u) ** p, axis=1, keepdims=True) ** (1 - 1 / p)
    )
    for tau in (1e-30, 1e-6, 1.0, 1e6):
        answer = prox.PNorm(p, scale, u.shape).prox(scale * (u + tau * gradient), tau)
        assert_allclose(answer / scale, u, rtol=0, atol=1e-14 * (1 + tau))
    assert_array_equal(prox.PNorm(p, 1, u.shape).prox(scale * u, 1e30), 0)


@pytest.mark.parametrize(("p", "limit"), [(1 + 1e-15, 1), (1e15, np.inf), (1e300, np.inf)])
def test_pnorm_meets_its_limits(p, limit):
    x = np.random.default_rng(0).normal(size=30)
    for tau in (1e-3, 1.0, 10.0):
        assert_allclose(prox.PNorm(p).prox(x, tau), prox.PNorm(limit).prox(x, tau), rtol=0, atol=1e-13)


def planted_groups(rng, size, groups, on_edge):
    """Return weights, a point and its prox; ``on_edge`` leaves zero groups with no slack at all."""
    u = rng.normal(size=size) * 10.0 ** rng.integers(-rng.integers(1, 13), 1, size)
    for group in groups:
        if rng.random() < 0.25:
            u[group] = 0
    weight, x = 10 ** rng.uniform(-2, 1, len(groups)), u.copy()
    for w, group in zip(weight, groups, strict=True):
        direction = u[group] if u[group].any() else rng.normal(size=len(group))
        length = 1.0 if on_edge or u[group].any() else rng.random()
        x[group] += w * length * direction / np.linalg.norm(direction)
    return weight, x, u


@pytest.mark.parametrize("on_edge", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_overlapping_groups_recover_a_planted_answer(seed, on_edge):
    rng, size = np.random.default_rng(seed), 60
    groups = [
        [rng.choice(size, rng.integers(1, 7), replace=False) for _ in range(40)],
        [np.arange(start, start + 3) for start in range(size - 2)],
        [np.arange(start, size) for start in range(0, size, 5)],
    ][seed % 3]
    weight, x, u = planted_groups(rng, size, groups, on_edge)
    scale = 10.0 ** rng.integers(-9, 10)
    answer = prox.OverlappingGroupNorm(groups, weight, size).prox(scale * x, scale)
    assert_allclose(answer / scale, u, rtol=0, atol=1e-13 * np.linalg.norm(x))


def test_overlapping_groups_vanish_exactly():
    answer = prox.OverlappingGroupNorm([[0, 1], [1, 2], [2, 3]]).prox([0.6, 1.5, 0.1, 9], 1.0)
    assert_array_equal(answer[:3], 0)
    assert answer[3] == pytest.approx(8, rel=1e-14)


def test_an_unfinished_inner_solve_raises(monkeypatch):
    monkeypatch.setattr(_overlap, "SPARE_STEPS", 0)
    with pytest.raises(RuntimeError, match="relative error"):
        prox.OverlappingGroupNorm([[0, 1], [1, 2]]).prox([3, 1, 5], 1.0)


@pytest.mark.parametrize("radius", [1e-30, 1e-9, 1.0, 1e9, 1e30])
@pytest.mark.parametrize("axis", [0, -1])
def test_simplex_projection_meets_its_optimality_conditions(radius, axis):
    x = np.random.default_rng(0).normal(size=(6, 7))
    u = project_simplex(x, radius, axis)
    assert u.min() >= 0
    assert_allclose(u.sum(axis), radius, rtol=1e-14)
    slack = (x - u).max(axis, keepdims=True) - (x - u)
    assert slack[u > 0].max() <= 1e-15 * (4 + radius)


def test_l1_ball_projection_keeps_phase_and_precision():
    x = np.array([3e-6j, -1e-6, 2e-6], np.complex64)
    u = project_l1_ball(x, 2e-6)
    assert u.dtype == x.dtype
    assert_allclose(u, [1.5e-6j, 0, 0.5e-6], rtol=1e-6)
    assert_array_equal(project_l1_ball(x, 1.0), x)
    assert not np.shares_memory(project_l1_ball(x, 1.0), x)
