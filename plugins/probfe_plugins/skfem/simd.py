"""Keep a node's three components in one vector register, for loops that numba compiles.

A processor multiplies and adds four numbers in one instruction (SIMD: single instruction, multiple
data). The compiler does not find that form for 3 x 3 blocks by itself, so these functions spell it
out. They are written for LLVM, which translates them for any processor, and can be called from
compiled code only.

A `Triple` has four lanes in double precision, of which the last means nothing. Arrays must be
C-contiguous, and are indexed as if they were flat. No index is checked.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

#: The annotation of a vector register.
Triple = Any

_LANES = ir.VectorType(ir.DoubleType(), 4)
_INT = ir.IntType(32)


class _TripleType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="probfe.Triple")


_TRIPLE = _TripleType()


@register_model(_TripleType)
class _TripleModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _LANES)


def _is_contiguous(array: Any) -> bool:
    return isinstance(array, types.Array) and array.layout == "C"


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Return the address of the entry that the first two arguments, array and index, select."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.gep(array.data, [index])


def _shuffle(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_INT, len(lanes))(lanes))


def _load_lanes(context: Any, builder: Any, signature: Any, arguments: Any, count: int) -> Any:
    number = signature.args[0].dtype
    vector = ir.VectorType(context.get_value_type(number), count)
    address = builder.bitcast(_address(context, builder, signature, arguments), vector.as_pointer())
    value = builder.load(address, align=number.bitwidth // 8)
    if count == 3:
        value = _shuffle(builder, value, vector(None), [0, 1, 2, 3])
    return value if number == types.float64 else builder.fpext(value, _LANES)


@intrinsic
def load(typing_context: Any, array: Any, index: Any) -> Any:
    """Return three consecutive entries of an array."""
    if not _is_contiguous(array):
        return None
    return _TRIPLE(array, index), lambda *call: _load_lanes(*call, 3)


@intrinsic
def load_ahead(typing_context: Any, array: Any, index: Any) -> Any:
    """Do the same as `load` but faster, where the array has a further entry after the three."""
    if not _is_contiguous(array):
        return None
    return _TRIPLE(array, index), lambda *call: _load_lanes(*call, 4)


@intrinsic
def store(typing_context: Any, array: Any, index: Any, value: Any) -> Any:
    """Write three consecutive entries of an array of double precision."""
    if not _is_contiguous(array) or array.dtype != types.float64:
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        three = _shuffle(builder, arguments[2], arguments[2], [0, 1, 2])
        address = _address(context, builder, signature, arguments)
        builder.store(three, builder.bitcast(address, three.type.as_pointer()), align=8)

    return types.void(array, index, value), generate


@intrinsic
def prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    """Ask for an entry to be brought into the cache. The index may be outside the array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for_reading, keep_in_all_caches, is_data = _INT(0), _INT(3), _INT(1)
        address = builder.bitcast(address, cgutils.voidptr_t)
        builder.call(function, [address, for_reading, keep_in_all_caches, is_data])

    return types.void(array, index), generate


@intrinsic
def repeat(typing_context: Any, number: Any) -> Any:
    """Return a number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = context.cast(builder, arguments[0], signature.args[0], types.float64)
        first = builder.insert_element(_LANES(None), value, _INT(0))
        return _shuffle(builder, first, first, [0, 0, 0, 0])

    return _TRIPLE(number), generate


@intrinsic
def spread(typing_context: Any, value: Any) -> Any:
    """Return three registers, each with one of the three components in every lane."""
    result = types.UniTuple(_TRIPLE, 3)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        parts = [_shuffle(builder, arguments[0], arguments[0], [lane] * 4) for lane in range(3)]
        return context.make_tuple(builder, result, parts)

    return result(value), generate


@intrinsic
def add(typing_context: Any, first: Any, second: Any) -> Any:
    """Return first + second."""
    return _TRIPLE(first, second), lambda _, builder, __, values: builder.fadd(*values)


@intrinsic
def subtract(typing_context: Any, first: Any, second: Any) -> Any:
    """Return first - second."""
    return _TRIPLE(first, second), lambda _, builder, __, values: builder.fsub(*values)


@intrinsic
def multiply_add(typing_context: Any, first: Any, second: Any, addend: Any) -> Any:
    """Return first * second + addend, lane by lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        product = builder.fmul(arguments[0], arguments[1], flags=["contract"])
        return builder.fadd(product, arguments[2], flags=["contract"])

    return _TRIPLE(first, second, addend), generate


@intrinsic
def sums(typing_context: Any, first: Any, second: Any, third: Any) -> Any:
    """Return the sums of the three components of each argument, as the components of one."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b, c = arguments
        even = _shuffle(builder, a, b, [0, 4, 2, 6])
        odd = _shuffle(builder, a, b, [1, 5, 3, 7])
        columns = [
            _shuffle(builder, even, c, [0, 1, 4, 4]),
            _shuffle(builder, odd, c, [0, 1, 5, 5]),
            _shuffle(builder, even, c, [2, 3, 6, 6]),
        ]
        return builder.fadd(builder.fadd(columns[0], columns[1]), columns[2])

    return _TRIPLE(first, second, third), generate
