"""The coarse-grid correction of the two-grid preconditioner.

The coarse grid is the same mesh with its corner nodes only. The prolongation P interpolates from
the corners to all nodes, and the coarse matrix is the Galerkin product P^T K P. With constraints,
K is the matrix of the unknowns, and P interpolates to those only.

A badly shaped element keeps its mid-side nodes on the coarse grid too. It is far stiffer than its
neighbours in a few modes. Smoothing moves one node at a time, which those modes resist, and a
linear field cannot avoid them, so that a coarse grid of corners alone would lock.
"""

import functools

import numpy as np
from scipy import sparse

from probfe.toolkit import Array
from probfe_plugins.skfem import gauss_seidel, work
from probfe_plugins.skfem.block_matrix import BlockMatrix
from probfe_plugins.skfem.cholesky import upper_blocks
from probfe_plugins.skfem.discretized_problem import DiscretizedProblem
from probfe_plugins.skfem.element_shapes import nodes_of_bad_elements
from probfe_plugins.skfem.multigrid import CoarseSolver, rigid_body_modes
from probfe_plugins.skfem.prolongation import Prolongation
from probfe_plugins.skfem.stiffness import StiffnessMatrix

# A heuristic: at constraints, a corner gets a spring of this share of its stiffness. It keeps the
# coarse matrix regular where a corner moves no unknown, or a body is held by long equations alone.
_WEAK_SPRING = 1e-9

#: The row starts, the columns and the entries of a sparse matrix.
_Rows = tuple[Array, Array, Array]


