"""Learning events in many variables from the model's own gradients.

1. Start: take the gradient at the medians, which gives a plane.
2. Test: run a few random points on the surrogate's limit state. They correct its probability.
3. Train: if the tests scatter so much that many more would be needed, take the gradients at their
   points, fit the surrogate again, and go back to 2. Otherwise test on, until the tolerance is met.
4. Explore: look for regions that the surrogate has missed. A new region leads back to 2.

If that fails, or if the gradients miss a jump between their points, the caller turns to the
surrogate that needs no gradients.
"""

import logging
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from probfe.core.typing import Array
from probfe.methods.active_learning.final_estimate import find_design_point
from probfe.methods.active_learning.gradients.hidden_regions import HiddenRegionSearch
from probfe.methods.active_learning.gradients.jumps import JumpSearch
from probfe.methods.active_learning.gradients.subspace_sampling import (
    NEGLIGIBLE_PROBABILITY,
    SurrogateSampler,
)
from probfe.methods.active_learning.gradients.surface_test import SurfaceTest
from probfe.methods.active_learning.gradients.surrogate import GradientSurrogate
from probfe.methods.active_learning.gradients.training_runs import (
    GradientsDoNotServe,
    GradientSource,
)
from probfe.methods.active_learning.loop import NOT_FOUND_BOUND, Status
from probfe.methods.active_learning.missed_regions import Explorer
from probfe.methods.base import Response
from probfe.methods.common import exploration, weighted_samples
from probfe.methods.common.run_history import RunHistory
from probfe.methods.common.weighted_samples import Z95, Event, TailEstimate
from probfe.methods.local.model_gradients import ModelGradients

_LOGGER = logging.getLogger(__name__)

# All these constants are heuristics, chosen on benchmarks/gradient_problems.py.

#: In fewer variables, a surrogate without gradients takes no more runs.
MIN_VARIABLES = 11
#: The runs that the probability of a smooth response usually takes.
TYPICAL_RUNS = 50

_DEFAULT_COV = 0.04  # as for any sampling of a costly model
_INTEGRATION_COV_FRACTION = 1 / 4
_BATCH = 4
_MIN_TESTS = 8
_RESERVE_FOR_EXPLORATION = 28  # Under `max_calls`, tests beyond the least leave this many runs.
_MIN_TESTS_TO_GIVE_UP = 20
_TEST_GROWTH = 0.25  # A batch of tests adds at least this fraction of those so far.
_MAX_TESTS_AT_DEFAULT_COV = 500  # for each event; a smaller target allows more
_MAX_TRAINING_RUNS = 40  # for each event
_MAX_FRUITLESS_ROUNDS = 3  # Training ends after this many rounds in a row
_PROGRESS_FACTOR = 0.8  # that have not brought the error below this fraction of its least.
# A model may break down far out. So an event that seems rarer than each of these probabilities is
# first approached by a few runs at the level that has that probability.
_APPROACH_PROBABILITIES = (1e-6, 1e-11)
_APPROACH_RUNS = 2
_MOMENT_SAMPLES = 50_000  # of the surrogate, for the mean and the standard deviation
_MAX_MOMENT_NUMBERS = 2_000_000
_MAX_VARIABLES_FOR_DESIGN_POINT = 300  # The time of its search grows as n^3.


class GradientOutcome(NamedTuple):
    """The estimate of each event, why its learning ended, and the surrogate at plain samples."""

    tails: list[TailEstimate]
    statuses: list[Status]
    plain_values: Array
    notes: list[str]


def learn_events(
    response: Response,
    events: list[Event],
    explorer: Explorer,
    target_cov: float | None,
    batch: int | None,
    runs_without: int,
) -> GradientOutcome | None:
    """Estimate each event, or return None if the model has no gradients or they do not serve.

    `runs_without` is about what a surrogate without gradients would take. If `max_calls` does not
    leave that many, an estimate that has not converged is returned, and is not given up.
    """
    runs = RunHistory(response, math.inf)
    try:
        with runs.on_one_thread():
            source = GradientSource(response, runs)
            learner = _Learner(
                runs, source, explorer, target_cov or _DEFAULT_COV, batch, runs_without
            )
            return learner.learn_all(events)
    except GradientsDoNotServe:
        ModelGradients(response).record_no_help()
        return None


@dataclass
class _Progress:
    """The state of the learning of one event."""

    #: The number of the surrogate's runs that do not count toward the limit on training.
    uncounted_runs: int
    is_trained: bool = False
    approach_steps: int = 0
    least_error: float = math.inf
    fruitless_rounds: int = 0
    #: The probability for which the last exploration was made.
    explored_probability: float = math.inf


