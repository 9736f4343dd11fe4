"""A term on a distributed vector as terms on each rank's entries, or a refusal.

The serial adapters translate a copy that holds this rank's data, and the result says whether it splits.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from numbers import Number
from types import MethodType
from typing import Any, NoReturn

import numpy as np
import pyproximal
from pylops_mpi.proximal import MPIL2, MPIL21, MPIProxOperator
from pylops_mpi.proximal.ProxOperator import _PostcompositionOperator as MPIMultiple
from pylops_mpi.proximal.ProxOperator import _PrecompositionOperator as MPIShifted

from ...arrays import working_dtype
from ...callers import class_name
from ...prox import Equals, ExactProx
from ...prox._losses import _Loss
from ...terms import Zero
from ..terms import Summand, Traits, calculus, traits
from ..terms.registry import RULES, data_dtype, expand_at
from ..terms.site import Site
from .description import SplitOperator
from .discovery import is_mpi_array, is_mpi_operator
from .joint_terms import JointTerm, RankTerm
from .operators import precision, translate
from .parameters import Vector
from .splits import Split

_MPI_TERMS = (MPIProxOperator, MPIL2, MPIL21, MPIMultiple, MPIShifted)
# A subclass of these is taken to act entry by entry, even with a prox of its own.
_SEPARABLE_BASES = (pyproximal.Box, pyproximal.L1, pyproximal.L2, pyproximal.Huber, Equals, _Loss)


def _members(term: Any) -> list[Any]:
    held = getattr(term, "ops", None) or [getattr(term, "f", None), getattr(term, "proxop", None)]
    return [each for each in held if hasattr(each, "prox")] if isinstance(held, list | tuple) else []


def group_rows(term: Any) -> int:
    """How many parts of a stack the term ties together, entry by entry."""
    own = term.ndim if isinstance(term, MPIL21 | pyproximal.L21) else 1
    return max([own, *map(group_rows, _members(term))])


def _stock_kind(term: Any) -> type | None:
    """The pylops-mpi class whose prox a term uses."""
    if "prox" in getattr(term, "__dict__", ()):
        return None
    owner = next((each for each in type(term).__mro__ if "prox" in vars(each)), None)
    return owner if owner in _MPI_TERMS else None


def _with_arrays(value: Any, change: Callable[[str, Any], Any], path: str = "") -> Any:
    """A copy of a stock term in which ``change(path, array)`` stands for each array. Other objects stay."""
    if isinstance(value, list | tuple) and value and hasattr(value[0], "prox"):
        return [_with_arrays(each, change, f"{path}{index}") for index, each in enumerate(value)]
    if isinstance(value, list) and value and isinstance(value[0], Number | list):
        return _with_arrays(np.asarray(value), change, path)
    if is_mpi_array(value) or (isinstance(value, np.ndarray) and value.ndim and value.dtype.kind in "biufc"):
        return change(path, value)
    if (kind := next((each for each in type(value).__mro__ if each in RULES), None)) is None:
        return value
    local = copy.copy(value)
    for key, attribute in vars(value).items():
        if isinstance(attribute, MethodType) and attribute.__self__ is value:
            vars(local)[key] = MethodType(attribute.__func__, local)
        elif key == "ops" or not isinstance(value, pyproximal.Sum):  # its weights belong to terms
            vars(local)[key] = _with_arrays(attribute, change, f"{path}.{key} of {kind.__name__}")
    if isinstance(local, ExactProx) and isinstance(local, _SEPARABLE_BASES):
        local.size = None
    if isinstance(local, _SEPARABLE_BASES):
        local.separable = True
    return local


def _refuse(name: str, term: Any) -> NoReturn:
    while hasattr(getattr(term, "f", None), "prox"):
        term = term.f
    what = class_name(term) + (" with a serial Op" if getattr(term, "Op", None) is not None else "")
    raise TypeError(
        f"{name}: {what} is not known to act entry by entry, so it cannot be applied to each rank's part of a "
        "scattered vector. Use Box, L1, L2, Huber, MPIL2, MPIL21 or a loss from pdba_ops.prox, or "
        "broadcast the vector. Your own prox needs `separable = True`, or MPIProxOperator as base."
    )


def _names_places(term: Any) -> bool:
    """Whether a term holds indices, an operator or a constant, which a rank would apply to its own entries."""
    if getattr(term, "separable", False):
        return False
    own = isinstance(term, pyproximal.Quadratic | pyproximal.VStack | ExactProx)
    own &= not isinstance(term, _SEPARABLE_BASES)
    return own or getattr(term, "Op", None) is not None or any(map(_names_places, _members(term)))


@dataclass(frozen=True)
class _ScatteredSite(Site):
    """A rank's entries of ``vector``, as the site of ``term``."""

    vector: Any = None
    term: Any = None

    def require_size(self, size: int, what: str) -> None:
        _refuse(self.vector.name, self.term)

    def _spread(self, array: np.ndarray, what: str) -> np.ndarray:
        if array.size != self.size:
            layout = self.vector.layout
            self.refuse(
                f"{what} has {array.size} entries on rank {layout.team.rank}, which holds {layout.held} of the "
                f"vector's {layout.size}. Pass the whole array on every rank, a slice on every rank, or a "
                "DistributedArray."
            )
        return array


