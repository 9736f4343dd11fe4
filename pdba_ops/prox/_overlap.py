"""The prox of a sum of norms of overlapping groups, by a monotone Newton iteration.

With a multiplier ``m_g`` for each group, let ``u_i = x_i / (1 + sum of m_g over the groups of i)``.
This is the prox for thresholds ``t`` if ``m = T(m)``, where ``T_g = t_g / hypot(|u_g|, eps^2 t_g)``.
``T`` is concave, increasing and at most ``1 / eps^2``, so Newton's method descends from that bound
to the fixed point with no line search, and each step solves a system with an M-matrix.

The certificate is ``|T(m) / m - 1| <= tol``. Then ``u`` is the prox for thresholds within ``tol`` of
the given ones, which moves it by ``O(tol |t|)``; the ``eps^2`` moves it by at most ``eps |t|``.
"""

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from ..arrays import EPS

# Keeps the Newton matrix regular where groups are on the very point of vanishing.
RIDGE = 16 * EPS
# Relative to the data; smaller thresholds change nothing, and their squares would underflow.
NEGLIGIBLE = 1e-100
# Steps allowed beyond one per group, which a chain of groups that revive in turn may need.
SPARE_STEPS = 200


def group_norms(magnitudes: np.ndarray, members: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """Return each group's Euclidean norm, where entry ``members[j]`` belongs to group ``owners[j]``."""
    unit = np.ldexp(1.0, np.frexp(magnitudes.max())[1] - 1)  # keeps the squares in range, and is exact
    return unit * np.sqrt(np.bincount(owners, (magnitudes[members] / unit) ** 2))


def shrink_overlapping(
    magnitudes: np.ndarray, members: np.ndarray, owners: np.ndarray, thresholds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the share of each entry that the prox keeps, and the share that it removes."""
    scale = magnitudes.max()
    if not np.isfinite(scale):
        return np.full(magnitudes.size, np.nan), np.full(magnitudes.size, np.nan)
    # Any threshold above a group's norm zeroes the group, so capping it changes nothing.
    thresholds = np.minimum(thresholds, 2 * group_norms(magnitudes, members, owners))
    acting = thresholds > NEGLIGIBLE * scale
    if not acting.any():
        return np.ones(magnitudes.size), np.zeros(magnitudes.size)
    shape = (thresholds.size, magnitudes.size)
    incidence = scipy.sparse.csr_array((np.ones(members.size), (owners, members)), shape=shape)[acting]
    multipliers = _solve_multipliers(magnitudes / scale, incidence, thresholds[acting] / scale)
    load = incidence.T @ multipliers
    return np.where(load < 1 / EPS, 1 / (1 + load), 0.0), load / (1 + load)


def _solve_multipliers(x: np.ndarray, incidence: scipy.sparse.csr_array, t: np.ndarray) -> np.ndarray:
    transposed = incidence.T.tocsr()
    longest_sum = max(np.diff(incidence.indptr).max(), np.diff(transposed.indptr).max())
    tolerance = EPS * (64 + longest_sum)  # what rounding can do to a sum of that many terms
    floor = (EPS**2 * t) ** 2
    multipliers = np.full(t.size, EPS**-2)
    error = np.inf
    for _ in range(SPARE_STEPS + t.size):
        kept = 1 / (1 + transposed @ multipliers)
        squares = (x * kept) ** 2
        squared_norms = incidence @ squares + floor
        quotient = t / (np.sqrt(squared_norms) * multipliers)
        error, previous = np.abs(quotient - 1).max(), error
        if error <= tolerance and (error <= 4 * EPS or error > previous / 2):
            return multipliers
        # The unknown is the factor on each multiplier. Nothing cancels on the right-hand side, so
        # factors keep their digits however small they are.
        capped = np.minimum(quotient, 1.0)
        coupling = _scaled(incidence, squares * kept) @ transposed
        rows = np.repeat(np.arange(t.size), np.diff(coupling.indptr))
        coupling.data *= (capped / squared_norms)[rows] * multipliers[coupling.indices]
        matrix = (1 + RIDGE) * scipy.sparse.identity(t.size, format="csr") - coupling
        right = capped * (incidence @ (squares * kept) + floor) / squared_norms + (quotient - capped) + RIDGE
        factors = splu(matrix.T, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        multipliers = multipliers * factors.solve(right, "T")
    raise RuntimeError(
        f"OverlappingGroupNorm's prox stopped at a relative error of {error:.1e}, above {tolerance:.1e}. "
        "Solve with its pieces(), which need no inner iteration."
    )


def _scaled(incidence: scipy.sparse.csr_array, columns: np.ndarray) -> scipy.sparse.csr_array:
    """Return the 0-1 matrix ``incidence`` with each column multiplied by its entry of ``columns``."""
    entries = (columns[incidence.indices], incidence.indices, incidence.indptr)
    return scipy.sparse.csr_array(entries, shape=incidence.shape)
