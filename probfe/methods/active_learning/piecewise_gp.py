"""The surrogate of one failure mode: a Gaussian process (GP), or one for each piece between kinks.

A single process is always fitted to all the runs. Each partition that `kink_detection` proposes is
then fitted with a process, called a branch, for each piece: briefly at first, and thoroughly if it
is the most promising. The fit with the lowest cost is kept, among those whose branches meet at
their borders.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import distance

from probfe.core.typing import Array
from probfe.methods.active_learning.gaussian_process import (
    NOISE,
    ROUGH,
    GaussianProcess,
    Hyperparameters,
    Points,
)
from probfe.methods.active_learning.hyperparameter_fit import fit_polynomial_process, fit_process
from probfe.methods.active_learning.kink_detection import Partition, find_partitions, move_borders

# These are heuristics, chosen on benchmarks/problems.json.
_COST_PER_PIECE = 8.0  # in log likelihood: about what a further piece's own fit gains by chance
_JUMP_STEP = 0.2  # A border is a jump if the response changes more there than over this many stds.
_MAX_JUMP_FRACTION = 0.2  # Branches meet if fewer than this fraction of the crossings are jumps.
_MIN_OVERLAP = 0.8  # A piece that shares more of its runs with a previous branch is its successor.
_LOG_SMOOTHING = 2.0  # A new branch starts with this much less roughness and noise than the whole.
_BORDER_NEIGHBOURS = 3  # A border is located on the lines from each run to this many across it,
_BORDER_FRACTIONS = (0.0, 0.3, 0.6, 0.85)  # at these fractions of their length.

_BISECTIONS = 14  # These locate a border to 2^-14 of the distance between two runs.
_MIN_DISTANCE = 1e-9  # This avoids a division by zero where two runs coincide.


@dataclass(frozen=True, eq=False)
class BranchPrediction:
    """The `ModePrediction` of a `PiecewiseGP`."""

    branches: tuple[GaussianProcess, ...]
    #: The index of the branch that made each prediction.
    labels: Array
    #: The mean, its standard deviation (std) and that of the noise, in the branch's warped values.
    means: Array
    stds: Array
    noise_stds: Array

    def values(self, shift: float = 0.0) -> Array:
        """Return the values, `shift` stds above their medians."""
        return self._by_branch(Hyperparameters.unwarp, self.means + shift * self.stds)

    def stds_above(self, level: float) -> Array:
        """Return by how many stds each prediction lies above a level."""
        warped = self._by_branch(Hyperparameters.warp, np.full(len(self.means), level))
        return (self.means - warped) / self.stds

    def sources(self, level: float) -> Array:
        """Return the branch of each prediction, which is the source of its error."""
        return self.labels

    def errors(self, observed: Array) -> Array:
        """Return by how many stds some runs are off, in either direction, allowing for noise."""
        warped = self._by_branch(Hyperparameters.warp, observed)
        return np.abs(self.means - warped) / np.hypot(self.stds, self.noise_stds)

    def _by_branch(
        self, convert: Callable[[Hyperparameters, Array], Array], numbers: Array
    ) -> Array:
        """Convert each number with the hyperparameters of the branch that it belongs to."""
        converted = np.empty(len(numbers))
        for index, branch in enumerate(self.branches):
            rows = self.labels == index
            converted[rows] = convert(branch.hyperparameters, numbers[rows])
        return converted


@dataclass(frozen=True, eq=False)
class PiecewiseGP:
    """A Gaussian process for each piece of a partition; or, with no partition, a single one."""

    #: The process that was fitted to all the runs.
    unsplit: GaussianProcess
    #: A process for each piece. A piece with too few runs of its own uses `unsplit`.
    branches: tuple[GaussianProcess, ...]
    partition: Partition | None
    #: The sum of the branches' costs and of a price for the partition. Lower is better.
    cost: float

    @classmethod
    def single(cls, process: GaussianProcess) -> "PiecewiseGP":
        """Return the surrogate that consists of one process."""
        return cls(process, (process,), None, process.cost)

    @property
    def has_kinks(self) -> bool:
        """Whether it is split into pieces."""
        return self.partition is not None

    @property
    def is_discontinuous(self) -> bool:
        """Whether any branch has notable noise."""
        return any(branch.noise_std > 0 for branch in self.branches)

    def notes(self) -> list[str]:
        """Say, for the result's notes, what is special about the response."""
        if not self.is_discontinuous:
            return []
        return ["the response has noise, which was integrated as one more random variable"]

    def split(self, points: Points) -> Iterator[tuple[int, Array | slice]]:
        """Yield the index of each branch that serves any of the points, and the rows it serves."""
        if self.partition is None:
            yield 0, slice(None)
            return
        labels = self.partition.labels(points)
        for index in np.unique(labels):
            yield index, labels == index

    def values(self, points: Points, noise: Array | None = None) -> Array:
        """Predict the median of the response at each point, given the noise in its own stds."""
        values = np.empty(len(points))
        for index, rows in self.split(points):
            branch = self.branches[index]
            means = branch.mean(points[rows])
            if noise is not None:
                means += noise[rows] * branch.noise_std
            values[rows] = branch.hyperparameters.unwarp(means)
        return values

    def predict(self, points: Points, noise: Array | None, inflation: float) -> BranchPrediction:
        """Predict the response, with its standard deviations multiplied by `inflation`."""
        labels = np.zeros(len(points), int)
        means, stds, noise_stds = np.empty((3, len(points)))
        for index, rows in self.split(points):
            branch = self.branches[index]
            labels[rows] = index
            means[rows], stds[rows] = branch.predict(points[rows])
            noise_stds[rows] = branch.noise_std
        if noise is not None:
            means += noise * noise_stds
        # Real noise is fitted to the errors, and so has taken them up already.
        stds *= np.where(noise_stds > 0, 1, inflation)
        return BranchPrediction(self.branches, labels, means, stds, noise_stds)

    def covariance(self, source: int, points: Points) -> Array:
        """Return the covariance of one branch's errors at some points."""
        return self.branches[source].covariance(points)


