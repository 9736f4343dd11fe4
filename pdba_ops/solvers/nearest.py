"""The minimiser nearest the start, by Tikhonov continuation. docs/nearest.md says what it promises."""

import math
from typing import Any

import numpy as np

from ..backends.base import Pull, Sums
from .method import Method
from .result import Status
from .run import Run
from .splitting import SequentialCut
from .stopping import Residuals, Stopping

_SHRINK = 0.1
_CHECK_EVERY = 10


class Nearest(Method):
    """Solves stages that add ``weight / 2 |p - p0|^2`` to f, each with a tenth of the weight before."""

    tests_precision_itself = True

    def __init__(self, run: Run, splitting: SequentialCut) -> None:
        form, scales = run.form, run.scales
        self.backend, self.splitting, self.stopping = run.backend, splitting, Stopping(form, scales)
        self.centre = run.backend.iterate[: form.primal_length].copy()
        self.last = self.centre.copy()  # the answer of the stage before
        # At first the pull is as strong as the problem's own forces.
        self.first_weight = float(np.min(scales.energy[: len(form.primal)] / scales.size**2))
        # A start that is all but a minimiser has no distance to measure changes by.
        self.least_yardstick = 1e-3 * float(np.linalg.norm(scales.size))
        self.n, self.change, self.distances = 0, math.inf, np.zeros(len(form.primal))
        self._enter(stage=0)

    def _enter(self, stage: int) -> None:
        self.stage, self.weight = stage, self.first_weight * _SHRINK**stage
        self.splitting.pull = Pull(self.weight, self.centre)

    def cut(self, n: int) -> Sums:
        return self.splitting.cut(n)

    def move(self, n: int, sums: Sums) -> dict[str, float]:
        self.n = n + 1
        return self.splitting.move(n, sums)

    def judge(self, sums: Sums, residuals: Residuals, tol: float) -> tuple[Residuals, Status | None]:
        checks = self.n % _CHECK_EVERY == 0 or self.n < _CHECK_EVERY
        if checks:
            self.distances = self._distances_to(self.centre)
        plain = self.stopping.residuals(self._without_pull(sums))
        if not checks:
            return plain, None

        eps = self.backend.form.eps
        accuracy, yardstick = tol or math.sqrt(eps), max(math.hypot(*self.distances), self.least_yardstick)
        balances = list(self.stopping.balances(sums))[: len(sums.primal)]
        force = math.hypot(*(max(each.largest_term, each.zero) for each in balances))
        # Only the pull places x among the minimisers, so a stage is solved relative to the pull.
        pull_share = self.weight * yardstick / force
        wanted = accuracy * min(0.5, 3 * pull_share)
        if residuals.worst >= wanted and not self.stopping.at_precision_limit(
            self.n, sums, residuals, wanted
        ):
            return plain, None

        self.change = math.hypot(*self._distances_to(self.last)) / yardstick if self.stage else math.inf
        agree = self.change <= accuracy / _SHRINK
        if agree and plain.meet(tol):
            return plain, Status.CONVERGED
        if _SHRINK**self.stage < 1e-8 * eps:
            return plain, Status.PRECISION_LIMIT if tol else None
        self.last[:] = self.backend.output[: self.last.size]
        self._enter(self.stage + 1)
        self.stopping.start_over(self.n)
        # Duals that answer the pull alone, as in a feasibility problem, shrink with it.
        self.splitting.start_over(self.n, _SHRINK if agree and pull_share > 0.3 else 1.0)
        return plain, None

    def _distances_to(self, point: np.ndarray) -> np.ndarray:
        form, gap = self.backend.form, self.backend.output[: point.size] - point
        return np.array([form.team.norm(block.view(gap), block.share) for block in form.primal])

    def _without_pull(self, sums: Sums) -> Sums:
        """Sums for the user's own problem, with each residual bounded above and each term below."""
        primal = [
            each._replace(
                ww=(math.sqrt(each.ww) + tau * pull) ** 2,
                subgradient=max(math.sqrt(each.subgradient) - pull, 0) ** 2,
            )
            for each, tau, pull in zip(
                sums.primal, sums.tau, (self.weight * self.distances).tolist(), strict=True
            )
        ]
        return sums._replace(primal=primal)

    def detail(self, status: Status) -> str:
        if self.change == math.inf:
            return " The search for the nearest minimiser has not finished two stages."
        return f" The last two stages of the search for the nearest minimiser differ by {self.change:.1e}."

    def state(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("centre", "last", "stage", "change", "distances")}
        return own | {"stopping": self.stopping.state(), "splitting": self.splitting.state()}

    def restore(self, state: dict[str, Any]) -> None:
        self.centre[:], self.last[:], self.distances[:] = state["centre"], state["last"], state["distances"]
        self.change = float(state["change"])
        self._enter(int(state["stage"]))
        self.stopping.restore(state["stopping"])
        self.splitting.restore(state["splitting"])
