"""Scaling and speed on pylops-mpi, one thread a rank. docs/benchmarks.md has the commands and the figures."""

import argparse
import resource
import time
from contextlib import suppress
from typing import Any

import numpy as np
from pylops_mpi.proximal.optimization.primaldual import PrimalDual

import pdba_ops as pdba

from .mpi_problems import CASES, WORLD, Case
from .timing import hardware

ACCURACY = 1e-4


def say(line: str) -> None:
    if WORLD.rank == 0:
        print(line, flush=True)


def now() -> float:
    """Rank 0's clock, once every rank is here."""
    WORLD.Barrier()
    return WORLD.bcast(time.perf_counter())


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def solver_for(case: Case) -> pdba.ProjectiveSplitting:
    return pdba.ProjectiveSplitting(case.problem, backend="compiled", threads=1)


def iteration(case: Case, options: argparse.Namespace) -> None:
    """Our seconds an iteration, and our peak memory if this part comes first."""
    solver, began = solver_for(case), now()
    solver.setup(case.x0)
    stamps = [now()]
    for _ in range(options.iterations):
        solver.step()
        stamps.append(now())
    spans, memory = 1e3 * np.diff(stamps), max(WORLD.allgather(peak_megabytes() - options.baseline))
    say(
        f"pdba_ops: set-up {stamps[0] - began:.1f} s, an iteration {spans.mean():.0f} ms "
        f"(median {np.median(spans):.0f}), {memory:.0f} MB a rank"
    )


def accuracy(case: Case, options: argparse.Namespace) -> None:
    """Our seconds, set-up included, until the objective is within 1e-4 of the optimum."""
    solver, began = solver_for(case), now()
    solver.setup(case.x0, tol=0)
    seconds, values = [now() - began], [np.inf]
    # The last value stands for the optimum once the second half of the run has gained under half the accuracy.
    while len(values) < 4 or values[(len(values) - 1) // 2] - values[-1] > ACCURACY * values[-1] / 2:
        began = now()
        for _ in range(options.every):
            solver.step()
        seconds.append(seconds[-1] + now() - began)
        values.append(solver.cost[-1])
        if seconds[-1] > options.seconds:
            say(
                f"out of time: the last look gained {values[-2] / values[-1] - 1:.1e}, so the optimum is rough"
            )
            break
    options.optimum = values[-1]
    look = next(look for look, value in enumerate(values) if value <= (1 + ACCURACY) * options.optimum)
    say(
        f"pdba_ops: {look * options.every} iterations, {seconds[look]:.2f} s "
        f"(--optimum {options.optimum:.9g}, from {solver.iiter} iterations)"
    )


class _Enough(Exception):
    pass


def peer(case: Case, options: argparse.Namespace) -> None:
    """PrimalDual with the textbook steps, until it reaches the accuracy or its seconds run out."""
    step, y0 = 0.99 / case.norm, case.operator.matvec(case.x0)
    spans: list[float] = []
    began = now()

    def judge(x: Any) -> None:
        nonlocal began
        spans.append(now() - began)
        late = sum(spans) > options.seconds
        if late or len(spans) % options.every == 0:
            error = case.objective(x) / options.optimum - 1
            if late or error <= ACCURACY:
                say(
                    f"PrimalDual: {len(spans)} iterations, {sum(spans):.1f} s, an iteration "
                    f"{1e3 * np.median(spans):.0f} ms (median), objective error {error:.1e}"
                )
                raise _Enough
        began = now()

    with suppress(_Enough):
        PrimalDual(case.f, case.g, case.operator, case.x0, y0, step, step, niter=100_000, callback=judge)


def bandwidth(case: Case, options: argparse.Namespace) -> None:
    """What all ranks together get from memory, which bounds the scaling of a kernel."""
    x, y = np.ones((2, 4 * case.x0.local_array.size))
    began = now()
    for _ in range(10):
        x += y
    say(f"x += y moves {WORLD.allreduce(30 * x.nbytes) / (now() - began) / 1e9:.1f} GB/s")


def main() -> None:
    parts = {part.__name__: part for part in (iteration, accuracy, peer, bandwidth)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", choices=parts, nargs="+")
    parser.add_argument("--problem", choices=CASES, default="denoising")
    parser.add_argument("--side", type=int, default=216, help="of the cube; 216 is ten million unknowns")
    parser.add_argument("--iterations", type=int, default=20, help="to average over")
    parser.add_argument("--every", type=int, default=10, help="iterations between looks at the objective")
    parser.add_argument("--optimum", type=float, default=np.nan, help="for `peer`, from `accuracy`")
    parser.add_argument("--seconds", type=float, default=60, help="after which a solver is stopped")
    options = parser.parse_args()

    solver_for(CASES[options.problem](16)).solve(tol=0, niter=12)  # loads the kernels
    options.baseline = peak_megabytes()
    case = CASES[options.problem](options.side)
    say(f"{options.problem}, {options.side**3:,} unknowns, {WORLD.size} ranks; {hardware()}")
    say(f"memory is counted above the {options.baseline:.0f} MB that the imports take")
    for part in options.parts:
        parts[part](case, options)


if __name__ == "__main__":
    main()
