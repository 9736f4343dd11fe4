"""Proxes of convex quadratic functions, by diagonalising them or by conjugate gradients."""

from collections.abc import Callable

import numpy as np

from pdba_ops.model.policy._site import Site
from pdba_ops.model.policy.proxes.base import StandIn
from pdba_ops.prox._arrays import ratio


class DenseQuadratic(StandIn):
    """``Re<x, A x> / 2 + Re<slope, x>``, from the eigenvalues and eigenvectors of ``A``."""

    def __init__(self, curvatures: np.ndarray, axes: np.ndarray, slope: np.ndarray) -> None:
        super().__init__(curvatures.size)
        # A long step would magnify rounding in the null space into a visible drift.
        rounding = 4 * np.sqrt(curvatures.size) * np.finfo(np.float64).eps
        self.axes = axes
        self.curvatures = np.where(curvatures > rounding * curvatures.max(), curvatures, 0.0)
        self.slopes = self._coordinates(slope)
        self.slopes[(self.curvatures == 0) & (np.abs(self.slopes) <= rounding * np.linalg.norm(slope))] = 0

    def _coordinates(self, x: np.ndarray) -> np.ndarray:
        return (x.conj() @ self.axes).conj()

    def _value(self, x: np.ndarray) -> float:
        coordinates = self._coordinates(x)
        return np.vdot(coordinates, self.curvatures * coordinates / 2 + self.slopes).real

    def conjugate_value(self, z: np.ndarray) -> float:
        squares = np.abs(self._coordinates(z) - self.slopes) ** 2
        return np.sum(ratio(squares * (self.curvatures > 0), self.curvatures)) / 2

    def _prox(self, x: np.ndarray, tau: float) -> np.ndarray:
        return self.axes @ ((self._coordinates(x) - tau * self.slopes) / (1 + tau * self.curvatures))


class MatrixFreeQuadratic(StandIn):
    """``Re<x, A x> / 2 + Re<slope, x>``, for a self-adjoint ``A`` known only by its products."""

    def __init__(self, multiply: Callable[[np.ndarray], np.ndarray], slope: np.ndarray, site: Site) -> None:
        super().__init__(site.size)
        self.multiply, self.slope, self.site = multiply, slope, site

    def _value(self, x: np.ndarray) -> float:
        return np.vdot(x, self.multiply(x) / 2 + self.slope).real

    def _prox(self, x: np.ndarray, tau: float) -> np.ndarray:
        """Solve ``(I / tau + A) step = -gradient``, which leaves the null space of ``A`` undisturbed."""
        curved = self.multiply(x)
        scale = np.linalg.norm(curved) + np.linalg.norm(self.slope)
        if not 0 < scale < np.inf:
            return x - curved  # x itself, or the NaN that the solver must see
        residual = -(curved + self.slope) / scale
        step, direction = np.zeros_like(residual), residual.copy()
        square = np.vdot(residual, residual).real
        for _ in range(1000 + 20 * x.size):
            if np.sqrt(square) <= 8 * self.site.eps:
                return x + scale * step
            image = direction / tau + self.multiply(direction)
            curvature = np.vdot(direction, image).real
            if not curvature > 0:
                break
            step += square / curvature * direction
            residual -= square / curvature * image
            previous, square = square, np.vdot(residual, residual).real
            direction = residual + square / previous * direction
        raise ValueError(
            f"{self.site.name}: conjugate gradients did not find the prox at tau = {tau:g}: Op is "
            "indefinite or too ill conditioned. If it is B.H @ B, pass L2() as a g behind B instead."
        )


class CircularMisfit(StandIn):
    """``sigma |h * x - b|^2 / 2`` for a circular convolution, from the spectra of ``h`` and ``b``."""

    def __init__(self, response: np.ndarray, spectrum: np.ndarray, sigma: float, axis: int) -> None:
        super().__init__(spectrum.size)
        self.response, self.spectrum, self.sigma, self.axis = response, spectrum, sigma, axis
        self.power = sigma * np.abs(response) ** 2
        self.pull = sigma * response.conj() * spectrum

    def _transform(self, x: np.ndarray) -> np.ndarray:
        return np.fft.fft(x.reshape(self.spectrum.shape), axis=self.axis)

    def _value(self, x: np.ndarray) -> float:
        misfit = np.linalg.norm(self.response * self._transform(x) - self.spectrum)
        return float(self.sigma * misfit**2 / (2 * self.spectrum.shape[self.axis]))

    def _prox(self, x: np.ndarray, tau: float) -> np.ndarray:
        result = np.fft.ifft((self._transform(x) + tau * self.pull) / (1 + tau * self.power), axis=self.axis)
        return (result if x.dtype.kind == "c" else result.real).ravel()