def fit_piecewise(
    points: Points, values: Array, previous: PiecewiseGP | None, restart: bool, find_kinks: bool
) -> PiecewiseGP:
    """Fit the surrogate of one mode, starting from the `previous` one.

    `restart` searches for the hyperparameters from the standard starts too, and `find_kinks`
    searches for new partitions.
    """
    start = previous.unsplit.hyperparameters if previous else None
    unsplit = fit_process(points, values, start, restart)

    previous_partition = previous.partition if previous else None
    partitions = find_partitions(points, values, previous_partition) if find_kinks else []
    if previous_partition is not None:
        partitions.append(previous_partition)

    fits = []
    for partition in _distinct(partitions, points):
        fits.append(_fit_branches(unsplit, partition, points, values, previous, restart=False))
    best = min(fits, key=lambda fit: fit.cost, default=None)
    if best is not None and best.partition is not None:
        is_promising = best.cost < unsplit.cost + _price(len(best.branches), len(values))
        is_new = previous is None or len(previous.branches) != len(best.branches)
        if is_promising and (restart or is_new):
            fits.append(_fit_branches(unsplit, best.partition, points, values, best, restart=True))
        if is_promising:
            # This goes first, so that it wins against the same branches with the old borders.
            fits = _with_moved_borders(min(fits, key=lambda fit: fit.cost), points, values) + fits
    fits.append(PiecewiseGP.single(unsplit))
    fits.sort(key=lambda fit: fit.cost)
    return next(fit for fit in fits if _is_continuous(fit, points))


def _with_moved_borders(fit: PiecewiseGP, points: Points, values: Array) -> list[PiecewiseGP]:
    """Return the fit with its borders where its branches meet, if they can be moved there.

    Polynomials place a border only roughly. The runs that it puts in the wrong piece make that
    branch rough, and the branches do not quite meet.
    """
    partition = fit.partition
    if partition is None or partition.exact or fit.unsplit in fit.branches:
        return []
    labels = partition.labels(points)
    distances = distance.squareform(distance.pdist(points.scores))
    distances[labels[:, None] == labels] = np.inf
    nearest = np.argsort(distances, axis=1)[:, :_BORDER_NEIGHBOURS]
    starts = np.repeat(np.arange(len(points)), nearest.shape[1] * len(_BORDER_FRACTIONS))
    ends = np.repeat(nearest, len(_BORDER_FRACTIONS))
    between = points[starts].interpolate(points[ends], np.resize(_BORDER_FRACTIONS, len(ends)))

    heights = [branch.hyperparameters.unwarp(branch.mean(between)) for branch in fit.branches]
    pairs = np.column_stack([labels[starts], labels[ends]])
    moved = move_borders(
        partition, between, pairs, np.take_along_axis(np.array(heights).T, pairs, 1)
    )
    if moved is None:
        return []
    moved_labels = moved.labels(points)
    if len(np.unique(moved_labels)) < len(fit.branches):
        return []
    if np.array_equal(moved_labels, labels):
        return [replace(fit, partition=moved)]
    return [_fit_branches(fit.unsplit, moved, points, values, fit, restart=False)]


