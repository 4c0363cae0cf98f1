"""Weighted samples, the events whose probability they estimate, and the results that follow.

A method estimates the rarer of failure and survival, since that is the one whose digits matter.
An `Event` says which that is. Its probability is the sum of the weights of the samples in it.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from probfe.core.errors import ConvergenceError
from probfe.core.typing import Array
from probfe.limit_states.systems import System
from probfe.methods.common import order_statistics
from probfe.results.distribution import DistributionResult
from probfe.results.reliability import ReliabilityResult
from probfe.variables import sensitivity
from probfe.variables.transform import Space

#: The probabilities at the two ends of a 95 % interval, and the normal score of the upper end.
LOWER_95 = 0.025
UPPER_95 = 0.975
Z95 = float(special.ndtri(UPPER_95))
#: If none of n samples is in an event, this over n is the upper end: -ln(0.025) = 3.7.
ZERO_COUNT_BOUND = 3.7
#: Fewer samples than this beyond a level leave its probability uncertain by over 30 %.
MIN_TAIL_SAMPLES = 10
#: An event that is likelier than this is swapped for its complement. It is a heuristic, set above
#: 0.5 so that sampling noise does not swap an event whose probability is near one half.
COMPLEMENT_THRESHOLD = 0.6
FAILED_RUNS_HAVE_NO_LEVEL = (
    "Some runs failed, and a failed run has no level. Use 'monte-carlo' or 'auto', whose "
    "intervals allow for that."
)

_MAX_LOG_FACTOR = 50  # between an estimate and its bounds, so that exp() cannot overflow
_TINY_PROBABILITY = 1e-300  # stands in for zero as a divisor

# These heuristics choose between the mean of an event's samples and its design point, for alpha.
_ALIGNED_COSINE = 0.99
_MIN_DESIGN_POINT_DISTANCE = 0.5  # a point that is nearer the origin has no clear direction
_CANCELLED_SHARE = 0.25  # the mean has cancelled out if its squared length is below this share
_FEW_VARIABLES = 10  # in more, the direction of a single sample is mostly noise

# These heuristics shape the cumulative distribution function (CDF) that a result carries.
_CDF_HALF_WIDTH = 0.7  # in normal scores, on each side of the estimate
_CDF_POINTS = 15
_INSPECTED_SAMPLES = 100
_MIN_DISTINCT_VALUES = 10  # among the inspected samples; flags and signs have no useful CDF


@dataclass(frozen=True, eq=False)
class Sample:
    """Weighted points in standard normal space, with the response at each.

    Attributes
    ----------
    u : ndarray of shape (k, n)
        The points.
    weights : ndarray of shape (k,)
        Their sum over the points in a region estimates the probability of that region.
    values : ndarray of shape (k, modes)
        The margin of each mode, or -inf for a failed run that counts as a failure.
    """

    u: Array
    weights: Array
    values: Array

    def __len__(self) -> int:
        return len(self.u)

    def __getitem__(self, rows: Array) -> "Sample":
        return Sample(self.u[rows], self.weights[rows], self.values[rows])


def pool_samples(samples: Sequence[Sample], shares: Iterable[float] | None = None) -> Sample:
    """Average samples that each cover the whole space. By default, their shares are their sizes."""
    sizes = np.array(list(shares or map(len, samples)), dtype=float)
    pairs = zip(samples, sizes / sizes.sum(), strict=True)
    return Sample(
        u=np.vstack([sample.u for sample in samples]),
        weights=np.concatenate([sample.weights * fraction for sample, fraction in pairs]),
        values=np.vstack([sample.values for sample in samples]),
    )


def effective_sample_size(weights: Array) -> float:
    """Return Kish's effective sample size: how many equally weighted points these are worth."""
    scaled = weights / (weights.max(initial=0) or 1)
    return float(scaled.sum() ** 2 / (scaled @ scaled or 1))


