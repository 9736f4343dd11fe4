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
    ruler, form, count = certificate.ruler, certificate.form, len(certificate.x)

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
    solve, _ = factors.factorise(on_reals(form.blocks, curvatures), 1e-13 if form.eps < 1e-10 else 1e-6)
    s = np.concatenate([real_view(each) for each in certificate.s[:count]], dtype=np.float64)
    return error(abs(float(s @ solve(s))))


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
