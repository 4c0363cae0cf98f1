"""The kinds of `[[analysis]]` that a study file can hold."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from probfe.errors import InputError
from probfe.execution.account import Account
from probfe.expressions import Expression
from probfe.results import Result
from probfe.study import DEFAULT_PROBABILITIES, Study, checked_probabilities


class Analysis(ABC):
    """One `[[analysis]]` table. Its factory gets the table's keys, less `kind`, as keywords.

    `study` is None when the file has no variables, for kinds that need none.
    """

    def check(self, study: Study | None) -> int | None:
        """Refuse what is wrong without running the model; return the likely number of runs."""
        return None

    @abstractmethod
    def run(self, study: Study | None) -> Result:
        """Do the analysis."""


def _needed(study: Study | None) -> Study:
    if study is None:
        raise InputError("This kind of analysis needs a [variables] table. Add one.")
    return study


def _likely_runs(study: Study, solver: Any, levels: int) -> int | None:
    variables = len(study._runner.names if study._runner else study._space)
    estimate = getattr(solver, "estimate_runs", None)
    return estimate(variables, levels) if estimate else None


class ReliabilityAnalysis(Analysis):
    def __init__(self, method: str, **options: Any) -> None:
        self.method, self.options = method, options

    def check(self, study: Study | None) -> int | None:
        study = _needed(study)
        self.expression = study._failure()
        return _likely_runs(study, study._method("reliability", self.method, self.options), 0)

    def run(self, study: Study | None) -> Result:
        return _needed(study).reliability(self.method, **self.options)


class DistributionAnalysis(Analysis):
    def __init__(
        self,
        output: str,
        method: str,
        probabilities: Sequence[float] = DEFAULT_PROBABILITIES,
        **options: Any,
    ) -> None:
        self.output, self.method, self.options = output, method, options
        self.probabilities = checked_probabilities(probabilities)

    def check(self, study: Study | None) -> int | None:
        study = _needed(study)
        self.expression = study._expression("output", self.output)
        solver = study._method("distribution", self.method, self.options)
        return _likely_runs(study, solver, len(self.probabilities))

    def run(self, study: Study | None) -> Result:
        return _needed(study).distribution(
            self.output, self.method, probabilities=self.probabilities, **self.options
        )


def nominal_run(
    study: Study, expressions: Sequence[Expression]
) -> tuple[float, dict[str, Any], list[str]]:
    """One run at the means: its time, the outputs and expressions there, and any warnings."""
    seconds, values, centre = 0.0, {}, study._space.centre
    if runner := study._runner:
        with runner.session():
            run = runner.runs(centre[None, runner.columns(study._space)], Account(), False)[0]
        # One call serves a whole batch of a vectorized model.
        seconds, values = 0.0 if runner.model.vectorized else run.seconds, dict(run.outputs)
    for expression in expressions:
        response = study._response("the expression", expression, Account())
        with response.session():
            values[expression.text] = response.at(centre)[0]
    return seconds, values, [*dict.fromkeys(w for each in expressions for w in study._unused(each))]
