"""Time tv.denoise against scikit-image and, if it is installed, prox_tv, at equal accuracy.

Run as ``python -m benchmarks.denoise [isotropic | anisotropic]``. Each peer runs with its defaults. Its
objective's error, against a far more accurate answer, is then our ``tol``. Everything uses one thread.
"""

import argparse
from collections.abc import Callable
from functools import partial

import numpy as np
from skimage import data
from skimage.restoration import denoise_tv_chambolle

from pdba_ops import tv

from .timing import hardware, median_seconds

try:
    from prox_tv import tv1_2d
except ImportError:
    tv1_2d = None

NOISE = 0.1
WEIGHTS = (0.01, 0.03, 0.1, 0.3)
PEERS = {"isotropic": denoise_tv_chambolle, "anisotropic": tv1_2d}


def objective(x: np.ndarray, image: np.ndarray, weight: float, isotropic: bool) -> float:
    down, across = np.diff(x, axis=0, append=x[-1:]), np.diff(x, axis=1, append=x[:, -1:])
    lengths = np.hypot(down, across) if isotropic else np.abs(down) + np.abs(across)
    return np.sum((x - image) ** 2) / 2 + weight * lengths.sum()


def compare(image: np.ndarray, weight: float, isotropic: bool, peer: Callable[..., np.ndarray]) -> str:
    """Return a row of the table."""
    value = partial(objective, image=image, weight=weight, isotropic=isotropic)
    ours, theirs = partial(tv.denoise, image, weight, isotropic=isotropic), partial(peer, image, weight)
    by_default, reached = value(ours()), value(theirs())
    # Any error in this minimum understates the peer's error, and so makes our task harder.
    least = min(by_default, value(ours(tol=abs(reached / by_default - 1) / 50)))
    tol = reached / least - 1
    seconds = median_seconds({"peer": theirs, "equal": partial(ours, tol=tol), "default": ours}, rounds=3)
    peer_ms, equal_ms, default_ms = (1e3 * each for each in seconds.values())
    return (
        f"| {weight:g} | {peer_ms:.0f} | {tol:.1e} | {equal_ms:.1f} | {value(ours(tol=tol)) / least - 1:.1e} "
        f"| {peer_ms / equal_ms:.1f} | {default_ms:.0f} | {'yes' if by_default <= reached else 'no'} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", nargs="?", choices=list(PEERS), help="by default, both")
    parser.add_argument("--weights", nargs="+", type=float, default=WEIGHTS)
    arguments = parser.parse_args()
    image = np.random.default_rng(0).normal(data.camera() / 255, NOISE)
    print(hardware())
    for kind in [arguments.kind] if arguments.kind else PEERS:
        peer = PEERS[kind]
        if peer is None:
            print(f"\n{kind}: skipped, as prox_tv is not installed")
            continue
        print(f"\n{kind}, against {peer.__name__}\n")
        print(
            "| Weight | Peer, ms | Its error | Ours, ms | Our error | Speed-up | Default tol, ms | As accurate |"
        )
        print("|---" * 8 + "|")
        for weight in arguments.weights:
            print(compare(image, weight, kind == "isotropic", peer), flush=True)


if __name__ == "__main__":
    main()