def systematic_resample(weights: Array, count: int, generator: np.random.Generator) -> Array:
    """Draw indices in proportion to the weights, by systematic resampling."""
    cumulative = np.cumsum(weights)
    positions = (np.arange(count) + generator.random()) / count * cumulative[-1]
    return np.searchsorted(cumulative, positions)


@dataclass(frozen=True)
class Event:
    """The event that a system's margin is on one side of a level.

    Attributes
    ----------
    system : System
        The rule that combines the modes into one margin.
    side : int
        1 for a margin at or below the level (failure, if the level is 0), and -1 for one above it.
    level : float
        The boundary of the event.
    probability : float or None
        If it is set, this is the event's probability, and the level is what is sought.
    """

    system: System
    side: int = 1
    level: float = 0.0
    probability: float | None = None

    def contains(self, values: Array) -> Array:
        """Return whether each row of the modes' values is in the event."""
        margins = self.system.combine(values)
        return margins <= self.level if self.side > 0 else margins > self.level

    def quantile(self, sample: Sample, probability: Array | float) -> Array:
        """Return the level that would give the event this probability."""
        margins = self.side * self.system.combine(sample.values)
        order = np.argsort(margins)
        order = order[np.isfinite(margins[order])]
        failed_weight = sample.weights[margins == -np.inf].sum()
        return self.side * order_statistics.weighted_quantile(
            margins[order], sample.weights[order], probability, failed_weight
        )

    def is_on_plateau(self, sample: Sample) -> bool:
        """Return whether the level was sought, and is a value that different points share."""
        if self.probability is None:
            return False
        tied = sample.u[self.system.combine(sample.values) == self.level]
        return bool((tied != tied[:1]).any())

    def members(self, sample: Sample) -> Array:
        """Return whether each sample counts toward the event's probability.

        A plateau at a sought level counts only as far as is needed to make up that probability,
        so that the scatter is that of a tail of the right size. Its lightest samples go first.
        """
        if not self.is_on_plateau(sample):
            return self.contains(sample.values)
        order = np.lexsort([sample.weights, self.side * self.system.combine(sample.values)])
        count = np.searchsorted(np.cumsum(sample.weights[order]), self.probability or 0) + 1
        members = np.zeros(len(sample), bool)
        members[order[:count]] = True
        return members

    def with_estimated_level(self, sample: Sample) -> "Event":
        """Return the event with its level estimated from a sample, if the level is sought."""
        if self.probability is None:
            return self
        return replace(self, level=float(self.quantile(sample, self.probability)))

    def on_rarer_side(self, values: Array) -> "Event":
        """Return the event, or its complement if unweighted samples show that to be the rarer."""
        if self.probability is None and self.contains(values).mean() > COMPLEMENT_THRESHOLD:
            return replace(self, side=-self.side)
        return self


def quantile_event(system: System, probability: float) -> Event:
    """Return the tail, lower or upper, whose level is the quantile at this probability."""
    side = 1 if probability <= 0.5 else -1
    return Event(system, side, probability=min(probability, 1 - probability))


def mode_failure_events(system: System) -> dict[str, Event]:
    """Return each mode's own failure by its name, or nothing if there is only one limit state."""
    if len(system.names) == 1:
        return {}
    return {name: Event(system._single_mode(index)) for index, name in enumerate(system.names)}


@dataclass(frozen=True, eq=False)
class TailEstimate:
    """An estimate of an event's probability.

    Attributes
    ----------
    event : Event
        The event, which is usually the rarer of failure and survival.
    sample : Sample
        The sample that shows which variables drive the event.
    probability, low, high : float
        The estimate and its 95 % bounds.
    point : ndarray or None
        A design point in standard normal space, if one was searched for.
    """

    event: Event
    sample: Sample
    probability: float
    low: float
    high: float
    point: Array | None = None

    @property
    def cov(self) -> float:
        """The coefficient of variation of the estimate, as its bounds imply it."""
        if not self.probability:
            return math.inf
        return (self.high - self.low) / (2 * Z95 * self.probability)

    @property
    def effective_hits(self) -> float:
        """The effective count of samples in the event."""
        return effective_sample_size(self.sample.weights[self.event.contains(self.sample.values)])

    @property
    def pf(self) -> tuple[float, float, float]:
        """The probability of failure, with its lower and its upper bound."""
        estimate, low, high = np.clip([self.probability, self.low, self.high], 0, 1).tolist()
        if self.event.side > 0:
            return estimate, low, high
        return 1 - estimate, 1 - high, 1 - low


