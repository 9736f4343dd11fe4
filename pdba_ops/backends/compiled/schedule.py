"""The order in which `kernels.cut_pass` works through the tiles, and which of them one thread takes together.

A task is one pass on one tile. A job is a run of tasks, and the jobs of one launch do not depend on each other.
"""

from typing import NamedTuple

import numpy as np

from . import kernels
from .plan import BlockPlan, Plan

# Many strips let a free thread take work over, but only this share of the tasks may lie on their borders.
_MOST_WAITING = 0.15


class Jobs(NamedTuple):
    """Job ``n`` is rows ``starts[n]`` to ``starts[n + 1]`` of ``tasks``. ``reals`` sets how many threads help."""

    starts: np.ndarray
    tasks: np.ndarray
    reals: int


def _jobs(tasks: np.ndarray, starts: np.ndarray | None = None) -> Jobs:
    """Without ``starts``, each task is a job."""
    starts = np.arange(len(tasks) + 1, dtype=np.int64) if starts is None else starts
    return Jobs(starts, tasks, int(tasks[:, 1] @ tasks[:, 2]))


class Schedule:
    """The tables that `kernels.cut_pass` reads, and each pass over each block as jobs."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        taps = [each.taps for each in plan.blocks]
        self.table = np.concatenate([each.table for each in taps])
        self.scales = np.concatenate([each.scales for each in taps])
        first_bands = np.cumsum([0, *(each.scales.size for each in taps)])
        self.links = np.concatenate([each.links + first_bands[n] for n, each in enumerate(taps)])
        first_links = np.cumsum([0, *(each.links.size for each in taps)])
        offsets = [each.span.start for each in plan.blocks]
        self.blocks = np.column_stack([offsets, first_links[:-1], np.diff(first_links) - 1]).astype(np.int64)

        # A block's rows of sums: one that no tile writes, then one for each tile.
        summed = [each.plain for each in plan.primal] + [each.tiles for each in plan.dual]
        first_sums = np.cumsum([0, *(1 + len(each) for each in summed)])
        self.first_sums, self.sum_count = first_sums[:-1], int(first_sums[-1])
        count = len(plan.primal)
        self.primal = [self.prox(i) for i in range(count)]
        self.dual = [self._pass(kernels.DUAL, count + k, each.tiles) for k, each in enumerate(plan.dual)]
        self.stationarity = [
            self._pass(kernels.STATIONARITY, i, each.plain) for i, each in enumerate(plan.primal)
        ]

    def _pass(self, which: int, block: int, tiles: np.ndarray) -> Jobs:
        tasks = np.empty((len(tiles), kernels.TASK_COLUMNS), np.int64)
        tasks[:, : kernels.TILE_COLUMNS], tasks[:, kernels.PASS], tasks[:, kernels.BLOCK] = (
            tiles,
            which,
            block,
        )
        tasks[:, kernels.SUM_ROW] = self.first_sums[block] + 1 + np.arange(len(tiles))
        return _jobs(tasks)

    def prox(self, block: int) -> Jobs:
        """A primal pass over any block."""
        return self._pass(kernels.PRIMAL, block, self._plan.blocks[block].tiles)

    def sweep(self, threads: int) -> list[Jobs]:
        """The launches of a whole cut, in one trip through memory.

        The image is cut into strips. In each, a tile's later passes follow as soon as what they read is ready,
        and so still in cache. Tasks that read from two strips wait for a second and a third launch.
        """
        passes = [*self.primal, *self.dual, *self.stationarity]
        tasks = np.concatenate([each.tasks for each in passes])
        low, high = self._regions(passes, tasks)
        for count in threads * np.array([8, 4, 2, 1] if threads > 1 else [1]):
            strip = (high * count).astype(np.int64)
            waits = (low * count).astype(np.int64) != strip
            if waits.mean() < _MOST_WAITING:
                break
        which = tasks[:, kernels.PASS]
        order = np.lexsort((which, high))
        early = order[~waits[order]]
        starts = np.searchsorted(strip[early], np.arange(count + 1)).astype(np.int64)
        late = (order[(waits & (which == each))[order]] for each in (kernels.DUAL, kernels.STATIONARITY))
        strips = _jobs(tasks[early], starts)
        # The threads are awake by then, so even a few tasks are worth sharing.
        return [strips, *(_jobs(tasks[each])._replace(reals=strips.reals) for each in late if each.size)]

    def _regions(self, passes: list[Jobs], tasks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first and the last place in the image of the primal tiles that each task depends on."""
        owners = [*self._plan.blocks, *self._plan.primal]
        firsts = np.cumsum([0, *(len(each.tasks) for each in passes)])
        low = np.concatenate([each.place(jobs.tasks) for each, jobs in zip(owners, passes, strict=True)])
        high = low.copy()
        writers, rows = _rows(tasks[: firsts[len(self._plan.blocks)]])
        begins = rows + self.blocks[tasks[writers, kernels.BLOCK], 0]
        order = np.argsort(begins)
        writers, begins = writers[order], begins[order]
        for number in range(len(self.primal), len(passes)):
            readers, first, last = _reads(owners[number], passes[number].tasks, self._plan.indices)
            if readers.size:
                readers = readers + firsts[number]
                ranges = np.searchsorted(begins, np.c_[first, last], side="right") + np.array([-1, 0])
                low[readers], high[readers] = np.inf, -np.inf
                for bound, extreme in ((low, np.minimum), (high, np.maximum)):
                    extreme.at(bound, readers, _over_ranges(extreme, bound[writers], ranges))
        return low, high


def _rows(tasks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For every row of every tile: the index of its task, and where in the block it starts."""
    counts = tasks[:, 2]
    index = np.repeat(np.arange(len(tasks)), counts)
    row = np.arange(index.size) - (np.cumsum(counts) - counts)[index]
    return index, tasks[index, 0] + row * tasks[index, 3]


def _reads(block: BlockPlan, tasks: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Ranges of the flat vector that hold all that the tasks read: their task, first entry and last entry."""
    index, begin = _rows(tasks)
    end = begin + tasks[index, 1]
    found = [np.zeros((3, 0), np.int64)]
    if tasks[0, kernels.PASS] == kernels.STATIONARITY:
        found.append(np.array([index, block.span.start + begin, block.span.start + end - 1]))
    for kind, row, column, length, _, width, offset in block.taps.table.tolist():
        if kind == kernels.PICKS:
            bounds = np.searchsorted(indices[width : width + length], np.c_[begin, end].clip(row) - row)
        else:
            bounds = (np.c_[begin, end] - row).clip(0, length)
        reads = bounds[:, 0] < bounds[:, 1]
        bounds, columns = bounds[reads], indices[offset : offset + length]
        first, last = bounds[:, 0], bounds[:, 1] - 1
        if kind == kernels.PICKS:
            first, last = (
                _over_ranges(each, columns, bounds).astype(np.int64) for each in (np.minimum, np.maximum)
            )
        for shift in (0, offset) if kind == kernels.DIFFERENCES else (0,):
            found.append(np.array([index[reads], first + column + shift, last + column + shift]))
    return np.concatenate(found, axis=1)


def _over_ranges(extreme: np.ufunc, values: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    """The extreme of ``values[start:stop]`` for each row of ``ranges``, none of them empty."""
    return extreme.reduceat(np.append(values, values[:1]), ranges.ravel())[::2]
