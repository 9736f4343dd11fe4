"""The pieces of every stock term have the prox and the value that cvxpy gives the term."""

import pickle

import numpy as np
import pytest

from pdba_ops.adapters.terms import expand, traits
from tests.adapters.test_catalogue import (
    CASES,
    DOUBLE,
    NAMES_AND_FIELDS,
    ORACLE_ACCURACY,
    SINGLE,
    N,
    oracle,
    point,
)

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
every_case = pytest.mark.parametrize(("name", "field"), NAMES_AND_FIELDS)


def matrix_of(piece):
    rows = np.eye(N)[piece.part or slice(None)]
    if piece.map is None:
        return rows
    return np.stack([piece.map.forward(column.astype(piece.map.domain)).copy() for column in rows.T], axis=1)


def typed(x, piece):
    return (x if piece.term.dtype.kind == "c" else x.real).astype(piece.term.dtype)


def prox_of_sum(pieces, x, tau):
    """The prox of a sum of pieces by plain ADMM, which shares nothing with our solvers."""
    if len(pieces) == 1 and pieces[0].map is None and pieces[0].part is None:
        return pieces[0].term.prox(x.copy(), tau)
    blocks = [matrix_of(piece) for piece in pieces]
    stack, ends = np.vstack(blocks), np.cumsum([len(block) for block in blocks])[:-1]
    keep = np.asarray if np.iscomplexobj(x) else np.real
    step = tau / 4
    inverse = np.linalg.inv(step / tau * np.eye(N) + keep(stack.conj().T @ stack))
    images, duals = stack @ x, np.zeros(len(stack))
    for _ in range(5000):
        u = inverse @ (step / tau * x + keep(stack.conj().T @ (images - duals)))
        moved, previous = stack @ u + duals, images
        parts = zip(pieces, np.split(moved.copy(), ends), strict=True)
        images = np.concatenate([piece.term.prox(typed(part, piece), step) for piece, part in parts])
        duals = moved - images
        if max(np.abs(images - previous).max(), np.abs(stack @ u - images).max()) < 1e-8:
            break
    return u


@every_case
def test_prox_and_value_agree_with_cvxpy(name, field):
    pieces = expand(CASES[name].term(), "f", N, DOUBLE[field])
    for tau in (0.3, 1.0, 2.5):
        expected, expected_value = oracle(name, field, tau)
        np.testing.assert_allclose(prox_of_sum(pieces, point(field), tau), expected, atol=ORACLE_ACCURACY)
        total = sum(piece.term.value(matrix_of(piece) @ expected) for piece in pieces)
        assert total == pytest.approx(expected_value, abs=1e-7)


@every_case
def test_single_precision_is_kept_and_extreme_steps_stay_finite(name, field):
    singles, doubles = (expand(CASES[name].term(), "f", N, types[field]) for types in (SINGLE, DOUBLE))
    for single, double in zip(singles, doubles, strict=True):
        x = matrix_of(double) @ point(field)
        narrow = x.astype(np.complex64 if np.iscomplexobj(x) else np.float32)
        for tau in (1e-30, 1.0, 1e30):
            result = single.term.prox(narrow.copy(), tau)
            assert result.dtype == narrow.dtype and np.isfinite(result).all()
        np.testing.assert_allclose(single.term.prox(narrow, 1.0), double.term.prox(x, 1.0), atol=2e-5)


@every_case
def test_operators_of_pieces_have_true_adjoints(name, field):
    for piece in expand(CASES[name].term(), "f", N, DOUBLE[field]):
        if piece.map is not None:
            forward = matrix_of(piece)[:, piece.part or slice(None)]
            y = np.linspace(1, 2, len(forward))
            keep = np.asarray if field == "c" else np.real
            np.testing.assert_allclose(
                piece.map.adjoint(typed(y, piece)), keep(y @ forward.conj()), atol=1e-12
            )


@pytest.mark.parametrize("name", CASES)
def test_traits_admit_every_field_that_the_term_takes(name):
    found = traits(CASES[name].term(), "f")
    assert found.size in (None, N)
    assert not (found.real_only and "c" in CASES[name].fields)
    if CASES[name].fields == "c":
        assert found.dtype == np.complex128


@pytest.mark.parametrize(
    "name", ["L1", "L2 q", "L2 Diagonal", "c L2(a x + b)", "Sum", "VStack restr", "TV (3, 4)"]
)
def test_the_users_term_is_left_as_it_was(name):
    term = CASES[name].term()
    before = pickle.dumps(term)
    prox_of_sum(expand(term, "f", N, float), point("r"), 1.0)
    assert pickle.dumps(term) == before
