"""Each example runs at a small size, and its answer is checked against a model written afresh for cvxpy."""

import importlib
import re
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from PIL import Image
from scipy.signal import convolve2d

EXAMPLES = Path(__file__).parents[2] / "examples"
SMALL_SIZES = {
    "poisson_deblurring": 16,
    "sparse_view_ct": 16,
    "complex_mri": 12,
    "seismic_inversion": 26,
    "tgv_denoising": 12,
    "fused_lasso": 60,
    "nearest_solution": 2,
    "matrix_game": 11,
    "own_parts": 12,
    "choosing_a_weight": 12,
}

pytestmark = pytest.mark.filterwarnings("error::pdba_ops.ConvergenceWarning")


def example(name):
    """Import a script as Python runs it, with its own folder on the path."""
    sys.path.insert(0, str(EXAMPLES))
    try:
        return importlib.import_module(name)
    finally:
        sys.path.remove(str(EXAMPLES))


def differences(x):
    """Forward differences of a matrix, down and across, with zeros at the far edges."""
    down, across = (scipy.sparse.diags([np.r_[-np.ones(n - 1), 0], np.ones(n - 1)], [0, 1]) for n in x.shape)
    return [down @ x, x @ across.T]


def sum_of_lengths(fields):
    return cp.sum(cp.norm(cp.vstack([cp.vec(field, "C") for field in fields]), axis=0))


