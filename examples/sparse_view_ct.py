"""Reconstruct a CT slice from 20 noisy views, with a SciPy sparse matrix as the operator."""

import numpy as np
import pylops
import pyproximal
import scipy.sparse
from support import figures, images

import pdba_ops as pdba

VIEWS, NOISE, WEIGHT = 20, 0.1, 0.2


def projector(size: int) -> scipy.sparse.csr_array:
    """Parallel beams. In each view, a pixel is shared between the two detectors nearest its shadow."""
    detectors = int(np.sqrt(2) * size) + 3
    rows, columns = np.indices((size, size)).reshape(2, -1) - (size - 1) / 2
    pixels = np.arange(size**2)
    views = []
    for angle in (np.arange(VIEWS) + 0.5) * np.pi / VIEWS:
        left, part = np.divmod(columns * np.cos(angle) - rows * np.sin(angle) + (detectors - 1) / 2, 1)
        where = np.r_[left, left + 1].astype(int), np.r_[pixels, pixels]
        views.append(scipy.sparse.csr_array((np.r_[1 - part, part], where), (detectors, size**2)))
    return scipy.sparse.vstack(views)


def scan(size: int) -> tuple[np.ndarray, scipy.sparse.csr_array, np.ndarray]:
    """Return the slice, the projector and the noisy sinogram."""
    truth, beams = images.phantom(size), projector(size)
    return truth, beams, np.random.default_rng(0).normal(beams @ truth.ravel(), NOISE)


def reconstruct(beams: scipy.sparse.csr_array, sinogram: np.ndarray, size: int) -> pdba.Result:
    problem = pdba.Problem(
        pyproximal.Box(lower=0),
        dict(fit=pyproximal.L2(b=sinogram), tv=pyproximal.L21(ndim=2, sigma=WEIGHT)),
        dict(fit=beams, tv=pylops.Gradient((size, size), kind="forward")),
    )
    return pdba.solve(problem, x0=np.zeros((size, size)))


def filtered_back_projection(beams: scipy.sparse.csr_array, sinogram: np.ndarray) -> np.ndarray:
    views = sinogram.reshape(VIEWS, -1)
    padded = 4 * views.shape[1]
    sharpened = np.fft.irfft(np.fft.rfft(views, padded) * np.fft.rfftfreq(padded))[:, : views.shape[1]]
    return np.pi / VIEWS * (beams.T @ sharpened.ravel())


def main(size: int = 128) -> None:
    truth, beams, sinogram = scan(size)
    result = reconstruct(beams, sinogram, size)
    print(result)
    print(
        f"The misfit is {result.values['fit']:.4g}, and the total variation {result.values['tv'] / WEIGHT:.4g}."
    )
    classical = filtered_back_projection(beams, sinogram).reshape(truth.shape)
    figure, axes = figures.panels(3)
    figures.compare(axes, truth, {"Filtered back-projection": classical, "TV": result.x}, vmax=0.6)
    figures.save_for(__file__, figure)


if __name__ == "__main__":
    main()
