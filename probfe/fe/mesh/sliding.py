"""Slide rows of nodes along a part to given levels, while the part keeps its shape.

The mesh is stretched evenly on one side of a row and compressed on the other, as far as the next
obstacle or the next row. The sideways motion that keeps the nodes on a tapered or leaning surface
is found once, to first order. What a curved surface leaves over is corrected in each run.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import meshio
import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from probfe.core.typing import Array
from probfe.fe.mesh.elements import determinants
from probfe.fe.mesh.harmonic import Laplacian
from probfe.fe.mesh.surface_projection import Heights, SmoothSurface
from probfe.fe.mesh.topology import Topology, topology_of

# These constants are heuristics.
_MIN_JACOBIAN_RATIO = 0.2  # putting a row on its plane leaves each element this much of its size
_BACK_OFF = 0.8  # or else the element's nodes go only this share of the way that was last tried
_MAX_BACK_OFFS = 30
_NEGLIGIBLE_DISTANCE = 1e-10  # as a share of the part's size; less is rounding


class Row(NamedTuple):
    """Corner nodes near a plane, and the heights along its normal between which nodes may move."""

    nodes: Array
    normal: Array
    low: float
    high: float


class Slider:
    """The coordinates of a mesh as a function of the levels of some rows of nodes."""

    def __init__(self, mesh: meshio.Mesh, surface: SmoothSurface, rows: Sequence[Row]) -> None:
        self._surface = surface
        self._rows = rows
        self._topology = topology_of(mesh)
        self._original = mesh.points
        self._negligible = _NEGLIGIBLE_DISTANCE * np.ptp(mesh.points, axis=0).max()
        self._laplacian = Laplacian(mesh.points, self._topology, corners=True)
        self._interpolation = corner_interpolation(self._topology)

        self._is_moving = np.zeros(len(mesh.points), bool)
        for row in rows:
            self._is_moving |= self._is_in_band(row)
        self._inner = np.setdiff1d(np.flatnonzero(self._is_moving), surface.nodes)
        self._levels = np.array([(mesh.points[row.nodes] @ row.normal).mean() for row in rows])
        self._flattened = self._flatten_rows()
        self._motions = [self._unit_motion(index) for index in range(len(rows))]

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the factorisation, which cannot be sent to another process."""
        return {key: value for key, value in vars(self).items() if key != "_inner_factors"}

    def points(self, levels: Array) -> Array:
        """Return the coordinates with each row at its level."""
        shifts = levels - self._levels
        motion = self._flattened - self._original
        heights = []
        for row, shift, unit_motion in zip(self._rows, shifts, self._motions, strict=True):
            motion = motion + shift * unit_motion
            heights.append(self._flattened[row.nodes] @ row.normal + shift)
        return self._place(motion, heights)

    def unevenness(self, row: Row) -> float:
        """Return the standard deviation of a row's heights, which flat elements may have left."""
        return float((self._flattened[row.nodes] @ row.normal).std())

    def _is_in_band(self, row: Row) -> Array:
        """Return whether each node is a corner that a row may move."""
        heights = self._original @ row.normal
        is_between = (heights > row.low + self._negligible) & (
            heights < row.high - self._negligible
        )
        return is_between & (self._laplacian.matrix.diagonal() > 0)

    def _flatten_rows(self) -> Array:
        """Put each row's nodes on the plane of their mean height, as far as the elements allow."""
        points = self._original
        gaps = np.zeros(points.shape)
        is_in_row = np.zeros(len(points), bool)
        projectors = self._surface.tangents * self._is_moving[:, None, None]
        for row, level in zip(self._rows, self._levels, strict=True):
            paths, projectors[row.nodes] = _split_tangents(projectors[row.nodes], row.normal)
            distances = level - (points + gaps)[row.nodes] @ row.normal
            gaps[row.nodes] += distances[:, None] * paths
            is_in_row[row.nodes] = True
        if np.abs(gaps).max() < self._negligible:
            return points

        shares = np.ones(len(points))
        for _ in range(_MAX_BACK_OFFS):
            motion = self._laplacian.extend(shares[:, None] * gaps, projectors)
            heights = [(points + motion)[row.nodes] @ row.normal for row in self._rows]
            flattened = self._place(motion, heights)
            crushed = _crushed_cells(self._topology, points, flattened)
            if not crushed:
                return flattened
            # An element that has no node in a row is crushed through its neighbours.
            is_culprit = np.zeros(len(points), bool)
            for cell in crushed:
                is_culprit[cell] = True
                if not is_in_row[cell].any():
                    is_culprit[self._laplacian.matrix[cell].indices] = True
            shares[is_culprit] *= _BACK_OFF
        return points

    def _unit_motion(self, index: int) -> Array:
        """Return the first-order motion of the corners that raises one row by a unit length."""
        row = self._rows[index]
        weights = np.interp(self._flattened @ row.normal, *self._knots(index), left=0.0, right=0.0)
        for other in self._rows:
            if np.array_equal(other.normal, row.normal):
                weights[other.nodes] = other is row
        tangents = self._surface.tangents * self._is_in_band(row)[:, None, None]
        paths, projectors = _split_tangents(tangents, row.normal)
        return self._laplacian.extend(weights[:, None] * paths, projectors)

    def _knots(self, index: int) -> tuple[Array, Array]:
        """Return the heights of the rows that share a band with one, and its ends, with weights."""
        row = self._rows[index]
        levels = [
            level
            for other, level in zip(self._rows, self._levels, strict=True)
            if np.array_equal(other.normal, row.normal) and row.low < level < row.high
        ]
        knots = np.sort([row.low, *levels, row.high])
        return knots, (knots == self._levels[index]).astype(float)

    def _place(self, corner_motion: Array, heights: Sequence[Array]) -> Array:
        """Move the corners, correct their drift off the surface, and let the other nodes follow."""
        surface = self._surface
        points = self._original + corner_motion
        corners = surface.nodes[self._is_moving[surface.nodes]]
        kept = [
            Heights(row.nodes, row.normal, values)
            for row, values in zip(self._rows, heights, strict=True)
        ]
        correction = surface.project(points, corners, kept) - points
        for row, values in zip(self._rows, heights, strict=True):
            is_inner = np.isin(row.nodes, self._inner)
            gaps = (values - points[row.nodes] @ row.normal)[is_inner]
            points[row.nodes[is_inner]] += np.outer(gaps, row.normal)
        if len(self._inner) and np.abs(correction).max() > self._negligible:
            loads = -(self._laplacian.matrix @ correction)[self._inner]
            correction[self._inner] = self._inner_factors.solve(loads)
        points = self._original + self._interpolation @ (points + correction - self._original)

        follows = (self._interpolation @ self._is_moving > 0) & ~self._is_moving
        middles = surface.nodes[follows[surface.nodes]]
        kept = []
        for row in self._rows:
            share_in_row = self._interpolation[middles][:, row.nodes].sum(axis=1)
            nodes = middles[np.isclose(share_in_row, 1)]
            values = self._interpolation[nodes] @ points @ row.normal
            kept.append(Heights(nodes, row.normal, values))
        return surface.project(points, middles, kept) if len(middles) else points

    @cached_property
    def _inner_factors(self) -> Any:
        matrix = self._laplacian.matrix[self._inner][:, self._inner].tocsc()
        return linalg.splu(matrix, "MMD_AT_PLUS_A", options={"SymmetricMode": True})


