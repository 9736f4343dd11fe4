"""Seeded data, and the cvxpy vocabulary in which the adapters' tests state what a term means."""

from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pylops as pl
import scipy.linalg

N = 12
rng = np.random.default_rng(4)
b, q, imaginary = rng.standard_normal((3, N))
z = b + 1j * imaginary
w = rng.uniform(0.5, 2.0, N)
A = rng.standard_normal((5, N)) / 2
C = A + 0.5j * rng.standard_normal((5, N))
SKEW = np.triu(np.ones((N, N)), 1) - np.tril(np.ones((N, N)), -1)
ROTATION = np.linalg.qr(rng.standard_normal((N, N)))[0]
FOURIER = np.fft.fft(np.eye(N), norm="ortho")
GAINS = np.where(np.arange(N) % 4 == 0, 0.0, q)
PICKED, REST = np.array([7, 0, 3, 9, 4]), np.array([1, 2, 5, 6, 8, 10, 11])
FILTER = np.array([1.0, 0.5, -0.25])


@dataclass(frozen=True)
class Case:
    """``meaning(x)`` lists the summands and constraints of ``term()``."""

    term: Callable
    meaning: Callable
    fields: str = "rc"


def matrix(x, rows=3):
    return cp.reshape(x, (rows, N // rows), order="C")


def real(expression):
    return cp.real(expression) if expression.is_complex() else expression


def dot(v, x):
    return real(np.conj(v) @ x)


def half_square(x):
    return cp.sum_squares(x) / 2


def groups(x, rows=3):
    return cp.norm(matrix(x, rows), 2, axis=0)


def within(x, lower, upper):
    return [x >= lower, x <= upper]


def huber(x, alpha):
    return cp.sum(cp.huber(cp.abs(x), alpha)) / (2 * alpha)


def total_variation(x, dims):
    differences = []
    for axis in range(len(dims)):
        units = np.eye(N).reshape(*dims, N)
        differences.append(np.diff(units, axis=axis, append=units.take([-1], axis)).reshape(N, N) @ x)
    return cp.sum(cp.norm(cp.vstack(differences), 2, axis=0))


def convolution_misfit(x, h, data, nfft):
    circulant = scipy.linalg.circulant(np.pad(h, (0, nfft - h.size)))[:, : data.size]
    return half_square(circulant @ x - np.pad(data, (0, nfft - data.size)))


def ky_fan(x, k):
    """The sum of the k largest singular values."""
    X = matrix(x)
    return cp.lambda_sum_largest(cp.bmat([[np.zeros((3, 3)), X], [X.T, np.zeros((4, 4))]]), k)


def dense(entries):
    return pl.MatrixMult(entries, dtype=entries.dtype)


def hidden(entries):
    """An operator whose matrix cannot be seen."""
    return pl.FunctionOperator(entries.dot, entries.conj().T.dot, *entries.shape, dtype=entries.dtype)


def restrictions():
    return [pl.Restriction(N, PICKED), pl.Restriction(N, REST)]
