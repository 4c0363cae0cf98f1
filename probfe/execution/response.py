"""Present expressions of variables and model outputs as the one function that a method sees.

Throughout, `u` has rows of standard normal values and `x` has rows of physical values, each with a
column for every random variable of the study.
"""

import contextlib
import copy
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from probfe.core.errors import InputError, ModelError
from probfe.core.names import quoting_advice, spelling_advice
from probfe.core.typing import Array
from probfe.core.validation import suggest_names
from probfe.execution.budget import RunBudget
from probfe.execution.gradient_runner import offers_gradients, output_gradients
from probfe.execution.indicator import IndicatorDetector
from probfe.execution.output_reader import OutputReader
from probfe.execution.output_table import failed_rows
from probfe.execution.peak_values import peak_notes
from probfe.execution.rounding import output_resolutions
from probfe.execution.runner import Runner
from probfe.execution.store.model_version import unchecked_note
from probfe.limit_states.expressions import CONSTANTS, Expression
from probfe.limit_states.systems import Criterion, single_mode_criterion
from probfe.results.base import Result
from probfe.variables.transform import Space

# A result can have a design point for each of many levels. The model is asked for its cautions at
# no more than this many of them, which is a heuristic that limits the cost.
_MAX_CAUTION_POINTS = 20
# A model may put a run's own numbers into its warnings, so that every run has another.
_MAX_MODEL_WARNINGS = 30
# The step, in standard deviations, by which an expression is differentiated. Its cube is about the
# precision of a float, which balances rounding against curvature in a central difference.
_EXPRESSION_STEP = 2**-16
_MAX_BATCH_NUMBERS = 1_000_000  # the n steps have n^2 numbers, so they are taken in batches
_NUMBER = re.compile(r"(?<![\w.-])-?\d[\d,.]*(e[-+]\d+)?")


def check_names(
    key: str, expression: Expression, variables: Iterable[str], outputs: Iterable[str]
) -> None:
    """Raise an InputError unless each name in an expression is either a variable or an output.

    `key` says in the message where the expression comes from, such as "limit_state".
    """
    variables = dict.fromkeys(variables)
    outputs = dict.fromkeys(outputs)
    for name in expression.names:
        if name in variables and name in outputs:
            raise InputError(
                f"{key}: '{name}' is both a variable and an output of the model. Rename one."
            )
        if name not in variables and name not in outputs and name not in CONSTANTS:
            known = [*outputs, *variables]
            advice = quoting_advice(expression.text, known) or spelling_advice(name, known)
            raise InputError(
                f"{key}: '{name}' is neither a variable nor an output of the model. "
                + (advice or suggest_names(name, known))
            )


class CurveOutputError(InputError):
    """An expression gave a curve where one number was needed. `curves` has a row for each run."""

    curves: Array


