"""Define an elastic problem: a mesh with its materials, supports, loads and contacts.

Units are the user's own, and must be consistent. A set is named as in the mesh's `point_sets` or
`cell_sets`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property

import meshio
import numpy as np
from scipy import sparse

from probfe.core.errors import InputError
from probfe.core.typing import Array
from probfe.core.validation import check_integer
from probfe.fe import load_distribution, problem_checks
from probfe.fe.collapsed_input import without_collapsed_cells
from probfe.fe.constitutive import ElementMaterials
from probfe.fe.constraints import Constraint, Elimination
from probfe.fe.constraints.system import ConstraintSystem
from probfe.fe.contact import Contact, ContactPairs, pair_nodes
from probfe.fe.formulations import FULL, formulation_by_element
from probfe.fe.hourglass import check_hourglass_modes
from probfe.fe.loads import (
    BodyLoad,
    Force,
    Load,
    LocalLoad,
    Moment,
    NodalForces,
    Pressure,
    Traction,
    VaryingPressure,
)
from probfe.fe.materials import AnyMaterial, Material, Temperature
from probfe.fe.mesh import sets
from probfe.fe.mesh.topology import Topology, topology_of
from probfe.fe.supports import CombinedSupports, Restraints, Support, combine_supports, node_number

__all__ = ["Force", "Material", "Pressure", "Problem", "Support", "Traction"]

#: The key under which a mesh's `info` may have the unit in which its model labels stresses.
STRESS_UNIT = "stress unit"


@dataclass(frozen=True, eq=False)
class Problem:
    """A static, linear elastic problem, with or without contact, for a backend to solve.

    Solid elements are numbered from 0, in the order of the mesh's cell blocks. The properties and
    methods give the problem in the form that a backend needs. They raise `InputError` for an
    unknown set, or for materials, supports or constraints that contradict each other.

    Parameters
    ----------
    mesh : meshio.Mesh
        Tetrahedra, pyramids, wedges or hexahedra, with named sets. Linear and quadratic elements
        must not share nodes. A brick with repeated nodes becomes the solid that it stands for, and
        keeps its number.
    materials : Material, AnisotropicMaterial, TemperatureDependentMaterial or mapping
        One material, or materials by the names of cell sets that cover each solid once.
    supports : sequence of Support, optional
        The prescribed displacements.
    loads : sequence of Pressure, Traction, Force, Moment, Gravity, Centrifugal or NodalForces
        The loads.
    interfaces : sequence of Contact, optional
        The pairs of surfaces that are in contact.
    increments : int, default 4
        With contact, the number of equal steps in which loads and prescribed displacements rise.
    length_unit : str, optional
        The mesh's unit of length, such as "mm". A Weibull integral of brittle fracture needs it.
    symmetry : float, default 1
        How many copies of the mesh make the whole part, for a Weibull integral.
    constraints : sequence of Equations, RigidBody, DistributingCoupling or Tie, optional
        The linear constraints between nodes. A node that is in a constraint need not be in a solid
        to be held or loaded.
    temperature : Temperature, optional
        The temperature, which causes thermal strain.
    formulation : str or mapping, default "full"
        How the elements are integrated: "full", "reduced" or "incompatible" (for 8-node bricks
        with incompatible modes). A mapping gives that for some cell sets by name.

    Examples
    --------
    >>> from probfe.testing import mapped_cube
    >>> mesh = mapped_cube((2, 1, 1), lambda r, s, t: (10 * r, 2 * s, 3 * t))
    >>> problem = Problem(mesh, Material(210e3, 0.3), [Support("r0")], [Pressure("r1", 5)])
    >>> print(f"{problem.nodal_forces[:, 0].sum():.1f}")
    -30.0
    """

    mesh: meshio.Mesh
    materials: AnyMaterial | Mapping[str, AnyMaterial]
    supports: Sequence[Support] = ()
    loads: Sequence[Load] = ()
    _: KW_ONLY
    interfaces: Sequence[Contact] = ()
    increments: int = 4
    length_unit: str | None = None
    symmetry: float = 1.0
    constraints: Sequence[Constraint] = ()
    temperature: Temperature | None = None
    formulation: str | Mapping[str, str] = FULL

    def __post_init__(self) -> None:
        object.__setattr__(self, "increments", check_integer("increments", self.increments))
        object.__setattr__(self, "mesh", without_collapsed_cells(self.mesh, self.materials))

    @cached_property
    def _topology(self) -> Topology:
        topology = topology_of(self.mesh)
        is_quadratic = [block.cells.shape[1] > block.element.corners for block in topology.blocks]
        if any(is_quadratic) and not all(is_quadratic) and _orders_meet(topology, is_quadratic):
            raise InputError(
                "The mesh mixes linear and quadratic elements, whose faces do not join. "
                "Mesh the part with one order, or read it with quadratic = true."
            )
        return topology

    @property
    def _stress_unit(self) -> str:
        """The unit of stress for labels, or an empty string if it is not known."""
        info = self.mesh.info if isinstance(self.mesh.info, dict) else {}
        return str(info.get(STRESS_UNIT, "MPa" if self.length_unit == "mm" else ""))

    @cached_property
    def points(self) -> Array:
        """The coordinates of the nodes, with shape (nodes, 3)."""
        return np.ascontiguousarray(self.mesh.points, dtype=float)

    @property
    def solids(self) -> list[tuple[str, Array]]:
        """The cell type and the connectivity of each block of solids.

        Successive problems with the same connectivity share the very same read-only arrays.
        """
        return [(block.element.name, block.cells) for block in self._topology.blocks]

    @cached_property
    def element_materials(self) -> ElementMaterials:
        """The materials of the solid elements, whatever their kinds."""
        return ElementMaterials(self.mesh, self._topology, self.materials, self.temperature)

    @cached_property
    def element_formulations(self) -> Array:
        """The name of each solid element's formulation."""
        return formulation_by_element(self.mesh, self._topology, self.formulation)

    @cached_property
    def elasticity(self) -> tuple[Array, Array]:
        """Young's modulus and Poisson's ratio, each as an array over the solid elements."""
        return self.element_materials._isotropic_constants()

    @cached_property
    def _constraint_system(self) -> ConstraintSystem | None:
        if not self.constraints:
            return None
        return ConstraintSystem(self.mesh, self._topology, self.constraints, self.supports)

    @cached_property
    def _combined_supports(self) -> CombinedSupports:
        if self._constraint_system is not None:
            return self._constraint_system.supports
        return combine_supports(self.mesh, self._topology, self.supports, self._topology.used)

    @property
    def restraints(self) -> Restraints:
        """How each node is held, along axes of its own where a support has a normal or `axes`.

        A node that is in no solid is also held, at zero, as far as it could move without one.
        """
        return (self._constraint_system or self._combined_supports).restraints

    @property
    def elimination(self) -> Elimination:
        """The `constraints`, each solved for one degree of freedom that is not held."""
        if self._constraint_system is not None:
            return self._constraint_system.elimination
        none = np.empty(0, dtype=np.int64)
        return Elimination(none, sparse.csr_array((0, self.points.size)), none, none, np.empty(0))

    def _constraint_cautions(self) -> list[str]:
        """Return the warnings about the constraints."""
        return list(self._constraint_system.cautions) if self._constraint_system else []

    @property
    def prescribed(self) -> tuple[Array, Array]:
        """Whether each node is held along x, y and z, and at what displacement.

        Both arrays have the shape (nodes, 3). A node that belongs to no solid is held too, at zero
        unless a support or a constraint moves it. They cannot describe a support along a normal or
        in other axes, so that raises `InputError`. Use `restraints` for it.
        """
        if len(self.restraints.nodes):
            raise InputError(
                "The problem has a support along a normal or in axes of its own, which "
                "Problem.prescribed cannot describe. Choose a backend that reads "
                "Problem.restraints."
            )
        return self.restraints.held, self.restraints.values

    @cached_property
    def nodal_forces(self) -> Array:
        """The loads as consistent forces on the nodes, with shape (nodes, 3)."""
        forces = np.zeros((len(self.points), 3))
        for load in self._local_loads():
            if isinstance(load, BodyLoad):
                forces += load_distribution.body_forces(
                    self.mesh,
                    self._topology,
                    self.element_materials,
                    self.element_formulations,
                    load,
                )
            elif isinstance(load, NodalForces):
                self._check_loaded_nodes(load.nodes)
                np.add.at(forces, load.nodes, load.forces)
            elif isinstance(load, VaryingPressure):
                np.add.at(forces, *load_distribution.varying_pressure_forces(self.mesh, load))
            else:
                faces = sets.require_faces(self.mesh, self._topology, load.on)
                np.add.at(forces, *load_distribution.surface_forces(self.points, faces, load))
        if self._constraint_system is not None:
            self._constraint_system.check_loads(forces)
        return forces

    def _check_loaded_nodes(self, nodes: Array) -> None:
        if not ((nodes >= 0) & (nodes < len(self.points))).all():
            raise InputError(f"Some nodal forces act on nodes outside 0 to {len(self.points) - 1}.")
        outside = nodes[~self._topology.used[nodes]]
        if len(outside):
            outside = np.setdiff1d(outside, self.elimination.nodes)
        if len(outside):
            raise InputError(
                "Some nodal forces act on nodes that are in no solid and in no constraint, such "
                f"as node {node_number(self.mesh, outside[0])}."
            )

    def _local_loads(self) -> list[LocalLoad]:
        """Return each load in a form that does not depend on the extent of its set.

        A submodel that has only a part of each set can use these unchanged, except that it must
        renumber the nodes of `NodalForces`, and leave out a load of whose set it has no face.
        """
        return [
            self._load_on_reference_point(load)
            or load_distribution.to_local_load(self.mesh, self._topology, load)
            for load in self.loads
        ]

    def _load_on_reference_point(self, load: Load) -> NodalForces | None:
        """Return a force or a moment on a constraint's node that is in no solid, or else None."""
        system = self._constraint_system
        if system is None or not isinstance(load, Force | Moment):
            return None
        node, *others = np.unique(sets.nodes_in(self.mesh, load.on))
        if others or self._topology.used[node] or node not in system.nodes:
            return None
        vector = np.array(load.vector, dtype=float)
        if isinstance(load, Moment):
            if node in system.elimination.rotation_nodes:
                return NodalForces(np.array([node]), vector[None])
            force = np.zeros(3)
            moment = vector
        elif load.at is None:
            return NodalForces(np.array([node]), vector[None])
        else:
            force = vector
            moment = np.cross(np.array(load.at) - self.points[node], vector)
        rotation = system.rotation_node_of(node)
        if rotation is None:
            raise InputError(
                f"The node '{load.on}' has no rotation, so it cannot bear the load's moment. Give "
                f"{system.describe_at(node)} a rotation node."
            )
        return NodalForces(np.array([node, rotation]), np.array([force, moment]))

    @cached_property
    def contact_pairs(self) -> list[ContactPairs]:
        """Each of the `interfaces`, as pairs of nodes."""
        if not self.interfaces:
            return []
        young, _ = self.element_materials.nearest_isotropic()
        return [pair_nodes(self.mesh, self._topology, young, c) for c in self.interfaces]

    def faces(self, name: str) -> list[tuple[int, tuple[int, ...]]]:
        """List the surface faces of a set, by the elements that they belong to.

        Parameters
        ----------
        name : str
            The name of the set.

        Returns
        -------
        list of tuple
            For each face, the number of its solid element, and the positions of its corners in
            that element's list of nodes.

        Raises
        ------
        InputError
            If the set is unknown, or holds no face of the surface.
        """
        faces = sets.require_faces(self.mesh, self._topology, name)
        return sets.face_owners(self._topology, faces)

    def check_elements(self) -> None:
        """Check that every element has a positive Jacobian.

        Raises
        ------
        ModelError
            If an element is inverted or flat. The message names it.
        """
        problem_checks.check_elements(self.points, self._topology, self.mesh)

    def check_supports(self) -> None:
        """Check that no part of the mesh can move as a rigid body, with all contacts closed.

        Constraints count, so a body may be held through a tie or a reference point alone.

        Raises
        ------
        ModelError
            If a body is free to slide or to turn, or if elements with reduced integration have an
            hourglass mode that nothing restrains. The message says where it is.
        """
        problem_checks.check_supports(
            self.points,
            self._topology,
            self._combined_supports,
            self.contact_pairs,
            self._constraint_system,
        )
        if self.formulation != FULL:
            check_hourglass_modes(
                self.mesh,
                self._topology,
                self.element_formulations,
                self.restraints,
                self.elimination,
            )


def _orders_meet(topology: Topology, is_quadratic: list[bool]) -> bool:
    """Return whether a linear and a quadratic element share a node. Blocks are one or the other."""
    by_element = np.repeat(is_quadratic, [len(block.cells) for block in topology.blocks])
    return bool((topology.nodes_of(by_element) & topology.nodes_of(~by_element)).any())
