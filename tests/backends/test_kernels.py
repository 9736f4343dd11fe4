"""The compiled path against the stock objects."""

import numpy as np
import pylops as pl
import pyproximal as pp
import pytest

import pdba_ops as pdba
from tests.support.problems import draw, flat, gradient

SHAPES = [
    (7,),
    (2,),
    (1, 7),
    (7, 1),
    (1, 1),
    (2, 2),
    (5, 6),
    (3, 4, 5),
    (1, 3, 1),
    (41, 67),
    (9, 70, 3),
    (3, 2100),
]
DTYPES = ["float32", "float64", "complex64", "complex128"]


def operators(dims, dtype, rng):
    size = int(np.prod(dims))
    diagonal, forward = pl.Diagonal(draw(rng, dtype, *dims), dtype=dtype), gradient(dims, dtype)
    yield from (forward, diagonal, pl.Identity(size, dtype=dtype), forward.H, -2.5 * forward)
    yield pl.Gradient(dims, sampling=tuple(0.5 + np.arange(len(dims))), kind="backward", dtype=dtype)
    yield pl.Diagonal((rng.random(size) < 0.5).astype(dtype), dtype=dtype)
    yield pl.Diagonal(draw(rng, dtype, dims[0]), dims=dims, axis=0, dtype=dtype)
    for axis, count in enumerate(dims):
        yield pl.FirstDerivative(dims, axis, kind="centered", edge=count > 1, dtype=dtype)
        yield pl.FirstDerivative(dims, axis, kind="centered", dtype=dtype)
        for kind in ("forward", "centered", "backward"):
            yield pl.SecondDerivative(dims, axis, 0.8, kind, edge=count > 2, dtype=dtype)
        yield pl.Restriction(dims, rng.integers(-count, count, count + 1), axis, dtype=dtype)
    yield pl.Laplacian(dims, (0, -1), (0.5, 1), (1, 2), dtype=dtype)
    yield from (pl.Identity(size + 2, size, dtype=dtype), pl.Identity(size, size + 2, dtype=dtype))
    yield pl.VStack([forward, 3 * diagonal], forceflat=True)
    yield pl.HStack([diagonal, diagonal.H], forceflat=True)
    yield pl.BlockDiag([forward, diagonal])
    yield pl.Block([[diagonal, pl.Zero(size, dtype=dtype)], [diagonal, diagonal]])
    yield pl.Diagonal(draw(rng, dtype, len(dims), *dims), dtype=dtype) * forward
    yield forward * diagonal - forward


def terms(size, dtype, rng):
    weights, centre = rng.random(size), draw(rng, dtype, size)
    yield from (None, pp.L1(0.3), pp.L1(weights, g=centre), pp.L2(sigma=2.0), pdba.prox.Equals(centre))
    yield pp.L2(b=centre, q=draw(rng, dtype, size), sigma=0.7, alpha=2.0)
    yield from (pp.L21(groups, 0.8) for groups in (1, 2, 3, size) if size % groups == 0)
    yield pp.VStack([pp.L1(0.2), pp.L21(1, 0.5)], nn=[1, size - 1])
    if np.dtype(dtype).kind == "f":
        yield from (pp.Box(-0.5, np.inf), pp.Box(centre, centre + weights.astype(dtype)))


def assert_backends_agree(problem, x0, y0, all_kernels=True):
    accuracy = 2000 * np.finfo(flat(x0).dtype).eps
    for make in (
        lambda **way: pdba.ProjectiveSplitting(problem, 0.2, 0.3, **way),
        lambda **way: pdba.PDBA(problem, "C1", 0.5, 2.0, **way),
    ):
        results = []
        for backend in ("numpy", "compiled"):
            solver = make(backend=backend)
            result = solver.solve(x0, y0, tol=0, niter=3)
            vectors = flat([flat(each) for each in (result.x, result.y, *solver.iterate)])
            results.append((vectors, [result.history.primal_residual[0], result.history.dual_residual[0]]))
        assert solver._run.backend._keeps_last_output != all_kernels
        (expected, expected_residuals), (found, residuals) = results
        assert np.linalg.norm(found - expected) <= accuracy * np.linalg.norm(expected)
        np.testing.assert_allclose(residuals, expected_residuals, rtol=accuracy, atol=accuracy)


@pytest.mark.parametrize(
    ("dims", "dtype"), [(dims, DTYPES[(n + k) % 4]) for n, dims in enumerate(SHAPES) for k in (0, 2)]
)
def test_operator_kernels_equal_the_stock_operators(dims, dtype):
    rng = np.random.default_rng(0)
    for operator in operators(dims, dtype, rng):
        x, y = (draw(rng, dtype, size) for size in operator.shape[::-1])
        solver = pdba.PDBA(pdba.Problem(None, pp.L2(), operator), backend="compiled")
        solver.setup(x, y)
        backend, (link,) = solver._run.backend, solver._run.form.links
        assert not backend._plan.foreign
        close = {"atol": 100 * np.finfo(dtype).eps, "err_msg": repr(operator)}
        np.testing.assert_allclose(backend.forward(link, x)[0], operator.matvec(x), **close)
        np.testing.assert_allclose(backend.adjoint(link, {0: y}), operator.rmatvec(y), **close)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("dims", [(1, 7), (42, 110)])
