"""Small helpers on arrays that every layer needs."""

import math
from typing import Any

import numpy as np

from .errors import NotFiniteError

_CACHE_LINE = 64
_DOUBLE = np.dtype(np.float64)
_LARGEST_HEEDED_BLOCK = 31 * 2**20
_SHORT = 10_000  # BLAS starts no threads below this length


def as_floating(value: Any, name: str) -> np.ndarray:
    """Return a user's array with a dtype that we compute in. It may share the user's memory."""
    refuse_masked(value, name)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is ragged. Pass one array of numbers.") from error
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} has dtype {array.dtype}. Pass an array of numbers.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity. Every entry must be a finite number.")
    return array.astype(working_dtype(is_single(array.dtype), array.dtype.kind == "c"), copy=False)


def refuse_masked(value: Any, name: str) -> None:
    """Refuse an array whose masked entries would be read as numbers."""
    if has_masked_entries(value):
        raise ValueError(
            f"{name} has masked entries, and a mask has no meaning here. "
            "Give them values, e.g. with numpy.ma.filled(array, value)."
        )


def has_masked_entries(value: Any) -> bool:
    """Whether an array, or one in a nested list, has a mask that `numpy.asarray` would drop."""
    if isinstance(value, list | tuple):
        return any(map(has_masked_entries, value))
    return isinstance(value, np.ma.MaskedArray) and bool(np.ma.is_masked(value))


def is_single(dtype: np.dtype) -> bool:
    """Whether ``dtype`` is a floating type no finer than float32."""
    return dtype.kind in "fc" and np.finfo(dtype).bits <= 32


def working_dtype(single: bool, is_complex: bool) -> np.dtype:
    """One of float32, float64, complex64 and complex128."""
    return np.dtype(("F" if single else "D") if is_complex else ("f" if single else "d"))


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
    if x.size < _SHORT and x.dtype.kind == "f" and math.isfinite(np.vdot(x, x)):
        return True
    return bool(np.isfinite(x).all())


def inner(x: np.ndarray, y: np.ndarray) -> float:
    """``Re <x, y>`` of two vectors, summed in float64."""
    if x.size < _SHORT:
        if x.dtype == _DOUBLE:
            return float(x.dot(y))
        if x.dtype.char == "D":
            return np.vdot(x, y).real.item()
    if x.dtype.kind == "c":
        return inner(x.real, y.real) + inner(x.imag, y.imag)
    # Not BLAS: its threads would go on spinning beside the kernels' own.
    return float(np.einsum("i,i->", x, y.real, dtype=np.float64))


def noise(size: int, dtype: np.dtype, seed: int) -> np.ndarray:
    """A seeded vector with entries uniform in [-1, 1], the same in either precision."""
    real = np.finfo(dtype).dtype
    count = size * (2 if dtype.kind == "c" else 1)
    # Raw bits are quick, and stay the same in every NumPy release, which the sketches in checkpoints rely on.
    integers = np.random.PCG64(seed).random_raw(count // 4 + 1).astype("<u8", copy=False).view("<i2")
    return np.multiply(integers[:count], 2.0**-15, dtype=real).view(dtype)


def checked_output(output: Any, size: int, name: str) -> np.ndarray:
    """Return the result of a user's code as a flat, finite array. It may be their buffer: only read it."""
    array = np.asarray(output)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} returned {type(output).__name__}. It must return an array of numbers.")
    if array.shape != (size,):
        if array.size != size:
            raise ValueError(f"{name} returned shape {array.shape}. It must return {size} entries.")
        array = array.reshape(size)
    if not is_finite(array):
        raise NotFiniteError(name)
    return array
