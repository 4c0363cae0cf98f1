"""Derive what follows from a mesh's connectivity alone, such as its surface and its bodies.

The runs of a study usually differ in coordinates, materials and loads, but not in connectivity.
`topology_of` therefore returns the same object for all of them, and each result is computed once.
"""

import copy
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import meshio
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from probfe.core.errors import InputError
from probfe.core.typing import Array
from probfe.fe.mesh.elements import SECTIONS, SOLIDS, Element, determinants

T = TypeVar("T")

#: The name of the point data and the cell data in which a mesh keeps its file's numbers.
FILE_ID = "file_id"

# These limits on memory are heuristics.
_MAX_CACHED_TOPOLOGIES = 3
_MAX_TIMES_SPARED = 50
_MAX_CACHED_RESULTS = 64
_CHUNK_SIZE = 2000  # elements at a time
_MAX_ELEMENTS_IN_CACHE = 10_000  # the nodal values of more do not fit in a processor's cache

_recent_topologies: list["Topology"] = []


@dataclass(frozen=True, eq=False)
class Block:
    """Solid elements of one type. Solids are numbered through the blocks; these from `first`."""

    element: Element
    cells: Array
    first: int

    @property
    def span(self) -> slice:
        """The numbers of the block's elements."""
        return slice(self.first, self.first + len(self.cells))


class _Faces(NamedTuple):
    """What follows from matching the faces of all the elements."""

    surface: list[tuple[Element, Array]]
    body_count: int
    body_of_element: Array


