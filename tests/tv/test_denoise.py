"""tv.denoise is as accurate as it says by each of its methods, on every kind of image."""

import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pdba_ops import ConvergenceWarning, tv
from pdba_ops.tv import _minimise
from pdba_ops.tv._admm import admm
from pdba_ops.tv._alternating import alternate, axis_terms
from pdba_ops.tv._sweeps import sweeps
from tests.support.tv_oracle import denoised, fibres, magnitudes, pixels

pytestmark = pytest.mark.filterwarnings("error::pdba_ops.ConvergenceWarning", "error::RuntimeWarning")

RNG = np.random.default_rng(0)
SIGNAL, IMAGE, VOLUME = RNG.normal(size=12), RNG.normal(size=(5, 6)), RNG.normal(size=(4, 3, 3))
COMPLEX = IMAGE + 1j * RNG.normal(size=(5, 6))
W, W_COL, W_ROW, MAP = (RNG.uniform(0, 0.8, shape) for shape in [11, (4, 6), (5, 5), (4, 3)])
both_kinds = pytest.mark.parametrize("isotropic", [True, False])


@pytest.fixture(params=["small", "large"])
def any_size(request, monkeypatch):
    """Run a test on the methods for small images, and on those for large ones."""
    if request.param == "large":
        monkeypatch.setattr(_minimise, "_WORTH_COMPILING", 0)


def both_axes(u, first, second):
    return magnitudes(u, (5, 6), 0, first) + magnitudes(u, (5, 6), 1, second)


# The rows of the table in the docs: the data, the arguments after it, and the penalty.
PROX_TV = {
    "tv1_1d": (SIGNAL, {"weight": 0.5}, lambda u: magnitudes(u, (12,), 0, 0.5)),
    "tv1w_1d": (SIGNAL, {"weight": W}, lambda u: magnitudes(u, (12,), 0, W)),
    "tv2_1d": (SIGNAL, {"weight": 0.9, "p": 2}, lambda u: fibres(u, (12,), 0, 0.9, 2)),
    "tvp_1d": (SIGNAL, {"weight": 0.9, "p": 1.5}, lambda u: fibres(u, (12,), 0, 0.9, 1.5)),
    "tv1_2d": (IMAGE, {"weight": 0.3}, lambda u: both_axes(u, 0.3, 0.3)),
    "tv1w_2d": (IMAGE, {"weight": [W_COL, W_ROW]}, lambda u: both_axes(u, W_COL, W_ROW)),
    "tvp_2d": (
        IMAGE,
        {"weight": [0.3, 0.6], "p": [2, 3]},
        lambda u: fibres(u, (5, 6), 0, 0.3, 2) + fibres(u, (5, 6), 1, 0.6, 3),
    ),
    "tvgen": (
        VOLUME,
        {"weight": [0.2, 0.3, 0.4], "axes": [0, 2, 2], "p": [1, 2, 3]},
        lambda u: sum(fibres(u, (4, 3, 3), *each) for each in [(0, 0.2, 1), (2, 0.3, 2), (2, 0.4, 3)]),
    ),
}


@pytest.mark.parametrize(("x", "arguments", "penalty"), PROX_TV.values(), ids=PROX_TV)
def test_each_function_of_prox_tv_matches_cvxpy(x, arguments, penalty):
    assert_allclose(tv.denoise(x, isotropic=False, tol=1e-11, **arguments), denoised(x, penalty), atol=5e-5)


PEER_ARGUMENTS = {
    "tv1_1d": (0.5,),
    "tv1w_1d": (W,),
    "tv2_1d": (0.9,),
    "tvp_1d": (0.9, 1.5),
    "tv1_2d": (0.3,),
    "tv1w_2d": (W_COL, W_ROW),
    "tvp_2d": (0.3, 0.6, 2, 3),
    "tvgen": ([0.2, 0.3, 0.4], [1, 3, 3], [1, 2, 3]),
}


@pytest.mark.parametrize("name", PROX_TV)
def test_the_table_reads_prox_tvs_arguments_rightly(name):
    peer = getattr(pytest.importorskip("prox_tv"), name)
    x, arguments, _ = PROX_TV[name]
    # The peer stops early, but a swapped axis or a squared norm would be off by tenths.
    assert_allclose(tv.denoise(x, isotropic=False, **arguments), peer(x, *PEER_ARGUMENTS[name]), atol=0.02)


