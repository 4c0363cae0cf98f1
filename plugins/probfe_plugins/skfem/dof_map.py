"""Number the degrees of freedom (DOFs), and find the sparsity pattern of the stiffness matrix.

Both depend only on the connectivity, the supports, the constraints and the contacts, so they serve
every problem on one mesh.

The nodes are put in reverse Cuthill-McKee order, which keeps neighbours close in
memory, and that order is cut into one subdomain for each thread. Nodes that touch an earlier
subdomain are moved to the end, where they form the separator. No two subdomains then share an
element, so threads can work on them at the same time.
"""

import functools
import itertools
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from probfe.fe import Problem
from probfe.toolkit import Array
from probfe_plugins.skfem import gauss_seidel
from probfe_plugins.skfem.constraint_links import constraint_links
from probfe_plugins.skfem.elements import ElementTables, element_tables

# A heuristic: a hub has more neighbours than this, and than a cube of all the nodes has on a side.
_MIN_HUB_NEIGHBOURS = 100


@dataclass(frozen=True, eq=False)
class ElementBlock:
    """The elements of one type.

    Attributes
    ----------
    tables : ElementTables
        The shape functions of the type.
    cells : ndarray
        The nodes of each element, in the solver's numbering.
    span : slice
        The numbers of these elements among the problem's solids.
    matrix_positions : ndarray
        For each pair of an element's nodes, the index of its 3 x 3 block in the matrix.
    subdomain_rows : list of ndarray
        For each subdomain, the rows of `cells` that lie wholly in it.
    separator_rows : ndarray
        The rows of `cells` that touch the separator.
    """

    tables: ElementTables
    cells: Array
    span: slice
    matrix_positions: Array
    subdomain_rows: list[Array]
    separator_rows: Array


