"""From the user's problem to the standard form."""

import warnings
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import pylops

from ..arrays import keep_freed_memory, working_dtype
from ..callers import callers_level
from ..team import Team
from . import policy
from .operator_checks import Behaviour, ModellingWarning, centred_total_variation, dot_test, observe
from .operators import Matrix, Operator, as_operator, is_identity, is_plain
from .pieces import Piece, Proximable
from .problem import Problem
from .shield import BlockProx
from .spaces import Spaces
from .standard_form import Block, Branch, Link, StandardForm

_TEMPORARIES = 5  # primal-dual vectors that set-up or a foreign product may allocate and free


class Lowering:
    """Rewrites every term into exact proxes, and checks every operator. The outcome is ``form``."""

    def __init__(self, problem: Problem, spaces: Spaces, team: Team) -> None:
        self.problem, self.spaces = problem, spaces
        vector = sum(space.size * spaces.working(space).itemsize for space in (*spaces.x, *spaces.y))
        keep_freed_memory(_TEMPORARIES * vector)
        self.form = StandardForm(
            spaces, float(np.finfo(np.float32 if spaces.single else np.float64).eps), team
        )
        hidden = [self._add_unknown(i) for i in range(len(spaces.x))]
        for k in range(len(spaces.y)):
            self._add_row(k)
        for i, pieces in enumerate(hidden):
            block = self.form.primal[i]
            for piece in pieces:
                self._link_directly(i, self._add_dual(piece, block.name, block.size, block.dtype))

    def _expand(
        self, term: Any, name: str, size: int, dtype: np.dtype, shape: tuple[int, ...] | None
    ) -> list[Piece]:
        return policy.expand(term, name, size, dtype, shape)

    def _observe(self, source: Any, name: str, single: bool) -> Behaviour:
        return observe(source, name, single)

    def _dot_test(self, operator: Operator, single: bool) -> None:
        dot_test(operator, single, self.form.team)

    def _block(self, name: str, size: int, dtype: np.dtype, parts: list[tuple[slice, Proximable]]) -> Block:
        start = self.form.length
        span = slice(start, start + size * (2 if dtype.kind == "c" else 1))
        return Block(name, size, dtype, BlockProx(name, parts, size), span)

    def _add_unknown(self, i: int) -> list[Piece]:
        """Add a primal block, and return the pieces of its f that must become dual blocks."""
        f, space = self.problem._f, self.spaces.x[i]
        dtype = self.spaces.working(space)
        shape = space.shape if len(space.shape) > 1 else None
        parts: list[tuple[slice, Proximable]] = []
        hidden = []
        for piece in self._expand(f.terms[i], f.names[i], space.size, dtype, shape):
            part = _part(piece, space.size)
            apart = all(part.stop <= taken.start or taken.stop <= part.start for taken, _ in parts)
            if piece.operator is None and apart:
                parts.append((part, piece.function))
            else:
                hidden.append(piece)
        self.form.primal.append(self._block(f.names[i], space.size, dtype, parts))
        return hidden

    def _add_dual(self, piece: Piece, name: str, size: int, dtype: np.dtype) -> Branch:
        part, inner = _part(piece, size), None
        size = part.stop - part.start
        if piece.operator is not None:
            label = f"The operator inside {name}"
            source = as_operator(piece.operator, label)
            behaviour = self._observe(source, label, self.spaces.single)
            image = working_dtype(self.spaces.single, dtype.kind == "c" or behaviour.takes_complex)
            inner = self._operator(source, label, dtype, image, behaviour)
            size, dtype = inner.shape[0], image
        self.form.dual.append(self._block(name, size, dtype, [(slice(0, size), piece.function)]))
        return Branch(len(self.form.dual) - 1, part, inner)

    def _add_row(self, k: int) -> None:
        g, space = self.problem._g, self.spaces.y[k]
        shape = space.shape if len(space.shape) > 1 else None
        pieces = self._expand(g.terms[k], g.names[k], space.size, space.dtype, shape)
        branches = [self._add_dual(piece, g.names[k], space.size, space.dtype) for piece in pieces]
        self.form.rows.append(branches)
        for (row, i), (source, name) in self.spaces.grid.items():
            if row == k and branches:
                self._link(i, source, name, space.dtype, self.spaces.behaviours[k, i], branches)

    def _link(
        self, i: int, source: Any, name: str, image: np.dtype, behaviour: Behaviour, branches: list[Branch]
    ) -> None:
        domain = self.form.primal[i].dtype
        if is_identity(source) and domain == image:
            for branch in branches:
                self._link_directly(i, branch)
            return
        if layers := _layers(source, branches):
            for layer, branch in zip(layers, branches, strict=True):
                layer = as_operator(layer, name)
                alone = Branch(branch.dual, slice(0, int(layer.shape[0])), branch.inner)
                self._link(i, layer, name, image, self._observe(layer, name, self.spaces.single), [alone])
            return
        self.form.links.append(Link(i, self._operator(source, name, domain, image, behaviour), branches))
        for branch in branches:
            block = self.form.dual[branch.dual]
            if branch.inner is None and centred_total_variation(source, block.prox.parts[0][1]):
                warnings.warn(
                    f"{name} takes centred differences, so {block.name} does not see a checkerboard. "
                    'For total variation pass kind="forward", or use pdba_ops.tv.',
                    ModellingWarning,
                    stacklevel=callers_level(),
                )

    def _link_directly(self, i: int, branch: Branch) -> None:
        """Join a branch to an unknown with no operator in between."""
        block = self.form.primal[i]
        if branch.inner is not None and branch.part == slice(0, block.size):
            link = Link(i, branch.inner, [Branch(branch.dual, slice(0, branch.inner.shape[0]))])
        else:
            identity = pylops.Identity(block.size, dtype=block.dtype)
            link = Link(
                i, Operator(identity, "L", block.dtype, block.dtype, block.dtype.kind == "c"), [branch]
            )
        self.form.links.append(link)

    def _operator(
        self, source: Any, name: str, domain: np.dtype, image: np.dtype, seen: Behaviour
    ) -> Operator:
        operator = Operator(source, name, domain, image, seen.takes_complex)
        operator.n_matvec = seen.products
        if seen.rounds_to_single:
            self.form.eps = float(np.finfo(np.float32).eps)
        if self.problem._check_adjoint and type(source) is not Matrix:
            self._dot_test(operator, self.spaces.single or seen.rounds_to_single)
        return operator


def _part(piece: Piece, size: int) -> slice:
    return slice(*(piece.part or slice(None)).indices(size)[:2])


def _layers(source: Any, branches: list[Branch]) -> list[Any]:
    """The operators of a VStack that matches a stack of terms, so that each gets its own kernel and norm."""
    if len(branches) < 2 or not is_plain(source, pylops.VStack):
        return []
    edges = accumulate((int(layer.shape[0]) for layer in source.ops), initial=0)
    by_rows = dict(zip(pairwise(edges), source.ops, strict=True))
    layers = [by_rows.get((branch.part.start, branch.part.stop)) for branch in branches]
    return layers if all(layer is not None for layer in layers) else []
