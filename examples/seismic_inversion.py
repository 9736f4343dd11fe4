"""Invert a post-stack seismic section for blocky acoustic impedance, with PyLops' own operator."""

import numpy as np
import pylops
import pyproximal
from pylops.avo.poststack import PoststackLinearModelling
from pylops.utils.wavelets import ricker
from scipy.ndimage import gaussian_filter
from support import figures

import pdba_ops as pdba

NOISE, TRUST, WEIGHT = 0.02, 0.001, 0.004
WAVELET = ricker(0.004 * np.arange(13), f0=25)[0]


def survey(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the log-impedance of folded, faulted layers, a smooth background model and the section."""
    time, trace = np.indices((size, size)) / size
    depth = time + 0.06 * np.sin(5 * trace) - 0.08 * (trace > 0.5 + 0.25 * time)
    impedances = np.array([3.6, 4.5, 4.0, 5.6, 4.7, 6.6, 5.8, 7.4])
    truth = np.log(impedances[np.digitize(depth, [0.12, 0.24, 0.38, 0.5, 0.58, 0.72, 0.84])])
    section = np.random.default_rng(0).normal(modelling(truth.shape) @ truth, NOISE)
    return truth, gaussian_filter(truth, size / 10), section


def modelling(shape: tuple[int, ...]) -> pylops.LinearOperator:
    # Reflectivity is half the derivative of log-impedance.
    return PoststackLinearModelling(WAVELET / 2, nt0=shape[0], spatdims=shape[1], kind="forward")


def invert(section: np.ndarray, background: np.ndarray) -> pdba.Result:
    problem = pdba.Problem(
        pyproximal.L2(b=background.ravel(), sigma=TRUST),  # the low frequencies that the wavelet lacks
        [pyproximal.L2(b=section.ravel()), pyproximal.L21(ndim=2, sigma=WEIGHT)],
        [modelling(section.shape), pylops.Gradient(section.shape, kind="forward")],
    )
    return pdba.solve(problem, x0=background)


def main(size: int = 128) -> None:
    truth, background, section = survey(size)
    result = invert(section, background)
    print(result)
    figure, axes = figures.panels(4)
    figures.show_images(axes, {"Seismic section": section}, cmap="RdBu", vmin=-0.2, vmax=0.2)
    estimates = {"Background": np.exp(background), "Inverted": np.exp(result.x)}
    figures.compare(axes[1:], np.exp(truth), estimates, cmap="viridis", vmin=3.4, vmax=7.6)
    figure.colorbar(axes[3].images[0], shrink=0.8, label="impedance (km/s g/cm³)")
    figures.save_for(__file__, figure)


if __name__ == "__main__":
    main()
