"""Terms that give every rank the same answer to each question that a solver branches on."""

import copy
import math
from contextlib import nullcontext
from typing import Any

import numpy as np

from ...terms import Formula, Parameter, Term, UserDefined
from .arrays import Reader, Wrapper, moved
from .parameters import Vector
from .team import MpiTeam


class RankTerm(Term):
    """A rank's summand of a separable function, with the flags of the whole function."""

    def __init__(self, inner: Term, team: MpiTeam) -> None:
        self.inner, self.team, self.size, self.dtype = inner, team, inner.size, inner.dtype
        self.constant, self.least = inner.constant, inner.least
        anywhere = {
            "has_constraint": inner.has_constraint,
            "is_inclusion": inner.is_inclusion,
            "takes_forward_steps": inner.takes_forward_steps,
            "_has_anchor": inner.anchor() is not None,
        }
        everywhere = {
            "has_value": inner.has_value,
            "is_zero": inner.is_zero,
            "is_homogeneous": inner.is_homogeneous,
            "is_indicator": inner.is_indicator or inner.is_zero,
            "_admits_steps": inner.admissible_steps(np.ones(self.size)) is not None,
            "_has_kernel": inner.kernel() is not None,
            "_is_quadratic": inner.hessian() is not None and np.ndim(inner.hessian()) < 2,
            "_is_smooth": inner.gradient(np.zeros(self.size, self.dtype)) is not None,
        }
        flags = team.gather(anywhere | everywhere)
        vars(self).update({key: max(each[key] for each in flags) for key in anywhere})
        vars(self).update({key: all(each[key] for each in flags) for key in everywhere})
        self.is_indicator &= not self.is_zero

    _has_anchor: bool
    _admits_steps: bool
    _has_kernel: bool
    _is_quadratic: bool
    _is_smooth: bool
    _is_probe = False

    def prox(self, x: np.ndarray, tau: Parameter) -> np.ndarray:
        # Solvers go on after a probe that fails, so it must fail on all ranks.
        with self.team.together() if self._is_probe else nullcontext():
            return self.inner.prox(x, tau)

    def forward_steps(
        self, x: np.ndarray, tau: Parameter, start: np.ndarray, guess: np.ndarray, accuracy: float
    ) -> tuple[np.ndarray, np.ndarray | None]:
        with self.team.together() if self._is_probe else nullcontext():
            return self.inner.forward_steps(x, tau, start, guess, accuracy)

    def value(self, x: np.ndarray) -> float:
        return self.inner.value(x)

    def admissible_steps(self, steps: np.ndarray) -> np.ndarray | None:
        return self.inner.admissible_steps(steps) if self._admits_steps else None

    def project(self, x: np.ndarray) -> np.ndarray:
        return self.inner.project(x)

    def width(self) -> Parameter:
        return self.inner.width()

    def anchor(self) -> Parameter | None:
        anchor = self.inner.anchor()
        return math.nan if anchor is None and self._has_anchor else anchor

    def bounds(self) -> tuple[Parameter, Parameter]:
        return self.inner.bounds()

    def gradient(self, x: np.ndarray) -> np.ndarray | None:
        return self.inner.gradient(x) if self._is_smooth else None

    def hessian(self) -> Any:
        return self.inner.hessian() if self._is_quadratic else None

    def kernel(self) -> list[tuple[slice, Formula]] | None:
        return self.inner.kernel() if self._has_kernel else None

    def for_probing(self) -> Term:
        spare = copy.copy(self)
        spare.inner, spare._is_probe = self.inner.for_probing(), not self._has_kernel
        return spare


class JointTerm(UserDefined):
    """A user's own MPI term, which takes distributed arrays. Its probes are the same calls on every rank."""

    def __init__(self, term: Any, vector: Vector, dtype: np.dtype) -> None:
        super().__init__(_OnLocalVectors(term, vector), vector.name, vector.layout.length, dtype)
        self.team = vector.layout.team

    def for_probing(self) -> Term:
        spare = copy.copy(self)
        spare.function = copy.copy(self.function)
        return spare

    def _probe(self, x: np.ndarray, tau: float) -> np.ndarray | None:
        result = super()._probe(x, tau)
        return result if all(self.team.gather(result is not None)) else None

    def _agree(self, first: np.ndarray | None, second: np.ndarray | None, tolerance: float) -> bool:
        return all(
            self.team.gather(not self.function.layout.held or super()._agree(first, second, tolerance))
        )


class _OnLocalVectors:
    def __init__(self, term: Any, vector: Vector) -> None:
        self.term, self.layout, self.given = term, vector.layout, vector.given.flat()
        self._wrap, self._read = Wrapper(self.given), Reader(vector.layout, f"The prox of {vector.name}")
        holders = sum(self.layout.held_by(rank) > 0 for rank in range(self.layout.team.size))
        self._counted = 1 if self.layout.mirrored else holders

    def __copy__(self) -> "_OnLocalVectors":
        spare = object.__new__(_OnLocalVectors)
        vars(spare).update(vars(self), term=copy.copy(self.term))  # its data may be too large to copy
        return spare

    def _argument(self, x: np.ndarray) -> Any:
        argument = self._wrap(moved(x[: self.layout.held], self.layout, self.given))
        self.layout.team.check()
        return argument

    def prox(self, x: np.ndarray, tau: float) -> np.ndarray:
        with self.layout.team.together():
            values = self._read(self.term.prox(self._argument(x), tau))
        return values if self.layout.held else np.zeros_like(x)

    def __call__(self, x: np.ndarray) -> Any:
        with self.layout.team.together():
            value = self.term(self._argument(x))
        return value if isinstance(value, bool | np.bool_) else value / self._counted
