"""The data that the terms measure from, and a start on their baseline."""

from typing import Any, NamedTuple

import numpy as np

from ..arrays import real_view
from .graph import Graph
from .lengths import Ruler
from .linear_systems import System, on_reals

# A start this many times as far from the data as they vary is far.
FAR = 10.0


class Data(NamedTuple):
    """One term's anchor, with zeros where it is not ``known``, its length, and its length about its mean."""

    values: np.ndarray
    known: Any
    size: float
    variation: float

    def misfit(self, argument: np.ndarray) -> np.ndarray:
        return self.values - (argument if self.known is True else argument * self.known)


class Baseline(NamedTuple):
    """A constant for each unknown, and the length of what these leave of each term's data."""

    levels: list[complex]
    left: dict[int, float]


def data_of(ruler: Ruler) -> dict[int, Data]:
    """The data of each block that has any besides zeros."""
    found = {}
    for index, block in enumerate(ruler.form.blocks):
        if (anchor := block.term.anchor()) is None:
            continue
        missing = np.isnan(anchor)
        known = ~missing if missing.any() else True
        values = np.broadcast_to(anchor if known is True else np.where(missing, 0, anchor), block.size)
        if size := ruler.length(index, values):
            variation = ruler.variation(index, values, known)
            found[index] = Data(
                values, known, size, variation if variation > 100 * ruler.form.eps * size else 0.0
            )
    return found


def fit_baseline(ruler: Ruler, data: dict[int, Data]) -> Baseline:
    """Fit each unknown in turn with a constant, by least squares on the data. It costs one product."""
    form, count = ruler.form, len(ruler.form.primal)
    links: list[list[Any]] = [[] for _ in form.primal]
    for link in form.links:
        if any(count + branch.dual in data for branch in link.branches):
            links[link.primal].append(link)
    left, levels = {index: each.values for index, each in data.items()}, []
    for i, block in enumerate(form.primal):
        images = {i: np.ones(block.size, block.dtype)} if links[i] or i in data else {}
        for link in links[i]:
            images |= {count + j: z for j, z in ruler.backend.forward(link, images[i]).items()}
        images = {index: z * data[index].known for index, z in images.items() if index in data}
        real = imaginary = squares = 0.0
        for index, z in images.items():
            weighted = z / (ruler.unit(index) ** 2)
            weight = data[index].size ** -2
            real += weight * ruler.inner(index, weighted, left[index])
            if block.dtype.kind == "c" and z.dtype.kind == "c":
                imaginary += weight * ruler.inner(index, 1j * weighted, left[index])
            squares += weight * ruler.inner(index, weighted, z)
        levels.append((complex(real, imaginary) if imaginary else real) / squares if squares else 0.0)
        left |= {index: left[index] - levels[i] * z for index, z in images.items()}
    return Baseline(levels, {index: ruler.length(index, each) for index, each in left.items()})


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
