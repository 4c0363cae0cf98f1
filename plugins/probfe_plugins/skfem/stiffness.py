"""Assemble the stiffness matrix, with its supports and constraints."""

import functools

import numpy as np
from scipy import sparse

from probfe.toolkit import Array
from probfe_plugins.skfem import threads
from probfe_plugins.skfem.block_matrix import BlockMatrix
from probfe_plugins.skfem.discretized_problem import DiscretizedProblem
from probfe_plugins.skfem.dof_map import DofMap
from probfe_plugins.skfem.free_directions import FreeDirections


class StiffnessMatrix(BlockMatrix):
    """The matrix on a `DofMap`'s sparsity pattern, with the constrained DOFs decoupled."""

    def __init__(self, dof_map: DofMap) -> None:
        super().__init__(dof_map.row_starts, dof_map.columns, dof_map.subdomains)
        self.dof_map = dof_map
        #: This number rises with each assembly.
        self.version = 0
        self._assembled_for: DiscretizedProblem | None = None

    def assemble(self, discretized: DiscretizedProblem) -> bool:
        """Assemble the matrix of a problem, and return whether that changed it.

        Nothing is done if only the loads, or a factor common to all moduli, have changed.
        """
        if self._assembled_for is not None and discretized.has_same_matrix(self._assembled_for):
            return False
        dof_map = self.dof_map
        self._assembled_for = None  # in case the assembly is interrupted
        self.version += 1
        self.blocks[:] = 0
        for block in dof_map.blocks:
            add_elements = functools.partial(
                discretized.integrals.add_stiffness, block, matrix_blocks=self.blocks
            )
            threads.parallel_map(add_elements, block.subdomain_rows)
            add_elements(block.separator_rows)
        if discretized.constraints is not None:
            discretized.constraints.add_to_matrix(self.blocks)
        discretized.free.constrain_sliding(self.blocks)
        self.prepare_smoother(dof_map.constrained)
        self._assembled_for = discretized
        return True

    def set_smoother_springs(self, springs: Array, directions: FreeDirections) -> None:
        """Give the smoother a spring (3 x 3) at each contact pair. The matrix is unchanged."""
        dof_map = self.dof_map
        nodes = dof_map.contact_nodes
        free = directions.projectors(nodes)
        positions, inverse = np.unique(dof_map.contact_positions, return_inverse=True)
        first_blocks, coupling_blocks, second_blocks = inverse.reshape(-1, 3).T
        blocks = self.blocks[positions]

        def add(targets: Array, sign: int, free_rows: Array, free_columns: Array) -> None:
            entries = sign * free_rows @ springs @ free_columns
            np.add.at(blocks, targets, entries.reshape(-1, 9))

        # The coupling block is stored in the row of the node with the lower number.
        pairs = np.arange(len(nodes))
        lower = np.argmin(nodes, axis=1)
        add(first_blocks, 1, free[:, 0], free[:, 0])
        add(coupling_blocks, -1, free[pairs, lower], free[pairs, 1 - lower])
        add(second_blocks, 1, free[:, 1], free[:, 1])
        self._smoother_blocks[positions] = blocks

        diagonals = self._smoother_blocks[dof_map.row_starts[nodes]].astype(float).reshape(-1, 3, 3)
        self._diagonal_inverses[nodes.ravel()] = np.linalg.inv(diagonals).reshape(-1, 9)


def spring_matrix(dof_map: DofMap, springs: Array) -> sparse.csr_array:
    """Assemble a spring (3 x 3) at each contact pair into a matrix on the free DOFs."""
    free = ~dof_map.constrained[dof_map.contact_nodes]
    dofs = 3 * dof_map.contact_nodes[:, :, None].astype(np.int64) + np.arange(3)
    signs = free * np.array([-1.0, 1.0])[:, None]
    values = signs[..., None, None] * springs[:, None, :, None] * signs[:, None, None]
    rows, columns = np.broadcast_arrays(dofs[..., None, None], dofs[:, None, None])
    size = dof_map.constrained.size
    return sparse.csr_array((values.ravel(), (rows.ravel(), columns.ravel())), (size, size))
