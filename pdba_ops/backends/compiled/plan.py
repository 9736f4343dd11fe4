"""Which parts of a problem run as kernels, and the tables that those kernels read."""

from dataclasses import dataclass

import numpy as np

from ...model.standard_form import Block, Link, StandardForm
from .bands import Bands, real_bands, shifted
from .tables import ROW, Pool, Taps, plain_tiles, prox_tiles, taps

_SMALLEST_PLANE = 8 * ROW
_STREAMED_TILE = 4 * ROW  # for passes over whole vectors, which need no scratch


@dataclass
class BlockPlan:
    """One block's tiles, the bands that end in it, and the links without a kernel that do.

    ``lone`` is the only such link, if a kernel can read its product where the operator left it.
    """

    span: slice
    plain: np.ndarray
    tiles: np.ndarray
    has_prox_kernel: bool
    taps: Taps
    foreign: list[Link]
    lone: Link | None = None
    plane: int = 1  # the block is a stack of images of this many reals

    def place(self, tiles: np.ndarray) -> np.ndarray:
        """How far through the image each tile starts, from 0 to 1."""
        return tiles[:, 0] % self.plane / self.plane


@dataclass
class LinkPlan:
    """A link as bands, each list of them between one dual block and the primal block."""

    forward: dict[int, Taps]
    adjoint: dict[int, Taps]


class Plan:
    """The tables of one problem. ``links`` is keyed by the ``id`` of each link that has a kernel."""

    def __init__(self, form: StandardForm) -> None:
        numbers, indices = Pool(form.real_dtype), Pool(np.dtype(np.uint32))
        count = len(form.primal)
        arriving: list[list[Bands]] = [[] for _ in form.blocks]
        foreign: list[list[Link]] = [[] for _ in form.blocks]
        self.links: dict[int, LinkPlan] = {}
        for link in form.links:
            bands = self._link_bands(link)
            if bands is None:
                for index in (link.primal, *(count + branch.dual for branch in link.branches)):
                    foreign[index].append(link)
                continue
            self.links[id(link)] = plan = LinkPlan({}, {})
            for j in (branch.dual for branch in link.branches):
                primal, dual, adjoint = (
                    form.primal[link.primal],
                    form.dual[j],
                    [band.adjoint() for band in bands],
                )
                arriving[count + j].append(
                    shifted(bands, 0, primal.span.start) + self._ghost_bands(link, primal, False)
                )
                arriving[link.primal].append(
                    shifted(adjoint, 0, dual.span.start) + self._ghost_bands(link, dual, True)
                )
                plan.forward[j] = taps([bands], numbers, indices)
                plan.adjoint[j] = taps([adjoint], numbers, indices)

        def block_plan(block: Block, links: list[Bands], others: list[Link]) -> BlockPlan:
            plain, tiles = plain_tiles(0, block.span.stop - block.span.start), prox_tiles(block, numbers)
            packed = taps(links, numbers, indices)
            return BlockPlan(
                block.span, plain, plain if tiles is None else tiles, tiles is not None, packed, others
            )

        self.blocks = list(map(block_plan, form.blocks, arriving, foreign))
        self.primal, self.dual = self.blocks[:count], self.blocks[count:]
        self.foreign = [link for link in form.links if id(link) not in self.links]
        for each in self.blocks:
            if len(each.foreign) == 1 and each.foreign[0].direct:
                each.lone = each.foreign[0]
        self.gathered = [link for link in self.foreign if self.dual[link.branches[0].dual].lone is None]
        self._line_up_tiles()
        self.numbers, self.indices = numbers.pack(), indices.pack()
        self.largest_tile = max(
            ROW, *(int((each.tiles[:, 1] * each.tiles[:, 2]).max()) for each in self.blocks)
        )

    def _line_up_tiles(self) -> None:
        """Order tiles by their place in the image, so that a thread's share is one region in every pass.

        Otherwise each pass would fetch from the other cores' caches what the last one left there.
        """
        lengths = [each.span.stop - each.span.start for each in self.blocks]
        strides = {int(stride) for each in self.blocks for stride in np.unique(each.tiles[:, 3])}
        planes = sorted(size for size in strides.union(lengths) if size >= _SMALLEST_PLANE)
        everywhere, places = [], []
        for each, length in zip(self.blocks, lengths, strict=True):
            each.plane = next((size for size in planes if length % size == 0), length or 1)
            everywhere.append(plain_tiles(each.span.start, each.span.stop, _STREAMED_TILE))
            places.append(each.place(everywhere[-1] - each.span.start))
            each.plain, each.tiles = (
                tiles[np.argsort(each.place(tiles), kind="stable")] for tiles in (each.plain, each.tiles)
            )
        order = np.argsort(np.concatenate(places), kind="stable")
        self.all_tiles, self.by_block = np.concatenate(everywhere)[order], np.argsort(order)
        self.first_tiles = np.cumsum([0, *map(len, everywhere[:-1])])

    def _link_bands(self, link: Link) -> Bands | None:
        operator = link.operator
        return real_bands(operator.source, operator.image.kind == "c") if takes_bands(link) else None

    def _ghost_bands(self, link: Link, source: Block, adjoint: bool) -> Bands:
        """The bands that read other ranks' entries of ``source``."""
        return []


def takes_bands(link: Link) -> bool:
    """Whether a link maps straight into whole blocks of its own dtype."""
    operator = link.operator
    return operator.domain == operator.image and all(
        branch.inner is None and branch.part == slice(0, operator.shape[0]) for branch in link.branches
    )
