"""The primal-dual best approximation method with memory: Schemes 4 and 5 of the paper."""

from collections.abc import Iterable

import numpy as np

from ..geometry.memory import Memory, MemoryRule
from ..methods.balanced import Balanced
from ..methods.base import Method
from ..methods.best_approximation import Parameters, Scheme5
from ..model.problem import Problem
from ..settings import Schedule, number_in, schedule
from ..terms import Resolvent
from .driver import Beginning, Solver
from .messages import GO_ON_PDBA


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
    balance : bool
        Choose the norm of the duals, their start and the steps for this problem, from at most 200 iterations of
        the default solver, which count in ``niter``. The limit of ``x`` is still the minimiser nearest ``x0``.
        It takes no ``gamma`` or ``mu``, and no `Resolvent`.
    backend : {"auto", "compiled", "numpy"}
        "auto" compiles all but small problems.
    threads : int, optional
        For the compiled kernels. The default is ``NUMBA_NUM_THREADS``, or else every available core.
    """

    _recordable = (*Solver._recordable, "attraction_gain")
    _records_distance = True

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
        balance: bool = False,
    ) -> None:
        super().__init__(problem, backend, threads)
        if not isinstance(balance, bool | np.bool_):
            raise TypeError(f"balance is {balance!r}. Pass True or False.")
        if balance:
            for name, step in (("gamma", gamma), ("mu", mu)):
                if step is not None:
                    raise ValueError(
                        f"{name} is given, but balance=True chooses the steps. Leave out one of them."
                    )
            for side in (problem._f, problem._g):
                _refuse_inclusions(
                    name
                    for name, term in zip(side.names, side.terms, strict=True)
                    if isinstance(term, Resolvent)
                )
        self._balance = bool(balance)
        self._parameters = Parameters(
            Memory(memory, tau),
            None if gamma is None else schedule("gamma", gamma),
            None if mu is None else schedule("mu", mu),
            schedule("relaxation", relaxation, 1, "(]"),
            0.0 if step_tol is None else number_in("step_tol", step_tol, 0),
        )

    def _kind(self) -> str:
        return f"PDBA with memory {self._parameters.memory.label}" + " and balance=True" * self._balance

    def _go_on(self) -> str:
        return GO_ON_PDBA

    def _method(self, beginning: Beginning) -> Method:
        form, start, backends, record, centre, state, _ = beginning
        if centre is not None:  # the limit is the solution nearest the start
            start[: centre.size] = centre
        kept = None
        if state is not None:
            kept = state["method"]["own"] if "method" in state else state["migrated"] | {"n": state["n"]}
            if not state["same_problem"]:  # its cuts would cut off this problem's solutions
                origin = kept["origin"] if self._balance else kept["scheme"]["x0"]
                start[: form.primal_length], start[form.primal_length :] = origin[: form.primal_length], 0
                kept = None
        if self._balance:  # a resolvent may be inside another term
            _refuse_inclusions(block.name for block in form.blocks if block.term.is_inclusion)
        method = Balanced if self._balance else Scheme5
        return method(form, start, backends, self._parameters, "attraction_gain" in record, kept)


def _refuse_inclusions(names: Iterable[str]) -> None:
    for name in names:
        raise ValueError(
            f"{name} holds a Resolvent, which balance=True does not take: the primal and dual solutions of an "
            "inclusion depend on each other, so another dual norm or start could change the limit of x. "
            "Leave out balance, or pass a function with a prox."
        )
