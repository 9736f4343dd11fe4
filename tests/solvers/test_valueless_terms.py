"""A term without a value must not pass for vanished where a matrix inside it hides the way down."""

import warnings

import numpy as np
import pyproximal as pp
import pytest

import pdba_ops as pdba

TIMES = np.linspace(0, 1, 100)
NOISE = np.random.default_rng(0).normal(size=(100, 2))
MATRICES = {
    "cubic": np.vander(TIMES, 4),
    "sextic": np.vander(TIMES, 7),
    "offset column": np.c_[np.ones(100), 300 + NOISE[:, 0], NOISE[:, 1]],
    "repeated columns": np.tile(NOISE, 2),
}


def fit(name, place, dtype=float, **options):
    """The result, and its objective over the least one."""
    matrix, rng = MATRICES[name], np.random.default_rng(4)
    size = matrix.shape[1]
    data = np.linalg.qr(matrix)[0] @ rng.normal(size=size) + 0.05 * rng.normal(size=100)
    cast, observed = matrix.astype(dtype), data.astype(dtype)
    loss = pdba.Smooth(lambda x: cast.T @ (cast @ x - observed))
    terms = {
        "f": (loss,),
        "g": (None, loss, np.eye(size)),
        "in a box": (loss, pp.Box(-1e9, 1e9), np.eye(size)),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pdba.ConvergenceWarning)
        result = pdba.solve(pdba.Problem(*terms[place]), np.zeros(size, dtype), **options)
    best = np.linalg.lstsq(matrix, data)[0]
    return result, np.sum((matrix @ result.x - data) ** 2) / np.sum((matrix @ best - data) ** 2)


@pytest.mark.parametrize("name", ["sextic", "offset column"])
@pytest.mark.parametrize("place", ["g", "in a box"])
def test_a_weak_direction_inside_is_fitted(name, place):
    result, excess = fit(name, place, niter=400)
    assert result.converged and excess == pytest.approx(1, abs=1e-4)


def test_a_run_that_has_not_found_the_weak_direction_says_so():
    result, excess = fit("offset column", "f", niter=100)
    assert result.converged == (excess < 1.001)


@pytest.mark.parametrize("name", ["cubic", "repeated columns"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rounding_in_the_gradient_is_not_taken_for_a_way_down(name, dtype):
    result, excess = fit(name, "f", dtype, niter=500)
    assert result.converged and excess == pytest.approx(1, abs=1e-2)


def test_a_slope_that_another_term_opposes_may_stay():
    data = np.array([1.0, -2.0, 0.5])
    result = pdba.solve(pdba.Problem(pdba.Smooth(lambda x: x - data), pp.L1(5.0), np.eye(3)), np.ones(3))
    assert result.converged and np.abs(result.x).max() < 1e-4
