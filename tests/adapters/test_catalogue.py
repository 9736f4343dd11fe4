"""Stock terms beside their meaning in cvxpy, shared by the adapters' tests."""

import functools

import cvxpy as cp
import numpy as np
import pylops as pl
import pyproximal as pp
import scipy.sparse as sps
from pyproximal import projection as proj

from pdba_ops import prox
from tests.adapters.test_nested_cases import WRAPPERS
from tests.adapters.test_vocabulary import (
    FILTER,
    GAINS,
    PICKED,
    SKEW,
    A,
    C,
    Case,
    N,
    b,
    convolution_misfit,
    dense,
    dot,
    groups,
    half_square,
    hidden,
    huber,
    ky_fan,
    matrix,
    q,
    restrictions,
    total_variation,
    w,
    within,
    z,
)

FUNCTIONS = {
    "L1": Case(lambda: pp.L1(w, b), lambda x: [w @ cp.abs(x - b)]),
    "L1 about complex": Case(lambda: pp.L1(0.7, z), lambda x: [0.7 * cp.norm1(x - z)], "c"),
    "L2": Case(lambda: pp.L2(b=b, sigma=w), lambda x: [w @ cp.abs(x - b) ** 2 / 2]),
    "L2 q": Case(lambda: pp.L2(q=q, alpha=0.5), lambda x: [half_square(x), dot(q, x) / 2]),
    "L2 complex q": Case(lambda: pp.L2(b=b, q=z), lambda x: [half_square(x - b), dot(z, x)], "c"),
    "L2 column b": Case(lambda: pp.L2(b=b[:, None]), lambda x: [half_square(x - b)]),
    "L2 matrix": Case(
        lambda: pp.L2(dense(A), b[:5], q, 2.0), lambda x: [cp.sum_squares(A @ x - b[:5]), dot(q, x)]
    ),
    "L2 complex operator": Case(lambda: pp.L2(hidden(C), z[:5]), lambda x: [half_square(C @ x - z[:5])]),
    "L2 Diagonal": Case(
        lambda: pp.L2(pl.Diagonal(GAINS), b), lambda x: [half_square(np.diag(GAINS) @ x - b)]
    ),
    "L2 complex Diagonal": Case(
        lambda: pp.L2(pl.Diagonal(z), b), lambda x: [half_square(np.diag(z) @ x - b)]
    ),
    "L2 Restriction": Case(
        lambda: pp.L2(3.0 * restrictions()[0], b[:5]), lambda x: [half_square(3 * x[PICKED] - b[:5])]
    ),
    "L2 repeats": Case(
        lambda: pp.L2(pl.Restriction(N, [1, 1, 2]), b[:3]), lambda x: [half_square(x[[1, 1, 2]] - b[:3])]
    ),
    "L2 Identity": Case(lambda: pp.L2(pl.Identity(N), b), lambda x: [half_square(x - b)]),
    "L2Convolve": Case(
        lambda: pp.L2Convolve(FILTER, b, N, 2.0), lambda x: [2 * convolution_misfit(x, FILTER, b, N)]
    ),
    "L2Convolve padded": Case(
        lambda: pp.L2Convolve(FILTER, b, 16), lambda x: [convolution_misfit(x, FILTER, b, 16)]
    ),
    "L2Convolve complex": Case(
        lambda: pp.L2Convolve(z[:3] / 2, z, N), lambda x: [convolution_misfit(x, z[:3] / 2, z, N)]
    ),
    **{
        f"L2Convolve columns {nfft}": Case(
            lambda nfft=nfft: pp.L2Convolve(FILTER, b.reshape(4, 3), nfft, dims=(4, 3), dir=0),
            lambda x, nfft=nfft: [convolution_misfit(x[j::3], FILTER, b[j::3], nfft) for j in range(3)],
        )
        for nfft in (4, 7)
    },
    "Quadratic": Case(
        lambda: pp.Quadratic(dense(A.T @ A), q, 3.0), lambda x: [half_square(A @ x), dot(q, x), 3]
    ),
    "Quadratic nonsymmetric": Case(
        lambda: pp.Quadratic(hidden(A.T @ A + SKEW)), lambda x: [half_square(A @ x)]
    ),
    "Quadratic Hermitian": Case(lambda: pp.Quadratic(dense(C.conj().T @ C)), lambda x: [half_square(C @ x)]),
    "Quadratic Diagonal": Case(
        lambda: pp.Quadratic(pl.Diagonal(w), q, 1.0), lambda x: [w @ cp.abs(x) ** 2 / 2, dot(q, x), 1]
    ),
    "Quadratic linear": Case(lambda: pp.Quadratic(b=q, c=2.0), lambda x: [dot(q, x), 2]),
    "Euclidean": Case(lambda: pp.Euclidean(1.5), lambda x: [1.5 * cp.norm2(x)]),
    "L21": Case(lambda: pp.L21(3, 0.8), lambda x: [0.8 * cp.sum(groups(x))]),
    "L21 weighted": Case(lambda: pp.L21(3, np.tile(w[:4], 3)), lambda x: [w[:4] @ groups(x)]),
    "L21 zero weight": Case(lambda: pp.L21(3, np.arange(4)), lambda x: [np.arange(4) @ groups(x)]),
    "L21_plus_L1": Case(lambda: pp.L21_plus_L1(1.0, 0.6), lambda x: [0.6 * cp.norm1(x), 0.4 * cp.norm2(x)]),
    "Huber": Case(lambda: pp.Huber(0.8), lambda x: [huber(x, 0.8)]),
    "HuberCircular": Case(lambda: pp.HuberCircular(5.0), lambda x: [cp.huber(cp.norm2(x), 5.0) / 10]),
    **{
        f"TV {dims}": Case(
            lambda dims=dims: pp.TV(dims, 0.4), lambda x, dims=dims: [0.4 * total_variation(x, dims)]
        )
        for dims in ((N,), (1, N), (3, 4), (2, 1, 3, 2))
    },
    "Nuclear": Case(lambda: pp.Nuclear((3, 4), 1.2), lambda x: [1.2 * cp.normNuc(matrix(x))]),
    "Nuclear weighted": Case(
        lambda: pp.Nuclear((3, 4), np.array([3.0, 0.5, 0.0])),
        lambda x: [2.5 * ky_fan(x, 1), 0.5 * ky_fan(x, 2)],
        "r",
    ),
    "singular L1": Case(
        lambda: pp.SingularValuePenalty((3, 4), 2.0 * pp.L1()), lambda x: [2 * cp.normNuc(matrix(x))], "r"
    ),
    "singular Sum": Case(
        lambda: pp.SingularValuePenalty((3, 4), pp.Sum([pp.L2(), pp.Box(-1, 1.5)])),
        lambda x: [half_square(x), cp.sigma_max(matrix(x)) <= 1.5],
        "r",
    ),
}

