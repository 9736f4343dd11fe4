"""What particular terms say about themselves, and their accuracy on baselines."""

import tracemalloc
from fractions import Fraction

import numpy as np
import pylops as pl
import pyproximal as pp
import pytest
from numpy import array, inf, nan
from numpy.testing import assert_allclose, assert_array_equal

from pdba_ops import prox
from pdba_ops.terms import UserDefined, with_ridge
from tests.adapters.test_exactness import function_of
from tests.adapters.test_vocabulary import dense

B, W = array([3.0, -1.0]), array([2.0, 0.0])


@pytest.mark.parametrize(
    ("term", "anchor", "width", "bounds", "least"),
    [
        (pp.L2(b=B, sigma=W), [3, nan], inf, (-inf, inf), 0),
        (pp.L2(b=B, q=B), B, inf, (-inf, inf), 5),
        (pp.L2(pl.Diagonal(W), B), [1.5, nan], inf, (-inf, inf), 0.5),
        (pp.L1(g=B) + B / 3, B, inf, (-inf, inf), 10 / 3),
        (pp.L1() + B, 0, inf, (-inf, inf), -inf),
        (2.0 * pp.Huber(1.0).precomposition(-2.0, B), B / 2, inf, (-inf, inf), 0),
        (pp.Quadratic(b=B, c=2.0), None, inf, (-inf, inf), -inf),
        (pp.Quadratic(dense(np.diag(W)), c=2.0), [0, nan], inf, (-inf, inf), 2),
        (prox.Equals(B), B, 0, (B, B), 0),
        (pp.Box(B, 3), [3, nan], [0, 4], (B, 3), 0),
        (pp.Box(1) + W, None, inf, (1, inf), 2),
        (pp.Box(1) + B, None, inf, (1, inf), -inf),
        (pp.Box(0, 4).precomposition(-2.0, B) + B, None, 2, ([-0.5, -2.5], [1.5, -0.5]), -1),
        (pp.EuclideanBall(B, 4.0).precomposition(2.0, 1.0), [1, -1], 2, (-inf, inf), 0),
        (pp.Simplex(2, 3.0), 0, 3, (0, 3), 0),
        (pp.L21(2, 3.0).H, 0, 3, (-inf, inf), 0),
        (prox.Poisson([4, 0], 1.0), [3, -1], inf, (-1, inf), 0),
        (prox.Poisson([4, 0], 1.0).precomposition(-1.0, 0.0), [-3, 1], inf, (-inf, 1), 0),
        (prox.Hinge([1, -1]), [1, -1], inf, (-inf, inf), 0),
        (prox.Logistic([1, -1], W), [0, nan], inf, (-inf, inf), 0),
        (prox.Quantile(B), B, inf, (-inf, inf), 0),
        (prox.TV1D(1.0), 0, inf, (-inf, inf), 0),
        (prox.GroupNorm([[0]], size=2), [0, nan], inf, (-inf, inf), 0),
    ],
)
def test_anchors_widths_bounds_and_least_values(term, anchor, width, bounds, least):
    plain = function_of(term, 2)
    assert plain.least == pytest.approx(least)
    for function in (plain, with_ridge(plain, 1.0, B)):
        assert (function.anchor() is None) == (anchor is None)
        facts = [function.width(), *function.bounds(), function.anchor()]
        for found, expected in zip(facts, [width, *bounds, anchor], strict=True):
            if expected is not None:
                assert_allclose(np.broadcast_to(found, 2), expected)


def test_constants_are_kept_apart():
    assert function_of(3.0 * pp.Quadratic(dense(np.eye(2)), B, 2.0), 2).constant == 6
    assert function_of(3.0 * pp.L2(pl.Diagonal(W), B), 2).constant == 1.5


@pytest.mark.parametrize(
    "build",
    [
        lambda b: pp.L2(b=b),
        lambda b: pp.L1(g=b),
        lambda b: 2.0 * pp.Huber(0.3).precomposition(1.0, -b),
        lambda b: pp.EuclideanBall(b, 0.1),
        lambda b: pp.L21(2).precomposition(1.0, -b),
        lambda b: prox.Quantile(b, 0.3),
    ],
)
def test_a_baseline_changes_neither_value_nor_prox(build):
    plain, raised, x = function_of(build(B), 2), function_of(build(1e9 + B), 2), B + [0.25, -0.5]
    assert raised.value(1e9 + x) == pytest.approx(plain.value(x), rel=1e-14)
    for tau in (1e-30, 0.1, 1e30, array([1e-30, 1e-30]), array([1e30, 1e30])):
        assert_allclose(
            raised.prox(1e9 + x, tau) - 1e9, plain.prox(x.copy(), tau), rtol=0, atol=np.spacing(1e9)
        )


def test_a_short_step_keeps_a_point_far_below_the_data():
    assert_array_equal(function_of(pp.L2(b=1e9 * B), 2).prox(array([0.1, 0.3]), 1e-30), [0.1, 0.3])


def test_poisson_keeps_its_digits_near_large_counts():
    excess = Fraction(1, 4 * 10**9)
    expected = 10**9 * (excess**2 / 2 - excess**3 / 3)
    assert function_of(prox.Poisson(1e9), 1).value(array([1e9 + 0.25])) == pytest.approx(
        float(expected), 1e-14, 0
    )


def test_poisson_is_infinite_only_where_a_count_is_out_of_reach():
    function = function_of(prox.Poisson([1, 0]), 2)
    assert (function.value(array([1.0, -5])), function.value(array([0.0, 0]))) == (0, inf)


@pytest.mark.parametrize("decades", [0, 6, 24])
def test_a_group_takes_steps_of_any_spread(decades):
    rng = np.random.default_rng(decades)
    x, steps = rng.standard_normal(600), 10 ** rng.uniform(-decades, decades, 600)
    function = function_of(prox.GroupNorm(np.arange(600).reshape(-1, 6), 0.5), 600)
    x, steps, u = (each.reshape(-1, 6) for each in (x, steps, function.prox(x.copy(), steps)))
    norms = np.linalg.norm(u, axis=1)
    alive = norms > 0
    assert_allclose((u + 0.5 * steps * u / np.where(alive, norms, 1)[:, None])[alive], x[alive], rtol=1e-13)
    assert_array_equal(alive, np.linalg.norm(x / steps, axis=1) > 0.5)


def test_groups_are_never_cut():
    assert function_of(pp.L21(3)).restricted(array([0, 4, 9])) is None


@pytest.mark.parametrize("term", [pp.L2(b=1.0) + np.ones(1), pp.L21(2), prox.Poisson(2.0), pp.Huber(1.0)])
def test_values_of_long_vectors_are_summed_in_double_without_long_temporaries(term):
    x = np.full(2**20, 0.3, np.float32)
    function, short = function_of(term, x.size, x.dtype), function_of(term, 2)
    tracemalloc.start()
    value = function.value(x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert value == pytest.approx(2**19 * short.value(x[:2].astype(float)), rel=1e-12)
    assert peak < x.nbytes / 2


@pytest.mark.parametrize("weight", [1e-27, 1.0, 1e27, 1e45])
def test_a_heavy_weight_in_a_users_prox_is_no_constraint(weight):
    smooth = UserDefined(pp.L2(sigma=weight), "f", 5, np.dtype(float))
    assert not smooth.has_constraint and UserDefined(pp.Box(0, 1), "f", 5, np.dtype(float)).has_constraint
