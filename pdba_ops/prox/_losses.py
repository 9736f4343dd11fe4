"""Data-fit terms that act on each entry alone."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, kl_div, wrightomega

from ..arrays import as_double, ratio
from ..checks import present
from ._base import ExactProx
from ._parameters import common_size, finite, non_negative


class _Loss(ExactProx):
    """A weighted sum over real entries, of which some may be missing."""

    real_only = True
    weight: np.ndarray

    def _weights(self) -> np.ndarray:
        return self._where_missing(0.0, as_double(self.weight))


class Poisson(_Loss):
    r"""The Kullback-Leibler divergence of counts :math:`b` from the expected counts :math:`x + r`.

    .. math:: f(x) = \sum_i w_i \left(x_i + r_i - b_i + b_i \log \frac{b_i}{x_i + r_i}\right)

    This is the negative Poisson log-likelihood, up to a constant. It is infinite unless
    :math:`x + r \ge 0`, strictly so where :math:`w b > 0`. A zero weight keeps that constraint.

    Parameters
    ----------
    b : float or array_like
        The counts. Non-negative, and not necessarily whole. Masked entries are left out, constraint and all.
    background : float or array_like, optional
        The known non-negative mean :math:`r` that adds to the signal.
    weight : float or array_like, optional
        Non-negative.
    """

    def __init__(self, b: ArrayLike, background: ArrayLike = 0.0, weight: ArrayLike = 1.0) -> None:
        b, self.missing = present(b, 0)
        self.b = non_negative("b", b, is_data=True)
        self.background = non_negative("background", background)
        self.weight = non_negative("weight", weight)
        super().__init__(common_size(b=self.b, background=self.background, weight=self.weight))

    def prox(self, x: ArrayLike, tau: float) -> np.ndarray:
        """Return the minimiser over ``u`` of ``tau f(u) + |u - x|^2 / 2``, at which ``f`` is finite."""
        result = super().prox(x, tau)
        counts = as_double(self.weight) * as_double(self.b)
        inside = step_inside(result.flatten(), counts, as_double(self.background))
        return self._where_missing(result.ravel(), inside).reshape(result.shape)

    def _value(self, x: np.ndarray) -> float:
        mean = self._where_missing(0.0, x + as_double(self.background))
        if np.any(mean < 0):
            return np.inf
        return np.sum(poisson_divergence(mean, as_double(self.b), self._weights()))

    def _prox(self, x: np.ndarray, tau: float) -> np.ndarray:
        t = tau * as_double(self.weight)
        return self._where_missing(x, poisson_prox(x, t, as_double(self.b), as_double(self.background)))

    def _proxdual(self, x: np.ndarray, tau: float) -> np.ndarray:
        b, r, w = as_double(self.b), as_double(self.background), as_double(self.weight)
        # Stationarity in m = -y is (m + x + tau r)(m + w) = tau w b.
        shifted = x + tau * r
        spread = np.hypot(shifted - w, 2 * np.sqrt(tau * w * b))
        dual = np.minimum(-_larger_root(shifted + w, w * (x + tau * (r - b)), spread), w)
        return self._where_missing(0.0, dual)


def poisson_divergence(mean: np.ndarray, b: Any, weight: Any) -> np.ndarray:
    """Return the weighted divergence of each count from its non-negative mean."""
    b = np.where(weight > 0, b, 0.0)
    # Near a perfect fit the plain formula cancels, and nearer still so does the logarithm.
    excess = np.clip(ratio(mean - b, b), -0.5, 0.5)
    series = excess**2 * (1 / 2 - excess * (1 / 3 - excess * (1 / 4 - excess / 5)))
    near = b * np.where(np.abs(excess) < 1e-3, series, excess - np.log1p(excess))
    return weight * np.where((b > 0) & (np.abs(excess) < 0.5), near, kl_div(b, mean))


def poisson_prox(x: np.ndarray, t: Any, b: Any, r: Any) -> np.ndarray:
    """Solve ``(u - x + t)(u + r) = t b`` for ``u >= -r``."""
    product = t * b
    if isinstance(r, float) and r == 0:
        linear = t - x
        return _larger_root(linear, -product, np.hypot(linear, 2 * np.sqrt(product)))
    spread = np.hypot(x + r - t, 2 * np.sqrt(product))
    # Of two ways to write the constant term, take the one that subtracts smaller numbers.
    constant = np.where(product < np.abs(r * x), r * (t - x) - product, t * (r - b) - r * x)
    return np.maximum(_larger_root(r + t - x, constant, spread), 0.0 - r)


def step_inside(x: np.ndarray, counts: Any, background: Any) -> np.ndarray:
    """Move, in place, the entries that rounding left on the edge of Poisson's domain or just beyond it."""
    mean = as_double(x) + background
    if mean.min(initial=1.0) <= 0:
        outside = (mean < 0) | ((mean == 0) & (counts > 0))
        x[outside] = np.nextafter(x[outside], np.inf)
    return x


