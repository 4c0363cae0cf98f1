"""Bound an expression whose names are known only to lie in intervals (interval arithmetic).

The bounds are exact if each uncertain name occurs once. Otherwise they may be too wide.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from probfe.core.typing import Array
from probfe.limit_states.expressions import FUNCTIONS, Expression


class Interval(NamedTuple):
    """The least and the greatest possible values."""

    low: Array
    high: Array


def bound(expression: Expression, values: Mapping[str, Any]) -> Interval:
    """Return the bounds of an expression. Each value is a number, an array or an `Interval`."""
    return _as_interval(expression.evaluate_with(values, _apply))


def _as_interval(value: Any) -> Interval:
    return value if isinstance(value, Interval) else Interval(value, value)


def _apply(function: Callable[..., Array], operands: list[Any]) -> Any:
    if not any(isinstance(operand, Interval) for operand in operands):
        return function(*operands)
    intervals = [_as_interval(operand) for operand in operands]
    if function in _RULES:
        return _RULES[function](*intervals)
    if function in _INCREASING:
        return _increasing(function, *intervals)
    return _at_corners(function, *intervals)


def _increasing(function: Callable[..., Array], *intervals: Interval) -> Interval:
    """Bound a function that never falls when one of its arguments rises."""
    lows, highs = zip(*intervals, strict=True)
    return Interval(function(*lows), function(*highs))


def _at_corners(function: Callable[..., Array], *intervals: Interval) -> Interval:
    """Bound a function that is monotonic in each argument, either way."""
    corners: list[tuple[Array, ...]] = [()]
    for low, high in intervals:
        ends = (low,) if low is high else (low, high)
        corners = [(*corner, end) for corner in corners for end in ends]
    results = [function(*corner) for corner in corners]
    return Interval(functools.reduce(np.fmin, results), functools.reduce(np.fmax, results))


def _within(function: Callable[..., Array], least: float, most: float) -> Callable[..., Interval]:
    """Build the rule of a monotonic function that is defined only between two limits."""
    return lambda x: _at_corners(function, Interval(*(np.clip(end, least, most) for end in x)))


def _absolute(x: Interval) -> Interval:
    return Interval(np.maximum(np.maximum(x.low, -x.high), 0), np.maximum(-x.low, x.high))


def _unbounded_where(has_pole: Array, x: Interval) -> Interval:
    return Interval(np.where(has_pole, -np.inf, x.low), np.where(has_pole, np.inf, x.high))


def _divide(x: Interval, y: Interval) -> Interval:
    return _unbounded_where((y.low < 0) & (y.high > 0), _at_corners(np.divide, x, y))


def _power(x: Interval, exponent: Interval) -> Interval:
    """Bound a power, which is monotonic on either side of a base of zero."""
    ends = _at_corners(np.power, x, exponent)
    nearest_zero = np.clip(0.0, x.low, x.high)
    middle = _at_corners(np.power, _as_interval(nearest_zero), exponent)
    return Interval(np.fmin(ends.low, middle.low), np.fmax(ends.high, middle.high))


def _contains(x: Interval, phase: float, period: float) -> Array:
    """Return whether an interval holds the phase, or a value whole periods away from it."""
    return np.floor((x.high - phase) / period) >= np.ceil((x.low - phase) / period)


def _wave(function: Callable[..., Array], crest: float, x: Interval) -> Interval:
    """Bound a sine or a cosine, which is 1 at `crest`."""
    low, high = _at_corners(function, x)
    low = np.where(_contains(x, crest + math.pi, math.tau), -1.0, low)
    return Interval(low, np.where(_contains(x, crest, math.tau), 1.0, high))


def _range(x: Interval) -> Interval:
    greatest = _increasing(FUNCTIONS["max"][0], x)
    least = _increasing(FUNCTIONS["min"][0], x)
    return Interval(np.maximum(greatest.low - least.high, 0), greatest.high - least.low)


def _where(condition: Interval, if_true: Interval, if_false: Interval) -> Interval:
    """Bound a choice. If the condition may go either way, so may the value."""
    choose = FUNCTIONS["where"][0]
    lows = [choose(end, if_true.low, if_false.low) for end in condition]
    highs = [choose(end, if_true.high, if_false.high) for end in condition]
    return Interval(np.fmin(*lows), np.fmax(*highs))


_INCREASING = {np.add} | {
    FUNCTIONS[name][0] for name in ("min", "max", "minimum", "maximum", "mean")
}

#: The rules of the functions that `_at_corners` would not bound, or only slowly.
_RULES: dict[Callable[..., Array], Callable[..., Interval]] = {
    np.subtract: lambda x, y: Interval(x.low - y.high, x.high - y.low),
    np.divide: _divide,
    np.power: _power,
    np.abs: _absolute,
    np.cosh: lambda x: _increasing(np.cosh, _absolute(x)),
    np.hypot: lambda x, y: _increasing(np.hypot, _absolute(x), _absolute(y)),
    np.sin: functools.partial(_wave, np.sin, math.pi / 2),
    np.cos: functools.partial(_wave, np.cos, 0.0),
    np.tan: lambda x: _unbounded_where(_contains(x, math.pi / 2, math.pi), _at_corners(np.tan, x)),
    **{function: _within(function, 0, math.inf) for function in (np.sqrt, np.log, np.log10)},
    **{function: _within(function, -1, 1) for function in (np.arcsin, np.arccos)},
    FUNCTIONS["range"][0]: _range,
    FUNCTIONS["where"][0]: _where,
}
