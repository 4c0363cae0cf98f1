"""Derive a finer mesh, or a piece of a mesh, together with the weights that carry nodal values."""

import copy
from typing import NamedTuple

import meshio
import numpy as np
from scipy import sparse

from probfe.core.typing import Array
from probfe.fe.mesh import sets
from probfe.fe.mesh.cells import cell_blocks
from probfe.fe.mesh.curvature import EDGE_ANGLE
from probfe.fe.mesh.curving import curve_surface, ease_kinks
from probfe.fe.mesh.elements import SECTIONS, SOLIDS
from probfe.fe.mesh.order_conversion import (
    DerivedBlock,
    match_faces_to_solids,
    replace_cells,
    to_quadratic,
)
from probfe.fe.mesh.refinement import refine_with_weights
from probfe.fe.mesh.sliding import corner_interpolation
from probfe.fe.mesh.topology import is_solid, topology_of

PARENT = "parent element"  # the name of the cell data
_WEIGHT_DECIMALS = 12  # rounding to these makes the weights that cancel exactly zero


class Derived(NamedTuple):
    """A mesh, and the weights (its nodes, old nodes) that interpolate from the one it came from."""

    mesh: meshio.Mesh
    weights: sparse.csr_array

    def interpolate(self, values: Array, old_nodes: Array, new_nodes: Array) -> Array:
        """Carry values from some old nodes to some new ones. Equal values stay exactly equal."""
        old_nodes, positions = np.unique(old_nodes, return_index=True)
        values = np.asarray(values, dtype=float)
        flat = values[positions].reshape(len(old_nodes), -1)
        weights = self.weights[new_nodes][:, old_nodes].tocoo()
        weights.sum_duplicates()  # this sorts them, so that the rounding is the same for any set
        nearest = np.zeros(len(new_nodes), int)
        by_size = np.argsort(weights.data, kind="stable")
        nearest[weights.row[by_size]] = weights.col[by_size]
        carried = flat[nearest]
        changes = weights.data[:, None] * (flat[weights.col] - carried[weights.row])
        np.add.at(carried, weights.row, changes)
        return carried.reshape(len(new_nodes), *values.shape[1:])

    def lies_among(self, has_old_node: Array) -> Array:
        """Return whether each node is interpolated only from the old nodes that a mask selects."""
        return abs(self.weights) @ ~has_old_node == 0

    def followed_by(self, later: "Derived") -> "Derived":
        """Return a mesh that was derived from this one, with its weights on the oldest nodes."""
        weights = (later.weights @ self.weights).tocsr()
        weights.data = weights.data.round(_WEIGHT_DECIMALS)
        weights.eliminate_zeros()
        return Derived(later.mesh, weights)


def raise_order(mesh: meshio.Mesh) -> Derived:
    """Make linear elements quadratic, with straight edges."""
    quadratic = to_quadratic(mesh)
    old_count = len(mesh.points)
    if quadratic is mesh:
        return Derived(mesh, sparse.eye_array(old_count, format="csr"))
    added = corner_interpolation(topology_of(quadratic))[old_count:, :old_count]
    return Derived(quadratic, sparse.vstack([sparse.eye_array(old_count), added], format="csr"))


def curve_facets(mesh: meshio.Mesh) -> Derived:
    """Make the elements quadratic, with their mid-side nodes on a smooth surface."""
    quadratic, weights = raise_order(mesh)
    curved = copy.copy(quadratic)
    curved.points = curve_surface(quadratic)
    return Derived(curved, weights)


def refine_quadratic(mesh: meshio.Mesh) -> Derived:
    """Cut each quadratic element into eight."""
    return Derived(*refine_with_weights(mesh))


def refine_smoothly(mesh: meshio.Mesh) -> Derived:
    """Cut each quadratic element into eight, and ease the kinks between the curved faces.

    The mesh of a CAD file is left with its kinks. They are small, unless they are true corners.
    """
    finer = refine_quadratic(mesh)
    if EDGE_ANGLE not in finer.mesh.point_data:
        finer.mesh.points = ease_kinks(finer.mesh)
    return finer


def refine_linear(mesh: meshio.Mesh) -> Derived:
    """Cut each linear element into eight linear ones, with the new nodes on a smooth surface."""
    curved = curve_facets(mesh)
    finer = curved.followed_by(refine_quadratic(curved.mesh))
    blocks = []
    is_kept = np.arange(len(finer.mesh.points)) < len(mesh.points)
    for index, block in enumerate(finer.mesh.cells):
        if block.dim >= 2:
            element = (SOLIDS | SECTIONS)[block.type].linear
            corners = block.data[:, : element.corners]
            blocks.append(DerivedBlock(element.name, corners, index, np.arange(len(corners))))
            is_kept[corners] = True
    return finer.followed_by(_keep_nodes(replace_cells(finer.mesh, blocks), is_kept))


def with_parents(mesh: meshio.Mesh) -> meshio.Mesh:
    """Return a copy with each solid's number as cell data, which its children inherit."""
    numbers = []
    first = 0
    for block in mesh.cells:
        numbers.append(first + np.arange(len(block.data)))
        if is_solid(block):
            first += len(block.data)
    marked = copy.copy(mesh)
    marked.cell_data = {**mesh.cell_data, PARENT: numbers}
    return marked


def extract(mesh: meshio.Mesh, has_element: Array, has_node: Array) -> Derived:
    """Return some solids with their nodes, and with the face cells and line cells on them.

    The mesh must come from `with_parents`.
    """
    blocks = []
    for index, block in enumerate(mesh.cells):
        if is_solid(block):
            rows = np.flatnonzero(has_element[mesh.cell_data[PARENT][index]])
        else:
            rows = np.flatnonzero(has_node[block.data].all(axis=1))
        blocks.append(DerivedBlock(block.type, block.data[rows], index, rows))
    piece, weights = _keep_nodes(replace_cells(mesh, blocks), has_node)
    return Derived(match_faces_to_solids(piece)[0], weights)


def _keep_nodes(mesh: meshio.Mesh, has_node: Array) -> Derived:
    """Return the mesh with only some of its nodes, which must include those of all its cells."""
    new_numbers = np.cumsum(has_node) - 1
    piece = copy.copy(mesh)
    piece.cells = cell_blocks((block.type, new_numbers[block.data]) for block in mesh.cells)
    piece.point_sets = {}
    piece.points = mesh.points[has_node]
    piece.point_data = {name: values[has_node] for name, values in mesh.point_data.items()}
    for name, members in mesh.point_sets.items():
        nodes = sets.mask_to_indices(members)
        piece.point_sets[name] = new_numbers[nodes[has_node[nodes]]]
    return Derived(piece, sparse.eye_array(len(has_node), format="csr")[np.flatnonzero(has_node)])


def add_node_set(mesh: meshio.Mesh, name: str, has_node: Array) -> str:
    """Give a mesh a set of the nodes that a mask selects, and return its name.

    The table of sets is replaced, so a mesh that this one is a shallow copy of is unchanged.
    """
    mesh.point_sets = {**mesh.point_sets, name: np.flatnonzero(has_node)}
    return name


def has_members(mesh: meshio.Mesh, name: str) -> bool:
    """Tell whether a set still has any nodes or cells."""
    if name in mesh.point_sets:
        return len(mesh.point_sets[name]) > 0
    return any(len(rows) for rows in mesh.cell_sets[name])


def has_faces(mesh: meshio.Mesh, name: str) -> bool:
    """Tell whether a set still has any faces of the surface."""
    return has_members(mesh, name) and bool(sets.faces_in(mesh, topology_of(mesh), name))
