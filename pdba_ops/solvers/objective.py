"""The value of the objective."""

import math

import numpy as np

from ..backends import Backend
from ..model import policy
from ..model.shield import spare
from ..model.standard_form import Block
from .scales import extreme_step


def objective(backend: Backend, slack: float = math.inf) -> float | None:
    """The objective at the last output, or None if a term has no value.

    A constraint counts as 0 if it is met to within ``slack``, relative to its argument, and else as infinity.
    """
    form, total = backend.form, 0.0
    x = [block.view(backend.output) for block in form.primal]
    images: dict[int, np.ndarray] = {}
    for link in form.links:
        for j, image in backend.forward(link, x[link.primal]).items():
            images[j] = images[j] + image if j in images else image
    with np.errstate(all="ignore"):
        for block, point in zip(form.primal, x, strict=True):
            total += _value(backend, block, point, math.inf)
        for j, block in enumerate(form.dual):
            total += _value(backend, block, images.pop(j), slack)
    return None if math.isnan(total) else total


def _value(backend: Backend, block: Block, z: np.ndarray, slack: float) -> float:
    team = backend.form.team

    def at(point: np.ndarray) -> float:
        values = [policy.value(spare(function), point[part]) for part, function in block.prox.parts]
        local = sum(math.nan if each is None else each for each in values)
        return float(team.total(np.array([local if block.share else 0.0]))[0])

    value = at(z)
    if value != math.inf and slack == math.inf:
        return value
    try:
        inside = backend.prox(block, z, 1 / extreme_step(block.dtype))
    except Exception:  # the value does not need a prox that works at such a step
        return value
    if team.norm(z - inside, block.share) > slack * team.norm(z, block.share):
        return value + math.inf
    # A user's constraint may return infinity for a point that misses it by rounding.
    return at(inside) if value == math.inf else value
