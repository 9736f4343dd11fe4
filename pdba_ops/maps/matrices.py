"""Dense and sparse matrices, on a whole vector or along one axis of an array."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from ..arrays import real_dtype, reals
from .algebra import cast
from .assembly import as_dense, on_reals
from .bands import Bands, matrix_band
from .base import CALL, DENSE_ENTRY, PASS, SPARSE_CALL, SPARSE_ENTRY, LinearMap, coefficient_dtype

# A matrix above this many bytes is read in place.
LARGEST_COPY = 2**28
# Nanoseconds for a multiplication inside a product of dense matrices, and of a sparse with a dense one.
DENSE_FLOP, _SPARSE_FLOP = 0.06, 0.5
# A banded matrix is applied in dense blocks of this many rows.
BLOCK_ROWS = 16
# A matrix on reals that has to be built for the kernels may have this many entries.
MOST_BUILT_ENTRIES = 2**18


def _bytes(matrix: Any) -> int:
    return matrix.nbytes if isinstance(matrix, np.ndarray) else matrix.data.nbytes + matrix.indices.nbytes


def private_copy(matrix: Any, dtype: np.dtype) -> Any:
    """A user's matrix as a contiguous array or a CSR array, in the precision of ``dtype``."""
    dtype = coefficient_dtype(matrix, dtype)
    if isinstance(matrix, np.ndarray):
        in_place = _bytes(matrix) > LARGEST_COPY and matrix.flags.forc
        return np.asarray(matrix, dtype) if in_place else np.array(matrix, dtype, order="C")
    # Converting first keeps duplicate entries from being added up in a narrow dtype.
    csr = scipy.sparse.csr_array(matrix.astype(dtype, copy=False))
    if _bytes(csr) <= LARGEST_COPY or not csr.has_canonical_format:
        csr = csr.copy()
        csr.sum_duplicates()
    return csr


def _fill(matrix: Any) -> tuple[int, int]:
    if isinstance(matrix, np.ndarray):
        return matrix.shape[1], matrix.shape[0]
    return int(np.diff(matrix.indptr).max()), int(np.bincount(matrix.indices, minlength=1).max())


def _powers(matrix: Any, power: int) -> Any:
    if isinstance(matrix, np.ndarray):
        moduli = np.abs(matrix)
        moduli **= power
        return moduli
    return scipy.sparse.csr_array((np.abs(matrix.data) ** power, matrix.indices, matrix.indptr), matrix.shape)


class Matrix(LinearMap):
    """A dense or CSR array in the precision of ``dtype``. A complex one makes both ends complex."""

    is_verified = True

    def __init__(self, entries: Any, dtype: np.dtype) -> None:
        self.entries, self.shape = entries, (int(entries.shape[0]), int(entries.shape[1]))
        self.domain = self.image = np.promote_types(dtype, entries.dtype)
        self._dense, self._complex = isinstance(entries, np.ndarray), entries.dtype.kind == "c"
        self._in_pairs = self.domain.kind == "c" and not self._complex
        width = reals(self.domain if self._dense else entries.dtype)
        row, column = _fill(entries)
        self._count_sparse(entries.size * width * reals(self.domain), width * row, width * column)
        if self.domain.kind != "c":
            self.matrix_cost = CALL + PASS * entries.size

    def _apply(self, matrix: Any, x: np.ndarray) -> np.ndarray:
        if self._in_pairs:  # NumPy would make a complex copy of the matrix
            pairs = np.ascontiguousarray(x).view(matrix.dtype).reshape(-1, 2)
            return (matrix @ pairs).ravel().view(self.domain)
        return matrix.dot(x) if self._dense else matrix @ x

    def forward(self, x: np.ndarray) -> np.ndarray:
        return self._apply(self.entries, x)

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        transposed = self.entries.T if self._dense else self._transposed
        return self._apply(transposed, y.conj()).conj() if self._complex else self._apply(transposed, y)

    @cached_property
    def _transposed(self) -> Any:
        return self.entries.T if _bytes(self.entries) > LARGEST_COPY else self.entries.T.tocsr()

    @property
    def cost(self) -> float:
        work = self.entries.size * reals(self.domain) * reals(self.entries.dtype)
        if self._dense:
            return 2 * (CALL + DENSE_ENTRY * work)
        return 2 * (SPARSE_CALL + SPARSE_ENTRY * work) + SPARSE_ENTRY * sum(self.shape)

    def magnitudes(self, power: int) -> LinearMap:
        return Matrix(_powers(self.entries, power), real_dtype(self.domain))

    def matrix(self) -> Any:
        return on_reals(self.entries, self.domain)

    def bands(self) -> Bands | None:
        if self.domain.kind != "c":
            return [matrix_band(self.entries)]
        return [matrix_band(self.matrix())] if self.matrix_entries <= MOST_BUILT_ENTRIES else None

    def _rows(self, start: int, stop: int) -> LinearMap:
        rows = self.entries[start:stop]
        return Matrix(np.ascontiguousarray(rows) if self._dense else rows, self.domain)

    def array(self) -> Any:
        return self.entries


