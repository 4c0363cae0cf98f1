"""Describe the outer surface of a mesh: its normals, its edges, and triangles to draw it with."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from probfe.core.typing import Array
from probfe.fe.mesh.sets import Faces
from probfe.fe.mesh.topology import Topology, label_rows

#: A heuristic: faces that meet at fewer degrees than this are facets of one smooth surface.
FEATURE_ANGLE = 30.0
#: For two normals an angle a apart, the mean of n n^T has eigenvalues in the ratio tan(a / 2)^2.
FEATURE_EIGENVALUE_RATIO = np.tan(np.radians(FEATURE_ANGLE / 2)) ** 2
_ROUNDING = 1e-14

#: The triangles that a face is split into, by its number of nodes.
_TRIANGLES = {
    3: [(0, 1, 2)],
    4: [(0, 1, 2), (0, 2, 3)],
    6: [(0, 3, 5), (3, 1, 4), (5, 4, 2), (3, 4, 5)],
    8: [(0, 4, 7), (4, 1, 5), (5, 2, 6), (6, 3, 7), (4, 5, 6), (4, 6, 7)],
    9: [(0, 4, 7), (4, 1, 5), (5, 2, 6), (6, 3, 7), (4, 5, 8), (5, 6, 8), (6, 7, 8), (7, 4, 8)],
}


@dataclass(frozen=True, eq=False)
class Boundary:
    """The surface of a mesh, as a table with an entry for each node of each surface face.

    A node thus has one entry, and one normal, for each face that it belongs to.

    Attributes
    ----------
    faces, nodes : ndarray
        The number of each entry's face, and of its node.
    normals : ndarray
        The face's outward unit normal at the node.
    to_centre : ndarray
        The vector from the node to the centre of the face.
    next_corner : ndarray
        For a corner, the entry of the next corner around the face. For other nodes, -1.
    """

    faces: Array
    nodes: Array
    normals: Array
    to_centre: Array
    next_corner: Array

    def on_faces_within(self, nodes: Array) -> Array:
        """Return whether each entry's face has all its nodes among `nodes`."""
        missing_per_face = np.bincount(self.faces, ~np.isin(self.nodes, nodes))
        return missing_per_face[self.faces] == 0

    @cached_property
    def edges(self) -> Array:
        """The entries (edges, 2 ends, 2 faces) at the ends of each edge, on either side of it."""
        starts = np.flatnonzero(self.next_corner >= 0)
        ends = self.next_corner[starts]
        edge_labels = label_rows(np.column_stack([self.nodes[starts], self.nodes[ends]]))
        order = np.argsort(edge_labels, kind="stable")
        repeated = np.flatnonzero(np.diff(edge_labels[order]) == 0)
        first = order[repeated]
        second = order[repeated + 1]
        # The two faces run along their common edge in opposite directions.
        edges = np.stack(
            [np.c_[starts[first], ends[second]], np.c_[ends[first], starts[second]]], 1
        )
        return edges[self.nodes[edges[:, 0, 0]] == self.nodes[edges[:, 0, 1]]]

    @cached_property
    def previous_corner(self) -> Array:
        """For a corner, the entry of the corner before it around the face. For other nodes, -1."""
        previous = np.full(len(self.nodes), -1)
        corners = np.flatnonzero(self.next_corner >= 0)
        previous[self.next_corner[corners]] = corners
        return previous

    @cached_property
    def edge_ends(self) -> Array:
        """A row for each end of each edge, with its entries in the faces on either side."""
        return np.vstack([self.edges[:, 0], self.edges[:, 1]])

    @cached_property
    def edge_bends(self) -> Array:
        """The degrees between the faces at each of `edges`, at the end where they are fewer."""
        return np.abs(self.edge_angles).reshape(2, -1).min(axis=0)

    def smooth_patches(self, selected: Array) -> Array:
        """Label each entry by its patch: the faces of the `selected` entries, cut at sharp edges.

        Each of the other faces is a patch of its own.
        """
        sides = self.edges[:, 0]
        is_joined = (self.edge_bends < FEATURE_ANGLE) & selected[sides].all(axis=1)
        pairs = self.faces[sides[is_joined]]
        count = self.faces[-1] + 1
        graph = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), (count, count))
        return csgraph.connected_components(graph, directed=False)[1][self.faces]

    def mean_at_nodes(self, values: Array, selected: Array, node_count: int) -> Array:
        """Average the selected entries' values at each node; zero where it has none."""
        nodes = self.nodes[selected]
        counts = np.bincount(nodes, minlength=node_count)
        entries = 1 / counts[nodes], nodes, np.arange(len(nodes) + 1)
        means = sparse.csc_array(entries, (node_count, len(nodes)))
        columns = values.reshape(len(values), -1)[selected]
        return (means @ columns).reshape(node_count, *values.shape[1:])

    def normal_tensors(self, selected: Array, node_count: int) -> Array:
        """Return the mean of n n^T over the selected entries at each node.

        Its range is the set of directions in which the node would leave those faces.
        """
        products = self.normals[:, :, None] * self.normals[:, None]
        return self.mean_at_nodes(products, selected, node_count)

    @cached_property
    def edge_angles(self) -> Array:
        """The degrees between the two normals at each of `edge_ends`; negative where concave."""
        first, second = self.edge_ends.T
        cosines = (self.normals[first] * self.normals[second]).sum(axis=1).clip(-1, 1)
        normal_change = self.normals[first] - self.normals[second]
        between_centres = self.to_centre[second] - self.to_centre[first]
        is_concave = (normal_change * between_centres).sum(axis=1) > 0
        return np.degrees(np.arccos(cosines)) * np.where(is_concave, -1, 1)


