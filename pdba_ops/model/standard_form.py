"""The problem as the solvers see it: blocks with exact proxes, joined by operators, in one flat real vector."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ..team import Team
from .operators import Operator
from .shield import BlockProx
from .spaces import Spaces


@dataclass
class Block:
    """A primal or dual block. ``span`` is its place in the flat vector, where primal blocks come first.

    ``share`` is 0 where another member of the team holds, and counts, the same entries.
    """

    name: str
    size: int
    dtype: np.dtype
    prox: BlockProx
    span: slice
    share: float = 1.0

    def view(self, flat: np.ndarray) -> np.ndarray:
        """This block's entries of a flat vector, with its own dtype."""
        return flat[self.span].view(self.dtype)


@dataclass
class Branch:
    """The way from an operator's image ``z`` into the dual block ``dual``: ``inner @ z[part]``."""

    dual: int
    part: slice
    inner: Operator | None = None

    def forward(self, z: np.ndarray) -> np.ndarray:
        return z[self.part] if self.inner is None else self.inner.forward(z[self.part])

    def add_adjoint(self, y: np.ndarray, out: np.ndarray) -> None:
        out[self.part] += y if self.inner is None else self.inner.adjoint(y)


@dataclass
class Link:
    """One operator on the primal block ``primal``. It is applied once, however many branches it feeds."""

    primal: int
    operator: Operator
    branches: list[Branch]

    def __post_init__(self) -> None:
        first = self.branches[0]
        whole = first.inner is None and first.part == slice(0, self.operator.shape[0])
        self.direct = len(self.branches) == 1 and whole

    def forward(self, x: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Yield each dual block's index and what it receives from ``x``."""
        z = self.operator.forward(x)
        for branch in self.branches:
            yield branch.dual, branch.forward(z)

    def adjoint(self, duals: list[np.ndarray] | dict[int, np.ndarray]) -> np.ndarray:
        """Return what the primal block receives from the dual blocks."""
        if self.direct:
            return self.operator.adjoint(duals[self.branches[0].dual])
        z = np.zeros(self.operator.shape[0], self.operator.image)
        for branch in self.branches:
            branch.add_adjoint(duals[branch.dual], z)
        return self.operator.adjoint(z)


@dataclass
class StandardForm:
    """Blocks and links, and how they map back to the terms that the user wrote.

    ``rows[k]`` holds the branches that the user's g_k became. Other dual blocks come from an f.
    ``eps`` is the rounding unit, which is float32's if any operator rounds to it.
    A regrouped form has no rows. Its ``origin`` is the form before, and where each of its reals was there.
    """

    spaces: Spaces
    eps: float
    team: Team = field(default_factory=Team)
    primal: list[Block] = field(default_factory=list)
    dual: list[Block] = field(default_factory=list)
    links: list[Link] = field(default_factory=list)
    rows: list[list[Branch]] = field(default_factory=list)
    origin: "tuple[StandardForm, np.ndarray] | None" = None

    @property
    def blocks(self) -> list[Block]:
        return self.primal + self.dual

    @property
    def length(self) -> int:
        """The number of reals in a primal-dual vector."""
        return self.blocks[-1].span.stop if self.primal else 0

    @property
    def primal_length(self) -> int:
        return self.primal[-1].span.stop

    @property
    def real_dtype(self) -> np.dtype:
        return np.dtype(np.float32 if self.spaces.single else np.float64)

    def products(self) -> tuple[int, int]:
        """How often the busiest operator, and the busiest adjoint, have been applied."""
        operators = [link.operator for link in self.links]
        return (
            max((each.n_matvec for each in operators), default=0),
            max((each.n_rmatvec for each in operators), default=0),
        )