def estimate_with_log_bounds(
    event: Event, sample: Sample, probability: float, spread: float
) -> TailEstimate:
    """Return an estimate whose bounds are a factor of exp(spread) below it and above it.

    Such bounds suit a quantity that is positive.
    """
    factor = math.exp(min(spread, _MAX_LOG_FACTOR))
    return TailEstimate(
        event, sample, probability, probability / factor, min(probability * factor, 1)
    )


def estimate_from_sample(event: Event, sample: Sample) -> TailEstimate:
    """Estimate an event's probability from independent weighted points."""
    event = event.with_estimated_level(sample)
    weights = sample.weights[event.members(sample)]
    if not weights.sum():  # only equally weighted points can then bound the probability
        high = 1.0 if np.ptp(sample.weights) else ZERO_COUNT_BOUND / len(sample)
        return TailEstimate(event, sample, 0.0, 0.0, high)
    hits = effective_sample_size(weights)
    cov = math.sqrt(max(1 / hits - 1 / len(sample), 1 / len(sample) ** 2))
    return estimate_with_log_bounds(
        event, sample, float(weights.sum()), special.stdtrit(hits, UPPER_95) * cov
    )


def shortfall_warnings(cov: float, target: float | None, used: str) -> list[str]:
    """Return a warning if sampling stopped above its target coefficient of variation.

    `used` says where it stopped, as in "2,000 samples".
    """
    if not math.isfinite(cov) or cov <= (target or 1 / math.sqrt(MIN_TAIL_SAMPLES)):
        return []
    missed_target = f" and short of target_cov = {target:g}" if target else ""
    return [
        f"Sampling stopped at {used}, at a CoV of {cov:.2g}{missed_target}. Go by the interval, "
        "or raise samples or max_calls."
    ]


def reliability_result(
    space: Space,
    tail: TailEstimate,
    modes: Mapping[str, TailEstimate],
    warnings: Iterable[str],
    notes: Iterable[str],
) -> ReliabilityResult:
    """Build a reliability result from the estimate for the system and those for its modes."""
    event = tail.event
    sample = tail.sample
    pf, low, high = tail.pf
    warnings = list(warnings)

    pf_bounds = None
    run_failed = np.isinf(sample.values[:, 0])
    inside = sample[event.contains(sample.values) & (sample.weights > 0)]
    event_was_sampled = len(inside) > 0 and tail.probability != 0
    if not event_was_sampled:
        warnings.append(_empty_event_warning(tail))
    if run_failed.any():
        failed_weight = min(sample.weights[run_failed].sum(), pf)
        pf_bounds = (pf - failed_weight, pf)
        low = max(low - failed_weight * high / (pf or 1), 0)
        warnings.append(
            f"Some runs failed, and count as failures. Had they all been safe, pf would be "
            f"{pf - failed_weight:.4g} and not {pf:.4g}; the interval covers both."
        )
    mode_pfs = _mode_probabilities(tail, modes)
    result = ReliabilityResult(
        pf=pf,
        beta=-event.side * special.ndtri(min(tail.probability, 1)),
        interval=(low, high),
        pf_bounds=pf_bounds,
        modes={name: estimate[0] for name, estimate in mode_pfs.items()},
        mode_intervals={name: estimate[1:] for name, estimate in mode_pfs.items()},
        cdf=_local_cdf(tail),
        warnings=tuple(warnings),
        notes=tuple(notes),
    )
    return _with_sensitivities(result, space, tail, inside) if event_was_sampled else result


