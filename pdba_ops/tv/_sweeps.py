"""Chambolle and Pock's accelerated primal-dual method, compiled, for isotropic and anisotropic TV."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ._gap import Gap, Progress
from ._grid import Grid
from ._norms import Magnitudes, Norm

# The share of the misfit's strong convexity that the steps rely on.
_ACCELERATION = 0.4
# tau sigma |D|^2. The unaccelerated method converges up to 4/3.
_STEP_PRODUCT = 1.3
# Shorter lines do not fill the vector units.
_SHORTEST_LINE = 32
# Iterations before the first gap, which costs as much as three of them.
_FEWEST = 8


def sweeps(norm: Norm, data: np.ndarray, niter: int, tol: float, single: bool) -> Progress:
    """Iterate, and measure the gap whenever it may have come down to ``tol``.

    With ``single``, the iteration runs in single precision for as long as that makes headway.
    """
    state = _State(norm, data, np.float32 if single else np.float64)
    done, goal, before = 0, min(_FEWEST, niter), math.inf
    while done < niter:
        state.advance(goal - done)
        gap = state.gap()
        yield state.image(), gap
        if done > 100 and gap.total > before * done / goal:
            state.set_precision(np.float64)
        # The gap falls as the square or the cube of the count, as a rule.
        growth = min((gap.total / (tol * gap.objective)) ** 0.4, 3)
        done, goal, before = goal, min(int(goal * max(growth, 1.1)) + _FEWEST // 2, niter), gap.total


class _State:
    """The iterates and the problem, in the layout of the kernels."""

    def __init__(self, norm: Norm, data: np.ndarray, dtype: type[np.floating]) -> None:
        from . import _sweep_kernels

        self.kernels = _sweep_kernels
        grid = replace(norm.grid, channel_axis=None) if isinstance(norm, Magnitudes) else norm.grid
        self.order = _axis_order(grid)
        ordered = data.transpose(self.order)
        self.shape, self.pixels = ordered.shape, grid.size // grid.channels
        # Imaginary parts follow as further channels.
        self.data = (np.stack([ordered.real, ordered.imag]) if data.dtype.kind == "c" else ordered).ravel()
        strides = [math.prod(self.shape[self.order.index(axis) + 1 :]) for axis in grid.axes]
        self.axes = np.column_stack([strides, [grid.dims[axis] for axis in grid.axes]])
        self.scales, self.margin = 1 / np.array(grid.spacing), max(strides)
        self.weights = _line_weights(norm.weights, grid, self.order)
        self.steps = _steps(4 * float(self.scales @ self.scales))
        self.x, self.ahead = self.data.astype(dtype), self.data.astype(dtype)
        self.dual = np.zeros(len(strides) * (self.margin + self.data.size), dtype)
        self.set_precision(dtype)

    def set_precision(self, dtype: type[np.floating]) -> None:
        # Rounding may lengthen a projected dual vector, which must stay feasible.
        terms = len(self.axes) * self.data.size // self.pixels // len(self.weights)
        inside = self.weights * (1 - (2 + terms / 4) * float(np.finfo(dtype).eps))
        arrays = self.x, self.ahead, self.dual, self.data, inside, self.scales
        self.x, self.ahead, self.dual, *self.rounded = (each.astype(dtype, copy=False) for each in arrays)

    def advance(self, count: int) -> None:
        steps = np.fromiter(self.steps, np.dtype((self.x.dtype, 3)), count)
        data, weights, scales = self.rounded
        line = np.empty(self.shape[-1], self.x.dtype)
        self.kernels.iterate(
            data,
            self.x,
            self.ahead,
            self.dual,
            weights,
            self.axes,
            scales,
            self.pixels,
            self.margin,
            line,
            steps,
        )

    def gap(self) -> Gap:
        """The gap for the data as given, in double precision."""
        layout = self.axes, self.scales, self.pixels, self.margin, np.empty(self.shape[-1])
        return Gap(*self.kernels.gap_parts(self.data, self.x, self.dual, self.weights, *layout))

    def image(self) -> np.ndarray:
        parts = self.x.reshape(-1, *self.shape)
        return (parts[0] if len(parts) == 1 else parts[0] + 1j * parts[1]).transpose(np.argsort(self.order))


def _steps(squared_norm: float) -> Iterator[tuple[float, float, float]]:
    """Each iteration's dual step, the share of the way to its target that x moves, and the extrapolation."""
    yield 1 / squared_norm, 1.0, 0.0  # a plain dual gradient step, which nearly settles light weights
    tau = 0.7
    while True:
        theta = 1 / math.sqrt(1 + 2 * _ACCELERATION * tau)
        yield _STEP_PRODUCT / (squared_norm * tau), tau / (1 + tau), theta
        tau *= theta


def _axis_order(grid: Grid) -> list[int]:
    """Channels first, and a long axis last."""
    others = [axis for axis in range(len(grid.dims)) if axis != grid.channel_axis]
    if grid.dims[others[-1]] < _SHORTEST_LINE:
        others.sort(key=grid.dims.__getitem__)
    return others if grid.channel_axis is None else [grid.channel_axis, *others]


def _line_weights(weights: tuple[np.ndarray, ...], grid: Grid, order: list[int]) -> np.ndarray:
    """For each group, a row of weights for every line of a channel, or one row that they share."""
    width = grid.dims[order[-1]]
    if not any(weight.ndim for weight in weights):
        return np.array([np.full((1, width), weight) for weight in weights])
    images = [np.broadcast_to(weight, grid.dims).transpose(order) for weight in weights]
    lines = [image if grid.channel_axis is None else image[0] for image in images]
    return np.array(lines, order="C").reshape(len(weights), -1, width)
