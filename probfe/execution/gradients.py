"""Ask a model for its own derivatives at one point, and check the form of its answer.

The answer is recorded as a `Run` without outputs, so that workers handle it as they do any run.
"""

import time
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from probfe.core.errors import ModelError
from probfe.core.validation import suggest_names
from probfe.execution.identity.file_recorder import FileRecorder
from probfe.execution.run import Run, failure_message
from probfe.model.base import Model

#: Derivatives by the name of the output and then of the input. One that is not known is NaN.
Gradients = dict[str, dict[str, Any]]


class GradientRequest(NamedTuple):
    """The derivatives that are wanted at each point of a batch."""

    #: The number of values in each output, by its name. It is 1 unless the output is a curve.
    output_sizes: Mapping[str, int]
    inputs: Sequence[str]
    #: The names of all the model's outputs. It may return more derivatives than are wanted.
    all_outputs: Collection[str]

    def run(self, model: Model, point: Mapping[str, float]) -> Run:
        """Differentiate the model. Whatever goes wrong is recorded in the run, and not raised."""
        start = time.perf_counter()
        recorder = FileRecorder()
        try:
            with recorder:
                returned = model.gradient(dict(point), list(self.output_sizes), list(self.inputs))
            gradients = self._checked(model, returned)
        except (Exception, SystemExit) as error:
            return Run(inputs=point, error=failure_message(model, error))
        seconds = time.perf_counter() - start
        return Run(inputs=point, gradients=gradients, seconds=seconds, _files=recorder.uses())

    def is_met_by(self, gradients: Mapping[str, Mapping[str, Any]]) -> bool:
        """Return whether the model has been asked for all these derivatives before."""
        return all(
            output in gradients and all(name in gradients[output] for name in self.inputs)
            for output in self.output_sizes
        )

    def _checked(self, model: Model, returned: Any) -> Gradients:
        """Return every wanted derivative, or raise a ModelError if the answer has another form."""
        is_nested = isinstance(returned, Mapping) and all(
            isinstance(derivatives, Mapping) for derivatives in returned.values()
        )
        if not is_nested:
            raise ModelError(
                "It must return a dictionary for each output, such as "
                f"{{'stress': {{'load': 0.1}}}}, and not {returned!r:.80}."
            )
        _refuse_unknown_names(returned, self.all_outputs, "an output")
        gradients: Gradients = {}
        for output, size in self.output_sizes.items():
            given = returned.get(output, {})
            if not model.takes_any:
                _refuse_unknown_names(given, model.inputs, "an input")
            gradients[output] = {
                name: _derivative(given.get(name), size, f"'{output}' by '{name}'")
                for name in self.inputs
            }
        return gradients


def _refuse_unknown_names(given: Mapping[str, Any], known: Collection[str], role: str) -> None:
    for name in given:
        if name not in known:
            raise ModelError(
                f"It names '{name}' as {role}, which it is not. {suggest_names(str(name), known)}"
            )


def _derivative(given: Any, size: int, label: str) -> Any:
    """Return a number, or an array for a curve, or NaN if the derivative is left out."""
    if given is None:
        return np.nan
    try:
        if np.iscomplexobj(given):
            raise TypeError
        values = np.array(given, dtype=float).ravel()
    except (TypeError, ValueError):
        raise ModelError(f"The derivative of {label} is {given!r:.80}, not a number.") from None
    if len(values) not in (1, size):
        raise ModelError(f"The derivative of {label} has {len(values)} values in place of {size}.")
    if not np.isfinite(values).all():
        return np.nan
    return float(values[0]) if len(values) == 1 else values
