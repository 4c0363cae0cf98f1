"""Average a measure of stress over the most highly stressed fraction of a volume or a surface.

That fraction is often a layer thinner than the distance from the surface to the integration points.
So each element is divided into tetrahedra, or each face into triangles, in which the measure is
taken as linear. These are cut exactly at the level above which the fraction lies. The mean is then
exact for a linear measure, and has a continuous slope as the stress changes.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import optimize

from probfe.core.typing import Array
from probfe.fe.mesh.elements import Element, determinants
from probfe.fe.region import Cells, region_cells
from probfe.fe.stress import StressField

# These are heuristics. The edges get the most divisions that keep the region within this many
# pieces. The divisions are even, so that the neutral plane of one element in bending is sampled.
_DIVISIONS = (8, 6, 4, 2)
_MAX_PIECES = 4000
_ROUNDING = 1e-10  # a smaller relative difference between two stresses is rounding
# Cells of equal, uniform stress at the level make no kink that matters if they are together smaller
# than this share of the top fraction. A large mesh of linear tetrahedra has a few by chance.
_MAX_TIED_SHARE = 0.01


class _Sample(NamedTuple):
    """The measure (cells, points) at the grid points of some cells, and each cell's size."""

    cells: Cells
    values: Array
    sizes: Array


class _Cut(NamedTuple):
    """A sampled region, the size of its top fraction, and the level above which that lies."""

    samples: list[_Sample]
    divisions: int
    top_size: float
    level: float
    mean: float


class TopWeights(NamedTuple):
    """The derivatives of a mean over the top fraction, for the cells of one type."""

    cells: Cells
    #: The local coordinates of the grid's points in a cell.
    grid: Array
    #: The derivative (cells, points) with respect to the measure at those points.
    by_values: Array
    #: The derivatives with respect to the size ratios there, and at the integration points.
    by_grid_ratios: Array
    by_gauss_ratios: Array


def top_mean(
    field: StressField,
    measure: Callable[[Array], Array],
    top: float,
    within: str | None,
    surface: str | None,
) -> float:
    """Return the mean of a measure over the fraction `top` of a region in which it is highest."""
    return _cut(field, measure, top, region_cells(field, within, surface)).mean


def _cut(
    field: StressField, measure: Callable[[Array], Array], top: float, groups: Sequence[Cells]
) -> _Cut:
    divisions = _choose_divisions(groups)
    samples = [_sample(field, measure, cells, divisions) for cells in groups]
    size = np.concatenate([sample.sizes for sample in samples]).sum()
    return cut_samples(samples, divisions, top * size)


def cut_samples(samples: list[_Sample], divisions: int, top_size: float) -> _Cut:
    """Find the level and the mean of the top `top_size`. Cells below it may have been left out."""
    sizes = np.concatenate([sample.sizes for sample in samples])
    # Cells that lie wholly above this level fill the fraction, so those below it are not divided.
    lowest = np.concatenate([sample.values.min(axis=1) for sample in samples])
    floor = _level_of(lowest, sizes, top_size)
    peak = float(max(sample.values.max() for sample in samples))
    if peak - floor <= _ROUNDING * abs(peak):
        return _Cut(samples, divisions, top_size, peak, peak)
    pieces = [_simplices_above(floor, sample, divisions) for sample in samples]
    corners, sizes = (np.concatenate(arrays, axis=-1) for arrays in zip(*pieces, strict=True))
    level = _find_level(corners, sizes, top_size, floor, peak)
    mean = float(level + _mean_excess(corners, level) @ sizes / top_size)
    return _Cut(samples, divisions, top_size, level, mean)


