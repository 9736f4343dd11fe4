"""Where a term stands in a problem, and the checks of its parameters against that place."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn, Self

import numpy as np

from ...arrays import real_dtype
from ...checks import lengths, numbers, present
from ...maps import LinearMap
from ...terms import Parameter, Term

# The order of a term's summands, of which an f keeps the first as its prox. Checkpoints depend on it.
CONSTRAINT, OTHER, PLAIN_NORM = range(3)


@dataclass(frozen=True)
class Summand:
    """``term(map(x[part]))``, where None stands for the identity and for the whole vector."""

    term: Term
    map: LinearMap | None = None
    part: slice | None = None
    rank: int = OTHER

    @property
    def is_plain(self) -> bool:
        return self.map is None and self.part is None

    def span(self, size: int) -> slice:
        return span_of(self.part, size)


def span_of(part: slice | None, size: int) -> slice:
    """A part of a vector of that size, with explicit ends."""
    return slice(*(part or slice(None)).indices(size)[:2])


@dataclass(frozen=True)
class Traits:
    """What a term's own data say about the vector that it takes."""

    size: int | None = None
    dtype: np.dtype | None = None
    real_only: bool = False
    # Complex data may then stand behind the operator, and leave a real start real.
    has_operator: bool = field(default=False, compare=False)


def refuse(name: str, reason: str, error: type[Exception] = ValueError) -> NoReturn:
    raise error(f"{name}: {reason}")


