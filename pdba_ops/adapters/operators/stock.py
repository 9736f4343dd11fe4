"""Our own map for each stock operator that has no other operator inside.

A reader takes the operator and a dtype, and returns None for settings that it does not know. It copies arrays.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pylops
from pylops import signalprocessing

from ... import maps
from ...arrays import complex_dtype
from ...maps import LinearMap
from ...maps.convolutions import Convolution
from ...maps.entrywise import Conjugate, RealPart
from ...maps.matrices import AlongAxis, Matrix, private_copy
from ...maps.stencils import Rule, Stencil
from ...maps.transforms import Cosine, Fourier, FourierOptions
from .structure import is_matrix

Reader = Callable[[Any, np.dtype], LinearMap | None]


def _dims(operator: Any) -> tuple[int, ...]:
    return tuple(map(int, operator.dims))


def _is_numbers(array: Any) -> bool:
    return type(array) in (np.ndarray, np.ma.MaskedArray, np.memmap) and array.dtype.kind in "biufc"


def _positions(dims: Any) -> np.ndarray:
    size = math.prod(dims)
    return np.arange(size, dtype=np.uint32 if size < 2**31 else np.intp).reshape(dims)


def _crop(dims: Any, starts: Any, lengths: Any, dtype: np.dtype) -> LinearMap:
    box = tuple(slice(start, start + length) for start, length in zip(starts, lengths, strict=True))
    return maps.selection(int(math.prod(dims)), _positions(dims)[box], dtype)


def _identity(operator: Any, dtype: np.dtype) -> LinearMap:
    if operator.mode == "same":
        return maps.identity(int(operator.shape[0]), dtype)
    origin = [0] * len(operator.dims)
    if operator.mode == "model":
        return _crop(operator.dims, origin, operator.dimsd, dtype)
    return _crop(operator.dimsd, origin, operator.dims, dtype).H


def _pad(operator: Any, dtype: np.dtype) -> LinearMap:
    return _crop(operator.dimsd, [before for before, _ in operator.pad], operator.dims, dtype).H


def _rearranging(rearrange: Callable[[Any, np.ndarray], np.ndarray]) -> Reader:
    return lambda operator, dtype: maps.selection(
        int(operator.shape[1]), rearrange(operator, _positions(operator.dims)), dtype
    )


def _zero(operator: Any, dtype: np.dtype) -> LinearMap:
    return maps.stack((int(operator.shape[0]), int(operator.shape[1])), dtype, dtype, [])


def _diagonal(operator: Any, dtype: np.dtype) -> LinearMap | None:
    if not _is_numbers(operator.diag):
        return None
    return maps.diagonal(np.broadcast_to(operator.diag, operator.dims), dtype)


def read_matrix(matrix: Any, dtype: np.dtype) -> LinearMap:
    """The reader of a bare dense or sparse array."""
    return Matrix(private_copy(matrix, dtype), dtype)


def _matrix_on_columns(operator: Any, dtype: np.dtype) -> LinearMap | None:
    if not is_matrix(operator.A) or operator.A.dtype.kind not in "biufc":
        return None
    return AlongAxis(private_copy(operator.A, dtype), _dims(operator), 0, dtype)


def _sum_along_axis(operator: Any, dtype: np.dtype) -> LinearMap:
    dims = _dims(operator)
    axis = int(operator.axis) % len(dims)
    return AlongAxis(private_copy(np.ones((1, dims[axis])), dtype), dims, axis, dtype)


def _stencil(operator: Any, rules: list[Rule], order: int, dtype: np.dtype) -> Stencil | None:
    sampling = np.ravel(operator.sampling)  # a complex Laplacian has made it complex
    if sampling.size != 1 or sampling.imag.any() or not sampling.any():
        return None
    count, scale = operator.dims[operator.axis], float(sampling[0].real) ** -order
    # On a very short axis the rules for the two edges overlap, or reach beyond it.
    rows = [(first, stop, [by for by, _ in taps]) for first, stop, taps in rules if first < stop]
    outside = any(first + min(offsets) < 0 or stop + max(offsets) > count for first, stop, offsets in rows)
    if outside or sum(stop - first for first, stop, _ in rows) > count:
        return None
    rules = [Rule(first, stop, [(by, scale * weight) for by, weight in taps]) for first, stop, taps in rules]
    return Stencil(_dims(operator), int(operator.axis), rules, dtype)


def _first_derivative(operator: Any, dtype: np.dtype) -> LinearMap | None:
    n = int(operator.dims[operator.axis])
    ahead, behind, across = [(1, 1.0), (0, -1.0)], [(0, 1.0), (-1, -1.0)], [(1, 0.5), (-1, -0.5)]
    edges = [Rule(0, 1, ahead), Rule(n - 1, n, behind)]
    if operator.kind != "centered":
        rules, edges = [Rule(0, n - 1, ahead) if operator.kind == "forward" else Rule(1, n, behind)], []
    elif operator.order == 3:
        rules = [Rule(1, n - 1, across)]
    else:
        rules = [Rule(2, n - 2, [(-2, 1 / 12), (-1, -2 / 3), (1, 2 / 3), (2, -1 / 12)])]
        edges += [Rule(1, 2, across), Rule(n - 2, n - 1, across)]
    stencil = _stencil(operator, rules + edges * bool(operator.edge), 1, dtype)
    if stencil is not None:
        stencil.has_centred_differences = operator.kind == "centered"
    return stencil


def _second_derivative(operator: Any, dtype: np.dtype) -> LinearMap | None:
    n = int(operator.dims[operator.axis])
    # Each is the first sample, the last sample + 1, and the offset of the stencil's middle.
    ranges = [{"forward": (0, n - 2, 1), "backward": (2, n, -1)}.get(operator.kind, (1, n - 1, 0))]
    if operator.edge and operator.kind == "centered":
        ranges += [(0, 1, 1), (n - 1, n, -1)]
    rules = [Rule(first, stop, [(by - 1, 1.0), (by, -2.0), (by + 1, 1.0)]) for first, stop, by in ranges]
    return _stencil(operator, rules, 2, dtype)


def _convolution(operator: Any, dtype: np.dtype) -> LinearMap | None:
    """PyLops has padded the kernel so that its middle is the origin, and given it an axis for each of ours."""
    kernel = operator.h
    if not _is_numbers(kernel) or kernel.ndim != len(operator.dims):
        return None
    return Convolution(_dims(operator), np.asarray(kernel), tuple((n - 1) // 2 for n in kernel.shape), dtype)


def _convolution_1d(operator: Any, dtype: np.dtype) -> LinearMap | None:
    inner = operator.Op
    shared = inner.h.size == inner.h.shape[inner.axis]  # or else each line has a kernel of its own
    return _convolution(inner, dtype) if shared and inner.nh <= inner.dims[inner.axis] else None


def _fourier(operator: Any, dtype: np.dtype) -> LinearMap | None:
    one_axis = hasattr(operator, "nfft")
    axes = np.atleast_1d(operator.axis if one_axis else operator.axes)
    lengths = np.atleast_1d(operator.nfft if one_axis else operator.nffts)
    if len(set(axes)) < len(axes):
        return None
    before, after = (
        tuple(axes[np.atleast_1d(shifted).astype(bool)].tolist())
        for shifted in (operator.ifftshift_before, operator.fftshift_after)
    )
    norm = {"ORTHO": "ortho", "NONE": "backward", "ONE_OVER_N": "forward"}[operator.norm.name]
    options = FourierOptions(
        tuple(axes.tolist()), tuple(map(int, lengths)), norm, operator.real, before, after
    )
    transform = Fourier(_dims(operator), options, dtype)
    if operator.clinear or operator.real:
        return transform
    return maps.compose(transform, RealPart(transform.shape[1], dtype).H)


def _cosine(operator: Any, dtype: np.dtype) -> LinearMap:
    dims = _dims(operator)
    axes = range(len(dims)) if operator.axes is None else np.atleast_1d(operator.axes)
    return Cosine(dims, tuple(int(axis) % len(dims) for axis in axes), operator.type, dtype)


def _imaginary_part(operator: Any, dtype: np.dtype) -> LinearMap:
    size = int(operator.shape[0])
    return maps.compose(RealPart(size, dtype), maps.scaled(maps.identity(size, complex_dtype(dtype)), -1j))


READERS: dict[type, Reader] = {
    pylops.Identity: _identity,
    pylops.Zero: _zero,
    pylops.Diagonal: _diagonal,
    pylops.MatrixMult: _matrix_on_columns,
    pylops.Sum: _sum_along_axis,
    pylops.Pad: _pad,
    pylops.Restriction: _rearranging(lambda operator, x: x.take(operator.iava, operator.axis)),
    pylops.Flip: _rearranging(lambda operator, x: np.flip(x, operator.axis)),
    pylops.Roll: _rearranging(lambda operator, x: np.roll(x, operator.shift, operator.axis)),
    pylops.Transpose: _rearranging(lambda operator, x: x.transpose(operator.axes)),
    pylops.FirstDerivative: _first_derivative,
    pylops.SecondDerivative: _second_derivative,
    pylops.Real: lambda operator, dtype: RealPart(int(operator.shape[0]), dtype),
    pylops.Imag: _imaginary_part,
    pylops.Conj: lambda operator, dtype: Conjugate(int(operator.shape[0]), dtype),
    pylops.Smoothing1D: _convolution_1d,
    pylops.Smoothing2D: _convolution,
    signalprocessing.Convolve1D: _convolution_1d,
    signalprocessing.Convolve2D: _convolution,
    signalprocessing.ConvolveND: _convolution,
    signalprocessing.DCT: _cosine,
    # These three are functions, which choose a private class by the engine.
    **{
        type(transform((2, 2, 2), engine=engine)): _fourier
        for transform in (signalprocessing.FFT, signalprocessing.FFT2D, signalprocessing.FFTND)
        for engine in ("numpy", "scipy")
    },
}
