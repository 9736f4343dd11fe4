"""How far x must move to meet the constraints, which behind a weak operator may be far for a small violation."""

from typing import Any

import numpy as np

from ..methods.linear_systems import System, on_reals
from .certificate import Certificate
from .weak_directions import Vectors, as_reals

# The share of its diagonal that is added to the normal equations, in double and in single precision.
_REGULARISATION = 1e-15, 1e-10
# A relative violation that no weak direction could magnify.
_NEGLIGIBLE = 1e-12
# A violation is doubtful from this many times tol of its argument.
_DOUBTFUL = 10.0


def doubtful_blocks(certificate: Certificate, tol: float) -> list[int]:
    """The g whose violations are small only beside their rows' terms, as in the differences of a smooth curve."""
    parts = list(enumerate(certificate.parts))[len(certificate.x) :]
    return [
        j
        for j, part in parts
        if part.violation.of_argument > _DOUBTFUL * tol and not part.violation.is_rounding
    ]


def uneven_blocks(certificate: Certificate) -> list[int]:
    """The g behind matrices whose constraints are violated at all."""
    behind = (j for link, _, j in certificate.form.ways() if not link.map.is_uniform)
    return [j for j in behind if certificate.parts[j].violation.overall >= _NEGLIGIBLE]


def mending_move(certificate: Certificate, system: System, rounds: int) -> float:
    """The length of a move that brings the violated rows inside their constraints, over that of the data.

    Each round after the first also mends the rows that the move so far has broken.
    """
    ruler, form, length = certificate.ruler, certificate.form, certificate.scales.length
    count, longest = len(form.primal), 0.0
    terms, parts = certificate.terms[count:], certificate.parts[count:]
    # Apart, since inequalities that need not stay active would hold the equations' weak directions still.
    for are_equations in (True, False):
        weights = [
            (np.equal(term.width(), 0) == are_equations)
            * (part.violation.overall >= _NEGLIGIBLE)
            / (length[j] * ruler.unit(j)) ** 2
            for j, (term, part) in enumerate(zip(terms, parts, strict=True), count)
        ]
        if any(np.any(each) for each in weights):
            move = _least_squares_move(
                certificate, system, weights, are_equations, 1 if are_equations else rounds
            )
            longest = max(longest, *(ruler.length(i, each) / length[i] for i, each in enumerate(move)))
    return longest


def _least_squares_move(
    certificate: Certificate, system: System, weights: list[Any], holds_all: bool, rounds: int
) -> Vectors:
    ruler, form, count = certificate.ruler, certificate.form, len(certificate.x)
    flat, held = np.zeros(form.primal_length, form.real_dtype), [holds_all] * len(weights)
    move = [block.view(flat) for block in form.primal]
    for _ in range(rounds):
        arguments = ruler.images([x - each for x, each in zip(certificate.x, move, strict=True)])
        outside = [z - term.project(z) for z, term in zip(arguments, certificate.terms[count:], strict=True)]
        held = [rows | (each != 0) for rows, each in zip(held, outside, strict=True)]
        own = [rows * each for rows, each in zip(held, weights, strict=True)]
        if not any(np.any(each) for each in own):
            break
        solve = system.factorise(
            on_reals(form.blocks, [0.0] * count + own), _REGULARISATION[form.rounds_to_single]
        )[0]
        gradients = [(weight * each).astype(each.dtype) for weight, each in zip(own, outside, strict=True)]
        flat += solve(as_reals(ruler.adjoints(gradients)))
    return move
