"""Test images that ship with scikit-image, and the measure of a restoration."""

import numpy as np
from skimage import data, transform


def fit(image: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Crop the middle of an image to the proportions of ``shape``, and resample it to that size."""
    zoom = min(have / want for have, want in zip(image.shape, shape, strict=False))
    rows, columns = (max(1, round(zoom * want)) for want in shape)
    top, left = (image.shape[0] - rows) // 2, (image.shape[1] - columns) // 2
    return transform.resize(image[top : top + rows, left : left + columns], shape)


def astronaut(shape: tuple[int, int] = (240, 256)) -> np.ndarray:
    """NASA's public-domain portrait of Eileen Collins, as (rows, columns, 3) from 0 to 1."""
    return fit(data.astronaut(), shape)


def phantom(size: int) -> np.ndarray:
    """The Shepp-Logan head phantom, from 0 to 1."""
    return fit(data.shepp_logan_phantom(), (size, size))


def lose_at_random(shape: tuple[int, ...], share: float, seed: int = 0) -> np.ndarray:
    """A mask that is True at this share of the pixels, rounded down."""
    size = shape[0] * shape[1]
    return np.random.default_rng(seed).permutation(size).reshape(shape[:2]) < int(share * size)


def snr(truth: np.ndarray, estimate: np.ndarray) -> float:
    """The signal-to-noise ratio in decibels: ``20 log10(|truth| / |estimate - truth|)``."""
    error = np.linalg.norm(estimate - truth)
    with np.errstate(divide="ignore"):
        return float(20 * np.log10(np.linalg.norm(truth) / error)) if error else np.inf
