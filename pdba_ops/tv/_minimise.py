"""The minimiser of ``|x - image|^2 / 2 + tau norm(D x)``: scaling, the choice of method, and the stop."""

import math
import warnings

import numpy as np

from ..arrays import real_view
from ..callers import callers_level
from ..solvers.result import ConvergenceWarning
from ._admm import Laplacian, admm
from ._gap import Progress, half_square
from ._norms import Norm

MOST_ITERATIONS = 20_000
_EPS = float(np.finfo(np.float64).eps)


def minimise(norm: Norm, image: np.ndarray, tau: float, tol: float, niter: int) -> np.ndarray:
    """Return a new array. ``image`` is in double precision, and has the shape of the norm's grid."""
    if not norm.grid.axes or not any(weight.any() for weight in norm.weights):
        return image.copy()
    unit = unit_of(image)
    data = np.divide(image, unit, order="C")
    mean = data.mean(axis=tuple(set(norm.grid.axes)), keepdims=True)
    data -= mean
    norm = norm.rescaled(tau, unit)
    if norm.value(norm.grid.differences(data)) == 0:
        return image.copy()
    x = np.zeros_like(data) if _is_flattened(norm, data) else _certified(admm(norm, data, niter), data, tol)
    return (x + mean) * unit


def unit_of(x: np.ndarray) -> float:
    """A power of two near the largest entry. Dividing by it is exact, and keeps squares in range."""
    reals = real_view(x.ravel())
    return math.ldexp(1.0, max(math.frexp(max(reals.max(), -reals.min()))[1] - 1, -1000))


def _is_flattened(norm: Norm, data: np.ndarray) -> bool:
    """Whether the least dual point that cancels the data is feasible, which proves the answer constant."""
    laplacian = Laplacian(norm.grid)
    spectrum = np.where(laplacian.eigenvalues > 0, laplacian.eigenvalues, np.inf)
    dual = norm.grid.differences(laplacian.divide(data, spectrum))
    return half_square(norm.project(dual) - dual) <= (4 * _EPS) ** 2 * half_square(dual)


def _certified(progress: Progress, data: np.ndarray, tol: float) -> np.ndarray:
    rounding = (16 * _EPS) ** 2 * half_square(data)
    for n, x, gap in progress:  # noqa: B007
        if gap.total <= tol * gap.objective + rounding:
            return x
    warnings.warn(
        f"Total variation denoising stopped after {n} iterations at a relative duality gap of "
        f"{gap.total / gap.objective:.1e}, above tol={tol:g}. Raise tol, or call tv.denoise with a larger niter.",
        ConvergenceWarning,
        stacklevel=callers_level(),
    )
    return x
