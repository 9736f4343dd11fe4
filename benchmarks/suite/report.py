"""The suite's results as Markdown."""

from statistics import geometric_mean

from .counting import ACCURACIES, CAPS
from .measuring import OURS, TIMED_PEER_ITERATIONS, Cost, Measures

Results = dict[str, Measures]

_LEGEND = f"""\
A cell holds iterations / operator applications / seconds until the relative objective error and every relative
constraint violation are under the accuracy. `>` marks a run that hit its cap, of {CAPS[0]:,} or {CAPS[1]:,}
iterations: it enters the means at the cap. The last columns are the tuned peer's cost over ours. Losses are bold.

- pdba_ops: `solve` with its defaults. Its set-up is counted, but not compilation. Seconds are medians.
- compiled: the same with `backend="compiled"`.
- tuned: PrimalDual with the best primal weight of a half-decade grid, chosen for each problem and accuracy.
- textbook: PrimalDual with both steps 0.99/|L|.
- adaptive: AdaptivePrimalDual, started from those steps.

The peers are given |L| and the best weight free of charge. Their seconds are their count times the
median time of an iteration, in samples of {TIMED_PEER_ITERATIONS}."""


def report(results: Results) -> str:
    tables = [
        f"### To {accuracy:.0e}\n\n{_table(results, level)}" for level, accuracy in enumerate(ACCURACIES)
    ]
    return "\n\n".join([_LEGEND, *tables, f"### To `CONVERGED`\n\n{_converged(results)}"]) + "\n"


def _markdown(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def _table(results: Results, level: int) -> str:
    costs = {
        name: {solver: each[level] for solver, each in row.costs.items()} for name, row in results.items()
    }
    solvers, every = list(next(iter(costs.values()))), list(costs.values())
    rows = [
        [name, *map(_cell, row.values()), *(_ratios([row], "tuned", ours) for ours in OURS)]
        for name, row in costs.items()
    ]
    means = [_ratios(every, solver, "pdba_ops") for solver in solvers]
    rows.append(["geometric mean, over pdba_ops", *means, *(_ratios(every, "tuned", ours) for ours in OURS)])
    return _markdown(["Problem", *solvers, *(f"tuned over {ours}" for ours in OURS)], rows)


def _converged(results: Results) -> str:
    rows, excesses = [], []
    for name, row in results.items():
        run, compiled = row.converged.values()
        excesses.append(run.iterations / row.costs["pdba_ops"][0].iterations)
        status, metric, _, iterations, error, _ = map(str, run.cells())
        seconds = [f"{'' if each.right else '>'}{each.seconds:.3f}" for each in (run, compiled)]
        rows.append([name, status, metric, error, iterations, f"{excesses[-1]:.2f}", *seconds])
    means = [geometric_mean(row.converged[ours].seconds for row in results.values()) for ours in OURS]
    rows.append(
        ["geometric mean", *[""] * 4, f"{geometric_mean(excesses):.2f}", *(f"{s:.3f}" for s in means)]
    )
    header = [
        "Problem",
        "Status",
        "Metric",
        "Error",
        "Iterations",
        "Over those to 1e-4",
        "Seconds",
        "Compiled",
    ]
    return _markdown(header, rows)


def _cell(cost: Cost) -> str:
    return f"{'' if cost.reached else '>'}{cost.iterations} / {cost.products} / {cost.seconds:.3f}"


def _ratios(rows: list[dict[str, Cost]], solver: str, ours: str) -> str:
    ratios = [
        geometric_mean(getattr(row[solver], unit) / getattr(row[ours], unit) for row in rows)
        for unit in ("iterations", "products", "seconds")
    ]
    return " / ".join(f"**{ratio:.2f}**" if ratio < 1 else f"{ratio:.2f}" for ratio in ratios)
