"""Evaluate a measure of a sum of fields only at the places that can govern it.

Let the field at a place be T c, where the columns of T are the patterns' tensors and c has their
factors. Every measure g is homogeneous, so only the direction of c matters. And g changes by at
most L times the norm of a change of the tensor. So for all c within a distance r of a centre c0,

    g(T c0) - L |T| r  <=  g(T c)  <=  g(T c0) + L |T| r.

A place whose upper bound is below the lower bound of another cannot be the peak for any such c.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from probfe.core.typing import Array
from probfe.fe import stress

T = TypeVar("T")

#: A place is left out if it cannot pass the peak by more than this share, so that ties are cheap.
_TIE = 1e-9
_MIN_EIGENVALUE = 1e-12  # relative to the largest; it keeps the metric invertible
_VON_MISES_SLOPE = math.sqrt(1.5)  # that stress is this multiple of the deviator's norm
_PRINCIPAL_WEIGHTS = {"max-principal": (1, 0, 0), "min-principal": (0, 0, 1), "tresca": (1, 0, -1)}

# These constants are heuristics, which change the cost and not the result.
_LEAF_SIZE = 8192  # so many tensors are cheaper to measure than to screen
_MIN_RUNS_TO_SCREEN = 4  # screening costs about as much as two runs
_CONE_RADIUS = 0.07
_MAX_CONES = 100
_MAX_KEPT_NUMBERS = 20_000_000
_MIN_TENSORS_FOR_CLOSED_FORM = 100


class Measure(NamedTuple):
    """A function that reduces each tensor or vector, on the last axis of an array, to a number."""

    name: str
    function: Callable[[Array], Array]
    #: The most that it changes for a change of 1 in the Frobenius norm of its argument.
    slope: float
    is_linear: bool

    @property
    def terms(self) -> Array:
        """A measure of a tensor, as the weights that `region_loops.fill_measures` takes."""
        terms = np.zeros(9)
        if self.is_linear:
            terms[stress.COMPONENTS.index(self.name)] = 1
        elif self.name == "von-mises":
            terms[6] = self.slope / _VON_MISES_SLOPE
        else:
            largest, _, smallest = _PRINCIPAL_WEIGHTS[self.name]
            terms[:3] = (largest + smallest) / 3
            terms[7:] = largest, smallest
        return terms


def find_measure(kind: str, name: str) -> Measure:
    """Return a measure of "stress", "strain" or "displacement"."""
    if kind == "displacement" and name == "magnitude":
        return Measure(name, lambda vectors: np.sqrt(vectors**2 @ np.ones(3)), 1.0, False)
    if kind == "displacement":
        return Measure(name, lambda vectors: vectors[..., "xyz".index(name)], 1.0, True)
    if name in stress.COMPONENTS:
        return Measure(name, stress.MEASURES[name], 1.0, True)
    if name == "von-mises":
        factor = 2 / 3 if kind == "strain" else 1.0
        slope = factor * _VON_MISES_SLOPE
        return Measure(name, lambda tensors: factor * stress.von_mises(tensors), slope, False)
    # The eigenvalues move, as a vector, by no more than the tensor (Hoffman and Wielandt 1953).
    weights = np.array(_PRINCIPAL_WEIGHTS[name], dtype=float)
    slope = float(np.linalg.norm(weights))
    return Measure(name, lambda tensors: _principal_values(tensors) @ weights, slope, False)


def _principal_values(tensors: Array) -> Array:
    if tensors.size < 6 * _MIN_TENSORS_FOR_CLOSED_FORM:
        return stress.principal_stresses(tensors)
    return stress._principal_stresses_by_lode_angle(tensors)


def measure_sums(measure: Measure, fields: Array, coefficients: Array) -> Array:
    """Measure sums of fields (patterns, places, components), and return (runs, places)."""
    sums = coefficients @ fields.reshape(len(fields), -1)
    return measure.function(sums.reshape(len(coefficients), *fields.shape[1:]))


class Metric:
    """A distance between vectors of coefficients, by how much their fields differ.

    Any distance gives valid bounds. This one makes them tight, whatever the sizes of the patterns.
    """

    def __init__(self, fields: Array) -> None:
        rows = fields.reshape(len(fields), -1)
        gram = rows @ rows.T
        sizes = np.sqrt(gram.diagonal())
        sizes = np.maximum(sizes, _MIN_EIGENVALUE * sizes.max()) if sizes.any() else sizes + 1
        eigenvalues, axes = np.linalg.eigh(gram / np.outer(sizes, sizes))
        roots = np.sqrt(np.maximum(eigenvalues, _MIN_EIGENVALUE))
        self._to_positions = sizes[:, None] * axes * roots
        self._from_positions = (axes / roots / sizes[:, None]).T

    def positions(self, coefficients: Array) -> Array:
        """Return points whose Euclidean distances are those of the coefficients."""
        return coefficients @ self._to_positions

    def normalize(self, coefficients: Array) -> tuple[Array, Array]:
        """Return the coefficients scaled to a length of one, and their lengths."""
        lengths = np.linalg.norm(self.positions(coefficients), axis=1)
        return coefficients / np.where(lengths > 0, lengths, 1)[:, None], lengths

    def slopes(self, measure: Measure, fields: Array) -> Array:
        """Return the most that the measure changes at each place, over a distance of one."""
        counts = np.array([1, 1, 1, 2, 2, 2][: fields.shape[-1]])  # a tensor has each shear twice
        squares = np.zeros(fields.shape[1])
        for row in self._from_positions:
            squares += np.tensordot(row, fields, 1) ** 2 @ counts
        return measure.slope * np.sqrt(squares)


class Cones(Generic[T]):
    """The places that can govern near some directions, for runs that come one at a time.

    `select(centre, radius)` returns those places, and the count of the numbers that they hold.
    """

    def __init__(self, metric: Metric, select: Callable[[Array, float], tuple[T, int]]) -> None:
        self._metric = metric
        self._select = select
        self._centres: list[Array] = []
        self._selections: list[T] = []
        self._kept_numbers = 0

    def find(self, direction: Array) -> T:
        """Return the places that can govern for coefficients whose length is one."""
        position = self._metric.positions(direction)
        if self._centres:
            distances = np.linalg.norm(np.array(self._centres) - position, axis=1)
            if distances.min() <= _CONE_RADIUS:
                return self._selections[distances.argmin()]
        if len(self._centres) >= _MAX_CONES or self._kept_numbers > _MAX_KEPT_NUMBERS:
            self._centres = []
            self._selections = []
            self._kept_numbers = 0
        selection, size = self._select(direction, _CONE_RADIUS)
        self._selections.append(selection)
        self._centres.append(position)
        self._kept_numbers += size
        return selection


@dataclass(frozen=True, eq=False)
class NodalTable:
    """The patterns' tensors or vectors at some nodes. A node has a row for each material."""

    measure: Measure
    #: The shape is (patterns, rows, components).
    fields: Array
    nodes: Array
    #: The first row of each node.
    starts: Array

    def rows_of(self, positions: Array) -> tuple[Array, Array]:
        """Return the rows of the nodes at some positions, and where among them each node starts."""
        if len(self.nodes) == self.fields.shape[1]:
            return positions, np.arange(len(positions))
        counts = np.diff(self.starts, append=self.fields.shape[1])[positions]
        starts = np.cumsum(counts) - counts
        return np.repeat(self.starts[positions] - starts, counts) + np.arange(counts.sum()), starts

    def select(self, positions: Array) -> "NodalTable":
        """Return the table of the nodes at some positions in `nodes`."""
        rows, starts = self.rows_of(positions)
        fields = self.fields.take(rows, axis=1)
        return NodalTable(self.measure, fields, self.nodes[positions], starts)

    def values(self, coefficients: Array) -> Array:
        """Return the measure (runs, nodes), from the most severe material as `Solution.nodal`."""
        values = measure_sums(self.measure, self.fields, coefficients)
        if len(self.nodes) == values.shape[1]:
            return values
        lowest, highest = self._extremes(values, values)
        if self.measure.is_linear:
            return np.where(highest >= -lowest, highest, lowest)
        return lowest if self.measure.name == "min-principal" else highest

    def bounds(self, centre: Array, changes: Array) -> tuple[Array, Array]:
        """Return bounds on `values`, if each row's measure may change by so much from a centre."""
        (values,) = measure_sums(self.measure, self.fields, centre[None])
        low = values - changes
        high = values + changes
        if len(self.nodes) == len(values):
            return low, high
        if self.measure.is_linear:  # any of the materials may have the largest magnitude
            return self._extremes(low, high)
        severest = np.minimum if self.measure.name == "min-principal" else np.maximum
        return severest.reduceat(low, self.starts), severest.reduceat(high, self.starts)

    def _extremes(self, low: Array, high: Array) -> tuple[Array, Array]:
        lowest = np.minimum.reduceat(low, self.starts, axis=-1)
        return lowest, np.maximum.reduceat(high, self.starts, axis=-1)


