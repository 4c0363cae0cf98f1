"""Count the model runs that one analysis uses, and enforce its limit on them."""

import logging
import math
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from probfe.core.errors import ConvergenceError, ModelError
from probfe.core.typing import Array
from probfe.execution.outputs import is_about_a_flag, is_about_infinity
from probfe.execution.progress import Progress
from probfe.execution.run import Run, error_of_run

_LOGGER = logging.getLogger(__name__)

_MAX_PLOTTED_ESTIMATES = 60  # about as many points as the figure of convergence can show


class EvaluatedBatch(NamedTuple):
    """The rows of inputs that a vectorized model was called with, and its outputs by name."""

    rows: Array
    table: dict[str, Array]


@dataclass
class RunBudget:
    """The record of one analysis's use of the model."""

    #: The most evaluations that are allowed, which is the option `max_calls`.
    limit: float = math.inf
    progress: Progress = field(default_factory=Progress)
    #: This is called with the names of a run's outputs, to refuse a wrong name at the first run.
    check_outputs: Callable[[Iterable[str]], None] = lambda names: None
    #: The names that the analysis needs. Any other output may be a flag, text or infinite.
    needed_names: Collection[str] | None = None
    #: Whether runs that are not samples bring along the values behind the needed peak outputs.
    wants_peak_values: bool = False
    #: The warnings of the runs, each once and in order.
    warnings: dict[str, None] = field(default_factory=dict)
    #: For each run that came from the store unchecked, when it was stored.
    unchecked: list[float] = field(default_factory=list)
    #: The number of runs that were made for this analysis.
    calls: int = 0
    #: The number of distinct points that it used, whether their runs were made or reused.
    evaluations: int = 0
    #: How many of the evaluations failed, and how many came from a reduced model.
    failed: int = 0
    reduced: int = 0
    #: The relative error of each reduced answer that was compared with an exact run.
    spot_checks: list[float] = field(default_factory=list)
    #: The method's estimate (pf, low, high), by the number of evaluations at which it was made.
    estimates: dict[int, tuple[float, ...]] = field(default_factory=dict)
    #: The error of the first failed run that did not stop the analysis.
    first_failure: ModelError | None = None
    #: The keys of the points that have been counted.
    counted: set[bytes] = field(default_factory=set)
    #: The keys of the points at which the model failed to give its gradient.
    failed_gradients: set[bytes] = field(default_factory=set)
    #: The peak outputs for which a run was asked for the values behind them, and gave none.
    peaks_without_values: set[str] = field(default_factory=set)
    #: The last batch of a vectorized model that was too large to remember run by run.
    last_batch: EvaluatedBatch | None = None

    def check_room_for(self, points: int) -> None:
        """Raise a ConvergenceError if this many more evaluations would exceed the limit."""
        if self.evaluations + points > self.limit:
            raise ConvergenceError(
                f"max_calls = {self.limit} is spent: {self.evaluations} runs are used, and the "
                f"next step needs {points} more. Raise max_calls."
            )

    def convergence(self) -> Array:
        """Return the estimates as rows of (runs, pf, low, high), thinned out for a figure."""
        rows = [
            (runs, *estimate)
            for runs, estimate in sorted(self.estimates.items())
            if runs <= self.evaluations
        ]
        stride = len(rows) // _MAX_PLOTTED_ESTIMATES + 1
        first = (len(rows) - 1) % stride  # so that the last estimate is kept
        return np.array(rows[first::stride], dtype=float)

    def count(self, key: bytes, run: Run, may_fail: bool, unchecked_since: float | None) -> None:
        """Record that the analysis uses this run. If it failed, raise its error unless `may_fail`.

        `unchecked_since` is the time at which the run was stored, if it is reused without a check.
        """
        if key not in self.counted:
            self.counted.add(key)
            self.evaluations += 1
            if run.error is not None:
                self.failed += 1
            if run.tolerance > 0:
                self.reduced += 1
            if run.spot_check_error is not None:
                self.spot_checks.append(run.spot_check_error)
            if unchecked_since is not None:
                self.unchecked.append(unchecked_since)
            self.warnings.update(dict.fromkeys(run.warnings))
        if run.error is None:
            self.check_outputs([*run.outputs, *run._unusable])
        else:
            self.handle_failure(run, may_fail)

    def record_failed_gradient(self, key: bytes, error: str) -> None:
        """Record that the model failed to give a gradient, and warn of the first such failure."""
        if not self.failed_gradients:
            warning = f"The model's gradient failed, so finite differences took its place. {error}"
            self.warnings[warning] = None
        self.failed_gradients.add(key)

    def handle_failure(self, run: Run, may_fail: bool) -> None:
        """Raise a failed run's error, or keep the first one if the analysis may go on."""
        # A flag in place of a margin is a mistake in the model, and no failure of the part.
        if not may_fail or is_about_a_flag(run.error or ""):
            raise error_of_run(run)
        if is_about_infinity(run.error or ""):
            self.warnings[f"Some runs failed only for an infinite output. {run.error}"] = None
        if self.first_failure is None:
            self.first_failure = error_of_run(run)
            _LOGGER.info("The analysis goes on after its first failed run: %s", self.first_failure)
