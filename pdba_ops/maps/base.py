"""What every operator in a problem can tell a solver."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np


class LinearMap(ABC):
    """A real-linear map between flat vectors of fixed dtypes. The defaults claim as little as possible.

    Costs are counted from sizes, in nanoseconds on a nominal core, and are never timed.
    """

    shape: tuple[int, int]
    domain: np.dtype
    image: np.dtype

    # Rows, and columns, are known to be zero or of about one size, so that equilibration has nothing to do.
    is_uniform = False
    rounds_to_single = False
    # The numbers that `matrix` would store, and what building it would cost.
    matrix_entries = math.inf
    matrix_cost = math.inf

    @abstractmethod
    def forward(self, x: np.ndarray) -> np.ndarray:
        """``L x``. It leaves ``x`` alone. The result may be ``x`` or a buffer: only read it, and at once."""

    @abstractmethod
    def adjoint(self, y: np.ndarray) -> np.ndarray:
        """``L* y`` for the inner product ``Re <., .>``, on the terms of `forward`."""

    @property
    @abstractmethod
    def cost(self) -> float:
        """One `forward` and one `adjoint`, Python's overhead included."""

    def magnitudes(self, power: int) -> "LinearMap | None":
        """The map between real vectors whose entries are ``|L_ij|^power``, if it is known without probing.

        With ``power=2``, its products with ones are the squared norms of the rows and the columns.
        """
        return None

    def matrix(self) -> Any:
        """A float64 array or CSR array on reals, with a complex entry as two. Only if `matrix_cost` is finite."""
        raise NotImplementedError

    def grid(self) -> tuple[int, ...] | None:
        """The shape of the array that the map takes, if it declares one."""
        return None

    def bands(self) -> Any:
        """The map on reals as a list of the kernels' building blocks (see `bands`), or None."""
        return None
