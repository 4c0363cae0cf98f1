"""Hold one problem's shape, materials and loads as arrays in the solver's numbering."""

import weakref

import numpy as np

from probfe import InputError
from probfe.fe import Problem, Solution
from probfe.toolkit import Array
from probfe_plugins.skfem.constraint_links import constraint_links
from probfe_plugins.skfem.dof_map import DofMap
from probfe_plugins.skfem.formulations import element_integrals
from probfe_plugins.skfem.free_directions import FreeDirections
from probfe_plugins.skfem.linear_constraints import LinearConstraints


class _Shape:
    """Coordinates in the solver's numbering, which successive problems of one shape share."""

    def __init__(self, dof_map: DofMap, mesh_points: Array) -> None:
        self.mesh_points = mesh_points.copy()  # the caller may use its array again
        self.points = np.take(mesh_points, dof_map.order, axis=0)
        #: Whether no element is inverted or flat, as far as that has been checked.
        self.is_valid = False


_latest_shapes: "weakref.WeakKeyDictionary[DofMap, _Shape]" = weakref.WeakKeyDictionary()


def _shape_of(dof_map: DofMap, problem: Problem) -> _Shape:
    shape = _latest_shapes.get(dof_map)
    if shape is None or not np.array_equal(shape.mesh_points, problem.points):
        shape = _latest_shapes[dof_map] = _Shape(dof_map, problem.points)
    return shape


def _renumber(dof_map: DofMap, vectors: Array) -> Array:
    """Return a field (nodes, 3) in the solver's numbering. It is usually zero at most nodes."""
    entries = np.flatnonzero(vectors.ravel() != 0)
    if len(entries) > len(vectors):
        return np.take(vectors, dof_map.order, axis=0)
    nodes, axes = np.divmod(entries, 3)
    renumbered = np.zeros(vectors.shape)
    renumbered[dof_map.inverse_order[nodes], axes] = vectors[nodes, axes]
    return renumbered


class DiscretizedProblem:
    """A problem in the numbering of a `DofMap`.

    Moduli and forces are divided by the reference modulus, so that a factor common to all moduli
    does not change the stiffness matrix. The `known` constraints of an earlier problem on the same
    map are used again if they are the same.

    Attributes
    ----------
    points : ndarray
        The coordinates of the nodes.
    reference_modulus : float
        The largest Young's modulus.
    integrals : ElementIntegrals
        The elements with their materials.
    not_held : FreeDirections
        The directions in which no support holds the nodes.
    free : FreeDirections
        Those of them that no constraint eliminates either.
    constraints : LinearConstraints or None
        The constraints, if there are any.
    held_values : ndarray
        The prescribed displacements (nodes, 3), with zero at the other DOFs (degrees of freedom).
    prescribed : ndarray
        The same, with what the constraints make of them at other DOFs.
    loads : ndarray
        The nodal forces (nodes, 3), with those of thermal strain.
    forces : ndarray
        The forces on the free DOFs that those loads amount to.
    """

    def __init__(
        self, dof_map: DofMap, problem: Problem, known: LinearConstraints | None = None
    ) -> None:
        self.dof_map = dof_map
        self.problem = problem
        self._shape = _shape_of(dof_map, problem)
        self.points = self._shape.points
        self.integrals = element_integrals(dof_map, problem, self.points)
        self.reference_modulus = self.integrals.reference_modulus
        restraints = problem.restraints
        self.not_held = self.free = FreeDirections(dof_map, restraints)
        values = restraints.values
        if len(restraints.nodes):
            values = restraints.to_global(values)
        self.held_values = _renumber(dof_map, values)
        self.prescribed = self.held_values
        self.constraints: LinearConstraints | None = None
        if (links := constraint_links(problem)) is not None:
            self.free = FreeDirections(dof_map, restraints, links.eliminated)
            if known is None or known.links is not links:
                known = LinearConstraints(dof_map, links, self.free)
                _check_contact(dof_map, known)
            self.constraints = known
            self.prescribed = known.particular_solution(self.held_values)
        self.loads = _renumber(dof_map, problem.nodal_forces)
        self.loads /= self.reference_modulus
        self.integrals.add_thermal_forces(self.loads)
        self.forces = self.to_free(self.loads)

    def to_free(self, forces: Array) -> Array:
        """Return the forces on the free DOFs that some nodal forces amount to."""
        if self.constraints is None:
            return self.free.project(forces)
        return self.constraints.condense(forces)

    def to_unknowns(self, displacement: Array) -> Array:
        """Return the part of a displacement that the equations are solved for."""
        unknowns = self.free.project(displacement)
        if self.constraints is not None:
            self.constraints.project_long(unknowns)
        return unknowns

    def to_displacement(self, unknowns: Array) -> Array:
        """Return the whole displacement for a solution of the equations."""
        unknowns = self.to_unknowns(unknowns)
        if self.constraints is not None:
            unknowns = self.constraints.expand(unknowns)
        return unknowns + self.prescribed

    def has_same_matrix(self, other: "DiscretizedProblem") -> bool:
        """Return whether another problem has the same shape, free directions and scaled moduli."""
        return (
            self.constraints is other.constraints
            and self.integrals.has_same_stiffness(other.integrals)
            and np.array_equal(self.free.sliding_projectors, other.free.sliding_projectors)
        )

    def check_elements(self) -> None:
        """Raise `ModelError` if an element is inverted or flat."""
        if not self._shape.is_valid:
            self.integrals.check()
            self._shape.is_valid = True

    def right_hand_side(self) -> Array:
        """Return the forces on the free DOFs, including those from prescribed displacements."""
        if not self.prescribed.any():
            return self.forces
        return self.to_free(self.loads - self.internal_forces(self.prescribed))

    def internal_forces(self, displacement: Array) -> Array:
        """Return the scaled stiffness, without any constraint, times a displacement."""
        return self.integrals.internal_forces(displacement)

    def to_solution(self, displacement: Array) -> Solution:
        """Return the solution for a displacement. Stress is computed only when it is asked for."""
        in_mesh_order = np.take(displacement, self.dof_map.inverse_order, axis=0)
        return Solution(self.problem, in_mesh_order, self.integrals.stress_field(displacement))


def _check_contact(dof_map: DofMap, constraints: LinearConstraints) -> None:
    """Raise `InputError` for the constraints that cannot be solved together with contact."""
    if not dof_map.has_contact:
        return
    if constraints.links.eliminated[dof_map.order[dof_map.contact_nodes]].any():
        raise InputError(
            "Some nodes of a contact also follow a tie, a rigid body or an equation, which the "
            "built-in backend cannot solve. Keep those sets apart."
        )
    if constraints.has_long_equations:
        raise InputError(
            "The built-in backend cannot solve contact together with a large distributing coupling "
            "whose reference point is held or joined. Use a RigidBody in its place."
        )
