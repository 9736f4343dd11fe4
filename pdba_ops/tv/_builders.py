"""Total variation terms from a shape and weights."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..settings import number_in
from ._arguments import Axes, Dims, Layout, Numbers
from ._norms import FibreNorms, Magnitudes, PixelNorms
from ._terms import TotalVariation

Weights = ArrayLike | Sequence[ArrayLike]

_PROX_TOL = 1e-9


def isotropic(
    dims: Dims,
    weight: ArrayLike = 1.0,
    axes: Axes = None,
    channel_axis: int | None = None,
    *,
    spacing: Numbers = 1.0,
    tol: float = _PROX_TOL,
) -> TotalVariation:
    r"""Return the isotropic total variation, the weighted sum of the gradient's length at each pixel.

    .. math:: f(x) = \sum_i w_i \sqrt{\sum_a \sum_c |x_{i + e_a, c} - x_{i, c}|^2 / h_a^2}

    Parameters
    ----------
    dims : int or sequence of int
        The shape of the array.
    weight : float or numpy.ndarray, optional
        Non-negative. One number, or one per pixel: the shape ``dims`` without its channel axis.
    axes : int or sequence of int, optional
        The axes to take differences along. By default, all but ``channel_axis``.
    channel_axis : int, optional
        The axis of colours. They share one square root, which keeps their edges aligned.
    spacing : float or sequence of float, optional
        The distance between samples: one number, or one for each of ``axes``.
    tol : float, optional
        The accuracy of the term's own prox, as in `denoise`. A `Problem` does not use it.
    """
    layout = Layout(dims, axes, channel_axis, spacing)
    if isinstance(weight, list | tuple):
        raise TypeError(
            f"weight is a {type(weight).__name__}, but isotropic TV has no weight per axis. Pass a number or "
            "a NumPy array with one per pixel, and weigh the axes with spacing."
        )
    grid = layout.grid
    weights = layout.weights_across(grid.channel_axis, weight, "pixel")
    kind = Magnitudes if len(grid.axes) == grid.channels == 1 else PixelNorms
    return TotalVariation(kind(grid, (weights,)), tol)


def anisotropic(
    dims: Dims,
    weight: Weights = 1.0,
    axes: Axes = None,
    channel_axis: int | None = None,
    *,
    spacing: Numbers = 1.0,
    tol: float = _PROX_TOL,
) -> TotalVariation:
    r"""Return the anisotropic total variation, the weighted sum of the magnitudes of all differences.

    .. math:: f(x) = \sum_a \sum_i w_{a, i} |x_{i + e_a} - x_i| / h_a

    Parameters
    ----------
    dims, axes, spacing, tol
        See `isotropic`.
    weight : float, numpy.ndarray or a list of them, optional
        Non-negative. A list or tuple has an entry for each of ``axes``. An array has one weight per pixel,
        or one per difference, in the shape of ``np.diff(x, axis=axis)``.
    channel_axis : int, optional
        The axis of colours, each of which is treated by itself.
    """
    layout = Layout(dims, axes, channel_axis, spacing)
    weights = tuple(layout.weights_along(axis, each) for axis, each in layout.per_axis("weight", weight))
    return TotalVariation(Magnitudes(layout.grid, weights), tol)


def fibre_norms(
    dims: Dims,
    weight: Weights = 1.0,
    axes: Axes = None,
    channel_axis: int | None = None,
    *,
    p: Numbers,
    spacing: Numbers = 1.0,
    tol: float = _PROX_TOL,
) -> TotalVariation:
    r"""Return the weighted sum, over the fibres along each axis, of the p-norm of a fibre's differences.

    .. math:: f(x) = \sum_a \sum_{\text{fibres } u} w_{a, u} \|\operatorname{diff} u\|_{p_a} / h_a

    Parameters
    ----------
    dims, channel_axis, spacing, tol
        See `anisotropic`, which is the case p = 1.
    weight : float, numpy.ndarray or a list of them, optional
        Non-negative. A list or tuple has an entry for each of ``axes``. An array has one weight per fibre:
        the shape ``dims`` without that axis.
    axes : int or sequence of int, optional
        By default, all but ``channel_axis``. An axis may be repeated, with another p.
    p : float or sequence of float
        From 1 to ``np.inf``: one number, or one for each of ``axes``.
    """
    layout = Layout(dims, axes, channel_axis, spacing, repeats=True)
    grid = layout.grid
    weights = tuple(layout.weights_across(a, each, "fibre") for a, each in layout.per_axis("weight", weight))
    listed = layout.per_axis("p", np.asanyarray(p).tolist())
    exponents = tuple(number_in("p", each, 1, math.inf, "[]") for _, each in listed)
    plain = all(each == 1 for each in exponents)
    return TotalVariation(Magnitudes(grid, weights) if plain else FibreNorms(grid, weights, exponents), tol)
