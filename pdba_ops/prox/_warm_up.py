"""Kernels that run as plain Python until compiling them is worth the wait."""

import math
import time
from collections.abc import Callable
from functools import cached_property
from types import FunctionType, SimpleNamespace
from typing import Any

import numpy as np

# Larger inputs are compiled for at once.
SMALL = 10_000
# What a kernel may spend uncompiled in one process. Compiling takes several times as long.
PATIENCE_SECONDS = 1.0


class WarmingKernel:
    """A kernel that small inputs need not wait for.

    Both forms run the same source. The kernel must not use fastmath, so that they agree bit for bit and the
    moment of the switch cannot show in any result.
    """

    def __init__(self, kernel: Any) -> None:
        self.compiled, self._seconds_spent = kernel, 0.0

    def __call__(self, data: np.ndarray, *arguments: Any) -> None:
        jitted = hasattr(self.compiled, "py_func")  # it is not under NUMBA_DISABLE_JIT=1
        if jitted and (
            self.compiled.signatures or data.size > SMALL or self._seconds_spent > PATIENCE_SECONDS
        ):
            self.compiled(data, *arguments)
            return
        began = time.perf_counter()
        self.interpreted(data, *arguments)
        self._seconds_spent += time.perf_counter() - began

    @cached_property
    def interpreted(self) -> Callable[..., None]:
        """The kernel's source, calling the source of the other kernels in its module."""
        source = getattr(self.compiled, "py_func", self.compiled)
        names: dict[str, Any] = {}
        for name, value in list(source.__globals__.items()):
            function = getattr(value, "py_func", value)
            if isinstance(function, FunctionType) and function.__globals__ is source.__globals__:
                value = FunctionType(function.__code__, names)
            names[name] = int(value) if isinstance(value, np.unsignedinteger) else value
        names.update(uint64=int, math=_QUIET_MATH)
        return np.errstate(all="ignore")(names[source.__name__])


def _quiet(name: str) -> Callable[[float], np.float64]:
    """A function of the C library that returns infinity or NaN, as it does when compiled, and never raises."""
    strict, lenient = getattr(math, name), getattr(np, name)

    def function(x: float) -> np.float64:
        try:
            return np.float64(strict(x))
        except (OverflowError, ValueError):
            return lenient(x)

    return function


_QUIET_MATH = SimpleNamespace(**vars(math) | {name: _quiet(name) for name in ("exp", "expm1", "log")})
