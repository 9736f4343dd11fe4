"""Random convex sets. Each holds the site's true point."""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import pylops
import pyproximal as pp

from pdba_ops import prox

from .functions import Frame, Function, Site, moduli, real_part

norm = np.linalg.norm
# cvxpy does not see bounds beyond this, which would spoil its scaling. Its answer is checked against them.
_FAR = 1e5


def between(name: str, lower: Any, upper: Any, size: int) -> Function:
    lower, upper = np.broadcast_to(lower, size), np.broadcast_to(upper, size)

    def bound(at: Frame, side: np.ndarray) -> Any:
        point = at.point(side)
        return float(point[0]) if np.all(point == point[0]) else point

    def constraints(z: cp.Expression) -> list:
        sides = [(sign, side, abs(side) < _FAR) for sign, side in ((1, lower), (-1, upper))]
        return [sign * z[near] >= sign * side[near] for sign, side, near in sides if near.any()]

    return Function(
        name,
        lambda at: pp.Box(bound(at, lower), bound(at, upper)),
        violation=lambda z: abs(z - np.clip(z, lower, upper)).max(),
        constraints=constraints,
        exact=True,
        entrywise=True,
    )


def box(site: Site) -> Function:
    if site.rng.random() < 0.5:
        return between("Box", site.truth.min(), site.truth.max() + 0.01, site.size)
    below, above = site.rng.uniform(0.01, 1, (2, site.size))
    return between("Box", site.truth - below, site.truth + above, site.size)


def lower_bound(site: Site) -> Function:
    return between("Box(lower)", min(0.0, site.truth.min()), np.inf, site.size)


def upper_bound(site: Site) -> Function:
    return between("Box(upper)", -np.inf, site.truth + site.rng.uniform(0.01, 1, site.size), site.size)


def idle_bounds(site: Site) -> Function:
    """Bounds that a user writes without thought: barely above zero, or huge."""
    positive = np.all(site.truth + site.baseline > 1e-3)
    lower = site.rng.choice([1e-8, 1e-8, 0.0] if positive else [-1e9, -np.inf])
    upper = site.rng.choice([1e9, np.inf]) if np.isfinite(lower) else 1e9
    return between(f"Box({lower:g}, {upper:g})", lower - site.baseline, upper - site.baseline, site.size)


def equals(site: Site) -> Function:
    b = site.truth
    as_box = not site.is_complex and site.rng.random() < 0.3
    return Function(
        "Box(b, b)" if as_box else "Equals",
        lambda at: pp.Box(at.point(b), at.point(b)) if as_box else prox.Equals(at.point(b)),
        violation=lambda z: abs(z - b).max(),
        constraints=lambda z: [z == b],
        exact=True,
        entrywise=True,
    )


def ball_around(centre: np.ndarray, radius: float) -> Function:
    return Function(
        "EuclideanBall",
        lambda at: pp.EuclideanBall(at.point(centre), float(at.unit * radius)),
        violation=lambda z: max(0.0, norm(z - centre) - radius) / np.sqrt(z.size),
        constraints=lambda z: [cp.norm(moduli(z - centre)) <= radius],
        exact=True,
    )


def ball(site: Site) -> Function:
    centre = site.data()
    return ball_around(centre, 1.1 * norm(site.truth - centre))


def l1_ball(site: Site) -> Function:
    centre = site.centre()
    radius = 1.05 * norm(site.truth - centre, 1) + 0.01
    return Function(
        "L1Ball",
        lambda at: at.moved(pp.L1Ball(site.size, float(at.unit * radius)), centre),
        violation=lambda z: max(0.0, norm(z - centre, 1) - radius) / z.size,
        constraints=lambda z: [cp.norm1(moduli(z - centre)) <= radius],
    )


def nuclear_ball(site: Site) -> Function:
    if site.size > 20:
        return l1_ball(site)
    radius = 1.05 * norm(site.truth.reshape(site.shape), "nuc") + 0.01
    return Function(
        "NuclearBall",
        lambda at: at.moved(pp.NuclearBall(site.shape, float(at.unit * radius))),
        violation=lambda z: max(0.0, norm(z.reshape(site.shape), "nuc") - radius) / np.sqrt(z.size),
        constraints=lambda z: [cp.normNuc(cp.reshape(z, site.shape, order="C")) <= radius],
    )


