"""The weights and the steps of a balanced run, from a rough solution. They scale with the problem's units."""

import math
from typing import NamedTuple

import numpy as np

from ..backends import Backend
from .equilibration import Factors
from .lengths import Ruler
from .linear_systems import on_reals
from .scales import Scales, find_scales

# A change of a dual block by this share of its size counts as much as the whole primal distance.
_WEIGHT = 0.3
# The same where the duals start at a solution, so that they have no error to make up for.
_WEIGHT_IF_EXACT = 0.1
# An idle constraint has no dual, yet may shape the minimisers. It gets this share of the others' gradient.
_LEAST_SHARE = 0.1
# Duals count as at least this share of the weakest term's slope, and the distance as this share of the data's.
_LEAST_SLOPE, _LEAST_DISTANCE = 1e-6, 1e-3


class Balance(NamedTuple):
    """``steps`` has a number for each block, which the factors of ``scales`` spread over its entries."""

    scales: Scales
    steps: np.ndarray
    weights: np.ndarray  # for each real, 1 on the unknowns
    least_distance: float


def find_balance(backend: Backend, rough: Scales, origin: np.ndarray, is_exact: bool) -> Balance:
    """Balance the way from ``origin`` to the output of ``backend``, which ``is_exact`` if it has many digits."""
    form, count, output = backend.form, len(backend.form.primal), backend.output
    # The primal norm must stay plain, and steps by entry that do not match the norm give shallow cuts.
    factors: Factors = [None] * count + rough.factors[count:]
    scales = rough
    if any(each is not None for each in rough.factors[:count]):
        scales = find_scales(backend, factors, output)
    ruler, graph = Ruler(backend, factors), scales.graph

    whole, slopes = float(np.linalg.norm(scales.length[:count])), scales.weakest / scales.length
    moves = [ruler.length(i, block.view(output) - block.view(origin)) for i, block in enumerate(form.primal)]
    distance = max(math.hypot(*moves), _LEAST_DISTANCE * whole)
    duals = [ruler.steepness(j, block.view(output)) for j, block in enumerate(form.dual, count)]
    # How far each unknown has to go, and how large each dual block is, kept away from zero.
    least_moves = scales.length[:count] * (distance / whole)
    least_duals = max(_LEAST_SLOPE, 100 * form.eps) * slopes[count:] * min(distance / whole, 1.0)
    sizes = np.concatenate([np.maximum(moves, least_moves), np.maximum(duals, least_duals)])
    shares = graph.over_edges(np.minimum, graph.load(sizes)[graph.tails] / graph.norms, np.inf)
    sizes[count:] = np.maximum(sizes, _LEAST_SHARE * np.where(shares < np.inf, shares, 0.0))[count:]

    # By Schur's test these steps have tau sigma |L|^2 <= 1. Nothing limits a block that no operator touches.
    load = graph.load(sizes)
    steps = sizes / np.where(load > 0, load, np.concatenate([slopes[:count], scales.length[count:]]))
    weight = (_WEIGHT_IF_EXACT if is_exact else _WEIGHT) / distance
    by_block = [1.0 if j < count else weight * sizes[j] / ruler.unit(j) for j in range(len(form.blocks))]
    weights = on_reals(form.blocks, by_block).astype(form.real_dtype, copy=False)
    return Balance(scales, steps, weights, _LEAST_DISTANCE * whole)
