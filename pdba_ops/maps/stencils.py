"""Finite differences along one axis of an array."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import real_dtype, reals
from .bands import Band, Bands
from .base import CALL, PASS, LinearMap

Taps = list[tuple[int, float]]

_DIFFERENCE = [1.0, -1.0]


class Rule(NamedTuple):
    """``y[i]`` is the sum of ``weight * x[i + offset]`` over the ``taps``, for ``first <= i < stop``."""

    first: int
    stop: int
    taps: Taps


def _transposed(rules: list[Rule], count: int) -> list[Rule]:
    """The rules of the adjoint. They cover the axis."""
    runs = [(first + by, stop + by, -by, weight) for first, stop, taps in rules for by, weight in taps]
    return _covering(runs, count)


def _covering(runs: list[tuple[int, int, int, float]], count: int) -> list[Rule]:
    """Disjoint rules that cover the axis, from taps that each have a range. The longest comes first."""
    edges = sorted({0, count, *(edge for run in runs for edge in run[:2])})
    rules = [
        Rule(first, stop, [(by, weight) for start, end, by, weight in runs if start <= first < end])
        for first, stop in zip(edges, edges[1:], strict=False)
    ]
    return sorted(rules, key=lambda rule: rule.first - rule.stop)


class _Sweep:
    """Applies rules by slices. The first runs over the flat vector, and the others overwrite its edges."""

    def __init__(self, rules: list[Rule], before: int, count: int, after: int) -> None:
        self.shape = (before, count * after)
        self.steps = []
        for index, (first, stop, taps) in enumerate(rules):
            flat = index == 0 or before == 1
            start, end = first * after, (stop + (before - 1) * count if flat else stop) * after
            # With a common factor taken out, most weights are 1 or -1 and need no multiplication.
            factor = min((abs(weight) for _, weight in taps if weight), default=1.0)
            taps = sorted(taps, key=lambda tap: (abs(tap[1]) == factor, -tap[1]))
            spans = [slice(start + by * after, end + by * after) for by in (0, *(by for by, _ in taps))]
            target, *sources = spans if flat else [(slice(None), span) for span in spans]
            self.steps.append((flat, target, sources, [weight / factor for _, weight in taps], factor))
        self.calls = sum(max(len(weights), 1) + (factor != 1) for *_, weights, factor in self.steps)

    def __call__(self, x: np.ndarray, out: np.ndarray) -> None:
        for flat, target, sources, weights, factor in self.steps:
            if not flat and x.ndim == 1:
                x, out = x.reshape(self.shape), out.reshape(self.shape)
            y = out[target]
            if not weights:
                y.fill(0)
                continue
            if weights == _DIFFERENCE:
                np.subtract(x[sources[0]], x[sources[1]], y)
            else:
                np.multiply(x[sources[0]], weights[0], y)
                for k in range(1, len(weights)):
                    y += x[sources[k]] if weights[k] == 1 else weights[k] * x[sources[k]]
            if factor != 1:
                y *= factor


class Stencil(LinearMap):
    """Real taps along one axis, by rules for disjoint ranges of it. Other entries of the image are zero."""

    is_uniform = is_verified = True

    def __init__(self, dims: tuple[int, ...], axis: int, rules: list[Rule], dtype: np.dtype) -> None:
        self.axis, self.rules = axis, [rule for rule in rules if rule.first < rule.stop]
        self.dims: tuple[int, ...] = dims
        size = math.prod(dims)
        self.shape = (size, size)
        self.domain = self.image = dtype
        self._layout = math.prod(dims[:axis]), dims[axis], math.prod(dims[axis + 1 :])
        self.gain = math.hypot(*(weight for _, weight in rules[0].taps))
        entries = sum((stop - first) * len(taps) for first, stop, taps in self.rules)
        counts = [len(rule.taps) for rule in rules]
        self._count_sparse(entries * self.real_shape[0] // dims[axis], max(counts), sum(counts))

    @cached_property
    def _forward(self) -> _Sweep:
        runs = [(first, stop, by, weight) for first, stop, taps in self.rules for by, weight in taps]
        return _Sweep(_covering(runs, self._layout[1]), *self._layout)

    @cached_property
    def _adjoint(self) -> _Sweep:
        return _Sweep(_transposed(self.rules, self._layout[1]), *self._layout)

    def forward(self, x: np.ndarray) -> np.ndarray:
        out = np.empty(self.shape[0], self.image)
        self._forward(x, out)
        return out

    def forward_into(self, x: np.ndarray, out: np.ndarray) -> None:
        self._forward(x, out)

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        out = np.empty(self.shape[0], self.image)
        self._adjoint(y, out)
        return out

    @property
    def cost(self) -> float:
        calls = 2 + self._forward.calls + self._adjoint.calls
        return CALL * calls + 1.5 * PASS * self.matrix_entries

    def magnitudes(self, power: int) -> LinearMap:
        rules = [
            Rule(first, stop, [(by, abs(weight) ** power) for by, weight in taps])
            for first, stop, taps in self.rules or [Rule(0, 0, [])]
        ]
        return Stencil(self.dims, self.axis, rules, real_dtype(self.domain))

    def bands(self) -> Bands:
        _, count, stride = self._layout
        stride *= reals(self.domain)
        bands: Bands = []
        for first, stop, taps in self.rules:
            row, period, width = first * stride, count * stride, (stop - first) * stride
            length = self.real_shape[0] - period + width
            bands += [Band(row, row + by * stride, length, period, width, weight) for by, weight in taps]
        return bands
