"""Convex quadratic functions that couple their entries. They compute on reals, in double precision."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import LinearOperator, cg, splu

from ..arrays import EPS, as_double, per_real, ratio, real_view, working_dtype
from ..maps.assembly import as_dense
from ..maps.base import LinearMap
from .base import Parameter, Term, dot, stored

MOST_DIAGONALISED = 3000  # reals: a few seconds
_MOST_OPERATIONS = 1e11  # of one factorisation
_LEAST_PIVOT = 1e-11  # relative to the diagonal; below it, rounding would drift along the null space


def can_factorise(matrix: Any) -> bool:
    """Whether a symmetric matrix has affordable factors, judged for a sparse one by its envelope."""
    if not scipy.sparse.issparse(matrix):
        return len(matrix) ** 3 <= _MOST_OPERATIONS
    order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
    entries, widths = matrix[order][:, order].tocoo(), np.zeros(matrix.shape[0])
    np.maximum.at(widths, entries.row, entries.row - entries.col)
    return bool(widths @ widths <= _MOST_OPERATIONS and widths.sum() <= 5e7)


def factorise(matrix: Any, added: np.ndarray, least_pivot: float = 0.0) -> Callable[..., np.ndarray] | None:
    """A solver for ``matrix + diag(added)``, or None if that is not positive definite."""
    try:
        if scipy.sparse.issparse(matrix):
            whole = (matrix + scipy.sparse.diags_array(added)).tocsc()
            factors = splu(whole, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
            if not np.array_equal(factors.perm_r, factors.perm_c):
                return None
            pivots, solve = factors.U.diagonal()[factors.perm_c], factors.solve
        else:
            factors = scipy.linalg.cho_factor(matrix + np.diag(added), overwrite_a=True, check_finite=False)
            pivots, solve = (
                factors[0].diagonal() ** 2,
                partial(scipy.linalg.cho_solve, factors, check_finite=False),
            )
    except (RuntimeError, np.linalg.LinAlgError):
        return None
    return solve if np.all(pivots > least_pivot * np.abs(matrix.diagonal())) else None


def _reals(x: np.ndarray) -> np.ndarray:
    return real_view(np.ascontiguousarray(as_double(x)))


class Quadratic(Term):
    """``Re<x, H x> / 2 + Re<slope, x>``, for the self-adjoint part ``H`` of a map in double precision."""

    takes_entry_steps = True

    def __init__(
        self, operator: Any, slope: np.ndarray, dtype: np.dtype, name: str, symmetric: bool = True
    ) -> None:
        self.size, self.dtype, self.name = slope.size, np.dtype(dtype), name
        self.operator, self.symmetric = operator, symmetric
        self.wide = working_dtype(False, self.dtype.kind == "c")
        self.slope = real_view(slope.astype(self.wide))
        self.least = -math.inf if slope.any() else 0.0

    def multiply(self, reals: np.ndarray) -> np.ndarray:
        """The product with ``H``."""
        operator: LinearMap = self.operator
        image = operator.forward(reals.view(self.wide)).copy()
        return real_view(image if self.symmetric else (image + operator.adjoint(reals.view(self.wide))) / 2)

    def value(self, x: np.ndarray) -> float:
        return dot(_reals(x), self.multiply(_reals(x)) / 2 + self.slope)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return (self.multiply(_reals(x)) + self.slope).view(self.wide).astype(x.dtype, copy=False)

    def anchor(self) -> Parameter | None:
        return 0.0

    def prox(self, x: np.ndarray, tau: Parameter) -> np.ndarray:
        steps = per_real(as_double(tau), self.dtype) if np.ndim(tau) else float(tau)
        return stored(x, self._prox(_reals(x), steps).view(self.wide))

    def _prox(self, x: np.ndarray, tau: Parameter) -> np.ndarray:
        """Solve ``(1 / tau + H) step = -gradient``, which leaves the null space of ``H`` undisturbed."""
        curved = self.multiply(x)
        scale = np.linalg.norm(curved) + np.linalg.norm(self.slope)
        if not 0 < scale < math.inf:
            return x - curved  # x itself, or the NaN that the solver must see
        failure = ValueError(
            f"{self.name}: conjugate gradients did not find the prox at tau = {np.max(tau):g}: Op is "
            "indefinite or too ill conditioned. If it is B.H @ B, pass L2() as a g behind B instead."
        )

        def product(direction: np.ndarray) -> np.ndarray:
            image = direction / tau + self.multiply(direction)
            if not direction @ image > 0:
                raise failure
            return image

        shape, relative = (x.size, x.size), tau / np.max(tau)
        step, unfinished = cg(
            LinearOperator(shape, product, dtype=float),
            -(curved + self.slope) / scale,
            rtol=0.0,
            atol=8 * float(np.finfo(self.dtype).eps),
            maxiter=1000 + 20 * x.size,
            M=LinearOperator(shape, lambda residual: relative * residual, dtype=float),
        )
        if unfinished:
            raise failure
        return x + scale * step


class MatrixQuadratic(Quadratic):
    """A `Quadratic` whose ``operator`` is ``H`` itself, as a dense or CSR array on reals."""

    _factors: tuple[Parameter, Any] = (None, None)  # the last steps and their solver, which copies rebuild

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_factors"}

    def multiply(self, reals: np.ndarray) -> np.ndarray:
        return self.operator @ reals

    def hessian(self) -> Any:
        return self.operator

    def clip_negative_curvature(self) -> None:
        """A singular matrix, rounded to single precision, has directions in which the function falls for ever."""
        matrix = self.operator
        if (
            isinstance(matrix, np.ndarray)
            and len(matrix) <= MOST_DIAGONALISED
            and not factorise(matrix, np.zeros(len(matrix)))
        ):
            used = np.ix_(*[np.flatnonzero(matrix.any(axis=0))] * 2)
            curvatures, axes = np.linalg.eigh(matrix[used])
            matrix[used] -= (axes * curvatures.clip(max=0)) @ axes.T

    def anchor(self) -> Parameter | None:
        curved = self.operator.diagonal().reshape(self.size, -1).any(axis=1)
        return 0.0 if curved.all() else np.where(curved, 0.0, math.nan)

    @cached_property
    def _spectrum(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The eigenvalues, the eigenvectors, and the slope along each."""
        curvatures, axes = np.linalg.eigh(as_dense(self.operator))
        # A long step would magnify rounding in the null space into a visible drift.
        rounding, slopes = 4 * math.sqrt(curvatures.size) * EPS, self.slope @ axes
        curvatures[curvatures <= rounding * curvatures.max()] = 0
        slopes[(curvatures == 0) & (np.abs(slopes) <= rounding * np.linalg.norm(slopes))] = 0
        return curvatures, axes, slopes

    @cached_property
    def _is_factorable(self) -> bool:
        return can_factorise(self.operator)

    def _solver(self, tau: Parameter) -> Callable[[np.ndarray], np.ndarray] | None:
        """The prox for these steps by a factorisation, if one is affordable and accurate."""
        inverses = np.full(self.slope.size, 1 / tau)
        if self._is_factorable and (solve := factorise(self.operator, inverses, _LEAST_PIVOT)):
            return lambda x: x - solve(self.operator @ x + self.slope)
        if inverses.size > MOST_DIAGONALISED or np.ndim(tau) == 0:
            return None
        # Among the eigenvectors, rounding in H cannot swamp 1 / tau on its null space.
        curvatures, axes, slopes = self._spectrum
        rotated = factorise((axes.T * inverses) @ axes, curvatures)
        return rotated and (lambda x: axes @ rotated((inverses * x) @ axes - slopes))

    def _prox(self, x: np.ndarray, tau: Parameter) -> np.ndarray:
        # One eigendecomposition serves every single step, but a sparse matrix is quicker to factorise anew.
        diagonalisable = np.ndim(tau) == 0 and x.size <= MOST_DIAGONALISED
        if not diagonalisable or (x.size > 200 and scipy.sparse.issparse(self.operator)):
            if not np.array_equal(tau, self._factors[0]):
                self._factors = tau, self._solver(tau)
            if solver := self._factors[1]:
                return solver(x)
        if not diagonalisable:
            return super()._prox(x, tau)
        curvatures, axes, slopes = self._spectrum
        return axes @ ((x @ axes - tau * slopes) / (1 + tau * curvatures))

    def conjugate_value(self, z: np.ndarray) -> float:
        if self.slope.size > MOST_DIAGONALISED:
            return math.nan
        curvatures, axes, slopes = self._spectrum
        return float(np.sum(ratio((_reals(z) @ axes - slopes) ** 2 * (curvatures > 0), curvatures))) / 2


