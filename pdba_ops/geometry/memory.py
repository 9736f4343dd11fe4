"""Scheme 2's step: the projection of the start onto the newest cut and on what is remembered."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from operator import mul
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..arrays import aligned_copy, aligned_zeros
from ..settings import Schedule, count, schedule
from .halfspaces import HalfSpace, checked_normal
from .multipliers import multipliers


@dataclass(frozen=True, eq=False)
class Past:
    """What a user's memory rule sees at iteration ``n``. Its arrays are flat, real copies.

    Attributes
    ----------
    n : int
        The iteration, from 0.
    x0, x, previous : numpy.ndarray
        The start, ``x_n`` and ``x_{n-1}`` (the start again when ``n`` is 0).
    cut : HalfSpace
        The newest cut ``H(x_n, x_{n+1/2})``, which is always used.
    remembered : tuple of HalfSpace
        The cut of the iteration before, then what the rule returned there.
    """

    n: int
    x0: np.ndarray
    x: np.ndarray
    previous: np.ndarray
    cut: HalfSpace
    remembered: tuple[HalfSpace, ...]


MemoryRule = Callable[[Past], Iterable[HalfSpace]]


class Memory:
    """The settings of a memory: "C0" to "C3", a number of past cuts, or a user's rule."""

    def __init__(self, memory: str | int | MemoryRule, tau: Schedule) -> None:
        self.tau = schedule("tau", tau, 1)
        self.rule = memory if callable(memory) else None
        if isinstance(memory, str):
            if memory not in ("C0", "C1", "C2", "C3"):
                raise ValueError(
                    f'memory is "{memory}". Pass "C0", "C1", "C2", "C3", a number of past cuts or a function.'
                )
            self.label, self.past_cuts = memory, int(memory == "C1")
        elif self.rule:
            self.label, self.past_cuts = "a rule", 0
        else:
            self.past_cuts = count("memory", memory)
            self.label = f"C{self.past_cuts}" if self.past_cuts < 2 else f"{self.past_cuts} cuts"


class Arithmetic(Protocol):
    """How long real vectors are combined."""

    def grams(self, vectors: Sequence[np.ndarray]) -> np.ndarray:
        """Gram matrices, in float64, of consecutive parts of the vectors. They add up to the whole one."""

    def combine(self, weights: Sequence[float], vectors: Sequence[np.ndarray], *move: np.ndarray) -> None:
        """Set the first vector to the weighted sum. With ``move = (x0, x)``, set ``x`` to ``x0`` less that."""


class Move(NamedTuple):
    """Lengths that one step leaves behind."""

    distance: float
    first_part_step: float
    attraction_gain: float


