"""Both backends against a cut written out with dense matrices."""

import copy
import pickle

import numpy as np
import pylops as pl
import pyproximal as pp
import pytest
import scipy.sparse

import pdba_ops as pdba
from pdba_ops.backends import ITERATE, OUTPUT, cost, has_kernels
from pdba_ops.backends.placement import Placement
from pdba_ops.errors import NotFiniteError
from pdba_ops.terms import with_ridge
from tests.support.problems import draw, gradient

from .tools import (
    DTYPES,
    NAMES,
    assert_close,
    cut,
    dense_cut,
    entry_steps,
    form_of,
    keep,
    some_steps,
    started,
)


class Users(pl.LinearOperator):
    def __init__(self, matrix):
        super().__init__(dtype=matrix.dtype, shape=matrix.shape)
        self.matrix = matrix

    def _matvec(self, x):
        return self.matrix @ x

    def _rmatvec(self, y):
        return self.matrix.conj().T @ y


def coupled_form(dtype, all_kernels):
    """Two unknowns and four terms. Without ``all_kernels``, some blocks have one called map and some several."""
    rng = np.random.default_rng(2)
    wrap = (lambda matrix: matrix) if all_kernels else Users
    sparse = scipy.sparse.csr_array(draw(rng, dtype, 7, 20) * (rng.random((7, 20)) < 0.3))
    L = [
        [gradient((4, 5), dtype), wrap(draw(rng, dtype, 40, 6) / 6)],
        [wrap(draw(rng, dtype, 9, 20) / 4), wrap(draw(rng, dtype, 9, 6) / 4)],
        [None, pl.Identity(6, dtype=dtype)],
        [sparse, None],
    ]
    other = (lambda weight: pp.L21(1, weight)) if all_kernels else pp.Euclidean
    g = [pp.L21(2), pp.L2(b=draw(rng, dtype, 9)), other(0.3), pp.L1(0.2)]
    form = form_of([other(0.4), pp.L1(0.1)], g, L, [np.zeros(size, dtype) for size in (20, 6)])
    assert has_kernels(form) == all_kernels
    return form


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("all_kernels", [True, False])
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_cut_follows_its_formulas(name, all_kernels, dtype):
    plain = coupled_form(dtype, all_kernels)
    centres = [draw(np.random.default_rng(3), dtype, block.size) for block in plain.primal]
    ridged = plain.with_primal_terms(
        [with_ridge(b.term, 0.7, c) for b, c in zip(plain.primal, centres, strict=True)]
    )
    for form in (plain, ridged, ridged.lifted([1])):
        backend = started(form, name)
        # One backend for all cases, so that each also starts from the relaxation that the last one put off.
        for number, (at, kept, scaled) in enumerate(np.ndindex(2, 2, 2)):
            factors = entry_steps(form, number) if scaled else [None] * len(form.blocks)
            steps = some_steps(form) / (1 + number)
            backend.set_entry_steps(factors)
            backend.kept_residual = backend.kept_points = None
            if kept:
                keep(backend)
            cut(backend, 2 * steps)
            backend.relax(0.4)
            expected = dense_cut(
                form, copy.deepcopy(backend).iterate, steps, factors, (OUTPUT, ITERATE)[at], 0.8
            )
            sums = cut(backend, steps, (OUTPUT, ITERATE)[at])
            backend.relax(0.8)
            for column in range(sums.shape[1]):
                assert_close(sums[:, column], expected["sums"][:, column], dtype, (number, column))
            for vector in ("output", "ltb", "iterate", "ltv"):
                assert_close(getattr(backend, vector), expected[vector], dtype, (number, vector))
            if kept:
                assert_close(backend.kept_residual, expected["residual"], dtype, number)
                assert_close(backend.kept_points[form.primal_length :], expected["points"], dtype, number)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("all_kernels", [True, False])
def test_a_relaxation_uses_the_adjoints_in_memory_and_the_factors_of_its_cut(name, all_kernels):
    form = coupled_form("float64", all_kernels).lifted([0, 1])
    backend, steps, n = started(form, name), np.ones(len(form.blocks)), form.primal_length
    factors, rng = entry_steps(form), np.random.default_rng(0)
    backend.set_entry_steps(factors)
    cut(backend, steps)
    ltv, ltb = rng.random((2, n))
    backend.ltv[:], backend.ltb[:] = ltv, ltb
    expected = backend.iterate - 1.5 * (backend.iterate - backend.output)
    expected[:n] += 1.5 * np.concatenate(factors[:2]) * (ltv - ltb)
    backend.relax(1.5)
    backend.set_entry_steps(entry_steps(form, 1))
    assert_close(backend.iterate, expected, float)
    assert_close(backend.ltv, ltv - 1.5 * (ltv - ltb), float)


