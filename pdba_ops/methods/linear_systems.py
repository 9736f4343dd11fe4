"""Factorisations of ``M = H + diag(d) + L* diag(sigma) L`` for changing ``d`` and ``sigma``.

``H`` holds the Hessians of those f that have a matrix for one. Costs are counted nanoseconds.
"""

import math
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import qdldl
import scipy.sparse
from scipy.linalg.blas import dtrsv
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..arrays import reals
from ..maps.assembly import dense_sum, sparse_sum
from ..model.form import Block, Form

Solve = Callable[[np.ndarray], np.ndarray]

# The most numbers that a factor may hold: about 500 MB.
MOST_ENTRIES = 40_000_000
_BLAS_FLOP, _SPARSE_FLOP, _DENSE_ENTRY, _SPARSE_ENTRY, _CALL = 0.03, 0.6, 0.3, 1.2, 2000.0
# Up to this many entries all rows are held dense. Beyond it, the blocks of rows that are this full.
_SMALL, _FULL = 20_000, 0.15
# A sparse row with more entries stays out of the product L* L, which it would fill.
_LONG_ROW = 40
# A sparse factor's cost is counted exactly if it can hold no more numbers than this.
_EXACTLY_COUNTED = 2_000_000
# Unknowns are left out of a dense factor as long as that changes M by no more than the root of this.
_WEAK_COUPLING = 0.01
# Forming L* L loses a regularisation below the first of these. A QR factorisation keeps the second, and is used
# for it on up to this many multiplications.
_LEAST_SQUARED, _LEAST_ORTHOGONAL, _MOST_ORTHOGONAL = 1e-15, 1e-30, 2e9
# The regularisation hinders a solve once it makes this share of it.
_HINDERING = 0.3


def has_matrix_hessian(block: Block) -> bool:
    return np.ndim(block.term.hessian()) == 2


def on_reals(blocks: Sequence[Block], weights: Sequence[Any]) -> np.ndarray:
    """A flat vector from a number or an array for each block, where both parts of a complex entry share one."""
    pieces = (
        np.repeat(np.broadcast_to(each, block.size), reals(block.dtype))
        for block, each in zip(blocks, weights, strict=True)
    )
    return np.concatenate([np.zeros(0), *pieces])


def assembly_cost(form: Form) -> float:
    """What `system_of` costs. It is infinite where an operator has no matrix, or too large a one."""
    maps = [link.into(branch) for link, branch, _ in form.ways()]
    entries = sum(each.matrix_entries for each in maps) + form.length
    if form.team.distributed or entries > MOST_ENTRIES:
        return math.inf
    return 150 * _CALL + sum(each.matrix_cost for each in maps) + 10 * entries + 300 * form.length


def system_of(form: Form) -> "System | None":
    """The cheapest way to factorise, or None if none fits in `MOST_ENTRIES`."""
    if assembly_cost(form) == math.inf:
        return None
    rows = _Rows(form)
    systems: list[System] = [_Dense(rows)]
    is_sparse = rows.hessian is not None or rows.sparse.nnz > 0
    if is_sparse and systems[0].factor_cost > 50 * _CALL:
        systems.append(_Sparse(rows))
    fitting = [each for each in systems if each.entries <= MOST_ENTRIES]
    return min(fitting, key=lambda each: each.factor_cost + 10 * each.solve_cost, default=None)


def why_no_system(form: Form) -> str:
    names = [link.name for link, branch, _ in form.ways() if link.into(branch).matrix_cost == math.inf]
    return f"{names[0]} has no matrix of a size that fits" if names else "the factor would take over 500 MB"


def is_hindered(s: np.ndarray, w: np.ndarray, added: np.ndarray) -> bool:
    """Whether the solve ``w`` of ``s`` is much shorter for what was ``added`` to ``M``."""
    return bool((w * w) @ added > _HINDERING * (w @ s))


def hides_a_direction(
    w: np.ndarray, added: np.ndarray, regularisation: float, duals: float, eps: float
) -> bool:
    """Whether the part of ``s`` that the regularisation holds back is more than the rounding of ``L* y``.

    If so, ``L`` is weak there and not singular. ``duals`` is the sum of ``y^2 / sigma``.
    """
    return bool(regularisation * ((w * w) @ added) > (16 + w.size) * eps**2 * duals)


