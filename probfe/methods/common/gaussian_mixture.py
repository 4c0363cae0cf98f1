"""Gaussian mixtures as densities for importance sampling, and their fit to weighted points.

The fit is one step of the cross-entropy method (Kurtz and Song 2013). It clusters the points by
k-means, and puts a normal component at the weighted mean of each cluster.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.cluster import vq

from probfe.core.typing import Array
from probfe.methods.common.weighted_samples import effective_sample_size, systematic_resample

_BLOCK_NUMBERS = 4_000_000  # points times components in one block: 32 MB for each array

# The rest are heuristics. 'auto' uses them, so they were chosen on benchmarks/problems.json.

# A defensive mixture has these shares of the given density, the standard normal and a wide normal.
_GIVEN_SHARE = 0.8
_STANDARD_SHARE = 0.05
_WIDE_SHARE = 0.15
_WIDE_STDS_TO_EVENT = 1.3  # the wide normal has the event this many of its stds from the origin
_MIN_WIDE_STD = 1.2
_MIN_PROBABILITY = 1e-40  # a rarer event does not widen it further

# Weights are flattened until they are worth two points for each variable, and ten more.
_SPARE_POINTS = 10
_FLATTENING_POWER = 0.6
_MAX_FLATTENINGS = 6

_CLUSTERED_POINTS = 800  # k-means sees at most this many points
_KMEANS_ITERATIONS = 5
_MAX_COMPONENTS = 16
_SPARE_POINTS_PER_COMPONENT = 4  # a component needs a point for each variable, and this many more
_MIN_POINTS_PER_CLUSTER = 3
_EXTRA_SHARE = 0.02  # added to every component's share, so that a light one is still sampled

# A component that is narrower than the standard normal risks huge weights, and pays only in many
# variables.
_MANY_VARIABLES = 20
_MIN_VARIANCE_IN_MANY_VARIABLES = 0.65
_MAX_VARIANCE = 4.0


@dataclass(frozen=True, eq=False)
class Mixture:
    """A mixture of normal densities with independent coordinates, in standard normal space.

    Attributes
    ----------
    centres, stds : ndarray of shape (components, n)
        The mean and the standard deviations of each component.
    shares : ndarray of shape (components,)
        The relative weights of the components. They need not sum to one.
    """

    centres: Array
    stds: Array
    shares: Array

    def draw(self, count: int, generator: np.random.Generator) -> tuple[Array, Array]:
        """Draw points, and return them with their weights as a sample of the standard normal."""
        components = generator.permutation(systematic_resample(self.shares, count, generator))
        noise = generator.standard_normal((count, self.centres.shape[1]))
        u = self.centres[components] + self.stds[components] * noise
        weights = np.empty(count)
        block = max(_BLOCK_NUMBERS // len(self.shares), 1)
        for start in range(0, count, block):
            rows = slice(start, start + block)
            weights[rows] = self._likelihood_ratios(u[rows]) / count
        return u, weights

    def _likelihood_ratios(self, u: Array) -> Array:
        """Return the standard normal density divided by the mixture's, at each point."""
        precisions = self.stds**-2.0
        # Each column is the logarithm of one component's density over the standard normal's.
        exponents = u @ (self.centres * precisions).T - u**2 @ (precisions - 1).T / 2
        exponents += np.log(self.shares / self.shares.sum()) - np.log(self.stds).sum(axis=1)
        exponents -= (self.centres**2 * precisions).sum(axis=1) / 2
        largest = exponents.max(axis=1)  # it is taken out, so that the sum cannot overflow
        return np.exp(-largest) / np.exp(exponents - largest[:, None]).sum(axis=1)


def mixture_at_points(points: Array, shares: Array | None = None, std: float = 1.0) -> Mixture:
    """Return a mixture with a component at each point. By default they have equal shares."""
    points = np.atleast_2d(points)
    if shares is None:
        shares = np.ones(len(points))
    return Mixture(points, np.full(points.shape, std), shares)


