"""What the runs that failed mean for an event: nothing, or a region that must be learnt.

A failed run is harmless if the surrogate puts it deep inside the failure region. Any other is
followed back toward the medians, since even a point far out may belong to a region that comes near.
Unless that shows the region to be far too distant, a classifier learns it: see
`failed_runs_surrogate`. If the region's probability is not negligible, the study stops with the
model's error, or counts the region as failure, as its setting `failed_runs` says.
"""

import logging
import math
from collections import deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from probfe.core.typing import Array
from probfe.methods.active_learning.acquisition import SurrogateEstimate
from probfe.methods.active_learning.failed_runs_surrogate import FailedRunSurrogate
from probfe.methods.active_learning.interfaces import Surrogate
from probfe.methods.common import exploration
from probfe.methods.common.run_history import NEGLIGIBLE_FAILED_SHARE, CountedFailures, RunHistory
from probfe.methods.common.weighted_samples import Event, Sample, TailEstimate

_LOGGER = logging.getLogger(__name__)

# These are heuristics. Distances are in standard normal space.
_DEEP_RANK = 0.7  # A point is deep in an event if this share of its probability lies deeper still.
_MAX_TRACES = 2  # Any further failed runs are left to the classifier.
_NEIGHBOUR_SCALES = (1.002, 1.004)  # If a run fails in a region, these multiples of it fail too.
_RESETS_PER_HALVING = 3  # The resets are limited to this many, times log2 of the variables.
_JUST_INSIDE = 0.99  # The first point on a ray is at this share of the distance that matters.
_BISECTIONS = 3
_SAME_REGION = 0.8  # A point this share of the way to a traced one's plane is in the same region.
_BASE_CLEARING_RUNS = 12  # A region must seem negligible for this many runs, and one a variable.
_CONFIRMING_FAILED_RUNS = 12  # After this many where the classifier led, its region is no guess.


