"""What every function in a problem can tell a solver."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..arrays import as_double, real_dtype

# One number for all entries, or a flat array with one for each.
Parameter = Any

CHUNK = 2**14  # entries summed at once, so that temporaries stay in the cache


class Formula(NamedTuple):
    """A prox as the kernels take it: ``name(x - origin) + ridge / 2 |x - centre|^2 + Re<slope, x>``.

    With ``rows`` above 1, the columns of ``x.reshape(rows, -1)`` are groups.
    """

    name: str
    parameters: tuple[Parameter, ...] = ()
    rows: int = 1
    slope: Parameter = 0.0
    ridge: float = 0.0
    centre: Parameter = 0.0
    origin: Parameter = 0.0


class Term(ABC):
    """A convex function of a flat vector, or a monotone operator. The defaults claim as little as possible."""

    size: int
    dtype: np.dtype

    has_value = True
    has_constraint = False  # the function is infinite somewhere
    is_indicator = False  # and constant everywhere else
    is_zero = False
    is_homogeneous = False  # f(t x) = t f(x) for t > 0, as for a norm, so that the conjugate is an indicator
    is_inclusion = False  # a monotone operator that need not be a subdifferential
    takes_entry_steps = False  # `prox` takes any array of steps
    takes_forward_steps = False  # the prox is iterative, so a cut should call `forward_steps`
    constant = 0.0  # a number that was added to the value
    least = -math.inf  # a lower bound on the value

    @abstractmethod
    def prox(self, x: np.ndarray, tau: Parameter) -> np.ndarray:
        """Minimise ``f(u) + sum |u - x|^2 / (2 tau)``. An array ``tau`` comes from `admissible_steps`.

        ``x`` may be overwritten. The result has its dtype, and may be ``x`` but no array that the term keeps.
        """

    @abstractmethod
    def value(self, x: np.ndarray) -> float:
        """The value in double precision, or NaN if there is none. A constraint counts as 0, met or not.

        It is infinite only where the function rises without bound toward the edge of its domain.
        """

    def forward_steps(
        self, x: np.ndarray, tau: Parameter, start: np.ndarray, guess: np.ndarray, accuracy: float
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """A point ``u`` near the prox, found from ``guess``, and the ``error`` with ``u = prox(x + error)``.

        The error is None if it is mere rounding. Unless the steps stall, ``|error| <= accuracy |u - start|``.
        """
        return self.prox(x, tau), None

    def admissible_steps(self, steps: np.ndarray) -> np.ndarray | None:
        """The steps nearest to these that `prox` takes, or None if it takes only one number."""
        return steps if self.takes_entry_steps else None

    def project(self, x: np.ndarray) -> np.ndarray:
        """The nearest point in the closure of the domain. It may be ``x`` itself, which is not changed."""
        return x

    def width(self) -> Parameter:
        """The constraint's own length for each entry, such as a box's width, or else infinity."""
        return math.inf

    def anchor(self) -> Parameter | None:
        """The data that the term measures from: the ``b`` of a misfit or an equation, or a ball's centre.

        It is 0 for a norm, None if no entry has one, and NaN at entries without: missing data and inequalities.
        """
        return None

    def bounds(self) -> tuple[Parameter, Parameter]:
        """Lower and upper bounds on each real entry that the term states, for a box or a loss."""
        return -math.inf, math.inf

    def gradient(self, x: np.ndarray) -> np.ndarray | None:
        """The gradient, if the function is smooth and knows it."""
        return None

    def hessian(self) -> Any:
        """The constant Hessian of a quadratic, on reals: a number, a diagonal, or a dense or sparse matrix."""
        return None

    def restricted(self, indices: np.ndarray) -> "Term | None":
        """The summand on those entries, in that order and without the constant, if the function splits there."""
        return None

    def kernel(self) -> "list[tuple[slice, Formula]] | None":
        """Formulas on disjoint parts of the vector, where the function is zero on the rest, or None."""
        return None

    def for_probing(self) -> "Term":
        """The same function, whose calls leave the counters and warm starts of a user's object alone."""
        return self

    def absorbed(self, weight: float, gain: float, shift: Parameter) -> "Term | None":
        """``weight * f(gain * x + shift)``, if the term's own parameters can express it."""
        return None

    def without(self, missing: np.ndarray) -> "Term | None":
        """The term with no data at the flagged entries, if it knows better than `restricted` does."""
        return None

    def conjugate(self) -> "Term | None":
        """The convex conjugate, if it has a closed form."""
        return None

    def conjugate_value(self, z: np.ndarray) -> float:
        """The conjugate's value, on the terms of `value`."""
        if self.is_homogeneous:
            return 0.0
        closed = self.conjugate()
        return math.nan if closed is None else closed.value(z)

    def dual_width(self) -> Parameter:
        """The `width` of the conjugate, such as the radius of a norm's dual ball."""
        return math.inf


def double(parameter: Parameter) -> Parameter:
    """A parameter in double precision."""
    return as_double(parameter) if isinstance(parameter, np.ndarray) else parameter


def cast(parameter: Parameter, dtype: np.dtype) -> Parameter:
    """A Python number, or an array in the precision of ``dtype``. Overflow raises FloatingPointError."""
    is_complex = np.iscomplexobj(parameter)
    if np.ndim(parameter) == 0:
        return complex(parameter) if is_complex else float(parameter)
    with np.errstate(over="raise"):
        return parameter.astype(dtype if is_complex else real_dtype(dtype), copy=False)


def pick(parameter: Parameter, part: slice | np.ndarray) -> Parameter:
    """A parameter on some of the entries."""
    return parameter[part] if isinstance(parameter, np.ndarray) else parameter


def where(flags: Any, chosen: Parameter, other: Parameter) -> Parameter:
    """Like `numpy.where`, but with no new array if all flags agree."""
    return chosen if np.all(flags) else np.where(flags, chosen, other) if np.any(flags) else other


def total(summands: Callable[..., Any], x: np.ndarray, *parameters: Parameter) -> float:
    """The sum of ``summands(x, *parameters)`` over the entries, in double precision and in chunks."""
    if x.size <= CHUNK:
        return float(summands(as_double(x), *parameters).sum())
    parts = (slice(start, start + CHUNK) for start in range(0, x.size, CHUNK))
    return sum(total(summands, x[part], *(pick(each, part) for each in parameters)) for part in parts)


def dot(parameter: Parameter, x: np.ndarray) -> float:
    """``Re <parameter, x>`` in double precision."""
    return total(lambda x, factor: (x.conj() * factor).real, x, parameter)


def stored(x: np.ndarray, result: np.ndarray) -> np.ndarray:
    """A fresh ``result`` in the dtype of ``x``, which may be overwritten."""
    if result.dtype == x.dtype:
        return result
    x[:] = result
    return x
