"""SIMD vectors for numba.

A loop on `Lanes` may branch on a tile's settings and still runs as vector code, so one loop serves every prox.
LLVM splits the eight lanes to fit the registers that there are.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .machine import INT32, INT64, instruction, llvm_call

LANES = 8
Values = Any  # what a kernel holds in `Lanes`


class Lanes(types.Type):
    """The numba type of eight floats. Arithmetic with a number keeps their precision."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), LANES))


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(INT32, LANES), order))


def _repeated(builder: Any, number: Any) -> Any:
    empty = ir.Constant(ir.VectorType(number.type, LANES), ir.Undefined)
    return _shuffled(builder, builder.insert_element(empty, number, INT32(0)), [0] * LANES)


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any, lanes: Lanes) -> Any:
    return value if kind == lanes else _repeated(builder, context.cast(builder, value, kind, lanes.dtype))


def _suffix(vector: Any) -> str:
    return f"v{LANES}{vector.element.intrinsic_name}"


def _access(builder: Any, pointer: Any, j: Any, n: Any, whole: Callable, partial: Callable) -> list[Any]:
    """Run ``whole(address)``, or ``partial(address, mask)`` at a loop's end. Masks are slow without AVX-512."""
    address, left, results = builder.gep(pointer, [j]), builder.sub(n, j), []
    with builder.if_else(builder.icmp_signed(">=", left, left.type(LANES)), likely=True) as (inside, end):
        with inside:
            results.append((whole(address), builder.block))
        with end:
            places = ir.Constant(ir.VectorType(INT32, LANES), list(range(LANES)))
            mask = builder.icmp_signed("<", places, _repeated(builder, builder.trunc(left, INT32)))
            results.append((partial(address, mask), builder.block))
    return results


def _load(builder: Any, element: Any, pointer: Any, j: Any, n: Any) -> Any:
    vector = ir.VectorType(element, LANES)

    def whole(address: Any) -> Any:
        return builder.load(builder.bitcast(address, vector.as_pointer()), align=1)

    def partial(address: Any, mask: Any) -> Any:
        arguments = builder.bitcast(address, vector.as_pointer()), INT32(1), mask, vector(None)
        return llvm_call(builder, f"llvm.masked.load.{_suffix(vector)}.p0", vector, *arguments)

    results, merged = _access(builder, pointer, j, n, whole, partial), builder.phi(vector)
    for value, block in results:
        merged.add_incoming(value, block)
    return merged


@intrinsic
def load(typing_context: Any, pointer: Any, j: Any, n: Any) -> Any:
    """The entries from ``j`` on, with zeros in place of those from ``n`` on, which are not touched."""

    def emit(context: Any, builder: Any, *values: Any) -> Any:
        return _load(builder, context.get_value_type(pointer.dtype), *values)

    return instruction(Lanes(pointer.dtype), (pointer, types.intp, types.intp), emit)


@intrinsic
def store(typing_context: Any, pointer: Any, j: Any, n: Any, lanes: Any) -> Any:
    """Write the entries from ``j`` on, but none from ``n`` on."""

    def emit(context: Any, builder: Any, base: Any, index: Any, stop: Any, value: Any) -> Any:
        kind = value.type.as_pointer()

        def partial(address: Any, mask: Any) -> None:
            arguments = value, builder.bitcast(address, kind), INT32(1), mask
            llvm_call(builder, f"llvm.masked.store.{_suffix(value.type)}.p0", ir.VoidType(), *arguments)

        _access(
            builder, base, index, stop, lambda to: builder.store(value, builder.bitcast(to, kind), 1), partial
        )
        return context.get_dummy_value()

    return instruction(types.none, (pointer, types.intp, types.intp, Lanes(pointer.dtype)), emit)


@intrinsic
def masked(typing_context: Any, lanes: Any, mask: Any) -> Any:
    """``lanes``, with zeros where the lanes of bytes ``mask`` are zero."""

    def emit(context: Any, builder: Any, value: Any, flags: Any) -> Any:
        return builder.select(builder.icmp_unsigned("!=", flags, flags.type(None)), value, value.type(None))

    return instruction(lanes, (lanes, mask), emit)


@intrinsic
def where_greater(typing_context: Any, left: Any, right: Any, yes: Any, no: Any) -> Any:
    """``yes`` where ``left > right``, and ``no`` elsewhere, also at a NaN."""
    kinds = left, right, yes, no

    def emit(context: Any, builder: Any, *values: Any) -> Any:
        lanes = [_as_lanes(context, builder, *each, left) for each in zip(values, kinds, strict=True)]
        return builder.select(builder.fcmp_ordered(">", *lanes[:2]), *lanes[2:])

    return instruction(left, kinds, emit)


