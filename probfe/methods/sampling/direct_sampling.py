"""How "auto" samples the model itself, within its budget, when it has no surrogate to go by.

CoV stands for the coefficient of variation of an estimate.
"""

import math

import numpy as np

from probfe.methods.common import gaussian_mixture, seen_runs, weighted_samples
from probfe.methods.common.gaussian_mixture import Mixture
from probfe.methods.common.run_history import RunHistory
from probfe.methods.common.weighted_samples import Event, Sample, TailEstimate
from probfe.methods.sampling import adaptive_importance

# These are heuristics.
MIN_SAMPLING_RUNS = 20
_MIN_PILOT_RUNS = 50
_COMMON_FAILED_RUNS = 3  # So many in the plain samples show that runs fail near the medians.
_MIN_RUNS_PER_PILOT_RUN = 6  # With a smaller budget than this, the sampling cannot adapt.
_AMPLE_RUNS_PER_PILOT_RUN = 10  # This much lets it reach a probability of about 1e-5.


def affordable_pilot(wanted: int, remaining: float) -> int:
    """Return a number of plain samples that leaves enough runs to adapt, if any number does."""
    affordable = max(remaining / _AMPLE_RUNS_PER_PILOT_RUN, min(_MIN_PILOT_RUNS, remaining / 2))
    return int(min(wanted, affordable))


def run_plain_sample(runs: RunHistory, count: int, generator: np.random.Generator) -> Sample:
    """Run plain Monte Carlo samples. A failed run raises, unless it counts as a failure."""
    u = generator.standard_normal((count, len(runs.space)))
    values = runs.run_samples(u)
    failed_u = u[np.isinf(values[:, 0])]
    runs.raise_unless_counted(failed_u[:1])
    return Sample(u, np.full(count, 1 / count), values)


def _extend_plain_sample(
    runs: RunHistory, tail: TailEstimate, generator: np.random.Generator, cov: float, most: float
) -> TailEstimate:
    """Add up to `most` plain samples. No other density suits runs that fail at random."""
    max_samples = len(tail.sample) + most
    while tail.cov > cov and len(tail.sample) + 1 <= max_samples:
        count = int(min(len(tail.sample) / 2 + 1, max_samples - len(tail.sample)))
        u = np.vstack([tail.sample.u, generator.standard_normal((count, len(runs.space)))])
        values = np.vstack([tail.sample.values, runs.run_samples(u[-count:])])
        sample = Sample(u, np.full(len(u), 1 / len(u)), values)
        tail = weighted_samples.estimate_from_sample(tail.event, sample)
        runs.record(tail)
    return tail


def sample_event(
    runs: RunHistory,
    event: Event,
    plain: Sample,
    generator: np.random.Generator,
    cov: float,
    hint: Mixture | None = None,
    max_runs: float = math.inf,
) -> TailEstimate:
    """Estimate one event by adaptive importance sampling, in at most `max_runs` further runs.

    The density starts from the `hint`, and from the earlier runs that were in the event.
    """
    last_run = runs.count + min(max_runs, runs.remaining)

    def remaining() -> float:
        return last_run - runs.count

    event = event.on_rarer_side(plain.values)
    at_seen = seen_runs.density_at_seen(event, runs, generator)
    if at_seen is not None:
        hint = gaussian_mixture.join_mixtures([(1, hint), (1, at_seen)])
    count = int(min(len(plain), remaining() / _MIN_RUNS_PER_PILOT_RUN))

    from_plain = weighted_samples.estimate_from_sample(event, plain)
    if runs.fails_erratically and np.isinf(plain.values[:, 0]).sum() >= _COMMON_FAILED_RUNS:
        tail = _extend_plain_sample(runs, from_plain, generator, cov, remaining())
    elif count >= min(_MIN_PILOT_RUNS, len(plain)):
        pilot = Sample(plain.u[:count], np.full(count, 1 / count), plain.values[:count])
        tail = adaptive_importance.adapt_and_integrate(
            runs.run_samples, event, pilot, generator, cov, remaining, hint, runs.record
        )
    elif remaining() >= MIN_SAMPLING_RUNS:  # too few to adapt, so the density is the hint
        density = gaussian_mixture.defensive_mixture(hint, len(runs.space), from_plain.high)
        count = int(remaining())
        tail = adaptive_importance.integrate(
            runs.run_samples, event, density, generator, cov, count, count, runs.record
        )
    else:
        tail = from_plain
    if not tail.probability and from_plain.probability:
        tail = from_plain
    return seen_runs.at_least_seen(runs.resolve_failed_samples(tail), runs)
