"""A second look at the scales, from a point near the solution.

Data may lie on a trend, or on the image of any large vector, which no look at the data alone can tell from
their variation. Near the solution it shows: every argument is much nearer its data than the scales say.
"""

import numpy as np

from ..backends import Backend
from ..model.form import Form
from ..terms.base import Parameter
from .lengths import Ruler
from .scales import Scales
from .start import FAR
from .state import Stateful

# A point is near the solution once the dual blocks' relative residuals are under this.
_NEAR = 1e-2
# Lengths are corrected if they are this many times too long, at two looks that agree within this factor.
# The misfit of an exact fit keeps falling, and says nothing of the scales.
_NOTABLE, _AGREEMENT = 100.0, 2.0
# A bound this many lengths away is idle.
_IDLE = 1000.0
_ROUNDING_ERRORS = 1000


class Remeasuring(Stateful):
    """Follows the ratio of each block's distance from its data to its length."""

    saved = "last", "is_done"

    def __init__(self, form: Form) -> None:
        self.last, self.is_done = np.zeros(len(form.blocks)), False

    def look(self, backend: Backend, scales: Scales, relative: np.ndarray) -> Scales | None:
        """Better scales, if the output shows any. ``relative`` has its residuals. It costs at most one product."""
        form = backend.form
        if self.is_done or relative[len(form.primal) :].max(initial=0.0) > _NEAR:
            return None
        ruler = Ruler(backend, scales.factors)
        with np.errstate(all="ignore"):
            last, self.last = self.last, _ratios(ruler, scales)
        is_steady = (self.last <= _AGREEMENT * last) & (last <= _AGREEMENT * self.last)
        is_too_long = is_steady & (self.last < 1 / _NOTABLE)
        if not is_too_long.any():
            self.is_done = bool(is_steady.all())
            return None
        return scales.shortened(ruler, np.where(is_too_long, self.last, 1.0))


def _ratios(ruler: Ruler, scales: Scales) -> np.ndarray:
    """The largest ratio among connected blocks. Bounds without a cost count only where nothing else does."""
    form, graph = ruler.form, scales.graph
    x = [block.view(ruler.backend.output) for block in form.primal]
    from_data, from_bounds, sizes = np.zeros((3, len(form.blocks)))
    images = ruler.images(x)
    for index, block in reversed(list(enumerate(form.blocks))):
        z, term = images.pop() if images else x[index].copy(), block.term
        sizes[index] = ruler.length(index, z)
        if not ruler.largest(index, term.width()):  # an equation is met whatever the scales
            continue
        if (anchor := term.anchor()) is not None:
            stretch = _stretch(ruler, index, z, anchor)
            z -= anchor
            z[np.isnan(z)] = 0
            from_data[index] = stretch * ruler.length(index, z)
        elif term.has_constraint:
            lower, upper = term.bounds()
            slack = np.minimum(z.real - lower, np.subtract(upper, z.real, out=z.real), out=z.real)
            slack[np.isinf(slack)] = 0
            from_bounds[index] = ruler.length(index, slack)
    from_bounds[from_bounds > _IDLE * scales.length] = 0
    from_data += from_bounds * (scales.energy > 0)
    by_data, by_bounds, by_size = (
        graph.over_component(np.maximum, each / scales.length, 0.0)
        for each in (from_data, from_bounds, sizes)
    )
    ratios = np.where(by_data > 0, by_data, by_bounds)
    # Without a baseline or a bound to blame, short distances only say that the solution is near 0.
    is_telling = (ratios > _ROUNDING_ERRORS * form.eps * by_size) & (
        (FAR * ratios < by_size) | (by_bounds > 0)
    )
    return np.where(is_telling, ratios, 1.0)


def _stretch(ruler: Ruler, index: int, z: np.ndarray, anchor: Parameter) -> float:
    """A loss that is steep at its data, as the logistic one is, counts the way over which that slope changes."""
    term = ruler.form.blocks[index].term
    tilt = term.gradient(np.where(np.isnan(anchor), z, anchor).astype(z.dtype, copy=False))
    if tilt is None or not (steepness := ruler.steepness(index, tilt)):
        return 1.0
    tilt -= term.gradient(z)
    return max(steepness / max(ruler.steepness(index, tilt), ruler.form.eps * steepness), 1.0)