class BestApproximation:
    """The state of Scheme 2 on flat real vectors. It moves ``x`` in place.

    A half-space is held as its normal and its violation at the start, which no later step changes.
    """

    def __init__(self, x: np.ndarray, memory: Memory, arithmetic: Arithmetic) -> None:
        self.memory, self.arithmetic = memory, arithmetic
        self.x, self.x0 = x, aligned_copy(x)
        self.back = self._zeros()  # x0 - x_n, the normal of H(x0, x_n)
        self.normal = self._zeros()  # the caller writes the newest cut's normal here
        self.normals: list[np.ndarray] = []
        self.violations: list[float] = []
        self.previous = self._zeros() if memory.label in ("C2", "C3", "a rule") else None

    def _zeros(self) -> np.ndarray:
        return aligned_zeros(self.x.size, self.x.dtype)

    def step(self, n: int, depth: Callable[[float], float], with_gain: bool = False) -> Move:
        """Cut ``x_n`` off by ``depth(|normal|^2) = <x_n - x_{n+1/2}, normal>`` and project the start."""
        memory, cut = self.memory, self.normal
        normals, violations = self._remembered(n, depth)
        vectors = [self.back, cut, *normals]
        parts = self.arithmetic.grams(vectors)
        rows = np.add.reduce(parts).tolist()
        if memory.label in ("C2", "C3") and normals:
            violations = [rows[2][2]]
        violations = [rows[0][0], rows[0][1] + depth(rows[1][1]), *violations]
        # A user's half-spaces need not hold x_n, which Proposition 5 relies on.
        nu = multipliers(rows, violations, newest=None if memory.rule else 1)

        if self.previous is not None:
            self.previous[:] = self.back
        self.arithmetic.combine(nu, vectors, self.x0, self.x)
        self._remember(vectors[1:], violations[1:])

        gain = math.nan
        if with_gain:
            plain = multipliers([row[:2] for row in rows[:2]], violations[:2], newest=1)
            gain = _length(rows, [nu[0] - plain[0], nu[1] - plain[1], *nu[2:]]) ** 2
        return Move(_length(rows, nu), _length(parts[0].tolist(), [nu[0] - 1, *nu[1:]]), gain)

    def _remembered(self, n: int, depth: Callable[[float], float]) -> tuple[list[np.ndarray], list[float]]:
        if self.previous is None:
            return self.normals, self.violations
        if self.memory.rule:
            return self._ask(self.memory.rule, n, depth, self.previous)
        if self.memory.label == "C3":
            tau = self.memory.tau(n)
            self.arithmetic.combine([1 - tau, tau], [self.previous, self.back])
        # `previous` is overwritten before the projection is formed, so the normal needs its own buffer.
        if not self.normals:
            self.normals = [self._zeros()]
        self.normals[0], self.previous = self.previous, self.normals[0]
        return self.normals, []

    def _ask(
        self, rule: MemoryRule, n: int, depth: Callable[[float], float], previous: np.ndarray
    ) -> tuple[list[np.ndarray], list[float]]:
        def through(normal: np.ndarray, point: np.ndarray, violation: float) -> HalfSpace:
            return HalfSpace(normal.copy(), self._inner(normal, point) - violation)

        cut = through(self.normal, self.x, depth(self._inner(self.normal, self.normal)))
        remembered = tuple(map(through, self.normals, [self.x0] * len(self.normals), self.violations))
        chosen = list(rule(Past(n, self.x0.copy(), self.x.copy(), self.x0 - previous, cut, remembered)))
        normals = [
            checked_normal(each, self.x.size, f"item {j} from the memory rule").astype(self.x.dtype)
            for j, each in enumerate(chosen)
        ]
        offsets = [each.offset for each in chosen]
        return normals, [self._inner(each, self.x0) - at for each, at in zip(normals, offsets, strict=True)]

    def _inner(self, x: np.ndarray, y: np.ndarray) -> float:
        return float(self.arithmetic.grams([x, y])[:, 0, 1].sum())

    def _remember(self, normals: list[np.ndarray], violations: list[float]) -> None:
        kept = len(normals) if self.memory.rule else self.memory.past_cuts
        if kept:
            self.normal = normals[kept] if len(normals) > kept else self._zeros()
            self.normals, self.violations = normals[:kept], violations[:kept]

    def forget(self) -> None:
        """Drop what is remembered, which is always safe: the next step is that of C0."""
        self.normals, self.violations = [], []
        if self.previous is not None:
            self.previous[:] = self.back

    def state(self) -> dict[str, Any]:
        """What a checkpoint must hold, beside ``x`` itself."""
        state = {"x0": self.x0, "back": self.back, "violations": np.array(self.violations)}
        if self.previous is not None:
            state["previous"] = self.previous
        return state | {f"normal{j}": self.normals[j] for j in range(len(self.violations))}

    def restore(self, state: dict[str, Any]) -> None:
        """Take back what ``state`` gave."""
        self.x0[:], self.back[:] = state["x0"], state["back"]
        if self.previous is not None:
            self.previous[:] = state["previous"]
        self.violations = state["violations"].tolist()
        self.normals = [np.array(state[f"normal{j}"]) for j in range(len(self.violations))]


def _length(gram: list[list[float]], weights: list[float]) -> float:
    return math.sqrt(max(sum(map(mul, weights, (sum(map(mul, row, weights)) for row in gram))), 0.0))


class PlainArithmetic:
    """Vector arithmetic in NumPy. Gram matrices are given for each of ``parts``."""

    def __init__(self, parts: Sequence[slice] = (slice(None),)) -> None:
        self.parts = parts

    def grams(self, vectors: Sequence[np.ndarray]) -> np.ndarray:
        rows = np.array(vectors, dtype=np.float64)
        return np.array([rows[:, part] @ rows[:, part].T for part in self.parts])

    def combine(self, weights: Sequence[float], vectors: Sequence[np.ndarray], *move: np.ndarray) -> None:
        out = vectors[0]
        out *= weights[0]
        for weight, vector in zip(weights[1:], vectors[1:], strict=True):
            if weight:
                out += weight * vector
        if move:
            np.subtract(move[0], out, out=move[1])