LAYOUTS = {
    "grey": (
        IMAGE,
        tv.isotropic((5, 6), 0.4, spacing=(2, 1)),
        lambda u: pixels(u, (5, 6), (0, 1), 0.4, (2, 1)),
    ),
    "complex": (COMPLEX, tv.isotropic((5, 6), 0.4), lambda u: pixels(u, (5, 6), (0, 1), 0.4)),
    "volume": (VOLUME, tv.isotropic((4, 3, 3), 0.3), lambda u: pixels(u, (4, 3, 3), (0, 1, 2), 0.3)),
    "slices": (VOLUME, tv.isotropic((4, 3, 3), 0.3, (2, 1)), lambda u: pixels(u, (4, 3, 3), (1, 2), 0.3)),
    "colour": (
        VOLUME,
        tv.isotropic((4, 3, 3), MAP, channel_axis=1),
        lambda u: pixels(u, (4, 3, 3), (0, 2), MAP, channel=1),
    ),
    "colour signal": (
        IMAGE,
        tv.isotropic((5, 6), 0.9, channel_axis=1),
        lambda u: pixels(u, (5, 6), (0,), 0.9, channel=1),
    ),
    "complex anisotropic": (
        COMPLEX,
        tv.anisotropic((5, 6), [0.2, W_ROW]),
        lambda u: both_axes(u, 0.2, W_ROW),
    ),
    "separable": (
        IMAGE,
        tv.anisotropic((5, 6), [W_COL, 0.6], spacing=(1, 2)),
        lambda u: both_axes(u, W_COL, 0.3),
    ),
    "separable volume": (
        VOLUME,
        tv.anisotropic((4, 3, 3), [0.3, 0.1, 0.2]),
        lambda u: sum(magnitudes(u, (4, 3, 3), *each) for each in enumerate([0.3, 0.1, 0.2])),
    ),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_every_method_reports_a_true_gap_and_closes_it(name):
    data, term, penalty = LAYOUTS[name]
    data = data - data.mean(axis=term._norm.grid.axes, keepdims=True)

    def objective(x):
        return np.sum(np.abs(x - data) ** 2) / 2 + term(x)

    least = objective(denoised(data, penalty))
    methods = [admm(term._norm, data, 200), *(sweeps(term._norm, data, 2000, 1e-6, s) for s in (True, False))]
    if name.startswith("separable"):
        methods.append(alternate(axis_terms(term._norm), data, 100))
    for method in methods:
        for x, gap in method:
            assert gap.objective == pytest.approx(objective(x.astype(data.dtype)), rel=1e-10)
            assert gap.objective - gap.total <= least * (1 + 1e-12)
            if gap.total < 1e-6 * least:
                break
        assert gap.total < 1e-6 * least


@both_kinds
@pytest.mark.parametrize("tol", [None, 5e-7])
def test_a_large_step_shrinks_as_the_formula_says(isotropic, tol):
    # Each half moves by the weight over its width.
    image = np.repeat([[0.0, 1.0]], 20, axis=1).repeat(600, axis=0)
    expected = np.where(image, 1 - 0.5 / 20, 0.5 / 20)
    bound = np.sqrt(2 * (tol or 1e-4) * 0.5 * 600)
    assert np.linalg.norm(tv.denoise(image, 0.5, isotropic=isotropic, tol=tol) - expected) <= bound


@both_kinds
@pytest.mark.parametrize(("scale", "offset"), [(1e-200, 0), (1e-9, 0), (1e9, 0), (1e200, 0), (1, 1e9)])
def test_scale_and_offset_do_not_matter(any_size, isotropic, scale, offset):
    expected = denoised(
        IMAGE, lambda u: pixels(u, (5, 6), (0, 1), 0.3) if isotropic else both_axes(u, 0.3, 0.3)
    )
    x = tv.denoise(scale * IMAGE + offset, scale * 0.3, isotropic=isotropic, tol=2e-6)
    assert np.sum(((x - offset) / scale - expected) ** 2) <= 2e-6 * np.sum(IMAGE**2)


@both_kinds
def test_extreme_weights_give_the_image_or_its_mean(any_size, isotropic):
    untouched = tv.denoise(IMAGE, 0, isotropic=isotropic)
    assert_array_equal(untouched, IMAGE)
    assert not np.shares_memory(untouched, IMAGE)
    for weight in (1e-300, 1e-30, 1e-12):
        assert_allclose(
            tv.denoise(IMAGE, weight, isotropic=isotropic), IMAGE, rtol=0, atol=5 * weight + 1e-14
        )
    for weight in (1e3, 1e30, 1e308):
        x = tv.denoise(VOLUME, weight, isotropic=isotropic, channel_axis=2)
        assert_allclose(x, np.broadcast_to(VOLUME.mean(axis=(0, 1)), x.shape), atol=1e-13)


def test_one_rigid_axis_leaves_a_problem_in_the_other(any_size):
    expected = denoised(IMAGE.mean(axis=0), lambda u: magnitudes(u, (6,), 0, 0.1))
    assert_allclose(
        tv.denoise(IMAGE, [1e30, 0.1], isotropic=False, tol=1e-10), np.tile(expected, (5, 1)), atol=1e-5
    )


@both_kinds
@pytest.mark.parametrize("value", [0.0, 0.1, -7e300])
@pytest.mark.parametrize("shape", [(1,), (1, 1), (7, 1), (3, 7)])
def test_a_constant_image_stays(any_size, isotropic, value, shape):
    assert_allclose(tv.denoise(np.full(shape, value), 1.0, isotropic=isotropic), value, rtol=1e-15)


@both_kinds
def test_types_and_strides_do_not_change_the_answer(any_size, isotropic):
    counts = np.random.default_rng(1).integers(0, 256, (5, 6), np.uint8)
    expected = tv.denoise(counts.astype(float), 20, isotropic=isotropic)
    assert expected.max() > 100
    strided = np.repeat(counts[::-1].astype(float), 2, axis=1)[::-1, ::2]
    strided.flags.writeable = False
    for image in (counts, counts.tolist(), np.asfortranarray(counts), strided, counts.astype(np.float32)):
        x = tv.denoise(image, 20, isotropic=isotropic)
        assert x.dtype == (np.float32 if np.asarray(image).dtype == np.float32 else np.float64)
        assert_allclose(x, expected, rtol=1e-7)
    assert_array_equal(tv.denoise(counts[:, None], 20, isotropic=isotropic)[:, 0], expected)
    turned = tv.denoise((0.6 + 0.8j) * counts.astype(np.complex64), 20, isotropic=isotropic, tol=1e-7)
    assert turned.dtype == np.complex64
    assert_allclose(turned, (0.6 + 0.8j) * tv.denoise(counts, 20, isotropic=isotropic, tol=1e-7), atol=0.1)


@both_kinds
def test_an_unfinished_answer_warns_at_the_caller(any_size, isotropic):
    with pytest.warns(ConvergenceWarning, match="after 2 iterations.*niter") as caught:
        tv.denoise(IMAGE, 0.5, isotropic=isotropic, niter=2)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        ([1.0, np.nan], {}, "image holds NaN"),
        (["a", "b"], {}, "image has dtype"),
        (np.zeros((0, 3)), {}, "image has shape"),
        (3.0, {}, "image has shape"),
        (IMAGE, {"tol": 0}, "tol is 0"),
        (IMAGE, {"niter": 0}, "niter is 0"),
        (IMAGE, {"p": 2}, "isotropic=False"),
        (IMAGE, {"channel_axis": 2}, "channel_axis holds 2"),
    ],
)
def test_bad_arguments_are_named(image, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tv.denoise(image, 1.0, **options)


def test_a_large_image_is_denoised_without_numbas_compiler():
    script = """
import numpy as np
from pdba_ops import tv
image = np.repeat([[0.0, 1.0]], 20, axis=1).repeat(600, axis=0)
for options in ({}, {"isotropic": False}, {"axes": 1}):
    x = tv.denoise(image, 0.5, **options)
    assert np.linalg.norm(x - np.where(image, 1 - 0.5 / 20, 0.5 / 20)) <= np.sqrt(2e-4 * 0.5 * 600)
"""
    command = [sys.executable, "-W", "error::UserWarning", "-c", script]
    subprocess.run(command, env=os.environ | {"NUMBA_DISABLE_JIT": "1"}, check=True)
