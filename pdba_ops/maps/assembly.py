"""Matrices on reals from their parts: from blocks, and from the kernels' bands."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from .bands import Picks

# The first row and column of a dense or CSR array.
Blocks = Sequence[tuple[int, int, Any]]


def as_dense(matrix: Any) -> np.ndarray:
    """A dense or sparse matrix as an array, which may be the matrix itself."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def dense_sum(shape: tuple[int, int], blocks: Blocks) -> np.ndarray:
    """The sum of the blocks. It may be the only one itself."""
    if len(blocks) == 1 and blocks[0][2].shape == shape:
        return as_dense(blocks[0][2])
    out = np.zeros(shape)
    for row, column, block in blocks:
        out[row : row + block.shape[0], column : column + block.shape[1]] += as_dense(block)
    return out


def sparse_sum(shape: tuple[int, int], blocks: Blocks) -> Any:
    """The sum of the blocks as a new CSR array."""
    triplets = []
    for row, column, block in blocks:
        csr = scipy.sparse.csr_array(block) if isinstance(block, np.ndarray) else block
        rows = np.arange(row, row + csr.shape[0]).repeat(np.diff(csr.indptr))
        triplets.append((csr.data, rows, csr.indices.astype(np.intp) + column))
    return from_triplets(shape, triplets)


def from_triplets(shape: tuple[int, int], triplets: Sequence[tuple[np.ndarray, ...]]) -> Any:
    """The CSR array that adds up some arrays of values, each given with its rows and its columns."""
    if not triplets:
        return scipy.sparse.csr_array(shape)
    values, rows, columns = map(np.concatenate, zip(*triplets, strict=True))
    return scipy.sparse.csr_array((values.astype(np.result_type(values, float)), (rows, columns)), shape)


def from_bands(shape: tuple[int, int], bands: Iterable[Any]) -> Any:
    """The CSR array of `Band` and `Picks` objects."""
    triplets = []
    for band in bands:
        if isinstance(band, Picks):
            rows, columns, weights = band.rows.astype(np.intp), band.columns.astype(np.intp), None
        else:
            weights = band.coefficients(band.length)
            rows = columns = np.flatnonzero(weights)
        values = np.full(rows.size, band.scale) if weights is None else np.float64(band.scale) * weights[rows]
        triplets.append((values, band.row + rows, band.column + columns))
    return from_triplets(shape, triplets)


def on_reals(matrix: Any, dtype: np.dtype) -> Any:
    """A dense or sparse matrix that acts on vectors of ``dtype``, as `LinearMap.matrix` returns it."""
    dense = isinstance(matrix, np.ndarray)
    if dtype.kind == "c":
        # SciPy's default format would store the zeros of each pair.
        kron: Any = np.kron if dense else partial(scipy.sparse.kron, format="csr")
        pairs = kron(matrix.real, np.eye(2))
        if matrix.dtype.kind == "c":
            pairs = pairs + kron(matrix.imag, np.array([[0.0, -1.0], [1.0, 0.0]]))
        matrix = pairs
    return (matrix if dense else scipy.sparse.csr_array(matrix)).astype(np.float64, copy=False)
