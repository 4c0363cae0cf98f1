"""Create a method by its name, run it on a response, and complete its result."""

import contextlib
import logging
import math
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from probfe.analysis.context import StudyContext
from probfe.analysis.overlooked_runs import OverlookedRuns
from probfe.core.errors import ConvergenceError, InputError, ProbfeError, ProbfeWarning
from probfe.core.validation import check_integer, create, keyword_parameters
from probfe.execution.budget import RunBudget
from probfe.execution.gradient_runner import offers_gradients
from probfe.execution.response import ExpressionResponse
from probfe.limit_states.systems import Criterion
from probfe.methods.local.iterative import IterativeMethod
from probfe.model import registry
from probfe.results.base import Result
from probfe.results.reliability import ReliabilityResult

_LOGGER = logging.getLogger(__name__)

DEFAULT_METHOD = "auto"

AnyResult = TypeVar("AnyResult", bound=Result)

# A warning points at the user's call. Between them lie the analysis and the method of `Study`.
_USERS_STACK_LEVEL = 4

_MAX_WARNINGS_IN_ERROR = 5  # a model may put each run's own numbers into a warning


def create_method(kind: str, name: str, options: Mapping[str, Any]) -> Any:
    """Create a method that serves one kind of analysis, such as "reliability"."""
    factory = registry.find("method", name)
    options = {key: value for key, value in options.items() if value is not None}
    if "max_calls" in options:
        check_integer("max_calls", options["max_calls"])
        accepted = keyword_parameters(factory)
        if accepted is not None and "max_calls" not in accepted:
            del options["max_calls"]  # `run_method` holds every method to it
    method = create(factory, options, f"the method '{name}'")
    if not getattr(method, kind, None):
        suitable = [
            offer.name for offer in registry.offers("method") if getattr(offer.value, kind, None)
        ]
        raise InputError(
            f"The method '{name}' does not serve {kind}(). These do: {', '.join(suitable)}."
        )
    return method


def likely_runs(context: StudyContext, method: Any, levels: int = 0) -> int | None:
    """Check that the study is within a method's limits, and estimate its runs if possible.

    `levels` is the number of quantiles, or 0 for an analysis that has none.
    """
    check_limits = getattr(method, "_check_limits", None)  # a plugin's method may have none
    if check_limits is not None:
        runs_are_cheap = context.model is None or context.model.vectorized
        check_limits(len(context.space), runs_are_cheap)
    estimate_runs = getattr(method, "estimate_runs", None)
    if estimate_runs is None:
        return None
    random_inputs = len(context.runner.names if context.runner else context.space)
    if context.runner and offers_gradients(context.runner):
        estimate_runs = getattr(method, "_estimate_runs_with_gradients", estimate_runs)
    return estimate_runs(random_inputs, levels)