@dataclass
class _Piece:
    """``term(operator @ x)``, for a term on the ``vector`` that the operator gives.

    ``changes`` are the weights, gains and shifts of the wrappers around it, from the inside out.
    """

    term: Any
    vector: Vector
    operator: Split | None = None
    dtype: np.dtype | None = None  # the operator's
    changes: list[tuple[float, float, Any]] = field(default_factory=list)


class LocalTerm:
    """One of the user's terms with this rank's data. All ranks must make it, and expand it, together."""

    def __init__(self, term: Any, vector: Vector) -> None:
        self.vector, self.name, self.team = vector, vector.name, vector.layout.team
        self._pieces = self._read(term)
        found = self.team.pool([self._traits(each) for each in self._pieces])
        dtypes = [each.dtype for each in found if each.dtype is not None]
        self.traits = Traits(
            vector.layout.length,
            np.result_type(*dtypes) if dtypes else None,
            any(each.real_only for each in found),
            any(each.has_operator for each in found),
        )

    def _traits(self, piece: _Piece) -> Traits:
        found = Traits() if isinstance(piece.term, MPIProxOperator) else traits(piece.term, self.name)
        arrays = [shift for _, _, shift in piece.changes]
        arrays += [] if found.dtype is None else [np.empty(0, found.dtype)]
        arrays += [1j] if piece.dtype is not None and piece.dtype.kind == "c" else []
        return replace(
            found, dtype=data_dtype(arrays), has_operator=found.has_operator or bool(piece.operator)
        )

    def _read(self, term: Any) -> list[_Piece]:
        kind, vector = _stock_kind(term), self.vector
        if kind is MPIMultiple or kind is MPIShifted:
            change = (term.sigma, 1.0, 0.0) if kind is MPIMultiple else (1.0, term.a, self._shift(term.b))
            return [replace(each, changes=[*each.changes, change]) for each in self._read(term.f)]
        if kind is MPIL2 or (type(term) is pyproximal.L2 and is_mpi_operator(term.Op)):
            return self._least_squares(term)
        if kind is MPIProxOperator or kind is MPIL21:
            term = term.proxop if kind is MPIProxOperator else pyproximal.L21(term.ndim, term.sigma)
        elif isinstance(term, MPIProxOperator):
            return [_Piece(term, vector)]
        return [] if term is None else [_Piece(_local(term, vector), vector)]

    def _shift(self, b: Any) -> Any:
        return self.vector.entries({"b": b})["b"] if is_mpi_array(b) else b

    def _least_squares(self, term: Any) -> list[_Piece]:
        vector, layout = self.vector, self.vector.layout
        if term.Op is None:
            square = pyproximal.L2(b=term.b, q=term.q, sigma=term.sigma, alpha=term.alpha)
            return [_Piece(_local(square, vector), vector)]
        if term.b is None:
            raise ValueError(
                f"{self.name}: {type(term).__name__} ignores Op when b is missing. "
                "Pass zeros as b, or leave Op out."
            )
        if term.Op.shape[1] != layout.size:
            raise ValueError(
                f"{self.name}: Op takes {term.Op.shape[1]} entries, but the vector here has {layout.size}."
            )
        split = translate(self.team, term.Op, f"Op of {self.name}", layout)
        image = Vector(self.name, split.image, split.image)
        misfit = _local(pyproximal.L2(b=term.b, sigma=term.sigma), image)
        pieces = [_Piece(misfit, image, split.fitted(layout, split.image), precision(term.Op))]
        if term.q is not None:
            pieces.append(
                _Piece(_local(pyproximal.L2(q=term.q, sigma=0.0, alpha=term.alpha), vector), vector)
            )
        return pieces

    def expand(self, dtype: np.dtype, shape: Any, stock_products: bool) -> list[tuple[Summand, Vector]]:
        """Summands that add up, over the ranks, to the term, each with the vector that it takes."""
        whole = Site(self.name, self.vector.layout.length, dtype, shape, stock_products)
        single, found = np.finfo(dtype).bits == 32, []
        for piece in self._pieces:
            site, inner = whole, None
            if piece.operator is not None:
                operator = SplitOperator(piece.operator, f"Op of {self.name}", single)
                image = working_dtype(single, operator.image_of(whole.is_complex))
                site, inner = (
                    whole.resized(operator.shape[0], image),
                    operator.build(dtype, image, stock_products),
                )
            summands = _summands(piece, site)
            for weight, gain, shift in piece.changes:
                summands = self._changed(summands, weight, gain, shift, whole, inner)
            found += [
                (each if inner is None else calculus.behind(each, inner), piece.vector) for each in summands
            ]
        pooled = self.team.size > 1
        return [
            (replace(each, term=RankTerm(each.term, self.team)) if pooled else each, own)
            for each, own in found
        ]

    def _changed(
        self, summands: list[Summand], weight: float, gain: float, shift: Any, site: Site, inner: Any
    ) -> list[Summand]:
        if not (0 < weight < np.inf and 0 < abs(gain) < np.inf):
            site.refuse("a postcomposition needs a positive factor, and a precomposition one that is not 0.")
        shift, missing = site.observed(shift if self.vector.layout.held else 0.0, "b of precomposition")
        if inner is not None:
            if missing is not None:
                site.refuse("b of precomposition has masked entries, but stands before Op. Fill the mask.")
            shift = inner.forward(np.full(site.size, shift, site.dtype)).copy()
            site = site.resized(inner.shape[0], inner.image)
        return [
            calculus.scaled(calculus.shifted(each, gain, shift, missing, site), weight) for each in summands
        ]


