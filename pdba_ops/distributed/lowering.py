"""A rank's part of a problem, lowered to the same blocks and links as every other rank's."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pyproximal

from ..model import policy
from ..model.lowering import Lowering
from ..model.operator_checks import Behaviour, dot_test, observe
from ..model.operators import Operator
from ..model.pieces import Piece, Proximable, Traits
from ..model.problem import Problem, Terms
from ..model.shield import BlockProx
from ..model.spaces import Starts, find_spaces
from ..model.standard_form import Block, Branch, StandardForm
from .layout import Layout
from .operators import RankOperator
from .team import MpiTeam
from .terms import Site


class LocalTerm:
    """One of the user's terms on this rank."""

    def __init__(self, term: Any, site: Site) -> None:
        self.layout, self.summands = site.layout, site.summands(term)
        self.Op = next((each.operator for each in self.summands if each.operator is not None), None)
        found = [policy.traits(each.term, site.name) for each in self.summands]
        everyones = [each for traits in site.layout.team.gather(found) for each in traits]
        dtypes = [each.dtype for each in everyones if each.dtype is not None]
        real_only = any(each.real_only for each in everyones)
        self.traits = Traits(site.layout.length, np.result_type(*dtypes) if dtypes else None, real_only)


def local_terms(terms: Terms, sites: list[Site]) -> Terms:
    """One side of the problem on this rank."""
    local = copy.copy(terms)
    local.terms = [LocalTerm(term, site) for term, site in zip(terms.terms, sites, strict=True)]
    local.traits = [term.traits for term in local.terms]
    local.sizes = [term.traits.size for term in local.terms]
    return local


class RankLowering(Lowering):
    """What one rank alone can see of an operator is pooled, and each block learns whether it counts in sums."""

    def __init__(self, team: MpiTeam, problem: Problem, x0: Starts, y0: Starts) -> None:
        self.team = team
        self._idle: list[Block] = []
        self._terms = {
            name: term
            for side in (problem._f, problem._g)
            for name, term in zip(side.names, side.terms, strict=True)
        }
        super().__init__(problem, find_spaces(problem, x0, y0, self._observe), team)
        for block in self._idle:  # with zero for a term and no coupling, idle entries stay at zero
            nothing = [(part, pyproximal.L1(0.0)) for part, _ in block.prox.parts]
            block.prox = BlockProx(block.name, nothing, block.size)

    def checked_form(self) -> StandardForm:
        """The form, once every rank is known to have the same blocks."""
        blocks = [(block.name, block.dtype.name) for block in self.form.blocks]
        if any(each != blocks for each in self.team.gather(blocks)):
            raise ValueError(
                "The terms differ in kind from rank to rank. Build the same problem on every rank."
            )
        return self.form

    def _observe(self, source: Any, name: str, single: bool) -> Behaviour:
        takes_complex, linear, coarse, products = zip(
            *self.team.gather(observe(source, name, single)), strict=True
        )
        return Behaviour(any(takes_complex), any(linear), any(coarse), products[0])

    def _expand(
        self, term: Any, name: str, size: int, dtype: np.dtype, shape: tuple[int, ...] | None
    ) -> list[Piece]:
        pieces = []
        for each in term.summands:
            if each.operator is None:
                pieces += policy.expand(each.term, name, size, dtype, shape)
            else:
                seen = self._observe(each.operator, f"Op of {name}", self.spaces.single)
                image = np.result_type(dtype, 1j) if seen.takes_complex else dtype
                inner = policy.expand(each.term, name, each.operator.shape[0], image)
                pieces += [replace(piece, operator=each.operator) for piece in inner]
        return pieces

    def _block(self, name: str, size: int, dtype: np.dtype, parts: list[tuple[slice, Proximable]]) -> Block:
        block = super()._block(name, size, dtype, parts)
        if len(self.form.primal) < len(self.spaces.x):
            self._settle(block, self._terms[name].layout)
        return block

    def _add_dual(self, piece: Piece, name: str, size: int, dtype: np.dtype) -> Branch:
        branch = super()._add_dual(piece, name, size, dtype)
        inside = isinstance(piece.operator, RankOperator)
        self._settle(
            self.form.dual[-1], piece.operator.forward_map.image if inside else self._terms[name].layout
        )
        return branch

    def _settle(self, block: Block, layout: Layout) -> None:
        block.share = layout.share
        if not layout.held and not any(each.collective for each in self._terms[block.name].summands):
            self._idle.append(block)

    def _dot_test(self, operator: Operator, single: bool) -> None:
        shares = 1.0, 1.0  # a serial operator inside a mirrored term is tested on each rank's own noise
        if isinstance(operator.source, RankOperator):
            shares = operator.source.forward_map.image.share, operator.source.forward_map.domain.share
        dot_test(operator, single, self.team, shares)
