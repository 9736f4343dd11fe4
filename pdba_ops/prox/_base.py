"""The contract that every prox in this package keeps."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike
from pyproximal import ProxOperator

from ..arrays import as_double
from ..checks import refuse_masked


def floating(x: ArrayLike) -> np.ndarray:
    """Return ``x`` itself if it is a floating array, and integers or booleans as float64."""
    x = np.asarray(x)
    if x.dtype.kind in "fc":
        return x
    if x.dtype.kind not in "biu":
        raise TypeError(f"expected an array of numbers, got dtype {x.dtype}")
    return x.astype(np.float64)


class ExactProx(ProxOperator, ABC):
    """A convex function whose prox is exact to rounding, stateless, and returns a fresh array.

    Subclasses see a flat float64 or complex128 vector, which they neither change nor return.
    Callers get back the shape and floating type that they passed.

    Attributes
    ----------
    size : int or None
        The number of entries the function takes, or None if any number fits.
    real_only : bool
        Whether complex input is refused.
    """

    real_only: ClassVar[bool] = False
    missing: np.ndarray | None = None  # flags of the data entries that were masked

    def __init__(self, size: int | None = None) -> None:
        super().__init__(None, False)
        self.size = size

    def __call__(self, x: ArrayLike) -> float | bool:
        """Return the function's value at ``x``; for a set, whether it holds ``x``."""
        return float(self._value(as_double(self._checked(x)).ravel()))

    def prox(self, x: ArrayLike, tau: float) -> np.ndarray:
        """Return the minimiser over ``u`` of ``tau f(u) + |u - x|^2 / 2``."""
        return self._apply(self._prox, x, tau)

    def proxdual(self, x: ArrayLike, tau: float) -> np.ndarray:
        """Return the prox of the convex conjugate, with step ``tau``."""
        return self._apply(self._proxdual, x, tau)

    @abstractmethod
    def _value(self, x: np.ndarray) -> float: ...

    @abstractmethod
    def _prox(self, x: np.ndarray, tau: float) -> np.ndarray: ...

    @abstractmethod
    def _proxdual(self, x: np.ndarray, tau: float) -> np.ndarray: ...

    def _where_missing(self, chosen: ArrayLike, other: np.ndarray) -> np.ndarray:
        return other if self.missing is None else np.where(self.missing, chosen, other)

    def _apply(
        self, mapping: Callable[[np.ndarray, float], np.ndarray], x: ArrayLike, tau: float
    ) -> np.ndarray:
        x, step = self._checked(x), self._checked_step(tau)
        if x.size == 0:
            return x.copy()
        result = mapping(as_double(x).ravel(), step)
        # Complex parameters make a real input complex, at the input's precision.
        dtype = np.result_type(x.dtype, np.complex64) if result.dtype.kind == "c" else x.dtype
        return result.astype(dtype, copy=False).reshape(x.shape)

    def _checked(self, x: ArrayLike) -> np.ndarray:
        refuse_masked(x, f"The point that {type(self).__name__} got")
        x = floating(x)
        if self.real_only and x.dtype.kind == "c":
            raise TypeError(f"{type(self).__name__} takes real input, got {x.dtype}")
        if self.size is not None and x.size != self.size:
            raise ValueError(f"{type(self).__name__} takes {self.size} entries, got {x.size}")
        return x

    def _checked_step(self, tau: ArrayLike) -> float:
        steps = np.asarray(tau)
        if steps.size != 1 or steps.dtype.kind not in "fiu" or not 0 < steps.item() < math.inf:
            raise ValueError(f"{type(self).__name__}: tau must be one positive finite number, got {tau!r}")
        return float(steps.item())


class Seminorm(ExactProx):
    """A seminorm. Its prox splits ``x`` in two, and the other part is a projection onto a dual ball."""

    @abstractmethod
    def _split(self, x: np.ndarray, tau: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the prox and ``x`` minus it, each computed so that it keeps its digits when small."""

    def _prox(self, x: np.ndarray, tau: float) -> np.ndarray:
        return self._split(x, tau)[0]

    def _proxdual(self, x: np.ndarray, tau: float) -> np.ndarray:
        return self._split(x, 1.0)[1]