SETS = {
    "Box": Case(lambda: pp.Box(-w, 1), lambda x: within(x, -w, 1), "r"),
    "EuclideanBall": Case(lambda: pp.EuclideanBall(b, 2.0), lambda x: [cp.norm2(x - b) <= 2]),
    "EuclideanBall point": Case(lambda: pp.EuclideanBall(b, 0.0), lambda x: [x == b]),
    "HalfSpace": Case(lambda: pp.HalfSpace(q, -9.0), lambda x: [dot(q, x) <= -9]),
    "HalfSpace complex": Case(lambda: pp.HalfSpace(z, -20.0), lambda x: [dot(z, x) <= -20], "c"),
    "Hankel": Case(lambda: pp.Hankel((3, 4)), lambda x: [matrix(x)[1:, :-1] == matrix(x)[:-1, 1:]]),
    "Simplex": Case(lambda: pp.Simplex(N, 3.0), lambda x: [x >= 0, cp.sum(x) == 3], "r"),
    "Simplex columns": Case(
        lambda: pp.Simplex(N, 2.0, (3, 4), axis=-2, engine="numba"),
        lambda x: [x >= 0, cp.sum(matrix(x), axis=0) == 2],
        "r",
    ),
    "L1Ball": Case(lambda: pp.L1Ball(N, 4.0), lambda x: [cp.norm1(x) <= 4]),
    "NuclearBall": Case(lambda: pp.NuclearBall((3, 4), 4.0), lambda x: [cp.normNuc(matrix(x)) <= 4]),
    "AffineSet": Case(lambda: pp.AffineSet(dense(A), b[:5], 1), lambda x: [A @ x == b[:5]]),
    "AffineSet complex": Case(lambda: pp.AffineSet(dense(C), z[:5], 1), lambda x: [C @ x == z[:5]]),
    "AffineSet redundant": Case(
        lambda: pp.AffineSet(
            dense(sps.csr_array(np.vstack([A, A.sum(0)]))), np.append(b[:5], b[:5].sum()), 1
        ),
        lambda x: [A @ x == b[:5]],
    ),
    "AffineSet operator": Case(lambda: pp.AffineSet(hidden(A), b[:5], 1), lambda x: [A @ x == b[:5]]),
    "AffineSet Restriction": Case(
        lambda: pp.AffineSet(restrictions()[0], b[:5], 1), lambda x: [x[PICKED] == b[:5]]
    ),
    "Intersection": Case(
        lambda: pp.Intersection(3, 4, np.outer(w[:3], w[:3])),
        lambda x: [cp.abs(matrix(x)[i] - matrix(x)[j]) <= w[i] * w[j] for i, j in ((0, 1), (0, 2), (1, 2))],
        "r",
    ),
    "GenericIntersection": Case(
        lambda: pp.GenericIntersectionProx(
            [
                proj.L1BallProj(N, 6.0),
                proj.BoxProj(-1, 2),
                lambda x: np.minimum(x, w),
                proj.HalfSpaceProj(q, -1.0),
            ]
        ),
        lambda x: [cp.norm1(x) <= 6, *within(x, -1, w), q @ x <= -1],
        "r",
    ),
    "GenericIntersection nested": Case(
        lambda: pp.GenericIntersectionProx(
            [
                proj.GenericIntersectionProj([proj.SimplexProj(N, 3.0)]),
                proj.HyperPlaneBoxProj(q, 0.2, -1, 0.8),
            ]
        ),
        lambda x: [*within(x, 0, 0.8), cp.sum(x) == 3, q @ x == 0.2],
        "r",
    ),
}

