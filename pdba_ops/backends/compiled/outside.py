"""The kernels that serve outside the cut: single proxes and products, and arithmetic on whole vectors."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ...arrays import per_real, real_view
from ...model.form import Link
from ...terms.base import Parameter
from ..base import Backend
from .kernels import cut
from .kernels.tasks import PRODUCT, PROX
from .kernels.vectors import combine, fold, gram
from .kernels.workspace import ROW, Workspace, address
from .plan import Plan
from .schedule import Schedule
from .threads import launch

# Waking a thread takes as long as this many reals do.
REALS_A_THREAD = 24_000
# NumPy combines fewer reals than this sooner than a kernel is launched.
_WORTH_A_LAUNCH = 10_000
_STREAMED_TILE = 4 * ROW  # for passes over whole vectors, which need no scratch


class KernelsOutsideTheCut(Backend):
    """Half of `CompiledBackend`. Vectors that the kernels cannot take as they are go to NumPy."""

    _plan: Plan
    _schedule: Schedule
    _w: Workspace
    _threads: int
    _spins: int

    def _launch(self, job: Callable[..., None], jobs: range, reals: int, **fields: Any) -> None:
        """Launch with those fields of the workspace set. It lets go of their arrays afterwards."""
        w = self._w
        for name, value in fields.items():
            setattr(w, name, value)
        try:
            launch(job, w, jobs, min(self._threads, reals // REALS_A_THREAD), self._spins)
        finally:
            for name in fields:
                setattr(w, name, 0 if isinstance(fields[name], int) else None)

    def _reals(self, x: np.ndarray, size: int, dtype: np.dtype) -> np.ndarray:
        if x.shape != (size,):
            raise ValueError(f"The kernels need a vector of {size} entries, but got the shape {x.shape}.")
        return real_view(np.ascontiguousarray(x, dtype))

    def prox(self, index: int, x: np.ndarray, tau: Parameter) -> np.ndarray:
        if not self._plan.blocks[index].has_prox_kernel:
            return super().prox(index, x, tau)
        block, factors = self.form.blocks[index], None
        out = self._reals(x, block.size, block.dtype).copy()
        if np.ndim(tau):
            factors, tau = per_real(self._reals(tau, block.size, self.form.real_dtype), block.dtype), 1.0
        step, jobs = np.array([tau], np.float64), self._schedule.proxes[index]
        self._launch(cut.job, jobs, out.size, stage=PROX, target=out, factors=factors, numbers=step)
        return out.view(block.dtype)

    def _add_product(self, link: Link, j: int, adjoint: bool, x: np.ndarray, out: np.ndarray) -> None:
        rows, target = self._plan.rows[link][j, adjoint], real_view(out)
        block = self.form.dual[j] if adjoint else self.form.primal[link.primal]
        self._launch(
            cut.job, range(-(-target.size // ROW)), target.size, stage=PRODUCT,
            first=rows.start, count=len(rows), target=target, length=target.size,
            source=self._reals(x, block.size, block.dtype), shift=int(block.span.start),
        )  # fmt: skip

    def forward(self, link: Link, x: np.ndarray) -> dict[int, np.ndarray]:
        if link not in self._plan.rows:
            return super().forward(link, x)
        link.n_matvec += 1
        blocks = {branch.dual: self.form.dual[branch.dual] for branch in link.branches}
        images = {j: np.zeros(block.size, block.dtype) for j, block in blocks.items()}
        for j, out in images.items():
            self._add_product(link, j, False, x, out)
        return images

    def adjoint(self, link: Link, duals: dict[int, np.ndarray]) -> np.ndarray:
        if link not in self._plan.rows:
            return super().adjoint(link, duals)
        link.n_rmatvec += 1
        out = np.zeros(self.form.primal[link.primal].size, self.form.primal[link.primal].dtype)
        for branch in link.branches:
            self._add_product(link, branch.dual, True, duals[branch.dual], out)
        return out

    @cached_property
    def _ranges(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Pieces of a flat vector in the image's order, their order by block, and each block's first one."""
        ranges, places = [], []
        for each in self._plan.blocks:
            starts = np.arange(0, each.length, _STREAMED_TILE)
            ranges.append(
                np.column_stack([each.span.start + starts, np.minimum(_STREAMED_TILE, each.length - starts)])
            )
            places.append(each.place(starts))
        order = np.argsort(np.concatenate(places), kind="stable")
        return np.concatenate(ranges)[order], np.argsort(order), np.cumsum([0, *map(len, ranges[:-1])])

    def _fit(self, vectors: Sequence[np.ndarray], size: int | None = None) -> bool:
        real = self.form.real_dtype
        return all(each.dtype == real and each.flags.carray and size in (None, each.size) for each in vectors)

    def _on_vectors(self, job: Callable[..., None], vectors: Sequence[np.ndarray], **fields: Any) -> None:
        """The first vector stands in for any of the first three that is missing."""
        starts = [address(each) for each in vectors]
        table, ranges = np.array(starts + starts[:1] * (3 - len(starts)), np.int64), self._ranges[0]
        self._w.ranges = ranges
        self._launch(job, range(len(ranges)), self.form.length, vectors=table, count=table.size, **fields)

    def _block_grams(self, vectors: Sequence[np.ndarray]) -> np.ndarray:
        if not self._fit(vectors, self.form.length):
            return super()._block_grams(vectors)
        (ranges, by_block, firsts), count = self._ranges, len(vectors)
        grams = np.empty((len(ranges), max(count, 3), max(count, 3)))
        self._on_vectors(gram, vectors, numbers=grams)
        return np.add.reduceat(grams.take(by_block, axis=0), firsts)[:, :count, :count]

    def combine(self, weights: Sequence[float], vectors: Sequence[np.ndarray], *move: np.ndarray) -> None:
        is_short = self.form.length < _WORTH_A_LAUNCH and not move
        if is_short or len(weights) != len(vectors) or not self._fit([*vectors, *move], self.form.length):
            super().combine(weights, vectors, *move)
            return
        source, target = move or (None, None)
        numbers = np.array([*weights, *[0] * (3 - len(weights))], np.float64)
        self._on_vectors(combine, vectors, numbers=numbers, source=source, target=target)

    def fold(self, x: np.ndarray, signs: np.ndarray, bins: np.ndarray) -> None:
        if not self._fit([x, signs]) or signs.size < bins.size + x.size // bins.size:
            super().fold(x, signs, bins)
            return
        jobs = range(-(-bins.size // ROW))
        self._launch(
            fold, jobs, x.size, source=x, length=x.size, factors=signs, numbers=bins, count=bins.size
        )
