"""How many iterations each solver needs to reach each accuracy. Nothing here is timed."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from .case import Case
from .peers import Peers, Points

ACCURACIES = (1e-4, 1e-6)
# The most iterations for each accuracy. Few runs need the first, but many would use up a larger second.
CAPS = (100_000, 10_000)
GOALS = tuple(zip(ACCURACIES, CAPS, strict=True))
WEIGHTS = [10 ** (half_decades / 2) for half_decades in range(-8, 7)]
# How far the search looks to each side, for each accuracy. The second search starts from the first's weight.
NEIGHBOURS = (2, 1)
# Accuracies, each with its most iterations.
Goals = Sequence[tuple[float, int]]


@dataclass
class Judge:
    """Watches one run, and notes the first iteration that meets each accuracy."""

    case: Case
    optimum: float
    goals: Goals = GOALS
    iterations: int = 0
    least_error: float = np.inf
    counts: list[int | None] = field(init=False)

    def __post_init__(self) -> None:
        self.counts = [None] * len(self.goals)

    def __call__(self, x: list[np.ndarray]) -> bool:
        """Take the next point, and say whether the run can stop."""
        self.iterations += 1
        self.least_error = min(self.least_error, self.case.error(x, self.optimum))
        for level, (accuracy, cap) in enumerate(self.goals):
            if self.counts[level] is None and self.least_error < accuracy and self.iterations <= cap:
                self.counts[level] = self.iterations
        return all(
            needed or self.iterations >= cap for needed, (_, cap) in zip(self.counts, self.goals, strict=True)
        )


def count(points: Points, judge: Judge) -> list[int | None]:
    while not judge(next(points)):
        pass
    return judge.counts


def best_on_grid(peers: Peers, case: Case, optimum: float, goals: Goals = GOALS) -> list[int | None]:
    """For each accuracy, the count of the primal weight that reaches it first.

    To save time, the search walks downhill along the grid under a budget of iterations that doubles. It ends
    on a weight that no neighbour beats.
    """
    runs = [(peers.fixed(weight), Judge(case, optimum, goals)) for weight in WEIGHTS]

    def standing(index: int, level: int, budget: int) -> tuple[float, float]:
        points, judge = runs[index]
        while judge.counts[level] is None and judge.iterations < budget:
            judge(next(points))
        return judge.counts[level] or np.inf, judge.least_error

    best, counts = WEIGHTS.index(1), []
    for level, (reach, (_, cap)) in enumerate(zip(NEIGHBOURS, goals, strict=False)):
        budget = 50
        while True:
            needed = standing(best, level, budget)[0]
            near = range(max(best - reach, 0), min(best + reach + 1, len(runs)))
            leader = min((standing(index, level, min(budget, needed)), index) for index in near)[1]
            if leader != best:
                best = leader
            elif needed < np.inf or budget == cap:
                break
            else:
                budget = min(2 * budget, cap)
        counts.append(runs[best][1].counts[level])
    return counts
