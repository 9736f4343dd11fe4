"""Small helpers on arrays that every layer needs."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

_CACHE_LINE = 64
DOUBLE = np.dtype(np.float64)
EPS, TINY = float(np.finfo(DOUBLE).eps), float(np.finfo(DOUBLE).tiny)
_LARGEST_HEEDED_BLOCK = 31 * 2**20
SHORT = 10_000  # BLAS starts no threads below this length


def is_single(dtype: np.dtype) -> bool:
    """Whether ``dtype`` is a floating type no finer than float32."""
    return dtype.kind in "fc" and np.finfo(dtype).bits <= 32


def working_dtype(single: bool, is_complex: bool) -> np.dtype:
    """One of float32, float64, complex64 and complex128."""
    return np.dtype(("F" if single else "D") if is_complex else ("f" if single else "d"))


def real_dtype(dtype: np.dtype) -> np.dtype:
    """The real dtype of the same precision."""
    return np.dtype(dtype.char.lower())


def complex_dtype(dtype: np.dtype) -> np.dtype:
    """The complex dtype of the same precision."""
    return np.dtype(dtype.char.upper())


def reals(dtype: np.dtype) -> int:
    """The number of reals in an entry."""
    return 2 if dtype.kind == "c" else 1


def as_double(x: np.ndarray) -> np.ndarray:
    """Return ``x`` as float64 or complex128, without a copy if it is already."""
    return x.astype(np.complex128 if x.dtype.kind == "c" else np.float64, copy=False)


def per_real(values: Any, dtype: np.dtype) -> Any:
    """Real ``values`` for the entries of a vector of ``dtype``, as values for its reals. One number stays one."""
    return values.repeat(2) if dtype.kind == "c" and np.ndim(values) else values


def real_view(x: np.ndarray) -> np.ndarray:
    """View a contiguous vector as reals, with the two parts of a complex entry side by side."""
    return x.view(x.real.dtype) if x.dtype.kind == "c" else x


def aligned_zeros(size: int, dtype: np.dtype) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    longer = np.zeros(size + _CACHE_LINE // dtype.itemsize, dtype)
    return longer[-longer.ctypes.data % _CACHE_LINE // dtype.itemsize :][:size]


def aligned_copy(x: np.ndarray) -> np.ndarray:
    """A copy of a vector that starts on a cache line."""
    copy = aligned_zeros(x.size, x.dtype)
    copy[:] = x
    return copy


def keep_freed_memory(size: int) -> None:
    """Spare temporaries of up to ``size`` bytes the page faults that can double an operator's time.

    glibc hands freed memory back to the system, except for twice the largest block that it has seen freed.
    """
    np.empty(min(size, _LARGEST_HEEDED_BLOCK), np.uint8)


def is_finite(x: np.ndarray) -> bool:
    """Whether a vector is free of NaN and infinity."""
    if x.size < SHORT and x.dtype.kind == "f" and math.isfinite(np.vdot(x, x)):
        return True
    return bool(np.isfinite(x).all())


def inner(x: np.ndarray, y: np.ndarray) -> float:
    """``Re <x, y>`` of two vectors, summed in float64."""
    if x.size < SHORT:
        if x.dtype == DOUBLE:
            return float(x.dot(y))
        if x.dtype.char == "D":
            return np.vdot(x, y).real.item()
    if x.dtype.kind == "c":
        return inner(x.real, y.real) + inner(x.imag, y.imag)
    # Not BLAS: its threads would go on spinning beside the kernels' own.
    return float(np.einsum("i,i->", x, y.real, dtype=np.float64))


def norm(x: np.ndarray) -> float:
    """The 2-norm of a vector, summed in float64."""
    return math.sqrt(inner(x, x))


def ratio(numerator: ArrayLike, denominator: np.ndarray) -> np.ndarray:
    """Divide, with a zero denominator read as one: its numerator is zero wherever this is used."""
    return np.asarray(numerator) / np.where(denominator == 0, 1.0, denominator)


def noise(size: int, dtype: np.dtype, seed: int) -> np.ndarray:
    """A seeded vector with entries uniform in [-1, 1], the same in either precision."""
    real, count = real_dtype(dtype), size * reals(dtype)
    # Raw bits are quick, and stay the same in every NumPy release, which the sketches in checkpoints rely on.
    integers = np.random.PCG64(seed).random_raw(count // 4 + 1).astype("<u8", copy=False).view("<i2")
    return np.multiply(integers[:count], 2.0**-15, dtype=real).view(dtype)
