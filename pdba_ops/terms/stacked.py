"""Terms on disjoint parts of one vector."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from ..arrays import reals
from ..maps.assembly import from_triplets
from .base import Formula, Parameter, Term, pick
from .entrywise import Equals
from .transformed import transform
from .wrappers import conjugate

Part = slice | np.ndarray


class Stacked(Term):
    """The sum of ``term(x[part])`` over ``members``. The function is zero on entries in no part."""

    def __init__(self, size: int, dtype: np.dtype, members: Sequence[tuple[Part, Term]]) -> None:
        self.size, self.dtype = size, np.dtype(dtype)
        self.members = [(_tidied(part, size), term) for part, term in members]
        self.terms = [term for _, term in members]
        self.constant = sum((term.constant for term in self.terms), 0.0)
        self.is_zero = all(term.is_zero for term in self.terms)
        self.is_homogeneous = all(term.is_homogeneous for term in self.terms)
        self.is_inclusion = any(term.is_inclusion for term in self.terms)
        self.takes_forward_steps = any(term.takes_forward_steps for term in self.terms)

    @cached_property
    def has_value(self) -> bool:  # type: ignore[override]
        return all(term.has_value for term in self.terms)

    @cached_property
    def has_constraint(self) -> bool:  # type: ignore[override]
        return any(term.has_constraint for term in self.terms)

    @cached_property
    def is_indicator(self) -> bool:  # type: ignore[override]
        return not self.is_zero and all(term.is_indicator or term.is_zero for term in self.terms)

    @cached_property
    def least(self) -> float:  # type: ignore[override]
        return sum((term.least for term in self.terms), 0.0)

    @cached_property
    def _takes_arrays(self) -> list[bool]:
        return [term.admissible_steps(np.ones(term.size)) is not None for term in self.terms]

    def _each(self, change: Callable[[Part, Term], Term]) -> "Stacked":
        return Stacked(self.size, self.dtype, [(part, change(part, term)) for part, term in self.members])

    def _gathered(self, values: Sequence[Parameter | None], elsewhere: float) -> np.ndarray:
        known = [
            (part, each) for (part, _), each in zip(self.members, values, strict=True) if each is not None
        ]
        whole = np.full(self.size, elsewhere, complex if any(np.iscomplexobj(v) for _, v in known) else float)
        for part, each in known:
            whole[part] = each
        return whole

    def _with_steps(self, tau: Parameter) -> Iterator[tuple[Part, Term, Parameter]]:
        for index, (part, term) in enumerate(self.members):
            step = pick(tau, part)
            yield part, term, step if step is tau or self._takes_arrays[index] else float(step[0])

    def prox(self, x: np.ndarray, tau: Parameter) -> np.ndarray:
        for part, term, step in self._with_steps(tau):
            x[part] = term.prox(x[part], step)
        return x

    def forward_steps(
        self, x: np.ndarray, tau: Parameter, start: np.ndarray, guess: np.ndarray, accuracy: float
    ) -> tuple[np.ndarray, np.ndarray | None]:
        errors = []
        for part, term, step in self._with_steps(tau):
            x[part], error = term.forward_steps(x[part], step, start[part], guess[part], accuracy)
            errors.append(error)
        return x, None if all(each is None for each in errors) else self._gathered(errors, 0.0)

    def value(self, x: np.ndarray) -> float:
        return sum((term.value(x[part]) for part, term in self.members), 0.0)

    def admissible_steps(self, steps: np.ndarray) -> np.ndarray:
        admissible = steps.copy()
        for part, term in self.members:
            own = term.admissible_steps(steps[part])
            admissible[part] = np.exp(np.log(steps[part]).mean()) if own is None else own
        return admissible

    def project(self, x: np.ndarray) -> np.ndarray:
        nearest = x.copy() if self.has_constraint else x
        for part, term in self.members:
            if term.has_constraint:
                nearest[part] = term.project(x[part])
        return nearest

    def width(self) -> Parameter:
        return self._gathered([term.width() for term in self.terms], math.inf)

    def anchor(self) -> Parameter | None:
        anchors = [term.anchor() for term in self.terms]
        return None if all(each is None for each in anchors) else self._gathered(anchors, math.nan)

    def bounds(self) -> tuple[Parameter, Parameter]:
        if self.dtype.kind == "c" or not self.terms:
            return -math.inf, math.inf
        lower, upper = zip(*(term.bounds() for term in self.terms), strict=True)
        return self._gathered(lower, -math.inf), self._gathered(upper, math.inf)

    def gradient(self, x: np.ndarray) -> np.ndarray | None:
        gradients = [term.gradient(x[part]) for part, term in self.members]
        return (
            None
            if any(each is None for each in gradients)
            else self._gathered(gradients, 0.0).astype(x.dtype)
        )

    def hessian(self) -> Any:
        hessians = [term.hessian() for term in self.terms]
        if any(each is None for each in hessians):
            return None
        every = np.arange(self.size * reals(self.dtype))
        diagonal, triplets = np.zeros(every.size), []
        for (part, _), hessian in zip(self.members, hessians, strict=True):
            places = every.reshape(self.size, -1)[part].ravel()
            if np.ndim(hessian) < 2:
                diagonal[places] = hessian
            else:
                block = scipy.sparse.coo_array(hessian)
                triplets.append((block.data, places[block.row], places[block.col]))
        return (
            from_triplets((every.size, every.size), [(diagonal, every, every), *triplets])
            if triplets
            else diagonal
        )

    def restricted(self, indices: np.ndarray) -> Term | None:
        owners, places = np.full(self.size, -1), np.zeros(self.size, np.intp)
        for index, (part, term) in enumerate(self.members):
            owners[part], places[part] = index, np.arange(term.size)
        owners, places, members = owners[indices], places[indices], []
        for index, term in enumerate(self.terms):
            own = np.flatnonzero(owners == index)
            if (summand := term.restricted(places[own])) is None:
                return None
            members += [(own, summand)] if own.size else []
        return Stacked(len(indices), self.dtype, members)

    def kernel(self) -> list[tuple[slice, Formula]] | None:
        placed = []
        for part, term in self.members:
            if not isinstance(part, slice) or (formulas := term.kernel()) is None:
                return None
            placed += [(slice(part.start + at.start, part.start + at.stop), each) for at, each in formulas]
        return placed

    def for_probing(self) -> Term:
        return self._each(lambda part, term: term.for_probing())

    def absorbed(self, weight: float, gain: float, shift: Parameter) -> Term:
        return self._each(
            lambda part, term: transform(term, weight=weight, gain=gain, shift=pick(shift, part))
        )

    def conjugate(self) -> Term:
        members = [(part, conjugate(term)) for part, term in self.members]
        if (rest := np.flatnonzero(self._gathered([0.0] * len(members), 1.0))).size:
            members.append((rest, Equals(rest.size, self.dtype, 0.0)))
        return Stacked(self.size, self.dtype, members)


def _tidied(part: Part, size: int) -> Part:
    """A slice with explicit ends wherever the entries are consecutive, since kernels need one."""
    if isinstance(part, slice):
        return slice(*part.indices(size)[:2]) if part.step in (None, 1) else np.arange(size)[part]
    part = np.asarray(part)
    return slice(int(part[0]), int(part[-1]) + 1) if part.size and np.all(np.diff(part) == 1) else part


def drop_missing(term: Term, missing: np.ndarray | None) -> Term | None:
    """``term`` without the summands of the flagged entries, or None if that has no meaning."""
    if missing is None:
        return term
    if shorter := term.without(missing):
        return shorter
    present = np.flatnonzero(~missing)
    summand = term.restricted(present)
    members = [(present, summand)] if summand and present.size else []
    return summand and transform(Stacked(term.size, term.dtype, members), constant=term.constant)
