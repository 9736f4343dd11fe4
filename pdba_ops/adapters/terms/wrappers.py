"""Rules for terms that are built from other terms."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pyproximal
from pyproximal.ProxOperator import (
    _AdjointOperator,
    _PostcompositionOperator,
    _PrecompositionOperator,
    _SumOperator,
)

from ... import maps
from ...terms import Stacked
from ...terms.wrappers import Framed
from . import calculus
from .held import Held, describe_operator
from .registry import (
    Composite,
    Describe,
    combined,
    describe,
    entrywise,
    expand_at,
    grid_size,
    rule,
    user_defined,
)
from .site import OTHER, Site, Summand, Traits, span_of


def _wrapping(*attributes: str) -> Describe:
    return lambda term, name: combined(
        name, describe(term.f, f"{name}.f"), entrywise(*attributes)(term, name)
    )


def _describe_members(term: Any, name: str) -> list[Traits]:
    return [describe(member, f"{name}.ops[{index}]") for index, member in enumerate(term.ops)]


@rule(_PostcompositionOperator, describe=_wrapping())
def _multiple(term: Any, site: Site) -> list[Summand]:
    weight = site.number(term.sigma, "the factor c of c * f")
    if weight <= 0:
        site.refuse(f"the factor c of c * f must be positive, got {weight:g}. To drop a term, pass None.")
    return [calculus.scaled(summand, weight) for summand in expand_at(term.f, site.inside("f"))]


@rule(_SumOperator, describe=_wrapping("v"))
def _plus_linear(term: Any, site: Site) -> list[Summand]:
    return calculus.tilted(expand_at(term.f, site.inside("f")), site.data(term.v, "v of f + v"), site)


@rule(_PrecompositionOperator, describe=_wrapping("b"))
def _precomposition(term: Any, site: Site) -> list[Summand]:
    gain = site.number(term.a, "a of precomposition")
    shift, missing = site.observed(term.b, "b of precomposition")
    if gain == 0:
        site.refuse("precomposition with a = 0 does not depend on x. To drop a term, pass None.")
    return [
        calculus.shifted(summand, gain, shift, missing, site)
        for summand in expand_at(term.f, site.inside("f"))
    ]


@rule(_AdjointOperator, describe=_wrapping())
def _conjugate(term: Any, site: Site) -> list[Summand]:
    if type(term.f) is _AdjointOperator:
        return expand_at(term.f.f, site.inside("f.f"))
    return calculus.conjugated(expand_at(term.f, site.inside("f", one_prox=True)), site)


def _describe_orthogonal(term: Any, name: str) -> Traits:
    return describe_operator(term.Q, name, _wrapping("b")(term, name))


@rule(pyproximal.Orthogonal, describe=_describe_orthogonal)
def _orthogonal(term: Any, site: Site) -> list[Summand]:
    frame = Held(term.Q, site, "Q of Orthogonal")
    shift, missing = frame.range.observed(term.b, "b of Orthogonal")
    inside = frame.range.inside("f")
    summands = [
        calculus.shifted(summand, 1.0, shift, missing, inside) for summand in expand_at(term.f, inside)
    ]
    if len(summands) == 1 and summands[0].is_plain and (bound := frame.frame_bound()):
        return [
            Summand(
                Framed(summands[0].term, frame.double, bound, site.dtype), rank=min(summands[0].rank, OTHER)
            )
        ]
    return [calculus.behind(summand, frame.map) for summand in summands]


@rule(pyproximal.Sum, describe=lambda term, name: combined(name, *_describe_members(term, name)))
def _sum(term: Any, site: Site) -> list[Summand]:
    summands = [
        calculus.scaled(summand, weight)
        for index, (member, weight) in enumerate(zip(term.ops, _sum_weights(term, site), strict=True))
        for summand in expand_at(member, site.inside(f"ops[{index}]"))
    ]
    return calculus.boxes_merged(summands, site)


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
def _stack(term: Any, site: Site) -> list[Summand]:
    layout = "nn" if hasattr(term, "nn") else "restr"
    if len(getattr(term, layout)) != len(term.ops):
        site.refuse(f"VStack needs one entry of {layout} for each of its {len(term.ops)} terms.")
    if layout == "restr":
        return _scattered_stack(term, site)
    lengths = site.lengths(term.nn, "nn of VStack")
    site.require_unchanged("nn of VStack", np.cumsum(lengths), term.xend)
    site.require_size(sum(lengths), "VStack")
    return [
        calculus.placed(summand, slice(stop - length, stop), site)
        for index, (member, length, stop) in enumerate(
            zip(term.ops, lengths, term.xend.tolist(), strict=True)
        )
        for summand in expand_at(member, site.inside(f"ops[{index}]", size=length))
    ]


def _scattered_stack(term: Any, site: Site) -> list[Summand]:
    selections = [Held(restriction, site, "restr of VStack").selection() for restriction in term.restr]
    subsets = [picked[0] for picked in selections if picked]
    everything = np.arange(site.size)
    if len(subsets) < len(term.ops) or not np.array_equal(np.sort(np.concatenate(subsets)), everything):
        site.refuse(
            "restr of VStack must pick each entry exactly once. "
            "For other selections, pass each term as a g behind its own Restriction."
        )
    members, others, rank = [], [], OTHER
    taken = np.zeros(site.size, dtype=bool)
    for index, (member, subset) in enumerate(zip(term.ops, subsets, strict=True)):
        for summand in calculus.constraints_first(
            expand_at(member, site.inside(f"ops[{index}]", size=subset.size))
        ):
            indices = subset[summand.part or slice(None)]
            if summand.map is None and not taken[indices].any():
                members.append((indices, summand.term))
                taken[indices], rank = True, min(rank, summand.rank)
            else:
                selection = maps.selection(site.size, indices, site.dtype)
                others.append(calculus.behind(replace(summand, part=None), selection))
    return [Summand(Stacked(site.size, site.dtype, members), rank=rank), *others] if members else others


@rule(Composite)
def _composite(term: Any, site: Site) -> list[Summand]:
    summands = []
    for index, outer in enumerate(term.pieces()):
        if outer.part is not None and outer.part.step not in (None, 1):
            site.refuse(
                "the part of a piece must be a slice without a step. Use a Restriction as its operator."
            )
        part = span_of(outer.part, site.size)
        domain = (site if outer.part is None else site.resized(part.stop - part.start)).inside(
            f"pieces()[{index}]"
        )
        operator = None if outer.operator is None else Held(outer.operator, domain)
        image = operator.range if operator else domain
        for summand in (
            [user_defined(term, image)] if outer.function is term else expand_at(outer.function, image)
        ):
            summands.append(
                calculus.placed(calculus.behind(summand, operator.map) if operator else summand, part, site)
            )
    return summands
