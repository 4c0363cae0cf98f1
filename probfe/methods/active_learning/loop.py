"""Learning a limit state from few runs of the model.

1. Start: run the medians, and points in all directions at the distance of a usual failure.
2. Refine: add the runs that most reduce the error of the probability, until it is within tolerance.
3. Check: test the surrogate with runs on and near its limit state. A bad test leads back to 2.
4. Explore: look for regions that the surrogate has missed. A new region leads back to 2.
5. Review the runs that failed, if any. A region in which they fail also leads back to 2.

The refinement is that of AK-MCS (active learning with kriging and Monte Carlo simulation; Echard,
Gayton and Lemaire 2011). It works on importance samples of the surrogate, so that a rare event
costs no more than a likely one.
"""

import logging
import math
from collections import Counter
from dataclasses import dataclass
from enum import Enum
from functools import partial

import numpy as np

from probfe.core.typing import Array
from probfe.methods.active_learning.acquisition import EventTracker, SurrogateEstimate
from probfe.methods.active_learning.failed_runs import FailedRunReview
from probfe.methods.active_learning.initial_design import initial_design
from probfe.methods.active_learning.interfaces import Surrogate
from probfe.methods.active_learning.missed_regions import Explorer, RegionSearch
from probfe.methods.active_learning.outputs import choose_surrogate
from probfe.methods.active_learning.progress import Progress
from probfe.methods.common import weighted_samples
from probfe.methods.common.gaussian_mixture import Mixture
from probfe.methods.common.run_history import RunHistory
from probfe.methods.common.weighted_samples import Z95, Event

_LOGGER = logging.getLogger(__name__)

# All these constants are heuristics, chosen on benchmarks/problems.json.

#: If no event is found, the exploration rules out any half-space that is likelier than this.
NOT_FOUND_BOUND = 1e-9

#: The default coefficient of variation, which gives a 95 % interval of about 6 % on either side.
DEFAULT_COV = 0.03
_DISCONTINUOUS_COV = 0.035  # With noise or a classifier, the runs grow as its inverse square.

# A failure mode with less than this share of the system's probability is only roughly estimated.
_NEGLIGIBLE_MODE_SHARE = 1e-4

# The refinement.
_RUNS_PER_BATCH_POINT = 14  # By default, a batch has one point for every 14 runs so far.
_BASE_RUN_LIMIT = 100  # See `_run_limit` for these three.
_RUNS_PER_LEADING_VARIABLE = 12
_LEADING_VARIABLES = 20
_DISCONTINUOUS_RUNS = 3  # The limit is this many times as high with noise or a classifier,
_PROMISING_TOLERANCES = 2.5  # if the error would then be within this many times the tolerance.
_BAND_RUNS = 40  # This many runs after a narrow band was found, the surrogate is given up
_HOPELESS_ERROR = 0.5  # if its relative error is still above this.
_HINT_SPARE_RUNS = 12  # Hints are sought once there are this many more runs than variables.
_BASE_SEARCH_RUNS = 20  # An event is given up as not found after this, and two runs a variable,
_NEGLIGIBLE_PROBABILITY = 1e-20  # or once the surrogate's uncertainty allows it less than this.
_TOLERATED_FAILED_RUNS = 6  # If more fail for one event, they are reviewed before it has converged.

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
    #: This is never the end: the learning goes on once those runs have been reviewed.
    INTERRUPTED = "failed runs need a review"


@dataclass(frozen=True, eq=False)
class LearningOutcome:
    """The end of the learning of one event."""

    estimate: SurrogateEstimate
    #: An importance sampling density that covers the event.
    density: Mixture
    status: Status
    #: The relative error of the probability that the last round of checks showed.
    check_error: float = 0.0


