"""The data that the terms measure from, and a start on their baseline."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import spsolve

from ..arrays import real_view, reals, working_dtype
from ..maps.assembly import from_triplets
from ..terms import Term
from ..terms.base import pick
from .graph import Graph
from .lengths import Ruler
from .linear_systems import System, on_reals

# A start this many times as far from the data as they vary is far.
FAR = 10.0
_CHUNK = 2**12


class Data(NamedTuple):
    """One term's anchor, with zeros where it is not ``known``, its length, and its length about its mean."""

    values: np.ndarray
    known: Any
    size: float
    variation: float
    is_bound: bool

    def misfit(self, argument: np.ndarray) -> np.ndarray:
        return self.values - (argument if self.known is True else argument * self.known)


class Baseline(NamedTuple):
    """A constant for each unknown, and the length of what these leave of each term's data."""

    levels: list[complex]
    left: dict[int, float]


def nearest_to_zero(term: Term) -> np.ndarray:
    """The point of the domain that is nearest the origin."""
    nearest = np.array(term.project(np.zeros(term.size, term.dtype)))
    # A user-defined term projects by a very short prox step, which leaves a trace that a second one doubles.
    sizes = np.abs(nearest)
    is_trace = np.abs(term.project(nearest) - nearest) > 0.1 * sizes
    # A prox that mixes entries spreads the rounding of that trace over the others.
    nearest[is_trace | (sizes < 1000 * np.finfo(term.dtype).eps * sizes.max(where=is_trace, initial=0))] = 0
    return nearest


def least_variation(ruler: Ruler) -> float:
    """Data that vary by less than this share of their size count as constant. float32 has few digits to spare."""
    return ruler.form.eps * (4 if ruler.form.rounds_to_single else 1000)


def data_of(ruler: Ruler) -> dict[int, Data]:
    """The data of each block that has any besides zeros. A bound counts where it keeps the argument from 0."""
    found = {}
    for index, block in enumerate(ruler.form.blocks):
        anchor = block.term.anchor()
        is_bound = anchor is None or not ruler.largest(index, np.abs(anchor) > 0)
        if block.term.has_constraint:
            nearest = nearest_to_zero(block.term.for_probing())
            anchor = np.nan if anchor is None else anchor
            anchor = np.where((nearest != 0) & ~(np.abs(anchor) > 0), nearest, anchor)
            del nearest
        if anchor is None:
            continue
        missing = np.isnan(anchor)
        known = ~missing if missing.any() else True
        values = np.broadcast_to(anchor if known is True else np.where(missing, 0, anchor), block.size)
        if size := ruler.length(index, values):
            variation = ruler.variation(index, values, known)
            found[index] = Data(
                values, known, size, variation * (variation > least_variation(ruler) * size), is_bound
            )
    return found


def fit_baseline(ruler: Ruler, data: dict[int, Data]) -> Baseline:
    """Fit the data by least squares with a constant for each unknown. It costs one product."""
    form, count = ruler.form, len(ruler.form.primal)
    ones = {i: np.ones(block.size, block.dtype) for i, block in enumerate(form.primal)}
    columns: dict[int, list[tuple[int, np.ndarray]]] = {index: [] for index in data}
    for i in range(count):
        columns.get(i, []).append((i, ones[i]))
    for link in form.links:
        if any(count + branch.dual in data for branch in link.branches):
            for j, z in ruler.backend.forward(link, ones[link.primal]).items():
                columns.get(count + j, []).append((link.primal, z))
    # The normal equations, with the imaginary parts of the constants after the real ones.
    parts = max(reals(block.dtype) for block in form.primal)
    triplets, right = [], np.zeros(parts * count)
    for index, own in columns.items():
        own += [(count + i, 1j * z) for i, z in own if form.primal[i].dtype.kind == z.dtype.kind == "c"]
        for _, z in own:
            z *= data[index].known
        places = np.array([i for i, _ in own], np.intp)
        gram = _gram(ruler, index, [*(z for _, z in own), data[index].values]) / data[index].size ** 2
        np.add.at(right, places, gram[:-1, -1])
        triplets.append((gram[:-1, :-1].ravel(), places.repeat(places.size), np.tile(places, places.size)))
    levels = np.pad(_least_squares(triplets, right), (0, (2 - parts) * count))
    left = {
        index: ruler.length(index, data[index].values - sum(float(levels[i]) * z for i, z in own))
        for index, own in columns.items()
    }
    return Baseline(
        [complex(*pair) if pair[1] else pair[0] for pair in levels.reshape(2, -1).T.tolist()], left
    )