class Topology:
    """The connectivity of a mesh's solid elements.

    Attributes
    ----------
    nodes, elements : int
        The numbers of nodes and of solid elements.
    blocks : list of Block
        The solids, in the order of the mesh's cell blocks. Their arrays are read-only copies.
    """

    def __init__(self, nodes: int, solids: list[tuple[str, Array]]) -> None:
        self.node_count = nodes
        self.element_count = 0
        self.blocks: list[Block] = []
        for cell_type, cells in solids:
            if cells.min() < 0 or cells.max() >= nodes:
                raise InputError(
                    f"The mesh has {nodes} nodes, but its {cell_type} cells refer to nodes outside "
                    f"0 to {nodes - 1}."
                )
            read_only = np.array(cells)
            read_only.flags.writeable = False
            self.blocks.append(Block((SOLIDS | SECTIONS)[cell_type], read_only, self.element_count))
            self.element_count += len(cells)
        #: How often it was kept in memory for its size alone, since it was last used.
        self.times_spared = 0
        self._cache: dict[Hashable, Any] = {}
        #: For each block, a read-only array that is known to equal its cells.
        self._equal_cells = [block.cells for block in self.blocks]

    def cached(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Return `compute()`, and keep it for later calls with the same key."""
        result = self._cache.pop(key, self._cache)  # the table itself stands for no result
        if result is self._cache:
            result = compute()
        self._cache[key] = result  # it is now the last to be dropped
        for unused in list(self._cache)[:-_MAX_CACHED_RESULTS]:
            self._cache.pop(unused, None)
        return result

    def matches(self, nodes: int, solids: list[tuple[str, Array]]) -> bool:
        """Return whether this is the topology of a mesh with so many nodes and these solids."""
        if self.node_count != nodes or len(self.blocks) != len(solids):
            return False
        for index, (block, (cell_type, cells)) in enumerate(zip(self.blocks, solids, strict=True)):
            if block.element.name != cell_type:
                return False
            is_known = cells is block.cells or cells is self._equal_cells[index]
            if is_known and not cells.flags.writeable:
                continue
            if not np.array_equal(block.cells, cells):
                return False
            if not cells.flags.writeable and cells.flags.owndata:
                self._equal_cells[index] = cells
        return True

    @cached_property
    def used(self) -> Array:
        """Whether each node belongs to a solid."""
        used = np.zeros(self.node_count, dtype=bool)
        for block in self.blocks:
            used[block.cells] = True
        return used

    @cached_property
    def _faces(self) -> _Faces:
        by_type: dict[Element, list[tuple[Block, tuple[int, ...]]]] = {}
        for block in self.blocks:
            for face, nodes in block.element.faces:
                by_type.setdefault(face, []).append((block, nodes))
        surface = []
        neighbours = []
        for face, sides in by_type.items():
            labels = label_rows(np.vstack([b.cells[:, n[: face.corners]] for b, n in sides]))
            owners = np.concatenate([np.arange(b.first, b.span.stop) for b, _ in sides])
            is_outside = np.bincount(labels)[labels] == 1
            masks = np.split(is_outside, np.cumsum([len(b.cells) for b, _ in sides])[:-1])
            cells = [b.cells[mask][:, n] for (b, n), mask in zip(sides, masks, strict=True)]
            surface.append((face, np.ascontiguousarray(np.vstack(cells))))

            # Each element is linked to one of those that have the same face.
            one_owner = np.empty(len(labels), dtype=owners.dtype)
            one_owner[labels] = owners
            others = one_owner[labels]
            is_link = others != owners
            neighbours.append([owners[is_link], others[is_link]])
        first, second = np.hstack(neighbours)
        shape = self.element_count, self.element_count
        graph = sparse.coo_array((np.ones(len(first)), (first, second)), shape)
        return _Faces(surface, *csgraph.connected_components(graph, directed=False))

    @property
    def surface(self) -> list[tuple[Element, Array]]:
        """The faces that belong to one element only, by type, with outward normals."""
        return self._faces.surface

    @cached_property
    def bodies(self) -> sparse.csr_array:
        """Which nodes (columns) each body (row) has. A body's elements are joined by faces."""
        _, count, body_of_element = self._faces
        if count == 1:
            return sparse.csr_array(self.used[None])
        elements, nodes = self.element_node_pairs()
        memberships = np.ones(len(nodes), bool), (nodes, body_of_element[elements])
        return sparse.csr_array(memberships, (self.node_count, count)).T.tocsr()

    def sort_by_place(self, block: Block, rows: Array) -> Array:
        """Sort rows of a block so that neighbours follow each other, if that makes a loop faster.

        A mesher may number its elements at random, and a loop then waits for the memory.
        """
        if len(rows) <= _MAX_ELEMENTS_IN_CACHE:
            return rows
        ranks = self._corner_ranks[block.cells[rows, : block.element.corners].T].min(axis=0)
        return rows[np.argsort(ranks, kind="stable")]

    @cached_property
    def _corner_ranks(self) -> Array:
        """The position of each corner node in an order of breadth-first search."""
        corners = [block.cells[:, : block.element.corners] for block in self.blocks]
        first = np.concatenate([cells[:, :-1].ravel() for cells in corners])
        second = np.concatenate([cells[:, 1:].ravel() for cells in corners])
        links = np.ones(len(first), bool), (first, second)
        graph = sparse.csr_array(links, (self.node_count, self.node_count))
        ranks = np.empty(self.node_count, dtype=np.int32)
        ranks[csgraph.reverse_cuthill_mckee(graph)] = np.arange(self.node_count)
        return ranks

    def element_node_pairs(self) -> tuple[Array, Array]:
        """Return the element and the node of every entry of the connectivity."""
        numbers = np.arange(self.element_count)
        elements = [np.repeat(numbers[block.span], block.cells.shape[1]) for block in self.blocks]
        nodes = [block.cells.ravel() for block in self.blocks]
        return np.concatenate(elements), np.concatenate(nodes)

    @cached_property
    def incidence(self) -> sparse.csr_array:
        """Which nodes (columns) each element (row) has."""
        widths = np.concatenate([np.full(len(b.cells), b.cells.shape[1]) for b in self.blocks])
        index_type = sparse.get_index_dtype(maxval=max(widths.sum(), self.node_count))
        nodes = np.concatenate([block.cells.ravel() for block in self.blocks], dtype=index_type)
        entries = np.ones(len(nodes)), nodes, np.r_[0, np.cumsum(widths)].astype(index_type)
        incidence = sparse.csr_array(entries, (self.element_count, self.node_count))
        incidence.sum_duplicates()
        return incidence

    def elements_at(self, has_node: Array) -> Array:
        """Return whether each element has any of the nodes that a mask selects."""
        return self.incidence @ has_node > 0

    def nodes_of(self, has_element: Array) -> Array:
        """Return whether each node is in any of the elements that a mask selects."""
        return has_element @ self.incidence > 0

    def mean_at_nodes(self, values: Array) -> Array:
        """Average a value for each element at each node. A node that is in none gets zero."""
        return values @ self.incidence / self.incidence.sum(axis=0).clip(1)

    def centres(self, points: Array) -> Array:
        """Return the mean of each element's corners."""
        centres = []
        for block in self.blocks:
            corners = block.cells.T[: block.element.corners]
            centres.append(sum(np.take(points, nodes, axis=0) for nodes in corners) / len(corners))
        return np.vstack(centres)

    def volumes(self, points: Array) -> Array:
        """Return the volume of each element, which is negative if it is inside out."""
        volumes = []
        for block in self.blocks:
            element = block.element
            for cells in in_chunks(block.cells):
                jacobians = element.jacobians(points[cells], element.points)
                volumes.append(determinants(jacobians) @ element.weights)
        return np.concatenate(volumes)

    def group_by_block(self, elements: Array) -> list[tuple[int, Array, Array]]:
        """Group element numbers by block.

        For each block that has some of them, return its index, their positions in `elements`, and
        their rows in the block.
        """
        groups = []
        for index, block in enumerate(self.blocks):
            positions = np.flatnonzero((elements >= block.first) & (elements < block.span.stop))
            if len(positions):
                groups.append((index, positions, elements[positions] - block.first))
        return groups


def in_chunks(cells: Array) -> list[Array]:
    """Split cells into one or more parts, whose arrays are small enough to stay in the cache."""
    return np.array_split(cells, len(cells) // _CHUNK_SIZE + 1)


def label_rows(rows: Array) -> Array:
    """Return a label for each row, the same for rows that hold the same nodes in any order."""
    if rows.size == 0:
        return np.zeros(len(rows), dtype=np.int64)
    # Each sorted row is read as the digits of one integer, since integers are sorted much faster.
    # Where the next digit would not fit, the integers are first replaced by their ranks.
    digits = np.sort(rows, axis=1).astype(np.int64, copy=False)
    digits -= digits.min()
    base = int(digits.max()) + 1
    keys = np.zeros(len(rows), dtype=np.int64)
    bound = 1
    for column in digits.T[::-1]:
        if bound * base > np.iinfo(np.int64).max:
            keys = _ranks(keys)
            bound = int(keys.max()) + 1
            if bound == len(keys):  # all the rows differ already
                return keys
        keys *= base
        keys += column
        bound *= base
    return _ranks(keys)


def _ranks(keys: Array) -> Array:
    """Return the position of each key among the distinct keys in rising order."""
    order = np.argsort(keys)
    in_order = keys[order]
    ranks = np.zeros(len(keys), dtype=np.int64)
    ranks[order[1:]] = np.cumsum(in_order[1:] != in_order[:-1])
    return ranks


def is_solid(block: meshio.CellBlock, section: bool = False) -> bool:
    """Return whether a block has solid cells. In an axisymmetric `section`, those are plane."""
    solid_dimension = 2 if section else 3
    return block.dim == solid_dimension and len(block.data) > 0


def solid_cell_data(mesh: meshio.Mesh, name: str) -> Array:
    """Return the cell data of that name, with a row for each solid element."""
    blocks = zip(mesh.cells, mesh.cell_data[name], strict=True)
    return np.concatenate([values for block, values in blocks if is_solid(block)])


def element_id(mesh: meshio.Mesh, element: int) -> int:
    """Return the number that a solid has in the mesh's file, or else its index, for messages."""
    if FILE_ID in mesh.cell_data:
        return int(solid_cell_data(mesh, FILE_ID)[element])
    return int(element)


def topology_of(mesh: meshio.Mesh, section: bool = False) -> Topology:
    """Return the mesh's topology, which recent meshes with the same connectivity share."""
    solids = _supported_solids(mesh, section)
    recent = list(_recent_topologies)
    topology = next((known for known in recent if known.matches(len(mesh.points), solids)), None)
    if topology is None:
        topology = Topology(len(mesh.points), solids)
    if not recent or topology is not recent[0]:
        _recent_topologies[:] = _worth_keeping(
            [topology, *(t for t in recent if t is not topology)]
        )
    return topology


def _worth_keeping(topologies: list[Topology]) -> list[Topology]:
    """Return the latest topologies, and for a while any that is larger than those together.

    So the small meshes of submodels do not displace that of the whole part.
    """
    topologies[0].times_spared = 0
    kept = topologies[:_MAX_CACHED_TOPOLOGIES]
    for topology in topologies[_MAX_CACHED_TOPOLOGIES:]:
        topology.times_spared += 1
        is_large = topology.element_count > sum(later.element_count for later in kept)
        if is_large and topology.times_spared <= _MAX_TIMES_SPARED:
            kept.append(topology)
    return kept


def share_cells(mesh: meshio.Mesh) -> None:
    """Give a mesh the read-only cells of its topology, which `topology_of` need not compare.

    The mesh's list of cells is replaced, so a mesh that it is a shallow copy of is unchanged.
    """
    solids = iter(topology_of(mesh).blocks)
    mesh.cells = [copy.copy(block) for block in mesh.cells]
    for block in filter(is_solid, mesh.cells):
        block.data = next(solids).cells


def _supported_solids(mesh: meshio.Mesh, section: bool) -> list[tuple[str, Array]]:
    """Return the type and the cells of each solid block. Refuse a mesh that cannot be used."""
    if not isinstance(mesh, meshio.Mesh):
        raise InputError(f"A mesh must be a meshio.Mesh, not a {type(mesh).__name__}.")
    solids = [(block.type, block.data) for block in mesh.cells if is_solid(block, section)]
    supported = SECTIONS if section else SOLIDS
    unsupported = [cell_type for cell_type, _ in solids if cell_type not in supported]
    if solids and not unsupported and mesh.points.shape[1] == 3:
        return solids
    cell_types = unsupported or [block.type for block in mesh.cells]
    present = ", ".join(dict.fromkeys(cell_types)) or "no"
    raise InputError(f"The mesh has {present} cells. Mesh it with any of: {', '.join(supported)}.")
