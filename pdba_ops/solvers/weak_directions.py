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
from ..methods.start import FAR
from .certificate import Certificate

# The decrement is the error of a quadratic. That of a piecewise linear term goes with its root, by this factor.
LINEAR_SHARE = 0.1
# The model's kinks and walls are rounded off over this share of a typical entry.
# An entry within the second share of that is at the kink.
_ROUNDED, _AT_KINK = 0.1, 1e-4
# An entry within this share of a typical one is on its bound.
_AT_BOUND = 1e-7
# A set that states no bounds holds x in some directions only, so its wall counts as this many times farther.
_UNKNOWN_WALL = 1e5
# The share of its diagonal that is added to M, in double and in single precision, unless it hides a direction.
_REGULARISATION = 1e-13, 1e-7
# How often the model is solved, while its step takes entries off their bounds.
_MOST_RELEASES = 3

Vectors = list[np.ndarray]


def weak_error(
    certificate: Certificate, allowed: float, system: Callable[[], System | None], products: int
) -> float:
    """The estimated error of the objective, by the cheapest means that can tell whether it is ``allowed``.

    Without a system it may be a lower bound, from at most that many ``products``.
    """

    def error(decrement: float) -> float:
        return decrement + LINEAR_SHARE * math.sqrt(decrement * certificate.size)

    own = (_curvature(certificate, *each) for each in enumerate(certificate.x))
    if error(most := _without_g(certificate, certificate.s, own)) <= allowed:
        return error(most)
    if not products and system() is None:
        return 0.0
    arguments = certificate.arguments()
    curvatures = [_curvature(certificate, *each) for each in enumerate(arguments)]
    # A few products often settle it, where the f hold every direction and a factorisation would be dear.
    is_held = most < math.inf and not certificate.thorough
    least = 0.0
    for least, most in islice(_bounds(certificate, curvatures), products if is_held or not system() else 0):
        if error(most) <= allowed:
            return error(most)
        if error(least) > allowed:
            return error(least)
    if (factors := system()) is None:
        return error(least)
    for _ in range(_MOST_RELEASES):
        decrement, w = _by_factors(certificate, curvatures, factors)
        if error(decrement) > allowed or not _release(certificate, arguments, curvatures, w):
            break
    return error(decrement)


def _without_g(certificate: Certificate, residual: Vectors, curvatures: Iterable[Any]) -> float:
    """An upper bound on the decrement of ``residual``, since leaving out the g only softens ``M``."""
    bound = 0.0
    for i, (s, curvature) in enumerate(zip(residual, curvatures, strict=False)):
        squares = np.square(np.abs(s), dtype=float)
        np.divide(squares, curvature, out=squares, where=squares > 0)
        bound += certificate.ruler.total(i, squares.sum())[0]
    return bound


def _by_factors(certificate: Certificate, curvatures: list[Any], system: System) -> tuple[float, np.ndarray]:
    """The decrement and ``M^-1 s``. The regularisation is lowered if it hides a direction that is not null."""
    form, s = certificate.form, as_reals(certificate.s)
    weights, regularisation = on_reals(form.blocks, curvatures), _REGULARISATION[form.rounds_to_single]
    solve, added = system.factorise(weights, regularisation)
    if is_hindered(s, w := solve(s), added) and certificate.y:
        sigma = weights[form.primal_length :]
        duals = np.sum(as_reals(certificate.y) ** 2 / sigma, where=sigma > 0)
        if hides_a_direction(w, added, regularisation, duals, form.eps):
            w = system.factorise(weights, form.eps**2)[0](s)
    return abs(float(s @ w)), w


def _release(certificate: Certificate, arguments: Vectors, curvatures: list[Any], w: np.ndarray) -> bool:
    """Soften the entries that the step ``-w`` takes off their bounds, and say whether there were any."""
    form, has_softened = certificate.form, False
    walled = [j for j, term in enumerate(certificate.terms) if term.has_constraint and np.any(term.width())]
    moves = [block.view(-w.astype(form.real_dtype)) for block in form.primal]
    moves += certificate.ruler.images(moves) if walled and walled[-1] >= len(moves) else []
    for j in walled:
        softer = _curvature(certificate, j, arguments[j], curvatures[j] * moves[j])
        has_softened |= bool(np.any(softer < curvatures[j] / 2))
        curvatures[j] = np.minimum(softer, curvatures[j])
    return has_softened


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


def as_reals(blocks: Vectors) -> np.ndarray:
    return np.concatenate([real_view(each) for each in blocks], dtype=np.float64)


def _curvature(certificate: Certificate, index: int, z: np.ndarray, change: Any = 0.0) -> Any:
    """For each entry: the secant from the term's data, plus a barrier that keeps it within its bounds.

    The barrier is that for a subgradient with the given ``change``.
    """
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
    return curvature + _barrier(certificate, index, z, y + change) if term.has_constraint else curvature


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
    if (tilt := _gradient_at_data(certificate, index)) is not None:
        # A loss such as the logistic one is steep at its data, but bends there no more than elsewhere.
        np.minimum(slopes, np.abs(y - tilt), out=slopes, where=np.abs(tilt) > _ROUNDED * slope)
    np.maximum(offset, radius, out=offset)
    return np.nan_to_num(np.divide(slopes, offset, dtype=float), copy=False)


def _gradient_at_data(certificate: Certificate, index: int) -> np.ndarray | None:
    term = certificate.terms[index]
    anchor = term.anchor()
    return None if anchor is None else term.gradient(np.full(term.size, np.nan_to_num(anchor), term.dtype))


def _barrier(certificate: Certificate, index: int, z: np.ndarray, y: np.ndarray) -> np.ndarray:
    ruler, term, length = certificate.ruler, certificate.terms[index], certificate.scales.length[index]
    entries, typical = ruler.count(index), length * ruler.entry(index)
    lower, upper = term.bounds()
    room, farther = np.subtract(z.real, lower, dtype=float), np.subtract(upper, z.real, dtype=float)
    room, farther = np.minimum(room, farther), np.maximum(room, farther, out=farther)
    # A weak direction may lead far away from a bound, unless another bound is near or y presses on it.
    if ruler.largest(index, is_open := np.isfinite(room) & (farther > FAR * typical)):
        b = (z if term.takes_forward_steps else certificate.point_with(index, z, y)).real
        np.copyto(room, farther, where=is_open & (np.minimum(b - lower, upper - b) > _AT_BOUND * typical))
    np.copyto(room, term.width() / math.sqrt(entries), where=np.isinf(room))
    is_active = ruler.steepness(index, y) * length > math.sqrt(certificate.form.eps) * certificate.size
    if is_active and not ruler.largest(index, is_open | np.isfinite(room)):
        room[:] = _UNKNOWN_WALL * _ROUNDED * typical
    np.maximum(room, _ROUNDED * typical, out=room)
    return np.divide(certificate.size / entries, np.square(room, out=room), out=room)
