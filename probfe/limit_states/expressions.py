"""Parse and evaluate arithmetic expressions over variables and outputs.

The text is never run as code. Python's parser turns it into a syntax tree, each node of which is
checked against the allowed operators and functions. The tree is then flattened into steps in
postfix order, which a stack machine evaluates on NumPy arrays.
"""

import ast
import functools
import keyword
import math
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from probfe.core.errors import InputError
from probfe.core.names import quoting_advice
from probfe.core.typing import Array
from probfe.core.validation import number, suggest_names

MAX_LENGTH = 50_000  # characters; it bounds the parser's time and memory
CONSTANTS = {"pi": math.pi}
_DASHES = str.maketrans("\u2212\u2013", "--")  # as a word processor writes a minus
_QUOTED_NAME = re.compile(r"`([^`]+)`")


def _extreme(pairwise: np.ufunc) -> Callable[..., Array]:
    """Build min() or max(), which acts along one curve, or across several arguments."""

    def extreme(*values: Array) -> Array:
        if len(values) == 1:
            return pairwise.reduce(np.atleast_2d(values[0]), axis=1, keepdims=True)
        return functools.reduce(pairwise, values)

    return extreme


def _comparison(compare: np.ufunc) -> Callable[..., Array]:
    """Build a comparison that keeps NaN. As False, NaN would let where() hide a failed run."""
    return lambda left, right: np.where(np.isnan(left + right), np.nan, compare(left, right))


def _where(condition: Array, if_true: Array, if_false: Array) -> Array:
    """Choose between two values by a condition, or return NaN where the condition is NaN."""
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, if_true, if_false))


_UNARY = ["abs", "sqrt", "exp", "log", "log10", "sin", "cos", "tan", "asin", "acos", "atan"]
_UNARY += ["arcsin", "arccos", "arctan", "sinh", "cosh", "tanh", "radians", "degrees"]

