"""Translates PyLops and SciPy operators, arrays and users' own operators into linear maps."""

from typing import Any

import numpy as np

from ...arrays import is_single
from ...maps import LinearMap
from ...maps.wrappers import quickest
from .checks import dot_test
from .description import Description
from .structure import checked_shape, declared_dtype, is_matrix, kind, unwrapped
from .translation import Declared, translate

__all__ = ["Description", "adapt", "checked_shape", "declared_dtype", "describe", "dot_test", "kind"]


def describe(operator: Any, name: str, single: bool = False) -> Description:
    """Check and translate an operator. ``single`` is the precision of the vectors that try it out."""
    if isinstance(operator, Description):
        return operator
    if not is_matrix(unwrapped(operator)):
        checked_shape(operator, name)
    description = translate(operator, name, single)
    is_real = description.complex_linear and description.complex_image is None
    declares_complex = declared_dtype(operator).kind == "c"
    return Declared(operator, name, description) if is_real and declares_complex else description


def adapt(
    operator: Any, name: str, domain: np.dtype, image: np.dtype, *, stock_products: bool = False
) -> LinearMap:
    """The map of an operator, or of its `Description`, between dtypes of one precision.

    With ``stock_products``, copies of the stock operators inside compute their own products.
    """
    domain, image = np.dtype(domain), np.dtype(image)
    description = describe(operator, name, is_single(domain))
    built = description.build(domain, image, stock_products)
    return built if stock_products or description.has_user_defined else quickest(built)
