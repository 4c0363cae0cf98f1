"""Provide the values behind a model's peak outputs, such as the stress at every node."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from probfe.core.typing import Array
from probfe.execution.budget import RunBudget
from probfe.execution.peak_records import decode_peak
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
    runs = runner.runs_with_peak_values(rows, offered, budget)
    tables = {name: _table_of(name, runs) for name in offered}
    return {name: table for name, table in tables.items() if table is not None}


def _table_of(name: str, runs: Sequence[Run]) -> PeakValues | None:
    """Return one output's values in these runs, or None unless all that finished agree in form."""
    table = None
    for index, run in enumerate(runs):
        if run.error is not None:
            continue
        record = decode_peak((run._peak_records or {})[name])
        output = run.outputs.get(name)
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
