"""The shape and dtype of every unknown and of every g's argument."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pylops

from ..arrays import as_floating, is_single, working_dtype
from .operator_checks import Behaviour, observe
from .operators import declared_dtype
from .problem import Problem, Terms
from .shield import is_users, spare

Starts = list[np.ndarray | None]
Grid = dict[tuple[int, int], tuple[Any, str]]


@dataclass(frozen=True)
class Space:
    """The form of one of the user's vectors."""

    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(frozen=True)
class Spaces:
    """The spaces of a problem, its operators, and the one precision that a solve works in."""

    x: list[Space]
    y: list[Space]
    single: bool
    grid: Grid
    behaviours: dict[tuple[int, int], Behaviour]

    def working(self, space: Space) -> np.dtype:
        """The dtype in which a vector of ``space`` is computed."""
        return working_dtype(self.single, space.dtype.kind == "c")


def each_start(given: Any, terms: Terms, name: str) -> list[tuple[Any, str]]:
    """Return ``x0`` or ``y0`` as one start, or None, for each term, and what to call it."""
    if given is None:
        given = terms.wrap([None] * len(terms))
    if terms.listed and not (isinstance(given, list | tuple) and len(given) == len(terms)):
        raise ValueError(f"{terms.names[0][0]} is a list, so pass {name} as a list of {len(terms)} arrays.")
    labels = [name + term_name[1:] for term_name in terms.names]
    return list(zip(given if terms.listed else [given], labels, strict=True))


def read_starts(given: Any, terms: Terms, name: str) -> Starts:
    """Return ``x0`` or ``y0`` as one checked array, or None, for each term."""
    starts: Starts = []
    for (start, label), term_name, size in zip(
        each_start(given, terms, name), terms.names, terms.sizes, strict=True
    ):
        array = None if start is None else as_floating(start, label)
        if array is not None and (array.size == 0 or size not in (None, array.size)):
            raise ValueError(
                f"{label} has {array.size} entries, but {term_name} takes {size or 'at least 1'}."
            )
        starts.append(array)
    return starts


def find_spaces(
    problem: Problem, x0: Starts, y0: Starts, observe: Callable[[Any, str, bool], Behaviour] = observe
) -> Spaces:
    """Work out the spaces from the starts, the terms' data and the operators, in that order of trust."""
    f, g = problem._f, problem._g
    # Data arrays that give no size have one entry each.
    single_entry = not problem._grid and any(traits.dtype is not None for traits in f.traits + g.traits)
    x_shapes = [
        _shape(start, size or (1 if single_entry and start is None else None), name)
        for start, size, name in zip(x0, f.sizes, f.names, strict=True)
    ]
    grid = problem._grid or {(k, 0): (pylops.Identity(math.prod(x_shapes[0])), "L") for k in range(len(g))}
    rows = {k: int(operator.shape[0]) for (k, _), (operator, _) in grid.items()}
    y_shapes = [_shape(start, rows[k], g.names[k]) for k, start in enumerate(y0)]

    evidence = (
        [start.dtype for start in x0 if start is not None]
        or [traits.dtype for traits in f.traits + g.traits if traits.dtype is not None]
        or [dtype for operator, _ in grid.values() if (dtype := declared_dtype(operator)).kind in "fc"]
    )
    single = bool(evidence) and all(map(is_single, evidence))
    behaviours = {key: observe(operator, name, single) for key, (operator, name) in grid.items()}
    x_complex, y_complex = _complexness(problem, x0, y0, x_shapes, y_shapes, behaviours)
    x = [
        Space(shape, working_dtype(single if start is None else is_single(start.dtype), is_complex))
        for shape, start, is_complex in zip(x_shapes, x0, x_complex, strict=True)
    ]
    y = [Space(shape, working_dtype(single, each)) for shape, each in zip(y_shapes, y_complex, strict=True)]
    return Spaces(x, y, single, grid, behaviours)


def _shape(start: np.ndarray | None, size: int | None, name: str) -> tuple[int, ...]:
    if start is None:
        if size is None:
            raise ValueError(f"Nothing tells how many entries {name} takes. Pass x0, or an operator in L.")
        return (size,)
    if size not in (None, start.size):
        raise ValueError(f"The start for {name} has {start.size} entries. Give it {size}.")
    return start.shape


def _complexness(
    problem: Problem,
    x0: Starts,
    y0: Starts,
    x_shapes: list[tuple[int, ...]],
    y_shapes: list[tuple[int, ...]],
    behaviours: dict[tuple[int, int], Behaviour],
) -> tuple[list[bool], list[bool]]:
    """An unknown without a start is complex when complex numbers reach it and no term rules them out."""
    f, g = problem._f, problem._g
    x = [_holds_complex(f, i, start, x_shapes[i]) for i, start in enumerate(x0)]
    y = [_holds_complex(g, k, start, y_shapes[k]) for k, start in enumerate(y0)]
    free = [start is None and not traits.real_only for start, traits in zip(x0, f.traits, strict=True)]
    for (k, i), behaviour in behaviours.items():
        real_linear = behaviour.takes_complex and not behaviour.complex_linear
        if real_linear or (g.traits[k].real_only and not behaviour.takes_complex):
            free[i] = False
    for _ in behaviours:  # enough rounds to cross the whole grid
        for (k, i), behaviour in behaviours.items():
            # pylops.Real and its like declare a complex dtype and give real values.
            gives_real = g.traits[k].real_only and behaviour.takes_complex and not behaviour.complex_linear
            y[k] |= (x[i] or behaviour.takes_complex) and not gives_real
            x[i] |= free[i] and y[k]
    return x, y


def _has_operator(term: Any) -> bool:
    members = [getattr(term, "f", None), *getattr(term, "ops", ())]
    return getattr(term, "Op", None) is not None or any(
        _has_operator(each) for each in members if each is not None
    )


def _holds_complex(terms: Terms, index: int, start: np.ndarray | None, shape: tuple[int, ...]) -> bool:
    term, dtype = terms.terms[index], terms.traits[index].dtype
    if start is not None and np.iscomplexobj(start):
        return True
    if dtype is not None and dtype.kind == "c":  # data behind a term's own operator leave a real start real
        return start is None or not _has_operator(term)
    if term is None or start is not None or not is_users(term):
        return False
    try:  # a user's term may keep its data where we cannot see them
        with np.errstate(all="ignore"):
            return bool(np.imag(spare(term).prox(np.ones(math.prod(shape), dtype), 1.0)).any())
    except Exception:  # the first iteration reports it
        return False
