"""Exact operations on pieces, folded into the stock types wherever those can hold the result."""

from dataclasses import replace
from typing import Any

import numpy as np
import pylops
from pyproximal import L1, L2, L21, Box

from pdba_ops.model.pieces import Piece
from pdba_ops.model.policy import _stock
from pdba_ops.model.policy._linear import LinearMap, compose
from pdba_ops.model.policy._site import Parameter, Site
from pdba_ops.model.policy._stock import or_zero
from pdba_ops.model.policy._values import is_constraint
from pdba_ops.model.policy.proxes.base import ConvexSet
from pdba_ops.model.policy.proxes.wrappers import Conjugate, Transformed
from pdba_ops.prox import Equals


def span(piece: Piece, site: Site) -> slice:
    """Return the piece's part as a slice with explicit ends."""
    return slice(*(piece.part or slice(None)).indices(site.size)[:2])


def part_site(piece: Piece, site: Site) -> Site:
    part = span(piece, site)
    return site if piece.part is None else replace(site, size=part.stop - part.start, shape=None)


def function_site(piece: Piece, site: Site) -> Site:
    """Return the site of the vector that the piece's function takes."""
    site = part_site(piece, site)
    return site if piece.operator is None else LinearMap(piece.operator, site).range


def is_plain(piece: Piece) -> bool:
    return piece.operator is None and piece.part is None


def constraints_first(pieces: list[Piece]) -> list[Piece]:
    """Order pieces so that the prox kept for an f is a constraint, or else a function that may hide one."""
    return sorted(pieces, key=lambda p: (not is_constraint(p.function), type(p.function) in (L1, L2, L21)))


def placed(piece: Piece, part: slice, site: Site) -> Piece:
    """Move a piece of the vector ``x[part]`` to the whole vector."""
    within = range(part.start, part.stop)[piece.part or slice(None)]
    return replace(piece, part=None if len(within) == site.size else slice(within.start, within.stop))


def behind(piece: Piece, operator: LinearMap) -> Piece:
    """Return the piece applied to ``operator @ x``."""
    outer = piece.operator
    if piece.part is not None:
        size = operator.range.size
        restriction = pylops.Restriction(size, np.arange(size)[piece.part])
        outer = compose(outer, LinearMap(restriction, operator.range))
    return Piece(piece.function, compose(outer, operator))


def scaled(piece: Piece, weight: float, site: Site) -> Piece:
    """Return ``weight * piece`` for a positive weight."""
    f: Any = piece.function
    if weight == 1 or type(f) in (Box, Equals) or isinstance(f, ConvexSet):
        return piece
    if type(f) is L1:
        f = _stock.l1(function_site(piece, site), weight * f.sigma, f.g)
    elif type(f) is L2:
        slope = None if f.q is None else weight * f.q
        f = _stock.l2(function_site(piece, site), weight * f.sigma, f.b, slope, weight * f.constant)
    elif type(f) is L21:
        f = _stock.l21(function_site(piece, site), f.ndim, weight * f.sigma)
    else:
        f = Transformed(f, weight=weight)
    return replace(piece, function=f)


def shifted(piece: Piece, gain: float, shift: Parameter, site: Site) -> Piece:
    """Return ``piece(gain * x + shift)`` for a gain that is not zero."""
    if isinstance(shift, np.ndarray):
        shift = shift[span(piece, site)]
    if not np.any(shift):
        if gain == 1:
            return piece
        shift = 0.0
    elif piece.operator is not None:
        operator = LinearMap(piece.operator, part_site(piece, site))
        shift = operator.forward(np.broadcast_to(shift, operator.site.size))
    return replace(piece, function=_shifted(piece.function, gain, shift, function_site(piece, site)))


