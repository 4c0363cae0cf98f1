"""Expand a Gaussian random field over a mesh in Karhunen-Loeve modes (Ghanem and Spanos 1991).

The modes are the eigenfunctions of the field's correlation. The eigenproblem is solved on at most
2,000 clusters of elements, and Nystrom's formula carries the modes to any point. So memory grows
with the size of the mesh times the number of modes, and never with the square of the mesh's size.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, spatial

from probfe.core.typing import Array


class Kernel(NamedTuple):
    """The correlation (1 + a d + b d^2) exp(-c d - e d^2) of points d correlation lengths apart."""

    a: float = 0.0
    b: float = 0.0
    c: float = 0.0
    e: float = 0.0

    def __call__(self, d: Array) -> Array:
        """Return the correlation at some distances."""
        return (1 + d * (self.a + self.b * d)) * np.exp(-d * (self.c + self.e * d))


KERNELS = {
    "exponential": Kernel(c=1.0),
    "gaussian": Kernel(e=1.0),
    "matern-3/2": Kernel(a=3**0.5, c=3**0.5),
    "matern-5/2": Kernel(a=5**0.5, b=5 / 3, c=5**0.5),
}

# These constants are heuristics.
_MAX_CLUSTERS = 2000  # this keeps the dense eigenproblem small
_FINEST_GRID = 1000  # the cells along the longest side of the first grid that is tried
_MIN_GRID_GROWTH = 1.05  # the least factor by which the next grid's cells are larger
_NEGLIGIBLE_EIGENVALUE = 1e-10  # relative to the largest
_CHUNK_SIZE = 24  # the correlations of so many points stay in the processor's cache
_MIN_PAIRS_TO_COMPILE = 1_000_000  # for fewer pairs of points, NumPy is fast enough
# The modes are first evaluated as far as the eigenvalues say, with this share more.
_SPARE_MODES = 0.25
# Subspace iteration has twice as many vectors as modes, and these. It pays only if the matrix has
# many times as many rows as it has vectors.
_SPARE_VECTORS = 20
_MIN_ROWS_PER_VECTOR = 12
_MAX_SUBSPACE_ITERATIONS = 7
_FILTER_DEGREE = 3  # of the Chebyshev polynomial that each iteration applies
_EIGENVECTOR_TOLERANCE = 1e-10


@dataclass(frozen=True, eq=False)
class Expansion:
    """The modes of a field with unit variance.

    Attributes
    ----------
    kernel : str
        The name of the correlation function.
    lengths : ndarray
        The correlation lengths along x, y and z.
    clusters : ndarray
        The centroids of the clusters, in correlation lengths.
    weights : ndarray
        The weights (clusters, modes) of Nystrom's formula.
    """

    kernel: str
    lengths: Array
    clusters: Array
    weights: Array

    def modes_at(self, points: Array) -> Array:
        """Return the modes (points, modes), each scaled by its standard deviation."""
        scaled = np.ascontiguousarray(points / self.lengths)
        if len(points) * len(self.clusters) < _MIN_PAIRS_TO_COMPILE:
            return _correlations(self.kernel, scaled, self.clusters) @ self.weights
        from probfe.fe.mesh.correlation_loops import fill_correlations  # numba loads slowly

        clusters = np.ascontiguousarray(self.clusters.T)
        coefficients = tuple(KERNELS[self.kernel])
        weights = np.ascontiguousarray(self.weights)
        correlations = np.empty((_CHUNK_SIZE, len(self.clusters)))
        modes = np.empty((len(points), weights.shape[1]))
        for start in range(0, len(points), _CHUNK_SIZE):
            chunk = scaled[start : start + _CHUNK_SIZE]
            fill_correlations(chunk, clusters, coefficients, correlations)
            np.matmul(correlations[: len(chunk)], weights, out=modes[start : start + _CHUNK_SIZE])
        return modes


def _correlations(kernel: str, points: Array, clusters: Array) -> Array:
    """Return the correlation of each point with each cluster. Both are in correlation lengths."""
    if len(points) * len(clusters) < _MIN_PAIRS_TO_COMPILE:
        return KERNELS[kernel](spatial.distance.cdist(points, clusters))
    from probfe.fe.mesh.correlation_loops import fill_correlations  # numba loads slowly

    correlations = np.empty((len(points), len(clusters)))
    coordinates = np.ascontiguousarray(points), np.ascontiguousarray(clusters.T)
    fill_correlations(*coordinates, tuple(KERNELS[kernel]), correlations)
    return correlations


def karhunen_loeve(
    centres: Array, volumes: Array, kernel: str, lengths: Array, variance: float, max_modes: int
) -> tuple[Expansion, float, Array]:
    """Find the fewest modes, up to `max_modes`, that keep the share `variance` of the variance.

    `centres` and `volumes` are those of the elements. Return the expansion, the share that it
    keeps, and its modes at the centres.
    """
    shares = volumes / volumes.sum()
    clusters, volume_shares = _cluster(centres / lengths, shares)
    eigenvalues, weights = _nystrom_weights(clusters, volume_shares, kernel, max_modes)
    expansion = Expansion(kernel, lengths, clusters, weights)

    # The variance is measured on the elements themselves, so what the clusters miss counts as lost.
    expected_count = np.searchsorted(np.cumsum(eigenvalues), variance) + 1
    for tried in (int((1 + _SPARE_MODES) * expected_count) + 1, len(eigenvalues)):
        modes = replace(expansion, weights=weights[:, :tried]).modes_at(centres)
        cumulative = np.cumsum(np.einsum("e,em,em->m", shares, modes, modes))
        if cumulative[-1] >= variance or tried >= len(eigenvalues):
            break
    count = min(int(np.searchsorted(cumulative, variance)) + 1, len(cumulative))
    expansion = replace(expansion, weights=weights[:, :count])
    return expansion, min(float(cumulative[count - 1]), 1), np.ascontiguousarray(modes[:, :count])


def _nystrom_weights(
    clusters: Array, volume_shares: Array, kernel: str, max_modes: int
) -> tuple[Array, Array]:
    """Solve the eigenproblem on the clusters. Return the eigenvalues, falling, and the weights."""
    count = len(clusters)
    roots = np.sqrt(volume_shares)
    matrix = _correlations(kernel, clusters, clusters)
    matrix *= roots[:, None]
    matrix *= roots
    values, vectors = _by_subspace_iteration(matrix, max_modes) or linalg.eigh(
        matrix, subset_by_index=[max(count - max_modes, 0), count - 1]
    )
    order = np.flatnonzero(values > _NEGLIGIBLE_EIGENVALUE * values[-1])[::-1]
    # A mode's sign is arbitrary and must not depend on the machine, so an irregular vector sets it.
    irregular = np.sin(np.arange(1, count + 1) ** 2.0)
    signs = np.sign(irregular @ vectors[:, order])
    return values[order], roots[:, None] * vectors[:, order] * signs / np.sqrt(values[order])


def _by_subspace_iteration(matrix: Array, count: int) -> tuple[Array, Array] | None:
    """Return the `count` largest eigenvalues, rising, with their vectors, or None if that fails.

    An eigenvector's error is at most its residual over the gap to the next eigenvalue (Davis and
    Kahan 1970). So this fails if eigenvalues are repeated, as on a symmetric part. Their vectors
    are then one choice of many, which must remain that of LAPACK.
    """
    size = 2 * count + _SPARE_VECTORS
    if len(matrix) < _MIN_ROWS_PER_VECTOR * size:
        return None
    filtered = matrix @ np.random.default_rng(0).standard_normal((len(matrix), size))
    previous_error = np.inf
    for remaining in reversed(range(_MAX_SUBSPACE_ITERATIONS)):
        basis = linalg.qr(filtered, mode="economic", check_finite=False)[0]
        product = matrix @ basis
        values, rotation = np.linalg.eigh(basis.T @ product)
        wanted = rotation[:, -count:]
        vectors = basis @ wanted
        residuals = np.linalg.norm(product @ wanted - vectors * values[-count:], axis=0)
        steps = np.diff(values, append=np.inf)
        gaps = np.minimum(steps[-count:], steps[-count - 1 : -1])
        if (residuals < _EIGENVECTOR_TOLERANCE * gaps).all():
            return values[-count:], vectors
        # The iteration is given up if, at its present rate, it would not converge in time.
        error = max(float(residuals.max()), np.finfo(float).tiny)
        rate = min(error / previous_error, 1.0)
        if error * rate**remaining > _EIGENVECTOR_TOLERANCE * values[-count]:
            break
        previous_error = error
        filtered = _chebyshev_filter(matrix, basis @ rotation, product @ rotation, values[0])
    return None


def _chebyshev_filter(matrix: Array, vectors: Array, product: Array, limit: float) -> Array:
    """Damp the eigenvectors below the eigenvalue `limit`. `product` is `matrix @ vectors`."""
    half = limit / 2
    previous = vectors
    current = product - half * vectors
    for weight in [0.5] + [0.25] * (_FILTER_DEGREE - 2):
        previous, current = current, matrix @ current - half * current - weight * half**2 * previous
    return current[:, ::-1]  # the largest come first, so that they are taken out of the others


def _cluster(points: Array, weights: Array) -> tuple[Array, Array]:
    """Group weighted points by a grid that is coarsened until few enough of its cells are used.

    Return the centroid and the total weight of each group.
    """
    if len(points) <= _MAX_CLUSTERS:
        return points, weights
    cell_size = np.ptp(points, axis=0).max() / _FINEST_GRID
    offsets = points - points.min(axis=0)
    while True:
        indices = (offsets / cell_size).astype(np.int64)
        cell_keys = indices @ [1, 2**20, 2**40]  # three indices packed into one integer
        count = 1 + np.count_nonzero(np.diff(np.sort(cell_keys)))
        if count <= _MAX_CLUSTERS:
            break
        cell_size *= max((count / _MAX_CLUSTERS) ** (1 / 3), _MIN_GRID_GROWTH)
    _, labels = np.unique(cell_keys, return_inverse=True)
    totals = np.bincount(labels, weights)
    centroids = [np.bincount(labels, weights * coordinate) / totals for coordinate in points.T]
    return np.column_stack(centroids), totals
