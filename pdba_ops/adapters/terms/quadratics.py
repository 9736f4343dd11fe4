"""Rules for least squares and other quadratic functions."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pyproximal
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, cg

from ... import maps
from ...arrays import EPS, noise, norm, ratio
from ...maps.assembly import as_dense
from ...terms import Zero
from ...terms.base import dot, double, where
from ...terms.misfits import Square
from ...terms.quadratics import MOST_DIAGONALISED, MatrixQuadratic, Quadratic, can_factorise, factorise
from .calculus import changed, tilted
from .held import Held, are_adjoint, describe_operator
from .registry import combined, data_dtype, entrywise, rule
from .site import PLAIN_NORM, Site, Summand, Traits

MOST_ENTRIES, MOST_NANOSECONDS = 3e7, 2e9  # of a matrix that has to be built
MOST_DENSE_ENTRIES = 1500**2
MOST_STEPS = 100


def _describe_l2(term: Any, name: str) -> Traits:
    if term.Op is None:
        return entrywise("sigma", "b", "q")(term, name)
    misfit = describe_operator(term.Op, name, Traits(dtype=data_dtype([term.b])))
    return combined(name, misfit, entrywise("q")(term, name))


@rule(pyproximal.L2, describe=_describe_l2)
def _l2(term: Any, site: Site) -> list[Summand]:
    slope = 0.0 if term.q is None else site.number(term.alpha, "alpha of L2") * site.data(term.q, "q of L2")
    if term.Op is not None and term.b is None:
        site.refuse("L2 ignores Op when b is missing. Pass b=np.zeros(Op.shape[0]), or leave Op out.")
    operator = None if term.Op is None else Held(term.Op, site, "Op of L2")
    image = operator.range if operator else site
    centre, missing = image.observed(0.0 if term.b is None else term.b, "b of L2")
    weight = image.weights(term.sigma, "sigma of L2")
    misfit = Square(
        image.size, image.dtype, weight if missing is None else where(missing, 0.0, weight), centre
    )
    summand = Summand(misfit, rank=PLAIN_NORM)
    if operator and (closed := _entrywise_misfit(misfit, operator)):
        summand = closed
    elif operator:
        summand = _expanded_misfit(misfit, operator) if site.one_prox else replace(summand, map=operator.map)
    return tilted([summand], slope, site)


def _entrywise_misfit(misfit: Square, operator: Held) -> Summand | None:
    """Return ``misfit(gains * x[indices])`` as a weighted square, if the operator is of that form."""
    site, picked = operator.site, operator.selection()
    if picked is None or operator.range.dtype != site.dtype:
        return None
    (indices, gains), b = picked, double(misfit.centre)
    weights, centre = np.zeros(site.size), np.zeros(site.size, np.result_type(gains, b))
    with np.errstate(over="ignore"):
        weights[indices] = misfit.weight * np.abs(gains) ** 2
        centre[indices] = ratio(b * (gains != 0), gains)
    limit = math.sqrt(np.finfo(site.dtype).max)
    if max(weights.max(), np.abs(centre).max()) > limit or np.any((gains != 0) & (np.abs(gains) < 1 / limit)):
        return None  # squaring or inverting these gains would leave the working range
    unreached = float(np.sum((gains == 0) * double(misfit.weight) * np.abs(b) ** 2))
    square = site.summand(
        Square, weights[0] if np.all(weights == weights[0]) else weights, centre, rank=PLAIN_NORM
    )
    return changed(square, constant=unreached / 2)


def _expanded_misfit(misfit: Square, operator: Held) -> Summand:
    """Return ``misfit(operator @ x)`` as one quadratic function of ``x``."""
    forward, weights = operator.double, np.full(misfit.size, misfit.weight, np.float64)
    weighted = (weights * misfit.centre).astype(forward.image)
    normal = maps.compose(forward.H, maps.compose(maps.diagonal(weights, forward.image), forward))
    form = _quadratic_form(normal, -forward.adjoint(weighted), operator)
    return changed(form, constant=dot(misfit.centre, weighted) / 2)


def _describe_quadratic(term: Any, name: str) -> Traits:
    linear = entrywise("b")(term, name)
    return linear if term.Op is None else combined(name, linear, describe_operator(term.Op, name, Traits()))


@rule(pyproximal.Quadratic, describe=_describe_quadratic)
def _quadratic(term: Any, site: Site) -> list[Summand]:
    constant = site.number(term.c, "c of Quadratic")
    # The default b is zero in the type of Op, which may be complex for a real unknown.
    given = term.b is not None and np.any(site.numbers(term.b, "b of Quadratic"))
    slope = site.data(term.b, "b of Quadratic") if given else 0.0
    if term.Op is None:
        return [changed(site.summand(Zero, rank=PLAIN_NORM), slope=slope, constant=constant)]
    operator = Held(term.Op, site, "Op of Quadratic")
    site.require_size(operator.range.size, "the adjoint of Op of Quadratic")
    if (picked := operator.selection()) and np.array_equal(picked[0], np.arange(site.size)):
        curvatures = picked[1].real.copy()
        _require_convex(curvatures, 0.0, site)
        return [changed(site.summand(Square, curvatures, rank=PLAIN_NORM), slope=slope, constant=constant)]
    wide = np.result_type(site.dtype, np.float64)
    form = _quadratic_form(operator.between(wide, wide), np.full(site.size, slope, wide), operator)
    return [changed(form, constant=constant)]


def _quadratic_form(form: maps.LinearMap, slope: np.ndarray, source: Held) -> Summand:
    """Return ``Re<x, form x> / 2 + Re<slope, x>``, which sees only the self-adjoint part."""
    site, eps = source.site, source.eps
    entries = min(MOST_ENTRIES, max(MOST_DENSE_ENTRIES, site.size**2 / 10))
    if form.array() is None and (form.matrix_entries > entries or form.matrix_cost > MOST_NANOSECONDS):
        symmetric = are_adjoint(form, form.forward, eps)
        if not (symmetric or are_adjoint(form, form.adjoint, eps)):
            site.refuse(
                "Op of Quadratic is not symmetric, and its rmatvec is not its adjoint. Correct one of them."
            )
        term = Quadratic(form, slope, site.dtype, site.name, symmetric)
        _require_convex_products(term, eps, site)
        return Summand(term)
    matrix = form.matrix()
    matrix = (matrix + matrix.T) / 2
    term = MatrixQuadratic(
        matrix.tocsr() if scipy.sparse.issparse(matrix) else matrix, slope, site.dtype, site.name
    )
    _require_convex_matrix(term, eps, site)
    if eps > EPS:
        term.clip_negative_curvature()
    return Summand(term)


def _require_convex(curvatures: np.ndarray, rounding: float, site: Site) -> None:
    if curvatures.min() < -rounding:
        site.refuse(
            f"Op of Quadratic has a negative eigenvalue of {curvatures.min():.3g} or less, so the function is not "
            "convex. Make Op positive semidefinite."
        )


def _require_convex_matrix(term: MatrixQuadratic, eps: float, site: Site) -> None:
    """Try a Cholesky factorisation, and look for an eigenvalue only if that fails."""
    used = np.flatnonzero(abs(term.operator).sum(axis=1))
    matrix = term.operator[used][:, used] if used.size < term.slope.size else term.operator
    sparse = scipy.sparse.issparse(matrix)
    rounding = 8 * math.sqrt(site.size) * eps * float(np.linalg.norm(matrix.data if sparse else matrix))
    factorable = used.size > 0 and can_factorise(matrix)
    if used.size == 0 or (factorable and factorise(matrix, np.full(used.size, rounding))):
        return
    if used.size <= MOST_DIAGONALISED:
        _require_convex(np.linalg.eigvalsh(as_dense(matrix)), rounding, site)
        return
    _require_convex_products(term, eps, site)
    if factorable:
        site.refuse(
            "Op of Quadratic has a negative eigenvalue, so it is not convex. Make Op positive semidefinite."
        )


def _require_convex_products(term: Quadratic, eps: float, site: Site) -> None:
    """Conjugate gradients come to a direction of negative curvature as soon as their Krylov space holds one."""
    start = noise(term.slope.size, term.slope.dtype, 2)
    image = term.multiply(start)
    rounding = 10 * MOST_STEPS * eps * norm(term.multiply(image)) / (norm(image) or 1)

    def product(direction: np.ndarray) -> np.ndarray:
        image = term.multiply(direction)
        _require_convex(np.array(direction @ image / (direction @ direction)), rounding, site)
        return image + 2 * rounding * direction

    if rounding:
        cg(
            LinearOperator((start.size, start.size), product, dtype=float),
            start,
            rtol=eps,
            maxiter=MOST_STEPS,
        )
