"""The sequential cut in a primal metric ``M`` near ``L* sigma L``. With the exact one it is relaxed ADMM.

Such a metric leaves no room for a prox of f, so each f becomes one more dual block behind the identity. That
block's prox output is the point that is reported. A quadratic with a matrix ``H = B* B`` counts as a block
behind ``B``, whose dual is ``B u``. Only ``u`` and the gradient there are kept, so ``B`` is never needed.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import aligned_zeros, inner, real_view
from ..backends import OUTPUT, Backend
from ..backends.sums import CHANGE, COLUMNS, COUPLED, POINT, RESIDUAL, STEP, SUBGRADIENT
from ..model.form import Block, Form
from ..terms import Zero
from .base import Backends
from .equilibration import Factors
from .lengths import Ruler
from .linear_systems import has_matrix_hessian, on_reals
from .residuals import Residuals
from .restarts import Window
from .scales import Scales
from .sequential import MOST_DRIFT
from .state import Stateful, overwrite

# q is positive while L* sigma L < 4 M, so falling to this proves that M is too small.
_LEAST_DEPTH = 0.1
# The relative error of a prox that forward steps stand in for.
_ACCURACY = 0.1


def factors_by_real(blocks: list[Block], factors: Factors) -> np.ndarray:
    return on_reals(blocks, [1.0 if each is None else each for each in factors[: len(blocks)]])


class Lifting:
    """The problem with every f moved to a dual block, or set aside with its gradient.

    ``nodes`` has, for each dual block here, the block of the user's problem that has the same term.
    ``factors`` equilibrate those blocks, and ``lengths`` are those of their arguments.
    """

    def __init__(self, given: Form, scales: Scales) -> None:
        self.given, count = given, len(given.primal)
        self.smooth = [i for i, block in enumerate(given.primal) if has_matrix_hessian(block)]
        self.moved = [
            i for i, block in enumerate(given.primal) if not (block.term.is_zero or i in self.smooth)
        ]
        self.form = given.lifted(self.moved).with_primal_terms(
            [Zero(each.size, each.dtype) for each in given.primal]
        )
        self.nodes = np.array([*range(count, len(given.blocks)), *self.moved], np.intp)
        self.factors = [
            each if each is None or node >= count else 1 / each
            for node in self.nodes.tolist()
            for each in [scales.factors[node]]
        ]
        self.all_factors = scales.factors[:count] + self.factors  # with the unknowns' first
        self.lengths = scales.length[self.nodes]

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """The gradient at the flat vector ``x`` of the f that were set aside."""
        out = np.zeros(self.form.primal_length, x.dtype)
        for block in (self.given.primal[i] for i in self.smooth):
            gradient = block.term.gradient(block.view(x))
            assert gradient is not None
            out[block.span] = real_view(gradient)
        return out


class Metric(Stateful, ABC):
    """The primal metric and the dual steps that go with it, on the backend of a `Lifting`.

    ``steps`` has 1 for each primal block. Factors by entry are set on the backend, and ``by_entry`` holds
    the whole step of each dual real unless those factors are the lifting's own.
    """

    name: str
    steps: np.ndarray
    by_entry: np.ndarray | None = None
    # The counted nanoseconds of a solve, and of all factorisations so far.
    cost: float
    work = 0.0
    # The mean for restarts takes one iterate in this many. Each costs a trip through memory.
    sample_gap = 1

    @abstractmethod
    def solve(self, s: np.ndarray) -> np.ndarray:
        """``M^-1 s`` for a flat primal vector, as a new array."""

    def observe(self, q: float) -> None:  # noqa: B027
        """Take note of a cut's depth, which is 1 if ``M`` is exact along it."""

    @abstractmethod
    def enlarge(self) -> None:
        """Make ``M`` larger, since a cut has proved it too small."""

    @abstractmethod
    def epoch_end(self, n: int) -> int:
        """The iteration at which to retune next."""

    @abstractmethod
    def retune(self, n: int, sums: np.ndarray, w: np.ndarray, s: np.ndarray) -> None:
        """Learn from the epoch up to iteration ``n``, by its sums in the user's blocks and ``w = M^-1 s``."""

    def hints(self) -> dict[str, Any]:
        """What it has learnt, for a solve that starts from this one's result."""
        return {}

    def take_hints(self, hints: dict[str, Any]) -> None:  # noqa: B027
        """Begin with the `hints` of another solve, and ignore what does not fit."""


