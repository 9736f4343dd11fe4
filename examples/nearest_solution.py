"""Move a depot as little as possible: the nearest of many best sites, drawn in the plane.

The total distance to four shops along a street grid is least on a whole rectangle, and the depot must stay
within range of a radio mast. A plain solve ends at some best site, and ``nearest=True`` at the nearest one.
"""

import numpy as np
import pyproximal
from matplotlib.patches import Circle
from support import figures

import pdba_ops as pdba

SHOPS = np.array([[0.0, 1.0], [1.0, 5.0], [5.0, 0.0], [6.0, 4.0]])
MAST, RANGE = np.array([2.0, 1.5]), 2.6
PROBLEM = pdba.Problem(
    pyproximal.EuclideanBall(MAST, RANGE), pyproximal.L1(g=SHOPS.ravel()), np.tile(np.eye(2), (len(SHOPS), 1))
)


def old_sites(count: int) -> np.ndarray:
    angles = 0.5 + 2 * np.pi * np.arange(count) / count
    return np.c_[3 + 4.2 * np.cos(angles), 2.5 + 3.6 * np.sin(angles)]


def relocate(site: np.ndarray) -> pdba.Result:
    return pdba.solve(PROBLEM, x0=site, nearest=True)


def main(size: int = 7) -> None:
    figure, ax = figures.panels(1, width=8, height=5.5)
    east, north = np.meshgrid(np.linspace(-1.5, 7.5, 451), np.linspace(-1.5, 6.5, 401))
    distance = sum(np.abs(east - x) + np.abs(north - y) for x, y in SHOPS)
    best = (distance < distance.min() + 1e-9) & (np.hypot(east - MAST[0], north - MAST[1]) <= RANGE)
    ax.contour(east, north, distance, 10, colors="0.88", linewidths=0.8, zorder=0)
    ax.contourf(east, north, best, [0.5, 1], colors="palegreen")
    ax.fill([], [], "palegreen", label="best sites")
    ax.add_patch(Circle(MAST, RANGE, fill=False, linestyle=":", label="radio range"))
    ax.plot(*SHOPS.T, "ks", label="shops")

    sites = old_sites(size)
    ax.plot(*sites.T, "kx", label="old sites")
    for label, colour, moved in (
        ("solve", "C1", [pdba.solve(PROBLEM, x0=site).x for site in sites]),
        ("solve, nearest=True", "C0", [relocate(site).x for site in sites]),
    ):
        print(f"{label}: the depot moves by {np.linalg.norm(moved - sites, axis=1).round(3)}")
        ax.plot(*np.stack([sites, moved]).transpose(2, 0, 1), color=colour, linewidth=1)
        ax.plot(*np.transpose(moved), "o", color=colour, label=label)
    ax.set(aspect="equal", xlabel="east (km)", ylabel="north (km)")
    figure.legend(loc="outside right center")
    figures.save_for(__file__, figure)


if __name__ == "__main__":
    main()
