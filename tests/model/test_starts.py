"""Warm starts, masked starts, and whether an unknown is complex."""

import pickle
import warnings

import numpy as np
import pylops as pl
import pyproximal as pp
import pytest
from pylops.signalprocessing import FFT

import pdba_ops as pdba
from pdba_ops.checks import as_floating
from pdba_ops.model import user_vectors

from .forms import form_of

RNG = np.random.default_rng(6)
A, DATA = RNG.normal(size=(6, 4)), RNG.normal(size=6)
FIT = pp.L2(Op=pl.MatrixMult(A), b=DATA)
SINE = np.sin(2 * np.pi * 3 * np.arange(32) / 32)


@pytest.fixture
def form():
    """Its dual blocks are two that overlap, one that y shows, and one that comes from f."""
    form = form_of(FIT, [pp.Sum([pp.Euclidean(), pp.L1()]), pp.L1()])
    assert [block.size for block in form.dual] == [4, 4, 4, 6]
    return form


def started(form, y0):
    flat = np.zeros(form.length)
    user_vectors.fill(form, flat, [None], y0)
    return flat


def duals(form):
    flat = np.r_[np.zeros(4), 1 + np.arange(form.length - 4)]
    return flat, user_vectors.dual_arrays(form, flat, for_warm_start=True)


def plain(y):
    return np.r_[np.zeros(4), y[0] / 2, y[0] / 2, y[1], np.zeros(6)]


def test_y_itself_gives_back_every_dual_block(form):
    flat, y = duals(form)
    assert type(y[0]) is np.ndarray
    np.testing.assert_array_equal(started(form, y), flat)


@pytest.mark.parametrize(
    "derive", [np.copy, lambda y: y[::-1], lambda y: 2 * y, lambda y: pickle.loads(pickle.dumps(y))]
)
def test_an_array_made_from_y_is_a_plain_start(form, derive):
    y = [derive(each) for each in duals(form)[1]]
    np.testing.assert_array_equal(started(form, y), plain(y))


def test_a_y_that_was_edited_in_place_is_honoured(form):
    y = duals(form)[1]
    y[0][2] = -7
    np.testing.assert_array_equal(user_vectors.dual_arrays(form, started(form, y))[0], y[0])
    y[1][:] = 0
    np.testing.assert_array_equal(started(form, y), plain(y))


def test_the_base_of_an_unrelated_array_is_not_read(form):
    y = list(np.arange(18.0)[:8].reshape(2, 4))
    np.testing.assert_array_equal(started(form, y), plain(y))


def test_hidden_blocks_that_do_not_fit_are_left_out(form):
    other, y = form_of(pp.L2(b=np.ones(4)), [pp.L1(), pp.L1()]), duals(form)[1]
    np.testing.assert_array_equal(started(other, y), np.r_[np.zeros(4), *y])
    flat = np.zeros(other.length)
    assert not user_vectors.fill_dual_blocks(other, flat, user_vectors.dual_blocks(form, duals(form)[0]))
    assert not flat.any()


def test_a_results_own_vectors_are_a_whole_warm_start():
    problem = pdba.Problem(FIT, pp.Sum([pp.Euclidean(0.1), pp.L1(0.1)]))
    result = pdba.solve(problem, tol=1e-9)
    whole, copied = (pdba.solve(problem, result.x, y, tol=1e-6).niter for y in (result.y, result.y.copy()))
    assert whole <= 3 < copied


@pytest.mark.parametrize("name", ["x0", "y0"])
def test_a_masked_start_is_refused_by_name(name):
    start = np.ma.masked_equal([1.0, -9999.0], -9999.0)
    with pytest.raises(ValueError, match=f"{name} has masked entries"):
        pdba.solve(pdba.Problem(pp.L2(), pp.L1(), np.eye(2)), **{name: start})


def test_no_mask_is_dropped_and_no_advice_corrupts_data():
    masked = np.ma.masked_invalid([1.0, np.nan])
    for value in (masked, [masked, masked], [[1.0, np.ma.masked]]):
        with pytest.raises(ValueError, match="x has masked entries"):
            as_floating(value, "x")
    assert as_floating(np.ma.array([1.0, 2.0], mask=False), "x").tolist() == [1, 2]
    with pytest.raises(ValueError, match="x holds NaN") as error:
        as_floating([np.nan], "x")
    assert "nan_to_num" not in str(error.value)


def test_half_spaces_refuse_masks():
    masked, ones = np.ma.masked_equal([1.0, -9999.0], -9999.0), np.ones(2)
    for use in (
        lambda: pdba.HalfSpace.between(ones, masked),
        lambda: pdba.HalfSpace(ones, 0.0).violation(masked),
        lambda: pdba.HalfSpace(masked, 0.0).violation(ones),
        lambda: pdba.project(masked, [pdba.HalfSpace(ones, 0.0)]),
        lambda: pdba.project(ones, [pdba.HalfSpace(ones, np.ma.masked)]),
    ):
        with pytest.raises(ValueError, match="masked entries"):
            use()


