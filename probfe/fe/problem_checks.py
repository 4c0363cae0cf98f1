"""Find faults that a solver may not notice, and would answer with nonsense.

These are inverted elements and missing supports. To check the supports, each body gets six
rigid-body degrees of freedom. Every support, shared node and contact pair is a linear constraint on
those. A null vector of the constraints is a motion that nothing prevents. A problem's own
constraints add their equations, in which the nodes that are in no solid follow as best they can.

Supports along normals are judged afterwards, since a mesh's normals have errors. They prevent such
a motion only if it crosses the surface at a larger angle than those errors, in the mean square.
"""

from collections.abc import Callable, Sequence

import meshio
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse import linalg as sparse_linalg

from probfe.core.errors import DomainError, ModelError
from probfe.core.typing import Array
from probfe.fe.constraints.system import ConstraintSystem
from probfe.fe.contact import ContactPairs
from probfe.fe.mesh.collapsed import is_collapsed
from probfe.fe.mesh.elements import Element, determinants
from probfe.fe.mesh.topology import Topology, element_id
from probfe.fe.supports import CombinedSupports, NormalHolds, Restraints

_CHUNK_SIZE = 2000  # elements at a time, to keep the memory small
# Below these relative sizes, a determinant and an eigenvalue are zero but for rounding.
_MIN_RELATIVE_JACOBIAN = 1e-12
_MIN_RELATIVE_EIGENVALUE = 1e-12

# These constants are heuristics.
_SLIVER_VOLUME_RATIO = 0.01
_SIZE_SAMPLE = 64  # this many nodes are enough to find a body's rough centre and size
_PURE_TRANSLATION = 0.999  # a translation is free if this much of it lies in the null space


def format_point(point: Array) -> str:
    """Format coordinates for a message."""
    return "({:z.6g}, {:z.6g}, {:z.6g})".format(*point)


def find_inverted_elements(points: Array, cells: Array, element: Element) -> Array:
    """Return the rows whose Jacobian is not positive at every corner and integration point."""
    local = np.vstack([element.nodes[: element.corners], element.points])
    rows = []
    for start in range(0, len(cells), _CHUNK_SIZE):
        nodes = points[cells[start : start + _CHUNK_SIZE]]
        jacobians = element.jacobians(nodes - nodes[:, :1], local)
        norms_cubed = np.einsum("epij,epij->ep", jacobians, jacobians) ** 1.5
        is_positive = determinants(jacobians) > _MIN_RELATIVE_JACOBIAN * norms_cubed
        rows.append(start + np.flatnonzero(~is_positive.all(axis=1)))
    return np.concatenate(rows)


def is_sliver(points: Array, cells: Array) -> Array:
    """Flag the tetrahedra with under 1 % of the volume of a regular one on their longest edge."""
    edges = points[cells[:, [1, 2, 3, 2, 3, 3]]] - points[cells[:, [0, 0, 0, 1, 1, 2]]]
    longest_cubed = np.einsum("eki,eki->ek", edges, edges).max(axis=1) ** 1.5
    # The volume is the determinant over 6, and a regular tetrahedron's is a^3 / (6 sqrt(2)).
    return determinants(edges[:, :3]) * 2**0.5 < _SLIVER_VOLUME_RATIO * longest_cubed


def check_elements(points: Array, topology: Topology, mesh: meshio.Mesh) -> None:
    """Raise `ModelError` for the first element that is inverted or flat."""
    for block in topology.blocks:
        rows = find_inverted_elements(points, block.cells, block.element)
        if len(rows):
            number = element_id(mesh, block.first + rows[0])
            centre = format_point(points[block.cells[rows[0]]].mean(axis=0))
            if is_collapsed(block.cells[rows[:1]], block.element)[0]:
                raise ModelError(
                    f"Element {number}, near {centre}, repeats nodes without forming a wedge, a "
                    "pyramid or a tetrahedron. Mesh that spot again."
                )
            raise ModelError(
                f"Element {number}, near {centre}, is inverted or flat. Its nodes are in the wrong "
                "order, or a change of shape has folded the mesh."
            )


