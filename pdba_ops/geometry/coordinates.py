"""A weighted norm as a change of coordinates, which a user's memory rule does not see."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .halfspaces import HalfSpace, checked_normal
from .memory import Arithmetic, MemoryRule, Past


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The user's point is ``origin + weights * z``, and lengths are those of ``z``."""

    origin: np.ndarray
    weights: np.ndarray

    def point(self, z: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        out = np.multiply(z, self.weights, out=out)
        return np.add(out, self.origin, out=out)


@dataclass(frozen=True, eq=False)
class TranslatedRule:
    """A rule on the user's coordinates, as one on ``z``."""

    rule: MemoryRule
    coordinates: Coordinates
    arithmetic: Arithmetic

    def __call__(self, past: Past) -> Iterator[HalfSpace]:
        own = {self._outward(each): each for each in (past.cut, *past.remembered)}
        cut, *remembered = own
        points = map(self.coordinates.point, (past.x0, past.x, past.previous))
        for j, each in enumerate(self.rule(Past(past.n, *points, cut, tuple(remembered)))):  # type: ignore[arg-type, call-arg]
            normal = checked_normal(each, past.x.size, f"item {j} from the memory rule")
            # There and back would lose digits to the origin.
            yield own[each] if each in own else self._inward(each, normal.astype(past.x.dtype))

    def _outward(self, halfspace: HalfSpace) -> HalfSpace:
        normal = halfspace.normal / self.coordinates.weights
        return HalfSpace(normal, halfspace.offset + self._inner(normal, self.coordinates.origin))

    def _inward(self, halfspace: HalfSpace, normal: np.ndarray) -> HalfSpace:
        origin, weights = self.coordinates.origin, self.coordinates.weights
        if halfspace._foot is not None:
            mismatch = (origin - halfspace._foot.ravel()).astype(normal.dtype) - normal
            if not self._inner(mismatch, mismatch):
                # H(x_0, y) holds the solutions because y is a projection of x_0, which it is in this norm only.
                normal /= weights
                return HalfSpace(normal, -self._inner(normal, normal))
        return HalfSpace(normal * weights, halfspace.offset - self._inner(normal, origin))

    def _inner(self, x: np.ndarray, y: np.ndarray) -> float:
        return float(self.arithmetic.grams([x, y])[:, 0, 1].sum())
