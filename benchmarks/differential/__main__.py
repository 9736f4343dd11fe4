"""Solve many random problems, and list every false status and every one that did not converge."""

import argparse
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..cache import OUTPUT
from ..options import add_solver_options, solver_options
from . import MODES, Verdict, generate, judge, solve

_RIGHT = {"solvable": "CONVERGED", "infeasible": "INFEASIBLE", "unbounded": "UNBOUNDED"}


@dataclass(frozen=True)
class Trial:
    seed: int
    description: str
    expected: str
    status: str
    iterations: int
    seconds: float
    verdict: Verdict


def attempt(seed: int, mode: str, tol: float, niter: int, options: dict[str, Any]) -> Trial:
    case = generate(seed, mode)
    began = time.process_time()
    try:
        result = solve(case, tol, niter, **options)
    except Exception as error:
        verdict = Verdict(f"raised {type(error).__name__}: {error}")
        return Trial(seed, repr(case), case.expected, "exception", 0, 0.0, verdict)
    seconds = time.process_time() - began
    verdict = judge(case, result, tol, OUTPUT / "differential")
    return Trial(seed, repr(case), case.expected, result.status.name, result.niter, seconds, verdict)


def announce(trial: Trial) -> None:
    verdict = trial.verdict
    if verdict.false:
        print(
            f"FALSE {trial.seed}: {verdict.false} ({trial.iterations} iterations): {trial.description}",
            flush=True,
        )
    elif trial.status != _RIGHT[trial.expected]:
        errors = (
            ""
            if np.isnan(verdict.error)
            else f", error {verdict.error:.0e}, violation {verdict.violation:.0e}"
        )
        print(
            f"{trial.status} {trial.seed} ({trial.iterations} iterations{errors}): {trial.description}",
            flush=True,
        )


def summarise(trials: list[Trial]) -> None:
    solvable = [trial for trial in trials if trial.expected == "solvable"]
    judged = [trial for trial in solvable if trial.verdict.judged]
    converged = [trial for trial in judged if trial.status == "CONVERGED" and not trial.verdict.false]
    unsolvable = [trial for trial in trials if trial.expected != "solvable"]
    false = [trial.seed for trial in trials if trial.verdict.false]
    print(
        f"\n{len(trials)} problems, solved in {sum(trial.seconds for trial in trials):.1f} s of processor time"
    )
    print(f"Discarded, as cvxpy is not sure: {len(solvable) - len(judged)}")
    print(
        f"Converged, and rightly: {len(converged)} of {len(judged)} ({len(converged) / max(len(judged), 1):.1%})"
    )
    print("Statuses of those:", dict(Counter(trial.status for trial in judged)))
    proved = sum(trial.status == _RIGHT[trial.expected] for trial in unsolvable)
    print(f"Infeasible or unbounded, and found so: {proved} of {len(unsolvable)}")
    if converged:
        levels = [0.5, 0.9, 0.99, 1]
        counts = np.quantile([trial.iterations for trial in converged], levels)
        errors = np.quantile([max(abs(t.verdict.error), t.verdict.violation) for t in converged], levels)
        print("Iterations (median, 90%, 99%, most):", ", ".join(f"{each:.0f}" for each in counts))
        print("Errors (median, 90%, 99%, most):", ", ".join(f"{each:.0e}" for each in errors))
    print(f"False statuses and exceptions: {len(false)}", *false)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.differential", description=__doc__)
    parser.add_argument("--count", type=int, default=5000)
    parser.add_argument("--first", type=int, default=0, metavar="SEED")
    parser.add_argument("--seeds", type=int, nargs="+", metavar="SEED", help="instead of --first and --count")
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    parser.add_argument("--mode", choices=MODES, default="solve")
    parser.add_argument("--tol", type=float, default=1e-4)
    parser.add_argument("--niter", type=int, default=10_000)
    add_solver_options(parser)
    given = parser.parse_args()
    seeds = given.seeds or range(given.first, given.first + given.count)
    run = partial(attempt, mode=given.mode, tol=given.tol, niter=given.niter, options=solver_options(given))
    trials = []
    with ProcessPoolExecutor(given.jobs) as pool:
        for trial in (pool.map if given.jobs > 1 else map)(run, seeds):
            announce(trial)
            trials.append(trial)
    summarise(trials)
    sys.exit(any(trial.verdict.false for trial in trials))


if __name__ == "__main__":
    main()
