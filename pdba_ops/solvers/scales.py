"""A problem's own units, found from a few products and proxes.

Everything here changes with the units of the data, of an unknown or of an operator exactly as the solution
does. Steps and the stopping test are built on it, so they do not depend on units.
"""

import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ..backends import Backend
from ..model.standard_form import Block, Link

_POWER_ITERATIONS = 3
_FAR = 10  # a start this many times as long as the data suggest


@dataclass
class Scales:
    """Rough magnitudes. Primal arrays have an entry for each unknown, and dual ones for each dual block.

    ``size`` and ``energy`` belong to the problem alone, so a far start cannot loosen the stopping test.
    """

    norms: np.ndarray  # of each operator, dual block by primal block
    size: np.ndarray  # the least length that the terms' data give each unknown
    energy: np.ndarray  # for every block: the least change in a related term's value over the data's length
    indicator: np.ndarray  # for every block: whether its term is a pure constraint
    primal_travel: np.ndarray  # how far each block may have to go from the start
    dual_travel: np.ndarray

    def state(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


def extreme_step(dtype: np.dtype) -> float:
    """A step at which a prox gives a minimiser. At its inverse, a prox projects onto the domain."""
    return 1e18 if np.finfo(dtype).bits == 32 else 1e30


def find_scales(backend: Backend, start: np.ndarray) -> Scales:
    """Measure the problem of ``backend``, to be solved from the flat vector ``start``."""
    form = backend.form
    norms = np.zeros((len(form.dual), len(form.primal)))
    for link in form.links:
        for j, norm in _link_norms(backend, link).items():
            norms[j, link.primal] += norm
    probes = [_Probe(backend, block) for block in form.blocks]
    primal_start, dual_start = (
        np.array([form.team.norm(block.view(start), block.share) for block in side])
        for side in (form.primal, form.dual)
    )
    with np.errstate(all="ignore"):
        lengths = _lengths(probes, norms, primal_start)
        largest = lengths.max(axis=0)
        energy, indicator = _energy(probes, norms, largest)
        for i in np.flatnonzero(primal_start > _FAR * largest):
            primal_start[i] = probes[i].norm(probes[i].onto_domain(form.primal[i].view(start)))
        travel = np.maximum(largest, primal_start)
        far_energy = _energy(probes, norms, travel)[0] if np.any(travel > _FAR * largest) else energy
    dual_travel = np.where(dual_start > 0, dual_start, far_energy[len(form.primal) :] / _reach(norms, travel))
    least = np.where(lengths > 0, lengths, np.inf).min(axis=0)
    return Scales(norms, least, energy, indicator, travel, dual_travel)


def drop_far_excess(backend: Backend, scales: Scales) -> bool:
    """Move a start far outside f's domain onto it, and say if it was. Steps follow ``a``, and miss the excess."""
    moved = False
    for block, travel in zip(backend.form.primal, scales.primal_travel, strict=True):
        probe, point = _Probe(backend, block), block.view(backend.iterate)
        if probe.norm(point) > _FAR * travel:
            point[:], moved = probe.onto_domain(point), True
    return moved


def _link_norms(backend: Backend, link: Link) -> dict[int, float]:
    """Power iteration on the whole link. It is exact enough for steps, since the cut is valid for any."""
    form = backend.form
    block = form.primal[link.primal]
    if len(link.branches) > 1 and any(
        each.inner or each.part != link.branches[0].part for each in link.branches
    ):
        alone = (Link(link.primal, link.operator, [branch]) for branch in link.branches)
        return {j: norm for each in alone for j, norm in _link_norms(backend, each).items()}
    x, norm = form.team.noise(block.size, block.dtype, 4, block.share), 0.0
    for _ in range(_POWER_ITERATIONS):
        images = backend.forward(link, x)
        first = link.branches[0].dual
        length = form.team.norm(images[first], form.dual[first].share)
        if length == 0:
            break
        for image in images.values():
            image /= length * len(images)
        x = backend.adjoint(link, images)
        norm = form.team.norm(x, block.share)
        x /= norm or 1
    return {branch.dual: norm for branch in link.branches}


class _Probe:
    """Questions to one block's prox. A prox that fails at an extreme step just gives no answer."""

    def __init__(self, backend: Backend, block: Block) -> None:
        self.backend, self.block = backend, block
        self.huge, self.eps = extreme_step(block.dtype), float(np.finfo(block.dtype).eps)

    def prox(self, x: np.ndarray, tau: float) -> np.ndarray:
        try:
            return self.backend.prox(self.block, x, tau)
        except Exception:
            return np.full_like(x, np.nan)

    def norm(self, x: np.ndarray) -> float:
        return self.backend.form.team.norm(x, self.block.share)

    def onto_domain(self, x: np.ndarray) -> np.ndarray:
        projection = self.prox(x, 1 / self.huge)
        return projection if math.isfinite(self.norm(projection)) else x

    def minimiser_length(self) -> float:
        """The length of the term's least minimiser, or infinity if it has none."""
        origin = np.zeros(self.block.size, self.block.dtype)
        length = self.norm(self.prox(origin, self.huge))
        if length == 0 or abs(self.norm(self.prox(origin, self.huge / 100)) - length) < 0.01 * length:
            return length
        return math.inf

    def boundary_length(self) -> float:
        """The length of the finite bounds of the term's domain."""
        lengths = []
        for far in (self.huge, -self.huge):
            bounds = self.prox(np.full(self.block.size, far, self.block.dtype), 1 / self.huge)
            lengths.append(self.norm(np.where(np.abs(bounds) < 100 * self.eps * self.huge, bounds, 0)))
        return max(lengths)

    def slope(self, radius: float) -> float:
        """The length of a subgradient about ``radius`` from the origin. It is 0 for a pure constraint."""
        if not self.block.prox.parts:
            return 0.0
        x = self.backend.form.team.noise(self.block.size, self.block.dtype, 5, self.block.share)
        x *= radius / self.norm(x)
        projection = self.prox(x, 1 / self.huge)

        def moved(tau: float) -> float:
            point = self.prox(x, tau)
            point -= projection
            return self.norm(point)

        most, rounding = moved(self.huge), 1000 * self.eps * radius
        if most <= rounding and self.norm(self.prox(-x, self.huge) - self.prox(-x, 1 / self.huge)) > rounding:
            x *= -1  # a one-sided penalty that is flat where the first point fell
            projection = self.prox(x, 1 / self.huge)
            most = moved(self.huge)
        if most <= rounding:
            return 0.0
        # A short move is tau times the slope. Look for a step whose move is short, yet above rounding.
        tau, longest, jump = 1.0, 0.1 * (most if most < radius else radius), self.eps**-0.4
        for _ in range(24):
            move = moved(tau)
            if not math.isfinite(move):
                break
            if min(rounding, longest / 100) < move <= longest:
                return move / tau
            if move > longest:
                tau *= 1 / jump if move > 0.9 * most else 0.1 * longest / move
            else:
                tau *= 0.7 * jump
        return math.nan


def _reach(norms: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """How long each dual block's argument is when the unknowns have these lengths."""
    reach = norms @ lengths
    return np.where(reach > 0, reach, 1.0)


def _lengths(probes: list[_Probe], norms: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Lengths that the terms suggest for each unknown (a column each), with 0 for no suggestion."""
    count = norms.shape[1]

    def suggested(by_block: list[float]) -> np.ndarray:
        table = np.vstack([by_block[:count], np.c_[by_block[count:]] / norms])
        return np.where(np.isfinite(table), table, 0.0)

    minimisers = [probe.minimiser_length() for probe in probes]
    lengths = suggested(minimisers)
    if not lengths.any() and math.inf in minimisers:  # a linear objective runs up against the bounds
        lengths = suggested([probe.boundary_length() for probe in probes])
    if not lengths.any():
        lengths[0] = start
    for _ in range(count):  # an unknown without data of its own matches those that it is added to
        missing = ~lengths.any(axis=0)
        lengths[:, missing] = suggested([0.0] * count + list(norms @ lengths.max(axis=0)))[:, missing]
    missing = ~lengths.any(axis=0)
    lengths[0, missing] = np.where(start > 0, start, 1.0)[missing]
    return lengths


def _energy(probes: list[_Probe], norms: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Forces balance at a solution, so the weakest term sets the size of all the duals that it is tied to."""
    radii = np.concatenate([lengths, _reach(norms, lengths)])
    energies = radii * [probe.slope(radius) for probe, radius in zip(probes, radii.tolist(), strict=True)]
    felt = connected(norms) & (energies > 0) & np.isfinite(energies)
    least = np.where(felt, energies, np.inf).min(axis=1)
    return np.where(least < np.inf, least, lengths @ lengths), energies == 0


def coupling(norms: np.ndarray) -> np.ndarray:
    """The graph whose nodes are the blocks, primal ones first, and whose edges are the operators' norms."""
    duals, primals = norms.shape
    return np.block([[np.zeros((primals, primals)), norms.T], [norms, np.zeros((duals, duals))]])


def connected(norms: np.ndarray) -> np.ndarray:
    """Whether a chain of operators joins each pair of blocks."""
    joined = (coupling(norms) > 0) + np.eye(sum(norms.shape))
    for _ in range(len(joined).bit_length()):  # each round doubles the chains' length
        joined = np.sign(joined @ joined)
    return joined > 0