class ExpressionResponse:
    """The expressions of a criterion, as a function of the random variables.

    It implements `probfe.methods.Response`, which describes the interface in full. `key` says in
    error messages where the expressions come from.
    """

    def __init__(
        self,
        key: str,
        criterion: Criterion,
        space: Space,
        constants: Mapping[str, float],
        runner: Runner,
        budget: RunBudget,
    ) -> None:
        self.space = space
        self.system = criterion.system
        self.cheap = runner.model.vectorized
        self.workers = runner.settings.pool.capacity() if runner.settings.pool else 1
        self.indicators = IndicatorDetector()
        self._key = key
        self._criterion = criterion
        self._constants = constants
        self._runner = runner
        self._budget = budget
        #: The columns of `x` that the model takes.
        self._input_columns = runner.columns(space)
        #: The names of the outputs that the expressions were last checked against.
        self._checked_outputs: tuple[str, ...] | None = None
        #: This is false for one mode of several, whose estimates are not those of the analysis.
        self._is_whole_system = True
        #: The number of values that each point gives.
        self._column_count = len(self.system.names)
        self._output_reader: OutputReader | None = None
        budget.check_outputs = self._check_outputs
        budget.needed_names = frozenset(criterion.names)

    def __call__(self, u: Array) -> Array:
        """Return the system's value at each standard normal point, from exact runs."""
        return self.at(self._to_physical(u))

    def at(self, x: Array) -> Array:
        """Return the system's value at each physical point, from exact runs."""
        return self.system.combine(self._mode_values(np.atleast_2d(x)))

    def sample(self, u: Array) -> Array:
        """Return the system's value at each sample, whose run may be a reduced one."""
        return self.system.combine(self.modes(u))

    def modes(self, u: Array) -> Array:
        """Return each mode's value at each sample. A failed run gives -inf if that is allowed."""
        if_failed = -np.inf if self._runner.settings.count_failed_runs else None
        return self._mode_values(self._to_physical(u), sampling=True, if_failed=if_failed)

    def attempt(self, u: Array) -> Array:
        """Return each mode's value at each point, from exact runs. A failed run gives NaN."""
        x = self._to_physical(u)
        if self._output_reader is not None:
            self._output_reader.record(np.atleast_2d(u), x)
        return self._mode_values(x, if_failed=np.nan)

    def output_reader(self) -> OutputReader | None:
        """Return a reader of the model's outputs in the runs that `attempt` makes from now on."""
        self._output_reader = OutputReader(
            self._criterion, self.space, self._constants, self._runner, self._budget
        )
        return self._output_reader

    def gradients(self, x: Array) -> Array | None:
        """Return the derivatives (points, columns, variables), if the model offers its own."""
        if not offers_gradients(self._runner):
            return None
        x = np.atleast_2d(x)
        rows = self._model_inputs(x)
        self._runner.superposition.examine(rows)
        if self._runner.superposition.applies:  # finite differences then need no solve
            return None
        self._mode_values(x)  # this raises the error of a point that fails
        table = self._runner.run(rows, self._budget)
        of_outputs = output_gradients(self._runner, rows, self._criterion.names, self._budget)
        gradients = np.empty((len(x), self._column_count, x.shape[1]))
        for index, derivatives in enumerate(of_outputs):
            outputs = {name: table[name][index] for name in derivatives}
            gradients[index] = self._chain_rule(x[index], outputs, derivatives)
        return gradients

    def _chain_rule(
        self, x: Array, outputs: Mapping[str, Any], derivatives: Mapping[str, Array]
    ) -> Array:
        """Return the expressions' derivatives (columns, variables), given those of the outputs.

        They are central differences of the expressions alone, in which the outputs are linear.
        """
        count = len(x)
        steps = _EXPRESSION_STEP * self.space._robust_stds
        steps = (x + steps) - x  # so that each step is exact in floating point
        changes = {name: np.zeros((count, np.size(value))) for name, value in outputs.items()}
        for name, rows in derivatives.items():
            changes[name][self._input_columns] = rows * steps[self._input_columns, None]
        differences = []
        for variables in np.array_split(np.arange(count), 1 + count**2 // _MAX_BATCH_NUMBERS):
            shifts = np.zeros((len(variables), count))
            shifts[np.arange(len(variables)), variables] = steps[variables]
            ahead, behind = (
                self._trial_values(
                    x + sign * shifts,
                    {name: outputs[name] + sign * changes[name][variables] for name in outputs},
                )
                for sign in (1, -1)
            )
            differences.append(ahead - behind)
        with np.errstate(all="ignore"):
            gradient = np.vstack(differences).T / (2 * steps)
        # A function such as where() could hide that a derivative of an output is not known.
        for rows in changes.values():
            gradient[:, np.isnan(rows).any(axis=1)] = np.nan
        return np.where(np.isfinite(gradient), gradient, np.nan)

    def _trial_values(self, x: Array, table: Mapping[str, Array]) -> Array:
        """Return the columns' values for outputs that the model has not given."""
        return self._values_from_outputs(x, table)

    def mode(self, index: int) -> "ExpressionResponse":
        """Return one mode as a response of its own, which shares the runs and the budget."""
        single = copy.copy(self)
        single._is_whole_system = self._is_whole_system and len(self.system.names) == 1
        single._criterion = single_mode_criterion(self._criterion.expressions[index])
        single.system = single._criterion.system
        single._column_count = 1
        return single

    def resolution(self, x: Array) -> Array:
        """Return the step to which each variable is rounded for the solver, or 0 if it is not."""
        steps = self._runner.model.resolution(self._runner.point(x[self._input_columns]))
        return np.array([steps.get(name, 0.0) for name in self.space.names])

    def rounding(self, x: Array) -> float:
        """Return the error that the rounding of the model's outputs leaves at these nearby points.

        Each output in turn is shifted by half of its last digit, and the effects are added up.
        """
        rows = self._model_inputs(x)
        distinct = np.unique(rows, axis=0) if self._input_columns else rows[:1]
        if len(distinct) == 1 and len(x) > 1:
            return 0.0  # one run serves all the points, so its error is the same in each
        steps = output_resolutions(self._runner.run(distinct, self._budget))
        table = self._runner.run(rows[:1], self._budget)
        unshifted = self._trial_values(x[:1], table)
        effects = []
        for name, step in steps.items():
            if step and name in self._criterion.names:
                shifted_table = {**table, name: table[name] + step / 2}
                effects.append(self._trial_values(x[:1], shifted_table) - unshifted)
        return float(np.nansum(np.abs(effects)))

    @property
    def remaining(self) -> float:
        """The number of further points that `max_calls` allows."""
        return self._budget.limit - self._budget.evaluations

    def expect(self, points: int) -> None:
        """Tell the progress display how many points there will be in all."""
        self._budget.progress.expect(points)

    def record(
        self, pf: float, interval: Sequence[float] | None = None, runs: int | None = None
    ) -> None:
        """Record the estimate after `runs` runs, or all so far, for the figure of convergence."""
        if self._is_whole_system:
            evaluations = self._budget.evaluations if runs is None else runs
            self._budget.estimates[evaluations] = (pf, *(interval or (np.nan, np.nan)))

    def session(self) -> contextlib.AbstractContextManager[None]:
        """Return the context in which the response may be called.

        Raise an InputError if a variable is rounded so coarsely that the solver misses its scatter.
        """
        stds = np.array([distribution.std for distribution in self.space.distributions])
        steps = self.resolution(self.space.centre)
        is_hidden = steps > stds / 2
        if is_hidden.any():
            index = is_hidden.argmax()
            raise InputError(
                f"'{self.space.names[index]}' reaches the solver rounded to {steps[index]:g}, "
                f"which hides its std of {stds[index]:g}. Give its placeholder more digits."
            )
        return self._runner.session(self._budget.needed_names)

    def cautions(self, result: Result) -> list[str]:
        """Return the warnings that the model, its runs and the store add to a result."""
        warnings = self._model_warnings(result)
        if len(warnings) > _MAX_MODEL_WARNINGS:
            omitted = len(warnings) - _MAX_MODEL_WARNINGS
            warnings[_MAX_MODEL_WARNINGS:] = [f"The model gave {omitted:,} more warnings."]
        warnings += self._runner.version.warnings
        worst_error = max(self._budget.spot_checks, default=0)
        tolerance = self._runner.model.output_tolerance
        if tolerance and worst_error > tolerance:
            warnings.append(
                f"A spot check found a reduced run {worst_error:.2g} off, past output_tolerance = "
                f"{tolerance:g}, so others may be too. Run the study without output_tolerance."
            )
        return warnings

    def design_point_cautions(self, result: Result) -> list[str]:
        """Return the model's warnings about a result that rests on its design points alone."""
        runner = self._runner
        warnings: dict[str, None] = {}
        for row in self._caution_points(result)[:, self._input_columns]:
            with contextlib.suppress(ModelError):  # `cautions` reports it
                point = runner.point(row)
                warnings |= dict.fromkeys(
                    runner.model._design_point_cautions(point, self._criterion.names)
                )
        return list(warnings)

    def notes(self) -> list[str]:
        """Return the notes that the model, its runs and the store add to a result."""
        budget = self._budget
        notes = [*self._runner.model.notes(), *self._runner.version.notes]
        notes += self._runner.superposition.notes()
        notes += peak_notes(self._runner, self._checked_outputs, budget)
        if budget.unchecked:
            notes.append(unchecked_note(budget.unchecked))
        if budget.reduced:
            errors = budget.spot_checks
            if errors:
                checks = f"the worst of {len(errors)} spot checks was {max(errors):.1e} off"
            else:
                checks = "no spot check fell among these runs"
            notes.append(f"{budget.reduced:,} runs were reduced; {checks}")
        if budget.first_failure:
            on_one_line = " ".join(str(budget.first_failure).split())
            notes.append(f"the first failed run: {on_one_line}")
        return notes

    def _model_warnings(self, result: Result) -> list[str]:
        """Return each warning of the model once, except for those about outputs that are unused."""
        model = self._runner.model
        warnings: dict[str, None] = {}
        for row in self._caution_points(result)[:, self._input_columns]:
            try:
                cautions = model.cautions(self._runner.point(row))
            except ModelError as error:  # the mean value method extrapolates to its design point
                cautions = [f"The model cannot be run at the design point. {error}"]
            # What an earlier point gave with other numbers is not repeated.
            earlier = {_NUMBER.sub("", warning) for warning in warnings}
            warnings |= dict.fromkeys(c for c in cautions if _NUMBER.sub("", c) not in earlier)
        warnings |= self._budget.warnings
        outputs = [*model.outputs, *(self._checked_outputs or ())]
        unused = tuple(f"{name}: " for name in outputs if name not in self._criterion.names)
        return [warning for warning in warnings if not warning.startswith(unused)]

    def _caution_points(self, result: Result) -> Array:
        """Return a few of the result's design points, or without any the centre of the space."""
        design = getattr(result, "design_point", None) or self.space.by_name(self.space.centre)
        x = np.column_stack([np.ravel(design[name]) for name in self.space.names])
        x = x[np.isfinite(x).all(axis=1)]
        x = x[:: len(x) // _MAX_CAUTION_POINTS + 1]
        if self._runner.model._cautions_are_costly and len(x) > 2:
            return x[[0, -1]]
        return x

    def _check_outputs(self, outputs: Iterable[str]) -> None:
        """Check the names in the expressions against the outputs that a run has given."""
        names = tuple(outputs)
        if names != self._checked_outputs:
            variables = [*self.space.names, *self._constants]
            for expression in self._criterion.expressions:
                check_names(self._key, expression, variables, names)
            self._checked_outputs = names

    def _to_physical(self, u: Array) -> Array:
        return self.space.to_physical(np.atleast_2d(u))

    def _model_inputs(self, x: Array) -> Array:
        """Return the columns of `x` that the model takes."""
        takes_all = len(self._input_columns) == x.shape[1]
        return x if takes_all else x[:, self._input_columns]

    def _mode_values(
        self, x: Array, sampling: bool = False, if_failed: float | None = None
    ) -> Array:
        """Run the model, and return a row for each point and a column for each mode.

        A point fails if its run does, or if one of its values is not finite. Its values are then
        `if_failed`. If that is None, a ModelError is raised.
        """
        shape = (len(x), self._column_count)
        if len(x) == 0:
            return np.empty(shape)
        may_fail = if_failed is not None
        table = self._runner.run(self._model_inputs(x), self._budget, sampling, may_fail)
        if not may_fail:
            values = self._values_from_outputs(x, table)
            self._check_finite(x, values)
            self.indicators.observe(self._criterion, values)
            return values
        if not table and not self.cheap and len(x) > 1:
            # The table is also empty if the runs succeeded, but their outputs differ in length.
            evaluate = ExpressionResponse._mode_values  # a subclass sees the batch only once
            return np.vstack([evaluate(self, row[None], sampling, if_failed) for row in x])
        failed = failed_rows(table, len(x))
        values = np.full(shape, np.nan) if failed.all() else self._values_from_outputs(x, table)
        self.indicators.observe(self._criterion, values)
        values[failed | ~np.isfinite(values).all(axis=1)] = if_failed
        return values

    def _check_finite(self, x: Array, values: Array) -> None:
        if np.isfinite(values).all():
            return
        row, column = np.argwhere(~np.isfinite(values))[0]
        # A curve has many columns, but one expression.
        text = self._criterion.expressions[column % len(self.system.names)].text
        raise ModelError(
            f"The expression {text} is {values[row, column]}.",
            {**self.space.by_name(x[row]), **self._constants},
        )

    def _values_from_outputs(self, x: Array, table: Mapping[str, Array]) -> Array:
        """Return a column for each mode, or raise a CurveOutputError if one of them is a curve."""
        columns = np.empty((len(x), self._column_count), order="F")
        for index, values in enumerate(self._evaluate_expressions(x, table)):
            if values.shape[1] > 1:
                error = CurveOutputError(
                    f"{self._key}: {self._criterion.expressions[index].text} is a curve of "
                    f"{values.shape[1]} points. Reduce it to one number, with max(), min(), "
                    "range() or mean()."
                )
                error.curves = values
                raise error
            columns[:, index] = values[:, 0]
        return columns

    def _evaluate_expressions(self, x: Array, table: Mapping[str, Array]) -> list[Array]:
        """Return each expression's values, with a row for each run. A curve has several columns."""
        named: dict[str, Any] = {name: x[:, i, None] for i, name in enumerate(self.space.names)}
        named |= self._constants
        named |= {name: rows.reshape(len(x), -1) for name, rows in table.items()}
        try:
            results = [
                np.atleast_2d(expression(named)) for expression in self._criterion.expressions
            ]
        except KeyError as error:  # the table leaves out an output whose rows do not stack
            raise ModelError(f"The output {error} changes its length from run to run.") from None
        except ValueError:
            raise InputError(f"{self._key}: it combines curves of different lengths.") from None
        return [np.broadcast_to(values, (len(x), values.shape[1])) for values in results]
