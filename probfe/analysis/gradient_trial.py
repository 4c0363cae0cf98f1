"""Try out a model's own gradients at the means, as `probfe check` does."""

import contextlib

from probfe.analysis.context import StudyContext
from probfe.execution.budget import RunBudget
from probfe.execution.gradient_runner import offers_gradients
from probfe.execution.response import CurveOutputError
from probfe.limit_states.systems import Criterion
from probfe.methods.local.finite_differences import FiniteDifferences


def gradient_warnings(context: StudyContext, criterion: Criterion) -> list[str]:
    """Return what an analysis of the criterion would say against the model's first gradient."""
    if context.runner is None or not offers_gradients(context.runner):
        return []
    budget = RunBudget()
    response = context.response("the expression", criterion, budget)
    with response.session(), contextlib.suppress(CurveOutputError):
        for index in range(len(criterion.expressions)):
            surface = FiniteDifferences(response.mode(index), None, 0.0)
            surface.count_differenced(context.space.centre)
    failures = [text for text in budget.warnings if text.startswith("The model's gradient")]
    return [*response.gradient_record.warnings(), *failures]
