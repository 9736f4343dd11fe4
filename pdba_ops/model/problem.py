"""The problem as the user writes it."""

from collections.abc import Iterator
from numbers import Number
from typing import Any

from ..adapters import operators
from ..adapters.teams import team_for
from ..callers import class_name
from . import old_pickles
from .sides import Terms, is_named

# The row and the column of an operator, the operator, and how the user would index it.
Entry = tuple[int, int, Any, str]


class Problem:
    """Minimise ``sum_i f_i(p_i) + sum_k g_k(sum_i L_ki p_i)``.

    Parameters
    ----------
    f, g : term, list of terms or dict of terms
        A term is anything with ``prox(x, tau)``, a `Resolvent`, or None for the zero function.
        Each f has an unknown of its own. The keys of a dict name its terms, in results and in messages.
    L : operator, or list, grid or dict of operators, optional
        PyLops operators, SciPy LinearOperators, sparse matrices or 2-D arrays. A grid has one row for each g
        and one column for each f, and None in it is no coupling. Where the terms have names, the grid or a
        row may be a dict, which leaves out what is not coupled. A flat list or dict serves when there is one
        f or one g. Without ``L``, every g applies to the one unknown itself.
        With pylops-mpi's operators and terms the problem is distributed, and every rank must build it.
    check_adjoint : bool
        Whether a solver runs a dot test on each operator when it is set up.

    Examples
    --------
    >>> Problem(f, g, L)  # doctest: +SKIP
    >>> Problem(f, [g1, g2], [L1, L2])  # doctest: +SKIP
    >>> Problem([f1, f2], [g1, g2], [[L11, L12], [None, L22]])  # doctest: +SKIP
    >>> Problem(dict(u=f1, v=f2), dict(fit=g1), dict(fit=dict(u=L11, v=L12)))  # doctest: +SKIP
    """

    def __init__(self, f: Any, g: Any = None, L: Any = None, *, check_adjoint: bool = True) -> None:
        team = team_for(f, g, L)
        self._team = team if team.distributed else None
        self._check_adjoint = check_adjoint
        # Keyed by (row, column), in order. It is empty without L, as the size may be known only from x0.
        self._grid: dict[tuple[int, int], tuple[Any, str]] = {}
        with team.together():
            self._f, self._g = Terms("f", f, team.distributed), Terms("g", g, team.distributed)
            for name in self._g.names:
                if name in self._f.places:
                    raise ValueError(
                        f"The name {name!r} is used twice, in f and in g. Give each term a name of its own."
                    )
            if L is None:
                self._share_one_size()
            else:
                self._read_operators(L)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "named" not in vars(state["_f"]):
            state = vars(Problem(*old_pickles.arguments(state), check_adjoint=state["_check_adjoint"]))
        vars(self).update(state)

    def _read_operators(self, L: Any) -> None:
        for k, i, operator, name in sorted(_entries(L, self._f, self._g), key=lambda entry: entry[:2]):
            rows, columns = operators.checked_shape(operator, name)
            self._f.fit(i, columns, name, "columns")
            self._g.fit(k, rows, name, "rows")
            self._grid[k, i] = operator, name
        coupled = {k for k, _ in self._grid}
        for k, name in enumerate(self._g.names):
            if k not in coupled:
                what = "None or a missing name" if self._f.named or self._g.named else "None"
                raise ValueError(
                    f"{name} has no operator: {what} in L means no coupling. "
                    "Pass pylops.Identity(n) to apply it to an unknown itself."
                )

    def _share_one_size(self) -> None:
        if len(self._f) > 1:
            raise ValueError("f lists several unknowns, so L is needed. Pass one row for each g.")
        for size, name in zip(self._g.sizes, self._g.names, strict=True):
            if size is not None:
                self._f.fit(0, size, name, "entries")

    def __repr__(self) -> str:
        f, g = self._f, self._g
        unknowns = f.names if f.named else [f.label("x", i) for i in range(len(f))]
        products: list[list[str]] = [[] for _ in g.names]
        for (k, i), (operator, _) in self._grid.items():
            kind = class_name(operator) if hasattr(operator, "matvec") else "matrix"
            products[k].append(f"{kind} {operator.shape[0]}x{operator.shape[1]} @ {unknowns[i]}")
        lines = [f"Problem with {_plural(len(f), 'unknown')} and {_plural(len(g), 'coupled term')}"]
        for name, term, size in zip(f.names, f.terms, f.sizes, strict=True):
            lines.append(f"  {name}: {_kind(term)}" + (f" on {size} entries" if size else ""))
        for name, term, row in zip(g.names, g.terms, products, strict=True):
            lines.append(f"  {name}: {_kind(term)} of {' + '.join(row) or (unknowns[0] if f.named else 'x')}")
        return "\n".join(lines)


