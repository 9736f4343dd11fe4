"""The error along directions that the operators weaken, where a small residual may mean a long way to go.

Each term is replaced by a quadratic model, and the residual ``s`` is measured through the inverse of their
Hessian ``M``, as in Newton's decrement ``<s, M^-1 s>``.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any

import numpy as np

from ..arrays import real_view
from ..methods.linear_systems import System, hides_a_direction, is_hindered, on_reals
from .certificate import Certificate

# The decrement is the error of a quadratic. That of a piecewise linear term goes with its root, by this factor.
_LINEAR_SHARE = 0.1
# The model's kinks and walls are rounded off over this share of a typical entry.
# An entry within the second share of that is at the kink.
_ROUNDED, _AT_KINK = 0.1, 1e-4
# A set that states no bounds holds x in some directions only, so its wall counts as this many times farther.
_UNKNOWN_WALL = 1e5
# The share of its diagonal that is added to M, in double and in single precision, unless it hides a direction.
_REGULARISATION, _MENDING_REGULARISATION = (1e-13, 1e-7), (1e-13, 1e-10)
# A relative violation that no weak direction could magnify.
_NEGLIGIBLE = 1e-12

Vectors = list[np.ndarray]


def weak_error(
    certificate: Certificate, allowed: float, system: Callable[[], System | None], products: int
) -> float:
    """The estimated error of the objective, by the cheapest means that can tell whether it is ``allowed``.

    Without a system it may be a lower bound, from at most that many ``products``.
    """

    def error(decrement: float) -> float:
        return decrement + _LINEAR_SHARE * math.sqrt(decrement * certificate.size)

    own = (_curvature(certificate, *each) for each in enumerate(certificate.x))
    if error(most := _without_g(certificate, certificate.s, own)) <= allowed:
        return error(most)
    if not products and system() is None:
        return 0.0
    curvatures = [_curvature(certificate, *each) for each in enumerate(certificate.arguments())]
    # A few products often settle it, where the f hold every direction and a factorisation would be dear.
    is_held = most < math.inf and not certificate.thorough
    least = 0.0
    for least, most in islice(_bounds(certificate, curvatures), products if is_held or not system() else 0):
        if error(most) <= allowed:
            return error(most)
        if error(least) > allowed:
            return error(least)
    return error(least if (factors := system()) is None else _by_factors(certificate, curvatures, factors))


def _without_g(certificate: Certificate, residual: Vectors, curvatures: Iterable[Any]) -> float:
    """An upper bound on the decrement of ``residual``, since leaving out the g only softens ``M``."""
    bound = 0.0
    for i, (s, curvature) in enumerate(zip(residual, curvatures, strict=False)):
        squares = np.square(np.abs(s), dtype=float)
        np.divide(squares, curvature, out=squares, where=squares > 0)
        bound += certificate.ruler.total(i, squares.sum())[0]
    return bound


def _by_factors(certificate: Certificate, curvatures: list[Any], system: System) -> float:
    """The decrement, with the least regularisation if the usual one hides a direction that is not null."""
    form, s = certificate.form, _flat(certificate.s)
    weights, regularisation = on_reals(form.blocks, curvatures), _REGULARISATION[form.rounds_to_single]
    solve, added = system.factorise(weights, regularisation)
    if is_hindered(s, w := solve(s), added) and certificate.y:
        sigma = weights[form.primal_length :]
        duals = np.sum(_flat(certificate.y) ** 2 / sigma, where=sigma > 0)
        if hides_a_direction(w, added, regularisation, duals, form.eps):
            w = system.factorise(weights, form.eps**2)[0](s)
    return abs(float(s @ w))


def _bounds(certificate: Certificate, curvatures: list[Any]) -> Iterator[tuple[float, float]]:
    """A lower and an upper bound on the decrement after each step of conjugate gradients."""
    ruler, count = certificate.ruler, len(certificate.x)

    def inner(u: Vectors, v: Vectors) -> float:
        return sum(ruler.inner(i, *pair) for i, pair in enumerate(zip(u, v, strict=True)))

    def times(weights: list[Any], vectors: Vectors) -> Vectors:
        return [(w * v).astype(v.dtype, copy=False) for w, v in zip(weights, vectors, strict=True)]

    def hessian(direction: Vectors) -> Vectors:
        image = ruler.adjoints(times(curvatures[count:], ruler.images(direction)))
        for i, (term, own) in enumerate(zip(certificate.terms, direction, strict=False)):
            image[i] += curvatures[i] * own
            if np.ndim(matrix := term.hessian()) == 2:
                real_view(image[i])[:] += matrix @ real_view(own)
        return image

    scaling = [(ruler.unit(i) * certificate.scales.length[i]) ** 2 for i in range(count)]
    residual = certificate.s
    direction = times(scaling, residual)
    first = size = inner(residual, direction)
    decrement = 0.0
    while True:
        image = hessian(direction)
        if not (curvature := inner(direction, image)) > 0:
            break
        step = size / curvature
        decrement += step * size
        residual = [r - step * u for r, u in zip(residual, image, strict=True)]
        scaled = times(scaling, residual)
        size, last = inner(residual, scaled), size
        yield decrement, decrement + _without_g(certificate, residual, curvatures)
        if size <= 100 * certificate.form.eps * first:
            break
        direction = [z + size / last * d for z, d in zip(scaled, direction, strict=True)]


def gain_from_violations(certificate: Certificate, system: Callable[[], System | None]) -> float:
    """What the objective may owe to small violations, if it would take a long move to mend them."""
    form, count, scales = certificate.form, len(certificate.x), certificate.scales
    uneven = {count + each.dual for link in form.links if not link.map.is_uniform for each in link.branches}
    if (
        all(certificate.parts[j].violation.overall < _NEGLIGIBLE for j in uneven)
        or (factors := system()) is None
    ):
        return 0.0
    arguments, terms = certificate.arguments()[count:], certificate.terms[count:]
    outside = [z - term.project(z) for z, term in zip(arguments, terms, strict=True)]
    equations = [np.equal(term.width(), 0) for term in terms]
    others = [(each != 0) & ~equal for each, equal in zip(outside, equations, strict=True)]
    # Apart, since inequalities that need not stay active would hold the equations' weak directions still.
    longest = max(_mending_move(certificate, factors, outside, rows) for rows in (equations, others))
    return _LINEAR_SHARE * min(certificate.size, scales.energy.sum()) * longest


def _mending_move(certificate: Certificate, system: System, outside: Vectors, rows: list[Any]) -> float:
    """The relative length of the least-squares move that brings these rows inside their constraints."""
    ruler, form, count, length = (
        certificate.ruler,
        certificate.form,
        len(certificate.x),
        certificate.scales.length,
    )
    weights = [
        each * (certificate.parts[j].violation.overall >= _NEGLIGIBLE) / (length[j] * ruler.unit(j)) ** 2
        for j, each in enumerate(rows, count)
    ]
    if not any(np.any(each) for each in weights):
        return 0.0
    solve, _ = system.factorise(
        on_reals(form.blocks, [0.0] * count + weights), _MENDING_REGULARISATION[form.rounds_to_single]
    )
    gradients = [(weight * each).astype(each.dtype) for weight, each in zip(weights, outside, strict=True)]
    move = solve(_flat(ruler.adjoints(gradients))).astype(form.real_dtype)
    return max(ruler.length(i, block.view(move)) / length[i] for i, block in enumerate(form.primal))


def _flat(blocks: Vectors) -> np.ndarray:
    return np.concatenate([real_view(each) for each in blocks], dtype=np.float64)


def _curvature(certificate: Certificate, index: int, z: np.ndarray) -> Any:
    """For each entry: the secant from the term's data, plus a barrier that keeps it within its bounds."""
    term, count = certificate.terms[index], len(certificate.x)
    hessian = term.hessian()
    if hessian is not None and np.ndim(hessian) < 2:
        return hessian if np.size(hessian) <= z.size else hessian[::2]
    if hessian is not None and index < count:  # the system holds it
        return 0.0
    y = certificate.subgradients[index] if index < count else certificate.y[index - count]
    curvature: Any = 0.0
    if hessian is not None:  # at its minimiser a quadratic has no secant
        curvature = _REGULARISATION[0] * hessian.diagonal().max()
    if not term.is_indicator and (term.anchor() is not None or not term.has_constraint):
        curvature = curvature + _secant(certificate, index, _offset(certificate, index, z, y), y)
    return curvature + _barrier(certificate, index, z, y) if term.has_constraint else curvature


