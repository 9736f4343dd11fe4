"""Checks on the arrays that users pass in, and that their code returns."""

import operator
from typing import Any

import numpy as np

from .arrays import is_finite, is_single, working_dtype
from .errors import NotFiniteError


def has_masked_entries(value: Any) -> bool:
    """Whether an array, or one in a nested list, has a mask that `numpy.asarray` would drop."""
    if isinstance(value, list | tuple):
        return any(map(has_masked_entries, value))
    return isinstance(value, np.ma.MaskedArray) and bool(np.ma.is_masked(value))


def refuse_masked(value: Any, name: str) -> None:
    """Refuse an array whose masked entries would be read as numbers."""
    if has_masked_entries(value):
        raise ValueError(
            f"{name} has masked entries, but a mask means missing data and has no meaning here. "
            "Give them values, e.g. with numpy.ma.filled(array, 0)."
        )


def present(data: Any, fill: float) -> tuple[Any, np.ndarray | None]:
    """Return data with ``fill`` at the masked entries, and flat flags of those, or None if there are none."""
    if not (np.ma.isMaskedArray(data) and data.mask.any()):
        return data, None
    missing = np.ma.getmaskarray(data)
    return np.where(missing, fill, np.ma.getdata(data)), missing.flatten() if missing.ndim else missing.copy()


def numbers(
    value: Any, name: str, *, real: bool = False, infinite: bool = False, is_data: bool = False
) -> np.ndarray:
    """Return ``value`` as an array of valid numbers, in its own shape and dtype. It may share its memory."""
    refuse_masked(value, name)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is ragged. Pass one array of numbers.") from error
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} has dtype {array.dtype}, but must be a number or an array of numbers.")
    if array.dtype.kind == "c" and real:
        raise TypeError(f"{name} must be real, got {array.dtype}. Pass real numbers.")
    if not (~np.isnan(array) if infinite else np.isfinite(array)).all():
        cure = "If those entries are missing, pass numpy.ma.masked_invalid(data)"
        fault = "holds NaN" if infinite else "holds NaN or infinity, and must be finite"
        raise ValueError(f"{name} {fault}. {cure if is_data else 'Replace those entries'}.")
    return array


def as_floating(value: Any, name: str, is_data: bool = False) -> np.ndarray:
    """Return `numbers` with a dtype that we compute in."""
    array = numbers(value, name, is_data=is_data)
    return array.astype(working_dtype(is_single(array.dtype), array.dtype.kind == "c"), copy=False)


def lengths(value: Any, name: str) -> tuple[int, ...]:
    """Return one positive integer, or several, as a tuple."""
    try:
        found = tuple(operator.index(length) for length in np.atleast_1d(value))
    except TypeError:
        raise TypeError(f"{name} must be made of positive integers, got {value!r}.") from None
    if not found or min(found) < 1:
        raise ValueError(f"{name} must be made of positive integers, got {value!r}.")
    return found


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
