"""One run with every variable at its mean, by which `probfe check` tries out a study file."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from probfe.analysis.context import StudyContext
from probfe.analysis.gradient_trial import gradient_warnings
from probfe.core.faults import Faults
from probfe.execution.budget import RunBudget
from probfe.execution.response import CurveOutputError
from probfe.limit_states.systems import Criterion
from probfe.model.discretization import MeshEstimate
from probfe.study import Study, context_of
from probfe.studyfile.kinds.base import Analysis
from probfe.studyfile.kinds.standard import DistributionAnalysis


class NominalRun(NamedTuple):
    """The time of the run, the outputs and expressions by name, and any warnings."""

    seconds: float
    values: dict[str, Any]
    warnings: list[str]


def nominal_run(study: Study, analyses: Sequence[Analysis]) -> NominalRun:
    """Run the model at the means, and evaluate there the expressions that the analyses use."""
    context = context_of(study)
    seconds, values = _run_model(context)
    warnings = []
    faults = Faults()  # a model that declares no outputs shows only now which names it has
    for analysis in analyses:
        criterion = getattr(analysis, "criterion", None)  # not every kind has one
        if criterion is not None:
            may_be_curve = isinstance(analysis, DistributionAnalysis)
            with faults.collect():
                values |= _evaluate_expressions(context, criterion, may_be_curve)
                warnings += gradient_warnings(context, criterion)
            warnings += context.variable_warnings(criterion)
    faults.raise_any()
    if context.model is not None:
        warnings += context.model.cautions(context.nominal_inputs())
    return NominalRun(seconds, values, list(dict.fromkeys(warnings)))


def estimate_mesh_error(study: Study) -> MeshEstimate | None:
    """Estimate the mesh's error in each output at the means, if the model can."""
    context = context_of(study)
    if context.model is None:
        return None
    return context.model._estimate_mesh_error(context.nominal_inputs(), list(context.model.outputs))


def _run_model(context: StudyContext) -> tuple[float, dict[str, Any]]:
    """Return the seconds that one run takes, and its outputs."""
    runner = context.runner
    if runner is None:
        return 0.0, {}
    means = context.space.centre[None, runner.columns(context.space)]
    with runner.session():
        (run,) = runner.runs(means, RunBudget(), sampling=False)
    # One call serves a whole batch of a vectorized model, so a single run costs next to nothing.
    seconds = 0.0 if runner.model.vectorized else run.seconds
    return seconds, dict(run.outputs)


def _evaluate_expressions(
    context: StudyContext, criterion: Criterion, may_be_curve: bool
) -> dict[str, Any]:
    """Return the value at the means of each of the criterion's expressions, by its text."""
    values = {}
    response = context.response("the expression", criterion, RunBudget())
    with response.session():
        for index, expression in enumerate(criterion.expressions):
            try:
                values[expression.text] = response.mode(index).at(context.space.centre)[0]
            except CurveOutputError as error:
                if not may_be_curve:
                    raise
                values[expression.text] = error.curves[0]
    return values
