"""The compiled backend: kernels for stock objects and all vector arithmetic, foreign calls for the rest."""

from collections.abc import Sequence
from typing import Any

import numba
import numpy as np

from ...arrays import aligned_zeros, real_view
from ...model.standard_form import Block, Link, StandardForm
from ..base import Backend, Pull
from ..reference import Views, add_adjoints, add_images
from . import kernels
from .plan import BlockPlan, Plan
from .tables import Taps, plain_tiles
from .threads import launch

# Waking a thread takes as long as this many reals do.
_REALS_A_THREAD = 24_000
# Kernels are compiled for each length of a tuple of vectors, so tuples are padded to one of a few.
_TUPLE_LENGTHS = (4, 16, 64)


class CompiledBackend(Backend):
    name = "compiled"
    _plan_type = Plan

    def __init__(self, form: StandardForm, threads: int | None) -> None:
        super().__init__(form)
        self._plan = plan = self._plan_type(form)
        self._threads = threads or numba.config.NUMBA_NUM_THREADS
        self._real = form.real_dtype.type
        self._none, self._scalars = np.zeros(0, self._real), np.zeros(5, self._real)
        self._scalar_slots: Any = self._scalars.data
        length = plan.largest_tile // 16 * 16 + 48  # whole cache lines, and no multiple of a page
        self._scratch = aligned_zeros(self._threads * 2 * length, form.real_dtype).reshape(-1, 2, length)
        self._keeps_last_output = bool(plan.foreign) or not all(each.has_prox_kernel for each in plan.blocks)
        lengths = [each.span.stop - each.span.start for each in plan.blocks if not each.has_prox_kernel]
        self._argument = np.empty(max(lengths, default=0), self._real)  # of a prox without a kernel
        self._tile_sums = [np.zeros((len(each.plain), kernels.SUM_COLUMNS)) for each in plan.primal]
        self._tile_sums += [np.zeros((len(each.tiles), kernels.SUM_COLUMNS)) for each in plan.dual]
        # A relaxation waits for the next pass over each block, which saves a trip through memory.
        self._waiting = [0.0] * len(form.blocks)
        self._waiting_tau: Sequence[float] = [1.0] * len(form.primal)

    def _launch(self, kernel: Any, reals: int, tiles: np.ndarray, *arguments: Any, variant: int = 0) -> None:
        threads = max(1, min(self._threads, reals // _REALS_A_THREAD))
        launch(kernel, (self._real, variant), threads, len(tiles), tiles, *arguments)

    def _steps(self, *numbers: float) -> np.ndarray:
        """The scalars of the next pass, in the working precision."""
        for place, number in enumerate(numbers):
            self._scalar_slots[place] = number
        return self._scalars

    def _argument_of(self, block: Block) -> np.ndarray:
        return self._argument[: block.span.stop - block.span.start].view(block.dtype)

    def _count(self, forward: int, adjoint: int) -> None:
        for link in self.form.links:
            if id(link) in self._plan.links:
                link.operator.n_matvec += forward
                link.operator.n_rmatvec += adjoint

    def _product(self, block: BlockPlan, taps: Taps, x: np.ndarray, out: np.ndarray, keep: bool) -> None:
        tables = taps.table, taps.scales, self._plan.numbers, self._plan.indices
        self._launch(kernels.product_pass, out.size, block.plain, *tables, x, out, keep)

    def prox(self, block: Block, x: np.ndarray, tau: float) -> np.ndarray:
        plan = next(each for each in self._plan.blocks if each.span == block.span)
        if not plan.has_prox_kernel:
            return super().prox(block, x, tau)
        out = np.empty_like(x)
        steps, point, none = self._steps(0, 0, 0, 0, tau), real_view(x), self._none
        arguments = self._plan.numbers, self._scratch, kernels.FUSED, steps, point, point, none, none, none
        self._launch(kernels.primal_pass, x.size, plan.tiles, *arguments, real_view(out))
        return out

    def forward(self, link: Link, x: np.ndarray) -> dict[int, np.ndarray]:
        if id(link) not in self._plan.links:
            return super().forward(link, x)
        link.operator.n_matvec += 1
        images = {}
        for j, taps in self._plan.links[id(link)].forward.items():
            images[j] = np.empty(self.form.dual[j].size, x.dtype)
            self._product(self._plan.dual[j], taps, real_view(x), real_view(images[j]), False)
        return images

    def adjoint(self, link: Link, duals: dict[int, np.ndarray]) -> np.ndarray:
        if id(link) not in self._plan.links:
            return super().adjoint(link, duals)
        link.operator.n_rmatvec += 1
        out = np.zeros(link.operator.shape[1], link.operator.domain)
        for j, taps in self._plan.links[id(link)].adjoint.items():
            self._product(self._plan.primal[link.primal], taps, real_view(duals[j]), real_view(out), True)
        return out

    def _foreign_adjoints(self, i: int, flat: np.ndarray, out: np.ndarray) -> float:
        links = self._plan.primal[i].foreign
        return (
            add_adjoints(links, Views(self.form, flat).dual, self.form.primal[i].view(out)) if links else 0.0
        )

    def refresh_ltv(self) -> None:
        x = self.iterate
        for i, plan in enumerate(self._plan.primal):
            self._foreign_adjoints(i, x, self._ltv)
            self._product(plan, plan.taps, x, self._ltv[plan.span], bool(plan.foreign))
        self._count(0, 1)

    def relax(self, r: float, tau: Sequence[float]) -> None:
        self._waiting, self._waiting_tau = [r] * len(self._waiting), list(tau)

    def _settle(self) -> None:
        count = len(self._plan.primal)
        for index, r in enumerate(self._waiting):
            if r and index < count:
                self._primal_pass(index, kernels.RELAX, (1, 0, 1), self._none, self._none)
            elif r:
                self._dual_pass(index - count, kernels.RELAX, 1.0, self._none, self._none, None)

    def _primal_pass(
        self, i: int, stage: int, steps: tuple[float, ...], centre: np.ndarray, a: np.ndarray
    ) -> None:
        plan = self._plan.primal[i]
        r, self._waiting[i] = self._waiting[i], 0.0
        numbers = self._steps(r, self._waiting_tau[i], *steps)
        p, ltv, last, ltb = (flat[plan.span] for flat in (self._x, self._ltv, self.output, self._ltb))
        arguments = self._plan.numbers, self._scratch, stage, numbers, p, ltv, last, ltb, centre, a
        self._launch(kernels.primal_pass, p.size, plan.tiles, *arguments)

    def primal_prox(self, tau: Sequence[float], pull: Pull | None = None) -> None:
        for i, (block, plan) in enumerate(zip(self.form.primal, self._plan.primal, strict=True)):
            weight, centre = (0.0, self._none) if pull is None else (pull.weight, pull.centre[plan.span])
            prox_step = tau[i] / (1 + tau[i] * weight)
            steps = tau[i], prox_step * weight, prox_step
            if plan.has_prox_kernel:
                self._primal_pass(i, kernels.FUSED, steps, centre, self._next[plan.span])
            else:
                t = self._argument_of(block)
                self._primal_pass(i, kernels.ARGUMENT, steps, centre, real_view(t))
                block.view(self._next)[:] = block.prox(t, prox_step)

    def _dual_pass(
        self,
        k: int,
        stage: int,
        sigma: float,
        foreign: np.ndarray,
        given: np.ndarray,
        normal: np.ndarray | None,
    ) -> None:
        plan, index = self._plan.dual[k], len(self._plan.primal) + k
        r, self._waiting[index] = self._waiting[index], 0.0
        v, span = self._x[plan.span], plan.span
        self._launch(
            kernels.dual_pass, v.size, plan.tiles, plan.taps.table, plan.taps.scales, self._plan.numbers,
            self._plan.indices, self._scratch, self._tile_sums[index], self._sums[index], stage,
            self._steps(r, sigma, 1 / sigma), foreign,
            self._next if normal is None else self._x, self._next, v, self.output[span], self._next[span],
            given, self._none if normal is None else normal[span],
        )  # fmt: skip

    def dual_prox(self, sigma: Sequence[float], normal: np.ndarray | None = None) -> None:
        form = self.form
        foreign = self._plan.foreign if normal is not None else self._plan.gathered
        if foreign:
            new = Views(form, self._next)
            add_images(foreign, new.primal if normal is None else Views(form, self._x).primal, new.dual)
            if normal is not None:
                add_images(foreign, new.primal, Views(form, normal).dual)
        for k, (block, plan) in enumerate(zip(form.dual, self._plan.dual, strict=True)):
            image = self._next[plan.span] if plan.foreign else self._none
            if plan.lone is not None and normal is None:
                image = _for_kernels(
                    plan.lone.operator.forward(form.primal[plan.lone.primal].view(self._next))
                )
            if plan.has_prox_kernel:
                self._dual_pass(k, kernels.FUSED, sigma[k], image, self._none, normal)
            else:
                t = self._argument_of(block)
                self._dual_pass(k, kernels.ARGUMENT, sigma[k], image, real_view(t), normal)
                b = _for_kernels(block.prox(t, 1 / sigma[k]))
                self._dual_pass(k, kernels.FINISH, sigma[k], image, b, normal)
        self._count(1 if normal is None else 2, 0)

    def stationarity(self, tau: Sequence[float], normal: np.ndarray | None = None) -> None:
        for i, plan in enumerate(self._plan.primal):
            span, foreign, coupled = plan.span, self._none, 0.0
            p, a, ltv, ltb = self._x[span], self._next[span], self._ltv[span], self._ltb[span]
            if plan.lone is not None:
                foreign = _for_kernels(plan.lone.adjoint(Views(self.form, self._next).dual))
            elif plan.foreign:
                foreign, coupled = ltb, self._foreign_adjoints(i, self._next, self._ltb)
            self._launch(
                kernels.stationarity_pass, p.size, plan.plain, *plan.taps, self._plan.numbers,
                self._plan.indices, self._scratch, self._tile_sums[i], self._sums[i],
                self._steps(tau[i], 1, plan.lone is not None), foreign, self._next, p, a, ltv, ltb,
                self._none if normal is None else normal[span],
            )  # fmt: skip
            if coupled:
                self._sums[i, 5] += coupled
        self._count(0, 1)

    def _padded(self, vectors: Sequence[np.ndarray]) -> tuple[np.ndarray, ...]:
        length = next(length for length in _TUPLE_LENGTHS if length >= len(vectors))
        return (*vectors, *[vectors[0]] * (length - len(vectors)))

    def _block_grams(self, vectors: Sequence[np.ndarray]) -> np.ndarray:
        if len(vectors) > _TUPLE_LENGTHS[-1]:
            return super()._block_grams(vectors)
        plan, count, padded = self._plan, len(vectors), self._padded(vectors)
        grams = np.zeros((len(plan.all_tiles), max(count, 3), max(count, 3)))
        self._launch(kernels.gram_pass, self.form.length, plan.all_tiles, padded, grams, variant=len(padded))
        lower = np.add.reduceat(grams[plan.by_block], plan.first_tiles)[:, :count, :count]
        return np.where(np.tri(count, dtype=bool), lower, lower.swapaxes(1, 2))

    def fold(self, x: np.ndarray, signs: np.ndarray, bins: np.ndarray) -> None:
        self._launch(kernels.fold_pass, x.size, plain_tiles(0, bins.size), x, signs, bins)

    def combine(self, weights: Sequence[float], vectors: Sequence[np.ndarray], *move: np.ndarray) -> None:
        if len(vectors) > _TUPLE_LENGTHS[-1]:
            super().combine(weights, vectors, *move)
            return
        padded, tiles = self._padded(vectors), self._plan.all_tiles
        factors = np.array([*weights, *[0] * (3 - len(weights))], self._real)
        arguments = factors, padded, *(move or (self._none, self._none))
        self._launch(kernels.combine_pass, self.form.length, tiles, *arguments, variant=len(padded))


def _for_kernels(x: np.ndarray) -> np.ndarray:
    """A foreign result as the one type of array that the kernels are compiled for."""
    return real_view(x if x.flags.carray else x.copy())