def _larger_root(linear: np.ndarray, constant: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Solve ``u^2 + linear u + constant = 0``, whose roots are ``spread`` apart, without cancellation."""
    far = (np.abs(linear) + spread) / 2
    return np.where(linear > 0, ratio(-constant, far), far)


class _MarginLoss(_Loss):
    """A weighted loss of each margin, which is a label times a score."""

    def __init__(self, labels: ArrayLike = 1, weight: ArrayLike = 1.0) -> None:
        labels, self.missing = present(labels, 1)
        self.labels = finite("labels", labels, is_data=True)
        if np.any(np.abs(self.labels) != 1):
            raise ValueError("labels must be -1 or +1; for labels 0 and 1, pass 2 * labels - 1")
        self.weight = non_negative("weight", weight)
        super().__init__(common_size(labels=self.labels, weight=self.weight))


class Logistic(_MarginLoss):
    r"""The loss of logistic regression on the scores :math:`x`.

    .. math:: f(x) = \sum_i w_i \log(1 + e^{-y_i x_i})

    Parameters
    ----------
    labels : int or array_like, optional
        The classes :math:`y`, each -1 or +1. Masked entries are left out.
    weight : float or array_like, optional
        Non-negative.
    """

    def _value(self, x: np.ndarray) -> float:
        return np.sum(self._weights() * np.logaddexp(0.0, -(self.labels * x)))

    def _prox(self, x: np.ndarray, tau: float) -> np.ndarray:
        return self.labels * logistic_margin(self.labels * x, tau * self._weights())

    def _proxdual(self, x: np.ndarray, tau: float) -> np.ndarray:
        weight = self._weights()
        return -weight * self.labels * expit(-logistic_margin(self.labels * x / tau, weight / tau))


def logistic_margin(margin: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Solve ``z = margin + t expit(-z)``."""
    # Mirroring makes the root non-negative. The equation is concave there, so Newton's steps
    # rise to it from any lower bound.
    centred = margin + t / 2
    margin = np.where(centred < 0, -(margin + t), margin)
    with np.errstate(divide="ignore", invalid="ignore"):
        # Replacing expit(-z) by exp(-z) / 2 gives such a bound, short by at most log 2.
        log_half = np.log(t / 2)
        gain = wrightomega(log_half - margin)
        z = np.maximum(np.where(gain > 1, log_half - np.log(gain), margin + gain), 0.0)
    for _ in range(5):  # the error e shrinks to e^2 / 2 or less each time
        miss = expit(-z)
        residual = np.where(z < 1, z - np.abs(centred) + t / 2 * np.tanh(z / 2), z - margin - t * miss)
        z = z - residual / (1 + t * miss * (1 - miss))
    return np.copysign(z, centred)


class Hinge(_MarginLoss):
    r"""The loss of a support vector machine on the scores :math:`x`.

    .. math:: f(x) = \sum_i w_i \max(0, 1 - y_i x_i)

    Parameters
    ----------
    labels, weight
        See `Logistic`.
    """

    def _value(self, x: np.ndarray) -> float:
        return np.sum(self._weights() * np.maximum(0.0, 1 - self.labels * x))

    def _prox(self, x: np.ndarray, tau: float) -> np.ndarray:
        margin = self.labels * x
        return self.labels * np.clip(1.0, margin, margin + tau * self._weights())

    def _proxdual(self, x: np.ndarray, tau: float) -> np.ndarray:
        return self.labels * np.clip(self.labels * x - tau, -self._weights(), 0.0)


class Quantile(_Loss):
    r"""The pinball loss, whose best constant fit is the quantile :math:`q` of :math:`b`.

    .. math:: f(x) = \sum_i w_i \max(q_i (b_i - x_i), (1 - q_i)(x_i - b_i))

    Parameters
    ----------
    b : float or array_like, optional
        The observations. Masked entries are left out.
    level : float or array_like, optional
        The quantile :math:`q`, from 0 to 1.
    weight : float or array_like, optional
        Non-negative.
    """

    def __init__(self, b: ArrayLike = 0.0, level: ArrayLike = 0.5, weight: ArrayLike = 1.0) -> None:
        b, self.missing = present(b, 0)
        self.b = finite("b", b, is_data=True)
        self.level = non_negative("level", level)
        if np.any(self.level > 1):
            raise ValueError(f"level must lie between 0 and 1, but holds {self.level.max()}")
        self.weight = non_negative("weight", weight)
        super().__init__(common_size(b=self.b, level=self.level, weight=self.weight))

    def _slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the derivative below ``b`` and above it."""
        level, weight = as_double(self.level), self._weights()
        return -level * weight, (1 - level) * weight

    def _value(self, x: np.ndarray) -> float:
        below, above = self._slopes()
        return np.sum(np.maximum(below * (x - self.b), above * (x - self.b)))

    def _prox(self, x: np.ndarray, tau: float) -> np.ndarray:
        below, above = self._slopes()
        return np.clip(as_double(self.b), x - tau * above, x - tau * below)

    def _proxdual(self, x: np.ndarray, tau: float) -> np.ndarray:
        return np.clip(x - tau * as_double(self.b), *self._slopes())
