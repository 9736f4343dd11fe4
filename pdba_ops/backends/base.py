"""What a method may ask of a backend."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..arrays import aligned_copy, aligned_zeros, per_real, real_view
from ..errors import NotFiniteError
from ..geometry.memory import PlainArithmetic
from ..model.form import Form, Link
from ..terms.base import Parameter
from . import costs
from .forward_steps import ForwardSteps
from .sums import COLUMNS, STEP

# Where `Backend.dual_prox` applies L: at a or at p.
OUTPUT, ITERATE = 0, 1

Function = TypeVar("Function", bound=Callable[..., Any])
COMPILABLE: list[Callable[..., Any]] = []


def compilable(function: Function) -> Function:
    """Let a loop given to `Backend.run` call ``function``. It stays plain Python, and numba is not imported."""
    COMPILABLE.append(function)
    return function


def as_rows(sums: np.ndarray) -> Any:
    """The rows of ``sums`` in the form that is quickest to index, in Python or in compiled code."""
    return sums.tolist()


class Backend(ABC):
    """The vectors of a solve, and the arithmetic on them.

    ``iterate`` is ``(p, v)`` and ``output`` is ``(a, b*)``, both flat and real. A cut is `primal_prox`,
    `dual_prox` and `residuals`, in that order. One that raises leaves the iterate as it was, and a finite output.
    ``steps`` has a number for each block, primal ones first, which `set_entry_steps` spreads over its entries.

    Each cut fills the flat vectors that the caller may put in ``kept_residual``, with ``(a* + L* b*, b - L a)``,
    and in ``kept_points``, whose dual part gets ``b``.

    Terms known by their gradient take forward steps to the relative ``accuracy``. See `forward_steps`.
    They begin at ``last_points``, if the caller supplies that vector of zeros, and saves it with its state.
    """

    name: str
    # Whether `run` compiles its loop.
    compiles_loops = False
    accuracy = 0.0
    last_points: np.ndarray | None = None
    # Whether the next output is built apart from the last, which a failing term or map would leave half done.
    _keeps_last_output = True

    def __init__(self, form: Form) -> None:
        self.form = form
        self.kept_residual: np.ndarray | None = None
        self.kept_points: np.ndarray | None = None
        self.entry_steps: list[np.ndarray | None] = [None] * len(form.blocks)
        self._factors = list(self.entry_steps)  # the same, with one for each real
        self._steps = np.ones(len(form.blocks))  # of the last cut
        self._is_inexact = [block.term.takes_forward_steps for block in form.blocks]
        self._forward = ForwardSteps() if any(self._is_inexact) else None
        self._shortfall, self._at = 0.0, OUTPUT
        # Forward steps on a dual block move v by more than `relax` can carry along in `ltv`.
        self.carries_ltv = not any(self._is_inexact[len(form.primal) :])
        self._ones = np.ones(COLUMNS * len(form.blocks))
        self._shares = np.array([block.share for block in form.blocks])
        is_primal = np.arange(len(form.blocks)) < len(form.primal)
        self._sides = np.array([is_primal, ~is_primal]) * self._shares
        self._plain = PlainArithmetic([block.span for block in form.blocks])

    @cached_property
    def cost(self) -> float:
        """The counted nanoseconds of one cut and one relaxation."""
        return costs.cost(self.form, self.name)

    def allocate(self, start: np.ndarray) -> None:
        """Adopt ``start`` as the iterate. This comes after set-up, whose temporaries are gone by then."""
        ltv, ltb = (aligned_zeros(self.form.primal_length, start.dtype) for _ in range(2))
        self._adopt(start, self._copy(start), ltv, ltb)

    def take_over(self, other: "Backend") -> None:
        """Go on with the vectors and the steps of a backend of the same layout, which is not used again."""
        spare = other._next if other._keeps_last_output else None
        self._adopt(other.iterate, other.output, other.ltv, other.ltb, spare)
        self.kept_residual, self.kept_points = other.kept_residual, other.kept_points
        self._steps[:] = other._steps
        self.set_entry_steps(other.entry_steps)

    def _adopt(
        self,
        x: np.ndarray,
        output: np.ndarray,
        ltv: np.ndarray,
        ltb: np.ndarray,
        spare: np.ndarray | None = None,
    ) -> None:
        self._x, self.output, self._ltv, self._ltb = x, output, ltv, ltb
        self._next = output
        if self._keeps_last_output:
            self._next = self._copy(output) if spare is None else spare
        self._bind()

    def _copy(self, flat: np.ndarray) -> np.ndarray:
        return aligned_copy(flat)

    @abstractmethod
    def _bind(self) -> None:
        """Make whatever points into the vectors, which a copy of the backend must make again."""

    def _settle(self) -> None:  # noqa: B027
        """Carry out what was put off."""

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
        """``L* b*`` of the last cut. After `relax`, read `iterate` before writing to this or to ``output``."""
        return self._ltb

    def set_entry_steps(self, factors: Sequence[np.ndarray | None]) -> None:
        """Multiply each block's step by one factor for each entry, or by none. Its term must admit them."""
        self._settle()
        cast = [
            None if each is None else np.ascontiguousarray(each, self.form.real_dtype) for each in factors
        ]
        for block, each in zip(self.form.blocks, cast, strict=True):
            if each is not None and each.shape != (block.size,):
                raise ValueError(f"{block.name} has {block.size} entries, but steps of shape {each.shape}.")
        self.entry_steps = cast
        self._factors = [
            per_real(each, block.dtype) for block, each in zip(self.form.blocks, cast, strict=True)
        ]

    @abstractmethod
    def refresh_ltv(self) -> None:
        """Compute ``L* v`` afresh."""

    @abstractmethod
    def primal_prox(self, steps: np.ndarray) -> None:
        """``a = prox_{tau f}(p - tau L* v)``."""

    @abstractmethod
    def dual_prox(self, steps: np.ndarray, at: int) -> None:
        """``t = z + v / sigma``, ``b = prox_{g / sigma}(t)`` and ``b* = sigma (t - b)``.

        ``z`` is ``L a`` if ``at`` is `OUTPUT`, and ``L p`` if it is `ITERATE`.
        """

    def residuals(self) -> np.ndarray:
        """End the cut: compute ``L* b*``, publish the output, and return the team's `sums` as a new array."""
        sums, team = self._own_sums(), self.form.team
        if self._forward is not None:
            own = self._forward.correct(self, sums, self._at == OUTPUT)
            self._shortfall = team.total(np.array([own])).item()
        if team.size > 1:
            sums[:, :STEP] = team.total(sums[:, :STEP] * self._shares[:, None])
        self._require_finite(sums)
        self.output, self._next = self._next, self.output
        return sums

    def new_last_points(self) -> np.ndarray:
        """A vector for ``last_points``, which is empty if no term takes forward steps."""
        return np.zeros(0 if self._forward is None else self.form.length, self.form.real_dtype)

    def shortfall(self) -> float:
        """What forward steps take from the depth that the last cut's sums show."""
        return self._shortfall

    def _prox_in_cut(
        self, index: int, t: np.ndarray, tau: Parameter, kept: np.ndarray | None = None
    ) -> np.ndarray:
        """A block's prox at ``t``, which may be overwritten. A dual block has ``kept`` a copy, as reals."""
        if self._forward is not None and self._is_inexact[index]:
            return self._forward.prox(self, index, real_view(t), kept)
        return self.form.blocks[index].prox(t, tau)

    @abstractmethod
    def _own_sums(self) -> np.ndarray:
        """Finish the cut, and return this process's part of its sums."""

    def _require_finite(self, sums: np.ndarray) -> None:
        if math.isfinite(sums.ravel().dot(self._ones)) or (finite := np.isfinite(sums).all(axis=1)).all():
            return
        if not self._keeps_last_output:
            self.output[:] = self.iterate
        raise self.overflow(int(finite.argmin()))

    def overflow(self, index: int) -> NotFiniteError:
        """The error for arithmetic on that block which left the range of its dtype."""
        return NotFiniteError(f"The arithmetic on {self.form.blocks[index].name} overflowed and")

    @abstractmethod
    def relax(self, r: float) -> None:
        """With ``h = ltv - ltb``: ``p -= r (p - a - tau h)``, ``v -= r (v - b*)`` and ``ltv -= r h``."""

    def run(self, loop: Callable[..., Any], *arguments: Any) -> Any:
        """Return ``loop(self, *arguments)``, from compiled code if ``compiles_loops``.

        The loop may call `refresh_ltv`, `relax`, the parts of a cut at `OUTPUT`, and `compilable` functions.
        Compiled, `residuals` cannot raise and returns a buffer: the loop must end at sums that are not finite.
        """
        return loop(self, *arguments)

    def prox(self, index: int, x: np.ndarray, tau: Parameter) -> np.ndarray:
        """A block's prox outside the iteration, as a new array. Users' objects do not notice it."""
        block = self.form.blocks[index]
        return np.array(replace(block, term=block.term.for_probing()).prox(x.copy(), tau))

    def forward(self, link: Link, x: np.ndarray) -> dict[int, np.ndarray]:
        """What each dual block receives from ``x`` through ``link``, as new arrays."""
        return {j: z.copy() for j, z in link.forward(x)}

    def adjoint(self, link: Link, duals: dict[int, np.ndarray]) -> np.ndarray:
        """What the primal block receives from the dual blocks of ``link``, as a new array."""
        return link.adjoint(duals).copy()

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
