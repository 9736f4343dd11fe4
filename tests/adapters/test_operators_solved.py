"""Whole solves behind operators whose dtypes or attributes mislead."""

import numpy as np
import pylops as pl
import pyproximal as pp
import pytest
from pylops.signalprocessing import FFT, Convolve2D

import pdba_ops as pdba
from tests.maps.checks import columns_of

pytestmark = pytest.mark.parametrize("backend", ["numpy", "compiled"])
WAVE = np.sin(2 * np.pi * 3 * np.arange(32) / 32)
SYNTHESIS = FFT(32, real=True, dtype=float).H


def solved(f, g, operator, backend, tol=1e-9, **options):
    result = pdba.solve(pdba.Problem(f, g, operator), tol=tol, backend=backend, **options)
    assert result.converged
    return result.x


def ridge(matrix, b):
    return np.linalg.solve(np.eye(matrix.shape[1]) + matrix.T @ matrix, matrix.T @ b)


def test_the_spectrum_of_a_real_signal_is_complex(backend):
    x = solved(pp.L1(0.01), pp.L2(b=WAVE), SYNTHESIS, backend)
    np.testing.assert_allclose(x, -3.99j * np.eye(17)[3], atol=1e-7)


@pytest.mark.parametrize("x0", [None, np.zeros(17, complex)])
def test_samples_of_an_inverse_real_fft(x0, backend):
    kept = np.arange(0, 32, 3)
    operator = pl.Restriction(32, kept) @ SYNTHESIS
    x = solved(pp.L2(), pp.L2(b=WAVE[kept]), operator, backend, x0=x0)
    expected = ridge(columns_of(operator.matvec, 17, complex, float), WAVE[kept])
    np.testing.assert_allclose(x, expected.view(complex), atol=1e-7)


def test_a_single_precision_kernel_on_double_data(backend):
    kernel = np.random.default_rng(0).random((3, 3), "f")
    x = solved(pp.L2(), pp.L2(b=WAVE), Convolve2D((4, 8), kernel, (1, 1)), backend, tol=1e-6)
    expected = ridge(Convolve2D((4, 8), kernel.astype(float), (1, 1)).todense(), WAVE)
    np.testing.assert_allclose(x, expected, atol=1e-5)


def test_integer_weights(backend):
    inside = pp.L2(b=np.ones(1), Op=2 * pl.Diagonal(np.uint8([130])))
    np.testing.assert_allclose(solved(pp.L2(), inside, None, backend), 260 / (1 + 260**2), rtol=1e-6)
    weights = pl.Diagonal(np.int16([200]))
    x = solved(pp.L2(), pp.L2(b=np.ones(1)), 1e-4 * (weights @ weights), backend)
    np.testing.assert_allclose(x, 4 / 17, rtol=1e-6)


def test_attributes_that_do_not_describe_the_operator(backend):
    edited = pl.FirstDerivative(4)
    edited.kind = "forward"
    uneven = pl.FirstDerivative((4, 5), axis=1, sampling=np.linspace(1, 2, 4)[:, None])
    for operator, b in ((edited, np.array([0.0, 1, 0, 1])), (uneven, WAVE[:20])):
        matrix = operator.todense()
        expected = np.linalg.solve(np.eye(b.size) + matrix.T @ matrix, b)
        np.testing.assert_allclose(solved(pp.L2(b=b), pp.L2(), operator, backend), expected, atol=1e-7)
