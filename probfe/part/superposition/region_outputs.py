"""Measure a mean over a region, or a Weibull integral, for many sums of stored solutions.

These cost far more than a peak. But they are homogeneous in the loads, so runs whose loads differ
only by a factor share one evaluation.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from probfe.brittle.risk import _pf_from_log_risk
from probfe.core.errors import ProbfeError
from probfe.core.typing import Array
from probfe.fe.region import Cells, region_cells, sample_region
from probfe.fe.solution import Solution
from probfe.fe.stress import StressField
from probfe.part import top_mean
from probfe.part.meshed_part import MeshedPart
from probfe.part.outputs import OutputRequest
from probfe.part.superposition.batch import Batch
from probfe.part.superposition.screening import Cones, Metric, find_measure
from probfe.part.superposition.stored_solutions import StoredSolutions

_DIRECTION_DIGITS = 12  # directions that agree to so many digits differ only by rounding
_ROUNDING_RADIUS = 1e-7  # the bounds allow for this much rounding of a principal stress
# These are heuristics: the runs whose measure at all points is in memory at once, the directions
# whose result is remembered, and the share of a batch that a Weibull integral must serve to be made
# for it. Other runs are made one by one, so that workers can share them.
_RUNS_AT_ONCE = 8
_MAX_REMEMBERED = 1000
_MIN_SHARE_OF_BATCH = 0.1


def _field(request: OutputRequest, solution: Solution) -> StressField:
    return solution.strain if request.kind == "strain" else solution.stress


def _group_by_direction(
    coefficients: Array, *columns: Array
) -> tuple[dict[bytes, list[int]], Array]:
    """Return the runs by their direction and their values in further columns, and their lengths."""
    lengths = np.linalg.norm(coefficients, axis=1)
    directions = coefficients / np.where(lengths > 0, lengths, 1)[:, None]
    groups: dict[bytes, list[int]] = {}
    keys = np.column_stack([directions.round(_DIRECTION_DIGITS) + 0.0, *columns])
    for row, key in enumerate(keys):
        groups.setdefault(key.tobytes(), []).append(row)
    return groups, lengths


class _Remembered(dict[Hashable, float]):
    """The results for the latest directions."""

    def __setitem__(self, key: Hashable, value: float) -> None:
        if len(self) >= _MAX_REMEMBERED:
            self.clear()
        super().__setitem__(key, value)


class _RegionOutput(ABC):
    """A mean of a measure, which is in proportion to a positive factor on all the loads."""

    def __init__(self, request: OutputRequest) -> None:
        self._measure = find_measure(request.kind, request.quantity)
        self._known = _Remembered()

    def __call__(self, part: MeshedPart, batch: Batch, coefficients: Array) -> Array:
        """Return the output of each run."""
        groups, lengths = _group_by_direction(coefficients)
        means = {key: self._known[key] for key in groups if key in self._known}
        new = [key for key in groups if key not in means and lengths[groups[key][0]] > 0]
        for start in range(0, len(new), _RUNS_AT_ONCE):
            keys = new[start : start + _RUNS_AT_ONCE]
            rows = [groups[key][0] for key in keys]
            directions = coefficients[rows] / lengths[rows, None]
            for key, mean in zip(keys, self._means(directions), strict=True):
                means[key] = self._known[key] = mean
        values = np.empty(len(coefficients))
        for key, rows in groups.items():
            values[rows] = lengths[rows] * means.get(key, 0.0)
        return values

    @abstractmethod
    def _means(self, coefficients: Array) -> Array:
        """Return the output for each row of coefficients."""

    def _values(self, fields: Array, coefficients: Array, sign: int = 1) -> Array:
        """Return the measure (runs, points) of sums of fields (patterns, 6, points)."""
        from probfe.part.superposition.region_loops import fill_measures  # numba loads slowly

        values = np.empty((len(coefficients), fields.shape[2]))
        fill_measures(
            fields, np.ascontiguousarray(coefficients), sign * self._measure.terms, values
        )
        return values


class RegionMean(_RegionOutput):
    """The mean of a measure over a volume or a surface."""

    def __init__(self, stored: StoredSolutions, request: OutputRequest) -> None:
        super().__init__(request)
        place = request.within, request.on
        sizes = sample_region(stored.first.stress, *place).sizes
        self._weights = sizes / sizes.sum()
        self._fields = stored.stack(
            (request.kind, "in a region", place),
            lambda solution: sample_region(_field(request, solution), *place).stress.T.copy(),
        )
        if self._measure.is_linear:  # the mean of a component is that of the mean tensor
            self._fields = self._fields @ self._weights[:, None]
            self._weights = np.ones(1)

    def _means(self, coefficients: Array) -> Array:
        return self._values(self._fields, coefficients) @ self._weights


class _Simplices(NamedTuple):
    """The simplices into which `top_mean` divides a region, or those of them that can count."""

    #: The patterns' tensors (patterns, 6, points).
    fields: Array
    #: The points (simplices, corners) of each, and its volume or area.
    corners: Array
    sizes: Array
    #: A level that the top fraction is known not to lie below.
    floor: float


class TopMean(_RegionOutput):
    """The mean of a measure over the most highly stressed fraction of a volume or a surface.

    The simplices that lie wholly above some level fill that fraction. So one whose upper bound is
    below the lower bound of that level does not count.
    """

    def __init__(self, stored: StoredSolutions, request: OutputRequest) -> None:
        super().__init__(request)
        self._sign = -1 if request.quantity == "min-principal" else 1
        groups = region_cells(stored.first.stress, request.within, request.on)
        divisions = top_mean._choose_divisions(groups)

        def sample(solution: Solution) -> Array:
            field = _field(request, solution)
            tensors = []
            for cells in groups:
                points, _ = top_mean._grid(cells.shape, divisions)
                tensors.append(field.sample(cells.elements, cells.in_solid(points)).reshape(-1, 6))
            return np.vstack(tensors).T.copy()

        fields = stored.stack((request.kind, "on a grid", request.within, request.on), sample)
        self._all = _Simplices(fields, *_divide(groups, divisions), -np.inf)
        self._top_size = request.top * self._all.sizes.sum()
        self._metric = Metric(fields)
        self._slopes = self._metric.slopes(self._measure, fields.mT)
        self._cones = Cones(self._metric, self._select)

    def _select(self, centre: Array, radius: float) -> tuple[_Simplices, int]:
        """Return the simplices that can count near a direction."""
        fields, corners, sizes, _ = self._all
        (values,) = self._values(fields, centre[None], self._sign)
        changes = (radius + _ROUNDING_RADIUS) * self._slopes
        floor = top_mean._level_of((values - changes)[corners.T].min(axis=0), sizes, self._top_size)
        kept = np.flatnonzero((values + changes)[corners.T].max(axis=0) >= floor)
        points, renumbered = np.unique(corners[kept], return_inverse=True)
        selected = _Simplices(
            fields.take(points, axis=2), renumbered.reshape(len(kept), -1), sizes[kept], floor
        )
        return selected, selected.fields.size

    def _means(self, coefficients: Array) -> Array:
        from probfe.part.superposition.region_loops import mean_of_top  # numba loads slowly

        directions, lengths = self._metric.normalize(coefficients)
        means = []
        for direction in directions:
            fields, corners, sizes, floor = self._cones.find(direction)
            (values,) = self._values(fields, direction[None], self._sign)
            means.append(mean_of_top(values, corners, sizes, self._top_size, floor))
        return self._sign * lengths * means


def _divide(groups: Sequence[Cells], divisions: int) -> tuple[Array, Array]:
    """Return the simplices' corners, among the grid points of all the cells, and their sizes."""
    corners = []
    sizes = []
    start = 0
    for cells in groups:
        shape = cells.shape
        points, simplices = top_mean._grid(shape, divisions)
        firsts = start + len(points) * np.arange(len(cells.elements))
        corners.append((firsts[:, None, None] + simplices).reshape(-1, simplices.shape[1]))
        start += len(points) * len(cells.elements)
        cell_sizes = top_mean._size_ratios(shape, cells.coordinates, shape.points) @ shape.weights
        shares = top_mean._size_ratios(shape, cells.coordinates, points)[:, simplices].sum(axis=2)
        sizes.append((shares * (cell_sizes / shares.sum(axis=1))[:, None]).ravel())
    return np.vstack(corners), np.concatenate(sizes)


