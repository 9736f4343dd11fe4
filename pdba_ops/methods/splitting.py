"""The default method: the sequential cut, in whichever metric and on whichever backend pays."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..backends import has_kernels
from ..model.form import Form
from . import equilibration, transform
from .base import Backends, Method
from .choice import Forecast, factorising_pays, first_metric, may_leave_diagonal
from .factorised import FactorisedMetric
from .lengths import Ruler
from .linear_systems import System, system_of, why_no_system
from .preconditioned import PreconditionedCut
from .remeasuring import Remeasuring
from .residuals import Residuals
from .scales import Scales, find_scales
from .sequential import SequentialCut
from .start import FAR, approach
from .state import overwrite
from .step_sizes import TunedSteps

METRICS = ("auto", "diagonal", "transform", "factorised")

# A run in NumPy moves to kernels after this many iterations, or this much work.
_LONG_RUN, _MUCH_WORK = 2000, 1.5e9
# An operator that does not know its entries is probed after this many iterations, if as many again are needed.
_WORTH_PROBING = 60
# Another metric is left once it has cost this many times what the diagonal one was forecast to, unless it has
# brought the residual this low.
_OVERRUN, _FAR_ON = 3, 1e-3
# Steps from an earlier solve are tuned as if this many iterations old, since short epochs would throw them about.
_AGE_OF_HINTS = 100


@dataclass(frozen=True)
class Settings:
    """``steps`` are the user's own for each f and each g, which rule out any tuning."""

    relaxation: float
    metric: str = "auto"
    steps: tuple[list[float], list[float]] | None = None


