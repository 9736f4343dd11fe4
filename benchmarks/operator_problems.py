"""Imaging problems at the sizes that users have. ``build(name)`` gives one."""

from dataclasses import dataclass

import numpy as np
import pylops
from numpy.random import Generator
from pylops.avo.poststack import PoststackLinearModelling
from pylops.utils.wavelets import ricker
from scipy.ndimage import gaussian_filter
from skimage import data

from .cache import OUTPUT, cached
from .suite.case import Case
from .suite.imaging import colour_inpainting, gradient, noisy, projector, shrunk, tv_denoising
from .suite.terms import NOTHING, Bounds, absolute, groups, squares


@dataclass(frozen=True)
class Inversion:
    """``|forward x - seen|^2 / 2 + weight TV(x)``, with x in [0, 1] or else held to ``start`` by ``trust``."""

    forward: pylops.LinearOperator
    seen: np.ndarray
    weight: float
    start: np.ndarray
    trust: float = 0.0

    def case(self, bregman: bool = False) -> Case:
        """With ``bregman``, the variant that splitbregman can solve: anisotropic, and without bounds."""
        start = self.start.ravel()
        f = squares(start, self.trust) if self.trust else NOTHING if bregman else Bounds(0.0, 1.0)
        g = [squares(self.seen), absolute(self.weight) if bregman else groups(2, self.weight)]
        return Case([f], g, [[self.forward], [gradient(self.start.shape)]], [start])


class Scanner(pylops.LinearOperator):
    """A user's own operator: the solver sees only its products."""

    def __init__(self, side: int, views: int) -> None:
        self._rays = projector(views, side)
        self._back = self._rays.T.tocsr()
        super().__init__(dtype=np.dtype(float), shape=self._rays.shape)

    def _matvec(self, x: np.ndarray) -> np.ndarray:
        return self._rays @ x

    def _rmatvec(self, y: np.ndarray) -> np.ndarray:
        return self._back @ y


def deblurring(rng: Generator, side: int = 256) -> Inversion:
    bell = np.exp(-0.5 * (np.arange(-7, 8) / 2.5) ** 2)
    blur = pylops.signalprocessing.Convolve2D((side, side), np.outer(bell, bell) / bell.sum() ** 2, (7, 7))
    seen = noisy(blur @ shrunk(data.camera(), side), 0.002, rng)
    return Inversion(blur, seen, 1e-4, seen.reshape(side, side))


def post_stack(rng: Generator, side: int = 256) -> Inversion:
    """The log-impedance of folded, faulted layers, from a 20 Hz Ricker wavelet at 4 ms and a smooth background."""
    time, trace = np.indices((side, side)) / side
    depth = time + 0.06 * np.sin(5 * trace) - 0.08 * (trace > 0.5 + 0.25 * time)
    impedances = np.array([3.6, 4.5, 4.0, 5.6, 4.7, 6.6, 5.8, 7.4])
    truth = np.log(impedances[np.digitize(depth, [0.12, 0.24, 0.38, 0.5, 0.58, 0.72, 0.84])])
    wavelet = ricker(0.004 * np.arange(21), f0=20)[0]
    modelling = PoststackLinearModelling(wavelet / 2, nt0=side, spatdims=side, kind="forward")
    return Inversion(
        modelling, noisy(modelling @ truth, 0.02, rng), 0.004, gaussian_filter(truth, side / 10), 1e-3
    )


def tomography(rng: Generator, side: int = 128) -> Inversion:
    scanner = Scanner(side, views=60)
    seen = noisy(scanner @ shrunk(data.shepp_logan_phantom(), side).ravel(), 0.2, rng)
    return Inversion(scanner, seen, 1.0, np.zeros((side, side)))


def scattered_inpainting(rng: Generator, side: int = 256) -> Case:
    return colour_inpainting(rng.random((side, side)) < 0.2)


def hole_inpainting(rng: Generator, side: int = 256) -> Case:
    known = np.ones((side, side), bool)
    known[3 * side // 8 : 5 * side // 8, 3 * side // 8 : 5 * side // 8] = False
    return colour_inpainting(known)


def denoising(rng: Generator, side: int = 512) -> Case:
    seen = noisy(shrunk(data.camera(), side), 0.1, rng)
    return tv_denoising(squares(seen), seen, 0.1, (side, side))


INVERSIONS = {builder.__name__: builder for builder in (deblurring, post_stack, tomography)}
BUILDERS = INVERSIONS | {each.__name__: each for each in (scattered_inpainting, hole_inpainting, denoising)}


def pose(name: str, side: int | None = None) -> Inversion | Case:
    rng = np.random.default_rng(list(name.encode()))
    return BUILDERS[name](rng, side) if side else BUILDERS[name](rng)


def build(name: str, side: int | None = None) -> Case:
    posed = pose(name, side)
    return posed.case() if isinstance(posed, Inversion) else posed


def least_value(case: Case) -> float:
    """These are beyond cvxpy, so this is the objective, by the case's own formulas, after a long run of ours."""
    stem = OUTPUT / "operators" / f"{case.fingerprint()}-optimum"
    return cached(stem, lambda: case.objective(case.solve(tol=1e-7, niter=6000).x))
