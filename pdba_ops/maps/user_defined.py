"""An operator that is known only by its products."""

from typing import Any

import numpy as np

from ..checks import checked_output
from .base import Probed

# A guess at a product, in nanoseconds: for the call, and for each entry that goes in or out.
_CALL, _ENTRY = 10_000.0, 10.0


class Calls:
    """Counted calls to an object that may write to its input, return it, or return nonsense."""

    def __init__(self, source: Any, name: str) -> None:
        self.source, self.name, self._adjoint_name = source, name, f"The adjoint of {name}"
        self.shape = (int(source.shape[0]), int(source.shape[1]))
        self.n_matvec = self.n_rmatvec = 0

    def matvec(self, x: np.ndarray) -> np.ndarray:
        self.n_matvec += 1
        return checked_output(self.source.matvec(x.copy()), self.shape[0], self.name)

    def rmatvec(self, y: np.ndarray) -> np.ndarray:
        self.n_rmatvec += 1
        return checked_output(self.source.rmatvec(y.copy()), self.shape[1], self._adjoint_name)


class UserDefined(Probed):
    """An object's own ``matvec`` and ``rmatvec``, which are given vectors of ``domain`` and ``image``.

    With ``in_parts`` the object is real, and gets the real and imaginary parts of a vector in turn.
    """

    def __init__(self, calls: Calls, domain: np.dtype, image: np.dtype, in_parts: bool = False) -> None:
        self.calls, self.shape, self.domain, self.image = calls, calls.shape, domain, image
        self.in_parts = in_parts
        self._count_probes()

    def _apply(self, product: Any, x: np.ndarray, dtype: np.dtype) -> np.ndarray:
        if self.in_parts:
            real = product(x.real).real.astype(dtype)
            real.imag = product(x.imag).real
            return real
        output = product(x)
        return np.ascontiguousarray(output if dtype.kind == "c" else output.real, dtype)

    def forward(self, x: np.ndarray) -> np.ndarray:
        return self._apply(self.calls.matvec, x, self.image)

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._apply(self.calls.rmatvec, y, self.domain)

    @property
    def cost(self) -> float:
        return 2 * (_CALL * (1 + self.in_parts) + _ENTRY * sum(self.real_shape))

    def user_products(self) -> tuple[int, int]:
        return self.calls.n_matvec, self.calls.n_rmatvec
