"""Make the runs of a model in batches, if they differ only in loads that the model superposes.

Such runs are still remembered, stored and counted one by one, and the methods do not take them for
cheap. So a study chooses the same points as it would without superposition, and a run that turns
out to need a solve costs no more than that solve.
"""

import time
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from probfe.core.errors import ProbfeError
from probfe.core.typing import Array
from probfe.execution.identity.file_recorder import FileRecorder
from probfe.execution.run import Run, run_once
from probfe.execution.store.model_version import ModelVersion
from probfe.model.base import Model

SUPERPOSITION_NOTE = "runs that differ only in their loads are sums of a few stored solutions"

# These are heuristics. A batch is stored, and shown as progress, when all its runs have ended. So
# it starts small, and grows for as long as it takes little time.
_FIRST_BATCH = 500
_MAX_BATCH = 16_000
_QUICK_SECONDS = 1.0
# A heuristic: after so many ordinary runs in a row that leave nothing to add up, batches end.
_MAX_FRUITLESS_RUNS = 3


class Superposition:
    """The superposed runs of one runner. `point` turns a row of the inputs `names` into a point."""

    def __init__(
        self,
        model: Model,
        names: Sequence[str],
        point: Callable[[Array], dict[str, float]],
        version: ModelVersion,
    ) -> None:
        self._model = model
        self._names = names
        self._point = point
        self._version = version
        #: Whether only loads vary in the present analysis, or None before its first point.
        self.applies: bool | None = None
        self._fruitless_runs = 0

    def reset(self) -> None:
        """Start a new analysis, before which the model may have changed."""
        self.applies = None
        self._fruitless_runs = 0

    def examine(self, rows: Array) -> None:
        """Ask the model, at the first point of an analysis, whether it can superpose the runs."""
        if self.applies is None and len(rows):
            try:
                point = self._point(rows[0])
                self.applies = bool(self._names) and self._model._can_superpose(point, self._names)
            except ProbfeError:  # the run will report it
                self.applies = False

    def notes(self) -> list[str]:
        """Return what a result should say of it."""
        return [SUPERPOSITION_NOTE] if self.applies else []

    def make_runs(
        self,
        missing: Mapping[bytes, Array],
        accept: Callable[[Mapping[bytes, Run]], bool],
        retries: int,
    ) -> dict[bytes, Array]:
        """Pass the runs that can be superposed to `accept`, and return the points that are left.

        If `accept` returns False for a failed run, no point is left.
        """
        keys = list(missing)
        rows = np.array(list(missing.values()))
        left = dict(missing)
        start = 0
        size = _FIRST_BATCH
        while start < len(keys) and self.applies:
            began = time.perf_counter()
            runs = self._run_batch(keys[start : start + size], rows[start : start + size])
            if runs is None:  # the model has no solution yet, which an ordinary run gives it
                self._fruitless_runs += 1
                self.applies = self._fruitless_runs <= _MAX_FRUITLESS_RUNS
                runs = {keys[start]: run_once(self._model, self._point(rows[start]), retries)}
                start += 1
            else:
                self._fruitless_runs = 0
                start += size
                if time.perf_counter() - began < _QUICK_SECONDS:
                    size = min(2 * size, _MAX_BATCH)
            if runs and not accept(runs):
                return {}
            for key in runs:
                del left[key]
        return left

    def _run_batch(self, keys: Sequence[bytes], rows: Array) -> dict[bytes, Run] | None:
        """Return the runs that the model could superpose, or None if it has nothing to add up."""
        began = time.perf_counter()
        usable = np.flatnonzero(np.isfinite(rows).all(axis=1))
        if len(usable) == 0:
            return {}
        columns = dict(zip(self._names, rows[usable].T, strict=True))
        with FileRecorder() as recorder:
            outputs = self._model._superpose(self._point(rows[usable[0]]), columns)
        self._version.record_files(recorder.uses())
        if outputs is None:
            return None
        table = np.column_stack(list(outputs.values()))
        is_done = np.isfinite(table).all(axis=1)
        seconds = (time.perf_counter() - began) / len(usable)
        return {
            keys[row]: Run(
                inputs=self._point(rows[row]),
                outputs=dict(zip(outputs, values, strict=True)),
                seconds=seconds,
            )
            for row, values in zip(usable[is_done].tolist(), table[is_done].tolist(), strict=True)
        }