def top_mean_weights(
    field: StressField,
    measure: Callable[[Array], Array],
    top: float,
    groups: Sequence[Cells],
    tie: float,
) -> tuple[float, list[TopWeights]] | None:
    """Return the mean over the top fraction and its derivatives, or None if it has a kink.

    The mean is the level plus the excess over it, which is stationary as the level changes. So the
    level is held fixed. But a cell of uniform stress may lie at the level, to the relative
    difference `tie`, and then fills what is left of the fraction. Two such cells make a kink.
    """
    cut = _cut(field, measure, top, groups)
    margin = tie * max(np.abs(sample.values).max() for sample in cut.samples)
    flat = [np.abs(sample.values - cut.level).max(axis=1) <= margin for sample in cut.samples]
    pairs = list(zip(cut.samples, flat, strict=True))
    flat_sizes = np.concatenate([sample.sizes[is_flat] for sample, is_flat in pairs])
    if len(flat_sizes) > 1 and flat_sizes.sum() > _MAX_TIED_SHARE * cut.top_size:
        return None
    weights = [_excess_weights(cut, top, sample, is_flat) for sample, is_flat in pairs]
    left = 1 - sum(part.by_values.sum() for part in weights)
    for part, (sample, is_flat) in zip(weights, pairs, strict=True):
        shares = sample.sizes[is_flat, None] / flat_sizes.sum()
        part.by_values[is_flat] = left * shares / len(part.grid)
    return cut.mean, weights


def _excess_weights(cut: _Cut, top: float, sample: _Sample, is_flat: Array) -> TopWeights:
    """Differentiate the excess over a fixed level, divided by the size of the top fraction."""
    shape = sample.cells.shape
    points, simplices = _grid(shape, cut.divisions)
    rows = np.flatnonzero((sample.values.max(axis=1) > cut.level) & ~is_flat)
    ratios = _size_ratios(shape, sample.cells.coordinates[rows], points)
    shares = ratios[:, simplices].sum(axis=2)
    share_sums = shares.sum(axis=1, keepdims=True)
    scales = sample.sizes[rows, None] / share_sums / cut.top_size
    corners = np.moveaxis(sample.values[rows][:, simplices], 2, 0)
    excess = _mean_excess(np.sort(corners, axis=0), cut.level)
    cell_excess = (excess * shares).sum(axis=1, keepdims=True) / share_sums

    by_values = np.zeros(sample.values.shape)
    by_ratios = np.zeros(sample.values.shape)
    for corner, values in zip(simplices.T, corners, strict=True):
        # A divided difference is differentiated by one of its values by repeating that value.
        repeated = np.sort(np.concatenate([corners, values[None]]), axis=0)
        slopes = _share_above(repeated, cut.level) / len(corners)
        np.add.at(by_values, (rows[:, None], corner), slopes * shares * scales)
        np.add.at(by_ratios, (rows[:, None], corner), (excess - cell_excess) * scales)
    by_sizes = np.full((len(sample.sizes), 1), top * (cut.level - cut.mean))
    by_sizes[rows] += cell_excess
    by_gauss_ratios = by_sizes * shape.weights / cut.top_size
    return TopWeights(sample.cells, points, by_values, by_ratios, by_gauss_ratios)


def _choose_divisions(groups: Sequence[Cells]) -> int:
    """Choose from the number of cells alone, so that the mean does not jump between runs."""
    count = sum(len(cells.elements) for cells in groups)
    dimensions = groups[0].shape.nodes.shape[1]
    affordable = (n for n in _DIVISIONS if count * n**dimensions <= _MAX_PIECES)
    return next(affordable, _DIVISIONS[-1])


@cache
def _grid(shape: Element, divisions: int) -> tuple[Array, Array]:
    """Divide an element into equal simplices. Return the grid's points, and each one's corners.

    This is Kuhn's triangulation of a cube. A triangle or a tetrahedron is the part of the cube in
    which the coordinates descend, and their differences are its local coordinates.
    """
    dimensions = shape.nodes.shape[1]
    steps = np.array(list(itertools.permutations(np.eye(dimensions, dtype=int))))
    paths = np.pad(steps.cumsum(axis=1), [(0, 0), (1, 0), (0, 0)])
    origins = np.array(list(itertools.product(range(divisions), repeat=dimensions)))
    corners = (origins[:, None, None] + paths).reshape(-1, dimensions + 1, dimensions)
    for axis in range(shape.simplex - 1):
        corners[..., axis] -= corners[..., axis + 1]
    if shape.corners == 5:  # a pyramid is the part of the cube whose last coordinate is the largest
        corners = corners[(corners <= corners[..., 2:]).all(axis=(1, 2))]
        corners[..., 2] = divisions - corners[..., 2]
    corners = corners[(corners >= 0).all(axis=(1, 2))]
    points, indices = np.unique(corners.reshape(-1, dimensions), axis=0, return_inverse=True)
    return points / divisions, indices.reshape(-1, dimensions + 1)


