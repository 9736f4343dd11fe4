"""The rule for linear equations: an exact projection where one is affordable."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyproximal
from pyproximal import projection

from ... import prox
from ...arrays import EPS, as_double, ratio
from ...maps.assembly import as_dense
from ...terms import Equals
from ...terms.sets import AffineSubspace
from .calculus import without
from .held import Held, describe_operator
from .registry import data_dtype, entrywise, rule
from .site import Site, Summand, Traits

# Up to a second or two of factorising, and a few milliseconds a projection.
MAX_FACTORISED_ENTRIES = 2_000_000


def _describe(term: Any, name: str) -> Traits:
    return describe_operator(term.Op, name, Traits(dtype=data_dtype([term.b])))


@rule(pyproximal.AffineSet, projection.AffineSetProj, describe=_describe)
def _affine_set(term: Any, site: Site) -> list[Summand]:
    cache = getattr(term, "affine", term)
    site.require_unchanged("b of AffineSet", term.b, cache.b)
    return solutions(term.Op, term.b, site)


@rule(prox.Equals, describe=entrywise("b"))
def _equals(term: Any, site: Site) -> list[Summand]:
    b, missing = site.observed(
        term.b if term.missing is None else np.ma.array(term.b, mask=term.missing), "b of Equals"
    )
    return [without(site.summand(Equals, b), missing, site)]


def solutions(operator: Any, b: Any, site: Site) -> list[Summand]:
    """Return the indicator of ``operator @ x = b``."""
    equations = Held(operator, site, "Op of AffineSet")
    image = equations.range
    levels, missing = image.observed(b, "b of AffineSet")
    if missing is not None and missing.all():
        return []
    rows = slice(None) if missing is None else ~missing
    stated = as_double(np.broadcast_to(levels, image.size))[rows]
    if (picked := equations.selection()) and image.dtype == site.dtype:
        return [_fixed_entries(picked[0][rows], picked[1][rows], stated, site)]
    if image.size * site.size <= MAX_FACTORISED_ENTRIES and equations.array is not None:
        eps = max(equations.eps, float(np.finfo(np.result_type(np.asarray(b), 1.0)).eps))
        return [_subspace(as_double(as_dense(equations.array))[rows], stated, eps, site)]
    return [replace(without(image.summand(Equals, levels), missing, image), map=equations.map)]


def _refuse_inconsistent(site: Site) -> None:
    site.refuse(
        "the equations of AffineSet contradict each other, so no x meets them. "
        "Remove the conflicting rows, or fit them with L2(Op=Op, b=b)."
    )


def _fixed_entries(indices: np.ndarray, gains: np.ndarray, levels: np.ndarray, site: Site) -> Summand:
    binding = gains != 0
    if levels[~binding].any():
        _refuse_inconsistent(site)
    entries, free = np.zeros(site.size, np.result_type(levels, gains)), np.ones(site.size, bool)
    entries[indices[binding]], free[indices[binding]] = levels[binding] / gains[binding], False
    return without(site.summand(Equals, entries), free, site)


def _subspace(matrix: np.ndarray, levels: np.ndarray, eps: float, site: Site) -> Summand:
    # With unit rows, the units of one equation cannot hide another.
    lengths = np.linalg.norm(matrix, axis=1)
    if levels[lengths == 0].any():
        _refuse_inconsistent(site)
    matrix, levels = ratio(matrix, lengths[:, None]), ratio(levels, lengths)
    if matrix.dtype.kind == "c" and not site.is_complex:
        matrix, levels = np.vstack([matrix.real, matrix.imag]), np.concatenate([levels.real, levels.imag])
    left, singular_values, rows = np.linalg.svd(matrix, full_matrices=False)
    rounding = max(2 * eps, max(matrix.shape) * EPS) * singular_values[0]
    kept = singular_values > rounding
    rows, coordinates = rows[kept], (levels @ left[:, kept].conj()) / singular_values[kept]
    nearest = coordinates @ rows.conj()
    # b is often a product with some much longer solution, whose rounding it carries.
    if np.linalg.norm(matrix @ nearest - levels) > 100 * rounding * np.linalg.norm(nearest):
        _refuse_inconsistent(site)
    return site.summand(AffineSubspace, rows, coordinates)
