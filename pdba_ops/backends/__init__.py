"""The vectors of a solve and the arithmetic on them."""

from .base import ITERATE, OUTPUT, Backend
from .costs import can_compile, cost, has_kernels

__all__ = ["BACKENDS", "ITERATE", "OUTPUT", "Backend", "can_compile", "cost", "has_kernels"]

BACKENDS = ("auto", "compiled", "numpy")
