"""The released home of `Piece`, from which users' own ``pieces()`` import it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..prox._pieces import Piece

__all__ = ["Piece"]

Proximable = Any


@dataclass(frozen=True)
class Traits:
    size: int | None = None
    dtype: np.dtype | None = None
    real_only: bool = False
