"""Anisotropic TV of real data by exact solves along each axis in turn, with Nesterov's momentum.

The dual problem has a block ``D* y`` for each axis. With the last block minimised exactly, what remains is
smooth in the others, so they take accelerated projected gradient steps. Each projection is a 1-D prox.
"""

import numpy as np

from ..arrays import inner
from ..prox import TV1D
from ._gap import Gap, Progress, half_square
from ._grid import behind
from ._norms import Norm


def axis_terms(norm: Norm) -> list[TV1D]:
    """The terms that add up to a `Magnitudes`, with the heaviest last."""
    grid, terms = norm.grid, []
    for axis, weight, step in zip(grid.axes, norm.weights, grid.spacing, strict=True):
        if weight.any():
            each = np.broadcast_to(weight, grid.dims)[behind(axis)] if weight.ndim else weight
            terms.append(TV1D(each / step, grid.dims, axis))
    return sorted(terms, key=lambda term: term.weight.max())


def alternate(terms: list[TV1D], data: np.ndarray, niter: int) -> Progress:
    """Iterate on two terms or more."""
    *others, last = terms
    duals = np.zeros((len(others), *data.shape))
    leads, age = duals.copy(), 0
    for _ in range(niter):
        rest = data - _total(leads)
        x = last.prox(rest, 1.0)
        moved = leads + (x if len(others) == 1 else x / len(others))
        for term, dual in zip(others, moved, strict=True):
            dual -= term.prox(dual, 1.0)
        step = np.subtract(moved, leads, out=leads)
        penalty = sum(term(x) for term in others)
        # The last term is at its own optimum: it has no slack, and its value is an inner product.
        rest -= x
        objective = half_square(x - data) + penalty + inner(rest.ravel(), x.ravel())
        yield x, Gap(penalty - inner(_total(moved).ravel(), x.ravel()), half_square(_total(step)), objective)
        momentum = np.subtract(moved, duals, out=duals)
        age = age + 1 if inner(step.ravel(), momentum.ravel()) > 0 else 1
        momentum *= (age - 1) / (age + 2)
        duals, leads = moved, np.add(moved, momentum, out=momentum)


def _total(blocks: np.ndarray) -> np.ndarray:
    return blocks[0] if len(blocks) == 1 else blocks.sum(axis=0)
