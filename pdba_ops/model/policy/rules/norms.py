"""Rules for norms and for the penalties built from them."""

from typing import Any

import numpy as np
import pylops
import pyproximal

from pdba_ops.model.pieces import Piece, Traits
from pdba_ops.model.policy import _stock
from pdba_ops.model.policy._registry import always, data_dtype, entrywise, flat, gridded, rule
from pdba_ops.model.policy._site import Site
from pdba_ops.model.policy.proxes.penalties import Huber, SparseGroups
from pdba_ops.prox import TV1D


@rule(pyproximal.L1, describe=entrywise("sigma", "g"), is_exact=flat("sigma", "g"))
def _l1(term: Any, site: Site) -> list[Piece]:
    return [Piece(_stock.l1(site, term.sigma, term.g))]


@rule(pyproximal.Euclidean, is_exact=lambda term, site: term.sigma > 0)
def _euclidean(term: Any, site: Site) -> list[Piece]:
    sigma = site.extent(term.sigma, "sigma of Euclidean")
    return [Piece(pyproximal.Euclidean(sigma))] if sigma else []


def _l21_is_exact(term: Any, site: Site) -> bool:
    return np.shape(term.sigma) in ((), (site.size,)) and bool(np.all(term.sigma > 0))


@rule(
    pyproximal.L21, describe=lambda term, name: Traits(dtype=data_dtype([term.sigma])), is_exact=_l21_is_exact
)
def _l21(term: Any, site: Site) -> list[Piece]:
    ndim = site.lengths(term.ndim, "ndim of L21")[0]
    if site.size % ndim:
        site.refuse(f"L21(ndim={ndim}) needs a multiple of {ndim} entries, but the vector has {site.size}.")
    sigma = site.numbers(term.sigma, "sigma of L21", real=True)
    if sigma.size == site.size // ndim > 1:
        sigma = np.tile(sigma.ravel(), ndim)
    weights = site.weights(sigma, "sigma of L21")
    by_group = np.reshape(weights, (ndim, -1)) if np.ndim(weights) else np.full((1, 1), weights)
    if np.any(by_group != by_group[0]):
        site.refuse("sigma of L21 varies within a group. Give one weight a group, or scale with a Diagonal.")
    if np.all(by_group > 0):
        return [Piece(_stock.l21(site, ndim, weights))]
    return [Piece(SparseGroups(ndim, by_group[0]))] if by_group.any() else []  # the stock prox gives 0 / 0


@rule(pyproximal.L21_plus_L1)
def _l21_plus_l1(term: Any, site: Site) -> list[Piece]:
    sigma = site.extent(term.sigma, "sigma of L21_plus_L1")
    rho = site.number(term.rho, "rho of L21_plus_L1")
    if not 0 <= rho <= 1:
        site.refuse(f"rho of L21_plus_L1 must lie between 0 and 1, got {rho:g}.")
    rows = site.shape[0] if site.shape else site.size
    return [Piece(SparseGroups(rows, sigma * (1 - rho), sigma * rho))]


def _checked_width(alpha: Any, term: Any, site: Site) -> Any:
    if np.any(alpha <= 0):
        site.refuse(f"alpha of {type(term).__name__} must be positive. For alpha = 0 use the norm itself.")
    return alpha


@rule(pyproximal.Huber, describe=entrywise("alpha"))
def _huber(term: Any, site: Site) -> list[Piece]:
    alpha = _checked_width(site.data(term.alpha, "alpha of Huber", real=True), term, site)
    site.require_unchanged("alpha of Huber", 1.0 / term.alpha, term.l2.sigma)
    return [Piece(Huber(alpha))]


@rule(pyproximal.HuberCircular, is_exact=always)
def _huber_circular(term: Any, site: Site) -> list[Piece]:
    alpha = _checked_width(site.number(term.alpha, "alpha of HuberCircular"), term, site)
    return [Piece(pyproximal.HuberCircular(alpha))]


@rule(pyproximal.TV, describe=gridded("dims"))
def _total_variation(term: Any, site: Site) -> list[Piece]:
    unspecified = np.array_equal(term.dims, (0,))  # how TV records dims=None
    dims = (site.size,) if unspecified else site.grid(term.dims, "dims of TV")
    sigma = site.extent(term.sigma, "sigma of TV")
    if ignored := [key for key, weight in term.kwargs.items() if np.any(weight != 1)]:
        site.refuse(
            f"the value of TV ignores {', '.join(ignored)}, so its meaning is unclear. "
            "Build a weighted total variation with pdba_ops.tv."
        )
    dims = tuple(length for length in dims if length > 1)
    if not dims or sigma == 0:
        return []
    if len(dims) == 1 and not site.is_complex:
        return [Piece(TV1D(sigma))]
    if len(dims) == 1:
        return [Piece(_stock.l1(site, sigma), pylops.FirstDerivative(dims, kind="forward", dtype=site.dtype))]
    return [
        Piece(_stock.l21(site, len(dims), sigma), pylops.Gradient(dims, kind="forward", dtype=site.dtype))
    ]