class Splitting(Method):
    """It starts in the metric that `first_metric` names, and looks at its progress now and then.

    ``untried`` names what it may still do: "screen", "probe", "transform" and "factorised".
    """

    tol = math.nan  # unless it is a run's own method
    saved = (
        "n",
        "work",
        "cut",
        "forecast",
        "remeasuring",
        "untried",
        "must_factorise",
        "is_confirming",
        "switched_at",
        "budget",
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
        self.n, self.forecast, self.switched_at, self.budget = 0, Forecast(), 0, math.inf
        self.preconditioned: PreconditionedCut | None = None
        self.tuned: TunedSteps | None = None
        self.must_factorise = self.is_confirming = False
        self.remeasuring = Remeasuring(form)
        is_tuned, is_serial = settings.steps is None, not form.team.distributed
        self.untried = "screen probe " * (is_tuned and is_serial and not equilibration.is_known(form))
        self.untried += "transform factorised" * (
            is_tuned and settings.metric == "auto" and may_leave_diagonal(form)
        )
        if settings.metric not in ("auto", "diagonal") and not is_serial:
            raise ValueError(f'metric="{settings.metric}" does not run on MPI. Leave metric out.')
        if state is not None:
            self._adopt(Scales.restored(form, state["scales"]))
            backend.allocate(start)
            self._begin_diagonal(np.ones(len(form.blocks)))
            self.restore(state)
            return

        plain: equilibration.Factors = [None] * len(form.blocks)
        self._adopt(find_scales(backend, equilibration.equilibrate(form) if is_tuned else plain, start))
        metric = settings.metric if is_tuned else "diagonal"
        metric = first_metric(form, self._iteration_cost, self.system) if metric == "auto" else metric
        distances = (
            self._distances(start, self.system() if metric == "factorised" else None) if is_tuned else None
        )
        backend.allocate(start)
        self._begin_diagonal(distances)
        self._switch(metric)

    def _adopt(self, scales: Scales) -> None:
        self.scales, self.residuals = scales, Residuals(self.backend.form, scales)

    def _distances(self, start: np.ndarray, system: System | None = None) -> np.ndarray:
        """Guess how far each block has to go from ``start``. One without duals may be brought nearer first."""
        form, scales, count = self.backend.form, self.scales, len(self.backend.form.primal)
        ruler = Ruler(self.backend, scales.factors)
        given = np.array([ruler.steepness(j, block.view(start)) for j, block in enumerate(form.dual, count)])
        movable = start[: form.primal_length].copy() if given.any() else start
        primal = approach(ruler, scales.graph, scales.length, movable, system)
        if np.any(primal > FAR * scales.length[:count]):
            scales = scales.stretched(ruler, primal)
        return np.concatenate([primal, np.where(given > 0, given, (scales.weakest / scales.length)[count:])])

    def _begin_diagonal(self, distances: np.ndarray | None, age: int = 0) -> None:
        backend, settings = self.backend, self.settings
        backend.set_entry_steps(self.scales.factors)
        if settings.steps is not None:
            self.cut = SequentialCut(
                backend, self._fixed_steps(*settings.steps), settings.relaxation, adapts=False
            )
        else:
            assert distances is not None
            self.tuned = None  # its mean goes before the next is made
            self.cut = SequentialCut(backend, distances, settings.relaxation, adapts=True)
            self.tuned = TunedSteps(self.cut, self.scales, self.residuals, distances, age)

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

    @cached_property
    def _iteration_cost(self) -> float:
        return float(round(self.backend.cost))

    def _switch(self, metric: str, spectra: Any = None) -> None:
        """Go on from the present output in that metric."""
        if metric == self.metric:
            return
        if metric == "factorised" and "probe" in self.untried and self.n:
            self._probe()  # uneven rows would exceed the range of its steps
        assert self.tuned is not None
        backend, self.preconditioned = self.backend, None
        self._tried(metric)
        if metric == "diagonal":
            backend.iterate[:] = backend.output
            self._begin_diagonal(self.tuned.distances)
        elif metric == "transform":
            self.preconditioned = cut = self._lift()
            cut.adopt(
                transform.TransformMetric(
                    cut.backend, cut.lifting, self.scales, self.tuned.distances, spectra
                )
            )
        elif (system := self.system()) is not None:
            self._drop_a_runaway()
            self.preconditioned = cut = self._lift()
            cut.adopt(FactorisedMetric(cut.backend, cut.lifting, self.scales, system))
        else:
            raise ValueError(
                f'metric="factorised" cannot be used: {why_no_system(backend.form)}. Leave metric out.'
            )
        self.metric, self.switched_at, self.forecast = metric, self.n, Forecast(self.n)

    def _lift(self) -> PreconditionedCut:
        return PreconditionedCut(
            self.backend, self.backends, self.scales, self.residuals, self.settings.relaxation
        )

    def _tried(self, name: str) -> None:
        self.untried = self.untried.replace(name, "")

    def _drop_a_runaway(self) -> None:
        """Steps that followed an ill-conditioned path may have carried the iterate far beyond any solution."""
        backend, count = self.backend, len(self.backend.form.primal)
        if self.tuned is None or not self.n:
            return
        ruler = Ruler(backend, self.scales.factors)
        lengths = [ruler.length(i, block.view(backend.output)) for i, block in enumerate(backend.form.primal)]
        if np.any(lengths > FAR**2 * np.maximum(self.tuned.first_guess, self.scales.size)[:count]):
            backend.iterate[:] = 0
            self._distances(backend.iterate, self.system())
            backend.output[:] = backend.iterate

    def advance(self, most: int) -> np.ndarray:
        if self.tol != 0 and "screen" in self.untried:  # no answer may be certified before this
            self._tried("screen")
            if "probe" in self.untried and equilibration.has_outliers(self.backend.form):
                self._probe()
        if self.must_factorise:
            self.must_factorise, self.budget = False, math.inf
            self._switch("factorised")
        each = self._iteration_cost
        if self.is_confirming:
            sums = self._confirm()
        elif self.preconditioned is not None:
            sums, each = self.preconditioned.advance(), self.preconditioned.cost
        else:
            most = min(most, self.forecast.next_look - self.n)
            sums = self.cut.advance(most) if self.tuned is None else self.tuned.advance(most, self.tol)
        self.n, self.work = self.n + len(sums), self.work + len(sums) * each
        if self.n >= self.forecast.next_look:
            self._look(sums[-1])
        return sums

    def _confirm(self) -> np.ndarray:
        """An iteration with very short steps leaves a warm start where it is, and shows its residuals."""
        backend, cut, self.is_confirming = self.backend, self.cut, False
        steps = cut.scale * cut.steps * (0.1 if backend.form.rounds_to_single else 1e-3)
        cut.drift = math.inf
        return SequentialCut(backend, steps, 1.0, adapts=False).advance(1)

    def _look(self, sums: np.ndarray) -> None:
        """Choose the metric and the backend for the next stretch."""
        forecast, n, form = self.forecast, self.n, self.backend.form
        relative = self.residuals.relative(sums)
        if self.tuned is not None and (scales := self.remeasuring.look(self.backend, self.scales, relative)):
            self._rescale(scales)
            return
        forecast.look(n, float(relative.max()))
        each = self._iteration_cost if self.preconditioned is None else self.preconditioned.cost
        is_done = self.residuals.are_rounding(sums, 1000 * form.eps)
        untried = self.untried if forecast.remaining > 20 and not is_done else ""
        diagonal = forecast.remaining * self._iteration_cost
        if "factorised" in untried and factorising_pays(
            form, self._iteration_cost, self.system, partial(forecast.favours, form, n, each)
        ):
            self.budget = _OVERRUN * diagonal if n < _LONG_RUN and self.metric == "diagonal" else math.inf
            self._switch("factorised")
        elif self.preconditioned is not None:
            spent = (n - self.switched_at) * each + self.preconditioned.metric.work
            is_late = (
                min(spent, _OVERRUN * forecast.remaining * each) > self.budget and forecast.least > _FAR_ON
            )
            # Without a tolerance a run goes on past rounding, where dear iterations gain nothing.
            if is_late or (is_done and self.tol == 0 and self.settings.metric == "auto"):
                self._switch("diagonal")
        elif "transform" in untried and transform.pays(form, each, forecast.remaining):
            self._tried("transform")
            if (spectra := transform.probe(self.backend, self.scales)).is_promising:
                self.budget = _OVERRUN * diagonal
                self._switch("transform", spectra)
        elif "probe" in untried and min(n, forecast.remaining) >= _WORTH_PROBING:
            self._probe()
        elif not self.is_long and self.backends.choice == "auto" and self.backend.name == "numpy":
            if n >= _LONG_RUN or self.work >= _MUCH_WORK:
                self._compile()
            else:
                forecast.next_look = min(forecast.next_look, _LONG_RUN)

    def _probe(self) -> None:
        """Equilibrate operators by random products, and tune afresh if that finds them badly scaled."""
        backend = self.backend
        self._tried("probe")
        factors = equilibration.equilibrate(backend.form, probe=True)
        if any(each is not None for each in factors):
            self._rescale(find_scales(backend, factors, backend.output))

    def _rescale(self, scales: Scales) -> None:
        """Go on from the present output in the same metric, tuned afresh for these scales."""
        backend, metric = self.backend, self.metric
        self.metric, self.preconditioned, self.forecast = "diagonal", None, Forecast(self.n)
        self._adopt(scales)
        backend.iterate[:] = backend.output
        self._begin_diagonal(self._distances(backend.iterate))
        self._switch(metric)

    def _compile(self) -> None:
        form = self.backend.form
        if all(form.team.gather(has_kernels(form))):
            compiled, self.is_long = self.backends.make(form, is_long_run=True), True
            compiled.take_over(self.backend)
            self.backend = self.cut.backend = compiled
            del self._iteration_cost

    def factorise(self) -> None:
        self.must_factorise = "factorised" in self.untried and self.system() is not None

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

    def hints(self) -> dict[str, Any]:
        if self.tuned is None:
            return {}
        # Relative to the lengths, so that they follow a change of the data's units.
        hints = {
            "metric": self.metric,
            "scale": self.cut.scale,
            "weights": self.tuned.distances / self._usual_distances(),
        }
        if self.preconditioned is not None:
            hints["own"] = self.preconditioned.metric.hints()
        return hints

    def _usual_distances(self) -> np.ndarray:
        return np.where(
            self.residuals.is_primal, self.scales.length, self.scales.weakest / self.scales.length
        )

    def take_hints(self, hints: dict[str, Any]) -> None:
        if self.tuned is None:
            return
        self.is_confirming = True
        if np.shape(hints.get("weights", ())) != self.scales.length.shape:
            return
        self._begin_diagonal(hints["weights"] * self._usual_distances(), _AGE_OF_HINTS)
        self.cut.scale, metric = hints["scale"], hints["metric"]
        if metric in self.untried and (metric != "factorised" or self.system() is not None):
            self._switch(metric)
        if self.preconditioned is not None and metric == self.metric:
            self.preconditioned.metric.take_hints(hints["own"])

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
        allowed = self.untried.split()
        metric = state["metric"] if self.settings.metric == "auto" else self.settings.metric
        iterate = self.backend.iterate.copy() if metric != "diagonal" else None
        self._switch(metric)
        if iterate is not None:
            self.backend.iterate[:] = iterate
        super().restore(state)
        self.untried = " ".join(name for name in allowed if name in self.untried)
        overwrite(self.backend.ltv, state["ltv"], "ltv")
        if self.tuned is not None:
            self.tuned.restore(state["tuned"])
        if metric != state["metric"]:
            self.cut.drift, self.budget = math.inf, math.inf
        elif self.preconditioned is not None and "preconditioned" in state:
            self.preconditioned.restore(state["preconditioned"])
