"""The compiled prox of a p-norm for 1 < p < infinity.

With ``q`` conjugate to ``p``, the prox splits magnitudes as ``a = N s + t s^(p-1)``, where ``s`` has
unit p-norm and ``N`` is the norm of the answer. The same split reads ``a = t v + N v^(q-1)`` with ``v``
of unit q-norm. Whichever has the exponent above one is solved, ``a = A y + B y^e``: for each ``y`` by
Newton's method, inside a bracketed search for the ``N`` that gives ``y`` unit norm.
"""

import math

import numpy as np

from ..jit import kernel
from ._warm_up import WarmingKernel

EPS = float(np.finfo(np.float64).eps)
# Newton's steps on N before the search falls back to halving its bracket.
NEWTON_STEPS = 30


@kernel()
def _norm(a: np.ndarray, largest: float, p: float) -> float:
    total = 0.0
    for value in a:
        total += (value / largest) ** p
    return largest * total ** (1 / p)


@kernel()
def _solve_entry(linear: float, power: float, e: float) -> tuple[float, float]:
    """Return ``y`` and ``y^e`` such that ``linear y + power y^e = 1``."""
    # In log y the log of the sum is convex, so steps descend from where one term alone is 1.
    log_y = min(-math.log(linear), -math.log(power) / e)
    while True:
        y, raised = math.exp(log_y), math.exp(e * log_y)
        total = linear * y + power * raised
        lower = log_y - math.log(total) * total / (linear * y + e * power * raised)
        if not (total > 1 + 2 * EPS and lower < log_y):
            return y, raised
        log_y = lower


@kernel()
def _try_norm(
    a: np.ndarray, t: float, p: float, norm: float, kept: np.ndarray, removed: np.ndarray
) -> tuple[float, float]:
    """Split ``a`` for ``N = norm``. Return ``log |y|^(e+1)`` and Newton's step on ``1 / |y| = 1``."""
    e, linear, power = (p - 1, norm, t) if p > 2 else (1 / (p - 1), t, norm)
    total = decline = 0.0
    for i in range(a.size):
        if a[i] <= 1e-200 * max(norm, t):  # the quotients below would overflow
            kept[i], removed[i] = (a[i], 0.0) if p > 2 else (0.0, a[i])
            continue
        y, raised = _solve_entry(linear / a[i], power / a[i], e)
        first, second = linear * y, power * raised
        kept[i], removed[i] = (first, second) if p > 2 else (second, first)
        total += y * raised
        decline += y * raised * kept[i] / (first + e * second)
    excess = math.log(total)
    return excess, norm * math.expm1(excess / (e + 1)) * total / decline


@kernel()
def _search_norm(
    a: np.ndarray, t: float, p: float, high: float, kept: np.ndarray, removed: np.ndarray
) -> None:
    """Find ``N`` between zero and ``high``, leaving its split in ``kept`` and ``removed``."""
    resolution = 2 * EPS * high
    low, norm, steps = 0.0, max(high - t, high / 2), 0
    while True:
        excess, step = _try_norm(a, t, p, norm, kept, removed)
        if excess > 0:
            low = norm
        else:
            high = norm
        if abs(excess) <= 4 * EPS or not high - low > 2 * resolution:
            return
        # A short step proves nothing where the function is steep: go far enough to close the bracket.
        norm += math.copysign(max(abs(step), resolution), excess)
        steps += 1
        if steps > NEWTON_STEPS or not low < norm < high:
            norm = (low + high) / 2


@kernel()
def _split_rows(rows: np.ndarray, t: np.ndarray, p: float, kept: np.ndarray, removed: np.ndarray) -> None:
    """Write the prox of ``t[j] |.|_p`` at non-negative ``rows[j]`` to ``kept``, the rest to ``removed``."""
    for j in range(len(rows)):
        a = rows[j]
        largest = 0.0
        for value in a:
            largest = value if value > largest or math.isnan(value) else largest
        if t[j] > 1e-200 * largest and _norm(a, largest, p / (p - 1)) > t[j]:
            _search_norm(a, t[j], p, _norm(a, largest, p), kept[j], removed[j])
            continue
        share = 0.0 if t[j] > 1e-200 * largest else 1.0
        for i in range(a.size):
            kept[j, i], removed[j, i] = share * a[i], (1 - share) * a[i]


split_rows = WarmingKernel(_split_rows)
