"""Keep a node's three components in the first three of four `lanes`, for compiled loops.

The compiler does not find that form for 3 x 3 blocks by itself. The last lane means nothing.
Arrays must be C-contiguous, and are indexed as if they were flat. No index is checked.
"""

import functools
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from probfe_plugins.skfem.lanes import _LANES, _VECTOR, _entry_address, _shuffle


def _is_contiguous(array: Any) -> bool:
    return isinstance(array, types.Array) and array.layout == "C"


def _load_lanes(context: Any, builder: Any, signature: Any, arguments: Any, count: int) -> Any:
    number = signature.args[0].dtype
    vector = ir.VectorType(context.get_value_type(number), count)
    address = builder.bitcast(
        _entry_address(context, builder, signature, arguments), vector.as_pointer()
    )
    value = builder.load(address, align=number.bitwidth // 8)
    if count == 3:
        value = _shuffle(builder, value, vector(None), [0, 1, 2, 3])
    return value if number == types.float64 else builder.fpext(value, _VECTOR)


@intrinsic
def load(typing_context: Any, array: Any, index: Any) -> Any:
    """Return three consecutive entries of an array."""
    if not _is_contiguous(array):
        return None
    return _LANES(array, index), functools.partial(_load_lanes, count=3)


@intrinsic
def load_ahead(typing_context: Any, array: Any, index: Any) -> Any:
    """Do the same as `load` but faster, where the array has a further entry after the three."""
    if not _is_contiguous(array):
        return None
    return _LANES(array, index), functools.partial(_load_lanes, count=4)


@intrinsic
def store(typing_context: Any, array: Any, index: Any, value: Any) -> Any:
    """Write three consecutive entries of an array of double precision."""
    if not _is_contiguous(array) or array.dtype != types.float64:
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        three = _shuffle(builder, arguments[2], arguments[2], [0, 1, 2])
        address = _entry_address(context, builder, signature, arguments)
        builder.store(three, builder.bitcast(address, three.type.as_pointer()), align=8)

    return types.void(array, index, value), generate


@intrinsic
def spread(typing_context: Any, value: Any) -> Any:
    """Return three values, each with one of the three components in every lane."""
    result = types.UniTuple(_LANES, 3)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        parts = [_shuffle(builder, arguments[0], arguments[0], [lane] * 4) for lane in range(3)]
        return context.make_tuple(builder, result, parts)

    return result(value), generate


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

    return _LANES(first, second, third), generate
