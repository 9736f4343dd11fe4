"""Total variations written out for cvxpy, on a flat unknown ``u`` of shape ``dims``."""

import math

import cvxpy as cp
import numpy as np


def difference_matrix(dims, axis, padded=False):
    units = np.eye(math.prod(dims)).reshape(*dims, -1)
    padding = {"append": units.take([-1], axis)} if padded else {}
    return np.diff(units, axis=axis, **padding).reshape(-1, math.prod(dims))


def magnitudes(u, dims, axis, weight):
    weights = np.broadcast_to(weight, np.diff(np.zeros(dims), axis=axis).shape)
    return weights.ravel() @ cp.abs(difference_matrix(dims, axis) @ u)


def pixels(u, dims, axes, weight, spacing=(1, 1, 1), channel=None):
    columns = []
    for axis, step in zip(axes, spacing, strict=False):
        matrix = difference_matrix(dims, axis, padded=True).reshape(*dims, -1) / step
        for plane in [matrix] if channel is None else np.moveaxis(matrix, channel, 0):
            columns.append(cp.abs(plane.reshape(-1, u.size) @ u))
    return cp.sum(cp.multiply(np.ravel(weight), cp.norm(cp.vstack(columns), axis=0)))


def fibres(u, dims, axis, weight, p):
    matrices = np.diff(np.eye(u.size).reshape(*dims, -1), axis=axis)
    matrices = np.moveaxis(matrices, axis, -2).reshape(-1, dims[axis] - 1, u.size)
    weights = np.broadcast_to(np.ravel(weight), len(matrices))
    return sum(w * cp.pnorm(cp.abs(matrix @ u), p) for w, matrix in zip(weights, matrices, strict=True))


def denoised(x, penalty):
    u = cp.Variable(x.size, complex=np.iscomplexobj(x))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(u - x.ravel()) / 2 + penalty(u)))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    return u.value.reshape(x.shape)
