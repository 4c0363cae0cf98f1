"""Provide the values behind a model's peak outputs, such as the stress at every node."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from probfe.core.typing import Array
from probfe.execution.budget import RunBudget
from probfe.execution.peak_records import NO_VALUES, decode_peak
from probfe.execution.run import Run
from probfe.execution.runner import Runner

# A heuristic: a run that is made again for its values must give its peak to this share of their
# size. That is well above the error of an iterative solver, or of a solver's printed digits.
_REPEATABILITY = 1e-4


class PeakValues(NamedTuple):
    """The values behind one output, which is the `reduce` of each row."""

    #: A row for each point and a column for each place. The row of a failed run is NaN.
    values: Array
    #: "max" or "min".
    reduce: str


def peak_values(
    runner: Runner, rows: Array, names: Collection[str], budget: RunBudget
) -> dict[str, PeakValues]:
    """Return the values behind those of `names` that are peak outputs, at rows of inputs.

    Set `budget.wants_peak_values` before the points are run. A run that was made without the values
    is made again, which counts as a call but not as an evaluation.

    An output is left out if a run did not give its values, if their number varies between the runs,
    or if every run failed.
    """
    offered = runner.peak_outputs(names)
    if not offered or len(rows) == 0:
        return {}
    rows = np.ascontiguousarray(rows) + 0.0  # so that -0.0 has the key of 0.0
    runs = runner.attempts(rows, budget, offered)
    finished = [index for index, run in enumerate(runs) if run.error is None]
    records = {index: runner.peak_records(rows[index], offered) for index in finished}
    lacking = [index for index in finished if not records[index].keys() >= set(offered)]
    if lacking:
        runner.repeat_for_peaks(np.unique(rows[lacking], axis=0), offered, budget)
        records |= {index: runner.peak_records(rows[index], offered) for index in lacking}
    budget.peaks_without_values.update(
        name for name in offered for own in records.values() if own.get(name) == NO_VALUES
    )
    tables = {name: _table_of(name, runs, records) for name in offered}
    return {name: table for name, table in tables.items() if table is not None}


def peak_notes(runner: Runner, outputs: Collection[str] | None, budget: RunBudget) -> list[str]:
    """Say which of the model's `peak_outputs` had no effect. `outputs` are those of its runs."""
    notes = [
        f"'{name}' was learnt as one number, because the model did not return it as peak_of gave it"
        for name in sorted(budget.peaks_without_values)
    ]
    if outputs is not None:
        known = [*outputs, *runner.model.outputs]
        notes += [
            f"the model's peak_outputs name '{name}', which is not one of its outputs"
            for name in runner.model.peak_outputs
            if name not in known
        ]
    return notes


def _table_of(
    name: str, runs: Sequence[Run], records: Mapping[int, Mapping[str, bytes]]
) -> PeakValues | None:
    """Return one output's values, or None unless they have one form in all the finished runs.

    `records` has the records of each finished run, by its index.
    """
    table = None
    for index, of_run in records.items():
        record = decode_peak(of_run.get(name, NO_VALUES))
        output = runs[index].outputs.get(name)
        if record is None or not isinstance(output, float):
            return None
        size = abs(output) + np.abs(record.offsets).max()
        if abs(record.peak - output) > _REPEATABILITY * size:
            return None
        if table is None:
            table = PeakValues(np.full((len(runs), len(record.offsets)), np.nan), record.reduce)
        if record.reduce != table.reduce or len(record.offsets) != table.values.shape[1]:
            return None
        table.values[index] = output + record.offsets
    return table
