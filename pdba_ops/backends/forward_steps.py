"""What a cut must add where gradient steps stand in for a prox.

Such steps end at a point that is the exact prox of a nearby argument, ``t + error``. So the cut is the exact one
from a shifted iterate, ``p + error`` or ``v + sigma error``, and has the sums of that cut. It is as valid from the
true iterate, but less deep by its ``shortfall``. The move along its normal has the shift as one more part.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..arrays import inner, real_view
from .sums import CHANGE, DEPTH, RESIDUAL, SUBGRADIENT

if TYPE_CHECKING:
    from .base import Backend


class _Taken(NamedTuple):
    """On reals: the iterate's shift, the steps ``tau`` or ``sigma``, and a dual block's ``b - z``."""

    shift: np.ndarray
    steps: np.ndarray | float
    gap: np.ndarray | None


class ForwardSteps:
    """The blocks whose prox was inexact in the last cut."""

    def __init__(self) -> None:
        self.taken: dict[int, _Taken] = {}

    def prox(self, backend: "Backend", index: int, t: np.ndarray, kept: np.ndarray | None) -> np.ndarray:
        """A block's output for the reals ``t``. A dual block's ``kept`` copy of them gets the error added."""
        block, step, factors = backend.form.blocks[index], backend._steps.item(index), backend._factors[index]
        steps, own = step if factors is None else step * factors, backend._x[block.span]
        start, tau = (own, steps) if kept is None else (t - own / steps, 1 / steps)
        if factors is not None and block.dtype.kind == "c":
            tau = tau[::2]  # type: ignore[index]
        self.taken.pop(index, None)
        last = None if backend.last_points is None else backend.last_points[block.span]
        guess = last if last is not None and last.any() else start
        point, error = block.term.forward_steps(
            t.view(block.dtype), tau, start.view(block.dtype), guess.view(block.dtype), backend.accuracy
        )
        if last is not None:
            last[:] = real_view(point)
        if error is not None:
            error = real_view(error.astype(block.dtype))
            if kept is None:
                self.taken[index] = _Taken(error, steps, None)
            else:
                kept += error
                self.taken[index] = _Taken(steps * error, steps, real_view(point) - start)
        return point

    def correct(self, backend: "Backend", sums: np.ndarray, is_sequential: bool) -> float:
        """Turn the sums and the kept residual into those from the shifted iterate. Return the shortfall."""
        shortfall = 0.0
        for index, (shift, steps, gap) in self.taken.items():
            block, row, step = backend.form.blocks[index], sums[index], backend._steps.item(index)
            factors, span = steps / step, block.span
            if gap is None:
                d = backend._x[span] - backend._next[span] + shift
                gradient = d / steps - backend._ltv[span]
                s = gradient + backend._ltb[span]
                row[CHANGE], row[DEPTH] = inner(d, d / factors), inner(d, s)
                row[RESIDUAL], row[SUBGRADIENT] = inner(s, factors * s), inner(gradient, factors * gradient)
                shortfall += block.share * inner(shift, s if is_sequential else d / steps)
                if backend.kept_residual is not None:
                    backend.kept_residual[span] = s
            else:
                row[DEPTH] = inner(gap, steps * gap)
                row[CHANGE] = step * row[DEPTH]
                if is_sequential:
                    row[RESIDUAL] = row[DEPTH] / step
                shortfall += block.share * inner(shift, gap)
        return shortfall

    def relax(self, backend: "Backend", r: float) -> None:
        """The part of the move that the exact formulas leave out."""
        for index, each in self.taken.items():
            backend.iterate[backend.form.blocks[index].span] -= r * each.shift
