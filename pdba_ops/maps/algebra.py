"""Multiples, products, sums and stacks of maps."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import real_dtype, reals
from .assembly import dense_sum, sparse_sum
from .bands import MOST_BANDS, Band, Bands, band_product, matrix_band, shifted
from .base import BUILD_CALL, BUILD_ENTRY, CALL, PASS, SPARSE_ENTRY, UNIFORM_RATIO, LinearMap, Picked, busiest
from .entrywise import Diagonal, RealPart

_MOST_BAND_PAIRS = 16
_MOST_MULTIPLIED_ENTRIES = 2**22

Placed = tuple[int, int, LinearMap]


class Scaled(LinearMap):
    """A real multiple of a map."""

    def __init__(self, inner: LinearMap, factor: float) -> None:
        self.inner, self.factor = inner, factor
        self.shape, self.domain, self.image, self.dims = inner.shape, inner.domain, inner.image, inner.dims
        self._take_traits(inner)
        self.gain, self.fill = abs(factor) * inner.gain, inner.fill

    def forward(self, x: np.ndarray) -> np.ndarray:
        return self.factor * self.inner.forward(x)

    def forward_into(self, x: np.ndarray, out: np.ndarray) -> None:
        np.multiply(self.inner.forward(x), self.factor, out)

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return self.factor * self.inner.adjoint(y)

    @property
    def cost(self) -> float:
        return self.inner.cost + 2 * CALL + PASS * sum(self.real_shape)

    def magnitudes(self, power: int) -> LinearMap | None:
        inner = self.inner.magnitudes(power)
        return None if inner is None else scaled(inner, abs(self.factor) ** power)

    def matrix(self) -> Any:
        return self.factor * self.inner.matrix()

    def bands(self) -> Bands | None:
        bands = self.inner.bands()
        return None if bands is None else [replace(band, scale=band.scale * self.factor) for band in bands]

    def _rows(self, start: int, stop: int) -> LinearMap | None:
        inner = self.inner.rows(slice(start, stop))
        return None if inner is None else scaled(inner, self.factor)

    def selection(self) -> Picked | None:
        picked = self.inner.selection()
        return None if picked is None else (picked[0], self.factor * picked[1])

    def user_products(self) -> tuple[int, int]:
        return self.inner.user_products()


class Product(LinearMap):
    """``outer @ inner``."""

    def __init__(self, outer: LinearMap, inner: LinearMap) -> None:
        self.outer, self.inner = outer, inner
        self.shape, self.domain, self.image = (outer.shape[0], inner.shape[1]), inner.domain, outer.image
        self.dims = inner.dims or (outer.dims if inner.shape[0] == inner.shape[1] else None)
        self._take_traits(outer, inner)
        self.gain = outer.gain * inner.gain
        if math.isfinite(self.matrix_cost):
            rows, columns = self.real_shape
            self.fill = (
                min(max(outer.fill[0], 1) * max(inner.fill[0], 1), columns),
                min(max(outer.fill[1], 1) * max(inner.fill[1], 1), rows),
            )
            multiplications = min(
                outer.matrix_entries * min(inner.fill[0], columns),
                inner.matrix_entries * min(outer.fill[1], rows),
            )
            self.matrix_entries = min(multiplications, rows * columns)
            self.matrix_cost += (
                BUILD_CALL + SPARSE_ENTRY * multiplications + BUILD_ENTRY * self.matrix_entries
            )

    def forward(self, x: np.ndarray) -> np.ndarray:
        return self.outer.forward(self.inner.forward(x))

    def forward_into(self, x: np.ndarray, out: np.ndarray) -> None:
        self.outer.forward_into(self.inner.forward(x), out)

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return self.inner.adjoint(self.outer.adjoint(y))

    @property
    def cost(self) -> float:
        return self.outer.cost + self.inner.cost

    def magnitudes(self, power: int) -> LinearMap | None:
        outer, inner = self.outer.magnitudes(power), self.inner.magnitudes(power)
        return None if outer is None or inner is None else compose(outer, inner)

    def matrix(self) -> Any:
        return self.outer.matrix() @ self.inner.matrix()

    def bands(self) -> Bands | None:
        outer, inner = self.outer.bands(), self.inner.bands()
        if outer is None or inner is None:
            return None
        left, right = ([band for band in bands if isinstance(band, Band)] for bands in (outer, inner))
        few = min(len(left), len(right)) <= 1 or len(left) * len(right) <= _MOST_BAND_PAIRS
        if few and len(left) + len(right) == len(outer) + len(inner):
            dtype = real_dtype(self.domain)
            return [
                band for first in right for second in left if (band := band_product(second, first, dtype))
            ]
        # Multiplying out must not make much more work than the two factors are.
        most = 2 * (self.outer.matrix_entries + self.inner.matrix_entries) + self.cost / 2
        if self.matrix_entries <= min(most, _MOST_MULTIPLIED_ENTRIES):
            return [matrix_band(self.matrix())]
        return None

    def _rows(self, start: int, stop: int) -> LinearMap | None:
        part = slice(start, stop)
        if isinstance(self.outer, Diagonal) and (inner := self.inner.rows(part)):
            return compose(Diagonal(self.outer.weights[part], self.image), inner)
        if self.inner.selection() and (outer := self.outer.rows(part)):
            return compose(outer, self.inner)
        return None

    def selection(self) -> Picked | None:
        outer, inner = self.outer.selection(), self.inner.selection()
        if outer is None or inner is None:
            return None
        gains = inner[1][outer[0]] if np.ndim(inner[1]) else inner[1]
        return np.arange(self.shape[1])[inner[0]][outer[0]], outer[1] * gains

    def user_products(self) -> tuple[int, int]:
        return busiest(self.outer, self.inner)


class Stack(LinearMap):
    """The sum of maps that each start at some row and column. Without any, it is zero."""

    def __init__(
        self, shape: tuple[int, int], domain: np.dtype, image: np.dtype, parts: Sequence[Placed]
    ) -> None:
        self.shape, self.domain, self.image, self.parts = shape, domain, image, list(parts)
        maps = [part for _, _, part in parts]
        self._take_traits(*maps)
        self.dims = next((part.dims for part in maps if part.dims and part.shape[1] == shape[1]), None)
        self.gain = max((part.gain for part in maps), default=0.0)
        self.is_uniform &= all(part.gain == 0 or part.gain * UNIFORM_RATIO >= self.gain for part in maps)
        self._places = [
            (slice(row, row + part.shape[0]), slice(column, column + part.shape[1]), part)
            for row, column, part in parts
        ]
        edges = [0, *(edge for rows, _, _ in self._places for edge in (rows.start, rows.stop)), shape[0]]
        self._tiles_rows = edges[::2] == edges[1::2]
        widest = [part.fill[0] for part in maps]
        self.fill = (max(widest) if self._tiles_rows else sum(widest), sum(part.fill[1] for part in maps))
        self.matrix_cost += BUILD_CALL + BUILD_ENTRY * self.matrix_entries

    def forward(self, x: np.ndarray) -> np.ndarray:
        out = np.empty(self.shape[0], self.image)
        self.forward_into(x, out)
        return out

    def forward_into(self, x: np.ndarray, out: np.ndarray) -> None:
        if self._tiles_rows:
            for rows, columns, part in self._places:
                part.forward_into(x[columns], out[rows])
            return
        out.fill(0)
        for rows, columns, part in self._places:
            target = out[rows]
            target += part.forward(x[columns])

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        out = np.zeros(self.shape[1], self.domain)
        for rows, columns, part in self._places:
            target = out[columns]
            target += part.adjoint(y[rows])
        return out

    @cached_property
    def cost(self) -> float:
        return 2 * CALL + sum(part.cost + 3 * CALL + PASS * sum(part.real_shape) for _, _, part in self.parts)

    def magnitudes(self, power: int) -> LinearMap | None:
        parts = []
        for row, column, part in self.parts:
            if (magnitudes := part.magnitudes(power)) is None:
                return None
            parts.append((row, column, magnitudes))
        return stack(self.shape, real_dtype(self.domain), real_dtype(self.image), parts)

    def matrix(self) -> Any:
        down, across = reals(self.image), reals(self.domain)
        blocks = [(row * down, column * across, part.matrix()) for row, column, part in self.parts]
        dense_entries = sum(block.size for _, _, block in blocks if isinstance(block, np.ndarray))
        is_full = 3 * dense_entries > 2 * math.prod(self.real_shape)
        return (dense_sum if is_full else sparse_sum)(self.real_shape, blocks)

    def bands(self) -> Bands | None:
        bands: Bands = []
        for row, column, part in self.parts:
            if (own := part.bands()) is None:
                return None
            bands += shifted(own, row * reals(self.image), column * reals(self.domain))
        if len(bands) <= MOST_BANDS:
            return bands
        return [matrix_band(self.matrix())] if self.matrix_entries <= _MOST_MULTIPLIED_ENTRIES else None

    @cached_property
    def _row_ranges(self) -> np.ndarray:
        return np.array([(rows.start, rows.stop) for rows, _, _ in self._places]).reshape(-1, 2).T

    def _rows(self, start: int, stop: int) -> LinearMap | None:
        starts, stops = self._row_ranges
        parts = []
        for index in np.flatnonzero((starts < stop) & (stops > start)):
            row, column, part = self.parts[index]
            if (kept := part.rows(slice(max(start - row, 0), stop - row))) is None:
                return None
            parts.append((max(row - start, 0), column, kept))
        return stack((stop - start, self.shape[1]), self.domain, self.image, parts)

    def user_products(self) -> tuple[int, int]:
        return busiest(*(part for _, _, part in self.parts))


def scaled(inner: LinearMap, factor: complex) -> LinearMap:
    """``factor * inner``. A complex factor makes the image complex."""
    factor = complex(factor)
    if factor.imag:
        turn = Diagonal(np.full(inner.shape[0], factor), inner.image)
        return compose(turn, cast(inner, inner.domain, turn.domain))
    if isinstance(inner, Scaled):
        return scaled(inner.inner, factor * inner.factor)
    return inner if factor == 1 else Scaled(inner, factor.real)


def compose(outer: LinearMap, inner: LinearMap) -> LinearMap:
    """``outer @ inner``. Between a real and a complex end goes the real part, or its adjoint."""
    if outer.domain != inner.image:
        inner = cast(inner, inner.domain, outer.domain)
    if outer.is_identity or inner.is_identity:
        return inner if outer.is_identity else outer
    if isinstance(outer, Diagonal) and isinstance(inner, Diagonal):
        return Diagonal(outer.weights * inner.weights, inner.domain)
    return Product(outer, inner)


def stack(shape: tuple[int, int], domain: np.dtype, image: np.dtype, parts: Sequence[Placed]) -> LinearMap:
    """The sum of maps, each given with its first row and column."""
    flat: list[Placed] = []
    for row, column, part in parts:
        part = cast(part, domain, image)
        nested = part.parts if isinstance(part, Stack) else [(0, 0, part)]
        flat += [(row + down, column + across, each) for down, across, each in nested]
    if len(flat) == 1 and flat[0][2].shape == shape:
        return flat[0][2]
    return Stack(shape, domain, image, flat)


def cast(inner: LinearMap, domain: np.dtype, image: np.dtype) -> LinearMap:
    """The map between other dtypes of its precision: real vectors are made complex, or real parts taken."""
    if real_dtype(domain) != real_dtype(inner.domain) or real_dtype(image) != real_dtype(inner.image):
        raise TypeError(f"A map from {inner.domain} to {inner.image} cannot serve from {domain} to {image}.")
    if domain != inner.domain:
        real_part = RealPart(inner.shape[1], domain)
        inner = compose(inner, real_part if domain.kind == "c" else real_part.H)
    if image != inner.image:
        real_part = RealPart(inner.shape[0], image)
        inner = compose(real_part.H if image.kind == "c" else real_part, inner)
    return inner