class CircularMisfit(Term):
    """``weight |h * x - b|^2 / 2`` for a circular convolution, from the spectra of ``h`` and ``b``."""

    least = 0.0

    def __init__(
        self, response: np.ndarray, spectrum: np.ndarray, weight: float, axis: int, dtype: np.dtype
    ) -> None:
        self.size, self.dtype = spectrum.size, np.dtype(dtype)
        self.response, self.spectrum, self.weight, self.axis = response, spectrum, weight, axis
        self.power, self.correlation = weight * np.abs(response) ** 2, weight * response.conj() * spectrum

    def _transform(self, x: np.ndarray) -> np.ndarray:
        return np.fft.fft(as_double(x).reshape(self.spectrum.shape), axis=self.axis)

    def _signal(self, spectrum: np.ndarray, dtype: np.dtype) -> np.ndarray:
        signal = np.fft.ifft(spectrum, axis=self.axis).ravel()
        return np.ascontiguousarray(signal if dtype.kind == "c" else signal.real, dtype)

    def prox(self, x: np.ndarray, tau: Parameter) -> np.ndarray:
        return self._signal((self._transform(x) + tau * self.correlation) / (1 + tau * self.power), x.dtype)

    def value(self, x: np.ndarray) -> float:
        misfit = (self.response * self._transform(x) - self.spectrum).ravel()
        return self.weight * dot(misfit, misfit) / (2 * self.spectrum.shape[self.axis])

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return self._signal(self.power * self._transform(x) - self.correlation, x.dtype)

    def anchor(self) -> Parameter | None:
        """The data, deconvolved at the frequencies that the filter passes well."""
        passed = self.power > 0.01 * self.power.max()
        return self._signal(ratio(self.correlation * passed, self.power), self.dtype)
