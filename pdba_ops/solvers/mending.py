"""How far x must move to meet the constraints, which behind a weak operator may be far for a small violation."""

from typing import Any

import numpy as np

from ..arrays import working_dtype
from ..methods.linear_systems import System, on_reals
from ..model.form import Block
from .certificate import Certificate
from .weak_directions import as_reals

# The share of its diagonal that is added to the normal equations.
_REGULARISATION = 1e-15
# A relative violation that no weak direction could magnify.
_NEGLIGIBLE = 1e-12
# A violation is doubtful from this many times tol of its argument, or from the second share of that.
_DOUBTFUL = 10.0, 0.01


def doubtful_blocks(certificate: Certificate, tol: float) -> list[int]:
    """The g whose violations are small only beside their rows' terms, as in the differences of a smooth curve.

    Rounding in single precision can be all of such a difference, and products in double precision see through it.
    """
    least, is_single = min(_DOUBTFUL[0] * tol, _DOUBTFUL[1]), certificate.form.spaces.single
    violations = list(enumerate(part.violation for part in certificate.parts))[len(certificate.x) :]
    return [j for j, each in violations if each.of_argument > least and (is_single or not each.is_rounding)]


def uneven_blocks(certificate: Certificate) -> list[int]:
    """The g behind matrices whose constraints are violated at all."""
    behind = (j for link, _, j in certificate.form.ways() if not link.map.is_uniform)
    return [j for j in behind if _is_violated(certificate, j)]


def _is_violated(certificate: Certificate, j: int) -> bool:
    return j >= len(certificate.x) and certificate.parts[j].violation.overall >= _NEGLIGIBLE


def mending_move(certificate: Certificate, system: System, rounds: int) -> float:
    """The length of a move that brings the violated rows inside their constraints, over that of the data.

    Each round after the first also mends the rows that the move so far has broken.
    """
    ruler, form, length = certificate.ruler, certificate.form, certificate.scales.length
    by_block = [_is_violated(certificate, j) / (length[j] * ruler.unit(j)) ** 2 for j in range(length.size)]
    weights = on_reals(form.blocks, by_block)
    is_equation = on_reals(form.blocks, [np.equal(term.width(), 0) for term in certificate.terms]) > 0
    # Apart, since inequalities that need not stay active would hold the equations' weak directions still.
    moves = [
        _least_squares_move(certificate, system, weights * is_equation, is_equation, 1),
        _least_squares_move(certificate, system, weights * ~is_equation, False, rounds),
    ]
    return max(
        ruler.length(i, _view(block, move)) / length[i]
        for move in moves
        for i, block in enumerate(form.primal)
    )


def _least_squares_move(
    certificate: Certificate, system: System, weights: np.ndarray, held: Any, rounds: int
) -> np.ndarray:
    """A flat vector in double precision. Rows that are ``held``, or once violated, end on their bounds."""
    form, x = certificate.form, as_reals(certificate.x)
    move, flat = np.zeros(x.size), np.zeros(form.length)
    for _ in range(rounds if weights.any() else 0):
        flat[: x.size] = x - move
        system.rows.forward(flat)
        for block, term in zip(form.dual, certificate.terms[len(form.primal) :], strict=True):
            z = _view(block, flat)
            z -= term.project(z)
        held = held | (flat != 0)
        if (held * weights).any():
            solve = system.factorise(held * weights, _REGULARISATION)[0]
            move += solve(system.rows.adjoint(weights * flat))
    return move


def _view(block: Block, flat: np.ndarray) -> np.ndarray:
    return flat[block.span].view(working_dtype(False, block.dtype.kind == "c"))