def find_boundary(points: Array, topology: Topology) -> Boundary:
    """Tabulate the surface faces of a mesh."""
    tables = []
    first_face = 0
    first_entry = 0
    for face, cells in topology.surface:
        face_count, nodes_per_face = cells.shape
        coordinates = points[cells]
        tangents = face.jacobians(coordinates - coordinates[:, :1], face.nodes)
        normals = np.cross(tangents[..., 0], tangents[..., 1])
        normals /= np.linalg.norm(normals, axis=-1, keepdims=True) + 1e-300
        to_centre = coordinates.mean(axis=1, keepdims=True) - coordinates

        next_corner = np.full(cells.shape, -1)
        face_starts = first_entry + nodes_per_face * np.arange(face_count)[:, None]
        next_corner[:, : face.corners] = face_starts + np.roll(np.arange(face.corners), -1)
        tables.append(
            (
                np.repeat(first_face + np.arange(face_count), nodes_per_face),
                cells.ravel(),
                normals.reshape(-1, 3),
                to_centre.reshape(-1, 3),
                next_corner.ravel(),
            )
        )
        first_face += face_count
        first_entry += cells.size
    return Boundary(*(np.concatenate(column) for column in zip(*tables, strict=True)))


def entries_on(topology: Topology, faces: Faces) -> Array:
    """Return whether each entry of a mesh's `Boundary` is on one of these surface faces."""
    flags = []
    for face_type, cells in topology.surface:
        labels = label_rows(
            np.vstack([cells, *(rows for face, rows in faces if face is face_type)])
        )
        is_listed = np.isin(labels[: len(cells)], labels[len(cells) :])
        flags.append(np.repeat(is_listed, cells.shape[1]))
    return np.concatenate(flags)


def tangent_projectors(normal_tensors: Array) -> Array:
    """Return the projector on to the directions in which each node stays on its faces."""
    projectors = np.tile(np.eye(3), (len(normal_tensors), 1, 1))
    has_faces = np.einsum("nii->n", normal_tensors) != 0
    # On a flat face the tensor is n n^T itself, and needs no eigenvectors.
    is_flat = np.einsum("nij,nij->n", normal_tensors, normal_tensors) > 1 - _ROUNDING
    is_flat &= np.einsum("nii->n", normal_tensors) < 1 + _ROUNDING
    projectors[is_flat] -= normal_tensors[is_flat]
    has_faces &= ~is_flat
    eigenvalues, eigenvectors = np.linalg.eigh(normal_tensors[has_faces])
    is_free = eigenvalues <= FEATURE_EIGENVALUE_RATIO * eigenvalues[:, -1:]
    eigenvectors *= is_free[:, None]
    projectors[has_faces] = eigenvectors @ eigenvectors.mT
    return projectors


def triangulate_surface(topology: Topology, corners: bool = False) -> Array:
    """Split the surface into triangles, which run anticlockwise as seen from outside.

    They pass through all the surface's nodes, or with `corners` through its corner nodes only.
    """
    parts = []
    for face, cells in topology.surface:
        node_count = face.corners if corners else cells.shape[1]
        parts.append(cells[:, _TRIANGLES[node_count]].reshape(-1, 3))
    return np.vstack(parts)
