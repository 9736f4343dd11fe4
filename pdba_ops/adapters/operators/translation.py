"""From a user's operator to a tree of descriptions, which build our maps part by part."""

import cmath
from collections.abc import Callable
from functools import reduce
from types import MethodType
from typing import Any

import numpy as np
import pylops
import scipy.sparse.linalg

from ... import maps
from ...arrays import complex_dtype, real_dtype
from ...maps import LinearMap
from ...maps.entrywise import Conjugate
from .description import Description
from .leaves import Array, Known, read, with_own_products
from .stock import READERS
from .structure import is_matrix, is_plain, unwrapped
from .user_defined import UserDefinedOperator

_HIGHEST_POWER = 32


class _Composite(Description):
    def __init__(self, source: Any, name: str, parts: list[Description]) -> None:
        super().__init__(source, name)
        self.parts = parts
        self.complex_linear = all(part.complex_linear for part in parts)
        self.rounds_to_single = any(part.rounds_to_single for part in parts)
        self.own_products_round = any(part.own_products_round for part in parts)
        self.has_user_defined = any(part.has_user_defined for part in parts)
        self.complex_image = _together([part.complex_image for part in parts])
        self.complex_adjoint = _together([part.complex_adjoint for part in parts])


def _together(answers: list[bool | None]) -> bool | None:
    """Whether a sum of results is complex."""
    return True if True in answers else None if None in answers else False


class Declared(_Composite):
    """A real operator that was built with a complex dtype, and so is meant for complex vectors."""

    def __init__(self, source: Any, name: str, inner: Description) -> None:
        super().__init__(source, name, [inner])
        self.complex_image = self.complex_adjoint = True

    def _build(self, domain: np.dtype, image: np.dtype, stock_products: bool) -> LinearMap:
        return self.parts[0].build(domain, image, stock_products)


class _Derivatives(_Composite):
    """A gradient or a Laplacian, which only passes vectors on to the operator inside."""

    def _build(self, domain: np.dtype, image: np.dtype, stock_products: bool) -> LinearMap:
        whole = stock_products and not self.has_user_defined and self.complex_image is None
        known = self.parts[0].build(domain, image, stock_products and not whole)
        return with_own_products(self, known) if whole else known


class _Adjoint(_Composite):
    def __init__(self, source: Any, name: str, inner: Description) -> None:
        super().__init__(source, name, [inner])
        self.complex_image, self.complex_adjoint = inner.complex_adjoint, inner.complex_image

    def _build(self, domain: np.dtype, image: np.dtype, stock_products: bool) -> LinearMap:
        return self.parts[0].build(image, domain, stock_products).H


class _Conjugated(_Composite):
    """The operator whose entries are the conjugates of another's."""

    def _build(self, domain: np.dtype, image: np.dtype, stock_products: bool) -> LinearMap:
        built = self.parts[0].build(domain, image, stock_products)
        if self.complex_linear and self.complex_image is None:
            return built
        if domain.kind == "c":
            built = maps.compose(built, Conjugate(self.shape[1], domain))
        return maps.compose(Conjugate(self.shape[0], image), built) if image.kind == "c" else built


class _Multiple(_Composite):
    def __init__(self, source: Any, name: str, inner: Description, factor: complex) -> None:
        if not cmath.isfinite(factor):
            raise ValueError(f"{name} is multiplied by NaN or infinity. Replace that factor.")
        super().__init__(source, name, [inner])
        self.factor = factor
        if factor.imag:
            self.complex_image, self.complex_adjoint = True, inner.adjoint_of(True)

    def _build(self, domain: np.dtype, image: np.dtype, stock_products: bool) -> LinearMap:
        image = complex_dtype(image) if self.factor.imag else image
        return maps.scaled(self.parts[0].build(domain, image, stock_products), self.factor)


class _Product(_Composite):
    def __init__(self, source: Any, name: str, outer: Description, inner: Description) -> None:
        super().__init__(source, name, [outer, inner])
        self.complex_image = inner.complex_image if outer.complex_image is None else outer.complex_image
        self.complex_adjoint = (
            outer.complex_adjoint if inner.complex_adjoint is None else inner.complex_adjoint
        )

    def _build(self, domain: np.dtype, image: np.dtype, stock_products: bool) -> LinearMap:
        outer, inner = self.parts
        # The vector in between is complex only if one factor makes imaginary parts and the other reads them.
        is_complex = inner.image_of(domain.kind == "c") and outer.adjoint_of(image.kind == "c")
        between = complex_dtype(domain) if is_complex else real_dtype(domain)
        return maps.compose(
            outer.build(between, image, stock_products), inner.build(domain, between, stock_products)
        )


class _Stack(_Composite):
    """Parts that are added up, or follow one another downwards, across or both."""

    def __init__(self, source: Any, name: str, parts: list[Description], down: bool, across: bool) -> None:
        super().__init__(source, name, parts)
        self.down, self.across = down, across

    def _build(self, domain: np.dtype, image: np.dtype, stock_products: bool) -> LinearMap:
        placed, row, column = [], 0, 0
        for part in self.parts:
            placed.append((row, column, part.build(domain, image, stock_products)))
            row, column = row + self.down * part.shape[0], column + self.across * part.shape[1]
        return maps.stack(self.shape, domain, image, placed)


