"""The primal-dual best approximation method with memory: Schemes 4 and 5 of the paper."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..backends.base import Sums
from ..geometry.memory import BestApproximation, Memory, MemoryRule
from ..model.problem import Problem
from ..settings import Schedule, number_in, schedule
from .driver import Solver
from .method import Method
from .result import Status
from .run import Run
from .stopping import Residuals


class PDBA(Solver):
    """The method of Bednarczuk, Jezierska and Rutkowski, which converges to the solution nearest the start.

    Each iteration projects the start onto ``H(x_0, x_n)``, a new cut and what the memory adds.
    It is slow to finish: for an accurate nearest minimiser, use ``solve(problem, nearest=True)``.

    Parameters
    ----------
    problem : Problem
    memory : str, int or callable
        "C0" to "C3", a number of past cuts, or a function from `Past` to half-spaces that hold all solutions.
    gamma, mu : float or callable, optional
        The steps of f's and g's proxes: positive numbers, or functions of the iteration ``n``.
        They default to ``2 / |L|`` and ``|L| / 2``.
    relaxation : float or callable
        The paper's lambda, in (0, 1].
    tau : float or callable
        The weight of ``x_n`` in C3, in (0, 1).
    step_tol : float, optional
        Also stop by the paper's rule: ``|p_{n+1} - p_n| / (1 + |p_n|) < step_tol`` twice running.
        That ends with `Status.SMALL_STEP` and certifies nothing.
    backend : {"auto", "compiled", "numpy"}
        "auto" compiles all but small problems.
    threads : int, optional
        For the compiled kernels. The default is ``NUMBA_NUM_THREADS``, or else every available core.
    """

    _recordable = (*Solver._recordable, "attraction_gain")

    def __init__(
        self,
        problem: Problem,
        memory: str | int | MemoryRule = "C1",
        gamma: Schedule | None = None,
        mu: Schedule | None = None,
        relaxation: Schedule = 1.0,
        *,
        tau: Schedule = 0.5,
        step_tol: float | None = None,
        backend: str = "auto",
        threads: int | None = None,
    ) -> None:
        super().__init__(problem, backend, threads)
        self._memory = Memory(memory, tau)
        self._gamma = None if gamma is None else schedule("gamma", gamma)
        self._mu = None if mu is None else schedule("mu", mu)
        self._relaxation = schedule("relaxation", relaxation, 1, "(]")
        self._step_tol = 0.0 if step_tol is None else number_in("step_tol", step_tol, 0)

    def _kind(self) -> str:
        return f"PDBA with memory {self._memory.label}"

    def _method(self, run: Run) -> Method:
        norm = float(np.linalg.norm(run.scales.norms, 2)) if run.scales.norms.any() else 1.0
        gamma, mu = self._gamma or (lambda n: 2 / norm), self._mu or (lambda n: norm / 2)
        return _Scheme5(run, self._memory, gamma, mu, self._relaxation, self._step_tol)


class _Scheme5(Method):
    always_recorded = ("distance",)

    def __init__(
        self,
        run: Run,
        memory: Memory,
        gamma: Callable[[int], float],
        mu: Callable[[int], float],
        relaxation: Callable[[int], float],
        step_tol: float,
    ) -> None:
        self.backend, self.with_gain = run.backend, "attraction_gain" in run.record
        self.gamma, self.mu, self.relaxation, self.step_tol = gamma, mu, relaxation, step_tol
        self.scheme = BestApproximation(run.backend.iterate, memory, run.backend)
        self.small_steps = 0

    def cut(self, n: int) -> Sums:
        backend, s = self.backend, self.scheme.normal
        gamma = [self.gamma(n)] * len(backend.form.primal)
        inverse_mu = [1 / self.mu(n)] * len(backend.form.dual)
        self.lambda_ = self.relaxation(n)
        # a = prox_{gamma f}(p - gamma L* v),  b = prox_{mu g}(L p + mu v),  s = (a* + L* b*, b - L a)
        return backend.cut(gamma, inverse_mu, refresh=True, normal=s)

    def move(self, n: int, sums: Sums) -> dict[str, float]:
        # |p - a|^2 / gamma + |L p - b|^2 / mu, where L p - b = mu (b* - v)
        phi = sum(each.dd / gamma for each, gamma in zip(sums.primal, sums.tau, strict=True))
        phi += sum(each.ee / inverse for each, inverse in zip(sums.dual, sums.sigma, strict=True))
        move = self.scheme.step(n, lambda squared: self.lambda_ * phi if squared else 0.0, self.with_gain)
        length = math.sqrt(sum(each.iterate for each in sums.primal))
        self.small_steps = self.small_steps + 1 if move.first_part_step < self.step_tol * (1 + length) else 0
        return {"distance": move.distance, "attraction_gain": move.attraction_gain}

    def judge(self, sums: Sums, residuals: Residuals, tol: float) -> tuple[Residuals, Status | None]:
        status = super().judge(sums, residuals, tol)[1]
        return residuals, status or (Status.SMALL_STEP if self.small_steps >= 2 else None)

    def detail(self, status: Status) -> str:
        slow = " PDBA is slow to finish: solve(problem, nearest=True) has the same limit."
        return slow if status in (Status.ITERATION_LIMIT, Status.TIME_LIMIT) else ""

    def state(self) -> dict[str, Any]:
        return {"small_steps": self.small_steps, "scheme": self.scheme.state()}

    def restore(self, state: dict[str, Any]) -> None:
        self.small_steps = int(state["small_steps"])
        self.scheme.restore(state["scheme"])
