"""Rules for least squares and other quadratic functions."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pylops
import pyproximal
from scipy.linalg import eigvalsh_tridiagonal

from pdba_ops.model.pieces import Piece, Traits
from pdba_ops.model.policy import _stock
from pdba_ops.model.policy._calculus import plus_constant, tilted
from pdba_ops.model.policy._linear import LinearMap, describe_operator, probe, products_agree, selection
from pdba_ops.model.policy._registry import combined, data_dtype, entrywise, flat, rule
from pdba_ops.model.policy._site import Site
from pdba_ops.model.policy.proxes.quadratics import DenseQuadratic, MatrixFreeQuadratic
from pdba_ops.prox._arrays import as_double, ratio

MAX_DIAGONALISED = 1500  # unknowns of an explicit matrix: about a second
MAX_DENSIFIED = 200  # unknowns of any other operator: the products of a few iterative proxes
LANCZOS_STEPS = 100


def _describe_l2(term: Any, name: str) -> Traits:
    if term.Op is None:
        return entrywise("sigma", "b", "q")(term, name)
    misfit = describe_operator(term.Op, name, Traits(dtype=data_dtype([term.b])))
    return combined(name, misfit, entrywise("q")(term, name))


@rule(
    pyproximal.L2,
    describe=_describe_l2,
    is_exact=lambda term, site: term.Op is None and flat("sigma", "b", "q")(term, site),
)
def _l2(term: Any, site: Site) -> list[Piece]:
    slope = 0.0 if term.q is None else site.number(term.alpha, "alpha of L2") * site.data(term.q, "q of L2")
    if term.Op is None:
        return tilted([Piece(_stock.l2(site, term.sigma, term.b))], slope, site)
    if term.b is None:
        site.refuse("L2 ignores Op when b is missing. Pass b=np.zeros(Op.shape[0]), or leave Op out.")
    operator = LinearMap(term.Op, site, "Op of L2")
    misfit = _stock.l2(operator.range, term.sigma, term.b)
    if (closed := _entrywise_misfit(misfit, operator)) is not None:
        return tilted([Piece(closed)], slope, site)
    if site.one_prox:
        return tilted([Piece(_expanded_misfit(misfit, operator))], slope, site)
    return tilted([Piece(misfit, term.Op)], slope, site)


def _entrywise_misfit(misfit: Any, operator: LinearMap) -> Any:
    """Return ``misfit(gains * x[indices])`` as a weighted L2, if the operator is of that form."""
    site, picked = operator.site, selection(operator.operator)
    if picked is None or operator.range.dtype != site.dtype:
        return None
    indices, gains = picked[0], as_double(picked[1])
    weights, centre = np.zeros(site.size), np.zeros(site.size, np.result_type(gains, misfit.b))
    with np.errstate(over="ignore"):
        weights[indices] = misfit.sigma * np.abs(gains) ** 2
        centre[indices] = ratio(misfit.b * (gains != 0), gains)
    limit = math.sqrt(np.finfo(site.dtype).max)
    if max(weights.max(), np.abs(centre).max()) > limit or np.any((gains != 0) & (np.abs(gains) < 1 / limit)):
        return None  # squaring or inverting these gains would leave the working range
    unreached = float(np.sum((gains == 0) * misfit.sigma * np.abs(as_double(np.asarray(misfit.b))) ** 2))
    uniform = np.all(weights == weights[0])
    return _stock.l2(site, weights[0] if uniform else weights, centre, constant=unreached / 2)


def _expanded_misfit(misfit: Any, operator: LinearMap) -> Any:
    """Return ``misfit(operator @ x)`` as one quadratic function of ``x``."""
    site, pull = operator.site, misfit.sigma * operator.range.full(misfit.b, "b of L2")
    normal = pylops.FunctionOperator(
        lambda x: operator.adjoint(misfit.sigma * operator.forward(x)), site.size, dtype=site.dtype
    )
    normal.clinear = operator.clinear
    function = _quadratic_form(LinearMap(normal, site), -operator.adjoint(pull))
    return plus_constant(function, _stock.inner(misfit.b, pull, pull.size) / 2)


def _describe_quadratic(term: Any, name: str) -> Traits:
    linear = entrywise("b")(term, name)
    return linear if term.Op is None else combined(name, linear, describe_operator(term.Op, name, Traits()))


@rule(pyproximal.Quadratic, describe=_describe_quadratic, is_exact=lambda term, site: term.Op is None)
def _quadratic(term: Any, site: Site) -> list[Piece]:
    constant = site.number(term.c, "c of Quadratic")
    # The default b is zero in the type of Op, which may be complex for a real unknown.
    slope = site.full(term.b if term.b is not None and np.any(term.b) else 0.0, "b of Quadratic")
    if term.Op is None:
        return [Piece(_stock.l2(site, 0.0, slope=slope, constant=constant))]
    operator = LinearMap(term.Op, site, "Op of Quadratic")
    picked = selection(term.Op)
    if picked and np.array_equal(picked[0], np.arange(site.size)):
        curvatures = picked[1].real
        _require_convex(curvatures, 0.0, site)
        return [Piece(_stock.l2(site, curvatures, slope=slope, constant=constant))]
    return [Piece(plus_constant(_quadratic_form(operator, as_double(slope)), constant))]


def _quadratic_form(operator: LinearMap, slope: np.ndarray) -> Any:
    """Return ``Re<x, operator x> / 2 + Re<slope, x>``, which sees only the self-adjoint part."""
    site = operator.site
    eps = operator.eps
    small = site.size <= (MAX_DENSIFIED if operator.matrix is None else MAX_DIAGONALISED)
    if small and (operator.clinear or not site.is_complex):
        matrix = operator.dense() if site.is_complex else operator.dense().real
        curvatures, axes = np.linalg.eigh((matrix + matrix.conj().T) / 2)
        _require_convex(curvatures, 8 * math.sqrt(site.size) * eps * np.linalg.norm(matrix), site)
        return DenseQuadratic(curvatures, axes, slope)
    multiply = _self_adjoint_part(operator)
    curvatures = _ritz_values(multiply, site)
    _require_convex(curvatures, 10 * LANCZOS_STEPS * eps * np.abs(curvatures).max(), site)
    return MatrixFreeQuadratic(multiply, slope, site)


def _require_convex(curvatures: np.ndarray, rounding: float, site: Site) -> None:
    if curvatures.min() < -rounding:
        site.refuse(
            f"Op of Quadratic has the negative eigenvalue {curvatures.min():.3g}, so the function is not "
            "convex. Make Op positive semidefinite."
        )


def _self_adjoint_part(operator: LinearMap) -> Callable[[np.ndarray], np.ndarray]:
    site = operator.site

    def forward(x: np.ndarray) -> np.ndarray:
        image = operator.forward(x)
        return image if site.is_complex else image.real

    first, second = probe(site, 0), probe(site, 1)
    if products_agree(forward(first), second, first, forward(second), operator.eps):
        return forward
    if not operator.has_true_adjoint():
        site.refuse(
            "Op of Quadratic is not symmetric, and its rmatvec is not its adjoint. Correct one of them."
        )
    return lambda x: (forward(x) + operator.adjoint(x)) / 2


def _ritz_values(multiply: Callable[[np.ndarray], np.ndarray], site: Site) -> np.ndarray:
    """Return Lanczos estimates of eigenvalues, all of which lie within the true spectrum."""
    current = probe(site, 2)
    current, previous = current / np.linalg.norm(current), np.zeros_like(current)
    diagonal: list[float] = []
    couplings = [0.0]
    for _ in range(LANCZOS_STEPS):
        image = multiply(current) - couplings[-1] * previous
        diagonal.append(np.vdot(current, image).real)
        image = image - diagonal[-1] * current
        couplings.append(float(np.linalg.norm(image)))
        if couplings[-1] <= math.sqrt(site.eps) * np.abs(diagonal).max():
            break
        previous, current = current, image / couplings[-1]
    return eigvalsh_tridiagonal(np.array(diagonal), np.array(couplings[1:-1]))
