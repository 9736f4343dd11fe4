"""Rules for functions of a matrix's singular values."""

import contextlib
import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pyproximal
from pyproximal import projection

from pdba_ops.model.pieces import Piece, Traits
from pdba_ops.model.policy._calculus import is_plain
from pdba_ops.model.policy._registry import describe, expand_at, grid_size, gridded, rule
from pdba_ops.model.policy._site import Parameter, Site
from pdba_ops.model.policy.proxes.penalties import RankedWeights, Spectral
from pdba_ops.model.policy.proxes.sets import L1Ball


def _weighted_nuclear(dims: tuple[int, ...], weights: Parameter, site: Site) -> Piece:
    weights = np.broadcast_to(weights, min(dims))
    if np.any(np.diff(weights) > 0):
        site.refuse(
            "weights that grow from the largest singular value to the smallest are not convex. "
            "Use one weight, or weights that never increase."
        )
    return Piece(Spectral(dims, RankedWeights(weights)))


@rule(
    pyproximal.Nuclear,
    describe=gridded("dim"),
    is_exact=lambda term, site: np.ndim(term.sigma) == 0 and not site.is_complex,
)
def _nuclear(term: Any, site: Site) -> list[Piece]:
    dims = site.grid(term.dim, "dim of Nuclear", ndim=2)
    sigma = site.numbers(term.sigma, "sigma of Nuclear", real=True).astype(np.float64).ravel()
    if sigma.size != 1 and sigma.size < min(dims):
        site.refuse(
            f"sigma of Nuclear has {sigma.size} weights for {min(dims)} singular values. Add the rest."
        )
    return [_weighted_nuclear(dims, site.non_negative(sigma[: min(dims)], "sigma of Nuclear"), site)]


@rule(pyproximal.NuclearBall, describe=gridded("dims"))
def _nuclear_ball(term: Any, site: Site) -> list[Piece]:
    pieces = _nuclear_ball_projection(
        term, replace(site, shape=site.grid(term.dims, "dims of NuclearBall", 2))
    )
    site.require_unchanged("radius of NuclearBall", term.radius, term.ball.radius)
    return pieces


@rule(projection.NuclearBallProj)
def _nuclear_ball_projection(term: Any, site: Site) -> list[Piece]:
    radius = site.extent(term.radius, "radius of NuclearBall", infinite=True)
    return [Piece(Spectral(site.matrix_shape("NuclearBall"), L1Ball(radius)))]


def _describe_penalty(term: Any, name: str) -> Traits:
    describe(term.penalty, f"{name}.penalty")  # for its refusals
    return Traits(grid_size(term.dim))


@rule(pyproximal.SingularValuePenalty, describe=_describe_penalty)
def _singular_value_penalty(term: Any, site: Site) -> list[Piece]:
    dims = site.grid(term.dim, "dim of SingularValuePenalty", ndim=2)
    values = site.inside("penalty", size=min(dims), dtype=np.dtype(np.float64))
    return [_on_singular_values(piece, dims, values) for piece in expand_at(term.penalty, values)]


def _on_singular_values(piece: Piece, dims: tuple[int, ...], site: Site) -> Piece:
    penalty: Any = piece.function
    if is_plain(piece) and type(penalty) is pyproximal.L1 and penalty.g is None:
        return _weighted_nuclear(dims, penalty.sigma, site)
    if not (is_plain(piece) and _is_symmetric_and_rising(penalty, site.size)):
        site.refuse(
            "a penalty on singular values is convex only if it treats them all alike and is least at zero. "
            "Use such a penalty (L1, L2, Huber, a ball about zero), or Nuclear with descending weights."
        )
    return Piece(Spectral(dims, penalty))


def _is_symmetric_and_rising(penalty: Any, size: int) -> bool:
    """Test, over many scales, that the prox fixes zero and commutes with permutations."""
    with contextlib.suppress(Exception):  # spare a user's counters where the object can be copied
        penalty = copy.deepcopy(penalty)
    profile = np.linspace(2.0, 1.0, size)
    for scale in np.logspace(-12, 12, 25).tolist():
        for tau in (1.0, scale):
            if np.any(penalty.prox(np.zeros(size), tau)):
                return False
            result = np.array(penalty.prox(scale * profile, tau))
            rolled = penalty.prox(np.roll(scale * profile, 1), tau)
            if not np.allclose(np.roll(result, 1), rolled, rtol=0, atol=1e-10 * scale):
                return False
    return True
