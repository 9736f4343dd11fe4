"""Half-spaces, and the projection onto their intersection (Scheme 3)."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import real_view
from ..checks import as_floating, refuse_masked
from .multipliers import multipliers


@dataclass(frozen=True, eq=False)
class HalfSpace:
    """The set ``{h : Re <h, normal> <= offset}``. A zero normal with offset 0 is the whole space."""

    normal: np.ndarray
    offset: float
    # The y of `between`. H(x, y) depends on the norm, so a run in another one needs the point itself.
    _foot: np.ndarray | None = field(default=None, init=False, repr=False)

    @classmethod
    def between(cls, x: ArrayLike, y: ArrayLike) -> "HalfSpace":
        """The paper's ``H(x, y) = {h : <h - y, x - y> <= 0}``, onto which ``x`` projects at ``y``."""
        refuse_masked([x, y], "x or y")
        normal = np.subtract(x, y)
        made = cls(normal, _inner(y, normal))
        object.__setattr__(made, "_foot", np.array(y))
        return made

    def violation(self, x: ArrayLike) -> float:
        """Return ``Re <x, normal> - offset``, which is positive outside the half-space."""
        refuse_masked([x, self.normal, self.offset], "x or the half-space")
        return _inner(x, self.normal) - self.offset


def _inner(x: ArrayLike, y: ArrayLike) -> float:
    return float(np.vdot(np.asarray(x) * np.float64(1), y).real)


def project(x: ArrayLike, halfspaces: Iterable[HalfSpace]) -> np.ndarray:
    """Project ``x`` onto an intersection of half-spaces (Scheme 3).

    Up to three are solved in closed form, and more by a small quadratic program.

    Parameters
    ----------
    x : array_like
        The point, real or complex, of any shape.
    halfspaces : iterable of HalfSpace
        Normals may be zero, repeated or nearly parallel.

    Returns
    -------
    numpy.ndarray
        The nearest point of the intersection, with the shape and precision of ``x``.

    Raises
    ------
    EmptyIntersectionError
        If the half-spaces have no point in common.
    """
    point = as_floating(x, "x")
    halfspaces = list(halfspaces)
    normals = [checked_normal(each, point.size, f"halfspaces[{j}]") for j, each in enumerate(halfspaces)]
    if not normals:
        return point.copy()
    dtype = np.result_type(point, 1j) if any(map(np.iscomplexobj, normals)) else point.dtype
    wide = np.result_type(dtype, np.float64)
    origin = real_view(point.astype(wide).ravel())
    rows = np.array([real_view(normal.astype(wide)) for normal in normals])
    # Unit peaks keep the Gram matrix clear of overflow and underflow.
    peaks = np.abs(rows).max(axis=1)
    peaks[peaks == 0] = 1
    rows /= peaks[:, None]
    offsets = np.array([each.offset for each in halfspaces], dtype=float) / peaks
    nu = multipliers(
        (rows @ rows.T).tolist(),
        (rows @ origin - offsets).tolist(),
        coordinates=lambda: np.transpose(np.linalg.qr(rows.T, mode="r")),
        slack=1e-14 * float(np.linalg.norm(origin)),
    )
    return (origin - np.array(nu) @ rows).view(wide).astype(dtype).reshape(point.shape)


def checked_normal(halfspace: HalfSpace, size: int, name: str) -> np.ndarray:
    """Return the flat normal of a half-space that a user made, or say what is wrong with it."""
    if not isinstance(halfspace, HalfSpace):
        raise TypeError(f"{name} is a {type(halfspace).__name__}. Pass pdba_ops.HalfSpace(normal, offset).")
    normal = as_floating(halfspace.normal, f"The normal of {name}").ravel()
    if normal.size != size:
        raise ValueError(f"The normal of {name} has {normal.size} entries. Give it the point's {size}.")
    refuse_masked(halfspace.offset, f"The offset of {name}")
    if not np.isfinite(halfspace.offset):
        raise ValueError(f"The offset of {name} is {halfspace.offset}. Pass a finite number.")
    return normal
