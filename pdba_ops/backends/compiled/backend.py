"""The compiled backend: kernels for stock objects and all vector arithmetic, foreign calls for the rest."""

from collections.abc import Sequence
from typing import Any

import numba
import numpy as np

from ...arrays import aligned_zeros, real_view
from ...model.standard_form import Block, Link, StandardForm
from ..base import Backend, PrimalSums, Pull, Sums
from ..reference import Views, add_adjoints, add_images
from . import kernels
from .plan import BlockPlan, Plan
from .schedule import Jobs, Schedule
from .tables import Taps, plain_tiles
from .threads import launch

# Waking a thread takes as long as this many reals do.
_REALS_A_THREAD = 24_000
# Helpers stay awake between two launches, but not through foreign code, which may want the cores.
# Longer waits gain nothing on free cores, and cost a third on crowded ones.
_LONG_WAIT, _SHORT_WAIT = 100_000, 20_000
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
        self._none = np.zeros(0, self._real)
        length = plan.largest_tile // 16 * 16 + 48  # whole cache lines, and no multiple of a page
        scratch = aligned_zeros(self._threads * 2 * length, form.real_dtype).reshape(-1, 2, length)
        self._keeps_last_output = bool(plan.foreign) or not all(each.has_prox_kernel for each in plan.blocks)
        lengths = [each.span.stop - each.span.start for each in plan.blocks if not each.has_prox_kernel]
        self._argument = np.empty(max(lengths, default=0), self._real)  # of a prox without a kernel
        self._schedule = schedule = Schedule(plan)
        self._tile_sums = np.zeros((schedule.sum_count, kernels.SUM_COLUMNS))
        self._steps = np.zeros((len(form.blocks), kernels.STEP_COLUMNS), self._real)
        bands = schedule.links, schedule.table, schedule.scales, plan.numbers, plan.indices
        self._tables = *bands, scratch, self._tile_sums, self._steps
        self._spins = _SHORT_WAIT if self._keeps_last_output else _LONG_WAIT
        self._sweep = None
        if not self._keeps_last_output and not form.team.distributed:
            self._sweep = schedule.sweep(self._threads_for(form.length))
        # A relaxation waits for the next pass over each block, which saves a trip through memory.
        self._waiting = [0.0] * len(form.blocks)
        self._waiting_tau: Sequence[float] = [1.0] * len(form.primal)

    def _threads_for(self, reals: int) -> int:
        return max(1, min(self._threads, reals // _REALS_A_THREAD))

    def _launch(self, kernel: Any, reals: int, tiles: np.ndarray, *arguments: Any, variant: int = 0) -> None:
        threads = self._threads_for(reals)
        launch(kernel, (self._real, variant), threads, len(tiles), tiles, *arguments, spins=self._spins)

    def _do(self, jobs: Jobs, stage: int, *vectors: Any, blocks: np.ndarray | None = None) -> None:
        """Launch `kernels.cut_pass`, whose arguments from ``x`` on are ``vectors``."""
        blocks = self._schedule.blocks if blocks is None else blocks
        launch(
            kernels.cut_pass, self._real, self._threads_for(jobs.reals), jobs.starts.size - 1,
            jobs.starts, jobs.tasks, stage, blocks, *self._tables, *vectors, spins=self._spins,
        )  # fmt: skip

    def _vectors(
        self, pull: Pull | None = None, normal: np.ndarray | None = None, foreign: np.ndarray | None = None,
        foreign_is_one_link: bool = False, given: np.ndarray | None = None,
    ) -> tuple[Any, ...]:  # fmt: skip
        none = self._none
        return (
            self._x, self.output, self._next, self._ltv, self._ltb, none if pull is None else pull.centre,
            none if normal is None else normal, none if foreign is None else foreign, foreign_is_one_link,
            none if given is None else given,
        )  # fmt: skip

    def _set_primal_steps(self, i: int, tau: float, pull: Pull | None = None, refresh: bool = False) -> float:
        """Hand the waiting relaxation and the steps to the next pass, and return the step of the prox."""
        r, self._waiting[i] = self._waiting[i], 0.0
        weight = 0.0 if pull is None else pull.weight
        prox_step = tau / (1 + tau * weight)
        self._steps[i] = r, self._waiting_tau[i], tau, prox_step * weight, prox_step, refresh
        return prox_step

    def _set_dual_steps(self, k: int, sigma: float) -> None:
        index = len(self._plan.primal) + k
        r, self._waiting[index] = self._waiting[index], 0.0
        self._steps[index] = r, sigma, 1 / sigma, 0, 0, 0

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
        index = next(index for index, each in enumerate(self._plan.blocks) if each.span == block.span)
        if not self._plan.blocks[index].has_prox_kernel:
            return super().prox(block, x, tau)
        # A primal pass, on a block that starts at 0 and has no step but the prox's.
        jobs, out, none = self._schedule.prox(index), np.empty_like(x), self._none
        self._steps[index] = 0, 0, 0, 0, tau, 0
        vectors = real_view(x), none, real_view(out), real_view(x), none, none, none, none, False, none
        self._do(jobs, kernels.FUSED, *vectors, blocks=np.zeros_like(self._schedule.blocks))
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
                self._set_primal_steps(index, 1.0)
                self._do(self._schedule.primal[index], kernels.RELAX, *self._vectors())
            elif r:
                self._set_dual_steps(index - count, 1.0)
                self._do(self._schedule.dual[index - count], kernels.RELAX, *self._vectors())

    def cut(
        self, tau: Sequence[float], sigma: Sequence[float], refresh: bool, pull: Pull | None = None,
        normal: np.ndarray | None = None,
    ) -> Sums:  # fmt: skip
        if self._sweep is None:
            return super().cut(tau, sigma, refresh, pull, normal)
        if refresh:
            self._settle()
        for i, step in enumerate(tau):
            self._set_primal_steps(i, step, pull, refresh)
        for k, step in enumerate(sigma):
            self._set_dual_steps(k, step)
        vectors = self._vectors(pull, normal)
        for jobs in self._sweep:
            self._do(jobs, kernels.FUSED, *vectors)
        self._count(1 if normal is None else 2, 2 if refresh else 1)
        return self.measure(tau, sigma)

    def primal_prox(self, tau: Sequence[float], pull: Pull | None = None) -> None:
        for i, (block, plan) in enumerate(zip(self.form.primal, self._plan.primal, strict=True)):
            prox_step, jobs = self._set_primal_steps(i, tau[i], pull), self._schedule.primal[i]
            if plan.has_prox_kernel:
                self._do(jobs, kernels.FUSED, *self._vectors(pull))
            else:
                t = self._argument_of(block)
                self._do(jobs, kernels.ARGUMENT, *self._vectors(pull, given=real_view(t)))
                block.view(self._next)[:] = block.prox(t, prox_step)

    def dual_prox(self, sigma: Sequence[float], normal: np.ndarray | None = None) -> None:
        form = self.form
        foreign = self._plan.foreign if normal is not None else self._plan.gathered
        if foreign:
            new = Views(form, self._next)
            add_images(foreign, new.primal if normal is None else Views(form, self._x).primal, new.dual)
            if normal is not None:
                add_images(foreign, new.primal, Views(form, normal).dual)
        for k, (block, plan) in enumerate(zip(form.dual, self._plan.dual, strict=True)):
            image, jobs = self._next[plan.span] if plan.foreign else None, self._schedule.dual[k]
            if (link := plan.lone) is not None and normal is None:
                image = _for_kernels(link.operator.forward(form.primal[link.primal].view(self._next)))
            self._set_dual_steps(k, sigma[k])
            if plan.has_prox_kernel:
                self._do(jobs, kernels.FUSED, *self._vectors(None, normal, image))
            else:
                t = self._argument_of(block)
                self._do(jobs, kernels.ARGUMENT, *self._vectors(None, normal, image, given=real_view(t)))
                b = _for_kernels(block.prox(t, 1 / sigma[k]))
                self._do(jobs, kernels.FINISH, *self._vectors(None, normal, image, given=b))
        self._count(1 if normal is None else 2, 0)

    def stationarity(self, tau: Sequence[float], normal: np.ndarray | None = None) -> None:
        for i, plan in enumerate(self._plan.primal):
            foreign = None
            if plan.lone is not None:
                foreign = _for_kernels(plan.lone.adjoint(Views(self.form, self._next).dual))
            elif plan.foreign:
                foreign, coupled = self._ltb[plan.span], self._foreign_adjoints(i, self._next, self._ltb)
                self._tile_sums[self._schedule.first_sums[i], PrimalSums._fields.index("coupled")] = coupled
            vectors = self._vectors(None, normal, foreign, plan.lone is not None)
            self._do(self._schedule.stationarity[i], kernels.FUSED, *vectors)
        self._count(0, 1)

    def _own_sums(self) -> np.ndarray:
        return np.add.reduceat(self._tile_sums, self._schedule.first_sums)

    def _padded(self, vectors: Sequence[np.ndarray]) -> tuple[np.ndarray, ...]:
        length = next(length for length in _TUPLE_LENGTHS if length >= len(vectors))
        return (*vectors, *[vectors[0]] * (length - len(vectors)))

    def _block_grams(self, vectors: Sequence[np.ndarray]) -> np.ndarray:
        if len(vectors) > _TUPLE_LENGTHS[-1]:
            return super()._block_grams(vectors)
        plan, count, padded = self._plan, len(vectors), self._padded(vectors)
        grams = np.zeros((len(plan.all_tiles), max(count, 3), max(count, 3)))
        self._launch(kernels.gram_pass, self.form.length, plan.all_tiles, padded, grams, variant=len(padded))
        return np.add.reduceat(grams.take(plan.by_block, axis=0), plan.first_tiles)[:, :count, :count]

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
