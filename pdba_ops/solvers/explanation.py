"""`explain`: what a problem becomes at set-up, and how it would be solved."""

import textwrap
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..adapters import operators
from ..adapters.teams import team_for
from ..backends import place
from ..backends.costs import can_compile, cost, link_bands
from ..callers import class_name
from ..maps import LinearMap
from ..methods.base import Backends
from ..methods.choice import expected_metric
from ..methods.linear_systems import system_of
from ..model.assembly import inner_name
from ..model.form import Form
from ..model.problem import Problem
from .descriptions import listing, map_words, term_words
from .hints import map_hints, movable_terms, term_hints

# A longer table is folded, with one line for the rows that are alike.
_MOST_ROWS = 20
_WIDTH, _WIDEST_CELL = 88, 44


class Row(NamedTuple):
    """A term or an operator of the user's, and what it became."""

    name: str
    given: str
    size: str
    became: str
    kernel: bool
    hints: tuple[str, ...] = ()


@dataclass(frozen=True, repr=False)
class Explanation:
    """What `explain` found. Print it.

    ``terms`` and ``operators`` have a row for each, also where the printed table is folded. ``backend`` and
    ``metric`` are those that `solve` starts with, and ``later_metrics`` are those that a slow run may try.
    """

    summary: str
    terms: list[Row]
    operators: list[Row]
    backend: str
    metric: str
    later_metrics: list[str]

    def __repr__(self) -> str:
        later = f". A slow run may try {' or '.join(self.later_metrics)}" if self.later_metrics else ""
        sections = [
            [self.summary],
            _table("term", self.terms),
            _table("operator", self.operators),
            [*_wrapped(f"Backend: {self._backend_words()}"), f"Metric: {self.metric}{later}."],
            _hint_lines(self.terms + self.operators),
        ]
        return "\n\n".join("\n".join(lines) for lines in sections if lines)

    def _backend_words(self) -> str:
        has_kernels = all(row.kernel for row in self.terms + self.operators)
        if self.backend == "compiled":
            return "compiled." + " What has no kernel is called between the compiled passes." * (
                not has_kernels
            )
        if not can_compile():
            return "numpy, as numba's compiler is switched off."
        return "numpy, as the problem is small." + (has_kernels and self.metric == "diagonal") * (
            ' Over many solves or a long one, backend="compiled" repays its compilation.'
        )


def explain(problem: Problem, x0: Any = None, y0: Any = None) -> Explanation:
    """Tell what each term and operator becomes, what is compiled, and what would be faster.

    It makes the checks of set-up, with their errors and warnings, and does no iteration. Those checks apply a
    user-defined operator a few times. On MPI every rank must call it, and all get the same answer.

    Parameters
    ----------
    problem : Problem
    x0, y0 : array_like, list or dict, optional
        As for `solve`. They matter only through their shapes and dtypes.

    Returns
    -------
    object
        Print it for a table, the backend and metric that `solve` would try, and hints.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem is a {type(problem).__name__}. Pass pdba_ops.Problem(f, g, L).")
    team = problem._team or team_for(x0, y0)
    with team.together():
        placement = place(problem, team)
        form = placement.lower(*placement.read(x0, y0), "auto")
        sizes = team.total(np.array([block.share * block.size for block in form.blocks], float))
        unknowns, duals = (int(part.sum()) for part in np.split(sizes, [len(form.primal)]))
        dtypes = " and ".join(sorted({block.dtype.name for block in form.blocks}))
        ranks = f", on {team.size} MPI rank{'s' * (team.size > 1)}" * team.distributed
        summary = f"{unknowns:,} primal and {duals:,} dual entries in {dtypes}{ranks}"
        terms, maps = (
            _agreed(team.gather(list(rows)))
            for rows in (_term_rows(problem, form, sizes), _operator_rows(problem, form))
        )
        backend = Backends(placement, "auto" if can_compile() else "numpy", None).name(form)
        metrics = expected_metric(form, max(team.gather(cost(form, backend))), lambda: system_of(form))
        return Explanation(summary, terms, maps, backend, *metrics)


def _agreed(by_rank: list[list[Row]]) -> list[Row]:
    """The first rank's rows. A kernel is used only if every rank has it."""
    return [rows[0]._replace(kernel=all(row.kernel for row in rows)) for rows in zip(*by_rank, strict=True)]