def recorded_options(method: Any, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return what a result keeps of a method's options, so that the analysis can be repeated."""
    recorded = {
        name: value if isinstance(value, str | int | float | np.generic) else repr(value)
        for name, value in options.items()
        if value is not None
    }
    if hasattr(method, "seed"):
        recorded["seed"] = method.seed
    return recorded


def run_method(
    context: StudyContext,
    kind: str,
    key: str,
    criterion: Criterion,
    solve: Callable[[ExpressionResponse], AnyResult],
    labels: Mapping[str, Any],
) -> AnyResult:
    """Call `solve` on the criterion's response, and add the run counts and warnings to its result.

    `kind` names the analysis in the log, and `key` names the criterion in error messages. `labels`
    holds further fields of the result, which include "method" and "options".
    """
    method = labels["method"]
    _LOGGER.info("Starting the %s analysis of %s by '%s'.", kind, criterion.text, method)
    variable_warnings = context.variable_warnings(criterion)
    for message in variable_warnings:  # at once, and not only after hours of runs
        warnings.warn(message, ProbfeWarning, stacklevel=_USERS_STACK_LEVEL)
    max_calls = labels["options"].get("max_calls")
    progress = context.progress(f"{method} on {criterion.text:.40}")
    budget = RunBudget(math.inf if max_calls is None else int(max_calls), progress)
    response = context.response(key, criterion, budget)
    overlooked = OverlookedRuns(
        response._criterion, context.space, response._runner.settings.count_failed_runs
    )
    if key == "limit_state":
        response.outcomes = overlooked.records

    def complete(result: Any, first_warnings: Sequence[str] = ()) -> Any:
        """Fill in the fields of a result that a method does not know."""
        if isinstance(result, ReliabilityResult):
            result = overlooked.correct_result(result)
            response.record(result.pf, result.interval)
            result = replace(result, convergence=budget.convergence())
            first_warnings = [*first_warnings, *response.indicators.warnings(result.pf)]
        return replace(
            result,
            groups=context.groups,
            calls=budget.calls,
            evaluations=budget.evaluations,
            failed_runs=max(budget.failed, result.failed_runs),
            reduced_runs=budget.reduced,
            spot_check_error=max(budget.spot_checks, default=None),
            warnings=(
                *first_warnings,
                *variable_warnings,
                *response.gradient_record.warnings(),
                *result.warnings,
                *(response.design_point_cautions(result) if _is_iterative(method) else ()),
                *response.cautions(result),
            ),
            notes=(*result.notes, *response.gradient_record.notes(), *response.notes()),
            **labels,
        )

    try:
        with response.session(), contextlib.closing(progress):
            result = complete(solve(response))
    except ConvergenceError as error:
        _LOGGER.info("The %s analysis reached no answer in %d model calls.", kind, budget.calls)
        if error.args:
            error.args = (overlooked.correct_message(str(error.args[0])), *error.args[1:])
        if isinstance(error.partial, Result):
            error.partial = complete(error.partial, [f"This is not an answer. {error}"])
        else:
            error.partial = None
        if key == "limit_state":
            error.args = (" ".join([error.args[0], *response.indicators.warnings(None)]),)
        add_warnings_to_error(error, response.gradient_record.warnings())
        add_warnings_to_error(error, run_warnings(context, budget, criterion.names))
        raise
    except ProbfeError as error:
        add_warnings_to_error(error, run_warnings(context, budget, criterion.names))
        raise
    _LOGGER.info("Finished the %s analysis by '%s': %d model calls.", kind, method, budget.calls)
    return result


def _is_iterative(method: str) -> bool:
    """Return whether a method's answer is that of the design points which it has searched for."""
    offer = next((offer for offer in registry.offers("method") if offer.name == method), None)
    factory = offer and offer.value  # a service life names no registered method
    return isinstance(factory, type) and issubclass(factory, IterativeMethod)


def run_warnings(context: StudyContext, budget: RunBudget, used: Collection[str]) -> list[str]:
    """Return the warnings of the model's runs, without those about outputs that are not `used`."""
    outputs = context.model.outputs if context.model else {}
    unused_prefixes = tuple(f"{name}: " for name in outputs if name not in used)
    return [warning for warning in budget.warnings if not warning.startswith(unused_prefixes)]


def add_warnings_to_error(error: ProbfeError, messages: Iterable[str]) -> None:
    """Append warnings to an error's message, since there is no result that could show them."""
    new_messages = [message for message in messages if message not in str(error)]
    if not new_messages:
        return
    lines = [str(error.args[0]) if error.args else ""]
    lines += [f"  WARNING: {message}" for message in new_messages[:_MAX_WARNINGS_IN_ERROR]]
    if len(new_messages) > _MAX_WARNINGS_IN_ERROR:
        lines.append(f"  and {len(new_messages) - _MAX_WARNINGS_IN_ERROR:,} more warnings")
    error.args = ("\n".join(lines), *error.args[1:])


def infinite_variance_warnings(context: StudyContext, statistics: str) -> list[str]:
    """Return a warning if a variable's variance is infinite, so that `statistics` may not exist."""
    names = [
        name
        for name, distribution in context.distributions.items()
        if not math.isfinite(distribution.std)
    ]
    if not names:
        return []
    return [
        f"{', '.join(names)}: no finite variance. If the output has none either, its {statistics} "
        "are meaningless."
    ]
