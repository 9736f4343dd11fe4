"""All that a term claims must agree with its prox and its value, which the adapters' tests check by cvxpy."""

import copy
import functools
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import kl_div

from pdba_ops.adapters.terms import expand
from pdba_ops.arrays import real_view
from pdba_ops.terms import Stacked, Transformed, with_ridge
from pdba_ops.terms.norms import Columns
from pdba_ops.terms.wrappers import conjugate
from tests.adapters.test_catalogue import CASES, DOUBLE, NAMES_AND_FIELDS, SINGLE, N

every_case = pytest.mark.parametrize(("name", "field"), NAMES_AND_FIELDS)


def sample(term, seed):
    parts = 2 * np.random.default_rng(seed).standard_normal((2, term.size))
    return (parts[0] + 1j * parts[1] if term.dtype.kind == "c" else parts[0]).astype(term.dtype)


def spread_steps(term, decades=3):
    return term.admissible_steps(10 ** np.random.default_rng(1).uniform(-decades, decades, term.size))


def wrapped(term):
    inner = Transformed(term, weight=2.0, gain=0.5, slope=sample(term, 2), ridge=0.2, centre=sample(term, 3))
    return Transformed(inner, weight=0.7, gain=-1.5, shift=sample(term, 4), ridge=0.3, constant=5.0)


def stacked(term):
    return Stacked(
        2 * term.size + 3, term.dtype, [(slice(1, term.size + 1), term), (slice(-term.size, None), term)]
    )


@functools.cache
def bare(name, field, single=False):
    return [
        summand.term for summand in expand(CASES[name].term(), "f", N, (SINGLE if single else DOUBLE)[field])
    ]


@functools.cache
def variants(name, field):
    """The terms of a case: bare, transformed twice, with a ridge on a stack, and conjugated."""
    terms = []
    for term in bare(name, field):
        stack = stacked(term)
        terms += [term, wrapped(term), stack, with_ridge(stack, 0.4, sample(stack, 5)), conjugate(term)]
    return terms


def graph_point(term, tau=0.7, seed=0):
    """A point and a subgradient there."""
    x = sample(term, seed)
    u = term.prox(x.copy(), tau)
    return u, (x - u) / tau


@every_case
def test_steps_by_entry_meet_the_optimality_condition(name, field):
    for term in variants(name, field):
        if (steps := spread_steps(term)) is not None:
            u, subgradient = graph_point(term, steps)
            assert_allclose(term.prox(u + 0.01 * subgradient, 0.01), u, rtol=1e-9, atol=1e-9)
            assert_allclose(term.admissible_steps(steps), steps)


@every_case
def test_extreme_steps_by_entry_give_what_one_number_gives(name, field):
    for term in bare(name, field) + bare(name, field, single=True):
        for tau in (1e-30, 1e30) if spread_steps(term) is not None else ():
            expected = term.prox(sample(term, 0), tau)
            found = term.prox(sample(term, 0), np.full(term.size, tau, np.finfo(term.dtype).dtype))
            assert found.dtype == term.dtype
            assert_allclose(found, expected, atol=2e-5 * max(1, np.abs(expected).max()))


@every_case
def test_transformations_have_the_prox_and_value_of_their_formula(name, field):
    for term in bare(name, field):
        outer, (slope, centre, shift) = wrapped(term), (sample(term, seed) for seed in (2, 3, 4))
        x, subgradient = graph_point(outer)
        t = shift - 1.5 * x
        inner = ((subgradient - 0.3 * x) / (0.7 * -1.5) - slope - 0.2 * (t - centre)) / (2 * 0.5)
        assert_allclose(term.prox(t / 2 + inner, 1.0), t / 2, atol=1e-10)
        value = 2 * term.value(t / 2) + np.vdot(slope, t).real + 0.1 * np.linalg.norm(t - centre) ** 2
        assert outer.value(x) == pytest.approx(0.7 * value + 0.15 * np.linalg.norm(x) ** 2 + 5)
        assert not isinstance(outer.inner, Transformed)


@every_case
def test_wrappers_lose_no_capability(name, field):
    for term in bare(name, field):
        x, none = sample(term, 0), np.arange(0)
        abilities = (
            lambda t: t.admissible_steps(np.ones(t.size)),
            lambda t: t.kernel(),
            lambda t: t.anchor(),
            lambda t: t.hessian(),
            lambda t: t.gradient(np.resize(x, t.size)),  # noqa: B023
            lambda t: t.restricted(none),  # noqa: B023
        )
        for outer in (Transformed(term, weight=1.000001, gain=2.0, slope=x, ridge=0.1), stacked(term)):
            assert all(ability(outer) is not None for ability in abilities if ability(term) is not None)
            assert (outer.has_constraint, outer.has_value) == (term.has_constraint, term.has_value)


