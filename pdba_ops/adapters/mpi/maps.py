"""Linear maps between the ranks' local vectors. All ranks must apply them together."""

from collections.abc import Iterable, Sequence
from itertools import accumulate, pairwise

import numpy as np

from ... import maps
from ...arrays import real_dtype
from ...maps import LinearMap
from ...maps.algebra import Placed
from ...maps.bands import Bands
from ...maps.base import CALL, PASS, UNIFORM_RATIO, busiest
from .splits import Strip
from .team import MpiTeam

_MESSAGE = 20 * CALL


def strip_map(strip: Strip, domain: np.dtype, image: np.dtype) -> LinearMap:
    return maps.cast(maps.scaled(maps.identity(strip.length, domain), strip.scale), domain, image)


def _cut(vector: np.ndarray, lengths: Iterable[int]) -> list[np.ndarray]:
    return [vector[start:stop] for start, stop in pairwise(accumulate(lengths, initial=0))]


class Halo:
    """The strips of one product that cross between ranks. What arrives lies end to end in ``size`` ghost cells."""

    def __init__(self, team: MpiTeam, strips: Sequence[Strip], domain: np.dtype, image: np.dtype) -> None:
        self.team, self.strips, self.domain, self.image = team, strips, domain, image
        self.peers = sorted({rank for each in strips for rank in (each.sender, each.receiver)} - {team.rank})
        arriving = sorted(
            (each for each in strips if each.receiver == team.rank), key=lambda each: each.sender
        )
        *starts, self.size = accumulate((each.length for each in arriving), initial=0)
        self.parts = [
            (each.row, start, strip_map(each, domain, image))
            for each, start in zip(arriving, starts, strict=True)
        ]
        self._lengths = [sum(each.length for each in arriving if each.sender == peer) for peer in self.peers]

    def fetch(self, x: np.ndarray, cells: np.ndarray) -> None:
        """Swap entries of ``x`` with the neighbours."""
        outgoing = {peer: [x[:0]] for peer in self.peers}
        for each in self.strips:
            if each.sender == self.team.rank:
                outgoing[each.receiver].append(x[each.column : each.column + each.length])
        messages = {peer: np.concatenate(pieces, dtype=cells.dtype) for peer, pieces in outgoing.items()}
        self.team.exchange(messages, dict(zip(self.peers, _cut(cells, self._lengths), strict=True)))

    def add(self, x: np.ndarray, *outs: np.ndarray) -> None:
        """Add what comes from other ranks to products that have all the rest."""
        if self.peers:
            self.fetch(x, cells := np.zeros(self.size, self.domain))
            for out in outs:
                _add_products(self.parts, cells, out)

    def bands(self, rows: int) -> Bands:
        """From the ghost cells to an image of that many entries."""
        return maps.stack((rows, self.size), self.domain, self.image, self.parts).bands() or []


def _add_products(parts: Iterable[Placed], x: np.ndarray, out: np.ndarray) -> None:
    for row, column, part in parts:
        out[row : row + part.shape[0]] += part.forward(x[column : column + part.shape[1]])


class RankMap(LinearMap):
    """The sum of a serial map ``local``, of the strips that cross ranks, and of maps that are applied jointly.

    Its flags are the same on every rank. `bands` leaves the `halos` out, so kernels must add those.
    """

    def __init__(
        self, shape: tuple[int, int], local: LinearMap | None, halo: Halo, joint: Sequence[Placed]
    ) -> None:
        self.shape, self.domain, self.image, self.team = shape, halo.domain, halo.image, halo.team
        self.local, self.joint, self.offers_bands = local, joint, not joint
        self.halos = halo, Halo(self.team, [each.H for each in halo.strips], self.image, self.domain)
        self._adjoints = [(column, row, part.H) for row, column, part in joint]

    def pool_traits(self, parts: Sequence[LinearMap], gains: Sequence[float], centred: bool) -> None:
        """Set the flags from all ranks' ``parts``, and from the gains of the strips."""
        own = [
            (
                each.gain,
                each.is_uniform,
                each.is_verified,
                each.rounds_to_single,
                each.has_centred_differences,
            )
            for each in parts
        ]
        own += [(gain, True, True, False, centred) for gain in (0.0, *gains)]
        gains, uniform, verified, rounds, centres = zip(*self.team.pool(own), strict=True)
        self.gain, self.is_verified, self.rounds_to_single = max(gains), all(verified), any(rounds)
        self.is_uniform = all(uniform) and all(
            gain == 0 or gain * UNIFORM_RATIO >= self.gain for gain in gains
        )
        self.has_centred_differences = any(centres)

    def forward(self, x: np.ndarray) -> np.ndarray:
        own = None if self.local is None else self.local.forward(x)
        return _completed(own, x, self.halos[0], self.joint, self.shape[0])

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        own = None if self.local is None else self.local.adjoint(y)
        return _completed(own, y, self.halos[1], self._adjoints, self.shape[1])

    @property
    def cost(self) -> float:
        messages = 2 * _MESSAGE * len(self.halos[0].peers)
        return messages + PASS * sum(self.real_shape) + sum(part.cost for part in self._parts())

    def _parts(self) -> list[LinearMap]:
        return [part for _, _, part in self.joint] + ([] if self.local is None else [self.local])

    def magnitudes(self, power: int) -> LinearMap | None:
        found = [part.magnitudes(power) for part in self._parts()]
        known = [each for each in found if each is not None]
        if not all(self.team.gather(len(known) == len(found))):
            return None
        strips = [each._replace(scale=abs(each.scale) ** power) for each in self.halos[0].strips]
        halo = Halo(self.team, strips, real_dtype(self.domain), real_dtype(self.image))
        joint = [(row, column, each) for (row, column, _), each in zip(self.joint, known, strict=False)]
        return RankMap(self.shape, None if self.local is None else known[-1], halo, joint)

    def bands(self) -> Bands | None:
        if not self.offers_bands:
            return None
        return [] if self.local is None else self.local.bands()

    def user_products(self) -> tuple[int, int]:
        return busiest(*self._parts())


def _completed(
    own: np.ndarray | None, x: np.ndarray, halo: Halo, joint: Sequence[Placed], rows: int
) -> np.ndarray:
    """A rank's ``own`` product, which may only be read, plus the rest."""
    if own is not None and not (halo.peers or joint):
        return own
    out = np.zeros(rows, halo.image) if own is None else own.copy()
    halo.add(x, out)
    _add_products(joint, x, out)
    return out


class Shared(LinearMap):
    """The identity on a mirrored vector, which each rank goes on to use in its own way. The adjoint adds up."""

    is_uniform = is_verified = True

    def __init__(self, team: MpiTeam, size: int, dtype: np.dtype) -> None:
        self.team, self.shape, self.domain, self.image = team, (size, size), dtype, dtype

    def forward(self, x: np.ndarray) -> np.ndarray:
        return x

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return self.team.add_up(y)

    @property
    def cost(self) -> float:
        return 2 * _MESSAGE + 4 * PASS * self.real_shape[0]

    def magnitudes(self, power: int) -> LinearMap:
        return Shared(self.team, self.shape[0], real_dtype(self.domain))
