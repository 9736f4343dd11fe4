"""Exact operations on summands."""

from dataclasses import replace

import numpy as np

from ... import maps
from ...terms import Box, Equals, Parameter, Term, Transformed, Zero, transform
from ...terms.base import pick
from ...terms.misfits import Square
from ...terms.stacked import drop_missing
from ...terms.wrappers import conjugate
from .site import CONSTRAINT, OTHER, PLAIN_NORM, Site, Summand


def runs(flags: np.ndarray) -> list[slice]:
    """Return the stretches of consecutive true flags."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
    return [slice(start, stop) for start, stop in edges.tolist()]


def constraints_first(summands: list[Summand]) -> list[Summand]:
    """Order summands so that the prox kept for an f is a constraint, or else a function that may hide one."""
    return sorted(summands, key=lambda summand: summand.rank)


def _is_square(term: Term) -> bool:
    return isinstance(term.inner if isinstance(term, Transformed) else term, Square | Zero)


def changed(summand: Summand, **changes: Parameter) -> Summand:
    """Return the summand with its term transformed."""
    term = transform(summand.term, **changes)
    wrapped = isinstance(term, Transformed) and not _is_square(term)
    return replace(summand, term=term, rank=min(summand.rank, OTHER) if wrapped else summand.rank)


def placed(summand: Summand, part: slice, site: Site) -> Summand:
    """Move a summand of the vector ``x[part]`` to the whole vector."""
    within = range(part.start, part.stop)[summand.part or slice(None)]
    return replace(summand, part=None if len(within) == site.size else slice(within.start, within.stop))


def behind(summand: Summand, inner: maps.LinearMap) -> Summand:
    """Return the summand applied to ``inner(x)``."""
    if summand.part is not None:
        inner = maps.compose(maps.selection(inner.shape[0], summand.part, inner.image), inner)
    return replace(summand, map=inner if summand.map is None else maps.compose(summand.map, inner), part=None)


def without(summand: Summand, missing: np.ndarray | None, site: Site) -> Summand:
    """Return the summand with the flagged entries of its argument left out."""
    if missing is None or not missing.any():
        return summand
    if summand.map is not None or (term := drop_missing(summand.term, missing)) is None:
        site.refuse(
            "its shift has masked entries, but the function ties entries together, so they cannot be left "
            "out. Fill the mask, or apply the function behind a Restriction to the other entries."
        )
    return replace(summand, term=term)


def scaled(summand: Summand, weight: float) -> Summand:
    """Return ``weight * summand`` for a positive weight."""
    return summand if weight == 1 else changed(summand, weight=weight)


def shifted(
    summand: Summand, gain: float, shift: Parameter, missing: np.ndarray | None, site: Site
) -> Summand:
    """Return ``summand(gain * x + shift)`` for a gain that is not zero."""
    part = summand.span(site.size)
    summand, shift = without(summand, pick(missing, part), site), pick(shift, part)
    if summand.map is not None:
        shifts = np.full(summand.map.shape[1], shift, summand.map.domain)
        shift = summand.map.forward(shifts).copy() if shifts.any() else 0.0
    return changed(summand, gain=gain, shift=shift)


def tilted(summands: list[Summand], slope: Parameter, site: Site) -> list[Summand]:
    """Return ``sum(summands) + Re<slope, x>``, with a new summand only where no other can take the slope."""
    if not np.any(slope):
        return summands
    result, left = list(summands), np.ones(site.size, dtype=bool)
    for index, summand in sorted(enumerate(summands), key=lambda each: not _is_square(each[1].term)):
        part = summand.span(site.size)
        if summand.map is None and left[part].all():
            result[index], left[part] = changed(summand, slope=pick(slope, part)), False
    for part in runs(left):
        zero = site.resized(part.stop - part.start).summand(Zero, rank=PLAIN_NORM)
        result.append(placed(changed(zero, slope=pick(slope, part)), part, site))
    return result


def conjugated(summands: list[Summand], site: Site) -> list[Summand]:
    """Return the conjugate of a sum of terms on disjoint parts."""
    result, left = [], np.ones(site.size, dtype=bool)
    for summand in summands:
        if summand.map is not None or not left[summand.span(site.size)].all():
            site.refuse(
                "this term is a sum or holds an operator, so its conjugate (.H) has no exact prox. "
                "Write the conjugate out as a term of its own, with an extra unknown if need be."
            )
        if summand.term.takes_forward_steps:
            site.refuse(
                "the conjugate (.H) of a Smooth has neither a known gradient nor an exact prox. "
                "Write the conjugate out as a term of its own."
            )
        left[summand.span(site.size)] = False
        term = conjugate(summand.term)
        rank = OTHER if summand.rank == CONSTRAINT else PLAIN_NORM if _is_square(term) else CONSTRAINT
        result.append(replace(summand, term=term, rank=rank))
    zeros = [(site.resized(part.stop - part.start).summand(Equals, 0.0), part) for part in runs(left)]
    return result + [placed(zero, part, site) for zero, part in zeros]


def boxes_merged(summands: list[Summand], site: Site) -> list[Summand]:
    """Replace all the plain boxes in a sum by their intersection."""
    boxes = [summand.term for summand in summands if summand.is_plain and isinstance(summand.term, Box)]
    if len(boxes) < 2:
        return summands
    lower, upper = -np.inf, np.inf
    for box in boxes:
        lower, upper = np.maximum(lower, box.lower), np.minimum(upper, box.upper)
    if np.any(lower > upper):
        site.refuse("its boxes have no point in common. Widen one of them.")
    return [site.summand(Box, lower, upper), *(each for each in summands if each.term not in boxes)]
