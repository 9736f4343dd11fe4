"""Terms on a distributed vector as terms on each rank's entries, or a refusal."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyproximal
from pylops_mpi.proximal import MPIL2, MPIL21, MPIProxOperator
from pylops_mpi.proximal.ProxOperator import _PostcompositionOperator as MPIMultiple
from pylops_mpi.proximal.ProxOperator import _PrecompositionOperator as MPIShifted
from pyproximal.projection import BoxProj
from pyproximal.ProxOperator import (
    _AdjointOperator,
    _PostcompositionOperator,
    _PrecompositionOperator,
    _SumOperator,
)

from .. import prox
from ..model.shield import Resolvent
from .arrays import Reader, Wrapper, layout_of, local_values, moved, own_entries
from .discovery import MPI_ARRAYS, MPI_OPERATORS
from .layout import Layout
from .operators import RankOperator, precision, translate

# The classes that act entry by entry, with their attributes that hold one number an entry, or such terms.
_ENTRYWISE: dict[type, tuple[str, ...]] = {
    pyproximal.Box: ("lower", "upper", "box"),
    BoxProj: ("lower", "upper"),
    pyproximal.L0: (),  # MPIProxOperator takes it. It is refused later, as nonconvex.
    pyproximal.L1: ("sigma", "g", "gdual", "box"),
    pyproximal.L2: ("sigma", "b", "q"),
    pyproximal.Huber: ("alpha", "l2"),
    pyproximal.Sum: ("ops",),
    _AdjointOperator: ("f",),
    _PostcompositionOperator: ("f",),
    _PrecompositionOperator: ("f", "b"),
    _SumOperator: ("f", "v"),
    prox.Equals: ("b",),
    prox.Poisson: ("b", "background", "weight"),
    prox.Logistic: ("labels", "weight"),
    prox.Hinge: ("labels", "weight"),
    prox.Quantile: ("b", "level", "weight"),
}
_MPI_TERMS = (MPIProxOperator, MPIL2, MPIL21, MPIMultiple, MPIShifted)
# Valid values for the idle entries of a rank that holds nothing. Any other parameter may be 1.
_IDLE = {"lower": -np.inf, "upper": np.inf}


@dataclass(frozen=True)
class Summand:
    """A serial term on this rank's entries, or on those of ``operator``'s image."""

    term: Any
    operator: RankOperator | None = None
    collective: bool = False


def has_groups(term: Any) -> bool:
    """Whether a term ties together the same entry of every part of a stack."""
    return isinstance(term, MPIL21 | pyproximal.L21) or (hasattr(term, "f") and has_groups(term.f))


def _stock_kind(term: Any) -> type | None:
    """The pylops-mpi class whose prox a term uses."""
    if "prox" in getattr(term, "__dict__", ()):
        return None
    owner = next((each for each in type(term).__mro__ if "prox" in vars(each)), None)
    return owner if owner in _MPI_TERMS else None


@dataclass(frozen=True)
class Site:
    """A term's vector: as the solver holds it, and as the user split it."""

    name: str
    layout: Layout
    given: Layout

    def summands(self, term: Any) -> list[Summand]:
        """Local terms that add up, over the ranks, to ``term``. All ranks must ask together."""
        kind = _stock_kind(term)
        if term is None:
            return []
        if kind is MPIProxOperator:
            return [Summand(self._serial(term.proxop))]
        if kind is MPIL21:
            return [Summand(self._serial(pyproximal.L21(term.ndim, term.sigma)))]
        if kind is MPIL2 or (type(term) is pyproximal.L2 and isinstance(term.Op, MPI_OPERATORS)):
            return self._least_squares(term)
        if kind is MPIMultiple:
            inner = self.summands(term.f)
            return [replace(each, term=_PostcompositionOperator(each.term, term.sigma)) for each in inner]
        if kind is MPIShifted:
            shift = self._values(term.b, "b")
            return [self._shifted(each, term.a, shift) for each in self.summands(term.f)]
        if isinstance(term, MPIProxOperator):
            return [Summand(_Collective(term, self), collective=True)]
        return [Summand(self._serial(term))]

    def _refusal(self, reason: str, error: type[Exception] = ValueError) -> Exception:
        return error(f"{self.name}: {reason}")

    def _shifted(self, summand: Summand, gain: float, shift: Any) -> Summand:
        if summand.operator is not None:
            shift = self.layout.team.in_common_dtype(np.array(np.broadcast_to(shift, self.layout.length)))
            shift = np.array(summand.operator.matvec(shift))
        return replace(summand, term=_PrecompositionOperator(summand.term, gain, shift))

    def _least_squares(self, term: Any) -> list[Summand]:
        slope = self._values(term.q, "q")
        if term.Op is None:
            sigma, b = self._values(term.sigma, "sigma"), self._values(term.b, "b")
            return [Summand(pyproximal.L2(b=b, q=slope, sigma=sigma, alpha=term.alpha))]
        if term.b is None:
            raise self._refusal(
                f"{type(term).__name__} ignores Op when b is missing. Pass zeros as b, or leave Op out."
            )
        if term.Op.shape[1] != self.layout.size:
            raise self._refusal(
                f"Op takes {term.Op.shape[1]} entries, but the vector here has {self.layout.size}."
            )
        local = translate(self.layout.team, term.Op, f"Op of {self.name}", self.layout).fitted(self.layout)
        image = Site(self.name, local.image, local.image)
        misfit = pyproximal.L2(b=image._values(term.b, "b"), sigma=image._values(term.sigma, "sigma"))
        summands = [Summand(misfit, RankOperator(local, precision(term.Op)))]
        if slope is not None:
            summands.append(Summand(pyproximal.L2(q=slope, sigma=0.0, alpha=term.alpha)))
        return summands

    def _serial(self, term: Any) -> Any:
        """``term`` with this rank's entries of its data. It is copied only if that changes something."""
        kind = next((each for each in type(term).__mro__ if each in _ENTRYWISE), None)
        if isinstance(term, pyproximal.L21) and not self.layout.mirrored:
            self._require_groups(term.ndim)
            attributes: tuple[str, ...] = ("sigma",)
        elif kind is not None and getattr(term, "Op", None) is None:
            attributes = _ENTRYWISE[kind]
        elif self.layout.mirrored or getattr(
            term.fn if isinstance(term, Resolvent) else term, "separable", False
        ):
            return term
        else:
            what = type(term).__name__.strip("_") + (" with a serial Op" if kind else "")
            raise self._refusal(
                f"{what} is not known to act entry by entry, so it cannot be applied to each rank's part of a "
                "scattered vector. Use Box, L1, L2, Huber, MPIL2, MPIL21 or a loss from pdba_ops.prox, or "
                "broadcast the vector. Your own prox needs `separable = True`, or MPIProxOperator as base.",
                TypeError,
            )
        changes = {key: self._attribute(getattr(term, key), key) for key in attributes}
        if all(value is getattr(term, key) for key, value in changes.items()):
            return term
        local = copy.copy(term)
        vars(local).update(changes)
        if isinstance(local, prox.ExactProx):
            local.size = None
        return local

    def _attribute(self, value: Any, key: str) -> Any:
        if key == "ops":
            return [self._serial(each) for each in value]
        return self._serial(value) if key in ("f", "box", "l2") else self._values(value, key)

    def _require_groups(self, ndim: int) -> None:
        parts = self.layout.parts
        if ndim != 1 and (len(parts) != ndim or len({part.counts for part in parts}) > 1):
            raise self._refusal(
                f"L21(ndim={ndim}) needs a stack of {ndim} distributed arrays of one size, as MPIGradient gives, "
                f"but the vector here has parts of sizes {[part.size for part in parts]}."
            )

    def _values(self, given: Any, what: str) -> Any:
        """This rank's entries of a parameter: a number, or a distributed, a whole or a local array."""
        layout = self.layout
        if isinstance(given, MPI_ARRAYS):
            values = self._distributed(given, what)
        elif given is None or callable(given) or np.ndim(given) == 0:
            return given
        else:
            values = self._plain(np.asarray(given), what)
        return values if layout.held else _IDLE.get(what, 1.0)

    def _first_part(self) -> Layout | None:
        """The layout of each part of a stack, if they are all alike. A parameter may cover just one."""
        parts = self.layout.parts
        return next(self.layout.each_part())[0] if len({part.counts for part in parts}) == 1 else None

    def _distributed(self, array: Any, what: str) -> np.ndarray:
        found = layout_of(self.layout.team, array, f"{what} of {self.name}")
        for target in (self.layout, self._first_part()):
            if target is not None and target.size == found.size:
                values = moved(local_values(array, found), found, target)
                return values if target is self.layout else np.tile(values, len(self.layout.parts))
        raise self._refusal(f"{what} has {found.size} entries, but the vector here has {self.layout.size}.")

    def _plain(self, array: np.ndarray, what: str) -> np.ndarray:
        layout, part = self.layout, self._first_part()
        if not self.given.holds_like(layout) and all(layout.team.gather(array.size == self.given.held)):
            return moved(array.ravel(), self.given, layout)
        if layout.mirrored or array.size == 1:
            return array
        for target, copies in ((layout, 1), (part, len(layout.parts))):
            if target is not None and array.size in (target.held, target.size):
                values = array.ravel() if array.size == target.held else own_entries(array, target)
                return values if copies == 1 else np.tile(values, copies)
        raise self._refusal(
            f"{what} has {array.size} entries, but the vector here has {layout.size}, and rank {layout.team.rank} "
            f"holds {layout.held} of them. Pass one of those sizes, or a DistributedArray."
        )


class _Collective(pyproximal.ProxOperator):
    """A user's own MPI term, which takes distributed arrays and may talk to the other ranks."""

    def __init__(self, term: Any, site: Site) -> None:
        super().__init__()
        self.term, self.layout, self.given = term, site.layout, site.given.flat()
        self._wrap, self._read = Wrapper(self.given), Reader(site.layout, f"The prox of {site.name}")
        holders = sum(self.layout.held_by(rank) > 0 for rank in range(self.layout.team.size))
        self._counted = 1 if self.layout.mirrored else holders

    def __deepcopy__(self, memo: Any) -> "_Collective":
        spare = copy.copy(self)
        spare.term = copy.copy(self.term)  # its data may hold communicators, and are too large to copy
        return spare

    def _argument(self, x: np.ndarray) -> Any:
        argument = self._wrap(moved(x[: self.layout.held], self.layout, self.given))
        self.layout.team.check()
        return argument

    def prox(self, x: np.ndarray, tau: float) -> np.ndarray:
        values = self._read(self.term.prox(self._argument(x), tau))
        return values if self.layout.held else x

    def __call__(self, x: np.ndarray) -> Any:
        value = self.term(self._argument(x))
        return value if isinstance(value, bool | np.bool_) else value / self._counted
