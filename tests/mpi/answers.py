"""Distributed solves give the serial answers."""

import contextlib
import io
import warnings

import numpy as np
import pylops
import pylops_mpi as mpi
import pyproximal as pp
import pytest
from pylops_mpi.proximal import MPIL2, MPIL21, MPIProxOperator

import pdba_ops as pdba

from .tools import (
    DIMS,
    HELD,
    RANK,
    SIZE,
    N,
    agree,
    broadcast,
    close,
    denoising,
    gradient,
    my_rows,
    random,
    same_everywhere,
    scatter,
)

SERIAL_GRADIENT = pylops.Gradient(DIMS, kind="forward")


def check_denoising_on_both_backends():
    for backend in ("numpy", "compiled"):
        result, _ = agree(*denoising(), tol=1e-7, backend=backend)
        assert result.backend == backend
        assert result.x.local_shape == (HELD,)
        assert isinstance(result.y, mpi.StackedDistributedArray) and result.y.narrays == 2
        close(result.x + gradient().rmatvec(result.y), random(N, 1), 1e-5)


def check_denoising_runs_as_kernels_on_a_ranks_own_entries():
    solver = pdba.ProjectiveSplitting(denoising()[0], backend="compiled")
    solver.setup()
    plan = solver._run.method.backend._plan
    assert not plan.called and all(each.has_prox_kernel for each in plan.blocks)
    assert solver._run.method.backend.iterate.size == 3 * HELD


def check_iterates_equal_the_serial_ones():
    methods = [lambda p, **o: pdba.ProjectiveSplitting(p, 0.3, 0.3, **o)]
    methods += [
        lambda p, m=m, **o: pdba.PDBA(p, m, 0.4, 2.0, **o)
        for m in ("C1", "C3", 7, lambda past: past.remembered[:1])
    ]
    for dims, dtype in (((5, 9, 8), float), ((4, 70), complex), ((2, 6), float)):
        problem, serial = denoising(dims, dtype)
        x0 = random(np.prod(dims), 2, dtype)
        for method in methods[: None if dims[0] == 5 else 2]:
            solvers = method(serial), method(problem, backend="numpy"), method(problem, backend="compiled")
            for solver in solvers:
                solver.setup(x0 if solver is solvers[0] else scatter(x0))
                for _ in range(8):
                    solver.step()
            for solver in solvers[1:]:
                for found, expected in zip(solver.iterate, solvers[0].iterate, strict=True):
                    close(found, expected, 1e-10)


def check_complex_and_single_precision():
    agree(*denoising(dtype=np.float32), tol=1e-4, accuracy=1e-3)
    agree(*denoising(dtype=np.complex64), tol=1e-4, accuracy=1e-3)


def check_x_is_split_like_its_start():
    problem, serial = denoising()
    start = random(DIMS, 3)
    lopsided = mpi.DistributedArray.to_dist(start.ravel(), local_shapes=[(0,)] * (SIZE - 1) + [(N,)])
    for x0 in (scatter(start.ravel()), scatter(start), broadcast(start), lopsided):
        before, seen = x0.local_array.copy(), []
        callback = seen.append if RANK == 0 else None
        result, _ = agree(problem, serial, x0, tol=1e-5, accuracy=1e-3, callback=callback)
        for x in (result.x, *seen[-1:]):
            assert (x.global_shape, x.local_shape, x.partition) == (
                x0.global_shape,
                x0.local_shape,
                x0.partition,
            )
            assert np.array_equal(x.local_array, result.x.local_array)
        assert np.array_equal(x0.local_array, before)


def check_parameters_may_be_distributed_local_or_whole():
    b, weights = random(N, 4), np.abs(random(N, 5))
    serial = pdba.Problem(
        pp.L2(b=b, sigma=weights + 1),
        [pp.L1(0.2), pp.Box(-weights, 1)],
        [SERIAL_GRADIENT, pylops.Identity(N)],
    )
    for form in (scatter, lambda x: my_rows(x.reshape(DIMS)), lambda x: x, my_rows):
        f = pp.L2(b=form(b), sigma=form(weights + 1))
        g = [MPIProxOperator(pp.L1(0.2)), pp.Box(scatter(-weights), 1)]
        agree(pdba.Problem(f, g, [gradient(), pylops.Identity(N)]), serial, scatter(np.zeros(N)), 1e-6, 1e-4)


def check_our_losses_and_wrapped_terms():
    counts, shift = np.floor(5 * np.abs(random(N, 6))), random(N, 7)
    g = 0.5 * pp.Huber(0.3) + random(2 * N, 8) / 10
    terms = pdba.prox.Poisson(counts), pp.Sum([g, pp.Box(-2, 2)])
    agree(pdba.Problem(*terms, gradient()), pdba.Problem(*terms, SERIAL_GRADIENT), tol=1e-6, accuracy=1e-4)
    f = MPIL2(q=scatter(counts)).precomposition(2.0, scatter(shift)).postcomposition(0.5)
    serial = 0.5 * pp.L2(q=counts).precomposition(2.0, shift)
    agree(
        pdba.Problem(f, MPIL21(2).postcomposition(0.2), gradient()),
        pdba.Problem(serial, pp.L21(2, 0.2), SERIAL_GRADIENT),
        tol=1e-6,
        accuracy=1e-4,
    )


