"""Recover a speed from an odometer that shows whole kilometres, with your own operator, prox and memory rule.

Many speeds fit the readings. PDBA tends to the one nearest its start, and a constant start gives the steadiest.
"""

from collections.abc import Callable

import numpy as np
import pylops
import pyproximal
from support import figures

import pdba_ops as pdba
from pdba_ops.plot import convergence


class Odometer(pylops.LinearOperator):
    """An operator needs a product and its adjoint. This one adds up the distance of each minute."""

    def __init__(self, minutes: int) -> None:
        super().__init__(dtype=np.dtype(float), shape=(minutes, minutes))

    def _matvec(self, speed: np.ndarray) -> np.ndarray:
        return speed.cumsum()

    def _rmatvec(self, y: np.ndarray) -> np.ndarray:
        return y[::-1].cumsum()[::-1]


class RoundsDownTo:
    """A term needs only ``prox(x, tau)``. A constraint's prox is the projection, whatever ``tau`` is."""

    def __init__(self, readings: np.ndarray) -> None:
        self.readings = readings

    def prox(self, x: np.ndarray, tau: float) -> np.ndarray:
        return np.clip(x, self.readings, self.readings + 1)


def tightest_cuts(past: pdba.Past) -> list[pdba.HalfSpace]:
    """A memory rule returns half-spaces that hold every solution, such as the old cuts nearest the iterate."""

    def slack(cut: pdba.HalfSpace) -> float:
        return -cut.violation(past.x) / (np.linalg.norm(cut.normal) or 1)

    return sorted(past.remembered, key=slack)[:12]


def drive(minutes: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the true speed in km a minute, and the readings."""
    speed = np.maximum(0.8 + np.sin(2.6 * np.pi * np.arange(minutes) / minutes), 0)
    return speed, np.floor(speed.cumsum())


def steadiest_speed(readings: np.ndarray, memory: str | Callable = tightest_cuts) -> pdba.Result:
    minutes = len(readings)
    problem = pdba.Problem(pyproximal.Box(lower=0), RoundsDownTo(readings), Odometer(minutes))
    solver = pdba.PDBA(problem, memory, gamma=0.1, mu=0.1)
    return solver.solve(x0=np.full(minutes, readings[-1] / minutes), tol=0, niter=100)


def main(size: int = 30) -> None:
    truth, readings = drive(size)
    results = {memory: steadiest_speed(readings, memory) for memory in ("C0", "C1")}
    results["own rule"] = steadiest_speed(readings)
    for name, result in results.items():
        miss = np.abs(result.x.cumsum() - readings - 0.5).max() - 0.5
        print(
            f"{name}: after {result.niter} iterations, the readings are met to {1000 * max(miss, 0):.2g} m."
        )
    figure, (left, right) = figures.panels(2, width=5.5)
    left.plot(60 * np.diff(readings, prepend=0), ".", color="0.6", label="differences of readings")
    left.plot(60 * truth, "k--", label="truth")
    left.plot(60 * results["own rule"].x, "C2", label="steadiest speed")
    left.set(xlabel="minute", ylabel="km/h", ylim=(-5, 170))
    left.legend(loc="upper center", ncols=3, fontsize="small")
    convergence(results, "primal_residual", right, linewidth=0.8)
    figures.save_for(__file__, figure)


if __name__ == "__main__":
    main()
