"""The surrogate that learns the parts of a response, and evaluates the expressions on them.

A part is one number that a run gives: an output, an entry of an array output, or the value at one
node behind a peak output.
"""

import logging

import numpy as np

from probfe.core.typing import Array
from probfe.methods.active_learning.outputs import screening
from probfe.methods.active_learning.outputs.inflation import Inflation
from probfe.methods.active_learning.outputs.inputs import ModelInputs
from probfe.methods.active_learning.outputs.own_process import OwnProcess
from probfe.methods.active_learning.outputs.prediction import (
    SOURCES_PER_PROCESS,
    PartsFormula,
    PartsPrediction,
)
from probfe.methods.active_learning.outputs.reader import OutputReader, RunOutputs
from probfe.methods.active_learning.outputs.shared_kernels import SharedFit
from probfe.variables.transform import Space

_LOGGER = logging.getLogger(__name__)

# These are heuristics.
_MAX_PARTS = 1000  # More take too long at every sample.
_MAX_OWN_PROCESSES = 4
_SIMPLE_ERROR = 0.01  # of its scatter: a part that the shared kernels predict so well stays there.
_OUTSTANDING_ERROR = (
    3  # Of many parts, one has its own process if its error is so many times theirs.
)
_QUICK_SCREENING = 500_000  # Up to this many numbers are screened whenever runs are added,
_SCREENING_GROWTH = 1.3  # and more when the number of runs has grown by this factor.
_MAX_SCREENING_ERROR = 0.01  # of a mode's scatter: a run that the kept entries miss by more
_NUMBERS_PER_BLOCK = 200_000  # in one block of predictions, which limits the memory
_MAX_DOUBLE_LENGTH = 20_000  # A longer output is kept in single precision.


class PartsUnusable(Exception):
    """The parts cannot be learnt. The message says why."""


