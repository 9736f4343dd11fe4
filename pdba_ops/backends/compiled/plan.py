"""Which parts of a problem run as kernels, and the tables that those kernels read."""

from dataclasses import dataclass, field

import numpy as np

from ...maps.bands import Bands, Sparse
from ...model.form import Block, Form, Link
from ..costs import link_bands
from .kernels.products import BAND_COLUMNS
from .kernels.workspace import LENGTH, ROW, ROWS, START, STRIDE
from .tables import Pool, band_rows, plain_tiles, prox_tiles

_SMALLEST_PLANE = 8 * ROW


@dataclass
class BlockPlan:
    """One block's tiles, and the links that end in it.

    The bands of its ``n``-th link with a kernel are the rows ``edges[n]`` to ``edges[n + 1]`` of the plan's table.
    ``called`` are its other links. ``lone`` is the only such link, if a kernel can read its product in place.
    """

    span: slice
    tiles: np.ndarray
    has_prox_kernel: bool
    edges: list[int] = field(default_factory=list)
    called: list[Link] = field(default_factory=list)
    lone: Link | None = None
    plane: int = 1  # the block is a stack of images of this many reals

    @property
    def length(self) -> int:
        return self.span.stop - self.span.start

    def place(self, starts: np.ndarray) -> np.ndarray:
        """How far through the image each of these entries lies, from 0 to 1."""
        return starts % self.plane / self.plane

    def lined_up(self, tiles: np.ndarray) -> np.ndarray:
        """Tiles by their place in the image, so that a thread's share is one region in every pass.

        Otherwise each pass would fetch from the other cores' caches what the last one left there.
        """
        return tiles if len(tiles) < 2 else tiles[np.argsort(self.place(tiles[:, START]), kind="stable")]


class Plan:
    """The tables of one form. They hold addresses, so a copy of a backend makes its own.

    ``rows[link][j, adjoint]`` are the rows of ``bands`` between a link's unknown and the dual block ``j``.
    ``called`` are the links without a kernel, and ``gathered`` those that are not ``lone`` in a dual block.
    """

    def __init__(self, form: Form) -> None:
        self.pool, count = Pool(form.real_dtype), len(form.primal)
        self.blocks = [self._block_plan(block) for block in form.blocks]
        self.primal, self.dual = self.blocks[:count], self.blocks[count:]
        self.rows: dict[Link, dict[tuple[int, bool], range]] = {}
        self.called: list[Link] = []
        self.sparse_entries = 0
        # For each block, each link that ends in it, and each of its branches: the dual block and the bands.
        arriving: list[list[tuple[Link, list[tuple[int, Bands]]]]] = [[] for _ in form.blocks]
        for link in form.links:
            duals, by_branch = [branch.dual for branch in link.branches], self._link_bands(link)
            if by_branch is None:
                self.called.append(link)
                for index in {link.primal, *(count + j for j in duals)}:
                    self.blocks[index].called.append(link)
                continue
            self.rows[link] = {}
            branches = list(zip(duals, by_branch, strict=True))
            arriving[link.primal].append((link, branches))
            for j, bands in branches:
                arriving[count + j].append((link, [(j, bands)]))
                self.sparse_entries += sum(band.csr.nnz for band in bands if isinstance(band, Sparse))
        self._tabulate(form, arriving)
        for each in self.blocks:
            if len(each.called) == 1 and each.called[0].direct:
                each.lone = each.called[0]
        self.gathered = [link for link in self.called if self.dual[link.branches[0].dual].lone is None]
        self._find_planes()
        self.largest_tile = max(
            int((each.tiles[:, LENGTH] * each.tiles[:, ROWS]).max()) for each in self.blocks
        )

    def _block_plan(self, block: Block) -> BlockPlan:
        tiles = prox_tiles(block, self.pool)
        if tiles is None:
            return BlockPlan(block.span, plain_tiles(0, block.span.stop - block.span.start), False)
        return BlockPlan(block.span, tiles, True)

    def _tabulate(self, form: Form, arriving: list[list[tuple[Link, list[tuple[int, Bands]]]]]) -> None:
        rows: list[tuple[tuple[int, ...], float]] = []
        for index, (plan, links) in enumerate(zip(self.blocks, arriving, strict=True)):
            adjoint = index < len(self.primal)
            plan.edges.append(len(rows))
            for link, branches in links:
                for j, bands in branches:
                    source, first = form.dual[j] if adjoint else form.primal[link.primal], len(rows)
                    own = [band.adjoint() for band in bands] if adjoint else bands
                    rows += band_rows(own, source.span.start, self.pool)
                    self.rows[link][j, adjoint] = range(first, len(rows))
                    rows += band_rows(self._ghost_bands(link, source, adjoint), 0, self.pool)
                plan.edges.append(len(rows))
        self.bands = np.array([row for row, _ in rows], np.int64).reshape(-1, BAND_COLUMNS)
        self.scales = np.array([scale for _, scale in rows], form.real_dtype)

    def _find_planes(self) -> None:
        large = [each for each in self.blocks if each.length >= _SMALLEST_PLANE]
        sizes = {int(size) for each in large for size in (each.length, *np.unique(each.tiles[:, STRIDE]))}
        planes = sorted(size for size in sizes if size >= _SMALLEST_PLANE)
        for each in self.blocks:
            each.plane = next((size for size in planes if each.length % size == 0), each.length)
            each.tiles = each.lined_up(each.tiles)

    def _link_bands(self, link: Link) -> list[Bands] | None:
        """The bands of each branch, or None if the link is to be called."""
        return link_bands(link)

    def _ghost_bands(self, link: Link, source: Block, adjoint: bool) -> Bands:
        """For each branch, the bands that read other ranks' entries of ``source``, by their flat place."""
        return []
