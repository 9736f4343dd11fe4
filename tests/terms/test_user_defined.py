"""What probing finds out about a user's prox, and that the user's object does not notice."""

import threading

import numpy as np
import pyproximal as pp
import pytest
from numpy import array, inf
from numpy.testing import assert_allclose, assert_array_equal

from pdba_ops import prox
from pdba_ops.adapters.terms import prefers_complex
from pdba_ops.errors import NotFiniteError
from pdba_ops.prox._pieces import Piece
from pdba_ops.terms import Resolvent, Stacked, with_ridge
from tests.adapters.test_exactness import function_of

B = array([3.0, 1e9, 0.0])


class Mine:
    """Hides a stock term, records its calls, spoils its input and reuses its output."""

    def __init__(self, term, value=None):
        self.term, self.value, self.steps, self.values, self.output = term, value or term, [], 0, np.zeros(3)

    def prox(self, x, tau):
        self.steps.append(tau)
        self.output[:] = self.term.prox(x, tau)
        x[:] = np.nan
        return self.output

    def __call__(self, x):
        self.values += 1
        return self.value(x)


def non_negative_sum(weight):
    return lambda x: weight * x.sum() if x.min() >= 0 else inf


@pytest.mark.parametrize(
    ("mine", "flags", "anchor", "value"),
    [
        (Mine(pp.L2(b=B)), (False, False), B, 0.5),
        (Mine(pp.L1(1e-3, B)), (False, False), B, 1e-3),
        (Mine(pp.Box(0)), (True, True), None, 0),
        (Mine(pp.Box(0), non_negative_sum(0)), (True, True), None, 0),
        (Mine(pp.Box(0) + np.ones(3), non_negative_sum(1)), (True, False), [0, 0, 0], 1e9 + 3),
        (Mine(prox.Poisson(B)), (True, False), B, 0),
        (Mine(prox.Poisson(B + 1)), (True, False), B + 1, inf),
        (Mine(prox.Poisson(B + 1), lambda x: np.sum(x - (B + 1) * np.log(x))), (True, False), B + 1, inf),
        (Mine(pp.Quadratic(b=np.ones(3))), (False, False), None, 1e9 + 2),
    ],
)
def test_probes_find_the_domain_and_the_minimiser_on_a_copy(mine, flags, anchor, value):
    function, x = function_of(mine, 3), B - [0, 0, 1]
    assert (function.has_constraint, function.is_indicator) == flags and function.has_value
    assert function.anchor() is None if anchor is None else np.allclose(function.anchor(), anchor)
    assert function.value(x) == pytest.approx(value, abs=1e-12)
    assert_allclose(function.project(x), np.maximum(x, 0) if flags[0] else x, atol=1e-12)
    assert (mine.steps, mine.values) == ([], 0)


def test_nothing_is_probed_or_copied_until_asked_and_then_once():
    copies = []

    class Counted(Mine, pp.ProxOperator):
        hasgrad = False

        def __deepcopy__(self, memo):
            copies.append(1)
            return Mine(self.term)

    function = function_of(2.0 * Counted(pp.Box(0)) + B, 3)
    function.prox(B.copy(), 1.0)
    assert not copies
    for _ in range(3):
        assert function.has_constraint and function.value(function.project(-B)) == 0
    assert len(copies) == 1


def test_the_value_follows_an_edit_of_the_object():
    mine = Mine(pp.L1())
    function = function_of(mine, 3)
    assert function.has_value and function.value(np.ones(3)) == 3
    mine.value.sigma = 2.0
    assert function.value(np.ones(3)) == 6


def test_results_do_not_share_the_users_buffer():
    function = function_of(Mine(pp.L1()), 3)
    first, second = function.prox(np.full(3, 2.0), 1.0), function.prox(np.full(3, 5.0), 1.0)
    assert_array_equal([first, second], [[1] * 3, [4] * 3])


def test_probes_tolerate_a_prox_that_fails_and_cannot_be_copied():
    class Fussy:
        def __init__(self):
            self.lock = threading.Lock()

        def prox(self, x, tau):
            assert 1e-3 < tau < 1e3
            return x / (1 + tau)

    function = function_of(Fussy(), 3)
    assert not (function.has_value or function.has_constraint or function.is_indicator)
    assert function.anchor() is None and function.project(B) is B


@pytest.mark.parametrize(
    ("fn", "error", "words"),
    [
        (lambda x, tau: x[:1], ValueError, "shape"),
        (lambda x, tau: None, TypeError, "NoneType"),
        (lambda x, tau: 1j * x, TypeError, "complex x0"),
        (lambda x, tau: x * np.nan, NotFiniteError, "NaN"),
    ],
)
def test_bad_results_name_the_term(fn, error, words):
    with pytest.raises(error, match=f"The prox of f .*{words}"):
        function_of(Resolvent(fn), 3).prox(B.copy(), 1.0)


def test_resolvents_stay_marked_inside_wrappers():
    class Listed:
        def pieces(self):
            return [Piece(Resolvent(lambda x, tau: np.maximum(x, 0)))]

    function = with_ridge(Stacked(4, B.dtype, [(slice(3), function_of(Listed(), 3))]), 1.0, np.ones(4))
    assert function.is_inclusion and function.has_constraint and not function.has_value
    assert not function_of(Mine(pp.L1()), 3).is_inclusion


def test_only_separable_objects_are_restricted():
    def shrink(x, tau):
        return x / (1 + tau)

    function = function_of(Resolvent(shrink), 3)
    assert function.restricted(array([0])) is None
    shrink.separable = True
    assert function.restricted(array([2, 0])).prox(np.ones(2), 1.0).tolist() == [0.5, 0.5]
    assert function.restricted(np.arange(0)).size == 0


def test_hidden_complex_data_are_noticed():
    assert prefers_complex(Resolvent(lambda x, tau: (x + 1j * tau) / (1 + tau)), 3, None)
    assert not prefers_complex(Mine(pp.L1()), 3, None)
