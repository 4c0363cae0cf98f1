"""Curve the straight edges of a quadratic mesh to follow a smooth surface, and untangle the result.

A mesh with straight edges stands for a fillet or a hole by flat facets. The smooth surface is
estimated from the normals at the corners: the middle of an edge goes on to the cubic curve that is
perpendicular to them, as in the curved triangles of Vlachos et al. (2001).
"""

import copy

import meshio
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from probfe.core.typing import Array
from probfe.fe.mesh.boundary import Boundary, find_boundary
from probfe.fe.mesh.curvature import midside_entries
from probfe.fe.mesh.elements import determinants
from probfe.fe.mesh.nodal_normals import SHARP_EDGE_DEGREES
from probfe.fe.mesh.order_conversion import edge_corners
from probfe.fe.mesh.topology import Block, Topology, in_chunks, topology_of

# These constants are heuristics.
_FLAT_DEGREES = 0.05  # this allows for coordinates with six digits
_STRAIGHT_SAG = 1e-4  # as a share of an edge's length
_FLAT_FACE_WEIGHT = 1e6  # where a fillet runs into a flat face, the flat face sets the normal
_MAX_SAG_RATIO = 3.0  # an edge curves by at most this many times what either of its ends calls for
_ONE_SIDED = 0.7  # of the 2 that a straight edge gives, and the 1 of a square corner
_MAX_SAG_CHANGE = 1.0  # as a share of the sag, when kinks are eased
_SAME_NORMAL = 0.05  # a cut-off for singular values, below which two normals count as one
_MIN_JACOBIAN_RATIO = 0.1  # of a curved element's Jacobian to that with straight edges
_STRAIGHTENING = 0.75  # each step of untangling leaves this share of an edge's sag
_UNTANGLING_STEPS = 20


def _straight_positions(points: Array, topology: Topology) -> Array:
    """Return the positions that the nodes would have if all edges were straight."""
    straight = points.copy()
    for block in topology.blocks:
        element = block.element
        weights = element.linear.shapes(element.nodes)
        for cells in in_chunks(block.cells):
            straight[cells] = weights @ points[cells[:, : element.corners]]
    return straight


def has_straight_edges(mesh: meshio.Mesh) -> bool:
    """Tell whether the mid-side nodes, if the mesh has any, are all halfway along their edges."""
    for block in topology_of(mesh).blocks:
        element = block.element
        if len(element.nodes) == element.corners:
            continue
        corners = edge_corners(element.name)
        for cells in in_chunks(block.cells):
            starts, ends = (
                mesh.points[cells[:, corners[:, 0]]],
                mesh.points[cells[:, corners[:, 1]]],
            )
            middles = mesh.points[cells[:, element.corners : element.corners + len(corners)]]
            sags = np.linalg.norm(middles - (starts + ends) / 2, axis=2)
            if (sags > _STRAIGHT_SAG * np.linalg.norm(ends - starts, axis=2)).any():
                return False
    return True


def curve_surface(mesh: meshio.Mesh) -> Array:
    """Return the coordinates of a quadratic mesh, with its surface's mid-side nodes moved.

    Flat faces stay flat, and sharp edges stay sharp.
    """
    topology = topology_of(mesh)
    straight = _straight_positions(mesh.points, topology)
    boundary = find_boundary(straight, topology)
    normals, inward, is_flat = _smooth_normals(straight, boundary)

    starts = np.flatnonzero(boundary.next_corner >= 0)
    ends = boundary.next_corner[starts]
    chords = straight[boundary.nodes[ends]] - straight[boundary.nodes[starts]]
    # On a circle, either end gives the sag at the middle.
    from_start = -(chords * normals[starts]).sum(axis=1) / 4
    from_end = (chords * normals[ends]).sum(axis=1) / 4
    # Where a curved surface ends, its normal is known from one side, so the other end counts.
    turning = _unit(normals[ends] - normals[starts])
    is_last_start = np.abs((inward[starts] * turning).sum(axis=1)) > _ONE_SIDED
    is_last_end = np.abs((inward[ends] * turning).sum(axis=1)) > _ONE_SIDED
    sags = np.select(
        [is_flat[starts], is_last_end & ~is_last_start, is_last_start & ~is_last_end],
        [0.0, from_start, from_end],
        _limited_mean(from_start, from_end),
    )
    on_surface = np.zeros(len(straight), bool)
    on_surface[boundary.nodes] = True
    curved = copy.copy(mesh)
    curved.points = np.where(on_surface[:, None], straight, mesh.points)
    curved.points += _midside_motions(boundary, sags, normals, len(straight))
    return untangle(curved)


def ease_kinks(mesh: meshio.Mesh) -> Array:
    """Return the coordinates, with curved faces bent toward the mean normal at their corners.

    Coarse quadratic faces meet at small angles, which act as notches once the mesh is refined. An
    edge's sag changes by its own size at most, so straight edges and true corners stay.
    """
    points = mesh.points
    boundary = find_boundary(points, topology_of(mesh))
    groups = _smooth_groups(boundary)
    totals = np.zeros((groups.max() + 1, 3))
    np.add.at(totals, groups, boundary.normals)
    changes = _unit(totals)[groups] - boundary.normals

    starts = np.flatnonzero(boundary.next_corner >= 0)
    ends = boundary.next_corner[starts]
    chords = points[boundary.nodes[ends]] - points[boundary.nodes[starts]]
    sags = (chords * (boundary.normals[ends] - boundary.normals[starts])).sum(axis=1) / 8
    added = (chords * (changes[ends] - changes[starts])).sum(axis=1) / 8
    limits = _MAX_SAG_CHANGE * np.abs(sags)
    motions = _midside_motions(boundary, added.clip(-limits, limits), boundary.normals, len(points))
    eased = points + motions
    is_moved = np.linalg.norm(motions, axis=1) > 0
    folded = [_folded_cells(b, eased, points, is_moved) for b in topology_of(mesh).blocks]
    motions[np.concatenate([cells.ravel() for cells in folded])] = 0
    return points + motions


