"""Users' own terms and subclasses are passed on, unless they inherit a fault."""

import numpy as np
import pylops as pl
import pyproximal as pp
from numpy import array
from numpy.testing import assert_allclose

from pdba_ops.model.pieces import Piece, Traits
from pdba_ops.model.policy import expand, traits, value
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
    assert expand(term, "f", N, float) == [Piece(term)]
    assert traits(term, "f") == Traits(None, np.dtype("f"))
    x = b.copy()
    assert value(term, x) == 0 and np.array_equal(x, b)


def test_wrappers_are_safe_around_a_prox_that_writes_into_its_input():
    assert_allclose(prox(pp.Orthogonal(Scribbler(), pl.Identity(N)).H, b), np.minimum(b, 0))


def test_a_term_without_a_value_has_none_inside_wrappers_too():
    assert_allclose(prox(0.5 * DualOnly(), b), pp.L1(0.5).prox(b, 1.0), atol=1e-15)
    for term in (DualOnly(), 2.0 * DualOnly() + q, DualOnly().H):
        assert value(function_of(term), b) is None


def test_subclasses_are_kept_unless_they_inherit_a_faulty_prox():
    for kept in (subclass(pp.L1)(), subclass(pp.SCAD, prox=Scribbler.prox)(1.0)):
        assert function_of(kept) is kept
    assert_allclose(prox(subclass(pp.Huber)(1.0), array([1.5])), [0.75])


def test_a_prox_replaced_on_a_stock_instance_is_the_one_that_runs():
    term = pp.L1()
    term.prox = lambda x, tau: x / (1 + tau)
    assert type(function_of(term)) is not pp.L1
    assert_allclose(prox(3.0 * term, b), b / 4)


def test_own_pieces_are_expanded_recursively():
    class Listed:
        def pieces(self):
            return [Piece(2.0 * pp.Huber(1.0), A[:, :4], slice(8, None)), Piece(pp.Sum([pp.L1(), pp.Box()]))]

    box, huber, l1 = expand(Listed(), "f", N, float)
    assert (type(box.function), type(l1.function), huber.part) == (pp.Box, pp.L1, slice(8, N))
    assert_allclose(huber.operator, A[:, :4])
    assert_allclose(huber.function.prox(np.full(5, 1.5), 1.0), 0.5)