@dataclass(frozen=True)
class Site:
    """The vector that a term, or a part of one, acts on.

    ``one_prox`` asks for a single prox even where a prox behind an operator would be cheaper.
    """

    name: str
    size: int
    dtype: np.dtype
    shape: tuple[int, ...] | None = None
    stock_products: bool = False
    one_prox: bool = False

    @property
    def is_complex(self) -> bool:
        return self.dtype.kind == "c"

    @property
    def real_dtype(self) -> np.dtype:
        return real_dtype(self.dtype)

    @property
    def eps(self) -> float:
        return float(np.finfo(self.dtype).eps)

    def summand(self, kind: Any, *parameters: Any, rank: int = OTHER) -> Summand:
        """Return a term of class ``kind`` on this vector."""
        term = kind(self.size, self.dtype, *parameters)
        return Summand(term, rank=CONSTRAINT if term.is_indicator else rank)

    def resized(self, size: int, dtype: np.dtype | None = None) -> Self:
        return replace(self, size=size, dtype=self.dtype if dtype is None else dtype, shape=None)

    def inside(self, attribute: str, **changes: Any) -> Self:
        """Return the site of the term held in ``attribute``; a new size forgets the shape."""
        if "size" in changes:
            changes.setdefault("shape", None)
        return replace(self, name=f"{self.name}.{attribute}", **changes)

    def refuse(self, reason: str, error: type[Exception] = ValueError) -> NoReturn:
        refuse(self.name, reason, error)

    def require_real(self, what: str) -> None:
        if self.is_complex:
            self.refuse(
                f"{what} has no meaning on complex numbers, but the vector here is {self.dtype}. "
                "Use real data, or apply it behind pylops.Real or pylops.Imag.",
                TypeError,
            )

    def require_size(self, size: int, what: str) -> None:
        if size != self.size:
            self.refuse(f"{what} takes {size} entries, but the vector here has {self.size}. Make them agree.")

    def require_unchanged(self, what: str, current: Any, cached: Any) -> None:
        if current is not cached and not np.array_equal(present(current, 0)[0], present(cached, 0)[0]):
            self.refuse(
                f"{what} was changed after the term was built, so its value and its prox disagree. "
                "Build a new term instead."
            )

    def numbers(self, given: Any, what: str, *, real: bool = False, **options: bool) -> np.ndarray:
        """Return ``given`` as an array of valid numbers, in its own shape and type."""
        if callable(given):
            self.refuse(
                f"{what} is a callable, so the function would change from call to call. "
                "Pass a fixed value, and solve again (warm started) for each new one.",
                TypeError,
            )
        return numbers(given, f"{self.name}: {what}", real=real, **options)

    def number(self, given: Any, what: str, *, infinite: bool = False) -> float:
        array = self.numbers(given, what, real=True, infinite=infinite)
        if array.size != 1:
            self.refuse(f"{what} must be one number, got an array of shape {array.shape}.")
        return float(array.item())

    def extent(self, given: Any, what: str, *, infinite: bool = False) -> float:
        """Return one non-negative number, such as a weight or a radius."""
        return self.non_negative(self.number(given, what, infinite=infinite), what)

    def non_negative(self, values: Parameter, what: str) -> Parameter:
        if np.any(values < 0):
            self.refuse(f"{what} must not be negative, got {np.min(values):g}. Check its sign.")
        return values

    def data(self, given: Any, what: str, *, infinite: bool = False, **options: bool) -> Parameter:
        """Return a Python number, or a flat, full-length copy in the working precision."""
        array = self.numbers(given, what, infinite=infinite, **options)
        if array.dtype.kind == "c" and not self.is_complex:
            self.refuse(
                f"{what} is complex, but the vector here is {self.dtype}. "
                "Pass its real part, or make the unknown complex.",
                TypeError,
            )
        spread = array if array.size == 1 else self._spread(array, what)
        with np.errstate(over="ignore"):
            copy = spread.astype(self.dtype if array.dtype.kind == "c" else self.real_dtype, order="C")
        if copy.dtype != array.dtype and not infinite and not np.all(np.isfinite(copy)):
            self.refuse(f"{what} overflows {self.dtype}. Rescale it, or work in double precision.")
        return (
            (complex if array.dtype.kind == "c" else float)(array.item()) if array.size == 1 else copy.ravel()
        )

    def observed(self, given: Any, what: str, **options: bool) -> tuple[Parameter, np.ndarray | None]:
        """Return `data` that may be masked, with 0 at the missing entries, and flags of those or None."""
        values, missing = present(given, 0)
        data = self.data(values, what, is_data=True, **options)
        return data, None if missing is None else self.full(np.ma.getmaskarray(given), what) > 0

    def weights(self, given: Any, what: str) -> Parameter:
        return self.non_negative(self.data(given, what, real=True), what)

    def full(self, given: Any, what: str) -> np.ndarray:
        """Return ``data`` as a full-length array even where it is one number."""
        data = self.data(given, what)
        if isinstance(data, np.ndarray):
            return data
        return np.full(self.size, data, self.dtype if isinstance(data, complex) else self.real_dtype)

    def lengths(self, given: Any, what: str) -> tuple[int, ...]:
        try:
            return lengths(given, f"{self.name}: {what}")
        except TypeError as error:  # the term was built, so it is its value that is wrong
            raise ValueError(*error.args) from None

    def grid(self, given: Any, what: str, ndim: int | None = None) -> tuple[int, ...]:
        """Return the dimensions ``given``, which must hold exactly this vector."""
        dims = self.lengths(given, what)
        if ndim is not None and len(dims) != ndim:
            self.refuse(f"{what} must have {ndim} entries, got {dims}.")
        self.require_size(math.prod(dims), f"{what} = {dims}")
        return dims

    def matrix_shape(self, what: str) -> tuple[int, ...]:
        if self.shape is None or len(self.shape) != 2:
            self.refuse(f"{what}Proj needs a matrix. Give a 2-D start, or use pyproximal.{what} in a Sum.")
        return self.shape

    def _spread(self, array: np.ndarray, what: str) -> np.ndarray:
        shape = self.shape or (self.size,)
        if array.size != self.size:
            try:
                return np.broadcast_to(array, shape)
            except ValueError:
                self.refuse(
                    f"{what} has shape {array.shape}, but the vector here has shape {shape}. "
                    f"Pass one number or {self.size} entries."
                )
        ours, theirs = ([length for length in dims if length > 1] for dims in (shape, array.shape))
        if len(ours) == len(theirs) and ours != theirs:
            self.refuse(
                f"{what} has shape {array.shape}, but the vector here has shape {shape}. "
                "Transpose it, or flatten it if C order is what you mean."
            )
        return array
