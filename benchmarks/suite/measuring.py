"""Each solver's cost on one case. A judged run finds the iteration counts, and unjudged runs time them."""

from dataclasses import dataclass
from functools import partial

from .. import cache
from ..converging import Run, converge
from ..timing import timed
from .case import Case
from .catalogue import build
from .counting import CAPS, GOALS, Judge, best_on_grid, count
from .oracle import optimal_value
from .peers import Peers, iteration_seconds

OUTPUT = cache.OUTPUT / "suite"
# Our two columns, each with its backend.
OURS = {"pdba_ops": "auto", "compiled": "compiled"}
TIMED_PEER_ITERATIONS = 50


@dataclass(frozen=True)
class Cost:
    """The work to one accuracy, or to the cap if it was not ``reached``. Products count L and L* alike."""

    iterations: int
    products: int
    seconds: float
    reached: bool


@dataclass(frozen=True)
class Measures:
    """Every solver's cost at each accuracy, and our runs to ``CONVERGED``."""

    costs: dict[str, list[Cost]]
    converged: dict[str, Run]


def least_value(name: str, case: Case) -> float:
    return cache.cached(OUTPUT / f"{name}-{case.fingerprint()}-optimum", partial(optimal_value, case))


def measure(name: str, reuse_peers: bool, options: dict[str, str]) -> Measures:
    case = build(name)
    key, optimum = f"{name}-{case.fingerprint()}", least_value(name, case)
    peers, judge = Peers(case), partial(Judge, case, optimum)

    counters = {
        "tuned": lambda: best_on_grid(peers, case, optimum),
        "textbook": lambda: count(peers.fixed(), judge()),
        "adaptive": lambda: count(peers.adaptive(), judge()),
    }
    counts = {
        peer: cache.cached(OUTPUT / f"{key}-{peer}", each, reuse_peers) for peer, each in counters.items()
    }
    settings = {column: options | {"backend": backend} for column, backend in OURS.items()}
    ours = {column: _our_costs(case, optimum, each) for column, each in settings.items()}
    fixed, adaptive = (
        iteration_seconds(each, TIMED_PEER_ITERATIONS) for each in (peers.fixed(), peers.adaptive())
    )
    seconds = {"tuned": fixed, "textbook": fixed, "adaptive": adaptive}
    return Measures(
        ours | {peer: _peer_costs(counts[peer], each) for peer, each in seconds.items()},
        {column: converge(case, optimum, **each) for column, each in settings.items()},
    )


def _peer_costs(counts: list[int | None], seconds: float) -> list[Cost]:
    spent = [needed or cap for needed, cap in zip(counts, CAPS, strict=True)]
    return [Cost(n, 2 * n, seconds * n, n == needed) for n, needed in zip(spent, counts, strict=True)]


def _our_costs(case: Case, optimum: float, options: dict[str, str]) -> list[Cost]:
    judge = Judge(case, optimum)
    case.solve(tol=0, niter=max(CAPS), callback=judge, **options)
    costs = []
    for needed, (accuracy, cap) in zip(judge.counts, GOALS, strict=True):
        result, seconds = timed(partial(case.solve, tol=0, niter=needed or cap, **options), budget=0.5)
        products = result.n_matvec + result.n_rmatvec
        costs.append(Cost(result.niter, products, seconds, case.error(result.x, optimum) < accuracy))
    return costs
