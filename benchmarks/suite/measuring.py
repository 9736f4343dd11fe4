"""Each solver's cost on one case. A judged run finds the iteration counts, and unjudged runs time them."""

import json
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pdba_ops as pdba

from .case import Case
from .catalogue import build
from .counting import CAPS, Judge, best_on_grid, count
from .oracle import optimal_value
from .peers import Peers, Points

OUTPUT = Path("output/suite")
OURS = "pdba_ops"
TIMED_PEER_ITERATIONS = 200


@dataclass(frozen=True)
class Cost:
    """The work to one accuracy, or to the cap if it was not ``reached``. Products count L and L* alike."""

    iterations: int
    products: int
    seconds: float
    reached: bool


def measure(name: str, reuse_peers: bool) -> dict[str, list[Cost]]:
    """Every solver's cost at each accuracy."""
    case = build(name)
    key = f"{name}-{case.fingerprint()}"
    optimum = _cached(f"{key}-optimum", True, partial(optimal_value, case))
    peers, judge = Peers(case), partial(Judge, case, optimum)

    counters = {
        "tuned": lambda: best_on_grid(peers, case, optimum),
        "textbook": lambda: count(peers.fixed(), judge()),
        "adaptive": lambda: count(peers.adaptive(), judge()),
    }
    counts = {peer: _cached(f"{key}-{peer}", reuse_peers, counter) for peer, counter in counters.items()}
    ours = _our_costs(case, judge())
    fixed, adaptive = _iteration_seconds(peers.fixed()), _iteration_seconds(peers.adaptive())
    seconds = {"tuned": fixed, "textbook": fixed, "adaptive": adaptive}
    return {OURS: ours} | {peer: _peer_costs(counts[peer], each) for peer, each in seconds.items()}


def _peer_costs(counts: list[int | None], seconds: float) -> list[Cost]:
    spent = [needed or cap for needed, cap in zip(counts, CAPS, strict=True)]
    return [Cost(n, 2 * n, seconds * n, n == needed) for n, needed in zip(spent, counts, strict=True)]


def _cached(key: str, reuse: bool, compute: Callable[[], Any]) -> Any:
    path = OUTPUT / f"{key}.json"
    if not (reuse and path.exists()):
        OUTPUT.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(compute()))
    return json.loads(path.read_text())


def _our_costs(case: Case, judge: Judge) -> list[Cost]:
    def solve(niter: int, callback: Judge | None = None) -> pdba.Result:
        problem = pdba.Problem([term.stock for term in case.f], [term.stock for term in case.g], case.grid)
        return pdba.solve(problem, x0=case.x0, tol=0, niter=niter, callback=callback)

    solve(max(CAPS), judge)
    costs = []
    for needed, cap in zip(judge.counts, CAPS, strict=True):
        start = time.perf_counter()
        result = solve(needed or cap)
        seconds = time.perf_counter() - start
        products = result.n_matvec + result.n_rmatvec
        costs.append(Cost(result.niter, products, seconds, needed is not None))
    return costs


def _iteration_seconds(points: Points) -> float:
    """A peer's iterations all cost the same, so a sample of them gives the time of any number."""
    next(points)
    start = time.perf_counter()
    for _ in range(TIMED_PEER_ITERATIONS):
        next(points)
    return (time.perf_counter() - start) / TIMED_PEER_ITERATIONS
