"""Sharpen a blurred image with few photons: a Poisson likelihood with total variation."""

import numpy as np
import pylops
import pyproximal
from scipy.signal.windows import gaussian
from support import figures, images

import pdba_ops as pdba

PEAK, BACKGROUND, WEIGHT = 100.0, 1.0, 0.02
SPREAD = np.outer(gaussian(9, 1.5), gaussian(9, 1.5)) / gaussian(9, 1.5).sum() ** 2


def photograph(size: int) -> tuple[np.ndarray, pylops.LinearOperator, np.ndarray]:
    """Return the true photon rates, the blur and the counts that a camera sees."""
    truth = PEAK * images.astronaut((size, size)).mean(axis=2)
    blur = pylops.signalprocessing.Convolve2D(truth.shape, SPREAD, offset=(4, 4))
    return truth, blur, np.random.default_rng(0).poisson(blur @ truth + BACKGROUND)


def deblur(blur: pylops.LinearOperator, counts: np.ndarray) -> pdba.Result:
    problem = pdba.Problem(
        pyproximal.Box(lower=0),
        [pdba.prox.Poisson(counts.ravel(), BACKGROUND), pyproximal.L21(ndim=2, sigma=WEIGHT)],
        [blur, pylops.Gradient(counts.shape, kind="forward")],
    )
    return pdba.solve(problem, x0=counts)


def main(size: int = 192) -> None:
    truth, blur, counts = photograph(size)
    result = deblur(blur, counts)
    print(result)
    figure, axes = figures.panels(3)
    figures.compare(axes, truth, {"Counts": counts, "Deblurred": result.x}, vmax=PEAK)
    figures.save_for(__file__, figure)


if __name__ == "__main__":
    main()
