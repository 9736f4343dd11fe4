"""The suite's results as Markdown."""

from statistics import geometric_mean

from .counting import ACCURACIES, CAPS
from .measuring import OURS, TIMED_PEER_ITERATIONS, Cost

Results = dict[str, dict[str, list[Cost]]]

_LEGEND = f"""\
A cell holds iterations / operator applications / seconds until the relative objective error and every relative
constraint violation are under the accuracy. `>` marks a run that hit its cap, of {CAPS[0]:,} or {CAPS[1]:,}
iterations: it enters the means at the cap. The last column is the tuned peer's cost over ours. Losses are bold.

- {OURS}: `solve` with its defaults. Its set-up is counted, but not compilation.
- tuned: PrimalDual with the best primal weight of a half-decade grid, chosen for each problem and accuracy.
- textbook: PrimalDual with both steps 0.99/|L|.
- adaptive: AdaptivePrimalDual, started from those steps.

The peers are given |L| and the best weight free of charge. Their seconds are their count times the
mean time of {TIMED_PEER_ITERATIONS} iterations."""


def report(results: Results) -> str:
    tables = [
        f"### To {accuracy:.0e}\n\n{_table(results, level)}" for level, accuracy in enumerate(ACCURACIES)
    ]
    return "\n\n".join([_LEGEND, *tables]) + "\n"


def _table(results: Results, level: int) -> str:
    costs = {name: {solver: each[level] for solver, each in row.items()} for name, row in results.items()}
    solvers = list(next(iter(costs.values())))
    rows = [["Problem", *solvers, "tuned over ours"], ["---"] * (len(solvers) + 2)]
    for name, row in costs.items():
        rows.append([name, *map(_cell, row.values()), _ratios([row], "tuned")])
    means = [_ratios(list(costs.values()), solver) for solver in solvers]
    rows.append(["geometric mean, over ours", *means, ""])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _cell(cost: Cost) -> str:
    return f"{'' if cost.reached else '>'}{cost.iterations} / {cost.products} / {cost.seconds:.3f}"


def _ratios(rows: list[dict[str, Cost]], solver: str) -> str:
    ratios = [
        geometric_mean(getattr(row[solver], unit) / getattr(row[OURS], unit) for row in rows)
        for unit in ("iterations", "products", "seconds")
    ]
    return " / ".join(f"**{ratio:.2f}**" if ratio < 1 else f"{ratio:.2f}" for ratio in ratios)
