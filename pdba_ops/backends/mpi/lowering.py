"""A rank's part of a problem, lowered to the same blocks and links as every other rank's."""

import copy

import numpy as np

from ...adapters import operators
from ...adapters.mpi.description import SplitOperator
from ...adapters.mpi.layout import Layout
from ...adapters.mpi.maps import RankMap
from ...adapters.mpi.operators import precision
from ...adapters.mpi.terms import LocalTerm
from ...adapters.mpi.vectors import Vectors
from ...maps import LinearMap
from ...model.advice import warn_of_centred_differences
from ...model.assembly import Couplings, Expansion, assemble, inner_name
from ...model.form import Form
from ...model.problem import Problem
from ...model.sides import Terms
from ...model.spaces import Fields, Space, Starts, find_spaces, is_single_precision


def _sized(side: Terms, terms: list[LocalTerm]) -> Terms:
    """One side of the problem, as far as spaces are found from it."""
    local = copy.copy(side)
    local.terms, local.traits = [None] * len(terms), [term.traits for term in terms]
    local.sizes = [term.traits.size for term in terms]
    return local


class RankLowering:
    """The terms are read at once. `form` adapts them and the operators, for the dtypes that starts settle."""

    def __init__(self, problem: Problem, vectors: Vectors) -> None:
        self.problem, self.vectors, self.team = problem, vectors, vectors.team
        self.team.require_same(check_adjoint=problem._check_adjoint)
        self._terms = [
            [LocalTerm(term, vector) for term, vector in zip(side.terms, own, strict=True)]
            for side, own in ((problem._f, vectors.x), (problem._g, vectors.y))
        ]
        self.f, self.g = _sized(problem._f, self._terms[0]), _sized(problem._g, self._terms[1])

    def form(self, x0: Starts, y0: Starts, stock_products: bool) -> Form:
        team, vectors, grid = self.team, self.vectors, self.problem._grid
        declared = team.pool([precision(operator) for operator, _ in grid.values()])
        self._single = single = is_single_precision(self.f, self.g, x0, declared)
        described = {
            key: SplitOperator(split, grid[key][1] if grid else "L", single)
            for key, split in vectors.splits.items()
        }
        fields = {key: Fields(each.complex_domain, each.complex_image) for key, each in described.items()}
        spaces = find_spaces(self.f, self.g, x0, y0, single, fields)
        spaces.make_room()

        f, g = (
            [
                self._expansion(term, space, spaces.working(space), stock_products)
                for term, space in zip(*side, strict=True)
            ]
            for side in zip(self._terms, (spaces.x, spaces.y), strict=True)
        )
        couplings: Couplings = {}
        for (k, i), each in described.items():
            if g[k].summands:
                built = each.build(spaces.working(spaces.x[i]), spaces.y[k].dtype, stock_products)
                self._test(built, each.name, vectors.x[i].layout, vectors.y[k].layout)
                couplings[k, i] = built, each.name
        form = assemble(spaces, team, f, g, couplings)
        self._settle(form)
        return form

    def _expansion(self, term: LocalTerm, space: Space, dtype: np.dtype, stock_products: bool) -> Expansion:
        found = term.expand(dtype, space.shape if len(space.shape) > 1 else None, stock_products)
        if len(set(self.team.gather(tuple(summand.map is None for summand, _ in found)))) > 1:
            raise ValueError(
                f"{term.name} differs in kind from rank to rank. Build the same problem on every rank."
            )
        for summand, image in found:
            if summand.map is not None:
                self._test(summand.map, inner_name(term.name), term.vector.layout, image.layout)
        shares = [image.layout.share for _, image in found]
        return Expansion(term.name, [summand for summand, _ in found], term.vector.layout.share, shares)

    def _test(self, built: LinearMap, name: str, domain: Layout, image: Layout) -> None:
        if self.problem._check_adjoint:
            operators.dot_test(built, name, self._single, self.team, (image.share, domain.share))

    def _settle(self, form: Form) -> None:
        for link in form.links:
            counts = zip(*self.team.gather((link.n_matvec, link.n_rmatvec)), strict=True)
            link.n_matvec, link.n_rmatvec = map(max, counts)
            inside = [branch.inner for branch in link.branches if branch.inner is not None]
            # Ghost cells serve a map only where it leads straight from one block to another.
            if inside or any(branch.part != slice(0, link.map.shape[0]) for branch in link.branches):
                for each in (link.map, *inside):
                    if isinstance(each, RankMap):
                        each.offers_bands = False
        if self.team.rank == 0:
            warn_of_centred_differences(form)
