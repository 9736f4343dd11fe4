"""Twenty weights, warm-started and cold: ``python -m benchmarks.sweep``."""

from collections.abc import Callable

import numpy as np
import pylops
import pyproximal as pp
from skimage import data, transform

import pdba_ops as pdba

from .tables import row, table
from .timing import hardware, median_seconds

Family = tuple[Callable[[float], pdba.Problem], np.ndarray]


def lasso(rng: np.random.Generator) -> Family:
    """500x1000, from half of the weight that gives zero down to 0.005 of it."""
    A = rng.standard_normal((500, 1000))
    b = A[:, :50] @ rng.standard_normal(50) + rng.standard_normal(500)
    weights = np.abs(A.T @ b).max() * np.geomspace(0.5, 0.005, 20)
    return lambda weight: pdba.Problem(pp.L1(weight), pp.L2(b=b), A), weights


def deblurring(rng: np.random.Generator) -> Family:
    """128x128 behind a Gaussian of 1.5 pixels, with TV weights from 0.01 down to 0.0001."""
    image, bell = transform.resize(data.camera(), (128, 128)), np.exp(-0.5 * (np.arange(-4, 5) / 1.5) ** 2)
    blur = pylops.signalprocessing.Convolve2D(image.shape, np.outer(bell, bell) / bell.sum() ** 2, (4, 4))
    seen = blur @ image.ravel() + 0.01 * rng.standard_normal(image.size)
    L = [blur, pylops.Gradient(image.shape, kind="forward")]
    weights = np.geomspace(1e-2, 1e-4, 20)
    return lambda weight: pdba.Problem(pp.Box(0, 1), [pp.L2(b=seen), pp.L21(2, weight)], L), weights


def compare(name: str, make: Callable[[float], pdba.Problem], weights: np.ndarray) -> None:
    ways = {
        "cold": lambda: [pdba.solve(make(weight)) for weight in weights],
        "warm": lambda: pdba.sweep(make, weights),
    }
    cold, warm = (way() for way in ways.values())
    if not all(result.converged for result in cold + warm):
        raise RuntimeError(f"A solve of {name} did not converge.")
    seconds = median_seconds(ways, rounds=3)
    counts = (sum(result.niter for result in results) for results in (cold, warm))
    row(name, *counts, seconds["cold"], seconds["warm"], seconds["warm"] / seconds["cold"])


if __name__ == "__main__":
    print(hardware())
    table("Problem", "Iterations, cold", "`sweep`", "Seconds, cold", "`sweep`", "Share of the cold time")
    for family in (lasso, deblurring):
        compare(family.__name__, *family(np.random.default_rng(0)))
