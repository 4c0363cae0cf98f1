"""Define the solution that a backend returns, and the quantities that are derived from it."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from os import PathLike

import meshio
import numpy as np

from probfe.core.typing import Array
from probfe.core.units import millimetres
from probfe.fe.contact import ContactPairs, ContactState
from probfe.fe.internal_forces import internal_forces
from probfe.fe.io import mesh_writer
from probfe.fe.mesh import sets
from probfe.fe.mesh.cells import cell_blocks
from probfe.fe.nodal_recovery import most_severe_at_nodes
from probfe.fe.problem import Problem
from probfe.fe.region import Region, sample_region
from probfe.fe.singularities import describe_singularity
from probfe.fe.strain import strain_field, strain_measure
from probfe.fe.stress import (
    LENGTH_UNIT,
    SYMMETRY,
    StressField,
    principal_stresses,
    stress_measure,
    von_mises,
)

_LOGGER = logging.getLogger(__name__)

# A heuristic: two contact nodes whose held directions are within about six degrees are held alike.
_MIN_FREE_SHARE = 0.01


@dataclass(frozen=True, eq=False)
class Solution:
    """The displacement and the stress that solve a problem.

    Attributes
    ----------
    problem : Problem
        The problem that was solved.
    displacement : ndarray, shape (nodes, 3)
        The displacement of each node. That of a constraint's rotation node is a rotation.
    stress : StressField
        The stress, which can be taken at nodes or at any point.

    Examples
    --------
    >>> from probfe import fe
    >>> from probfe.testing import mapped_cube
    >>> mesh = mapped_cube((2, 1, 1), lambda r, s, t: (100 * r, 2 * s, 5 * t))
    >>> pull = fe.Force("r1", (50, 0, 0))
    >>> problem = fe.Problem(mesh, fe.Material(1000, 0), [fe.Support("r0")], [pull])
    >>> solution = fe.load_backend("skfem").solve(problem)
    >>> print(f"{solution.nodal('von-mises').max():.2f} {solution.reaction('r0')[0]:.2f}")
    5.00 -50.00
    """

    problem: Problem
    displacement: Array
    stress: StressField

    def __post_init__(self) -> None:
        self.stress.length_unit = self.problem.length_unit
        self.stress.symmetry = self.problem.symmetry

    @property
    def mesh(self) -> meshio.Mesh:
        """The problem's mesh, undeformed."""
        return self.problem.mesh

    def mean_displacement(self, on: str) -> Array:
        """Average the displacement over a set.

        Parameters
        ----------
        on : str
            The name of the set.

        Returns
        -------
        ndarray, shape (3,)
            The mean by area over the set's faces or, if it has none, the mean over its nodes.
        """
        nodes, weights = sets.averaging_weights(self.mesh, self.problem._topology, on)
        return weights @ self.displacement[nodes]

    def reaction(self, on: str) -> Array:
        """Sum the reaction forces on a set.

        Parameters
        ----------
        on : str
            The name of the set.

        Returns
        -------
        ndarray, shape (3,)
            The total force with which the supports act on the set's nodes. It includes that of
            any other support at those nodes, and what a held node bears through constraints. On
            a rotation node it is a moment, which is left out if the set has other nodes too.
        """
        nodes = np.unique(sets.nodes_in(self.mesh, on))
        is_rotation = np.isin(nodes, self.problem.elimination.rotation_nodes)
        if not is_rotation.all():
            nodes = nodes[~is_rotation]
        return self._reactions[nodes].sum(axis=0)

    def region(self, within: str | None = None, surface: str | None = None) -> Region:
        """Sample the stress at the integration points of a volume or a surface.

        Parameters
        ----------
        within : str, optional
            The cell set whose elements count. By default, all do.
        surface : str, optional
            A set. If it is given, the region is made of those elements' faces whose nodes are
            all in it. Otherwise the region is their volume.

        Returns
        -------
        Region
            The stress and the volume or area of each point.

        Raises
        ------
        InputError
            If a set is unknown, or the region is empty.
        """
        return sample_region(self.stress, within, surface)

    def nodal(self, stress: str = "von-mises", within: str | None = None) -> Array:
        """Compute one measure of stress at each node.

        Stress jumps between materials, so it is averaged over each material's elements apart. A
        node between materials takes the most severe of their values: the lowest for
        "min-principal", the largest in magnitude for a component, and otherwise the highest.

        Parameters
        ----------
        stress : str, default "von-mises"
            "von-mises", "tresca", "max-principal", "min-principal", or one of the components
            "xx", "yy", "zz", "xy", "yz" and "xz".
        within : str, optional
            The cell set whose elements count. By default, all do.

        Returns
        -------
        ndarray, shape (nodes,)
            The measure, with NaN at a node that has no element that counts.

        Raises
        ------
        InputError
            If the measure or the set is unknown.
        """
        return self._recover(self.stress, stress, stress_measure(stress), within)

    @cached_property
    def strain(self) -> StressField:
        """The elastic strain, as a field with the same methods and order of components as `stress`.

        Its shears are those of the tensor, which are half of the engineering shear strains.
        """
        return strain_field(self.stress, self.problem.element_materials)

    def nodal_strain(self, strain: str = "max-principal", within: str | None = None) -> Array:
        """Compute one measure of strain at each node, averaged as `nodal` averages a stress.

        Parameters
        ----------
        strain : str, default "max-principal"
            "max-principal" or "min-principal"; "tresca", their difference, which is the largest
            engineering shear strain; "von-mises", the root of 2/3 e:e for the deviator e; or one
            of the tensor's components "xx", "yy", "zz", "xy", "yz" and "xz".
        within : str, optional
            The cell set whose elements count. By default, all do.

        Returns
        -------
        ndarray, shape (nodes,)
            The measure, with NaN at a node that has no element that counts.

        Raises
        ------
        InputError
            If the measure or the set is unknown.
        """
        return self._recover(self.strain, strain, strain_measure(strain), within)

    def _nodal_at(self, nodes: Array, name: str, within: str | None, is_strain: bool) -> Array:
        """Return `nodal` or `nodal_strain` at some nodes, for the cost of their elements alone."""
        if is_strain:
            return self._recover(self.strain, name, strain_measure(name), within, nodes)[nodes]
        return self._recover(self.stress, name, stress_measure(name), within, nodes)[nodes]

    def _recover(
        self,
        field: StressField,
        name: str,
        measure: Callable[[Array], Array],
        within: str | None,
        nodes: Array | None = None,
    ) -> Array:
        """Return the measure `name` of a field at each node, from its most severe material.

        If `nodes` are given, only they are sure to have a value. The others may have NaN.
        """
        materials = self.problem.materials
        if not isinstance(materials, Mapping) or len(materials) <= 1:
            tensors = field.at_nodes(nodes, within)
            has_value = ~np.isnan(tensors[:, 0])
            if nodes is None and has_value.all():
                return np.ascontiguousarray(measure(tensors))
            nodal = np.full(len(self.displacement), np.nan)
            nodal[has_value if nodes is None else nodes[has_value]] = measure(tensors[has_value])
            return nodal
        labels = self._material_of_element
        if within is not None:
            counted = sets.elements_in(self.mesh, within)
            labels = np.full_like(labels, -1)
            labels[counted] = self._material_of_element[counted]
        return most_severe_at_nodes(field, labels, name, measure, nodes)

    @cached_property
    def _material_of_element(self) -> Array:
        """The position of each element's set among the problem's materials, or -1."""
        assert isinstance(self.problem.materials, Mapping)
        labels = np.full(self.problem._topology.element_count, -1)
        for index, name in enumerate(self.problem.materials):
            labels[sets.elements_in(self.mesh, name)] = index
        return labels

    def singularity(self, node: int) -> str | None:
        """Say whether a peak of stress at a node is an artefact of the model or the mesh.

        Parameters
        ----------
        node : int
            The index of the node.

        Returns
        -------
        str or None
            The cause and its remedy, if the node is within one element of a point load, a support
            on points or a line, a sharp inner corner or the edge of a support, or if it is in a
            sliver of a tetrahedron. Otherwise None. A uniform stress is never singular.
        """
        return describe_singularity(self.problem, node, stress=self.stress)

    @cached_property
    def contacts(self) -> list[ContactState]:
        """The opening, slip and force of each of the problem's `interfaces`."""
        return [self._contact_state(pairs) for pairs in self.problem.contact_pairs]

    def _contact_state(self, pairs: ContactPairs) -> ContactState:
        first, second = pairs.nodes.T
        relative = self.displacement[second] - self.displacement[first]
        separation = (relative * pairs.normals).sum(axis=1)
        return ContactState(
            nodes=pairs.nodes,
            normals=pairs.normals,
            opening=separation + pairs.contact.clearance,
            slip=relative - separation[:, None] * pairs.normals,
            force=self._contact_forces(first, second),
        )

    def _contact_forces(self, first: Array, second: Array) -> Array:
        """Return the force on the second node of each pair.

        Where that node is held, its constraint force includes its support's. That part is found
        from the first node's equilibrium instead, as far as the first node is free.
        """
        restraints = self.problem.restraints
        held = restraints._held_projectors(second)
        first_free = np.eye(3) - restraints._held_projectors(first)
        forces = self._constraint_forces[..., None]
        known = forces[second] - held @ forces[second]
        shares, directions = np.linalg.eigh(held @ first_free @ held)
        inverses = (shares > _MIN_FREE_SHARE) / np.maximum(shares, _MIN_FREE_SHARE)
        pseudo_inverse = (directions * inverses[:, None]) @ directions.mT
        return (known - pseudo_inverse @ first_free @ (forces[first] + known))[..., 0]

    @cached_property
    def _reactions(self) -> Array:
        """The force of the supports on each node."""
        forces = self._constraint_forces.copy()
        for state in self.contacts:
            forces[state.nodes[:, 0]] += state.force
            forces[state.nodes[:, 1]] -= state.force
        restraints = self.problem.restraints
        return restraints.to_global(np.where(restraints.held, restraints.to_local(forces), 0.0))

    @cached_property
    def _constraint_forces(self) -> Array:
        """The internal forces less the loads. They are valid at held and contact nodes only.

        The forces on the dependent DOFs of constraints are moved to the DOFs that those follow.
        """
        problem = self.problem
        is_constrained = problem.restraints.held.sum(axis=1) > 0
        for pairs in problem.contact_pairs:
            is_constrained[pairs.nodes] = True
        is_constrained[problem.elimination.nodes] = True
        forces = internal_forces(problem, self.displacement, self.stress, is_constrained)
        forces = forces - problem.nodal_forces
        if not problem.constraints:
            return forces
        restraints = problem.restraints
        return restraints.to_global(problem.elimination.condense(restraints.to_local(forces)))

    def write(self, path: str | PathLike[str]) -> None:
        """Save the mesh with the displacement and the stress at its nodes.

        The point data are `displacement`, `stress`, `von_mises` and `max_principal`. The stress is
        averaged over all the elements at a node, whatever their materials. A constraint's rotation
        node is given no displacement.

        Parameters
        ----------
        path : str or path-like
            The file, whose suffix selects the format. A .vtu file opens in ParaView.
        """
        _LOGGER.info("Writing the solution to %s.", path)
        stress = np.nan_to_num(self.stress.at_nodes())
        displacement = self.displacement.copy()
        displacement[self.problem.elimination.rotation_nodes] = 0
        fields = {
            "displacement": displacement,
            "stress": stress,
            "von_mises": von_mises(stress),
            "max_principal": np.ascontiguousarray(principal_stresses(stress)[:, 0]),
        }
        mesh = meshio.Mesh(self.problem.points, cell_blocks(self.problem.solids), fields)
        if self.problem.length_unit is not None:
            unit = millimetres(self.problem.length_unit)
            mesh.point_data[LENGTH_UNIT] = np.full(len(mesh.points), unit)
        symmetry = float(self.problem.symmetry)
        if symmetry != 1:
            mesh.cell_data[SYMMETRY] = [np.full(len(block), symmetry) for block in mesh.cells]
        mesh_writer.write(mesh, path)