def check_supports(
    points: Array,
    topology: Topology,
    supports: CombinedSupports,
    contacts: Sequence[ContactPairs] = (),
    system: ConstraintSystem | None = None,
) -> None:
    """Raise `ModelError` if a body can move rigidly, even with all its contacts closed.

    If constraints leave the mechanism, the error is an `InputError` as well.
    """
    if contacts:
        _check_rigid_motions(points, topology, supports, contacts, system)
        return
    # The check is a good part of the cost of a reduced solution, so a repeat is skipped.
    restraints = supports.restraints
    elimination = None if system is None else system.elimination
    arrays = points, restraints.held, restraints.nodes, restraints.axes, *supports.normal_holds
    passed: list[tuple] = topology.cached("supported", list)
    for known_elimination, known_arrays in list(passed):
        if known_elimination is elimination and all(map(np.array_equal, arrays, known_arrays)):
            return
    _check_rigid_motions(points, topology, supports, contacts, system)
    passed[:] = [(elimination, [array.copy() for array in arrays])]


def _check_rigid_motions(
    points: Array,
    topology: Topology,
    supports: CombinedSupports,
    contacts: Sequence[ContactPairs],
    system: ConstraintSystem | None,
) -> None:
    pairs = np.vstack([np.empty((0, 2), int), *(contact.nodes for contact in contacts)])
    projectors = np.vstack([np.empty((0, 3, 3)), *map(_contact_projectors, contacts)])
    equations = None if system is None else _SolidEquations(system, topology)
    joined = np.empty((0, 2), int) if equations is None else equations.joined_bodies()
    assemblies = topology.cached(
        ("assemblies", pairs.tobytes(), joined.tobytes()),
        lambda: _find_assemblies(topology.bodies, pairs, joined),
    )
    for bodies in assemblies:
        scaled = _scale_to_body(points, bodies[0])
        matrix = _constraint_matrix(scaled, bodies, supports.exact, pairs, projectors)
        if equations is not None:
            matrix += equations.constraint_matrix(scaled, bodies)
        eigenvalues, modes = np.linalg.eigh(matrix)
        modes = modes[:, eigenvalues <= _MIN_RELATIVE_EIGENVALUE * max(eigenvalues[-1], 1.0)]
        if modes.size and len(supports.normal_holds.nodes):
            modes = _sliding_modes(scaled, bodies, supports.normal_holds, modes)
        if modes.size:
            free_modes = modes.reshape(len(bodies), 6, -1)
            loosest = int(np.argmax(np.linalg.norm(free_modes, axis=(1, 2))))
            nodes = np.concatenate(bodies)
            supported = nodes[supports.restraints.held[nodes].any(axis=1)]
            is_on_line = _lie_on_a_line(scaled(np.unique(supported)))
            raise _loose_body_error(
                points, bodies[loosest], free_modes[loosest], system, is_on_line
            )


def _lie_on_a_line(points: Array) -> bool:
    if len(points) < 2:
        return False
    spreads = np.linalg.svd(points - points[0], compute_uv=False)
    return bool(spreads[1] ** 2 <= _MIN_RELATIVE_EIGENVALUE * spreads[0] ** 2)


def _loose_body_error(
    points: Array,
    nodes: Array,
    free_modes: Array,
    system: ConstraintSystem | None,
    is_on_line: bool,
) -> ModelError:
    centre = format_point(points[nodes].mean(axis=0))
    if system is not None:
        # Joined bodies share their free motions, so each one's part must be scaled up.
        directions, shares, _ = np.linalg.svd(free_modes, full_matrices=False)
        free_modes = directions[:, shares**2 > _MIN_RELATIVE_EIGENVALUE**0.5 * shares[0] ** 2]
    fault = f"The body near {centre} is not supported: it is free to {_describe_motion(free_modes)}"
    axis = _describe_axis(free_modes)
    if is_on_line:
        axis += "The supported nodes all lie on one line. "
    if system is not None and (names := system.describe_at(nodes)):
        return DomainError(
            f"{fault}, in spite of {names}. {axis}Add supports, hold the reference points, or "
            "couple more directions."
        )
    return ModelError(
        f"{fault}. {axis}Add supports, or check that the parts of the mesh share faces where they "
        "meet."
    )


