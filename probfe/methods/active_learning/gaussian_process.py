"""A Gaussian process whose kernel can be as simple, or as rough, as the response.

The kernel is a sum of terms: a constant, planes in the normal scores and in the physical values,
squares, a full quadratic, a smooth (squared exponential) term, a rough (Matern 3/2) term, and
noise. The curved terms share one length scale for each variable. The runs decide the variance of
each term: see `hyperparameter_fit`. So a response that is a plane in n variables is known after
n + 2 runs, and a kinked one is not taken for smooth.

The values are first warped by asinh (Snelson et al. 2004). Depending on its centre and width, that
can be anything from the identity to a logarithm of either sign.
"""

import math
from dataclasses import dataclass

import numpy as np

from probfe.core.typing import Array
from probfe.methods.active_learning import noise
from probfe.methods.common import kernel_regression
from probfe.methods.common.kernel_regression import KernelRegression

# The layout of the vector of hyperparameters: the log of each term's variance, the centre of the
# warp, the log of its width, and the log of each variable's length scale.
TERM_COUNT = 8
CONSTANT, SCORE_PLANE, PHYSICAL_PLANE, SQUARES, QUADRATIC, SMOOTH, ROUGH, NOISE = range(TERM_COUNT)
WARP_CENTRE = TERM_COUNT
WARP_WIDTH = TERM_COUNT + 1
LENGTHS = slice(TERM_COUNT + 2, None)

#: The fraction by which the diagonal of a covariance matrix is raised, to outweigh round-off.
JITTER = 1e-12
_MIN_VARIANCE_FRACTION = 1e-14  # A posterior variance below this much of the prior is round-off.
_MIN_REAL_NOISE = 1e-6  # A heuristic: a lower variance, beside the values' own, has no effect.
_MAX_SINH_ARGUMENT = 50  # This keeps a far extrapolation finite.

# Predictions are made in blocks that stay in the processor's cache. The sizes are heuristics.
_NUMBERS_PER_BLOCK = 100_000
_MIN_ROWS_PER_BLOCK = 200


@dataclass(frozen=True, eq=False)
class Points:
    """Points in the two kinds of coordinate that the kernel uses. Each array has a row a point."""

    #: The normal score of each variable.
    scores: Array
    #: The physical value of each variable, from its median and in units of its scatter.
    physical: Array

    def __len__(self) -> int:
        return len(self.scores)

    def __getitem__(self, rows: Array | slice) -> "Points":
        return Points(self.scores[rows], self.physical[rows])

    def interpolate(self, other: "Points", fractions: Array) -> "Points":
        """Return the points that lie these fractions of the way to the `other` points."""
        return Points(
            self.scores + fractions[:, None] * (other.scores - self.scores),
            self.physical + fractions[:, None] * (other.physical - self.physical),
        )


@dataclass(frozen=True, eq=False)
class Hyperparameters:
    """The kernel and the warp of a Gaussian process."""

    #: The numbers that are fitted, in the layout above.
    vector: Array
    #: Whether the curved terms are functions of the physical values, or of the normal scores.
    physical: bool
    #: The values are standardised as (value - offset) / scale before they are warped.
    offset: float
    scale: float

    def warp(self, values: Array | float) -> Array:
        """Warp values of the response. At `offset` the warp is zero, with a slope of 1 / scale."""
        width = math.exp(self.vector[WARP_WIDTH])
        argument = ((values - self.offset) / self.scale - self.vector[WARP_CENTRE]) / width
        origin = -self.vector[WARP_CENTRE] / width
        return (np.arcsinh(argument) - math.asinh(origin)) * width * math.hypot(1, origin)

    def unwarp(self, warped: Array) -> Array:
        """Convert warped values back to values of the response."""
        width = math.exp(self.vector[WARP_WIDTH])
        origin = -self.vector[WARP_CENTRE] / width
        argument = warped / (width * math.hypot(1, origin)) + math.asinh(origin)
        argument = np.clip(argument, -_MAX_SINH_ARGUMENT, _MAX_SINH_ARGUMENT)
        return self.offset + self.scale * (self.vector[WARP_CENTRE] + width * np.sinh(argument))

    def in_length_scales(self, points: Points) -> Array:
        """Return the coordinates that the curved terms use, each divided by its length scale."""
        coordinates = points.physical if self.physical else points.scores
        return coordinates * np.exp(-self.vector[LENGTHS])

    @property
    def variances(self) -> Array:
        """The variance of each term of the kernel."""
        return np.exp(self.vector[:TERM_COUNT])


