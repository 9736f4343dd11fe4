"""Where a term stands in a problem, and the checks of its parameters against that place."""

import math
import operator
from dataclasses import dataclass, replace
from typing import Any, NoReturn, Self

import numpy as np

# A number, or a flat array with one entry for each entry of the vector.
Parameter = Any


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
    one_prox: bool = False

    @property
    def is_complex(self) -> bool:
        return self.dtype.kind == "c"

    @property
    def real_dtype(self) -> np.dtype:
        return np.finfo(self.dtype).dtype

    @property
    def complex_dtype(self) -> np.dtype:
        return np.result_type(self.dtype, np.complex64)

    @property
    def eps(self) -> float:
        return float(np.finfo(self.dtype).eps)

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
        if current is not cached and not np.array_equal(current, cached):
            self.refuse(
                f"{what} was changed after the term was built, so its value and its prox disagree. "
                "Build a new term instead."
            )

    def numbers(self, given: Any, what: str, *, real: bool = False, infinite: bool = False) -> np.ndarray:
        """Return ``given`` as an array of valid numbers, in its own shape and type."""
        if callable(given):
            self.refuse(
                f"{what} is a callable, so the function would change from call to call. "
                "Pass a fixed value, and solve again (warm started) for each new one.",
                TypeError,
            )
        array = np.asarray(given)
        if array.dtype.kind not in "biufc":
            self.refuse(f"{what} must be a number or an array of numbers, got {given!r:.60}.", TypeError)
        if array.dtype.kind == "c" and real:
            self.refuse(f"{what} must be real, got {array.dtype}.", TypeError)
        if not np.all(~np.isnan(array) if infinite else np.isfinite(array)):
            self.refuse(f"{what} holds {'NaN' if infinite else 'NaN or infinity'}. Replace those entries.")
        return array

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

    def data(self, given: Any, what: str, *, real: bool = False, infinite: bool = False) -> Parameter:
        """Return a Python number or a flat, full-length array in the working precision."""
        array = self.numbers(given, what, real=real, infinite=infinite)
        if array.dtype.kind == "c" and not self.is_complex:
            self.refuse(
                f"{what} is complex, but the vector here is {self.dtype}. "
                "Pass its real part, or make the unknown complex.",
                TypeError,
            )
        with np.errstate(over="ignore"):
            cast = array.astype(self.dtype if array.dtype.kind == "c" else self.real_dtype, copy=False)
        if cast is not array and not infinite and not np.all(np.isfinite(cast)):
            self.refuse(f"{what} overflows {self.dtype}. Rescale it, or work in double precision.")
        if array.size == 1:
            return (complex if array.dtype.kind == "c" else float)(array.item())
        return np.ascontiguousarray(self._spread(cast, what)).reshape(-1)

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
            lengths = tuple(operator.index(length) for length in np.atleast_1d(given))
        except TypeError:
            lengths = ()
        if not lengths or min(lengths) < 1:
            self.refuse(f"{what} must be made of positive integers, got {given!r}.")
        return lengths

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