#: For each name: the function, and the fewest and the most arguments that it takes.
FUNCTIONS: dict[str, tuple[Callable[..., Array], int, float]] = {
    **{name: (getattr(np, name), 1, 1) for name in _UNARY},
    **{name: (getattr(np, name), 2, 2) for name in ("atan2", "arctan2", "hypot")},
    "min": (_extreme(np.minimum), 1, math.inf),
    "max": (_extreme(np.maximum), 1, math.inf),
    "minimum": (_extreme(np.minimum), 2, math.inf),
    "maximum": (_extreme(np.maximum), 2, math.inf),
    "range": (lambda curve: np.ptp(np.atleast_2d(curve), axis=1, keepdims=True), 1, 1),
    "mean": (lambda curve: np.atleast_2d(curve).mean(axis=1, keepdims=True), 1, 1),
    "where": (_where, 3, 3),
}
_OPERATORS: dict[type, Callable[..., Array]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_COMPARISONS = {
    ast.Lt: _comparison(np.less),
    ast.LtE: _comparison(np.less_equal),
    ast.Gt: _comparison(np.greater),
    ast.GtE: _comparison(np.greater_equal),
}

# A step is a name, a number, or a function with the count of values that it takes off the stack.
_Step = str | float | tuple[Callable[..., Array], int]


@dataclass(frozen=True)
class Expression:
    """A parsed expression. Its values are arrays of shape (runs, 1), or (runs, k) for a curve."""

    text: str
    steps: tuple[_Step, ...] = field(repr=False, compare=False)

    @property
    def names(self) -> list[str]:
        """The names that the expression uses, each given once, in the order of first use."""
        return list(dict.fromkeys(step for step in self.steps if isinstance(step, str)))

    @property
    def keeps_units(self) -> bool:
        """Whether the result has the unit of its values, as a sum, difference or extreme has."""
        preserving = {FUNCTIONS[name][0] for name in ("abs", "min", "max", "range", "mean")}
        preserving |= {np.add, np.subtract, np.negative}
        return all(step[0] in preserving for step in self.steps if isinstance(step, tuple))

    @property
    def has_kinks(self) -> bool:
        """Whether it has a function that chooses between values, as max() and where() do."""
        names = ("abs", "min", "max", "minimum", "maximum", "range", "where")
        choosing = {FUNCTIONS[name][0] for name in names}
        return any(step[0] in choosing for step in self.steps if isinstance(step, tuple))

    def __call__(self, values: Mapping[str, Any]) -> Array:
        """Evaluate the expression, given a value for each of its names."""
        result = self.evaluate_with(values, lambda function, operands: function(*operands))
        return np.asarray(result, dtype=float)

    def evaluate_with(
        self, values: Mapping[str, Any], apply: Callable[[Callable[..., Array], list[Any]], Any]
    ) -> Any:
        """Evaluate the expression, with `apply(function, operands)` in place of each call."""
        stack: list[Any] = []
        with np.errstate(all="ignore"):  # the caller refuses what is not finite, with the point
            for step in self.steps:
                if isinstance(step, str):
                    stack.append(values[step] if step in values else CONSTANTS[step])
                elif isinstance(step, float):
                    stack.append(step)
                else:
                    function, count = step
                    stack[-count:] = [apply(function, stack[-count:])]
        return stack[0]

    def with_reductions(self, reductions: Mapping[str, str]) -> "Expression":
        """Return the expression in which each of some names is put under "max" or "min"."""
        steps: list[_Step] = []
        for step in self.steps:
            steps.append(step)
            if isinstance(step, str) and step in reductions:
                steps.append((FUNCTIONS[reductions[step]][0], 1))
        return Expression(self.text, tuple(steps))

    def reduced_curves(self, values: Mapping[str, Any]) -> list[tuple[str, Array]]:
        """Return each curve that max(), min(), range() or mean() reduces, after that name."""
        names = {FUNCTIONS[name][0]: name for name in ("max", "min", "range", "mean")}
        curves = []

        def apply(function: Callable[..., Array], operands: list[Any]) -> Array:
            if function in names and len(operands) == 1:
                curves.append((names[function], np.atleast_2d(operands[0])))
            return function(*operands)

        self.evaluate_with(values, apply)
        return [(name, curve) for name, curve in curves if curve.shape[1] > 1]


def name_expression(name: str) -> Expression:
    """Return the expression that consists of one name, which need not be an identifier."""
    return Expression(name, (name,))


def parse(text: str, known: Iterable[str] = ()) -> Expression:
    """Check `text`, and turn it into steps for a stack machine.

    A name that is no Python identifier stands between backticks. `known` has the names that the
    text may use, so that an error can point out one that lacks them.
    """
    try:
        return _parse(text)
    except InputError as error:
        advice = quoting_advice(text, known) if isinstance(text, str) else ""
        if advice:
            raise InputError(f"{error} {advice}") from None
        raise


def _parse(text: str) -> Expression:
    if not isinstance(text, str) or not text.strip():
        raise InputError(f'An expression is text such as "Sf - peak_stress", not {text!r}.')
    if len(text) > MAX_LENGTH:
        raise InputError(f"The expression has over {MAX_LENGTH} characters. Make it a function.")
    source = _normalize(text)
    return Expression(source, _postfix_steps(_syntax_tree(source), source.encode()))


def _normalize(text: str) -> str:
    """Return the text with plain minus signs and single blanks, except inside quoted names."""
    parts = _QUOTED_NAME.split(text.strip())
    parts[::2] = [re.sub(r"\s+", " ", part.translate(_DASHES)) for part in parts[::2]]
    parts[1::2] = [f"`{name}`" for name in parts[1::2]]
    return "".join(parts)


def _syntax_tree(source: str) -> ast.expr:
    """Parse the text with Python's parser, or raise an InputError that says what is wrong."""
    # Each quoted name is replaced by a plain name of the same length, so that offsets stay valid.
    unquoted = _QUOTED_NAME.sub(lambda match: "_" * len(match[0].encode()), source)
    try:
        if "#" in unquoted:
            raise SyntaxError("an expression can hold no comment")
        return ast.parse(unquoted, mode="eval").body
    except (SyntaxError, ValueError) as error:
        reason = getattr(error, "msg", error)
        raise InputError(
            f"Cannot read the expression {source!r}: {reason}.{_backtick_hint(unquoted)}"
        ) from None
    except (RecursionError, MemoryError):
        raise InputError("The expression is nested too deeply. Make it a function.") from None


def _backtick_hint(unquoted: str) -> str:
    """Return advice if the text has two words in a row, or one of Python's keywords."""
    words = re.findall(r"\w+", unquoted)
    if re.search(r"[^\W\d]\w* \w", unquoted) or any(map(keyword.iskeyword, words)):
        return " A name that has a blank or a symbol, or is a Python keyword, goes in backticks."
    return ""


def _postfix_steps(root: ast.expr, source: bytes) -> tuple[_Step, ...]:
    """Flatten the syntax tree into steps, with each function after its arguments."""
    # The tree is walked with a list, since a sum of a thousand terms is too deep for recursion.
    steps: list[_Step] = []
    pending: list[tuple[ast.expr, bool]] = [(root, False)]
    while pending:
        node, is_condition = pending.pop()
        translate = _translate_condition if is_condition else _translate_value
        step, arguments = translate(node, source)
        steps.append(step)
        is_where = isinstance(step, tuple) and step[0] is _where
        for position, argument in enumerate(arguments):
            pending.append((argument, is_where and position == 0))
    return tuple(reversed(steps))


def _translate_condition(node: ast.expr, source: bytes) -> tuple[_Step, list[ast.expr]]:
    """Return the step and the operands of the first argument of where()."""
    match node:
        case ast.Compare(left, [operator], [right]) if type(operator) in _COMPARISONS:
            return (_COMPARISONS[type(operator)], 2), [left, right]
    raise _not_allowed(node, source, "where() starts with one comparison by <, <=, > or >=")


def _translate_value(node: ast.expr, source: bytes) -> tuple[_Step, list[ast.expr]]:
    """Return the step and the operands of a name, a number, an operator or a call."""
    match node:
        case ast.Name():
            name = _as_typed(node, source)
            quoted = _QUOTED_NAME.fullmatch(name)
            return (quoted[1] if quoted else name), []
        case ast.Constant(value) if type(value) in (int, float):
            return number(_as_typed(node, source), value), []
        case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
            return (_OPERATORS[type(operator)], 2), [left, right]
        case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
            return (_OPERATORS[type(sign)], 1), [operand]
        case ast.Call(keywords=[]):
            return _translate_call(node, source)
        case ast.BinOp(op=ast.BitXor()):
            remedy = "write a power as **"
        case ast.Compare():
            remedy = "write a margin that is <= 0 at failure, such as 'strength - stress'"
        case _:
            remedy = f"use numbers, names, + - * / ** and the functions {', '.join(FUNCTIONS)}"
    raise _not_allowed(node, source, remedy)


def _translate_call(node: ast.Call, source: bytes) -> tuple[_Step, list[ast.expr]]:
    """Return the step and the arguments of a call, after checking its name and their count."""
    name = _as_typed(node.func, source)
    if name not in FUNCTIONS:
        hint = suggest_names(name.rpartition(".")[2], FUNCTIONS)
        raise InputError(f"Unknown function {name!r} in an expression. {hint}")
    function, fewest, most = FUNCTIONS[name]
    if not fewest <= len(node.args) <= most:
        count = f"{fewest}" if fewest == most else f"at least {fewest}"
        raise _not_allowed(node, source, f"{name}() takes {count} argument(s)")
    return (function, len(node.args)), node.args


def _as_typed(node: ast.expr, source: bytes) -> str:
    """Return a node's text as the user typed it. Python itself folds look-alike letters."""
    return source[node.col_offset : node.end_col_offset].decode()


def _not_allowed(node: ast.expr, source: bytes, remedy: str) -> InputError:
    return InputError(f"{_as_typed(node, source)!r} is not allowed in an expression: {remedy}.")
