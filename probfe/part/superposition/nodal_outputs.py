"""Measure a displacement, stress or strain at the nodes, for many sums of stored solutions."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np

from probfe.core.errors import DomainError
from probfe.core.typing import Array
from probfe.fe.mesh import sets
from probfe.fe.nodal_recovery import _plan_averaging
from probfe.fe.solution import Solution
from probfe.part.meshed_part import MeshedPart
from probfe.part.outputs import NodalWeights, OutputRequest
from probfe.part.superposition.batch import Batch, field_inputs, is_spatial
from probfe.part.superposition.screening import NodalTable, PeakSearch, find_measure
from probfe.part.superposition.stored_solutions import StoredSolutions

# A heuristic: runs are measured in chunks with about this many values, to keep the memory small.
CHUNK_VALUES = 2_000_000


def nodal_table(stored: StoredSolutions, kind: str, name: str, within: str | None) -> NodalTable:
    """Return the table of all the nodes that have a value, for the measure `name`."""
    measure = find_measure(kind, name)
    first = stored.first
    if kind == "displacement":
        nodes = np.arange(len(first.displacement))
        return NodalTable(measure, stored.stack(kind, lambda s: s.displacement), nodes, nodes)

    topology = first.problem._topology
    materials = first.problem.materials
    labels = np.zeros(topology.element_count, dtype=int)
    if isinstance(materials, Mapping):
        labels = first._material_of_element
    if within is not None:
        is_counted = np.zeros(len(labels), dtype=bool)
        is_counted[sets.elements_in(first.mesh, within)] = True
        labels = np.where(is_counted, labels, -1)
    averaging = topology.cached(
        ("means by material", labels.tobytes(), None),
        partial(_plan_averaging, topology, labels, None),
    )

    def means(solution: Solution) -> Array:
        field = solution.strain if kind == "strain" else solution.stress
        return field._means(averaging.sums)

    fields = stored.stack((kind, "at nodes", within), means)
    return NodalTable(measure, fields, averaging.nodes, averaging.starts)


class NodalOutput:
    """An output that is a peak over nodes, a value at a point, or a mean displacement.

    Its result is NaN for a run that the ordinary measurement has to judge, as it may refuse it.
    """

    def __init__(
        self, stored: StoredSolutions, request: OutputRequest, at_point: NodalWeights | None
    ) -> None:
        self._request = request
        table = nodal_table(stored, request.kind, request.quantity, request.within)
        weighted = at_point
        if request.reduce == "mean":
            weighted = request.averaging_weights(stored.first)
        self._search = None
        self._weights = None
        if weighted is None:
            positions = np.flatnonzero(np.isin(table.nodes, request.nodes_on(stored.first)))
        else:
            weights = np.bincount(weighted.nodes, weighted.weights, len(stored.first.displacement))
            positions = np.flatnonzero(np.isin(table.nodes, weighted.nodes))
            if len(positions) < len(np.unique(weighted.nodes)):  # the point is outside `within`
                positions = positions[:0]
            self._weights = weights[table.nodes[positions]]
        self._table = table if len(positions) == len(table.nodes) else table.select(positions)
        if weighted is None and len(positions):
            self._search = PeakSearch(self._table, -1 if request.reduce == "min" else 1)

    def __call__(self, part: MeshedPart, batch: Batch, coefficients: Array) -> Array:
        """Return the output of each run, but for its division by a strength that is one number."""
        values = np.full(batch.count, np.nan)
        if len(self._table.nodes) == 0:
            return values
        for rows, strengths in self._strength_fields(part, batch):
            if self._search is not None:
                values[rows] = self._search.peaks(coefficients[rows], strengths)
                continue
            size = max(CHUNK_VALUES // self._table.fields[0].size, 1)
            for start in range(0, len(rows), size):
                chunk = slice(start, start + size)
                at_nodes = self._table.values(coefficients[rows[chunk]])
                if strengths is not None:
                    at_nodes /= strengths[chunk] if len(strengths) > 1 else strengths
                values[rows[chunk]] = at_nodes @ self._weights
        return values

    def _strength_fields(
        self, part: MeshedPart, batch: Batch
    ) -> Iterator[tuple[Array, Array | None]]:
        """Yield some runs with their strengths (runs or 1, nodes), leaving out those with none."""
        strength = self._request.strength
        runs = np.arange(batch.count)
        if strength is None or not is_spatial(part, strength):
            yield runs, None
        elif batch.columns.keys().isdisjoint([*strength.names, *field_inputs(part, strength)]):
            if (shared := self._strength_of(part, batch, 0)) is not None:
                yield runs, shared[None]
        else:
            size = max(CHUNK_VALUES // len(self._table.nodes), 1)
            for start in range(0, batch.count, size):
                fields = {row: self._strength_of(part, batch, row) for row in runs[start:][:size]}
                valid = {row: field for row, field in fields.items() if field is not None}
                if valid:
                    yield np.array(list(valid)), np.array(list(valid.values()))

    def _strength_of(self, part: MeshedPart, batch: Batch, row: int) -> Array | None:
        """Return one run's strength at the table's nodes, or None unless all are positive."""
        assert self._request.strength is not None
        try:
            strength = self._request.strength(part.values_at("nodes", batch.run(row)))
        except DomainError:
            return None
        count = len(part.mesh.points)
        if np.shape(strength) not in ((), (count,)) or np.any(strength <= 0):
            return None
        strength = np.broadcast_to(strength, count)
        if len(self._table.nodes) < count:
            strength = strength[self._table.nodes]
        return strength if np.isfinite(strength).all() else None
