"""Factors on the step of each entry that bring an operator's rows, and its columns, to one size.

With factors ``E`` a method behaves as it would with scalar steps on ``E_rows^(1/2) L E_columns^(1/2)``.
"""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from ..arrays import noise
from ..model.form import Block, Branch, Form, Link

Factors = list[np.ndarray | None]
Product = Callable[[np.ndarray], np.ndarray]

# Probing ends once this many passes have found the norms narrow.
_PASSES, _SETTLING_PASSES, _PROBES = 10, 3, 6
# One step serves a block whose squared norms lie within this ratio. Probes alone scatter them more widely.
_NARROW, _NARROW_IF_PROBED = 50.0, 2000.0
# Chance puts no squared norm this far from the median, in that many products with noise.
_SHORT_OUTLIER, _LONG_OUTLIER, _SCREENINGS = 1e-6, 1e3, 3


def is_known(form: Form) -> bool:
    """Whether `equilibrate` can do its work without probing."""
    return not any(map(_needs_probing, form.links))


def _needs_probing(link: Link) -> bool:
    return not link.map.is_uniform and link.map.magnitudes(2) is None


def has_outliers(form: Form) -> bool:
    """Whether a few products show columns or rows that are far from the rest, in an operator of unknown entries.

    A run would otherwise end before it is probed, with the directions that those outweigh not fitted.
    """
    for link in filter(_needs_probing, form.links):
        whole, link.n_matvec, link.n_rmatvec = link.map, link.n_matvec + 1, link.n_rmatvec + _SCREENINGS
        probes = (noise(whole.shape[0], whole.image, 40 + seed) for seed in range(_SCREENINGS))
        columns = sum(np.square(np.abs(whole.adjoint(each)), dtype=float) for each in probes)
        rows = np.square(np.abs(whole.forward(noise(whole.shape[1], whole.domain, 40))), dtype=float)
        (least, most), (_, longest) = _about_the_median(columns), _about_the_median(rows)
        if least < _SHORT_OUTLIER or max(most, longest) > _LONG_OUTLIER:
            return True
    return False


def _about_the_median(squares: Any) -> np.ndarray:
    present = squares[squares > 0]
    return np.array([present.min(), present.max()]) / np.median(present) if present.size else np.ones(2)


def equilibrate(form: Form, probe: bool = False) -> Factors:
    """The factors of each block, or None where one step serves.

    This is Ruiz's scaling in the 2-norm. An operator that does not know its entries counts as uniform,
    unless it may be probed with random vectors.
    """
    nothing: Factors = [None] * len(form.blocks)
    edges = [] if form.is_uniform else [_Edge(form, link, branch, probe) for link, branch, _ in form.ways()]
    if not any(edge.is_uneven for edge in edges):
        return nothing
    narrow = _NARROW_IF_PROBED if probe else _NARROW
    factors, settled = [np.ones(block.size) for block in form.blocks], 0
    for number in range(_PASSES):
        loads = _loads(form, edges, factors)
        for edge in edges:
            edge.link.n_matvec += edge.probes
            edge.link.n_rmatvec += edge.probes
        is_narrow = (probe or number == 0) and all(
            _spread(form, *each) < narrow for each in zip(form.blocks, loads, strict=True)
        )
        if is_narrow and number == 0:
            return nothing
        for index, (block, load) in enumerate(zip(form.blocks, loads, strict=True)):
            # The last pass settles the columns, since a short column is an unknown that hardly moves.
            # That would pass on the whole noise of probes, which half steps average out.
            power = 1.0 if number == _PASSES - 1 and index < len(form.primal) and not probe else 0.5
            factors[index] = _admitted(form, block, factors[index] / np.where(load > 0, load, 1.0) ** power)
        settled += is_narrow
        if settled == _SETTLING_PASSES:
            break
    return [
        each.astype(form.real_dtype) if _spread(form, block, each) > 4 else None
        for block, each in zip(form.blocks, factors, strict=True)
    ]


class _Edge:
    """The squared entries of the map from one block to another, as products."""

    def __init__(self, form: Form, link: Link, branch: Branch, probe: bool) -> None:
        dual, primal, whole = len(form.primal) + branch.dual, link.primal, link.into(branch)
        self.link, self.ends = link, (dual, primal)
        squares = whole.magnitudes(2)
        self.is_uneven = not whole.is_uniform and (squares is not None or probe)
        self.probes = _PROBES * (self.is_uneven and squares is None)
        rows, columns = form.blocks[dual], form.blocks[primal]
        self.products: tuple[Product, Product]
        if squares is not None:
            self.products = (
                partial(_product, squares.forward, squares.domain),
                partial(_product, squares.adjoint, squares.image),
            )
        elif self.is_uneven:
            self.products = (
                partial(_probed, form, whole.forward, columns, itertools.count(20)),
                partial(_probed, form, whole.adjoint, rows, itertools.count(20)),
            )
        else:
            self.products = partial(_even, form, columns, rows), partial(_even, form, rows, columns)


def _product(multiply: Product, dtype: np.dtype, factors: np.ndarray) -> np.ndarray:
    return np.array(multiply(factors.astype(dtype, copy=False)), np.float64)


def _probed(
    form: Form, multiply: Product, source: Block, seeds: Iterator[int], factors: np.ndarray
) -> np.ndarray:
    """Fresh probes for each pass, or else the passes would fit their noise. Bare signs would often cancel."""
    roots, squares = np.sqrt(factors).astype(form.real_dtype), np.zeros(1)
    for seed in itertools.islice(seeds, _PROBES):
        probe = form.team.noise(source.size, source.dtype, seed, source.share)
        squares = squares + np.abs(multiply(roots * (probe + 2 * np.sign(probe)))).astype(np.float64) ** 2
    return squares


def _even(form: Form, source: Block, target: Block, factors: np.ndarray) -> np.ndarray:
    return np.full(target.size, _mean(form, source, factors))


def _loads(form: Form, edges: list[_Edge], factors: list[np.ndarray]) -> list[np.ndarray]:
    """The squared norms of the scaled rows and columns. Every operator counts alike, whatever its units."""
    loads = [np.zeros(block.size) for block in form.blocks]
    for edge in edges:
        for product, target, source in zip(edge.products, edge.ends, edge.ends[::-1], strict=True):
            load = factors[target] * product(factors[source])
            loads[target] += load / _geometric_mean(form, form.blocks[target], load)
    return loads


def _mean(form: Form, block: Block, values: np.ndarray) -> float:
    total, count = form.team.total(block.share * np.array([values.sum(), values.size]))
    return total / count if count else 0.0


def _geometric_mean(form: Form, block: Block, values: np.ndarray) -> float:
    return float(np.exp(_mean(form, block, np.log(values[values > 0]))))


def _spread(form: Form, block: Block, values: np.ndarray) -> float:
    """The ratio of the largest value to the least that is not zero."""
    present = values[values > 0] if block.share else values[:0]
    ends = np.array(form.team.gather((present.max(initial=0.0), present.min(initial=np.inf))))
    return float(ends[:, 0].max() / ends[:, 1].min())


def _admitted(form: Form, block: Block, factors: np.ndarray) -> np.ndarray:
    widest = 1e30 if form.real_dtype == np.float64 else 1e10
    factors = (factors / _geometric_mean(form, block, factors)).clip(1 / widest, widest)
    admitted = block.term.admissible_steps(factors)
    return np.ones(block.size) if admitted is None else admitted
