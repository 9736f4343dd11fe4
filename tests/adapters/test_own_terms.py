"""Users' own terms and subclasses are called as they are, unless they inherit a stock prox."""

import numpy as np
import pylops as pl
import pyproximal as pp
from numpy import array
from numpy.testing import assert_allclose

from pdba_ops.adapters.terms import Traits, expand, traits
from pdba_ops.prox import Hinge
from pdba_ops.prox._pieces import Piece
from tests.adapters.test_exactness import function_of, prox
from tests.adapters.test_vocabulary import A, N, b, q


class Scribbler:
    """The set x >= 0, which writes into everything that it is given."""

    def __init__(self):
        self.spectrum = np.ones(5, np.complex64)

    def prox(self, x, tau):
        return np.maximum(x, 0, out=x)

    def __call__(self, x):
        x[:] = 0
        return np.True_


class DualOnly(pp.ProxOperator):
    def proxdual(self, x, tau):
        return np.clip(x, -1, 1)


def subclass(parent, **members):
    return type("Mine", (parent,), members)


def test_a_users_object_is_passed_on_and_tells_only_its_precision():
    term = Scribbler()
    assert function_of(term).function is term
    assert traits(term, "f") == Traits(None, np.dtype("f"))
    x = b.copy()
    assert function_of(term).value(x) == 0 and np.array_equal(x, b)


def test_wrappers_are_safe_around_a_prox_that_writes_into_its_input():
    assert_allclose(prox(pp.Orthogonal(Scribbler(), pl.Identity(N)).H, b), np.minimum(b, 0))


def test_a_term_without_a_value_has_none_inside_wrappers_too():
    assert_allclose(prox(0.5 * DualOnly(), b), pp.L1(0.5).prox(b, 1.0), atol=1e-15)
    for term in (DualOnly(), 2.0 * DualOnly() + q, DualOnly().H):
        assert not function_of(term).has_value and np.isnan(function_of(term).value(b))


def test_subclasses_become_our_terms_unless_they_override_the_prox():
    assert function_of(subclass(pp.L1)()).kernel()
    assert_allclose(prox(subclass(pp.SCAD, prox=Scribbler.prox)(1.0), b), np.maximum(b, 0))
    assert_allclose(prox(subclass(Hinge, _prox=lambda self, x, tau: x / 2)(), b), b / 2)
    assert_allclose(prox(subclass(pp.Huber)(1.0), array([1.5])), [0.75])


def test_a_subclass_keeps_a_value_of_its_own():
    function = function_of(subclass(pp.Huber, __call__=lambda self, x: 7.0)(1.0), 1)
    assert function.value(array([1.5])) == 7
    assert_allclose(function.prox(array([1.5]), 1.0), [0.75])


def test_a_prox_replaced_on_a_stock_instance_is_the_one_that_runs():
    term = pp.L1()
    term.prox = lambda x, tau: x / (1 + tau)
    assert function_of(term).kernel() is None
    assert_allclose(prox(3.0 * term, b), b / 4)


def test_own_pieces_are_expanded_recursively():
    class Listed:
        def pieces(self):
            return [Piece(2.0 * pp.Huber(1.0), A[:, :4], slice(8, None)), Piece(pp.Sum([pp.L1(), pp.Box()]))]

    box, huber, l1 = expand(Listed(), "f", N, float)
    assert [each.term.kernel()[0][1].name for each in (box, l1)] == ["box", "absolute"]
    assert huber.part == slice(8, N)
    assert_allclose(huber.map.matrix(), A[:, :4])
    assert_allclose(huber.term.prox(np.full(5, 1.5), 1.0), 0.5)
