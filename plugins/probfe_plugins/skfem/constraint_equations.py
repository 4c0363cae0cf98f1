"""The equations that a reduced solution must satisfy at the nodes of constraints.

The displacement must satisfy the constraints, and the forces with which those hold the nodes must
do no work in any displacement that does. Every snapshot meets both conditions for its own shape,
so these rows are needed only once the constrained nodes have moved. They also stand in for
`SlidingEquations` at the constrained nodes that slide.
"""

import numpy as np
from scipy import sparse

from probfe.toolkit import Array
from probfe_plugins.skfem.basis_vectors import BasisVectors
from probfe_plugins.skfem.constraint_links import ConstraintLinks
from probfe_plugins.skfem.discretized_problem import DiscretizedProblem
from probfe_plugins.skfem.linear_constraints import LinearConstraints
from probfe_plugins.skfem.random_projection import count_sketch
from probfe_plugins.skfem.sliding_equations import row_weights


class ConstraintEquations:
    """The rows of the reduced equations at constrained nodes, compressed by random projection.

    Attributes
    ----------
    nodes : ndarray
        The nodes that have been in a constraint so far, in increasing order.
    """

    def __init__(
        self,
        nominal: DiscretizedProblem,
        nodes: Array,
        sample_count: int,
        generator: np.random.Generator,
    ) -> None:
        constraints = _constraints_of(nominal)
        self.nodes = nodes
        self._sample_count = sample_count
        self._generator = generator
        self._dofs = (3 * self.nodes[:, None] + np.arange(3)).ravel()
        self._in_solid = constraints.links.in_solid[nominal.dof_map.order[self.nodes]]
        #: The constraints of all the snapshots, for as long as those are the same.
        self._common: ConstraintLinks | None = constraints.links
        is_sliding = np.isin(self.nodes, nominal.dof_map.sliding)
        if is_sliding.any():
            self._common = None

        of_displacements = np.zeros((len(self.nodes), 3))
        of_forces = np.zeros((len(self.nodes), 3))
        weights = row_weights(nominal, self.nodes[self._in_solid], sample_count)
        of_displacements[self._in_solid], of_forces[self._in_solid] = np.array(weights)[..., None]
        # A reference point that slides may move all the other nodes.
        sliding_outside = is_sliding & ~self._in_solid
        lengths = constraints.links.lengths[nominal.dof_map.order[self.nodes[sliding_outside]]]
        of_displacements[sliding_outside] = np.linalg.norm(weights[0]) * lengths[:, None]
        # A node in no solid sums the forces of its followers, and so their errors.
        followers = constraints.followers[self._dofs][:, self._dofs]
        variances = _inverse(of_forces.ravel()) ** 2 @ (followers * followers)
        of_forces[~self._in_solid] = _inverse(np.sqrt(variances)).reshape(-1, 3)[~self._in_solid]
        sketch = sparse.kron(count_sketch(len(self.nodes), generator), np.eye(3), format="csr")
        self._of_displacements = sketch @ sparse.diags_array(of_displacements.ravel())
        self._of_forces = sketch @ sparse.diags_array(of_forces.ravel())

        #: At the nodes, as (nodes, 3, count): the basis vectors, and the snapshots' reactions
        #: together with the forces of their constraints.
        self._vectors = np.empty((len(self.nodes), 3, 0))
        self._forces = np.empty((len(self.nodes), 3, 0))

    def new_nodes(self, discretized: DiscretizedProblem) -> Array:
        """Return the nodes of a problem's constraints that have no rows yet."""
        nodes = _constraints_of(discretized).nodes
        return nodes[~np.isin(nodes, self.nodes, kind="table")]

    def extended(
        self, discretized: DiscretizedProblem, vectors: BasisVectors
    ) -> "ConstraintEquations":
        """Return equations that cover a problem's `new_nodes`, for the present basis vectors.

        A tied node that moves on to another face brings that face's nodes in. No constraint acted
        on those in the snapshots.
        """
        new_nodes = self.new_nodes(discretized)
        if len(new_nodes) == 0:
            return self
        nodes = np.union1d(self.nodes, new_nodes)
        extended = ConstraintEquations(discretized, nodes, self._sample_count, self._generator)
        extended._common = None
        extended._vectors = vectors.entries(extended._dofs.reshape(-1, 3))
        extended._forces = np.zeros(extended._vectors.shape)
        extended._forces[np.searchsorted(nodes, self.nodes)] = self._forces
        return extended

    def are_met(self, discretized: DiscretizedProblem) -> bool:
        """Return whether every snapshot satisfies a problem's equations."""
        return _constraints_of(discretized).links is self._common

    def add(self, discretized: DiscretizedProblem, displacement: Array, vector: Array) -> None:
        """Record a snapshot's displacement, and the basis vector that it has added."""
        if not self.are_met(discretized):
            self._common = None
        forces = discretized.internal_forces(displacement) - discretized.loads
        self._vectors = np.dstack([self._vectors, vector[self.nodes]])
        self._forces = np.dstack([self._forces, forces[self.nodes]])

    def force_rows(self, discretized: DiscretizedProblem) -> Array:
        """Return the work of the snapshots' forces in a problem's unknowns, and a zero column."""
        constraints = _constraints_of(discretized)
        forces = self._flatten(self._forces)
        forces = forces + constraints.followers[self._dofs][:, self._dofs].T @ forces
        free = discretized.free.projectors(self.nodes)
        forces = self._flatten(free @ forces.reshape(self._forces.shape))
        long = np.searchsorted(self._dofs, constraints.long_dofs)
        forces[long] -= constraints.long_components(forces[long])
        return np.pad(self._of_forces @ forces, ((0, 0), (0, 1)))

    def support_rows(self, discretized: DiscretizedProblem) -> Array:
        """Return what the basis vectors miss a problem's constraints by, and the wanted values."""
        constraints = _constraints_of(discretized)
        vectors = self._flatten(self._vectors)
        not_free = self._vectors - discretized.free.projectors(self.nodes) @ self._vectors
        misses = (
            self._flatten(not_free) - constraints.followers[self._dofs][:, self._dofs] @ vectors
        )
        long = np.searchsorted(self._dofs, constraints.long_dofs)
        misses[long] += constraints.long_violations(vectors[long])
        wanted = discretized.held_values[self.nodes].ravel()
        return self._of_displacements @ np.column_stack([misses, wanted])

    def update_reference_points(self, discretized: DiscretizedProblem, displacement: Array) -> None:
        """Make the dependent nodes that are in no solid follow a displacement, in place."""
        nodes = self.nodes[~self._in_solid]
        dofs = (3 * nodes[:, None] + np.arange(3)).ravel()
        following = _constraints_of(discretized).followers[dofs] @ displacement.ravel()
        free = (discretized.free.projectors(nodes) @ displacement[nodes, :, None])[..., 0]
        displacement[nodes] = free + discretized.held_values[nodes] + following.reshape(-1, 3)

    def _flatten(self, fields: Array) -> Array:
        return fields.reshape(len(self._dofs), -1)


def _constraints_of(discretized: DiscretizedProblem) -> LinearConstraints:
    assert discretized.constraints is not None  # problems that share a `DofMap` all have them
    return discretized.constraints


def _inverse(values: Array) -> Array:
    """Return the reciprocals, and zero for zero."""
    return np.divide(1, values, out=np.zeros(values.shape), where=values > 0)
