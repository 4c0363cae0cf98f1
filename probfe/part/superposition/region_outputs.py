"""Measure a mean over a region, or a Weibull integral, for many sums of stored solutions.

These cost far more than a peak. But they are homogeneous in the loads, so runs whose loads differ
only by a factor share one evaluation.
"""

import math
from collections.abc import Hashable, Iterator
from functools import partial

import numpy as np

from probfe.brittle.risk import _pf_from_log_risk
from probfe.core.errors import ProbfeError
from probfe.core.typing import Array
from probfe.fe.region import region_cells, sample_region
from probfe.fe.solution import Solution
from probfe.fe.stress import StressField
from probfe.part import top_mean
from probfe.part.meshed_part import MeshedPart
from probfe.part.outputs import OutputRequest
from probfe.part.superposition.batch import Batch
from probfe.part.superposition.screening import Cones, Metric, find_measure, measure_sums
from probfe.part.superposition.stored_solutions import StoredSolutions

_DIRECTION_DIGITS = 12  # directions that agree to so many digits differ only by rounding
# These are heuristics: the points whose stress stays in the processor's cache, the directions whose
# result is remembered, and the share of a batch that a Weibull integral must serve to be made for
# it. Other runs are made one by one, so that workers can share them.
_POINTS_AT_ONCE = 4096
_MAX_REMEMBERED = 1000
_MIN_SHARE_OF_BATCH = 0.1
_MAX_QUADRATIC_PATTERNS = 8  # beyond this, the products of patterns take too much memory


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


class _HomogeneousOutput:
    """An output that is in proportion to a positive factor on all the loads."""

    def __init__(self) -> None:
        self._known = _Remembered()

    def __call__(self, part: MeshedPart, batch: Batch, coefficients: Array) -> Array:
        """Return the output of each run."""
        groups, lengths = _group_by_direction(coefficients)
        values = np.zeros(len(coefficients))
        for key, rows in groups.items():
            if lengths[rows[0]] == 0:
                continue
            if key not in self._known:
                self._known[key] = self._measure(coefficients[rows[0]] / lengths[rows[0]])
            values[rows] = lengths[rows] * self._known[key]
        return values

    def _measure(self, coefficients: Array) -> float:
        raise NotImplementedError


class RegionMean(_HomogeneousOutput):
    """The mean of a measure over a volume or a surface."""

    def __init__(self, stored: StoredSolutions, request: OutputRequest) -> None:
        super().__init__()
        self._measure_of_tensor = find_measure(request.kind, request.quantity)
        place = request.within, request.on
        sizes = sample_region(stored.first.stress, *place).sizes
        self._weights = sizes / sizes.sum()
        fields = stored.stack(
            (request.kind, "in a region", place),
            lambda solution: sample_region(_field(request, solution), *place).stress,
        )
        if self._measure_of_tensor.is_linear:  # the mean of a component is that of the mean tensor
            fields = (self._weights @ fields)[:, None]
            self._weights = np.ones(1)
        self._pairs = np.triu_indices(len(fields))
        self._products = None
        self._chunks = []
        if request.quantity == "von-mises" and len(fields) <= _MAX_QUADRATIC_PATTERNS:
            self._products = np.array(list(self._quadratic_form(fields)))
        else:
            starts = range(0, len(self._weights), _POINTS_AT_ONCE)
            self._chunks = [fields[:, start : start + _POINTS_AT_ONCE].copy() for start in starts]

    def _quadratic_form(self, fields: Array) -> Iterator[Array]:
        """Yield the factor on each product of two coefficients, in the square of the measure."""
        measure = self._measure_of_tensor.function
        sizes = np.abs(fields).max(axis=(1, 2))
        sizes[sizes == 0] = 1
        for i, j in zip(*self._pairs, strict=True):
            first = fields[i] / sizes[i]
            second = fields[j] / sizes[j]
            product = (measure(first + second) ** 2 - measure(first - second) ** 2) / 4
            yield (1 if i == j else 2) * sizes[i] * sizes[j] * product

    def _measure(self, coefficients: Array) -> float:
        if self._products is not None:
            squares = np.outer(coefficients, coefficients)[self._pairs] @ self._products
            return float(np.sqrt(np.abs(squares, out=squares), out=squares) @ self._weights)
        measure = partial(measure_sums, self._measure_of_tensor, coefficients=coefficients[None])
        return float(np.hstack([measure(chunk)[0] for chunk in self._chunks]) @ self._weights)


