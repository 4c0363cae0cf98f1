"""Keep the points at which the runs of a reliability analysis failed, and those that were safe."""

import numpy as np

from probfe.core.typing import Array
from probfe.limit_states.systems import Criterion

#: No more points of one outcome are kept. They matter only if a method has overlooked them all.
MAX_KEPT_POINTS = 1000


class Outcomes:
    """The distinct points, in physical values, at which a criterion failed or was safe.

    Parameters
    ----------
    criterion : Criterion
        The limit state, or the system of them.
    count_failed_runs : bool
        Whether a run that gives no value counts as a failure.
    """

    def __init__(self, criterion: Criterion, count_failed_runs: bool) -> None:
        self._criterion = criterion
        self._count_failed_runs = count_failed_runs
        self._points: dict[str, dict[bytes, Array]] = {"failure": {}, "safe": {}}
        if count_failed_runs:
            self._points["failed run"] = {}

    def observe(self, criterion: Criterion, values: Array, x: Array) -> None:
        """Take in runs, with a column of values for each of some or all of the modes."""
        for outcome, kept in self._points.items():
            if len(kept) == MAX_KEPT_POINTS:
                continue
            for index in np.flatnonzero(self._has_outcome(outcome, criterion, values)):
                kept.setdefault(x[index].tobytes(), x[index].copy())
                if len(kept) == MAX_KEPT_POINTS:
                    break

    def points(self, outcome: str) -> Array:
        """Return a row for each point that was seen to have an outcome.

        That is "failure", "safe", or "failed run" for those failures whose run gave no value.
        """
        return np.array(list(self._points.get(outcome, {}).values()))

    def _has_outcome(self, outcome: str, criterion: Criterion, values: Array) -> Array:
        """Return whether each run has the outcome, whatever the modes that are not given do."""
        has_values = np.all(np.isfinite(values), axis=1)
        if outcome == "failed run":
            return ~has_values
        if criterion is not self._criterion:
            texts = [expression.text for expression in criterion.expressions]
            unknown = np.full(len(values), np.inf if outcome == "failure" else -np.inf)
            columns = [
                values[:, texts.index(expression.text)] if expression.text in texts else unknown
                for expression in self._criterion.expressions
            ]
            values = np.column_stack(columns)
        margins = self._criterion.system.combine(values)
        if outcome == "safe":
            return has_values & (margins > 0)
        if self._count_failed_runs:
            return ~has_values | (margins <= 0)
        return has_values & (margins <= 0)
