"""Choose the weight of total variation in a deblurring, by the discrepancy principle.

The true image misses the data by the noise. So take the heaviest weight whose misfit is no larger than that.
"""

import numpy as np
import pylops
import pyproximal
from support import figures, images

import pdba_ops as pdba

NOISE = 0.02
WEIGHTS = np.geomspace(0.1, 0.0003, 11)


def photograph(size: int) -> tuple[np.ndarray, pylops.LinearOperator, np.ndarray]:
    """Return the true image, the blur and what a camera sees."""
    truth = images.astronaut((size, size)).mean(axis=2)
    blur = pylops.signalprocessing.Convolve2D(truth.shape, np.full((5, 5), 1 / 25), offset=(2, 2))
    return truth, blur, np.random.default_rng(0).normal(blur @ truth, NOISE)


def deblur(blur: pylops.LinearOperator, data: np.ndarray) -> list[pdba.Result]:
    """Return one result for each weight."""
    operators = dict(fit=blur, tv=pylops.Gradient(data.shape, kind="forward"))

    def make_problem(weight: float) -> pdba.Problem:
        terms = dict(fit=pyproximal.L2(b=data.ravel()), tv=pyproximal.L21(ndim=2, sigma=weight))
        return pdba.Problem(pyproximal.Box(0, 1), terms, operators)

    return pdba.sweep(make_problem, WEIGHTS, x0=data, tol=1e-3)


def choose(results: list[pdba.Result], expected_misfit: float) -> int:
    """The weights fall, and so do the misfits. If none is small enough, the lightest weight comes nearest."""
    fitting = (j for j, result in enumerate(results) if result.values["fit"] <= expected_misfit)
    return next(fitting, len(results) - 1)


def main(size: int = 96) -> None:
    truth, blur, data = photograph(size)
    results = deblur(blur, data)
    expected_misfit = data.size * NOISE**2 / 2
    chosen = choose(results, expected_misfit)
    for j, (weight, result) in enumerate(zip(WEIGHTS, results, strict=False)):
        ratio, snr = result.values["fit"] / expected_misfit, images.snr(truth, result.x)
        print(f"weight {weight:.4f}: misfit {ratio:.2f} of the noise's, {snr:.1f} dB" + " <-" * (j == chosen))

    figure, axes = figures.panels(4)
    figures.compare(axes, truth, {"Data": data, f"Weight {WEIGHTS[chosen]:.2g}": results[chosen].x})
    pdba.plot.l_curve(results, WEIGHTS[: len(results)], "fit", "tv", axes[3])
    axes[3].axvline(expected_misfit, color="k", linestyle=":", label="misfit of the noise")
    axes[3].legend()
    figures.save_for(__file__, figure)


if __name__ == "__main__":
    main()
