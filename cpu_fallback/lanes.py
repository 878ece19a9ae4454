"""A vector of doubles for Numba, which LLVM maps to the SIMD registers of any CPU.

Numba's own vectoriser does not keep a tile of accumulators in registers; with this type the kernel does.
Offsets count doubles from the start of a contiguous array, also of a complex one. Nothing is bounds-checked.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.extending import intrinsic, models, register_model

# A vector fills two registers, so that one broadcast feeds two FMAs, and a tile of vectors fills half of them all.
# Numba keys its cache by the same features.
_FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
LANES, TILE = (16, 8) if "+avx512f" in _FEATURES else (8, 4)

_CACHE_LINE = 8  # doubles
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
_TILE_TYPE = types.UniTuple(_LANES_TYPE, TILE)


def _operation(result: Any) -> Callable[[Callable[..., Any]], Any]:
    """Turn `emit(builder, *values)` into a Numba function. An array arrives as a pointer to doubles."""

    def decorate(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            lowered = []
            for kind, value in zip(signature.args[0], cgutils.unpack_tuple(builder, values[0]), strict=True):
                if isinstance(kind, types.Array):
                    data = context.make_array(kind)(context, builder, value).data
                    value = builder.bitcast(data, _DOUBLE.as_pointer())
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


def _load(builder: Any, array: Any, offset: Any) -> Any:
    return builder.load(_address(builder, array, offset), align=8)


def _splat(builder: Any, array: Any, offset: Any) -> Any:
    value = builder.load(builder.gep(array, [offset], inbounds=True))
    return _shuffle(builder, builder.insert_element(_ZERO, value, _INT32(0)), [0] * LANES)


def _fma(builder: Any, left: Any, right: Any, addend: Any) -> Any:
    signature = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.fmuladd.v{LANES}f64")
    return builder.call(function, [left, right, addend])


def _offsets(builder: Any, first: Any, stride: int) -> list[Any]:
    return [builder.add(first, first.type(i * stride)) for i in range(TILE)]


@_operation(_LANES_TYPE)
def zeros(builder: Any) -> Any:
    return _ZERO


@_operation(types.none)
def store(builder: Any, array: Any, offset: Any, vector: Any) -> None:
    builder.store(vector, _address(builder, array, offset), align=8)


@_operation(types.none)
def prefetch(builder: Any, array: Any, offset: Any) -> None:
    """Ask for the cache lines of a vector. The address need not be valid."""
    signature = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT32, _INT32, _INT32])
    function = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
    for line in range(0, LANES, _CACHE_LINE):
        address = builder.bitcast(builder.gep(array, [builder.add(offset, offset.type(line))]), cgutils.voidptr_t)
        builder.call(function, [address, _INT32(0), _INT32(2), _INT32(1)])


@_operation(types.float64)
def peek(builder: Any, array: Any, offset: Any) -> Any:
    return builder.load(builder.gep(array, [offset], inbounds=True))


@_operation(types.none)
def poke(builder: Any, array: Any, offset: Any, value: Any) -> None:
    builder.store(value, builder.gep(array, [offset], inbounds=True))


load, splat, fma = _operation(_LANES_TYPE)(_load), _operation(_LANES_TYPE)(_splat), _operation(_LANES_TYPE)(_fma)


@_operation(_LANES_TYPE)
def add(builder: Any, left: Any, right: Any) -> Any:
    return builder.fadd(left, right)


@_operation(_LANES_TYPE)
def mul(builder: Any, left: Any, right: Any) -> Any:
    return builder.fmul(left, right)


@_operation(_TILE_TYPE)
def zero_tile(builder: Any) -> Any:
    return cgutils.pack_array(builder, [_ZERO] * TILE)


@_operation(_TILE_TYPE)
def scaled_tile(builder: Any, array: Any, factors: Any, vectors: Any) -> Any:
    """TILE consecutive vectors of the array, each times one of its TILE consecutive numbers."""
    pairs = zip(_offsets(builder, factors, 1), _offsets(builder, vectors, LANES), strict=True)
    products = [builder.fmul(_splat(builder, array, factor), _load(builder, array, vector)) for factor, vector in pairs]
    return cgutils.pack_array(builder, products)


@_operation(_TILE_TYPE)
def fma_tile(builder: Any, array: Any, factors: Any, vector: Any, tile: Any) -> Any:
    """tile[i] + array[factors + i] · vector"""
    pairs = zip(_offsets(builder, factors, 1), cgutils.unpack_tuple(builder, tile), strict=True)
    sums = [_fma(builder, _splat(builder, array, factor), vector, addend) for factor, addend in pairs]
    return cgutils.pack_array(builder, sums)


@_operation(types.none)
def store_tile(builder: Any, array: Any, offset: Any, tile: Any) -> None:
    for at, vector in zip(_offsets(builder, offset, LANES), cgutils.unpack_tuple(builder, tile), strict=True):
        builder.store(vector, _address(builder, array, at), align=8)


@_operation(types.float64)
def across(builder: Any, vector: Any) -> Any:
    """The sum of the lanes."""
    for distance in (power for power in (8, 4, 2, 1) if power < LANES):
        vector = builder.fadd(vector, _shuffle(builder, vector, [lane ^ distance for lane in range(LANES)]))
    return builder.extract_element(vector, _INT32(0))


@_operation(_LANES_TYPE)
def times_i(builder: Any, vector: Any) -> Any:
    """Multiply interleaved complex numbers by i."""
    swapped = _shuffle(builder, vector, [lane ^ 1 for lane in range(LANES)])
    return builder.fmul(swapped, ir.Constant(_VECTOR, [-1.0, 1.0] * (LANES // 2)))


@intrinsic  # type: ignore[untyped-decorator]
def parts(typing_context: Any, array: Any) -> Any:
    """Doubles in one element of the array, known at compile time."""
    count = array.dtype.bitwidth // 64
    return types.int64(array), lambda context, *_: context.get_constant(types.int64, count)
