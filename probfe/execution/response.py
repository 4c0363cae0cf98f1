"""An expression over variables and outputs, as the one function that a method sees."""

from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from probfe.checks import Array, suggest
from probfe.errors import InputError, ModelError
from probfe.execution.account import Account
from probfe.execution.rounding import resolutions
from probfe.execution.runner import Runner
from probfe.execution.runs import failed_rows
from probfe.expressions import CONSTANTS, Expression
from probfe.results import Result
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
        self._taken = runner.columns(space)
        self._checked: Any = None
        account.check_outputs = self._check_outputs

    def __call__(self, u: Array) -> Array:
        return self.at(self.space.to_physical(np.atleast_2d(u)))

    def at(self, x: Array) -> Array:
        return self._values(np.atleast_2d(x), sampling=False)

    def sample(self, u: Array) -> Array:
        return self._values(self.space.to_physical(np.atleast_2d(u)), sampling=True)

    def resolution(self, x: Array) -> Array:
        places = self._runner.model.resolution(self._runner.point(x[self._taken]))
        return np.array([places.get(name, 0.0) for name in self.space.names])

    def _values(self, x: Array, sampling: bool) -> Array:
        if not len(x):
            return np.empty(0)
        table = self._runner.run(x[:, self._taken], self._account, sampling)
        if sampling and self._runner.settings.lenient:
            failed = failed_rows(table, len(x))
            values = np.full(len(x), np.nan) if failed.all() else self._combine(x, table)
            return np.where(failed | ~np.isfinite(values), -np.inf, values)
        values = self._combine(x, table)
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

    def session(self) -> AbstractContextManager[None]:
        """The context for calling it. Scatter that the solver would not see is refused."""
        stds = np.array([law.std for law in self.space.distributions])
        places = self.resolution(self.space.centre)
        for i in np.flatnonzero(places > stds / 2):
            raise InputError(
                f"'{self.space.names[i]}' reaches the solver rounded to {places[i]:g}, which hides "
                f"its std of {stds[i]:g}. Give its placeholder more digits."
            )
        return self._runner.session()

    def cautions(self, result: Result) -> list[str]:
        """What the model has to say of the points that a result rests on."""
        design = getattr(result, "design_point", None) or self.space.by_name(self.space.centre)
        x = np.column_stack([np.atleast_1d(design[name]) for name in self.space.names])
        points = map(self._runner.point, x[:, self._taken])
        found = [*dict.fromkeys(c for each in points for c in self._runner.model.cautions(each))]
        worst, allowed = (
            max(self._account.spot_checks, default=0),
            self._runner.model.output_tolerance,
        )
        if allowed and worst > allowed:
            found.append(
                f"A spot check found a reduced run {worst:.2g} off, past output_tolerance = "
                f"{allowed:g}, so others may be too. Run the study without output_tolerance."
            )
        return found

    def notes(self) -> list[str]:
        account, notes = self._account, []
        if self._runner.changed:
            notes.append("the model has changed, so the store's earlier runs of it were not reused")
        if account.reduced:
            checks = "no spot check fell among these runs"
            if errors := account.spot_checks:
                checks = f"the worst of {len(errors)} spot checks was {max(errors):.1e} off"
            notes.append(f"{account.reduced:,} runs were reduced; {checks}")
        if account.first_failure:
            notes.append(f"the first failed run: {' '.join(str(account.first_failure).split())}")
        return notes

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