Part = Callable[[Any], Description]
Rule = Callable[[Any, str, Part], Description | None]


def _stack(down: bool, across: bool) -> Rule:
    def rule(operator: Any, name: str, part: Part) -> Description | None:
        shapes = np.array([each.shape for each in operator.ops])
        whole = np.where([down, across], shapes.sum(axis=0), shapes)
        if (whole != operator.shape).any():  # the list was edited
            return None
        return _Stack(operator, name, [part(each) for each in operator.ops if min(each.shape)], down, across)

    return rule


def _sum(operator: Any, name: str, part: Part) -> Description:
    waiting, summands = [operator], []
    while waiting:  # a long sum is too deep for recursion
        if is_plain(each := waiting.pop(), type(operator)):
            waiting += each.args[::-1]
        else:
            summands.append(part(each))
    return _Stack(operator, name, summands, False, False)


def _product(operator: Any, name: str, part: Part) -> Description:
    return _Product(operator, name, part(operator.args[0]), part(operator.args[1]))


def _multiple(operator: Any, name: str, part: Part) -> Description:
    return _Multiple(operator, name, part(operator.args[0]), complex(operator.args[1]))


def _power(operator: Any, name: str, part: Part) -> Description | None:
    base, power = operator.args
    if not 1 <= power <= _HIGHEST_POWER:
        return None
    return reduce(lambda outer, inner: _Product(operator, name, outer, inner), [part(base)] * int(power))


def _is_readable(inner: Any) -> bool:
    """Around a user's own operator, a wrapper may declare a dtype or `clinear` that the operator lacks."""
    return type(inner) in READERS or type(inner) in _RULES or is_matrix(unwrapped(inner))


def _wrapped(operator: Any, name: str, part: Part) -> Description | None:
    return part(operator.Op) if _is_readable(getattr(operator, "Op", None)) else None


def _derivatives(operator: Any, name: str, part: Part) -> Description:
    return _Derivatives(operator, name, [part(operator.Op)])


def _transposed(operator: Any, name: str, part: Part) -> Description:
    return _Conjugated(operator, name, [_Adjoint(operator, name, part(operator.A))])


def _holding(attribute: str) -> Rule:
    """The rule for a class that multiplies by the matrix in that attribute, if it has one."""

    def rule(operator: Any, name: str, part: Part) -> Description | None:
        matrix: Any = getattr(operator, attribute, None)
        return part(matrix) if is_matrix(matrix) and matrix.shape == operator.shape else None

    return rule


def _borrowed(operator: Any, name: str, part: Part) -> Description | None:
    """SciPy's ``aslinearoperator`` keeps three bound methods of a PyLops operator, and not the operator."""
    methods = [each for each in vars(operator).values() if isinstance(each, MethodType)]
    inner = methods[0].__self__ if methods else None
    if (
        not isinstance(inner, pylops.LinearOperator)
        or not _is_readable(inner)
        or inner.shape != operator.shape
    ):
        return None
    return part(inner) if methods == [inner.matvec, inner.rmatvec, inner.rmatmat] else None


_PYLOPS, _SCIPY = pylops.Identity(1), scipy.sparse.linalg.aslinearoperator(np.eye(1))
_RULES: dict[type, Rule] = {
    pylops.Gradient: _derivatives,
    pylops.Laplacian: _derivatives,
    pylops.Block: _wrapped,
    pylops.LinearOperator: _wrapped,
    pylops.FirstDirectionalDerivative: _wrapped,
    pylops.SecondDirectionalDerivative: _wrapped,
    pylops.VStack: _stack(down=True, across=False),
    pylops.HStack: _stack(down=False, across=True),
    pylops.BlockDiag: _stack(down=True, across=True),
    # The classes that arithmetic gives are private, so they are taken from examples.
    type(_PYLOPS.H): lambda operator, name, part: _Adjoint(operator, name, part(operator.A)),
    type(_SCIPY.H): _holding("A"),
    type(_PYLOPS.apply_columns([0])): _holding("Opcol"),
    type(scipy.sparse.linalg.aslinearoperator(_PYLOPS)): _borrowed,
    **{type(each.T): _transposed for each in (_PYLOPS, _SCIPY)},
    type(_PYLOPS.conj()): lambda operator, name, part: _Conjugated(operator, name, [part(operator.Op)]),
    **{type(each + each): _sum for each in (_PYLOPS, _SCIPY)},
    **{type(each @ each): _product for each in (_PYLOPS, _SCIPY)},
    **{type(2 * each): _multiple for each in (_PYLOPS, _SCIPY)},
    **{type(each**2): _power for each in (_PYLOPS, _SCIPY)},
}


def translate(operator: Any, name: str, single: bool) -> Description:
    """Describe an operator. Whatever cannot be read is user-defined, down to the smallest part concerned."""
    if isinstance(operator, LinearMap):
        known = Known(operator, name, operator)
        known.has_user_defined = True
        return known
    operator = unwrapped(operator)
    if is_matrix(operator):
        return Array(operator, name)
    kind, found = type(operator), None
    if kind in _RULES and is_plain(operator, kind):
        found = _RULES[kind](operator, name, lambda part: translate(part, name, single))
    elif kind in READERS and is_plain(operator, kind):
        found = read(operator, name, single)
    return found or UserDefinedOperator(operator, name, single)