@pytest.mark.parametrize("x0", [None, np.zeros(17, complex)])
@pytest.mark.parametrize("inside", [False, True])
def test_an_operator_that_is_only_real_linear_may_have_a_complex_domain(x0, inside):
    L = FFT(32, real=True).H
    terms = (pp.L2(Op=L, b=SINE),) if inside else (pp.L2(b=SINE), L)
    x = pdba.solve(pdba.Problem(pp.L1(0.01), *terms), x0, tol=1e-9).x
    np.testing.assert_allclose(x, -3.99j * np.eye(17)[3], atol=1e-6)


def test_the_same_inside_a_product():
    kept = np.arange(32) % 4 > 0
    L = pl.Restriction(32, np.flatnonzero(kept)) @ FFT(32, real=True).H
    for x0 in (None, np.zeros(17, complex)):
        x = pdba.solve(pdba.Problem(pp.L1(0.01), pp.L2(b=SINE[kept]), L), x0, tol=1e-9).x
        curvature = np.sum(SINE[kept] ** 2) / 16
        np.testing.assert_allclose(x, -1j * (4 - 0.01 / curvature) * np.eye(17)[3], atol=1e-6)


def test_the_imaginary_part_is_found_from_real_data():
    L = [pl.Real(6), pl.Imag(6)]
    x = pdba.solve(pdba.Problem(None, [pp.L2(b=DATA), pp.L2(b=2 * DATA)], L), tol=1e-9).x
    np.testing.assert_allclose(x, (1 + 2j) * DATA, atol=1e-7)


@pytest.mark.parametrize(
    ("g", "L"),
    [
        (pp.L2(b=SINE), FFT(32).H),
        (pp.L2(b=SINE + 50), FFT(32).H),
        (pp.L2(b=SINE + 0j), FFT(32).H),
        (pp.L2(b=1j * SINE**2), FFT(32).H),
        (pp.L1(g=SINE), FFT(32).H),
        (pp.L2(b=SINE, Op=FFT(32).H), None),
        (pp.L2(b=SINE), FFT(32, real=True).H),
    ],
)
def test_a_real_start_that_shuts_out_the_answer_warns(g, L):
    with pytest.warns(pdba.ModellingWarning, match="x0 is real") as caught:
        form = form_of(pp.L1(0.01), g, L, np.zeros(32 if L is None else L.shape[1]))
    assert form.primal[0].dtype == float and caught[0].filename.endswith("forms.py")


def test_a_real_image_behind_a_complex_operator_stays_quiet():
    rng = np.random.default_rng(0)
    image, F = rng.normal(size=32), FFT(32)
    half = pl.Restriction(32, np.arange(1, 12), dtype=complex) @ F
    blur = F.H @ pl.Diagonal(np.fft.fft(rng.random(32)), dtype=complex) @ F
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for f, g, L in [
            (pp.L1(), pp.L2(b=F @ image), F),
            (pp.L1(), pp.L2(b=half @ image + 0.1j * rng.normal(size=11)), half),
            (pp.L2(b=image), pp.L1(), half),
            (pp.L1(), pp.L2(b=image), blur),
            (pp.L1(), pp.L2(b=image), pl.Real(32)),
            (pp.L1(), [pp.L2(b=SINE), pp.Box(-np.inf, np.inf)], [F.H, pl.Identity(32)]),
            (pp.Box(-np.inf, np.inf), pp.L2(b=SINE), F.H),
        ]:
            assert form_of(f, g, L, np.zeros(32)).primal[0].dtype == float


def test_the_check_of_a_real_start_counts_its_products():
    calls, matrix = [], A + 1j * A[::-1]
    L = pl.FunctionOperator(
        lambda x: calls.append("L") or matrix @ x,
        lambda y: calls.append("L*") or matrix.conj().T @ y,
        6,
        4,
        dtype=complex,
    )
    form = form_of(None, pp.L2(b=matrix @ np.ones(4)), L, np.zeros(4))
    assert form.products() == (calls.count("L"), calls.count("L*"))


@pytest.mark.parametrize("backend", ["numpy", "compiled"])
def test_a_box_behind_a_real_fft_bounds_the_real_part(backend):
    b, transform = np.random.default_rng(1).normal(size=8), FFT(8, real=True)
    spectrum = np.fft.rfft(b)
    assert spectrum.real.min() < 0
    result = pdba.solve(pdba.Problem(pp.L2(b=b), pp.Box(lower=0), transform), tol=1e-8, backend=backend)
    expected = np.fft.irfft(np.maximum(spectrum.real, 0) + 1j * spectrum.imag)
    np.testing.assert_allclose(result.x, expected, atol=1e-6)
    assert result.y.dtype == np.float64
