"""The default method, "auto": as right as sampling, in as few runs as the response allows.

For a probability or a level:

1. It learns a surrogate, checks it against the model, and explores for missed failure regions.
   In many variables, it first tries one that learns from the model's own gradients, if it has any.
2. If the surrogate does not converge, samples of the model correct it where it may be wrong.
3. If the surrogate is no guide at all, or if runs are cheap, adaptive importance sampling does
   without it.

Envelopes and Sobol indices follow the same plan: a surrogate first, and sampling if that is poor or
if runs are cheap. CoV stands for the coefficient of variation of an estimate.
"""

import logging
import math
from dataclasses import asdict, dataclass, replace
from typing import TypeVar

import numpy as np

from probfe.core import limits
from probfe.core.errors import ConvergenceError
from probfe.core.typing import Array
from probfe.methods.active_learning import band_sampling, curve_loop
from probfe.methods.active_learning.final_estimate import correct_surrogate
from probfe.methods.active_learning.kriging import (
    EventEstimates,
    FinalEstimate,
    Kriging,
    envelope_with_warning,
)
from probfe.methods.active_learning.loop import Learner, LearningOutcome, Status
from probfe.methods.active_learning.missed_regions import Explorer
from probfe.methods.base import Curve, Response
from probfe.methods.common import weighted_samples
from probfe.methods.common.run_history import CountedFailures, RunHistory
from probfe.methods.common.weighted_samples import (
    MIN_TAIL_SAMPLES,
    ZERO_COUNT_BOUND,
    Event,
    TailEstimate,
)
from probfe.methods.sampling import direct_sampling
from probfe.methods.sampling.latin_hypercube import LatinHypercube
from probfe.methods.sampling.monte_carlo import MonteCarlo
from probfe.methods.sampling.sobol import Sobol
from probfe.model import registry
from probfe.results.distribution import DistributionResult
from probfe.results.envelope import EnvelopeResult
from probfe.results.sensitivity import SensitivityResult

_LOGGER = logging.getLogger(__name__)
_Result = TypeVar("_Result", EnvelopeResult, SensitivityResult)

#: The method that "auto" tries first for Sobol indices. The plugin `probfe_plugins.surrogates`
#: offers it. probfe imports no plugin, so the method is looked up by this name, and "sobol" serves
#: if no plugin offers it. It must accept the fields of `Options`, and warn if its fit is poor.
CHAOS_METHOD = "polynomial-chaos"

# The constants from here on are heuristics, chosen on benchmarks/problems.json.

# A cheap model, such as a formula.
_CHEAP_RUNS = 200_000  # It is sampled from the start, if max_calls allows this many for each event.
_CHEAP_COV = 0.01
_CHEAP_PILOT_RUNS = 12_000  # the plain samples with which adaptive importance sampling starts
_MAX_MOMENT_NUMBERS = 4_000_000  # in the samples for the mean and the standard deviation
_MAX_CURVE_NUMBERS = 10_000_000  # in the sampled curves of an envelope,
_MIN_CURVE_SAMPLES = 20_000  # unless that leaves fewer curves than this

# A costly model.
_DEFAULT_MAX_RUNS = 30_000  # for each event, unless max_calls is given
_SAMPLING_COV = 0.04
_WARNING_COV = 1.5 * _SAMPLING_COV  # Sampling that ends above this has a warning.
_PILOT_RUNS = 1000  # plain samples

# The correction of a surrogate that has not converged.
_MIN_CORRECTION_RUNS = 30
_CORRECTION_BUDGET = 6000  # A correction that needs more runs to reach _SAMPLING_COV is given up.
_BUDGET_OVERRUN = 1.5  # One that seems to need fewer may still take this multiple of the budget.
_MAX_COV_RATIO = 1.3  # A correction is accepted up to this multiple of the target CoV,
_LEVEL_CORRECTION_RANGE = (0.6, 1.6)  # and for a level, if the surrogate was off by such a factor.

_TOO_FEW_RUNS_MESSAGE = "Runs fail where it matters, and max_calls leaves too few to sample with."