class DofMap:
    """The solver's numbering of the nodes, and the sparsity pattern of the matrix in it.

    Attributes
    ----------
    order, inverse_order : ndarray
        The mesh's number of each of the solver's nodes, and the reverse.
    subdomains : list of tuple
        The start and the end of each subdomain's range of nodes.
    separator : tuple
        The start and the end of the separator's range of nodes.
    held : ndarray
        Whether each DOF (nodes, 3) has a prescribed displacement. It is False at `sliding` nodes.
    constrained : ndarray
        The same, but True also at the DOFs that constraints eliminate.
    sliding : ndarray
        The nodes that are held along axes of their own, in the order of the problem's restraints.
    row_starts, columns : ndarray
        The upper triangle's pattern of 3 x 3 blocks, in compressed sparse row form.
    contact_nodes : ndarray
        The two nodes of each contact pair.
    contact_positions : ndarray
        For each pair, the indices of three blocks: the first node's, the one that couples the two
        nodes, and the second node's.
    blocks : list of ElementBlock
        The elements, by type.

    Notes
    -----
    A change of shape may move a tied node to another face, which needs further blocks. The map that
    is then made from an `earlier` one has the blocks of both, and keeps the numbering if it can.
    """

    def __init__(
        self, problem: Problem, subdomain_count: int, earlier: "DofMap | None" = None
    ) -> None:
        self._mesh_solids = problem.solids
        self._mesh_contact_nodes = _contact_nodes(problem)
        self._mesh_restraints = problem.restraints

        connectivities = [cells for _, cells in self._mesh_solids]
        graph = _node_graph(len(problem.points), [*connectivities, self._mesh_contact_nodes])
        self._links = constraint_links(problem)
        hubs = np.empty(0, dtype=np.int64)
        if self._links is not None:
            #: Which nodes each node may follow, in the mesh's numbering.
            self._followed: sparse.csr_array = self._links.graph
            if earlier is not None:
                self._followed = self._followed + earlier._followed
            graph = _with_followed_nodes(graph, self._followed)
            hubs = _find_hubs(graph)
        self._subdomain_of_node: Array
        if earlier is not None and earlier._separates(graph):
            self.order: Array = earlier.order
            self._subdomain_of_node = earlier._subdomain_of_node
            subdomain_count = len(earlier.subdomains)
        else:
            self.order, self._subdomain_of_node = _partition(graph, subdomain_count, hubs)
        self.inverse_order = np.argsort(self.order)
        bounds = np.searchsorted(self._subdomain_of_node, np.arange(subdomain_count + 2)).tolist()
        self.subdomains: list[tuple[int, int]] = list(itertools.pairwise(bounds[:-1]))
        self.separator = bounds[-2], bounds[-1]
        self.sliding = self.inverse_order[problem.restraints.nodes]
        self.held = problem.restraints.held[self.order]
        self.constrained = self.held
        if self._links is not None:
            self.constrained = self.held | self._links.eliminated[self.order]
        self.held[self.sliding] = self.constrained[self.sliding] = False

        upper = _upper_triangle(graph, self.order, self.inverse_order)
        del graph
        # The indices are unsigned, so that the compiled loops need no test for negative ones.
        self.row_starts = upper.indptr.astype(np.uint32)
        self.columns = upper.indices.astype(np.uint32)
        self.contact_nodes = self.inverse_order[self._mesh_contact_nodes].astype(np.uint32)
        self.contact_positions = self._matrix_positions(self.contact_nodes)
        self.blocks = self._element_blocks(self._subdomain_of_node)

    @property
    def has_contact(self) -> bool:
        """Whether there are any contact pairs."""
        return len(self.contact_nodes) > 0

    @functools.cached_property
    def sliding_blocks(self) -> tuple[Array, Array, Array]:
        """The index, the row and the column of each block of the matrix at a sliding node."""
        return self._blocks_at(self.sliding)

    @functools.cached_property
    def follower_blocks(self) -> tuple[Array, Array, Array]:
        """The same for the blocks at the nodes of solids that follow others."""
        return self._blocks_at(self.inverse_order[np.diff(self._followed.indptr) > 0])

    def _blocks_at(self, nodes: Array) -> tuple[Array, Array, Array]:
        is_chosen = np.zeros(len(self.order), dtype=bool)
        is_chosen[nodes] = True
        rows = np.repeat(np.arange(len(self.order)), np.diff(self.row_starts))
        indices = np.flatnonzero(is_chosen[rows] | is_chosen[self.columns])
        return indices, rows[indices], self.columns[indices]

    def _separates(self, graph: sparse.csr_array) -> bool:
        """Return whether a graph, in the mesh's numbering, joins no two of the subdomains."""
        subdomain = self._subdomain_of_node[self.inverse_order]
        first, second = (subdomain[nodes] for nodes in graph.nonzero())
        return not ((first < second) & (second < len(self.subdomains))).any()

    def has_blocks_for(self, problem: Problem) -> bool:
        """Return whether the matrix has room for the constraints of a problem that `matches`."""
        links = constraint_links(problem)
        return links is None or links is self._links or (links.graph > self._followed).nnz == 0

    def matches(self, problem: Problem) -> bool:
        """Return whether a problem has this map's connectivity, contacts and constrained DOFs."""
        links = constraint_links(problem)
        if links is None or self._links is None:
            if links is not self._links:
                return False
        elif not np.array_equal(links.eliminated, self._links.eliminated):
            return False
        solids = problem.solids
        return (
            len(solids) == len(self._mesh_solids)
            and all(
                cells is known or np.array_equal(cells, known)
                for (_, cells), (_, known) in zip(solids, self._mesh_solids, strict=True)
            )
            and np.array_equal(problem.restraints.held, self._mesh_restraints.held)
            and np.array_equal(problem.restraints.nodes, self._mesh_restraints.nodes)
            and np.array_equal(_contact_nodes(problem), self._mesh_contact_nodes)
        )

    def _matrix_positions(self, cells: Array) -> Array:
        return gauss_seidel.find_block_positions(self.row_starts, self.columns, cells)

    def _element_blocks(self, subdomain_of_node: Array) -> list[ElementBlock]:
        separator = len(self.subdomains)
        blocks = []
        first = 0
        for cell_type, mesh_cells in self._mesh_solids:
            cells = self.inverse_order[mesh_cells].astype(np.uint32)
            # In this order, successive elements add to the same part of the matrix.
            rows = np.argsort(cells.min(axis=1), kind="stable")
            subdomain = subdomain_of_node[cells.max(axis=1)][rows]
            block = ElementBlock(
                tables=element_tables(cell_type),
                cells=cells,
                span=slice(first, first + len(cells)),
                matrix_positions=self._matrix_positions(cells),
                subdomain_rows=[rows[subdomain == i] for i in range(separator)],
                separator_rows=rows[subdomain == separator],
            )
            blocks.append(block)
            first += len(cells)
        return blocks


