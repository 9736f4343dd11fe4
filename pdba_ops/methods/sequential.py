"""The default method: Scheme 1 with a sequential cut, in the metric of the steps.

The functions here are interpreted on any backend, and compiled as they stand where a backend can.
"""

import math
from typing import Any

import numpy as np

from ..backends.base import OUTPUT, Backend, as_rows, compilable
from ..backends.sums import CHANGE, COLUMNS, DEPTH, POINT, RESIDUAL, STEP, SUBGRADIENT

# L* v is carried along, and recomputed once rounding errors in it may have grown by this factor.
MOST_DRIFT = 200.0
# q is at least 1/2 for steps within the operator's norm, so falling to this proves that they are too long.
_LEAST_DEPTH = 0.1
# Steps grow while q is above this and shrink below it, at these first rates per iteration.
_AIMED_DEPTH, _GROWTH, _SHRINKAGE = 0.9, 0.07, 0.17
_LARGEST_SCALE = 100.0
# The relative error of forward steps after a deep cut. After a shallow one it is less, so that cuts cannot vanish.
_ACCURACY = 0.3

# The relaxation, whether the scale adapts, the number of primal blocks and the rounding unit.
Settings = tuple[float, bool, int, float]
# The attributes of `SequentialCut` that an iteration changes: scale, drift, time, age, depth and residual.
State = tuple[float, float, float, int, float, float]


@compilable
def _step(backend: Backend, steps: np.ndarray, settings: Settings, state: State) -> tuple[np.ndarray, State]:
    """One iteration, with one ``L`` and one ``L*``."""
    relaxation, adapts, unknowns, eps = settings
    scale, drift, time, age, _, _ = state
    if drift >= MOST_DRIFT:
        backend.refresh_ltv()
        drift = 0.0
    steps = scale * steps

    backend.primal_prox(steps)  # a = prox_{tau f}(p - tau L* v)
    backend.dual_prox(steps, OUTPUT)  # b* = prox_{sigma g*}(v + sigma L a)
    sums = backend.residuals()  # w = (tau (a* + L* b*), v - b*)
    depth, squared, size = _in_the_metric(sums, unknowns)
    if not math.isfinite(depth + squared + size):
        return sums, (scale, drift, time, age, math.nan, math.inf)
    q = depth / squared if squared else 1.0
    reached = q - backend.shortfall() / squared if squared else q  # less than q only after forward steps
    r = relaxation * max(reached, 0.0)
    backend.relax(r)  # (p, v) -= r w

    if squared > eps * eps * size:  # a residual within rounding says nothing about the steps
        scale = _next_scale(scale, q, age + 1, adapts)
    return sums, (scale, abs(1 - r) * drift + 1, time + r, age + 1, reached, math.sqrt(squared))


@compilable
def _in_the_metric(sums: np.ndarray, unknowns: int) -> tuple[float, float, float]:
    """``<(p, v) - (a, b*), w>``, ``|w|^2`` and ``|(a, b*)|^2``, with each entry weighted by one over its step."""
    rows = as_rows(sums)
    depth = squared = size = 0.0
    for index in range(len(rows)):
        row = rows[index]
        depth += row[DEPTH]
        if index < unknowns:
            squared += row[RESIDUAL] * row[STEP]
            size += row[POINT] / row[STEP]
        else:
            squared += row[CHANGE] / row[STEP]
            size += row[SUBGRADIENT] / row[STEP]
    return depth, squared, size


@compilable
def _next_scale(scale: float, q: float, age: int, adapts: bool) -> float:
    if q <= _LEAST_DEPTH:
        return scale / 2
    if not adapts:
        return scale
    rate = math.pow(1 + age / 10, -0.25) / (
        1 + age / 10_000
    )  # summable, yet slow enough to follow a long run
    return min(scale * math.exp(rate * (_GROWTH if q > _AIMED_DEPTH else -_SHRINKAGE)), _LARGEST_SCALE)


def _steps(
    backend: Backend, steps: np.ndarray, settings: Settings, state: State, history: np.ndarray
) -> tuple[int, State]:
    """Iterate until ``history`` is full of sums, or the residual is not finite."""
    for done in range(len(history)):
        sums, state = _step(backend, steps, settings, state)
        for block in range(len(sums)):
            for column in range(COLUMNS):
                history[done, block, column] = sums[block, column]
        if state[5] == math.inf:
            return done + 1, state
    return len(history), state


class SequentialCut:
    """The iteration and its few numbers of state. The steps in use are ``scale * steps``.

    The scale is halved whenever a cut proves the steps too long. If it ``adapts``, it also follows the depth
    of the cuts, at a rate that fades with ``age``. ``time`` is the sum of the multipliers so far, ``depth`` and
    ``residual`` are those of the last cut, and ``drift`` must be set to infinity after changing ``v``.
    """

    def __init__(self, backend: Backend, steps: np.ndarray, relaxation: float, adapts: bool) -> None:
        self.backend, self.steps = backend, np.array(steps, np.float64)
        self.relaxation, self.adapts = float(relaxation), bool(adapts)
        self.scale, self.time, self.age, self.depth, self.residual = 1.0, 0.0, 0, 1.0, 0.0
        self.last_points = backend.new_last_points()
        # One member's part of v may be zero when another's is not.
        is_zero = backend.form.team.size == 1 and not backend.iterate[backend.form.primal_length :].any()
        self.drift = 0.0 if is_zero else MOST_DRIFT

    def advance(self, most: int) -> np.ndarray:
        """Do at least one iteration, and up to ``most`` in one compiled call. Return the sums of each."""
        backend, form = self.backend, self.backend.form
        settings = self.relaxation, self.adapts, len(form.primal), float(form.eps)
        state = float(self.scale), float(self.drift), float(self.time), int(self.age), 1.0, 0.0
        if self.last_points.size:
            backend.accuracy, backend.last_points = _ACCURACY * min(max(self.depth, 0), 1), self.last_points
        if most > 1 and backend.compiles_loops:
            history, steps = np.empty((most, len(form.blocks), COLUMNS)), np.array(self.steps, np.float64)
            done, state = backend.run(_steps, steps, settings, state, history)
            history = history[:done]
        else:
            sums, state = _step(backend, self.steps, settings, state)
            history = sums[None]
        self.scale, self.drift, self.time, self.age, self.depth, self.residual = state
        if not backend.carries_ltv:
            self.drift = MOST_DRIFT
        if self.residual == math.inf:
            raise backend.overflow(int(history[-1, :, :STEP].max(axis=1).argmax()))
        return history

    def state(self) -> dict[str, Any]:
        """Everything but the backend and the settings."""
        numbers = "scale", "drift", "time", "age", "depth", "residual"
        arrays = {"steps": np.array(self.steps), "last_points": self.last_points.copy()}
        return arrays | {name: getattr(self, name) for name in numbers}

    def restore(self, state: dict[str, Any]) -> None:
        """Take back what `state` gave. What is missing stays as it is."""
        self.steps, self.age = (
            np.array(state.get("steps", self.steps), np.float64),
            int(state.get("age", self.age)),
        )
        if np.shape(state.get("last_points", 0)) == self.last_points.shape:
            self.last_points[:] = state["last_points"]
        for name in ("scale", "drift", "time", "depth", "residual"):
            setattr(self, name, float(state.get(name, getattr(self, name))))
