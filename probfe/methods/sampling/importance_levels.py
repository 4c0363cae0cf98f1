"""Importance sampling for the levels of an output. One weighted sample serves all of them.

Its density has unit normals at the design points of each level, the standard normal, and a wide
normal. If the search for design points fails, normals that are fitted to samples take their place.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from probfe.methods.common import gaussian_mixture, weighted_samples
from probfe.methods.common.gaussian_mixture import Mixture
from probfe.methods.common.run_history import RunHistory
from probfe.methods.common.weighted_samples import Event, Sample, TailEstimate
from probfe.methods.sampling import adaptive_importance
from probfe.methods.sampling.markov_chains import STAGE_PROBABILITY

# These constants are heuristics.
_FIRST_BATCH_PER_LEVEL = 300
# Each batch adds between these multiples of the samples so far.
_MIN_GROWTH = 0.1
_MAX_GROWTH = 2
_REFINEMENTS = 3
_SEARCH_SHARE = 0.25  # of the runs that are left: the most that the search of one tail takes
_NEW_TO_OLD = 4  # the ratio of the shares of the refitted mixture and the one before it


def joint_density(events: Sequence[Event], mixtures: Sequence[Mixture | None]) -> Mixture:
    """Join a mixture for each event into one defensive density.

    The samples that an event needs for a given coefficient of variation grow about as one plus its
    reliability index, and so does its share.
    """
    probabilities = np.array([event.probability for event in events])
    shares = 1 - special.ndtri(probabilities)
    joined = gaussian_mixture.join_mixtures(list(zip(shares, mixtures, strict=True)))
    dimension = joined.centres.shape[1]
    return gaussian_mixture.defensive_mixture(joined, dimension, probabilities.min())


def fitted_density(
    runs: RunHistory, events: Sequence[Event], plain: Sample, generator: np.random.Generator
) -> Mixture:
    """Find a density without gradients: by subset simulation, and then from trial samples."""
    standard = gaussian_mixture.mixture_at_points(np.zeros(len(runs.space)))
    mixtures: list[Mixture | None] = [standard] * len(events)
    for side in sorted({event.side for event in events}):
        on_side = [i for i, event in enumerate(events) if event.side == side]
        rarest = min(on_side, key=lambda i: events[i].probability or 0)
        stages = _SEARCH_SHARE * runs.remaining / len(plain)
        reachable = max(STAGE_PROBABILITY**stages, np.finfo(float).tiny)
        mixtures[rarest], _ = adaptive_importance.initial_density(
            runs.run_samples, events[rarest], plain.u, plain.values, generator, reachable
        )
    for _ in range(_REFINEMENTS):
        count = int(min(_FIRST_BATCH_PER_LEVEL * len(events), runs.remaining / (2 * _REFINEMENTS)))
        if count < len(plain) / 2:
            break
        u, weights = joint_density(events, mixtures).draw(count, generator)
        trial = Sample(u, weights, runs.run_samples(u))
        for i, event in enumerate(events):
            members = event.with_estimated_level(trial).members(trial)
            refitted = gaussian_mixture.fit_mixture(u, weights * members, generator)
            mixtures[i] = gaussian_mixture.join_mixtures(
                [(1, mixtures[i]), (_NEW_TO_OLD, refitted)]
            )
    return joint_density(events, mixtures)


def sample_levels(
    runs: RunHistory,
    events: Sequence[Event],
    density: Mixture,
    generator: np.random.Generator,
    target_cov: float,
) -> list[TailEstimate]:
    """Add batches until every tail has the target, or the runs are spent. 0 sets no target."""
    batches: list[Sample] = []
    wanted = _FIRST_BATCH_PER_LEVEL * len(events) if target_cov else runs.remaining
    allowed = runs.remaining
    while True:
        u, weights = density.draw(max(int(min(wanted, allowed)), 1), generator)
        batches.append(Sample(u, weights, runs.run_samples(u)))
        allowed -= len(u)
        sample = weighted_samples.pool_samples(batches)
        if not np.isfinite(sample.values).any():
            runs.raise_unless_counted(u[:1])
        tails = [weighted_samples.estimate_from_sample(event, sample) for event in events]
        worst_cov = max(tail.cov for tail in tails)
        if allowed < 1 or worst_cov <= target_cov:
            return [runs.resolve_failed_samples(tail) for tail in tails]
        # The variance falls as one over the count of samples.
        wanted = len(sample) * np.clip((worst_cov / target_cov) ** 2 - 1, _MIN_GROWTH, _MAX_GROWTH)