class PartsSurrogate:
    """A `Surrogate` of the parts. Its runs are added with their outputs, by `add_outputs`."""

    def __init__(self, space: Space, reader: OutputReader, first: RunOutputs) -> None:
        self._space = space
        self._reader = reader
        self._inputs = ModelInputs(space, reader.input_columns)
        self._reductions = first.reductions
        self._expressions = reader.expressions(first.reductions)
        self.u = np.empty((0, len(space)))
        self.values = np.empty((0, len(self._expressions)))
        self._table: dict[str, Array] = {
            name: np.empty((0, rows.shape[1]), _precision(rows))
            for name, rows in first.table.items()
        }
        #: The entries that are learnt of the long outputs, by their length.
        self._kept: dict[int, Array] = {}
        self._runs_at_screening = 0
        #: The own processes, by the output and the entry; and those in use, by their part's column.
        self._processes: dict[tuple[str, int], OwnProcess] = {}
        self._own: dict[int, OwnProcess] = {}
        self._inflation = Inflation()

    def __len__(self) -> int:
        return len(self.u)

    def __call__(self, u: Array, noise: Array | None = None) -> Array:
        """Predict the median of each mode, as a column."""
        rows = max(_NUMBERS_PER_BLOCK // max(len(self), len(self._shared.powers)), 1)
        blocks = [slice(start, start + rows) for start in range(0, max(len(u), 1), rows)]
        return np.vstack([self._medians(u[b], None if noise is None else noise[b]) for b in blocks])

    def _medians(self, u: Array, noise: Array | None) -> Array:
        own_u = self._inputs.own_u(u)
        means, _ = self._shared.predict(self._inputs.points(own_u), with_stds=False)
        parts = self._shared.inverse(means)
        for column, process in self._own.items():
            parts[:, [column]] = process.medians(own_u, noise)
        return self._formula.values(parts, self._reader.known_values(u))

    def predict(self, u: Array, noise: Array | None = None) -> PartsPrediction:
        """Predict each mode, with its uncertainty."""
        own_u = self._inputs.own_u(u)
        means, stds = self._shared.predict(self._inputs.points(own_u), with_stds=True)
        own = {column: process.predict(own_u, noise) for column, process in self._own.items()}
        known = self._reader.known_values(u)
        prediction = PartsPrediction(
            self._formula, known, self._shared, means, stds * self._inflation.factor, own
        )
        if noise is None and self.is_discontinuous:
            prediction.noise_stds = np.abs(self(u, np.ones(len(u))) - prediction.values())
        return prediction

    def covariance(self, mode: int, source: int, u: Array) -> Array:
        """Return the covariance of the errors of a shared kernel, or of a part's own process."""
        own_u = self._inputs.own_u(u)
        index, own_source = divmod(source, SOURCES_PER_PROCESS)
        shared = self._shared.processes
        if index < len(shared):
            return shared[index].covariance(self._inputs.points(own_u))
        process = list(self._own.values())[index - len(shared)]
        return process.surrogate.covariance(0, own_source, own_u)

    @property
    def has_kinks(self) -> bool:
        """Whether any part is split into pieces. The expressions' own kinks are known exactly."""
        return any(process.surrogate.has_kinks for process in self._own.values())

    @property
    def is_discontinuous(self) -> bool:
        """Whether any part has notable noise or a classifier."""
        return any(process.surrogate.is_discontinuous for process in self._own.values())

    @property
    def has_resonance(self) -> bool:
        """Whether a part is fitted by the formula of a resonance."""
        return any(process.is_resonance for process in self._own.values())

    @property
    def has_own_processes(self) -> bool:
        """Whether some parts are learnt by more than the shared kernels."""
        return bool(self._own)

    def notes(self) -> list[str]:
        """Say which outputs were learnt."""
        outputs = []
        for name, rows in self._table.items():
            length = rows.shape[1]
            kept = (
                f" ({len(self._kept[length])} of which may govern)" if length in self._kept else ""
            )
            if name in self._reductions:
                outputs.append(f"the values behind '{name}' at {length:,} places{kept}")
            elif length > 1:
                outputs.append(f"the {length:,} entries of '{name}'{kept}")
            else:
                outputs.append(f"'{name}'")
        notes = [f"the surrogate learnt {', '.join(outputs)}, from which the result was computed"]
        for process in self._own.values():
            if process.is_resonance:
                notes += process.surrogate.notes()
        return notes

    def add_outputs(self, u: Array, values: Array, outputs: RunOutputs, as_test: bool) -> None:
        """Add runs and fit the shared kernels. `fit_own_processes` completes the fit."""
        lengths = {name: rows.shape[1] for name, rows in self._table.items()}
        new_lengths = {name: rows.shape[1] for name, rows in outputs.table.items()}
        if new_lengths != lengths or outputs.reductions != self._reductions:
            raise PartsUnusable("their number changes from run to run")
        if as_test:
            self._record_errors(u, values)
        self.u = np.vstack([self.u, u])
        self.values = np.vstack([self.values, values])
        for name, rows in self._table.items():
            self._table[name] = np.vstack([rows, outputs.table[name]], dtype=rows.dtype)
        for name, reduction in self._reductions.items():
            screening.restore_constant_entries(self._table[name], reduction)
        self._known = self._reader.known_values(self.u)
        if self._needs_screening():
            self._runs_at_screening = len(self)
            named = {**self._known, **self._table}
            scores = self._space._u_to_z(self.u)
            self._kept = screening.governing_entries(self._expressions, named, scores)
        self._formula, self._parts = self._select_parts()
        if self._parts.shape[1] > _MAX_PARTS:
            raise PartsUnusable(f"over {_MAX_PARTS:,} of them matter")
        self._shared = SharedFit(self._inputs.points(self._inputs.own_u(self.u), True), self._parts)

    def left_out_errors(self) -> Array:
        """Return each mode's error in each run, if the shared kernels do not know that run."""
        return self._formula.values(self._shared.left_out, self._known) - self.values

    def fit_own_processes(self, as_test: bool) -> None:
        """Give a process of its own to each of the few parts that the shared kernels fit worst."""
        labels = [
            (name, int(entry))
            for name, rows in self._table.items()
            for entry in self._kept.get(rows.shape[1], range(rows.shape[1]))
        ]
        own_u = self._inputs.own_u(self.u)
        self._own = {}
        for column in self._hardest_parts(labels):
            process = self._processes.setdefault(labels[column], OwnProcess(self._inputs))
            power = int(self._shared.powers[column])
            process.update(own_u, self._parts[:, [column]], power, as_test)
            self._own[column] = process
        _LOGGER.debug(
            "Parts have the powers %s; own processes: %s", self._powers(), list(self._own)
        )

    def _powers(self) -> list[int]:
        part_powers = self._shared.powers.tolist()
        for column, process in self._own.items():
            part_powers[column] = process.transform.power
        return part_powers

    def _hardest_parts(self, labels: list[tuple[str, int]]) -> list[int]:
        """Return the columns of the parts whose errors stand out, but for those of long outputs."""
        misfits = np.linalg.norm(self._shared.left_out - self._parts, axis=0)
        scatters = np.linalg.norm(self._parts - self._parts.mean(axis=0), axis=0)
        is_short = np.array([self._table[name].shape[1] not in self._kept for name, _ in labels])
        varies = is_short & (np.ptp(self._parts, axis=0) > 0)
        errors = np.divide(misfits, scatters, out=np.zeros(len(labels)), where=varies)
        order = np.argsort(-errors, kind="stable")
        others = errors[order[_MAX_OWN_PROCESSES:]].max(initial=0)
        threshold = max(_SIMPLE_ERROR, _OUTSTANDING_ERROR * others)
        return sorted(int(column) for column in order if errors[column] > threshold)

    def _record_errors(self, u: Array, values: Array) -> None:
        """Inflate the shared kernels' stds by the errors of the latest tests that they caused."""
        prediction = self.predict(u)
        first_own_source = SOURCES_PER_PROCESS * len(self._shared.processes)
        is_shared = prediction.error_sources(values) < first_own_source
        errors = np.where(is_shared, prediction.errors(values), 0)
        self._inflation.record(errors.max(axis=1)[is_shared.any(axis=1)])

    def _needs_screening(self) -> bool:
        """Return whether screening is quick or due, or the kept entries miss a run's values."""
        if len(self) >= _SCREENING_GROWTH * self._runs_at_screening:
            return True
        if sum(rows.size for rows in self._table.values()) <= _QUICK_SCREENING:
            return True
        formula, parts = self._select_parts()
        errors = np.abs(formula.values(parts, self._known) - self.values)
        return bool((errors > _MAX_SCREENING_ERROR * self.values.std(axis=0)).any())

    def _select_parts(self) -> tuple[PartsFormula, Array]:
        """Return the formula of the kept entries, and their values with a row for each run."""
        columns = {}
        blocks = []
        start = 0
        for name, rows in self._table.items():
            blocks.append(rows[:, self._kept.get(rows.shape[1], slice(None))])
            columns[name] = slice(start, start + blocks[-1].shape[1])
            start = columns[name].stop
        return PartsFormula(self._expressions, columns), np.hstack(blocks, dtype=float)


def _precision(rows: Array) -> type:
    return np.float32 if rows.shape[1] > _MAX_DOUBLE_LENGTH else np.float64
