"""Sample an output for its mean and standard deviation, beside a method that samples its tails."""

import math
from dataclasses import replace

import numpy as np
from scipy import special, stats

from probfe.core.errors import ConvergenceError
from probfe.methods.base import Response
from probfe.methods.common.weighted_samples import Sample
from probfe.results.distribution import DistributionResult

#: So many independent samples give the standard deviation of a normal output to 1 / sqrt(2 * 512),
#: or 3 %. A Latin hypercube is no worse.
USUAL_SAMPLES = 512
# By two heuristics, they take at most this share of the runs, and fewer than this are no use.
_SHARE_OF_RUNS = 1 / 8
_MIN_SAMPLES = 4


def run_plain_sample(response: Response, seed: int) -> Sample:
    """Run a Latin hypercube, whose points have equal weights."""
    count = int(min(USUAL_SAMPLES, _SHARE_OF_RUNS * response.remaining))
    if count < _MIN_SAMPLES:
        raise ConvergenceError("max_calls left too few runs for sampling. Raise it, or use 'auto'.")
    generator = np.random.default_rng([seed, 1])  # not the stream of the method's own samples
    u = special.ndtri(stats.qmc.LatinHypercube(len(response.space), seed=generator).random(count))
    return Sample(u, np.full(count, 1 / count), response.modes(u))


def qualify_moments(result: DistributionResult, plain: Sample) -> DistributionResult:
    """Say what the mean and the std rest on, or withhold them if that sample saw no scatter."""
    if not np.ptp(plain.values) and np.ptp(result.values):
        note = f"the mean and the std are not known, since {len(plain):,} samples were all equal"
        return replace(result, mean=math.nan, std=math.nan, notes=(*result.notes, note))
    note = f"the mean and the std are those of {len(plain):,} further samples"
    return replace(result, notes=(*result.notes, note))