def join_mixtures(parts: Sequence[tuple[float, Mixture | None]]) -> Mixture:
    """Join pairs of (share, mixture) into one mixture. A mixture that is None is left out."""
    given = [(share, mixture) for share, mixture in parts if mixture is not None]
    return Mixture(
        centres=np.vstack([mixture.centres for _, mixture in given]),
        stds=np.vstack([mixture.stds for _, mixture in given]),
        shares=np.concatenate(
            [share * mixture.shares / mixture.shares.sum() for share, mixture in given]
        ),
    )


def defensive_mixture(mixture: Mixture | None, size: int, probability: float) -> Mixture:
    """Make a mixture defensive, by adding the standard normal and a wide normal to it.

    These reach the regions that the mixture has missed. `size` is the count of variables, and
    `probability` is about that of the event, which sets how wide the wide normal is.
    """
    beta = -special.ndtri(np.clip(probability, _MIN_PROBABILITY, 0.5))
    origin = np.zeros(size)
    wide = mixture_at_points(origin, std=max(_MIN_WIDE_STD, beta / _WIDE_STDS_TO_EVENT))
    return join_mixtures(
        [(_GIVEN_SHARE, mixture), (_STANDARD_SHARE, mixture_at_points(origin)), (_WIDE_SHARE, wide)]
    )


def fit_mixture(
    u: Array, weights: Array, generator: np.random.Generator, max_components: int = _MAX_COMPONENTS
) -> Mixture | None:
    """Fit a mixture to weighted points, or return None if no point has any weight.

    A region of little weight gets more than its share, so that later samples do not lose it.
    """
    u = u[weights > 0]
    weights = weights[weights > 0]
    if len(u) == 0:
        return None
    dimension = u.shape[1]
    weights = _flatten(weights / weights.max(), dimension)
    labels = _cluster(u, weights, generator, max_components)

    member_weights = (labels == np.unique(labels)[:, None]) * weights
    masses = member_weights.sum(axis=1)
    centres = member_weights @ u / masses[:, None]
    pooled_variances = (weights @ u**2 - masses @ centres**2) / masses.sum()
    min_variance = 1.0 if dimension <= _MANY_VARIABLES else _MIN_VARIANCE_IN_MANY_VARIABLES
    stds = np.sqrt(np.clip(pooled_variances, min_variance, _MAX_VARIANCE))
    shares = np.sqrt(masses / masses.sum()) + _EXTRA_SHARE
    return Mixture(centres, np.tile(stds, (len(centres), 1)), shares)


def _flatten(weights: Array, dimension: int) -> Array:
    """Even out weights that a few points dominate, until enough points count to show a shape."""
    needed = min(2 * dimension + _SPARE_POINTS, len(weights) / 2)
    for _ in range(_MAX_FLATTENINGS):
        if effective_sample_size(weights) >= needed:
            break
        weights = weights**_FLATTENING_POWER
    return weights


def _cluster(u: Array, weights: Array, generator: np.random.Generator, max_clusters: int) -> Array:
    """Return a cluster label for each point, from k-means on a subset of the points."""
    subset = u[np.unique(systematic_resample(np.sqrt(weights), _CLUSTERED_POINTS, generator))]
    supported = min(
        effective_sample_size(weights) / (u.shape[1] + _SPARE_POINTS_PER_COMPONENT),
        len(subset) / _MIN_POINTS_PER_CLUSTER,
    )
    starts = subset[farthest_point_indices(subset, int(np.clip(supported, 1, max_clusters)))]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about an empty cluster, which gets no component
        centroids = vq.kmeans2(subset, starts, _KMEANS_ITERATIONS, minit="matrix")[0]
    return vq.vq(u, centroids, check_finite=False)[0]


def farthest_point_indices(points: Array, count: int) -> list[int]:
    """Return the indices of the first point and of others, each the farthest from those before."""
    chosen = [0]
    squared_distances = np.full(len(points), np.inf)
    while len(chosen) < count:
        to_latest = ((points - points[chosen[-1]]) ** 2).sum(axis=1)
        squared_distances = np.minimum(squared_distances, to_latest)
        chosen.append(int(squared_distances.argmax()))
    return chosen