class PreconditionedCut(Stateful):
    """The iteration, which starts from the output of ``base`` and publishes its own there.

    The backend's ``ltv`` holds ``M^-1 (grad f(u) + L* v)``, so with a primal step of 1 it moves as in ``M``.
    """

    saved = (
        *("age", "drift", "epoch_end", "time", "origin", "pushed", "window"),
        *("u", "gradient", "last_points", "metric"),
    )
    metric: Metric

    def __init__(
        self, base: Backend, backends: Backends, scales: Scales, residuals: Residuals, relaxation: float
    ) -> None:
        self.base, self.scales, self.residuals, self.relaxation = base, scales, residuals, relaxation
        self.lifting = lifting = Lifting(base.form, scales)
        self.backend = backend = backends.make(lifting.form)
        form, given = lifting.form, base.form
        start = aligned_zeros(form.length, form.real_dtype)
        start[: given.length] = base.output
        if lifting.moved and base.output[given.primal_length :].any():
            base.iterate[:] = base.output
            base.refresh_ltv()
            start[given.length :] = -np.concatenate([base.ltv[given.primal[i].span] for i in lifting.moved])
        backend.allocate(start)
        backend.kept_points = np.zeros_like(start)
        backend.set_entry_steps([None] * len(form.primal) + lifting.factors)
        self.last_points = backend.last_points = backend.new_last_points()
        backend.accuracy = _ACCURACY
        self.age, self.drift, self.epoch_end, self.time = 0, math.inf, 0, 0.0
        # The window's first iterate, and M times the primal move since.
        self.window, self.origin, self.pushed = Window(backend), start.copy(), np.zeros(form.primal_length)
        self.u = start[: form.primal_length * bool(lifting.smooth)].copy()
        self.gradient = np.zeros_like(self.u)
        self._starts = np.array([block.span.start for block in form.blocks])

    @cached_property
    def _factors(self) -> np.ndarray:
        """The equilibrating factor of each real."""
        return factors_by_real(self.lifting.form.blocks, self.lifting.all_factors)

    def adopt(self, metric: Metric) -> None:
        self.metric, self.epoch_end = metric, metric.epoch_end(0)
        if metric.by_entry is None and not self.lifting.moved:
            self.backend.kept_points = None

    def start_over(self) -> None:
        """Retune as often and as freely as at first."""
        self.age, self.time, self.epoch_end = 0, 0.0, self.metric.epoch_end(0)
        self.origin[:], self.pushed[:] = self.backend.iterate, 0
        self.window.open(0)

    @property
    def cost(self) -> float:
        return self.backend.cost + self.metric.cost + 40_000

    def advance(self) -> np.ndarray:
        """One iteration, with one ``L``, one ``L*`` and one solve. Return its sums in the user's blocks."""
        backend, metric, lifting = self.backend, self.metric, self.lifting
        if self.drift >= MOST_DRIFT:
            backend.refresh_ltv()
            if lifting.smooth:
                self.gradient = lifting.gradient(self.u)
                backend.ltv[:] += self.gradient
            backend.ltv[:], self.drift = metric.solve(backend.ltv), 0.0

        backend.primal_prox(metric.steps)  # a = p - M^-1 L* v
        backend.dual_prox(metric.steps, OUTPUT)  # b* = prox_{sigma g*}(v + sigma L a)
        sums, count = backend.residuals(), len(lifting.form.primal)
        s, own = backend.ltb.copy(), None  # s = L* b*
        dual = float(sums[count:, CHANGE] @ (1 / sums[count:, STEP]))  # |v - b*|^2 / sigma
        if lifting.smooth:  # with a step of 1, their b* is B (u + a) / 2
            own = lifting.gradient(backend.output)
            shift, change = (self.u - backend.output[: s.size]) / 2, (self.gradient - own) / 2
            s += own + change
            dual += max(inner(shift, change), 0.0)
        w = metric.solve(s)
        squared = max(inner(w, s), 0.0) + dual
        if not math.isfinite(squared):
            raise backend.overflow(0)
        q = (inner(backend.ltv, s) + dual) / squared if squared else 1.0
        reached = q - backend.shortfall() / squared if squared else q  # less than q only after forward steps
        # One plain step an epoch removes at once what relaxed ones only shrink.
        r = (self.relaxation if self.time else min(self.relaxation, 1.0)) * max(reached, 0.0)
        sums = self._in_given_blocks(sums, own)
        backend.ltb[:] = w
        backend.relax(r)  # (p, v) -= r (w, v - b*)
        if lifting.smooth:
            self.u -= r * shift
            self.gradient -= r * change

        self._publish_output()
        self.age, self.drift, self.time = self.age + 1, abs(1 - r) * self.drift + 1, self.time + r
        if not backend.carries_ltv:
            self.drift = math.inf
        self.pushed += r * s
        if not lifting.smooth and self.age % metric.sample_gap == 0:
            self.window.sample(backend)
        metric.observe(q)
        if q <= _LEAST_DEPTH and not self.residuals.are_rounding(sums, 0.0):
            metric.enlarge()
            self.drift = math.inf
        if self.age >= self.epoch_end:
            self._end_epoch(math.sqrt(squared), sums, w, s)
        return sums[None]

    def _end_epoch(self, residual: float, sums: np.ndarray, w: np.ndarray, s: np.ndarray) -> None:
        backend, metric, size = self.backend, self.metric, self.pushed.size
        move = self.origin - backend.iterate
        if metric.by_entry is None:
            count, ruler = len(backend.form.primal), Ruler(backend, self.lifting.all_factors)
            dual = sum(
                ruler.steepness(k, block.view(move)) ** 2 / metric.steps[k]
                for k, block in enumerate(backend.form.dual, count)
            )
        else:
            dual = inner(move[size:], move[size:] / metric.by_entry)
        net_move = math.sqrt(abs(inner(move[:size], self.pushed)) + dual)
        self.window.restart(backend, net_move, self.time, residual)
        self.window.open(self.age)
        self.origin[:], self.pushed[:], self.time, self.drift = backend.iterate, 0, 0.0, math.inf
        metric.retune(self.age, sums, w, s)
        self.epoch_end = metric.epoch_end(self.age)

    def _in_given_blocks(self, sums: np.ndarray, gradient: np.ndarray | None) -> np.ndarray:
        """The sums that the sequential cut would report, with the lengths that the scales equilibrate."""
        backend, lifting, scales = self.backend, self.lifting, self.scales
        s = backend.ltb if gradient is None else backend.ltb + gradient
        count, size, given = len(lifting.form.primal), s.size, len(lifting.given.blocks)
        out, output = np.zeros((given, COLUMNS)), backend.output
        if (sigma := self.metric.by_entry) is not None:
            assert backend.kept_points is not None
            factors, gap = self._factors, (backend.iterate[size:] - output[size:]) / sigma
            first = np.square(np.concatenate([s, gap]), dtype=float) * factors
            second = np.square(np.concatenate([output[:size], backend.kept_points[size:]]), dtype=float)
            second[:size] /= factors[:size]
            second[size:] *= factors[size:]
            third = np.square(output, dtype=float) / factors
            sums[:, RESIDUAL:COUPLED] = np.add.reduceat([first, second, third], self._starts, axis=1).T
            sums[:count, SUBGRADIENT:STEP] = 0
        else:
            ruler = Ruler(backend, lifting.all_factors)
            for i, block in enumerate(lifting.form.primal):
                sums[i, RESIDUAL] = ruler.steepness(i, block.view(s)) ** 2
                if scales.factors[i] is not None:
                    sums[i, POINT], sums[i, COUPLED] = ruler.length(i, block.view(output)) ** 2, 0.0
        out[:, RESIDUAL:STEP] = sums[:given, RESIDUAL:STEP]
        out[:count, SUBGRADIENT] = 0
        if gradient is not None:
            out[:count, SUBGRADIENT] = np.add.reduceat(
                gradient**2 * self._factors[:size], self._starts[:count], dtype=float
            )
        out[lifting.moved, SUBGRADIENT] = sums[given:, SUBGRADIENT]
        out[lifting.moved, COUPLED] = (out[lifting.moved, COUPLED] - sums[given:, SUBGRADIENT]).clip(0)
        # Steps in proportion to the problem, since the metric's own would overstate the rounding.
        out[:, STEP] = (
            np.maximum(scales.weakest / scales.length, np.sqrt(out[:, SUBGRADIENT])) / scales.length
        )
        mismatch = out[lifting.moved, STEP] * np.sqrt(
            sums[given:, RESIDUAL]
        )  # between a and the reported point
        out[lifting.moved, RESIDUAL] = (np.sqrt(out[lifting.moved, RESIDUAL]) + mismatch) ** 2
        out[:count, STEP] = 1 / out[:count, STEP]
        return out

    def _publish_output(self) -> None:
        backend, given, output = self.backend, self.lifting.given, self.base.output
        output[:] = backend.output[: given.length]
        for i, block in zip(self.lifting.moved, backend.form.blocks[len(given.blocks) :], strict=True):
            assert backend.kept_points is not None
            output[given.primal[i].span] = backend.kept_points[block.span]

    def publish_iterate(self) -> None:
        self.base.iterate[:] = self.backend.iterate[: self.base.form.length]

    def state(self) -> dict[str, Any]:
        return super().state() | {"iterate": self.backend.iterate, "ltv": self.backend.ltv}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        overwrite(self.backend.iterate, state["iterate"], "iterate")
        overwrite(self.backend.ltv, state["ltv"], "ltv")
