"""Turn loads into consistent forces on nodes.

A total force or moment is first made a local load, whose intensity is known at each point. The
traction is F / A + w x (x - c), where c is the set's centroid, and w is such that the traction has
the wanted moment about c. Of all tractions with that force and moment, it has the least square.
"""

import meshio
import numpy as np

from probfe.core.errors import InputError
from probfe.core.typing import Array
from probfe.fe.constitutive import ElementMaterials
from probfe.fe.formulations import integration_rule, split_by_formulation
from probfe.fe.loads import (
    BodyLoad,
    Centrifugal,
    Force,
    LinearTraction,
    Load,
    LocalLoad,
    Moment,
    NodalForces,
    Pressure,
    Traction,
    VaryingPressure,
    VolumeForce,
)
from probfe.fe.mesh import sets
from probfe.fe.mesh.elements import SECTIONS, Element, determinants
from probfe.fe.mesh.topology import Topology

_CHUNK_SIZE = 20_000  # elements at a time, to keep the memory small
# Mesh files keep about six digits. So nodes that are on a line to this share of its length are
# taken to be on it, and a moment about that line below this share of the whole is taken as zero.
_RELATIVE_ROUNDING = 1e-5


def to_local_load(mesh: meshio.Mesh, topology: Topology, load: Load) -> LocalLoad:
    """Return a load in a form that does not depend on the extent of its set."""
    if not isinstance(load, Force | Moment):
        return load
    faces = sets.faces_in(mesh, topology, load.on)
    if faces:
        return _equivalent_traction(load, *_sample_faces(mesh.points, faces))

    nodes = np.unique(sets.nodes_in(mesh, load.on))
    if not topology.used[nodes].all():
        raise InputError(f"The set '{load.on}' has loaded nodes that are in no solid.")
    positions = np.asarray(mesh.points[nodes], dtype=float)
    per_node = _equivalent_traction(load, positions, np.ones(len(nodes)))
    if isinstance(per_node, Traction):
        return NodalForces(nodes, np.tile(per_node.vector, (len(nodes), 1)))
    return NodalForces(nodes, per_node.evaluate(positions))


def load_centroid(mesh: meshio.Mesh, topology: Topology, on: str) -> Array:
    """Return the point at which a `Force` on a set acts, if it names no other."""
    faces = sets.faces_in(mesh, topology, on)
    if not faces:
        return np.mean(mesh.points[np.unique(sets.nodes_in(mesh, on))], axis=0, dtype=float)
    positions, areas = _sample_faces(mesh.points, faces)
    return areas @ positions / areas.sum()


def _sample_faces(points: Array, faces: sets.Faces) -> tuple[Array, Array]:
    """Return the positions (points, 3) of all the faces' integration points, and their areas."""
    samples = [_integration_points(points, face, cells) for face, cells in faces]
    positions = np.concatenate([positions.reshape(-1, 3) for positions, _ in samples])
    return positions, np.concatenate([areas.ravel() for _, areas in samples])


def _equivalent_traction(
    load: Force | Moment, positions: Array, areas: Array
) -> Traction | LinearTraction:
    """Return the traction whose sum over points with these areas has the load's resultants."""
    vector = np.array(load.vector)
    area = areas.sum()
    centroid = areas @ positions / area
    if isinstance(load, Moment):
        force = np.zeros(3)
        moment = vector
        negligible_moment = _RELATIVE_ROUNDING * np.linalg.norm(moment)
    elif load.at is None:
        return Traction(load.on, tuple(vector / area))
    else:
        force = vector
        arm = np.array(load.at) - centroid
        moment = np.cross(arm, force)
        length = max(np.linalg.norm(arm), np.linalg.norm(centroid))
        negligible_moment = _RELATIVE_ROUNDING * np.linalg.norm(force) * length

    offsets = positions - centroid
    second_moments = (areas * offsets.T) @ offsets
    inertias, axes = np.linalg.eigh(np.trace(second_moments) * np.eye(3) - second_moments)
    can_bear = inertias > _RELATIVE_ROUNDING**2 * inertias[-1]
    if np.linalg.norm(moment @ axes[:, ~can_bear]) > negligible_moment:
        shape = "lie on one line" if can_bear.any() else "are at one point"
        raise InputError(
            f"The nodes of the set '{load.on}' {shape}, so they cannot bear the load's moment. "
            "Put the load on a face."
        )
    rotation = axes[:, can_bear] @ (moment @ axes[:, can_bear] / inertias[can_bear])
    gradient = np.cross(rotation, np.eye(3)).T  # so that gradient @ r is rotation x r
    return LinearTraction(load.on, force / area, gradient, centroid)


