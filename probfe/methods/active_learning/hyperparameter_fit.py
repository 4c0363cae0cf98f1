"""Fitting the hyperparameters of a Gaussian process to the runs.

The cost that is minimised is minus the log of the posterior density: the marginal likelihood of the
warped values, the Jacobian of the warp, and weak priors. The cost has several local minima, so
L-BFGS-B takes a few steps from each of several starts, and goes on from the best two.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from probfe.core.typing import Array
from probfe.methods.active_learning.gaussian_process import (
    CONSTANT,
    JITTER,
    LENGTHS,
    NOISE,
    PHYSICAL_PLANE,
    QUADRATIC,
    ROUGH,
    SMOOTH,
    SQUARES,
    TERM_COUNT,
    WARP_CENTRE,
    WARP_WIDTH,
    GaussianProcess,
    Hyperparameters,
    Points,
)
from probfe.methods.active_learning.logarithmic_start import logarithmic_starts
from probfe.methods.common import kernel_regression
from probfe.methods.common.kernel_regression import KernelRegression

_LOG_VARIANCE_ON = 4.0  # e^4 = 55: a wide prior on this term
_LOG_VARIANCE_OFF = -28.0  # e^-28 = 7e-13: the term is switched off
_LOG_VARIANCE_EXACT = -20.0  # e^-20 = 2e-9: next to no noise
_LOG_WIDTH_NO_WARP = 9.0  # so wide that the asinh warp is the identity

# The constants from here on are heuristics, chosen on benchmarks/problems.json.
_LOG_VARIANCE_BOUNDS = (_LOG_VARIANCE_OFF, 16.0)
_WARP_CENTRE_BOUNDS = (-10.0, 10.0)
_LOG_WIDTH_BOUNDS = (-3.0, _LOG_WIDTH_NO_WARP)
_LOG_LENGTH_BOUNDS = (-2.0, 9.0)

# Normal priors that favour a mild warp.
_WARP_CENTRE_PRIOR_VARIANCE = 9
_LOG_WIDTH_PRIOR_MEAN = 2
_LOG_WIDTH_PRIOR_VARIANCE = 4

# Each start gives the terms' log variances, and then the warp's centre and the log of its width.
#                   constant, two planes, squares, quadratic, smooth, rough, noise, centre, width
_POLYNOMIAL_START = (0, 0, 0, 0, -2, -9, -12, -14, 0, 5)
_SMOOTH_START = (0, 0, 0, -4, -3, 0, -6, -12, 0, 1)
_ROUGH_START = (0, -1, -1, -3, -3, -3, 1, -8, 0, 1)
_NOISY_START = (0, 0, 0, -5, -5, -12, -14, 0, 0, 4)  # see `_noisy_start`
_SLOPE_RIDGE = 0.01  # This keeps the slopes determined when there are few runs.
_MIN_RELATIVE_SLOPE = 0.1  # This limits the starting length scale of a variable with no slope.
_RUNS_PER_TERM_FOR_NOISE = 4  # of a plane. With fewer, any curvature could pass for noise.
_SAME_COORDINATES = 1e-6  # Scores and physical values agree to this if all variables are normal.

_UPDATE_ITERATIONS = 20  # from the previous hyperparameters
_TRIAL_ITERATIONS = 15  # from each start
_BASE_TRIAL_RUNS = 80
_TRIAL_RUNS_PER_VARIABLE = 4
_FINAL_ITERATIONS = 60  # from each of the best two trials
_MAX_TRIAL_DEFICIT = 8  # A trial that costs this much more than the best one is dropped.
_COST_TOLERANCE = 1e-5


class _Optimum(NamedTuple):
    """The end of one local search."""

    cost: float
    hyperparameters: Hyperparameters


def fit_process(
    points: Points, values: Array, previous: Hyperparameters | None, restart: bool
) -> GaussianProcess:
    """Fit a Gaussian process with the likeliest hyperparameters.

    The search begins at the `previous` ones. If there are none, or if `restart` is set, it also
    tries the standard starts.
    """
    optima = []
    if previous is not None:
        optima.append(_minimise(previous, points, values, _UPDATE_ITERATIONS))
    if restart or previous is None:
        starts = _standard_starts(points, values)
        rows = np.linspace(0, len(values) - 1, _trial_runs(points)).round().astype(int)
        trials = [
            _minimise(start, points[rows], values[rows], _TRIAL_ITERATIONS) for start in starts
        ]
        trials.sort(key=lambda trial: trial.cost)
        for trial in trials[:2]:
            if trial.cost < trials[0].cost + _MAX_TRIAL_DEFICIT:
                optima.append(_minimise(trial.hyperparameters, points, values, _FINAL_ITERATIONS))
    best = min(optima, key=lambda optimum: optimum.cost)
    return GaussianProcess(best.hyperparameters, points, values, best.cost)


def _trial_runs(points: Points) -> int:
    """Return on how many of the runs the starts are tried, since that costs their number cubed."""
    count, size = points.scores.shape
    return min(count, _BASE_TRIAL_RUNS + _TRIAL_RUNS_PER_VARIABLE * size)


def fit_polynomial_process(points: Points, values: Array, degree: int) -> GaussianProcess:
    """Fit a Gaussian process to values that are known to lie on a plane or a quadric."""
    size = points.scores.shape[1]
    vector = np.empty(TERM_COUNT + 2 + size)
    vector[:TERM_COUNT] = _LOG_VARIANCE_OFF
    vector[[CONSTANT, PHYSICAL_PLANE]] = _LOG_VARIANCE_ON
    if degree == 2:
        vector[QUADRATIC] = _LOG_VARIANCE_ON
    vector[NOISE] = _LOG_VARIANCE_EXACT
    vector[WARP_CENTRE] = 0.0
    vector[WARP_WIDTH] = _LOG_WIDTH_NO_WARP
    vector[LENGTHS] = typical_log_length(size)

    scale = float(values.std()) or 1.0
    hyperparameters = Hyperparameters(vector, True, float(values.mean()), scale)
    cost, _ = cost_and_gradient(vector, hyperparameters, points, values)
    return GaussianProcess(hyperparameters, points, values, cost + len(values) * math.log(scale))


def _minimise(start: Hyperparameters, points: Points, values: Array, iterations: int) -> _Optimum:
    """Lower the cost by a local search."""
    bounds = [_LOG_VARIANCE_BOUNDS] * TERM_COUNT
    bounds += [_WARP_CENTRE_BOUNDS, _LOG_WIDTH_BOUNDS]
    bounds += [_LOG_LENGTH_BOUNDS] * points.scores.shape[1]
    solution = optimize.minimize(
        cost_and_gradient,
        start.vector,
        args=(start, points, values),
        method="L-BFGS-B",
        jac=True,
        bounds=bounds,
        options={"maxiter": iterations, "maxfun": 2 * iterations, "ftol": _COST_TOLERANCE},
    )
    # With the Jacobian of the standardisation, fits with different scales can be compared.
    cost = solution.fun + len(values) * math.log(start.scale)
    return _Optimum(cost, replace(start, vector=solution.x))


def typical_log_length(size: int) -> float:
    """Return the log of a length scale about as large as the region that the runs cover."""
    return math.log(2 * math.sqrt(size + 2))


def _standard_starts(points: Points, values: Array) -> list[Hyperparameters]:
    """Return starts for a polynomial, a smooth, a rough and a noisy response."""
    size = points.scores.shape[1]
    median = float(np.median(values))
    deviations = np.abs(values - median)
    scale = float(np.median(deviations) or deviations.max()) or abs(median) or 1.0

    # The smooth start has short length scales for the variables with steep slopes.
    centred = points.scores - points.scores.mean(axis=0)
    # Least squares also serves if a very distant run leaves the matrix singular to round-off.
    slopes = linalg.lstsq(
        centred.T @ centred + _SLOPE_RIDGE * np.eye(size),
        centred.T @ np.arcsinh((values - median) / scale),
    )[0]
    relative_slopes = np.abs(slopes) / (np.sqrt(np.mean(slopes**2)) or 1.0)
    typical = np.full(size, typical_log_length(size))
    vectors = [
        np.r_[_POLYNOMIAL_START, typical],
        np.r_[_SMOOTH_START, typical - np.log(relative_slopes + _MIN_RELATIVE_SLOPE) / 2],
        np.r_[_ROUGH_START, typical - 0.5],
    ]
    if len(values) > _RUNS_PER_TERM_FOR_NOISE * (size + 1):
        vectors.append(np.r_[_noisy_start(points, (values - median) / scale), typical])

    coordinates_differ = not np.allclose(points.scores, points.physical, atol=_SAME_COORDINATES)
    starts = logarithmic_starts(points, values, typical)
    for vector in vectors:
        starts.append(Hyperparameters(vector, True, median, scale))
        if coordinates_differ:
            starts.append(Hyperparameters(vector, False, median, scale))
    return starts


def _noisy_start(points: Points, standardised: Array) -> Array:
    """Return the start of a plane with noise, with the variances that a least-squares fit shows."""
    terms = np.column_stack([np.ones(len(points)), points.physical])
    coefficients = linalg.lstsq(terms, standardised)[0]
    residuals = standardised - terms @ coefficients
    start = np.array(_NOISY_START, dtype=float)
    start[:NOISE] += math.log1p(coefficients @ coefficients)
    start[NOISE] = math.log(residuals.var() + JITTER)
    start[:TERM_COUNT] = start[:TERM_COUNT].clip(*_LOG_VARIANCE_BOUNDS)
    return start


class _KernelTerms:
    """The kernel at the runs, term by term, as its gradient needs it.

    `matrices` holds each term but the noise, with unit variance, in the order of the layout.
    """

    def __init__(self, hyperparameters: Hyperparameters, points: Points) -> None:
        self.variances = hyperparameters.variances
        self._scaled = scaled = hyperparameters.in_length_scales(points)
        count, size = scaled.shape
        self._products = scaled @ scaled.T
        squared_distances = kernel_regression.squared_distances(scaled, scaled, self._products)
        rough, self._decay = kernel_regression.matern_with_decay(np.sqrt(3 * squared_distances))
        self.matrices = [
            np.ones((count, count)),
            points.scores @ points.scores.T / size,
            points.physical @ points.physical.T / size,
            scaled**2 @ scaled.T**2,
            self._products**2,
            kernel_regression.squared_exponential(squared_distances),
            rough,
        ]

    def covariance(self) -> Array:
        """Sum the terms, each times its variance."""
        total = np.zeros(self._products.shape)
        for variance, matrix in zip(self.variances[:NOISE], self.matrices, strict=True):
            total += variance * matrix
        return total

    def log_variance_gradient(self, by_covariance: Array) -> Array:
        """Convert a gradient by the covariance matrix to one by the terms' log variances."""
        by_variance = [np.vdot(by_covariance, matrix) for matrix in self.matrices]
        by_noise = np.trace(by_covariance)
        return self.variances * [*by_variance, by_noise]

    def log_length_gradient(self, by_covariance: Array) -> Array:
        """Convert a gradient by the covariance matrix to one by the log length scales."""
        variances = self.variances
        scaled = self._scaled
        # This is -2 times the gradient by the squared distances, on which two terms depend.
        by_distance = by_covariance * (
            variances[SMOOTH] * self.matrices[SMOOTH] + 3 * variances[ROUGH] * self._decay
        )
        distances = by_distance.sum(axis=1) @ scaled**2
        distances -= (scaled * (by_distance @ scaled)).sum(axis=0)
        # The other two are of the fourth degree in the scaled coordinates.
        squares = (scaled**2 * (by_covariance @ scaled**2)).sum(axis=0)
        quadratic = (scaled * ((by_covariance * self._products) @ scaled)).sum(axis=0)
        return (
            2 * distances - 4 * variances[SQUARES] * squares - 4 * variances[QUADRATIC] * quadratic
        )


