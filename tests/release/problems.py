"""The problems that earlier releases solved. The recorded files depend on them, so only add to them.

Each function returns the problem, and a function that finds its minimiser without pdba_ops.
"""

import numpy as np
import pylops
import pyproximal as pp

import pdba_ops as pdba


def normal(seed, *shape):
    # The legacy generator is the one whose stream NumPy promises to keep.
    return np.random.RandomState(seed).standard_normal(shape)


def by_cvxpy(size, objective, **kind):
    def minimiser():
        import cvxpy as cp

        x = cp.Variable(size, **kind)
        cp.Problem(cp.Minimize(objective(cp, x))).solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
        return x.value

    return minimiser


def scaled_columns(wrap=lambda term: term, slope=0.0):
    A, b = normal(1, 30, 12) * np.logspace(-1, 1.5, 12), normal(2, 30)
    problem = pdba.Problem(wrap(pp.L1(sigma=0.1)), pp.L2(b=b), A)
    return problem, by_cvxpy(
        12, lambda cp, x: 0.1 * cp.norm1(x) + slope * cp.sum(x) + cp.sum_squares(A @ x - b) / 2
    )


def wrapped():
    """The release split this matrix for ``L1``, but not for ``L1`` plus a linear term."""
    return scaled_columns(lambda term: term + np.full(12, 0.01), 0.01)


def scaled_rows():
    A, b = normal(3, 30, 8) * np.logspace(-2, 1, 30)[:, None], normal(4, 30)
    problem = pdba.Problem(pp.L2(), pp.L1(g=b), A)
    return problem, by_cvxpy(8, lambda cp, x: cp.sum_squares(x) / 2 + cp.norm1(A @ x - b))


def underdetermined():
    """From a zero start, the nearest minimiser is the one of least norm."""
    A, b = normal(5, 4, 9) * np.logspace(-1, 1, 9), normal(6, 4)
    return pdba.Problem(None, pp.L2(b=b), A), lambda: np.linalg.pinv(A) @ b


def rewritten():
    """f and one g hold an operator, which gives dual blocks that ``y`` does not show."""
    A, B, b, c = normal(7, 9, 6), normal(8, 5, 6), normal(9, 9), normal(10, 5)
    f, g = pp.L2(Op=pylops.MatrixMult(A), b=b), pp.L2(Op=pylops.MatrixMult(B), b=c, sigma=0.5)
    problem = pdba.Problem(f, [g, pp.L1(sigma=0.7)])
    return problem, by_cvxpy(
        6, lambda cp, x: cp.sum_squares(A @ x - b) / 2 + cp.sum_squares(B @ x - c) / 4 + 0.7 * cp.norm1(x)
    )


def long_block():
    """The release summarised blocks of over 4,096 entries by sketches. Few distinct values keep the file small."""
    b, d = np.arange(4200.0) % 7 - 3, 1.0 + np.arange(4200) % 3
    problem = pdba.Problem(pp.L2(b=b), pp.L1(sigma=0.6), pylops.Diagonal(d))
    return problem, lambda: np.sign(b) * np.maximum(abs(b) - 0.6 * d, 0)


def complex_data():
    A, b = normal(11, 10, 6) + 1j * normal(12, 10, 6), normal(13, 10) + 1j * normal(14, 10)
    problem = pdba.Problem(pp.L1(sigma=2.0), pp.L2(b=b), A)
    return problem, by_cvxpy(6, lambda cp, x: 2 * cp.norm1(x) + cp.sum_squares(A @ x - b) / 2, complex=True)


def many_terms():
    picks = [np.arange(31 * k, 31 * k + 40) for k in range(130)]
    data = [np.full(40, 1.0 + k % 4) for k in range(130)]
    problem = pdba.Problem(
        pp.L2(), [pp.L2(b=b) for b in data], [pylops.Restriction(64 * 64, i) for i in picks]
    )
    where = np.concatenate(picks)
    return (
        problem,
        lambda: np.bincount(where, np.concatenate(data), 4096) / (1 + np.bincount(where, None, 4096)),
    )


