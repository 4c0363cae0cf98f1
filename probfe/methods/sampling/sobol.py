"""Estimate Sobol indices by sampling (Saltelli et al. 2010).

Two matrices of points, A and B, are drawn from a scrambled Sobol sequence. The model is run at A,
at B, and at A with each variable in turn taken from B. The values are held as one row for each of
these n + 2 matrices, and one column for each sample.

Noise would count toward the total index of every variable that draws it anew. So it is measured by
the same scheme, with B very near A, and its part is taken off each index.
"""

import itertools
import logging
import math
import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from probfe.core import limits
from probfe.core.errors import ConvergenceError
from probfe.core.typing import Array
from probfe.methods.base import Options, Response
from probfe.methods.common.variance_sources import OutputVariance
from probfe.methods.common.variation import check_variation
from probfe.methods.common.weighted_samples import Z95
from probfe.results.sensitivity import SensitivityResult

_LOGGER = logging.getLogger(__name__)

_MIN_UNIFORM = 1e-10  # keeps a point off the faces of the unit cube, whose scores are infinite

# The rest are heuristics. The counts are powers of two, at which a Sobol sequence is most even.
_DEFAULT_SAMPLES = 2**10
_DEFAULT_SAMPLES_IF_CHEAP = 2**15
_FIRST_SAMPLES_FOR_TARGET = 2**8
_MAX_SAMPLES_FOR_TARGET = 2**22
_MIN_SAMPLES = 2**4
_BATCH_SAMPLES = 2**12
_MAX_HALF_WIDTH = 0.15  # of an interval: past this, a ranking means little
_MIN_EFFECTIVE_SAMPLES = 30  # that carry the variance; with fewer, its error cannot be estimated
_NOISE_PROBE_FRACTION = 0.25  # of the samples
_MIN_REMAINING_SHARE = 1e-6  # keeps the jackknife finite if one sample has all the variance


class _Indices(NamedTuple):
    """The first-order and the total indices as two rows, and their standard errors."""

    estimates: Array
    errors: Array


