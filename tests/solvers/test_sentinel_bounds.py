"""Bounds such as 1e30, which stand for infinity."""

import numpy as np
import pyproximal as pp
import pytest
from scipy.optimize import linprog

import pdba_ops as pdba


@pytest.mark.parametrize("metric", ["auto", "diagonal"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(("seed", "lower"), [(2, -np.inf), (3, -np.inf), (5, -1e30)])
def test_a_linear_program_under_a_vast_bound(seed, lower, dtype, metric):
    rng = np.random.default_rng(seed)
    A, b, c = (each.astype(dtype) for each in (rng.random((4, 5)), 1 + rng.random(4), -1 - rng.random(5)))
    result = pdba.solve(pdba.Problem(pp.Box(0, 1e30) + c, pp.Box(lower, b), A), metric=metric)
    assert result.converged and result.objective == pytest.approx(linprog(c, A, b).fun, rel=1e-3)
