"""Distances from an earlier point, without keeping that point."""

import numpy as np

from ..arrays import inner, noise
from ..backends import Backend

# Blocks up to this length are kept whole. Distances in longer ones are right to a few per cent.
_BINS = 4096


class Landmark:
    """A flat vector as a count sketch: each block folded into a few bins, with random signs."""

    def __init__(self, backend: Backend, point: np.ndarray) -> None:
        self.backend, self.form = backend, backend.form
        self._longest = max(block.span.stop - block.span.start for block in self.form.blocks)
        self._signs = np.copysign(1, noise(_BINS + self._longest // _BINS, point.dtype, seed=6))
        self.sketch = self.sketched(point)

    def sketched(self, point: np.ndarray) -> np.ndarray:
        """The sketch of ``point``, a row for each block."""
        sketch = np.zeros((len(self.form.blocks), min(self._longest, _BINS)))
        for bins, block in zip(sketch, self.form.blocks, strict=True):
            entries = point[block.span]
            if entries.size > _BINS:
                self.backend.fold(entries, self._signs, bins)
            else:
                bins[: entries.size] = entries
        return sketch

    def distances(self, sketch: np.ndarray) -> np.ndarray:
        """How far each block of the point with that sketch is from the landmark."""
        gaps = zip(self.form.blocks, sketch - self.sketch, strict=True)
        return np.sqrt(self.form.team.total(np.array([block.share * inner(gap, gap) for block, gap in gaps])))
