"""Everything that the kernels read, in one C struct, so that a call passes a single pointer."""

import ctypes
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.imputils import lower_getattr_generic, lower_setattr_generic
from numba.core.typing.templates import AttributeTemplate
from numba.extending import NativeValue, infer_getattr, models, register_model, unbox

# The columns of a task: a tile, its prox, and what to do on it. Parameters are addresses, and 0 where absent.
START, LENGTH, ROWS, STRIDE, KIND, IS_COMPLEX, FIRST, SECOND, THIRD = range(9)
RIDGE, SLOPE, SLOPE_STRIDE, CENTRE, CENTRE_STRIDE, ORIGIN, ORIGIN_STRIDE = range(9, 16)
PASS, BLOCK, SUM_ROW, TASK_COLUMNS = range(16, 20)
PRIMAL, DUAL, STATIONARITY = range(3)
# The columns of a block: its place in the flat vector, its rows of ``links``, its first row of ``tile_sums``,
# and the address of the factors on its step.
OFFSET, FIRST_LINK, LINK_COUNT, FIRST_SUM, FACTORS, BLOCK_COLUMNS = range(6)
# Reals in a row of a tile, and in all its rows, so that a tile's scratch stays in a core's own cache.
ROW, TILE = 2048, 16384

_NUMBER, _REALS, _DOUBLES, _INTEGERS = None, "real", "float64", "int64"
_FIELDS = {
    # The backend's vectors. ``last`` is the last output, and ``new`` the one being built.
    **dict.fromkeys(("x", "last", "new", "ltv", "ltb", "residual", "points"), _REALS),
    # For one block: the product of maps without a kernel, and the argument or result of a prox without one.
    **dict.fromkeys(("image", "given"), _REALS),
    **dict.fromkeys(("source", "target", "factors", "scales", "scratch"), _REALS),
    # For each block: its step, and the multiplier and step of a relaxation that was put off.
    **dict.fromkeys(("steps", "waiting", "last_steps"), _DOUBLES),
    **dict.fromkeys(("tile_sums", "sums", "numbers"), _DOUBLES),
    **dict.fromkeys(("jobs", "tasks", "blocks", "links", "bands", "ranges", "vectors"), _INTEGERS),
    **dict.fromkeys(("stage", "at_iterate", "refresh", "image_is_one_link", "scratch_length"), _NUMBER),
    **dict.fromkeys(("block_count", "unknowns", "first", "count", "length", "shift"), _NUMBER),
    # For compiled loops: the address of `cut.job`, the jobs that they run, and counts of their products.
    **dict.fromkeys(("cut_job", "sweep", "relax_jobs", "cuts", "refreshes"), _NUMBER),
}
_SLOTS = {name: slot for slot, name in enumerate(_FIELDS)}


def address(array: np.ndarray) -> int:
    """Where a contiguous array starts."""
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array.data))  # thrice as quick as NumPy's way
    except (TypeError, ValueError):  # read-only, empty or in Fortran order
        return int(array.ctypes.data)


class Workspace:
    """The struct as Python sees it. Set a field to a number, or to None or an array, which it keeps alive."""

    address: int

    def __init__(self, real: np.dtype) -> None:
        slots = (ctypes.c_int64 * len(_FIELDS))()
        dtypes = {name: kind and np.dtype(real if kind == _REALS else kind) for name, kind in _FIELDS.items()}
        kind = WorkspaceType(numba.from_dtype(real))
        vars(self).update(
            _slots=slots, _dtypes=dtypes, _arrays={}, _numba_type_=kind, address=ctypes.addressof(slots)
        )

    def __setattr__(self, name: str, value: Any) -> None:
        if (dtype := self._dtypes[name]) is not None:
            if value is self._arrays.get(name):
                return
            if value is not None and not (value.dtype == dtype and value.flags.c_contiguous):
                raise TypeError(
                    f"The kernels need a contiguous {dtype} array as {name}, but got {value.dtype}."
                )
            self._arrays[name] = value
            value = 0 if value is None else address(value)
        self._slots[_SLOTS[name]] = value

    def __getattr__(self, name: str) -> Any:
        if name not in _FIELDS:
            raise AttributeError(name)
        return self._arrays.get(name) if _FIELDS[name] else self._slots[_SLOTS[name]]


class WorkspaceType(types.Type):
    """The struct as a kernel sees it, with pointers in place of arrays."""

    def __init__(self, real: Any) -> None:
        self.real = real
        super().__init__(name=f"Workspace({real})")

    def field(self, name: str) -> Any:
        kind = _FIELDS[name]
        return types.CPointer(self.real if kind == _REALS else getattr(types, kind)) if kind else types.int64


@register_model(WorkspaceType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: WorkspaceType) -> None:
        super().__init__(manager, kind, ir.IntType(64).as_pointer())


@unbox(WorkspaceType)
def _unbox(kind: WorkspaceType, thing: Any, c: Any) -> Any:
    number = c.pyapi.object_getattr_string(thing, "address")
    start = c.builder.bitcast(c.pyapi.long_as_voidptr(number), ir.IntType(64).as_pointer())
    c.pyapi.decref(number)
    return NativeValue(start)


@infer_getattr
class _Fields(AttributeTemplate):
    key = WorkspaceType

    def generic_resolve(self, kind: WorkspaceType, name: str) -> Any:
        return kind.field(name) if name in _FIELDS else None


def _slot(builder: Any, start: Any, name: str) -> Any:
    return builder.gep(start, [ir.IntType(64)(_SLOTS[name])])


@lower_getattr_generic(WorkspaceType)
def _get(context: Any, builder: Any, kind: WorkspaceType, start: Any, name: str) -> Any:
    value = builder.load(_slot(builder, start, name))
    return builder.inttoptr(value, context.get_value_type(kind.field(name))) if _FIELDS[name] else value


@lower_setattr_generic(WorkspaceType)
def _set_number(context: Any, builder: Any, signature: Any, values: Any, name: str) -> None:
    builder.store(
        context.cast(builder, values[1], signature.args[1], types.int64), _slot(builder, values[0], name)
    )
