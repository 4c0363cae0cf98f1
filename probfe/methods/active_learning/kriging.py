"""The method "kriging": active learning on a Gaussian process.

Each question is put as a list of events: the failure of the system and of each mode, or the tail
beyond each level of a distribution. One surrogate learns them in turn, as `loop` describes, and
each event's probability is then integrated on it. A curve has a surrogate of its own kind, in
`curve_loop`.
"""

import logging
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from probfe.core import limits
from probfe.core.errors import ConvergenceError
from probfe.core.typing import Array
from probfe.core.validation import check_integer
from probfe.methods.active_learning import curve_loop
from probfe.methods.active_learning.curve_loop import CurveOutcome
from probfe.methods.active_learning.final_estimate import integrate_surrogate
from probfe.methods.active_learning.gradients import learner as gradient_learning
from probfe.methods.active_learning.loop import DEFAULT_COV, Learner, LearningOutcome, Status
from probfe.methods.active_learning.missed_regions import Explorer
from probfe.methods.base import Curve, Options, Response
from probfe.methods.common import pointwise, seen_runs, weighted_samples
from probfe.methods.common.run_history import CountedFailures, RunHistory
from probfe.methods.common.weighted_samples import Event, TailEstimate
from probfe.results.distribution import DistributionResult
from probfe.results.envelope import EnvelopeResult
from probfe.results.reliability import ReliabilityResult

_LOGGER = logging.getLogger(__name__)

# These are heuristics, chosen on benchmarks/problems.json.
_PATIENCE = 2  # With no other method to turn to, it tries for twice as long as "auto".
_MOMENT_SAMPLES = 50_000  # of the surrogate, for the mean and the standard deviation
_MAX_MOMENT_NUMBERS = 2_000_000  # in those samples, which limits the memory
_TYPICAL_BASE_RUNS = 30  # These three only serve to forecast the number of runs.
_TYPICAL_RUNS_PER_VARIABLE = 3
_TYPICAL_RUNS_PER_LEVEL = 15

# These are heuristics too. A surrogate's own error estimate means little until runs have tested it.
_MIN_CHECK_RUNS = 4  # If max_calls left fewer checks than this,
_UNCHECKED_FACTOR = 10  # the interval reaches at least this factor to either side.

_FAILED_RUNS_MESSAGE = (
    "Runs fail where it matters, in a way that a surrogate cannot count as failures. "
    "Use 'auto' or a sampling method."
)


@dataclass(frozen=True, eq=False)
class EventEstimates:
    """The estimates of a list of events, from which a result is made."""

    #: The estimate of each event, in the order of the list.
    tails: list[TailEstimate]
    #: The values of the modes at plain Monte Carlo samples, for their mean and standard deviation.
    plain_values: Array
    warnings: list[str]
    notes: list[str]


class FinalEstimate(NamedTuple):
    """The estimate of one event."""

    tail: TailEstimate
    #: If samples of the model made or corrected the estimate, a note that says so.
    sampling_note: str | None = None


