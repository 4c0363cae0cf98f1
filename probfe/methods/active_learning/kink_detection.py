"""Finding the kinks of a response that is the least, or the greatest, of several smooth ones.

The weakest mode, the worst load case and a peak stress are such responses. Planes or quadrics are
fitted so that their minimum matches the runs. The fit alternates between assigning each run to the
piece that is lowest there, and fitting each piece to its runs (Magnani and Boyd 2009). Pieces are
added one at a time, and each number of pieces is tried from several random assignments. A maximum
is found as the minimum of the negated values.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from probfe.core.typing import Array
from probfe.methods.active_learning.gaussian_process import Points

# These are heuristics, chosen on benchmarks/problems.json.
_MAX_PIECES = 12
_MAX_TERMS = 110  # of one piece's polynomial
_STARTS = 12  # the random assignments for each number of pieces
_MAX_ALTERNATIONS = 10
_MIN_RUNS_PER_TERM = 1.5  # A search needs this many runs for each term of one piece,
_MIN_EXTRA_RUNS = 5  # and this many more.
_MIN_DEGREES_OF_FREEDOM = 3  # With fewer runs to spare, a good fit proves nothing.
_PATIENCE = 3  # Pieces are added until the newest is worse than a fit this many steps back.
_EXACT_VARIANCE = 1e-7  # A fit with a lower variance of its residuals meets every run.
_VARIANCE_FLOOR = 1e-11  # This keeps exact fits from being ranked by their round-off.
_MAX_MOVED_TERMS = 250  # of all the pieces together, when their borders are moved
_NEAR_BORDER = 0.2  # This fraction of the points weighs fully when a border is moved.
_HEIGHT_WEIGHT = 0.01  # of a piece's own height, beside the difference between two pieces

_RIDGE = 1e-9  # This keeps a piece with few runs solvable.
_NEVER_LOWEST = 1e100  # the constant term of a piece that has no runs
_MIN_SQUARED_RESIDUAL = 1e-30  # The residuals serve as odds, so they must not all be zero.
_MIN_RADIUS = 1e-9  # The run at the origin has no direction.


@dataclass(frozen=True, eq=False)
class Partition:
    """A division of the space into pieces. A point belongs to the piece that is lowest there."""

    degree: int
    #: The coefficients of each piece's polynomial, as a row.
    coefficients: Array
    #: About minus the log likelihood of the runs that the fit has to spare. Lower is better.
    cost: float
    #: Whether the polynomials meet every run.
    exact: bool
    #: 1 if the response is the least of its pieces, and -1 if it is the greatest.
    sign: int = 1

    def labels(self, points: Points) -> Array:
        """Return the index of the piece that each point belongs to."""
        return (_monomials(points, self.degree) @ self.coefficients.T).argmin(axis=1)


def _monomials(points: Points, degree: int) -> Array:
    """Return the terms of a plane or a quadric in the physical values, a column for each."""
    x = points.physical
    i, j = np.triu_indices(x.shape[1] if degree == 2 else 0)
    return np.column_stack([np.ones(len(x)), x, x[:, i] * x[:, j]])


def find_partitions(points: Points, values: Array, previous: Partition | None) -> list[Partition]:
    """Return the best partition into planes and the best into quadrics, if the runs allow them."""
    generator = np.random.default_rng(len(values))
    deviations = values - np.median(values)
    scale = np.median(np.abs(deviations))
    if not scale:
        return []
    y = deviations / scale

    best = []
    for degree in (1, 2):
        terms = math.comb(points.scores.shape[1] + degree, degree)
        if terms > _MAX_TERMS or len(y) < _MIN_RUNS_PER_TERM * terms + _MIN_EXTRA_RUNS:
            continue
        minima = _MinimumFit(points, y, degree, generator).grow(previous)
        maxima = _MinimumFit(points, -y, degree, generator).grow(previous)
        maxima = [replace(partition, sign=-1) for partition in maxima]
        if minima or maxima:
            best.append(min(minima + maxima, key=lambda partition: partition.cost))
    return best


def move_borders(
    partition: Partition, points: Points, pairs: Array, heights: Array
) -> Partition | None:
    """Return a partition whose borders lie where better surrogates of its pieces meet.

    Each row of `pairs` names two pieces whose border is near that point, the point's own first.
    `heights` has their predictions. Only the differences of the polynomials decide a border, so
    those are fitted, and most closely where they are small. Return None for too many terms.
    """
    count = len(partition.coefficients)
    degree = 2 if count * math.comb(points.scores.shape[1] + 2, 2) <= _MAX_MOVED_TERMS else 1
    monomials = _monomials(points, degree)
    if degree < partition.degree or count * monomials.shape[1] > _MAX_MOVED_TERMS:
        return None
    heights = partition.sign * (heights - np.median(heights))
    differences = heights[:, 0] - heights[:, 1]
    near = np.quantile(np.abs(differences), _NEAR_BORDER) or 1.0
    weights = np.r_[1 / np.hypot(differences, near), _HEIGHT_WEIGHT / np.hypot(heights[:, 0], near)]

    own, other = np.eye(count)[pairs.T]
    pieces = np.vstack([own - other, own]) * weights[:, None]
    matrix = (pieces[:, :, None] * np.vstack([monomials] * 2)[:, None]).reshape(len(pieces), -1)
    targets = np.r_[differences, heights[:, 0]] * weights
    coefficients = np.linalg.lstsq(matrix, targets)[0].reshape(count, -1)
    return replace(partition, degree=degree, coefficients=coefficients)


class _Pieces(NamedTuple):
    """Fitted polynomials, and the weighted squared residual of their minimum at each run."""

    coefficients: Array
    squared_residuals: Array


class _MinimumFit:
    """The search for polynomials of one degree whose minimum matches the standardised values."""

    def __init__(
        self, points: Points, y: Array, degree: int, generator: np.random.Generator
    ) -> None:
        self._points = points
        self._y = y
        self._degree = degree
        self._generator = generator
        self._weights = 1 / (1 + y**2)  # Extreme values count by their relative error.
        self._monomials = _monomials(points, degree)
        radii = np.linalg.norm(points.scores, axis=1, keepdims=True)
        self._directions = points.scores / np.maximum(radii, _MIN_RADIUS)

    def grow(self, previous: Partition | None) -> list[Partition]:
        """Return partitions with ever more pieces, until more pieces stop helping."""
        runs, terms = self._monomials.shape
        labels = np.zeros(runs, int)
        squared_residuals = np.ones(runs)
        previous_labels = previous.labels(self._points) if previous else labels
        previous_count = previous_labels.max() + 1

        partitions: list[Partition] = []
        for count in range(2, min(_MAX_PIECES, runs // terms + 2) + 1):
            starts = self._starting_labels(labels, squared_residuals, count)
            if count == previous_count:
                starts[0] = previous_labels
            coefficients, squared_residuals = self._alternate(starts, count)
            labels = (self._monomials @ coefficients.T).argmin(axis=1)
            sizes = np.bincount(labels, minlength=count)
            degrees_of_freedom = runs - np.minimum(sizes, terms).sum()
            if degrees_of_freedom < _MIN_DEGREES_OF_FREEDOM:
                break

            variance = squared_residuals.sum() / degrees_of_freedom
            cost = degrees_of_freedom / 2 * math.log(variance + _VARIANCE_FLOOR)
            cost += runs * math.log(count) / 2  # the price of choosing a piece for each run
            exact = bool(variance < _EXACT_VARIANCE)
            if np.count_nonzero(sizes) > 1:
                partitions.append(Partition(self._degree, coefficients[sizes > 0], cost, exact))
            has_stalled = any(earlier.cost < cost for earlier in partitions[:-_PATIENCE])
            if exact or (has_stalled and count > previous_count):
                break
        return partitions

    def _starting_labels(self, labels: Array, squared_residuals: Array, count: int) -> Array:
        """Return random assignments of the runs to `count` pieces, one in each row.

        A third of them divide the runs anew, by direction. The others keep `labels`, and give the
        new piece the neighbours of a run that fits badly, by distance or by direction.
        """
        runs, terms = self._monomials.shape
        scores = self._points.scores
        directions = self._directions
        starts = np.tile(labels, (_STARTS, 1))
        for index, start in enumerate(starts):
            if index % 3 == 0:
                centres = self._generator.choice(runs, count, replace=False)
                start[:] = (directions @ directions[centres].T).argmax(axis=1)
                continue
            centre = self._generator.choice(runs, p=squared_residuals / squared_residuals.sum())
            if index % 3 == 1:
                distances = ((scores - scores[centre]) ** 2).sum(axis=1)
            else:
                distances = -directions @ directions[centre]
            neighbours = self._generator.integers(terms // 2 + 1, max(terms + 2, runs // count))
            start[np.argsort(distances)[:neighbours]] = count - 1
        return starts

    def _alternate(self, labels: Array, count: int) -> _Pieces:
        """Fit and reassign by turns, from all rows of `labels` at once. Return the best fit met."""
        monomials = self._monomials
        ridge = _RIDGE * np.eye(monomials.shape[1])
        best = None
        for _ in range(_MAX_ALTERNATIONS):
            # Weighted least squares. The first two axes are the start and the piece.
            members = labels[:, None, :] == np.arange(count)[:, None]
            weighted = (members * self._weights)[:, :, None, :] * monomials.T
            normal_matrices = weighted @ monomials + ridge
            coefficients = np.linalg.solve(normal_matrices, weighted @ self._y[:, None])[..., 0]
            coefficients[~members.any(axis=2), 0] = _NEVER_LOWEST

            heights = coefficients @ monomials.T
            squares = self._weights * (heights.min(axis=1) - self._y) ** 2 + _MIN_SQUARED_RESIDUAL
            winner = squares.sum(axis=1).argmin()
            if best is None or squares[winner].sum() < best.squared_residuals.sum():
                best = _Pieces(coefficients[winner], squares[winner])

            # Only the starts whose assignment has changed go on.
            reassigned = heights.argmin(axis=1)
            labels = reassigned[(reassigned != labels).any(axis=1)]
            if len(labels) == 0:
                break
        assert best is not None
        return best
