"""Learning a limit state from few runs of the model.

1. Start: run the medians, and points in all directions at the distance of a usual failure.
2. Refine: add the runs that most reduce the error of the probability, until it is within tolerance.
3. Check: test the surrogate with runs on and near its limit state. A bad test leads back to 2.
4. Explore: look for regions that the surrogate has missed. A new region leads back to 2.

The refinement is that of AK-MCS (active learning with kriging and Monte Carlo simulation; Echard,
Gayton and Lemaire 2011). It works on importance samples of the surrogate, so that a rare event
costs no more than a likely one.
"""

import logging
import math
from dataclasses import dataclass, field
from enum import Enum
from functools import partial

import numpy as np
from scipy import stats

from probfe.core.typing import Array
from probfe.methods.active_learning.acquisition import EventTracker, SurrogateEstimate
from probfe.methods.active_learning.missed_regions import Explorer, RegionSearch
from probfe.methods.active_learning.outputs import choose_surrogate
from probfe.methods.common import exploration, weighted_samples
from probfe.methods.common.gaussian_mixture import Mixture
from probfe.methods.common.run_history import RunHistory
from probfe.methods.common.weighted_samples import Z95, Event

_LOGGER = logging.getLogger(__name__)

# All these constants are heuristics, chosen on benchmarks/problems.json.

#: If no event is found, the exploration rules out any half-space that is likelier than this.
NOT_FOUND_BOUND = 1e-9

# The start.
_EXTRA_SQUARED_RADIUS = 7  # In n variables, the first runs lie at a radius of sqrt(n + 7).
_OPPOSITE_POINTS = 4  # This many of them are mirrored through the origin,
_OPPOSITE_SCALES = (0.6, 1.1)  # and scaled by a random factor in this range.

# The refinement.
_RUNS_PER_BATCH_POINT = 14  # By default, a batch has one point for every 14 runs so far.
_BASE_RUN_LIMIT = 100  # See `_run_limit` for these three.
_RUNS_PER_LEADING_VARIABLE = 12
_LEADING_VARIABLES = 20
_DISCONTINUOUS_RUNS = 3  # The limit is this many times as high with noise or a classifier.
_BASE_SEARCH_RUNS = 20  # An event is given up as not found after this, and two runs a variable,
_NEGLIGIBLE_PROBABILITY = 1e-20  # or once the surrogate's uncertainty allows it less than this.
_TOLERATED_FAILED_RUNS = 3  # until a run has confirmed the event

# The checks.
_MIN_CHECK_RUNS = 4  # A round has this many runs, and one more for every three variables,
_MAX_CHECK_RUNS = 10  # up to this many.
_NEGLIGIBLE_CHECK_ERROR = 0.005  # If a round moves the probability less, no second one is needed.
_CHECK_ROUNDS_WITH_KINKS = 3
_BAD_PREDICTION_STDS = 2.5


class Status(Enum):
    """Why the learning of an event ended."""

    CONVERGED = "the surrogate converged"
    NOT_FOUND = "the event was not found"
    STALLED = "the surrogate did not converge"
    OUT_OF_RUNS = "no runs were left"


@dataclass(frozen=True, eq=False)
class LearningOutcome:
    """The end of the learning of one event."""

    estimate: SurrogateEstimate
    #: An importance sampling density that covers the event.
    density: Mixture
    status: Status
    #: The relative error of the probability that the last round of checks showed.
    check_error: float = 0.0


@dataclass
class _Progress:
    """The state of the learning of one event."""

    #: The surrogate is given up after this many runs for the event.
    run_limit: float
    #: The number of the surrogate's runs that do not count toward that limit.
    uncounted_runs: int
    #: The probability for which the last exploration was made.
    explored_probability: float = math.inf
    #: The error from each round of checks that still vouches for the surrogate.
    check_errors: list[float] = field(default_factory=list)

    def needs_exploration(self, probability: float) -> bool:
        """Return whether the event is so much rarer that regions farther out could matter."""
        return (probability or NOT_FOUND_BOUND) < self.explored_probability / 2


