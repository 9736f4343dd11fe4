"""Exact proximal operators that PyProximal lacks, each a ``pyproximal.ProxOperator``."""

from ._base import ExactProx
from ._equals import Equals
from ._groups import GroupNorm, OverlappingGroupNorm
from ._losses import Hinge, Logistic, Poisson, Quantile
from ._norms import MaxNorm, PNorm
from ._tv1d import TV1D

__all__ = [
    "TV1D",
    "Equals",
    "ExactProx",
    "GroupNorm",
    "Hinge",
    "Logistic",
    "MaxNorm",
    "OverlappingGroupNorm",
    "PNorm",
    "Poisson",
    "Quantile",
]
