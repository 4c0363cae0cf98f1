"""An event's probability, interval and design point, once the learning has ended.

The probability is integrated on the surrogate by importance sampling. If the surrogate did not
converge, runs of the model can correct it: see `bias_correction`.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import optimize

from probfe.core.typing import Array
from probfe.methods.active_learning import noise
from probfe.methods.active_learning.bias_correction import correct_by_sampling
from probfe.methods.active_learning.local_spots import fit_local_spots
from probfe.methods.active_learning.loop import NOT_FOUND_BOUND, Learner, LearningOutcome, Status
from probfe.methods.common import exploration, gaussian_mixture, plateau_edges, weighted_samples
from probfe.methods.common.gaussian_mixture import Mixture
from probfe.methods.common.weighted_samples import Z95, Sample, TailEstimate
from probfe.methods.sampling import adaptive_importance
from probfe.methods.sampling.markov_chains import scaled_margin_function

# These are heuristics, chosen on benchmarks/problems.json. Samples of the surrogate are cheap, so
# their coefficient of variation (CoV) is made a small fraction of the target.
_INTEGRATION_COV_FRACTION = 1 / 8
_MIN_INTEGRATION_SAMPLES = 20_000
_MAX_INTEGRATION_SAMPLES = 400_000
_POOR_COV_RATIO = 4  # An integral whose CoV is this many times too high is made again,
_MANY_COMPONENTS = 64  # with a density of up to so many components.
_CORRECTION_COV_FRACTION = 1 / 4
_CORRECTION_PLAIN_SAMPLES = 4000
_MAX_CORRECTION_SAMPLES = 300_000
_COMPARISON_RUNS = 20  # of two surrogates
# By Markov's inequality, a probability exceeds 20 times its expected value with a chance under 5 %.
_UPPER_BOUND_FACTOR = 20

# The search for the design point. These are heuristics too.
_DIFFERENCE_STEP = 1e-3
_MAX_ITERATIONS = 40
_OBJECTIVE_TOLERANCE = 1e-5
_MARGIN_TOLERANCE = 1e-3  # in units of the mean margin of the samples in the event


def integrate_surrogate(learner: Learner, outcome: LearningOutcome) -> TailEstimate:
    """Estimate the event's probability on the surrogate, with its error in the interval."""
    estimate = outcome.estimate
    tail = _integrate(learner, outcome)
    if not tail.probability:
        explored_bound = NOT_FOUND_BOUND if outcome.status is Status.NOT_FOUND else 1.0
        surrogate_bound = _UPPER_BOUND_FACTOR * estimate.expected_weights.sum()
        return replace(tail, high=min(max(explored_bound, surrogate_bound), 1))

    surrogate_error = max(estimate.error, outcome.check_error)
    if outcome.status is Status.NOT_FOUND and estimate.is_on_plateau:
        surrogate_error = 0.0  # The search found nothing beyond the plateau, so that is the level.
    spread = math.hypot(Z95 * tail.cov, math.log1p(surrogate_error), _noise_error(learner, tail))
    tail = weighted_samples.estimate_with_log_bounds(
        tail.event, tail.sample, tail.probability, spread
    )
    return replace(tail, point=find_design_point(learner.surrogate, tail))


def _integrate(learner: Learner, outcome: LearningOutcome) -> TailEstimate:
    """Integrate the event on the surrogate, with a finer density if the first one is poor.

    The density of the learning has few components, so it misses some of a row of hot spots.
    """
    event = outcome.estimate.event
    surrogate = _as_runs_would_be(learner, event.level)
    cov = _INTEGRATION_COV_FRACTION * learner.target_cov

    def integrate(density: Mixture) -> TailEstimate:
        counts = _MIN_INTEGRATION_SAMPLES, _MAX_INTEGRATION_SAMPLES
        return adaptive_importance.integrate(
            surrogate, event, density, learner.generator, cov, *counts
        )

    first = integrate(outcome.density)
    if not first.probability or first.cov < _POOR_COV_RATIO * cov:
        return first
    sample = first.sample
    weights = sample.weights * first.event.contains(sample.values)
    finer = gaussian_mixture.fit_mixture(sample.u, weights, learner.generator, _MANY_COMPONENTS)
    size = len(learner.runs.space)
    second = integrate(gaussian_mixture.defensive_mixture(finer, size, first.probability))
    return second if second.cov < first.cov else first


def _as_runs_would_be(learner: Learner, level: float) -> adaptive_importance.ModeFunction:
    """Return the surrogate with the response's own noise, or with its rounding near a level."""
    surrogate = learner.surrogate
    roundings = {
        mode: rounding
        for mode, values in enumerate(surrogate.values.T)
        if (rounding := noise.find_rounding(values, level))
    }

    def simulate(u: Array) -> Array:
        values = surrogate(u, learner.generator.standard_normal(len(u)))
        if roundings:
            smooth = surrogate(u)
            for mode, rounding in roundings.items():
                values[:, mode] = rounding(smooth[:, mode])
        return values

    return simulate


