"""Directional sampling, which integrates exactly along random rays from the origin.

Directions are added in rounds. A round takes one from each of several scrambled Sobol sequences,
and its opposite. The scatter between the sequences gives the interval. `ray_search` finds where
each ray crosses the limit state.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from probfe.core import limits
from probfe.core.errors import ConvergenceError
from probfe.core.typing import Array
from probfe.methods.base import Options, Response
from probfe.methods.common import weighted_samples
from probfe.methods.common.weighted_samples import MIN_TAIL_SAMPLES, Event
from probfe.methods.sampling import moments
from probfe.methods.sampling.ray_sets import (
    DIRECTIONS_PER_ROUND,
    LevelRaySet,
    RaySet,
    estimate_from_rays,
)
from probfe.results.distribution import DistributionResult
from probfe.results.reliability import ReliabilityResult

# These constants are heuristics.
_DEFAULT_COV = 0.05
_DEFAULT_MAX_DIRECTIONS = 20_000
_USUAL_RUNS_PER_RAY = 6
# An interval is trusted after this many rounds, with this many effective samples in the event.
_MIN_ROUNDS = 4
_MIN_HITS = 3 * MIN_TAIL_SAMPLES
_MAX_ROUNDS_WITHOUT_HITS = 30
# From this round on, the CoV is taken to show whether the target is in reach. In earlier ones, a
# single direction often carries the estimate even where the method goes on to succeed.
_MIN_ROUNDS_TO_GIVE_UP = 32
_DEFAULT_MAX_RUNS = _USUAL_RUNS_PER_RAY * _DEFAULT_MAX_DIRECTIONS
_USUAL_RUNS_PER_LEVEL = 2  # that each further level adds to a ray
_FEW_DIRECTIONS = "Only a few directions carry the estimate, so it may be far off."


@dataclass(frozen=True, kw_only=True)
class Directional(Options):
    """Directional sampling, `"directional"`: about 4 to 6 runs for each direction.

    Along each random direction from the origin of standard normal space, it finds where the limit
    state is crossed. The probability between the crossings is exact, from the chi distribution.
    The probability of failure is the mean over the directions.

    It needs no gradient, and copes with several failure regions. It suits few variables. Unless
    `samples` or `max_calls` is given, it stops early with a warning if it foresees that a CoV of
    0.05 would take over 20,000 directions, or over 120,000 runs of a model that is not vectorized.

    For a distribution, the same directions serve all levels. The mean and the standard deviation
    come from 512 further runs.

    Parameters
    ----------
    samples : int, optional
        How many directions to take, rounded up to a multiple of 32. With `target_cov` it is the
        most that are taken. By default, that is 20,000.
    target_cov : float, optional
        Stop when the coefficient of variation of the estimate (its standard error over its value)
        has fallen to this. The default is 0.05, unless `samples` is given.
    max_calls : int, optional
        A limit on evaluations of the model.
    seed : int, default 0
        The seed of the random numbers.

    References
    ----------
    Bjerager (1988); Hu et al. (2014), section 4.

    Examples
    --------
    >>> from probfe import Normal, Study
    >>> variables = {"R": Normal(mean=4, std=0.6), "S": Normal(mean=2, std=0.8)}
    >>> result = Study(None, variables, "R - S").reliability("directional", samples=64)
    >>> print(f"{result.pf:.2f}")  # the exact value is 0.0228
    0.02
    """

    def reliability(self, response: Response) -> ReliabilityResult:
        """Estimate the probability of failure."""
        self._check_limits(len(response.space), response.cheap)
        target_cov = self._stopping_cov
        rays = RaySet(response, self.seed)
        budget_warnings = []
        out_of_reach = []
        try:
            out_of_reach = self._sample(rays)
        except ConvergenceError:  # max_calls is spent
            if not rays.samples:
                raise
            budget_warnings = [f"max_calls stopped sampling at {len(rays.samples):,} directions."]

        tail = rays.runs.resolve_failed_samples(
            estimate_from_rays(Event(response.system), rays.samples)
        )
        mode_events = weighted_samples.mode_failure_events(response.system)
        modes = {
            name: estimate_from_rays(event, rays.samples) for name, event in mode_events.items()
        }
        effort = f"{len(rays.samples):,} directions"
        warnings = (
            out_of_reach
            or weighted_samples.shortfall_warnings(tail.cov, target_cov, effort)
            or budget_warnings
        )
        if 0 < tail.effective_hits < MIN_TAIL_SAMPLES and len(response.space) > 1:
            warnings.append(_FEW_DIRECTIONS)
        notes = [f"{effort}, seed {self.seed}"]
        return weighted_samples.reliability_result(response.space, tail, modes, warnings, notes)

    def distribution(self, response: Response, probabilities: Array) -> DistributionResult:
        """Estimate the level at each probability, from one set of directions."""
        self._check_limits(len(response.space), response.cheap)
        events = [weighted_samples.quantile_event(response.system, p) for p in probabilities]
        rays = LevelRaySet(response, self.seed, events)
        plain = moments.run_plain_sample(response, self.seed)
        if np.isinf(plain.values).any():
            raise ConvergenceError(weighted_samples.FAILED_RUNS_HAVE_NO_LEVEL)
        try:
            warnings = self._sample_levels(rays, list(dict.fromkeys(events)))
        except ConvergenceError:  # max_calls is spent
            if not all(event in rays.estimates for event in events):
                raise
            warnings = ["max_calls stopped sampling. Go by the intervals, or raise it."]
        if rays.has_failed_runs_that_matter():
            raise ConvergenceError(weighted_samples.FAILED_RUNS_HAVE_NO_LEVEL)

        estimates = [rays.estimates[event] for event in events]
        effort = f"{max(estimate.ray_count for estimate in estimates):,} directions"
        if not warnings:
            worst_cov = max(estimate.tail.cov for estimate in estimates)
            warnings = weighted_samples.shortfall_warnings(worst_cov, self._stopping_cov, effort)
        fewest_hits = min(estimate.tail.effective_hits for estimate in estimates)
        if fewest_hits < MIN_TAIL_SAMPLES and rays.dimension > 1:
            warnings.append(_FEW_DIRECTIONS)
        table = np.array([(own.level, own.low, own.high) for own in estimates])
        tails = [rays.sample_tail(event) for event in events]
        result = weighted_samples.levels_result(
            response.space, probabilities, table, tails, plain.values[:, 0]
        )
        result = replace(result, warnings=tuple(warnings), notes=(f"{effort}, seed {self.seed}",))
        return moments.qualify_moments(result, plain)

    def estimate_runs(self, variables: int, levels: int) -> int | None:
        """Estimate the runs of `samples` directions, or return None if that is not given."""
        if self.samples is None:
            return None
        runs = _USUAL_RUNS_PER_RAY * self.samples
        if levels:
            runs += _USUAL_RUNS_PER_LEVEL * (levels - 1) * self.samples + moments.USUAL_SAMPLES
        return runs

    @property
    def _stopping_cov(self) -> float:
        """The coefficient of variation at which to stop, or 0 if the count of rays is fixed."""
        return self.target_cov or (0.0 if self.samples else _DEFAULT_COV)

    @property
    def _max_rounds(self) -> int:
        return math.ceil((self.samples or _DEFAULT_MAX_DIRECTIONS) / DIRECTIONS_PER_ROUND)

    def _check_limits(self, variables: int, cheap: bool) -> None:
        if variables == 1:  # there are only two directions, however many are asked for
            return
        # The rays keep their runs, even those of a vectorized model.
        limits.check_sample_size(
            self._fixed_samples(_USUAL_RUNS_PER_RAY),
            numbers_per_sample=_USUAL_RUNS_PER_RAY * variables,
            runs_per_sample=_USUAL_RUNS_PER_RAY,
        )

    def _sample(self, rays: RaySet) -> list[str]:
        """Add rounds until the estimate is good enough. Warn if that is out of reach."""
        for rounds in range(1, self._max_rounds + 1):
            rays.add_round()
            if not _is_checkpoint(rounds):
                continue
            tail = rays.update_estimate()
            converged = self._has_converged(rounds, tail.cov, tail.effective_hits)
            found_nothing = rounds >= _MAX_ROUNDS_WITHOUT_HITS and not rays.probability
            if converged or rays.dimension == 1 or (found_nothing and not self.samples):
                break
            if warnings := self._out_of_reach_warnings(rays, rounds, tail.cov):
                return warnings
        return []

    def _sample_levels(self, rays: LevelRaySet, events: list[Event]) -> list[str]:
        """Add rounds until each level is good enough. Warn if that is out of reach."""
        for rounds in range(1, self._max_rounds + 1):
            rays.add_round()
            # An update searches every ray again, so there is only one for each doubling.
            if rounds.bit_count() > 1 and rounds < self._max_rounds:
                continue
            for event in events:
                rays.update_level(event)
            tails = {event: rays.estimates[event].tail for event in events}
            events = [
                event
                for event, tail in tails.items()
                if not self._has_converged(rounds, tail.cov, tail.effective_hits)
            ]
            if not events or rays.dimension == 1:
                break
            worst_cov = max(tail.cov for tail in tails.values())
            if warnings := self._out_of_reach_warnings(rays, rounds, worst_cov):
                return warnings
        return []

    def _has_converged(self, rounds: int, cov: float, effective_hits: float) -> bool:
        return rounds >= _MIN_ROUNDS and cov <= self._stopping_cov and effective_hits >= _MIN_HITS

    def _out_of_reach_warnings(self, rays: RaySet, rounds: int, cov: float) -> list[str]:
        """Return a warning if even the usual target would take more than the default effort.

        The CoV of these sequences falls at best about as one over the count of directions, and in
        many variables as its root. The forecast takes the best case.
        """
        goal = max(self._stopping_cov, _DEFAULT_COV)
        if self.samples or self.max_calls or rounds < _MIN_ROUNDS_TO_GIVE_UP:
            return []
        if not goal < cov < math.inf:
            return []
        growth = cov / goal
        directions = rounds * DIRECTIONS_PER_ROUND
        runs = rays.runs.count
        if growth * directions > _DEFAULT_MAX_DIRECTIONS:
            cause = f"Too few directions in {rays.dimension} variables lead to the rare outcome"
            remedy = "Use 'auto' or 'subset'"
        elif growth * runs > _DEFAULT_MAX_RUNS and not rays.runs.cheap:
            cause = (
                "Few directions lead to the rare outcome, and each takes "
                f"{runs / directions:.0f} runs"
            )
            remedy = "Use 'auto' or 'importance'"
        else:
            return []
        return [
            f"Directional sampling gave up at {directions:,} directions, at a CoV of {cov:.2g}. "
            f"{cause}, so a CoV of {goal:g} would take {round(growth * runs, -3):,.0f} runs or "
            f"more. {remedy}, or give samples or max_calls to go on."
        ]


def _is_checkpoint(rounds: int) -> bool:
    """Return whether to estimate now: after each early round, and then four times a doubling."""
    interval = max(2 ** (rounds.bit_length() - 3), 1)
    return rounds % interval == 0