class _Rows:
    """``L`` as some dense rows and some sparse ones, with their places in the flat vector, and ``H``."""

    def __init__(self, form: Form) -> None:
        self.count = n = form.primal_length
        pieces: list[list[tuple[int, Any]]] = [[] for _ in form.dual]
        for link in form.links:
            before = link.map.user_products()
            for branch in link.branches:
                pieces[branch.dual].append((form.primal[link.primal].span.start, link.into(branch).matrix()))
            forward, adjoint = np.subtract(link.map.user_products(), before).tolist()
            link.n_matvec, link.n_rmatvec = link.n_matvec + forward, link.n_rmatvec + adjoint
        dense: list[Any] = []
        sparse: list[Any] = []
        for block, own in zip(form.dual, pieces, strict=True):
            places = np.arange(block.span.start, block.span.stop)
            stored = sum(
                np.count_nonzero(each) if isinstance(each, np.ndarray) else each.nnz for _, each in own
            )
            is_full = (form.length - n) * n <= _SMALL or stored > _FULL * places.size * n
            (dense if is_full else sparse).append((places, own))
        self.dense_places, self.sparse_places = (
            np.concatenate([np.zeros(0, np.intp), *(places for places, _ in side)])
            for side in (dense, sparse)
        )
        self.dense = dense_sum((self.dense_places.size, n), _stacked(dense))
        self.sparse = sparse_sum((self.sparse_places.size, n), _stacked(sparse))
        self.sparse.eliminate_zeros()
        hessians = [
            (b.span.start, b.span.start, b.term.hessian()) for b in form.primal if has_matrix_hessian(b)
        ]
        self.hessian = sparse_sum((n, n), hessians) if hessians else None
        self._squares = self.sparse.power(2).T if self.sparse.nnz else None
        self._own_diagonal = 0.0 if self.hessian is None else self.hessian.diagonal()

    @cached_property
    def _dense_squares(self) -> np.ndarray:
        return self.dense * self.dense

    def diagonals(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The diagonal of ``M``: what the dense rows give, and the rest."""
        rest = weights[: self.count] + self._own_diagonal
        if self._squares is not None:
            rest += self._squares @ weights[self.sparse_places]
        return weights[self.dense_places] @ self._dense_squares, rest

    def forward(self, flat: np.ndarray) -> None:
        """Set the dual part of a flat vector to ``L`` times its primal part, in double precision."""
        x = flat[: self.count]
        flat[self.dense_places], flat[self.sparse_places] = self.dense @ x, self.sparse @ x

    def adjoint(self, flat: np.ndarray) -> np.ndarray:
        """``L*`` times the dual part of a flat vector."""
        return flat[self.dense_places] @ self.dense + flat[self.sparse_places] @ self.sparse


def _stacked(blocks: list[tuple[np.ndarray, list[tuple[int, Any]]]]) -> list[tuple[int, int, Any]]:
    starts = np.cumsum([0, *(places.size for places, _ in blocks)]).tolist()
    return [
        (row, column, each) for row, (_, own) in zip(starts, blocks, strict=False) for column, each in own
    ]


class System(ABC):
    """One way to factorise. ``entries`` bounds what it stores."""

    entries: float
    factor_cost: float
    solve_cost: float
    # Rounding spoils a solve whose regularisation is below this.
    least_regularisation = _LEAST_SQUARED

    def __init__(self, rows: _Rows) -> None:
        self.rows = rows

    def factorise(self, weights: np.ndarray, regularisation: float) -> tuple[Solve, np.ndarray]:
        """Factorise with ``(d, sigma) = weights``, and that share of its own diagonal added to ``M``.

        Return the solve, and what was added, which is more if rounding had made ``M`` indefinite.
        """
        parts = self.rows.diagonals(weights)
        diagonal = parts[0] + parts[1]
        diagonal[diagonal == 0] = diagonal.max() or 1.0
        regularisation = max(regularisation, self.least_regularisation)
        while True:
            added = regularisation * diagonal
            try:
                return self._factorise(weights, added, *parts), added
            except np.linalg.LinAlgError:
                if regularisation > 1:
                    raise
                regularisation = 100 * max(regularisation, _LEAST_SQUARED / 100)

    @abstractmethod
    def _factorise(
        self, weights: np.ndarray, added: np.ndarray, dense: np.ndarray, rest: np.ndarray
    ) -> Solve:
        """``dense`` and ``rest`` are the `_Rows.diagonals`."""


def _cholesky(matrix: np.ndarray, diagonal: Any) -> Solve:
    matrix.flat[:: len(matrix) + 1] += diagonal
    return _triangular(np.linalg.cholesky(matrix).T)


def _triangular(upper: np.ndarray) -> Solve:
    upper = np.asfortranarray(upper)
    return lambda s: dtrsv(upper, dtrsv(upper, s, trans=1), overwrite_x=1)


class _Dense(System):
    """Cholesky's factorisation. Where only a diagonal joins the dense rows, it is made on their smaller side."""

    def __init__(self, rows: _Rows) -> None:
        super().__init__(rows)
        n, height, counts = rows.count, len(rows.dense), np.diff(rows.sparse.indptr)
        self._is_plain = rows.hessian is None and counts.max(initial=0) <= 1
        side = min(n, height) if self._is_plain else n
        products = 0.0 if self._is_plain else float(np.sum(counts.astype(float) ** 2))
        self.entries = 2 * side * side + 2 * rows.dense.size
        self.factor_cost = _BLAS_FLOP * side * (n * height + side * side / 2) + self.entries + 10 * _CALL
        self.factor_cost += 10 * products + 100 * _CALL * bool(products)
        self.solve_cost = _DENSE_ENTRY * side * (side + 2 * n * (side < n)) + 3 * _CALL
        if side < n:
            self.least_regularisation = 1e-13
        elif rows.hessian is None and max(n, 50) * n * (n + height + counts.size) <= _MOST_ORTHOGONAL:
            self.least_regularisation = _LEAST_ORTHOGONAL

    def _factorise(
        self, weights: np.ndarray, added: np.ndarray, dense: np.ndarray, rest: np.ndarray
    ) -> Solve:
        rows, roots = self.rows, np.sqrt(weights[self.rows.dense_places])[:, None]
        if np.any(added < _LEAST_SQUARED / 2 * (dense + rest)):
            sparse = rows.sparse.toarray() * np.sqrt(weights[rows.sparse_places])[:, None]
            own = np.diag(np.sqrt(weights[: rows.count] + added))
            return _triangular(np.asarray(np.linalg.qr(np.vstack([rows.dense * roots, sparse, own]), "r")))
        if not self._is_plain:
            scaled = rows.dense * roots
            matrix = scaled.T @ scaled
            if rows.sparse.nnz:
                matrix += (rows.sparse.T @ (rows.sparse * weights[rows.sparse_places][:, None])).toarray()
            if rows.hessian is not None:
                matrix += rows.hessian.toarray()
            return _cholesky(matrix, weights[: rows.count] + added)

        # Unknowns that their own steps hold nearly still, such as a lasso's zeros, need no place in the factor.
        diagonal = rest + added
        order = np.argsort(dense / diagonal)
        held = np.searchsorted(np.cumsum((dense / diagonal)[order]), _WEAK_COUPLING) * (
            rows.dense.size > _SMALL
        )
        if 4 * held < rows.count:
            return _diagonal_plus_rows(diagonal, rows.dense * roots)
        free = np.sort(order[min(held, rows.count - 1) :])
        inner, whole = _diagonal_plus_rows(diagonal[free], rows.dense[:, free] * roots), diagonal + dense

        def solve(s: np.ndarray) -> np.ndarray:
            w = s / whole
            w[free] = inner(s[free])
            return w

        return solve


def _diagonal_plus_rows(diagonal: np.ndarray, rows: np.ndarray) -> Solve:
    """Factorise ``diag(diagonal) + rows* rows``, by Woodbury's identity for few rows. They are overwritten."""
    if not len(rows):
        return lambda s: s / diagonal
    if len(rows) >= diagonal.size:
        return _cholesky(rows.T @ rows, diagonal)
    roots = diagonal**-0.5
    rows *= roots
    inner = _cholesky(rows @ rows.T, 1.0)

    def solve(s: np.ndarray) -> np.ndarray:
        s = roots * s
        return roots * (s - inner(rows @ s) @ rows)

    return solve


class _Sparse(System):
    """QDLDL on ``M`` without its long rows, which border it in a saddle system."""

    def __init__(self, rows: _Rows) -> None:
        super().__init__(rows)
        n, counts = rows.count, np.diff(rows.sparse.indptr)
        is_long = counts > _LONG_ROW
        self._short, self._short_places = rows.sparse, rows.sparse_places
        self._long, self._long_places = rows.dense, rows.dense_places
        if is_long.any():
            self._short, self._short_places = rows.sparse[~is_long], rows.sparse_places[~is_long]
            self._long = scipy.sparse.vstack([rows.sparse[is_long], scipy.sparse.csr_array(rows.dense)])
            self._long_places = np.concatenate([rows.sparse_places[is_long], rows.dense_places])
        self._pattern: Any = None
        self._idle: list[Any] = []  # solvers that no solve refers to any more, which keep their ordering
        self.entries = self.factor_cost = self.solve_cost = math.inf
        if (products := float(np.sum(counts[~is_long].astype(float) ** 2))) <= MOST_ENTRIES:
            self._estimate(n, self._long_places.size, products)
        # Where the product alone is nearly full, the dense factor will be cheaper.
        if (
            self.entries <= _EXACTLY_COUNTED
            and products + rows.dense.size < (n + self._long_places.size) ** 2 / 2
        ):
            self._count(products)
        if self._long_places.size:
            self.least_regularisation = 1e-13

    def _estimate(self, n: int, border: int, products: float) -> None:
        """The envelope in a band ordering bounds the fill. On a grid, a good one does as nested dissection."""
        if (n + border) ** 2 <= _EXACTLY_COUNTED:
            self.entries = (n + border) ** 2 / 2
            return
        sizes = abs(self._short)
        graph = sizes.T @ sizes + scipy.sparse.eye_array(n)
        graph = scipy.sparse.csr_array(graph if self.rows.hessian is None else graph + abs(self.rows.hessian))
        place = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
        widths = (place - np.minimum.reduceat(place[graph.indices], graph.indptr[:-1])).astype(float)
        self.entries = widths.sum() + border * (n + border) + products
        band = math.sqrt(np.mean(widths**2)) + 2
        area = max(n, band * band)
        fill = min(widths.sum(), graph.nnz + 4 * area * math.log2(band)) + border * (n + border) / 2 + n
        flops = min(n * band * band, 25 * area * band) + border * (fill + border * n)
        self._set_costs(fill, flops, products)

    def _count(self, products: float) -> None:
        """A small factor is made once on the pattern alone, since estimates are far too high off a grid."""
        self._lay_out()
        matrix = self._pattern
        matrix.data = np.zeros(matrix.nnz)
        matrix.data[self._diagonal] = 1
        self._idle.append(qdldl.Solver(matrix, upper=True))
        columns = np.diff(self._idle[0].factors()[0].indptr).astype(float)
        self._set_costs(columns.sum(), columns @ columns, products)

    def _set_costs(self, fill: float, flops: float, products: float) -> None:
        self.factor_cost = _SPARSE_FLOP * flops + 5 * fill + 2 * products + 30 * _CALL
        self.solve_cost = 2 * _SPARSE_ENTRY * fill + 10 * self.rows.count + 3 * _CALL

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_idle": []}

    def _lay_out(self) -> None:
        """Find the upper triangle's pattern, its constant part, and the matrix that gives the rest from sigma."""
        short, n = self._short, self.rows.count
        size = n + self._long_places.size
        short.sort_indices()
        owner = np.repeat(np.arange(short.shape[0]), np.diff(short.indptr))
        later = short.indptr[owner + 1] - np.arange(short.nnz)  # the entries from each one to its row's end
        first = np.repeat(np.arange(short.nnz), later)
        second = first + np.arange(first.size) - np.repeat(np.cumsum(later) - later, later)
        border = scipy.sparse.coo_array(self._long)
        own = (
            scipy.sparse.coo_array((n, n))
            if self.rows.hessian is None
            else scipy.sparse.triu(self.rows.hessian)
        )
        keys = np.concatenate([
            np.arange(size) * (size + 1),
            short.indices[second].astype(np.int64) * size + short.indices[first],
            own.col.astype(np.int64) * size + own.row,
            (n + border.row.astype(np.int64)) * size + border.col,
        ])  # fmt: skip
        keys, slots = np.unique(keys, return_inverse=True)
        self._diagonal, varying, fixed = np.split(slots, [size, size + first.size])
        self._constant = np.bincount(fixed, np.concatenate([own.data, border.data]), keys.size).astype(float)
        products = short.data[first] * short.data[second]
        self._products = scipy.sparse.csr_array(
            (products, (varying, owner[first])), (keys.size, short.shape[0])
        )
        starts = np.searchsorted(keys, np.arange(size + 1) * size)
        self._pattern = scipy.sparse.csc_matrix((self._constant, keys % size, starts), (size, size))

    def _factorise(
        self, weights: np.ndarray, added: np.ndarray, dense: np.ndarray, rest: np.ndarray
    ) -> Solve:
        d = weights[: added.size] + added
        if self._pattern is None:
            self._lay_out()
        matrix, border = self._pattern, np.zeros(self._long_places.size)
        matrix.data = self._constant + self._products @ weights[self._short_places]
        matrix.data[self._diagonal] += np.concatenate(
            [d, -1 / np.maximum(weights[self._long_places], 1e-200)]
        )
        try:
            if self._idle:
                factors = self._idle.pop()
                factors.update(matrix, upper=True)
            else:
                factors = qdldl.Solver(matrix, upper=True)
        except (RuntimeError, ValueError) as error:
            raise np.linalg.LinAlgError(str(error)) from None

        def solve(s: np.ndarray) -> np.ndarray:
            return factors.solve(np.concatenate([s, border]))[: s.size] if border.size else factors.solve(s)

        weakref.finalize(solve, self._idle.append, factors).atexit = False
        # An update does not report a pivot that rounding has made zero or of the wrong sign.
        probe = np.sqrt(dense + rest + added)
        if not 0 < probe @ solve(probe) < math.inf:
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        return solve
