"""The paper's cut, equation 7, whose two proxes both start from the iterate."""

import numpy as np

from ..backends.base import ITERATE, Backend
from ..backends.sums import CHANGE, STEP

_ACCURACY = 0.3  # the relative error of forward steps, with which a cut keeps over half of its depth


def paper_cut(backend: Backend, steps: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the cut's sums and the iterate's violation of it. Its normal lands in ``backend.kept_residual``.

    ``steps`` holds each ``gamma_i``, then each ``1 / mu_k``.
    """
    steps = np.asarray(steps, np.float64)
    backend.accuracy = _ACCURACY
    backend.refresh_ltv()
    backend.primal_prox(steps)  # a = prox_{gamma f}(p - gamma L* v)
    backend.dual_prox(steps, ITERATE)  # b = prox_{mu g}(L p + mu v)
    sums = backend.residuals()  # s = (a* + L* b*, b - L a)
    # |p - a|^2 / gamma + |L p - b|^2 / mu, where L p - b = mu (b* - v)
    return sums, max(sum([row[CHANGE] / row[STEP] for row in sums.tolist()]) - backend.shortfall(), 0.0)
