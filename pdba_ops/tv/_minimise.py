"""The minimiser of ``|x - image|^2 / 2 + tau norm(D x)``: scaling, the choice of method, and the stop."""

import math
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

from ..arrays import EPS, real_view
from ..backends import can_compile
from ..callers import callers_level
from ..solvers.result import ConvergenceWarning
from ._admm import admm
from ._alternating import alternate, axis_terms
from ._gap import Gap, Progress, half_square
from ._norms import FibreNorms, Magnitudes, Norm
from ._sweeps import sweeps

MOST_ITERATIONS = 20_000
DEFAULT_TOL = 1e-4
# A smaller image is done in NumPy before the compiler would be.
_WORTH_COMPILING = 20_000
_MOST_SWEEPS = 5000
# Weights in multiples of the data's spread. Single precision would round the effect of a light one away.
_LIGHT, _HEAVY = 1e-3, 20.0
_SINGLE_TOL = 1e-6

# A method, and the most iterations that it gets before the next one takes over.
Stage = tuple[Callable[[int], Progress], float]


def minimise(norm: Norm, image: np.ndarray, tau: float, tol: float | None, niter: int) -> np.ndarray:
    """Return a new array. ``image`` is in double precision, and has the shape of the norm's grid."""
    if not norm.grid.axes:
        return image.copy()
    unit = unit_of(image)
    if math.isnan(unit):
        return np.full_like(image, np.nan)
    norm = norm.rescaled(tau, unit)
    acting = sum(weight.any() for weight in norm.weights)
    if not acting:
        return image.copy()
    data = np.multiply(image, 1 / unit, order="C")
    if acting == 1 and _is_separable(norm, data):
        return axis_terms(norm)[0].prox(data, 1.0) * unit
    # The answer has the same mean, and a large one would swallow the digits of the gap.
    mean = data.mean(axis=tuple(set(norm.grid.axes)), keepdims=True)
    data -= mean
    energy = half_square(data)
    tol = _default_tol(norm, data) if tol is None else tol
    data[...] = _certified(_stages(norm, data, math.sqrt(2 * energy / data.size), tol), energy, tol, niter)
    data += mean
    data *= unit
    return data


def unit_of(x: np.ndarray) -> float:
    """A power of two near the largest entry, or NaN. Dividing by it is exact, and keeps squares in range."""
    reals = real_view(x.ravel(order="K"))
    largest = max(reals.max(), -reals.min())
    return math.ldexp(1.0, max(math.frexp(largest)[1] - 1, -1000)) if math.isfinite(largest) else math.nan


def _default_tol(norm: Norm, data: np.ndarray) -> float:
    """Finer where weights are light beside the differences, since more digits then come cheaply."""
    typical = np.abs(norm.grid.differences(data)).mean()
    lightness = norm.heaviest / typical if norm.heaviest < typical else 1.0
    return max(DEFAULT_TOL * lightness ** (3 if _is_separable(norm, data) else 2), 1e-10)


def _is_separable(norm: Norm, data: np.ndarray) -> bool:
    """Whether the norm is a sum of `TV1D` terms."""
    return isinstance(norm, Magnitudes) and data.dtype.kind != "c"


def _stages(norm: Norm, data: np.ndarray, spread: float, tol: float) -> list[Stage]:
    if not can_compile():
        return [(partial(admm, norm, data), math.inf)]
    large, heavy = data.size >= _WORTH_COMPILING, norm.heaviest >= _HEAVY * spread
    separable = _is_separable(norm, data)
    stages: list[Stage] = []
    # Sweeps are cheap, but a change spreads by only a pixel in each, and they are slow to reach many digits.
    if large and not heavy and not isinstance(norm, FibreNorms):
        single = tol >= _SINGLE_TOL and norm.heaviest > _LIGHT * spread
        if single or not separable:
            stages.append((partial(sweeps, norm, data, tol=tol, single=single), _MOST_SWEEPS))
    if not separable:
        return [*stages, (partial(admm, norm, data), math.inf)]
    if heavy or not large:
        stages.append((partial(admm, norm, data), 1 if large else 500))  # it spots a constant answer at once
    return [*stages, (lambda niter: alternate(axis_terms(norm), data, niter), math.inf)]


def _certified(stages: list[Stage], energy: float, tol: float, niter: int) -> np.ndarray:
    """Return the first point whose gap meets ``tol``, or warn and return the best."""
    rounding, left = (16 * EPS) ** 2 * energy, niter
    ends: list[tuple[np.ndarray, Gap]] = []
    for method, most in stages:
        if allowed := int(min(most, left)):
            for x, gap in method(allowed):
                if gap.total <= tol * gap.objective + rounding:
                    return x
            ends.append((x, gap))
            left -= allowed
    x, gap = min(ends, key=lambda end: end[1].total)
    warnings.warn(
        f"Total variation denoising stopped after {niter} iterations at a relative duality gap of "
        f"{gap.total / gap.objective:.1e}, above tol={tol:g}. Raise tol, or raise niter in tv.denoise.",
        ConvergenceWarning,
        stacklevel=callers_level(),
    )
    return x
