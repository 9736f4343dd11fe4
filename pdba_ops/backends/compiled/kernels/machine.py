"""What the kernels need from the processor and numba lacks: pointers, an atomic and indirect calls."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

Pointer = Any
INT32, INT64 = ir.IntType(32), ir.IntType(64)


def instruction(result: Any, inputs: tuple[Any, ...], emit: Callable[..., Any]) -> Any:
    """An intrinsic's signature and code, where ``emit(context, builder, *values)`` writes the code."""
    return result(*inputs), lambda context, builder, signature, values: emit(context, builder, *values)


def llvm_call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    signature = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values)


def _as_pointer(context: Any, builder: Any, kind: Any, base: Any) -> Any:
    return context.make_array(kind)(context, builder, base).data if isinstance(kind, types.Array) else base


@intrinsic
def at(typing_context: Any, base: Any, offset: Any) -> Any:
    """The address of an entry of a contiguous array, or of one that a pointer points into."""

    def emit(context: Any, builder: Any, start: Any, index: Any) -> Any:
        return builder.gep(_as_pointer(context, builder, base, start), [index])

    return instruction(types.CPointer(base.dtype), (base, types.intp), emit)


@intrinsic
def pointer(typing_context: Any, address: Any, like: Any) -> Any:
    """An address as a pointer to entries of a NumPy type, or to those that another pointer has."""
    result = types.CPointer(like.dtype)

    def emit(context: Any, builder: Any, value: Any, _: Any) -> Any:
        return builder.inttoptr(value, context.get_value_type(result))

    return instruction(result, (types.int64, like), emit)


@intrinsic
def address_of(typing_context: Any, thing: Any) -> Any:
    """A pointer as a number, which is 0 for none."""
    return instruction(types.int64, (thing,), lambda context, builder, x: builder.ptrtoint(x, INT64))


@intrinsic
def call(typing_context: Any, function: Any, workspace: Any, member: Any, job: Any) -> Any:
    """Run a job with the C function at an address. Callers compile quickly, as they hold none of its code."""

    def emit(context: Any, builder: Any, address: Any, first: Any, *rest: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [INT64.as_pointer(), INT64, INT64])
        builder.call(
            builder.inttoptr(address, kind.as_pointer()), [builder.inttoptr(first, kind.args[0]), *rest]
        )
        return context.get_dummy_value()

    return instruction(types.none, (types.int64,) * 4, emit)


@intrinsic
def fetch_add(typing_context: Any, pointer: Any, amount: Any) -> Any:
    def emit(context: Any, builder: Any, *values: Any) -> Any:
        return builder.atomic_rmw("add", *values, "seq_cst")

    return instruction(pointer.dtype, (pointer, pointer.dtype), emit)


@intrinsic
def prefetch(typing_context: Any, pointer: Any, j: Any) -> Any:
    """Ask for an entry that is needed soon. The address need not be valid."""

    def emit(context: Any, builder: Any, base: Any, index: Any) -> Any:
        address = builder.bitcast(builder.gep(base, [index]), ir.IntType(8).as_pointer())
        llvm_call(builder, "llvm.prefetch.p0", ir.VoidType(), address, INT32(0), INT32(2), INT32(1))
        return context.get_dummy_value()

    return instruction(types.none, (pointer, types.intp), emit)
