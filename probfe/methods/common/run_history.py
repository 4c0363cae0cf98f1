"""Count and keep the runs of a method that goes far into the tails, where a model may break down.

A failed run is set aside. It stops the study only if it lies where it could change the answer.
"""

import contextlib
import functools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import threadpoolctl

from probfe.core.errors import ModelError
from probfe.core.typing import Array
from probfe.methods.base import Response
from probfe.methods.common.weighted_samples import TailEstimate

# These constants are heuristics.
# Until the scale of the answer is known, failed runs may be twice the others, and this many more.
_MAX_EXCESS_FAILED_RUNS = 30
_MAX_ATTEMPTS = 4  # at a point, and then ever nearer the medians
_STEP_BACK_FACTOR = 0.75  # on the distance from the medians, after each failed attempt
#: Failed runs are ignored if they stand for less than this share of the probability.
NEGLIGIBLE_FAILED_SHARE = 0.01


class CountedFailures(Exception):
    """Runs failed where it matters, and count as failures. The surrogate cannot learn where."""


@functools.cache
def _blas_libraries() -> Any:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


class RunHistory:
    """A response with a limit of its own on runs, and a record of the runs that were made.

    Parameters
    ----------
    response : Response
        The response to run.
    most : float
        How many runs may be made. The response's own `max_calls` applies too.

    Attributes
    ----------
    u, values : ndarray
        The successful runs that were made to train a surrogate: their points in standard normal
        space, and a column of values for each mode.
    failed : ndarray
        The points whose runs failed, apart from those of sampling.
    count : int
        How many runs have been attempted, for any purpose.
    counts_failed_runs : bool
        Whether failed runs have been found to matter, and are counted as failures.
    fails_erratically : bool
        Whether such a run has failed right beside one that succeeded.
    """

    def __init__(self, response: Response, most: float) -> None:
        self.response = response
        self._max_runs = most
        self.space = response.space
        self.system = response.system
        self.cheap = response.cheap
        self.u = np.empty((0, len(self.space)))
        self.values = np.empty((0, len(self.system.names)))
        self.failed = np.empty((0, len(self.space)))
        self.count = 0
        self.counts_failed_runs = False
        self.fails_erratically = False
        self._thread_limiter: Any = None

    @property
    def remaining(self) -> float:
        """How many more runs may be made."""
        return min(self._max_runs - self.count, self.response.remaining)

    @contextlib.contextmanager
    def on_one_thread(self) -> Iterator[None]:
        """Limit the method's linear algebra to one thread.

        Threads only slow its small matrices, and would change which points are chosen.
        """
        self._thread_limiter = _blas_libraries().limit(limits=1)
        try:
            yield
        finally:
            self._thread_limiter.restore_original_limits()
            self._thread_limiter = None

    @contextlib.contextmanager
    def on_all_threads(self) -> Iterator[None]:
        """Lift the limit of `on_one_thread` while the model runs."""
        if self._thread_limiter is None:
            yield
            return
        self._thread_limiter.restore_original_limits()
        try:
            yield
        finally:
            self._thread_limiter = _blas_libraries().limit(limits=1)

    def attempt(self, u: Array) -> Array:
        """Run the model, with all its threads. A failed run gives a row of NaN."""
        self.count += len(u)
        with self.on_all_threads():
            return self.response.attempt(u)

    def run_medians(self) -> Array:
        """Make the first run, at the medians of the variables. If it fails, an error is raised."""
        medians = np.zeros((1, len(self.space)))
        self.values = self.run_checked_within(math.inf, medians)
        self.u = medians
        return self.values

    def add_training_runs(self, u: Array, step_back: bool = True) -> tuple[Array, Array]:
        """Add training runs, and return the points and values of those that succeeded.

        With `step_back`, a failed run is followed by another on the way back to the medians.
        """
        first_new = len(self.u)
        for _ in range(_MAX_ATTEMPTS if step_back else 1):
            if not 0 < len(u) <= self.remaining:
                break
            values = self.attempt(u)
            succeeded = ~np.isnan(values[:, 0])
            self.u = np.vstack([self.u, u[succeeded]])
            self.values = np.vstack([self.values, values[succeeded]])
            self.failed = np.vstack([self.failed, u[~succeeded]])
            u = _STEP_BACK_FACTOR * u[~succeeded]
        if step_back and len(self.failed) > _MAX_EXCESS_FAILED_RUNS + 2 * len(self.u):
            self.raise_if_failed_within(math.inf)
        return self.u[first_new:], self.values[first_new:]

    def run_samples(self, u: Array) -> Array:
        """Run samples. A failed run gives -inf, and is judged later, when its weight is known."""
        return np.nan_to_num(self.attempt(u), nan=-np.inf)

    def resolve_failed_samples(self, tail: TailEstimate) -> TailEstimate:
        """Drop an estimate's failed samples if their weight is negligible.

        Otherwise they raise the model's error, unless the study counts them as failures.
        """
        sample = tail.sample
        run_failed = np.isinf(sample.values[:, 0])
        if not run_failed.any():
            return tail
        if sample.weights[run_failed].sum() > NEGLIGIBLE_FAILED_SHARE * tail.probability:
            heaviest = np.argmax(sample.weights * run_failed)
            self.raise_unless_counted(sample.u[[heaviest]])
            return tail
        return replace(tail, sample=sample[~run_failed])

    def record(self, tail: TailEstimate) -> None:
        """Add an estimate to the history of convergence, if it is of the study's own pf."""
        if tail.probability and tail.event.probability is None and tail.event.system is self.system:
            pf, *bounds = tail.pf
            self.response.record(pf, bounds)

    def run_checked_within(self, radius: float, u: Array) -> Array:
        """Run points. A failed run gives NaN, and is tolerated only beyond this radius.

        Once failed runs are counted as failures, one gives -inf wherever it is.
        """
        if self.counts_failed_runs:
            return self.run_samples(u)
        values = self.attempt(u)
        self.failed = np.vstack([self.failed, u[np.isnan(values[:, 0])]])
        self.raise_if_failed_within(radius)
        return values

    def raise_if_failed_within(self, radius: float) -> None:
        """Raise an error if a run has failed within this distance of the origin."""
        distances = np.linalg.norm(self.failed, axis=1)
        if (distances <= radius).any():
            self.raise_unless_counted(self.failed[[distances.argmin()]])
            raise CountedFailures

    def raise_for_isolated_failure(self, point: Array, radius: float) -> None:
        """Raise an error for a run that failed among successful ones, unless it can be ignored.

        If such runs count as failures, only sampling can tell how often they occur. If they do
        not, one is ignored beyond this radius.
        """
        try:
            self.raise_unless_counted(point[None])
        except ModelError:
            if np.linalg.norm(point) <= radius:
                raise
        else:
            self.fails_erratically = True
            raise CountedFailures

    def raise_unless_counted(self, failed: Array) -> None:
        """Raise the model's own error at these failed points, unless they count as failures."""
        self.response.modes(failed)
