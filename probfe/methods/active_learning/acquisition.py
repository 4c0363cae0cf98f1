"""An event's probability on the surrogate, the error of that estimate, and where to run next.

The event, such as failure, is integrated on the surrogate by importance sampling. At each sample
the surrogate's mean and standard deviation (std) give the chance that the sample is on the wrong
side of the limit state. Those chances and their correlation give the error of the probability. The
next runs are the samples that would reduce that error most.

These terms are used below:

- A mode is a failure mode. Its surrogate may have several sources of error: see `interfaces`.
- An `Event` is that the modes' combined margin lies on one `side` of a value, its `level`.
- A sample's score is the number of stds by which its prediction lies outside the event.
- A sample's rank is the probability that the event would have if its level were moved to that
  sample, divided by the probability that it has now: see `relative_ranks`.
- Plain samples are drawn from the variables' own distributions, and so have equal weights.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special
from scipy.spatial import distance

from probfe.core.typing import Array
from probfe.methods.active_learning import noise
from probfe.methods.active_learning.interfaces import Surrogate
from probfe.methods.common import gaussian_mixture, plateau_edges, weighted_samples
from probfe.methods.common.gaussian_mixture import Mixture
from probfe.methods.common.weighted_samples import Z95, Event, Sample
from probfe.methods.sampling import adaptive_importance
from probfe.methods.sampling.markov_chains import scaled_margin_function

_MAX_SCORE = 50  # Beyond this many stds, a normal tail probability is zero in a double.
_MAX_EXPONENT = 600  # exp(-600) is still above zero in a double.
_MIN_RANK = 1e-12  # This keeps the logarithm of a rank finite.

# The constants from here on are heuristics, chosen on benchmarks/problems.json.

# The error of the probability, and the runs that reduce it.
_CANDIDATES = 300  # the uncertain samples among which the next runs are chosen
_FULL_CORRELATION = 1.5  # about asin(1), for candidates that are all the same sample
_MIN_ERROR_FRACTION = 0.4  # The error is at least this much of the expected misclassified weight.
_MIN_VARIANCE = 1e-3  # This keeps a candidate that the chosen runs explain from looking useful.
_HARMLESS_GAP_SHARE = 0.5  # A plateau's edge may be off by this share of its gap to the level.
_NOISE_PROBES = 20  # So many of the candidates show whether the surrogate has noise,
_NOTABLE_NOISE_SHARE = 0.4  # which is notable if it makes this share of the variance.

# The runs that check the surrogate lie in three bands of the log of `relative_ranks`.
_BAND_WIDTH = 0.3  # One band is at the limit state, where the log rank is zero.
_DEEP_BAND_CENTRE = -4  # One of the same width has e^-4 = 2 % of the probability beyond it.
_OUTER_BAND_CENTRE = 2.5  # The third has a width of one, and lies at a rank of e^2.5 = 12.
_DEEP_RANK = 0.1  # A point of a lower rank is deep inside the event.
_DEEP_CANDIDATES = 4
_CANDIDATES_PER_CHECK = 15

# The importance sampling density.
_MIN_PLAIN_SAMPLES = 500
_PLAIN_SAMPLES_PER_VARIABLE = 10
_BASE_SAMPLES = 3000
_SAMPLES_PER_VARIABLE = 30
_THOROUGH_FACTOR = 3  # A thorough estimate takes this many times the samples.
_MAX_ATTEMPTS = 4  # to adapt the density, for one estimate
_MAX_SEARCH_AGE = 3  # The event is searched for again after this many further estimates.
_WIDENING_STDS = 1.5  # The event is widened by this, in the search for where it may be.
_MIN_EFFECTIVE_EXPECTED = 150  # the effective sample size that shows where the event may be
_MIN_EFFECTIVE_INSIDE = 100  # the effective sample size in the event as it is predicted
_NEW_FIT_WEIGHT = 0.7  # A density that is fitted to too few samples is mixed with the old one.
_OLD_FIT_WEIGHT = 0.3


@dataclass(frozen=True, eq=False)
class SurrogateEstimate:
    """An event's probability, from one importance sample of the surrogate."""

    surrogate: Surrogate
    event: Event
    sample: Sample
    #: For each sample and mode, by how many stds the prediction lies above the event's level.
    mode_scores: Array
    #: For each sample and mode, the source of the prediction's error.
    sources: Array
    generator: np.random.Generator
    #: Whether the level was sought and lies on a plateau. The event is then the plateau's edge.
    is_on_plateau: bool = False

    @cached_property
    def scores(self) -> Array:
        """By how many stds each sample lies outside the event. They are negative inside it."""
        scores = self.event.side * self.event.system.combine(self.mode_scores)
        return np.clip(scores, -_MAX_SCORE, _MAX_SCORE)

    @cached_property
    def probability(self) -> float:
        """The probability of the event, as the surrogate's medians predict it."""
        return float(self.sample.weights[self.scores < 0].sum())

    @cached_property
    def expected_weights(self) -> Array:
        """Each sample's weight, times the chance that it is in the event."""
        return self.sample.weights * special.ndtr(-self.scores)

    @cached_property
    def error(self) -> float:
        """Half the 95 % interval from the surrogate's uncertainty, relative to the probability.

        The indicators of two samples have a covariance of about pdf(z1) pdf(z2) asin(correlation),
        where z is their score. Errors of opposite sign are not wholly relied on to cancel.
        The error is zero if it is far too small to move a sought level off its plateau.
        """
        if not self.probability:
            return math.inf
        if not self._uncertain_weights.sum():
            return 0.0
        rows, correlation = self._candidates
        pair_terms = np.arcsin(correlation[rows[:, None] != rows])
        mean_term = pair_terms.mean() if pair_terms.size else _FULL_CORRELATION
        std = self._uncertain_weights.sum() * math.sqrt(max(mean_term, 0))
        # The bias counts only as far as it exceeds its own sampling error.
        excess = self.expected_weights - self.sample.weights * (self.scores < 0)
        bias = max(abs(excess.sum()) - float(np.linalg.norm(excess)), 0)
        misclassified = self.sample.weights @ special.ndtr(-np.abs(self.scores))
        error = max(Z95 * std + bias, _MIN_ERROR_FRACTION * misclassified)
        if self.is_on_plateau and self.event.probability is not None:
            gap = abs(self.probability - self.event.probability)
            if error < _HARMLESS_GAP_SHARE * gap:
                return 0.0
        return float(error / self.probability)

    @cached_property
    def _uncertain_weights(self) -> Array:
        """Each sample's weight, times the normal density at its score."""
        return self.sample.weights * np.exp(-(self.scores**2) / 2) / math.sqrt(2 * math.pi)

    @cached_property
    def _candidates(self) -> tuple[Array, Array]:
        """Samples drawn by their uncertain weight, and the correlation of their errors."""
        rows = weighted_samples.systematic_resample(
            self._uncertain_weights, _CANDIDATES, self.generator
        )
        return rows, self._correlation(rows)

    def _correlation(self, rows: Array) -> Array:
        """Return the correlation of the errors at some samples.

        A sample's error is that of the mode that governs there. The errors of different modes, and
        of different sources, are independent.
        """
        scores = self.mode_scores[rows]
        governing = np.abs(scores - self.event.system.combine(scores)[:, None]).argmin(axis=1)
        sources = self.sources[rows, governing]
        correlation = np.zeros((len(rows), len(rows)))
        for mode, source in set(zip(governing, sources, strict=True)):
            group = (governing == mode) & (sources == source)
            covariance = self.surrogate.covariance(mode, source, self.sample.u[rows[group]])
            stds = np.sqrt(np.diag(covariance))
            correlation[np.ix_(group, group)] = covariance / np.outer(stds, stds)
        return np.clip(correlation, -1, 1)

    def refinement_points(self, count: int) -> Array:
        """Choose the points whose runs would reduce the error most, each given those before it."""
        if not self._uncertain_weights.sum():
            return self.check_points(count)
        rows, covariance = self._candidates
        available = np.full(len(rows), True)
        chosen: list[int] = []
        while available.any() and len(chosen) < count:
            variances = np.maximum(np.diag(covariance), _MIN_VARIANCE)
            variance_reductions = (covariance**2).sum(axis=0) / variances
            best = int(np.where(available, variance_reductions, -1).argmax())
            # Condition the other candidates on a run at the best one.
            covariance = covariance - np.outer(covariance[best], covariance[best]) / variances[best]
            available &= rows != rows[best]
            chosen.append(rows[best])
        return self._with_partners(self.sample.u[chosen])

    def _with_partners(self, u: Array) -> Array:
        """Add a close partner to each point, if the surrogate has noise that is not yet confirmed.

        That noise is what keeps the errors at one and the same sample from being fully correlated.
        """
        pair_count = len(noise.close_pairs(self.surrogate.u)[0])
        missing = min(noise.MAX_PAIRS - pair_count, noise.MIN_PAIRS)
        if missing <= 0:
            return u
        rows = self._candidates[0][:: _CANDIDATES // _NOISE_PROBES]
        same_sample = np.diag(self._correlation(np.r_[rows, rows]), len(rows))
        if 1 - np.median(same_sample) < _NOTABLE_NOISE_SHARE:
            return u
        return np.vstack([u, noise.partners(u[:missing], self.generator)])

    def check_points(self, count: int) -> Array:
        """Choose likely points that lie far apart, however sure the surrogate is of them.

        Most are on the limit state. A third lie a little outside the predicted event, in case the
        true event is larger than the surrogate shows. One lies deep inside it, in case the true
        event ends there, as a resonance does.
        """
        if not self.probability:
            return self.sample.u[:0]
        log_ranks = np.log(relative_ranks(self.event, self.sample))
        candidates = _CANDIDATES_PER_CHECK * count

        def points_in_band(wanted: int, offsets: Array) -> Array:
            """Choose up to `wanted` samples, far apart, whose offsets from a band are small."""
            # Dividing by the rank makes up for the growth of the weight away from the event.
            exponents = -np.minimum(offsets**2, _MAX_EXPONENT) - log_ranks.clip(0)
            odds = self.sample.weights * np.exp(exponents)
            rows = np.unique(weighted_samples.systematic_resample(odds, candidates, self.generator))
            points = self.sample.u[self.generator.permutation(rows)]
            return points[
                gaussian_mixture.farthest_point_indices(points, min(wanted, len(points)))
            ][:wanted]

        outer_count = count // 3
        on_limit_state = points_in_band(count - outer_count - 1, log_ranks / _BAND_WIDTH)
        outside = points_in_band(outer_count, log_ranks - _OUTER_BAND_CENTRE)
        deep = points_in_band(_DEEP_CANDIDATES, (log_ranks - _DEEP_BAND_CENTRE) / _BAND_WIDTH)
        least_known = distance.cdist(deep, self.surrogate.u).min(axis=1).argmax()
        return np.vstack([on_limit_state, outside, deep[least_known]])

    def error_effects(self, predicted: Array, observed: Array) -> Array:
        """Return, for each run, the probability's relative change if its error held everywhere.

        The error of a run deep inside the event does not count if the run is in the event too.
        """
        probabilities = []
        for error in observed - predicted:
            inside = self.event.contains(self.sample.values + error)
            probabilities.append(self.sample.weights[inside].sum())
        effects = np.array(probabilities) / (self.probability or 1) - 1
        deep_level = self.event.quantile(self.sample, _DEEP_RANK * self.probability)
        is_deep = replace(self.event, level=float(deep_level)).contains(predicted)
        return np.where(is_deep & self.event.contains(observed), 0.0, effects)


def relative_ranks(event: Event, sample: Sample) -> Array:
    """Return the probability of a margin at or below each sample's, over that of the event.

    It is one on the limit state, and less inside the event.
    """
    margins = scaled_margin_function(event, sample.values)(sample.values)
    order = np.argsort(margins)
    cumulative = np.empty(len(sample))
    cumulative[order] = np.cumsum(sample.weights[order]) - sample.weights[order] / 2
    # An event that no sample is in begins at the sample of the least margin.
    probability = sample.weights[event.contains(sample.values)].sum() or sample.weights[order[0]]
    return np.maximum(cumulative / probability, _MIN_RANK)


class EventTracker:
    """Estimates of one event as the surrogate changes, with a sampling density that follows it."""

    def __init__(self, surrogate: Surrogate, event: Event, generator: np.random.Generator) -> None:
        self._surrogate = surrogate
        self._event = event
        self._generator = generator
        self._size = surrogate.u.shape[1]
        count = max(_MIN_PLAIN_SAMPLES, _PLAIN_SAMPLES_PER_VARIABLE * self._size)
        self._plain_u = generator.standard_normal((count, self._size))
        #: The density that is fitted to the event, and a rough value of the event's probability.
        self._mixture: Mixture | None = None
        self._probability = 0.5
        #: The number of estimates since the last search. Infinity calls for a full search.
        self._search_age = math.inf

    @property
    def density(self) -> Mixture:
        """The importance sampling density: the fitted one, and wide parts that cover the rest."""
        return gaussian_mixture.defensive_mixture(self._mixture, self._size, self._probability)

    def estimate(self, thorough: bool = False) -> SurrogateEstimate:
        """Estimate the event's probability, adapting the density until it covers the event.

        A `thorough` estimate takes more samples. It also begins with a new search for the event,
        which is otherwise made only now and then.
        """
        self._choose_rarer_side()
        self._search_age += 1
        count = _BASE_SAMPLES + _SAMPLES_PER_VARIABLE * self._size
        if thorough:
            count *= _THOROUGH_FACTOR
        for attempt in range(_MAX_ATTEMPTS):
            if self._search_age > _MAX_SEARCH_AGE or (thorough and attempt == 0):
                self._search()
            estimate = self._sample(count)
            self._event = estimate.event
            should_retry = self._adapt(estimate)
            if not should_retry:
                break
            if attempt == 1:  # Adapting has failed twice, so the event may lie elsewhere.
                self._search_age = math.inf
        return estimate

    def _choose_rarer_side(self) -> None:
        """Change to the event's complement if that is the rarer, and then forget the density."""
        event = self._event.on_rarer_side(self._surrogate(self._plain_u))
        if event.side != self._event.side:
            self._mixture = None
            self._search_age = math.inf
        self._event = event

    def _sample(self, count: int) -> SurrogateEstimate:
        """Estimate the probability from `count` samples of the present density."""
        u, weights = self.density.draw(count, self._generator)
        prediction = self._surrogate.predict(u, self._generator.standard_normal(count))
        sample = Sample(u, weights, prediction.values())
        event = self._event.with_estimated_level(sample)
        is_on_plateau = event.is_on_plateau(sample)
        event = plateau_edges.nearer_edge(event, sample)
        scores = prediction.stds_above(event.level)
        sources = prediction.sources(event.level)
        return SurrogateEstimate(
            self._surrogate, event, sample, scores, sources, self._generator, is_on_plateau
        )

    def _adapt(self, estimate: SurrogateEstimate) -> bool:
        """Fit the density to the estimate's samples. Return whether to sample again with it."""
        # It must cover both the event as predicted, and the wider one that the uncertainty allows.
        expected = estimate.expected_weights
        inside = estimate.sample.weights * (estimate.scores < 0)
        target = expected / (expected.sum() or 1) + inside / (inside.sum() or 1)
        mixture = gaussian_mixture.fit_mixture(estimate.sample.u, target, self._generator)
        if mixture is None:
            return False
        self._probability = estimate.probability or expected.sum()

        if weighted_samples.effective_sample_size(expected) > _MIN_EFFECTIVE_EXPECTED:
            self._mixture = mixture
            covers_inside = weighted_samples.effective_sample_size(inside) > _MIN_EFFECTIVE_INSIDE
            return estimate.probability != 0 and not covers_inside
        parts = [(_NEW_FIT_WEIGHT, mixture), (_OLD_FIT_WEIGHT, self._mixture)]
        self._mixture = gaussian_mixture.join_mixtures(parts)
        return True

    def _search(self) -> None:
        """Locate the event by subset simulation, and add what is found to the density.

        A full search looks for both the widened and the predicted event. Any other search looks
        for one of the two, at random.
        """
        if self._search_age == math.inf:
            widenings = [_WIDENING_STDS, 0.0]
        else:
            widenings = [_WIDENING_STDS * self._generator.integers(2)]
        parts = [(2.0, self._mixture)]
        for widening in widenings:
            mixture, self._probability = self._locate(widening)
            parts.append((1.0, mixture))
        self._mixture = gaussian_mixture.join_mixtures(parts)
        self._search_age = 0

    def _locate(self, widening: float) -> tuple[Mixture | None, float]:
        """Return a density at the event, widened by this many stds, and its rough probability."""

        def widened(u: Array) -> Array:
            if widening == 0:
                return self._surrogate(u)
            return self._surrogate.predict(u).values(-self._event.side * widening)

        plain_values = widened(self._plain_u)
        return adaptive_importance.initial_density(
            widened, self._event, self._plain_u, plain_values, self._generator
        )
