"""Exact projections onto convex sets."""

from collections.abc import Callable

import numpy as np

from pdba_ops.model.policy.proxes.base import ConvexSet
from pdba_ops.prox._arrays import as_double
from pdba_ops.prox._projections import project_l1_ball, project_simplex


class Simplices(ConvexSet):
    """Each fibre along ``axis`` is non-negative and sums to ``radius``."""

    real_only = True

    def __init__(self, dims: tuple[int, ...], axis: int, radius: float) -> None:
        super().__init__()
        self.dims, self.axis, self.radius = dims, axis, radius

    def conjugate_value(self, z: np.ndarray) -> float:
        return self.radius * z.reshape(self.dims).max(axis=self.axis).sum()

    def _prox(self, x: np.ndarray, tau: float) -> np.ndarray:
        return project_simplex(x.reshape(self.dims), self.radius, self.axis).ravel()


class L1Ball(ConvexSet):
    """``sum(|x|) <= radius``."""

    def __init__(self, radius: float) -> None:
        super().__init__()
        self.radius = radius

    def conjugate_value(self, z: np.ndarray) -> float:
        return self.radius * np.abs(z).max()

    def _prox(self, x: np.ndarray, tau: float) -> np.ndarray:
        return project_l1_ball(x, self.radius)


class HalfSpace(ConvexSet):
    """``Re<normal, x> <= offset``, for a normal that is not zero."""

    def __init__(self, normal: np.ndarray, offset: float) -> None:
        super().__init__(normal.size)
        length = np.linalg.norm(as_double(normal))
        self.normal, self.offset = as_double(normal) / length, offset / length

    def conjugate_value(self, z: np.ndarray) -> float:
        return self.offset * np.vdot(self.normal, z).real

    def _prox(self, x: np.ndarray, tau: float) -> np.ndarray:
        return x - max(np.vdot(self.normal, x).real - self.offset, 0.0) * self.normal


class HankelMatrices(ConvexSet):
    """Matrices that are constant along each antidiagonal."""

    def __init__(self, dims: tuple[int, ...]) -> None:
        super().__init__(dims[0] * dims[1])
        self.antidiagonal = np.add.outer(np.arange(dims[0]), np.arange(dims[1])).ravel()
        self.lengths = np.bincount(self.antidiagonal)

    def conjugate_value(self, z: np.ndarray) -> float:
        return 0.0

    def _prox(self, x: np.ndarray, tau: float) -> np.ndarray:
        sums = np.bincount(self.antidiagonal, x.real)
        if x.dtype.kind == "c":
            sums = sums + 1j * np.bincount(self.antidiagonal, x.imag)
        return (sums / self.lengths)[self.antidiagonal]


class AffineSubspace(ConvexSet):
    """``rows @ x = levels``, for orthonormal rows."""

    def __init__(self, rows: np.ndarray, levels: np.ndarray) -> None:
        super().__init__(rows.shape[1])
        self.rows, self.levels = rows, levels

    def conjugate_value(self, z: np.ndarray) -> float:
        return np.vdot(self.levels, self.rows @ z).real

    def _prox(self, x: np.ndarray, tau: float) -> np.ndarray:
        return x - ((self.rows @ x - self.levels).conj() @ self.rows).conj()


class FixedEntries(ConvexSet):
    """``x[indices] = entries``."""

    def __init__(self, indices: np.ndarray, entries: np.ndarray) -> None:
        super().__init__()
        self.indices, self.entries = indices, entries

    def conjugate_value(self, z: np.ndarray) -> float:
        return np.vdot(self.entries, z[self.indices]).real

    def _prox(self, x: np.ndarray, tau: float) -> np.ndarray:
        projection = x.copy()
        projection[self.indices] = self.entries
        return projection


class ProjectedSet(ConvexSet):
    """The set onto which a user's function projects."""

    def __init__(self, project: Callable[[np.ndarray], np.ndarray], shape: tuple[int, ...]) -> None:
        super().__init__()
        self.project, self.shape = project, shape

    def _prox(self, x: np.ndarray, tau: float) -> np.ndarray:
        return np.array(self.project(x.reshape(self.shape).copy())).ravel()
