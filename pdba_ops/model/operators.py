"""Linear operators of every accepted kind, behind one shielded, counted interface."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pylops
import scipy.sparse

from ..arrays import is_single, working_dtype
from .shield import checked_output


class Matrix:
    """A dense or sparse matrix, applied in the precision of the vector."""

    def __init__(self, matrix: Any, name: str) -> None:
        sparse = scipy.sparse.issparse(matrix)
        matrix = matrix if sparse else np.asarray(matrix)
        if matrix.ndim != 2 or matrix.dtype.kind not in "biufc":
            raise TypeError(
                f"{name} is a {matrix.ndim}-D array of {matrix.dtype}. Pass a 2-D array of numbers, "
                "or pylops.Diagonal(weights) to multiply entry by entry."
            )
        self.matrix = scipy.sparse.csr_array(matrix) if sparse else matrix
        if not np.isfinite(self.matrix.data if sparse else matrix).all():
            raise ValueError(f"{name} holds NaN or infinity. Replace those entries.")
        self.shape, self.dtype = matrix.shape, matrix.dtype
        self._cast: dict[str, tuple[Any, Any]] = {}

    def _pair(self, x: np.ndarray) -> tuple[Any, Any]:
        if x.dtype.char not in self._cast:
            dtype = working_dtype(is_single(x.dtype), self.dtype.kind == "c")
            matrix = self.matrix.astype(dtype, copy=False)
            self._cast[x.dtype.char] = matrix, matrix.T
        return self._cast[x.dtype.char]

    def matvec(self, x: np.ndarray) -> np.ndarray:
        return self._pair(x)[0] @ x

    def rmatvec(self, y: np.ndarray) -> np.ndarray:
        transposed = self._pair(y)[1]
        return (transposed @ y.conj()).conj() if self.dtype.kind == "c" else transposed @ y


def is_plain(operator: Any, kind: type) -> bool:
    """Whether ``operator`` is exactly a ``kind``, with none of its products replaced on the instance."""
    return type(operator) is kind and not {"matvec", "rmatvec", "_matvec", "_rmatvec"} & set(vars(operator))


def is_identity(operator: Any) -> bool:
    """Whether ``operator`` is PyLops' square identity."""
    return is_plain(operator, pylops.Identity) and operator.mode == "same"


def as_operator(operator: Any, name: str) -> Any:
    """Return an object with ``shape``, ``matvec`` and ``rmatvec``, or say what to pass."""
    if is_plain(operator, pylops.LinearOperator) and _is_matrix(getattr(operator, "Op", None)):
        operator = operator.Op  # aslinearoperator(matrix), which cannot be applied as it is
    if is_plain(operator, pylops.MatrixMult) and not operator.reshape and _is_matrix(operator.A):
        operator = operator.A  # its declared dtype is often wrong, and so is its adjoint for a LIL matrix
    if _is_matrix(operator):
        operator = Matrix(operator, name)
    if not all(hasattr(operator, attribute) for attribute in ("shape", "matvec", "rmatvec")):
        raise TypeError(
            f"{name} is a {type(operator).__name__}. "
            "Pass a PyLops operator, a SciPy LinearOperator, a sparse matrix or a 2-D NumPy array."
        )
    if min(operator.shape) < 1:
        raise ValueError(f"{name} has the empty shape {tuple(operator.shape)}. Leave its term out.")
    return operator


def _is_matrix(operator: Any) -> bool:
    return isinstance(operator, np.ndarray) or scipy.sparse.issparse(operator)


def nested(operator: Any) -> Iterator[Any]:
    """Yield ``operator`` and every PyLops operator that it is built from."""
    yield operator
    if isinstance(operator, pylops.LinearOperator):
        members = vars(operator)
        groups = [members.get("ops"), members.get("args"), [members.get("Op")]]
        for group in groups:
            for child in group if isinstance(group, list | tuple) else ():
                if isinstance(child, pylops.LinearOperator):
                    yield from nested(child)


def declared_dtype(operator: Any) -> np.dtype:
    """The dtype that ``operator`` claims, which need not be the one that it computes in."""
    return np.dtype(getattr(operator, "dtype", None) or np.float64)


class Operator:
    """A user's operator between vectors of fixed dtypes, adjoint for ``Re <., .>``.

    ``takes_complex`` says whether the source may be given complex vectors. If not, it is applied to their
    real and imaginary parts in turn. Results may be the source's own buffers: only read them, and at once.
    """

    def __init__(
        self, source: Any, name: str, domain: np.dtype, image: np.dtype, takes_complex: bool
    ) -> None:
        self.source, self.name, self.domain, self.image = source, name, domain, image
        self.shape = (int(source.shape[0]), int(source.shape[1]))
        self.takes_complex = takes_complex
        self.n_matvec = self.n_rmatvec = 0
        self._adjoint_name = f"The adjoint of {name}"
        linear = takes_complex and getattr(source, "clinear", True)
        self._argument = np.result_type(domain, 1j) if linear else domain
        self._trusted = type(source) is Matrix

    def forward(self, x: np.ndarray) -> np.ndarray:
        """Return ``L x``."""
        if x.dtype.kind == "c" and not self.takes_complex:
            return (self._matvec(x.real) + 1j * self._matvec(x.imag)).astype(self.image, copy=False)
        return _as(self._matvec(x.astype(self._argument, copy=False)), self.image)

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        """Return ``L* y``."""
        if y.dtype.kind != "c" or self.takes_complex:
            return _as(self._rmatvec(y), self.domain)
        if self.domain.kind != "c":
            return _as(self._rmatvec(y.real), self.domain)
        return (self._rmatvec(y.real) + 1j * self._rmatvec(y.imag)).astype(self.domain, copy=False)

    def _matvec(self, x: np.ndarray) -> np.ndarray:
        self.n_matvec += 1
        return checked_output(self.source.matvec(x if self._trusted else x.copy()), self.shape[0], self.name)

    def _rmatvec(self, y: np.ndarray) -> np.ndarray:
        self.n_rmatvec += 1
        output = self.source.rmatvec(y if self._trusted else y.copy())
        return checked_output(output, self.shape[1], self._adjoint_name)


def _as(x: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if x.dtype == dtype:
        return x
    return (x if dtype.kind == "c" else x.real).astype(dtype)
