"""Subset simulation, which finds a small probability as a product of conditional ones.

`markov_chains` draws the stages. One pass through them is called a simulation here. Its samples
are related, so the variance is taken between families: the samples that descend from the same
sample of the first stage (Chan and Lai 2013).
"""

import itertools
import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from probfe.core import limits
from probfe.core.errors import ConvergenceError, InputError
from probfe.core.typing import Array
from probfe.methods.base import Options, Response
from probfe.methods.common import exploration, weighted_samples
from probfe.methods.common.run_history import RunHistory
from probfe.methods.common.weighted_samples import (
    UPPER_95,
    ZERO_COUNT_BOUND,
    Event,
    Sample,
    TailEstimate,
)
from probfe.methods.sampling.markov_chains import CHAIN_LENGTH, Stage, subset_stages
from probfe.results.distribution import DistributionResult
from probfe.results.reliability import ReliabilityResult

_LOGGER = logging.getLogger(__name__)

_Simulation = list[Stage]

# These constants are heuristics.
_DEFAULT_SAMPLES = 3000  # in each stage
_MIN_SAMPLES = 10 * CHAIN_LENGTH  # ten chains
_BUDGETED_STAGES = 8  # by default, a stage is small enough for this many to fit in max_calls
_USUAL_STAGES = 4  # they reach a pf of 1e-4, and all their samples are held
_USUAL_STAGES_FOR_LEVELS = 5  # for both tails together
_MIN_PROBABILITY = 1e-20  # a rarer event is not followed
_MAX_SIMULATIONS = 200
_CORRELATED_STATES = 3  # this many states of a chain are worth one independent sample
_MIN_DEGREES_OF_FREEDOM = 4
# These distances, in standard deviations, steer the exploration for a missed region.
_SEEN_BY_FIRST_STAGE = 2  # the first stage has seen all that is so near
_CLEARLY_NEARER = 0.3  # than the nearest sample in the event