class FailedRunReview:
    """The failed runs of one analysis, and the surrogate that allows for them."""

    def __init__(
        self,
        runs: RunHistory,
        smooth: Surrogate,
        run_model: Callable[[Array], tuple[Array, Array]],
        generator: np.random.Generator,
    ) -> None:
        self._runs = runs
        #: The surrogate of the successful runs.
        self.smooth = smooth
        #: It, with a classifier, once there is a region to learn.
        self.classified: FailedRunSurrogate | None = None
        #: A function that runs the model once at each point, and returns the successful runs.
        self._run_model = run_model
        self._generator = generator
        #: The failed point at which each trace ended.
        self._traced = runs.failed[:0]
        #: The number of failed runs that have been reviewed for the present event.
        self._reviewed = 0
        #: For failed runs, by their index, a probability beside which their region is negligible.
        self._cleared: dict[int, float] = {}
        self._failed_before_classifier = 0
        self._runs_when_suspected = 0
        self._clearing_runs = _BASE_CLEARING_RUNS + len(runs.space)

    @property
    def surrogate(self) -> Surrogate:
        """The surrogate on which to learn."""
        return self.smooth if self.classified is None else self.classified

    @property
    def unreviewed(self) -> int:
        """The number of failed runs that have not been reviewed for the present event."""
        return len(self._runs.failed) - self._reviewed

    def begin(self, event: Event) -> None:
        """Turn to another event, to which other failed runs may matter."""
        if event.probability is not None:  # A classifier's margin holds for one level only.
            self.classified = None
        if self.classified is None:
            self._reviewed = 0

    def accept_new_runs(self) -> None:
        """Leave the latest failed runs to the classifier, which chose or expected them."""
        self._reviewed = len(self._runs.failed)

    def review(self, estimate: SurrogateEstimate, probability: float) -> bool:
        """Follow the new failed runs. Return whether there is now a further region to learn.

        Raise the model's error, or else `CountedFailures`, if they matter and cannot be learnt.
        """
        counted = _counted_event(estimate.event)
        reach = -special.ndtri(NEGLIGIBLE_FAILED_SHARE * min(probability, 0.5))
        horizon = exploration.negligible_radius(len(self._runs.space), probability)
        rows = range(self._reviewed, len(self._runs.failed))
        failed = self._runs.failed[
            [row for row in rows if probability < self._cleared.get(row, math.inf) / 2]
        ]
        failed = failed[~self._is_deep_inside(estimate, failed)]
        first_run = len(self._runs.u)
        ends = self._trace_all(failed, reach, horizon)
        near = np.linalg.norm(self._runs.u[first_run:], axis=1) <= horizon
        self.surrogate.add(self._runs.u[first_run:][near], self._runs.values[first_run:][near])
        self.accept_new_runs()

        distances = np.linalg.norm(ends, axis=1)
        # A point traced in k variables may be about sqrt(k) times as far out as its region is.
        is_open = distances <= np.sqrt((ends != 0).sum(axis=1)) * reach
        if not counted.contains(self._runs.values[:1])[0]:  # or else every trace leads inside
            is_open &= ~self._is_deep_inside(estimate, ends)
        if not is_open.any():
            return False
        if (distances[is_open] <= reach).any():
            self._raise_unless_counted(ends[is_open], estimate.event)
        if self.classified is None:
            _LOGGER.info("Learning where runs fail, after %d have", len(self._runs.failed))
            self.classified = FailedRunSurrogate(self.smooth, self._runs, counted, self._generator)
            self._failed_before_classifier = len(self._runs.failed)
        self._runs_when_suspected = self._runs.count
        return True

    def weigh_region(self, estimate: SurrogateEstimate, is_final: bool) -> None:
        """Act on what the classifier's region adds to the event, until that has been settled.

        If it is not negligible, raise the model's error unless failed runs count. If it stays
        negligible although runs are made where it could be larger, drop the classifier.
        """
        if self.classified is None or self._runs.counts_failed_runs:
            return
        counted = self.classified.counted
        sample = estimate.sample
        added = counted.contains(sample.values) & ~counted.contains(self.smooth(sample.u))
        failed = self._runs.failed
        is_outside = ~counted.contains(self.smooth(failed))
        if sample.weights[added].sum() > NEGLIGIBLE_FAILED_SHARE * estimate.probability:
            self._runs_when_suspected = self._runs.count
            if is_final or len(failed) - self._failed_before_classifier >= _CONFIRMING_FAILED_RUNS:
                outside = failed[is_outside] if is_outside.any() else failed
                self._raise_unless_counted(outside, estimate.event)
        elif is_final or self._runs.count - self._runs_when_suspected > self._clearing_runs:
            _LOGGER.info("The region where runs fail is negligible")
            self._cleared |= dict.fromkeys(np.flatnonzero(is_outside), estimate.probability)
            if not is_final:
                self.classified = None

    def mark(self, tail: TailEstimate) -> TailEstimate:
        """Give -inf to the samples whose runs would fail, if they count and are not negligible."""
        if self.classified is None or not self._runs.counts_failed_runs:
            return tail
        return replace(tail, sample=self.classified.mark_failed_runs(tail.sample))

    def notes(self) -> list[str]:
        """Say, for the result's notes, how the failed runs were treated."""
        count = len(self._runs.failed)
        if self._runs.counts_failed_runs and self.classified is not None:
            return [f"{count} run(s) failed, and a classifier learnt where they do"]
        if count == 0:
            return []
        return [f"{count} run(s) failed, too far out to change the answer"]

    def _raise_unless_counted(self, failed: Array, event: Event) -> None:
        """Raise the model's error at the nearest of these points, unless failed runs count."""
        self._runs.raise_unless_counted(failed[[np.linalg.norm(failed, axis=1).argmin()]])
        if event.probability is not None:
            raise CountedFailures  # A failed run has no level.
        self._runs.counts_failed_runs = True

    def _is_deep_inside(self, estimate: SurrogateEstimate, u: Array) -> Array:
        """Return whether the successful runs alone put each point well inside the counted event."""
        if len(u) == 0:
            return np.zeros(0, bool)
        event = estimate.event
        counted = _counted_event(event)
        rank = _DEEP_RANK if event.side == counted.side else 1 / _DEEP_RANK
        if estimate.probability:
            sample = Sample(
                estimate.sample.u, estimate.sample.weights, self.smooth(estimate.sample.u)
            )
            inside = sample.weights[event.contains(sample.values)].sum()
            level = float(event.quantile(sample, rank * inside))
            if counted.side * level < counted.side * counted.level:
                counted = replace(counted, level=level)
        return counted.contains(self.smooth(u))

    def _trace_all(self, failed: Array, reach: float, horizon: float) -> Array:
        """Return the nearest failed point that is found in each region, the nearest one first."""
        ends = []
        traces = 0
        for point in failed[np.argsort(np.linalg.norm(failed, axis=1))]:
            progress = self._traced @ point / (self._traced**2).sum(axis=1)
            if (progress > _SAME_REGION).any():
                ends.append(self._traced[progress.argmax()])
            elif traces == _MAX_TRACES:
                ends.append(point)
            elif self._is_isolated(point):
                self._runs.raise_for_isolated_failure(point, horizon)
            else:
                traces += 1
                ends.append(trace_toward_medians(point, reach, self._fails))
                self._traced = np.vstack([self._traced, ends[-1]])
                _LOGGER.debug(
                    "A failed run was followed from %s to %s", point.round(1), ends[-1].round(1)
                )
        return np.reshape(ends, (-1, failed.shape[1]))

    def _is_isolated(self, point: Array) -> bool:
        """Return whether runs succeed right beside a failed one, as with an erratic solver."""
        return len(self._run_model(np.outer(_NEIGHBOUR_SCALES, point))[0]) > 0

    def _fails(self, point: Array) -> bool:
        """Run a point, and return whether it failed. With no runs left, it has not."""
        failed_before = len(self._runs.failed)
        self._run_model(point[None])
        return len(self._runs.failed) > failed_before


def trace_toward_medians(point: Array, reach: float, fails: Callable[[Array], bool]) -> Array:
    """Return a point that fails too, and is as near the origin as a few runs can find.

    Groups of variables are reset to their medians, and a group that the failure needs is halved.
    That leaves the few variables that matter. Bisection then shortens the point's ray. The search
    ends as soon as the point is within `reach`.
    """
    groups = deque(np.array_split(np.argsort(np.abs(point), kind="stable"), 2))
    for _ in range(math.ceil(_RESETS_PER_HALVING * math.log2(len(point)))):
        if not groups or np.linalg.norm(point) <= reach:
            break
        group = groups.popleft()
        trial = point.copy()
        trial[group] = 0
        if trial.any() and fails(trial):
            point = trial
        elif len(group) > 1:
            groups.extend(np.array_split(group, 2))

    if np.linalg.norm(point) <= reach:
        return point
    safe_scale = _JUST_INSIDE * reach / np.linalg.norm(point)
    if fails(safe_scale * point):
        return safe_scale * point
    failed_scale = 1.0
    for _ in range(_BISECTIONS):
        scale = math.sqrt(safe_scale * failed_scale)
        if fails(scale * point):
            failed_scale = scale
        else:
            safe_scale = scale
    return failed_scale * point


def _counted_event(event: Event) -> Event:
    """Return the event that a failed run is put in: the tail beyond a level, or else failure."""
    return event if event.probability is not None else replace(event, side=1)