LABELS, COUNTS = np.sign(q), np.arange(N) % 4


def poisson(mean, weight=w):
    seen = COUNTS > 0
    return [weight[seen] @ cp.kl_div(COUNTS[seen], mean[seen]), weight[~seen] @ mean[~seen], mean[~seen] >= 0]


OURS = {
    "Poisson": Case(lambda: prox.Poisson(COUNTS, weight=w), lambda x: poisson(x), "r"),
    **{
        f"c Poisson({a} x + b)": Case(
            lambda a=a: 2.0 * prox.Poisson(COUNTS, 0.5, w).precomposition(a, b),
            lambda x, a=a: poisson(a * x + b + 0.5, 2 * w),
            "r",
        )
        for a in (1.5, -1.5)
    },
    "c Logistic(a x + b)": Case(
        lambda: 2.0 * prox.Logistic(LABELS, w).precomposition(-1.5, b),
        lambda x: [2 * w @ cp.logistic(cp.multiply(LABELS, 1.5 * x - b))],
        "r",
    ),
    "c Hinge(a x + b)": Case(
        lambda: 2.0 * prox.Hinge(LABELS, w).precomposition(-1.5, b),
        lambda x: [2 * w @ cp.pos(1 + cp.multiply(LABELS, 1.5 * x - b))],
        "r",
    ),
    "Quantile(a x + b) + v": Case(
        lambda: prox.Quantile(q, 0.2, w).precomposition(-2.0, b) + q,
        lambda x: [w @ cp.maximum(0.2 * (q + 2 * x - b), 0.8 * (b - 2 * x - q)), q @ x],
        "r",
    ),
    "GroupNorm": Case(
        lambda: prox.GroupNorm([[3], [7, 0, 5], [1, 2], [8, 9]], [1, 2, 0, 30], N),
        lambda x: [cp.abs(x[3]), 2 * cp.norm2(x[[7, 0, 5]]), 30 * cp.norm2(x[8:10])],
    ),
    "(c HuberCircular.H).H": Case(
        lambda: (2.0 * pp.HuberCircular(1.0).H).H, lambda x: [cp.huber(cp.norm2(x) / 2, 1.0)]
    ),
    "c MaxNorm": Case(lambda: 2.0 * prox.MaxNorm(), lambda x: [2 * cp.max(cp.abs(x))]),
}

CASES = FUNCTIONS | SETS | WRAPPERS | OURS
NAMES_AND_FIELDS = [(name, field) for name, case in CASES.items() for field in case.fields]
DOUBLE = {"r": np.float64, "c": np.complex128}
SINGLE = {"r": np.float32, "c": np.complex64}
# An interior-point solution is good to about the square root of its duality gap.
ORACLE_ACCURACY = 1e-5


def point(field):
    parts = 2 * np.random.default_rng(9).standard_normal((2, N))
    return parts[0] + 1j * parts[1] if field == "c" else parts[0]


@functools.cache
def _prox_problem(name, field):
    x, pull = cp.Variable(N, complex=field == "c"), cp.Parameter(nonneg=True)
    parts = CASES[name].meaning(x)
    constraints = [part for part in parts if isinstance(part, cp.Constraint)]
    function = sum((part for part in parts if not isinstance(part, cp.Constraint)), cp.Constant(0.0))
    objective = cp.Minimize(function + pull * half_square(x - point(field)))
    return cp.Problem(objective, constraints), x, pull, function


@functools.cache
def oracle(name, field, tau):
    """Return the prox of a case at ``point(field)``, and the case's value there."""
    problem, x, pull, function = _prox_problem(name, field)
    pull.value = 1 / tau
    # Short steps stay near the central path, which makes x far more accurate on cones.
    problem.solve(
        solver=cp.CLARABEL, max_step_fraction=0.8, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11
    )
    return x.value, float(function.value)
