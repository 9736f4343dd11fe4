"""Scheme 3 on the Gram matrix.

The projection of ``x0`` onto an intersection of half-spaces is ``x0 - sum_j nu_j normal_j``.
This module finds ``nu`` from the normals' Gram matrix and from how far ``x0`` violates each half-space.
"""

import math
from collections.abc import Callable, Sequence
from itertools import combinations
from operator import mul

import numpy as np

_ROUNDING = 1e-14
LEAST_ANGLE = math.sqrt(_ROUNDING)  # between normals, that a Gram matrix can tell from none
_NARROW = 1e-2  # a determinant of unit normals that costs digits
Matrix = Sequence[Sequence[float]]


class EmptyIntersectionError(ValueError):
    """The half-spaces have no point in common."""


def multipliers(
    gram: Matrix,
    violations: Sequence[float],
    *,
    newest: int | None = None,
    coordinates: Callable[[], np.ndarray] | None = None,
    slack: float = 0.0,
) -> list[float]:
    """Return the multipliers of the projection.

    ``newest`` names a half-space that is known to be active (Proposition 5).
    ``coordinates`` gives the normals as rows in an orthonormal basis. The Gram matrix squares small angles,
    so they serve where normals are nearly parallel. ``slack`` is a distance that counts as rounding.
    """
    kept = [j for j in range(len(violations)) if gram[j][j] > 0]
    if any(violation > 0 for j, violation in enumerate(violations) if j not in kept):
        raise EmptyIntersectionError("A half-space with a zero normal and a negative offset is empty.")
    lengths = [math.sqrt(gram[j][j]) for j in kept]
    scaled = list(zip(kept, lengths, strict=True))
    cosines = [[gram[i][j] / row / column for j, column in scaled] for i, row in scaled]
    distances = [violations[j] / length for j, length in scaled]
    result = [0.0] * len(violations)
    if max(distances, default=0.0) <= 0:
        return result

    found = None
    if len(kept) <= 3:
        required = kept.index(newest) if newest in kept else None
        found = _try_subsets(cosines, distances, required, 1e-4 if coordinates else 1e-13)
    if found is None and coordinates:
        found = _active_set(coordinates()[kept] / np.c_[lengths], np.array(distances), slack, _ROUNDING)
    elif found is None:
        eigenvalues, eigenvectors = np.linalg.eigh(cosines)
        rows = eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))
        found = _active_set(rows, np.array(distances), slack, LEAST_ANGLE)
    for (j, length), value in zip(scaled, found, strict=True):
        result[j] = value / length
    return result


def _try_subsets(
    cosines: Matrix, distances: list[float], required: int | None, least_determinant: float
) -> list[float] | None:
    """Theorem 3: the subset whose multipliers are positive and whose projection meets the others."""
    indices = range(len(distances))
    best, least_error = None, _ROUNDING
    for size in indices:
        for subset in combinations(indices, size + 1):
            if required is not None and required not in subset:
                continue
            determinant, numerators = _cramer(cosines, distances, subset)
            if determinant < least_determinant or min(numerators) < 0:
                continue
            nu = [0.0] * len(distances)
            for j, numerator in zip(subset, numerators, strict=True):
                nu[j] = numerator / determinant
            if determinant < _NARROW:
                _refine(nu, cosines, distances, subset)
            left = [distances[i] - sum(map(mul, cosines[i], nu)) for i in indices if i not in subset]
            error = max(left, default=0.0)
            if error <= 0:
                return nu
            if error < least_error * sum(nu):
                best, least_error = nu, error / sum(nu)
    return best


def _refine(nu: list[float], cosines: Matrix, distances: list[float], subset: tuple[int, ...]) -> None:
    """Cramer's rule misses the boundaries by rounding over the determinant. A second round mends that."""
    left = [distance - sum(map(mul, row, nu)) for distance, row in zip(distances, cosines, strict=True)]
    determinant, numerators = _cramer(cosines, left, subset)
    for j, numerator in zip(subset, numerators, strict=True):
        nu[j] = max(nu[j] + numerator / determinant, 0.0)


def _cramer(cosines: Matrix, distances: list[float], subset: tuple[int, ...]) -> tuple[float, list[float]]:
    """Determinant and numerators of the system on up to three unit normals."""
    if len(subset) == 1:
        return 1.0, [distances[subset[0]]]
    i, j = subset[:2]
    a, p, q = cosines[i][j], distances[i], distances[j]
    if len(subset) == 2:
        return (1 - a) * (1 + a), [p - a * q, q - a * p]
    k = subset[2]
    b, c, r = cosines[i][k], cosines[j][k], distances[k]
    ij, ik, jk = b * c - a, a * c - b, a * b - c
    return 1 - c * c + a * ij + b * ik, [
        (1 - c * c) * p + ij * q + ik * r,
        ij * p + (1 - b * b) * q + jk * r,
        ik * p + jk * q + (1 - a * a) * r,
    ]


def _active_set(rows: np.ndarray, distances: np.ndarray, slack: float, least_angle: float) -> list[float]:
    """Minimise ``|y|`` subject to ``rows @ y >= distances``, by Goldfarb and Idnani's dual method."""
    nu, y = np.zeros(len(rows)), np.zeros(rows.shape[1])
    active: list[int] = []
    entering = None
    for _ in range(100 * len(rows)):
        left = distances - rows @ y
        if entering is None:
            left[active] = -np.inf
            entering = int(left.argmax())
            if left[entering] <= slack + _ROUNDING * np.linalg.norm(y):
                return nu.tolist()
        basis, triangle = np.linalg.qr(rows[active].T)
        along = basis.T @ rows[entering]
        across = rows[entering] - basis @ along
        across -= basis @ (basis.T @ across)
        trade = np.linalg.solve(triangle, along)
        independent = np.linalg.norm(across) > least_angle * (1 + np.abs(trade).sum())
        full = left[entering] / (across @ across) if independent else math.inf
        shrinking = [(nu[j] / rate, j) for j, rate in zip(active, trade, strict=True) if rate > _ROUNDING]
        partial, leaving = min(shrinking, default=(math.inf, -1))
        step = min(full, partial)
        if step == math.inf:
            raise EmptyIntersectionError("The half-spaces have no point in common.")
        nu[active] = np.maximum(nu[active] - step * trade, 0)
        nu[entering] += step
        if independent:
            y += step * across
        if full <= partial:
            active.append(entering)
            entering = None
        else:
            active.remove(leaving)
            nu[leaving] = 0
    raise ArithmeticError("The projection onto the half-spaces did not settle: rounding makes it cycle.")
