"""The compiled backend: kernels for all vector arithmetic and for the terms and maps that have one."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...arrays import aligned_zeros
from ...cores import default_threads
from ...model.form import Block, Form
from ..base import OUTPUT
from ..numpy import Views, add_adjoints, add_images
from ..sums import COLUMNS, COUPLED
from .kernels import cut
from .kernels.tasks import ADDED, AFRESH, ARGUMENT, CARRIED, FINISH, FUSED, RELAX
from .kernels.workspace import FACTORS, FIRST_SUM, ROW, Workspace, address
from .outside import REALS_A_THREAD, KernelsOutsideTheCut
from .plan import Plan
from .schedule import Schedule
from .threads import compiled_job

# Helpers stay awake between two launches, but not through users' code, which may want the cores.
# Longer waits gain nothing on free cores, and cost a third on crowded ones.
_LONG_WAIT, _SHORT_WAIT = 100_000, 20_000
# For more reals, Python's share of an iteration is too small to be worth compiling a loop.
_LONGEST_IN_A_LOOP = 100_000
# What holds addresses or views, and is made again in a copy.
_REBUILT = "_plan", "_schedule", "_w", "_views", "_ranges", "_argument"


class CompiledBackend(KernelsOutsideTheCut):
    """A relaxation waits for the next pass over each block, which saves a trip through memory.

    Where every part has a kernel, so does a refresh, and the three passes of a cut run as one sweep.
    """

    name = "compiled"
    _plan_type = Plan

    def __init__(self, form: Form, threads: int | None) -> None:
        super().__init__(form)
        self._most_threads = threads or default_threads()
        self._is_waiting = False
        self._build()

    def _build(self) -> None:
        form = self.form
        self._plan = plan = self._plan_type(form)
        called = [each.length for each in plan.blocks if not each.has_prox_kernel]
        self._keeps_last_output = any(form.team.gather(bool(plan.called or called)))
        self._spins = _SHORT_WAIT if self._keeps_last_output else _LONG_WAIT
        # Entries of sparse matrices are work too, but a thread needs a tile of its own.
        self._work = min(form.length + plan.sparse_entries, form.length * REALS_A_THREAD // ROW)
        self._threads = threads = max(1, min(self._most_threads, self._work // REALS_A_THREAD))
        sweeps = not self._keeps_last_output and not form.team.distributed
        self._schedule = schedule = Schedule(plan, threads, sweeps)
        self.compiles_loops = sweeps and threads == 1 and form.length <= _LONGEST_IN_A_LOOP

        self._w = w = Workspace(form.real_dtype)
        w.bands, w.scales, w.links = plan.bands, plan.scales, schedule.links
        w.tasks, w.jobs, w.blocks = schedule.tasks, schedule.jobs, schedule.blocks
        w.block_count, w.unknowns = len(form.blocks), len(form.primal)
        w.steps, w.last_steps, w.waiting = self._steps, self._steps.copy(), np.zeros(len(form.blocks))
        w.tile_sums, w.sums = (
            np.zeros((rows, COLUMNS)) for rows in (schedule.blocks[-1, FIRST_SUM], len(form.blocks))
        )
        # Whole cache lines, and no multiple of a page.
        w.scratch_length = max(plan.largest_tile, min(ROW, form.primal_length)) // 16 * 16 + 48
        w.scratch = aligned_zeros(3 * threads * w.scratch_length, form.real_dtype)
        self._argument = np.empty(max(called, default=0), form.real_dtype)  # of a prox without a kernel

    def _bind(self) -> None:
        w = self._w
        w.x, w.ltv, w.ltb, w.last, w.new = self._x, self._ltv, self._ltb, self.output, self._next
        self._views = (
            [Views(self.form, each) for each in (self.output, self._next)] if self._plan.called else []
        )

    def __getstate__(self) -> dict[str, Any]:
        self._settle()
        return {name: value for name, value in vars(self).items() if name not in _REBUILT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._build()
        self.set_entry_steps(self.entry_steps)
        if "_x" in state:
            self._bind()

    def set_entry_steps(self, factors: Sequence[np.ndarray | None]) -> None:
        super().set_entry_steps(factors)
        self._schedule.blocks[:-1, FACTORS] = [0 if each is None else address(each) for each in self._factors]

    def _before_products(self, flat: np.ndarray, adjoint: bool) -> None:
        """Called before kernels apply L to the primal part of ``flat``, or L* to its dual part."""

    def _pass(self, jobs: range, stage: int, reals: int, **fields: Any) -> None:
        self._w.last, self._w.new = self.output, self._next
        self._launch(cut.job, jobs, reals * self._work // self.form.length, stage=stage, **fields)

    def _count(self, forward: int, adjoint: int) -> None:
        for link in self._plan.rows:
            link.n_matvec += forward
            link.n_rmatvec += adjoint

    def _new_views(self) -> Views:
        return self._views[self._views[1].flat is self._next]

    def _argument_of(self, block: Block) -> np.ndarray:
        return self._argument[: block.span.stop - block.span.start]

    def _settle(self) -> None:
        if self._is_waiting:
            self._pass(self._schedule.relax, RELAX, self.form.length)
            self._end_waiting()

    def _end_waiting(self) -> None:
        self._w.waiting.fill(0)
        self._w.refresh, self._is_waiting = CARRIED, False

    def relax(self, r: float) -> None:
        self._settle()
        self._w.waiting.fill(r)
        self._w.last_steps[...], self._is_waiting = self._steps, True
        if self._forward is not None:
            self._forward.relax(self, r)

    def refresh_ltv(self) -> None:
        self._settle()
        self._count(0, 1)
        if self._schedule.sweep is not None:
            self._w.refresh, self._is_waiting = AFRESH, True
            return
        self._before_products(self._x, True)
        duals = Views(self.form, self._x).dual if self._plan.called else []
        for block, plan, jobs in zip(self.form.primal, self._plan.primal, self._schedule.primal, strict=True):
            add_adjoints(plan.called, duals, block.view(self._ltv))
            self._pass(jobs, RELAX, plan.length, refresh=ADDED if plan.called else AFRESH)

    def primal_prox(self, steps: np.ndarray) -> None:
        self._steps[...] = steps
        if self._schedule.sweep is not None:
            return
        for i, (block, plan) in enumerate(zip(self.form.primal, self._plan.primal, strict=True)):
            t = None if plan.has_prox_kernel else self._argument_of(block)
            self._pass(self._schedule.primal[i], FUSED if t is None else ARGUMENT, plan.length, given=t)
            self._w.waiting[i] = 0
            if t is not None:
                block.view(self._next)[...] = self._prox_in_cut(i, t.view(block.dtype), self._step_of(i))

    def _step_of(self, index: int) -> Any:
        step, factors = self._steps.item(index), self.entry_steps[index]
        return step if factors is None else step * factors

    def dual_prox(self, steps: np.ndarray, at: int) -> None:
        count = len(self.form.primal)
        self._steps[count:], self._at = steps[count:], at
        self._keep(at)
        self._count(1 if at == OUTPUT else 2, 0)
        if self._schedule.sweep is None:
            self._dual_passes(at)

    def _keep(self, at: int) -> None:
        """Tell the kernels where L is applied, and what to keep of the cut."""
        w, residual, length = self._w, self.kept_residual, self.form.length
        if residual is None and at != OUTPUT:  # L a needs a place beside L p
            residual = np.empty(length, self.form.real_dtype)
        for kept in (residual, self.kept_points):
            if kept is not None and kept.size != length:
                raise ValueError(f"A kept vector has {kept.size} entries, and must have {length}.")
        w.at_iterate, w.residual, w.points = at != OUTPUT, residual, self.kept_points

    def _dual_passes(self, at: int) -> None:
        form, called = self.form, self._plan.gathered if at == OUTPUT else self._plan.called
        self._before_products(self._next, False)
        if at != OUTPUT:
            self._before_products(self._x, False)
        if called:
            new = self._new_views()
            add_images(called, new.primal if at == OUTPUT else Views(form, self._x).primal, new.dual)
            if at != OUTPUT:
                add_images(called, new.primal, Views(form, self._w.residual).dual)
        passes = zip(form.dual, self._plan.dual, self._schedule.dual, strict=True)
        for k, (block, plan, jobs) in enumerate(passes, len(form.primal)):
            image = self._next[plan.span] if plan.called else None
            if plan.lone is not None and at == OUTPUT:
                ((_, z),) = plan.lone.forward(self._new_views().primal[plan.lone.primal])
                image = self._reals(z, block.size, block.dtype)
            t = None if plan.has_prox_kernel else self._argument_of(block)
            self._pass(jobs, FUSED if t is None else ARGUMENT, plan.length, image=image, given=t)
            self._w.waiting[k] = 0
            if t is not None:
                b = self._prox_in_cut(k, t.view(block.dtype), 1 / self._step_of(k), self._next[plan.span])
                self._pass(jobs, FINISH, plan.length, given=self._reals(b, block.size, block.dtype))

    def _own_sums(self) -> np.ndarray:
        if self._schedule.sweep is None:
            self._stationarity_passes()
        else:
            for jobs in self._schedule.sweep:
                self._pass(jobs, FUSED, self.form.length)
        self._end_waiting()
        self._count(0, 1)
        cut.add_up(self._w)
        return self._w.sums.copy()

    def _stationarity_passes(self) -> None:
        self._before_products(self._next, True)
        for i, (block, plan) in enumerate(zip(self.form.primal, self._plan.primal, strict=True)):
            image = None
            if plan.lone is not None:
                image = self._reals(plan.lone.adjoint(self._new_views().dual), block.size, block.dtype)
            elif plan.called:
                coupled = add_adjoints(
                    plan.called, self._new_views().dual, block.view(self._ltb), self.entry_steps[i]
                )
                image, self._w.tile_sums[self._schedule.blocks[i, FIRST_SUM], COUPLED] = (
                    self._ltb[plan.span],
                    coupled,
                )
            jobs = self._schedule.stationarity[i]
            self._pass(jobs, FUSED, plan.length, image=image, image_is_one_link=plan.lone is not None)

    def run(self, loop: Callable[..., Any], *arguments: Any) -> Any:
        w, schedule = self._w, self._schedule
        if not self.compiles_loops or schedule.sweep is None:
            return loop(self, *arguments)
        from .loops import compiled_loop

        self._keep(OUTPUT)
        w.cut_job = compiled_job(cut.job, w._numba_type_).address
        w.sweep, w.relax_jobs, w.cuts, w.refreshes = schedule.sweep[0].start, len(schedule.relax), 0, 0
        try:
            result = compiled_loop(loop)(w, *arguments)
        finally:
            self._is_waiting = True
            self._count(w.cuts, w.cuts + w.refreshes)
        self._require_finite(w.sums)
        return result