def iterate(backend, count):
    for _ in range(count):
        sums = cut(backend, some_steps(backend.form) / 3)
        backend.relax(1.2)
    return sums


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("all_kernels", [True, False])
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))])
def test_a_copy_in_mid_run_goes_on_with_the_same_bits(name, all_kernels, duplicate):
    form = coupled_form("complex128", all_kernels)
    original, untouched = started(form, name), started(form, name)
    for backend in (original, untouched):
        backend.set_entry_steps(entry_steps(form))
        keep(backend)
        iterate(backend, 3)
    twin = duplicate(original)
    expected = iterate(untouched, 4)
    for backend in (original, twin):
        np.testing.assert_array_equal(iterate(backend, 4), expected)
        np.testing.assert_array_equal(backend.iterate, untouched.iterate)
        np.testing.assert_array_equal(backend.kept_residual, untouched.kept_residual)


@pytest.mark.parametrize("names", [NAMES, NAMES[::-1], ["compiled"] * 2])
@pytest.mark.parametrize("all_kernels", [True, False])
def test_a_backend_takes_over_in_mid_run_without_copies(names, all_kernels):
    form = coupled_form("float64", all_kernels)
    first, alone = started(form, names[0]), started(form, "numpy")
    for backend in (first, alone):
        backend.set_entry_steps(entry_steps(form))
        iterate(backend, 3)
    second = Placement(None, form.team).backend(form, names[1], None)
    second.take_over(first)
    assert second.iterate is first.iterate and second.output is first.output
    assert_close(iterate(second, 3), iterate(alone, 3), float)
    assert_close(second.iterate, alone.iterate, float)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("all_kernels", [True, False])
def test_every_product_is_counted(name, all_kernels):
    form = coupled_form("float64", all_kernels)
    before = [(link.n_matvec, link.n_rmatvec) for link in form.links]
    backend = started(form, name)
    iterate(backend, 3)
    cut(backend, some_steps(form), ITERATE)
    assert [(link.n_matvec - 5, link.n_rmatvec - 5) for link in form.links] == before


class Failing(pp.ProxOperator):
    fails = False

    def __call__(self, x):
        return 0.0

    def prox(self, x, tau):
        return x * np.nan if self.fails else x / (1 + tau)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("culprit", ["The prox of f", "The prox of g", "L", "The adjoint of L"])
def test_a_nan_names_its_source_and_leaves_the_last_output(name, culprit):
    f, g, factors = Failing(), Failing(), {"L": 1.0, "The adjoint of L": 1.0}
    L = pl.FunctionOperator(lambda x: factors["L"] * x, lambda y: factors["The adjoint of L"] * y, 5)
    backend = started(form_of(f, g, L), name)
    iterate(backend, 2)
    output, point = backend.output.copy(), copy.deepcopy(backend).iterate
    f.fails, g.fails, factors[culprit] = culprit.endswith("f"), culprit.endswith("g"), np.nan
    with pytest.raises(NotFiniteError, match=f"^{culprit} returned"):
        iterate(backend, 1)
    np.testing.assert_array_equal(backend.output, output)
    np.testing.assert_array_equal(backend.iterate, point)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("size", [1e160, 1e307])
def test_an_overflow_blames_the_arithmetic_and_leaves_a_finite_output(name, size):
    backend = started(form_of(pp.L1(), pp.L2(), 100 * np.eye(3)), name)
    backend.iterate[:3] = size
    with np.errstate(all="ignore"), pytest.raises(NotFiniteError, match="^The arithmetic on . overflowed"):
        iterate(backend, 1)
    assert np.isfinite(backend.output).all()


@pytest.mark.parametrize("name", NAMES)
def test_steps_of_the_wrong_length_are_refused(name):
    backend = started(form_of(pp.L1(), pp.L2(), np.eye(3)), name)
    with pytest.raises(ValueError, match="g has 3 entries"):
        backend.set_entry_steps([None, np.ones(2)])


def test_costs_are_counted_from_sizes():
    small, large = (form_of(pp.Box(0, 1), pp.L21(2), gradient((side, side))) for side in (100, 1000))
    for name in NAMES:
        assert 50 < cost(large, name) / cost(small, name) <= 101
        assert started(small, name).cost == cost(small, name)
    assert cost(small, "compiled") < cost(small, "numpy") / 3
    assert not has_kernels(form_of(pdba.prox.TV1D(1.0), pp.L2(), np.eye(3)))