@dataclass(frozen=True, kw_only=True)
class Kriging(Options):
    """The method "kriging": a Gaussian process surrogate, refined where it matters to the answer.

    It usually takes some tens of runs. If the surrogate does not converge, as with strong noise,
    the result has a warning; "auto" goes on by sampling instead. Of the options that all methods
    share, it uses `seed`, `max_calls`, and `target_cov`: the coefficient of variation of the
    probability at which to stop, 0.03 by default, or 0.035 with noise, jumps or failed runs.

    With over ten variables, it learns from the model's own gradients if the model offers them. The
    runs then hardly grow with the number of variables, and `target_cov` is 0.04 by default.

    Parameters
    ----------
    batch : int, optional
        How many runs are added at once. By default it is one for each worker, so the answer
        depends on the number of workers, within its interval. With a single worker, the batches
        start at one run and grow slowly.
    exploration_runs : int, default 0
        How many further runs look for a narrow failure region, such as a resonance. They are made
        once for the analysis, as far as `max_calls` allows. The result's `notes` say what was
        explored.

    Raises
    ------
    InputError
        If an option is out of range.

    Examples
    --------
    >>> from probfe import Normal, Study
    >>> variables = {"R": Normal(mean=10, std=0.6), "S": Normal(mean=7, std=0.8)}
    >>> study = Study(lambda R, S: R - S, variables)
    >>> round(study.reliability("kriging", batch=2).beta, 1)
    3.0
    """

    batch: int | None = None
    exploration_runs: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        exploration_runs = check_integer("exploration_runs", self.exploration_runs, least=0)
        object.__setattr__(self, "exploration_runs", exploration_runs)
        if self.batch is not None:
            batch = check_integer("batch", self.batch)
            remedy = "Give the number of runs that can be made at the same time."
            limits.check_at_most("batch", batch, limits.MAX_BATCH, remedy)
            object.__setattr__(self, "batch", batch)

    def reliability(self, response: Response) -> ReliabilityResult:
        """Estimate the probability of failure of the system, and of each of its modes.

        Parameters
        ----------
        response : Response
            The limit state, which is at or below zero where the part fails.

        Returns
        -------
        ReliabilityResult
            Its interval includes the error of the surrogate.

        Raises
        ------
        ConvergenceError
            If `max_calls` is too low to start, or if runs fail where it matters and nothing can
            take the surrogate's place.
        """
        mode_events = weighted_samples.mode_failure_events(response.system)
        estimates = self._estimate(response, [Event(response.system), *mode_events.values()])
        system_tail, *mode_tails = estimates.tails
        modes = dict(zip(mode_events, mode_tails, strict=True))
        return weighted_samples.reliability_result(
            response.space, system_tail, modes, estimates.warnings, estimates.notes
        )

    def distribution(self, response: Response, probabilities: Array) -> DistributionResult:
        """Estimate the level of an output at each probability.

        Parameters
        ----------
        response : Response
            The output.
        probabilities : ndarray
            For each level, the probability of a value at or below it.

        Returns
        -------
        DistributionResult
            The levels, with their intervals.

        Raises
        ------
        ConvergenceError
            If `max_calls` is too low to start, or if runs fail where it matters.
        """
        # The rarest level goes first, because its exploration serves the others too.
        order = sorted(set(probabilities.tolist()), key=lambda p: (min(p, 1 - p), p))
        events = [weighted_samples.quantile_event(response.system, p) for p in order]
        estimates = self._estimate(response, events)
        return weighted_samples.distribution_result(
            response.space,
            probabilities,
            [estimates.tails[order.index(p)] for p in probabilities],
            estimates.plain_values[:, 0],
            estimates.warnings,
            estimates.notes,
        )

    def envelope(self, curve: Curve, probabilities: Array) -> EnvelopeResult:
        """Estimate the level of each probability at every point of a curve.

        One surrogate serves the whole curve. If a tail probability is below 1e-4, each point is
        analysed by itself instead.

        Parameters
        ----------
        curve : Curve
            The output, which has several points.
        probabilities : ndarray
            For each level, the probability of a value at or below it.

        Returns
        -------
        EnvelopeResult
            It has a warning if the surrogate did not converge.

        Raises
        ------
        ConvergenceError
            If `max_calls` is too low to start, or if runs fail where it matters.
        """
        if curve_loop.rarest_tail(probabilities) < curve_loop.MIN_TAIL_PROBABILITY:
            return pointwise.pointwise_envelope(self.distribution, curve, probabilities)
        try:
            return envelope_with_warning(self._learn_curve(curve, probabilities))
        except CountedFailures:
            raise ConvergenceError(_FAILED_RUNS_MESSAGE) from None

    def estimate_runs(self, variables: int, levels: int) -> int:
        """Forecast the number of runs for a smooth response, for `probfe check`.

        Parameters
        ----------
        variables : int
            The number of random variables.
        levels : int
            The number of levels of a distribution, or 0 for a reliability.

        Returns
        -------
        int
            A typical number of runs, which is at most `max_calls`.
        """
        runs = _typical_runs(variables, levels) + self.exploration_runs
        return runs if self.max_calls is None else min(runs, self.max_calls)

    def _estimate_runs_with_gradients(self, variables: int, levels: int) -> int:
        runs = self.estimate_runs(variables, levels)
        if variables < gradient_learning.MIN_VARIABLES:
            return runs
        typical_runs = gradient_learning.TYPICAL_RUNS + _TYPICAL_RUNS_PER_LEVEL * levels
        return min(runs, typical_runs + self.exploration_runs)

    def _check_limits(self, variables: int, cheap: bool) -> None:
        check_surrogate_size(variables)

    def _learn_curve(self, curve: Curve, probabilities: Array) -> CurveOutcome:
        """Learn the envelope on a surrogate of the whole curve, if the limits allow one."""
        check_surrogate_size(len(curve.space))
        min_runs = curve_loop.min_curve_runs(len(curve.space))
        if curve.remaining < min_runs:
            raise ConvergenceError(
                f"max_calls is too low: a curve's surrogate needs at least {min_runs} runs."
            )
        _LOGGER.info("Learning a surrogate of a curve with %d points", curve.points)
        return curve_loop.learn_envelope(curve, probabilities, self.seed)

    def _estimate(self, response: Response, events: list[Event]) -> EventEstimates:
        """Estimate the probability, or the level, of each event."""
        batch = self.batch
        if batch is None and response.workers > 1:
            batch = response.workers
        explorer = Explorer(self.seed, self.exploration_runs)
        try:
            estimates = self._estimate_by_gradients(response, events, batch, explorer)
            return estimates or self._estimate_by_surrogate(
                RunHistory(response, math.inf), events, batch, explorer, _PATIENCE
            )
        except CountedFailures:
            raise ConvergenceError(_FAILED_RUNS_MESSAGE) from None

    def _estimate_by_gradients(
        self, response: Response, events: list[Event], batch: int | None, explorer: Explorer
    ) -> EventEstimates | None:
        """Learn each event from the model's own gradients, or return None if they do not serve."""
        size = len(response.space)
        if not gradient_learning.MIN_VARIABLES <= size <= limits.MAX_SURROGATE_VARIABLES:
            return None
        outcome = gradient_learning.learn_events(
            response,
            events,
            explorer,
            self.target_cov,
            batch,
            _typical_runs(size, 0),
        )
        if outcome is None:
            return None
        warnings = [text for status in outcome.statuses for text in _learning_warnings(status)]
        return EventEstimates(
            outcome.tails, outcome.plain_values, _distinct(warnings), outcome.notes
        )

    def _estimate_by_surrogate(
        self,
        runs: RunHistory,
        events: list[Event],
        batch: int | None,
        explorer: Explorer,
        patience: float,
    ) -> EventEstimates:
        """Learn each event in turn on one surrogate. See `Learner.learn` for `patience`."""
        size = len(runs.space)
        check_surrogate_size(size)
        _check_enough_runs(runs)
        _LOGGER.info("Fitting a surrogate in %d variable(s)", size)
        learner = Learner(runs, self.seed, self.target_cov, batch, explorer)
        tails = []
        warnings = []
        sampling_notes = []
        with runs.on_one_thread():
            learner.start()
            for event in events:
                outcome = _learn(learner, event, patience)
                _LOGGER.info("Learning ended after %d runs: %s", runs.count, outcome.status.value)
                tail, sampling_note = self._final_estimate(learner, outcome)
                tail = seen_runs.at_least_seen(tail, runs)
                tails.append(tail)
                if sampling_note is None:
                    warnings += _learning_warnings(outcome.status)
                else:
                    sampling_notes.append(sampling_note)
                    warnings += self._sampling_warnings(tail)
            count = min(_MOMENT_SAMPLES, _MAX_MOMENT_NUMBERS // size)
            plain_u = learner.generator.standard_normal((count, size))
            plain_values = learner.failed_runs.smooth(plain_u)

        notes = [self._describe_runs(learner), *learner.surrogate.notes(), *sampling_notes]
        notes += explorer.notes()
        notes += learner.failed_runs.notes()
        return EventEstimates(tails, plain_values, _distinct(warnings), _distinct(notes))

    def _final_estimate(self, learner: Learner, outcome: LearningOutcome) -> FinalEstimate:
        """Estimate one event, once its learning has ended."""
        return FinalEstimate(learner.failed_runs.mark(integrate_surrogate(learner, outcome)))

    def _sampling_warnings(self, tail: TailEstimate) -> list[str]:
        """Warn if the samples of the model left over twice the target coefficient of variation."""
        max_cov = 2 * (self.target_cov or DEFAULT_COV)
        return weighted_samples.shortfall_warnings(tail.cov, max_cov, "its limit of runs")

    def _describe_runs(self, learner: Learner) -> str:
        counts = [f"{count} to {purpose}" for purpose, count in learner.run_counts.items() if count]
        return f"a Gaussian process learnt from the runs ({', '.join(counts)}), seed {self.seed}"


def check_surrogate_size(variables: int) -> None:
    """Raise an InputError if there are too many variables for a Gaussian process."""
    purpose = "the surrogate of 'auto' and 'kriging'"
    remedy = "Use 'amv+', 'importance' or 'subset'."
    limits.check_variable_count(variables, limits.MAX_SURROGATE_VARIABLES, purpose, remedy)


def envelope_with_warning(outcome: CurveOutcome) -> EnvelopeResult:
    """Return the envelope, with a warning if its surrogate did not converge."""
    if outcome.is_acceptable:
        return replace(outcome.result, warnings=())
    warning = (
        "The surrogate of the curve did not settle, so the levels and their intervals may be "
        "far off. Use 'auto' with no max_calls, or 'latin-hypercube'."
    )
    return replace(outcome.result, warnings=(warning,))


def _learn(learner: Learner, event: Event, patience: float) -> LearningOutcome:
    """Learn an event. If the runs end before the surrogate is checked, give it a large error."""
    checks_before = learner.run_counts["check"]
    outcome = learner.learn(event, patience)
    checks = learner.run_counts["check"] - checks_before
    if outcome.status is Status.OUT_OF_RUNS and checks < _MIN_CHECK_RUNS:
        return replace(outcome, check_error=_UNCHECKED_FACTOR - 1)
    return outcome


def _check_enough_runs(runs: RunHistory) -> None:
    """Raise a ConvergenceError unless enough runs are left to fix a plane and to check it."""
    size = len(runs.space)
    min_runs = size + 3
    if runs.remaining < min_runs:
        raise ConvergenceError(
            f"max_calls is spent before it starts: a surrogate of {size} variable(s) needs "
            f"{min_runs} runs at the least, and about {_typical_runs(size, 0)} to be sure."
        )


def _learning_warnings(status: Status) -> list[str]:
    """Return the warnings for an estimate that rests on the surrogate alone."""
    if status is Status.OUT_OF_RUNS:
        return [
            "max_calls was spent before the surrogate had been refined, checked and searched for "
            "missed regions, so the result and its interval may be far off. Raise max_calls."
        ]
    if status is Status.STALLED:
        return [
            "The surrogate did not settle: the response may have kinks, jumps or noise, or too "
            "many variables. Go by the interval. With enough runs in max_calls, 'auto' corrects "
            "such a surrogate by sampling."
        ]
    return []


def _typical_runs(variables: int, levels: int) -> int:
    runs = _TYPICAL_BASE_RUNS + _TYPICAL_RUNS_PER_VARIABLE * variables
    return runs + _TYPICAL_RUNS_PER_LEVEL * levels


def _distinct(lines: list[str]) -> list[str]:
    """Return the lines in their order, without repeats."""
    return list(dict.fromkeys(lines))