def half_space(site: Site) -> Function:
    w = site.noise()
    w /= norm(w)
    b = np.vdot(w, site.truth).real + 0.1
    return Function(
        "HalfSpace",
        lambda at: pp.HalfSpace(at.array(w), float(at.unit * (b + np.vdot(w, at.baseline).real))),
        violation=lambda z: max(0.0, np.vdot(w, z).real - b),
        constraints=lambda z: [real_part(w.conj() @ z) <= b],
        exact=not site.is_complex,
    )


def simplex(site: Site) -> Function:
    corner = min(0.0, site.truth.min() - 0.1)
    total = np.sum(site.truth - corner)
    return Function(
        "Simplex",
        lambda at: at.moved(pp.Simplex(site.size, float(at.unit * total)), corner),
        violation=lambda z: max(corner - z.min(), abs(np.sum(z - corner) - total) / z.size),
        constraints=lambda z: [z >= corner, cp.sum(z - corner) == total],
    )


def affine_set(site: Site) -> Function:
    matrix = site.noise((max(1, site.size // 3), site.size)) / np.sqrt(site.size)
    b = matrix @ site.truth

    def stock(at: Frame) -> object:
        given = at.array(matrix)
        operator = pylops.MatrixMult(given, dtype=given.dtype)
        return pp.AffineSet(operator, at.array(at.unit * (b + matrix @ at.baseline)), niter=10)

    return Function(
        "AffineSet",
        stock,
        violation=lambda z: abs(matrix @ z - b).max(),
        constraints=lambda z: [matrix @ z == b],
    )


def hankel(site: Site) -> Function:
    """The Hankel matrices, moved to pass through the true point."""
    index = np.arange(site.size).reshape(site.shape)
    below, right = index[1:, :-1].ravel(), index[:-1, 1:].ravel()
    if not below.size:
        return half_space(site)
    steps = site.truth[below] - site.truth[right]
    return Function(
        "Hankel",
        lambda at: at.moved(pp.Hankel(site.shape), site.truth),
        violation=lambda z: abs(z[below] - z[right] - steps).max(),
        constraints=lambda z: [z[below] - z[right] == steps],
    )


def close_rows(site: Site) -> Function:
    rows, columns = site.shape
    if rows == 1:
        return box(site)
    first, second = np.triu_indices(rows, 1)
    index = np.arange(site.size).reshape(site.shape)
    a, b = index[first].ravel(), index[second].ravel()
    most = abs(site.truth[a] - site.truth[b]).max() + 0.01
    return Function(
        "Intersection",
        lambda at: at.moved(pp.Intersection(rows, columns, float(at.unit * most))),
        violation=lambda z: max(0.0, abs(z[a] - z[b]).max() - most),
        constraints=lambda z: [cp.abs(z[a] - z[b]) <= most],
    )


def box_and_ball(site: Site) -> Function:
    first, second = box(site), ball(site)

    def stock(at: Frame) -> object:
        sides, sphere = first.stock(at), second.stock(at)
        return pp.GenericIntersectionProx(
            [
                pp.projection.BoxProj(sides.lower, sides.upper),
                pp.projection.EuclideanBallProj(sphere.center, sphere.radius),
            ]
        )

    return Function(
        "GenericIntersectionProx",
        stock,
        violation=lambda z: max(first.violation(z), second.violation(z)),
        constraints=lambda z: first.constraints(z) + second.constraints(z),
    )


def with_slope(inner: Function, slope: np.ndarray) -> Function:
    value = inner.value or (lambda z: 0.0)
    return replace(
        inner,
        name=f"{inner.name} + c",
        stock=lambda at: inner.stock(at) + at.factor(1, slope),
        value=lambda z: value(z) + np.vdot(slope, z).real,
        model=lambda z: inner.model(z) + real_part(slope.conj() @ z),
        slope=slope,
    )


def priced_box(site: Site) -> Function:
    return with_slope(box(site), site.noise())
