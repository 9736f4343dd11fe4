"""Rules for functions of a matrix's singular values."""

import contextlib
from dataclasses import replace
from typing import Any

import numpy as np
import pyproximal
from pyproximal import projection

from ...arrays import DOUBLE
from ...errors import NotFiniteError
from ...terms import Parameter, Term
from ...terms.misfits import Absolute
from ...terms.norms import RankedWeights
from ...terms.sets import L1Ball
from ...terms.wrappers import Spectral
from .registry import describe, expand_at, grid_size, gridded, rule
from .site import CONSTRAINT, OTHER, Site, Summand, Traits


def _weighted_nuclear(dims: tuple[int, ...], weights: Parameter, site: Site) -> Summand:
    weights = np.broadcast_to(weights, min(dims))
    if np.any(np.diff(weights) > 0):
        site.refuse(
            "weights that grow from the largest singular value to the smallest are not convex. "
            "Use one weight, or weights that never increase."
        )
    return Summand(Spectral(RankedWeights(min(dims), DOUBLE, weights), dims, site.dtype))


@rule(pyproximal.Nuclear, describe=gridded("dim"))
def _nuclear(term: Any, site: Site) -> list[Summand]:
    dims = site.grid(term.dim, "dim of Nuclear", ndim=2)
    sigma = site.numbers(term.sigma, "sigma of Nuclear", real=True).astype(np.float64).ravel()
    if sigma.size != 1 and sigma.size < min(dims):
        site.refuse(
            f"sigma of Nuclear has {sigma.size} weights for {min(dims)} singular values. Add the rest."
        )
    return [_weighted_nuclear(dims, site.non_negative(sigma[: min(dims)], "sigma of Nuclear"), site)]


@rule(pyproximal.NuclearBall, describe=gridded("dims"))
def _nuclear_ball(term: Any, site: Site) -> list[Summand]:
    summands = _nuclear_ball_projection(
        term, replace(site, shape=site.grid(term.dims, "dims of NuclearBall", 2))
    )
    site.require_unchanged("radius of NuclearBall", term.radius, term.ball.radius)
    return summands


@rule(projection.NuclearBallProj)
def _nuclear_ball_projection(term: Any, site: Site) -> list[Summand]:
    radius = site.extent(term.radius, "radius of NuclearBall", infinite=True)
    dims = site.matrix_shape("NuclearBall")
    return [Summand(Spectral(L1Ball(min(dims), DOUBLE, radius), dims, site.dtype), rank=CONSTRAINT)]


def _describe_penalty(term: Any, name: str) -> Traits:
    describe(term.penalty, f"{name}.penalty")  # for its refusals
    return Traits(grid_size(term.dim))


@rule(pyproximal.SingularValuePenalty, describe=_describe_penalty)
def _singular_value_penalty(term: Any, site: Site) -> list[Summand]:
    dims = site.grid(term.dim, "dim of SingularValuePenalty", ndim=2)
    summands = expand_at(term.penalty, site.inside("penalty", size=min(dims), dtype=DOUBLE))
    return [_on_singular_values(summand, dims, site.inside("penalty")) for summand in summands]


def _on_singular_values(summand: Summand, dims: tuple[int, ...], site: Site) -> Summand:
    penalty = summand.term
    if summand.is_plain and isinstance(penalty, Absolute) and penalty.is_homogeneous:
        return _weighted_nuclear(dims, penalty.weight, site)
    convex = False
    with contextlib.suppress(NotFiniteError):
        convex = summand.is_plain and _is_symmetric_and_rising(penalty.for_probing(), penalty.size)
    if not convex:
        site.refuse(
            "a penalty on singular values is convex only if it treats them all alike and is least at zero. "
            "Use such a penalty (L1, L2, Huber, a ball about zero), or Nuclear with descending weights."
        )
    return Summand(Spectral(penalty, dims, site.dtype), rank=min(summand.rank, OTHER))


def _is_symmetric_and_rising(penalty: Term, size: int) -> bool:
    """Test, over many scales, that the prox fixes zero and commutes with permutations."""
    profile = np.linspace(2.0, 1.0, size)
    for scale in np.logspace(-12, 12, 25).tolist():
        for tau in (1.0, scale):
            if np.any(penalty.prox(np.zeros(size), tau)):
                return False
            result = penalty.prox(scale * profile, tau)
            rolled = penalty.prox(np.roll(scale * profile, 1), tau)
            if not np.allclose(np.roll(result, 1), rolled, rtol=0, atol=1e-10 * scale):
                return False
    return True
