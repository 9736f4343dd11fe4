"""A random problem in centred and scaled variables, with the baselines and units that the solver sees."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

import pdba_ops as pdba

from .functions import Frame, Function, cast
from .operators import Operator
from .wrappers import UserProx, UserTerm

MODES = ("solve", "nearest", "pdba", "float32", "user-prox", "matrix-free")


@dataclass(frozen=True)
class Block:
    """An f or a g. ``truth`` is its argument at a feasible point. ``unit`` is a number, or one for each entry."""

    function: Function
    weight: float
    unit: Any
    truth: np.ndarray
    # Whether the solver gets only a prox, and whether that comes with a value.
    hidden: bool = False
    valued: bool = True


@dataclass(frozen=True, repr=False)
class Case:
    """``sum_i f[i](u_i) + sum_k g[k](sum_i grid[k][i] u_i)``, with each block's weight.

    The solver's unknowns are ``x_i = f[i].unit * (u_i + baselines[i])``, and its objective is in ``unit``.
    ``expected`` is "solvable", "infeasible" or "unbounded".
    """

    seed: int
    mode: str
    f: list[Block]
    g: list[Block]
    grid: list[list[Operator | None]]
    baselines: list[np.ndarray]
    unit: float
    expected: str

    @property
    def blocks(self) -> list[Block]:
        return self.f + self.g

    @property
    def precision(self) -> type:
        return np.float32 if self.mode == "float32" else np.float64

    def arguments(self, u: list) -> list:
        """The argument of each block, for arrays or cvxpy's expressions."""
        images = [sum(op.matrix @ part for op, part in zip(row, u, strict=True) if op) for row in self.grid]
        return [*u, *images]

    @cached_property
    def frames(self) -> list[Frame]:
        pairs = zip(self.blocks, self.arguments(self.baselines), strict=True)
        return [Frame(block.unit, h, self.unit * block.weight, self.precision) for block, h in pairs]

    @cached_property
    def constant(self) -> float:
        """What the baselines add to the objective through linear terms."""
        pairs = zip(self.blocks, self.frames, strict=True)
        return sum(b.weight * np.sum(np.conj(b.function.slope) * at.baseline).real for b, at in pairs)

    def centred(self, x: list[np.ndarray]) -> list[np.ndarray]:
        """The solver's point in the centred variables, in extended precision."""
        parts = zip(x, self.f, self.baselines, strict=True)
        return [cast(np.ravel(part), np.longdouble) / block.unit - h for part, block, h in parts]

    def measure(self, u: list[np.ndarray]) -> tuple[float, float]:
        """The objective without the constraints, and their worst violation over the data's variation."""
        value, violation = 0.0, 0.0
        for block, z in zip(self.blocks, self.arguments(u), strict=True):
            function, z = block.function, cast(z, np.float64)
            if function.value:
                value += block.weight * function.value(z)
            if function.violation:
                violation = max(violation, function.violation(z) / max(1.0, block.truth.std()))
        return float(value), float(violation)

    def problem(self) -> pdba.Problem:
        """A fresh problem as the user would write it."""
        terms = [_term(block, frame) for block, frame in zip(self.blocks, self.frames, strict=True)]
        dtypes = [cast(block.truth, self.precision).dtype for block in self.f]
        hidden = self.mode == "matrix-free"
        grid = [
            [
                op and op.stock(g.unit, f.unit, dtype, hidden)
                for op, f, dtype in zip(row, self.f, dtypes, strict=True)
            ]
            for row, g in zip(self.grid, self.g, strict=True)
        ]
        return pdba.Problem(terms[: len(self.f)], terms[len(self.f) :], grid)

    def start(self) -> list[np.ndarray] | None:
        """``x0``: a point near the data to be nearest to, or zeros where only they tell a dtype or a size."""
        if self.mode == "nearest":
            return [at.point(block.truth[::-1]) for block, at in zip(self.f, self.frames, strict=False)]
        is_apart = not all(map(any, zip(*self.grid, strict=True)))
        if is_apart or self.mode == "float32" or any(np.iscomplexobj(block.truth) for block in self.blocks):
            return [cast(np.zeros_like(block.truth), self.precision) for block in self.f]
        return None

    def __repr__(self) -> str:
        def describe(block: Block) -> str:
            name = f"user's {block.function.name}" if block.hidden else block.function.name
            name += "" if block.valued or not block.hidden else " without value"
            weight = f"{block.weight:.0e} " if block.function.value else ""
            low, high = np.min(block.unit), np.max(block.unit)
            unit = f" unit {low:.0e}..{high:.0e}" if low < high else f" unit {low:.0e}" * bool(low != 1)
            return f"{weight}{name}[{block.truth.size}{'c' * np.iscomplexobj(block.truth)}{unit}]"

        rows = [" | ".join(op.name if op else "0" for op in row) for row in self.grid]
        g = [f"{describe(block)} of ({row})" for block, row in zip(self.g, rows, strict=True)]
        baseline = max(abs(h).max() for h in self.baselines)
        notes = [f"baseline {baseline:.0e}"] * bool(baseline) + [f"objective unit {self.unit:.0e}"] * (
            self.unit != 1
        )
        notes += [self.expected] * (self.expected != "solvable")
        return "; ".join([f"f = {', '.join(map(describe, self.f))}", f"g = {', '.join(g)}", *notes])


def _term(block: Block, frame: Frame) -> Any:
    function = block.function
    if not block.hidden:
        return function.stock(frame)
    return UserTerm(function, frame) if block.valued else UserProx(function.stock(frame))