def _sample(
    field: StressField, measure: Callable[[Array], Array], cells: Cells, divisions: int
) -> _Sample:
    points, _ = _grid(cells.shape, divisions)
    values = measure(field.sample(cells.elements, cells.in_solid(points)))
    sizes = _size_ratios(cells.shape, cells.coordinates, cells.shape.points) @ cells.shape.weights
    return _Sample(cells, values, sizes)


def _size_ratios(shape: Element, coordinates: Array, local: Array) -> Array:
    """Return the volume or the area per unit of the reference element's, as (cells, points)."""
    jacobians = shape.jacobians(coordinates, local)
    if jacobians.shape[-1] == 3:
        return np.abs(determinants(jacobians))
    return np.linalg.norm(np.cross(jacobians[..., 0], jacobians[..., 1]), axis=-1)


def _level_of(values: Array, sizes: Array, top_size: float) -> float:
    """Return the value at which the sizes, added from the highest value down, reach `top_size`."""
    order = np.argsort(-values)
    position = np.searchsorted(np.cumsum(sizes[order]), top_size)
    return float(values[order[min(int(position), len(order) - 1)]])


def _simplices_above(floor: float, sample: _Sample, divisions: int) -> tuple[Array, Array]:
    """Return the ascending values (corners, simplices) and the sizes of those that pass a level."""
    shape = sample.cells.shape
    points, simplices = _grid(shape, divisions)
    rows = np.flatnonzero(sample.values.max(axis=1) > floor)
    ratios = _size_ratios(shape, sample.cells.coordinates[rows], points)
    shares = sum(ratios[:, corner] for corner in simplices.T)
    sizes = shares * (sample.sizes[rows] / np.sum(shares, axis=1))[:, None]
    corners = sample.values[rows][:, simplices.T]
    passes = corners.max(axis=1) > floor
    return np.sort(corners.transpose(0, 2, 1)[passes]).T.copy(), sizes[passes]


def _find_level(corners: Array, sizes: Array, top_size: float, low: float, high: float) -> float:
    """Return the level between `low` and `high` above which the simplices have `top_size`."""

    @cache
    def surplus(level: float) -> float:
        is_above = corners[0] > level
        cut = np.flatnonzero(~is_above & (corners[-1] > level))
        cut_size = _share_above(corners.take(cut, axis=1), level) @ sizes[cut]
        return float(sizes[is_above].sum() + cut_size - top_size)

    if surplus(low) <= 0:
        return low
    return optimize.brentq(surplus, low, high, xtol=_ROUNDING * (high - low))


def _share_above(corners: Array, level: float) -> Array:
    """Return the share of each simplex in which a linear function is above a level.

    It is a divided difference of a truncated power at the ascending values of the corners (Curry
    and Schoenberg 1966). The recurrence of de Boor (1972) evaluates it even if values are equal.
    """
    shares = (corners > level).astype(float)
    for order in range(1, len(corners)):
        shares = _blend(shares, corners[:-order], corners[order:], level)
    return shares[0]


def _mean_excess(corners: Array, level: float) -> Array:
    """Return the mean of max(function - level, 0) over each simplex, by the same recurrence."""
    excess = np.maximum(corners - level, 0)
    for order in range(1, len(corners)):
        low = corners[:-order]
        high = corners[order:]
        uncut = excess[:-1] + high - level
        excess = np.where(low > level, uncut, _blend(excess, low, high, level))
    return excess[0] / len(corners)


def _blend(terms: Array, low: Array, high: Array, level: float) -> Array:
    """Take one step of the recurrence, for the levels that lie between `low` and `high`."""
    weights = (high - np.clip(level, low, high)) / np.where(high > low, high - low, 1)
    return terms[:-1] + weights * (terms[1:] - terms[:-1])
