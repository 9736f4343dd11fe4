"""Small seeded problems, each with its optimum from cvxpy."""

from functools import cache
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import pylops
import pyproximal as pp

import pdba_ops as pdba


class Case(NamedTuple):
    problem: pdba.Problem
    x: np.ndarray
    objective: float


def flat(x):
    return np.concatenate([np.ravel(each) for each in x]) if isinstance(x, list) else np.ravel(x)


def relative_error(x, reference):
    return np.linalg.norm(flat(x) - flat(reference)) / np.linalg.norm(flat(reference))


def minimise(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    return problem.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)


def draw(rng, dtype, *shape):
    values = rng.normal(size=shape)
    return (values + 1j * rng.normal(size=shape) if np.dtype(dtype).kind == "c" else values).astype(dtype)


def variable(size, dtype):
    return cp.Variable(size, complex=np.dtype(dtype).kind == "c")


def gradient(dims, dtype="float64"):
    return pylops.Gradient(dims, kind="forward", dtype=dtype)


def cvx_tv(x, dims):
    differences = cp.reshape(gradient(dims).todense() @ x, (len(dims), -1), order="C")
    return cp.sum(cp.norm(differences, 2, axis=0))


def _lasso(rng, dtype):
    A, b, x = draw(rng, dtype, 20, 30), draw(rng, dtype, 20), variable(30, dtype)
    value = minimise(cp.sum_squares(A @ x - b) / 2 + 2 * cp.norm1(x))
    return Case(pdba.Problem(pp.L1(2.0), pp.L2(b=b), A), x.value, value)


def _denoising(rng, dtype):
    b, x = draw(rng, dtype, 30), variable(30, dtype)
    value = minimise(cp.sum_squares(x - b) / 2 + 0.3 * cvx_tv(x, (5, 6)))
    return Case(pdba.Problem(pp.L2(b=b), pp.L21(2, 0.3), gradient((5, 6), dtype)), x.value, value)


def _least_squares(rng, dtype):
    A, b = draw(rng, dtype, 30, 8), draw(rng, dtype, 30)
    x, (misfit,), *_ = np.linalg.lstsq(A, b)
    return Case(pdba.Problem(None, pp.L2(b=b), A), x, misfit / 2)


def _two_unknowns(rng, dtype):
    A, B, C = draw(rng, dtype, 12, 5), draw(rng, dtype, 12, 7), draw(rng, dtype, 4, 7)
    b, c, u, v = draw(rng, dtype, 12), draw(rng, dtype, 7), variable(5, dtype), variable(7, dtype)
    smooth = cp.sum_squares(v - c) / 2 + cp.sum_squares(A @ u + B @ v - b) / 2
    value = minimise(smooth + 0.5 * cp.norm1(u) + cp.norm(C @ v))
    problem = pdba.Problem([pp.L1(0.5), pp.L2(b=c)], [pp.L2(b=b), pp.Euclidean(1.0)], [[A, B], [None, C]])
    return Case(problem, flat([u.value, v.value]), value)


def _inpainting(rng, dtype):
    kept = np.sort(rng.choice(42, 20, replace=False))
    data, x = rng.random(20).astype(dtype), cp.Variable(42)
    value = minimise(0.1 * cvx_tv(x, (6, 7)), [x[kept] == data, x >= 0, x <= 1])
    L = [pylops.Restriction(42, kept, dtype=dtype), gradient((6, 7), dtype)]
    return Case(pdba.Problem(pp.Box(0, 1), [pp.Box(data, data), pp.L21(2, 0.1)], L), None, value)


def _least_absolute_deviations(rng, dtype):
    A, b, x = draw(rng, dtype, 40, 6), draw(rng, dtype, 40), cp.Variable(6)
    value = minimise(cp.norm1(A @ x - b))
    return Case(pdba.Problem(None, pp.L1(g=b), A), x.value, value)


def _linear_program(rng, dtype):
    A, b, c = (rng.random(shape).astype(dtype) for shape in ((8, 12), 8, 12))
    x = cp.Variable(12)
    value = minimise(-c @ x, [A @ x <= b, x >= 0])
    return Case(pdba.Problem(pp.Box(0, np.inf) + (-c), pp.Box(-np.inf, b), A), x.value, value)


ANY_FIELD = {
    "lasso": _lasso,
    "denoising": _denoising,
    "least squares": _least_squares,
    "two unknowns": _two_unknowns,
}
REAL_ONLY = {
    "inpainting": _inpainting,
    "deviations": _least_absolute_deviations,
    "linear program": _linear_program,
}
NAMES = [*ANY_FIELD, *REAL_ONLY]
WITH_DTYPES = [(name, dtype) for name in NAMES for dtype in ("float32", "float64")]
WITH_DTYPES += [(name, dtype) for name in ANY_FIELD for dtype in ("complex64", "complex128")]


@cache
def case(name, dtype="float64"):
    """``x`` is None where the minimiser need not be unique."""
    return (ANY_FIELD | REAL_ONLY)[name](np.random.default_rng(7), dtype)
