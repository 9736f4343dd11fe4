"""Time TV1D against the direct methods of prox_tv, if that is installed.

Run as ``python -m benchmarks.tv1d``. Every time is the best of several calls, allocation included.
"""

import time
from collections.abc import Callable
from functools import partial

import numpy as np

from pdba_ops.prox import TV1D

try:
    import prox_tv
except ImportError:
    prox_tv = None

SAMPLES = 1_000_000
# Its eighth method, projected Newton, is iterative.
PEER_METHODS = [
    "condat",
    "hybridtautstring",
    "classictautstring",
    "linearizedtautstring",
    "kolmogorov",
    "dp",
    "condattautstring",
]
QUADRATIC_METHODS = {"condat", "linearizedtautstring"}

Denoiser = Callable[[], np.ndarray]


def milliseconds(denoise: Denoiser, repeats: int = 3) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        denoise()
        times.append(time.perf_counter() - start)
    return 1e3 * min(times)


def signals(rng: np.random.Generator) -> dict[str, np.ndarray]:
    noise = rng.normal(size=SAMPLES)
    return {
        "noise": noise,
        "noisy steps": np.repeat(3 * rng.normal(size=SAMPLES // 1000), 1000) + noise,
        "random walk": np.cumsum(noise),
        "noisy sine": np.sin(np.arange(SAMPLES) / 5000) + 0.1 * noise,
    }


def slow_ramp(size: int) -> np.ndarray:
    """Return a signal on which, at weight 1, a scan finds each jump only from far beyond it."""
    ramp = np.arange(size) * (4.0 / size**2)
    ramp[0], ramp[-1] = -1.0, ramp[-1] + 1.0
    return ramp


def peer_methods(x: np.ndarray, weight: float, skip: set[str]) -> dict[str, Denoiser]:
    return {
        name: partial(prox_tv.tv1_1d, x, weight, method=name) for name in PEER_METHODS if name not in skip
    }


def print_row(case: str, x: np.ndarray, ours: Denoiser, peers: Callable[[], dict[str, Denoiser]]) -> None:
    answer = ours()
    if prox_tv is None:
        print(f"| {case} | {milliseconds(ours):.1f} | | | | |")
        return
    methods = peers()
    finalists = sorted(methods, key=lambda name: milliseconds(methods[name], repeats=1))[:2]
    best, name = min((milliseconds(methods[name]), name) for name in finalists)
    own = milliseconds(ours)
    gap = np.abs(answer - methods[name]()).max() / np.abs(x).max()
    print(f"| {case} | {own:.1f} | {best:.1f} | {name} | {best / own:.1f} | {gap:.0e} |")


def main() -> None:
    rng = np.random.default_rng(0)
    print("| Signal, weight | TV1D, ms | prox_tv, ms | Its best method | Speed-up | Difference |")
    print("|---|---|---|---|---|---|")
    cases = signals(rng)
    for name, x in cases.items():
        for weight in (0.1, 1.0, 10.0, 100.0):
            ours = partial(TV1D(weight).prox, x, 1.0)
            print_row(f"{name}, {weight:g}", x, ours, partial(peer_methods, x, weight, set()))

    x, weights = cases["noisy steps"], rng.uniform(0, 4, SAMPLES - 1)
    ours = partial(TV1D(weights).prox, x, 1.0)
    print_row("noisy steps, 0 to 4", x, ours, lambda: {"tv1w_1d": partial(prox_tv.tv1w_1d, x, weights)})

    for size in (SAMPLES // 100, SAMPLES // 10, SAMPLES):
        ramp = slow_ramp(size)
        ours = partial(TV1D(1.0).prox, ramp, 1.0)
        print_row(f"ramp of {size:,}, 1", ramp, ours, partial(peer_methods, ramp, 1.0, QUADRATIC_METHODS))

    print()
    for axis in (0, 1):
        ours = partial(TV1D(1.0, (1000, 1000), axis).prox, cases["noise"], 1.0)
        print(f"1000 x 1000 noise along axis {axis}: {milliseconds(ours):.1f} ms")


if __name__ == "__main__":
    main()
