"""The shape and dtype of every unknown and of every g's argument."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..adapters.terms import prefers_complex
from ..arrays import is_single, keep_freed_memory, working_dtype
from ..checks import as_floating
from .sides import Terms

Starts = list[np.ndarray | None]

_TEMPORARIES = 5  # primal-dual vectors that set-up or a user's operator may allocate and free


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
    """The spaces of a problem, and the one precision that a solve works in."""

    x: list[Space]
    y: list[Space]
    single: bool

    def working(self, space: Space) -> np.dtype:
        """The dtype in which a vector of ``space`` is computed."""
        return working_dtype(self.single, space.dtype.kind == "c")

    def make_room(self) -> None:
        """Keep the memory that temporaries of these spaces will take and free."""
        vector = sum(space.size * self.working(space).itemsize for space in (*self.x, *self.y))
        keep_freed_memory(_TEMPORARIES * vector)


class Fields(NamedTuple):
    """Whether an operator's domain and image are complex. None means that either will do, as for a real matrix."""

    complex_domain: bool | None = None
    complex_image: bool | None = None


def read_starts(given: Any, terms: Terms, name: str) -> Starts:
    """Return ``x0`` or ``y0`` as one checked array, or None, for each term."""
    starts: Starts = []
    for (start, label), term, size in zip(terms.starts(given, name), terms.names, terms.sizes, strict=True):
        array = None if start is None else as_floating(start, label)
        if array is not None and (array.size == 0 or size not in (None, array.size)):
            raise ValueError(f"{label} has {array.size} entries, but {term} takes {size or 'at least 1'}.")
        starts.append(array)
    return starts


def is_single_precision(f: Terms, g: Terms, x0: Starts, declared: Iterable[np.dtype]) -> bool:
    """Whether to work in float32, by the starts, else the terms' data, else the operators' ``declared`` dtypes."""
    evidence = (
        [start.dtype for start in x0 if start is not None]
        or [traits.dtype for traits in f.traits + g.traits if traits.dtype is not None]
        or [dtype for dtype in declared if dtype.kind in "fc"]
    )
    return bool(evidence) and all(map(is_single, evidence))


def find_spaces(
    f: Terms, g: Terms, x0: Starts, y0: Starts, single: bool, fields: dict[tuple[int, int], Fields]
) -> Spaces:
    """Work out the spaces. ``fields`` is keyed by row and column, and is empty for a problem without L."""
    # Data arrays that give no size have one entry each.
    single_entry = not fields and any(traits.dtype is not None for traits in f.traits + g.traits)
    x_shapes = [
        _shape(start, size or (1 if single_entry and start is None else None), name)
        for start, size, name in zip(x0, f.sizes, f.names, strict=True)
    ]
    rows = g.sizes if fields else [math.prod(x_shapes[0])] * len(g)
    y_shapes = [_shape(*each) for each in zip(y0, rows, g.names, strict=True)]
    x_complex = [_holds_complex(f, i, start, x_shapes[i]) for i, start in enumerate(x0)]
    y_complex = [_holds_complex(g, k, start, y_shapes[k]) for k, start in enumerate(y0)]
    free = [start is None and not traits.real_only for start, traits in zip(x0, f.traits, strict=True)]
    _spread_complex(x_complex, y_complex, free, g, fields or {(k, 0): Fields() for k in range(len(g))})
    x = [
        Space(shape, working_dtype(single if start is None else is_single(start.dtype), is_complex))
        for shape, start, is_complex in zip(x_shapes, x0, x_complex, strict=True)
    ]
    y = [Space(shape, working_dtype(single, each)) for shape, each in zip(y_shapes, y_complex, strict=True)]
    return Spaces(x, y, single)


def _shape(start: np.ndarray | None, size: int | None, name: str) -> tuple[int, ...]:
    if start is None:
        if size is None:
            raise ValueError(f"Nothing tells how many entries {name} takes. Pass x0, or an operator in L.")
        return (size,)
    if size not in (None, start.size):
        raise ValueError(f"The start for {name} has {start.size} entries. Give it {size}.")
    return start.shape


def _holds_complex(terms: Terms, index: int, start: np.ndarray | None, shape: tuple[int, ...]) -> bool:
    traits = terms.traits[index]
    if start is not None and start.dtype.kind == "c":
        return True
    if traits.dtype is not None and traits.dtype.kind == "c":
        # Data behind a term's own operator leave a real start real.
        return start is None or not traits.has_operator
    return start is None and prefers_complex(terms.terms[index], math.prod(shape), traits.dtype)


def _spread_complex(
    x: list[bool], y: list[bool], free: list[bool], g: Terms, fields: dict[tuple[int, int], Fields]
) -> None:
    """Mark the vectors that complex numbers reach. An unknown must be ``free``, and no term may rule them out."""
    images: list[list[int]] = [[] for _ in x]
    sources: list[list[int]] = [[] for _ in y]
    for (k, i), (domain, image) in fields.items():
        if domain is False or (image is None and g.traits[k].real_only):
            free[i] = False
        if image is not False:
            images[i].append(k)
            sources[k].append(i)
    for (k, i), (domain, image) in fields.items():
        x[i] |= free[i] and bool(domain)
        # A term for real numbers takes the real part of a real vector's spectrum.
        y[k] |= bool(image) and not (domain is False and g.traits[k].real_only)
    for i in [i for i, is_complex in enumerate(x) if is_complex]:
        for k in images[i]:
            y[k] = True
    waiting = [k for k, is_complex in enumerate(y) if is_complex]
    while waiting:
        for i in sources[waiting.pop()]:
            if free[i] and not x[i]:
                x[i] = True
                for k in images[i]:
                    if not y[k]:
                        y[k] = True
                        waiting.append(k)
