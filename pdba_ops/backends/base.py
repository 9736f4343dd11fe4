"""What a method may ask of a backend."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..arrays import aligned_copy, aligned_zeros
from ..geometry.memory import PlainArithmetic
from ..model.shield import NotFiniteError
from ..model.standard_form import Block, Link, StandardForm


class PrimalSums(NamedTuple):
    """Inner products of one primal block, where ``d = p - a`` and ``w = tau (a* + L* b*)``."""

    dd: float
    dw: float
    ww: float
    point: float  # |a|^2
    subgradient: float  # |a*|^2
    coupled: float  # sum over k of |L_k* b*_k|^2
    iterate: float  # |p|^2, only when a normal is asked for


class DualSums(NamedTuple):
    """Inner products of one dual block, where ``e = v - b*``."""

    ee: float
    gap: float  # |b - L a|^2
    point: float  # |b|^2
    subgradient: float  # |b*|^2


class Sums(NamedTuple):
    """All the inner products of one cut, and the steps that it was made with."""

    primal: list[PrimalSums]
    dual: list[DualSums]
    tau: Sequence[float]
    sigma: Sequence[float]


class Pull(NamedTuple):
    """The term ``weight / 2 |p - centre|^2``, added to f. ``centre`` is a flat primal vector."""

    weight: float
    centre: np.ndarray


class Backend(ABC):
    """The vectors of a solve, and the arithmetic on them.

    ``iterate`` is ``(p, v)`` and ``output`` is ``(a, b*)``, both flat and real. A `cut` that raises
    changes neither.
    """

    name: str
    # Whether the next output is built apart from the last, which foreign code could otherwise leave half done.
    _keeps_last_output = True

    def __init__(self, form: StandardForm) -> None:
        self.form = form
        self._shares = np.array([block.share for block in form.blocks])
        is_primal = np.arange(len(form.blocks)) < len(form.primal)
        self._sides = np.array([is_primal, ~is_primal]) * self._shares
        self._plain = PlainArithmetic([block.span for block in form.blocks])

    def allocate(self, start: np.ndarray) -> None:
        """Adopt ``start`` as the iterate. This comes after set-up, whose temporaries are gone by then."""
        self._x, self.output = start, self._copy(start)
        self._next = self._copy(start) if self._keeps_last_output else self.output
        self._ltv, self._ltb = (aligned_zeros(self.form.primal_length, start.dtype) for _ in range(2))

    def _copy(self, flat: np.ndarray) -> np.ndarray:
        return aligned_copy(flat)

    @property
    def iterate(self) -> np.ndarray:
        """``(p, v)``. It may be written to, if `ltv` is then brought in line."""
        self._settle()
        return self._x

    @property
    def ltv(self) -> np.ndarray:
        """``L* v``, which `relax` carries along."""
        self._settle()
        return self._ltv

    @property
    def ltb(self) -> np.ndarray:
        """``L* b*`` of the last cut."""
        return self._ltb

    def _settle(self) -> None:  # noqa: B027
        """Carry out a `relax` that was put off."""

    def prox(self, block: Block, x: np.ndarray, tau: float) -> np.ndarray:
        """A block's prox outside the iteration, as a new array. Users' objects do not notice it."""
        return np.array(block.prox.for_probing(block.size)(x.copy(), tau))

    def forward(self, link: Link, x: np.ndarray) -> dict[int, np.ndarray]:
        """What each dual block receives from ``x`` through ``link``, as new arrays."""
        return {j: z.copy() for j, z in link.forward(x)}

    def adjoint(self, link: Link, duals: dict[int, np.ndarray]) -> np.ndarray:
        """What the primal block receives from the dual blocks of ``link``, as a new array."""
        return link.adjoint(duals).copy()

    def cut(
        self, tau: Sequence[float], sigma: Sequence[float], refresh: bool, pull: Pull | None = None,
        normal: np.ndarray | None = None,
    ) -> Sums:  # fmt: skip
        """Find the next output and its inner products. With ``refresh``, ``L* v`` is computed afresh."""
        if refresh:
            self.refresh_ltv()
        self.primal_prox(tau, pull)
        self.dual_prox(sigma, normal)
        self.stationarity(tau, normal)
        return self.measure(tau, sigma)

    @abstractmethod
    def refresh_ltv(self) -> None:
        """Compute ``L* v`` afresh."""

    @abstractmethod
    def primal_prox(self, tau: Sequence[float], pull: Pull | None = None) -> None:
        """``a = prox_{tau f}(p - tau L* v)``."""

    @abstractmethod
    def dual_prox(self, sigma: Sequence[float], normal: np.ndarray | None = None) -> None:
        """``t = L a + v / sigma``, ``b = prox_{g / sigma}(t)`` and ``b* = sigma (t - b)``.

        With ``normal``, ``t`` takes ``L p`` in place of ``L a``, and ``b - L a`` is written to it.
        """

    @abstractmethod
    def stationarity(self, tau: Sequence[float], normal: np.ndarray | None = None) -> None:
        """Compute ``L* b*`` and ``w``. With ``normal``, ``a* + L* b*`` is written to it."""

    @abstractmethod
    def relax(self, r: float, tau: Sequence[float]) -> None:
        """``p -= r w``, ``v -= r e`` and ``L* v -= r L* e``."""

    @abstractmethod
    def _own_sums(self) -> np.ndarray:
        """This process's part of the cut's inner products, with a row for each block."""

    def measure(self, tau: Sequence[float], sigma: Sequence[float]) -> Sums:
        """End the cut: add up its inner products over the team, and publish its output."""
        form, sums = self.form, self._own_sums()
        rows = (sums if form.team.size == 1 else form.team.total(sums * self._shares[:, None])).tolist()
        for index, row in enumerate(rows):
            if not math.isfinite(sum(row)):
                if not self._keeps_last_output:
                    self.output[:] = self.iterate
                raise NotFiniteError(f"The arithmetic on {form.blocks[index].name} overflowed and")
        self.output, self._next = self._next, self.output
        count = len(form.primal)
        primal = [PrimalSums._make(row) for row in rows[:count]]
        return Sums(primal, [DualSums._make(row[:4]) for row in rows[count:]], tau, sigma)

    def grams(self, vectors: Sequence[np.ndarray]) -> np.ndarray:
        """The Gram matrices of the primal parts and of the dual parts of flat vectors."""
        by_block = self._block_grams(vectors)
        by_side = self._sides @ by_block.reshape(len(by_block), -1)
        return self.form.team.total(by_side.reshape(2, *by_block.shape[1:]))

    def _block_grams(self, vectors: Sequence[np.ndarray]) -> np.ndarray:
        return self._plain.grams(vectors)

    def fold(self, x: np.ndarray, signs: np.ndarray, bins: np.ndarray) -> None:
        """``bins[j] += signs[i + j] x[i * bins.size + j]``, for every entry of ``x``."""
        folds, rest = divmod(x.size, bins.size)
        rows, shifted = x[: x.size - rest].reshape(folds, bins.size), sliding_window_view(signs, bins.size)
        bins += np.einsum("ij,ij->j", rows, shifted[:folds], dtype=np.float64)
        bins[:rest] += x[x.size - rest :] * signs[folds : folds + rest]

    def combine(self, weights: Sequence[float], vectors: Sequence[np.ndarray], *move: np.ndarray) -> None:
        """See `geometry.memory.Arithmetic`."""
        self._plain.combine(weights, vectors, *move)
