"""Checks on what users pass to the builders."""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..prox._parameters import checked_layout, non_negative
from ..settings import number_in
from ._grid import Grid

Dims = int | Sequence[int]
Axes = int | Sequence[int] | None
Numbers = float | Sequence[float]


class Layout:
    """The checked shape, axes and spacing. Its ``grid`` leaves out axes of length one, which never vary."""

    def __init__(
        self, dims: Dims, axes: Axes, channel_axis: int | None, spacing: Numbers, *, repeats: bool = False
    ) -> None:
        shape, _ = checked_layout(dims, 0)
        if shape is None:
            raise TypeError("dims is None. Pass the shape of the array.")
        self.dims = shape
        channel = None if channel_axis is None else self._axis("channel_axis", channel_axis)
        if axes is None:
            self.axes = [axis for axis in range(len(shape)) if axis != channel]
        else:
            self.axes = [self._axis("axes", axis) for axis in np.atleast_1d(axes).tolist()]
        if not self.axes:
            raise ValueError(
                "axes leaves nothing to take differences along. Pass an axis other than channel_axis."
            )
        if channel in self.axes:
            raise ValueError(f"axes holds channel_axis, {channel_axis}. Leave it out of one of the two.")
        if not repeats and len(set(self.axes)) < len(self.axes):
            raise ValueError(f"axes is {axes!r}, with an axis repeated. Name each once.")
        steps = [
            number_in("spacing", step, 0)
            for _, step in self.per_axis("spacing", np.asanyarray(spacing).tolist())
        ]
        self.grid = Grid(shape, tuple(axis for axis in self.axes if shape[axis] > 1), tuple(steps), channel)

    def _axis(self, name: str, axis: Any) -> int:
        count = len(self.dims)
        if isinstance(axis, bool) or not hasattr(axis, "__index__"):
            raise TypeError(f"{name} holds {axis!r}. Pass axes as integers.")
        if not -count <= axis < count:
            raise ValueError(
                f"{name} holds {axis}, but the shape is {self.dims}. Pass {-count} to {count - 1}."
            )
        return operator.index(axis) % count

    def per_axis(self, name: str, value: Any) -> list[tuple[int, Any]]:
        """Pair each axis of the grid with its entry of a list or tuple, or else with the value itself."""
        values = value if isinstance(value, list | tuple) else [value] * len(self.axes)
        if len(values) != len(self.axes):
            also = ", or a NumPy array of weights that vary from place to place" * (name == "weight")
            raise ValueError(
                f"{name} lists {len(values)} entries. Pass one number, or one for each of the axes "
                f"{tuple(self.axes)}{also}."
            )
        return [(axis, each) for axis, each in zip(self.axes, values, strict=True) if self.dims[axis] > 1]

    def weights_across(self, axis: int | None, weight: Any, item: str, name: str = "weight") -> np.ndarray:
        """Return weights that broadcast against ``dims`` and are the same all along ``axis``."""
        array = _weights(name, weight)
        shape = tuple(1 if each == axis else length for each, length in enumerate(self.dims))
        if axis is not None and array.ndim == len(shape) - 1:
            array = np.expand_dims(array, axis)
        if not _fits(array, shape):
            wanted = tuple(length for each, length in enumerate(self.dims) if each != axis)
            raise ValueError(
                f"{name} has shape {np.shape(weight)}. Pass a number, or one per {item}: {wanted}."
            )
        return array

    def weights_along(self, axis: int, weight: Any) -> np.ndarray:
        """Return weights that broadcast against ``dims``, from one per pixel or per difference along ``axis``."""
        array = _weights("weight", weight)
        channel = self.grid.channel_axis
        if channel is not None and array.ndim == len(self.dims) - 1:
            array = np.expand_dims(array, channel)
        if _fits(array, self.dims):
            return array
        shape = tuple(length - (each == axis) for each, length in enumerate(self.dims))
        if not _fits(array, shape):
            raise ValueError(
                f"weight has shape {np.shape(weight)}. Pass a number, one per pixel, {self.dims}, "
                f"or one per difference along axis {axis}, {shape}."
            )
        return np.pad(array, [(0, int(each == axis)) for each in range(array.ndim)], mode="edge")


def _weights(name: str, weight: Any) -> np.ndarray:
    array = non_negative(name, weight).astype(np.float64).reshape(np.shape(weight))
    return array.reshape(()) if array.size == 1 else array


def _fits(array: np.ndarray, shape: tuple[int, ...]) -> bool:
    # NumPy's rule for fewer dimensions would silently pick the last axes.
    matched = array.ndim == len(shape) and all(n in (1, m) for n, m in zip(array.shape, shape, strict=True))
    return array.ndim == 0 or matched
