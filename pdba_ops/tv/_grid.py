"""Forward differences on a regular grid, as array functions and as stock PyLops operators."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pylops


@dataclass(frozen=True)
class Grid:
    """An array's shape, the axes to take differences along, and the spacing of each.

    Differences have the shape ``(len(axes), *dims)``. The last one of each fibre is zero.
    """

    dims: tuple[int, ...]
    axes: tuple[int, ...]
    spacing: tuple[float, ...]
    channel_axis: int | None = None

    @property
    def size(self) -> int:
        return math.prod(self.dims)

    @property
    def channels(self) -> int:
        return 1 if self.channel_axis is None else self.dims[self.channel_axis]

    def differences(self, x: np.ndarray) -> np.ndarray:
        stack = np.zeros((len(self.axes), *self.dims), x.dtype)
        for layer, axis, step in zip(stack, self.axes, self.spacing, strict=True):
            np.subtract(x[ahead(axis)], x[behind(axis)], out=layer[behind(axis)])
            if step != 1:
                layer /= step
        return stack

    def adjoint(self, stack: np.ndarray) -> np.ndarray:
        """The adjoint of `differences`."""
        x = np.zeros(self.dims, stack.dtype)
        for layer, axis, step in zip(stack, self.axes, self.spacing, strict=True):
            flow = layer[behind(axis)] if step == 1 else layer[behind(axis)] / step
            x[behind(axis)] -= flow
            x[ahead(axis)] += flow
        return x

    def channels_first(self, array: np.ndarray) -> np.ndarray:
        return array if self.channel_axis is None else np.moveaxis(array, self.channel_axis, 0)

    def with_channels_first(self) -> "Grid":
        if self.channel_axis is None:
            return self
        order = [self.channel_axis, *(axis for axis in range(len(self.dims)) if axis != self.channel_axis)]
        return Grid(
            tuple(self.dims[axis] for axis in order), tuple(map(order.index, self.axes)), self.spacing, 0
        )

    def derivative(self, index: int) -> Any:
        """The operator that takes the differences along ``axes[index]``."""
        return pylops.FirstDerivative(self.dims, self.axes[index], self.spacing[index], kind="forward")

    def gradient(self) -> Any:
        """The operator that takes all differences, ordered by axis, channel and pixel, as L21 groups them."""
        if self.channels > 1 and self.channel_axis != 0:
            return pylops.VStack([self._reordered_derivative(index) for index in range(len(self.axes))])
        return pylops.VStack([self.derivative(index) for index in range(len(self.axes))])

    def _reordered_derivative(self, index: int) -> Any:
        # A product with Transpose would have no compiled kernel, but restrictions have one.
        here = np.arange(self.size).reshape(self.dims)
        there, axis = here.copy(), self.axes[index]
        there[behind(axis)] = here[ahead(axis)]
        far, near = (pylops.Restriction(self.size, self.channels_first(at).ravel()) for at in (there, here))
        return (1 / self.spacing[index]) * (far - near)


def ahead(axis: int) -> tuple[slice, ...]:
    """The index of the samples where differences along ``axis`` end."""
    return (slice(None),) * axis + (slice(1, None),)


def behind(axis: int) -> tuple[slice, ...]:
    """The index of the samples where differences along ``axis`` start."""
    return (slice(None),) * axis + (slice(None, -1),)
