"""The imaging problems of the suite."""

import numpy as np
import pylops
import scipy.sparse as sps
from numpy.random import Generator
from skimage import data, transform

from .case import Case
from .terms import FREE, Bounds, Term, absolute, equals, groups, squares

SIDE = 48
SHAPE = (SIDE, SIDE)


def shrunk(picture: np.ndarray, side: int = SIDE) -> np.ndarray:
    return transform.resize(picture, (side, side), anti_aliasing=True)


def noisy(clean: np.ndarray, level: float, rng: Generator) -> np.ndarray:
    return clean.ravel() + level * rng.standard_normal(clean.size)


def gradient(shape: tuple[int, ...], dtype: str = "float64") -> pylops.LinearOperator:
    return pylops.Gradient(shape, kind="forward", dtype=dtype)


def difference(shape: tuple[int, ...], axis: int, kind: str = "forward") -> pylops.LinearOperator:
    return pylops.FirstDerivative(shape, axis=axis, kind=kind)


def tv_denoising(fit: Term, start: np.ndarray, weight: float, shape: tuple[int, ...] = SHAPE) -> Case:
    return Case([fit], [groups(len(shape), weight)], [[gradient(shape)]], [start])


def tv_inversion(forward: pylops.LinearOperator, seen: np.ndarray, weight: float, start: np.ndarray) -> Case:
    return Case(
        [Bounds(0.0, 1.0)], [squares(seen), groups(2, weight)], [[forward], [gradient(SHAPE)]], [start]
    )


def colour_inpainting(known: np.ndarray) -> Case:
    photo = shrunk(data.astronaut(), len(known)).transpose(2, 0, 1)
    kept = np.broadcast_to(known, photo.shape)
    mask = pylops.Restriction(photo.size, np.flatnonzero(kept))
    differences = pylops.VStack([difference(photo.shape, axis) for axis in (1, 2)])
    terms = [equals(photo[kept]), groups(6, 0.1)]
    return Case([Bounds(0.0, 1.0)], terms, [[mask], [differences]], [(photo * kept).ravel()])


def inpainting(rng: Generator) -> Case:
    return colour_inpainting(rng.random(SHAPE) < 0.2)


def denoising(rng: Generator, peak: float = 1.0) -> Case:
    seen = peak * noisy(shrunk(data.camera()), 0.1, rng)
    return tv_denoising(squares(seen), seen, 0.1 * peak)


def denoising_255(rng: Generator) -> Case:
    return denoising(rng, peak=255.0)


def deblurring(rng: Generator) -> Case:
    bell = np.exp(-0.5 * (np.arange(-3, 4) / 1.2) ** 2)
    blur = pylops.signalprocessing.Convolve2D(SHAPE, np.outer(bell, bell) / bell.sum() ** 2, offset=(3, 3))
    seen = noisy(blur @ shrunk(data.camera()), 0.01, rng)
    return tv_inversion(blur, seen, 0.002, seen)


def tv_l1(rng: Generator) -> Case:
    photo = shrunk(data.camera()).ravel()
    seen = np.where(rng.random(photo.size) < 0.2, rng.integers(2, size=photo.size), photo)
    return tv_denoising(absolute(data=seen), seen, 0.7)


def projector(views: int, side: int = SIDE) -> sps.csr_matrix:
    """Parallel-beam projections that share each pixel between its two nearest detector bins."""
    bins = int(1.5 * side)
    rows, columns = np.indices((side, side)).reshape(2, -1) - (side - 1) / 2
    pixels = np.tile(np.arange(rows.size), 2)
    blocks = []
    for angle in np.linspace(0, np.pi, views, endpoint=False):
        left, share = np.divmod(rows * np.cos(angle) + columns * np.sin(angle) + bins / 2, 1)
        entries = (np.r_[1 - share, share], (np.r_[left, left + 1].astype(int), pixels))
        blocks.append(sps.csr_matrix(entries, shape=(bins, rows.size)))
    return sps.vstack(blocks).tocsr()


def tomography(rng: Generator) -> Case:
    scanner = pylops.MatrixMult(projector(views=12))
    seen = noisy(scanner @ shrunk(data.shepp_logan_phantom()).ravel(), 0.05, rng)
    return tv_inversion(scanner, seen, 0.1, np.zeros(SIDE**2))


def tgv(rng: Generator) -> Case:
    seen = noisy(shrunk(data.camera()), 0.1, rng)
    down, right = (difference(SHAPE, axis, "backward") for axis in (0, 1))
    nothing, half = pylops.Zero(seen.size), 0.5**0.5
    symmetrised = pylops.Block([[down, nothing], [nothing, right], [half * right, half * down]])
    grid = [[gradient(SHAPE), -1.0 * pylops.Identity(2 * seen.size)], [None, symmetrised]]
    return Case(
        [squares(seen), FREE], [groups(2, 0.1), groups(3, 0.2)], grid, [seen, np.zeros(2 * seen.size)]
    )


def cartoon_texture(rng: Generator) -> Case:
    stripes = 0.1 * np.cos(np.indices(SHAPE).sum(axis=0)) * (np.arange(SIDE) < SIDE // 2)
    seen = noisy(shrunk(data.camera()) + stripes, 0.02, rng)
    waves = pylops.signalprocessing.DCT((seen.size // 8, 8), axes=1)
    grid = [[pylops.Identity(seen.size), waves.H], [gradient(SHAPE), None]]
    return Case([FREE, absolute(0.04)], [squares(seen), groups(2, 0.03)], grid, [seen, np.zeros(seen.size)])


def complex_mri(rng: Generator) -> Case:
    shape = (24, 24)
    image = shrunk(data.shepp_logan_phantom(), shape[0]) * np.exp(1j * np.linspace(0, 2, shape[1]))
    radius = np.hypot(*np.meshgrid(*map(np.fft.fftfreq, shape)))
    sampled = np.flatnonzero(rng.random(shape) < np.exp(-3.5 * radius))
    fourier = pylops.signalprocessing.FFT2D(shape, dtype="complex128")
    scanner = pylops.Restriction(image.size, sampled, dtype="complex128") @ fourier
    seen = noisy(scanner.matvec(image.ravel()), 0.005, rng) + 0.005j * rng.standard_normal(sampled.size)
    grid = [[scanner], [gradient(shape, "complex128")]]
    return Case([absolute(0.001)], [squares(seen), absolute(0.003)], grid, [scanner.rmatvec(seen)])


def denoising_3d(rng: Generator) -> Case:
    shape = (14, 14, 14)
    radius = np.linalg.norm(np.indices(shape) - 6.0, axis=0)
    seen = noisy(0.5 * (radius < 6) + 0.5 * (radius < 3), 0.2, rng)
    return tv_denoising(squares(seen), seen, 0.15, shape)
