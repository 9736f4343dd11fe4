"""What a `Problem` or a `Resolvent` that 0.1.0 pickled refers to, under the module names that it had."""

import sys
from typing import Any

from ..terms import Resolvent

__all__ = ["Matrix", "Resolvent", "Traits", "arguments"]


class Traits:
    """What 0.1.0 knew of a term. It is found again."""


class Matrix:
    """The wrapper of 0.1.0 around an array."""

    matrix: Any


def arguments(state: dict[str, Any]) -> tuple[Any, Any, Any]:
    """The ``f``, ``g`` and ``L`` of a problem with that state."""
    f, g = state["_f"], state["_g"]
    grid: list[list[Any]] = [[None] * len(f.terms) for _ in g.terms]
    for (k, i), (operator, _) in state["_grid"].items():
        grid[k][i] = operator.matrix if isinstance(operator, Matrix) else operator
    f, g = (side.terms if vars(side)["listed"] else side.terms[0] for side in (f, g))
    return f, g, grid if state["_grid"] else None


sys.modules.update(
    {f"{__package__}.{name}": sys.modules[__name__] for name in ("operators", "pieces", "shield")}
)