def _midside_motions(boundary: Boundary, sags: Array, normals: Array, node_count: int) -> Array:
    """Return the motion of the nodes that adds a sag to each face's edges, in the entries' order.

    Each edge has two faces. Its middle moves by the sag of each along the normal of each.
    """
    starts = np.flatnonzero(boundary.next_corner >= 0)
    directions = _unit(normals[starts] + normals[boundary.next_corner[starts]])
    nodes, rows = np.unique(boundary.nodes[midside_entries(boundary)[starts]], return_inverse=True)
    matrices = np.zeros((len(nodes), 3, 3))
    targets = np.zeros((len(nodes), 3))
    np.add.at(matrices, rows, directions[:, :, None] * directions[:, None])
    np.add.at(targets, rows, sags[:, None] * directions)
    inverses = np.linalg.pinv(matrices, _SAME_NORMAL, hermitian=True)
    motions = np.zeros((node_count, 3))
    motions[nodes] = (inverses @ targets[..., None])[..., 0]
    return motions


def _smooth_groups(boundary: Boundary) -> Array:
    """Return a label for each entry, which the faces that meet smoothly at its node share."""
    count = len(boundary.nodes)
    joined = boundary.edge_ends[np.abs(boundary.edge_angles) < SHARP_EDGE_DEGREES]
    graph = sparse.coo_array((np.ones(len(joined)), tuple(joined.T)), (count, count))
    return csgraph.connected_components(graph, directed=False)[1]


def _smooth_normals(points: Array, boundary: Boundary) -> tuple[Array, Array, Array]:
    """Estimate the smooth surface at the boundary's entries.

    Return its normal, the integral of the directions in which it extends from the node, and whether
    the entry's face is flat. The integral is zero within the surface, and has the length 2 on a
    straight edge. The facets' weights are those of Max (1999), which are exact on a sphere.
    """
    groups = _smooth_groups(boundary)
    bends = np.zeros(len(points))
    np.maximum.at(bends, boundary.nodes[boundary.edge_ends[:, 0]], np.abs(boundary.edge_angles))
    corners = np.flatnonzero(boundary.next_corner >= 0)
    flat_corners = corners[bends[boundary.nodes[corners]] < _FLAT_DEGREES]
    is_flat = np.isin(boundary.faces, boundary.faces[flat_corners])

    positions = points[boundary.nodes]
    ahead = positions[boundary.next_corner[corners]] - positions[corners]
    behind = positions[boundary.previous_corner[corners]] - positions[corners]
    weights = 1 / ((ahead**2).sum(axis=1) * (behind**2).sum(axis=1))
    weights[is_flat[corners]] *= _FLAT_FACE_WEIGHT
    totals = np.zeros((groups.max() + 1, 3))
    np.add.at(totals, groups[corners], np.cross(ahead, behind) * weights[:, None])
    inward = np.zeros_like(totals)
    fans = np.cross(boundary.normals[corners], _unit(ahead) - _unit(behind))
    np.add.at(inward, groups[corners], fans)
    return _unit(totals)[groups], inward[groups], is_flat


def _limited_mean(first: Array, second: Array) -> Array:
    """Return the mean of two sags, but little if one is small, and zero if their signs differ."""
    limit = _MAX_SAG_RATIO * np.minimum(np.abs(first), np.abs(second)) * (first * second > 0)
    return ((first + second) / 2).clip(-limit, limit)


def _unit(vectors: Array) -> Array:
    return vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-300)


def untangle(mesh: meshio.Mesh) -> Array:
    """Return the coordinates, with the edges straightened just enough that no element is folded."""
    topology = topology_of(mesh)
    points = mesh.points.copy()
    straight = _straight_positions(points, topology)
    is_suspect = np.ones(len(points), bool)
    for step in range(_UNTANGLING_STEPS + 1):
        folded = [_folded_cells(block, points, straight, is_suspect) for block in topology.blocks]
        nodes = np.unique(np.concatenate([cells.ravel() for cells in folded]))
        if not len(nodes):
            break
        share = _STRAIGHTENING if step < _UNTANGLING_STEPS else 0.0
        points[nodes] = straight[nodes] + share * (points[nodes] - straight[nodes])
        is_suspect = np.isin(np.arange(len(points)), nodes)
    return points


def _folded_cells(block: Block, points: Array, straight: Array, is_suspect: Array) -> Array:
    """Return the cells with a suspect node whose curving takes their Jacobian near zero."""
    element = block.element
    is_curved = (points != straight).any(axis=1)
    suspects = block.cells[(is_suspect & is_curved)[block.cells].any(axis=1)]
    local = np.vstack([element.nodes, element.points])
    folded = []
    for cells in in_chunks(suspects):
        origins = straight[cells[:, :1]]
        curved = determinants(element.jacobians(points[cells] - origins, local))
        plain = determinants(element.jacobians(straight[cells] - origins, local))
        is_folded = curved * np.sign(plain) < _MIN_JACOBIAN_RATIO * np.abs(plain)
        folded.append(cells[is_folded.any(axis=1)])
    return np.vstack(folded)
