"""PyProximal's PrimalDual and PyLops' splitbregman on an inversion, each tuned for it free of charge."""

from collections.abc import Iterator

import numpy as np
import pylops
from pylops.optimization.cls_sparsity import SplitBregman

from .cache import OUTPUT, cached
from .operator_problems import Inversion, least_value
from .suite.counting import Judge, best_on_grid, count
from .suite.peers import Peers, Points, iteration_seconds

ACCURACY = 1e-4
_MOST_PRIMAL_DUAL, _MOST_BREGMAN = 5000, 300
# splitbregman's shrinkage thresholds, the likeliest first, and its LSQR iterations in each step.
_THRESHOLDS, _INNER = (0.1, 0.03, 0.3, 0.01, 1.0, 0.003), (5, 15)


def _cell(needed: int | None, most: int, points: Points) -> str:
    spent = needed or most
    return f"{'' if needed else '>'}{spent} / {spent * iteration_seconds(points, 10):.3g}"


def primal_dual(inversion: Inversion) -> str:
    """Iterations and seconds to the accuracy, with the best primal weight."""
    case = inversion.case()
    peers, goals = Peers(case), [(ACCURACY, _MOST_PRIMAL_DUAL)]
    stem = OUTPUT / "operators" / f"{case.fingerprint()}-tuned"
    (needed,) = cached(stem, lambda: best_on_grid(peers, case, least_value(case), goals))
    return _cell(needed, _MOST_PRIMAL_DUAL, peers.fixed())


def bregman_points(inversion: Inversion, threshold: float, inner: int) -> Iterator[list[np.ndarray]]:
    """splitbregman minimises ``mu/2 |A x - y|^2 + threshold^2 |D x|_1``, so ``mu`` follows from the weight."""
    case, start = inversion.case(bregman=True), inversion.start.ravel()
    forward, seen = inversion.forward, inversion.seen
    if inversion.trust:
        root = np.sqrt(inversion.trust)
        forward, seen = (
            pylops.VStack([forward, root * pylops.Identity(start.size)]),
            np.r_[seen, root * start],
        )
    forward, differences = (pylops.VStack([op], forceflat=True) for op in (forward, case.grid[1][0]))
    solver = SplitBregman(forward)
    settings = {"mu": threshold**2 / inversion.weight, "epsRL1s": [threshold], "niter_inner": 1}
    x = solver.setup(seen, [differences], x0=start.copy(), niter_outer=_MOST_BREGMAN, **settings)
    while True:
        x = solver.step(x, iter_lim=inner, atol=0, btol=0)
        yield [x]


def split_bregman(inversion: Inversion) -> str:
    """The same for the anisotropic variant, with the settings that apply the operator least often."""
    case = inversion.case(bregman=True)

    def tune() -> tuple[int | None, float, int]:
        optimum, best, budget = (
            least_value(case),
            (None, _THRESHOLDS[0], _INNER[0]),
            _MOST_BREGMAN * _INNER[0],
        )
        for inner in _INNER:
            for threshold in _THRESHOLDS:
                judge = Judge(case, optimum, [(ACCURACY, max(budget // inner, 1))])
                (needed,) = count(bregman_points(inversion, threshold, inner), judge)
                if needed:
                    best, budget = (needed, threshold, inner), needed * inner
        return best

    needed, *settings = cached(OUTPUT / "operators" / f"{case.fingerprint()}-bregman", tune)
    return _cell(needed, _MOST_BREGMAN, bregman_points(inversion, *settings))
