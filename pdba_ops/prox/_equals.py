"""The indicator of a single point."""

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import as_double
from ..checks import present
from ._base import ExactProx, floating
from ._parameters import common_size, finite


class Equals(ExactProx):
    r"""The constraint :math:`x = b`. Behind an operator, it states the equations :math:`Lx = b`.

    Calling it returns whether every entry equals ``b``'s to rounding, at the coarser precision.

    Parameters
    ----------
    b : float, complex or array_like
        One value for all entries, or one each. Masked entries are free.
    """

    def __init__(self, b: ArrayLike) -> None:
        b, self.missing = present(b, 0)
        self.b = finite("b", b, allow_complex=True, is_data=True)
        super().__init__(common_size(b=self.b))

    def __call__(self, x: ArrayLike) -> bool:
        x, b = self._checked(x), floating(self.b)
        rounding = 4 * float(max(np.finfo(x.dtype).eps, np.finfo(b.dtype).eps))
        return bool(
            np.allclose(self._where_missing(0, as_double(x).ravel()), as_double(b), rtol=rounding, atol=0)
        )

    def _value(self, x: np.ndarray) -> float:
        return 0.0 if self(x) else np.inf

    def _prox(self, x: np.ndarray, tau: float) -> np.ndarray:
        return self._where_missing(x, np.full(x.shape, as_double(self.b)))

    def _proxdual(self, x: np.ndarray, tau: float) -> np.ndarray:
        return self._where_missing(0, x - tau * as_double(self.b))