class _Candidates(NamedTuple):
    table: NodalTable
    #: The slope of each row, as from `Metric.slopes`.
    slopes: Array
    #: The strength (runs or 1, nodes) that the measure is divided by, if there is one.
    strengths: Array | None

    def of_runs(self, runs: Array) -> "_Candidates":
        if self.strengths is None or len(self.strengths) == 1:
            return self
        return self._replace(strengths=self.strengths[runs])


class PeakSearch:
    """The search for the highest value of a table's nodes. With `sign` -1, it is the lowest."""

    def __init__(self, table: NodalTable, sign: int) -> None:
        self.table = table
        self._sign = sign
        self._metric = Metric(table.fields)
        self._slopes = self._metric.slopes(table.measure, table.fields)
        #: The cones of single runs, and the strengths that they hold for.
        self._cones: Cones[_Candidates] | None = None
        self._cone_strengths = np.empty(0)

    def peaks(self, coefficients: Array, strengths: Array | None = None) -> Array:
        """Return the peak of each run. `strengths` are positive, and (runs or 1, nodes)."""
        directions, lengths = self._metric.normalize(coefficients)
        candidates = _Candidates(self.table, self._slopes, strengths)
        if len(directions) > _MIN_RUNS_TO_SCREEN or (strengths is not None and len(strengths) > 1):
            peaks = self._search(candidates, directions, self._metric.positions(directions))
        elif cones := self._cones_for(candidates):
            peaks = np.concatenate([self._measure(cones.find(d), d[None]) for d in directions])
        else:
            peaks = self._measure(candidates, directions)
        return self._sign * lengths * peaks + 0.0  # so that -0.0 becomes 0.0

    def _cones_for(self, candidates: _Candidates) -> "Cones[_Candidates] | None":
        """Return the cones, unless the strengths are new, as they may be in every run."""
        strengths = np.empty(0) if candidates.strengths is None else candidates.strengths
        if not np.array_equal(strengths, self._cone_strengths):
            self._cone_strengths = strengths
            self._cones = None
        elif self._cones is None:

            def select(centre: Array, radius: float) -> tuple[_Candidates, int]:
                selected = self._screen(candidates, centre, radius)
                return selected, selected.table.fields.size

            self._cones = Cones(self._metric, select)
        return self._cones

    def _search(self, candidates: _Candidates, directions: Array, positions: Array) -> Array:
        """Screen the nodes for all these runs, and then for each half of them, and so on."""
        count = len(directions)
        if count > _MIN_RUNS_TO_SCREEN and count * len(candidates.slopes) > _LEAF_SIZE:
            radius = np.linalg.norm(positions - positions.mean(axis=0), axis=1).max()
            candidates = self._screen(candidates, directions.mean(axis=0), float(radius))
        if count <= _MIN_RUNS_TO_SCREEN or count * len(candidates.slopes) <= _LEAF_SIZE:
            return self._measure(candidates, directions)
        order = np.argsort(positions[:, np.ptp(positions, axis=0).argmax()])
        peaks = np.empty(count)
        for half in np.array_split(order, 2):
            peaks[half] = self._search(candidates.of_runs(half), directions[half], positions[half])
        return peaks

    def _measure(self, candidates: _Candidates, directions: Array) -> Array:
        values = self._sign * candidates.table.values(directions)
        if candidates.strengths is not None:
            values /= candidates.strengths
        return values.max(axis=1)

    def _screen(self, candidates: _Candidates, centre: Array, radius: float) -> _Candidates:
        """Keep the nodes that can govern for some direction within `radius` of the centre."""
        table, slopes, strengths = candidates
        low, high = table.bounds(centre, radius * slopes)
        if self._sign < 0:
            low, high = -high, -low
        if strengths is not None:
            weakest = strengths.min(axis=0)
            strongest = strengths.max(axis=0)
            low = np.minimum(low / weakest, low / strongest)
            high = np.maximum(high / weakest, high / strongest)
        best = low.argmax()
        can_govern = high > low[best] + _TIE * abs(low[best])
        can_govern[best] = True
        kept = np.flatnonzero(can_govern)
        if len(kept) == len(can_govern):
            return candidates
        rows, _ = table.rows_of(kept)
        kept_strengths = None if strengths is None else strengths[:, kept]
        return _Candidates(table.select(kept), slopes[rows], kept_strengths)