def _contact_nodes(problem: Problem) -> Array:
    """Return the node pairs (pairs, 2) of all the problem's contacts."""
    return np.vstack([np.empty((0, 2), int), *(pairs.nodes for pairs in problem.contact_pairs)])


def _node_graph(node_count: int, connectivities: list[Array]) -> sparse.csr_array:
    """Return which nodes share an element. Every node counts as its own neighbour."""
    incidences = [sparse.eye_array(node_count, dtype=bool, format="csr")]
    for cells in connectivities:
        row_starts = np.arange(0, cells.size + 1, cells.shape[1], dtype=np.int32)
        entries = np.ones(cells.size, bool), cells.ravel().astype(np.int32), row_starts
        incidences.append(sparse.csr_array(entries, (len(cells), node_count)))
    incidence = sparse.vstack(incidences, format="csr")
    return incidence.T.tocsr() @ incidence


def _upper_triangle(
    graph: sparse.csr_array, order: Array, inverse_order: Array
) -> sparse.csr_array:
    """Return the upper triangle of a renumbered graph, in less memory than `sparse.triu` needs."""
    numbers = inverse_order.astype(np.int32)
    columns = numbers[graph.indices]
    is_upper = columns >= np.repeat(numbers, np.diff(graph.indptr))
    upper = sparse.csr_array((is_upper, columns, graph.indptr.copy()), graph.shape)
    upper.eliminate_zeros()
    upper = upper[order]
    upper.sort_indices()
    return upper


def _with_followed_nodes(graph: sparse.csr_array, followed: sparse.csr_array) -> sparse.csr_array:
    """Return the graph of T^T K T, from that of K and the nodes that each node follows."""
    half = followed.T @ graph
    half = half + half @ followed
    return sparse.csr_array(graph + half + half.T)


def _find_hubs(graph: sparse.csr_array) -> Array:
    """Return the nodes with very many neighbours, such as the reference node of a rigid face."""
    limit = max(_MIN_HUB_NEIGHBOURS, graph.shape[0] ** (2 / 3))
    return np.flatnonzero(np.diff(graph.indptr) > limit)


def _narrow_band_order(graph: sparse.csr_array, hubs: Array) -> Array:
    """Return the reverse Cuthill-McKee order of a graph without its hubs, and then the hubs."""
    if len(hubs) == 0:
        return csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True).astype(np.int64)
    others = np.delete(np.arange(graph.shape[0]), hubs)
    if len(others) == 0:
        return hubs
    return np.r_[others[_narrow_band_order(graph[others][:, others], hubs[:0])], hubs]


def _partition(graph: sparse.csr_array, subdomain_count: int, hubs: Array) -> tuple[Array, Array]:
    """Return the nodes in their new order, and the subdomain of each in that order.

    The separator counts as the subdomain after the last, and has the hubs.
    """
    order = _narrow_band_order(graph, hubs)
    subdomain = (np.argsort(order) * subdomain_count // len(order)).astype(np.int8)
    subdomain[hubs] = subdomain_count
    lowest_neighbouring = np.minimum.reduceat(subdomain[graph.indices], graph.indptr[:-1])
    subdomain[lowest_neighbouring < subdomain] = subdomain_count
    order = order[np.argsort(subdomain[order], kind="stable")]
    return order, subdomain[order]
