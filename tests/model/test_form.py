"""The blocks and links that a problem becomes."""

import copy
import cProfile
import pickle
import pstats

import numpy as np
import pylops as pl
import pyproximal as pp
import pytest

from pdba_ops.model.fingerprint import fingerprint, is_same_problem
from pdba_ops.prox import Equals, Hinge, Poisson

from .forms import dense, form_of

RNG = np.random.default_rng(5)
A, B, DATA = RNG.normal(size=(6, 4)), RNG.normal(size=(3, 4)), RNG.normal(size=6)
D = pl.FirstDerivative(4, kind="forward")


def layout(form):
    return [(block.name, block.span.start, block.span.stop) for block in form.blocks]


def test_unknowns_come_first_then_each_g_and_last_what_an_f_leaves_over():
    f = {"w": pp.Sum([pp.Box(0, 1), pp.L2(Op=pl.MatrixMult(B), b=np.ones(3))])}
    form = form_of(f, {"fit": pp.L2(b=1j * DATA), "none": None, "tv": pp.L1()}, [A, A, D])
    assert layout(form) == [("w", 0, 4), ("fit", 4, 16), ("tv", 16, 20), ("w", 20, 23)]
    assert [[branch.dual for branch in row] for row in form.rows] == [[0], [], [1]]


def test_a_stack_of_terms_behind_a_stack_of_operators_gets_a_link_for_each_layer():
    form = form_of(None, pp.VStack([pp.L2(b=DATA), pp.L1()], nn=[6, 4]), pl.VStack([pl.MatrixMult(A), D]))
    assert [link.direct for link in form.links] == [True, True]
    for link, expected in zip(form.links, [A, D.todense()], strict=True):
        np.testing.assert_allclose(dense(link.map), expected)


def test_summands_behind_one_operator_share_its_product_and_each_knows_its_whole_map():
    inner = pp.L2(Op=pl.MatrixMult(B[:, :2]), b=np.ones(3))
    operator = pl.FunctionOperator(lambda x: A @ x, lambda y: A.T @ y, 6, 4)
    (link,) = form_of(None, pp.VStack([pp.L1(), inner], nn=[4, 2]), operator).links
    for branch, expected in zip(link.branches, [A[:4], B[:, :2] @ A[4:]], strict=True):
        np.testing.assert_allclose(dense(link.into(branch)), expected)


def test_lifting_moves_an_f_behind_the_identity_and_leaves_the_rest_in_place():
    form = form_of([pp.L1(), pp.Box(0, 1)], pp.L2(b=DATA), [A, A[:, :2]])
    lifted = form.lifted([1])
    assert layout(lifted) == [*layout(form), ("f[1]", 12, 14)]
    assert lifted.primal[1].term.is_zero and lifted.dual[-1].term is form.primal[1].term
    assert lifted.links[:2] == form.links and lifted.links[2].primal == 1
    np.testing.assert_array_equal(dense(lifted.links[2].map), np.eye(2))


def many_terms(n):
    return pp.L2(), [pp.L2(b=np.ones(2))] * n, [np.eye(2)] * n


def chain(n):
    """Complex numbers enter at the far end, and must reach every unknown."""
    f = {f"x{i}": pp.L2(b=np.full(2, 1j if i == n - 1 else 1.0)) for i in range(n)}
    L = {f"d{i}": {f"x{i}": np.eye(2), f"x{i + 1}": -np.eye(2)} for i in range(n - 1)}
    return f, dict.fromkeys(L, pp.L1()), L


def stacked(n):
    stack = pp.VStack([pp.L1(1.0 + i) for i in range(n)], nn=[2] * n)
    return stack, stack, pl.BlockDiag([pl.Diagonal(np.ones(2))] * n)


@pytest.mark.parametrize("build", [many_terms, chain, stacked])
def test_set_up_takes_calls_in_proportion_to_the_blocks(build):
    def calls(n):
        terms = build(n)
        with cProfile.Profile() as profile:
            form = form_of(*terms)
        assert len({block.dtype for block in form.blocks}) == 1 and len(form.blocks) > n
        return pstats.Stats(profile).total_calls

    calls(2)
    assert calls(200) < 11 * calls(20)


def test_a_copied_form_is_the_same_problem():
    form = form_of(pp.L1(), [pp.L2(b=DATA), pp.L21(2)], [A, D])
    for other in (copy.deepcopy(form), pickle.loads(pickle.dumps(form))):
        assert is_same_problem(other, fingerprint(form))
        assert other.links[0].branches[0] is other.rows[0][0]


def one_changed(values, factor=1.001):
    changed = np.array(values)
    changed.flat[-1] *= factor
    return changed


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (pp.L2(b=DATA), pp.L2(b=one_changed(DATA))),
        (pp.L2(b=1e-12 * DATA), pp.L2(b=2e-12 * DATA)),
        (pp.L2(b=1j * DATA), pp.L2(b=-1j * DATA)),
        (pp.L1(1e-9), pp.L1(2e-9)),
        (pp.L1(1e9), pp.L1(2e9)),
        (pp.L1(1e3, g=DATA), pp.L1(1e3, g=one_changed(DATA))),
        (pp.Box(-1e-9, 1), pp.Box(-2e-9, 1)),
        (pp.Box(0, 1e15), pp.Box(0, 2e15)),
        (pp.Box(0) + np.full(6, 1e-9), pp.Box(0) + np.full(6, 2e-9)),
        (pp.EuclideanBall(0, 1e8), pp.EuclideanBall(0, 2e8)),
        (pp.Simplex(6, 1.0), pp.Simplex(6, 1.01)),
        (Equals(DATA), Equals(one_changed(DATA))),
        (Poisson(abs(DATA)), Poisson(one_changed(abs(DATA)))),
        (Hinge(np.sign(DATA)), Hinge(one_changed(np.sign(DATA), -1))),
    ],
)
def test_the_fingerprint_tells_terms_apart_but_not_backends(first, second):
    saved = fingerprint(form_of(pp.L2(), first, A))
    assert is_same_problem(form_of(pp.L2(), first, np.asfortranarray(A), stock_products=True), saved)
    assert not is_same_problem(form_of(pp.L2(), second, A), saved)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_fingerprint_tells_operators_apart_but_not_how_they_are_applied(dtype):
    def form(matrix, **way):
        L = pl.VStack([pl.MatrixMult(matrix), D]) @ pl.Diagonal(DATA[:4])
        return form_of(pp.L2(), pp.VStack([pp.L2(), pp.L1()], nn=[6, 4]), L, np.zeros(4, dtype), **way)

    saved = fingerprint(form(A))
    assert is_same_problem(form(A, stock_products=True), saved)
    assert not is_same_problem(form(one_changed(A, 1.05)), saved)
    assert not is_same_problem(form_of(pp.L2(), pp.L2(), A), saved)


def test_the_fingerprint_leaves_counts_alone_and_survives_a_failing_prox():
    class Picky:
        calls = 0

        def prox(self, x, tau):
            self.calls += 1
            if abs(x).max() > 100:
                raise ArithmeticError
            return x / (1 + tau)

    term = Picky()
    form = form_of(None, term, A)
    products = form.products()
    assert is_same_problem(form_of(None, term, A), fingerprint(form))
    assert term.calls == 0 and form.products() == products
