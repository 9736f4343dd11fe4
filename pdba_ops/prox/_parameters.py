"""Checks on the parameters of functions, for the constructors here and for the adapters."""

import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index
from numpy.typing import ArrayLike

from ..arrays import has_masked_entries


def present(data: Any, fill: float) -> tuple[Any, np.ndarray | None]:
    """Return data with ``fill`` at the masked entries, and flat flags of those, or None if there are none."""
    if not (np.ma.isMaskedArray(data) and data.mask.any()):
        return data, None
    missing = np.ma.getmaskarray(data)
    return np.where(missing, fill, np.ma.getdata(data)), missing.flatten() if missing.ndim else missing.copy()


def numbers(
    name: str, value: Any, *, real: bool, infinite: bool = False, is_data: bool = False
) -> np.ndarray:
    """Return ``value`` as an array of valid numbers, in its own shape and dtype. It may share its memory."""
    if has_masked_entries(value):
        raise ValueError(
            f"{name} has masked entries, but a mask means missing data and has no meaning here. "
            "Fill them, e.g. with .filled(0)."
        )
    array = np.asarray(value)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must be a number or an array of numbers, got {value!r:.60}.")
    if array.dtype.kind == "c" and real:
        raise TypeError(f"{name} must be real, got {array.dtype}. Pass real numbers.")
    if not np.all(~np.isnan(array) if infinite else np.isfinite(array)):
        fault = "holds NaN" if infinite else "must be finite, but holds NaN or infinity"
        cure = "If those entries are missing, pass numpy.ma.masked_invalid(data)"
        raise ValueError(f"{name} {fault}. {cure if is_data else 'Replace those entries'}.")
    return array


def finite(name: str, value: ArrayLike, *, allow_complex: bool = False, is_data: bool = False) -> np.ndarray:
    """Return a copy of ``value`` in its own dtype: 0-d for a number, and otherwise flat."""
    array = numbers(name, value, real=not allow_complex, is_data=is_data)
    return array.flatten() if array.ndim else array.copy()


def non_negative(name: str, value: ArrayLike, *, is_data: bool = False) -> np.ndarray:
    """Like `finite`, for real values that are zero or more."""
    array = finite(name, value, is_data=is_data)
    if np.any(array < 0):
        raise ValueError(f"{name} must be non-negative, but holds {array.min()}")
    return array


def one_weight_per(item: str, count: int, weight: ArrayLike) -> np.ndarray:
    """Return a non-negative weight that is one number, or one for each of ``count`` items."""
    array = non_negative("weight", weight)
    if array.ndim and array.size != count:
        raise ValueError(f"weight must be one number or one per {item} ({count}), got {array.size}")
    return array


def common_size(**parameters: np.ndarray) -> int | None:
    """Return the size shared by the parameters that are not single numbers, or None if all are."""
    sizes = {name: array.size for name, array in parameters.items() if array.ndim}
    if len(set(sizes.values())) > 1:
        raise ValueError(f"parameters must be numbers or arrays of one size, got sizes {sizes}")
    return next(iter(sizes.values()), None)


def checked_layout(dims: int | Sequence[int] | None, axis: int) -> tuple[tuple[int, ...] | None, int]:
    """Return ``dims`` as a tuple of positive integers, or None, and ``axis`` as an index into it."""
    if dims is None:
        if axis not in (0, -1):
            raise ValueError(f"axis={axis} needs dims: without them the input is one flat vector")
        return None, 0
    try:
        shape = tuple(operator.index(length) for length in np.atleast_1d(dims))
    except TypeError:
        raise TypeError(f"dims must be integers, got {dims!r}") from None
    if not shape or min(shape) < 1:
        raise ValueError(f"dims must be positive, got {dims!r}")
    return shape, normalize_axis_index(axis, len(shape))


def around_axis(dims: tuple[int, ...] | None, axis: int) -> tuple[int, int, int]:
    """Return the 3-D shape whose middle axis runs along the fibres."""
    if dims is None:
        return 1, -1, 1
    return math.prod(dims[:axis]), dims[axis], math.prod(dims[axis + 1 :])