def corner_interpolation(topology: Topology) -> sparse.csr_array:
    """Return the matrix that interpolates values at the corner nodes linearly to all nodes."""
    shape = (topology.node_count, topology.node_count)
    matrix = sparse.csr_array(shape)
    for block in topology.blocks:
        element = block.element
        weights = element.linear.shapes(element.nodes).round(12)
        nodes, corners = np.nonzero(weights)
        values = np.tile(weights[nodes, corners], len(block.cells))
        indices = block.cells[:, nodes].ravel(), block.cells[:, corners].ravel()
        matrix += sparse.csr_array((values, indices), shape)
    totals = matrix.sum(axis=1)
    return sparse.diags_array(1 / np.where(totals > 0, totals, 1)).tocsr() @ matrix


def _split_tangents(tangents: Array, normal: Array) -> tuple[Array, Array]:
    """Return each node's shortest way up by one unit, and the projector that keeps its height."""
    uphill = tangents @ normal
    slopes = (uphill @ normal)[:, None]
    paths = np.divide(uphill, slopes, out=np.zeros(uphill.shape), where=slopes > 1e-12)
    return paths, tangents - paths[:, :, None] * uphill[:, None]


def _crushed_cells(topology: Topology, before: Array, after: Array) -> list[Array]:
    """Return the nodes of each element whose Jacobian has lost most of its size somewhere."""
    crushed: list[Array] = []
    for block in topology.blocks:
        element = block.element
        local = np.vstack([element.nodes[: element.corners], element.points])
        old = determinants(element.jacobians(before[block.cells], local))
        new = determinants(element.jacobians(after[block.cells], local))
        crushed += list(block.cells[(new < _MIN_JACOBIAN_RATIO * old).any(axis=1)])
    return crushed
