"""Compares everything that a map says with a dense matrix on reals."""

import copy
import pickle

import numpy as np

from pdba_ops.arrays import real_view
from pdba_ops.maps.bands import Band, Dense, Picks


def dense(matrix):
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def columns_of(apply, size, domain, image):
    """The matrix on reals of a function on vectors of ``domain``, whose results are cast to ``image``."""
    domain, image = np.dtype(domain), np.dtype(image)
    units = np.eye(size * (2 if domain.kind == "c" else 1), dtype=domain.char.lower())
    outputs = [np.asarray(apply(unit.view(domain))) for unit in units]
    return np.array([real_view(np.array(y if image.kind == "c" else y.real, image)) for y in outputs]).T


def matrix_of_bands(bands, shape):
    matrix = np.zeros(shape)
    for band in bands:
        if isinstance(band, Band):
            j = np.arange(band.length)
            assert band.length > 0 and min(band.row, band.column) >= 0
            assert band.weights is None or band.weights.shape == (band.length,)
            weights = (j % band.period < band.width) * (1 if band.weights is None else band.weights)
            matrix[band.row + j, band.column + j] += band.scale * weights
        elif isinstance(band, Picks):
            np.add.at(matrix, (band.row + band.rows, band.column + band.columns), band.scale)
        else:
            block = band.array if isinstance(band, Dense) else band.csr.toarray()
            matrix[band.row :, band.column :][: len(block), : block.shape[1]] += band.scale * block
    return matrix


def assert_is(linear_map, expected, tolerance=1e-13):
    """Assert that the products, matrix, bands, selection and copies of a map are all ``expected``."""
    (rows, columns), domain, image = linear_map.shape, linear_map.domain, linear_map.image

    def same(matrix, to=expected):
        np.testing.assert_allclose(matrix, to, rtol=0, atol=tolerance * np.abs(expected).max())

    same(columns_of(linear_map.forward, columns, domain, image))
    same(columns_of(linear_map.adjoint, rows, image, domain), expected.T)
    x = np.arange(2 * columns).astype(domain)[::2]
    x.flags.writeable = False
    y = linear_map.forward(x).copy()
    y.flags.writeable = False
    assert (y.dtype, y.shape) == (image, (rows,))
    assert (linear_map.adjoint(y).dtype, linear_map.adjoint(y).shape) == (domain, (columns,))
    for twin in (copy.deepcopy(linear_map), pickle.loads(pickle.dumps(linear_map))):
        np.testing.assert_array_equal(twin.forward(x), y)

    matrix = linear_map.matrix()
    assert matrix.dtype == np.float64 and getattr(matrix, "format", "csr") == "csr"
    same(dense(matrix))
    assert getattr(matrix, "nnz", np.count_nonzero(dense(matrix))) <= linear_map.matrix_entries
    assert 0 <= linear_map.cost < np.inf and 0 < linear_map.matrix_cost < np.inf
    if (bands := linear_map.bands()) is not None:
        same(matrix_of_bands(bands, expected.shape))
        same(matrix_of_bands([band.adjoint() for band in bands], expected.shape[::-1]), expected.T)
    if picked := linear_map.selection():
        same(columns_of(lambda x: picked[1] * x[picked[0]], columns, domain, image))
    for start, stop in ((0, rows // 2), (rows // 2, rows), (1, rows - 1)):
        if start < stop and (part := linear_map.rows(slice(start, stop))):
            width = len(expected) // rows
            same(columns_of(part.forward, columns, domain, image), expected[width * start : width * stop])
