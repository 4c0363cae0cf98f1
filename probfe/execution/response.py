"""An expression over variables and outputs, as the one function that a method sees."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from probfe.checks import Array, suggest
from probfe.errors import InputError, ModelError
from probfe.execution.rounding import resolutions
from probfe.execution.runner import Account, Runner
from probfe.expressions import CONSTANTS, Expression
from probfe.variables.space import Space


def check_names(
    key: str, expression: Expression, variables: Iterable[str], outputs: Iterable[str]
) -> None:
    """Every name in the expression must be a variable or an output, and not both."""
    variables, outputs = list(variables), list(outputs)
    for name in expression.names:
        if name in variables and name in outputs:
            raise InputError(
                f"{key}: '{name}' is both a variable and an output of the model. Rename one."
            )
        if name not in variables and name not in outputs and name not in CONSTANTS:
            raise InputError(
                f"{key}: '{name}' is neither a variable nor an output of the model. "
                + suggest(name, outputs + variables)
            )


class ExpressionResponse:
    """See `probfe.methods.Response`."""

    def __init__(
        self,
        key: str,
        expression: Expression,
        space: Space,
        constants: Mapping[str, float],
        runner: Runner,
        account: Account,
    ) -> None:
        self.space = space
        self._key, self._expression, self._constants = key, expression, constants
        self._runner, self._account = runner, account
        self._taken = [space.names.index(name) for name in runner.names]
        self._checked: Any = None
        account.check_outputs = self._check_outputs

    def __call__(self, u: Array) -> Array:
        return self.at(self.space.to_physical(np.atleast_2d(u)))

    def at(self, x: Array) -> Array:
        x = np.atleast_2d(x)
        if not len(x):
            return np.empty(0)
        values = self._combine(x, self._runner.run(x[:, self._taken], self._account))
        sound = np.isfinite(values)
        if not sound.all():
            first = int(np.argmin(sound))
            raise ModelError(
                f"The expression {self._expression.text} is {values[first]}.",
                {**self.space.by_name(x[first]), **self._constants},
            )
        return values

    def rounding(self, x: Array) -> float:
        rows = x[:, self._taken]
        distinct = np.unique(rows, axis=0) if self._taken else rows[:1]
        if len(distinct) == 1 < len(x):
            return 0.0  # one run serves all the points, so its error is the same in each
        places = resolutions(self._runner.run(distinct, self._account))
        table = self._runner.run(rows[:1], self._account)
        value = self._combine(x[:1], table)
        shifts = [
            self._combine(x[:1], {**table, name: table[name] + place / 2}) - value
            for name, place in places.items()
            if place and name in self._expression.names
        ]
        return float(np.nansum(np.abs(shifts)))

    @property
    def remaining(self) -> float:
        return self._account.limit - self._account.evaluations

    def expect(self, points: int) -> None:
        self._account.progress.expect(points)

    def _check_outputs(self, outputs: Iterable[str]) -> None:
        names = tuple(outputs)
        if names != self._checked:
            check_names(self._key, self._expression, [*self.space.names, *self._constants], names)
            self._checked = names

    def _combine(self, x: Array, table: Mapping[str, Array]) -> Array:
        values: dict[str, Any] = {name: x[:, i, None] for i, name in enumerate(self.space.names)}
        values |= self._constants
        values |= {name: rows.reshape(len(x), -1) for name, rows in table.items()}
        try:
            combined = self._expression(values)
        except KeyError as error:
            raise ModelError(f"The output {error} changes its length from run to run.") from None
        except ValueError:
            raise InputError(f"{self._key}: it combines curves of different lengths.") from None
        if combined.ndim == 2 and combined.shape[1] > 1:
            raise InputError(
                f"{self._key}: {self._expression.text} is a curve of {combined.shape[1]} points. "
                "Reduce it to one number, with max() or min()."
            )
        return np.broadcast_to(combined, (len(x), 1))[:, 0].copy()
