"""3-D total variation problems from pylops-mpi objects, for us and for its own PrimalDual."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pylops
import pylops_mpi
import pyproximal
from mpi4py import MPI
from pylops_mpi.proximal import MPIL2, MPIL21, MPIProxOperator
from scipy.ndimage import correlate1d

import pdba_ops as pdba

WORLD = MPI.COMM_WORLD


@dataclass
class Case:
    """One problem in both forms. The peer takes a single g and the norm of its operator."""

    problem: pdba.Problem
    f: Any
    g: Any
    operator: Any
    norm: float
    x0: pylops_mpi.DistributedArray

    def objective(self, x: pylops_mpi.DistributedArray) -> float:
        """By pylops-mpi's own code. Both solvers keep x inside a box."""
        f = self.f(x)
        return (0.0 if isinstance(f, bool) else f) + self.g(self.operator.matvec(x))


class Pair:
    """Two terms on the two halves of a stack, which pylops-mpi has no class for."""

    def __init__(self, misfit: MPIL2, variation: MPIL21) -> None:
        self.misfit, self.variation = misfit, variation

    def __call__(self, y: Any) -> float:
        return self.misfit(y[0]) + self.variation(y[1])

    def proxdual(self, y: Any, tau: float) -> Any:
        first = y[0].empty_like()
        first[:] = (y[0].local_array - tau * self.misfit.b.local_array) / (1 + tau)
        return pylops_mpi.StackedDistributedArray([first, self.variation.proxdual(y[1], tau)])


def _slab(side: int) -> np.ndarray:
    """This rank's slices of a volume with a ball and a dipping layer."""
    axis = np.linspace(-1, 1, side)
    z, y, x = np.ix_(np.array_split(axis, WORLD.size)[WORLD.rank], axis, axis)
    return 0.2 + 0.4 * (x**2 + y**2 + z**2 < 0.4) + 0.3 * (np.abs(z + 0.3 * x - 0.4 * y) < 0.2)


def _noisy(slab: np.ndarray, level: float) -> pylops_mpi.DistributedArray:
    """The same noise on any number of ranks."""
    side = slab.shape[1]
    for plane, seed in zip(slab, np.array_split(np.arange(side), WORLD.size)[WORLD.rank], strict=True):
        plane += level * np.random.default_rng(seed).standard_normal(plane.shape)
    return pylops_mpi.DistributedArray(
        side**3, local_array=slab.ravel(), local_shapes=WORLD.allgather(slab.size)
    )


def denoising(side: int) -> Case:
    """Every operator and prox has a kernel."""
    b = _noisy(_slab(side), 0.1)
    f, g, gradient = MPIL2(b=b), MPIL21(3, 0.1), pylops_mpi.MPIGradient((side,) * 3, kind="forward")
    return Case(pdba.Problem(f, g, gradient), f, g, gradient, 12**0.5, b.zeros_like())


def deblurring(side: int) -> Case:
    """Each slice is blurred by SciPy, which has no kernel."""
    slab, taps = _slab(side), np.exp(-(np.arange(-4, 5) ** 2) / 4.5)
    shape, taps = slab.shape, taps / taps.sum()

    def blur(x: np.ndarray) -> np.ndarray:
        along_rows = correlate1d(x.reshape(shape), taps, axis=2, mode="constant")
        return correlate1d(along_rows, taps, axis=1, mode="constant").ravel()

    blurring = pylops_mpi.MPIBlockDiag([pylops.FunctionOperator(blur, blur, slab.size, slab.size)])
    b, gradient = _noisy(blur(slab).reshape(shape), 0.02), pylops_mpi.MPIGradient((side,) * 3, kind="forward")
    f, g = MPIProxOperator(pyproximal.Box(0, 1)), (MPIL2(b=b), MPIL21(3, 0.005))
    stack = pylops_mpi.MPIStackedVStack([blurring, gradient])
    return Case(pdba.Problem(f, g, [blurring, gradient]), f, Pair(*g), stack, 13**0.5, b.zeros_like())


CASES = {"denoising": denoising, "deblurring": deblurring}