def test_prox_kernels_equal_the_stock_proxes_as_f_and_as_g(dims, dtype):
    rng, size = np.random.default_rng(1), dims[0] * dims[1]
    for f, g in zip(terms(size, dtype, rng), terms(2 * size, dtype, rng), strict=False):
        stacked = isinstance(g, pp.VStack)
        problem = pdba.Problem(f, pp.L1() if stacked else g, gradient(dims, dtype))
        assert_backends_agree(problem, draw(rng, dtype, size), draw(rng, dtype, 2 * size))


@pytest.mark.parametrize("dtype", DTYPES)
def test_kernels_and_foreign_objects_mix_in_one_solve(dtype):
    rng = np.random.default_rng(2)
    L = [
        [gradient((4, 5), dtype), draw(rng, dtype, 40, 6) / 6],
        [pl.Flip(20, dtype=dtype), None],
        [None, pl.Identity(6, dtype=dtype)],
    ]
    problem = pdba.Problem([pp.Euclidean(0.4), pp.L1(0.1)], [pp.L21(2), pp.L2(), pp.Huber(0.5)], L)
    x0, y0 = ([draw(rng, dtype, size) for size in sizes] for sizes in ((20, 6), (40, 20, 6)))
    assert_backends_agree(problem, x0, y0, all_kernels=False)


def test_a_problem_stacked_by_hand_runs_as_kernels():
    rng = np.random.default_rng(3)
    stack = pl.VStack([pl.Identity(20), gradient((4, 5))], forceflat=True)
    problem = pdba.Problem(pp.Box(0, 1), pp.VStack([pp.L2(b=rng.random(20)), pp.L21(2)], nn=[20, 40]), stack)
    assert_backends_agree(problem, rng.random(20), rng.random(60))


def test_subclasses_and_patched_objects_are_not_mistaken_for_stock():
    class Doubled(pl.Identity):
        def _matvec(self, x):
            return 2 * x

        _rmatvec = _matvec

    class Shifted(pp.L2):
        def prox(self, x, tau):
            return (x + 3 * tau) / (1 + tau)

    patched = pl.Identity(4)
    patched._matvec = patched._rmatvec = lambda x: 2 * x
    for operator in (Doubled(4), patched, pl.VStack([Doubled(4)])):
        result = pdba.solve(pdba.Problem(Shifted(), pp.L2(), operator), tol=1e-9, backend="compiled")
        np.testing.assert_allclose(result.x, 3 / 5)


@pytest.mark.parametrize("dims", [(3, 150, 170), (150, 170, 3), (30, 41, 50), (70_001,)])
@pytest.mark.parametrize("dtype", ["float64", "complex64"])
def test_a_sweep_in_strips_equals_three_passes_bit_for_bit(dims, dtype):
    rng, size = np.random.default_rng(5), int(np.prod(dims))
    picks = rng.integers(0, size, size // 4)
    identity, differences = pl.Identity(size, dtype=dtype), gradient(dims, dtype)
    rows = [
        (pp.L21(len(dims), 0.3), [differences, -differences]),
        (pp.L1(), [None, pl.Laplacian(dims, (0, -1), edge=True, dtype=dtype)]),
        (pp.L2(b=draw(rng, dtype, size)), [pl.Diagonal(draw(rng, dtype, size), dtype=dtype), identity]),
        (pp.L2(), [pl.Restriction(size, np.sort(picks), dtype=dtype), None]),
        (pp.L2(), [None, pl.Restriction(size, picks, dtype=dtype)]),
    ]
    x0 = [draw(rng, dtype, size), draw(rng, dtype, size)]
    for count, method in ((4, pdba.ProjectiveSplitting), (4, pdba.PDBA), (5, pdba.ProjectiveSplitting)):
        g, L = map(list, zip(*rows[:count], strict=True))
        solvers = [method(pdba.Problem([pp.L21(1, 0.1), pp.L1(0.1)], g, L), threads=3) for _ in range(2)]
        for solver in solvers:
            solver.setup(x0, tol=0)
        strips, *borders = solvers[0]._run.backend._sweep
        assert len(strips.starts) > 3 and len(borders) == 2
        solvers[1]._run.backend._sweep = None
        swept, passed = (solver.run(8) for solver in solvers)
        np.testing.assert_array_equal(flat([*swept.x, *swept.y]), flat([*passed.x, *passed.y]))
        np.testing.assert_array_equal(swept.history.dual_residual, passed.history.dual_residual)
        assert (swept.n_matvec, swept.n_rmatvec) == (passed.n_matvec, passed.n_rmatvec)


def test_the_thread_count_does_not_change_a_bit():
    image = np.random.default_rng(4).random(300 * 310)
    problem = pdba.Problem(pp.L2(b=image), pp.L21(2, 0.2), gradient((300, 310)))
    one, three = (pdba.solve(problem, tol=0, niter=30, threads=threads) for threads in (1, 3))
    assert one.backend == "compiled"
    np.testing.assert_array_equal(one.x, three.x)
