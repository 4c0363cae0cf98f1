"""Estimate an output's quantiles, and their sensitivities, from equally weighted samples."""

import math

import numpy as np
from scipy import special, stats

from probfe.core.typing import Array
from probfe.methods.common import order_statistics
from probfe.methods.common.weighted_samples import LOWER_95, UPPER_95
from probfe.results.distribution import DistributionResult
from probfe.variables.transform import Space

# Two heuristics decide whether a fitted plane is good enough to serve as a control variate.
_MIN_SAMPLES_PER_VARIABLE = 4
_MIN_EXPLAINED_VARIANCE = 0.8


def distribution_from_samples(
    space: Space, points: Array, values: Array, probabilities: Array, broken: int = 0
) -> DistributionResult:
    """Estimate the distribution of an output from random samples of it.

    Parameters
    ----------
    space : Space
        The random variables.
    points : ndarray of shape (k, n)
        The first k samples, in standard normal space. They give alpha and the design points.
    values : ndarray
        The output at all the samples, of which there may be more than k.
    probabilities : ndarray
        The probabilities whose levels are wanted.
    broken : int
        How many more samples were drawn, whose runs failed.
    """
    levels = _levels(values, probabilities)
    values_at_points = values[: len(points)]
    squared_distances = (points**2).sum(axis=1)
    alphas, design_points = np.zeros((2, len(space), len(levels)))
    for i, level in enumerate(levels):
        alphas[:, i] = space.importance(direction_of_increase(points, values_at_points, level))
        # The design point is the likeliest sample beyond the level, or else the most extreme one.
        excess = np.sign(probabilities[i] - 0.5) * (values_at_points - level)
        in_tail = excess >= min(excess.max(), 0)
        likeliest = np.where(in_tail, squared_distances, np.inf).argmin()
        design_points[:, i] = space.to_physical(points[likeliest])
    return DistributionResult(
        probabilities=probabilities,
        values=levels,
        mean=values.mean(),
        std=values.std(ddof=1) if len(values) > 1 else math.nan,
        interval=_order_statistic_bounds(values, probabilities, broken),
        alpha=dict(zip(space.names, alphas, strict=True)),
        design_point=dict(zip(space.names, design_points, strict=True)),
        failed_runs=broken,
    )


def _levels(values: Array, probabilities: Array) -> Array:
    """Return the quantiles, which are interpolated between two samples except across a jump."""
    ordered = np.sort(values)
    interpolated = np.quantile(ordered, probabilities, method="median_unbiased")
    below = np.searchsorted(ordered, interpolated, side="right") - 1
    is_in_jump = order_statistics.spans_jump(ordered, below) & (interpolated > ordered[below])
    sampled = np.quantile(ordered, probabilities, method="inverted_cdf")
    return np.where(is_in_jump, sampled, interpolated)


def _order_statistic_bounds(values: Array, probabilities: Array, failed_runs: int) -> Array:
    """Return 95 % bounds on each level, as a row of (low, high)."""
    # The count of samples below a true level is binomial, which gives ranks that bracket it.
    ranks = stats.binom.ppf([LOWER_95, UPPER_95], len(values) + failed_runs, probabilities[:, None])
    # A failed run has no value, so it may lie on either side.
    ranks = np.clip(ranks.astype(int) + np.array([-failed_runs, 1]), 0, len(values) + 1)
    return np.r_[-np.inf, np.sort(values), np.inf][ranks]


def direction_of_increase(points: Array, values: Array, level: float) -> Array:
    """Return the direction, in standard normal space, from samples below a level to those above.

    A plane that is fitted to the samples serves as a control variate: its own direction is both
    sampled and known exactly. Taking off the difference removes most of the noise, which in a
    small sample would give weight to variables that have no effect.
    """
    above = values > level
    sampled = _covariance_with_points(above, points)
    if len(points) < _MIN_SAMPLES_PER_VARIABLE * points.shape[1] or above.all() or not above.any():
        return sampled
    slopes = np.linalg.lstsq(points - points.mean(axis=0), values - values.mean())[0]
    plane_values = points @ slopes
    if np.var(plane_values) < _MIN_EXPLAINED_VARIANCE * np.var(values):
        return sampled
    above_on_plane = plane_values >= np.sort(plane_values)[-above.sum()]
    exact_on_plane = stats.norm.pdf(special.ndtri(above.mean())) * slopes / np.linalg.norm(slopes)
    return exact_on_plane + sampled - _covariance_with_points(above_on_plane, points)


def _covariance_with_points(indicator: Array, points: Array) -> Array:
    return (indicator - indicator.mean()) @ points / len(points)
