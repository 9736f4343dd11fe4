"""The problem as the user writes it."""

from typing import Any

import numpy as np

from ..team import team_for
from . import policy
from .operator_checks import refuse_boolean_masks
from .operators import Matrix, as_operator
from .pieces import Traits


class Terms:
    """The terms of one side of a problem, the f or the g, and whether they came as a list."""

    def __init__(self, letter: str, given: Any, distributed: bool) -> None:
        self.listed = isinstance(given, list | tuple)
        self.terms = list(given) if self.listed else [given]
        self.names = [f"{letter}[{i}]" for i in range(len(self.terms))] if self.listed else [letter]
        if not self.terms:
            raise ValueError(f"{letter} is an empty list. Pass None for the zero function.")
        self.traits: list[Traits] = []
        for term, name in zip(self.terms, self.names, strict=True):
            if isinstance(term, type) or not (term is None or callable(getattr(term, "prox", None))):
                what = f"the class {term.__name__}" if isinstance(term, type) else f"a {type(term).__name__}"
                raise TypeError(
                    f"{name} is {what}. Pass an object with prox(x, tau), such as pyproximal.L1(), "
                    "pdba_ops.Resolvent(fn), or None for the zero function."
                )
            # A distributed term's data can be read only once it is known how its vector is split.
            self.traits.append(Traits() if distributed else policy.traits(term, name))
        self.sizes: list[int | None] = [traits.size for traits in self.traits]
        self._size_origins = [f"the data of {name}" for name in self.names]

    def __len__(self) -> int:
        return len(self.terms)

    def fit(self, index: int, size: int, origin: str, what: str) -> None:
        """Record the size of a term's vector, or say which two things disagree about it."""
        known = self.sizes[index]
        if known is None:
            self.sizes[index], self._size_origins[index] = size, f"the {what} of {origin}"
        elif known != size:
            raise ValueError(
                f"{origin} has {size} {what}, but {self.names[index]} takes {known} entries, going by "
                f"{self._size_origins[index]}. Make these sizes agree."
            )

    def wrap(self, values: list[Any]) -> Any:
        """Return one value a term in the form that the terms came in."""
        return values if self.listed else values[0]


class Problem:
    """Minimise ``sum_i f_i(p_i) + sum_k g_k(sum_i L_ki p_i)``.

    Parameters
    ----------
    f, g : term or list of terms
        A term is anything with ``prox(x, tau)``, a `Resolvent`, or None for the zero function.
        A list of f has one unknown each.
    L : operator, list of operators or grid of operators, optional
        PyLops operators, SciPy LinearOperators, sparse matrices or 2-D arrays. A grid has one row for each g
        and one column for each f, and None in it is no coupling. A flat list serves when there is one f or
        one g. Without ``L``, every g applies to the one unknown itself.
        With pylops-mpi's operators and terms the problem is distributed, and every rank must build it.
    check_adjoint : bool
        Whether a solver runs a dot test on each operator when it is set up.

    Examples
    --------
    >>> Problem(f, g, L)  # doctest: +SKIP
    >>> Problem(f, [g1, g2], [L1, L2])  # doctest: +SKIP
    >>> Problem([f1, f2], [g1, g2], [[L11, L12], [None, L22]])  # doctest: +SKIP
    """

    def __init__(self, f: Any, g: Any = None, L: Any = None, *, check_adjoint: bool = True) -> None:
        team = team_for(f, g, L)
        self._team = team if team.distributed else None
        self._check_adjoint = check_adjoint
        with team.together():
            self._f, self._g = Terms("f", f, team.distributed), Terms("g", g, team.distributed)
            self._read_operators(L)

    def _read_operators(self, L: Any) -> None:
        # Keyed by (row, column). It is empty when L is left out, as the size may be known only from x0.
        self._grid: dict[tuple[int, int], tuple[Any, str]] = {}
        if L is None:
            self._share_one_size()
            return
        for (k, i), (given, name) in _entries(L, len(self._g), len(self._f)).items():
            operator = as_operator(given, name)
            refuse_boolean_masks(operator, name)
            self._f.fit(i, int(operator.shape[1]), name, "columns")
            self._g.fit(k, int(operator.shape[0]), name, "rows")
            self._grid[k, i] = operator, name
        for k, name in enumerate(self._g.names):
            if not any(row == k for row, _ in self._grid):
                raise ValueError(
                    f"{name} has no operator: None in L means no coupling. "
                    "Pass pylops.Identity(n) to apply it to an unknown itself."
                )

    def _share_one_size(self) -> None:
        if len(self._f) > 1:
            raise ValueError("f lists several unknowns, so L is needed. Pass one row for each g.")
        for size, name in zip(self._g.sizes, self._g.names, strict=True):
            if size is not None:
                self._f.fit(0, size, name, "entries")

    def __repr__(self) -> str:
        lines = [
            f"Problem with {_plural(len(self._f), 'unknown')} and {_plural(len(self._g), 'coupled term')}"
        ]
        for name, term, size in zip(self._f.names, self._f.terms, self._f.sizes, strict=True):
            lines.append(f"  {name}: {_kind(term)}" + (f" on {size} entries" if size else ""))
        for k, (name, term) in enumerate(zip(self._g.names, self._g.terms, strict=True)):
            products = [
                f"{_kind(operator)} {operator.shape[0]}x{operator.shape[1]} @ x{self._f.names[i][1:]}"
                for (row, i), (operator, _) in self._grid.items()
                if row == k
            ]
            lines.append(f"  {name}: {_kind(term)} of {' + '.join(products) or 'x'}")
        return "\n".join(lines)


def _plural(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def _kind(thing: Any) -> str:
    if thing is None:
        return "zero"
    return "matrix" if isinstance(thing, Matrix) else type(thing).__name__.strip("_")


def _entries(L: Any, rows: int, columns: int) -> dict[tuple[int, int], tuple[Any, str]]:
    """Read every call form of ``L`` as a grid, and name each entry as the user would index it."""
    form = f"With {rows} g and {columns} f, pass {_plural(rows, 'row')} of {_plural(columns, 'operator')}"
    if not isinstance(L, list | tuple):
        if rows * columns > 1:
            raise ValueError(f"L is a single operator. {form}.")
        return {(0, 0): (L, "L")}
    is_row = [isinstance(entry, list | tuple) for entry in L]
    if not any(is_row):
        if min(rows, columns) > 1 or len(L) != rows * columns:
            raise ValueError(f"L is a flat list of {len(L)}. {form}.")
        entries = {divmod(j, columns): (entry, f"L[{j}]") for j, entry in enumerate(L)}
    else:
        if any(row and entry and np.isscalar(entry[0]) for row, entry in zip(is_row, L, strict=True)):
            raise TypeError("L is a nested list of numbers. Pass a matrix as numpy.array(L).")
        if len(L) != rows:
            raise ValueError(f"L has {_plural(len(L), 'row')}. {form}.")
        for k, row in enumerate(L):
            if not is_row[k] or len(row) != columns:
                raise ValueError(f"L is ragged at L[{k}]. {form}, with None for no coupling.")
        entries = {(k, i): (entry, f"L[{k}][{i}]") for k, row in enumerate(L) for i, entry in enumerate(row)}
    return {key: entry for key, entry in entries.items() if entry[0] is not None}