def check_least_squares_with_an_operator_and_its_warm_start():
    blocks = [np.eye(5) + 0.2 * random((5, 5), seed) for seed in range(7)]
    b = random(N, 9)
    blur = mpi.MPIBlockDiag([pylops.MatrixMult(each) for each in my_rows(np.array(blocks))])
    f = MPIL2(Op=blur, b=scatter(b), x0=scatter(np.zeros(N))).precomposition(2.0, 0.5)
    serial = pp.L2(Op=pylops.BlockDiag(blocks), b=b).precomposition(2.0, 0.5)
    problem = pdba.Problem(f, MPIL21(2, 0.1), gradient())
    result, _ = agree(problem, pdba.Problem(serial, pp.L21(2, 0.1), SERIAL_GRADIENT), tol=1e-7)
    assert pdba.solve(problem, result.x, result.y, tol=1e-5).niter <= 2
    assert pdba.solve(problem, result.x, result.y.copy(), tol=1e-5).niter > 2


def check_a_broadcast_unknown_takes_any_term():
    A, b = random((11, 6), 10), random(11, 11)
    rows, difference = (
        mpi.MPIVStack([pylops.MatrixMult(my_rows(A))]),
        pylops.FirstDerivative(6, kind="forward"),
    )
    f = pp.EuclideanBall(np.zeros(6), 0.5)
    serial = pdba.Problem(f, [pp.L2(b=b), pp.Euclidean(0.3)], [A, difference])
    problem = pdba.Problem(f, [MPIL2(b=scatter(b)), pp.Euclidean(0.3)], [rows, difference])
    for backend in ("numpy", "compiled"):
        result, expected = agree(problem, serial, backend=backend)
        close(result.y, expected.y, 1e-5)
        assert result.x.partition is mpi.Partition.BROADCAST
        same_everywhere(result.x.local_array.tolist())

    ball = pp.EuclideanBall(random(N), 2.0)
    on_a_grid = pdba.Problem(ball, MPIL21(2), gradient()), pdba.Problem(ball, pp.L21(2), SERIAL_GRADIENT)
    agree(*on_a_grid, broadcast(np.zeros(N)), 1e-6, 1e-4)

    mixed = mpi.MPIStackedVStack([rows, mpi.asmpilinearoperator(difference)])
    result, expected = agree(
        pdba.Problem(pp.L2(b=b[:6]), pp.L1(0.1), mixed),
        pdba.Problem(pp.L2(b=b[:6]), pp.L1(0.1), pylops.VStack([A, difference])),
    )
    close(result.x + mixed.rmatvec(result.y), b[:6], 1e-5)


def check_stacked_and_listed_unknowns():
    b = random(2 * N, 12)
    derivative, serial = (
        mpi.MPIFirstDerivative(DIMS, kind="backward"),
        pylops.FirstDerivative(DIMS, 0, kind="backward"),
    )
    x0 = mpi.StackedDistributedArray([scatter(np.zeros(N)), scatter(np.zeros(N))])
    stacked = pdba.Problem(
        pp.L2(b=b), pp.L21(2, 0.4), mpi.MPIStackedBlockDiag([derivative, 2.0 * derivative])
    )
    result, _ = agree(
        stacked, pdba.Problem(pp.L2(b=b), pp.L21(2, 0.4), pylops.BlockDiag([serial, 2.0 * serial])), x0, 1e-7
    )
    assert result.x[1].local_shape == x0[1].local_shape
    f, g = [pp.L2(b=b[:N]), pp.L2(b=b[N:])], pp.L1(0.3)
    agree(
        pdba.Problem(f, g, [derivative, pylops.Identity(N)]),
        pdba.Problem(f, g, [serial, pylops.Identity(N)]),
        tol=1e-7,
    )
    agree(pdba.Problem(MPIL2(b=scatter(b)), g), pdba.Problem(pp.L2(b=b), g))


def check_ranks_that_hold_nothing():
    for backend in ("numpy", "compiled"):
        agree(*denoising((1, 9)), tol=1e-7, backend=backend)
    b = random(2, 13)
    own = mpi.MPIBlockDiag([pylops.Diagonal(np.array([2.0, 3.0]))] if RANK == SIZE - 1 else [], dtype=float)
    agree(
        pdba.Problem(pp.L1(), pdba.prox.Equals(b), own),
        pdba.Problem(pp.L1(), pdba.prox.Equals(b), np.diag([2.0, 3.0])),
    )


class HalfNorm(MPIProxOperator):
    """|x| / 2, whose prox needs every rank."""

    def __init__(self):
        pass

    def __call__(self, x):
        return x.norm() / 2

    def prox(self, x, tau):
        return (1 - tau / max(2 * x.norm(), tau)) * x


