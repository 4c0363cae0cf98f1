"""Call a model at one point, and record the outcome as a `Run`."""

import contextlib
import logging
import time
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from probfe.core.errors import DomainError, InputError, ModelError
from probfe.execution.identity.file_recorder import FileRecorder, FileUse
from probfe.execution.outputs import Outputs, finite_outputs, outputs_of_run
from probfe.execution.peak_records import encode_peak
from probfe.execution.vectorized import evaluate_alone
from probfe.model.base import Model
from probfe.model.named_outputs import outputs_by_name
from probfe.model.peaks import wanting_peak_values

_LOGGER = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True, eq=False, slots=True)
class Run:
    """One run of a model, finished or failed.

    Attributes
    ----------
    inputs : mapping
        The value of each input, by name.
    outputs : mapping
        Each output by name, as a number, or for a curve as a one-dimensional array. An output that
        is a flag, text or infinite is left out. It is empty if the run failed.
    seconds : float
        How long the run took.
    tolerance : float
        The relative error that the outputs may have if a reduced model gave them; otherwise 0.
    spot_check_error : float or None
        If this exact run served to check a reduced answer, the error of that answer.
    error : str or None
        Why the run failed, or None if it did not.
    log : str or None
        The path of a failed run's log, if it has one.
    attempts : int
        How often a failed run was tried.
    model : str
        For a run from a store, the name of the model and of its version, joined by "@".
    warnings : tuple of str
        Reasons to distrust the outputs.
    gradients : mapping
        For a run from `read_runs`, the derivatives that the model has given at this point, by the
        name of the output and then of the input. One that the model left out is NaN.
    """

    inputs: Mapping[str, float]
    outputs: Mapping[str, Any] = field(default_factory=dict)
    seconds: float = 0.0
    tolerance: float = 0.0
    spot_check_error: float | None = None
    error: str | None = None
    log: str | None = None
    attempts: int = 1
    model: str = ""
    warnings: tuple[str, ...] = ()
    gradients: Mapping[str, Mapping[str, Any]] = field(default_factory=dict, repr=False)
    #: The exception that made the run fail. It is not stored.
    _cause: BaseException | None = field(default=None, repr=False)
    #: For each output that was left out, why.
    _unusable: Mapping[str, str] = field(default_factory=dict, repr=False)
    #: The files that the run used.
    _files: tuple[FileUse, ...] = field(default=(), repr=False)
    #: The packed values behind each peak output that the run was asked for, if it was asked.
    _peak_records: Mapping[str, bytes] | None = field(default=None, repr=False)


#: What is done with a model at each point of a batch. It must be possible to pickle it.
Job = Callable[[Model, Mapping[str, float]], Run]


def error_of_run(run: Run) -> ModelError:
    """Return the exception to raise for a failed run."""
    error_class = DomainError if isinstance(run._cause, DomainError) else ModelError
    tried = f" (tried {run.attempts} times)" if run.attempts > 1 else ""
    error = error_class(f"{run.error}{tried}", run.inputs, run.log)
    # The new error replaces a ModelError, so the traceback shows only what caused that one.
    error.__cause__ = run._cause.__cause__ if isinstance(run._cause, ModelError) else run._cause
    return error


def fail_if_unusable(run: Run, used: Collection[str] | None) -> Run:
    """Return the run, as a failed one if an output in `used` is no finite number."""
    for name, reason in run._unusable.items():
        if used is not None and name in used:
            return replace(run, outputs={}, error=reason, _unusable={})
    return run


def finished_run(point: Mapping[str, float], outputs: Outputs, **details: Any) -> Run:
    """Return the record of a run that gave these outputs."""
    return Run(
        inputs=point,
        outputs=outputs.numbers,
        warnings=tuple(outputs.warnings),
        _unusable=outputs.unusable,
        **details,
    )


def run_once(
    model: Model,
    point: Mapping[str, float],
    retries: int = 0,
    exact: bool = True,
    peaks: Collection[str] = (),
) -> Run:
    """Run the model at one point. Whatever goes wrong is recorded in the run, and not raised.

    A failed run is tried up to `retries` more times. Unless `exact` is true, the model may use its
    `output_tolerance`. The run brings along the values behind the outputs `peaks`.
    """
    start = time.perf_counter()
    recorder = FileRecorder()
    attempts = 0
    while True:
        attempts += 1
        try:
            with recorder, wanting_peak_values() if peaks else contextlib.nullcontext():
                returned, outputs = _evaluate(model, point, exact)
            return finished_run(
                point,
                outputs,
                seconds=time.perf_counter() - start,
                tolerance=getattr(returned, "tolerance", 0.0),
                spot_check_error=getattr(returned, "spot_check_error", None),
                _files=recorder.uses(),
                _peak_records={name: encode_peak(returned.get(name)) for name in peaks} or None,
            )
        except (Exception, SystemExit) as error:
            # An input that was refused once would be refused again.
            if attempts > retries or isinstance(error, InputError):
                return Run(
                    inputs=point,
                    seconds=time.perf_counter() - start,
                    error=failure_message(model, error),
                    log=error.log if isinstance(error, ModelError) else None,
                    attempts=attempts,
                    _cause=error,
                    _files=recorder.uses(),
                )
            _LOGGER.debug("Attempt %d at a run failed, so it is tried again: %s", attempts, error)


def _evaluate(model: Model, point: Mapping[str, float], exact: bool) -> tuple[Any, Outputs]:
    """Return the model's own mapping, which may be an `Evaluation`, and the checked outputs."""
    if model.vectorized:
        outputs = evaluate_alone(model, point)
        return None, finite_outputs(outputs, outputs.numbers)
    evaluate = model.evaluate_exactly if exact else model.evaluate
    returned = outputs_by_name(evaluate(dict(point)))
    return returned, outputs_of_run(model, returned)


def failure_message(model: Model, error: BaseException) -> str:
    """Return the sentence that says why a call of the model failed."""
    if isinstance(error, ModelError | InputError):
        return str(error.args[0])
    message = f"The model raised {type(error).__name__}: {error}"
    if model.vectorized and isinstance(error, TypeError) and "integer" in str(error):
        message += (
            ". A vectorized model gets an array for every input, constants too, so write "
            "int(n[0]) where it needs the whole number n."
        )
    return message
