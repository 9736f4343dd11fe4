"""Sums of Euclidean norms over groups of entries."""

import operator
from collections.abc import Sequence

import numpy as np
import pylops
import scipy.sparse
from numpy.typing import ArrayLike

from ..arrays import as_double, ratio
from ..checks import has_masked_entries
from ._base import Seminorm
from ._overlap import group_norms, shrink_overlapping
from ._parameters import one_weight_per
from ._pieces import Piece


class _GroupedNorm(Seminorm):
    """Entry ``members[j]`` of the input belongs to group ``owners[j]``."""

    size: int

    def __init__(self, groups: Sequence[ArrayLike], weight: ArrayLike = 1.0, size: int | None = None) -> None:
        indices = [_checked_group(number, group) for number, group in enumerate(groups)]
        if not indices:
            raise ValueError("groups is empty: pass at least one list of indices")
        self.members = np.concatenate(indices)
        self.lengths = np.array([group.size for group in indices])
        self.owners = np.repeat(np.arange(len(indices)), self.lengths)
        self.weight = one_weight_per("group", len(indices), weight)
        needed = int(self.members.max()) + 1
        if size is not None and operator.index(size) < needed:
            raise ValueError(f"groups hold the index {needed - 1}, but size is {size}")
        if self.members.min() < 0:
            raise ValueError(f"groups hold the negative index {self.members.min()}")
        super().__init__(needed if size is None else operator.index(size))
        self._check_membership()

    def _check_membership(self) -> None:
        pairs = np.sort(self.owners * self.size + self.members)
        if (repeated := pairs[1:][pairs[1:] == pairs[:-1]]).size:
            number, index = divmod(repeated[0], self.size)
            raise ValueError(f"groups[{number}] holds the index {index} twice")

    def _norms(self, x: np.ndarray) -> np.ndarray:
        return group_norms(np.abs(x), self.members, self.owners)

    def _value(self, x: np.ndarray) -> float:
        return np.sum(self.weight * self._norms(x))


def _checked_group(number: int, group: ArrayLike) -> np.ndarray:
    if has_masked_entries(group):
        raise ValueError(f"groups[{number}] has masked entries. Pass its .compressed() indices.")
    indices = np.asarray(group)
    if indices.ndim != 1 or indices.size == 0 or indices.dtype.kind not in "iu":
        raise ValueError(
            f"groups[{number}] must be a non-empty list of integer indices, got {group!r}. "
            "For a mask, pass np.flatnonzero(mask); for labels, one such list per label."
        )
    return indices.astype(np.intp, copy=False)


class GroupNorm(_GroupedNorm):
    r"""The group lasso penalty, on disjoint groups of any sizes.

    .. math:: f(x) = \sum_g w_g \|x_g\|_2

    Parameters
    ----------
    groups : sequence of array_like
        Each group's indices into the flattened input. Entries in no group are not penalised.
    weight : float or array_like, optional
        Non-negative. One number, or one per group.
    size : int, optional
        The size of the input. By default it ends at the largest index.
    """

    def _check_membership(self) -> None:
        counts = np.bincount(self.members)
        if counts.max() > 1:
            raise ValueError(
                f"groups hold the index {counts.argmax()} more than once; "
                "for groups that share entries, use OverlappingGroupNorm"
            )

    def _split(self, x: np.ndarray, tau: float) -> tuple[np.ndarray, np.ndarray]:
        norms = self._norms(x)
        taken = np.minimum(norms, tau * as_double(self.weight))
        kept, removed = np.ones(x.size), np.zeros(x.size)
        kept[self.members] = np.repeat(ratio(norms - taken, norms), self.lengths)
        removed[self.members] = np.repeat(ratio(taken, norms), self.lengths)
        return x * kept, x * removed


class OverlappingGroupNorm(_GroupedNorm):
    r"""A sum of norms of groups that may share entries. It zeroes unions of groups.

    .. math:: f(x) = \sum_g w_g \|x_g\|_2

    The prox is a Newton iteration that ends on a certificate of accuracy to rounding, and raises
    ``RuntimeError`` without one. Solvers that use `pieces` need no inner iteration.

    Parameters
    ----------
    groups, weight, size
        See `GroupNorm`.
    """

    def pieces(self) -> list[Piece]:
        """Return the same function as a `GroupNorm` of a copy of each group's entries."""
        copies = np.arange(self.members.size)
        # Ones are exact in single precision, which promotes to the precision of any input.
        ones = np.ones(copies.size, np.float32)
        matrix = scipy.sparse.csr_array((ones, (copies, self.members)), shape=(copies.size, self.size))
        disjoint = GroupNorm(np.split(copies, np.cumsum(self.lengths)[:-1]), self.weight)
        return [Piece(disjoint, pylops.MatrixMult(matrix, dtype=np.float32))]

    def _split(self, x: np.ndarray, tau: float) -> tuple[np.ndarray, np.ndarray]:
        thresholds = np.broadcast_to(tau * as_double(self.weight), self.lengths.shape)
        kept, removed = shrink_overlapping(np.abs(x), self.members, self.owners, thresholds)
        return x * kept, x * removed
