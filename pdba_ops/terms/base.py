"""What every function in a problem can tell a solver."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

# One number for all entries, or a flat array with one for each.
Parameter = Any


class Formula(NamedTuple):
    """A prox as the kernels take it: the formula ``name``, plus ``ridge / 2 |x - centre|^2 + Re<slope, x>``.

    With ``rows`` above 1, the columns of ``x.reshape(rows, -1)`` are groups.
    """

    name: str
    parameters: tuple[Parameter, ...] = ()
    rows: int = 1
    slope: Parameter = 0.0
    ridge: float = 0.0
    centre: Parameter = 0.0


class Term(ABC):
    """A convex function of a flat vector, or a monotone operator. The defaults claim as little as possible."""

    size: int
    dtype: np.dtype

    has_value = True
    has_constraint = False  # the function is infinite somewhere
    is_indicator = False  # and constant everywhere else
    is_zero = False
    constant = 0.0  # a number that was added to the value
    least = -math.inf  # a lower bound on the value

    @abstractmethod
    def prox(self, x: np.ndarray, tau: Parameter) -> np.ndarray:
        """Minimise ``f(u) + sum |u - x|^2 / (2 tau)``, where an array ``tau`` comes from `admissible_steps`.

        ``x`` may be overwritten. The result has its dtype, and may be ``x`` but no array that the term keeps.
        """

    @abstractmethod
    def value(self, x: np.ndarray) -> float:
        """The value in double precision, or NaN if there is none. A constraint counts as 0, met or not.

        It is infinite only where the function rises without bound toward the edge of its domain.
        """

    def admissible_steps(self, steps: np.ndarray) -> np.ndarray | None:
        """The steps nearest to these that `prox` takes, or None if it takes only one number."""
        return None

    def project(self, x: np.ndarray) -> np.ndarray:
        """The nearest point in the closure of the domain. It may be ``x`` itself, which is not changed."""
        return x

    def width(self) -> Parameter:
        """The constraint's own length for each entry, such as a box's width. It is infinite where there is none."""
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
