"""Sharpen a 3-D volume that no rank holds whole: least squares with total variation, on pylops-mpi.

mpiexec -n 2 python examples/mpi_deblurring.py
"""

import numpy as np
import pylops
import pylops_mpi
import pyproximal
from mpi4py import MPI
from pylops_mpi.proximal import MPIL2, MPIL21
from scipy.signal.windows import gaussian
from support import figures

import pdba_ops as pdba

WORLD = MPI.COMM_WORLD
NOISE, WEIGHT = 0.05, 0.02
TAPS = gaussian(9, 1.5) / gaussian(9, 1.5).sum()


def my_slices(size: int) -> np.ndarray:
    """The slices that pylops-mpi's derivatives give to this rank."""
    return np.array_split(np.arange(size), WORLD.size)[WORLD.rank]


def phantom(size: int, slices: np.ndarray) -> np.ndarray:
    """Some slices of a ball that holds a cube and a row of thin rods."""
    axis = np.linspace(-1, 1, size)
    z, y, x = np.ix_(axis[slices], axis, axis)
    cube = np.maximum(np.maximum(abs(z), abs(y + 0.3)), abs(x)) < 0.25
    rods = (abs(y - 0.35) < 0.15) & (abs(x) < 0.5) & (np.cos(25 * x) > 0) & (abs(z) < 0.5)
    return 0.3 * (x**2 + y**2 + z**2 < 0.8) + 0.6 * (cube | rods)


def blur_of_slices(shape: tuple[int, ...]) -> pylops.LinearOperator:
    down, across = (pylops.signalprocessing.Convolve1D(shape, TAPS, offset=4, axis=axis) for axis in (1, 2))
    return down @ across


def scan(size: int, slices: np.ndarray) -> np.ndarray:
    """Those slices as the instrument sees them, with the same noise on any number of ranks."""
    truth = phantom(size, slices)
    noise = [np.random.default_rng(each).standard_normal((size, size)) for each in slices]
    return blur_of_slices(truth.shape).matvec(truth.ravel()) + NOISE * np.ravel(noise)


def deblur(size: int, show: bool = False) -> pdba.Result:
    slices = my_slices(size)
    seen = scan(size, slices)
    b = pylops_mpi.DistributedArray(size**3, local_array=seen, local_shapes=WORLD.allgather(seen.size))
    blur = pylops_mpi.MPIBlockDiag([blur_of_slices((slices.size, size, size))])
    gradient = pylops_mpi.MPIGradient((size, size, size), kind="forward")
    problem = pdba.Problem(pyproximal.Box(0, 1), [MPIL2(b=b), MPIL21(ndim=3, sigma=WEIGHT)], [blur, gradient])
    return pdba.solve(problem, x0=b, tol=1e-3, show=show)


def main(size: int = 64) -> None:
    result = deblur(size, show=True)
    slices, middle = my_slices(size), np.array([size // 2])
    if size // 2 in slices:  # the rank that holds the middle slice draws it
        print(result)
        sharp = result.x.local_array.reshape(-1, size, size)[size // 2 - slices[0]]
        figure, axes = figures.panels(3)
        estimates = {"Scan": scan(size, middle).reshape(size, size), "Deblurred": sharp}
        figures.compare(axes, phantom(size, middle)[0], estimates)
        figures.save_for(__file__, figure)


if __name__ == "__main__":
    main()
