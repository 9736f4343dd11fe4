"""Maps that are built directly, and random expressions in them, against dense matrices."""

import numpy as np
import pytest
import scipy.sparse as sparse

from pdba_ops import maps
from pdba_ops.adapters.operators import adapt
from pdba_ops.maps import matrices
from pdba_ops.maps.convolutions import Convolution, _Direct, _Spectral
from pdba_ops.maps.entrywise import Conjugate
from pdba_ops.maps.stencils import Rule, Stencil
from pdba_ops.maps.wrappers import MultipliedOut, quickest
from tests.maps.checks import assert_is, columns_of

REAL, COMPLEX = np.dtype(float), np.dtype(complex)
SIZE = 12


def leaf(rng, dtype):
    """A map on ``SIZE`` entries, and a function that does the same."""
    weights = rng.normal(size=SIZE * dtype.itemsize // 8).view(dtype)
    matrix = rng.normal(size=(SIZE, SIZE)) * (rng.random((SIZE, SIZE)) < 0.3)
    indices, axis = rng.integers(SIZE, size=SIZE), rng.integers(2)
    difference = Stencil((3, 4), axis, [Rule(1, 3 + axis, [(0, 1.0), (-1, -1.0)])], dtype)

    def differences(x):
        return np.diff(x.reshape(3, 4), axis=axis, prepend=x.reshape(3, 4).take([0], axis)).ravel()

    choices = [
        (maps.identity(SIZE, dtype), np.copy),
        (maps.diagonal(weights, dtype), weights.__mul__),
        (maps.selection(SIZE, indices, dtype), lambda x: x[indices]),
        (maps.from_matrix(matrix, dtype, dtype), matrix.dot),
        (maps.from_matrix(sparse.csc_array(matrix), dtype, dtype), matrix.dot),
        *[(difference, differences)] * 3,
        *[(Conjugate(SIZE, dtype), np.conj)] * (dtype == COMPLEX),
    ]
    built, apply = choices[rng.integers(len(choices))]
    return built, columns_of(apply, SIZE, dtype, dtype)


def expression(rng, dtype, depth):
    if depth == 0:
        return leaf(rng, dtype)
    (first, left), (second, right) = (expression(rng, dtype, rng.integers(depth)) for _ in range(2))
    return [
        (maps.compose(first, second), left @ right),
        (maps.compose(first.H, maps.scaled(second, -2)), -2 * left.T @ right),
        (maps.stack(first.shape, dtype, dtype, [(0, 0, first), (0, 0, second.H)]), left + right.T),
    ][rng.integers(3)]


@pytest.mark.parametrize("dtype", [REAL, COMPLEX])
def test_random_expressions(dtype):
    rng = np.random.default_rng(0)
    for _ in range(80):
        built, expected = expression(rng, dtype, 3)
        assert_is(built, expected)
        assert_is(MultipliedOut(built), expected)


@pytest.mark.parametrize("route", [_Direct, _Spectral])
@pytest.mark.parametrize("dtype", [REAL, COMPLEX])
def test_each_route_of_a_convolution_is_its_matrix(route, dtype):
    rng = np.random.default_rng(1)
    for dims, shape in [
        ((7,), (4,)),
        ((3,), (6,)),
        ((4, 5), (3, 1)),
        ((4, 5), (2, 7)),
        ((3, 2, 4), (2, 1, 3)),
    ]:
        kernel = rng.normal(size=shape) + (1j * rng.normal(size=shape) if dtype == COMPLEX else 0)
        whole = Convolution(dims, kernel, tuple(rng.integers(shape).tolist()), dtype)
        expected = whole.matrix().toarray()
        for apply, matrix in ((route(whole).forward, expected), (route(whole).adjoint, expected.T)):
            np.testing.assert_allclose(columns_of(apply, whole.shape[0], dtype, dtype), matrix, atol=1e-13)


def test_the_magnitudes_of_a_convolution_are_never_negative():
    kernel, x = np.random.default_rng(2).normal(size=(15, 15)), np.zeros(80 * 80)
    x[0] = 1
    magnitudes = Convolution((80, 80), kernel, (7, 7), REAL).magnitudes(2)
    assert magnitudes.forward(x).min() == magnitudes.adjoint(x).min() == 0


def test_a_map_of_ours_can_be_adapted_to_complex_vectors():
    matrix = np.arange(6.0).reshape(2, 3)
    assert_is(adapt(maps.from_matrix(matrix, REAL, REAL), "L", COMPLEX, COMPLEX), np.kron(matrix, np.eye(2)))


def test_precisions_are_not_mixed():
    with pytest.raises(TypeError, match="float32"):
        maps.compose(maps.identity(2, REAL), maps.identity(2, np.dtype("f")))


def test_only_a_huge_matrix_is_read_in_place(monkeypatch):
    dense, csr = np.ones((4, 4)), sparse.csr_array(np.ones((4, 4)))
    for limit, shared in ((1000, False), (100, True)):
        monkeypatch.setattr(matrices, "LARGEST_COPY", limit)
        ours, ours_sparse = (maps.from_matrix(each, REAL, REAL) for each in (dense, csr))
        assert np.shares_memory(ours.array(), dense) == shared
        assert np.shares_memory(ours_sparse.array().data, csr.data) == shared
        assert_is(ours_sparse, dense)


def test_a_stack_of_very_many_parts_becomes_one_matrix():
    parts = [(2 * k, 0, maps.selection(9, np.array([k % 9, 0]), REAL)) for k in range(600)]
    stack = maps.stack((1200, 9), REAL, REAL, parts)
    assert len(stack.bands()) == 1 and 10 * quickest(stack).cost < stack.cost
    assert_is(quickest(stack), np.eye(9)[[index for k in range(600) for index in (k % 9, 0)]])