def _plural(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def _kind(thing: Any) -> str:
    return "zero" if thing is None else class_name(thing)


def _is_row(entry: Any) -> bool:
    return isinstance(entry, list | tuple) or is_named(entry)


def _wanted(f: Terms, g: Terms) -> str:
    return f"With {len(g)} g and {len(f)} f, pass {_plural(len(g), 'row')} of {_plural(len(f), 'operator')}"


def _entries(L: Any, f: Terms, g: Terms) -> Iterator[Entry]:
    """Read every call form of ``L`` as a grid, without its gaps."""
    if not _is_row(L):
        if len(f) * len(g) > 1:
            raise ValueError(f"L is a single operator. {_wanted(f, g)}.")
        yield 0, 0, L, "L"
    elif _is_the_only_row(L, f, g):
        yield from _row(0, L, "L", f, g)
    elif is_named(L):
        for k, row in g.by_name(L, "L").items():
            yield from _row(k, row, g.label("L", k), f, g)
    else:
        is_flat = not any(map(_is_row, L))
        if is_flat and (len(f) > 1 or len(L) != len(g)):
            raise ValueError(f"L is a flat list of {len(L)}. {_wanted(f, g)}.")
        for row in L:
            _refuse_numbers(row, "L")
        if len(L) != len(g):
            raise ValueError(f"L has {_plural(len(L), 'row')}. {_wanted(f, g)}.")
        for k, row in enumerate(L):
            yield from _row(k, row, f"L[{k}]", f, g)


def _is_the_only_row(L: Any, f: Terms, g: Terms) -> bool:
    """Whether ``L`` has an operator for each f, and leaves out the level for the one g."""
    if len(g) > 1:
        return False
    if is_named(L):
        return f.named and (not g.named or (g.names[0] not in L and any(key in f.places for key in L)))
    return len(L) == len(f) and not any(map(_is_row, L))


def _row(k: int, row: Any, name: str, f: Terms, g: Terms) -> list[Entry]:
    if is_named(row):
        found = f.by_name(row, name).items()
        return [(k, i, entry, f.label(name, i)) for i, entry in found if entry is not None]
    if not _is_row(row) and len(f) == 1:
        return [] if row is None else [(k, 0, row, name)]
    if name != "L":  # a number in a flat list is refused as an operator
        _refuse_numbers(row, name)
    if not _is_row(row) or len(row) != len(f):
        cure = f"Pass {name} as a dict from the names of f to operators" if f.named else _wanted(f, g)
        raise ValueError(f"L is ragged at {name}. {cure}, with None for no coupling.")
    return [(k, i, entry, f"{name}[{i}]") for i, entry in enumerate(row) if entry is not None]


def _refuse_numbers(row: Any, name: str) -> None:
    first = row
    while isinstance(first, list | tuple) and first:
        first = first[0]
    if first is not row and isinstance(first, Number):
        raise TypeError(f"{name} is a nested list of numbers. Pass a matrix as numpy.array({name}).")
