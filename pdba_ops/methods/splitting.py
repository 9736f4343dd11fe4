"""The default method: the sequential cut, in whichever metric and on whichever backend pays."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..backends import cost, has_kernels
from ..model.form import Form
from . import equilibration, transform
from .base import Backends, Method
from .choice import Forecast
from .factorised import FactorisedMetric
from .lengths import Ruler
from .linear_systems import System, assembly_cost, system_of
from .preconditioned import PreconditionedCut
from .residuals import Residuals
from .scales import Scales, find_scales
from .sequential import SequentialCut
from .start import FAR, approach
from .state import overwrite
from .step_sizes import TunedSteps

METRICS = ("auto", "diagonal", "transform", "factorised")

# With so few unknowns, and so cheap an assembly, a factorisation costs no more than some iterations do.
_FEW_UNKNOWNS, _CHEAP_ASSEMBLY = 64, 3e6
# What a solve in the factorised metric usually takes, and the cost of retuning beside the factorisation.
_FACTORISATIONS, _ITERATIONS, _RETUNING = 10, 100, 200_000.0
# A run in NumPy moves to kernels after this many iterations, or this much work.
_LONG_RUN, _MUCH_WORK = 2000, 1.5e9
# An operator that does not know its entries is probed after this many iterations, if as many again are needed.
_WORTH_PROBING = 60


@dataclass(frozen=True)
class Settings:
    """``steps`` are the user's own for each f and each g, which rule out any tuning."""

    relaxation: float
    metric: str = "auto"
    steps: tuple[list[float], list[float]] | None = None


