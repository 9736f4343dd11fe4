"""Rules for norms, for the penalties built from them, and for losses."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pylops
import pyproximal

from ... import prox
from ...terms import Zero, losses
from ...terms.misfits import Absolute, Huber
from ...terms.norms import Columns, Euclidean, FibreNorm, Groups
from .calculus import without
from .held import Held
from .registry import data_dtype, describe_arrays, entrywise, gridded, rule
from .site import OTHER, PLAIN_NORM, Site, Summand, Traits


def _loss(cls: type, kind: type, *attributes: str) -> None:
    """Translate a loss of `pdba_ops.prox`, whose constructor has checked these parameters of ``kind``."""

    @rule(cls, describe=describe_arrays)
    def rewrite(term: Any, site: Site) -> list[Summand]:
        parameters = [site.data(getattr(term, each), f"{each} of {cls.__name__}") for each in attributes]
        missing = None if term.missing is None else site.full(term.missing, "the mask") > 0
        return [without(site.summand(kind, *parameters), missing, site)]


_loss(prox.Poisson, losses.Poisson, "weight", "background", "b")
_loss(prox.Logistic, losses.Logistic, "weight", "labels")
_loss(prox.Hinge, losses.Hinge, "weight", "labels")
_loss(prox.Quantile, losses.Quantile, "weight", "b", "level")


@rule(prox.TV1D, prox.PNorm, prox.MaxNorm, describe=describe_arrays)
def _fibre_norm(term: Any, site: Site) -> list[Summand]:
    own = copy.copy(term)
    own.weight = np.array(term.weight, np.float64)
    return [site.summand(FibreNorm, own)]


@rule(prox.GroupNorm, describe=describe_arrays)
def _group_norm(term: Any, site: Site) -> list[Summand]:
    weight = np.broadcast_to(term.weight, term.lengths.shape).astype(np.float64)
    kept = weight > 0
    parameters = term.members[kept[term.owners]], term.lengths[kept], weight[kept]
    return [site.summand(Groups, *parameters) if kept.any() else site.summand(Zero)]


@rule(pyproximal.L1, describe=entrywise("sigma", "g"))
def _l1(term: Any, site: Site) -> list[Summand]:
    centre, missing = site.observed(0.0 if term.g is None else term.g, "g of L1")
    norm = site.summand(Absolute, site.weights(term.sigma, "sigma of L1"), centre, rank=PLAIN_NORM)
    return [without(norm, missing, site)]


@rule(pyproximal.Euclidean)
def _euclidean(term: Any, site: Site) -> list[Summand]:
    sigma = site.extent(term.sigma, "sigma of Euclidean")
    return [site.summand(Euclidean, sigma)] if sigma else []


@rule(pyproximal.L21, describe=lambda term, name: Traits(dtype=data_dtype([term.sigma])))
def _l21(term: Any, site: Site) -> list[Summand]:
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
    weights = by_group[0].copy() if np.ndim(weights) else weights
    rank = PLAIN_NORM if by_group.all() else OTHER
    return [site.summand(Columns, ndim, weights, rank=rank)] if by_group.any() else []


@rule(pyproximal.L21_plus_L1)
def _l21_plus_l1(term: Any, site: Site) -> list[Summand]:
    sigma = site.extent(term.sigma, "sigma of L21_plus_L1")
    rho = site.number(term.rho, "rho of L21_plus_L1")
    if not 0 <= rho <= 1:
        site.refuse(f"rho of L21_plus_L1 must lie between 0 and 1, got {rho:g}.")
    rows = site.shape[0] if site.shape else site.size
    return [site.summand(Columns, rows, sigma * (1 - rho), sigma * rho)]


def _checked_width(alpha: Any, term: Any, site: Site) -> Any:
    if np.any(alpha <= 0):
        site.refuse(f"alpha of {type(term).__name__} must be positive. For alpha = 0 use the norm itself.")
    return alpha


@rule(pyproximal.Huber, describe=entrywise("alpha"))
def _huber(term: Any, site: Site) -> list[Summand]:
    alpha = _checked_width(site.data(term.alpha, "alpha of Huber", real=True), term, site)
    site.require_unchanged("alpha of Huber", 1.0 / term.alpha, term.l2.sigma)
    return [site.summand(Huber, 1.0, 0.0, alpha)]


@rule(pyproximal.HuberCircular)
def _huber_circular(term: Any, site: Site) -> list[Summand]:
    alpha = _checked_width(site.number(term.alpha, "alpha of HuberCircular"), term, site)
    return [site.summand(Euclidean, 1.0, alpha)]


@rule(pyproximal.TV, describe=gridded("dims"))
def _total_variation(term: Any, site: Site) -> list[Summand]:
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
        return [site.summand(FibreNorm, prox.TV1D(sigma))]
    derivative = pylops.FirstDerivative if len(dims) == 1 else pylops.Gradient
    differences = Held(derivative(dims, kind="forward", dtype=site.dtype), site)
    norm = (Absolute, sigma) if len(dims) == 1 else (Columns, len(dims), sigma)
    return [replace(differences.range.summand(*norm, rank=PLAIN_NORM), map=differences.map)]
