"""Rewrites are invisible: x, y and the objective are those of the terms that the user wrote."""

import numpy as np
import pyproximal as pp
import pytest
from numpy.testing import assert_allclose

import pdba_ops as pdba
from tests.adapters.test_catalogue import CASES, DOUBLE, ORACLE_ACCURACY, SINGLE, oracle, point
from tests.adapters.test_vocabulary import C, N, dense, z

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


# One case for each class and wrapper, and one for each way of splitting a term into pieces.
NAMES = """
    AffineSet, AffineSet operator, Box, EuclideanBall, GenericIntersection, HalfSpace, Hankel, Intersection,
    L1Ball, NuclearBall, Simplex, Euclidean, Huber, HuberCircular, L1, L2 Diagonal, L2 matrix, L21,
    L21_plus_L1, L2Convolve, L2Convolve padded, Nuclear, Quadratic, singular Sum, Box + v, c TV(a x + b) + v,
    Huber.H, Orthogonal, Orthogonal VStack, Sum, VStack(a x + b), VStack restr
"""
# Each of them is solved in both roles and both precisions.
RUNS = [
    (name, field, role, (role == "f") == (field == "c"))
    for name in map(str.strip, NAMES.split(","))
    for field in CASES[name].fields
    for role in "fg"
]


@pytest.mark.parametrize(("name", "field", "role", "single"), RUNS)
def test_a_solve_finds_the_prox_of_the_term(name, field, role, single):
    dtype, tol, accuracy = (SINGLE[field], 1e-4, 5e-3) if single else (DOUBLE[field], 1e-7, ORACLE_ACCURACY)
    tau = 1.0 if single else 2.5
    centre = point(field).astype(dtype)
    term, pull = CASES[name].term(), pp.L2(b=centre, sigma=1 / tau)
    problem = pdba.Problem(term, pull) if role == "f" else pdba.Problem(pull, term)
    result = pdba.solve(problem, x0=np.zeros(N, dtype), tol=tol)
    x, term_value = oracle(name, field, tau)
    gradient = (x - centre) / tau
    assert result.converged and result.x.dtype == result.y.dtype == dtype
    assert_allclose(result.x, x, atol=accuracy)
    assert_allclose(result.y, gradient if role == "f" else -gradient, atol=accuracy / tau)
    objective = term_value + tau * np.linalg.norm(gradient) ** 2 / 2
    assert result.objective == pytest.approx(objective, rel=accuracy, abs=accuracy)


@pytest.mark.parametrize(
    ("term", "centre", "expected"),
    [
        (pp.Sum([pp.L2(q=np.ones(1)), pp.L1(0.0), pp.L1(0.0)]), [3.0], [1]),
        (pp.Intersection(2, 1, 1.0), [0.0, 4], [1.5, 2.5]),
        (pp.L2Convolve(np.ones(2), np.ones(3)), [0.0, 0, 0], np.array([11, 9, 4]) / 21),
        (pp.L21(2, 0.0), [0.0, 0], [0, 0]),
    ],
)
def test_terms_whose_stock_prox_spoils_its_input_or_its_answer(term, centre, expected):
    result = pdba.solve(pdba.Problem(term, pp.L2(b=np.array(centre))), x0=centre, tol=1e-10)
    assert_allclose(result.x, expected, atol=1e-8)


def test_a_real_only_member_keeps_the_unknown_real_behind_a_complex_operator():
    result = pdba.solve(pdba.Problem(pp.Sum([pp.Box(), pp.L2(dense(C), z[:5])]), pp.L2()), tol=1e-10)
    expected = np.linalg.solve(np.eye(N) + (C.conj().T @ C).real, (C.conj().T @ z[:5]).real)
    assert result.x.dtype == float
    assert_allclose(result.x, expected, atol=1e-8)


def test_parameters_follow_the_shape_of_the_start():
    image = point("r").reshape(3, 4)
    upper = np.array([[0.0], [0.5], [1.0]])
    result = pdba.solve(pdba.Problem(pp.Box(-1, upper), pp.L2(b=image)), x0=np.zeros((3, 4)), tol=1e-10)
    assert_allclose(result.x, np.clip(image, -1, upper), atol=1e-8)