class _SolidEquations:
    """The constraints whose dependent DOFs are in solids. The others restrain nothing."""

    def __init__(self, system: ConstraintSystem, topology: Topology) -> None:
        elimination = system.elimination
        self._nodes = system.nodes
        self._axes = system.restraints._axes_at(self._nodes)
        dofs = (3 * self._nodes[:, None] + np.arange(3)).ravel()
        in_solid = np.repeat(topology.used[self._nodes], 3)
        dependent = np.searchsorted(dofs, elimination.dependent)
        identity = sparse.eye_array(len(dofs), format="csr")
        equations = (identity[dependent] - elimination.weights[:, dofs])[in_solid[dependent]]
        equations = sparse.diags_array(1 / (abs(equations) @ in_solid)) @ equations

        #: The columns of the constraints' nodes, and those of the free DOFs that are in no solid.
        self._equations = sparse.csr_array(equations)
        is_free = ~system.restraints.held.flat[dofs]
        is_free[dependent] = False
        self._outside = self._equations[:, is_free & ~in_solid]
        #: Which bodies (columns) each equation has.
        bodies = sparse.csr_array(topology.bodies[:, self._nodes].T)[np.arange(len(dofs)) // 3]
        self._bodies = (self._equations != 0) @ bodies

    def joined_bodies(self) -> Array:
        """Return the pairs of bodies that are joined, directly or through nodes in no solid."""
        members = sparse.hstack([self._bodies, self._outside != 0], format="csr")
        _, labels = csgraph.connected_components(members.T @ members, directed=False)
        labels = labels[: self._bodies.shape[1]]
        _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
        return np.column_stack([np.arange(len(labels)), first[inverse]])

    def constraint_matrix(self, scaled: Callable[[Array], Array], bodies: list[Array]) -> Array:
        """Return C^T C for the rigid motions of an assembly, which the other nodes follow."""
        body_of_node = np.full(len(self._nodes), -1)
        for index, nodes in enumerate(bodies):
            body_of_node[np.isin(self._nodes, nodes, kind="table")] = index
        members = np.flatnonzero(body_of_node >= 0)
        modes = self._axes[members] @ _rigid_body_modes(scaled(self._nodes[members]))
        pattern = body_of_node[members], np.r_[0, np.cumsum(body_of_node >= 0)]
        motions = sparse.bsr_array((modes, *pattern), (3 * len(self._nodes), 6 * len(bodies)))
        violations = self._equations @ motions.tocsr()

        rows = np.flatnonzero(abs(self._equations) @ np.repeat(body_of_node >= 0, 3))
        outside = self._outside[rows]
        outside = outside[:, np.unique(outside.indices)]
        if outside.shape[1]:
            # Least squares gives the motion of the nodes in no solid that fits each rigid motion.
            violations = violations[rows]
            normal = sparse.csc_array(outside.T @ outside)
            fit = sparse_linalg.splu(normal).solve((outside.T @ violations).toarray())
            violations = violations - outside @ sparse.csr_array(fit)
        return (violations.T @ violations).toarray()


def _find_assemblies(bodies: sparse.csr_array, pairs: Array, joined: Array) -> list[list[Array]]:
    """Group the bodies that touch or are `joined`. A body is given by its nodes."""
    touching = bodies @ bodies.T + bodies[:, pairs[:, 0]] @ bodies[:, pairs[:, 1]].T
    touching += sparse.csr_array((np.ones(len(joined), bool), tuple(joined.T)), touching.shape)
    count, labels = csgraph.connected_components(touching, directed=False)
    assemblies: list[list[Array]] = [[] for _ in range(count)]
    for label, nodes in zip(labels, np.split(bodies.indices, bodies.indptr[1:-1]), strict=True):
        assemblies[label].append(nodes)
    return assemblies


def _contact_projectors(pairs: ContactPairs) -> Array:
    """Return, for each pair, the projector on to the directions in which it can bear a force."""
    on_normal = pairs.normals[:, :, None] * pairs.normals[:, None]
    if pairs.contact.friction:
        return np.broadcast_to(np.eye(3), on_normal.shape)
    return on_normal


def _scale_to_body(points: Array, nodes: Array) -> Callable[[Array], Array]:
    """Return a function that gives nodes' positions from a body's centre, in units of its size."""
    sample = points[nodes[:: len(nodes) // _SIZE_SAMPLE + 1]]
    centre = sample.mean(axis=0)
    size = np.ptp(sample, axis=0).max() or 1.0
    return lambda wanted: (points[wanted] - centre) / size


def _sliding_modes(
    scaled: Callable[[Array], Array], bodies: list[Array], holds: NormalHolds, modes: Array
) -> Array:
    """Return the combinations of rigid motions (columns) that the normal supports leave free."""
    matrix = np.zeros((modes.shape[1], modes.shape[1]))
    for nodes, body_modes in zip(bodies, modes.reshape(len(bodies), 6, -1), strict=True):
        on_body = np.isin(holds.nodes, nodes)
        motions = _rigid_body_modes(scaled(holds.nodes[on_body])) @ body_modes
        weighted = holds.normals[on_body] / holds.uncertainties[on_body, None]
        crossings = np.einsum("ni,nim->nm", weighted, motions)
        matrix += crossings.T @ crossings - np.einsum("nia,nib->ab", motions, motions)
    eigenvalues, combinations = np.linalg.eigh(matrix)
    rounding = _MIN_RELATIVE_EIGENVALUE * max(eigenvalues[-1], 1.0)
    return modes @ combinations[:, eigenvalues <= rounding]


def _constraint_matrix(
    scaled: Callable[[Array], Array],
    bodies: list[Array],
    restraints: Restraints,
    pairs: Array,
    projectors: Array,
) -> Array:
    """Return C^T C, where C has a row for each constraint on the bodies' rigid motions."""
    held = restraints.held
    is_supported = held[:, 0] | held[:, 1] | held[:, 2]

    matrix = np.zeros((len(bodies), 6, len(bodies), 6))
    for i, nodes in enumerate(bodies):
        supported = nodes[is_supported[nodes]]
        modes = _rigid_body_modes(scaled(supported))
        if len(restraints.nodes):
            modes = restraints._axes_at(supported) @ modes
        rows = modes[held[supported]]
        matrix[i, :, i] += rows.T @ rows

        # Two bodies move alike at the nodes that they share, and where they are in contact.
        for j, other_nodes in enumerate(bodies[:i]):
            shared = np.intersect1d(nodes, other_nodes, assume_unique=True)
            joins = np.isin(pairs, nodes).any(axis=1) & np.isin(pairs, other_nodes).any(axis=1)
            modes = _rigid_body_modes(scaled(np.r_[shared, pairs[joins, 0]]))
            modes[len(shared) :] = projectors[joins] @ modes[len(shared) :]
            rows = modes.reshape(-1, 6)
            for a, b, sign in ((i, i, 1), (j, j, 1), (i, j, -1), (j, i, -1)):
                matrix[a, :, b] += sign * rows.T @ rows
    return matrix.reshape(6 * len(bodies), -1)


def _rigid_body_modes(offsets: Array) -> Array:
    """Return the displacements (nodes, 3, 6) under three translations and three rotations."""
    modes = np.zeros((len(offsets), 3, 6))
    for i, j, k in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
        modes[:, i, i] = 1
        modes[:, j, 3 + i] = -offsets[:, k]
        modes[:, k, 3 + i] = offsets[:, j]
    return modes


def _describe_axis(free_modes: Array) -> str:
    """Return a sentence on the axis of a body that can only turn in one way, or else nothing."""
    if free_modes.shape[1] != 1 or _describe_motion(free_modes) != "turn":
        return ""
    direction = free_modes[3:, 0] / np.linalg.norm(free_modes[3:, 0])
    direction *= np.sign(direction[np.abs(direction).argmax()])
    return f"Its axis runs along {format_point(direction.round(2) + 0.0)}. "


def _describe_motion(free_modes: Array) -> str:
    """Say in words how a body with these free modes (6, modes) can move."""
    axes = [
        axis for i, axis in enumerate("xyz") if np.linalg.norm(free_modes[i]) > _PURE_TRANSLATION
    ]
    if axes:
        return f"slide along {', '.join(axes)}"
    directions, shares, _ = np.linalg.svd(free_modes[:3])
    if shares[0] > _PURE_TRANSLATION:
        direction = directions[:, 0] * np.sign(directions[np.abs(directions[:, 0]).argmax(), 0])
        return f"slide along {format_point(direction.round(2))}"
    return "turn"