def _price(piece_count: int, run_count: int) -> float:
    """Return the cost of a partition itself: of its further pieces, and of assigning the runs."""
    return _COST_PER_PIECE * (piece_count - 1) + run_count * math.log(piece_count) / 2


def _distinct(partitions: list[Partition], points: Points) -> Iterator[Partition]:
    """Yield each partition that groups the points otherwise than those before it."""
    groupings: list[Array] = []
    for partition in partitions:
        labels = partition.labels(points)
        if not any(_same_grouping(labels, grouping) for grouping in groupings):
            groupings.append(labels)
            yield partition


def _same_grouping(labels: Array, others: Array) -> bool:
    """Return whether two labellings differ only in how they number the pieces."""
    pairs = set(zip(labels, others, strict=True))
    return len(pairs) == len(set(labels)) == len(set(others))


def _fit_branches(
    unsplit: GaussianProcess,
    partition: Partition,
    points: Points,
    values: Array,
    previous: PiecewiseGP | None,
    restart: bool,
) -> PiecewiseGP:
    """Fit a branch to the runs in each piece of the partition."""
    labels = partition.labels(points)
    count, terms = partition.coefficients.shape
    min_runs = points.scores.shape[1] + 3  # those that fix a plane, and two to check it
    cost = _price(count, len(values))
    branches = []
    for index in range(count):
        inside = labels == index
        if partition.exact and terms <= inside.sum() < 2 * terms + 2:
            # A steep piece is narrow, and gets too few runs to show that it is a polynomial.
            branch = fit_polynomial_process(points[inside], values[inside], partition.degree)
            cost += branch.cost
        elif inside.sum() < min_runs:
            branch = unsplit
            cost += unsplit.cost * inside.mean()
        else:
            start = _branch_start(unsplit, previous, points[inside])
            branch = fit_process(points[inside], values[inside], start, restart)
            cost += branch.cost
        branches.append(branch)
    return PiecewiseGP(unsplit, tuple(branches), partition, cost)


def _branch_start(
    unsplit: GaussianProcess, previous: PiecewiseGP | None, points: Points
) -> Hyperparameters:
    """Return the hyperparameters of a piece's predecessor, or a smoother form of the whole's."""
    predecessor = _predecessor(previous, points)
    if predecessor is not None:
        return predecessor.hyperparameters
    vector = unsplit.hyperparameters.vector.copy()
    vector[[ROUGH, NOISE]] -= _LOG_SMOOTHING
    return replace(unsplit.hyperparameters, vector=vector)


def _predecessor(previous: PiecewiseGP | None, points: Points) -> GaussianProcess | None:
    """Return the previous branch that was fitted to nearly the same runs, or None."""
    if previous is None or previous.partition is None:
        return None
    counts = np.bincount(previous.partition.labels(points))
    branch = previous.branches[counts.argmax()]
    overlap = counts.max() / max(len(branch), len(points))
    if branch is previous.unsplit or overlap <= _MIN_OVERLAP:
        return None
    return branch


def _is_continuous(fit: PiecewiseGP, points: Points) -> bool:
    """Return whether the branches meet at their borders.

    Only that pins a border down. At a jump it could lie anywhere between the runs, and no branch
    would show that uncertainty. The test crosses a border on the line from each run to the nearest
    run in another piece.
    """
    if fit.partition is None:
        return True
    labels = fit.partition.labels(points)
    distances = distance.squareform(distance.pdist(points.scores))
    distances[labels[:, None] == labels] = np.inf
    neighbours = points[distances.argmin(axis=1)]

    # Bisect each line for the border. Positions are fractions of the way to the neighbour.
    low = np.zeros(len(points))
    high = np.ones(len(points))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        same_piece = fit.partition.labels(points.interpolate(neighbours, middle)) == labels
        low = np.where(same_piece, middle, low)
        high = np.where(same_piece, high, middle)

    def values_at(fractions: Array) -> Array:
        return fit.values(points.interpolate(neighbours, fractions))

    lengths = np.linalg.norm(neighbours.scores - points.scores, axis=1)
    step = _JUMP_STEP / np.maximum(lengths, _MIN_DISTANCE)
    before = values_at(low)
    after = values_at(high)
    change_before = np.abs(before - values_at(low - step))
    change_after = np.abs(values_at(high + step) - after)
    is_jump = np.abs(after - before) > np.maximum(change_before, change_after)
    return bool(is_jump.mean() < _MAX_JUMP_FRACTION)
