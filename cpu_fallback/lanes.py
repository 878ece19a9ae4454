"""A vector of eight doubles for Numba, which LLVM maps to the SIMD registers of any CPU.

Numba's own vectoriser does not keep a tile of accumulators in registers; with this type the kernel does.
Offsets count doubles from the start of a contiguous array, also of a complex one. Nothing is bounds-checked.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

LANES = 8

_DOUBLE, _INT32 = ir.DoubleType(), ir.IntType(32)
_VECTOR = ir.VectorType(_DOUBLE, LANES)
_ZERO = ir.Constant(_VECTOR, [0.0] * LANES)


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="gpufrac_lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_LANES_TYPE = _LanesType()


def _operation(result: Any) -> Callable[[Callable[..., Any]], Any]:
    """Turn `emit(builder, *values)` into a Numba function. An array arrives as a pointer to doubles."""

    def decorate(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            lowered = []
            for kind, value in zip(signature.args[0], cgutils.unpack_tuple(builder, values[0]), strict=True):
                if isinstance(kind, types.Array):
                    value = builder.bitcast(
                        context.make_array(kind)(context, builder, value).data, _DOUBLE.as_pointer()
                    )
                lowered.append(value)
            output = emit(builder, *lowered)
            return context.get_dummy_value() if result is types.none else output

        def infer(typing_context: Any, *arguments: Any) -> Any:
            return result(types.StarArgTuple.from_types(arguments)), generate

        infer.__name__ = emit.__name__
        return intrinsic(infer)

    return decorate


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INT32, LANES), order))


def _address(builder: Any, array: Any, offset: Any) -> Any:
    return builder.bitcast(builder.gep(array, [offset], inbounds=True), _VECTOR.as_pointer())


@_operation(_LANES_TYPE)
def zeros(builder: Any) -> Any:
    return _ZERO


@_operation(_LANES_TYPE)
def load(builder: Any, array: Any, offset: Any) -> Any:
    return builder.load(_address(builder, array, offset), align=8)


@_operation(types.none)
def store(builder: Any, array: Any, offset: Any, vector: Any) -> None:
    builder.store(vector, _address(builder, array, offset), align=8)


@_operation(types.none)
def prefetch(builder: Any, array: Any, offset: Any) -> None:
    """Ask for a cache line. The address need not be valid."""
    address = builder.bitcast(builder.gep(array, [offset]), cgutils.voidptr_t)
    signature = ir.FunctionType(ir.VoidType(), [address.type, _INT32, _INT32, _INT32])
    function = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
    builder.call(function, [address, _INT32(0), _INT32(2), _INT32(1)])


@_operation(types.float64)
def peek(builder: Any, array: Any, offset: Any) -> Any:
    return builder.load(builder.gep(array, [offset], inbounds=True))


@_operation(types.none)
def poke(builder: Any, array: Any, offset: Any, value: Any) -> None:
    builder.store(value, builder.gep(array, [offset], inbounds=True))


@_operation(_LANES_TYPE)
def splat(builder: Any, array: Any, offset: Any) -> Any:
    value = builder.load(builder.gep(array, [offset], inbounds=True))
    return _shuffle(builder, builder.insert_element(_ZERO, value, _INT32(0)), [0] * LANES)


@_operation(_LANES_TYPE)
def add(builder: Any, left: Any, right: Any) -> Any:
    return builder.fadd(left, right)


@_operation(_LANES_TYPE)
def mul(builder: Any, left: Any, right: Any) -> Any:
    return builder.fmul(left, right)


@_operation(_LANES_TYPE)
def fma(builder: Any, left: Any, right: Any, addend: Any) -> Any:
    signature = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.fmuladd.v{LANES}f64")
    return builder.call(function, [left, right, addend])


@_operation(types.float64)
def across(builder: Any, vector: Any) -> Any:
    """The sum of the lanes."""
    for distance in (4, 2, 1):
        vector = builder.fadd(vector, _shuffle(builder, vector, [lane ^ distance for lane in range(LANES)]))
    return builder.extract_element(vector, _INT32(0))


@_operation(_LANES_TYPE)
def times_i(builder: Any, vector: Any) -> Any:
    """Multiply four interleaved complex numbers by i."""
    swapped = _shuffle(builder, vector, [lane ^ 1 for lane in range(LANES)])
    return builder.fmul(swapped, ir.Constant(_VECTOR, [-1.0, 1.0] * (LANES // 2)))


@intrinsic  # type: ignore[untyped-decorator]
def parts(typing_context: Any, array: Any) -> Any:
    """Doubles in one element of the array, known at compile time."""
    count = array.dtype.bitwidth // 64
    return types.int64(array), lambda context, *_: context.get_constant(types.int64, count)
