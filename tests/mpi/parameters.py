"""A parameter array means the same on any number of ranks, or is refused."""

import numpy as np
import pylops
import pylops_mpi as mpi
import pyproximal as pp
from pylops_mpi.proximal import MPIL2, MPIL21, MPIProxOperator

import pdba_ops as pdba

from .faults import all_raise
from .tools import LAST, RANK, SIZE, agree, broadcast, close, gradient, my_rows, random, scatter

# On two ranks, a slice of this grid's gradient has as many entries as the grid.
GRID, N = (8, 6), 48
B, WEIGHTS = random(N, 1), np.abs(random(GRID, 2))
TILED = np.tile(WEIGHTS.ravel(), 2)


def denoising(g):
    return pdba.Problem(MPIL2(b=scatter(B)), g, gradient(GRID))


def serial(g):
    return pdba.Problem(pp.L2(b=B), g, pylops.Gradient(GRID, kind="forward"))


def check_a_weight_for_each_pixel():
    for weights in (WEIGHTS, my_rows(WEIGHTS), scatter(WEIGHTS.ravel()), TILED):
        if weights is not TILED:
            agree(denoising(MPIL21(2, weights)), serial(pp.L21(2, TILED)), tol=1e-6, accuracy=1e-4)
        if isinstance(weights, np.ndarray):
            agree(denoising(pp.L1(weights)), serial(pp.L1(TILED)), tol=1e-6, accuracy=1e-4)
    agree(denoising(MPIL21(2, WEIGHTS.ravel())), serial(pp.L21(2, TILED)), tol=1e-6, accuracy=1e-4)


def check_slices_of_a_stack():
    other = np.stack([WEIGHTS, 2 * WEIGHTS[::-1]])
    own = np.array_split(other, SIZE, axis=1)[RANK].ravel()
    agree(denoising(MPIProxOperator(pp.L1(own))), serial(pp.L1(other.ravel())), tol=1e-6, accuracy=1e-4)
    by_direction = np.array([0.1, 0.5])[:, None, None] * np.ones((2, *my_rows(WEIGHTS).shape))
    agree(denoising(pp.L1(by_direction)), serial(pp.L1(np.repeat([0.1, 0.5], N))), tol=1e-6, accuracy=1e-4)
    agree(denoising(pp.L1(np.full(N, 0.3))), serial(pp.L1(0.3)), tol=1e-6, accuracy=1e-4)


def check_an_array_with_two_meanings_is_refused():
    if SIZE == 2:
        with all_raise(ValueError, r"g: sigma of L1 has shape \(48,\) on every rank.*all 96 entries"):
            pdba.solve(denoising(pp.L1(WEIGHTS.ravel())))


def check_an_array_is_broadcast_against_the_start():
    """On two ranks the column has as many entries as a slice."""
    column, b = np.arange(1.0, 5)[:, None] / 4, 2 * random((4, 2), 3)
    result = pdba.solve(pdba.Problem(pp.L1(column), pp.L2(b=b)), scatter(np.zeros((4, 2))), tol=1e-8)
    close(result.x, np.sign(b) * np.maximum(abs(b) - column, 0))
    with all_raise(ValueError, r"g: b of L2 has shape \(2, 4\).*Transpose it"):
        pdba.solve(pdba.Problem(None, pp.L2(b=b.T)), scatter(np.zeros((4, 2))))


def check_data_of_a_broadcast_vector_must_agree():
    if SIZE > 1:
        with all_raise(ValueError, "f: b of L2 differs between the MPI ranks"):
            pdba.solve(pdba.Problem(pp.L2(b=random(5, RANK)), pp.L1()), broadcast(np.zeros(5)))


def check_masked_data():
    """Only the first rank misses any data."""
    missing = np.arange(N) % 3 + np.arange(N) // 20 == 0
    data = np.ma.array(np.where(missing, np.nan, np.floor(4 * abs(B))), mask=missing)
    operators = gradient(GRID), pylops.Gradient(GRID, kind="forward")
    for loss in (lambda b: pp.L2(b=b), pdba.prox.Poisson, pdba.prox.Equals):
        expected = pdba.Problem(loss(data), pp.L2(), operators[1])
        for b in (data, my_rows(data.reshape(GRID))):
            agree(pdba.Problem(loss(b), pp.L2(), operators[0]), expected, tol=1e-7, accuracy=1e-4)
    lopsided = mpi.DistributedArray.to_dist(np.zeros(N), local_shapes=[(0,)] * (SIZE - 1) + [(N,)])
    f = pp.L2(b=data if LAST else data[:0])
    agree(
        pdba.Problem(f, pp.L2(), operators[0]), pdba.Problem(pp.L2(b=data), pp.L2(), operators[1]), lopsided
    )


def check_weights_that_vanish_on_one_rank():
    weights = WEIGHTS * (np.arange(8) < 4)[:, None]
    agree(denoising(MPIL21(2, weights)), serial(pp.L21(2, weights.ravel())), tol=1e-6, accuracy=1e-4)
    lower = np.where(np.arange(N) < 24, -np.inf, 0.0)
    terms = pp.Box(lower), [pp.L2(b=B), pp.L1(np.where(lower, 0.0, 0.3))]
    close(
        pdba.solve(pdba.Problem(*terms), scatter(np.zeros(N)), tol=1e-8).x,
        np.where(lower, B, np.maximum(B - 0.3, 0)),
    )


def check_the_weights_of_a_sum_are_not_data():
    b, weights = 3 * random(3, 4), [0.5, 0.3, 0.2]
    f = pp.Sum([pp.L2(b=b), pp.L1(), pp.L2()], weights=weights, use_original_tau=True)
    result = pdba.solve(pdba.Problem(f), scatter(np.zeros(3)), tol=1e-8)
    close(result.x, np.sign(b) * np.maximum(0.5 * abs(b) - 0.3, 0) / 0.7)


def check_terms_that_tie_entries_are_refused_on_one_entry_a_rank():
    ones = np.ones(max(SIZE, 2))
    for term in (
        pp.EuclideanBall(ones, 1.0),
        pp.L21_plus_L1(),
        pp.Quadratic(b=ones, c=1.0),
        pp.VStack([pp.L1()], nn=[ones.size]),
        pdba.prox.GroupNorm([[0]]),
    ):
        with all_raise(TypeError, f"f: {type(term).__name__} is not known to act entry by entry"):
            pdba.solve(pdba.Problem(term), scatter(ones))
