"""Operators held inside terms: their products, and the structure that gives a closed form."""

from dataclasses import replace
from typing import Any

import numpy as np
import pylops
import scipy.sparse
from pylops.linearoperator import _ScaledLinearOperator

from pdba_ops.arrays import is_single, noise, working_dtype
from pdba_ops.model.operator_checks import observe, refuse_boolean_masks
from pdba_ops.model.operators import Matrix, Operator, as_operator, declared_dtype, is_plain
from pdba_ops.model.pieces import Traits
from pdba_ops.model.policy._site import Site
from pdba_ops.prox._arrays import as_double


def selection(operator: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """Return distinct ``indices`` and ``gains`` with ``operator @ x = gains * x[indices]``, if evident."""
    if is_plain(operator, _ScaledLinearOperator) and (unscaled := selection(operator.args[0])):
        return unscaled[0], operator.args[1] * unscaled[1]
    rows, columns = operator.shape
    if is_plain(operator, pylops.Diagonal):
        return np.arange(columns), np.broadcast_to(operator.diag, operator.dims).ravel()
    if is_plain(operator, pylops.Identity) and rows <= columns:
        kept = tuple(map(slice, operator.dimsd))
        return np.arange(columns).reshape(operator.dims)[kept].ravel(), np.ones(rows)
    if is_plain(operator, pylops.Restriction) and not operator.repeated:
        picked = np.arange(columns).reshape(operator.dims).take(operator.iava, operator.axis)
        return picked.ravel(), np.ones(rows)
    return None


def describe_operator(operator: Any, name: str, image: Traits) -> Traits:
    """Return what ``operator``, and the traits of a term behind it, say about its domain."""
    source = as_operator(operator, f"{name}: its operator")
    entries = source.diag if is_plain(source, pylops.Diagonal) else source
    data = [image.dtype, declared_dtype(entries) if type(entries) in (Matrix, np.ndarray) else None]
    floating = [dtype for dtype in data if dtype is not None and dtype.kind in "fc"]
    is_complex = any(dtype.kind == "c" for dtype in [*floating, declared_dtype(source)])
    if is_complex and not getattr(source, "clinear", True):
        # A real FFT is declared complex, although it takes real vectors.
        is_complex = np.iscomplexobj(source.rmatvec(np.zeros(source.shape[0], complex)))
    single = all(map(is_single, floating or [declared_dtype(source)]))
    dtype = working_dtype(single, is_complex) if floating or is_complex else None
    return Traits(int(source.shape[1]), dtype, image.real_only and not is_complex)


class LinearMap:
    """An operator on the vector of ``site``, applied in double precision; ``range`` is its results' site."""

    def __init__(self, operator: Any, site: Site, what: str = "its operator") -> None:
        label = f"{site.name}: {what}"
        source = as_operator(operator, label)
        site.require_size(int(source.shape[1]), what)
        refuse_boolean_masks(source, label)
        self.operator, self.site = operator, site
        self.matrix = source.matrix if type(source) is Matrix else None
        self.clinear = getattr(source, "clinear", True)
        if picked := selection(source):
            takes_complex = site.numbers(picked[1], what).dtype.kind == "c"
            self.rounds_to_single = False
        else:
            takes_complex, _, self.rounds_to_single, _ = observe(source, label, False)
        dtype = site.complex_dtype if takes_complex or declared_dtype(source).kind == "c" else site.dtype
        self.range = replace(site, size=int(source.shape[0]), dtype=dtype, shape=None)
        single = self.rounds_to_single or (self.matrix is not None and is_single(self.matrix.dtype))
        self.eps = float(np.finfo(np.float32).eps) if single else site.eps
        domain, image = (working_dtype(False, each.is_complex) for each in (site, self.range))
        self._products = Operator(source, label, domain, image, takes_complex)

    def forward(self, x: np.ndarray) -> np.ndarray:
        return self._products.forward(as_double(x)).copy()

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._products.adjoint(y.astype(self._products.image, copy=False)).copy()

    def dense(self) -> np.ndarray:
        if self.matrix is None:
            return np.stack([self.forward(unit) for unit in np.eye(self.site.size)], axis=1)
        matrix = self.matrix.toarray() if scipy.sparse.issparse(self.matrix) else self.matrix
        return as_double(matrix)

    def has_true_adjoint(self) -> bool:
        x, y = probe(self.site, 0), probe(self.range, 1)
        return products_agree(self.forward(x), y, x, self.adjoint(y), self.eps)

    def frame_bound(self) -> float | None:
        """Return ``c > 0`` if this operator times its adjoint is ``c I`` to rounding."""
        y = probe(self.range, 1)
        image = self.forward(self.adjoint(y))
        bound = float(np.vdot(y, image).real / np.vdot(y, y).real)
        tight = np.linalg.norm(image - bound * y) < 32 * self.site.eps * bound * np.linalg.norm(y)
        return bound if tight and self.has_true_adjoint() else None


def probe(site: Site, seed: int) -> np.ndarray:
    return noise(site.size, working_dtype(False, site.is_complex), seed=seed)


def products_agree(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray, eps: float) -> bool:
    """Return whether ``Re<a, b> = Re<c, d>`` to rounding."""
    scale = np.linalg.norm(a * b) + np.linalg.norm(c * d)
    return bool(abs(np.vdot(a, b).real - np.vdot(c, d).real) <= 256 * eps * scale)


def compose(outer: Any, inner: LinearMap) -> Any:
    """Return ``outer @ inner``, safe for any mix of real and complex; None is the identity."""
    if outer is None:
        return inner.operator
    last = LinearMap(outer, inner.range)
    single = inner.rounds_to_single or last.rounds_to_single
    product = pylops.FunctionOperator(
        lambda x: last.forward(inner.forward(x)),
        lambda y: inner.adjoint(last.adjoint(y)),
        last.range.size,
        inner.site.size,
        dtype=working_dtype(single, last.range.is_complex),
    )
    product.clinear = inner.clinear and last.clinear and inner.site.is_complex == last.range.is_complex
    return product