class Learner:
    """A surrogate, and the choice of the runs that improve it. It can learn several events."""

    def __init__(
        self, runs: RunHistory, seed: int, target_cov: float, batch: int | None, explorer: Explorer
    ) -> None:
        self.runs = runs
        self.target_cov = target_cov
        self.generator = np.random.default_rng(seed)
        self.surrogate = choose_surrogate(runs.response)
        self.explorer = explorer
        #: The number of runs that were made for each purpose.
        self.run_counts = dict.fromkeys(("start", "refine", "explore", "check"), 0)
        self._batch = batch
        self._size = len(runs.space)
        #: The relative half-width of the 95 % interval that is aimed at.
        self._tolerance = Z95 * target_cov

    def start(self) -> None:
        """Fit the surrogate to the medians and to the first design."""
        design = _initial_design(self._size, self.generator)
        at_medians = self.runs.run_medians()
        self.run_counts["start"] += 1
        u, values = self._run("start", design)
        self.surrogate.add(np.vstack([np.zeros(self._size), u]), np.vstack([at_medians, values]))

    def learn(self, event: Event, patience: float) -> LearningOutcome:
        """Add runs until the event's probability is known, or until there is a reason to stop.

        `patience` scales the number of runs after which the surrogate is given up.
        """
        tracker = EventTracker(self.surrogate, event, self.generator)
        progress = _Progress(patience * _run_limit(self._size), len(self.surrogate))
        while True:
            estimate = self._estimate(tracker)
            status = self._stopping_status(estimate, progress)
            needs_exploration = progress.needs_exploration(estimate.probability)
            if self.runs.remaining < 1 and (needs_exploration or status is not Status.CONVERGED):
                return LearningOutcome(estimate, tracker.density, Status.OUT_OF_RUNS)

            if status is None:
                could_improve = self._improve(estimate, progress)
                if not could_improve:
                    return LearningOutcome(estimate, tracker.density, Status.STALLED)
            elif needs_exploration:
                self._explore(estimate, progress)
                if self.runs.remaining < 1:
                    return LearningOutcome(tracker.estimate(), tracker.density, Status.OUT_OF_RUNS)
            else:
                check_error = progress.check_errors[-1] if progress.check_errors else 0.0
                return LearningOutcome(estimate, tracker.density, status, check_error)

    def _estimate(self, tracker: EventTracker) -> SurrogateEstimate:
        """Estimate and record the probability, and raise if a failed run lies where it matters."""
        estimate = tracker.estimate()
        if estimate.error <= self._tolerance:
            estimate = tracker.estimate(thorough=True)
        probability = estimate.probability
        spread = math.log1p(estimate.error)
        self.runs.record(
            weighted_samples.estimate_with_log_bounds(
                estimate.event, estimate.sample, probability, spread
            )
        )
        _LOGGER.debug(
            "After %d runs: probability %.4g, relative error %.2g",
            self.runs.count,
            probability,
            estimate.error,
        )

        many_failed = len(self.runs.failed) > _TOLERATED_FAILED_RUNS
        if probability and (self._has_run_inside(estimate.event) or many_failed):
            self.runs.raise_if_failed_within(exploration.negligible_radius(self._size, probability))
        return estimate

    def _has_run_inside(self, event: Event) -> bool:
        return bool(event.contains(self.runs.values).any())

    def _stopping_status(self, estimate: SurrogateEstimate, progress: _Progress) -> Status | None:
        """Return the reason to stop refining and checking, or None to go on."""
        event_runs = len(self.surrogate) - progress.uncounted_runs
        if not estimate.probability and not self._has_run_inside(estimate.event):
            has_searched_enough = event_runs > _BASE_SEARCH_RUNS + 2 * self._size
            if has_searched_enough or estimate.expected_weights.sum() < _NEGLIGIBLE_PROBABILITY:
                return Status.NOT_FOUND
        is_checked = len(progress.check_errors) >= self._required_checks(progress)
        if estimate.error <= self._tolerance and is_checked:
            return Status.CONVERGED
        run_limit = progress.run_limit * (
            _DISCONTINUOUS_RUNS if self.surrogate.is_discontinuous else 1
        )
        if event_runs >= run_limit or len(self.surrogate) >= 2 * run_limit:
            return Status.STALLED
        return None

    def _required_checks(self, progress: _Progress) -> int:
        """Return how many rounds of checks the surrogate must pass."""
        if self.surrogate.has_kinks:
            # Pieces can fit the runs exactly, and still have a border in the wrong place.
            return _CHECK_ROUNDS_WITH_KINKS
        if progress.check_errors and max(progress.check_errors) < _NEGLIGIBLE_CHECK_ERROR:
            return 1
        return 2

    def _improve(self, estimate: SurrogateEstimate, progress: _Progress) -> bool:
        """Refine the surrogate, or check it if it seems accurate. Return whether to go on."""
        if estimate.error > self._tolerance:
            return self._refine(estimate, progress)
        check_error = self._check(estimate)
        if check_error is None:
            progress.check_errors.clear()
        else:
            progress.check_errors.append(check_error)
        return True

    def _refine(self, estimate: SurrogateEstimate, progress: _Progress) -> bool:
        """Add the runs that most reduce the error. Return whether any could be made."""
        count = self._batch or max(1, len(self.surrogate) // _RUNS_PER_BATCH_POINT)
        u, values = self._run("refine", estimate.refinement_points(count))
        if len(u) == 0:
            return False
        self.surrogate.add(u, values, as_test=True)
        # The surrogate has changed, so at least one more round of checks must follow.
        del progress.check_errors[self._required_checks(progress) - 1 :]
        return True

    def _check(self, estimate: SurrogateEstimate) -> float | None:
        """Test the surrogate at new points, and return the relative error that they imply.

        Return None if it fails the test: an error both matters, and is more than the surrogate's
        uncertainty allowed.
        """
        count = min(_MIN_CHECK_RUNS + self._size // 3, _MAX_CHECK_RUNS)
        u, values = self._run("check", estimate.check_points(max(count, self._batch or 0)))
        if len(u) == 0:
            self.runs.raise_if_failed_within(math.inf)
            return None
        prediction = self.surrogate.predict(u)
        effects = np.abs(estimate.error_effects(prediction.values(), values))
        errors_in_stds = prediction.errors(values).max(axis=1)
        self.surrogate.add(u, values, as_test=True)
        if ((effects > self._tolerance / 2) & (errors_in_stds > _BAD_PREDICTION_STDS)).any():
            return None
        return min(float(np.sqrt(np.mean(effects**2))), self._tolerance)

    def _explore(self, estimate: SurrogateEstimate, progress: _Progress) -> None:
        """Search for missed regions. A new one voids the checks, and earns more runs."""
        probability = estimate.probability or NOT_FOUND_BOUND
        progress.explored_probability = probability
        run_model = partial(self._run, "explore")
        search = RegionSearch(estimate.event, probability, self.surrogate, self.runs, run_model)
        if self.explorer.explore(search):
            _LOGGER.debug("The exploration found a region that the surrogate had missed")
            progress.check_errors.clear()
            # At least half of the limit is left for the new region.
            uncounted_runs = len(self.surrogate) - int(progress.run_limit / 2)
            progress.uncounted_runs = max(progress.uncounted_runs, uncounted_runs)

    def _run(self, purpose: str, u: Array) -> tuple[Array, Array]:
        """Run as many of the points as the budget allows. Return the successful runs' u and values.

        A failed run is replaced by one nearer to the medians.
        """
        count_before = self.runs.count
        affordable = int(min(len(u), self.runs.remaining))
        evaluated, values = self.runs.add_training_runs(u[:affordable])
        self.run_counts[purpose] += self.runs.count - count_before
        return evaluated, values


def _run_limit(size: int) -> int:
    """Return the runs after which a surrogate in `size` variables is unlikely to converge."""
    return _BASE_RUN_LIMIT + _RUNS_PER_LEADING_VARIABLE * min(size, _LEADING_VARIABLES) + 2 * size


def _initial_design(size: int, generator: np.random.Generator) -> Array:
    """Return the corners of a regular simplex, turned at random, and a few opposite points."""
    rotation = stats.ortho_group.rvs(size + 1, random_state=generator)
    # The rows are the corners of a simplex in size + 1 dimensions. Project them on its own plane.
    corners = rotation - rotation.mean(axis=0)
    corners = corners @ np.linalg.svd(corners).Vh[:size].T
    corners *= math.sqrt(size + _EXTRA_SQUARED_RADIUS) / np.linalg.norm(corners[0])
    if size == 1:  # The two corners are opposite already.
        return corners
    opposite = -corners[:_OPPOSITE_POINTS]
    scales = generator.uniform(*_OPPOSITE_SCALES, (len(opposite), 1))
    return np.vstack([corners, opposite * scales])
