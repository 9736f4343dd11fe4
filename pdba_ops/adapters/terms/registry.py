"""The table from PyProximal's classes to their rules, and the walk that applies them."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from pyproximal import ProxOperator

from ...arrays import real_dtype
from ...prox import Equals, ExactProx
from ...terms import Resolvent, Smooth, UserDefined
from ...terms.smooth import SmoothTerm
from .site import OTHER, Site, Summand, Traits, refuse

Rewrite = TypeVar("Rewrite", bound=Callable[[Any, Site], list[Summand]])
Describe = Callable[[Any, str], Traits]


class Rule(NamedTuple):
    """How one class is translated, and what its data imply."""

    rewrite: Callable[[Any, Site], list[Summand]]
    describe: Describe


class Composite:
    """The key of the rule for terms that list their own ``pieces()``."""


RULES: dict[type, Rule] = {}


def rule(*classes: type, describe: Describe = lambda term, name: Traits()) -> Callable[[Rewrite], Rewrite]:
    """Register the decorated rewrite for ``classes``."""

    def register(rewrite: Rewrite) -> Rewrite:
        RULES.update(dict.fromkeys(classes, Rule(rewrite, describe)))
        return rewrite

    return register


def _stock_class(term: Any, *methods: str) -> type | None:
    """Return the class with a rule from which the term has all these methods, if there is one."""
    for cls in type(term).__mro__:
        if cls in RULES:
            return cls
        if not vars(cls).keys().isdisjoint(methods):
            break
    return None


def rule_for(term: Any, method: str = "prox") -> Rule | None:
    """Return the rule of the stock class whose ``method`` the term uses, if there is one."""
    if not hasattr(term, method) or method in getattr(term, "__dict__", ()) or _has_pieces(term):
        return None
    cls = _stock_class(term, method, *(("_prox", "_split") if isinstance(term, ExactProx) else ()))
    return None if cls is None else RULES[cls]


def expand_at(term: Any, site: Site) -> list[Summand]:
    """Return the summands of ``term`` on the vector of ``site``."""
    if term is None:
        return []
    if (found := rule_for(term)) is None:
        _require_prox(term, site.name)
    if isinstance(term, ExactProx):
        if term.size is not None and not (found and isinstance(term, Equals)):  # which broadcasts
            site.require_size(term.size, type(term).__name__)
        if term.real_only:
            site.require_real(type(term).__name__)
    if found is None:
        return RULES[Composite].rewrite(term, site) if _has_pieces(term) else [user_defined(term, site)]
    summands = found.rewrite(term, site)
    if type(term) in RULES or len(summands) != 1 or not summands[0].is_plain:
        return summands
    exact, rank = summands[0].term, min(summands[0].rank, OTHER)
    if _stock_class(term, "__call__", "_value") is None:  # a subclass with a value of its own
        exact = UserDefined(term, site.name, site.size, site.dtype, exact)
    return [Summand(exact, rank=rank)]


def user_defined(term: Any, site: Site, rank: int = OTHER) -> Summand:
    return Summand(UserDefined(term, site.name, site.size, site.dtype), rank=rank)


@rule(Smooth)
def _smooth(term: Smooth, site: Site) -> list[Summand]:
    smooth = SmoothTerm(term, site.name, site.size, site.dtype)
    smooth.check()
    return [Summand(smooth)]


def describe(term: Any, name: str) -> Traits:
    """Return what the data of ``term`` say about the size and type of the vector that it takes."""
    if term is None:
        return Traits()
    if found := rule_for(term):
        return found.describe(term, name)
    _require_prox(term, name)
    return describe_arrays(term, name)


def describe_arrays(term: Any, name: str) -> Traits:
    """Describe an object by all the arrays that it holds."""
    attributes = getattr(term, "__dict__", {}).values()
    dtype = data_dtype(array for array in attributes if isinstance(array, np.ndarray))
    if isinstance(term, ExactProx):
        return Traits(term.size, dtype, term.real_only)
    # A user's complex array may be a cached spectrum, which says nothing about the vector's field.
    return Traits(dtype=None if dtype is None else real_dtype(dtype))


def prefers_complex(term: Any, size: int, dtype: np.dtype | None) -> bool:
    """Return whether a user-defined prox makes a real vector complex. Its data may be out of our sight."""
    if isinstance(term, Smooth):
        term = Resolvent(lambda x, tau, gradient=term.gradient: gradient(x))  # type: ignore[misc]
    if term is None or rule_for(term) or _has_pieces(term):
        return False
    return UserDefined(term, "", size, np.dtype(dtype)).gives_complex()


def data_dtype(parameters: Iterable[Any]) -> np.dtype | None:
    """Return the common type of the floating arrays, made complex by any complex number."""
    dtypes = []
    for parameter in parameters:
        array = np.asarray(parameter)
        if array.dtype.kind in "fc" and array.ndim > 0:
            dtypes.append(array.dtype)
        elif array.dtype.kind == "c":
            dtypes.append(np.dtype(np.complex64))  # the narrowest, so that arrays decide the precision
    return np.result_type(*dtypes) if dtypes else None


def entrywise(*attributes: str, real_only: bool = False) -> Describe:
    """Describe a class by the attributes that hold one number for each entry of the vector."""

    def describe_attributes(term: Any, name: str) -> Traits:
        arrays = [np.asarray(getattr(term, attribute)) for attribute in attributes]
        # An axis of length one may yet be broadcast against the shape of the start.
        sizes = [array.size for array in arrays if array.ndim > 0 and 1 not in array.shape]
        return Traits(max(sizes, default=None), data_dtype(arrays), real_only)

    return describe_attributes


def gridded(attribute: str) -> Describe:
    """Describe a class by the attribute that holds its dimensions."""
    return lambda term, name: Traits(grid_size(getattr(term, attribute)))


def grid_size(dims: Any) -> int | None:
    """Return the number of entries in ``dims``, or None where that is left to the rewrite to judge."""
    lengths = np.atleast_1d(dims)
    return math.prod(lengths.tolist()) if lengths.dtype.kind in "iu" and np.all(lengths > 0) else None


def combined(name: str, *parts: Traits) -> Traits:
    """Return the traits of terms that all act on one vector."""
    sizes = sorted({part.size for part in parts if part.size is not None})
    if len(sizes) > 1:
        refuse(name, f"its parts take vectors of different sizes, {sizes}. Make them agree.")
    dtypes = [part.dtype for part in parts if part.dtype is not None]
    dtype = np.result_type(*dtypes) if dtypes else None
    real_only = any(part.real_only for part in parts)
    if real_only and dtype is not None:  # complex data may still stand behind an operator
        dtype = real_dtype(dtype)
    return Traits(sizes[0] if sizes else None, dtype, real_only, any(part.has_operator for part in parts))


def _has_pieces(term: Any) -> bool:
    return callable(getattr(term, "pieces", None))


def _require_prox(term: Any, name: str) -> None:
    cls = type(term)
    if isinstance(term, type):
        refuse(name, f"got the class {term.__name__} itself. Pass an instance of it.", TypeError)
    if _has_pieces(term):
        return
    if not callable(getattr(term, "prox", None)):
        refuse(
            name,
            f"{cls.__name__} has no prox(x, tau) method. Pass a PyProximal term, an object with that "
            "method, a pdba_ops.Resolvent, or None for the zero function.",
            TypeError,
        )
    if isinstance(term, ProxOperator) and all(
        getattr(getattr(term, method), "__func__", None) is getattr(ProxOperator, method)
        for method in ("prox", "proxdual")
    ):
        refuse(name, f"{cls.__name__} defines neither prox nor proxdual. Define one of them.", TypeError)
    if cls.__module__.partition(".")[0] == "pyproximal" and cls not in RULES and "prox" not in vars(term):
        refuse(
            name,
            f"pyproximal's {cls.__name__} is newer than this version of pdba_ops, which cannot vouch for it. "
            "If it is convex and its prox is exact, wrap that prox in a class of your own.",
            TypeError,
        )