@intrinsic
def root(typing_context: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, value: Any) -> Any:
        return llvm_call(builder, f"llvm.sqrt.{_suffix(value.type)}", value.type, value)

    return instruction(lanes, (lanes,), emit)


@intrinsic
def swapped(typing_context: Any, lanes: Any) -> Any:
    """The real and imaginary parts of each pair, exchanged."""
    order = [lane ^ 1 for lane in range(LANES)]
    return instruction(lanes, (lanes,), lambda context, builder, value: _shuffled(builder, value, order))


@intrinsic
def wide(typing_context: Any, lanes: Any) -> Any:
    """The same in float64, for sums."""
    vector = ir.VectorType(ir.DoubleType(), LANES)
    return instruction(Lanes(types.float64), (lanes,), lambda context, builder, x: builder.fpext(x, vector))


@intrinsic
def narrow(typing_context: Any, lanes: Any, like: Any) -> Any:
    """The same in the precision of other lanes."""
    return instruction(like, (lanes, like), lambda context, builder, x, other: builder.fptrunc(x, other.type))


@intrinsic
def power_of_two(typing_context: Any, lanes: Any) -> Any:
    """``2^k`` in float64, for whole numbers from -1022 to 1023."""

    def emit(context: Any, builder: Any, k: Any) -> Any:
        # Adding 2^52 leaves the exponent in the lowest bits.
        bits = builder.bitcast(builder.fadd(k, k.type(2.0**52 + 1023)), ir.VectorType(INT64, LANES))
        return builder.bitcast(builder.shl(bits, bits.type(52)), k.type)

    return instruction(lanes, (lanes,), emit)


@intrinsic
def rough_log(typing_context: Any, lanes: Any) -> Any:
    """The logarithm of positive float64, up to 0.06 too low, read from the leading bits."""

    def emit(context: Any, builder: Any, x: Any) -> Any:
        bits = builder.bitcast(x, ir.VectorType(INT64, LANES))
        leading = builder.trunc(builder.lshr(bits, bits.type(32)), ir.VectorType(INT32, LANES))
        exponent = builder.fsub(builder.sitofp(leading, x.type), x.type(1023.0 * 2**20))
        return builder.fmul(exponent, x.type(math.log(2) / 2**20))

    return instruction(lanes, (lanes,), emit)


@intrinsic
def wide_zeros(typing_context: Any) -> Any:
    zeros = ir.VectorType(ir.DoubleType(), LANES)(None)
    return instruction(Lanes(types.float64), (), lambda context, builder: zeros)


@intrinsic
def filled(typing_context: Any, like: Any, number: Any) -> Any:
    """``number`` in every lane, in the precision of a pointer's entries."""
    lanes = Lanes(like.dtype)
    return instruction(
        lanes, (like, number), lambda context, builder, _, x: _as_lanes(context, builder, x, number, lanes)
    )


@intrinsic
def total(typing_context: Any, lanes: Any) -> Any:
    """The sum of the lanes, in the same order on every processor."""

    def emit(context: Any, builder: Any, value: Any) -> Any:
        for apart in (4, 2, 1):
            value = builder.fadd(value, _shuffled(builder, value, [lane ^ apart for lane in range(LANES)]))
        return builder.extract_element(value, INT32(0))

    return instruction(lanes.dtype, (lanes,), emit)


def _teach(name: str, *operators: Any) -> None:
    """Make Python's ``operators`` on `Lanes` emit the LLVM instruction of that name."""

    def typer(context: Any) -> Any:
        def result(left: Any, right: Any) -> Any:
            lanes = left if isinstance(left, Lanes) else right
            alike = all(each == lanes or isinstance(each, types.Number) for each in (left, right))
            return lanes if alike and isinstance(lanes, Lanes) else None

        return result

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        operands = [_as_lanes(context, builder, *each, signature.return_type) for each in pairs]
        return getattr(builder, name)(*operands, flags=("contract",))

    for each in operators:
        type_callable(each)(typer)
        for kinds in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
            lower_builtin(each, *kinds)(emit)


_teach("fadd", operator.add, operator.iadd)
_teach("fsub", operator.sub, operator.isub)
_teach("fmul", operator.mul, operator.imul)
_teach("fdiv", operator.truediv)
