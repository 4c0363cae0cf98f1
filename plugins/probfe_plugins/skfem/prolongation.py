"""Interpolate displacements from the corners of the elements to all their nodes.

The interpolation is exact for linear fields, and so for rigid motions. A mid-side node of a curved
edge is off the chord. Taking the mean of the two ends would strain the element under a mere
rotation, and so make a slender part far too stiff on the coarse grid. The weights of such a node
are therefore corrected by the gradient of the shape functions.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from probfe.toolkit import Array
from probfe_plugins.skfem.discretized_problem import DiscretizedProblem
from probfe_plugins.skfem.dof_map import ElementBlock

# A heuristic: an edge is curved if its mid-side node is off the chord by this share of the element.
_CURVED_EDGE_TOLERANCE = 1e-2
_NEGLIGIBLE_WEIGHT = 1e-12  # an interpolation weight below this is rounding


class _NodesOfBlock(NamedTuple):
    """Some nodes, each with an element of the block that it is in, and its number there."""

    block: ElementBlock
    nodes: Array
    elements: Array
    local_nodes: Array

    def subset(self, chosen: Array) -> "_NodesOfBlock":
        return _NodesOfBlock(self.block, *(array[chosen] for array in self[1:]))

    def corners(self) -> Array:
        return self.block.cells[self.elements, : self.block.tables.linear_shapes.shape[1]]


class Prolongation:
    """The interpolation on one mesh, for any shape of it.

    A corner that follows other nodes stays a corner, and moves its free mid-side nodes. So the
    corners have every rigid motion of every body, whatever the constraints are.

    Attributes
    ----------
    corners : ndarray
        The nodes of the coarse grid: the corners of the elements, the nodes that `kept` flags, and
        the unknown nodes that are in no element.
    """

    def __init__(self, discretized: DiscretizedProblem, kept: Array) -> None:
        points = discretized.points
        dof_map = discretized.dof_map
        self._groups, outside = _assign_nodes(dof_map.blocks, len(points))
        self._can_move: Array = ~np.asarray(dof_map.constrained.all(axis=1))
        is_own = kept & self._can_move  # these nodes take their own value on the coarse grid
        is_own[outside] = discretized.free.projectors(outside).any(axis=(1, 2))
        is_corner = is_own.copy()
        for block in dof_map.blocks:
            is_corner[block.cells[:, : block.tables.linear_shapes.shape[1]]] = True
        self.corners = np.flatnonzero(is_corner)
        self._corner_numbers = np.cumsum(is_corner, dtype=np.int32) - 1
        is_interpolated = self._can_move & ~is_own
        self._groups = [group.subset(is_interpolated[group.nodes]) for group in self._groups]

        own = np.flatnonzero(is_own)
        self._straight = self._to_matrix(own, own[:, None], np.ones((len(own), 1)))
        self._sizes = np.zeros(len(points))
        for group in self._groups:
            corners = group.corners()
            weights = group.block.tables.linear_shapes[group.local_nodes]
            self._straight += self._to_matrix(group.nodes, corners, weights)
            offsets = points[corners] - points[group.nodes, None]
            self._sizes[group.nodes] = np.abs(offsets).max(axis=(1, 2))
        self._is_curved = np.zeros(len(points), dtype=bool)

    def matrix(self, points: Array) -> sparse.csr_array:
        """Return the weights (nodes, corners) for a shape. Nodes that cannot move have none.

        An edge that has been curved once counts as curved from then on, so the pattern settles.
        """
        to_chords = self._straight @ points[self.corners] - points
        squares = np.einsum("ni,ni->n", to_chords, to_chords)
        self._is_curved |= squares > (_CURVED_EDGE_TOLERANCE * self._sizes) ** 2
        matrix = self._straight
        for group in self._groups:
            curved = group.subset(self._is_curved[group.nodes])
            if len(curved.nodes) == 0:
                continue
            corners = curved.corners()
            derivatives = group.block.tables.linear_derivatives[curved.local_nodes]
            jacobians = (points[corners] - points[curved.nodes, None]).mT @ derivatives
            correction = derivatives @ np.linalg.solve(jacobians, to_chords[curved.nodes, :, None])
            matrix = matrix - self._to_matrix(curved.nodes, corners, correction[..., 0])
        return matrix

    def _to_matrix(self, nodes: Array, corners: Array, weights: Array) -> sparse.csr_array:
        """Return the matrix that has some weights of corners in the rows of increasing nodes."""
        is_kept = np.abs(weights) > _NEGLIGIBLE_WEIGHT
        row_starts = np.zeros(len(self._can_move) + 1, dtype=np.int32)
        row_starts[nodes + 1] = is_kept.sum(axis=1)
        np.cumsum(row_starts, out=row_starts)
        entries = weights[is_kept], self._corner_numbers[corners[is_kept]], row_starts
        matrix = sparse.csr_array(entries, (len(self._can_move), len(self.corners)))
        matrix.sum_duplicates()  # a collapsed element has a corner twice
        return matrix


def _assign_nodes(blocks: list[ElementBlock], node_count: int) -> tuple[list[_NodesOfBlock], Array]:
    """Give each node to one element that it is in. Also return the nodes that are in none."""
    is_done = np.zeros(node_count, dtype=bool)
    groups = []
    for block in blocks:
        uses = np.full(node_count, -1)
        uses[block.cells.ravel()] = np.arange(block.cells.size)
        nodes = np.flatnonzero((uses >= 0) & ~is_done)
        is_done[nodes] = True
        groups.append(_NodesOfBlock(block, nodes, *np.divmod(uses[nodes], block.cells.shape[1])))
    return groups, np.flatnonzero(~is_done)
