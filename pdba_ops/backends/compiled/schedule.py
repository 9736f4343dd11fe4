"""The order in which `kernels.cut.job` works through the tiles, and which of them one thread takes together.

A task is one pass on one tile. A job is a run of tasks, and the jobs of one launch do not depend on each other.
"""

from itertools import accumulate, pairwise

import numpy as np

from .kernels import products
from .kernels.workspace import (
    BLOCK,
    BLOCK_COLUMNS,
    DUAL,
    FIRST_LINK,
    FIRST_SUM,
    LENGTH,
    LINK_COUNT,
    OFFSET,
    PASS,
    PRIMAL,
    ROWS,
    START,
    STATIONARITY,
    STRIDE,
    SUM_ROW,
)
from .plan import BlockPlan, Plan
from .tables import plain_tiles

# Many strips let a free thread take work over, but only this share of the tasks may lie on their borders.
_MOST_WAITING = 0.15
# Strips gain nothing for fewer reals, which stay in cache, and finding them takes long for more blocks.
_FEWEST_REALS, _MOST_BLOCKS = 40_000, 64


class Schedule:
    """The tables of tasks, jobs and blocks. ``primal``, ``dual`` and ``stationarity`` hold each block's jobs.

    ``sweep`` holds the launches of a whole cut on that many threads. On one, it is a single job.
    """

    def __init__(self, plan: Plan, threads: int, sweeps: bool) -> None:
        self._plan, count = plan, len(plan.primal)
        self._owners = [*plan.blocks, *plan.primal]
        tiles = [each.tiles for each in plan.blocks] + [
            each.lined_up(plain_tiles(0, each.length)) for each in plan.primal
        ]
        counts, self.tasks = [len(each) for each in tiles], np.concatenate(tiles)
        self._passes = [range(*ends) for ends in pairwise(accumulate(counts, initial=0))]
        self.primal, self.dual = self._passes[:count], self._passes[count:-count]
        self.stationarity, self.proxes = self._passes[-count:], self._passes[:-count]
        self.tasks[:, PASS] = np.repeat(
            [PRIMAL] * count + [DUAL] * len(plan.dual) + [STATIONARITY] * count, counts
        )
        self.tasks[:, BLOCK] = np.repeat([*range(len(plan.blocks)), *range(count)], counts)

        # A block's rows of sums: one that no tile writes, then one for each tile. A last block marks their end.
        summed = [*self.stationarity, *self.dual]
        self.blocks = np.zeros((len(summed) + 1, BLOCK_COLUMNS), np.int64)
        self.blocks[1:, FIRST_SUM] = np.cumsum([1 + len(each) for each in summed])
        for each, first in zip(summed, self.blocks[:-1, FIRST_SUM].tolist(), strict=True):
            self.tasks[each.start : each.stop, SUM_ROW] = np.arange(first + 1, first + 1 + len(each))
        self.blocks[:-1, OFFSET] = [each.span.start for each in plan.blocks]
        self.blocks[:-1, LINK_COUNT] = [len(each.edges) - 1 for each in plan.blocks]
        self.blocks[1:, FIRST_LINK] = np.cumsum(self.blocks[:-1, LINK_COUNT] + 1)
        self.links = np.array([edge for each in plan.blocks for edge in each.edges], np.int64)

        # A job is its first task and its end. At first, each task is a job of its own.
        self.jobs = np.arange(len(self.tasks))[:, None] + np.arange(2)
        self.relax = range(self.stationarity[0].start)
        self.sweep = self._sweep(threads) if sweeps else None

    def _add_jobs(self, order: np.ndarray, ends: np.ndarray) -> range:
        """New jobs, which divide those tasks at ``ends``."""
        first, ends = len(self.jobs), len(self.tasks) + ends
        self.tasks = np.concatenate([self.tasks, self.tasks[order]])
        self.jobs = np.concatenate([self.jobs, np.column_stack([ends[:-1], ends[1:]])])
        return range(first, len(self.jobs))

    def _sweep(self, threads: int) -> list[range]:
        """The launches of a whole cut, in one trip through memory where that matters.

        The image is cut into strips. In each, a tile's later passes follow as soon as what they read is ready,
        and so still in cache. Tasks that read from two strips wait for a second and a third launch.
        """
        blocks, total = self._plan.blocks, len(self.tasks)
        if blocks[-1].span.stop < _FEWEST_REALS or len(blocks) > _MOST_BLOCKS:
            if threads == 1:
                return [self._add_jobs(np.arange(total), np.array([0, total]))]
            ends = 0, self.primal[-1].stop, self.stationarity[0].start, total
            return [range(*each) for each in pairwise(ends)]
        low, high = self._regions()
        for count in threads * np.array([8, 4, 2, 1] if threads > 1 else [1]):
            strip = (high * count).astype(np.int64)
            waits = (low * count).astype(np.int64) != strip
            if waits.mean() < _MOST_WAITING:
                break
        which = self.tasks[:, PASS]
        order = np.lexsort((which, high))
        early = order[~waits[order]]
        late = [order[(waits & (which == each))[order]] for each in (DUAL, STATIONARITY)]
        strips = self._add_jobs(early, np.searchsorted(strip[early], np.arange(count + 1)))
        return [strips, *(self._add_jobs(each, np.arange(each.size + 1)) for each in late if each.size)]

    def _regions(self) -> tuple[np.ndarray, np.ndarray]:
        """The first and the last place in the image of the primal tiles that each task depends on."""
        tasks, passes = self.tasks, list(zip(self._owners, self._passes, strict=True))
        low = np.concatenate([each.place(tasks[own.start : own.stop, START]) for each, own in passes])
        high = low.copy()
        writers, rows = _rows(tasks[: self.relax.stop])
        begins = rows + self.blocks[tasks[writers, BLOCK], OFFSET]
        order = np.argsort(begins)
        writers, begins = writers[order], begins[order]
        for each, own in passes[len(self.primal) :]:
            readers, first, last = self._reads(each, tasks[own.start : own.stop])
            if readers.size:
                readers = readers + own.start
                ranges = np.searchsorted(begins, np.c_[first, last], side="right") + np.array([-1, 0])
                low[readers], high[readers] = np.inf, -np.inf
                for bound, extreme in ((low, np.minimum), (high, np.maximum)):
                    extreme.at(bound, readers, _over_ranges(extreme, bound[writers], ranges))
        return low, high

    def _reads(self, block: BlockPlan, tasks: np.ndarray) -> np.ndarray:
        """Ranges of the flat vector that hold all that the tasks read: their task, first entry and last entry."""
        index, begin = _rows(tasks)
        end, arrays = begin + tasks[index, LENGTH], self._plan.pool.arrays
        found = [np.zeros((3, 0), np.int64)]
        if tasks[0, PASS] == STATIONARITY:
            found.append(np.array([index, block.span.start + begin, block.span.start + end - 1]))
        for kind, row, column, length, period, width, data in self._plan.bands[
            block.edges[0] : block.edges[-1]
        ].tolist():
            bounds = (np.c_[begin, end] - row).clip(0, None if kind == products.PICKS else length)
            if kind == products.PICKS:
                bounds = np.searchsorted(arrays[width][:length], bounds)
            elif kind == products.SPARSE:
                bounds = arrays[period][bounds].astype(np.int64)
            reads = bounds[:, 0] < bounds[:, 1]
            if not reads.any():
                continue
            bounds = bounds[reads]
            first, last = bounds[:, 0], bounds[:, 1] - 1
            if kind in (products.PICKS, products.SPARSE):
                columns = arrays[data if kind == products.PICKS else width]
                first, last = (
                    _over_ranges(each, columns, bounds).astype(np.int64) for each in (np.minimum, np.maximum)
                )
            elif kind in (products.BY_ROWS, products.BY_COLUMNS):
                first, last = np.zeros_like(first), np.full_like(last, width - 1)
            for shift in (0, data) if kind == products.DIFFERENCES else (0,):
                found.append(np.array([index[reads], first + column + shift, last + column + shift]))
        return np.concatenate(found, axis=1)


def _rows(tasks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For every row of every tile: the index of its task, and where in the block it starts."""
    counts = tasks[:, ROWS]
    index = np.repeat(np.arange(len(tasks)), counts)
    row = np.arange(index.size) - (np.cumsum(counts) - counts)[index]
    return index, tasks[index, START] + row * tasks[index, STRIDE]


def _over_ranges(extreme: np.ufunc, values: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    """The extreme of ``values[start:stop]`` for each row of ``ranges``, none of them empty."""
    # In rising order, the gaps between the ranges, which are reduced too, add up to one pass at most.
    order = np.argsort(ranges[:, 0], kind="stable")
    result = np.empty(len(ranges), values.dtype)
    result[order] = extreme.reduceat(np.append(values, values[:1]), ranges[order].ravel())[::2]
    return result
