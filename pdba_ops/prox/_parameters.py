"""The parameters of the functions here, as flat copies of the right sizes."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.lib.array_utils import normalize_axis_index
from numpy.typing import ArrayLike

from ..checks import lengths, numbers


def finite(name: str, value: ArrayLike, *, allow_complex: bool = False, is_data: bool = False) -> np.ndarray:
    """Return a copy of ``value`` in its own dtype: 0-d for a number, and otherwise flat."""
    array = numbers(value, name, real=not allow_complex, is_data=is_data)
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
    shape = lengths(dims, "dims")
    return shape, normalize_axis_index(axis, len(shape))


def around_axis(dims: tuple[int, ...] | None, axis: int) -> tuple[int, int, int]:
    """Return the 3-D shape whose middle axis runs along the fibres."""
    if dims is None:
        return 1, -1, 1
    return math.prod(dims[:axis]), dims[axis], math.prod(dims[axis + 1 :])
