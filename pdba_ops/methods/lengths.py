"""Lengths and norms in the equilibrated variables, in which every entry of a block has the same step."""

import math
from typing import Any

import numpy as np

from ..arrays import inner
from ..backends import Backend
from ..model.form import Link
from .equilibration import Factors

_POWER_ITERATIONS = 3


class Ruler:
    """Measures the arguments and the gradients of each block's term, over the whole team."""

    def __init__(self, backend: Backend, factors: Factors) -> None:
        self.backend, self.form, self.factors = backend, backend.form, factors
        self._count = len(self.form.primal)
        self._counts: dict[int, float] = {}

    def unit(self, index: int) -> Any:
        """For each entry of a block's argument, the size that counts as 1. A gradient's is the inverse."""
        factors = self.factors[index]
        return 1.0 if factors is None else factors ** (0.5 if index < self._count else -0.5)

    def count(self, index: int) -> float:
        """The number of entries in a block."""
        if index not in self._counts:
            self._counts[index] = self.total(index, self.form.blocks[index].size)[0]
        return self._counts[index]

    def entry(self, index: int) -> Any:
        """The size of each entry in an even argument of length 1."""
        return self.unit(index) / math.sqrt(self.count(index))

    def largest(self, index: int, values: Any) -> float:
        """The largest of the values that the ranks have for one block."""
        own = float(np.max(values)) if self.form.blocks[index].share and np.size(values) else -math.inf
        return float(np.max(self.form.team.gather(own)))

    def length(self, index: int, argument: np.ndarray) -> float:
        scaled = argument if self.factors[index] is None else argument / self.unit(index)
        return self.form.team.norm(scaled, self.form.blocks[index].share)

    def steepness(self, index: int, gradient: np.ndarray) -> float:
        scaled = gradient if self.factors[index] is None else gradient * self.unit(index)
        return self.form.team.norm(scaled, self.form.blocks[index].share)

    def total(self, index: int, *values: Any) -> list[Any]:
        """Add up each rank's real numbers for one block."""
        share = self.form.blocks[index].share
        return self.form.team.total(np.array(values if share else [0.0] * len(values), np.float64)).tolist()

    def inner(self, index: int, x: np.ndarray, y: np.ndarray) -> float:
        return self.total(index, inner(x, y))[0]

    def prox_step(self, index: int, step: float) -> Any:
        """The step of the prox at each entry that amounts to ``step`` in the equilibrated variables."""
        factors = self.factors[index]
        return step if factors is None else step * factors if index < self._count else step / factors

    def noise(self, index: int, length: float, seed: int = 5) -> np.ndarray:
        """A seeded argument of that length."""
        block = self.form.blocks[index]
        x = self.form.team.noise(block.size, block.dtype, seed, block.share)
        x *= self.unit(index) * (length / self.form.team.norm(x, block.share))
        return x

    def variation(self, index: int, data: np.ndarray, known: Any = True) -> float:
        """The length of the ``known`` entries of an argument about their mean."""
        weights = np.broadcast_to(
            known if self.factors[index] is None else known / self.unit(index) ** 2, data.shape
        )
        weighted = np.einsum("i,i->", weights, data, dtype=np.result_type(data, float))
        real, imaginary, count = self.total(index, weighted.real, weighted.imag, weights.sum(dtype=float))
        mean = (complex(real, imaginary) if data.dtype.kind == "c" else real) / (count or 1)
        centred = data - mean
        centred *= known
        return self.length(index, centred)

    def images(self, x: list[np.ndarray]) -> list[np.ndarray]:
        """The argument of every dual block, as new arrays."""
        found: dict[int, np.ndarray] = {}
        for link in self.form.links:
            for j, image in self.backend.forward(link, x[link.primal]).items():
                if j in found:
                    found[j] += image
                else:
                    found[j] = image
        return [
            found[j] if j in found else np.zeros(block.size, block.dtype)
            for j, block in enumerate(self.form.dual)
        ]

    def adjoints(self, y: list[np.ndarray]) -> list[np.ndarray]:
        """``L* y`` for every unknown, as new arrays."""
        out, duals = [np.zeros(block.size, block.dtype) for block in self.form.primal], dict(enumerate(y))
        for link in self.form.links:
            out[link.primal] += self.backend.adjoint(link, duals)
        return out

    def norms(self) -> np.ndarray:
        """A row (dual node, primal node, rough norm) for each operator."""
        rows = [
            (self._count + j, link.primal, norm)
            for link in self.form.links
            for j, norm in self._link_norms(link).items()
        ]
        return np.array(rows, np.float64).reshape(-1, 3)

    def _link_norms(self, link: Link) -> dict[int, float]:
        """Power iteration on the whole link. It is exact enough for steps, since the cut is valid for any."""
        first, count = link.branches[0], self._count
        is_mixed = any(
            each.inner or each.part != first.part or self.factors[count + each.dual] is not None
            for each in link.branches
        )
        if len(link.branches) == 1 or not is_mixed:
            return self._power_iteration(link, type(self.backend))
        found: dict[int, float] = {}
        for branch in link.branches:  # kernels know only whole links, so these go through the base class
            alone = Link(link.primal, link.map, [branch], link.name)
            found |= self._power_iteration(alone, Backend)
            link.n_matvec += alone.n_matvec
            link.n_rmatvec += alone.n_rmatvec
        return found

    def _power_iteration(self, link: Link, kind: Any) -> dict[int, float]:
        i, first = link.primal, link.branches[0].dual
        block, row = self.form.primal[i], self._count + first
        x, norm = self.form.team.noise(block.size, block.dtype, 4, block.share), 0.0
        x *= self.unit(i)
        for _ in range(_POWER_ITERATIONS):
            images = kind.forward(self.backend, link, x)
            length = self.length(row, images[first])
            if length == 0 or not math.isfinite(length):
                break
            for image in images.values():
                image /= length * len(images) * self.unit(row) ** 2
            x = kind.adjoint(self.backend, link, images)
            norm = self.steepness(i, x)
            x /= (norm or 1) / self.unit(i) ** 2
        return {branch.dual: norm for branch in link.branches}
