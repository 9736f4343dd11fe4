"""Operators held inside terms, and the structure that gives such a term a closed form."""

from functools import cached_property
from typing import Any

import numpy as np
import pylops

from ...arrays import is_single, noise, working_dtype
from ...maps import LinearMap
from .. import operators
from .site import Site, Traits

_SINGLE_EPS = float(np.finfo(np.float32).eps)


def describe_operator(operator: Any, name: str, image: Traits) -> Traits:
    """Return what ``operator``, and the traits of a term behind it, say about its domain."""
    found = operators.describe(operator, f"{name}: its operator")
    # An array's dtype is that of data, whereas a declared one is often just the default.
    entries = operator.diag.dtype if type(operator) is pylops.Diagonal else None
    data = [image.dtype, found.dtype if _is_matrix(operator) else entries]
    floating = [dtype for dtype in data if dtype is not None and dtype.kind in "fc"]
    is_complex = found.complex_domain
    if is_complex is None:
        is_complex = any(dtype.kind == "c" for dtype in [*floating, found.dtype])
    single = all(map(is_single, floating or [found.dtype]))
    dtype = working_dtype(single, is_complex) if floating or is_complex else None
    return Traits(int(found.shape[1]), dtype, image.real_only and not is_complex, has_operator=True)


def _is_matrix(operator: Any) -> bool:
    if type(operator) is pylops.LinearOperator:
        operator = getattr(operator, "Op", None)
    return type(operator) is pylops.MatrixMult or not hasattr(operator, "matvec") and operator is not None


def _is_one_selection(operator: Any) -> bool:
    """Longer products stay operators, since which summands a term has is part of the checkpoint format."""
    if type(operator) is pylops.linearoperator._ScaledLinearOperator:
        return _is_one_selection(operator.args[0])
    return type(operator) in (pylops.Diagonal, pylops.Identity, pylops.Restriction)


class Held:
    """An operator on the vector of ``site``. ``range`` is the site of its results."""

    def __init__(self, operator: Any, site: Site, what: str = "its operator") -> None:
        self.operator, self.site, self.name = operator, site, f"{site.name}: {what}"
        site.require_size(operators.checked_shape(operator, self.name)[1], what)
        self.found = operators.describe(operator, self.name, is_single(site.dtype))
        image = working_dtype(is_single(site.dtype), self.found.image_of(site.is_complex))
        self.range = site.resized(int(self.found.shape[0]), image)
        single = self.found.rounds_to_single or (_is_matrix(operator) and is_single(self.found.dtype))
        self.eps = _SINGLE_EPS if single else site.eps

    def between(self, domain: np.dtype, image: np.dtype) -> LinearMap:
        return operators.adapt(self.found, self.name, domain, image, stock_products=self.site.stock_products)

    @cached_property
    def map(self) -> LinearMap:
        return self.between(self.site.dtype, self.range.dtype)

    @cached_property
    def double(self) -> LinearMap:
        """The map in double precision, for use inside a prox."""
        wide = [working_dtype(False, each.is_complex) for each in (self.site, self.range)]
        return self.between(*wide) if is_single(self.site.dtype) else self.map

    @cached_property
    def array(self) -> Any:
        """The dense or CSR array of an explicit matrix, or None."""
        wide = working_dtype(False, self.range.is_complex)
        return self.between(wide, wide).array() if _is_matrix(self.operator) else None

    def selection(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Return distinct ``indices`` and ``gains`` with ``operator @ x = gains * x[indices]``, if evident."""
        picked = self.double.selection() if _is_one_selection(self.operator) else None
        return picked and (np.arange(self.site.size)[picked[0]], np.broadcast_to(picked[1], self.range.size))

    def frame_bound(self) -> float | None:
        """Return ``c > 0`` if this operator times its adjoint is ``c I`` to rounding."""
        y = noise(self.range.size, self.double.image, 1)
        image = self.double.forward(self.double.adjoint(y).copy())
        bound = float(np.vdot(y, image).real / np.vdot(y, y).real)
        tight = np.linalg.norm(image - bound * y) < 32 * self.site.eps * bound * np.linalg.norm(y)
        return bound if tight and are_adjoint(self.double, self.double.adjoint, self.eps) else None


def are_adjoint(operator: LinearMap, other: Any, eps: float) -> bool:
    """Return whether the function ``other`` is the adjoint of ``operator``, to rounding."""
    x, y = noise(operator.shape[1], operator.domain, 0), noise(operator.shape[0], operator.image, 1)
    left, right = operator.forward(x).conj() * y, x.conj() * other(y)
    return bool(
        abs((left.sum() - right.sum()).real) <= 256 * eps * (np.linalg.norm(left) + np.linalg.norm(right))
    )