def _kernel(hyperparameters: Hyperparameters, left: Points, right: Points) -> Array:
    """Return the prior covariance between two sets of points, without the noise."""
    variances = hyperparameters.variances
    left_scaled = hyperparameters.in_length_scales(left)
    right_scaled = hyperparameters.in_length_scales(right)
    size = left_scaled.shape[1]
    products = left_scaled @ right_scaled.T
    squared_distances = kernel_regression.squared_distances(left_scaled, right_scaled, products)

    # The two planes and the squares are inner products, so one matrix product gives all three.
    weights = [variances[SCORE_PLANE] / size, variances[PHYSICAL_PLANE] / size, variances[SQUARES]]
    left_features = np.hstack([left.scores, left.physical, left_scaled**2])
    right_features = np.hstack([right.scores, right.physical, right_scaled**2])
    total = left_features @ (right_features * np.repeat(weights, size)).T

    total += (
        variances[CONSTANT]
        + variances[QUADRATIC] * products**2
        + variances[SMOOTH] * kernel_regression.squared_exponential(squared_distances)
    )
    total += kernel_regression.matern(np.sqrt(3 * squared_distances), variances[ROUGH])
    return total


def _prior_variance(hyperparameters: Hyperparameters, points: Points) -> Array:
    """Return the diagonal of `_kernel(hyperparameters, points, points)`, without the rest."""
    variances = hyperparameters.variances
    squares = hyperparameters.in_length_scales(points) ** 2
    planes = variances[SCORE_PLANE] * (points.scores**2).mean(axis=1)
    planes += variances[PHYSICAL_PLANE] * (points.physical**2).mean(axis=1)
    curves = variances[SQUARES] * (squares**2).sum(axis=1)
    curves += variances[QUADRATIC] * squares.sum(axis=1) ** 2
    return planes + curves + variances[[CONSTANT, SMOOTH, ROUGH]].sum()


class GaussianProcess:
    """A Gaussian process, given the runs. All its predictions are in warped values.

    `cost` is minus the log of the hyperparameters' posterior density. Of two fits to the same
    runs, the one with the lower cost is the better.
    """

    def __init__(
        self, hyperparameters: Hyperparameters, points: Points, values: Array, cost: float
    ) -> None:
        self.hyperparameters = hyperparameters
        self.cost = cost
        self._points = points
        self._noise = float(hyperparameters.variances[NOISE])
        covariance = _kernel(hyperparameters, points, points)
        regression = KernelRegression(covariance, hyperparameters.warp(values), self._noise, JITTER)
        #: The std of the noise if it is real, and otherwise zero. `predict` leaves real noise out.
        self.noise_std = 0.0
        std = math.sqrt(self._noise)
        residuals = self._noise * regression.coefficients
        if self._noise > _MIN_REAL_NOISE and noise.is_confirmed(points.scores, residuals, std):
            self.noise_std = std
            self._noise = 0.0
        self._whitening = regression._whitening_matrix()
        self._dual_coefficients = regression.coefficients

    def __len__(self) -> int:
        return len(self._points)

    def mean(self, points: Points) -> Array:
        """Predict the mean at each point."""
        blocks = self._blocks(points)
        return np.concatenate(
            [self._with_runs(block) @ self._dual_coefficients for block in blocks]
        )

    def predict(self, points: Points) -> tuple[Array, Array]:
        """Predict the mean at each point, and the standard deviation of its error."""
        means = []
        variances = []
        for block in self._blocks(points):
            cross_covariance = self._with_runs(block)
            means.append(cross_covariance @ self._dual_coefficients)
            prior = _prior_variance(self.hyperparameters, block)
            whitened = cross_covariance @ self._whitening
            explained = np.einsum("ij,ij->i", whitened, whitened)
            variances.append(np.maximum(prior - explained, _MIN_VARIANCE_FRACTION * prior))
        return np.concatenate(means), np.sqrt(np.concatenate(variances) + self._noise)

    def covariance(self, points: Points) -> Array:
        """Predict the covariance matrix of the errors at these points."""
        whitened = self._with_runs(points) @ self._whitening
        prior = _kernel(self.hyperparameters, points, points)
        posterior = prior - whitened @ whitened.T
        variances = np.maximum(np.diag(posterior), _MIN_VARIANCE_FRACTION * np.diag(prior))
        np.fill_diagonal(posterior, variances + self._noise)
        return posterior

    def _with_runs(self, points: Points) -> Array:
        """Return the prior covariance of these points with the runs."""
        return _kernel(self.hyperparameters, points, self._points)

    def _blocks(self, points: Points) -> list[Points]:
        """Split the points into blocks. There is always one block, though it may be empty."""
        rows = max(_NUMBERS_PER_BLOCK // len(self._points), _MIN_ROWS_PER_BLOCK)
        return [points[start : start + rows] for start in range(0, max(len(points), 1), rows)]