def two_unknowns():
    A, B, b, c = normal(15, 7, 4), normal(16, 7, 5), normal(17, 7), normal(18, 5)
    D = pylops.FirstDerivative(5, kind="forward")
    problem = pdba.Problem([pp.L2(), pp.L2(b=c)], [pp.L2(b=b), pp.L1(sigma=0.3)], [[A, B], [None, D]])

    def objective(cp, x):
        u, v = x[:4], x[4:]
        squares = cp.sum_squares(u) + cp.sum_squares(v - c) + cp.sum_squares(A @ u + B @ v - b)
        return squares / 2 + 0.3 * cp.norm1(cp.diff(v))

    return problem, by_cvxpy(9, objective)


def stacks():
    A, b, c = 3 * normal(19, 5, 8), normal(20, 5), normal(21, 8)
    L = pylops.VStack([pylops.MatrixMult(A), pylops.FirstDerivative(8, kind="forward")])
    problem = pdba.Problem(pp.L2(b=c), pp.VStack([pp.L2(b=b), pp.L1(sigma=0.4)], nn=[5, 8]), L)
    return problem, by_cvxpy(
        8, lambda cp, x: (cp.sum_squares(x - c) + cp.sum_squares(A @ x - b)) / 2 + 0.4 * cp.norm1(cp.diff(x))
    )


def two_ranks():
    import pylops_mpi
    from pylops_mpi.proximal import MPIL2, MPIL21

    b, G = normal(22, 35), pylops.Gradient((7, 5), kind="forward").todense()
    f = MPIL2(b=pylops_mpi.DistributedArray.to_dist(b))
    problem = pdba.Problem(f, MPIL21(2, 0.3), pylops_mpi.MPIGradient((7, 5), kind="forward"))

    def objective(cp, x):
        return cp.sum_squares(x - b) / 2 + 0.3 * cp.sum(cp.norm(cp.vstack([G[:35] @ x, G[35:] @ x]), axis=0))

    return problem, by_cvxpy(35, objective)


def named_terms():
    """Most kinds of term, so that their blocks and their fingerprints are pinned. It needs 0.2.0."""
    A, b, labels = normal(23, 9, 6), normal(24, 9), np.sign(normal(25, 9))
    counts, known = np.arange(6.0), np.arange(9) != 4
    g = dict(
        fit=pp.L2(b=np.ma.array(b, mask=~known)),
        huber=2.0 * pp.Huber(0.5),
        logistic=pdba.prox.Logistic(labels),
        hinge=pdba.prox.Hinge(labels, 0.3),
        quantile=pdba.prox.Quantile(b, 0.2),
        counts=pdba.prox.Poisson(counts, 2.0),
        groups=pdba.prox.OverlappingGroupNorm([[0, 1, 2], [2, 3], [4, 5]], 0.1),
        peak=pdba.prox.MaxNorm(0.2),
        ball=pp.EuclideanBall(0.0, 0.6),
        tv=pdba.tv.anisotropic((2, 3), 0.1),
        smooth=pdba.Smooth(np.sinh),
    )
    L = {name: A if index < 5 else pylops.Identity(6) for index, name in enumerate(g)}

    def objective(cp, x):
        z, image = A @ x, cp.reshape(x, (2, 3), order="C")
        losses = cp.sum_squares((z - b)[known]) / 2 + 2 * cp.sum(cp.huber(z, 0.5))
        losses += cp.sum(cp.logistic(-cp.multiply(labels, z)) + 0.3 * cp.pos(1 - cp.multiply(labels, z)))
        losses += cp.sum(cp.maximum(0.2 * (b - z), 0.8 * (z - b))) + cp.sum(cp.kl_div(counts, x + 2))
        groups = cp.norm(x[:3]) + cp.norm(x[2:4]) + cp.norm(x[4:])
        jumps = cp.sum(cp.abs(cp.diff(image, axis=0))) + cp.sum(cp.abs(cp.diff(image, axis=1)))
        inside = cp.transforms.indicator([cp.norm(x) <= 0.6, cp.abs(x) <= 1])
        return (
            losses
            + 0.1 * (groups + jumps)
            + 0.2 * cp.norm_inf(x)
            + cp.sum(cp.exp(x) + cp.exp(-x)) / 2
            + inside
        )

    return pdba.Problem(dict(x=pp.Box(-1, 1)), g, L), by_cvxpy(6, objective)


