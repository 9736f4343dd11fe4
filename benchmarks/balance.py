"""PDBA with and without ``balance``, and what each memory gains. It counts iterations, and times nothing."""

import argparse
import warnings
from itertools import count
from pathlib import Path

import numpy as np
from scipy.stats import gmean

import pdba_ops as pdba

from . import nearest, nearest_problems
from .suite import catalogue
from .suite.measuring import least_value
from .tables import row, table

ITERATIONS, SAMPLE_EVERY, LAST_SAMPLES = 2000, 20, 25
MEMORIES = ["C0", "C1", "C2", "C3"]
# For each choice of balance and memory, the errors of each problem at each sample.
Errors = dict[tuple[bool, str], np.ndarray]


def suite_errors(name: str, memory: str, balance: bool) -> list[float]:
    case, errors, iteration = catalogue.build(name), [], count(1)
    optimum = least_value(name, case)

    def sample(x: list[np.ndarray]) -> None:
        if next(iteration) % SAMPLE_EVERY == 0:
            errors.append(max(case.error(x, optimum), 1e-16))

    kind = int(memory) if memory.isdigit() else memory
    solver = pdba.PDBA(case.problem(), kind, backend="compiled", threads=1, balance=balance)
    solver.solve(case.x0, tol=0, niter=ITERATIONS, callback=sample)
    return errors + errors[-1:] * (ITERATIONS // SAMPLE_EVERY - len(errors))


def report_suite(names: list[str], errors: Errors) -> None:
    table("Problem", *(memory + ", balanced" * balance for balance, memory in errors))
    for index, name in enumerate(names):
        row(name.replace("_", " "), *(f"{each[index, -1]:.1e}" for each in errors.values()))
    row("**Geometric mean**", *(f"{gmean(each[:, -1]):.1e}" for each in errors.values()))
    row("Worst", *(f"{each[:, -1].max():.1e}" for each in errors.values()))
    # The error swings from one iteration to the next, so memories are compared on a stretch of them.
    late = {key: gmean(each[:, -LAST_SAMPLES:], axis=1) for key, each in errors.items()}
    row(
        f"Geometric mean over the last {LAST_SAMPLES * SAMPLE_EVERY} iterations",
        *(f"{gmean(each):.1e}" for each in late.values()),
    )
    if (False, "C0") in late:
        ratios = [each / late[balance, "C0"] for (balance, _), each in late.items()]
        row("The same, over C0's", *(f"{gmean(each):.2f}" for each in ratios))
        row("Problems where it is under C0's", *(int((each < 1).sum()) for each in ratios))


def draw(errors: Errors, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    plain, balanced = figure.subplots(1, 2, sharey=True)
    iterations = SAMPLE_EVERY * np.arange(1, ITERATIONS // SAMPLE_EVERY + 1)
    for (balance, memory), each in errors.items():
        (balanced if balance else plain).semilogy(iterations, gmean(each), label=memory, linewidth=1.2)
    balanced.axvspan(0, 200, color="0.9", label="choosing")
    plain.set(title="As published", ylabel="Error, geometric mean over the suite")
    balanced.set(title="balance=True")
    for axes in (plain, balanced):
        axes.set(xlabel="Iteration", xlim=(0, ITERATIONS))
        axes.grid(alpha=0.3)
        axes.legend(loc="upper right", ncols=2)
    figure.savefig(path, dpi=100)


def first_accurate_iterate(case: nearest_problems.NearestCase, memory: str, balance: bool) -> str:
    """The first iteration whose own iterate is near enough to the nearest minimiser, or else its last error."""
    solver = pdba.PDBA(case.problem, int(memory) if memory.isdigit() else memory, balance=balance)
    solver.setup(case.x0, tol=0)
    while (error := case.error(solver.iterate[0])) >= nearest.ACCURACY:
        if solver.iiter == nearest.MOST_ITERATIONS:
            return f"never ({error:.0e})"
        solver.step()
    return str(solver.iiter)


def report_nearest(columns: list[tuple[bool, str]]) -> None:
    table("Iterations to 1e-3", *(memory + ", balanced" * balance for balance, memory in columns))
    for build in nearest_problems.BUILDERS:
        case = build(nearest.SIDE, np.random.default_rng(0))
        counts = [first_accurate_iterate(case, memory, balance) for balance, memory in columns]
        row(build.__name__.replace("_", " "), *counts)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.balance", description=__doc__)
    parser.add_argument("--only", choices=["suite", "nearest"])
    parser.add_argument("--problems", nargs="+", choices=catalogue.BUILDERS, default=list(catalogue.BUILDERS))
    parser.add_argument("--memories", nargs="+", default=MEMORIES, help="C0 to C3, or numbers of past cuts")
    parser.add_argument("--figure", type=Path, metavar="PATH", help="draw the suite's errors")
    given = parser.parse_args()
    warnings.filterwarnings("ignore", module="cvxpy")
    columns = [(balance, memory) for balance in (False, True) for memory in given.memories]
    if given.only != "nearest":
        errors = {
            (balance, memory): np.array([suite_errors(name, memory, balance) for name in given.problems])
            for balance, memory in columns
        }
        report_suite(given.problems, errors)
        if given.figure:
            draw(errors, given.figure)
    if given.only != "suite":
        report_nearest(columns)


if __name__ == "__main__":
    main()