def cost_and_gradient(
    vector: Array, template: Hyperparameters, points: Points, values: Array
) -> tuple[float, Array]:
    """Return minus the log of the posterior density at `vector`, and its gradient.

    `template` gives the hyperparameters that are not fitted.
    """
    hyperparameters = Hyperparameters(vector, template.physical, template.offset, template.scale)
    terms = _KernelTerms(hyperparameters, points)
    warped = hyperparameters.warp(values)
    regression = KernelRegression(terms.covariance(), warped, terms.variances[NOISE], JITTER)
    warp = _warp_terms(hyperparameters, values, warped, regression.coefficients)
    cost = regression.negative_log_likelihood() - warp.log_jacobian

    by_covariance = regression.covariance_gradient()
    gradient = np.zeros(len(vector))
    gradient[:TERM_COUNT] = terms.log_variance_gradient(by_covariance)
    gradient[WARP_CENTRE] = warp.by_centre
    gradient[WARP_WIDTH] = warp.by_log_width
    gradient[LENGTHS] = terms.log_length_gradient(by_covariance)

    length_cost, length_gradient = _length_prior(vector[LENGTHS])
    cost += length_cost
    gradient[LENGTHS] += length_gradient
    warp_cost, by_centre, by_log_width = _warp_prior(vector[WARP_CENTRE], vector[WARP_WIDTH])
    cost += warp_cost
    gradient[WARP_CENTRE] += by_centre
    gradient[WARP_WIDTH] += by_log_width
    return float(cost), gradient


