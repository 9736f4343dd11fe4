"""Masked data are missing: the term is the one on the other entries, whatever lies under the mask."""

import numpy as np
import pylops as pl
import pyproximal as pp
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pdba_ops import prox
from pdba_ops.adapters.terms import expand, traits
from tests.adapters.test_exactness import function_of
from tests.adapters.test_rewrites import prox_of_sum
from tests.adapters.test_vocabulary import GAINS, A, N, b, dense, hidden, q, w, z

MISSING = np.arange(N) % 3 == 1
fills = pytest.mark.parametrize("fill", [np.nan, -1e30])

OURS = {
    "Equals": (prox.Equals, b),
    "complex Equals": (prox.Equals, z),
    "Poisson": (lambda data: prox.Poisson(data, 0.5, 2.0), w),
    "Quantile": (lambda data: prox.Quantile(data, 0.3), b),
    "Logistic": (prox.Logistic, np.sign(q)),
    "Hinge": (prox.Hinge, np.sign(q)),
}
TERMS = OURS | {
    "L2": (lambda data: pp.L2(b=data), z),
    "L1": (lambda data: pp.L1(g=data), b),
    "Box": (lambda data: pp.Box(data, data + 1), b),
    "Box of equal bounds": (lambda data: pp.Box(data, data), b),
    "ball": (lambda data: pp.EuclideanBall(data, 0.5), b),
    "point": (lambda data: pp.EuclideanBall(data, 0.0), b),
    "shifted Huber": (lambda data: 2.0 * pp.Huber(0.5).precomposition(-1.0, data), b),
    "shifted Euclidean": (lambda data: (2.0 * pp.Euclidean()).precomposition(1.0, data), b),
    "shifted Box + v": (lambda data: (pp.Box(0, 1) + np.ones(1)).precomposition(2.0, data), b),
    "shifted Poisson": (lambda data: prox.Poisson(2.0).precomposition(-1.0, data), b),
    "shifted L1Ball": (lambda data: pp.L1Ball(data.size, 1.0).precomposition(1.0, data), b),
    "AffineSet": (lambda data: pp.AffineSet(pl.Identity(data.size), data, 1), b),
}


def masked(data, fill=np.nan, missing=MISSING):
    return np.ma.array(np.where(missing, fill, data), mask=missing)


@fills
@pytest.mark.parametrize("name", TERMS)
def test_a_term_leaves_masked_entries_free(name, fill):
    build, data = TERMS[name]
    x, kept = (3 * q).astype(data.dtype), ~MISSING
    function, shorter = (
        function_of(build(masked(data, fill)), N, x.dtype),
        function_of(build(data[kept]), 8, x.dtype),
    )
    u = function.prox(x.copy(), 0.7)
    assert type(u) is np.ndarray
    assert_allclose(u[kept], shorter.prox(x[kept], 0.7), atol=1e-14)
    assert_allclose(u[MISSING], x[MISSING], rtol=1e-15)
    assert function.value(u) == pytest.approx(shorter.value(u[kept]))
    assert function.anchor() is None or np.isnan(function.anchor()[MISSING]).all()


@pytest.mark.parametrize("name", TERMS)
def test_a_term_whose_data_are_all_masked_is_zero(name):
    build, data = TERMS[name]
    x = q.astype(data.dtype)
    for summand in expand(build(masked(data, missing=np.ones(N, bool))), "f", N, x.dtype):
        assert_allclose(summand.term.prox(x.copy(), 0.7), x, rtol=1e-15)
        assert summand.term.value(x) == 0


@fills
@pytest.mark.parametrize("name", OURS)
def test_our_own_classes_heed_masks_on_their_own(name, fill):
    build, data = OURS[name]
    x, kept = 3 * q, ~MISSING
    term, shorter = build(masked(data, fill)), build(data[kept])
    u, dual = term.prox(x, 0.7), term.proxdual(x, 0.7)
    assert_allclose([u[kept], dual[kept]], [shorter.prox(x[kept], 0.7), shorter.proxdual(x[kept], 0.7)])
    assert_array_equal([u[MISSING], dual[MISSING]], [x[MISSING], np.zeros(4)])
    assert term(u) == pytest.approx(shorter(u[kept]))
    assert traits(build(masked(data).astype("F" if np.iscomplexobj(data) else "f")), "f").dtype.char in "fF"


@fills
@pytest.mark.parametrize("matrix", [A, np.diag(GAINS + 2)[:5]])
@pytest.mark.parametrize("held", [dense, hidden])
@pytest.mark.parametrize(
    "build",
    [
        lambda Op, data: pp.L2(Op, data),
        lambda Op, data: pp.AffineSet(Op, data, 1),
        lambda Op, data: pp.Orthogonal(pp.L1(), Op, b=data),
        lambda Op, data: pp.L2(Op, data).H,
    ],
)
def test_masked_data_behind_an_operator_drop_their_rows(build, held, matrix, fill):
    kept = ~MISSING[:5]
    terms = build(held(matrix), masked(b[:5], fill, ~kept)), build(held(matrix[kept]), b[:5][kept])
    assert_allclose(*(prox_of_sum(expand(term, "f", N, float), q, 1.0) for term in terms), atol=1e-6)


def test_a_masked_bound_leaves_the_other_in_force():
    function = function_of(pp.Box(masked(-w), w))
    assert_array_equal(function.prox(9 * b, 1.0), np.clip(9 * b, np.where(MISSING, -np.inf, -w), w))


@pytest.mark.parametrize(
    "build",
    [
        lambda m: pp.L1(m),
        lambda m: pp.L2(sigma=m),
        lambda m: pp.L2(q=m),
        lambda m: pp.L21(1, m),
        lambda m: pp.Huber(m),
        lambda m: pp.L1() + m,
        lambda m: pp.HalfSpace(m, 1.0),
        lambda m: pp.Quadratic(b=m),
        lambda m: pp.EuclideanBall(0.0, m[1]),
        lambda m: pp.TV((3, 4)).precomposition(1.0, m),
        lambda m: pp.Nuclear((3, 4)).precomposition(1.0, m),
        lambda m: pp.L2(b=[m[:6], m[6:]]),
        lambda m: prox.Poisson(w, background=m),
        lambda m: prox.Hinge(weight=m),
        lambda m: prox.TV1D(m[1:]),
        lambda m: prox.TV1D(1.0).prox(m, 1.0),
        lambda m: prox.GroupNorm([np.ma.array(np.arange(N), mask=MISSING)]),
    ],
)
def test_a_mask_without_meaning_is_refused(build):
    with pytest.raises(ValueError, match="mask"):
        expand(build(masked(w, 1.0)), "f", N, float)


def test_a_mask_that_hides_nothing_is_accepted_anywhere():
    assert_array_equal(
        function_of(pp.L1(np.ma.array(w))).prox(b.copy(), 1.0), function_of(pp.L1(w)).prox(b.copy(), 1.0)
    )


@pytest.mark.parametrize("build", [lambda data: pp.L2(b=data), lambda data: pp.L1(g=data), prox.Poisson])
def test_nan_in_data_gets_advice_that_works(build):
    data = np.where(MISSING, np.nan, w)
    with pytest.raises(ValueError, match="masked_invalid"):
        function_of(build(data))
    assert function_of(build(np.ma.masked_invalid(data))).value(w) == 0