class Shrink:
    separable = True

    def __call__(self, x):
        return x @ x / 2

    def prox(self, x, tau):
        return x / (1 + tau)


class OwnDerivative(mpi.MPIFirstDerivative):
    pass


def check_a_users_own_terms_and_operator():
    b, serial = random(N, 14), pylops.FirstDerivative(DIMS, 0, kind="forward")
    problem = pdba.Problem(
        MPIL2(b=scatter(b)), [HalfNorm(), Shrink()], [OwnDerivative(DIMS, kind="forward"), gradient()]
    )
    agree(
        problem,
        pdba.Problem(pp.L2(b=b), [pp.Euclidean(0.5), pp.L2()], [serial, SERIAL_GRADIENT]),
        tol=1e-6,
        accuracy=1e-4,
    )


def check_the_nearest_minimiser():
    A, x0 = random((4, 9), 15), random(9, 16)
    terms = pp.Box(-1, 1), pdba.prox.Equals(A @ np.full(9, 0.2))
    columns = mpi.MPIHStack([pylops.MatrixMult(my_rows(A.T).T)])
    agree(pdba.Problem(*terms, columns), pdba.Problem(*terms, A), scatter(x0), 1e-4, 2e-3, nearest=True)


def check_infeasibility():
    steps = mpi.MPIFirstDerivative(9, kind="forward")
    with warnings.catch_warnings(record=True, action="always") as log:
        result = pdba.solve(pdba.Problem(pp.Box(0, 1), pp.Box(np.r_[np.ones(8), 0], 2), steps))
    assert result.status is pdba.Status.INFEASIBLE
    assert len(log) == (RANK == 0)


def check_only_rank_0_shows_progress():
    with contextlib.redirect_stderr(io.StringIO()) as shown:
        pdba.solve(denoising()[0], tol=0, niter=3, show=True)
    assert bool(shown.getvalue()) == (RANK == 0)


def check_one_all_reduce_an_iteration_and_two_for_pdba():
    problem, counts = denoising()[0], []
    for solver, expected in (
        (pdba.ProjectiveSplitting(problem, 0.3, 0.3, backend="compiled"), 1),
        (pdba.PDBA(problem), 2),
    ):
        counts.clear()
        solver.solve(
            tol=0, niter=20, callback=lambda x: counts.append(problem._team.reductions), time_limit=100
        )
        assert set(np.diff(counts)) == {expected}


def check_named_terms():
    b, serial = random(N, 17), pylops.FirstDerivative(DIMS, 0, kind="forward")

    def named(data, derivative):
        f = {"smooth": pp.L2(), "spikes": pp.L1(0.4)}
        g = {"fit": pp.L2(b=data), "tv": pp.L1(0.2)}
        identity = pylops.Identity(N)
        return pdba.Problem(
            f, g, {"fit": {"smooth": identity, "spikes": identity}, "tv": {"smooth": derivative}}
        )

    problem = named(scatter(b), mpi.MPIFirstDerivative(DIMS, kind="forward"))
    result = pdba.solve(problem, {"spikes": scatter(np.zeros(N))}, tol=1e-8)
    expected = pdba.solve(named(b, serial), tol=1e-8)
    for name in ("smooth", "spikes"):
        close(result.x[name], expected.x[name], 1e-5)
    close(result.y["fit"], expected.y["fit"], 1e-5)
    assert result.values == pytest.approx(expected.values, rel=1e-5)
    same_everywhere(result.values)
    assert pdba.solve(problem, result.x, result.y, tol=1e-5).niter <= 2


def check_a_start_from_a_result_and_a_sweep():
    b, c = random(N, 18), random(2 * N, 19)

    def problem(weight):
        return pdba.Problem(MPIL2(Op=gradient(), b=c, x0=scatter(b)), [pp.L2(b=b), pp.L1(weight)])

    x0 = scatter(np.zeros(N))
    results = pdba.sweep(problem, [0.1, 0.5], x0=x0, tol=1e-8)
    for weight, result in zip([0.1, 0.5], results, strict=True):
        serial = pdba.Problem(pp.L2(Op=SERIAL_GRADIENT, b=c), [pp.L2(b=b), pp.L1(weight)])
        close(result.x, pdba.solve(serial, tol=1e-8).x, 1e-5)
        assert result.x.local_shape == x0.local_shape
        assert pdba.solve(problem(weight), start=result, tol=1e-5).niter <= 2


def check_a_start_from_a_result_that_is_split_unlike_x0():
    problem, x0 = pdba.Problem(None, pp.Box(-0.5, 0.5)), random(N, 20)
    lopsided = mpi.DistributedArray.to_dist(np.zeros(N), local_shapes=[(1,)] * (SIZE - 1) + [(N - SIZE + 1,)])
    result = pdba.solve(problem, scatter(x0), tol=1e-6, nearest=True, start=pdba.solve(problem, lopsided))
    close(result.x, x0.clip(-0.5, 0.5), 1e-4)
