"""Other ways to write a problem that are solved sooner."""

from collections.abc import Iterator

import numpy as np

from ..backends.costs import can_compile
from ..maps import LinearMap
from ..maps.user_defined import UserDefined as UserDefinedMap
from ..model.form import Block, Form
from ..terms import Term, UserDefined
from ..terms.norms import Groups
from ..terms.quadratics import Quadratic
from .descriptions import innermost, leaves

# Below this many entries, Python's overhead hides the difference between dense and sparse.
_LARGE_MATRIX = 100_000
# The shares of non-zero entries under which sparse storage wins clearly, and over which dense storage does.
_MOSTLY_ZERO, _MOSTLY_FULL = 0.05, 0.5


def term_hints(whole: Term) -> Iterator[str]:
    for term in innermost(whole):
        if type(term) is Quadratic:
            yield (
                "Each prox runs conjugate gradients. If Op is B.H @ B, write the term as L2 behind B, "
                "which takes one product and one adjoint an iteration."
            )
        elif isinstance(term, Groups) and (rows := _column_length(term)) and can_compile():
            yield f"Its groups are the columns of x.reshape({rows}, -1). L21({rows}, weight) has a kernel."
        elif isinstance(term, UserDefined) and not term.is_inclusion:
            yield (
                "Its prox is called from Python, with one step size for all entries. If a class of PyProximal or "
                "pdba_ops.prox is the same function, up to a multiple, a shift or a linear term, use that."
            )


def _column_length(term: Groups) -> int:
    """The length of the groups if they are the columns of the vector as a matrix, or else 0."""
    count = len(term.lengths)
    if not count or term.members.size != term.size or np.ptp(term.lengths):
        return 0
    columns = term.members.reshape(count, -1) % count
    return int(term.lengths[0]) if np.all(columns == columns[:, :1]) else 0


def map_hints(whole: LinearMap) -> Iterator[str]:
    for leaf in leaves(whole):
        entries, size = leaf.array(), leaf.shape[0] * leaf.shape[1]
        if isinstance(leaf, UserDefinedMap):
            yield (
                "Its entries are unknown, so it runs in Python, and is equilibrated only roughly. "
                "If it is a sparse matrix, or made of stock derivatives, diagonals, selections, convolutions "
                "or FFTs, pass those themselves, and no subclass."
            )
        elif entries is None or size < _LARGE_MATRIX:
            continue
        elif isinstance(entries, np.ndarray):
            if np.count_nonzero(entries) <= _MOSTLY_ZERO * size:
                yield f"The matrix is at least {1 - _MOSTLY_ZERO:.0%} zeros. Pass scipy.sparse.csr_array(A)."
        elif entries.nnz >= _MOSTLY_FULL * size:
            yield f"The sparse matrix is at least {_MOSTLY_FULL:.0%} full. Pass A.toarray()."


def movable_terms(form: Form) -> Iterator[tuple[Block, Block]]:
    """Each unknown without an f, and the first g that acts on it directly while another g remains."""
    pieces = [len(row) for row in form.rows for _ in row]
    sources = form.feeds()[len(form.primal) :]
    uses = np.bincount([link.primal for link in form.links])
    # An f that was rewritten leaves a zero term in its place.
    taken = {block.name for block in form.dual}
    for link in form.links:
        unknown, j = form.primal[link.primal], link.branches[0].dual
        is_plain = link.direct and link.map.is_identity and sources[j] == 1 and pieces[j : j + 1] == [1]
        if is_plain and unknown.term.is_zero and uses[link.primal] > 1 and unknown.name not in taken:
            taken.add(unknown.name)
            yield unknown, form.dual[j]
