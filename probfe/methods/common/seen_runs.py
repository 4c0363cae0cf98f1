"""What the runs that were seen to be in an event say of it, when a surrogate says nothing."""

import numpy as np
from scipy import special

from probfe.methods.common import gaussian_mixture
from probfe.methods.common.gaussian_mixture import Mixture
from probfe.methods.common.run_history import RunHistory
from probfe.methods.common.weighted_samples import Event, Sample, TailEstimate

_NEAREST_RUNS = 20  # A heuristic: runs that lie farther out would only mislead the sampling.
_MIN_PROBABILITY = 1e-300  # This stands in for one that rounds to zero.


def density_at_seen(
    event: Event, runs: RunHistory, generator: np.random.Generator
) -> Mixture | None:
    """Return a sampling density at the nearest runs in the event, or None if there are none."""
    u = _seen_inside(event, runs).u[:_NEAREST_RUNS]
    return gaussian_mixture.fit_mixture(u, np.ones(len(u)), generator)


def at_least_seen(tail: TailEstimate, runs: RunHistory) -> TailEstimate:
    """Return the estimate, unless it is zero although a run was in the event.

    The estimate is then the probability of the half-space beyond the nearest such run. That is a
    rough guess, so its interval is from zero to one.
    """
    seen = _seen_inside(tail.event, runs)
    if tail.probability or len(seen) == 0:
        return tail
    sample = Sample(seen.u[:1], seen.weights[:1], seen.values[:1])
    return TailEstimate(tail.event, sample, float(sample.weights[0]), 0.0, 1.0)


def _seen_inside(event: Event, runs: RunHistory) -> Sample:
    """Return the runs in an event of known level, the nearest first.

    The weight of each is the probability of the half-space beyond it.
    """
    failed = runs.failed if runs.counts_failed_runs else runs.failed[:0]
    u = np.vstack([runs.u, failed])
    values = np.vstack([runs.values, np.full((len(failed), runs.values.shape[1]), -np.inf)])
    distances = np.linalg.norm(u, axis=1)
    order = np.argsort(distances, kind="stable")
    is_inside = event.contains(values[order]) & (event.probability is None)
    weights = np.maximum(special.ndtr(-distances), _MIN_PROBABILITY)
    return Sample(u, weights, values)[order[is_inside]]