@dataclass(frozen=True, kw_only=True)
class Sobol(Options):
    """Sobol indices by sampling, `"sobol"`: n + 2 runs for each sample, in n variables.

    A variable's first-order index is the share of the output's variance that it causes alone. Its
    total index includes its interactions with the others. They are found by Saltelli's and by
    Jansen's estimator. The variables must be independent.

    The points are a scrambled Sobol sequence. The intervals, by the jackknife, take them as
    independent, and so err on the wide side. Twelve more runs check for noise. If there is any, a
    quarter more runs measure it, and it is left out of every index.

    Parameters
    ----------
    samples : int, optional
        How many samples to draw. The default is 1,024, or 32,768 for a formula or a `vectorized`
        model. With `target_cov`, it is the most that are drawn.
    target_cov : float, optional
        Double the samples until no index has a larger standard error than this.
    max_calls : int, optional
        A limit on evaluations of the model.
    seed : int, default 0
        The seed of the random numbers.

    References
    ----------
    Saltelli et al. (2010).

    Examples
    --------
    >>> from probfe import Normal, Study
    >>> variables = {"R": Normal(mean=4, std=0.6), "S": Normal(mean=2, std=0.8)}
    >>> result = Study(None, variables, "R - S").sensitivity("R - S", "sobol")
    >>> print(f"{result.total['S']:.2f}")
    0.64
    """

    def sensitivity(self, response: Response) -> SensitivityResult:
        """Estimate the first-order and the total Sobol index of each variable."""
        self._check_limits(len(response.space), response.cheap)
        wanted, allowed = self._sample_counts(response)
        sampler = _Sampler(response, self.seed)
        if self.target_cov:
            indices = _sample_to_target(sampler, self.target_cov, allowed)
        else:
            response.expect(allowed * len(sampler.values))
            indices = sampler.extend_to(allowed)

        result_warnings = sampler.variation_warnings()
        largest_error = indices.errors.max()
        sources = sampler.variance_sources()
        was_cut_short = allowed < wanted and not self.target_cov
        is_uncertain = largest_error > (self.target_cov or _MAX_HALF_WIDTH / Z95)
        if was_cut_short or is_uncertain:
            result_warnings.append(
                f"After {sampler.count:,} samples, an index is still uncertain by "
                f"{Z95 * largest_error:.2g}. Go by the intervals, or raise samples or max_calls."
            )
        if is_uncertain or _effective_samples(sampler.values) < _MIN_EFFECTIVE_SAMPLES:
            result_warnings += sources.heavy_tail_warnings()

        notes = [f"{sampler.count:,} samples, seed {self.seed}"]
        if response.remaining < sources.screening_runs:
            notes.append("max_calls left no runs to check the output for noise")
        elif sources.is_noisy():
            noise = _measure_noise(response, sources, sampler.count)
            if noise is None:
                result_warnings.append(
                    "The output has numerical noise, which inflates the total indices. max_calls "
                    "left no runs to measure it: raise it, or lower samples."
                )
            else:
                share, parts = noise
                errors = np.hypot(indices.errors, parts.errors)
                indices = _Indices(indices.estimates - parts.estimates, errors)
                notes.append(sources.describe_noise(share))

        names = list(response.space.factors)
        first_order, total = np.clip(indices.estimates, 0, 1)
        low = np.clip(indices.estimates - Z95 * indices.errors, 0, 1)
        high = np.clip(indices.estimates + Z95 * indices.errors, 0, 1)
        return SensitivityResult(
            first_order=dict(zip(names, first_order, strict=True)),
            total=dict(zip(names, total, strict=True)),
            first_order_interval={name: (low[0, i], high[0, i]) for i, name in enumerate(names)},
            total_interval={name: (low[1, i], high[1, i]) for i, name in enumerate(names)},
            mean=sampler.values[:2].mean(),
            std=sampler.values[:2].std(ddof=1),
            warnings=tuple(result_warnings),
            notes=tuple(notes),
        )

    def estimate_runs(self, variables: int, levels: int) -> int | None:
        """Return n + 2 runs for each sample, or None with `target_cov`."""
        return None if self.target_cov else (self.samples or _DEFAULT_SAMPLES) * (variables + 2)

    def _check_limits(self, variables: int, cheap: bool) -> None:
        remedy = "Rank them by alpha from 'mv', and make those that matter least constants."
        limits.check_variable_count(variables, limits.MAX_SOBOL_VARIABLES, "'sobol'", remedy)
        # Variables may be grouped, so only the three runs that any sample takes are certain here.
        limits.check_sample_size(
            self._fixed_samples(variables + 2),
            numbers_per_sample=3,
            runs_per_sample=0 if cheap else 3,
        )

    def _sample_counts(self, response: Response) -> tuple[int, int]:
        """Return how many samples are wanted, and how many of those `max_calls` allows."""
        factors = len(response.space.factors)
        runs_per_sample = factors + 2
        kept_runs = 0 if response.cheap else runs_per_sample
        memory_limit = limits.sample_limit(runs_per_sample, kept_runs)
        if self.target_cov:
            wanted = min(self.samples or _MAX_SAMPLES_FOR_TARGET, memory_limit)
        elif self.samples:
            wanted = self.samples
        else:
            default = _DEFAULT_SAMPLES_IF_CHEAP if response.cheap else _DEFAULT_SAMPLES
            wanted = min(default, memory_limit)

        allowed = int(min(wanted, response.remaining / runs_per_sample))
        limits.check_sample_size(
            allowed, numbers_per_sample=runs_per_sample, runs_per_sample=kept_runs
        )
        if allowed < min(_MIN_SAMPLES, wanted) or wanted < 2:
            raise ConvergenceError(
                f"Sobol indices of {factors} variables need {_MIN_SAMPLES} samples or more, which "
                f"are {_MIN_SAMPLES * runs_per_sample} runs. Raise max_calls, or use "
                "'polynomial-chaos'."
            )
        return wanted, allowed


