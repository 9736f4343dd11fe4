"""Distances from an earlier point, without keeping that point."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..arrays import inner, noise
from ..model.standard_form import StandardForm

# Blocks up to this length are kept whole. Distances in longer ones are right to a few per cent.
_BINS = 4096


class Landmark:
    """A flat vector as a count sketch: each block folded into a few bins, with random signs."""

    def __init__(self, form: StandardForm, point: np.ndarray) -> None:
        self.form = form
        folds = max(block.span.stop - block.span.start for block in form.blocks) // _BINS
        self._signs = sliding_window_view(np.copysign(1, noise(_BINS + folds, point.dtype, seed=6)), _BINS)
        self.sketch = self.sketched(point)

    def sketched(self, point: np.ndarray) -> np.ndarray:
        """The sketch of ``point``, a row for each block."""
        longest = max(block.span.stop - block.span.start for block in self.form.blocks)
        sketch = np.zeros((len(self.form.blocks), min(longest, _BINS)))
        for bins, block in zip(sketch, self.form.blocks, strict=True):
            folds, rest = divmod(block.span.stop - block.span.start, _BINS)
            entries = point[block.span]
            if folds:
                folded = entries[: folds * _BINS].reshape(folds, _BINS)
                np.einsum("ij,ij->j", folded, self._signs[:folds], out=bins, dtype=np.float64)
            bins[:rest] += entries[folds * _BINS :] * self._signs[folds, :rest]
        return sketch

    def distances(self, sketch: np.ndarray) -> np.ndarray:
        """How far each block of the point with that sketch is from the landmark."""
        gaps = zip(self.form.blocks, sketch - self.sketch, strict=True)
        return np.sqrt(self.form.team.total(np.array([block.share * inner(gap, gap) for block, gap in gaps])))
