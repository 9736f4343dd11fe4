"""Whether a point is right: its constraints row by row, and an estimate of its objective's error.

Take a subgradient ``y`` of each term at a point ``b`` near its argument ``z``, and let ``s`` be their sum
``y_f + L* y_g``. By convexity, for any minimiser ``x*``::

    F(x) - F(x*)  <=  sum over the terms of [value(z) - value(b) - <y, z - b>]  +  <s, x - x*>

Only ``x*`` is unknown. The origin stands in for it, and `weak_directions` looks for what that misses.
"""

import math
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ..backends import Backend
from ..methods.lengths import Ruler
from ..methods.residuals import margin
from ..methods.scales import Scales
from ..methods.start import FAR, nearest_to_zero
from ..model.form import Form
from .constraints import Constraints, Violation

_CHUNK = 2**15
# Steps are this many times a block's length over its gradient. Long ones find the subgradient nearest y.
_LONG = 10.0
# A gradient of f counts as unopposed if this share of it is left in s.
_UNOPPOSED = 0.5
# Where digits are cheap, an argument counts as vanishing under this share of tol times its length.
_NEGLIGIBLE = 1e-9
# A step that takes any prox to a minimiser, in double and in single precision.
VAST_STEP = 1e30, 1e18
# A term without a value is searched for curvatures down to this power of the rounding error, times its usual one.
_DESCENT = 0.75


class Part(NamedTuple):
    """A block's value, its size without any constant, its bracket above, and its constraint's violation."""

    value: float
    size: float
    bracket: float
    violation: Violation


def objective(form: Form, backend: Backend) -> float:
    """The value at the backend's output, with every constraint counted as met. It is NaN if a term has none."""
    ruler, x = (
        Ruler(backend, [None] * len(form.blocks)),
        [block.view(backend.output) for block in form.primal],
    )
    arguments = zip(form.blocks, x + ruler.images(x), strict=True)
    return sum(
        ruler.total(j, block.term.value(block.term.project(z)))[0] for j, (block, z) in enumerate(arguments)
    )


