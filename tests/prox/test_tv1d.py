"""TV1D meets its optimality conditions on every kind of signal, by either of its two routes."""

from time import process_time

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pdba_ops.prox import TV1D


def assert_optimal(x, weight, u):
    """The running residual is the dual point: within the weights, and on them at each jump."""
    dual = np.cumsum(u - x)
    weight = np.broadcast_to(weight, x.size - 1)
    rounding = 1e-14 * x.size * np.abs(x).max()
    assert abs(dual[-1]) <= rounding
    assert np.all(np.abs(dual[:-1]) <= weight + rounding)
    jumps = np.abs(np.diff(u)) > 1e-13 * np.abs(x).max()
    assert_allclose(dual[:-1][jumps], (weight * np.sign(np.diff(u)))[jumps], rtol=0, atol=rounding)


def signals(rng, size):
    noise, time = rng.normal(size=size), np.linspace(0, 1, size)
    smooth = np.sin(20 * time)
    mixed = np.where(np.sin(9 * time) > 0, smooth, 30 * noise)
    ties = rng.integers(0, 3, size).astype(float)
    return (
        noise,
        np.cumsum(noise),
        time,
        -(time**2),
        smooth,
        smooth + 0.01 * noise,
        mixed,
        ties,
        smooth.round(1),
    )


@pytest.mark.parametrize("size", [1, 2, 3, 4, 5, 9, 60, 700, 20_000])
def test_optimality_conditions_hold(size):
    rng = np.random.default_rng(size)
    for x in signals(rng, size):
        for level in (0.0, 1e-3, 0.5, 1.0, 20.0, 500.0):
            jagged = level * rng.uniform(0.9, 1.1, size - 1)
            cut_or_tied = level * rng.choice([0, 1, 1e30], size - 1, p=[0.002, 0.698, 0.3])
            for weight in (level, jagged, cut_or_tied):
                assert_optimal(x, weight, TV1D(weight).prox(x, 1.0))


@pytest.mark.parametrize("axis", [0, 1, -1])
@pytest.mark.parametrize("dims", [(5, 7, 19), (1, 6, 1), (4, 1, 3)])
def test_each_fibre_gets_its_own_weights(dims, axis):
    rng = np.random.default_rng(0)
    x = rng.normal(size=dims)
    weight = rng.uniform(size=np.diff(x, axis=axis).shape)
    f = TV1D(weight, dims, axis)
    assert f(x) == pytest.approx(np.sum(weight * np.abs(np.diff(x, axis=axis))))
    arrays = [np.moveaxis(array, axis, -1) for array in (x, weight, f.prox(x, 1.0))]
    for index in np.ndindex(arrays[0].shape[:-1]):
        assert_optimal(*(array[index] for array in arrays))


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_extreme_steps_give_the_data_or_its_mean(scale):
    x = scale * np.random.default_rng(0).normal(1, 1, 500)
    assert_allclose(TV1D(1).prox(x, 1e-30), x, rtol=1e-15)
    assert_allclose(TV1D(1).prox(x, 1e30), x.mean(), rtol=1e-14)
    assert_allclose(TV1D(1e300).prox(x, 1e30), x.mean(), rtol=1e-14)


def test_a_constant_is_returned_exactly():
    assert_array_equal(TV1D(0.3).prox(np.full(1000, 0.1), 1.0), 0.1)


def test_a_slow_ramp_is_not_quadratic():
    # A scan alone would take 1e11 steps or more here: several minutes.
    ramp = np.arange(2e6) * 1e-12
    ramp[0], ramp[-1] = -1, ramp[-1] + 1
    TV1D(1.0).prox(np.zeros(ramp.size), 1.0)  # compiles
    began = process_time()
    u = TV1D(1.0).prox(ramp, 1.0)
    assert process_time() - began < 10
    assert np.unique(u).size > 1e6
