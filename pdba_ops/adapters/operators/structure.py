"""What can be read from an operator without applying it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pylops
import scipy.sparse
import scipy.sparse.linalg

from ...callers import class_name
from ...checks import numbers, refuse_masked
from ...maps import LinearMap

_PRODUCTS = frozenset({"matvec", "rmatvec", "_matvec", "_rmatvec"})
_SCIPY_MATRIX = type(scipy.sparse.linalg.aslinearoperator(np.eye(1)))
_SCALED = type(2.0 * pylops.Identity(1))
_OPERATORS = (pylops.LinearOperator, scipy.sparse.linalg.LinearOperator)


def is_plain(operator: Any, kind: type) -> bool:
    """Whether ``operator`` is exactly a ``kind``, with none of its products replaced on the instance."""
    return type(operator) is kind and _PRODUCTS.isdisjoint(vars(operator))


def is_matrix(operator: Any) -> bool:
    """Whether ``operator`` is a bare dense or sparse array."""
    return isinstance(operator, np.ndarray) or scipy.sparse.issparse(operator)


def unwrapped(operator: Any) -> Any:
    """The array inside an operator that only multiplies by it, or else the operator."""
    # aslinearoperator(matrix) cannot be applied. MatrixMult's dtype, and a LIL matrix's adjoint, can be wrong.
    if is_plain(operator, pylops.LinearOperator):
        inner = unwrapped(getattr(operator, "Op", None))
    elif is_plain(operator, _SCIPY_MATRIX) or (
        is_plain(operator, pylops.MatrixMult) and not operator.reshape
    ):
        inner = operator.A
    else:
        return operator
    return inner if is_matrix(inner) else operator


def nested(operator: Any) -> Iterator[Any]:
    """Yield ``operator`` and every operator that it is built from, each once."""
    waiting, seen = [operator], set()
    while waiting:
        yield (operator := waiting.pop())
        if isinstance(operator, _OPERATORS):
            members = vars(operator)
            for member in map(members.get, ("ops", "args", "Op", "Op1", "Op2")):
                for child in member if isinstance(member, list | tuple) else (member,):
                    # A subclass may define equality, and lose its hash with that.
                    if isinstance(child, _OPERATORS) and (key := object.__hash__(child)) not in seen:
                        seen.add(key)
                        waiting.append(child)


def declared_dtype(operator: Any) -> np.dtype:
    """The dtype that ``operator`` claims, which need not be the one that it computes in."""
    if isinstance(operator, LinearMap):
        return np.promote_types(operator.domain, operator.image)
    return np.dtype(getattr(unwrapped(operator), "dtype", None) or np.float64)


def kind(operator: Any) -> str:
    """What to call an operator in a summary."""
    return "matrix" if is_matrix(unwrapped(operator)) else class_name(operator)


def checked_shape(operator: Any, name: str) -> tuple[int, int]:
    """Return the shape of an operator, or say what is wrong with it. It is not applied."""
    operator = unwrapped(operator)
    if is_matrix(operator):
        _check_matrix(operator, name)
    elif not isinstance(operator, LinearMap):
        if not all(hasattr(operator, attribute) for attribute in ("shape", "matvec", "rmatvec")):
            raise TypeError(
                f"{name} is a {type(operator).__name__}. "
                "Pass a PyLops operator, a SciPy LinearOperator, a sparse matrix or a 2-D NumPy array."
            )
        for each in nested(operator):
            _check_part(each, name)
    if min(operator.shape) < 1:
        raise ValueError(f"{name} has the empty shape {tuple(operator.shape)}. Leave its term out.")
    return int(operator.shape[0]), int(operator.shape[1])


def _check_matrix(matrix: Any, name: str) -> None:
    if matrix.ndim != 2 or matrix.dtype.kind not in "biufc":
        vector = "such as v[:, None] for one column (an intercept) or v[None, :] for one row, "
        raise TypeError(
            f"{name} is a {matrix.ndim}-D array of {matrix.dtype}. Pass a 2-D array of numbers, "
            f"{vector if matrix.ndim == 1 else ''}or pylops.Diagonal(weights) to multiply entry by entry."
        )
    if scipy.sparse.issparse(matrix):
        matrix = matrix.data if matrix.format in ("csr", "csc", "coo") else matrix.tocoo().data
    numbers(matrix, name)


def _check_part(operator: Any, name: str) -> None:
    if isinstance(operator, _OPERATORS):
        for member in vars(operator).values():
            if isinstance(member, np.ndarray) and type(operator).__module__.startswith(("pylops.", "scipy.")):
                refuse_masked(member, name)
    if isinstance(operator, pylops.Restriction):
        # PyLops reads a boolean mask as the indices 0 and 1, and that passes the dot test.
        indices, length = np.asarray(operator.iava), operator.dims[operator.axis]
        if indices.ndim > 1 or (indices.size == length > 2 and indices.max() <= 1):
            raise ValueError(
                f"{name} holds a Restriction that was given a boolean mask, which PyLops reads as the "
                "indices 0 and 1. Pass numpy.flatnonzero(mask) instead."
            )


def declared_grid(operator: Any) -> tuple[int, ...] | None:
    """The shape of the array that an operator takes, if it declares several axes."""
    dims = getattr(operator, "dims", None)
    if isinstance(dims, tuple | list) and len(dims) > 1 and np.prod(dims) == operator.shape[1]:
        return tuple(map(int, dims))
    return None


def holds_centred_differences(operator: Any) -> bool:
    """Whether a centred first derivative is among the parts of an operator."""
    return any(
        isinstance(each, pylops.FirstDerivative) and each.kind == "centered" for each in nested(operator)
    )


def is_first_derivative(operator: Any) -> bool:
    """Whether an operator is only first derivatives, scaled or stacked."""
    kinds = pylops.FirstDerivative, pylops.Gradient, pylops.VStack, pylops.LinearOperator, _SCALED
    return all(type(each) in kinds for each in nested(operator))


def gradient_axes(operator: Any) -> int | None:
    """The number of derivatives in a multiple of PyLops' Gradient, or None for another operator."""
    for each in nested(operator):
        if type(each) not in (pylops.LinearOperator, _SCALED):
            return each.shape[0] // each.shape[1] if is_plain(each, pylops.Gradient) else None
    return None