class CoarseGridCorrection:
    """A solver for the smooth part of an error, which Gauss-Seidel smoothing barely reduces.

    With contact, `factorise_with_springs` must be called before it is used. `kept` flags the nodes
    that stay on the coarse grid, by default those of the badly shaped elements.
    """

    def __init__(
        self, discretized: DiscretizedProblem, stiffness: StiffnessMatrix, kept: Array | None = None
    ) -> None:
        dof_map = discretized.dof_map
        if kept is None:
            kept = nodes_of_bad_elements(discretized)
        self._interpolation = Prolongation(discretized, kept)
        corners = self._interpolation.corners
        self._kept = kept[corners]
        self._fine_blocks = len(stiffness.blocks)
        self._coarse_constrained = np.flatnonzero(dof_map.held[corners])
        self._fine_constrained = np.flatnonzero(dof_map.constrained)
        self._coarse_sliding = np.flatnonzero(np.isin(corners, dof_map.sliding))
        self._has_sliding = len(dof_map.sliding) > 0
        self._points: Array | None = None
        self._reach: sparse.csr_array | None = None
        self.update(discretized, stiffness)

    def update(self, discretized: DiscretizedProblem, stiffness: StiffnessMatrix) -> None:
        """Set the correction up for another matrix on the same `DofMap`, which is quicker."""
        if self._points is None or not np.array_equal(self._points, discretized.points):
            self._set_shape(discretized, stiffness)
        dof_map = discretized.dof_map
        corners = self._interpolation.corners
        self._free = discretized.free
        self._corner_projectors = discretized.not_held.projectors(corners)
        self._modes = functools.partial(_free_modes, discretized, corners, self._corner_projectors)

        # The fine matrix has a stiffness in the held directions, but only in its diagonal blocks.
        diagonal = stiffness.blocks[dof_map.row_starts[:-1]].reshape(-1, 3, 3)
        held = np.union1d(self._fine_constrained // 3, dof_map.sliding)
        projectors = self._free.projectors(held)
        diagonal[held] = projectors @ diagonal[held] @ projectors
        blocks = self._galerkin_product(
            (dof_map.row_starts, dof_map.columns, stiffness.blocks), diagonal.reshape(-1, 9)
        )
        self._add_supports(blocks, discretized)
        if dof_map.has_contact:
            self._blocks_without_springs = blocks
        else:
            self._factorise(blocks)

    def factorise_with_springs(self, springs: sparse.csr_array) -> None:
        """Factorise the coarse matrix plus that of the contact springs, after each change."""
        row_starts, columns, blocks = upper_blocks(springs)
        rows = np.repeat(np.arange(len(row_starts) - 1), np.diff(row_starts))
        projected = self._free.projectors(rows) @ blocks.reshape(-1, 3, 3)
        blocks = (projected @ self._free.projectors(columns)).reshape(-1, 9)
        diagonal = np.zeros((len(row_starts) - 1, 9))
        diagonal[rows[rows == columns]] = blocks[rows == columns]
        matrix = row_starts.astype(np.uint32), columns.astype(np.uint32), blocks
        self._factorise(self._blocks_without_springs + self._galerkin_product(matrix, diagonal))

    def _factorise(self, blocks: Array) -> None:
        self._matrix.blocks = blocks
        self._solver.update(self._matrix, self._modes)

    @property
    def apply_work(self) -> float:
        """The work of one correction."""
        return self._solver.apply_work

    @property
    def update_work(self) -> float:
        """The work of `update`."""
        return work.GALERKIN_PER_BLOCK * self._fine_blocks + self._solver.update_work

    def _set_shape(self, discretized: DiscretizedProblem, stiffness: StiffnessMatrix) -> None:
        """Find the prolongation, and widen the coarse matrix's pattern if that needs it."""
        prolongation = self._interpolation.matrix(discretized.points)
        self._prolongation = _rows_of(prolongation)
        self._restriction = _rows_of(prolongation.T.tocsr())
        reach = prolongation != 0
        if self._reach is None or (reach > self._reach).nnz:
            reach = reach if self._reach is None else reach + self._reach
            self._set_pattern(_coarse_graph(reach, stiffness))
            self._reach = reach
        self._points = discretized.points

    def _set_pattern(self, graph: sparse.csr_array) -> None:
        upper = sparse.triu(graph, format="csr")
        upper.sort_indices()
        self._matrix = BlockMatrix(upper.indptr, upper.indices)
        numbers = sparse.csr_array((np.arange(1, upper.nnz + 1), upper.indices, upper.indptr))
        starts, neighbours, positions = _rows_of(sparse.csr_array(numbers.maximum(numbers.T)))
        self._neighbours = starts, neighbours, (positions - 1).astype(np.uint32)

        is_held = np.zeros(graph.shape[0], dtype=bool)
        is_held[self._coarse_constrained // 3] = is_held[self._coarse_sliding] = True
        rows = self._matrix.block_rows()
        indices = np.flatnonzero(is_held[rows] | is_held[upper.indices])
        self._held_blocks = indices, rows[indices], upper.indices[indices]
        self._solver = CoarseSolver(self._matrix, self._kept, self._fine_blocks)

    def _galerkin_product(self, matrix: _Rows, diagonal: Array) -> Array:
        """Return the blocks of P^T K P, with zero in the directions in which corners are held."""
        blocks = np.zeros(self._matrix.blocks.shape)
        gauss_seidel.add_galerkin_product(
            matrix, diagonal, self._prolongation, self._restriction, self._neighbours, blocks
        )
        indices, rows, columns = self._held_blocks
        projected = self._corner_projectors[rows] @ blocks[indices].reshape(-1, 3, 3)
        blocks[indices] = (projected @ self._corner_projectors[columns]).reshape(-1, 9)
        return blocks

    def _add_supports(self, blocks: Array, discretized: DiscretizedProblem) -> None:
        """Give the held directions a stiffness of the usual size, and add the weak springs."""
        diagonal = self._matrix.row_starts[:-1]
        stiffnesses = blocks[diagonal, ::4].mean(axis=1)
        stiffnesses[stiffnesses <= 0] = stiffnesses.mean() or 1.0
        shares = np.eye(3) - self._corner_projectors
        if (constraints := discretized.constraints) is not None:
            needs_spring = constraints.links.eliminated[discretized.dof_map.order].sum(axis=1) > 0
            needs_spring[constraints.long_dofs // 3] = True
            assert self._reach is not None
            near = self._reach.T @ needs_spring | needs_spring[self._interpolation.corners]
            shares[near] += _WEAK_SPRING * np.eye(3)
        blocks[diagonal] += stiffnesses[:, None] * shares.reshape(-1, 9)

    def __call__(self, residual: Array) -> Array:
        """Return the correction for a residual. Both are zero at constrained DOFs."""
        if self._has_sliding:
            residual = self._free.project(residual)
        coarse = self._project_coarse(gauss_seidel.interpolate(*self._restriction, residual))
        coarse = self._project_coarse(self._solver(coarse))
        correction = gauss_seidel.interpolate(*self._prolongation, coarse)
        correction.reshape(-1)[self._fine_constrained] = 0
        self._free.project_sliding(correction)
        return correction

    def _project_coarse(self, field: Array) -> Array:
        """Remove the held components of a field on the corners in place, and return it."""
        field.reshape(-1)[self._coarse_constrained] = 0
        if self._has_sliding:
            sliding = self._coarse_sliding
            projectors = self._corner_projectors[sliding]
            field[sliding] = np.einsum("nij,nj->ni", projectors, field[sliding])
        return field


def _free_modes(discretized: DiscretizedProblem, corners: Array, projectors: Array) -> Array:
    return projectors @ rigid_body_modes(discretized, corners)


def _rows_of(matrix: sparse.csr_array) -> _Rows:
    return matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data


def _coarse_graph(reach: sparse.csr_array, fine: BlockMatrix) -> sparse.csr_array:
    """Return which corners are neighbours, from the corners that move each node."""
    pattern = fine.columns.view(np.int32), fine.row_starts.view(np.int32)
    upper = sparse.csr_array((np.ones(len(fine.columns), bool), *pattern))
    graph = reach.T.tocsr() @ (upper @ reach)
    return sparse.csr_array(graph + graph.T + sparse.eye_array(graph.shape[0], dtype=bool))