def _term_rows(problem: Problem, form: Form, sizes: np.ndarray) -> Iterator[Row]:
    places = defaultdict(list)
    for index, block in enumerate(form.blocks):
        places[block.name].append(index)
    behind = {
        j for link, branch, j in form.ways() if branch.inner or link.name == inner_name(form.blocks[j].name)
    }
    moves = {
        g.name: f"It acts on an unknown directly, and {f.name} is zero. Make it that unknown's f, "
        "which saves a dual vector and usually iterations."
        for f, g in movable_terms(form)
    }
    for side in (problem._f, problem._g):
        for name, given in zip(side.names, side.terms, strict=True):
            own = [j for j in places[name] if not form.blocks[j].term.is_zero] or places[name]
            terms = [form.blocks[j].term for j in own]
            words = [term_words(form.blocks[j].term) + " behind an operator" * (j in behind) for j in own]
            hints = [hint for term in terms for hint in term_hints(term)]
            hints += [moves[name]] if name in moves else []
            yield Row(
                name,
                "None" if given is None else class_name(given),
                f"{int(sizes[own].sum()):,}",
                listing(words) or "zero",
                all(term.kernel() is not None for term in terms),
                tuple(dict.fromkeys(hints)),
            )


def _operator_rows(problem: Problem, form: Form) -> Iterator[Row]:
    """The user's operators, and then those that came out of terms."""
    found: dict[str, list[tuple[LinearMap, bool]]] = defaultdict(list)
    for link in form.links:
        has_kernel = link_bands(link) is not None
        found[link.name].append((link.map, has_kernel))
        for branch in link.branches:
            if branch.inner is not None:
                found[inner_name(form.dual[branch.dual].name)].append((branch.inner, has_kernel))

    def row(name: str, given: str, size: str, parts: list[tuple[LinearMap, bool]], absent: str = "") -> Row:
        hints = dict.fromkeys(hint for each, _ in parts for hint in map_hints(each))
        became = listing(map_words(each) for each, _ in parts) or absent
        return Row(name, given, size, became, all(has_kernel for _, has_kernel in parts), tuple(hints))

    for (k, _), (given, name) in problem._grid.items():
        # Links that stand for no operator are called "L" too.
        parts = [part for part in found[name] if name != "L" or not part[0].is_identity]
        absent = "identity" if form.rows[k] else "nothing, as its term is zero"
        yield row(name, operators.kind(given), "{}x{}".format(*given.shape), parts, absent)
    for name in (*problem._f.names, *problem._g.names):
        if parts := found[inner_name(name)]:
            size = "{}x{}".format(*parts[0][0].shape) if len(parts) == 1 and not form.team.distributed else ""
            yield row(f"inside {name}", "", size, parts)


def _table(heading: str, rows: list[Row]) -> list[str]:
    if not rows:
        return []
    shown = rows if len(rows) <= _MOST_ROWS else _folded(rows)
    cells: list[tuple[str, ...]] = [(heading, "given", "size", "became", "kernel")]
    cells += [(*row[:4], "yes" if row.kernel else "no") for row in shown[:_MOST_ROWS]]
    widths = [min(max(map(len, column)), _WIDEST_CELL) for column in zip(*cells, strict=True)]
    cells.insert(1, tuple("-" * width for width in widths))
    lines = []
    for line in cells:
        columns = [textwrap.wrap(cell, width) for cell, width in zip(line, widths, strict=True)]
        for depth in range(max(map(len, columns))):
            parts = (
                "".join(each[depth : depth + 1]).ljust(width)
                for each, width in zip(columns, widths, strict=True)
            )
            lines.append("  ".join(parts).rstrip())
    return lines + [f"and {len(shown) - _MOST_ROWS} more kinds"] * (len(shown) > _MOST_ROWS)


def _folded(rows: list[Row]) -> list[Row]:
    """One row for those that are alike. Those without a kernel come first, as they matter most."""
    alike = defaultdict(list)
    for row in rows:
        alike[row.given, row.became, row.kernel].append(row)
    folded = [
        same[0]._replace(
            name=_names([row.name for row in same]),
            size=same[0].size if len({row.size for row in same}) == 1 else "various",
        )
        for same in alike.values()
    ]
    return sorted(folded, key=lambda row: row.kernel)


def _names(names: list[str]) -> str:
    return ", ".join(names) if len(names) <= 2 else f"{names[0]} and {len(names) - 1} more"


def _hint_lines(rows: Iterable[Row]) -> list[str]:
    subjects = defaultdict(list)
    for row in rows:
        for hint in row.hints:
            subjects[hint].append(row.name)
    lines = [line for hint, names in subjects.items() for line in _wrapped(f"- {_names(names)}: {hint}")]
    return ["Hints:", *lines] if lines else []


def _wrapped(text: str) -> list[str]:
    return textwrap.wrap(text, _WIDTH, subsequent_indent="  ")
