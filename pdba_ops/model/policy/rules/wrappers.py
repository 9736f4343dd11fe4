"""Rules for terms that are built from other terms."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pylops
import pyproximal
from pyproximal.ProxOperator import (
    _AdjointOperator,
    _PostcompositionOperator,
    _PrecompositionOperator,
    _SumOperator,
)

from pdba_ops.model.pieces import Piece, Traits
from pdba_ops.model.policy import _calculus as calculus
from pdba_ops.model.policy._linear import LinearMap, describe_operator, selection
from pdba_ops.model.policy._registry import (
    Composite,
    Describe,
    combined,
    describe,
    entrywise,
    expand_at,
    grid_size,
    rule,
)
from pdba_ops.model.policy._site import Site
from pdba_ops.model.policy.proxes.wrappers import Framed, Separable


def _wrapping(*attributes: str) -> Describe:
    return lambda term, name: combined(
        name, describe(term.f, f"{name}.f"), entrywise(*attributes)(term, name)
    )


def _describe_members(term: Any, name: str) -> list[Traits]:
    return [describe(member, f"{name}.ops[{index}]") for index, member in enumerate(term.ops)]


@rule(_PostcompositionOperator, describe=_wrapping())
def _multiple(term: Any, site: Site) -> list[Piece]:
    weight = site.number(term.sigma, "the factor c of c * f")
    if weight <= 0:
        site.refuse(f"the factor c of c * f must be positive, got {weight:g}. To drop a term, pass None.")
    return [calculus.scaled(piece, weight, site) for piece in expand_at(term.f, site.inside("f"))]


@rule(_SumOperator, describe=_wrapping("v"))
def _plus_linear(term: Any, site: Site) -> list[Piece]:
    return calculus.tilted(expand_at(term.f, site.inside("f")), site.data(term.v, "v of f + v"), site)


@rule(_PrecompositionOperator, describe=_wrapping("b"))
def _precomposition(term: Any, site: Site) -> list[Piece]:
    gain, shift = site.number(term.a, "a of precomposition"), site.data(term.b, "b of precomposition")
    if gain == 0:
        site.refuse("precomposition with a = 0 does not depend on x. To drop a term, pass None.")
    return [calculus.shifted(piece, gain, shift, site) for piece in expand_at(term.f, site.inside("f"))]


@rule(_AdjointOperator, describe=_wrapping())
def _conjugate(term: Any, site: Site) -> list[Piece]:
    if type(term.f) is _AdjointOperator:
        return expand_at(term.f.f, site.inside("f.f"))
    return calculus.conjugated(expand_at(term.f, site.inside("f", one_prox=True)), site)


def _describe_orthogonal(term: Any, name: str) -> Traits:
    return describe_operator(term.Q, name, _wrapping("b")(term, name))


@rule(pyproximal.Orthogonal, describe=_describe_orthogonal)
def _orthogonal(term: Any, site: Site) -> list[Piece]:
    frame = LinearMap(term.Q, site, "Q of Orthogonal")
    shift = frame.range.data(term.b, "b of Orthogonal")
    inside = frame.range.inside("f")
    pieces = [calculus.shifted(piece, 1.0, shift, inside) for piece in expand_at(term.f, inside)]
    if len(pieces) == 1 and calculus.is_plain(pieces[0]) and (bound := frame.frame_bound()):
        return [Piece(Framed(pieces[0].function, frame, bound))]
    return [calculus.behind(piece, frame) for piece in pieces]


@rule(pyproximal.Sum, describe=lambda term, name: combined(name, *_describe_members(term, name)))
def _sum(term: Any, site: Site) -> list[Piece]:
    pieces = [
        calculus.scaled(piece, weight, site)
        for index, (member, weight) in enumerate(zip(term.ops, _sum_weights(term, site), strict=True))
        for piece in expand_at(member, site.inside(f"ops[{index}]"))
    ]
    return calculus.boxes_merged(pieces, site)


def _sum_weights(term: Any, site: Site) -> list[float]:
    """Return each member's weight in the function; mostly ``weights`` only steer Dykstra's iteration."""
    if term._prox != term._more_prox:
        return [1.0] * len(term.ops)
    weights = site.numbers(term.w, "weights of Sum", real=True)
    if (
        weights.shape != (len(term.ops),)
        or np.any(weights <= 0)
        or not math.isclose(weights.sum(), 1, rel_tol=1e-6)
    ):
        site.refuse(
            "weights of Sum must be positive, one for each term, and add up to 1. "
            "To weight a term, multiply it: Sum([2.0 * f, g])."
        )
    return weights.tolist() if term.use_original_tau else [1.0] * len(term.ops)


def _describe_stack(term: Any, name: str) -> Traits:
    members = combined(name, *(replace(part, size=None) for part in _describe_members(term, name)))
    return replace(members, size=grid_size(term.nx if hasattr(term, "nn") else term.restr[0].shape[1]))


@rule(pyproximal.VStack, describe=_describe_stack)
def _stack(term: Any, site: Site) -> list[Piece]:
    layout = "nn" if hasattr(term, "nn") else "restr"
    if len(getattr(term, layout)) != len(term.ops):
        site.refuse(f"VStack needs one entry of {layout} for each of its {len(term.ops)} terms.")
    if layout == "restr":
        return _scattered_stack(term, site)
    lengths = site.lengths(term.nn, "nn of VStack")
    site.require_unchanged("nn of VStack", np.cumsum(lengths), term.xend)
    site.require_size(sum(lengths), "VStack")
    return [
        calculus.placed(piece, slice(stop - length, stop), site)
        for index, (member, length, stop) in enumerate(
            zip(term.ops, lengths, term.xend.tolist(), strict=True)
        )
        for piece in expand_at(member, site.inside(f"ops[{index}]", size=length))
    ]


def _scattered_stack(term: Any, site: Site) -> list[Piece]:
    for restriction in term.restr:
        site.require_size(restriction.shape[1], "restr of VStack")
    subsets = [picked[0] for picked in map(selection, term.restr) if picked]
    everything = np.arange(site.size)
    if len(subsets) < len(term.ops) or not np.array_equal(np.sort(np.concatenate(subsets)), everything):
        site.refuse(
            "restr of VStack must pick each entry exactly once. "
            "For other selections, pass each term as a g behind its own Restriction."
        )
    members, others = [], []
    taken = np.zeros(site.size, dtype=bool)
    for index, (member, subset) in enumerate(zip(term.ops, subsets, strict=True)):
        for piece in calculus.constraints_first(
            expand_at(member, site.inside(f"ops[{index}]", size=subset.size))
        ):
            indices = subset[piece.part or slice(None)]
            if piece.operator is None and not taken[indices].any():
                members.append((piece.function, indices))
                taken[indices] = True
            else:
                restriction = LinearMap(pylops.Restriction(site.size, indices, dtype=site.dtype), site)
                others.append(calculus.behind(replace(piece, part=None), restriction))
    return [Piece(Separable(members)), *others] if members else others


@rule(Composite)
def _composite(term: Any, site: Site) -> list[Piece]:
    pieces = []
    for index, outer in enumerate(term.pieces()):
        if outer.part is not None and outer.part.step not in (None, 1):
            site.refuse(
                "the part of a piece must be a slice without a step. Use a Restriction as its operator."
            )
        domain = calculus.part_site(outer, site).inside(f"pieces()[{index}]")
        if outer.function is term:
            inner = [replace(outer, part=None)]
        elif outer.operator is None:
            inner = expand_at(outer.function, domain)
        else:
            operator = LinearMap(outer.operator, domain)
            inner = [calculus.behind(piece, operator) for piece in expand_at(outer.function, operator.range)]
        pieces += [calculus.placed(piece, calculus.span(outer, site), site) for piece in inner]
    return pieces
