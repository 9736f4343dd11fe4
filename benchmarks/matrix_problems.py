"""Ill-conditioned problems on matrices, each with scikit-learn's estimators for it. ``build(name)`` gives one."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pylops
import scipy.sparse as sps
from numpy.random import Generator
from scipy.signal import lfilter
from sklearn import linear_model

from .cache import OUTPUT, cached
from .suite.case import Case
from .suite.oracle import optimal_value
from .suite.regression import from_zero
from .suite.terms import NOTHING, Bounds, absolute, logistic, squares

# From a tolerance to the coefficients.
Fit = Callable[[float], np.ndarray]


@dataclass(frozen=True)
class Regression:
    """A case with one unknown, the matrix of each g's operator for cvxpy, and other solvers by name."""

    case: Case
    matrices: list
    estimators: dict[str, Fit] = field(default_factory=dict)

    @property
    def grid(self) -> list[list]:
        return [[matrix] for matrix in self.matrices]

    def optimum(self) -> float:
        stem = OUTPUT / "matrices" / f"{self.case.fingerprint()}-optimum"
        return cached(stem, lambda: optimal_value(self.case, self.grid))


def second_differences(size: int) -> sps.csr_matrix:
    """The matrix of PyLops' SecondDerivative, whose first and last rows are zero."""
    inner = sps.diags([0.0] + [1.0] * (size - 2) + [0.0])
    return sps.csr_matrix(inner @ sps.diags([1.0, -2.0, 1.0], [-1, 0, 1], (size, size)))


def correlated(rng: Generator, rows: int, columns: int, correlation: float) -> np.ndarray:
    """Normal columns, of which neighbours have this correlation."""
    noise = rng.standard_normal((rows, columns))
    noise[:, 1:] *= np.sqrt(1 - correlation**2)
    return lfilter([1.0], [1.0, -correlation], noise, axis=1)


def trend_filter(rng: Generator, size: int = 2000) -> Regression:
    trend = np.interp(np.arange(size), np.linspace(0, size, 9), 2 * rng.standard_normal(9))
    f, g = squares(rng.normal(trend, 0.3)), absolute(200.0)
    case = Case([f], [g], [[pylops.SecondDerivative(size)]], [np.zeros(size)])
    return Regression(case, [second_differences(size)])


def polynomial(rng: Generator, points: int = 1000) -> Regression:
    """Least absolute deviations on the monomials up to degree 7."""
    t = np.linspace(0, 1, points)
    matrix, seen = np.vander(t, 8, increasing=True), np.sin(9 * t) + 0.1 * rng.standard_t(2, points)

    def fit(_: float) -> np.ndarray:
        return linear_model.QuantileRegressor(alpha=0, fit_intercept=False).fit(matrix, seen).coef_

    return Regression(from_zero(NOTHING, absolute(data=seen), matrix), [matrix], {"QuantileRegressor": fit})


def surface(rng: Generator, side: int = 128) -> Regression:
    """An L1 misfit on 2% of a grid, under the squares of the Laplacian."""
    u, v = np.indices((side, side)).reshape(2, -1) / side
    kept = np.sort(rng.choice(side**2, side**2 // 50, replace=False))
    seen = (np.sin(5 * u) * np.cos(4 * v) + u * v)[kept] + 0.03 * rng.standard_t(2, kept.size)
    grid = [[pylops.Restriction(side**2, kept)], [pylops.Laplacian((side, side))]]
    case = Case([NOTHING], [absolute(data=seen), squares(None, 10.0)], grid, [np.zeros(side**2)])
    bends = second_differences(side)
    return Regression(case, [sps.eye(side**2, format="csr")[kept], sps.kronsum(bends, bends, "csr")])


def lasso(rng: Generator, rows: int = 500, columns: int = 1000) -> Regression:
    matrix = correlated(rng, rows, columns, 0.99)
    seen = rng.normal(matrix[:, rng.choice(columns, 20, replace=False)] @ rng.standard_normal(20), 0.5)
    weight = 0.002 * abs(matrix.T @ seen).max()

    def fit(tol: float) -> np.ndarray:
        model = linear_model.Lasso(weight / rows, fit_intercept=False, tol=tol, max_iter=100_000)
        return model.fit(matrix, seen).coef_

    return Regression(from_zero(absolute(weight), squares(seen), matrix), [matrix], {"Lasso": fit})


def logistic_regression(rng: Generator, rows: int = 2000, columns: int = 200) -> Regression:
    """With scikit-learn's default ridge."""
    matrix = correlated(rng, rows, columns, 0.9)
    labels = np.sign(matrix @ rng.standard_normal(columns) / 5 + rng.logistic(size=rows))

    def fit(solver: str) -> Fit:
        settings = {"solver": solver, "fit_intercept": False, "max_iter": 10_000}
        return lambda tol: linear_model.LogisticRegression(tol=tol, **settings).fit(matrix, labels).coef_[0]

    estimators = {f"LogisticRegression, {solver}": fit(solver) for solver in ("lbfgs", "newton-cholesky")}
    return Regression(from_zero(squares(None), logistic(labels), matrix), [matrix], estimators)


def non_negative(rng: Generator, rows: int = 1000, columns: int = 400) -> Regression:
    """Non-negative least squares."""
    matrix = correlated(rng, rows, columns, 0.9)
    seen = rng.normal(matrix @ np.maximum(rng.standard_normal(columns), 0), 1.0)

    def fit(_: float) -> np.ndarray:
        return linear_model.LinearRegression(positive=True, fit_intercept=False).fit(matrix, seen).coef_

    return Regression(from_zero(Bounds(0.0), squares(seen), matrix), [matrix], {"LinearRegression": fit})


BUILDERS = {
    builder.__name__: builder
    for builder in (trend_filter, polynomial, surface, lasso, logistic_regression, non_negative)
}


def build(name: str) -> Regression:
    return BUILDERS[name](np.random.default_rng(list(name.encode())))
