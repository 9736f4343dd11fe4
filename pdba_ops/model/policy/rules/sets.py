"""Rules for convex sets, and for the bare projections that intersections are made of."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyproximal
import scipy.sparse
from pyproximal import projection
from pyproximal.proximal.Simplex import _Simplex, _Simplex_cuda, _Simplex_numba

from pdba_ops.model.pieces import Piece, Traits
from pdba_ops.model.policy import _stock
from pdba_ops.model.policy._calculus import boxes_merged
from pdba_ops.model.policy._registry import combined, entrywise, flat, grid_size, gridded, rule, rule_for
from pdba_ops.model.policy._site import Site
from pdba_ops.model.policy.proxes.sets import HalfSpace, HankelMatrices, L1Ball, ProjectedSet, Simplices
from pdba_ops.model.policy.rules.affine import solutions
from pdba_ops.prox import Equals


def _require_fresh(term: Any, cache: str, site: Site, *attributes: str) -> None:
    """Refuse a set whose attributes have moved away from those of the projection that it holds."""
    for attribute in attributes if hasattr(term, cache) else ():
        cached = getattr(getattr(term, cache), attribute)
        site.require_unchanged(f"{attribute} of {type(term).__name__}", getattr(term, attribute), cached)


@rule(
    pyproximal.Box,
    projection.BoxProj,
    describe=entrywise("lower", "upper", real_only=True),
    is_exact=flat("lower", "upper"),
)
def _box(term: Any, site: Site) -> list[Piece]:
    _require_fresh(term, "box", site, "lower", "upper")
    return [Piece(_stock.box(site, term.lower, term.upper))]


@rule(
    pyproximal.EuclideanBall,
    projection.EuclideanBallProj,
    describe=entrywise("center"),
    is_exact=lambda term, site: np.ndim(term.center) < 2 and 0 < term.radius < np.inf,
)
def _euclidean_ball(term: Any, site: Site) -> list[Piece]:
    _require_fresh(term, "ball", site, "center", "radius")
    centre = site.data(term.center, "center of EuclideanBall")
    radius = site.extent(term.radius, "radius of EuclideanBall", infinite=True)
    if radius == np.inf:
        return []
    return [Piece(pyproximal.EuclideanBall(centre, radius) if radius else Equals(centre))]


@rule(
    pyproximal.HalfSpace,
    projection.HalfSpaceProj,
    describe=entrywise("w"),
    is_exact=lambda term, site: np.ndim(term.w) == 1 and bool(np.any(term.w)) and not site.is_complex,
)
def _half_space(term: Any, site: Site) -> list[Piece]:
    _require_fresh(term, "half_space", site, "w", "b")
    normal, offset = site.full(term.w, "w of HalfSpace"), site.number(term.b, "b of HalfSpace")
    if normal.any():
        return [Piece(HalfSpace(normal, offset))]
    if offset < 0:
        site.refuse("HalfSpace with w = 0 and b < 0 is empty. Check w.")
    return []


@rule(pyproximal.Hankel, describe=gridded("dim"), is_exact=lambda term, site: not site.is_complex)
def _hankel(term: Any, site: Site) -> list[Piece]:
    return [Piece(HankelMatrices(site.grid(term.dim, "dim of Hankel", ndim=2)))]


@rule(projection.HankelProj)
def _hankel_projection(term: Any, site: Site) -> list[Piece]:
    return [Piece(HankelMatrices(site.matrix_shape("Hankel")))]


@rule(pyproximal.L1Ball, projection.L1BallProj, describe=gridded("n"))
def _l1_ball(term: Any, site: Site) -> list[Piece]:
    _require_fresh(term, "ball", site, "radius")
    site.grid(term.n, "n of L1Ball")
    return [Piece(L1Ball(site.extent(term.radius, "radius of L1Ball", infinite=True)))]


def _describe_simplex(term: Any, name: str) -> Traits:
    return Traits(grid_size(term.n if term.dims is None else term.dims), real_only=True)


@rule(_Simplex, _Simplex_numba, _Simplex_cuda, describe=_describe_simplex)
def _simplex(term: Any, site: Site) -> list[Piece]:
    site.require_real("Simplex")
    radius = site.extent(term.radius, "radius of Simplex")
    site.require_unchanged("radius of Simplex", term.radius, term.simplex.simplex.scalar)
    if term.dims is None:
        return [Piece(Simplices(site.grid(term.n, "n of Simplex"), 0, radius))]
    return [Piece(Simplices(site.grid(term.dims, "dims of Simplex"), term.axis, radius))]


@rule(projection.SimplexProj, describe=lambda term, name: Traits(term.simplex.coeffs.size, real_only=True))
def _simplex_projection(term: Any, site: Site) -> list[Piece]:
    return _simplex(pyproximal.Simplex(term.simplex.coeffs.size, term.simplex.scalar), site)


@rule(projection.HyperPlaneBoxProj, describe=entrywise("coeffs", "lower", "upper", real_only=True))
def _hyperplane_in_box(term: Any, site: Site) -> list[Piece]:
    return _box(term, site) + solutions(site.full(term.coeffs, "coeffs")[None, :], term.scalar, site)


@rule(
    pyproximal.Intersection,
    projection.IntersectionProj,
    describe=lambda term, name: Traits(grid_size((term.k, term.n)), real_only=True),
)
def _bounded_differences(term: Any, site: Site) -> list[Piece]:
    site.require_real("Intersection")
    _require_fresh(term, "ic", site, "sigma")
    rows, columns = site.grid((term.k, term.n), "(k, n) of Intersection")
    sigma = site.numbers(term.sigma, "sigma of Intersection", real=True, infinite=True)
    if sigma.shape != (rows, rows):
        site.refuse(
            f"sigma of Intersection must be one number or of shape {(rows, rows)}, got {sigma.shape}."
        )
    if rows == 1:
        return []
    first, second = np.triu_indices(rows, 1)
    limits = np.repeat(
        site.non_negative(sigma[first, second].astype(float), "sigma of Intersection"), columns
    )
    units = scipy.sparse.eye_array(rows, dtype=site.dtype, format="csr")
    differences = scipy.sparse.kron(
        units[first] - units[second], scipy.sparse.eye_array(columns), format="csr"
    )
    return [Piece(_stock.box(replace(site, size=limits.size, shape=None), -limits, limits), differences)]


def _describe_intersection(term: Any, name: str) -> Traits:
    parts = [
        found.describe(member, f"{name}.projections[{index}]")
        for index, member in enumerate(term.projections)
        if (found := rule_for(member, "__call__"))
    ]
    return combined(name, *parts)


@rule(pyproximal.GenericIntersectionProx, projection.GenericIntersectionProj, describe=_describe_intersection)
def _intersection(term: Any, site: Site) -> list[Piece]:
    pieces = []
    for index, member in enumerate(term.projections):
        place = site.inside(f"projections[{index}]")
        if not callable(member) or hasattr(member, "prox"):
            place.refuse(
                f"expected a function that returns a projection, got {type(member).__name__}. "
                "To intersect sets that have a prox, use pyproximal.Sum.",
                TypeError,
            )
        found = rule_for(member, "__call__")
        pieces += (
            found.rewrite(member, place) if found else [Piece(ProjectedSet(member, site.shape or (-1,)))]
        )
    return boxes_merged(pieces, site)