class WeibullOutput:
    """The probability of brittle fracture.

    Without a threshold, the risk is in proportion to (load factor / scale)^modulus. A run's result
    is NaN if it is left to the ordinary measurement.
    """

    def __init__(self, stored: StoredSolutions, request: OutputRequest) -> None:
        self._stored = stored
        self._request = request
        #: The log of the risk, for coefficients of length one and a scale of one.
        self._known = _Remembered()

    def __call__(self, part: MeshedPart, batch: Batch, coefficients: Array) -> Array:
        """Return the output of each run."""
        given = self._request.weibull
        assert given is not None
        threshold = given.get("threshold", lambda _: 0.0)
        moduli, scales, thresholds = batch.evaluate([given["modulus"], given["scale"], threshold]).T
        groups, lengths = _group_by_direction(coefficients, moduli)
        is_scalable = (moduli > 0) & (scales > 0) & (thresholds == 0) & (lengths > 0)
        with np.errstate(all="ignore"):
            log_factors = moduli * np.log(lengths / scales)
        values = np.full(batch.count, np.nan)
        for key, group in groups.items():
            rows = [row for row in group if is_scalable[row]]
            is_worth_it = len(rows) > max(1, _MIN_SHARE_OF_BATCH * batch.count) or batch.count == 1
            if rows and is_worth_it and key not in self._known:
                log_risk = self._log_risk(batch, coefficients, rows[0])
                self._known[key] = log_risk - log_factors[rows[0]]
            if not math.isnan(log_risk := self._known.get(key, math.nan)):
                values[rows] = [_pf_from_log_risk(log_risk + log_factors[row]) for row in rows]
        return values

    def _log_risk(self, batch: Batch, coefficients: Array, row: int) -> float:
        solution = self._stored.solution(self._stored.reference, coefficients[row], 1.0)
        try:
            return float(self._request.weibull_integral(solution, batch.run(row)).log_risk)
        except ProbfeError:
            return math.nan
