"""The error along directions that the operators weaken, where a small residual may mean a long way to go.

Each term is replaced by a quadratic model, and the residual ``s`` is measured through the inverse of their
Hessian ``M``, as in Newton's decrement ``<s, M^-1 s>``.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import real_view
from ..methods.linear_systems import System, on_reals
from .certificate import Certificate

# The decrement is the error of a quadratic. That of a piecewise linear term goes with its root, by this factor.
_LINEAR_SHARE = 0.1


def weak_error(certificate: Certificate, allowed: float, system: Callable[[], System | None]) -> float | None:
    """The estimated error of the objective, or None if it is not ``allowed`` by f alone and there is no system."""
    ruler, form = certificate.ruler, certificate.form

    def error(decrement: float) -> float:
        return decrement + _LINEAR_SHARE * math.sqrt(decrement * certificate.size)

    bound = 0.0
    for i, s in enumerate(certificate.s):  # leaving out the g only softens M
        squares = np.abs(s).astype(float) ** 2
        with np.errstate(divide="ignore"):
            np.divide(squares, _curvature(certificate, i, certificate.x[i]), out=squares, where=squares > 0)
        bound += ruler.total(i, squares.sum())[0]
    if error(bound) <= allowed:
        return error(bound)
    if (factors := system()) is None:
        return None
    curvatures = [_curvature(certificate, *each) for each in enumerate(certificate.arguments())]
    solve, _ = factors.factorise(on_reals(form.blocks, curvatures), _regularisation(form.eps))
    s = _flat(certificate.s)
    return error(abs(float(s @ solve(s))))


def gain_from_violations(certificate: Certificate, system: Callable[[], System | None]) -> float:
    """What the objective may owe to small violations, if it would take a long move to mend them."""
    ruler, form, count, scales = certificate.ruler, certificate.form, len(certificate.x), certificate.scales
    uneven = {
        count + branch.dual for link in form.links if not link.map.is_uniform for branch in link.branches
    }
    if (
        all(certificate.parts[index].violation.is_rounding for index in uneven)
        or (factors := system()) is None
    ):
        return 0.0
    pairs = list(enumerate(certificate.arguments()))[count:]
    outside = [z - certificate.terms[j].project(z) for j, z in pairs]
    is_equation = [np.equal(certificate.terms[j].width(), 0) for j, _ in pairs]
    longest = 0.0
    # Apart, since inequalities that need not stay active would hold the equations' weak directions still.
    for rows in (
        is_equation,
        [(each != 0) & ~equal for each, equal in zip(outside, is_equation, strict=True)],
    ):
        weights = [
            each * (not certificate.parts[j].violation.is_rounding) / (scales.length[j] * ruler.unit(j)) ** 2
            for (j, _), each in zip(pairs, rows, strict=True)
        ]
        if any(np.any(each) for each in weights):
            solve, _ = factors.factorise(
                on_reals(form.blocks, [0.0] * count + weights), _regularisation(form.eps)
            )
            gradients = [
                (weight * each).astype(each.dtype) for weight, each in zip(weights, outside, strict=True)
            ]
            move = solve(_flat(ruler.adjoints(gradients))).astype(form.real_dtype)
            longest = max(
                longest,
                *(ruler.length(i, each.view(move)) / scales.length[i] for i, each in enumerate(form.primal)),
            )
    return _LINEAR_SHARE * min(certificate.size, scales.energy.sum()) * longest


def _regularisation(eps: float) -> float:
    return 1e-13 if eps < 1e-10 else 1e-6


def _flat(blocks: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([real_view(each) for each in blocks], dtype=np.float64)


def _curvature(certificate: Certificate, index: int, z: np.ndarray) -> Any:
    """For each entry: the secant from the term's data, plus a barrier that keeps it within its bounds."""
    term, ruler, count = certificate.terms[index], certificate.ruler, len(certificate.x)
    hessian = term.hessian()
    if hessian is not None and np.ndim(hessian) < 2:
        return hessian if np.size(hessian) <= z.size else hessian[::2]
    if hessian is not None and index < count:  # the system holds it
        return 0.0
    y = np.abs(certificate.subgradients[index] if index < count else certificate.y[index - count]).astype(
        float
    )
    entries, unit, anchor = ruler.total(index, z.size)[0], ruler.unit(index), term.anchor()
    typical = 0.1 * certificate.scales.length[index] / math.sqrt(entries) * unit
    curvature: Any = 0.0
    if not term.is_indicator and (anchor is not None or not term.has_constraint):
        offset = np.abs(z - (0 if anchor is None else anchor)).astype(float)
        least = 0.1 * ruler.length(index, np.nan_to_num(offset)) / math.sqrt(entries) * unit
        curvature = np.nan_to_num(y / np.maximum(offset, np.maximum(least, 1e-6 * typical)))
    if term.has_constraint:
        lower, upper = term.bounds()
        room = np.minimum(z.real - lower, upper - z.real).astype(float)
        room = np.minimum(room, np.where(np.isinf(room), term.width() / math.sqrt(entries), np.inf))
        room[np.isinf(room) & (y > 0) & np.all(np.isinf(room))] = 0
        curvature = curvature + certificate.size / entries / np.maximum(room, typical) ** 2
    return curvature