class Learner:
    """A surrogate, and the choice of the runs that improve it. It can learn several events."""

    def __init__(
        self,
        runs: RunHistory,
        seed: int,
        target_cov: float | None,
        batch: int | None,
        explorer: Explorer,
    ) -> None:
        self.runs = runs
        self._given_cov = target_cov
        self.generator = np.random.default_rng(seed)
        self.failed_runs = FailedRunReview(
            runs,
            choose_surrogate(runs.response),
            partial(self._run, "follow failed runs", step_back=False),
            self.generator,
        )
        self.explorer = explorer
        #: The number of runs that were made for each purpose.
        self.run_counts = Counter(dict.fromkeys(("start", "refine", "explore", "check"), 0))
        self._batch = batch
        self._size = len(runs.space)
        self._first_estimate: SurrogateEstimate | None = None

    @property
    def surrogate(self) -> Surrogate:
        """The surrogate, which gains a classifier if runs fail where that may matter."""
        return self.failed_runs.surrogate

    @property
    def target_cov(self) -> float:
        """The coefficient of variation of the probability that is aimed at."""
        default = _DISCONTINUOUS_COV if self.surrogate.is_discontinuous else DEFAULT_COV
        return self._given_cov or default

    @property
    def _tolerance(self) -> float:
        """The relative half-width of the 95 % interval that is aimed at."""
        return Z95 * self.target_cov

    def start(self) -> None:
        """Fit the surrogate to the medians and to the first design."""
        design = initial_design(self._size, self.generator)
        at_medians = self.runs.run_medians()
        self.run_counts["start"] += 1
        u, values = self._run("start", design)
        self.surrogate.add(np.vstack([np.zeros(self._size), u]), np.vstack([at_medians, values]))

    def learn(self, event: Event, patience: float) -> LearningOutcome:
        """Add runs until the event's probability is known, or until there is a reason to stop.

        `patience` scales the number of runs after which the surrogate is given up.
        """
        self.failed_runs.begin(event)
        run_limit = patience * _run_limit(self._size)
        negligible = self._negligible_probability(event)
        progress = Progress(run_limit, len(self.surrogate), len(self.runs.failed), negligible)
        while True:
            tracker = EventTracker(self.surrogate, event, self.generator)
            outcome = self._learn_until_review(tracker, progress)
            if self._review_failed_runs(outcome.estimate, progress):
                continue
            if outcome.status is not Status.INTERRUPTED:
                self.failed_runs.weigh_region(outcome.estimate, is_final=True)
                self._first_estimate = self._first_estimate or outcome.estimate
                self.explorer.has_negligible_mode |= _is_below(outcome.estimate, negligible)
                return outcome

    def _negligible_probability(self, event: Event) -> float:
        """Return the probability below which a mode is negligible, or zero for any other event."""
        first = self._first_estimate
        if first is None or event.system is first.event.system:
            return 0.0
        system_probability = first.probability if first.event.side > 0 else 1 - first.probability
        return max(_NEGLIGIBLE_MODE_SHARE * system_probability, NOT_FOUND_BOUND)

    def _learn_until_review(self, tracker: EventTracker, progress: Progress) -> LearningOutcome:
        """Refine, check and explore until there is a reason to stop, or to review failed runs."""
        while True:
            estimate = self._estimate(tracker)
            status = self._stopping_status(estimate, progress)
            needs_exploration = progress.needs_exploration(
                _probability_to_explore(estimate, progress)
            )
            if self.runs.remaining < 1 and (needs_exploration or status is not Status.CONVERGED):
                return LearningOutcome(estimate, tracker.density, Status.OUT_OF_RUNS)
            if self._needs_review(estimate, progress):
                return LearningOutcome(estimate, tracker.density, Status.INTERRUPTED)

            if status is None and self._follows_hint(estimate, progress):
                continue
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

    def _needs_review(self, estimate: SurrogateEstimate, progress: Progress) -> bool:
        """Return whether many runs have failed, or the surrogate has just lost its classifier."""
        self.failed_runs.weigh_region(estimate, is_final=False)
        if estimate.surrogate is not self.surrogate:
            return True
        new_failed_runs = len(self.runs.failed) - progress.earlier_failed_runs
        unreviewed = min(new_failed_runs, self.failed_runs.unreviewed)
        return estimate.probability > 0 and unreviewed > _TOLERATED_FAILED_RUNS

    def _review_failed_runs(self, estimate: SurrogateEstimate, progress: Progress) -> bool:
        """Follow the runs that have failed. Return whether they show a further region to learn."""
        if not self.failed_runs.unreviewed:
            return False
        has_region = self.failed_runs.review(estimate, estimate.probability or NOT_FOUND_BOUND)
        progress.earlier_failed_runs = len(self.runs.failed)
        if has_region:
            progress.allow_for_new_region(len(self.surrogate))
        return has_region

    def _estimate(self, tracker: EventTracker) -> SurrogateEstimate:
        """Estimate and record the probability."""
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
        return estimate

    def _has_run_inside(self, event: Event) -> bool:
        """Return whether a run, or a failed run that counts as a failure, is in the event."""
        if self.runs.counts_failed_runs and event.side > 0:
            return True
        return bool(event.contains(self.runs.values).any())

    def _stopping_status(self, estimate: SurrogateEstimate, progress: Progress) -> Status | None:
        """Return the reason to stop refining and checking, or None to go on."""
        if _is_below(estimate, progress.negligible_probability):
            return Status.CONVERGED if estimate.probability else Status.NOT_FOUND
        event_runs = len(self.surrogate) - progress.uncounted_runs
        if not estimate.probability and not self._has_run_inside(estimate.event):
            has_searched_enough = event_runs > _BASE_SEARCH_RUNS + 2 * self._size
            if has_searched_enough or estimate.expected_weights.sum() < _NEGLIGIBLE_PROBABILITY:
                return Status.NOT_FOUND
        is_checked = len(progress.check_errors) >= self._required_checks(progress)
        if estimate.error <= self._tolerance and is_checked:
            return Status.CONVERGED
        if self.runs.count >= progress.band_deadline and estimate.error > _HOPELESS_ERROR:
            return Status.STALLED
        run_limit = progress.run_limit
        if self.surrogate.is_discontinuous:
            # The error then falls as the root of the runs, which may be too slowly to be of use.
            longer_limit = _DISCONTINUOUS_RUNS * _run_limit(self._size)
            foreseen_error = estimate.error * math.sqrt(event_runs / longer_limit)
            if foreseen_error < _PROMISING_TOLERANCES * self._tolerance:
                run_limit = max(run_limit, longer_limit)
        if event_runs >= run_limit or len(self.surrogate) >= 2 * run_limit:
            return Status.STALLED
        return None

    def _required_checks(self, progress: Progress) -> int:
        """Return how many rounds of checks the surrogate must pass."""
        if self.surrogate.has_kinks:
            # Pieces can fit the runs exactly, and still have a border in the wrong place.
            return _CHECK_ROUNDS_WITH_KINKS
        if progress.check_errors and max(progress.check_errors) < _NEGLIGIBLE_CHECK_ERROR:
            return 1
        return 2

    def _improve(self, estimate: SurrogateEstimate, progress: Progress) -> bool:
        """Refine the surrogate, or check it if it seems accurate. Return whether to go on."""
        if estimate.error > self._tolerance:
            return self._refine(estimate, progress)
        check_error = self._check(estimate)
        if check_error is None:
            progress.check_errors.clear()
        else:
            progress.check_errors.append(check_error)
        return True

    def _refine(self, estimate: SurrogateEstimate, progress: Progress) -> bool:
        """Add the runs that most reduce the error. Return whether any could be made."""
        count = self._batch or max(1, len(self.surrogate) // _RUNS_PER_BATCH_POINT)
        count_before = self.runs.count
        points = estimate.refinement_points(count)
        if self.failed_runs.classified is not None:
            points = self.failed_runs.classified.toward_border(points, estimate.event.level)
        u, values = self._run_near_limit_state("refine", points)
        if self.runs.count == count_before:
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
        failed_before = len(self.runs.failed)
        points = estimate.check_points(max(count, self._batch or 0))
        u, values = self._run_near_limit_state("check", points)
        error = self._test_error(estimate, u, values) if len(u) else None
        classified = self.failed_runs.classified
        if classified is not None:
            failed = self.runs.failed[failed_before:]
            if classified.worst_misclassification(u, failed) > _BAD_PREDICTION_STDS:
                error = None
        self.surrogate.add(u, values, as_test=True)
        return error

    def _test_error(self, estimate: SurrogateEstimate, u: Array, values: Array) -> float | None:
        """Return the relative error that some successful runs imply, or None if they fail it."""
        prediction = self.surrogate.predict(u)
        errors_in_stds = prediction.errors(values).max(axis=1)
        if self.failed_runs.classified is not None:
            values = self.failed_runs.classified.with_region(u, values)
        effects = np.abs(estimate.error_effects(prediction.values(), values))
        if ((effects > self._tolerance / 2) & (errors_in_stds > _BAD_PREDICTION_STDS)).any():
            return None
        return min(float(np.sqrt(np.mean(effects**2))), self._tolerance)

    def _explore(self, estimate: SurrogateEstimate, progress: Progress) -> None:
        """Search for missed regions. A new one voids the checks, and earns more runs."""
        probability = _probability_to_explore(estimate, progress)
        progress.explored_probability = probability
        run_model = partial(self._run, "explore")
        search = RegionSearch(estimate.event, probability, self.surrogate, self.runs, run_model)
        if self.explorer.explore(search):
            _LOGGER.debug("The exploration found a region that the surrogate had missed")
            progress.allow_for_new_region(len(self.surrogate))
            self._limit_runs_for_band(progress)
            if self.explorer.wants_another_search:
                progress.explored_probability = math.inf

    def _follows_hint(self, estimate: SurrogateEstimate, progress: Progress) -> bool:
        """Look for runs that contradict the others, if the surrogate is far from converging.

        Return whether they led to a new region. Refinement would seldom find that region.
        """
        is_due = self.runs.count >= max(progress.next_hint_search, self._size + _HINT_SPARE_RUNS)
        if not (is_due and estimate.probability and estimate.error > _HOPELESS_ERROR):
            return False
        progress.next_hint_search = 2 * self.runs.count
        run_model = partial(self._run, "explore")
        search = RegionSearch(
            estimate.event, estimate.probability, self.surrogate, self.runs, run_model
        )
        if not search.follow_hints(self.explorer):
            return False
        self._limit_runs_for_band(progress)
        return True

    def _limit_runs_for_band(self, progress: Progress) -> None:
        if self.explorer.has_found_band:
            progress.band_deadline = min(progress.band_deadline, self.runs.count + _BAND_RUNS)

    def _run_near_limit_state(self, purpose: str, u: Array) -> tuple[Array, Array]:
        """Run points that refine or check. If there is a classifier, failed runs are its data."""
        if self.failed_runs.classified is None:
            return self._run(purpose, u)
        is_reviewed = not self.failed_runs.unreviewed
        successful = self._run(purpose, u, step_back=False)
        if is_reviewed:
            self.failed_runs.accept_new_runs()
        return successful

    def _run(self, purpose: str, u: Array, step_back: bool = True) -> tuple[Array, Array]:
        """Run as many of the points as the budget allows. Return the successful runs' u and values.

        With `step_back`, a failed run is replaced by one nearer to the medians.
        """
        count_before = self.runs.count
        affordable = int(min(len(u), self.runs.remaining))
        evaluated, values = self.runs.add_training_runs(u[:affordable], step_back)
        self.run_counts[purpose] += self.runs.count - count_before
        return evaluated, values


def _probability_to_explore(estimate: SurrogateEstimate, progress: Progress) -> float:
    """Return the probability that decides how far out the exploration goes."""
    return max(estimate.probability, progress.negligible_probability) or NOT_FOUND_BOUND


def _is_below(estimate: SurrogateEstimate, probability: float) -> bool:
    """Return whether failure is rarer than this, even allowing for the surrogate's uncertainty."""
    upper = max(estimate.probability, float(estimate.expected_weights.sum()))
    return estimate.event.side > 0 and upper < probability


def _run_limit(size: int) -> int:
    """Return the runs after which a surrogate in `size` variables is unlikely to converge."""
    return _BASE_RUN_LIMIT + _RUNS_PER_LEADING_VARIABLE * min(size, _LEADING_VARIABLES) + 2 * size
