"""Floating-point conventions shared by the proxes: work in double, answer in the caller's type."""

import numpy as np
from numpy.typing import ArrayLike


def as_floating(x: ArrayLike) -> np.ndarray:
    """Return ``x`` itself if it is a floating array, and integers or booleans as float64."""
    x = np.asarray(x)
    if x.dtype.kind in "fc":
        return x
    if x.dtype.kind not in "biu":
        raise TypeError(f"expected an array of numbers, got dtype {x.dtype}")
    return x.astype(np.float64)


def as_double(x: np.ndarray) -> np.ndarray:
    """Return ``x`` as float64 or complex128, without a copy if it is already."""
    return x.astype(np.complex128 if x.dtype.kind == "c" else np.float64, copy=False)


def ratio(numerator: ArrayLike, denominator: np.ndarray) -> np.ndarray:
    """Divide, with a zero denominator read as one: its numerator is zero wherever this is used."""
    return np.asarray(numerator) / np.where(denominator == 0, 1.0, denominator)


def with_magnitudes(x: np.ndarray, magnitudes: np.ndarray) -> np.ndarray:
    """Return numbers with the signs or phases of ``x`` and the given magnitudes."""
    return np.sign(x) * magnitudes
