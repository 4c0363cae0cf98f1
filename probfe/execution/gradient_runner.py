"""Provide a model's own derivatives at points that have been run, without asking for any twice."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from probfe.core.typing import Array
from probfe.execution.budget import RunBudget
from probfe.execution.gradients import GradientRequest, Gradients
from probfe.execution.run import Run
from probfe.execution.runner import Runner


def offers_gradients(runner: Runner) -> bool:
    """Return whether the model has derivatives of its own, and the study allows their use."""
    return runner.settings.uses_gradients and bool(runner.model.offers_gradients)


def output_gradients(
    runner: Runner, rows: Array, outputs: Collection[str], budget: RunBudget
) -> list[dict[str, Array]]:
    """Return, for each row of inputs, an array (inputs, values) of derivatives for each output.

    A name in `outputs` that is no output of the model is passed over. A derivative that the model
    does not give is NaN. Each point's gradient counts as one run, beside the run of the point.
    """
    first = runner.runs(rows, budget, sampling=False)[0]
    output_sizes = {
        name: np.size(value) for name, value in first.outputs.items() if name in outputs
    }
    if not output_sizes or not runner.input_names:
        return [_as_arrays({}, output_sizes, runner.input_names) for _ in rows]
    all_outputs = {*runner.model.outputs, *first.outputs, *first._unusable}
    request = GradientRequest(output_sizes, runner.input_names, sorted(all_outputs))
    rows = np.ascontiguousarray(rows) + 0.0  # so that -0.0 has the key of 0.0
    keys = [b"gradient" + row.tobytes() for row in rows]
    points = {key: runner.point(row) for key, row in zip(keys, rows, strict=True)}
    uncounted = points.keys() - budget.counted
    budget.check_room_for(len(uncounted))

    found = {
        key: runner.version.find_gradients(runner.with_defaults(point))
        for key, point in points.items()
    }
    missing = [
        key
        for key in points
        if not request.is_met_by(found[key]) and key not in budget.failed_gradients
    ]
    budget.progress.advance(len(uncounted.difference(missing)))

    def receive(index: int, run: Run) -> bool:
        key = missing[index]
        budget.calls += 1
        budget.progress.advance(1)
        if run.error is None:
            found[key] = runner.version.keep_gradients(runner.with_defaults(points[key]), run)
        else:
            budget.record_failed_gradient(key, run.error)
        return True

    if missing:
        runner.run_each([points[key] for key in missing], request.run, receive)
    budget.counted |= uncounted
    budget.evaluations += len(uncounted)
    return [_as_arrays(found[key], output_sizes, request.inputs) for key in keys]


def _as_arrays(
    gradients: Gradients, output_sizes: Mapping[str, int], inputs: Sequence[str]
) -> dict[str, Array]:
    arrays = {}
    for output, size in output_sizes.items():
        arrays[output] = np.empty((len(inputs), size))
        derivatives = gradients.get(output, {})
        for index, name in enumerate(inputs):
            arrays[output][index] = derivatives.get(name, np.nan)
    return arrays
