"""The term that the builders return."""

import numpy as np

from ..prox._base import Seminorm
from ..prox._pieces import Piece
from ..settings import number_in
from ._minimise import MOST_ITERATIONS, minimise, unit_of
from ._norms import Norm


class TotalVariation(Seminorm):
    """A total variation, made by `isotropic`, `anisotropic` or `fibre_norms`.

    It is a ``pyproximal.ProxOperator``. Its prox iterates until the relative duality gap is under ``tol``, and
    warns if it cannot get there. This library's solvers use `pieces`, and so need no inner iteration.

    Attributes
    ----------
    dims : tuple of int
        The shape of the array. The term takes it in that shape or flat.
    tol : float
        The accuracy of the prox, as in `denoise`.
    """

    def __init__(self, norm: Norm, tol: float) -> None:
        super().__init__(norm.grid.size)
        self.dims, self.tol, self._norm = norm.grid.dims, number_in("tol", tol, 0, 1), norm

    def pieces(self) -> list[Piece]:
        """Return the same function as a sum of norms of finite differences."""
        return self._norm.pieces() if self._norm.grid.axes else []

    def _value(self, x: np.ndarray) -> float:
        unit = unit_of(x)
        return unit * self._norm.value(self._norm.grid.differences(x.reshape(self.dims) / unit))

    def _split(self, x: np.ndarray, tau: float) -> tuple[np.ndarray, np.ndarray]:
        kept = minimise(self._norm, x.reshape(self.dims), tau, self.tol, MOST_ITERATIONS).ravel()
        return kept, x - kept
