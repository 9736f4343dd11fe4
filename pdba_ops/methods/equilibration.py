"""Factors on the step of each entry that bring an operator's rows, and its columns, to one size.

With factors ``E`` a method behaves as it would with scalar steps on ``E_rows^(1/2) L E_columns^(1/2)``.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..maps.base import LinearMap
from ..model.form import Block, Form

Factors = list[np.ndarray | None]
Product = Callable[[np.ndarray], np.ndarray]

_PASSES, _PROBED_PASSES, _PROBES = 10, 3, 6
# One step serves a block whose squared norms lie within this ratio. Probes alone scatter them more widely.
_NARROW, _NARROW_IF_PROBED = 50.0, 2000.0


def is_known(form: Form) -> bool:
    """Whether `equilibrate` can do its work without probing."""
    return all(link.map.is_uniform or link.map.magnitudes(2) is not None for link in form.links)


def equilibrate(form: Form, probe: bool = False) -> Factors:
    """The factors of each block, or None where one step serves.

    This is Ruiz's scaling in the 2-norm. An operator that does not know its entries counts as uniform,
    unless it may be probed with random signs.
    """
    nothing: Factors = [None] * len(form.blocks)
    edges = _edges(form, probe) if not form.is_uniform else []
    if not any(edge.is_uneven for edge in edges):
        return nothing
    narrow = _NARROW_IF_PROBED if probe else _NARROW
    factors = [np.ones(block.size) for block in form.blocks]
    for number in range(_PROBED_PASSES if probe else _PASSES):
        loads = _loads(form, edges, factors)
        if number == 0 and all(
            _spread(form, *each) < narrow for each in zip(form.blocks, loads, strict=True)
        ):
            return nothing
        for index, (block, load) in enumerate(zip(form.blocks, loads, strict=True)):
            # The last pass settles the columns, since a short column is an unknown that hardly moves.
            power = (
                1.0
                if number == (_PROBED_PASSES if probe else _PASSES) - 1 and index < len(form.primal)
                else 0.5
            )
            factors[index] = _admitted(form, block, factors[index] / np.where(load > 0, load, 1.0) ** power)
    return [
        each.astype(form.real_dtype) if _spread(form, block, each) > 4 else None
        for block, each in zip(form.blocks, factors, strict=True)
    ]


class _Edge:
    """The squared entries of the map from one block to another, as products."""

    def __init__(self, form: Form, primal: int, dual: int, whole: LinearMap, probe: bool) -> None:
        self.ends = dual, primal
        squares = whole.magnitudes(2)
        self.is_uneven = not whole.is_uniform and (squares is not None or probe)
        rows, columns = form.blocks[dual], form.blocks[primal]
        self.products: tuple[Product, Product]
        if squares is not None:
            self.products = (
                partial(_product, squares.forward, squares.domain),
                partial(_product, squares.adjoint, squares.image),
            )
        elif self.is_uneven:
            self.products = (
                partial(_probed, form, whole.forward, columns),
                partial(_probed, form, whole.adjoint, rows),
            )
        else:
            self.products = partial(_even, form, columns, rows), partial(_even, form, rows, columns)


def _edges(form: Form, probe: bool) -> list[_Edge]:
    count = len(form.primal)
    for link in form.links if probe else ():
        if not link.map.is_uniform and link.map.magnitudes(2) is None:
            link.n_matvec += _PROBES * _PROBED_PASSES * len(link.branches)
            link.n_rmatvec += _PROBES * _PROBED_PASSES * len(link.branches)
    return [
        _Edge(form, link.primal, count + branch.dual, link.into(branch), probe)
        for link in form.links
        for branch in link.branches
    ]


def _product(multiply: Product, dtype: np.dtype, factors: np.ndarray) -> np.ndarray:
    return np.array(multiply(factors.astype(dtype, copy=False)), np.float64)


def _probed(form: Form, multiply: Product, source: Block, factors: np.ndarray) -> np.ndarray:
    signs = (
        np.sign(form.team.noise(source.size, source.dtype, 20 + k, source.share)) for k in range(_PROBES)
    )
    roots = np.sqrt(factors).astype(form.real_dtype)
    return np.add.reduce([np.abs(multiply(roots * each)).astype(np.float64) ** 2 for each in signs])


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