def _gram(ruler: Ruler, index: int, vectors: list[np.ndarray]) -> np.ndarray:
    """The inner products of arguments of one block, in chunks that keep the peak of memory low."""
    block, gram = ruler.form.blocks[index], np.zeros((len(vectors), len(vectors)))
    unit, wide = ruler.unit(index), working_dtype(False, block.dtype.kind == "c")
    for start in range(0, block.size, _CHUNK):
        part = slice(start, start + _CHUNK)
        rows = real_view(np.array([each[part] for each in vectors], wide) / pick(unit, part))
        gram += rows @ rows.T
    return ruler.form.team.total(block.share * gram)


def _least_squares(triplets: Sequence[tuple[np.ndarray, ...]], right: np.ndarray) -> np.ndarray:
    """Solve normal equations that may be singular."""
    values, rows, columns = map(np.concatenate, zip(*triplets, strict=True))
    diagonal, size = np.bincount(rows, values * (rows == columns), right.size), right.size
    if np.all(rows == columns):
        return right / np.where(diagonal > 0, diagonal, 1.0)
    added = np.where(diagonal > 0, 1e-13 * diagonal, 1.0)
    if 10 * values.size > size**2:
        matrix = np.bincount(rows * size + columns, values, size**2).reshape(size, size)
        return np.linalg.solve(matrix + np.diag(added), right)
    return spsolve(from_triplets((size, size), [*triplets, (added, np.arange(size), np.arange(size))]), right)


def distances(ruler: Ruler, data: dict[int, Data], x: list[np.ndarray]) -> np.ndarray:
    """How far each block's argument is from its data, or 0 if it has none."""
    count, out = len(x), np.zeros(len(ruler.form.blocks))
    is_zero = not any(ruler.form.team.gather(any(each.any() for each in x)))
    images = [] if is_zero or max(data, default=0) < count else ruler.images(x)
    for index, each in data.items():
        out[index] = each.size if is_zero else ruler.length(index, each.misfit((x + images)[index]))
    return out


def approach(
    ruler: Ruler, graph: Graph, length: np.ndarray, start: np.ndarray, system: System | None
) -> np.ndarray:
    """Move a far start onto f's domain or near the data, and return how far each unknown has to go."""
    form, data = ruler.form, data_of(ruler)
    x = [block.view(start) for block in form.primal]
    for i, block in enumerate(form.primal):
        if block.term.has_constraint and ruler.length(i, x[i]) > FAR * length[i]:
            x[i][:] = block.term.for_probing().project(x[i])
    if not data:
        return np.maximum(length[: len(x)], [ruler.length(*each) for each in enumerate(x)])
    away = distances(ruler, data, x)
    if np.max(away / length) > FAR:
        levels = fit_baseline(ruler, data).levels
        fit = [np.full(each.size, levels[i], each.dtype) for i, each in enumerate(x)]
        nearer = distances(ruler, data, fit)
        if system is not None and np.max(nearer / length) > FAR:
            fit = _fit_data(ruler, data, length, system)
            nearer = distances(ruler, data, fit)
        if FAR * np.max(nearer / length) < np.max(away / length):
            away = nearer
            for each, values in zip(x, fit, strict=True):
                each[:] = values
    through = graph.over_edges(np.maximum, away[graph.tails] / graph.norms, 0.0)
    return np.maximum(length, np.maximum(away, through))[: len(x)]


def _fit_data(ruler: Ruler, data: dict[int, Data], length: np.ndarray, system: System) -> list[np.ndarray]:
    """The least-squares fit to all the data, with two rounds of refinement."""
    form, count = ruler.form, len(ruler.form.primal)
    weights = [np.zeros(block.size) for block in form.blocks]
    for index, each in data.items():
        weights[index][:] = each.known / (length[index] * ruler.unit(index)) ** 2
    solve, _ = system.factorise(on_reals(form.blocks, weights), 1e-10)
    flat = np.zeros(form.primal_length, form.real_dtype)
    x = [block.view(flat) for block in form.primal]
    for _ in range(3):
        gradients = [
            (weights[index] * data[index].misfit(z)).astype(z.dtype) if index in data else np.zeros_like(z)
            for index, z in enumerate(x + ruler.images(x))
        ]
        totals = map(np.add, gradients, ruler.adjoints(gradients[count:]))
        flat += solve(np.concatenate([real_view(each) for each in totals], dtype=np.float64))
    return x
