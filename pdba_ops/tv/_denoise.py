"""Total variation denoising in one call."""

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import as_double
from ..checks import as_floating, has_masked_entries, present
from ..settings import count, number_in
from . import _builders
from ._arguments import Axes, Numbers
from ._minimise import MOST_ITERATIONS, minimise
from ._missing import minimise_with_missing


def denoise(
    image: ArrayLike,
    weight: _builders.Weights,
    axes: Axes = None,
    isotropic: bool = True,
    channel_axis: int | None = None,
    tol: float | None = None,
    *,
    spacing: Numbers = 1.0,
    p: Numbers | None = None,
    niter: int = MOST_ITERATIONS,
) -> np.ndarray:
    """Return the minimiser of ``|x - image|^2 / 2 + weight TV(x)``.

    Parameters
    ----------
    image : array_like
        Real or complex, with any number of dimensions. Integers are taken at face value, not rescaled.
        The masked entries of a ``numpy.ma.MaskedArray`` are missing data: the misfit leaves them out.
    weight : float, numpy.ndarray or a list of them
        Non-negative, in the units of ``image``. `isotropic` and `anisotropic` describe arrays and lists.
    axes, channel_axis, spacing
        See `isotropic` and `anisotropic`.
    isotropic : bool, optional
        Which of those two total variations to use.
    tol : float, optional
        The bound on the duality gap, relative to the objective. The objective is then that close to its
        minimum, and ``|x - minimiser|^2 <= 2 tol objective``. The default is 1e-4, and finer for weights
        below the image's typical difference, which converge fast. With missing data it is the ``tol``
        of `solve`, whose gap is an estimate.
    p : float or sequence of float, optional
        Use `fibre_norms` with this p. It needs ``isotropic=False``.
    niter : int, optional
        The most iterations.

    Returns
    -------
    numpy.ndarray
        A new array of the same shape. Single precision is kept, and integers give float64. It has no mask:
        missing entries hold the values that the total variation fills in.

    Warns
    -----
    ConvergenceWarning
        If the gap is still above ``tol`` after ``niter`` iterations.
    """
    if isinstance(image, list | tuple) and has_masked_entries(image):
        raise ValueError("image is a list with masked entries. Join them with numpy.ma.stack(image).")
    image, missing = present(image, False)
    data = as_floating(image, "image", is_data=True)
    if data.ndim == 0 or data.size == 0:
        raise ValueError(
            f"image has shape {data.shape}. Pass an array with at least one axis and one sample."
        )
    tol = None if tol is None else number_in("tol", tol, 0, 1)
    if p is None:
        build = _builders.isotropic if isotropic else _builders.anisotropic
        term = build(data.shape, weight, axes, channel_axis, spacing=spacing)  # type: ignore[arg-type]
    elif isotropic:
        raise ValueError("p is given, but it applies to each axis by itself. Pass isotropic=False as well.")
    else:
        term = _builders.fibre_norms(data.shape, weight, axes, channel_axis, p=p, spacing=spacing)
    niter = count("niter", niter, 1)
    if missing is None:
        answer = minimise(term._norm, as_double(data), 1.0, tol, niter)
    elif missing.all():
        raise ValueError("image is masked everywhere. Pass at least one entry that is not.")
    else:
        answer = minimise_with_missing(term._norm, as_double(data), ~missing.reshape(data.shape), tol, niter)
    return answer.astype(data.dtype, copy=False)
