"""Values of pieces, and of their conjugates, with every indicator counted as 0."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pyproximal

from pdba_ops.model.policy._stock import inner, or_zero
from pdba_ops.prox._arrays import as_double

Evaluate = Callable[[Any, np.ndarray], Any]


def _l2(function: Any, z: np.ndarray) -> float:
    misfit = np.sum(function.sigma * np.abs(z - or_zero(function.b)) ** 2) / 2
    linear = 0.0 if function.q is None else function.alpha * inner(function.q, z, z.size)
    return misfit + linear + getattr(function, "constant", 0.0)


def _l21(function: Any, z: np.ndarray) -> float:
    return np.linalg.norm((function.sigma * z).reshape(function.ndim, -1), axis=0).sum()


_STOCK_VALUES: dict[type, Evaluate] = {
    pyproximal.Box: lambda function, z: 0.0,
    pyproximal.L2: _l2,
    pyproximal.L21: _l21,
}


def value(function: Any, z: np.ndarray) -> float | None:
    """Return the value of a piece's function at flat ``z``, or None if it has none.

    An indicator counts as 0, met or not: feasibility is a distance, and is measured apart.
    """
    if type(function) in _STOCK_VALUES:
        return float(_STOCK_VALUES[type(function)](function, as_double(z)))
    try:
        result = np.asarray(function(z.copy())).item()
        number = 0.0 if isinstance(result, bool) else float(np.real(result))
    except Exception:  # a value is optional, and a term may lack one in any way it likes
        return None
    return None if math.isnan(number) else number
