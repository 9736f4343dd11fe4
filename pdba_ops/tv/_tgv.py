"""Total generalised variation of second order."""

import math
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import pylops
import pyproximal
from numpy.typing import ArrayLike

from ._arguments import Axes, Dims, Layout, Numbers
from ._grid import Grid, behind
from ._norms import pixel_sigma


def tgv(
    dims: Dims,
    first: ArrayLike,
    second: ArrayLike,
    axes: Axes = None,
    channel_axis: int | None = None,
    *,
    spacing: Numbers = 1.0,
) -> tuple[list[Any], list[list[Any]]]:
    r"""Return the terms and operators of total generalised variation, which is zero on ramps.

    .. math:: \operatorname{TGV}(x) = \min_v \alpha_1 \|\nabla x - v\|_{2,1} + \alpha_2 \|E v\|_{2,1}

    ``E v`` is the symmetric part of the gradient of ``v``. The slopes ``v`` are a second unknown, of shape
    ``(len(axes), *dims)`` with any channel axis first in ``dims``, and no layer for an axis of length one.

    Parameters
    ----------
    dims, axes, channel_axis, spacing
        See `isotropic`.
    first, second : float or numpy.ndarray
        The weights on jumps and on bends: one number each, or one per pixel. ``second = 2 * first`` is usual.

    Returns
    -------
    g : list
        Two terms.
    L : list of list
        Their rows of operators, with a column for ``x`` and one for ``v``.

    Examples
    --------
    >>> g, L = tgv(noisy.shape, 0.1, 0.2)  # doctest: +SKIP
    >>> problem = Problem([pyproximal.L2(b=noisy.ravel()), None], g, L)  # doctest: +SKIP
    """
    layout = Layout(dims, axes, channel_axis, spacing)
    grid, count = layout.grid, len(layout.grid.axes)
    if not count:
        raise ValueError(f"dims is {layout.dims}, with one sample along each of axes. Leave the term out.")
    g = []
    for name, given, layers in (("first", first, count), ("second", second, count * (count + 1) // 2)):
        weight = layout.weights_across(grid.channel_axis, given, "pixel", name)
        g.append(pyproximal.L21(layers * grid.channels, pixel_sigma(grid, weight, layers)))
    slopes = grid.with_channels_first()
    return g, [[grid.gradient(), _minus_slopes(slopes)], [None, _symmetric_gradient(slopes)]]


def _minus_slopes(grid: Grid) -> Any:
    # A fibre's last sample has no difference to match, or else a ramp would pay at its edge.
    exists = np.zeros((len(grid.axes), *grid.dims), np.float32)
    for layer, axis in zip(exists, grid.axes, strict=True):
        layer[behind(axis)] = 1
    return -pylops.Diagonal(exists.ravel())


def _symmetric_gradient(grid: Grid) -> Any:
    """Each entry on or above the diagonal once, scaled so that their 2-norm is the Frobenius norm."""
    count, rows = len(grid.axes), []
    for a, b in combinations_with_replacement(range(count), 2):
        row = [pylops.Zero(grid.size) for _ in range(count)]
        if a == b:
            row[a] = grid.derivative(a)
        else:
            row[a], row[b] = math.sqrt(0.5) * grid.derivative(b), math.sqrt(0.5) * grid.derivative(a)
        rows.append(pylops.HStack(row, forceflat=True))
    return pylops.VStack(rows, forceflat=True)
