"""The rule for linear equations: an exact projection where one is affordable."""

from typing import Any

import numpy as np
import pyproximal
from pyproximal import projection

from pdba_ops.model.pieces import Piece, Traits
from pdba_ops.model.policy import _stock
from pdba_ops.model.policy._linear import LinearMap, describe_operator, selection
from pdba_ops.model.policy._registry import always, data_dtype, entrywise, rule
from pdba_ops.model.policy._site import Site
from pdba_ops.model.policy.proxes.sets import AffineSubspace, FixedEntries
from pdba_ops.prox import Equals
from pdba_ops.prox._arrays import as_double, ratio

# Up to a second or two of factorising, and a few milliseconds a projection.
MAX_FACTORISED_ENTRIES = 2_000_000


def _describe(term: Any, name: str) -> Traits:
    return describe_operator(term.Op, name, Traits(dtype=data_dtype([term.b])))


@rule(pyproximal.AffineSet, projection.AffineSetProj, describe=_describe)
def _affine_set(term: Any, site: Site) -> list[Piece]:
    cache = getattr(term, "affine", term)
    site.require_unchanged("b of AffineSet", term.b, cache.b)
    return solutions(term.Op, term.b, site)


@rule(Equals, describe=entrywise("b"), is_exact=always)
def _equals(term: Any, site: Site) -> list[Piece]:
    return [Piece(Equals(site.data(term.b, "b of Equals")))]


def solutions(operator: Any, b: Any, site: Site) -> list[Piece]:
    """Return the indicator of ``operator @ x = b``."""
    equations = LinearMap(operator, site, "Op of AffineSet")
    levels = equations.range.full(b, "b of AffineSet")
    picked = selection(operator)
    if picked and equations.range.dtype == site.dtype:
        return [Piece(_fixed_entries(*picked, levels, site))]
    if equations.matrix is not None and levels.size * site.size <= MAX_FACTORISED_ENTRIES:
        eps = max(equations.eps, float(np.finfo(np.result_type(np.asarray(b), 1.0)).eps))
        return [Piece(_subspace(equations.dense(), as_double(levels), eps, site))]
    return [Piece(Equals(levels), operator)]


def _refuse_inconsistent(site: Site) -> None:
    site.refuse(
        "the equations of AffineSet contradict each other, so no x meets them. "
        "Remove the conflicting rows, or fit them with L2(Op=Op, b=b)."
    )


def _fixed_entries(indices: np.ndarray, gains: np.ndarray, levels: np.ndarray, site: Site) -> Any:
    binding = gains != 0
    if levels[~binding].any():
        _refuse_inconsistent(site)
    indices, entries = indices[binding], levels[binding] / gains[binding]
    if site.is_complex:
        return FixedEntries(indices, entries)
    lower, upper = np.full(site.size, -np.inf), np.full(site.size, np.inf)
    lower[indices] = upper[indices] = entries
    return _stock.box(site, lower, upper)


def _subspace(matrix: np.ndarray, levels: np.ndarray, eps: float, site: Site) -> AffineSubspace:
    # With unit rows, the units of one equation cannot hide another.
    lengths = np.linalg.norm(matrix, axis=1)
    if levels[lengths == 0].any():
        _refuse_inconsistent(site)
    matrix, levels = ratio(matrix, lengths[:, None]), ratio(levels, lengths)
    if matrix.dtype.kind == "c" and not site.is_complex:
        matrix, levels = np.vstack([matrix.real, matrix.imag]), np.concatenate([levels.real, levels.imag])
    left, singular_values, rows = np.linalg.svd(matrix, full_matrices=False)
    rounding = max(2 * eps, max(matrix.shape) * float(np.finfo(np.float64).eps)) * singular_values[0]
    kept = singular_values > rounding
    rows, coordinates = rows[kept], (levels @ left[:, kept].conj()) / singular_values[kept]
    nearest = coordinates @ rows.conj()
    # b is often a product with some much longer solution, whose rounding it carries.
    if np.linalg.norm(matrix @ nearest - levels) > 100 * rounding * np.linalg.norm(nearest):
        _refuse_inconsistent(site)
    return AffineSubspace(rows, coordinates)
