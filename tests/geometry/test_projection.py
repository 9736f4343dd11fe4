import cvxpy as cp
import numpy as np
import pyproximal as pp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pdba_ops as pdba
from pdba_ops import HalfSpace
from tests.support.problems import minimise


def oracle(x, normals, offsets):
    h = cp.Variable(x.size)
    minimise(cp.sum_squares(h - x), [normals @ h <= offsets])
    return h.value


def nth(iterates, n):
    return [next(iterates) for _ in range(n)][-1]


@settings(max_examples=120, derandomize=True, deadline=None, database=None)
@given(
    st.integers(0, 10**6),
    st.integers(1, 8),
    st.integers(1, 5),
    st.sampled_from(["", "zero", "repeat", "close"]),
)
def test_projection_equals_a_quadratic_program(seed, count, size, trouble):
    rng = np.random.default_rng(seed)
    normals, x = rng.normal(size=(count, size)), 3 * rng.normal(size=size)
    if trouble:
        factor = {"zero": 0, "repeat": 2, "close": 1 + 1e-9 * rng.normal(size=size)}[trouble]
        normals[-1] = factor * normals[0]
    offsets = normals @ rng.normal(size=size) + rng.random(count) * (rng.random(count) < 0.7)
    units = 10.0 ** rng.integers(-30, 30, count)
    found = pdba.project(x, map(HalfSpace, normals * units[:, None], offsets * units))
    expected = oracle(x, normals, offsets)
    assert np.all(normals @ found <= offsets + 1e-10)
    assert np.linalg.norm(found - x) <= np.linalg.norm(expected - x) + 1e-7
    np.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.parametrize("angle", [1e-3, 1e-6, 1e-9, 1e-12])
def test_the_tip_of_a_thin_wedge_is_found(angle):
    wedge = [HalfSpace(np.array([angle, side]), -angle) for side in (1.0, -1.0)]
    np.testing.assert_allclose(pdba.project([0.0, 0.0], wedge), [-1, 0], atol=1e-15 / angle)


@pytest.mark.parametrize(
    ("normals", "offsets"),
    [
        ([[0, 0]], [-1]),
        ([[1, 2], [-2, -4]], [0, -1e-6]),
        ([[1, 0], [0, 1], [-1, -1]], [0, 0, -1]),
        ([[1, 0], [0, 1], [1, 1], [3, 1], [-1, -2]], [0, 0, 5, 5, -1]),
    ],
)
def test_an_empty_intersection_is_reported(normals, offsets):
    with pytest.raises(pdba.EmptyIntersectionError):
        pdba.project([1.0, 1.0], map(HalfSpace, np.array(normals), offsets))


def test_opposite_half_spaces_make_a_plane():
    normal = np.array([0.1, 0.7, 0.3])
    found = pdba.project(np.ones(3), [HalfSpace(normal, 0.2), HalfSpace(-3 * normal, -3 * 0.2)])
    np.testing.assert_allclose(found, 1 - normal * 0.9 / (normal @ normal))


def test_shape_and_dtype_are_kept():
    x, y = np.array([[2 + 2j, 1]], np.complex64), np.array([[1j, 1]])
    found = pdba.project(x, [HalfSpace.between(x, y)])
    assert found.dtype == x.dtype
    np.testing.assert_allclose(found, y, atol=1e-6)


def test_a_wrong_normal_is_named():
    with pytest.raises(ValueError, match=r"halfspaces\[1\]"):
        pdba.project(np.ones(2), [HalfSpace(np.ones(2), 0), HalfSpace(np.ones(3), 0)])


POLYGON = np.array([[1, 0.2], [-0.3, 1], [1, 1]]), np.array([1, 0.5, 0.8])


@pytest.mark.parametrize("memory", ["C0", "C1", "C2", "C3", 4, lambda past: past.remembered[:3]])
def test_scheme_2_finds_the_nearest_point(memory):
    x0 = np.array([4.0, 3.0])
    iterates = pdba.best_approximation(x0, list(map(HalfSpace, *POLYGON)), memory)
    np.testing.assert_allclose(nth(iterates, 300), oracle(x0, *POLYGON), atol=1e-5)


def test_scheme_2_takes_indicators_and_projections():
    sets = [pp.EuclideanBall(0.0, 1.0), lambda x: np.minimum(x, [0.6, 9])]
    np.testing.assert_allclose(nth(pdba.best_approximation([3.0, 1.0], sets, 3), 200), [0.6, 0.8], atol=1e-6)


def test_scheme_1_is_fejer_monotone_and_ends_inside():
    def most_violated(x, n):
        return max(map(HalfSpace, *POLYGON), key=lambda each: each.violation(x))

    iterates = pdba.fejer([4.0, 3.0], most_violated, relaxation=lambda n: 0.5 + n % 2)
    points = np.array([next(iterates) for _ in range(60)])
    assert np.all(np.diff(np.linalg.norm(points, axis=1)) <= 1e-15)  # the origin is inside
    assert np.all(POLYGON[0] @ points[-1] <= POLYGON[1] + 1e-9)


def test_sets_with_no_common_point_end_scheme_2():
    with pytest.raises(pdba.EmptyIntersectionError):
        nth(pdba.best_approximation([0.0], [pp.Box(1, 2), pp.Box(3, 4)]), 10)