def _shifted(f: Any, gain: float, shift: Parameter, site: Site) -> Any:
    if type(f) is Box:
        bounds = (f.lower - shift) / gain, (f.upper - shift) / gain
        return _stock.box(site, *(bounds if gain > 0 else reversed(bounds)))
    if type(f) is Equals:
        return Equals(site.data((np.ravel(f.b) - shift) / gain, "b of Equals"))
    if type(f) is L1:
        return _stock.l1(site, abs(gain) * f.sigma, (or_zero(f.g) - shift) / gain)
    if type(f) is L2:
        constant = f.constant + _stock.inner(or_zero(f.q), shift, site.size)
        slope = None if f.q is None else gain * f.q
        return _stock.l2(site, gain**2 * f.sigma, (or_zero(f.b) - shift) / gain, slope, constant)
    if type(f) is L21 and not np.any(shift):
        return _stock.l21(site, f.ndim, abs(gain) * f.sigma)
    return Transformed(f, gain=gain, shift=shift)


def tilted(pieces: list[Piece], slope: Parameter, site: Site) -> list[Piece]:
    """Return ``sum(pieces) + Re<slope, x>``, with a new piece only where no other can take the slope."""
    if not np.any(slope):
        return pieces
    slope = site.full(slope, "the linear term")
    result = list(pieces)
    left = np.ones(site.size, dtype=bool)
    for index in sorted(range(len(pieces)), key=lambda index: type(pieces[index].function) is not L2):
        piece, part = pieces[index], span(pieces[index], site)
        if piece.operator is None and left[part].all():
            result[index] = replace(
                piece, function=_tilted(piece.function, slope[part], part_site(piece, site))
            )
            left[part] = False
    return result + [_linear_piece(slope, part, site) for part in runs(left)]


def _linear_piece(slope: np.ndarray, part: slice, site: Site) -> Piece:
    within = replace(site, size=part.stop - part.start, shape=None)
    return placed(Piece(_stock.l2(within, 0.0, slope=slope[part])), part, site)


def _tilted(f: Any, slope: np.ndarray, site: Site) -> Any:
    if type(f) is L2:
        return _stock.l2(site, f.sigma, f.b, or_zero(f.q) + slope, f.constant)
    return Transformed(f, slope=slope)


def runs(flags: np.ndarray) -> list[slice]:
    """Return the stretches of consecutive true flags."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
    return [slice(start, stop) for start, stop in edges.tolist()]


def plus_constant(function: Any, constant: float) -> Any:
    return Transformed(function, constant=constant) if constant else function


def conjugated(pieces: list[Piece], site: Site) -> list[Piece]:
    """Return the conjugate of a sum of operator-free pieces on disjoint parts."""
    left = np.ones(site.size, dtype=bool)
    for piece in pieces:
        if piece.operator is not None or not left[span(piece, site)].all():
            site.refuse(
                "this term is a sum or holds an operator, so its conjugate (.H) has no exact prox. "
                "Write the conjugate out as a term of its own, with an extra unknown if need be."
            )
        left[span(piece, site)] = False
    conjugates = [replace(p, function=_conjugated(p.function, part_site(p, site))) for p in pieces]
    return conjugates + [placed(Piece(Equals(0.0)), part, site) for part in runs(left)]


def _conjugated(f: Any, site: Site) -> Any:
    if isinstance(f, Conjugate):
        return f.function
    if type(f) is L1 and not site.is_complex:
        box = _stock.box(site, -f.sigma, f.sigma)
        return box if f.g is None else Transformed(box, slope=f.g)
    if type(f) is L2 and np.all(f.sigma > 0):
        constant = -f.constant - _stock.inner(or_zero(f.b), or_zero(f.q), site.size)
        return _stock.l2(site, 1 / f.sigma, f.q, f.b, constant)
    return Conjugate(f)


def boxes_merged(pieces: list[Piece], site: Site) -> list[Piece]:
    """Replace all the plain boxes in a sum by their intersection."""
    boxes: list[Any] = [piece.function for piece in pieces if is_plain(piece) and type(piece.function) is Box]
    if len(boxes) < 2:
        return pieces
    lower, upper = -np.inf, np.inf
    for box in boxes:
        lower, upper = np.maximum(lower, box.lower), np.minimum(upper, box.upper)
    if np.any(lower > upper):
        site.refuse("its boxes have no point in common. Widen one of them.")
    others = [piece for piece in pieces if not (is_plain(piece) and type(piece.function) is Box)]
    return [Piece(_stock.box(site, lower, upper)), *others]