@every_case
def test_the_domain_agrees_with_the_prox(name, field):
    for term in variants(name, field):
        x = sample(term, 0)
        nearest = term.project(x)
        assert_array_equal(x, sample(term, 0))
        assert_allclose(nearest, term.prox(x.copy(), 1e-28), atol=1e-11)
        assert term.has_constraint or np.array_equal(nearest, x)
        if term.is_indicator:
            assert_allclose(nearest, term.prox(x.copy(), 3.0), atol=1e-11)
        lower, upper = term.bounds()
        assert np.all((nearest.real >= lower - 1e-12) & (nearest.real <= upper + 1e-12))
        assert np.all(np.abs(nearest - term.project(-9 * x)) <= 2 * term.width() + 1e-11)


@every_case
def test_values_meet_fenchel_and_young_and_stay_above_the_least(name, field):
    for term in variants(name, field):
        u, subgradient = graph_point(term)
        assert term.has_value != np.isnan(term.value(u))
        assert not term.value(term.prox(u.copy(), 1e4)) < term.least - 1e-7
        if not np.isnan(both := term.value(u) + term.conjugate_value(subgradient)):
            assert both == pytest.approx(np.vdot(u, subgradient).real, abs=1e-9)


@every_case
def test_gradients_and_hessians_agree_with_the_prox(name, field):
    for term in variants(name, field):
        (u, first), (v, second) = graph_point(term), graph_point(term, seed=7)
        if (gradient := term.gradient(u)) is not None:
            assert_allclose(gradient, first, atol=1e-11)
        if (hessian := term.hessian()) is not None:
            product = hessian @ real_view(u - v) if np.ndim(hessian) == 2 else hessian * real_view(u - v)
            assert_allclose(product, real_view(first - second), atol=1e-11)
            assert gradient is not None


@every_case
def test_restrictions_add_up_to_the_term(name, field):
    for whole in bare(name, field):
        inner = getattr(whole, "inner", whole)
        rows = inner.rows if isinstance(inner, Columns) else 1
        columns = np.arange(whole.size).reshape(rows, -1)
        halves = [columns[:, ::-2].ravel(), columns[:, -2::-2].T.ravel(), np.arange(0)]
        for term in (whole, wrapped(whole), conjugate(whole)):
            if term.restricted(halves[2]) is None:
                continue
            x, (u, _) = sample(term, 0), graph_point(term)
            summands = [term.restricted(half) for half in halves]
            for summand, half in zip(summands, halves, strict=True):
                assert_allclose(summand.prox(x[half], 0.7), u[half], atol=1e-13)
            value = sum(summand.value(u[half]) for summand, half in zip(summands, halves, strict=True))
            assert value + term.constant == pytest.approx(term.value(u), abs=1e-11)


def huber(d, alpha):
    return np.where(d < alpha, d**2 / (2 * alpha), d - alpha / 2)


def within(x, lower, upper):
    return np.where((x >= lower - 1e-12) & (x <= upper + 1e-12), 0, np.inf)


FORMULAS = {
    "zero": lambda x: 0,
    "box": within,
    "equals": lambda x, b: within(abs(x - b), 0, 0),
    "absolute": lambda x, w, c: w * abs(x - c),
    "square": lambda x, w, c: w * abs(x - c) ** 2 / 2,
    "groups": lambda x, w: w * np.linalg.norm(x, axis=0),
    "huber": lambda x, w, c, alpha: w * huber(abs(x - c), alpha),
    "poisson": lambda x, w, r, b: w * kl_div(b, x + r),
    "logistic": lambda x, w, gain, shift: w * np.log1p(np.exp(-gain * x - shift)),
    "hinge": lambda x, w, gain, shift: w * np.maximum(0, 1 - gain * x - shift),
}


def kernel_value(formulas, x):
    value = 0.0
    for part, formula in formulas:
        u = x[part]
        value += np.sum(
            FORMULAS[formula.name]((u - formula.origin).reshape(formula.rows, -1), *formula.parameters)
        )
        value += np.sum((np.conj(formula.slope) * u).real + formula.ridge / 2 * abs(u - formula.centre) ** 2)
    return value


@every_case
def test_the_prox_minimises_the_kernels_formula(name, field):
    for term in variants(name, field):
        if (formulas := term.kernel()) is None:
            continue
        points = [graph_point(term, seed=seed)[0] for seed in range(4)]
        gaps = [kernel_value(formulas, u) - term.value(u) for u in points]
        assert_allclose(gaps, gaps[0], atol=1e-10)
        x, u = sample(term, 0), points[0]
        trials = [u + step * unit for unit in np.eye(term.size) for step in (-1e-3, 1e-3)]
        best, *others = (kernel_value(formulas, v) + np.linalg.norm(v - x) ** 2 / 1.4 for v in [u, *trials])
        assert best < min(others)


@every_case
def test_terms_survive_copying_and_pickling(name, field):
    users_functions = name == "GenericIntersection"
    for term in variants(name, field):
        steps = 0.7 if (steps := spread_steps(term)) is None else steps
        expected = graph_point(term, steps)
        for twin in (
            copy.deepcopy(term),
            term.for_probing(),
            term if users_functions else pickle.loads(pickle.dumps(term)),
        ):
            assert_array_equal(graph_point(twin, steps), expected)