def _local(term: Any, vector: Vector) -> Any:
    """A serial term with this rank's entries of its data, or None on a rank that holds none."""
    layout, rows = vector.layout, group_rows(term)
    if _names_places(term):
        return term if layout.mirrored else _refuse(vector.name, term)
    if not layout.mirrored and rows != 1 and (len(layout.parts) != rows or len(set(layout.parts)) > 1):
        raise ValueError(
            f"{vector.name}: L21(ndim={rows}) needs a stack of {rows} distributed arrays of one size, as "
            f"MPIGradient gives, but the vector here has parts of sizes {[part.size for part in layout.parts]}."
        )
    arrays: dict[str, Any] = {}
    _with_arrays(term, arrays.setdefault)
    own = vector.entries(arrays)
    if layout.mirrored and not own:
        return term
    return _with_arrays(term, own.get) if layout.held else None


def _summands(piece: _Piece, site: Site) -> list[Summand]:
    term, layout = piece.term, piece.vector.layout
    if isinstance(term, MPIProxOperator):
        return [Summand(JointTerm(term, piece.vector, site.dtype))]
    if layout.mirrored:
        return calculus.constraints_first(expand_at(term, site))
    site = _ScatteredSite(site.name, site.size, site.dtype, vector=piece.vector, term=term)
    summands, rows = calculus.constraints_first(expand_at(term, site)), group_rows(term)
    # Any function splits where there is only one entry, so ask on two.
    asked = summands if site.size > 1 else expand_at(term, replace(site, size=2))
    for each in asked:
        group = np.arange(0, each.term.size, each.term.size // rows)
        if not each.is_plain or each.term.restricted(group) is None:
            _refuse(site.name, term)
    # A summand whose weights are all zero on this rank has been left out.
    return summands + [site.summand(Zero)] * (max(layout.team.gather(len(summands))) - len(summands))
