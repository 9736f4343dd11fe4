"""Denoise a depth map without staircases: total generalised variation, a problem in two unknowns.

The unknowns are the image u and a field w of slopes:
minimise |u - noisy|^2 / 2 + EDGES |grad u - w| + BENDS |grad w|.
"""

import numpy as np
import pylops
import pyproximal
from support import figures

import pdba_ops as pdba

NOISE, EDGES, BENDS = 0.05, 0.06, 0.15


def measure(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a pyramid on a ramp, and a noisy measurement of it."""
    down, across = np.indices((size, size)) / size - 0.5
    radius = np.maximum(np.abs(down), np.abs(across))
    truth = np.where(radius < 0.3, 1 - 1.5 * radius, 0.25 + 0.4 * across)
    return truth, np.random.default_rng(0).normal(truth, NOISE)


def denoise(noisy: np.ndarray) -> pdba.Result:
    gradient = pylops.Gradient(noisy.shape, kind="forward")
    problem = pdba.Problem(
        f=dict(u=pyproximal.L2(b=noisy.ravel()), w=None),
        g=dict(edges=pyproximal.L21(ndim=2, sigma=EDGES), bends=pyproximal.L21(ndim=4, sigma=BENDS)),
        L=dict(
            edges=dict(u=gradient, w=-pylops.Identity(2 * noisy.size)),
            bends=dict(w=pylops.BlockDiag([gradient, gradient])),
        ),
    )
    return pdba.solve(problem, x0=dict(u=noisy))


def main(size: int = 128) -> None:
    truth, noisy = measure(size)
    result = denoise(noisy)
    print(result)
    gradient = pylops.Gradient(noisy.shape, kind="forward")
    tv = pdba.Problem(pyproximal.L2(b=noisy.ravel()), pyproximal.L21(ndim=2, sigma=EDGES), gradient)
    estimates = {"Noisy": noisy, "TV": pdba.solve(tv, x0=noisy).x, "TGV": result.x["u"]}
    figure, axes = figures.panels(5, width=3, height=3.1)
    figures.compare(axes, truth, estimates, cmap="turbo")
    for name in ("TV", "TGV"):
        axes[4].plot(estimates[name][size // 2], label=name)
    axes[4].set(title="The middle row", xlabel="column")
    axes[4].legend()
    figures.save_for(__file__, figure)


if __name__ == "__main__":
    main()
