"""The norms that total variation takes of a stack of differences."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pylops
import pyproximal

from ..arrays import TINY
from ..prox import PNorm
from ..prox._pieces import Piece
from ._grid import Grid

# For data of unit size, a weight this large already forbids a jump, and sums of it stay finite.
_RIGID = 1e100


@dataclass(frozen=True, eq=False)
class Norm(ABC):
    """A weighted norm of ``grid.differences(x)``. Each weight is 0-d or broadcasts against the grid."""

    grid: Grid
    weights: tuple[np.ndarray, ...]

    @property
    def heaviest(self) -> float:
        return float(max(weight.max() for weight in self.weights))

    @abstractmethod
    def value(self, stack: np.ndarray) -> float: ...

    @abstractmethod
    def project(self, stack: np.ndarray) -> np.ndarray:
        """Project onto the unit ball of the dual norm."""

    @abstractmethod
    def pieces(self) -> list[Piece]:
        """The norm of the differences, as stock proxes behind stock operators."""

    def rescaled(self, factor: float, unit: float) -> Self:
        """Return ``factor`` times this norm for data measured in ``unit``, with a finest spacing of one."""
        finest = min(self.grid.spacing)
        grid = replace(self.grid, spacing=tuple(step / finest for step in self.grid.spacing))
        with np.errstate(over="ignore"):
            weights = tuple(np.minimum(weight / unit * factor / finest, _RIGID) for weight in self.weights)
        return replace(self, grid=grid, weights=weights)


class PixelNorms(Norm):
    """The sum over pixels of the 2-norm over axes and channels, with one array of weights."""

    def _lengths(self, stack: np.ndarray) -> np.ndarray:
        squares = np.square(np.abs(stack) if stack.dtype.kind == "c" else stack).sum(axis=0)
        channel = self.grid.channel_axis
        return np.sqrt(squares if channel is None else squares.sum(axis=channel, keepdims=True))

    def value(self, stack: np.ndarray) -> float:
        return float(np.sum(self.weights[0] * self._lengths(stack)))

    def project(self, stack: np.ndarray) -> np.ndarray:
        return stack * _shrinkage(self._lengths(stack), self.weights[0])

    def pieces(self) -> list[Piece]:
        (weight,), grid = self.weights, self.grid
        if not weight.any():
            return []
        rows, gradient = len(grid.axes) * grid.channels, grid.gradient()
        sigma = pixel_sigma(grid, weight, len(grid.axes))
        if weight.all():
            return [Piece(pyproximal.L21(rows, sigma), gradient)]
        # L21 divides by zero at a zero weight, so those pixels are masked instead.
        mask = pylops.Diagonal(np.sign(sigma))
        return [Piece(pyproximal.L21(rows, np.where(sigma, sigma, weight.max())), mask * gradient)]


class Magnitudes(Norm):
    """The sum of the magnitudes of all differences, with an array of weights for each axis."""

    def value(self, stack: np.ndarray) -> float:
        return float(sum(np.sum(w * np.abs(layer)) for layer, w in zip(stack, self.weights, strict=True)))

    def project(self, stack: np.ndarray) -> np.ndarray:
        layers = zip(stack, self.weights, strict=True)
        return np.stack([layer * _shrinkage(np.abs(layer), weight) for layer, weight in layers])

    def pieces(self) -> list[Piece]:
        grid = self.grid
        if len(grid.dims) == len(grid.axes) == 1 and self.weights[0].ndim == 0:
            # For a real signal this becomes TV1D, whose prox is direct.
            return [Piece(pyproximal.TV(grid.dims, float(self.weights[0]) / grid.spacing[0]))]
        return [
            Piece(pyproximal.L1(_spread(weight, grid.dims)), grid.derivative(index))
            for index, weight in enumerate(self.weights)
            if weight.any()
        ]


@dataclass(frozen=True, eq=False)
class FibreNorms(Norm):
    """The sum over fibres of the p-norm of their differences, with weights and a p for each axis."""

    exponents: tuple[float, ...]

    def _norms(self) -> list[PNorm]:
        dims = self.grid.dims
        return [
            PNorm(p, _spread(weight, (*dims[:axis], 1, *dims[axis + 1 :])), dims, axis)
            for axis, weight, p in zip(self.grid.axes, self.weights, self.exponents, strict=True)
        ]

    def value(self, stack: np.ndarray) -> float:
        return sum(norm(layer) for norm, layer in zip(self._norms(), stack, strict=True))

    def project(self, stack: np.ndarray) -> np.ndarray:
        return np.stack([norm.proxdual(layer, 1.0) for norm, layer in zip(self._norms(), stack, strict=True)])

    def pieces(self) -> list[Piece]:
        pieces = []
        for index, (norm, weight) in enumerate(zip(self._norms(), self.weights, strict=True)):
            function = pyproximal.L1(_spread(weight, self.grid.dims)) if norm.p == 1 else norm
            if weight.any():
                pieces.append(Piece(function, self.grid.derivative(index)))
        return pieces


def pixel_sigma(grid: Grid, weight: np.ndarray, layers: int) -> Any:
    """The ``sigma`` of an L21 that gives each pixel its weight, in ``layers`` arrays with channels first."""
    if weight.ndim == 0:
        return float(weight)
    return np.tile(grid.channels_first(np.broadcast_to(weight, grid.dims)).ravel(), layers)


def _shrinkage(lengths: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """The factor that brings vectors of these lengths within ``radius``."""
    return radius / np.maximum(lengths, np.maximum(radius, TINY))


def _spread(weight: np.ndarray, shape: tuple[int, ...]) -> Any:
    """One number, or a flat array with a weight for each entry of ``shape``."""
    return np.broadcast_to(weight, shape).flatten() if weight.ndim else float(weight)
