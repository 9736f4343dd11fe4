"""Recover the magnitude and phase of an MR image from a third of its k-space lines."""

import numpy as np
import pylops
import pyproximal
from support import figures, images

import pdba_ops as pdba

NOISE, WEIGHT = 0.005, 0.004


def acquire(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the complex image, the k-space lines that are read, and their samples."""
    rng = np.random.default_rng(0)
    down, across = np.indices((size, size)) / size - 0.5
    truth = images.phantom(size) * np.exp(1j * (3 * across + 6 * down**2 - 0.5))
    # Low frequencies hold most of the energy, so they are likelier to be read.
    odds = 1 / (0.02 + np.abs(np.fft.fftfreq(size))) ** 2
    lines = np.sort(rng.choice(size, size // 3, replace=False, p=odds / odds.sum()))
    noise = rng.normal(0, NOISE, (len(lines), size, 2)) @ [1, 1j]
    return truth, lines, np.fft.fft2(truth, norm="ortho")[lines] + noise


def scanner(lines: np.ndarray, size: int) -> pylops.LinearOperator:
    dims = (size, size)
    return pylops.Restriction(dims, lines, axis=0, dtype=complex) @ pylops.signalprocessing.FFT2D(dims)


def reconstruct(lines: np.ndarray, samples: np.ndarray) -> pdba.Result:
    size = samples.shape[1]
    problem = pdba.Problem(
        None,
        dict(fit=pyproximal.L2(b=samples.ravel()), tv=pyproximal.L21(ndim=2, sigma=WEIGHT)),
        dict(fit=scanner(lines, size), tv=pylops.Gradient((size, size), kind="forward", dtype=complex)),
    )
    return pdba.solve(problem, x0=np.zeros((size, size), complex))


def main(size: int = 128) -> None:
    truth, lines, samples = acquire(size)
    result = reconstruct(lines, samples)
    print(result)
    zero_filled = scanner(lines, size).H @ samples
    figure, axes = figures.panels(4)
    figures.compare(axes, truth, {"Zero-filled": zero_filled, "TV": result.x}, vmax=0.6)
    phase = np.ma.masked_where(np.abs(result.x) < 0.05, np.angle(result.x))
    figures.show_images(axes[3:], {"TV: phase": phase}, cmap="twilight", vmin=-np.pi, vmax=np.pi)
    figures.save_for(__file__, figure)


if __name__ == "__main__":
    main()