class _Sampler:
    """The values of the response so far, which can be extended along the Sobol sequence."""

    def __init__(self, response: Response, seed: int) -> None:
        self.values = np.empty((len(response.space.factors) + 2, 0))
        self._response = response
        self._seed = seed
        self._first_points: list[Array] = []  # the first rows of A, near which noise is probed
        self._sequence = stats.qmc.Sobol(2 * len(response.space), seed=seed)
        # The points and the values at A and B, of the first batch in which the output varies.
        self._varying_batch: tuple[Array, Array] | None = None

    @property
    def count(self) -> int:
        """How many samples have been run."""
        return self.values.shape[1]

    def extend_to(self, total: int) -> _Indices:
        """Run samples until there are this many, and return the indices from all of them."""
        _LOGGER.info("Running %s samples of %s runs each", total - self.count, len(self.values))
        starts = range(self.count, total, _BATCH_SAMPLES)
        batches = [self._run_batch(min(_BATCH_SAMPLES, total - start)) for start in starts]
        self.values = np.hstack([self.values, *batches])
        return _estimate_indices(self.values)

    def variation_warnings(self) -> list[str]:
        """Raise an error if the output varies only by noise, or warn if that cannot be told."""
        if self._varying_batch is None:
            return []
        return check_variation(self._response, *self._varying_batch)

    def variance_sources(self) -> OutputVariance:
        """Return the runs at A and B, to be examined for noise and extreme values."""
        u = np.vstack(self._first_points)
        return OutputVariance(self._response, u, self.values[:2].ravel(), self._seed)

    def _run_batch(self, count: int) -> Array:
        """Draw the next rows of A and B, and return the values for them."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a count that is no power of two costs only accuracy
            uniforms = self._sequence.random(count)
        a, b = np.hsplit(special.ndtri(np.clip(uniforms, _MIN_UNIFORM, 1 - _MIN_UNIFORM)), 2)
        if sum(map(len, self._first_points)) < _BATCH_SAMPLES:
            self._first_points.append(a)
        mixed = (np.where(columns, b, a) for columns in self._response.space.factors.values())
        values = np.array([self._response(points) for points in itertools.chain([a, b], mixed)])
        if self._varying_batch is None and np.ptp(values[:2]):
            self._varying_batch = (np.vstack([a, b]), values[:2].ravel())
        return values


def _sample_to_target(sampler: _Sampler, target_error: float, max_samples: int) -> _Indices:
    """Double the samples until every standard error meets the target, or the limit is reached."""
    indices = sampler.extend_to(min(_FIRST_SAMPLES_FOR_TARGET, max_samples))
    while indices.errors.max() > target_error and sampler.count < max_samples:
        indices = sampler.extend_to(min(2 * sampler.count, max_samples))
    return indices


def _estimate_indices(values: Array) -> _Indices:
    """Apply Saltelli's estimator of the first-order indices, and Jansen's of the total ones."""
    if not np.ptp(values[:2]):
        raise ConvergenceError("The output does not vary, so it has no variance to share out.")
    at_a, at_b, *at_mixed = values - values[:2].mean()
    squares = (at_a**2 + at_b**2) / 2
    variance = squares.mean()
    changes = at_mixed - at_a
    terms = np.array([at_b * changes, changes**2 / 2]) / variance
    estimates = terms.mean(axis=2)
    # Each index is a ratio of two means. Leaving a sample out moves it in proportion to these.
    residuals = terms - estimates[..., None] * squares / variance
    residuals /= np.maximum(1 - squares / squares.sum(), _MIN_REMAINING_SHARE)
    return _Indices(estimates, _standard_errors(residuals))


def _standard_errors(residuals: Array) -> Array:
    """Return the standard errors of means over the last axis, widened if few samples make them up.

    The factor is that of Student's t, whose degrees of freedom are the effective number of squared
    residuals (Satterthwaite's approximation).
    """
    squares = residuals**2
    sums = squares.sum(axis=-1)
    shares = squares / np.where(sums > 0, sums, 1)[..., None]
    concentration = np.maximum(np.sum(shares**2, axis=-1), 1 / squares.shape[-1])
    widening = stats.t.ppf(special.ndtr(Z95), 1 / concentration) / Z95
    return widening * residuals.std(axis=-1, ddof=1) / math.sqrt(squares.shape[-1])


def _effective_samples(values: Array) -> float:
    """Return the number of equal contributions that would give the variance as precisely."""
    squares = ((values[:2] - values[:2].mean()) / values[:2].std()) ** 2
    return float(squares.sum() ** 2 / np.sum(squares**2))


def _measure_noise(
    response: Response, sources: OutputVariance, samples: int
) -> tuple[float, _Indices] | None:
    """Return the noise's share of the variance and its part in each index, if runs are left."""
    groups = list(response.space.factors.values())
    wanted = max(_NOISE_PROBE_FRACTION * samples, _MIN_SAMPLES)
    count = int(min(wanted, _BATCH_SAMPLES, response.remaining / (len(groups) + 1)))
    if count < _MIN_SAMPLES:
        return None
    shares = sources.probe_noise(count, groups)
    if shares.shape[1] < 2:
        return None
    by_group, by_others = np.split(shares[1:], 2)
    terms = np.array([shares[0] - by_others, by_group])
    parts = terms.mean(axis=2)
    return float(shares[0].mean()), _Indices(parts, _standard_errors(terms - parts[..., None]))
