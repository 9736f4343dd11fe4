"""Random linear operators with a gain of about one, each with its dense matrix."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pylops
import scipy.sparse as sps
from numpy.random import Generator
from pylops import signalprocessing as signal
from scipy.sparse.linalg import LinearOperator

from .functions import cast, normal, squarest


class UserOperator(pylops.LinearOperator):
    """An operator of which the solver sees only the products."""

    def __init__(self, matrix: np.ndarray) -> None:
        super().__init__(dtype=matrix.dtype, shape=matrix.shape)
        self._entries = matrix

    def _matvec(self, x: np.ndarray) -> np.ndarray:
        return self._entries @ x

    def _rmatvec(self, y: np.ndarray) -> np.ndarray:
        return self._entries.conj().T @ y


_CONTAINERS: dict[str, Callable[[np.ndarray], Any]] = {
    "array": lambda a: a,
    "MatrixMult": lambda a: pylops.MatrixMult(a, dtype=a.dtype),
    "csr": sps.csr_matrix,
    "MatrixMult(csc)": lambda a: pylops.MatrixMult(sps.csc_matrix(a), dtype=a.dtype),
    "user": UserOperator,
    "scipy": lambda a: LinearOperator(a.shape, lambda x: a @ x, lambda y: a.conj().T @ y, dtype=a.dtype),
}


@dataclass(frozen=True)
class Operator:
    """``make(dtype)`` gives a stock operator. Without it, the matrix is passed in a ``container``."""

    name: str
    matrix: np.ndarray
    make: Callable[[np.dtype], pylops.LinearOperator] | None = None
    container: str = "user"

    def stock(self, row_unit: Any, column_unit: Any, dtype: np.dtype, hidden: bool) -> Any:
        """The operator between the user's variables."""
        precision = np.finfo(dtype).dtype
        if hidden or self.make is None:
            scaled = np.reshape(row_unit, (-1, 1)) / column_unit * self.matrix
            return _CONTAINERS["user" if hidden else self.container](cast(scaled, precision))
        operator = self.make(dtype)
        if np.ndim(row_unit):
            operator, row_unit = _diagonal(cast(row_unit, precision), operator.dtype) @ operator, 1.0
        if np.ndim(column_unit):
            operator, column_unit = operator @ _diagonal(cast(1 / column_unit, precision), dtype), 1.0
        return operator if row_unit == column_unit else precision.type(row_unit / column_unit) * operator


def _diagonal(entries: np.ndarray, dtype: np.dtype) -> pylops.LinearOperator:
    return pylops.Diagonal(entries.astype(dtype), dtype=dtype)


def from_matrix(rng: Generator, name: str, matrix: np.ndarray) -> Operator:
    odds = [0.05, 0.05, 0.5, 0.3, 0.05, 0.05] if name == "sparse" else [0.45, 0.35, 0.05, 0.03, 0.08, 0.04]
    container = str(rng.choice(list(_CONTAINERS), p=odds))
    return Operator(f"{name} {container}", matrix, container=container)


def matrix(rng: Generator, rows: int, columns: int, is_complex: bool) -> Operator:
    kinds = ["dense", "sparse", "ill-conditioned", "rank-deficient", "scaled columns", "polynomial"]
    name = str(rng.choice(kinds, p=[0.42, 0.2, 0.14, 0.1, 0.09, 0.05]))
    entries, rank = normal(rng, (rows, columns), is_complex) / np.sqrt(columns), min(rows, columns)
    if name == "sparse":
        kept = rng.random(entries.shape) < 0.2
        kept[np.arange(rows), rng.integers(columns, size=rows)] = True
        entries = 2 * entries * kept
    elif name in ("ill-conditioned", "rank-deficient"):
        left, values, right = np.linalg.svd(entries, full_matrices=False)
        decades = rng.integers(2, 7)
        if name == "rank-deficient":
            values[rng.integers(1, rank) :] = 0
        elif rng.random() < 0.5:
            values, name = np.logspace(0, -decades, rank), f"{name} 1e{decades}"
        else:
            values, name = np.r_[np.ones(rank - 1), 10.0**-decades], f"{name} 1e{decades} in one direction"
        entries = left * values @ right
    elif name == "scaled columns":
        entries = 2 * entries * rng.permutation(np.logspace(-rng.integers(2, 6), 0, columns))
    elif name == "polynomial" and columns <= 8:
        entries = np.vander(np.linspace(0, 1, rows), columns, increasing=True) / 2
    elif name == "polynomial":
        name, entries[:, 0] = "intercept", 1
    return from_matrix(rng, name, entries)


def _from_stock(name: str, make: Callable, is_complex: bool) -> Operator:
    dtype = np.dtype(complex if is_complex else float)
    operator = make(dtype)
    entries = np.column_stack([operator.matvec(unit) for unit in np.eye(operator.shape[1], dtype=dtype)])
    # A convolution by FFT leaves rounding noise where the matrix has zeros.
    return Operator(name, entries * (abs(entries) > 1e-14), make)


def identity(size: int) -> Operator:
    return Operator("Identity", np.eye(size), lambda dtype: pylops.Identity(size, dtype=dtype))


def structured(rng: Generator, n: int, is_complex: bool) -> Operator:
    """One of PyLops' operators on ``n`` entries."""
    shape = squarest(n)
    kept = np.sort(rng.choice(n, max(3, n // 2), replace=False))
    gains = normal(rng, n, is_complex) * 10 ** rng.uniform(-2, 0, n)
    bell = np.array([0.25, 0.5, 0.25]) if rng.random() < 0.5 else rng.uniform(-1, 1, 3)

    def difference(dtype: np.dtype) -> pylops.LinearOperator:
        return pylops.FirstDerivative(n, kind="forward", dtype=dtype)

    def blur(dtype: np.dtype) -> pylops.LinearOperator:
        return signal.Convolve1D(n, bell.astype(dtype), offset=1, dtype=dtype)

    def restriction(dtype: np.dtype) -> pylops.LinearOperator:
        return pylops.Restriction(n, kept, dtype=dtype)

    makers = {
        "FirstDerivative": difference,
        "SecondDerivative": lambda dtype: pylops.SecondDerivative(n, dtype=dtype),
        "Restriction": restriction,
        "Diagonal": lambda dtype: _diagonal(gains, dtype),
        "Convolve1D": blur,
        "Restriction @ Convolve1D": lambda dtype: restriction(dtype) @ blur(dtype),
        "VStack": lambda dtype: pylops.VStack([difference(dtype), restriction(dtype)], dtype=dtype),
        "Identity + FirstDerivative": lambda dtype: pylops.Identity(n, dtype=dtype) + difference(dtype),
        "FFT": lambda dtype: signal.FFT(n, engine="scipy", dtype=np.result_type(dtype, np.complex64)),
    }
    if not is_complex:
        makers["DCT"] = lambda dtype: signal.DCT(n, dtype=dtype)
    if shape[0] > 1:
        makers["Gradient"] = lambda dtype: pylops.Gradient(shape, kind="forward", dtype=dtype)
    if shape[0] > 2:
        makers["Laplacian"] = lambda dtype: pylops.Laplacian(shape, dtype=dtype)
        makers["Convolve2D"] = lambda dtype: signal.Convolve2D(
            shape, np.outer(bell, bell).astype(dtype), offset=(1, 1), dtype=dtype
        )
    odds = np.array([3.0 if name in ("FirstDerivative", "Gradient") else 1.0 for name in makers])
    name = str(rng.choice(list(makers), p=odds / odds.sum()))
    return _from_stock(name, makers[name], is_complex)
