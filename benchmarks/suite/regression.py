"""The suite's problems on dense matrices."""

import numpy as np
import pylops
from numpy.random import Generator

from .case import Case
from .terms import FREE, Bounds, Term, absolute, equals, linear, squares


def from_zero(f: Term, g: Term, matrix: np.ndarray) -> Case:
    return Case([f], [g], [[pylops.MatrixMult(matrix)]], [np.zeros(matrix.shape[1])])


def sparse_measurements(rng: Generator) -> tuple[np.ndarray, np.ndarray]:
    """A 200x600 Gaussian matrix and its product with a vector of 30 non-zeros."""
    matrix = rng.standard_normal((200, 600)) / np.sqrt(200)
    return matrix, matrix[:, rng.choice(600, 30, replace=False)] @ rng.standard_normal(30)


def lasso(rng: Generator) -> Case:
    matrix, clean = sparse_measurements(rng)
    return from_zero(absolute(0.03), squares(clean + 0.01 * rng.standard_normal(clean.size)), matrix)


def basis_pursuit(rng: Generator) -> Case:
    matrix, clean = sparse_measurements(rng)
    return from_zero(absolute(), equals(clean), matrix)


def least_deviations(rng: Generator) -> Case:
    matrix = rng.standard_normal((400, 60))
    seen = matrix @ rng.standard_normal(60) + 0.1 * rng.standard_t(2, 400)
    return from_zero(FREE, absolute(data=seen), matrix)


def linear_program(rng: Generator) -> Case:
    """``min <c, x>`` with ``A x <= b`` and ``0 <= x <= 1``."""
    matrix = rng.standard_normal((100, 150))
    limits = matrix @ rng.random(150) + rng.random(100)
    grid = [[pylops.MatrixMult(matrix)], [pylops.Identity(150)]]
    sets = [Bounds(upper=limits), Bounds(0.0, 1.0)]
    return Case([linear(rng.standard_normal(150))], sets, grid, [np.zeros(150)])