class Splitting(Method):
    """It starts in the diagonal metric unless the problem is tiny, and looks at its progress now and then."""

    saved = (
        "n",
        "work",
        "cut",
        "forecast",
        "may_probe",
        "may_factorise",
        "must_factorise",
        "switched_at",
        "promise",
    )

    def __init__(
        self,
        form: Form,
        start: np.ndarray,
        backends: Backends,
        settings: Settings,
        state: dict[str, Any] | None = None,
    ) -> None:
        """Adopt ``start`` as the iterate, and go on from ``state`` if that is given."""
        self.backends, self.settings = backends, settings
        self.is_long = bool(state and state["is_long"])
        self.backend = backend = backends.make(form, self.is_long)
        self.n, self.forecast, self.switched_at, self.promise = 0, Forecast(), 0, math.inf
        self.preconditioned: PreconditionedCut | None = None
        self.tuned: TunedSteps | None = None
        is_tuned = settings.steps is None
        self.may_probe = is_tuned and not form.team.distributed and not equilibration.is_known(form)
        self.may_factorise, self.must_factorise = is_tuned and settings.metric == "auto", False
        if state is not None:
            self._adopt(Scales.restored(form, state["scales"]))
            backend.allocate(start)
            self._begin_diagonal(np.ones(len(form.blocks)))
            self.restore(state)
            return

        factors = equilibration.equilibrate(form) if is_tuned else [None] * len(form.blocks)
        self._adopt(find_scales(backend, factors, start))
        metric = self._first_metric() if is_tuned else "diagonal"
        distances = (
            self._distances(start, self.system() if metric == "factorised" else None) if is_tuned else None
        )
        backend.allocate(start)
        self._begin_diagonal(distances)
        self._switch(metric)

    def _adopt(self, scales: Scales) -> None:
        self.scales, self.residuals = scales, Residuals(self.backend.form, scales)

    def _first_metric(self) -> str:
        form, metric = self.backend.form, self.settings.metric
        if metric != "auto":
            return metric
        is_tiny = form.primal_length <= _FEW_UNKNOWNS and assembly_cost(form) <= _CHEAP_ASSEMBLY
        # Probing an operator for its matrix may cost any time, so that waits until progress is slow.
        return "factorised" if is_tiny and not self.may_probe else "diagonal"

    def _distances(self, start: np.ndarray, system: System | None = None) -> np.ndarray:
        """Guess how far each block has to go from ``start``, which may be brought nearer first."""
        form, scales, count = self.backend.form, self.scales, len(self.backend.form.primal)
        ruler = Ruler(self.backend, scales.factors)
        primal = approach(ruler, scales.graph, scales.length, start, system)
        given = np.array([ruler.steepness(j, block.view(start)) for j, block in enumerate(form.dual, count)])
        if np.any(primal > FAR * scales.length[:count]):
            scales = scales.stretched(ruler, primal)
        return np.concatenate([primal, np.where(given > 0, given, (scales.weakest / scales.length)[count:])])

    def _begin_diagonal(self, distances: np.ndarray | None) -> None:
        backend, settings = self.backend, self.settings
        backend.set_entry_steps(self.scales.factors)
        if settings.steps is not None:
            self.cut = SequentialCut(
                backend, self._fixed_steps(*settings.steps), settings.relaxation, adapts=False
            )
        else:
            assert distances is not None
            self.cut = SequentialCut(backend, distances, settings.relaxation, adapts=True)
            self.tuned = TunedSteps(self.cut, self.scales, self.residuals, distances)

    def _fixed_steps(self, tau: list[float], by_row: list[float]) -> np.ndarray:
        # A dual block that came from an f gets the step that balances that f's own.
        form, count = self.backend.form, len(tau)
        steps = np.concatenate([tau, np.zeros(len(form.dual))])
        load = (self.scales.graph.matrix.power(2) @ steps)[count:]
        steps[count:] = 1 / np.where(load > 0, load, 1.0)
        for branches, step in zip(form.rows, by_row, strict=True):
            steps[[count + branch.dual for branch in branches]] = step
        return steps

    @cached_property
    def _system(self) -> System | None:
        return system_of(self.backend.form)

    def system(self) -> System | None:
        return self._system

    def _switch(self, metric: str) -> None:
        """Go on from the present output in that metric."""
        if metric == self.metric:
            return
        backend, self.preconditioned = self.backend, None
        if metric == "diagonal":
            backend.iterate[:] = backend.output
            assert self.tuned is not None
            self._begin_diagonal(self.tuned.distances)
        else:
            if self.n:
                self._drop_a_runaway()
            cut = PreconditionedCut(
                backend, self.backends, self.scales, self.residuals, self.settings.relaxation
            )
            if metric == "transform":
                assert self.tuned is not None
                cut.adopt(
                    transform.TransformMetric(cut.backend, cut.lifting, self.scales, self.tuned.distances)
                )
            elif (system := self.system()) is None:
                raise ValueError(_why_not_factorised(backend.form))
            else:
                cut.adopt(FactorisedMetric(cut.backend, cut.lifting, self.scales, system))
            self.preconditioned = cut
        self.metric, self.switched_at, self.forecast = metric, self.n, Forecast(self.n)

    def _drop_a_runaway(self) -> None:
        """Steps that followed an ill-conditioned path may have carried the iterate far beyond any solution."""
        backend, count = self.backend, len(self.backend.form.primal)
        ruler = Ruler(backend, self.scales.factors)
        lengths = [ruler.length(i, block.view(backend.output)) for i, block in enumerate(backend.form.primal)]
        assert self.tuned is not None
        if np.any(lengths > FAR**2 * np.maximum(self.tuned.first_guess, self.scales.size)[:count]):
            backend.iterate[:] = 0
            self._distances(backend.iterate, self.system())
            backend.output[:] = backend.iterate

    def advance(self, most: int) -> np.ndarray:
        if self.must_factorise:
            self.must_factorise = self.may_factorise = False
            self._switch("factorised")
        if self.preconditioned is not None:
            sums, each = self.preconditioned.advance(), self.preconditioned.cost
        else:
            most = min(most, self.forecast.next_look - self.n)
            sums = self.cut.advance(most) if self.tuned is None else self.tuned.advance(most)
            each = self._iteration_cost
        self.n, self.work = self.n + len(sums), self.work + len(sums) * each
        if self.n >= self.forecast.next_look:
            self._look(sums[-1])
        return sums

    @cached_property
    def _iteration_cost(self) -> float:
        return float(round(max(self.backend.form.team.gather(self.backend.cost))))

    def _look(self, sums: np.ndarray) -> None:
        """Choose the metric and the backend for the next stretch."""
        forecast, n = self.forecast, self.n
        forecast.look(n, float(self.residuals.relative(sums).max()))
        is_stuck = self.residuals.are_rounding(sums, 100 * self.residuals.eps)
        if self.preconditioned is not None:
            spent = (n - self.switched_at) * self.preconditioned.cost + self.preconditioned.metric.work
            if spent > self.promise and forecast.least > 1e-6 and not is_stuck:
                self._switch("diagonal")
            return
        if self.may_factorise and not is_stuck and self._factorising_pays():
            self.may_factorise = False
            # It must be done before the diagonal metric would have been, several times over.
            self.promise = 3 * forecast.remaining * self._iteration_cost if n < _LONG_RUN else math.inf
            self._switch("factorised")
        elif self.may_probe and not is_stuck and min(n, forecast.remaining) >= _WORTH_PROBING:
            self._probe()
        elif not self.is_long and self.backends.choice == "auto" and self.backend.name == "numpy":
            if n >= _LONG_RUN or self.work >= _MUCH_WORK:
                self._compile()
            elif n < _LONG_RUN < forecast.next_look:
                forecast.next_look = _LONG_RUN

    def _factorising_pays(self) -> bool:
        form, favours = self.backend.form, self.forecast.favours
        iteration = cost(form, "numpy" if self.backend.name == "numpy" else "compiled") + 80_000
        least = (
            2 * assembly_cost(form)
            + _FACTORISATIONS * _RETUNING
            + _ITERATIONS * (iteration + 30 * form.length)
        )
        if not favours(self.n, self._iteration_cost, least) or (system := self.system()) is None:
            return False
        total = least + _FACTORISATIONS * system.factor_cost + _ITERATIONS * system.solve_cost
        return favours(self.n, self._iteration_cost, total)

    def _probe(self) -> None:
        """Equilibrate operators by random products, and tune afresh if that finds them badly scaled."""
        backend, self.may_probe = self.backend, False
        factors = equilibration.equilibrate(backend.form, probe=True)
        if any(each is not None for each in factors):
            self._adopt(find_scales(backend, factors, backend.output))
            backend.iterate[:] = backend.output
            self._begin_diagonal(self._distances(backend.iterate))
            self.forecast = Forecast(self.n)

    def _compile(self) -> None:
        form, self.is_long = self.backend.form, True
        if all(form.team.gather(has_kernels(form))):
            compiled = self.backends.make(form, is_long_run=True)
            compiled.take_over(self.backend)
            self.backend = self.cut.backend = compiled
            del self._iteration_cost
        else:
            self.is_long = False

    def factorise(self) -> None:
        self.must_factorise = self.may_factorise and self.metric != "factorised" and self.system() is not None

    def publish(self) -> None:
        if self.preconditioned is not None:
            self.preconditioned.publish_iterate()

    def start_over(self, dual_factor: float) -> None:
        """Adapt as freely as at first: the problem has changed, and its duals by about that factor."""
        count, self.forecast, self.switched_at = len(self.backend.form.primal), Forecast(self.n), self.n
        running = self.cut if self.preconditioned is None else self.preconditioned
        running.backend.iterate[self.backend.form.primal_length :] *= dual_factor
        running.drift = math.inf
        if self.preconditioned is not None:
            self.preconditioned.start_over()
        elif self.tuned is not None:
            distances = self.tuned.distances
            distances[count:] *= dual_factor
            self._begin_diagonal(distances)

    def state(self) -> dict[str, Any]:
        state = super().state() | {
            "scales": self.scales.state(),
            "is_long": self.is_long,
            "metric": self.metric,
        }
        if self.tuned is not None:
            state["tuned"] = self.tuned.state()
        if self.preconditioned is not None:
            state["preconditioned"] = self.preconditioned.state()
        return state | {"ltv": self.backend.ltv}

    def restore(self, state: dict[str, Any]) -> None:
        metric = state["metric"] if self.settings.metric == "auto" else self.settings.metric
        iterate = self.backend.iterate.copy() if metric != "diagonal" else None
        self._switch(metric)
        if iterate is not None:
            self.backend.iterate[:] = iterate
        super().restore(state)
        overwrite(self.backend.ltv, state["ltv"], "ltv")
        if self.tuned is not None:
            self.tuned.restore(state["tuned"])
        if metric != state["metric"]:
            self.cut.drift = math.inf
        elif self.preconditioned is not None and "preconditioned" in state:
            self.preconditioned.restore(state["preconditioned"])
        self.may_factorise &= self.settings.metric == "auto"


def _why_not_factorised(form: Form) -> str:
    if form.team.distributed:
        return 'metric="factorised" does not run on MPI. Leave metric out.'
    names = [
        link.name
        for link in form.links
        if any(link.into(each).matrix_cost == math.inf for each in link.branches)
    ]
    reason = f"{names[0]} has no matrix of a size that fits" if names else "the factor would take over 500 MB"
    return f'metric="factorised" cannot be used: {reason}. Leave metric out, or pass a sparse matrix.'
