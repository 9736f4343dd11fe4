"""Descriptions of the operators that have no other operator inside, and whose entries we know."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from ... import maps
from ...arrays import is_single, noise, real_dtype, working_dtype
from ...maps import LinearMap
from ...maps.entrywise import Conjugate
from ...maps.user_defined import Calls, UserDefined
from ...maps.wrappers import Rerouted
from .description import Description
from .stock import READERS, read_matrix
from .structure import checked_shape

# How far rounding may set our product apart from the object's own, in each precision.
_DOUBLE_MISMATCH, _SINGLE_MISMATCH = 1e-12, 2e-5


class Known(Description):
    """A map of ours, which keeps its precision."""

    def __init__(self, source: Any, name: str, known: LinearMap) -> None:
        super().__init__(source, name)
        self.known, self.rounds_to_single = known, known.rounds_to_single
        takes, gives = known.domain.kind == "c", known.image.kind == "c"
        if takes or gives:
            self.complex_image, self.complex_adjoint = gives, takes
            self.complex_linear = takes == gives and not isinstance(known, Conjugate)

    def _build(self, domain: np.dtype, image: np.dtype, stock_products: bool) -> LinearMap:
        known = self.known
        if self.complex_image is not None or domain.kind != "c" or image.kind != "c":
            return known
        imaginary = maps.scaled(
            maps.compose(known, maps.scaled(maps.identity(self.shape[1], domain), -1j)), 1j
        )
        return maps.stack(self.shape, domain, image, [(0, 0, known), (0, 0, imaginary)])


class Array(Description):
    """A dense or sparse matrix. Its products are NumPy's and SciPy's on every backend."""

    def __init__(self, source: Any, name: str) -> None:
        checked_shape(source, name)
        super().__init__(source, name)
        if self.dtype.kind == "c":
            self.complex_image = self.complex_adjoint = True

    def _build(self, domain: np.dtype, image: np.dtype, stock_products: bool) -> LinearMap:
        return read_matrix(self.source, domain if domain == image else real_dtype(domain))


class _Stock(Known):
    """A stock operator whose map was read from its attributes, and agrees with its own product."""

    def _build(self, domain: np.dtype, image: np.dtype, stock_products: bool) -> LinearMap:
        dtype = domain if domain == image and self.complex_image is None else real_dtype(domain)
        known: Any = self.known
        if dtype != (known.domain if self.complex_image is None else real_dtype(known.domain)):
            known = READERS[type(self.source)](self.source, dtype)
        return with_own_products(self, known) if stock_products else known


def with_own_products(operator: Description, known: LinearMap) -> LinearMap:
    """Let a copy of a stock operator compute the products of its map."""
    if known.is_identity:
        return known
    in_parts = operator.complex_image is None and known.domain.kind == "c" and operator.dtype.kind != "c"
    calls = Calls(copy.deepcopy(operator.source), operator.name)
    products = UserDefined(calls, known.domain, known.image, in_parts)
    products.is_verified = True
    products.rounds_to_single = operator.own_products_round or is_single(operator.dtype)
    return Rerouted(known, products)


def read(operator: Any, name: str, single: bool) -> Description | None:
    """Our map for a stock operator, if a seeded product each way bears out what its attributes say."""
    try:
        with np.errstate(all="ignore"):
            known = READERS[type(operator)](operator, working_dtype(single, False))
            if known is None or known.shape != tuple(operator.shape):
                return None
            twin = copy.copy(operator)  # PyLops counts products on the object
            errors = [
                _mismatch(known.forward, twin.matvec, noise(known.shape[1], known.domain, seed=1)),
                _mismatch(known.adjoint, twin.rmatvec, noise(known.shape[0], known.image, seed=1)),
            ]
    except Exception:  # odd attributes: the object's own methods will work, or report the fault
        return None
    stock = _Stock(operator, name, known)
    if all(error <= _DOUBLE_MISMATCH for error in errors):
        return stock
    stock.own_products_round = not single
    coarse = single or any(is_single(each.dtype) for each in (operator, *_arrays(operator)))
    return stock if coarse and all(error <= _SINGLE_MISMATCH for error in errors) else None


def _mismatch(ours: Callable, theirs: Callable, x: np.ndarray) -> float:
    """The relative difference of two products. It is NaN if either is not finite."""
    reference = ours(x)
    error = np.abs(reference - theirs(x.copy())).max()
    return error / np.abs(reference).max() if error else 0.0


def _arrays(operator: Any) -> list[np.ndarray | np.generic]:
    members = [*vars(operator).values(), *vars(getattr(operator, "Op", operator)).values()]
    return [member for member in members if isinstance(member, np.ndarray | np.generic)]
