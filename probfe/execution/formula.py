"""The model of a study that has none."""

from collections.abc import Iterable, Mapping
from typing import Any

from probfe.expressions import Expression
from probfe.model import Input, Model


class Formula(Model):
    """An expression of the variables alone."""

    vectorized = True

    def __init__(self, expression: Expression, variables: Iterable[str]) -> None:
        self.expression, self.output = expression, f"({expression.text})"
        self.inputs = {name: Input() for name in set(expression.names) & set(variables)}

    def evaluate(self, point: Mapping[str, Any], /) -> Mapping[str, Any]:
        values = self.expression({name: column[:, None] for name, column in point.items()})
        return {self.output: values[:, 0] if values.ndim else float(values)}
