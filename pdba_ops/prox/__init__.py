"""Exact proximal operators that PyProximal lacks, each a ``pyproximal.ProxOperator``."""

from pdba_ops.prox._base import ExactProx
from pdba_ops.prox._equals import Equals
from pdba_ops.prox._groups import GroupNorm, OverlappingGroupNorm
from pdba_ops.prox._losses import Hinge, Logistic, Poisson, Quantile
from pdba_ops.prox._norms import MaxNorm, PNorm
from pdba_ops.prox._tv1d import TV1D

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
