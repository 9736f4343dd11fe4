"""Rules for norms and for the penalties built from them."""

from typing import Any

import pyproximal

from pdba_ops.model.pieces import Piece
from pdba_ops.model.policy import _stock
from pdba_ops.model.policy._registry import entrywise, rule
from pdba_ops.model.policy._site import Site


@rule(pyproximal.Box, describe=entrywise("lower", "upper", real_only=True))
def _box(term: Any, site: Site) -> list[Piece]:
    return [Piece(_stock.box(site, term.lower, term.upper))]


@rule(pyproximal.L1, describe=entrywise("sigma", "g"))
def _l1(term: Any, site: Site) -> list[Piece]:
    return [Piece(_stock.l1(site, term.sigma, term.g))]


@rule(pyproximal.L2, describe=entrywise("sigma", "b", "q"))
def _l2(term: Any, site: Site) -> list[Piece]:
    if term.Op is not None:
        site.refuse("L2 with Op: pass L2(b=b) as a g behind Op.")
    return [Piece(_stock.l2(site, term.sigma, term.b, None if term.q is None else term.alpha * term.q))]


@rule(pyproximal.L21)
def _l21(term: Any, site: Site) -> list[Piece]:
    return [Piece(_stock.l21(site, term.ndim, term.sigma))]