class _AxisProduct:
    """The product of a matrix with the middle axis of an array, by dense blocks that skip its zeros."""

    def __init__(self, matrix: Any, before: int, after: int) -> None:
        self.before, self.after, self.shape = before, after, matrix.shape
        dense = isinstance(matrix, np.ndarray)
        spans = []
        for start in range(0, matrix.shape[0], BLOCK_ROWS):
            stop = min(start + BLOCK_ROWS, matrix.shape[0])
            if dense:
                used = np.flatnonzero(matrix[start:stop].any(axis=0))
            else:
                used = matrix.indices[matrix.indptr[start] : matrix.indptr[stop]]
            spans.append(
                (slice(start, stop), slice(used.min(), used.max() + 1) if used.size else slice(0, 1))
            )
        stored = sum((rows.stop - rows.start) * int(columns.stop - columns.start) for rows, columns in spans)
        lines = before * after
        entry = DENSE_ENTRY + DENSE_FLOP * lines
        self.cost = 4 * CALL * len(spans) + entry * stored
        # One large product runs nearer to the processor's peak than many thin ones.
        if (whole_cost := 4 * CALL + 0.8 * entry * math.prod(matrix.shape)) <= self.cost:
            spans, self.cost = [(slice(None), slice(None))], whole_cost
        sparse_cost = SPARSE_CALL + lines * (_SPARSE_FLOP * matrix.size + 4 * PASS * sum(matrix.shape))
        self.sparse, self.blocks = None, []
        if not dense and sparse_cost < self.cost:
            self.sparse, self.cost = matrix, sparse_cost
            return
        for rows, columns in spans:
            block = as_dense(matrix[rows, columns])
            self.blocks.append((rows, columns, block.T.copy() if after == 1 and len(spans) > 1 else block))
        self._transposed = after == 1 and len(spans) > 1

    def __call__(self, x: np.ndarray, out: np.ndarray) -> None:
        source = x.reshape(self.before, self.shape[1], self.after)
        target = out.reshape(self.before, self.shape[0], self.after)
        if self.sparse is not None:
            lines = self.sparse @ source.swapaxes(0, 1).reshape(self.shape[1], -1)
            target[:] = lines.reshape(self.shape[0], self.before, self.after).swapaxes(0, 1)
        elif self.after == 1:
            for rows, columns, block in self.blocks:
                np.matmul(source[:, columns, 0], block if self._transposed else block.T, target[:, rows, 0])
        else:
            for rows, columns, block in self.blocks:
                np.matmul(block, source[:, columns], target[:, rows])


class AlongAxis(LinearMap):
    """A dense or CSR array that acts on one axis of an array of shape ``dims``."""

    is_verified = True

    def __init__(self, entries: Any, dims: tuple[int, ...], axis: int, dtype: np.dtype) -> None:
        self.entries, self.axis = entries, axis
        self.dims: tuple[int, ...] = dims
        self._before, self._after = math.prod(dims[:axis]), math.prod(dims[axis + 1 :])
        lines = self._before * self._after
        self.shape = (lines * entries.shape[0], lines * entries.shape[1])
        self.domain = self.image = np.promote_types(dtype, entries.dtype)
        # For a real matrix, the two parts of a complex entry are one more axis.
        self._pair = reals(self.domain) // reals(entries.dtype)
        dense = isinstance(entries, np.ndarray)
        width, (row, column) = reals(entries.dtype), _fill(entries)
        stored = int(np.count_nonzero(entries)) if dense else entries.nnz
        self._count_sparse(lines * stored * width * reals(self.domain), width * row, width * column)

    @cached_property
    def _forward(self) -> _AxisProduct:
        return _AxisProduct(self.entries, self._before, self._after * self._pair)

    @cached_property
    def _adjoint(self) -> _AxisProduct:
        matrix = self.entries.T.conj() if self.entries.dtype.kind == "c" else self.entries.T
        matrix = matrix if isinstance(matrix, np.ndarray) else matrix.tocsr()
        return _AxisProduct(matrix, self._before, self._after * self._pair)

    def forward(self, x: np.ndarray) -> np.ndarray:
        out = np.empty(self.shape[0], self.image)
        self.forward_into(x, out)
        return out

    def forward_into(self, x: np.ndarray, out: np.ndarray) -> None:
        self._forward(np.ascontiguousarray(x).view(self.entries.dtype), out.view(self.entries.dtype))

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        out = np.empty(self.shape[1], self.domain)
        self._adjoint(np.ascontiguousarray(y).view(self.entries.dtype), out.view(self.entries.dtype))
        return out

    @property
    def cost(self) -> float:
        return 2 * (3 * CALL + self._forward.cost * reals(self.entries.dtype) ** 2)

    def magnitudes(self, power: int) -> LinearMap:
        return AlongAxis(_powers(self.entries, power), self.dims, self.axis, real_dtype(self.domain))

    def matrix(self) -> Any:
        before, after = scipy.sparse.eye_array(self._before), scipy.sparse.eye_array(self._after)
        lines = scipy.sparse.kron(scipy.sparse.csr_array(self.entries), after, format="coo")
        return on_reals(scipy.sparse.kron(before, lines, format="csr"), self.domain)

    def bands(self) -> Bands | None:
        return [matrix_band(self.matrix())] if SPARSE_ENTRY * self.matrix_entries <= 2 * self.cost else None


def from_matrix(matrix: Any, domain: np.dtype, image: np.dtype) -> LinearMap:
    """The map of a copy of a dense or sparse matrix."""
    domain, image = np.dtype(domain), np.dtype(image)
    dtype = domain if domain == image else real_dtype(domain)
    return cast(Matrix(private_copy(matrix, dtype), dtype), domain, image)