def _integration_points(points: Array, face: Element, cells: Array) -> tuple[Array, Array]:
    """Return the positions (faces, points, 3) of faces' integration points, and their areas."""
    coordinates = np.asarray(points[cells], dtype=float)
    tangents = face.jacobians(coordinates - coordinates[:, :1], face.points)
    areas = np.linalg.norm(np.cross(tangents[..., 0], tangents[..., 1]), axis=-1) * face.weights
    return face.shapes(face.points) @ coordinates, areas


def surface_forces(
    points: Array, faces: sets.Faces, load: Pressure | Traction | LinearTraction
) -> tuple[Array, Array]:
    """Return the nodes of loaded faces, which may repeat, and the force on each."""
    if isinstance(load, LinearTraction):
        forces = []
        for face, cells in faces:
            positions, areas = _integration_points(points, face, cells)
            at_points = load.evaluate(positions) * areas[..., None]
            forces.append((face.shapes(face.points).T @ at_points).reshape(-1, 3))
        return np.concatenate([cells.ravel() for _, cells in faces]), np.concatenate(forces)
    nodes, areas, vector_areas = sets.nodal_areas(points, faces)
    if isinstance(load, Pressure):
        return nodes, -load.value * vector_areas
    return nodes, np.outer(areas, load.vector)


def varying_pressure_forces(mesh: meshio.Mesh, load: VaryingPressure) -> tuple[Array, Array]:
    """Return the nodes of loaded faces, which may repeat, and the force on each.

    The face cells must run anticlockwise as seen from outside the element that they load.
    """
    nodes = [np.empty(0, int)]
    forces = [np.empty((0, 3))]
    blocks = zip(mesh.cells, mesh.cell_sets[load.on], mesh.cell_data[load.data], strict=True)
    for block, rows, data in blocks:
        if block.type in SECTIONS and len(rows):
            face = SECTIONS[block.type]
            block_nodes, _, vector_areas = sets.nodal_areas(mesh.points, [(face, block.data[rows])])
            pressures = load.value * np.repeat(data[rows], len(face.nodes))
            nodes.append(block_nodes)
            forces.append(-pressures[:, None] * vector_areas)
    return np.concatenate(nodes), np.concatenate(forces)


def body_forces(
    mesh: meshio.Mesh,
    topology: Topology,
    materials: ElementMaterials,
    formulations: Array,
    load: BodyLoad,
) -> Array:
    """Return the force (nodes, 3) on each node from a load on the elements' volume."""
    loaded = np.arange(topology.element_count)
    if load.on is not None:
        loaded = sets.elements_in(mesh, load.on)
    if isinstance(load, VolumeForce):
        intensities = np.ones(topology.element_count)
    else:
        intensities = materials._densities(loaded)

    forces = np.zeros((len(mesh.points), 3))
    for index, _, rows in topology.group_by_block(loaded):
        block = topology.blocks[index]
        for chunk in np.array_split(rows, len(rows) // _CHUNK_SIZE + 1):
            for formulation, positions in split_by_formulation(formulations[block.first + chunk]):
                cells = block.cells[chunk[positions]]
                coordinates = np.asarray(mesh.points[cells], dtype=float)
                at_nodes = _integrate_body_field(load, block.element, formulation, coordinates)
                at_nodes *= intensities[block.first + chunk[positions], None, None]
                for axis in range(3):
                    components = at_nodes[..., axis].ravel()
                    forces[:, axis] += np.bincount(cells.ravel(), components, len(forces))
    return forces


def _integrate_body_field(
    load: BodyLoad, element: Element, formulation: str, coordinates: Array
) -> Array:
    """Return the forces (elements, nodes, 3) for a unit density, by the formulation's own rule."""
    points, weights = integration_rule(element.name, formulation)
    shapes = element.shapes(points)
    volumes = determinants(element.jacobians(coordinates - coordinates[:, :1], points)) * weights
    return shapes.T @ (volumes[..., None] * _body_field(load, shapes @ coordinates))


def _body_field(load: BodyLoad, positions: Array) -> Array:
    """Return the force per unit mass, or per unit volume for a `VolumeForce`, at positions."""
    if not isinstance(load, Centrifugal):
        return np.array(load.vector)
    axis = np.array(load.axis) / np.linalg.norm(load.axis)
    offsets = positions - load.point
    return load.speed_squared * (offsets - (offsets @ axis)[..., None] * axis)