def _mode_probabilities(
    tail: TailEstimate, modes: Mapping[str, TailEstimate]
) -> dict[str, tuple[float, float, float]]:
    """Return each mode's probability and its bounds, in their logical order with the system's.

    A mode that alone fails the system is no likelier than it, and one that the system needs is no
    rarer. Separate estimates can break that by chance. If their intervals overlap, the mode then
    takes the system's probability. If they do not, the disagreement is left to be seen.
    """
    system = tail.event.system
    pf, pf_low, pf_high = tail.pf
    probabilities = {}
    for name, estimate in modes.items():
        own, low, high = estimate.pf
        only_this_fails = np.where(np.array(system.names) == name, -1.0, 1.0)
        alone, without = system.combine(np.array([only_this_fails, -only_this_fails]))
        is_out_of_order = (alone < 0 and own > pf) or (without > 0 and own < pf)
        if is_out_of_order and pf > 0 and low <= pf_high and pf_low <= high:
            own, low, high = pf, min(low, pf), max(high, pf)
        probabilities[name] = own, low, high
    return probabilities


def _empty_event_warning(tail: TailEstimate) -> str:
    if tail.event.side > 0:
        missing = "failure"
        bound = f"pf < {tail.pf[2]:.3g}"
    else:
        missing = "safe"
        bound = f"1 - pf < {tail.high:.3g}"
    if tail.high < 1:
        return f"No {missing} point was found, so only the bound {bound} is known."
    return f"No {missing} point was found, so pf is not known."


def _with_sensitivities(
    result: ReliabilityResult, space: Space, tail: TailEstimate, inside: Sample
) -> ReliabilityResult:
    """Add the design point, alpha, s_mu and s_sigma, from the samples inside the event."""
    location = _locate_event(tail)
    # The sensitivities are relative to the event's probability, and are wanted relative to pf.
    scale = 1 if tail.event.side > 0 else -tail.probability / (tail.pf[0] or 1)
    s_mu, s_sigma = sensitivity.within_event(space, inside.u, inside.weights) * scale
    return replace(
        result,
        design_point=space.by_name(space.to_physical(location.design_point)),
        alpha=space.by_name(space.importance(location.gradient)),
        s_mu=space.by_name(s_mu),
        s_sigma=space.by_name(s_sigma),
    )


class _Location(NamedTuple):
    """The likeliest point of an event, and the direction in which the margin rises."""

    design_point: Array
    gradient: Array


def _locate_event(tail: TailEstimate) -> _Location:
    """Locate an event in standard normal space. Its direction is usually its samples' mean."""
    inside = tail.sample[tail.event.contains(tail.sample.values)]
    mean = np.average(inside.u, axis=0, weights=inside.weights)
    if tail.point is not None:
        point = tail.point
        # A searched point has a sharper direction than the samples, but stands for one region only.
        distance = np.linalg.norm(point)
        aligned = point @ mean > _ALIGNED_COSINE * distance * np.linalg.norm(mean)
        cancelled = mean @ mean < _CANCELLED_SHARE * point @ point
        use_point = distance > _MIN_DESIGN_POINT_DISTANCE and (aligned or cancelled)
    else:
        point = inside.u[np.argmin((inside.u**2).sum(axis=1))]
        # The mean of regions on opposite sides cancels.
        beta = -special.ndtri(min(tail.probability, 0.5))
        use_point = mean @ mean < _CANCELLED_SHARE * beta and len(point) < _FEW_VARIABLES
    direction = point if use_point else mean
    return _Location(point, -tail.event.side * direction)


def _local_cdf(tail: TailEstimate) -> Array | None:
    """Return rows of (level, probability) near the event's level, where the samples were drawn."""
    event = tail.event
    sample = tail.sample
    distinct_values = len(np.unique(sample.values[:_INSPECTED_SAMPLES]))
    if not 0 < tail.probability < 1 or distinct_values < _MIN_DISTINCT_VALUES:
        return None
    offsets = np.linspace(-_CDF_HALF_WIDTH, _CDF_HALF_WIDTH, _CDF_POINTS)
    scores = special.ndtri(tail.probability) + offsets
    weight_inside = sample.weights[event.contains(sample.values)].sum()
    levels = event.quantile(sample, special.ndtr(scores) * weight_inside / tail.probability)
    rows = np.column_stack([levels, special.ndtr(event.side * scores)])
    return rows if event.side > 0 else rows[::-1]