def blurred():
    blur, D = pylops.Smoothing1D(3, 24), pylops.FirstDerivative(24, kind="forward")
    b = np.repeat([0.0, 1.0, 0.3], 8) + 0.05 * normal(26, 24)
    problem = pdba.Problem(pp.L2(sigma=0.1), [pp.L2(b=b), pp.L1(sigma=0.1)], [blur, D])
    return problem, by_cvxpy(
        24,
        lambda cp, x: (
            0.05 * cp.sum_squares(x) + cp.sum_squares(blur.todense() @ x - b) / 2 + 0.1 * cp.norm1(cp.diff(x))
        ),
    )


def tuned(problem):
    return pdba.ProjectiveSplitting(problem)


def nearest(problem):
    return pdba.ProjectiveSplitting(problem, nearest=True)


def with_memory(memory):
    return lambda problem: pdba.PDBA(problem, memory)


def with_metric(metric):
    return lambda problem: pdba.ProjectiveSplitting(problem, metric=metric)


def balanced(problem):
    return pdba.PDBA(problem, balance=True)


# Name of the checkpoint: the problem, the solver, and the iterations before the save.
_FORMAT_1 = {
    "columns": (scaled_columns, tuned, 25),
    "rows": (scaled_rows, tuned, 25),
    "columns-nearest": (underdetermined, nearest, 25),
    "wrapped": (wrapped, tuned, 25),
    "rewritten": (rewritten, tuned, 15),
    "rewritten-nearest": (rewritten, nearest, 15),
    "long-block": (long_block, tuned, 7),
    "complex": (complex_data, tuned, 15),
    "many-terms": (many_terms, tuned, 4),
    "two-unknowns": (two_unknowns, tuned, 15),
    "pdba-C0": (two_unknowns, with_memory("C0"), 12),
    "pdba-C1-rewritten": (rewritten, with_memory("C1"), 12),
    "pdba-C2-complex": (complex_data, with_memory("C2"), 12),
    "pdba-C3": (stacks, with_memory("C3"), 12),
    "pdba-4-cuts": (two_unknowns, with_memory(4), 12),
}
_FORMAT_2 = {
    "diagonal": (scaled_columns, with_metric("diagonal"), 25),
    "factorised": (stacks, tuned, 7),
    "transform": (blurred, with_metric("transform"), 12),
    "fixed": (two_unknowns, lambda problem: pdba.ProjectiveSplitting(problem, 0.3, 0.3), 15),
    "nearest": (underdetermined, nearest, 12),
    "rewritten": (rewritten, with_metric("diagonal"), 15),
    "complex": (complex_data, tuned, 7),
    "named": (named_terms, tuned, 7),
    "pdba-C3": (stacks, with_memory("C3"), 12),
    "balanced-choosing": (rewritten, balanced, 12),
    "balanced": (rewritten, balanced, 205),
}
_ON_TWO_RANKS = {
    "mpi": (two_ranks, tuned, 15),
    "mpi-nearest": (two_ranks, nearest, 15),
    "mpi-pdba": (two_ranks, with_memory(3), 12),
}
CHECKPOINTS = {
    f"version-{version}-{name}": case
    for version, table in enumerate((_FORMAT_1, _FORMAT_2), 1)
    for name, case in table.items()
}
MPI_CHECKPOINTS = {
    f"version-{version}-{name}": case for version in (1, 2) for name, case in _ON_TWO_RANKS.items()
}
# Name of the run: the problem and PDBA's memory. Rounding errors grow along a run, so these are runs on which the
# release's two backends agree to 1e-11.
PDBA_RUNS = {
    f"{build.__name__}-{memory}": (build, memory)
    for build, memories in {
        two_unknowns: ["C1"],
        rewritten: ["C0", "C1"],
        stacks: ["C1"],
        complex_data: ["C0"],
        scaled_columns: ["C0", "C1", "C3"],
    }.items()
    for memory in memories
}
