"""The choice between learning the parts of a response and learning its own values.

The parts are learnt as long as they can be read and predict the runs well. They may not: the nodes
of a user's mesh may change from run to run, or a peak may travel along a curve whose height alone
is smooth. The same runs then train a surrogate of the response's own values.
"""

import logging

import numpy as np

from probfe.core.typing import Array
from probfe.limit_states.expressions import Expression
from probfe.methods.active_learning.interfaces import Prediction
from probfe.methods.active_learning.outputs.inputs import ModelInputs
from probfe.methods.active_learning.outputs.own_process import may_peak
from probfe.methods.active_learning.outputs.parts_surrogate import PartsSurrogate, PartsUnusable
from probfe.methods.active_learning.outputs.reader import OutputReader, RunOutputs
from probfe.methods.active_learning.outputs.shared_kernels import SharedFit
from probfe.methods.active_learning.surrogate import ProcessSurrogate
from probfe.variables.transform import Space

_LOGGER = logging.getLogger(__name__)

# These are heuristics. Errors are those of leaving one run out, relative to a mode's scatter.
_NEGLIGIBLE_ERROR = 0.01
_EARLY_ERROR_RATIO = 3.0  # The parts are set aside while their error is this many times the modes'.
_LATE_ERROR_RATIO = 0.5  # Once they should have been learnt, they must do this much better.
_BASE_LATE_RUNS = 60
_LATE_RUNS_PER_VARIABLE = 4
_RESONANCE_SEARCH_GROWTH = 1.5  # in runs, after which a single output is tried as a resonance again


class PartsOrWhole:
    """A `Surrogate` of the parts where that helps, and otherwise of the modes themselves."""

    def __init__(self, space: Space, mode_count: int, reader: OutputReader) -> None:
        self.u = np.empty((0, len(space)))
        self.values = np.empty((0, mode_count))
        self._space = space
        #: It is None once the parts are given up for good.
        self._reader: OutputReader | None = reader
        self._whole = ProcessSurrogate(space, mode_count)
        self._parts: PartsSurrogate | None = None
        self._active: ProcessSurrogate | PartsSurrogate = self._whole
        self._runs_at_search = 0
        #: Why the parts are not used, though there are some.
        self._obstacle: str | None = None

    def __len__(self) -> int:
        return len(self.u)

    def __call__(self, u: Array, noise: Array | None = None) -> Array:
        """Predict the median of each mode, as a column."""
        return self._active(u, noise)

    def predict(self, u: Array, noise: Array | None = None) -> Prediction:
        """Predict each mode, with its uncertainty."""
        return self._active.predict(u, noise)

    def covariance(self, mode: int, source: int, u: Array) -> Array:
        """Return the covariance of one source's errors at some points, in any unit."""
        return self._active.covariance(mode, source, u)

    @property
    def has_kinks(self) -> bool:
        """Whether it is split into pieces, whose borders need more checks."""
        return self._active.has_kinks

    @property
    def is_discontinuous(self) -> bool:
        """Whether it has notable noise or a classifier, so that each run tells less."""
        return self._active.is_discontinuous

    @property
    def learns_from_far_runs(self) -> bool:
        """Whether it wants every exploration run. A part that is high in one may govern nearby."""
        return self._active is self._parts

    def notes(self) -> list[str]:
        """Say, for the result's notes, what was learnt."""
        notes = self._active.notes()
        if self._active is self._whole and self._obstacle:
            return [f"the outputs' entries were not learnt one by one, as {self._obstacle}", *notes]
        return notes

    def add(self, u: Array, values: Array, as_test: bool = False) -> None:
        """Add runs and fit again. With `as_test`, first record how well they were predicted."""
        if len(u) == 0:
            return
        self.u = np.vstack([self.u, u])
        self.values = np.vstack([self.values, values])
        try:
            self._add_to_parts(u, values, as_test and self._active is self._parts)
        except PartsUnusable as obstacle:
            self._give_up_parts(str(obstacle))
        if self._parts is not None and self._parts_predict_well(self._parts):
            self._parts.fit_own_processes(as_test and self._active is self._parts)
            self._active = self._parts
            return
        new = slice(len(self._whole), None)
        is_test = as_test and self._active is self._whole
        self._whole.add(self.u[new], self.values[new], is_test)
        self._active = self._whole

    def _add_to_parts(self, u: Array, values: Array, as_test: bool) -> None:
        if self._reader is None:
            return
        if self._parts is None:
            self._parts = self._start_parts(self._reader)
            return
        outputs = self._reader.read(u)
        if outputs is None:
            raise PartsUnusable("some runs do not give them all")
        self._parts.add_outputs(u, values, outputs, as_test)

    def _start_parts(self, reader: OutputReader) -> PartsSurrogate | None:
        """Return a surrogate of the parts in all runs so far, or None if there is nothing to gain.

        A smooth function of a single output is best learnt whole, unless that output resonates.
        """
        if len(self) < _RESONANCE_SEARCH_GROWTH * self._runs_at_search:
            return None
        self._runs_at_search = len(self)
        outputs = reader.read(self.u) if reader.input_columns else None
        if outputs is None:
            self._give_up_parts(None)
            return None
        expressions = reader.expressions(outputs.reductions)
        has_parts = any(_has_parts(expression, outputs) for expression in expressions)
        # An output that is itself the limit state is a margin, and no amplitude.
        used = {name for each in expressions if len(each.steps) > 1 for name in each.names}
        amplitudes = [rows for name, rows in outputs.table.items() if name in used]
        if not has_parts and not any(map(may_peak, amplitudes)):
            return None
        parts = PartsSurrogate(self._space, reader, outputs)
        parts.add_outputs(self.u, self.values, outputs, as_test=False)
        if not has_parts:
            parts.fit_own_processes(as_test=False)
        return parts if has_parts or parts.has_resonance else None

    def _give_up_parts(self, obstacle: str | None) -> None:
        if self._reader is not None:
            self._reader.close()
        self._reader = None
        self._parts = None
        self._obstacle = obstacle

    def _parts_predict_well(self, parts: PartsSurrogate) -> bool:
        """Compare the parts with the modes themselves, as the same kernels predict either."""
        if parts.has_resonance:
            return True
        scatters = self.values.std(axis=0)
        errors = np.median(np.abs(parts.left_out_errors()), axis=0)
        if (errors <= _NEGLIGIBLE_ERROR * scatters).all():
            return True
        size = len(self._space)
        points = ModelInputs(self._space, range(size)).points(self.u, exact=True)
        left_out = SharedFit(points, self.values).left_out
        whole_errors = np.median(np.abs(left_out - self.values), axis=0)
        _LOGGER.debug("Errors of the parts: %s; of the whole: %s", errors, whole_errors)

        is_late = len(self) > _BASE_LATE_RUNS + _LATE_RUNS_PER_VARIABLE * size
        is_late = is_late and not parts.has_own_processes
        allowed = whole_errors * (_LATE_ERROR_RATIO if is_late else _EARLY_ERROR_RATIO)
        if (errors <= np.maximum(allowed, _NEGLIGIBLE_ERROR * scatters)).all():
            return True
        self._obstacle = "they are no smoother than the response itself"
        if is_late:
            self._give_up_parts(self._obstacle)
        return False


def _has_parts(expression: Expression, outputs: RunOutputs) -> bool:
    """Return whether an expression is more than a smooth function of a single output."""
    names = [name for name in expression.names if name in outputs.table]
    count = sum(outputs.table[name].shape[1] for name in names)
    return count > 1 or (count == 1 and expression.has_kinks)