@dataclass(frozen=True, kw_only=True)
class Subset(Options):
    """Subset simulation, `"subset"`: about `samples` runs for each factor of ten in pf.

    It approaches failure in stages. In each, Markov chains sample the tenth of the last stage's
    region in which the limit state is lowest. The probability of failure is the product of these
    conditional probabilities. Its interval allows for the correlation between the samples.

    It needs no gradient, and its cost does not grow with the count of variables. It is right if
    the limit state falls toward the likeliest failure region. It warns if a few exploratory runs
    find a nearer one.

    Parameters
    ----------
    samples : int, optional
        The count in each stage: at least 100, and rounded down to a multiple of ten. By default
        it is 3,000, or an eighth of `max_calls` if that is less.
    target_cov : float, optional
        Repeat the whole simulation until the coefficient of variation of the estimate (its
        standard error over its value) has fallen to this. By default it is made once.
    max_calls : int, optional
        A limit on evaluations of the model.
    seed : int, default 0
        The seed of the random numbers.

    References
    ----------
    Au and Beck (2001); Papaioannou et al. (2015) for the chains; Chan and Lai (2013) for the
    variance.

    Examples
    --------
    >>> from probfe import Normal, Study
    >>> variables = {"R": Normal(mean=4, std=0.6), "S": Normal(mean=2, std=0.8)}
    >>> result = Study(None, variables, "R - S").reliability("subset", samples=10_000)
    >>> print(f"{result.pf:.2f}")  # the exact value is 0.0228
    0.02
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.samples is not None and self.samples < _MIN_SAMPLES:
            raise InputError(f"samples is the count for each stage: give {_MIN_SAMPLES} or more.")

    def reliability(self, response: Response) -> ReliabilityResult:
        """Estimate the probability of failure."""
        event, simulations = self._simulate(response, Event(response.system))
        return self._result(response, event, simulations, explore=True)

    def distribution(self, response: Response, probabilities: Array) -> DistributionResult:
        """Estimate the level at each probability, by a simulation into each tail."""
        events = [weighted_samples.quantile_event(response.system, p) for p in probabilities]
        by_side: dict[int, list[_Simulation]] = {}
        for event in sorted(events, key=lambda event: event.probability or 0):
            if event.side in by_side:  # the way to the rarest level passes the others
                continue
            try:
                _, by_side[event.side] = self._simulate(response, event)
            except ConvergenceError as error:
                error.partial = None  # it would be a reliability, and not a distribution
                raise
        tails = [_estimate(event, by_side[event.side]) for event in events]
        simulations = next(iter(by_side.values()))
        first_stage_values = np.concatenate([stages[0].values[:, 0] for stages in simulations])
        worst_cov = max(tail.cov for tail in tails)
        warnings = weighted_samples.shortfall_warnings(worst_cov, self.target_cov, "the last stage")
        notes = [f"{len(first_stage_values):,} samples a stage, seed {self.seed}"]
        return weighted_samples.distribution_result(
            response.space, probabilities, tails, first_stage_values, warnings, notes
        )

    def estimate_runs(self, variables: int, levels: int) -> int | None:
        """Estimate the runs of the usual count of stages, or return None with `target_cov`."""
        if self.target_cov:
            return None
        return self._stage_size * (_USUAL_STAGES_FOR_LEVELS if levels else _USUAL_STAGES)

    def _check_limits(self, variables: int, cheap: bool) -> None:
        limits.check_sample_size(
            self._stage_size,
            numbers_per_sample=_USUAL_STAGES * (variables + 2),  # a point, its weight and its value
            runs_per_sample=0 if cheap else _USUAL_STAGES,
        )

    @property
    def _stage_size(self) -> int:
        """The count of samples in each stage, which fills a whole number of chains."""
        default = _DEFAULT_SAMPLES
        if self.max_calls:
            default = min(max(self.max_calls // _BUDGETED_STAGES, _MIN_SAMPLES), _DEFAULT_SAMPLES)
        return (self.samples or default) // CHAIN_LENGTH * CHAIN_LENGTH

    def _simulate(self, response: Response, event: Event) -> tuple[Event, list[_Simulation]]:
        """Make one simulation, or with `target_cov` independent ones until that is met.

        Return the event that they followed, which is the complement if that is rarer, and them.
        """
        self._check_limits(len(response.space), response.cheap)
        history = RunHistory(response, 0)
        simulations: list[_Simulation] = []
        for repeat in range(_MAX_SIMULATIONS):
            generator = np.random.default_rng([self.seed, repeat])
            is_first = repeat == 0
            stages: _Simulation = []
            try:
                u = generator.standard_normal((self._stage_size, len(response.space)))
                values = response.modes(u)
                if is_first:
                    event = event.on_rarer_side(values)
                for stage in subset_stages(
                    response.modes, event, u, values, generator, _MIN_PROBABILITY
                ):
                    _LOGGER.debug("A stage has reached a probability of %.3g", stage.probability)
                    stages.append(stage)
                    if is_first:
                        history.record(_estimate(event, [stages]))
            except ConvergenceError as error:  # max_calls is spent
                if not is_first:
                    break
                error.partial = self._result(response, event, [stages]) if stages else None
                raise
            simulations.append(stages)
            tail = _estimate(event, simulations)
            history.record(tail)
            if not tail.probability or tail.cov <= (self.target_cov or math.inf):
                break
        return event, simulations

    def _result(
        self,
        response: Response,
        event: Event,
        simulations: list[_Simulation],
        explore: bool = False,
    ) -> ReliabilityResult:
        """Build the result. With `explore`, a few more runs look for a region that was missed."""
        tail = _estimate(event, simulations)
        mode_events = weighted_samples.mode_failure_events(event.system)
        modes = {name: _estimate(mode, simulations) for name, mode in mode_events.items()}
        effort = f"{len(simulations[0])} stage(s) of {self._stage_size:,} samples"
        if len(simulations) > 1:
            effort += f", {len(simulations)} times over"
        warnings = weighted_samples.shortfall_warnings(tail.cov, self.target_cov, effort)
        if explore and tail.probability and _finds_nearer_region(response, tail, self.seed):
            warnings.append(
                "The limit state is also crossed nearer the means than any chain came, in a region "
                "that the stages did not lead to. The probability is too low. Use 'auto'."
            )
        return weighted_samples.reliability_result(
            response.space, tail, modes, warnings, [f"{effort}, seed {self.seed}"]
        )


def _finds_nearer_region(response: Response, tail: TailEstimate, seed: int) -> bool:
    """Run exploration points nearer than the chains came, and return whether any is in the event.

    Chains follow the falling margin, which need not lead to the likeliest region.
    """
    inside = tail.sample.u[tail.event.contains(tail.sample.values)]
    nearest_sample = np.linalg.norm(inside, axis=1).min()
    distance = min(-special.ndtri(tail.probability), nearest_sample) - 1
    if distance < _SEEN_BY_FIRST_STAGE:
        return False
    no_runs = np.empty((0, len(response.space)))
    points = exploration.choose_exploration_points(
        response.space, distance, no_runs, lambda u: np.zeros(len(u), bool), seed
    )
    points = points[np.linalg.norm(points, axis=1) < nearest_sample - _CLEARLY_NEARER]
    return len(points) <= response.remaining and any(tail.event.contains(response.attempt(points)))


def _stratify(stages: _Simulation) -> tuple[Sample, Array]:
    """Return a weighted sample of the whole space, and the ancestor of each of its points.

    Each stage gives those of its samples that lie outside the region of the next stage.
    """
    strata = []
    ancestors = []
    for stage, next_stage in itertools.zip_longest(stages, stages[1:]):
        kept = np.full(len(stage.u), True)
        if next_stage is not None:
            kept = stage.margins > next_stage.threshold
        # Pooling takes a mean, but strata add up. So the weights are multiplied by their count.
        weights = np.full(len(stage.u), stage.probability / len(stage.u)) * len(stages)
        strata.append(Sample(stage.u, weights, stage.values)[kept])
        ancestors.append(stage.ancestors[kept])
    return weighted_samples.pool_samples(strata, [1.0] * len(stages)), np.concatenate(ancestors)


def _estimate(event: Event, simulations: Sequence[_Simulation]) -> TailEstimate:
    """Estimate an event's probability from independent simulations."""
    samples, ancestors = zip(*map(_stratify, simulations), strict=True)
    sample = weighted_samples.pool_samples(samples, [1.0] * len(simulations))
    stage_size = len(simulations[0][0].u)
    family_count = stage_size * len(simulations)
    families = np.concatenate([indices + i * stage_size for i, indices in enumerate(ancestors)])
    event = event.with_estimated_level(sample)
    inside = event.members(sample)
    if not inside.any():
        # The last stage bounds only the event that the chains followed, and not a mode's own.
        system = event.system
        was_followed = system.text not in system.names or len(system.names) == 1
        high = simulations[0][-1].probability if was_followed else 1.0
        return TailEstimate(event, sample, 0.0, 0.0, min(high, ZERO_COUNT_BOUND / family_count))

    family_weights = np.bincount(families[inside], sample.weights[inside])
    probability = float(family_weights.sum())
    effective_families = weighted_samples.effective_sample_size(family_weights)
    between_families = 1 / effective_families - 1 / family_count
    # Once few families are left, they show too little variance. So it is at least that of binomial
    # counts in each stage of chains, with a chain worth a third of its length.
    chain_stages = min(len(simulations[0]) - 1, max(-math.log10(probability) - 1, 0))
    within_stages = chain_stages * _CORRELATED_STATES * (CHAIN_LENGTH - 1) / family_count
    cov = math.sqrt(max(between_families, within_stages, family_count**-2.0))
    t_score = special.stdtrit(max(effective_families, _MIN_DEGREES_OF_FREEDOM), UPPER_95)
    return weighted_samples.estimate_with_log_bounds(event, sample, probability, t_score * cov)
