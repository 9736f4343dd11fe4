"""Values of pieces, and of their conjugates, with every indicator counted as 0."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pyproximal

from pdba_ops.model.policy._stock import inner, or_zero
from pdba_ops.model.policy.proxes.base import StandIn
from pdba_ops.prox import TV1D, Equals
from pdba_ops.prox._arrays import as_double, ratio

Evaluate = Callable[[Any, np.ndarray], Any]


def value(function: Any, z: np.ndarray) -> float | None:
    """Return the value of a piece's function at flat ``z``, or None if it has none.

    An indicator counts as 0, met or not: feasibility is a distance, and is measured apart.
    """
    number = value_or_nan(function, z)
    return None if math.isnan(number) else number


def value_or_nan(function: Any, z: np.ndarray) -> float:
    if type(function) in _VALUES:
        return float(_VALUES[type(function)](function, as_double(z)))
    if isinstance(function, StandIn):
        return function(z)
    try:
        result = np.asarray(function(z.copy())).item()
        return 0.0 if isinstance(result, bool) else float(np.real(result))
    except Exception:  # a value is optional, and a user's term may lack one in any way it likes
        return math.nan


def conjugate_value(function: Any, z: np.ndarray) -> float:
    """Return the value of the conjugate of a piece's function, or NaN if it is unknown."""
    if isinstance(function, StandIn):
        return float(function.conjugate_value(z))
    known = _CONJUGATE_VALUES.get(type(function))
    return float(known(function, z)) if known else math.nan


def is_constraint(function: Any) -> bool:
    """Return whether ``function`` is known to be infinite somewhere."""
    if isinstance(function, StandIn):
        return function.is_constraint
    return isinstance(function, pyproximal.Box | pyproximal.EuclideanBall | Equals)


def _l2(function: Any, z: np.ndarray) -> float:
    misfit = np.sum(function.sigma * np.abs(z - or_zero(function.b)) ** 2) / 2
    return misfit + inner(or_zero(function.q), z, z.size) + getattr(function, "constant", 0.0)


def _l21(function: Any, z: np.ndarray) -> float:
    rows = z.reshape(function.ndim, -1)
    norms = np.einsum("ij,ij->j", rows.conj(), rows).real  # with no temporary as long as z
    np.sqrt(norms, out=norms)
    return np.einsum("j,j->", np.broadcast_to(function.sigma, z.shape)[: norms.size], norms)


def _l2_conjugate(function: Any, z: np.ndarray) -> float:
    sigma = np.asarray(function.sigma)
    dual = (z - or_zero(function.q)) * (sigma > 0)
    misfit = np.sum(ratio(np.abs(dual) ** 2, sigma)) / 2
    return misfit + inner(or_zero(function.b), dual, z.size) - function.constant


def _box_support(box: Any, z: np.ndarray) -> float:
    corner = np.where(z > 0, box.upper, box.lower)
    # Facing an open side is a violated constraint, so the other side's bound stands in.
    opposite = np.where(z > 0, box.lower, box.upper)
    return np.where(np.isfinite(corner), corner, np.where(np.isfinite(opposite), opposite, 0.0)) @ z


def _zero(function: Any, z: np.ndarray) -> float:
    return 0.0


_VALUES: dict[type, Evaluate] = {
    pyproximal.Box: _zero,
    pyproximal.L1: lambda l1, z: np.sum(l1.sigma * np.abs(z - or_zero(l1.g))),
    pyproximal.L2: _l2,
    pyproximal.L21: _l21,
}

_CONJUGATE_VALUES: dict[type, Evaluate] = {
    pyproximal.Box: _box_support,
    pyproximal.Euclidean: _zero,
    pyproximal.EuclideanBall: lambda ball, z: inner(ball.center, z, z.size) + ball.radius * np.linalg.norm(z),
    pyproximal.HuberCircular: lambda huber, z: huber.alpha * np.linalg.norm(z) ** 2 / 2,
    pyproximal.L1: lambda l1, z: inner(or_zero(l1.g), z, z.size),
    pyproximal.L2: _l2_conjugate,
    pyproximal.L21: _zero,
    Equals: lambda equals, z: inner(np.ravel(equals.b), z, z.size),
    TV1D: _zero,
}
