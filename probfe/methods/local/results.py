"""Build first-order results from design points."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from probfe.core.errors import ConvergenceError
from probfe.core.typing import Array
from probfe.methods.local.finite_differences import Plane
from probfe.methods.local.mpp_search import DesignPoint, design_point_of_plane, nonzero_gradient
from probfe.methods.local.search_targets import QuantileTarget, ZeroTarget
from probfe.results.distribution import DistributionResult
from probfe.results.reliability import ReliabilityResult
from probfe.variables import sensitivity

_TINY = 1e-300  # stands in for zero as a divisor

# The rest are heuristics.
# The cumulative distribution function (CDF) of a result covers these normal scores on both sides,
# and goes one past the design point, as far as the limit.
_CDF_SCORE_RANGE = 3
_CDF_BETA_LIMIT = 8
_CDF_POINTS = 33
_CDF_ITERATIONS = 4
# The mean and the std are corrected if there are enough levels, by a Hermite series. Its degree is
# 2, or higher if the levels span a wide range of normal scores.
_MIN_LEVELS_FOR_MOMENTS = 3
_WIDE_SCORE_RANGE = 4
_DEGREE_FOR_WIDE_RANGE = 4
_NOTABLE_SLOPE_ERROR = 0.05  # relative


def predict_failure_point(plane: Plane) -> DesignPoint:
    """Return the design point at which the linearisation at the means is zero."""
    nonzero_gradient(plane, np.zeros(len(plane.x)))  # a missing slope has an error of its own
    try:
        return design_point_of_plane(ZeroTarget(), plane)
    except ConvergenceError:
        raise ConvergenceError(
            f"No {'failure' if plane.level > 0 else 'safe'} point was found: linearised at the "
            "means, the limit state keeps its sign over the variables' whole range. "
            "'auto' gives a bound on pf."
        ) from None


def predict_quantile_points(plane: Plane, probabilities: Array) -> list[DesignPoint]:
    """Return the plane's design point for each probability."""
    scores = special.ndtri(probabilities)
    return [design_point_of_plane(QuantileTarget(score), plane) for score in scores]


def first_order_reliability(point: DesignPoint, warnings: Sequence[str] = ()) -> ReliabilityResult:
    """Build the result pf = Phi(-beta), with the sensitivities at the design point."""
    space = point.plane.space
    beta = point.beta
    s_mu, s_sigma = sensitivity.at_design_point(space, beta, point.normal)
    return ReliabilityResult(
        pf=special.ndtr(-beta),
        beta=beta,
        design_point=space.by_name(space.to_physical(point.u)),
        alpha=space.by_name(space.importance(point.normal)),
        s_mu=space.by_name(s_mu),
        s_sigma=space.by_name(s_sigma),
        cdf=_linearised_cdf(point),
        warnings=(*warnings, *_noise_warnings([point])),
    )


def _linearised_cdf(point: DesignPoint) -> Array:
    """Return rows of (level, probability) for the last linearisation."""
    beta = float(np.clip(point.beta, -_CDF_BETA_LIMIT, _CDF_BETA_LIMIT))
    lowest = min(-_CDF_SCORE_RANGE, -beta - 1)
    highest = max(_CDF_SCORE_RANGE, 1 - beta)
    scores = np.unique(np.r_[np.linspace(lowest, highest, _CDF_POINTS), -beta])
    u = np.outer(scores, point.normal)
    for _ in range(_CDF_ITERATIONS):  # turn each point halfway toward its own design point
        gradients = point.plane.gradient(u)
        slopes = np.linalg.norm(gradients, axis=1, keepdims=True)
        u = (u + scores[:, None] * gradients / np.maximum(slopes, _TINY)) / 2
        u *= (np.abs(scores) / np.maximum(np.linalg.norm(u, axis=1), _TINY))[:, None]
    return np.column_stack([point.plane.values(u), special.ndtr(scores)])


def first_order_distribution(
    at_means: Plane,
    probabilities: Array,
    points: Sequence[DesignPoint],
    warnings: Sequence[str] = (),
) -> DistributionResult:
    """Build the result from a design point for each probability, and the plane at the means."""
    space = at_means.space
    levels = np.array([point.value for point in points])
    alphas = np.array([space.importance(point.normal) for point in points])
    physical_points = space.to_physical(np.array([point.u for point in points]))
    mean, std = _mean_and_std(at_means, probabilities, levels)
    warnings = [*warnings, *_noise_warnings(points)]
    increments = np.diff(levels[np.argsort(probabilities)])
    if (increments < -2 * max(point.plane.noise for point in points)).any():
        warnings.append(
            "The levels do not rise with the probability, so the output is not monotonic in its "
            "variables and they are wrong. Use 'auto'."
        )
    return DistributionResult(
        probabilities=probabilities,
        values=levels,
        mean=mean,
        std=std,
        alpha=dict(zip(space.names, alphas.T, strict=True)),
        design_point=dict(zip(space.names, physical_points.T, strict=True)),
        warnings=tuple(warnings),
    )


def _mean_and_std(plane: Plane, probabilities: Array, levels: Array) -> tuple[float, float]:
    """Return the plane's exact moments, corrected by how the levels depart from the plane's own."""
    mean = plane.level
    std = math.sqrt(plane.space._variance_of_linear_function(plane.slopes))
    if not math.isfinite(std):
        return math.nan, math.nan
    scores = special.ndtri(probabilities)
    distinct_scores = len(np.unique(scores.round(1)))
    if distinct_scores < _MIN_LEVELS_FOR_MOMENTS or scores.min() > -1 or scores.max() < 1:
        return mean, std  # the levels are too few, or too close, to show a shape

    plane_levels = [point.value for point in predict_quantile_points(plane, probabilities)]
    max_degree = _DEGREE_FOR_WIDE_RANGE if np.ptp(scores) > _WIDE_SCORE_RANGE else 2
    degree = min(distinct_scores - 1, max_degree)
    both_levels = np.column_stack([levels, plane_levels])
    # A Hermite series in a normal score has the mean c_0, and the variance sum(k! * c_k^2).
    coefficients = np.polynomial.hermite_e.hermefit(scores, both_levels, degree)
    fitted_mean, plane_mean = coefficients[0]
    factorials = special.factorial(np.arange(1, degree + 1))
    fitted_std, plane_std = np.sqrt(factorials @ coefficients[1:] ** 2)
    return mean + fitted_mean - plane_mean, std * fitted_std / plane_std


def _noise_warnings(points: Sequence[DesignPoint]) -> list[str]:
    worst_error = max(_relative_slope_error(point) for point in points)
    if worst_error < _NOTABLE_SLOPE_ERROR:
        return []
    return [
        f"The response is so coarse or noisy that its slopes may be {worst_error:.0%} off. "
        "Have the model give more digits, or check the answer with 'auto'."
    ]


def _relative_slope_error(point: DesignPoint) -> float:
    gradient = point.gradient
    if not gradient.any():
        return 0.0
    return float(point.plane.slope_noise / np.linalg.norm(gradient))