class Certificate:
    """A backend's output, examined as a solution of ``form``, with one product and one adjoint.

    It uses no state of the method that found the point. ``thorough`` is for problems on which digits come
    cheaply: what vanishes at the solution is then held to a much tighter bound.
    """

    def __init__(self, form: Form, backend: Backend, scales: Scales, thorough: bool) -> None:
        self.form, self.scales, self.thorough = form, scales, thorough
        self.ruler = ruler = Ruler(backend, scales.factors)
        self.terms, count = [block.term.for_probing() for block in form.blocks], len(form.primal)
        self.x, self.y = ([block.view(backend.output) for block in side] for side in (form.primal, form.dual))
        self._measure()
        self._constraints = Constraints(ruler, scales, self.terms, self.x, thorough)

        arguments = ruler.images(self.x)  # which become the subgradients of the g
        pairs = enumerate(zip(arguments, self.y, strict=True), count)
        dual_parts = [self._examine(j, z, y)[0] for j, (z, y) in pairs]
        gradients = ruler.adjoints(arguments)
        del arguments, pairs
        # Each unknown's subgradient of f, and its s.
        self.subgradients, self.s, self.parts = [x.copy() for x in self.x], [], []
        for i, gradient in enumerate(gradients):
            self._steps[i] = min(
                self._steps[i], _LONG * scales.length[i] / (ruler.steepness(i, gradient) or 1e-300)
            )
            part, s = self._examine(i, self.subgradients[i], np.negative(gradient, out=gradient))
            self.parts.append(part)
            self.s.append(s)
        self.parts += dual_parts
        self.size = sum(part.size for part in self.parts)
        self.is_feasibility = form.is_feasibility
        self.brackets = 0.0 if self.is_feasibility else sum(part.bracket for part in self.parts)
        self.stationarity = 0.0 if self.is_feasibility else sum(map(self._stationarity, range(count)))

    def _measure(self) -> None:
        """Find each argument's ``reach``, its length before anything in it cancels, and a step in proportion."""
        ruler, scales, count = self.ruler, self.scales, len(self.x)
        own = [ruler.length(*each) for each in enumerate(self.x)]
        own += [ruler.steepness(*each) for each in enumerate(self.y, count)]
        is_primal, load = np.arange(len(own)) < count, scales.graph.load(np.array(own))
        self.reach = np.where(is_primal, own, load)
        steepness = np.maximum(np.where(is_primal, 0.1 * load, own), scales.weakest / scales.length)
        # At a solution of 0 the arguments are mere rounding, which a step in proportion would pass on to y.
        least = margin(self.form.eps) * scales.least_length
        length = np.where(self.reach > 0, self.reach.clip(least, scales.length), scales.length)
        self._steps = _LONG * length / steepness

    @property
    def gap(self) -> float:
        """The estimated error of the objective. It is infinite if the objective is."""
        gap = self.brackets + self.stationarity
        return gap if math.isfinite(gap + self.size) else math.inf

    def _examine(self, index: int, z: np.ndarray, y: np.ndarray) -> tuple[Part, np.ndarray]:
        """Overwrite ``z`` with a subgradient near ``y``. Return the block's part, and the change from ``y``."""
        ruler, term = self.ruler, self.terms[index]
        inside, violation, gain = z, Violation(), 0.0
        if term.has_constraint:
            inside = term.project(z)
            violation, gain = self._constraints.check(index, z, inside, y, self.reach[index])
        value = ruler.total(index, term.value(inside))[0]
        own = None if math.isfinite(value) or value == math.inf else self._subgradient(index, inside)
        del inside

        step = ruler.prox_step(index, self._step(index, z, y))
        b, apart = self._move_to_graph(index, z, y, step)
        if own is None:
            at_b, constant = ruler.total(index, term.value(b), term.constant)
            size = self._size(index, value, constant)
        else:
            size = self._size_without_value(index, b, z)
        change = np.subtract(z, y, out=b)
        change *= step  # the argument less b, if that came from the prox
        apart = change if apart is None else apart
        # Without a value, a second subgradient bounds the bracket.
        bracket = (
            value - at_b - ruler.inner(index, z, apart) if own is None else ruler.inner(index, own - z, apart)
        )
        change /= step
        return Part(value, 0.0 if term.is_indicator else size, abs(bracket) + gain, violation), change

    def _move_to_graph(
        self, index: int, z: np.ndarray, y: np.ndarray, step: Any
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Return ``b = prox(z + step y)``, and overwrite ``z`` with the subgradient there.

        A smooth term takes a few steps instead, as any point with its gradient will do. Then ``z - b`` comes too.
        """
        term = self.terms[index]
        apart = z.copy() if term.takes_forward_steps else None
        for start in range(0, z.size, _CHUNK):
            part = slice(start, start + _CHUNK)
            z[part] += y[part] * (step[part] if isinstance(step, np.ndarray) else step)
        if apart is None:
            b = self._prox(index, z, step)
        else:
            b, error = term.forward_steps(z.copy(), step, apart, apart, 0.01)
            z += 0 if error is None else error
            apart -= b
        z -= b
        z /= step
        return b, apart

    def _size(self, index: int, value: float, constant: float) -> float:
        """The value without its constant. A cost on a baseline, which bounds keep x above, is one too."""
        term, size = self.terms[index], abs(value - constant)
        if term.is_indicator or not self.scales.is_wall[index]:
            return size
        above = FAR * abs(value - self.ruler.total(index, term.value(nearest_to_zero(term)))[0])
        return max(above, margin(self.form.eps) * size) if above < size else size

    def _size_without_value(self, index: int, b: np.ndarray, subgradient: np.ndarray) -> float:
        """The subgradient times the distance from the term's data. It overwrites ``b``."""
        term = self.terms[index]
        if (anchor := term.anchor()) is not None:
            b -= np.nan_to_num(anchor)
        if term.is_inclusion:
            return self.ruler.steepness(index, subgradient) * self.ruler.length(index, b)
        return abs(self.ruler.inner(index, subgradient, b))

    def _step(self, index: int, z: np.ndarray, y: np.ndarray) -> float:
        """Where no slope was ever found, a subgradient of 0 may come from a prox that rounding holds still."""
        term, vast = self.terms[index], VAST_STEP[self.form.rounds_to_single]
        is_flat = not (
            self.scales.energy[index] or term.is_indicator or term.is_zero or term.takes_forward_steps
        )
        if is_flat and not self.ruler.steepness(index, y) and self._minimiser(index, z) is not None:
            return vast
        return float(self._steps[index])

    def _prox(self, index: int, t: np.ndarray, step: Any) -> np.ndarray:
        backend = self.ruler.backend
        if backend.form.blocks[index].term is self.form.blocks[index].term:
            return backend.prox(index, t, step)
        return np.array(self.terms[index].prox(t.copy(), step))

    def _subgradient(self, index: int, z: np.ndarray) -> np.ndarray:
        """A subgradient very near ``z``, from the shortest move of the prox that rounding leaves visible."""
        if (gradient := self.terms[index].gradient(z)) is not None:
            return gradient
        scales, ruler = self.scales, self.ruler
        move = 100 * self.form.eps * (ruler.length(index, z) + scales.length[index])
        step = ruler.prox_step(
            index, float(move * scales.length[index] / max(scales.energy[index], scales.weakest[index]))
        )
        return (z - self._prox(index, z, step)) / step

    def _stationarity(self, i: int) -> float:
        """``<s, x>``, where a baseline under the data does not count as a distance that x might be off by."""
        scales, length = self.scales, self.reach[i]
        is_on_baseline = scales.has_baseline[i] and FAR * scales.length[i] < length < FAR * scales.size[i]
        share = FAR * scales.length[i] / length if is_on_baseline else 1.0
        return share * abs(self.ruler.inner(i, self.s[i], self.x[i])) + self._unopposed_fall(i)

    def _unopposed_fall(self, i: int) -> float:
        """How far an f without known data could fall, if nothing opposes its gradient. It may be far off."""
        ruler, term, part = self.ruler, self.terms[i], self.parts[i]
        if (
            not part.size
            or term.takes_forward_steps
            or term.hessian() is not None
            or term.anchor() is not None
        ):
            return 0.0
        if not ruler.steepness(i, self.s[i]) > _UNOPPOSED * ruler.steepness(i, self.subgradients[i]):
            return 0.0
        if self.scales.is_wall[i] or (lowest := self._minimiser(i, self.x[i])) is None:
            return 0.0
        fall = part.value - ruler.total(i, term.value(lowest))[0]
        return min(fall, part.size) if fall > 0 else 0.0

    def _minimiser(self, index: int, z: np.ndarray) -> np.ndarray | None:
        """Where a vast step takes ``z``, if the prox works at such a step."""
        with suppress(ArithmeticError, ValueError), self.form.team.together():
            return self._prox(index, z, self.ruler.prox_step(index, VAST_STEP[self.form.rounds_to_single]))
        return None

    def arguments(self) -> list[np.ndarray]:
        """Every block's argument. This takes another product."""
        return self.x + self.ruler.images(self.x)

    def point_with(self, index: int, z: np.ndarray, y: np.ndarray) -> np.ndarray:
        """A point near ``z`` whose subgradient is near ``y``. It is on any bound that ``y`` presses on."""
        step = self.ruler.prox_step(index, float(self._steps[index]))
        return self._prox(index, (z + step * y).astype(z.dtype, copy=False), step)

    def worst_beyond_rounding(self) -> float:
        """The worst relative violation of a row, less its rounding error."""
        broken = [index for index, part in enumerate(self.parts) if part.violation.worst]
        arguments = self.arguments() if broken else []
        return max((self._constraints.worst_beyond_rounding(j, arguments[j]) for j in broken), default=0.0)

    def sensitivities(self, errors: np.ndarray) -> np.ndarray:
        """How much each block's value changes with an error of that length in its argument."""
        ruler, scales, found = self.ruler, self.scales, []
        for index, (term, z) in enumerate(zip(self.terms, self.arguments(), strict=True)):
            error, value = ruler.noise(index, errors[index]), self.parts[index].value
            moved = ruler.total(index, *(term.value(term.project(z + sign * error)) for sign in (1, -1)))
            change = sum(abs(each - value) for each in moved if each != math.inf)
            found.append(
                change
                if math.isfinite(change)
                else scales.energy[index] * errors[index] / scales.length[index]
            )
        return np.array(found)

    def is_zero(self, tol: float) -> bool:
        """Whether the objective has vanished, so that no error could be small beside it.

        Every term's value must then be less than a negligible error in its argument would make it.
        """
        scales, eps = self.scales, self.form.eps
        if not self.size + self.gap <= tol * scales.weakest.max():
            return False
        share = _NEGLIGIBLE if self.thorough else margin(eps)
        negligible = share * tol * scales.least_length + 20 * eps * np.maximum(self.reach, scales.size)
        errors = np.minimum(negligible, tol * scales.length)
        changes = self.sensitivities(errors)
        if not all(part.size <= change for part, change in zip(self.parts, changes, strict=True)):
            return False
        valueless = [j for j, part in enumerate(self.parts) if math.isnan(part.value)]
        arguments = self.arguments() if valueless else []
        return not any(self._may_fall(j, arguments[j], errors[j], tol) for j in valueless)

    def _may_fall(self, index: int, z: np.ndarray, error: float, tol: float) -> bool:
        """Whether a term without a value is nearly flat, yet further above its minimum than ``error`` explains.

        A matrix inside the term can make a long way down look flat. A long step of the prox goes down it.
        """
        ruler, eps, gradient = self.ruler, self.form.eps, self._subgradient(index, z)
        energy, length = self.scales.energy[index], self.scales.length[index]
        if not 0 < (slope := ruler.steepness(index, gradient)) * length < tol * energy:
            return False
        curvature, stretch = energy / length**2, eps**-_DESCENT
        step = ruler.prox_step(index, float(stretch / curvature))
        lowest = z  # a user's prox may refuse so long a step
        with suppress(ArithmeticError, ValueError), self.form.team.together():
            lowest, _ = self._move_to_graph(index, z.copy(), np.zeros_like(z), step)
        # The step also magnifies the gradient's rounding along null directions.
        drift = stretch * (eps * self.reach[index]) ** 2
        return bool(ruler.inner(index, gradient, z - lowest) > slope * error + curvature * (error**2 + drift))

    def rounding(self) -> float:
        """What rounding alone may add to `gap`."""
        eps, scales = self.form.eps, self.scales
        # The data are not to blame for the rounding of a point that has run far beyond them.
        errors = eps * (np.minimum(self.reach, scales.size / math.sqrt(eps)) + scales.length)
        steepness = _LONG * self.scales.length / self._steps
        return float(
            10 * (self.sensitivities(errors).sum() + steepness @ errors) + 100 * self.form.eps * self.size
        )
