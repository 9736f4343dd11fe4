"""Many iterations in one compiled call.

A method's loop is compiled as it is written, with a `Workspace` in the backend's place. The operations below
are those of `CompiledBackend` where one sweep on one thread makes a cut, and they run the very same kernels.
"""

import inspect
from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import numba
from numba.extending import overload, overload_method, register_jitable

from ...jit import kernel
from .. import base
from ..sums import COLUMNS
from .kernels import SOURCES, helper
from .kernels.cut import add_up
from .kernels.machine import address_of, call
from .kernels.tasks import AFRESH, CARRIED, FUSED, RELAX
from .kernels.workspace import WorkspaceType

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}


def _operation(function: Callable[..., Any]) -> None:
    chooser = wraps(function)(lambda *_: function)  # numba reads its signature
    overload_method(WorkspaceType, function.__name__, jit_options=_OPTIONS)(chooser)


@helper
def _run(w: Any, stage: int, first: int, stop: int) -> None:
    """Run jobs that between them carry out all that was put off."""
    w.stage = stage
    for index in range(first, stop):
        call(w.cut_job, address_of(w), 0, index)
    w.refresh = CARRIED
    for index in range(w.block_count):
        w.waiting[index] = 0.0


@_operation
def refresh_ltv(w: Any) -> None:
    _run(w, RELAX, 0, w.relax_jobs)
    w.refresh = AFRESH
    w.refreshes += 1


@_operation
def primal_prox(w: Any, steps: Any) -> None:
    for index in range(w.unknowns):
        w.steps[index] = steps[index]


@_operation
def dual_prox(w: Any, steps: Any, at: int) -> None:
    for index in range(w.unknowns, w.block_count):
        w.steps[index] = steps[index]


@_operation
def residuals(w: Any) -> Any:
    _run(w, FUSED, w.sweep, w.sweep + 1)
    w.cuts += 1
    add_up(w)
    return numba.carray(w.sums, (w.block_count, COLUMNS))


@_operation
def shortfall(w: Any) -> float:
    return 0.0


@_operation
def relax(w: Any, r: float) -> None:
    for index in range(w.block_count):
        w.waiting[index], w.last_steps[index] = r, w.steps[index]


@overload(base.as_rows, strict=False, jit_options=_OPTIONS)
def _as_rows(sums: Any) -> Any:
    return lambda sums: sums


@cache
def _registered(function: Callable[..., Any]) -> str:
    register_jitable(**_OPTIONS)(function)
    return inspect.getfile(function)


@cache
def compiled_loop(loop: Callable[..., Any]) -> Any:
    """The loop as a kernel."""
    files = sorted(set(map(_registered, base.COMPILABLE)))
    return kernel(sources=(*SOURCES, __file__, base.__file__, *files), no_cfunc_wrapper=True)(loop)
