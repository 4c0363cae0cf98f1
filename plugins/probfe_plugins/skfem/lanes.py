"""Give compiled code a type that holds four numbers, on which the processor works at once.

A kernel that keeps one element in each of the four lanes is written like one for a single element,
since lanes have the arithmetic of numbers and mix with them. The compiler cannot find this form by
itself, because the elements' nodes lie scattered in memory. LLVM turns each operation into the
vector instructions that the processor has, or into plain ones.

The functions here can be called from compiled code only. They check no index.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

#: The number of lanes. Four numbers of double precision fill an AVX register.
WIDTH = 4

#: In annotations, a value with a number in each lane.
Lanes = Any

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDEX = ir.IntType(32)
_FLAGS = ("contract",)  # a product and a sum may be fused
_Signature = tuple[Any, Callable[..., Any]] | None


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _shuffle(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_INDEX, len(picks))(picks))


def _to_vector(context: Any, builder: Any, value: Any, numba_type: Any) -> Any:
    """Return lanes as they are, and a number in every lane."""
    if numba_type == _LANES:
        return value
    number = context.cast(builder, value, numba_type, types.float64)
    vector = builder.insert_element(_VECTOR(ir.Undefined), number, _INDEX(0))
    return _shuffle(builder, vector, vector, [0] * WIDTH)


def _define_operator(function: Callable[..., Any], instruction: str) -> None:
    """Define an arithmetic operator between lanes, and between lanes and a number."""

    @type_callable(function)
    def infer(_: Any) -> Callable[..., Any]:
        def result_type(left: Any, right: Any) -> Any:
            are_known = all(isinstance(t, _LanesType | types.Number) for t in (left, right))
            return _LANES if are_known and _LANES in (left, right) else None

        return result_type

    @lower_builtin(function, _LanesType, _LanesType)
    @lower_builtin(function, _LanesType, types.Number)
    @lower_builtin(function, types.Number, _LanesType)
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        operands = [_to_vector(context, builder, *pair) for pair in pairs]
        return getattr(builder, instruction)(*operands, flags=_FLAGS)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


def _is_buffer(numba_type: Any, dtype: Any = types.float64) -> bool:
    is_array = isinstance(numba_type, types.Array)
    return is_array and numba_type.layout == "C" and numba_type.dtype == dtype


def _entry_address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Return the address of an entry, from a call's first arguments: an array and an offset."""
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    offset = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.gep(data, [offset])


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Return the address of the four numbers that start at that entry."""
    address = _entry_address(context, builder, signature, values)
    return builder.bitcast(address, _VECTOR.as_pointer())


@intrinsic
def load(_: Any, array: Any, offset: Any) -> _Signature:
    """Return four successive numbers of a contiguous array, from a flat offset."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=8)

    def generate_from_single(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer_type = ir.VectorType(ir.FloatType(), WIDTH).as_pointer()
        address = builder.bitcast(_address(context, builder, signature, values), pointer_type)
        return builder.fpext(builder.load(address, align=4), _VECTOR)

    if _is_buffer(array, types.float32):
        return _LANES(array, offset), generate_from_single
    return (_LANES(array, offset), generate) if _is_buffer(array) else None


@intrinsic
def store(_: Any, array: Any, offset: Any, value: Any) -> _Signature:
    """Write lanes to four successive numbers of a contiguous array, from a flat offset."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature, values), align=8)
        return context.get_dummy_value()

    is_valid = _is_buffer(array) and array.mutable
    return (types.none(array, offset, _LANES), generate) if is_valid else None


@intrinsic
def pack(_: Any, first: Any, second: Any, third: Any, fourth: Any) -> _Signature:
    """Return lanes that hold four numbers."""

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        vector = _VECTOR(ir.Undefined)
        for index, value in enumerate(values):
            vector = builder.insert_element(vector, value, _INDEX(index))
        return vector

    return _LANES(*[types.float64] * WIDTH), generate


@intrinsic
def lane(_: Any, value: Any, index: Any) -> _Signature:
    """Return the number in one lane."""

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.extract_element(*values)

    return types.float64(_LANES, types.int32), generate


@intrinsic
def transpose(_: Any, first: Any, second: Any, third: Any, fourth: Any) -> _Signature:
    """Return the four columns of the matrix that has these four rows."""

    def generate(context: Any, builder: Any, signature: Any, rows: Any) -> Any:
        even = [_shuffle(builder, a, b, [0, 4, 2, 6]) for a, b in (rows[:2], rows[2:])]
        odd = [_shuffle(builder, a, b, [1, 5, 3, 7]) for a, b in (rows[:2], rows[2:])]
        columns = [
            _shuffle(builder, pair[0], pair[1], picks)
            for picks in ([0, 1, 4, 5], [2, 3, 6, 7])
            for pair in (even, odd)
        ]
        return context.make_tuple(builder, signature.return_type, columns)

    return types.UniTuple(_LANES, WIDTH)(*[_LANES] * WIDTH), generate


@intrinsic
def where_above(_: Any, left: Any, right: Any, if_true: Any, if_false: Any) -> _Signature:
    """Choose in each lane by whether `left` is above `right`, which it is not if either is NaN."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        operands = [_to_vector(context, builder, *pair) for pair in pairs]
        return builder.select(builder.fcmp_ordered(">", *operands[:2]), *operands[2:])

    return _LANES(left, right, if_true, if_false), generate


@intrinsic
def sqrt(_: Any, value: Any) -> _Signature:
    """Return the square root of each lane."""

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        function_type = ir.FunctionType(_VECTOR, [_VECTOR])
        name = f"llvm.sqrt.v{WIDTH}f64"
        function = cgutils.get_or_insert_function(builder.module, function_type, name)
        return builder.call(function, values)

    return _LANES(_LANES), generate


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> _Signature:
    """Ask the processor to bring an entry of a contiguous array, by flat offset, into its cache."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, values), cgutils.voidptr_t)
        function_type = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[_INDEX] * 3])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], function_type)
        # The three numbers stand for reading, for the nearest cache, and for data.
        builder.call(function, [address, _INDEX(0), _INDEX(3), _INDEX(1)])
        return context.get_dummy_value()

    is_contiguous = isinstance(array, types.Array) and array.layout == "C"
    return (types.none(array, offset), generate) if is_contiguous else None
