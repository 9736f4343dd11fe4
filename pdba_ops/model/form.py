"""The problem as the solvers see it: blocks with exact proxes, joined by linear maps, in one flat real vector."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from .. import maps, terms
from ..arrays import is_finite, reals
from ..errors import NotFiniteError
from ..maps.base import LinearMap
from ..team import Team
from ..terms.base import Parameter, Term
from .spaces import Spaces


@dataclass(eq=False)
class Block:
    """A primal or dual block. ``span`` is its place in the flat vector, where primal blocks come first.

    ``name`` is the label of the user's term that it came from.
    ``share`` is 0 where another member of the team holds, and counts, the same entries.
    """

    name: str
    size: int
    dtype: np.dtype
    term: Term
    span: slice
    share: float = 1.0

    def view(self, flat: np.ndarray) -> np.ndarray:
        """This block's entries of a flat vector, with its own dtype."""
        return flat[self.span].view(self.dtype)

    def prox(self, x: np.ndarray, tau: Parameter) -> np.ndarray:
        """The term's prox, which may overwrite ``x``. A failure names the term."""
        try:
            result = self.term.prox(x, tau)
        except Exception as error:
            error.add_note(
                f"Raised by the prox of {self.name}, on a flat {self.dtype} vector of {self.size} entries."
            )
            raise
        if not is_finite(result):
            raise NotFiniteError(f"The prox of {self.name}")
        return result


@dataclass(eq=False)
class Branch:
    """The way from a map's image ``z`` into the dual block ``dual``: ``inner @ z[part]``."""

    dual: int
    part: slice
    inner: LinearMap | None = None

    def forward(self, z: np.ndarray) -> np.ndarray:
        return z[self.part] if self.inner is None else self.inner.forward(z[self.part])

    def add_adjoint(self, y: np.ndarray, out: np.ndarray) -> None:
        out[self.part] += y if self.inner is None else self.inner.adjoint(y)


@dataclass(eq=False)
class Link:
    """One map on the primal block ``primal``. It is applied once, however many branches it feeds.

    ``direct`` says that its whole image is one dual block. Kernels count the products that they do for it.
    """

    primal: int
    map: LinearMap
    branches: list[Branch]
    name: str = "L"
    n_matvec: int = 0
    n_rmatvec: int = 0

    def __post_init__(self) -> None:
        first = self.branches[0]
        whole = first.inner is None and first.part == slice(0, self.map.shape[0])
        self.direct = len(self.branches) == 1 and whole

    def forward(self, x: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Yield each dual block's index and what it receives from ``x``. Only read that, and at once."""
        self.n_matvec += 1
        z = self.map.forward(x)
        for branch in self.branches:
            yield branch.dual, branch.forward(z)

    def adjoint(self, duals: Sequence[np.ndarray] | dict[int, np.ndarray]) -> np.ndarray:
        """Return what the primal block receives from the dual blocks. Only read it, and at once."""
        self.n_rmatvec += 1
        if self.direct:
            return self.map.adjoint(duals[self.branches[0].dual])
        z = np.zeros(self.map.shape[0], self.map.image)
        for branch in self.branches:
            branch.add_adjoint(duals[branch.dual], z)
        return self.map.adjoint(z)

    def into(self, branch: Branch) -> LinearMap:
        """The whole map from the unknown to the dual block of ``branch``. Its products are not counted."""
        whole, rows = self.map, self.map.shape[0]
        if branch.part != slice(0, rows):
            picked = np.arange(branch.part.start, branch.part.stop)
            whole = whole.rows(branch.part) or maps.compose(maps.selection(rows, picked, whole.image), whole)
        return whole if branch.inner is None else maps.compose(branch.inner, whole)


@dataclass(eq=False)
class Form:
    """Blocks and links, and how they map back to the terms that the user wrote. Its lists never change.

    ``rows[k]`` holds the branches that the user's g_k became. Other dual blocks come from an f.
    ``eps`` is the rounding unit, which is float32's if any map rounds to it.
    ``length`` is the number of reals in a primal-dual vector.
    """

    spaces: Spaces
    eps: float
    team: Team
    primal: list[Block]
    dual: list[Block]
    links: list[Link]
    rows: list[list[Branch]]
    # Filled by `fingerprint` when it is first asked for.
    probes: np.ndarray | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        self.blocks = self.primal + self.dual
        self.length: int = self.blocks[-1].span.stop
        self.primal_length: int = self.primal[-1].span.stop
        self.real_dtype = np.dtype(np.float32 if self.spaces.single else np.float64)

    @property
    def rounds_to_single(self) -> bool:
        """Whether ``eps`` is float32's, which it can be for float64 vectors too."""
        return self.eps > 1e-10

    @property
    def is_uniform(self) -> bool:
        """Whether every map is, as stencils and masks are."""
        return all(link.map.is_uniform for link in self.links)

    @property
    def is_feasibility(self) -> bool:
        """Whether there are constraints alone, so that any point that meets them is a solution."""
        return all(block.term.is_indicator or block.term.is_zero for block in self.blocks)

    def ways(self) -> Iterator[tuple[Link, Branch, int]]:
        """Each way from an unknown into a dual block, with that block's place in ``blocks``."""
        for link in self.links:
            for branch in link.branches:
                yield link, branch, len(self.primal) + branch.dual

    def feeds(self) -> np.ndarray:
        """The number of ways into each of the ``blocks``."""
        return np.bincount(np.array([j for *_, j in self.ways()], np.intp), minlength=len(self.blocks))

    def products(self) -> tuple[int, int]:
        """How often the busiest map, and the busiest adjoint, have been applied."""
        return (
            max([link.n_matvec for link in self.links], default=0),
            max([link.n_rmatvec for link in self.links], default=0),
        )

    def with_primal_terms(self, new_terms: Sequence[Term]) -> "Form":
        """The same blocks and the same links, with another f for each unknown."""
        pairs = zip(self.primal, new_terms, strict=True)
        return replace(self, primal=[replace(block, term=term) for block, term in pairs])

    def lifted(self, moved: Sequence[int]) -> "Form":
        """An equal problem in which the f of these unknowns are the last dual blocks, behind the identity."""
        primal, dual, links = list(self.primal), list(self.dual), list(self.links)
        start = self.length
        for i in moved:
            block = primal[i]
            branch = Branch(len(dual), slice(0, block.size))
            links.append(Link(i, maps.identity(block.size, block.dtype), [branch]))
            dual.append(replace(block, span=span_at(start, block.size, block.dtype)))
            primal[i] = replace(block, term=terms.Zero(block.size, block.dtype))
            start = dual[-1].span.stop
        return replace(self, primal=primal, dual=dual, links=links)


def span_at(start: int, size: int, dtype: np.dtype) -> slice:
    """The reals that a block takes in the flat vector, from ``start`` on."""
    return slice(start, start + size * reals(dtype))
