"""Wrapped and nested terms beside their meaning in cvxpy."""

import cvxpy as cp
import numpy as np
import pylops as pl
import pyproximal as pp

from pdba_ops.prox import Equals, OverlappingGroupNorm
from tests.adapters.test_vocabulary import (
    FOURIER,
    GAINS,
    PICKED,
    REST,
    ROTATION,
    A,
    Case,
    N,
    b,
    dense,
    dot,
    groups,
    half_square,
    hidden,
    huber,
    matrix,
    q,
    restrictions,
    total_variation,
    w,
    within,
    z,
)

WRAPPERS = {
    "c Box": Case(lambda: 2.0 * pp.Box(0, 1), lambda x: within(x, 0, 1), "r"),
    "c Huber": Case(lambda: 2.0 * pp.Huber(0.5), lambda x: [2 * huber(x, 0.5)]),
    "Box + v": Case(lambda: pp.Box(-1, 1) + q, lambda x: [q @ x, *within(x, -1, 1)], "r"),
    "L1 - v": Case(lambda: pp.L1() - z, lambda x: [cp.norm1(x), -dot(z, x)], "c"),
    "Box(a x + b)": Case(
        lambda: pp.Box(0, w).precomposition(-2.0, b), lambda x: within(b - 2 * x, 0, w), "r"
    ),
    "L1(a x + b)": Case(
        lambda: pp.L1(0.3, q).precomposition(-2.0, b), lambda x: [0.3 * cp.norm1(b - 2 * x - q)]
    ),
    "L21(a x)": Case(lambda: pp.L21(3).precomposition(-0.5, 0.0), lambda x: [cp.sum(groups(x)) / 2]),
    "Equals(a x + b)": Case(lambda: Equals(q).precomposition(2.0, b), lambda x: [2 * x + b == q]),
    "c L2(a x + b)": Case(
        lambda: 3.0 * (pp.L2(pl.Diagonal(GAINS), w) + q).precomposition(0.5, b),
        lambda x: [3 * half_square(np.diag(GAINS) @ (x / 2 + b) - w), 3 * dot(q, x / 2 + b)],
    ),
    "c TV(a x + b) + v": Case(
        lambda: 0.3 * pp.TV((3, 4)).precomposition(2.0, b) + q,
        lambda x: [0.3 * total_variation(2 * x + b, (3, 4)), dot(q, x)],
    ),
    "L1.H": Case(lambda: pp.L1(w, b).H, lambda x: [dot(b, x), cp.abs(x) <= w]),
    "L2.H": Case(lambda: pp.L2(b=b, q=q, sigma=2.0).H, lambda x: [half_square(x - q) / 2, dot(b, x - q)]),
    "L2 matrix.H": Case(
        lambda: pp.L2(dense(2 * ROTATION), b).H, lambda x: [half_square(x) / 4, dot(b, ROTATION @ x) / 2]
    ),
    "Quadratic.H": Case(lambda: pp.Quadratic(b=q, c=2.0).H, lambda x: [-2, x == q]),
    "L21.H": Case(lambda: pp.L21(3, 1.5).H, lambda x: [groups(x) <= 1.5]),
    "Huber.H": Case(lambda: pp.Huber(0.5).H, lambda x: [half_square(x) / 2, cp.abs(x) <= 1]),
    "Box.H": Case(lambda: pp.Box(-w, np.inf).H, lambda x: [-w @ x, x <= 0], "r"),
    "EuclideanBall.H": Case(lambda: pp.EuclideanBall(b, 2.0).H, lambda x: [dot(b, x), 2 * cp.norm2(x)]),
    "Simplex.H": Case(lambda: pp.Simplex(N, 2.0).H, lambda x: [2 * cp.max(x)], "r"),
    "NuclearBall.H": Case(
        lambda: pp.NuclearBall((3, 4), 2.0).H, lambda x: [2 * cp.sigma_max(matrix(x))], "r"
    ),
    "(c Huber(a x + b) + v).H": Case(
        lambda: (3.0 * pp.Huber(0.5).precomposition(0.5, b) + q).H,
        lambda x: [half_square(x - q) * 2 / 3, -2 * dot(b, x - q), cp.abs(x - q) <= 1.5],
    ),
    "TV.H.H": Case(lambda: pp.TV((3, 4)).H.H, lambda x: [total_variation(x, (3, 4))], "r"),
    "Orthogonal": Case(
        lambda: pp.Orthogonal(pp.L1(), dense(ROTATION), b=b), lambda x: [cp.norm1(ROTATION @ x + b)]
    ),
    "Orthogonal FFT": Case(
        lambda: pp.Orthogonal(pp.L1(), pl.signalprocessing.FFT(N, norm="ortho")),
        lambda x: [cp.norm1(FOURIER @ x)],
    ),
    "Orthogonal frame": Case(
        lambda: pp.Orthogonal(pp.Huber(1.0), hidden(2 * ROTATION[:5]), True, alpha=4.0),
        lambda x: [huber(2 * ROTATION[:5] @ x, 1.0)],
    ),
    "Orthogonal but not": Case(lambda: pp.Orthogonal(pp.L1(), dense(A)), lambda x: [cp.norm1(A @ x)]),
    "Orthogonal TV": Case(
        lambda: pp.Orthogonal(pp.TV((3, 4), 0.5), dense(FOURIER)),
        lambda x: [total_variation(FOURIER @ x, (3, 4)) / 2],
    ),
    "Orthogonal VStack": Case(
        lambda: pp.Orthogonal(pp.VStack([pp.L1(), pp.L2()], [2, 3]), hidden(A)),
        lambda x: [cp.norm1(A[:2] @ x), half_square(A[2:] @ x)],
    ),
    "Sum": Case(
        lambda: pp.Sum([pp.L1(0.3), pp.Box(-1, 3), pp.TV((3, 4), 0.2), pp.Box(-2, w)], [0.1, 0.2, 0.3, 0.4]),
        lambda x: [0.3 * cp.norm1(x), 0.2 * total_variation(x, (3, 4)), *within(x, -1, w)],
        "r",
    ),
    "Sum as a mean": Case(
        lambda: pp.Sum([pp.L1(), pp.L2(b=b)], [0.25, 0.75], use_parallel=True, use_original_tau=True),
        lambda x: [cp.norm1(x) / 4, 0.75 * half_square(x - b)],
    ),
    "VStack + v": Case(
        lambda: (
            pp.VStack(
                [
                    pp.VStack([pp.L1(), pp.L21(1, 0.0)], [3, 3]),
                    pp.TV((2, 3), 0.0),
                ],
                [6, 6],
            )
            + q
        ),
        lambda x: [cp.norm1(x[:3]), dot(q, x)],
    ),
    "VStack(a x + b)": Case(
        lambda: pp.VStack([pp.L2(hidden(A[:, :7]), w[:5]), pp.L1Ball(5, 2.0)], [7, 5]).precomposition(2.0, b),
        lambda x: [half_square(A[:, :7] @ (2 * x + b)[:7] - w[:5]), cp.norm1((2 * x + b)[7:]) <= 2],
    ),
    "overlapping groups(a x + b)": Case(
        lambda: OverlappingGroupNorm([range(7), range(4, N)], 1.5).precomposition(2.0, b),
        lambda x: [1.5 * cp.norm2((2 * x + b)[:7]), 1.5 * cp.norm2((2 * x + b)[4:])],
    ),
    "VStack.H": Case(
        lambda: pp.VStack([pp.L1(), pp.Euclidean(0.0)], [7, 5]).H, lambda x: [cp.abs(x[:7]) <= 1, x[7:] == 0]
    ),
    "VStack restr": Case(
        lambda: pp.VStack([pp.Sum([pp.L1(), pp.L1Ball(5, 2.0)]), pp.Huber(1.0)], restr=restrictions()),
        lambda x: [cp.norm1(x[PICKED]), cp.norm1(x[PICKED]) <= 2, huber(x[REST], 1.0)],
    ),
}