def _offset(certificate: Certificate, index: int, z: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Each entry's distance from the term's data. Data that are not known are at least value over slope away."""
    if (anchor := certificate.terms[index].anchor()) is not None:
        return np.abs(z - anchor)
    ruler, offset = certificate.ruler, np.abs(z)
    if slope := ruler.steepness(index, y):
        np.maximum(offset, certificate.parts[index].size / slope * ruler.entry(index), out=offset)
    return offset


def _secant(certificate: Certificate, index: int, offset: np.ndarray, y: np.ndarray) -> np.ndarray:
    ruler, scales = certificate.ruler, certificate.scales
    usual = max(ruler.length(index, np.nan_to_num(offset)), 1e-6 * scales.length[index])
    radius, slopes = _ROUNDED * usual * ruler.entry(index), np.abs(y)
    # At a kink the subgradient may be anything, and the term's usual slope is what holds the entry.
    slope = scales.energy[index] / scales.length[index] / (ruler.entry(index) * ruler.count(index))
    np.maximum(slopes, _ROUNDED * slope, out=slopes, where=offset < _AT_KINK * radius)
    np.maximum(offset, radius, out=offset)
    return np.nan_to_num(np.divide(slopes, offset, dtype=float), copy=False)


def _barrier(certificate: Certificate, index: int, z: np.ndarray, y: np.ndarray) -> np.ndarray:
    ruler, term, length = certificate.ruler, certificate.terms[index], certificate.scales.length[index]
    entries, nearest = ruler.count(index), _ROUNDED * length * ruler.entry(index)
    lower, upper = term.bounds()
    room = np.subtract(z.real, lower, dtype=float)
    np.minimum(room, upper - z.real, out=room)
    np.copyto(room, term.width() / math.sqrt(entries), where=np.isinf(room))
    is_active = ruler.steepness(index, y) * length > math.sqrt(certificate.form.eps) * certificate.size
    if is_active and not ruler.largest(index, np.isfinite(room)):
        room[:] = _UNKNOWN_WALL * nearest
    np.maximum(room, nearest, out=room)
    return np.divide(certificate.size / entries, np.square(room, out=room), out=room)