class TopMean(_HomogeneousOutput):
    """The mean of a measure over the most highly stressed fraction of a volume or a surface.

    The cells that lie wholly above some level fill that fraction. So a cell whose upper bound is
    below the lower bound of that level does not count.
    """

    def __init__(self, stored: StoredSolutions, request: OutputRequest) -> None:
        super().__init__()
        self._measure_of_tensor = find_measure(request.kind, request.quantity)
        self._sign = -1 if request.quantity == "min-principal" else 1
        self._groups = region_cells(stored.first.stress, request.within, request.on)
        self._divisions = top_mean._choose_divisions(self._groups)
        self._sizes = [
            top_mean._size_ratios(cells.shape, cells.coordinates, cells.shape.points)
            @ cells.shape.weights
            for cells in self._groups
        ]
        self._top_size = request.top * sum(sizes.sum() for sizes in self._sizes)

        def sample(solution: Solution) -> Array:
            field = _field(request, solution)
            tensors = []
            for cells in self._groups:
                points, _ = top_mean._grid(cells.shape, self._divisions)
                tensors.append(field.sample(cells.elements, cells.in_solid(points)).reshape(-1, 6))
            return np.vstack(tensors)

        self._fields = stored.stack((request.kind, "on a grid", request.within, request.on), sample)
        self._metric = Metric(self._fields)
        self._slopes = self._metric.slopes(self._measure_of_tensor, self._fields)
        #: For each group, the rows (cells, points) of its cells' points in the fields.
        self._rows = []
        start = 0
        for cells in self._groups:
            shape = len(cells.elements), len(top_mean._grid(cells.shape, self._divisions)[0])
            self._rows.append(start + np.arange(math.prod(shape)).reshape(shape))
            start += math.prod(shape)
        self._cones = Cones(self._metric, self._select)

    def _select(self, centre: Array, radius: float) -> tuple[list[top_mean._Sample], int]:
        """Return the cells that can count near a direction, with the patterns as their values."""
        values = self._sign * measure_sums(self._measure_of_tensor, self._fields, centre[None])[0]
        low = values - radius * self._slopes
        high = values + radius * self._slopes
        lowest = np.concatenate([low[rows].min(axis=1) for rows in self._rows])
        floor = top_mean._level_of(lowest, np.concatenate(self._sizes), self._top_size)
        samples = []
        for cells, rows, sizes in zip(self._groups, self._rows, self._sizes, strict=True):
            kept = np.flatnonzero(high[rows].max(axis=1) >= floor)
            if len(kept):
                cells = cells._replace(
                    elements=cells.elements[kept], coordinates=cells.coordinates[kept]
                )
                fields = self._fields.take(rows[kept].ravel(), axis=1)
                samples.append(top_mean._Sample(cells, fields, sizes[kept]))
        return samples, sum(sample.values.size for sample in samples)

    def _measure(self, coefficients: Array) -> float:
        directions, (length,) = self._metric.normalize(coefficients[None])
        samples = []
        for sample in self._cones.find(directions[0]):
            values = self._sign * measure_sums(self._measure_of_tensor, sample.values, directions)
            samples.append(sample._replace(values=values.reshape(len(sample.sizes), -1)))
        mean = top_mean.cut_samples(samples, self._divisions, self._top_size).mean
        return float(self._sign * length * mean)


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