@dataclass(frozen=True, kw_only=True)
class Auto(Kriging):
    """The method "auto", the default: a surrogate where that works, and sampling where it does not.

    A smooth response takes some tens of runs, and one with jumps, noise or failed runs 100 to 400.
    A resonance, or many hot spots of which the model returns only the peak, take about 1,000. It
    stops at 30,000 for each probability unless `max_calls` says otherwise. A formula or a
    `vectorized` model is sampled from the start. The result's `notes` say which of these happened.
    With over ten variables it uses the model's own gradients, if the model offers them.

    `target_cov`, the coefficient of variation of the probability at which to stop, is by default
    0.03 on a surrogate, or 0.035 with noise, jumps or failed runs. It is 0.04 when a costly model
    is sampled, and 0.01 when a cheap one is.

    Parameters
    ----------
    batch : int, optional
        How many runs are added to the surrogate at once. By default the batches start at one run
        and grow slowly. They do not follow the workers, so the answer is the same for any number.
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
    >>> result = Study(lambda R, S: R - S, variables).reliability("auto")
    >>> round(result.beta, 1), result.calls < 60
    (3.0, True)
    """

    def distribution(self, response: Response, probabilities: Array) -> DistributionResult:
        """Estimate the level of an output at each probability.

        If runs fail where it matters and count as failures, plain Monte Carlo sampling is used,
        since its intervals allow for that.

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
            If `max_calls` leaves too few runs.
        """
        try:
            return super().distribution(response, probabilities)
        except CountedFailures:
            if response.remaining < 2:
                raise ConvergenceError(_TOO_FEW_RUNS_MESSAGE) from None
            _LOGGER.info("Using Monte Carlo sampling, because some runs fail")
            wanted = math.ceil(MIN_TAIL_SAMPLES / curve_loop.rarest_tail(probabilities))
            costly_count = int(min(max(_PILOT_RUNS, wanted), _DEFAULT_MAX_RUNS, response.remaining))
            count = self.samples or (_CHEAP_RUNS if response.cheap else costly_count)
            return MonteCarlo(seed=self.seed, samples=count).distribution(response, probabilities)

    def envelope(self, curve: Curve, probabilities: Array) -> EnvelopeResult:
        """Estimate the level of each probability at every point of a curve.

        One surrogate serves the whole curve. A Latin hypercube is sampled instead if runs are
        cheap, if some fail, or if the surrogate is poor. If a tail probability is below 1e-4, each
        point is analysed by itself.

        Parameters
        ----------
        curve : Curve
            The output, which has several points.
        probabilities : ndarray
            For each level, the probability of a value at or below it.

        Returns
        -------
        EnvelopeResult
            The levels at each point, with their intervals.

        Raises
        ------
        ConvergenceError
            If `max_calls` leaves too few runs.
        """
        tail = curve_loop.rarest_tail(probabilities)
        if tail < curve_loop.MIN_TAIL_PROBABILITY:
            return super().envelope(curve, probabilities)

        cheap_count = min(_CHEAP_RUNS, max(_MAX_CURVE_NUMBERS // curve.points, _MIN_CURVE_SAMPLES))
        if curve.cheap and curve.remaining >= cheap_count:
            return self._sample_envelope(curve, probabilities, cheap_count, "runs are cheap")

        count = max(_PILOT_RUNS, math.ceil(MIN_TAIL_SAMPLES / tail))
        try:
            outcome = self._learn_curve(curve, probabilities)
        except CountedFailures:
            reason = "some runs fail"
        else:
            if outcome.is_acceptable or curve.remaining < count:
                return envelope_with_warning(outcome)
            reason = "a surrogate of the curve did not settle"
        return self._sample_envelope(curve, probabilities, count, reason)

    def sensitivity(self, response: Response) -> SensitivityResult:
        """Estimate the Sobol indices: each variable's share of an output's variance.

        It tries the method "polynomial-chaos", which the surrogates plugin offers. It samples by
        "sobol" instead if runs are cheap, or if no plugin offers that method. It also goes on to
        "sobol" if the chaos warns of a poor fit, unless `samples` or `max_calls` limits the runs.

        Parameters
        ----------
        response : Response
            The output.

        Returns
        -------
        SensitivityResult
            Its first note names the method that gave it.

        Raises
        ------
        ConvergenceError
            If the output does not vary, or if `samples` or `max_calls` is too low.
        """
        options = asdict(self)
        del options["batch"], options["exploration_runs"]
        sobol_note = "by 'sobol'"
        if response.cheap and response.remaining >= _CHEAP_RUNS:
            _LOGGER.info("Using 'sobol', because runs are cheap")
        elif not _is_registered_method(CHAOS_METHOD):
            _LOGGER.info("Using 'sobol', because no plugin offers '%s'", CHAOS_METHOD)
            sobol_note += f", since no plugin offers '{CHAOS_METHOD}'"
        else:
            result = registry.find("method", CHAOS_METHOD)(**options).sensitivity(response)
            if not result.warnings or self.samples or self.max_calls:
                return _with_first_note(result, f"by '{CHAOS_METHOD}'")
            _LOGGER.info("Using 'sobol', because '%s' gave a warning", CHAOS_METHOD)
        return _with_first_note(Sobol(**options).sensitivity(response), sobol_note)

    def _check_limits(self, variables: int, cheap: bool) -> None:
        """Check what holds for every kind of analysis. The method that is chosen checks more."""
        remedy = "Use 'amv+' or 'monte-carlo'."
        limits.check_variable_count(variables, limits.MAX_AUTO_VARIABLES, "'auto'", remedy)

    @property
    def _sampling_cov(self) -> float:
        """The CoV to which a costly model is sampled."""
        return self.target_cov or _SAMPLING_COV

    def _sample_envelope(
        self, curve: Curve, probabilities: Array, count: int, reason: str
    ) -> EnvelopeResult:
        """Estimate the envelope from a Latin hypercube, by default of `count` runs."""
        if curve.remaining < 2:
            raise ConvergenceError(_TOO_FEW_RUNS_MESSAGE)
        _LOGGER.info("Sampling the curve, because %s", reason)
        samples = int(min(self.samples or count, curve.remaining))
        result = LatinHypercube(seed=self.seed, samples=samples).envelope(curve, probabilities)
        return _with_first_note(result, f"{reason}, so it was sampled")

    def _estimate(self, response: Response, events: list[Event]) -> EventEstimates:
        """Estimate each event on a surrogate, or by sampling if runs are cheap or if some fail."""
        self._check_limits(len(response.space), response.cheap)
        if response.cheap and response.remaining >= _CHEAP_RUNS * len(events):
            runs = RunHistory(response, math.inf)
            cov = self.target_cov or _CHEAP_COV
            return self._estimate_by_sampling(
                runs, events, _CHEAP_PILOT_RUNS, cov, "runs are cheap"
            )

        default_max_runs = _DEFAULT_MAX_RUNS * len(events) + self.exploration_runs
        runs = RunHistory(response, self.max_calls or default_max_runs)
        explorer = Explorer(self.seed, self.exploration_runs)
        try:
            estimates = self._estimate_by_gradients(response, events, self.batch, explorer)
            return estimates or self._estimate_by_surrogate(
                runs, events, self.batch, explorer, patience=1
            )
        except CountedFailures:
            if _seeks_level(events[0]):
                raise  # A failed run has no level, so `distribution` turns to Monte Carlo.
            if runs.remaining < direct_sampling.MIN_SAMPLING_RUNS:
                raise ConvergenceError(_TOO_FEW_RUNS_MESSAGE) from None
            runs.counts_failed_runs = True
            pilot_runs = direct_sampling.affordable_pilot(_PILOT_RUNS // 2, runs.remaining)
            cov = self._sampling_cov
            return self._estimate_by_sampling(runs, events, pilot_runs, cov, "some runs fail")

    def _final_estimate(self, learner: Learner, outcome: LearningOutcome) -> FinalEstimate:
        """Estimate one event. If the surrogate has not converged, correct it or do without it."""
        runs = learner.runs
        if outcome.status is not Status.STALLED or runs.remaining < _MIN_CORRECTION_RUNS:
            return super()._final_estimate(learner, outcome)

        cov = self._sampling_cov
        runs_before = runs.count
        event = outcome.estimate.event
        bands = band_sampling.find_bands(runs, event, learner.explorer.regions)
        if bands:
            _LOGGER.info("Sampling the model along %d narrow band(s)", len(bands))
            in_bands = band_sampling.sample_bands(
                runs, event, bands, outcome.density, learner.generator, cov
            )
            count = runs.count - runs_before
            note = f"a narrow band, such as a resonance, was found and took {count:,} samples"
            return FinalEstimate(in_bands, note)

        _LOGGER.info("Correcting the surrogate by samples of the model")
        budget = _CORRECTION_BUDGET * (_SAMPLING_COV / cov) ** 2
        can_do_without_surrogate = runs.remaining > 2 * budget
        if can_do_without_surrogate:
            tail = correct_surrogate(learner, outcome, cov, _BUDGET_OVERRUN * budget, budget)
            if tail is not None and not _is_acceptable_correction(tail, cov):
                tail = None
        else:
            tail = correct_surrogate(learner, outcome, cov)
        if tail is None:
            tail = _sample_without_surrogate(learner, outcome, cov)
            count = runs.count - runs_before
            return FinalEstimate(
                tail, f"the surrogate was no guide, so {count:,} adaptive samples were drawn"
            )
        note = f"the surrogate did not settle, so {runs.count - runs_before:,} samples corrected it"
        return FinalEstimate(learner.failed_runs.mark(tail), note)

    def _estimate_by_sampling(
        self, runs: RunHistory, events: list[Event], pilot_runs: int, cov: float, reason: str
    ) -> EventEstimates:
        """Estimate each event by adaptive importance sampling, from one plain pilot sample."""
        _LOGGER.info("Using adaptive importance sampling, because %s", reason)
        generator = np.random.default_rng(self.seed)
        pilot_runs += int(min(self.exploration_runs, (runs.remaining - pilot_runs) / 2))
        plain = direct_sampling.run_plain_sample(runs, pilot_runs, generator)
        tails = []
        for index, event in enumerate(events):
            share = runs.remaining / (len(events) - index)
            tails.append(
                direct_sampling.sample_event(runs, event, plain, generator, cov, max_runs=share)
            )

        if _seeks_level(events[0]):
            # A distribution also gives the mean and the standard deviation, from plain samples.
            count = int(min(_CHEAP_RUNS, _MAX_MOMENT_NUMBERS / len(runs.space), runs.remaining))
            if runs.cheap and count > pilot_runs:
                plain = direct_sampling.run_plain_sample(runs, count, generator)
            samples = [plain, *(tail.sample for tail in tails)]
            if any(np.isinf(sample.values).any() for sample in samples):
                raise CountedFailures

        # A later event that was never met, such as a mode that cannot fail, has no CoV to warn of.
        covs = [tails[0].cov, *(tail.cov for tail in tails[1:] if tail.probability)]
        max_cov = self.target_cov or _WARNING_COV
        warnings = weighted_samples.shortfall_warnings(max(covs), max_cov, "its limit")
        note = f"{reason}, so adaptive importance sampling gave the answer, seed {self.seed}"
        explored = (
            f"the search for failure regions began with {pilot_runs:,} random samples, so a "
            f"separate region with a probability below about {ZERO_COUNT_BOUND / pilot_runs:.0e} "
            "can be missed if the response gives no sign of it"
        )
        return EventEstimates(tails, plain.values, warnings, [note, explored])


def _is_registered_method(name: str) -> bool:
    return any(offer.name == name for offer in registry.offers("method"))


def _with_first_note(result: _Result, note: str) -> _Result:
    return replace(result, notes=(note, *result.notes))


def _seeks_level(event: Event) -> bool:
    """Return whether the event's probability is given, so that its level is what is sought."""
    return event.probability is not None


def _is_acceptable_correction(tail: TailEstimate, target_cov: float) -> bool:
    """Return whether a corrected estimate is precise enough, and for a level, small enough."""
    if _seeks_level(tail.event):
        # A level is moved along the surrogate's own slope, which holds only for a small correction.
        uncorrected = tail.sample.weights[tail.event.contains(tail.sample.values)].sum()
        low, high = _LEVEL_CORRECTION_RANGE
        if not low < uncorrected / tail.probability < high:
            return False
    return tail.cov <= _MAX_COV_RATIO * target_cov


def _sample_without_surrogate(
    learner: Learner, outcome: LearningOutcome, cov: float
) -> TailEstimate:
    """Estimate the event by sampling the model, with the surrogate's density only as a hint."""
    _LOGGER.info("Using adaptive importance sampling, because the surrogate is no guide")
    pilot_runs = direct_sampling.affordable_pilot(_PILOT_RUNS, learner.runs.remaining)
    plain = direct_sampling.run_plain_sample(learner.runs, pilot_runs, learner.generator)
    event = outcome.estimate.event
    return direct_sampling.sample_event(
        learner.runs, event, plain, learner.generator, cov, outcome.density
    )