def minimum(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(solver=cp.CLARABEL)
    assert problem.status == cp.OPTIMAL
    return problem.value


def assert_solves(result, found, unknown, objective, constraints=()):
    assert result.converged
    assert result.objective == pytest.approx(minimum(objective, constraints), rel=1e-3)
    assert np.linalg.norm(found - unknown.value) < 1e-2 * np.linalg.norm(unknown.value - unknown.value.mean())


@pytest.mark.parametrize("name", SMALL_SIZES)
def test_it_ends_in_a_figure(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example(name).main(SMALL_SIZES[name])
    with Image.open(tmp_path / "output" / f"{name}.png") as figure:
        assert np.std(figure.convert("L")) > 10


def test_every_script_is_tested_and_indexed():
    scripts = {path.stem for path in EXAMPLES.glob("*.py")}
    index = (EXAMPLES.parent / "docs" / "examples.md").read_text()
    assert scripts == set(re.findall(r"\.\./examples/(\w+)\.py", index))
    assert set(SMALL_SIZES) <= scripts


def test_poisson_deblurring():
    script = example("poisson_deblurring")
    truth, blur, counts = script.photograph(12)
    matrix = np.array([convolve2d(e.reshape(12, 12), script.SPREAD, "same").ravel() for e in np.eye(144)]).T
    x = cp.Variable(truth.shape, nonneg=True)
    misfit = cp.sum(cp.kl_div(counts.ravel(), matrix @ cp.vec(x, "C") + script.BACKGROUND))
    result = script.deblur(blur, counts)
    assert_solves(result, result.x, x, misfit + script.WEIGHT * sum_of_lengths(differences(x)))


def test_choosing_a_weight():
    script = example("choosing_a_weight")
    truth, blur, data = script.photograph(12)
    matrix = np.array(
        [convolve2d(e.reshape(12, 12), np.ones((5, 5)) / 25, "same").ravel() for e in np.eye(144)]
    ).T
    x, allowed = cp.Variable(truth.shape), 144 * script.NOISE**2 / 2
    fits = cp.sum_squares(matrix @ cp.vec(x, "C") - data.ravel()) / 2 <= allowed
    minimum(sum_of_lengths(differences(x)), [fits, x >= 0, x <= 1])
    # The weight that meets the noise exactly is the inverse of that constraint's multiplier.
    chosen = script.choose(script.deblur(blur, data), allowed)
    assert script.WEIGHTS[chosen] <= 1 / fits.dual_value < script.WEIGHTS[chosen - 1]


def test_sparse_view_ct():
    script = example("sparse_view_ct")
    truth, beams, sinogram = script.scan(16)
    np.testing.assert_allclose((beams @ truth.ravel()).reshape(script.VIEWS, -1).sum(axis=1), truth.sum())
    x = cp.Variable(truth.shape, nonneg=True)
    misfit = cp.sum_squares(beams @ cp.vec(x, "C") - sinogram) / 2
    result = script.reconstruct(beams, sinogram, 16)
    assert_solves(result, result.x, x, misfit + script.WEIGHT * sum_of_lengths(differences(x)))


def test_complex_mri():
    script = example("complex_mri")
    truth, lines, samples = script.acquire(12)
    fourier = np.fft.fft(np.eye(12), norm="ortho")
    x = cp.Variable(truth.shape, complex=True)
    misfit = fourier[lines] @ x @ fourier - samples
    objective = (cp.sum_squares(cp.real(misfit)) + cp.sum_squares(cp.imag(misfit))) / 2
    objective += script.WEIGHT * sum_of_lengths(differences(cp.real(x)) + differences(cp.imag(x)))
    result = script.reconstruct(lines, samples)
    assert_solves(result, result.x, x, objective)


def test_seismic_inversion():
    script = example("seismic_inversion")
    truth, background, section = script.survey(26)
    wavelets = np.array([np.convolve(spike, script.WAVELET, "same") for spike in np.eye(26)]).T
    x = cp.Variable(truth.shape)
    objective = cp.sum_squares(wavelets @ differences(x)[0] / 2 - section) / 2
    objective += script.TRUST / 2 * cp.sum_squares(x - background)
    result = script.invert(section, background)
    assert_solves(result, result.x, x, objective + script.WEIGHT * sum_of_lengths(differences(x)))


def test_tgv_denoising():
    script = example("tgv_denoising")
    _, noisy = script.measure(12)
    u, *slopes = (cp.Variable(noisy.shape) for _ in range(3))
    edges = sum_of_lengths([step - slope for step, slope in zip(differences(u), slopes, strict=True)])
    bends = sum_of_lengths(differences(slopes[0]) + differences(slopes[1]))
    objective = cp.sum_squares(u - noisy) / 2 + script.EDGES * edges + script.BENDS * bends
    result = script.denoise(noisy)
    assert_solves(result, result.x["u"], u, objective)


def test_fused_lasso():
    script = example("fused_lasso")
    _, spectra, responses = script.sample(60)
    x = cp.Variable(60)
    penalty = script.SPARSITY * cp.norm1(x) + script.FUSION * cp.norm1(cp.diff(x))
    result = script.fit(spectra, responses)
    assert_solves(result, result.x, x, cp.sum_squares(spectra @ x - responses) / 2 + penalty)


def test_nearest_solution():
    script = example("nearest_solution")
    # A sum of street distances is least between the two middle coordinates.
    _, low, high, _ = np.sort(script.SHOPS, axis=0)
    x = cp.Variable(2)
    for site in script.old_sites(7):
        minimum(cp.sum_squares(x - site), [low <= x, x <= high, cp.norm(x - script.MAST) <= script.RANGE])
        assert np.linalg.norm(script.relocate(site).x - x.value) < 1e-3 * np.linalg.norm(site - x.value)


@pytest.mark.parametrize("columns", [slice(None), slice(None, None, 3)], ids=["fair", "handicapped"])
def test_matrix_game(columns):
    script = example("matrix_game")
    payoff = script.duel(11)[1][:, columns]
    p, q = np.split(script.equilibrium(payoff).x, [11])
    mix = cp.Variable(len(q), nonneg=True)
    value = minimum(cp.max(payoff @ mix), [cp.sum(mix) == 1])
    assert min(p.min(), q.min()) >= 0
    np.testing.assert_allclose([p.sum(), q.sum()], 1)
    np.testing.assert_allclose([(p @ payoff).min(), (payoff @ q).max()], value, atol=1e-5)


def test_own_parts():
    script = example("own_parts")
    _, readings = script.drive(12)
    x = cp.Variable(12, nonneg=True)
    distance = minimum(
        cp.norm(x - readings[-1] / 12), [readings <= cp.cumsum(x), cp.cumsum(x) <= readings + 1]
    )
    assert np.linalg.norm(script.steadiest_speed(readings).x - x.value) < 1e-3 * distance
