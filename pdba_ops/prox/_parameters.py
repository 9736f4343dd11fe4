"""Checked private copies of what users pass to a prox's constructor."""

import math
import operator
from collections.abc import Sequence

import numpy as np
from numpy.lib.array_utils import normalize_axis_index
from numpy.typing import ArrayLike


def finite(name: str, value: ArrayLike, *, allow_complex: bool = False) -> np.ndarray:
    """Return a copy of ``value`` in its own dtype: 0-d for a number, and otherwise flat."""
    array = np.array(value, order="C")
    if array.dtype.kind not in ("biufc" if allow_complex else "biuf"):
        kind = "numbers" if allow_complex else "real numbers"
        raise TypeError(f"{name} must hold {kind}, got dtype {array.dtype}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity")
    return array.ravel() if array.ndim else array


def non_negative(name: str, value: ArrayLike) -> np.ndarray:
    """Like `finite`, for real values that are zero or more."""
    array = finite(name, value)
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
