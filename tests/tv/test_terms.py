"""Each total variation builder gives the function in its formula, by its value, its prox and its pieces."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import pylops
import pyproximal
import pytest
from numpy.testing import assert_allclose

import pdba_ops as pdba
from pdba_ops import tv
from pdba_ops.adapters.operators import adapt
from tests.support.tv_oracle import denoised, difference_matrix, fibres, magnitudes, pixels

RNG = np.random.default_rng(0)
FLAT, CUBE = (5, 4), (4, 3, 2)
MAP, DOWN, ROWS = RNG.uniform(0, 0.6, (4, 3)), RNG.uniform(0, 0.6, (4, 4)), RNG.uniform(0, 0.6, 5)
HOLES = MAP * (MAP > 0.25)


class Case(NamedTuple):
    term: Any
    formula: Any


CASES = {
    "signal": Case(tv.isotropic(9, 0.3, spacing=2), lambda u: magnitudes(u, (9,), 0, 0.15)),
    "axis twice": Case(tv.fibre_norms(9, [0.1, 0.2], (0, 0), p=1), lambda u: magnitudes(u, (9,), 0, 0.3)),
    "isotropic": Case(tv.isotropic(FLAT, 0.3), lambda u: pixels(u, FLAT, (0, 1), 0.3)),
    "voxels": Case(
        tv.isotropic(CUBE, 0.3, spacing=(1, 0.5, 3)), lambda u: pixels(u, CUBE, (0, 1, 2), 0.3, (1, 0.5, 3))
    ),
    "slices": Case(
        tv.isotropic(CUBE, 0.3, axes=(-1, 0), spacing=(2, 1)), lambda u: pixels(u, CUBE, (2, 0), 0.3, (2, 1))
    ),
    "colour first": Case(
        tv.isotropic(CUBE, 0.4, channel_axis=0), lambda u: pixels(u, CUBE, (1, 2), 0.4, channel=0)
    ),
    "colour last, weighted": Case(
        tv.isotropic(CUBE, MAP, channel_axis=-1, spacing=(1, 2)),
        lambda u: pixels(u, CUBE, (0, 1), MAP, (1, 2), 2),
    ),
    "zero weights": Case(tv.isotropic((4, 3), HOLES), lambda u: pixels(u, (4, 3), (0, 1), HOLES)),
    "thin": Case(
        tv.isotropic((3, 1, 4), 0.3, spacing=(1, 9, 2)), lambda u: pixels(u, (3, 4), (0, 1), 0.3, (1, 2))
    ),
    "anisotropic": Case(
        tv.anisotropic(CUBE, [0.1, 0.2, 0.3], spacing=(1, 1, 2)),
        lambda u: sum(magnitudes(u, CUBE, axis, w) for axis, w in enumerate([0.1, 0.2, 0.15])),
    ),
    "per difference": Case(
        tv.anisotropic(FLAT, [DOWN, 0.2]),
        lambda u: magnitudes(u, FLAT, 0, DOWN) + magnitudes(u, FLAT, 1, 0.2),
    ),
    "per pixel, colour": Case(
        tv.anisotropic(CUBE, HOLES, channel_axis=2),
        lambda u: magnitudes(u, CUBE, 0, HOLES[:-1, :, None]) + magnitudes(u, CUBE, 1, HOLES[:, :-1, None]),
    ),
    "fibres": Case(
        tv.fibre_norms(FLAT, [0.3, ROWS, 0.1], axes=(0, 1, 1), p=(np.inf, 2, 1)),
        lambda u: fibres(u, FLAT, 0, 0.3, np.inf) + fibres(u, FLAT, 1, ROWS, 2) + magnitudes(u, FLAT, 1, 0.1),
    ),
}
every_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def data_for(term):
    return np.random.default_rng(1).normal(size=term.dims)


@every_case
def test_value_and_prox_match_cvxpy(case):
    x = data_for(case.term)
    assert case.term(x) == pytest.approx(case.formula(cp.Constant(x.ravel())).value)
    for tau in (0.3, 2.5):
        expected = denoised(x, lambda u, tau=tau: tau * case.formula(u))
        assert_allclose(case.term.prox(x, tau), expected, atol=1e-4)
    assert_allclose(case.term.proxdual(x / 2.5, 0.4), (x - expected) / 2.5, atol=1e-4)


@every_case
def test_solves_as_f_as_g_and_in_a_sum(case):
    x = data_for(case.term)
    misfit, expected = pyproximal.L2(b=x.ravel()), denoised(x, case.formula)
    for terms in [(misfit, case.term), (case.term, misfit), (pyproximal.Sum([case.term, misfit]),)]:
        assert_allclose(pdba.solve(pdba.Problem(*terms), x0=x, tol=1e-6).x, expected, atol=1e-4)


@every_case
def test_every_operator_has_a_compiled_kernel(case):
    operators = [piece.operator for piece in case.term.pieces() if piece.operator is not None]
    real = np.dtype(float)
    assert all(adapt(operator, "L", real, real).bands() for operator in operators)


@pytest.mark.parametrize("name", ["signal", "colour last, weighted", "per difference", "fibres"])
def test_complex_single_precision_is_kept(name):
    term, formula = CASES[name]
    x = data_for(term) + 1j * np.random.default_rng(2).normal(size=term.dims)
    single, expected = x.astype(np.complex64), denoised(x, formula)
    solved = pdba.solve(pdba.Problem(pyproximal.L2(b=single.ravel()), term), x0=single).x
    for answer in (solved, term.prox(single, 1.0)):
        assert answer.dtype == np.complex64
        assert_allclose(answer, expected, atol=2e-3)


def test_a_term_may_stand_behind_an_operator():
    x, gains = data_for(CASES["isotropic"].term), np.linspace(0.5, 2, 20)
    problem = pdba.Problem(pyproximal.L2(b=x.ravel()), CASES["isotropic"].term, pylops.Diagonal(gains))
    expected = denoised(x, lambda u: pixels(cp.multiply(gains, u), FLAT, (0, 1), 0.3))
    assert_allclose(pdba.solve(problem, x0=x, tol=1e-6).x, expected, atol=1e-4)


@pytest.mark.parametrize("term", [tv.isotropic((1, 1)), tv.isotropic((2, 3), 0), tv.anisotropic((2, 3), 0)])
def test_a_term_that_is_zero_changes_nothing(term):
    x = data_for(term)
    assert term(x) == 0
    assert_allclose(
        pdba.solve(pdba.Problem(pyproximal.L2(b=x.ravel()), term), tol=1e-8).x, x.ravel(), atol=1e-6
    )


@pytest.mark.parametrize("channel", [None, 2])
def test_tgv_matches_cvxpy(channel):
    dims = (4, 3) if channel is None else CUBE
    x = np.random.default_rng(3).normal(size=dims)
    D = [difference_matrix(dims, 0, padded=True), difference_matrix(dims, 1, padded=True) / 2]
    v = cp.Variable((2, x.size))

    def lengths(rows):
        return cp.norm(cp.hstack([cp.reshape(row, (12, -1), order="C") for row in rows]), axis=1)

    def formula(u):
        jumps = [D[a] @ u - cp.multiply(D[a].any(axis=1), v[a]) for a in (0, 1)]
        bends = [(D[a] @ v[b] + D[b] @ v[a]) / 2 for a in (0, 1) for b in (0, 1)]
        return (0.2 + MAP.ravel()) @ lengths(jumps) + 0.3 * cp.sum(lengths(bends))

    g, L = tv.tgv(dims, 0.2 + MAP, 0.3, channel_axis=channel, spacing=(1, 2))
    result = pdba.solve(pdba.Problem([pyproximal.L2(b=x.ravel()), None], g, L), tol=1e-6)
    assert_allclose(result.x[0], denoised(x, formula).ravel(), atol=2e-4)


@pytest.mark.parametrize("dims", [(7,), (4, 1, 3), (3, 2, 2)])
def test_tgv_is_zero_on_a_ramp_with_its_own_slopes(dims):
    ramp = sum((axis + 1.0) * index for axis, index in enumerate(np.indices(dims))).ravel()
    slopes = np.repeat([axis + 1.0 for axis, length in enumerate(dims) if length > 1], ramp.size)
    _, (jumps, bends) = tv.tgv(dims, 1.0, 2.0)
    assert_allclose(jumps[0].matvec(ramp) + jumps[1].matvec(slopes), 0, atol=1e-14)
    assert_allclose(bends[1].matvec(slopes), 0, atol=1e-14)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: tv.isotropic(None), "dims"),
        (lambda: tv.isotropic((3, 0)), "dims"),
        (lambda: tv.isotropic(FLAT, -1), "weight must be non-negative"),
        (lambda: tv.isotropic(FLAT, np.nan), "weight holds NaN or infinity"),
        (lambda: tv.isotropic(FLAT, [1, 2]), "spacing"),
        (lambda: tv.isotropic(FLAT, np.ones(4)), "one per pixel"),
        (lambda: tv.isotropic(CUBE, np.ones(CUBE), channel_axis=2), r"one per pixel: \(4, 3\)"),
        (lambda: tv.isotropic(FLAT, axes=2), "axes holds 2"),
        (lambda: tv.isotropic(FLAT, axes=0.5), "integers"),
        (lambda: tv.isotropic(FLAT, axes=(0, -2)), "repeated"),
        (lambda: tv.isotropic(FLAT, axes=()), "axes"),
        (lambda: tv.isotropic(FLAT, axes=1, channel_axis=-1), "channel_axis"),
        (lambda: tv.isotropic(FLAT, spacing=0), "spacing is 0"),
        (lambda: tv.isotropic(FLAT, spacing=(1, 2, 3)), "spacing lists 3"),
        (lambda: tv.isotropic(FLAT).prox(np.ones(3), 1.0), "takes 20 entries"),
        (lambda: tv.anisotropic(FLAT, [1, 2, 3]), "weight lists 3"),
        (lambda: tv.anisotropic(FLAT, DOWN), "along axis 1"),
        (lambda: tv.fibre_norms(FLAT, p=0.5), "p is 0.5"),
        (lambda: tv.fibre_norms(FLAT, ROWS, p=2), "one per fibre"),
        (lambda: tv.tgv(FLAT, 1, -1), "second"),
        (lambda: tv.tgv((1, 1), 1, 1), "one sample"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