def _noise_error(learner: Learner, tail: TailEstimate) -> float:
    """Return the 95 % error of the probability's logarithm from that of the noise's variance.

    Noise changes that logarithm in proportion to its variance. A variance from k runs has a
    relative standard error of sqrt(2 / k).
    """
    surrogate = learner.surrogate
    if not surrogate.is_discontinuous:
        return 0.0
    sample = tail.sample
    event = plateau_edges.nearer_edge(tail.event, sample)
    with_noise = sample.weights[event.contains(sample.values)].sum()
    without_noise = sample.weights[event.contains(surrogate(sample.u))].sum()
    if with_noise == without_noise:
        return 0.0
    if not (with_noise and without_noise):
        return math.inf
    return Z95 * math.sqrt(2 / len(surrogate)) * abs(math.log(with_noise / without_noise))


def correct_surrogate(
    learner: Learner,
    outcome: LearningOutcome,
    target_cov: float,
    max_runs: float = math.inf,
    give_up_at: float = math.inf,
) -> TailEstimate | None:
    """Estimate the event's probability on the surrogate, and correct it by runs of the model.

    Return None if the surrogate shows no event. See `correct_by_sampling` for the limits.
    """
    surrogate = _best_guide(learner, outcome)
    runs = learner.runs
    size = len(runs.space)
    u = learner.generator.standard_normal((_CORRECTION_PLAIN_SAMPLES, size))
    plain = Sample(u, np.full(len(u), 1 / len(u)), surrogate(u))
    tail = adaptive_importance.adapt_and_integrate(
        surrogate,
        outcome.estimate.event,
        plain,
        learner.generator,
        _CORRECTION_COV_FRACTION * target_cov,
        lambda: _MAX_CORRECTION_SAMPLES,
    )
    if tail.event.is_on_plateau(tail.sample):
        edge = plateau_edges.nearer_edge(tail.event, tail.sample)
        at_edge = weighted_samples.estimate_from_sample(
            replace(edge, probability=None), tail.sample
        )
        tail = replace(at_edge, event=edge)
    if not tail.probability:
        return None
    horizon = exploration.negligible_radius(size, tail.probability)

    def run_model(u: Array) -> Array:
        """Run the model. The surrogate stands in for a run that fails too far out to matter."""
        values = runs.run_checked_within(horizon, u)
        return np.where(np.isnan(values), surrogate(u), values)

    max_runs = min(max_runs, runs.remaining)
    tail = correct_by_sampling(tail, run_model, learner.generator, target_cov, max_runs, give_up_at)
    return replace(tail, point=find_design_point(surrogate, tail))


def _best_guide(learner: Learner, outcome: LearningOutcome) -> adaptive_importance.ModeFunction:
    """Return the surrogate, or one of `local_spots` if that predicts some new runs better."""
    surrogate = learner.surrogate
    runs = learner.runs
    estimate = outcome.estimate
    can_compare = runs.remaining > 2 * _COMPARISON_RUNS and len(runs.failed) == 0
    if len(runs.system.names) > 1 or not can_compare:
        return surrogate
    spots = fit_local_spots(runs.space, runs.u, runs.values[:, 0], estimate.event.side)
    if spots is None:
        return surrogate
    u, values = runs.add_training_runs(estimate.check_points(_COMPARISON_RUNS))
    if np.abs(spots(u) - values).sum() < np.abs(surrogate(u) - values).sum():
        return spots
    return surrogate


def find_design_point(
    surrogate: adaptive_importance.ModeFunction, tail: TailEstimate
) -> Array | None:
    """Return the point of the surrogate's limit state nearest the origin, or None if none is found.

    The search starts at the nearest sample in the event.
    """
    event = tail.event
    inside = tail.sample[event.contains(tail.sample.values)]
    if len(inside) == 0:  # The level is the greatest value that the response takes.
        return None
    start = inside.u[np.argmin((inside.u**2).sum(axis=1))]
    system_margin = scaled_margin_function(event, inside.values)
    unit = np.abs(system_margin(inside.values - event.level)).mean() or 1.0
    steps = _DIFFERENCE_STEP * np.eye(len(start))

    def margin(u: Array) -> Array:
        return system_margin(surrogate(u) - event.level) / unit

    def margin_gradient(u: Array) -> Array:
        return (margin(u + steps) - margin(u - steps)) / (2 * _DIFFERENCE_STEP)

    point = optimize.minimize(
        lambda u: (u @ u / 2, u),
        start,
        jac=True,
        method="SLSQP",
        constraints={"type": "eq", "fun": lambda u: margin(u[None]), "jac": margin_gradient},
        options={"maxiter": _MAX_ITERATIONS, "ftol": _OBJECTIVE_TOLERANCE},
    ).x
    is_on_limit_state = abs(margin(point[None])[0]) < _MARGIN_TOLERANCE
    is_as_near_as_start = point @ point <= start @ start + 1
    return point if is_on_limit_state and is_as_near_as_start else None