def distribution_result(
    space: Space,
    probabilities: Array,
    tails: Sequence[TailEstimate],
    plain: Array,
    warnings: Iterable[str],
    notes: Iterable[str],
) -> DistributionResult:
    """Build a distribution result from an estimate for each probability.

    `plain` has the output at unweighted samples, which give its mean and standard deviation.
    """
    if np.isinf(plain).any() or any(np.isinf(tail.sample.values).any() for tail in tails):
        raise ConvergenceError(FAILED_RUNS_HAVE_NO_LEVEL)
    table = np.array([_level_with_bounds(tail) for tail in tails])
    if np.isinf(table).any():
        unbounded = ", ".join(f"{p:.6g}" for p in probabilities[np.isinf(table).any(axis=1)])
        warnings = [
            *warnings,
            f"Too few samples lie as far out as the level at {unbounded} to bound it, so the "
            "output may go farther there. Go by the interval, or take more samples.",
        ]
    result = levels_result(space, probabilities, table, tails, plain)
    return replace(result, warnings=tuple(warnings), notes=tuple(notes))


def levels_result(
    space: Space, probabilities: Array, table: Array, tails: Sequence[TailEstimate], plain: Array
) -> DistributionResult:
    """Build a result from rows of (level, low, high). The tails give the sensitivities."""
    order = np.argsort(probabilities, kind="stable")
    # Close probabilities may cross by their error. Adding zero turns -0.0 into 0.0.
    table[order] = np.sort(table[order], axis=0) + 0.0

    unknown = _Location(np.zeros(len(space)), np.zeros(len(space)))
    locations = [_locate_event(tail) if tail.effective_hits else unknown for tail in tails]
    points = space.to_physical(np.array([location.design_point for location in locations]))
    alphas = np.array([space.importance(location.gradient) for location in locations])
    return DistributionResult(
        probabilities=probabilities,
        values=table[:, 0],
        interval=table[:, 1:],
        mean=plain.mean(),
        std=plain.std(ddof=1),
        alpha=dict(zip(space.names, alphas.T, strict=True)),
        design_point=dict(zip(space.names, points.T, strict=True)),
    )


def _level_with_bounds(tail: TailEstimate) -> list[float]:
    """Return the level of an event whose probability is given, and its lower and upper bound."""
    event = tail.event
    sample = tail.sample
    members = event.members(sample)
    if event.is_on_plateau(sample):
        level = event.level
        outer, inner = event.quantile(sample, event.probability * _factors_on_plateau(tail))
    else:
        # The probability is scaled by the factor between the sample's weight and the estimate.
        estimates = np.maximum([tail.probability, tail.high, tail.low], _TINY_PROBABILITY)
        scaled = event.probability * sample.weights[members].sum() / estimates
        level, outer, inner = event.quantile(sample, scaled)
    is_unknown = tail.high >= 1 and tail.low <= tail.probability / math.exp(_MAX_LOG_FACTOR)
    if is_unknown or members.sum() < ZERO_COUNT_BOUND:  # the tail may hold values no sample had
        outer = -event.side * math.inf
    return [level, *sorted([outer, inner])]


def _factors_on_plateau(tail: TailEstimate) -> Array:
    """Return the least and the greatest factor by which the sample may misjudge a tail's weight.

    A method's estimate may be that of the whole plateau, which says little about a tail that ends
    near its edge. So the scatter of that tail's own samples counts too.
    """
    estimates = [estimate_from_sample(tail.event, tail.sample), tail]
    factors = [
        estimate.probability / bound
        for estimate in estimates
        for bound in (estimate.low, estimate.high)
        if estimate.low > 0
    ]
    return np.array([min(factors, default=1.0), max(factors, default=1.0)])
