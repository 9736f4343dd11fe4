"""Distances from an earlier point, without keeping that point."""

import numpy as np

from ..arrays import noise
from ..backends import Backend
from .equilibration import Factors

# Blocks up to this length are kept whole. Distances in longer ones are right to a few per cent.
_BINS = 4096


class Sketcher:
    """Makes count sketches of flat vectors: each block equilibrated, and folded into bins with random signs."""

    def __init__(self, backend: Backend, factors: Factors) -> None:
        blocks = backend.form.blocks
        lengths = [block.span.stop - block.span.start for block in blocks]
        self._edges = np.cumsum([0, *(min(length, _BINS) for length in lengths)])
        self._shares = np.array([block.share for block in blocks])
        self._weights = [
            None if each is None else np.repeat(each**-0.5, length // each.size)
            for each, length in zip(factors, lengths, strict=True)
        ]
        self._is_copy = max(lengths) <= _BINS and all(each is None for each in factors)
        count = _BINS + max(lengths) // _BINS if max(lengths) > _BINS else 1
        self._signs = np.copysign(1, noise(count, backend.form.real_dtype, seed=6))

    def sketch(self, backend: Backend, point: np.ndarray) -> np.ndarray:
        if self._is_copy:
            return point.astype(np.float64)
        sketch = np.zeros(self._edges[-1])
        for index, (block, weights) in enumerate(zip(backend.form.blocks, self._weights, strict=True)):
            entries = point[block.span] if weights is None else point[block.span] * weights
            bins = sketch[self._edges[index] : self._edges[index + 1]]
            if entries.size > _BINS:
                backend.fold(entries, self._signs, bins)
            else:
                bins[:] = entries
        return sketch

    def distances(self, backend: Backend, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """How far apart the points with these sketches are, in each block."""
        squares = np.add.reduceat((first - second) ** 2, self._edges[:-1])
        return np.sqrt(backend.form.team.total(self._shares * squares))
