"""The surrogate of a smooth response in many variables, from few values and gradients.

It is the sum of three terms:

- A plane, with the mean of the gradients.
- A square of each variable. Every gradient has a number for each of these.
- A Gaussian process along the few directions in which the gradients differ otherwise. These are the
  active subspace (Constantine 2015), from a singular value decomposition.
"""

import numpy as np

from probfe.core.typing import Array
from probfe.methods.active_learning.gradients.ridge_process import Kernel, RidgeProcess

# These are heuristics, chosen on benchmarks/gradient_problems.py. Slopes are in units of the
# gradients' median length.
_MAX_DIRECTIONS = 8
_NEGLIGIBLE_VARIATION = 1e-3  # A direction along which the slope varies less is left to the plane.
# A direction is active if a gradient that is left out varies along it too, by at least this share
# of the variance that the others show. Otherwise it only describes the runs at hand.
_MIN_CONFIRMED_SHARE = 0.2
_MIN_POINTS_FOR_SQUARES = 4
_SQUARES_ITERATIONS = 40
_VARIABLES_PER_FACTOR = 3  # Fewer variables cannot tell a common factor from their own squares.
_MIN_VARIANCE = 1e-12
# Nearly all probability lies about sqrt(n) from the medians, and many weak terms add up there. The
# value of a run near the medians lacks them, and counts as this many times as noisy, in variance.
_NOISE_NEAR_MEDIANS = 25


class SmoothFit:
    """A surrogate through some values and gradients, as a function of standardised coordinates.

    `kernel` has the hyperparameters of the Gaussian process. By default they are fitted.
    """

    has_kinks = False

    def __init__(
        self, points: Array, values: Array, gradients: Array, kernel: Kernel | None = None
    ) -> None:
        count, size = points.shape
        self._unit = float(np.median(np.linalg.norm(gradients, axis=1))) or 1.0
        gradients = gradients / self._unit
        self._squares = np.zeros(size)
        if count >= _MIN_POINTS_FOR_SQUARES:
            self._squares = _fit_squares(points, gradients)
        gradients = gradients - self._squares * points
        self._slopes = gradients.mean(axis=0)
        gradients = gradients - self._slopes
        values = values / self._unit - self._plane_and_squares(points)
        value_noise = 1 + _NOISE_NEAR_MEDIANS * np.maximum(1 - (points**2).mean(axis=1), 0) ** 2
        self._constant = np.average(values, weights=1 / value_noise)

        _, variations, directions = np.linalg.svd(gradients / np.sqrt(count), full_matrices=False)
        rank = min(int((variations > _NEGLIGIBLE_VARIATION).sum()), _MAX_DIRECTIONS)
        rank = _confirmed_rank(gradients @ directions.T, variations[:rank])
        self._process = None
        self.kernel = kernel
        if rank:
            # With these scales, each entry of the Hessian has the prior size that the data suggest.
            scales = np.sqrt(variations[:rank] / variations[0])
            self._projection = directions[:rank].T * scales
            self._process = RidgeProcess(
                points @ self._projection,
                values - self._constant,
                gradients @ directions[:rank].T / scales,
                value_noise,
                scales**-2,
                kernel,
            )
            self.kernel = self._process.kernel

    def __call__(self, points: Array) -> Array:
        """Predict the response at each point."""
        values = self._constant + self._plane_and_squares(points)
        if self._process is not None:
            values += self._process(points @ self._projection)
        return self._unit * values

    def gradient(self, point: Array) -> Array:
        """Predict the gradient at one point."""
        gradient = self._slopes + self._squares * point
        if self._process is not None:
            gradient = gradient + self._projection @ self._process.gradient(
                point @ self._projection
            )
        return self._unit * gradient

    def _plane_and_squares(self, points: Array) -> Array:
        return points @ self._slopes + points**2 @ self._squares / 2


def _confirmed_rank(gradients: Array, variations: Array) -> int:
    """Return how many of the leading directions cross-validation confirms.

    `variations` are the standard deviations of the gradients along the directions in question.
    """
    count = len(gradients)
    rank = len(variations)
    if count <= 2 or (rank < count - 1 and rank < _MAX_DIRECTIONS):  # no run could add a direction
        return rank
    variances = np.zeros(rank)
    for row in range(count):
        others = np.delete(gradients, row, axis=0)
        mean = others.mean(axis=0)
        directions = np.linalg.svd(others - mean, full_matrices=False).Vh[: min(rank, count - 2)]
        variances[: len(directions)] += (directions @ (gradients[row] - mean)) ** 2 / count
    confirmed = np.flatnonzero(variances > _MIN_CONFIRMED_SHARE * variations**2)
    return int(confirmed.max(initial=-1)) + 1


def _fit_squares(points: Array, gradients: Array) -> Array:
    """Estimate each variable's own second derivative, beside a Hessian of low rank.

    One variable's derivatives at the m points are its second derivative times its m coordinates,
    plus a rest. Each active direction adds the same pattern over the points to every variable's
    rest, in some proportion. So the n variables serve as samples, from which the covariance of the
    rest and a normal prior of the second derivatives are found by expectation maximisation.
    """
    count, size = points.shape
    factors = min(count - 2, _MAX_DIRECTIONS + 1, size // _VARIABLES_PER_FACTOR)
    covariance = gradients @ gradients.T / size
    prior_mean = 0.0
    prior_variance = gradients.var(axis=0).mean() + _MIN_VARIANCE
    covariance += prior_variance * np.eye(count)
    for _ in range(_SQUARES_ITERATIONS):
        variances, patterns = np.linalg.eigh(covariance)
        variances[:-factors] = variances[:-factors].mean()
        weighted = patterns @ (patterns.T @ points / np.maximum(variances, _MIN_VARIANCE)[:, None])
        precisions = (weighted * points).sum(axis=0) + 1 / prior_variance
        squares = ((weighted * gradients).sum(axis=0) + prior_mean / prior_variance) / precisions

        rest = gradients - squares * points
        covariance = (rest @ rest.T + (points / precisions) @ points.T) / size
        prior_mean = squares.mean()
        prior_variance = squares.var() + (1 / precisions).mean()
    return squares
