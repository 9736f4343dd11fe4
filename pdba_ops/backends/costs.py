"""What has a kernel, and what an iteration costs, counted from sizes in nanoseconds on a nominal core."""

import os
import sys
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..maps.bands import Band, Dense, Picks, Sparse
from ..model.form import Block, Form, Link

# Above this many entries BLAS, with its threads, multiplies faster than a kernel does.
_LARGEST_DENSE = 400_000

# For an iteration, a block and a real.
_NUMPY = 2_500.0, 3_500.0, 5.0
_KERNELS = 500.0, 100.0, 1.8
# Around a prox or a product that has no kernel, and for each real of such a prox.
_LAUNCHES, _PROX = 8_000.0, 2.0
# For each stored number, in a product and its adjoint.
_BAND, _DENSE, _SPARSE = 0.3, 0.25, 1.4
# For each real of the formulas that take much longer than a pass: in NumPy, and in kernels.
_SLOW_FORMULAS = {"logistic": (220.0, 25.0), "poisson": (18.0, 7.0)}


def can_compile() -> bool:
    """Whether numba compiles, as far as can be told without importing it. If not, NumPy stands in."""
    if (numba := sys.modules.get("numba")) is not None:
        return not numba.config.DISABLE_JIT
    return os.environ.get("NUMBA_DISABLE_JIT", "0").strip() in ("", "0")


def link_bands(link: Link) -> list[list[Any]] | None:
    """The bands of each branch of a link, or None if its products are left to its map."""
    found = []
    for branch in link.branches:
        bands = link.into(branch).bands()
        if bands is None or any(map(_is_too_large, bands)):
            return None
        found.append(bands)
    return found


def _is_too_large(band: Any) -> bool:
    if isinstance(band, Sparse):
        return max(band.csr.nnz, *band.csr.shape) >= 2**31  # the kernels' indices have 32 bits
    if isinstance(band, Picks):
        return band.rows.dtype != np.uint32
    return isinstance(band, Dense) and band.array.size > _LARGEST_DENSE


def has_kernels(form: Form) -> bool:
    """Whether every term and every map has a kernel."""
    terms = all(block.term.kernel() is not None for block in form.blocks)
    return terms and all(link_bands(link) is not None for link in form.links)


def _bands_cost(bands: Iterable[Any]) -> float:
    """A product with these bands and one with their adjoints."""
    total = 0.0
    for band in bands:
        if isinstance(band, Dense):
            total += _DENSE * band.array.size
        elif isinstance(band, Sparse):
            total += _SPARSE * band.csr.nnz
        else:
            total += _BAND * band.length if isinstance(band, Band) else _SPARSE * band.rows.size
    return total


def cost(form: Form, name: str) -> float:
    """One cut and one relaxation on the backend of that name. A prox counts as a few passes over its block."""
    compiled = name == "compiled" and can_compile()
    once, a_block, a_real = _KERNELS if compiled else _NUMPY
    total = once + a_block * len(form.blocks) + a_real * form.length
    for link in form.links:
        bands = link_bands(link) if compiled else None
        total += compiled * _LAUNCHES + _map_cost(link) if bands is None else sum(map(_bands_cost, bands))
    return total + sum(_prox_cost(block, compiled) for block in form.blocks)


def _map_cost(link: Link) -> float:
    return link.map.cost + sum(branch.inner.cost for branch in link.branches if branch.inner is not None)


def _prox_cost(block: Block, compiled: bool) -> float:
    parts, passes = block.term.kernel(), _PROX * (block.span.stop - block.span.start)
    if parts is None:
        return compiled * _LAUNCHES + passes
    slow = [(part, _SLOW_FORMULAS[formula.name]) for part, formula in parts if formula.name in _SLOW_FORMULAS]
    return (not compiled) * passes + sum((part.stop - part.start) * each[compiled] for part, each in slow)
