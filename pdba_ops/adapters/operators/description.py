"""An operator once it has been translated, and before its dtypes are fixed."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ... import maps
from ...arrays import real_dtype
from ...maps import LinearMap
from .structure import declared_dtype, declared_grid


class Description(ABC):
    """What is known about an operator, seen as a real-linear map between complex vectors.

    ``complex_image`` is True if real vectors give complex ones, False if all vectors give real ones, and None
    if the image is as the argument. ``complex_adjoint`` says the same of the adjoint.
    """

    complex_image: bool | None = None
    complex_adjoint: bool | None = None
    complex_linear = True
    rounds_to_single = False
    has_user_defined = False
    # The stock object's own products round to single precision, although ours do not.
    own_products_round = False

    def __init__(self, source: Any, name: str) -> None:
        self.source, self.name = source, name
        self.shape = (int(source.shape[0]), int(source.shape[1]))
        self.dtype = declared_dtype(source)

    @property
    def complex_domain(self) -> bool | None:
        """None if the operator is complex-linear, and otherwise whether it is made for complex vectors."""
        return None if self.complex_linear else self.complex_adjoint is True

    def image_of(self, is_complex: bool) -> bool:
        """Whether the image of a complex, or real, vector is complex."""
        return is_complex if self.complex_image is None else self.complex_image

    def adjoint_of(self, is_complex: bool) -> bool:
        """As `image_of`, for the adjoint."""
        return is_complex if self.complex_adjoint is None else self.complex_adjoint

    def build(self, domain: np.dtype, image: np.dtype, stock_products: bool) -> LinearMap:
        """The map between these dtypes. With ``stock_products``, copies of stock objects compute it."""
        # An imaginary part that is never made, or never read, needs no work.
        takes = domain if self.adjoint_of(image.kind == "c") else real_dtype(domain)
        gives = image if self.image_of(domain.kind == "c") else real_dtype(image)
        built = maps.cast(self._build(takes, gives, stock_products), domain, image)
        built.dims = built.dims or declared_grid(self.source)
        return built

    @abstractmethod
    def _build(self, domain: np.dtype, image: np.dtype, stock_products: bool) -> LinearMap:
        """The map between these dtypes, or between others from which it can be cast."""