class _WarpTerms(NamedTuple):
    """The log of the warp's Jacobian, and the derivatives of the cost without its priors."""

    log_jacobian: float
    by_centre: float
    by_log_width: float


def _warp_terms(
    hyperparameters: Hyperparameters, values: Array, warped: Array, coefficients: Array
) -> _WarpTerms:
    """Compute the warp's part in the likelihood. `coefficients` are the dual coefficients."""
    centre = hyperparameters.vector[WARP_CENTRE]
    width = math.exp(hyperparameters.vector[WARP_WIDTH])
    offsets = (values - hyperparameters.offset) / hyperparameters.scale - centre
    # The slope of the warp at each standardised value is `at_origin / at_values`.
    at_origin = math.hypot(width, centre)
    at_values = np.hypot(width, offsets)
    slopes = at_origin / at_values

    # Both parameters act partly through `at_origin`, which is a factor of every warped value.
    through_origin = (coefficients @ warped - len(values)) / at_origin**2
    by_centre = through_origin * centre + coefficients @ (1 - slopes) - offsets @ at_values**-2
    by_log_width = (through_origin + (at_values**-2).sum()) * width**2
    by_log_width -= coefficients @ (centre + at_origin * offsets / at_values)
    return _WarpTerms(np.log(slopes).sum(), by_centre, by_log_width)


def _length_prior(log_lengths: Array) -> tuple[float, Array]:
    """Return the cost and gradient of a weak prior: the lengths are alike, and of typical size."""
    size = len(log_lengths)
    deviations = log_lengths - log_lengths.mean()
    mean_offset = log_lengths.mean() - typical_log_length(size)
    # The cost grows only linearly with a deviation, so that an inactive variable can drop out.
    softened = np.hypot(1, deviations)
    slopes = deviations / softened
    cost = 2 * softened.sum() + mean_offset**2 / 2
    return cost, 2 * (slopes - slopes.mean()) + mean_offset / size


def _warp_prior(centre: float, log_width: float) -> tuple[float, float, float]:
    """Return the cost of the prior on the warp, and its derivative by each argument."""
    width_offset = log_width - _LOG_WIDTH_PRIOR_MEAN
    cost = centre**2 / (2 * _WARP_CENTRE_PRIOR_VARIANCE)
    cost += width_offset**2 / (2 * _LOG_WIDTH_PRIOR_VARIANCE)
    return cost, centre / _WARP_CENTRE_PRIOR_VARIANCE, width_offset / _LOG_WIDTH_PRIOR_VARIANCE
