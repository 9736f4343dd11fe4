"""tv.denoise takes masked entries for missing data."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pdba_ops import ConvergenceWarning, tv
from tests.support.tv_oracle import fibres, magnitudes, pixels

pytestmark = pytest.mark.filterwarnings("error::pdba_ops.ConvergenceWarning", "error::RuntimeWarning")

RNG = np.random.default_rng(0)
IMAGE, VOLUME = RNG.normal(size=(5, 6)), RNG.normal(size=(4, 3, 3))
MASK = RNG.random(IMAGE.shape) < 0.3
GAPPY = np.ma.array(np.where(MASK, np.nan, IMAGE), mask=MASK)


def grey(u, weight=0.4):
    return pixels(u, (5, 6), (0, 1), weight)


def excess(x, image, penalty):
    """The relative error of the objective at x."""
    known = np.flatnonzero(~np.ma.getmaskarray(image))
    u = cp.Variable(image.size, complex=np.iscomplexobj(image))
    objective = cp.sum_squares(u[known] - image.compressed()) / 2 + penalty(u)
    least = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    u.value = x.ravel().astype(image.dtype)
    return objective.value / least - 1


CASES = {
    "signal": (IMAGE.ravel(), {}, lambda u: magnitudes(u, (30,), 0, 0.4)),
    "grey": (IMAGE, {}, grey),
    "complex": (IMAGE + 1j * IMAGE[::-1], {}, grey),
    "anisotropic": (
        IMAGE,
        {"isotropic": False, "spacing": (1, 2)},
        lambda u: magnitudes(u, (5, 6), 0, 0.4) + magnitudes(u, (5, 6), 1, 0.2),
    ),
    "fibres": (IMAGE, {"isotropic": False, "p": 2, "axes": 1}, lambda u: fibres(u, (5, 6), 1, 0.4, 2)),
    "colour": (VOLUME, {"channel_axis": 1}, lambda u: pixels(u, (4, 3, 3), (0, 2), 0.4, channel=1)),
}


@pytest.mark.parametrize(("data", "options", "penalty"), CASES.values(), ids=CASES)
def test_the_misfit_leaves_masked_entries_out(data, options, penalty):
    mask = np.random.default_rng(1).random(data.shape) < 0.3
    image = np.ma.array(np.where(mask, -9999, data), mask=mask)
    x = tv.denoise(image, 0.4, tol=1e-6, **options)
    assert type(x) is np.ndarray and x.shape == data.shape
    assert abs(excess(x, image, penalty)) < 1e-5
    assert_array_equal(image.data, np.where(mask, -9999, data))
    assert_array_equal(image.mask, mask)


def test_a_fill_value_is_not_fitted():
    assert_allclose(tv.denoise(np.ma.masked_equal([1, 1, -9999, 1, 1], -9999), 0.1), 1, rtol=1e-15)


def test_the_advice_for_nan_works():
    heights = [1900, 1900, np.nan, 1900]
    with pytest.raises(ValueError, match=r"numpy\.ma\.masked_invalid"):
        tv.denoise(heights, 0.1)
    assert_allclose(tv.denoise(np.ma.masked_invalid(heights), 0.1), 1900, rtol=1e-15)


@pytest.mark.parametrize(("scale", "offset"), [(1e-200, 0), (1e-9, 0), (1e200, 0), (1, 1e9)])
def test_scale_and_offset_do_not_matter(scale, offset):
    x = tv.denoise(scale * GAPPY + offset, scale * 0.4)
    assert excess((x - offset) / scale, GAPPY, grey) < 3e-4


def test_single_precision_is_kept():
    image = (GAPPY + 290).astype(np.float32)
    x = tv.denoise(image, 0.4)
    assert x.dtype == np.float32
    assert excess(x - 290.0, image.astype(float) - 290, grey) < 3e-4


@pytest.mark.parametrize("weight", [1e-300, 1e-12, 1e-6])
def test_a_tiny_weight_keeps_the_data_and_still_fills_the_gaps(weight):
    u = cp.Variable(IMAGE.size)
    least = cp.Problem(cp.Minimize(grey(u, 1)), [u[~MASK.ravel()] == IMAGE[~MASK]]).solve(cp.CLARABEL)
    x = tv.denoise(GAPPY, weight)
    assert_allclose(x[~MASK], IMAGE[~MASK], rtol=0, atol=5 * weight + 1e-14)
    assert tv.isotropic(IMAGE.shape)(x) == pytest.approx(least, rel=3e-4)


@pytest.mark.parametrize("weight", [1e3, 1e308])
def test_a_heavy_weight_gives_the_mean_of_what_is_known(weight):
    assert_allclose(tv.denoise(GAPPY, weight), GAPPY.mean(), rtol=1e-13)


@pytest.mark.parametrize("heavy", [1e2, 1e5])
def test_heavy_weights_beside_free_jumps(heavy):
    weight = heavy * (np.indices(IMAGE.shape).sum(axis=0) % 4 > 0)
    x = tv.denoise(GAPPY, weight)
    assert excess(x, GAPPY, lambda u: grey(u, weight)) < 1e-3


def test_what_no_data_reach_gets_the_mean():
    stack = np.ma.masked_invalid([[0, 0, 4, 4], [np.nan] * 4])
    assert_allclose(tv.denoise(stack, 1, axes=1, tol=1e-8), [[0.5, 0.5, 3.5, 3.5], [2] * 4], atol=1e-6)
    assert_allclose(tv.denoise(GAPPY, 0), GAPPY.filled(GAPPY.mean()), rtol=1e-13)


def test_an_empty_mask_changes_nothing():
    assert_array_equal(tv.denoise(np.ma.array(IMAGE, mask=False), 0.4), tv.denoise(IMAGE, 0.4))


def test_an_unfinished_answer_warns_at_the_caller():
    with pytest.warns(ConvergenceWarning, match="niter") as caught:
        tv.denoise(GAPPY, 0.4, niter=2)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tv.denoise(np.ma.masked_all(4), 1), "image is masked everywhere"),
        (lambda: tv.denoise(np.ma.array([np.nan, 1, 2], mask=[0, 1, 0]), 1), "image holds NaN"),
        (lambda: tv.denoise(list(GAPPY), 1), r"numpy\.ma\.stack"),
        (lambda: tv.denoise(IMAGE, abs(GAPPY)), "weight has masked entries"),
        (lambda: tv.denoise(IMAGE, [1, abs(GAPPY)], isotropic=False), "weight has masked entries"),
        (lambda: tv.tgv(IMAGE.shape, 1, abs(GAPPY)), "second has masked entries"),
        (lambda: tv.denoise(IMAGE, 1, spacing=np.ma.array([1, 2], mask=[0, 1])), "spacing"),
    ],
)
def test_masks_without_a_meaning_are_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