class _Learner:
    """A surrogate from gradients, and the choice of the runs that improve and test it."""

    def __init__(
        self,
        runs: RunHistory,
        source: GradientSource,
        explorer: Explorer,
        cov: float,
        batch: int | None,
        runs_without: int,
    ) -> None:
        self._runs = runs
        self._source = source
        self._jumps = JumpSearch(runs, source)
        self._explorer = explorer
        self._cov = cov
        self._tolerance = Z95 * cov * math.sqrt(1 - _INTEGRATION_COV_FRACTION**2)
        self._batch = max(batch or 0, _BATCH)
        self._size = len(runs.space)
        self._generator = np.random.default_rng(explorer.seed)
        self._test_count = 0
        self._runs_without = runs_without
        (first,) = source.at(np.zeros((1, self._size)))
        runs.run_medians()
        self._surrogate = GradientSurrogate(runs.space, first)

    def learn_all(self, events: list[Event]) -> GradientOutcome:
        """Learn each event in turn, on one surrogate."""
        _LOGGER.info("Fitting a surrogate to the model's gradients, in %d variables", self._size)
        order = list(range(len(events)))
        if events[0].probability is None:  # a system goes last, to profit from its modes
            order = [*order[1:], 0]
        results = {}
        for index in order:
            tail, status = results[index] = self._learn(events[index])
            _LOGGER.info("Learning from gradients ended: %s", status.value)
            radius = exploration.negligible_radius(self._size, tail.probability or tail.high)
            if (np.linalg.norm(self._runs.failed, axis=1) <= radius).any():
                raise GradientsDoNotServe
        count = min(_MOMENT_SAMPLES, _MAX_MOMENT_NUMBERS // self._size)
        plain_values = self._surrogate(self._generator.standard_normal((count, self._size)))
        tails, statuses = zip(*(results[index] for index in range(len(events))), strict=True)
        return GradientOutcome(list(tails), list(statuses), plain_values, self._notes())

    def _notes(self) -> list[str]:
        explored = self._runs.count - self._test_count - 1
        notes = [
            f"a surrogate learnt from {len(self._surrogate)} gradient(s), with {self._test_count} "
            f"runs to test and correct it, and {explored} to explore, seed {self._explorer.seed}",
            *self._explorer.notes(),
        ]
        if len(self._runs.failed):
            notes.append(
                f"{len(self._runs.failed)} run(s) failed, too far out to change the answer"
            )
        return notes

    def _learn(self, event: Event) -> tuple[TailEstimate, Status]:
        """Add runs until the event's probability is known, or until there is a reason to stop."""
        progress = _Progress(len(self._surrogate))
        while True:
            sampler = SurrogateSampler(self._surrogate, event, self._generator)
            rough = sampler.rough
            if self._approach(rough, progress):
                continue
            test = None
            status: Status | None = Status.NOT_FOUND
            if rough.probability > NEGLIGIBLE_PROBABILITY:
                test = SurfaceTest(self._surrogate, rough, progress.is_trained, self._generator)
                status = self._run_tests(test, rough, progress)
            if status is Status.STALLED and self._runs.remaining >= self._runs_without:
                raise GradientsDoNotServe
            if status is not None:
                probability = rough.probability * test.correction if test else NOT_FOUND_BOUND
                status = self._explore(rough, probability, status, progress)
            if self._jumps.finds_jump():
                raise GradientsDoNotServe
            if status is None:  # the surrogate has changed
                continue
            if test is None:
                return self._not_found(rough, status), status
            return self._final_estimate(sampler, test), status

    def _approach(self, rough: TailEstimate, progress: _Progress) -> bool:
        """Train on the way to an event that seems very rare. Return whether that was done."""
        if progress.approach_steps == len(_APPROACH_PROBABILITIES):
            return False
        probability = _APPROACH_PROBABILITIES[progress.approach_steps]
        is_affordable = self._runs.remaining > _APPROACH_RUNS * (2 + self._source.runs_each)
        is_in_reach = rough.probability > (0 if rough.event.probability else probability)
        if is_in_reach or not is_affordable:
            return False
        progress.approach_steps += 1
        nearer = replace(rough.event, probability=probability)
        tail = SurrogateSampler(self._surrogate, nearer, self._generator).rough
        if tail.probability and np.ptp(tail.sample.values, axis=0).any():
            u = SurfaceTest(self._surrogate, tail, False, self._generator).draw(_APPROACH_RUNS)
        else:  # the surrogate is flat
            u = self._generator.standard_normal((_BATCH, self._size))
        self._run(u)
        self._surrogate.add(self._source.at(u))
        return True

    def _run(self, u: Array) -> Array:
        """Run points where the event is thought to begin, and where no run may fail."""
        if len(u) > self._runs.remaining:
            raise GradientsDoNotServe
        values = self._runs.attempt(u)
        self._test_count += len(u)
        if np.isnan(values).any():
            raise GradientsDoNotServe
        return values

    def _run_tests(
        self, test: SurfaceTest, rough: TailEstimate, progress: _Progress
    ) -> Status | None:
        """Test until there is a reason to stop. Return None if the surrogate was trained."""
        while True:
            affordable = self._runs.remaining
            if len(test) >= _MIN_TESTS and progress.explored_probability == math.inf:
                affordable -= _RESERVE_FOR_EXPLORATION
            if affordable < 1:
                return Status.OUT_OF_RUNS
            count = max(self._batch, _TEST_GROWTH * len(test))
            u = test.draw(int(min(count, affordable)))
            if len(u) == 0:
                return Status.STALLED
            test.add(self._run(u))
            probability = rough.probability * test.correction
            self._runs.record(_with_bounds(rough, probability, test.error))
            _LOGGER.debug(
                "After %d tests: probability %.4g, correction %.3g, scatter %.2g",
                len(test),
                probability,
                test.correction,
                test.scatter,
            )
            if len(test) >= _MIN_TESTS and test.error <= self._tolerance:
                return Status.CONVERGED
            if self._training_pays(test, progress):
                self._train(test, progress)
                return None
            limit = _MAX_TESTS_AT_DEFAULT_COV * max(_DEFAULT_COV / self._cov, 1) ** 2
            if len(test) >= _MIN_TESTS_TO_GIVE_UP and self._tests_needed(test) > limit:
                return Status.STALLED

    def _training_pays(self, test: SurfaceTest, progress: _Progress) -> bool:
        """Return whether a round of training is likely to save more tests than it costs."""
        trained = len(self._surrogate) - progress.uncounted_runs
        cost = _BATCH * self._source.runs_each + len(test)
        if trained >= _MAX_TRAINING_RUNS or progress.fruitless_rounds >= _MAX_FRUITLESS_ROUNDS:
            return False
        if len(test) < 2 or self._runs.remaining < _BATCH * self._source.runs_each + _MIN_TESTS:
            return False
        return self._tests_needed(test) > _MIN_TESTS + cost + trained

    def _tests_needed(self, test: SurfaceTest) -> float:
        """Forecast how many tests in all would meet the tolerance."""
        allowed_variance = self._tolerance**2 - test.bias**2
        if allowed_variance <= 0:
            return math.inf
        return (Z95 * test.scatter) ** 2 / allowed_variance

    def _train(self, test: SurfaceTest, progress: _Progress) -> None:
        """Take the gradients at the points that the surrogate predicted worst."""
        error = math.hypot(test.scatter, math.log(test.correction))
        has_improved = error < _PROGRESS_FACTOR * progress.least_error
        progress.fruitless_rounds = 0 if has_improved else progress.fruitless_rounds + 1
        progress.least_error = min(progress.least_error, error)
        progress.is_trained = True
        worst_first = np.argsort(-np.abs(test.ratios - 1), kind="stable")
        self._surrogate.add(self._source.at(test.u[worst_first[:_BATCH]]))

    def _explore(
        self, rough: TailEstimate, probability: float, status: Status, progress: _Progress
    ) -> Status | None:
        """Search for missed regions if need be. Return the status, or None if one was found."""
        if probability >= progress.explored_probability / 2:
            return status
        progress.explored_probability = probability
        sample = rough.sample
        centre = (sample.weights * rough.event.contains(sample.values)) @ sample.u
        retreat = -centre / np.linalg.norm(centre) if centre.any() else None
        search = HiddenRegionSearch(
            rough.event, probability, self._surrogate, self._runs, self._source, retreat
        )
        if search.explore(self._explorer):
            _LOGGER.debug("The exploration found a region that the surrogate had missed")
            progress.least_error = math.inf
            progress.fruitless_rounds = 0
            progress.uncounted_runs = len(self._surrogate)
            if not search.is_complete:
                progress.explored_probability = math.inf
            return None
        return status if search.is_complete else Status.OUT_OF_RUNS

    def _not_found(self, rough: TailEstimate, status: Status) -> TailEstimate:
        """Return the estimate of an event that the surrogate does not show."""
        if rough.event.probability or rough.event.contains(self._runs.values).any():
            raise GradientsDoNotServe
        high = NOT_FOUND_BOUND if status is Status.NOT_FOUND else 1.0
        return replace(rough, probability=0.0, low=0.0, high=high)

    def _final_estimate(self, sampler: SurrogateSampler, test: SurfaceTest) -> TailEstimate:
        tail = sampler.precise(_INTEGRATION_COV_FRACTION * self._cov)
        if not tail.probability:
            raise GradientsDoNotServe
        spread = math.hypot(Z95 * tail.cov, test.error)
        tail = _with_bounds(tail, tail.probability * test.correction, spread)
        if self._size > _MAX_VARIABLES_FOR_DESIGN_POINT:
            return tail
        return replace(tail, point=find_design_point(self._surrogate, tail))


def _with_bounds(tail: TailEstimate, probability: float, spread: float) -> TailEstimate:
    return weighted_samples.estimate_with_log_bounds(tail.event, tail.sample, probability, spread)
