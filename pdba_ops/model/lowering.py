"""From the user's problem to the form that the solvers work on."""

from contextlib import suppress

import numpy as np

from .. import maps
from ..adapters import operators
from ..adapters.terms import expand
from ..team import Team
from .advice import (
    warn_of_centred_differences,
    warn_of_misread_derivatives,
    warn_of_real_starts,
    warn_of_transposed_starts,
)
from .assembly import Couplings, Expansion, assemble, inner_name
from .form import Form
from .problem import Problem
from .sides import Terms
from .spaces import Fields, Space, Spaces, Starts, find_spaces, is_single_precision


def lower(problem: Problem, x0: Starts, y0: Starts, team: Team, *, stock_products: bool = False) -> Form:
    """Rewrite every term into exact proxes, and adapt and check every operator.

    With ``stock_products``, PyLops' operators do their own products.
    """
    lowering = _Lowering(problem, x0, y0, team, stock_products)
    spaces = lowering.spaces(x0)
    spaces.make_room()
    form = lowering.form(spaces, problem._check_adjoint)
    warn_of_centred_differences(form)
    warn_of_misread_derivatives(form, problem)
    warn_of_transposed_starts(form, problem)
    if (freed := lowering.without_real_starts(form, x0)) is not None:
        warn_of_real_starts(form, freed, problem._f)
        for link in form.links:  # that check applies a user's operator too
            link.n_matvec, link.n_rmatvec = link.map.user_products()
    return form


class _Lowering:
    """A problem whose operators have been read, which can be given real or complex vectors."""

    def __init__(self, problem: Problem, x0: Starts, y0: Starts, team: Team, stock_products: bool) -> None:
        self.f, self.g, self.y0 = problem._f, problem._g, y0
        self.team, self.stock_products = team, stock_products
        declared = (operators.declared_dtype(operator) for operator, _ in problem._grid.values())
        self.single = is_single_precision(self.f, self.g, x0, declared)
        self.operators = {
            key: (operators.describe(operator, name, self.single), name)
            for key, (operator, name) in problem._grid.items()
        }
        self.fields = {
            key: Fields(each.complex_domain, each.complex_image) for key, (each, _) in self.operators.items()
        }

    def spaces(self, x0: Starts) -> Spaces:
        return find_spaces(self.f, self.g, x0, self.y0, self.single, self.fields)

    def form(self, spaces: Spaces, check_adjoint: bool) -> Form:
        f, g = self._expand(self.f, spaces.x, spaces), self._expand(self.g, spaces.y, spaces)
        couplings = self._couplings(spaces, g)
        if check_adjoint:
            inside = [(summand.map, inner_name(each.name)) for each in f + g for summand in each.summands]
            for each, name in [*couplings.values(), *inside]:
                if each is not None:
                    operators.dot_test(each, name, self.single, self.team)
        return assemble(spaces, self.team, f, g, couplings)

    def without_real_starts(self, form: Form, x0: Starts) -> Form | None:
        """The form in which those unknowns are complex that only their starts keep real, if there are any."""
        is_real = [start is not None and start.dtype.kind != "c" for start in x0]
        reads_complex = any(each.complex_domain for each in self.fields.values()) or any(
            traits.dtype is not None and traits.dtype.kind == "c" for traits in self.f.traits + self.g.traits
        )
        if not any(is_real) or not (reads_complex or any(block.dtype.kind == "c" for block in form.blocks)):
            return None
        # A term that refuses complex vectors, or needs the start's shape, leaves no choice to warn of.
        with suppress(TypeError, ValueError):
            free = self.spaces([None if real else start for real, start in zip(is_real, x0, strict=True)])
            x = [
                Space(own.shape, np.result_type(own.dtype, 1j) if other.dtype.kind == "c" else own.dtype)
                for own, other in zip(form.spaces.x, free.x, strict=True)
            ]
            if x != form.spaces.x:
                return self.form(Spaces(x, free.y, self.single), check_adjoint=False)
        return None

    def _expand(self, terms: Terms, side: list[Space], spaces: Spaces) -> list[Expansion]:
        expansions = []
        for term, name, space in zip(terms.terms, terms.names, side, strict=True):
            shape = space.shape if len(space.shape) > 1 else None
            dtype = spaces.working(space)
            summands = expand(term, name, space.size, dtype, shape, stock_products=self.stock_products)
            expansions.append(Expansion(name, summands))
        return expansions

    def _couplings(self, spaces: Spaces, g: list[Expansion]) -> Couplings:
        """The maps into every g that is not zero."""
        domains = [spaces.working(space) for space in spaces.x]
        couplings: Couplings = {}
        for (k, i), (operator, name) in self.operators.items():
            if g[k].summands:
                adapted = operators.adapt(
                    operator, name, domains[i], spaces.y[k].dtype, stock_products=self.stock_products
                )
                couplings[k, i] = adapted, name
        if not self.operators:
            identity = maps.identity(spaces.x[0].size, domains[0])
            for k, space in enumerate(spaces.y):
                same = space.dtype == domains[0]
                couplings[k, 0] = identity if same else maps.cast(identity, domains[0], space.dtype), "L"
        return couplings
