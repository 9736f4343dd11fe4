"""Rules for convex sets, and for the bare projections that intersections are made of."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyproximal
import scipy.sparse
from pyproximal import projection
from pyproximal.proximal.Simplex import _Simplex, _Simplex_cuda, _Simplex_numba

from ... import maps
from ...arrays import as_double
from ...terms import Box, Equals
from ...terms.base import where
from ...terms.sets import Ball, HalfSpace, Hankel, L1Ball, Simplices
from .affine import solutions
from .calculus import boxes_merged, without
from .registry import combined, entrywise, grid_size, gridded, rule, rule_for, user_defined
from .site import CONSTRAINT, Site, Summand, Traits


def _require_fresh(term: Any, cache: str, site: Site, *attributes: str) -> None:
    """Refuse a set whose attributes have moved away from those of the projection that it holds."""
    for attribute in attributes if hasattr(term, cache) else ():
        cached = getattr(getattr(term, cache), attribute)
        site.require_unchanged(f"{attribute} of {type(term).__name__}", getattr(term, attribute), cached)


@rule(pyproximal.Box, projection.BoxProj, describe=entrywise("lower", "upper", real_only=True))
def _box(term: Any, site: Site) -> list[Summand]:
    _require_fresh(term, "box", site, "lower", "upper")
    site.require_real("Box")

    def bound(side: str, none: float) -> Any:
        values, missing = site.observed(
            getattr(term, side), f"the {side} bound of Box", real=True, infinite=True
        )
        return values if missing is None else where(missing, none, values)

    lower = bound("lower", -math.inf)
    upper = (
        lower if term.upper is term.lower and not np.ma.is_masked(term.lower) else bound("upper", math.inf)
    )
    if np.any((lower > upper) | (lower == math.inf) | (upper == -math.inf)):
        site.refuse("no number lies between the lower and upper bounds of Box. Make lower <= upper.")
    return [site.summand(Box, lower, lower if np.array_equal(lower, upper) else upper)]


@rule(pyproximal.EuclideanBall, projection.EuclideanBallProj, describe=entrywise("center"))
def _euclidean_ball(term: Any, site: Site) -> list[Summand]:
    _require_fresh(term, "ball", site, "center", "radius")
    centre, missing = site.observed(term.center, "center of EuclideanBall")
    radius = site.extent(term.radius, "radius of EuclideanBall", infinite=True)
    if radius == math.inf:
        return []
    return [
        without(site.summand(Ball, centre, radius) if radius else site.summand(Equals, centre), missing, site)
    ]


@rule(pyproximal.HalfSpace, projection.HalfSpaceProj, describe=entrywise("w"))
def _half_space(term: Any, site: Site) -> list[Summand]:
    _require_fresh(term, "half_space", site, "w", "b")
    normal, offset = as_double(site.full(term.w, "w of HalfSpace")), site.number(term.b, "b of HalfSpace")
    if length := float(np.linalg.norm(normal)):
        return [site.summand(HalfSpace, normal / length, offset / length)]
    if offset < 0:
        site.refuse("HalfSpace with w = 0 and b < 0 is empty. Check w.")
    return []


@rule(pyproximal.Hankel, describe=gridded("dim"))
def _hankel(term: Any, site: Site) -> list[Summand]:
    return [site.summand(Hankel, site.grid(term.dim, "dim of Hankel", ndim=2))]


@rule(projection.HankelProj)
def _hankel_projection(term: Any, site: Site) -> list[Summand]:
    return [site.summand(Hankel, site.matrix_shape("Hankel"))]


@rule(pyproximal.L1Ball, projection.L1BallProj, describe=gridded("n"))
def _l1_ball(term: Any, site: Site) -> list[Summand]:
    _require_fresh(term, "ball", site, "radius")
    site.grid(term.n, "n of L1Ball")
    return [site.summand(L1Ball, site.extent(term.radius, "radius of L1Ball", infinite=True))]


def _describe_simplex(term: Any, name: str) -> Traits:
    return Traits(grid_size(term.n if term.dims is None else term.dims), real_only=True)


@rule(_Simplex, _Simplex_numba, _Simplex_cuda, describe=_describe_simplex)
def _simplex(term: Any, site: Site) -> list[Summand]:
    site.require_real("Simplex")
    radius = site.extent(term.radius, "radius of Simplex")
    site.require_unchanged("radius of Simplex", term.radius, term.simplex.simplex.scalar)
    if term.dims is None:
        return [site.summand(Simplices, site.grid(term.n, "n of Simplex"), 0, radius)]
    return [site.summand(Simplices, site.grid(term.dims, "dims of Simplex"), term.axis, radius)]


@rule(projection.SimplexProj, describe=lambda term, name: Traits(term.simplex.coeffs.size, real_only=True))
def _simplex_projection(term: Any, site: Site) -> list[Summand]:
    return _simplex(pyproximal.Simplex(term.simplex.coeffs.size, term.simplex.scalar), site)


@rule(projection.HyperPlaneBoxProj, describe=entrywise("coeffs", "lower", "upper", real_only=True))
def _hyperplane_in_box(term: Any, site: Site) -> list[Summand]:
    return _box(term, site) + solutions(site.full(term.coeffs, "coeffs")[None, :], term.scalar, site)


@rule(
    pyproximal.Intersection,
    projection.IntersectionProj,
    describe=lambda term, name: Traits(grid_size((term.k, term.n)), real_only=True),
)
def _bounded_differences(term: Any, site: Site) -> list[Summand]:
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
    box = site.resized(limits.size).summand(Box, -limits, limits)
    return [replace(box, map=maps.from_matrix(differences, site.dtype, site.dtype))]


@dataclass
class _Projection:
    """The set onto which a user's function projects."""

    project: Callable[[np.ndarray], np.ndarray]
    shape: tuple[int, ...]

    def prox(self, x: np.ndarray, tau: float) -> np.ndarray:
        return self.project(x.reshape(self.shape))

    def __call__(self, x: np.ndarray) -> bool:
        return True  # any bool marks an indicator


def _describe_intersection(term: Any, name: str) -> Traits:
    parts = [
        found.describe(member, f"{name}.projections[{index}]")
        for index, member in enumerate(term.projections)
        if (found := rule_for(member, "__call__"))
    ]
    return combined(name, *parts)


@rule(pyproximal.GenericIntersectionProx, projection.GenericIntersectionProj, describe=_describe_intersection)
def _intersection(term: Any, site: Site) -> list[Summand]:
    summands = []
    for index, member in enumerate(term.projections):
        place = site.inside(f"projections[{index}]")
        if not callable(member) or hasattr(member, "prox"):
            place.refuse(
                f"expected a function that returns a projection, got {type(member).__name__}. "
                "To intersect sets that have a prox, use pyproximal.Sum.",
                TypeError,
            )
        found = rule_for(member, "__call__")
        own = _Projection(member, site.shape or (-1,))
        summands += found.rewrite(member, place) if found else [user_defined(own, place, CONSTRAINT)]
    return boxes_merged(summands, site)
