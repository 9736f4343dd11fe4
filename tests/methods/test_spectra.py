"""The fitted spectra, against closed forms and dense matrices."""

import numpy as np
import pylops
import pyproximal as pp
import pytest
import scipy.fft

from pdba_ops.backends.placement import Placement
from pdba_ops.methods.bases import Basis
from pdba_ops.methods.scales import find_scales
from pdba_ops.methods.spectra import PROBES, probe
from tests.backends.tools import form_of
from tests.support.problems import draw

SHAPE = (24, 20)
SIZE = 480


def measured(operators, x0):
    form = form_of([None], [pp.L2() for _ in operators], [[each] for each in operators], [x0], "numpy")
    backend = Placement(None, form.team).backend(form, "numpy", None)
    return backend, find_scales(backend, [None] * len(form.blocks), np.zeros(form.length, form.real_dtype))


def fitted(*operators, x0=None):
    spectra = probe(*measured(operators, np.zeros(operators[0].shape[1]) if x0 is None else x0))
    return spectra, spectra.bases[0], spectra.spectra[0]


def hidden(operator):
    return pylops.FunctionOperator(operator.matvec, operator.rmatvec, *operator.shape)


def laplacian(n):
    return 4 * np.sin(np.pi * np.arange(n) / (2 * n)) ** 2


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("is_periodic", [False, True])
@pytest.mark.parametrize(("grid", "axes"), [((9,), (0,)), ((6, 3, 8), (0, 2)), ((5, 7), (0, 1)), ((3,), ())])
def test_a_basis_is_orthonormal_in_any_units(grid, axes, is_periodic, is_complex):
    basis = Basis(grid, axes, is_periodic, is_complex)
    x = draw(np.random.default_rng(0), np.dtype(complex if is_complex else float), np.prod(grid))
    coefficients = basis.analyse(1e-100 * x, 1e-100)
    assert coefficients.shape == basis.shape
    np.testing.assert_allclose(basis.synthesise(coefficients), x, atol=1e-5)
    assert basis.power(1e100 * x).sum() == pytest.approx(1e200 * np.vdot(x, x).real, rel=1e-5)


@pytest.mark.parametrize("gain", [1e-30, 1.0, 1e30])
def test_a_user_defined_gradient_gets_its_exact_spectrum_on_the_grid_of_the_start(gain):
    _, basis, (found,) = fitted(hidden(gain * pylops.Gradient(SHAPE, kind="forward")), x0=np.zeros(SHAPE))
    assert basis == Basis(SHAPE, (0, 1), False, False) and found.misfit < 1e-5
    exact = np.add.outer(*map(laplacian, SHAPE))
    np.testing.assert_allclose(found.gain / gain**2 * found.diagonal, exact, atol=1e-3)


def test_sampled_frequencies_are_found_in_the_fourier_basis():
    kept = np.random.default_rng(0).random(SIZE) < 0.3
    sampling = pylops.Restriction(SIZE, np.flatnonzero(kept), dtype=complex)
    operator = sampling @ pylops.signalprocessing.FFT2D(SHAPE, norm="ortho")
    spectra, basis, (found,) = fitted(operator, x0=np.zeros(SIZE, complex))
    assert basis == Basis(SHAPE, (0, 1), True, True) and spectra.is_promising
    np.testing.assert_allclose(found.gain * found.diagonal.ravel(), kept, atol=1e-3)


def test_a_blur_with_edges_is_near_its_dense_matrix():
    bell = np.array([1, 4, 6, 4, 1]) / 16
    blur = pylops.signalprocessing.Convolve2D(SHAPE, np.outer(bell, bell), (2, 2))
    spectra, basis, (found, _) = fitted(blur, pylops.Identity(SIZE))
    matrices = [
        (scipy.fft.fft if basis.is_periodic else scipy.fft.dct)(np.eye(n), axis=0, norm="ortho")
        for n in SHAPE
    ]
    transform, dense = np.kron(matrices[0], matrices[1][: basis.shape[1]]), blur.todense()
    rows = transform @ dense.T @ dense
    diagonal = (rows * transform.conj()).sum(axis=1).real
    leaks = (np.abs(rows) ** 2).sum(axis=1) - diagonal**2
    assert np.linalg.norm(found.gain * found.diagonal.ravel() - diagonal) < 0.15 * np.linalg.norm(diagonal)
    assert found.gain**2 * (found.leak**2).sum() == pytest.approx(leaks.sum(), rel=0.5)
    assert spectra.is_promising


def test_batch_axes_and_channels_are_not_transformed():
    shape = (6, 16, 3)
    gains = pylops.Diagonal(np.broadcast_to([1.0, 2.0, 3.0], shape).copy())
    _, basis, (found,) = fitted(pylops.FirstDerivative(shape, axis=1, kind="forward") @ gains)
    assert basis.axes == (1,)
    exact = np.broadcast_to(np.outer(laplacian(16), [1, 4, 9]), shape)
    np.testing.assert_allclose(found.gain * found.diagonal, exact, atol=1e-2)


@pytest.mark.parametrize("name", ["hole", "scattered", "dense"])
def test_operators_that_are_not_shift_invariant_promise_nothing(name):
    rng, known = np.random.default_rng(0), np.ones(SHAPE, bool)
    known[8:16, 8:16] = False
    operator = {
        "hole": pylops.Restriction(SIZE, np.flatnonzero(known)),
        "scattered": pylops.Restriction(SIZE, np.flatnonzero(rng.random(SIZE) < 0.2)),
        "dense": pylops.MatrixMult(rng.standard_normal((200, SIZE))),
    }[name]
    assert not fitted(operator, pylops.Gradient(SHAPE, kind="forward"))[0].is_promising


def test_the_probes_are_counted():
    backend, scales = measured([hidden(pylops.FirstDerivative(SIZE))], np.zeros(SIZE))
    (link,) = backend.form.links
    before = np.array([backend.form.products(), link.map.user_products()])
    probe(backend, scales)
    assert (np.array([backend.form.products(), link.map.user_products()]) - before == PROBES).all()
