"""Exact proximal operators that PyProximal lacks, each a ``pyproximal.ProxOperator``."""

from pdba_ops.prox._base import ExactProx

__all__ = ["ExactProx"]
