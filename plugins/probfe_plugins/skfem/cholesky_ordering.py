"""Order the nodes of a graph by nested dissection, so that a Cholesky factor has few entries.

A small set of nodes, the separator, cuts the graph into parts. It is eliminated last, and each part
is ordered in the same way (George, 1973).

METIS does this, through pymetis. That package has no wheels for Windows or for Linux on Arm, so it
is not installed there, and the separators are found with SciPy's graph routines instead.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from probfe.toolkit import Array

# These constants of the dissection without METIS are heuristics.
_MAX_UNDIVIDED_NODES = 48
_END_SHARE = 0.35  # of the nodes, at each end of the graph, that a separator keeps clear of


def nested_dissection(graph: sparse.csr_array) -> Array:
    """Return the nodes in the order of elimination. The graph is symmetric, and has no loops."""
    if graph.nnz == 0:
        return np.arange(graph.shape[0])
    try:
        import pymetis
    except ImportError:
        return dissect_by_minimum_cuts(graph)
    index_type = pymetis.zero_copy_dtype()
    adjacency = pymetis.CSRAdjacency(
        graph.indptr.astype(index_type), graph.indices.astype(index_type)
    )
    order, _ = pymetis.nested_dissection(adjacency)
    return np.asarray(order, dtype=np.int64)


def dissect_by_minimum_cuts(graph: sparse.csr_array) -> Array:
    """Return an order in which each separator is the smallest between two far ends of its part."""
    graph = sparse.csr_array(graph, dtype=float)  # csgraph would convert it at each call
    reversed_order = []
    parts = [(np.arange(graph.shape[0]), graph)]
    while parts:
        nodes, part = parts.pop()
        count, labels = csgraph.connected_components(part, connection="strong")
        if count == 1:
            in_separator = _separator(part)
            reversed_order.append(nodes[in_separator])
            pieces = [np.flatnonzero(~in_separator)]
        else:
            pieces = np.split(np.argsort(labels), np.cumsum(np.bincount(labels))[:-1])
        degrees = np.diff(graph.indptr)[nodes]
        for piece in pieces:
            if len(piece) > _MAX_UNDIVIDED_NODES:
                parts.append((nodes[piece], part[piece][:, piece]))
            else:  # nodes with few neighbours are eliminated first
                reversed_order.append(nodes[piece[np.argsort(-degrees[piece])]])
    return np.concatenate(reversed_order)[::-1]


def _separator(graph: sparse.csr_array) -> Array:
    """Return which nodes form a smallest cut between two far ends of a connected graph."""
    count = graph.shape[0]
    start = csgraph.breadth_first_order(graph, 0, return_predecessors=False)[-1]
    from_start = csgraph.breadth_first_order(graph, start, return_predecessors=False)
    from_end = csgraph.breadth_first_order(graph, from_start[-1], return_predecessors=False)
    along = np.argsort(np.argsort(from_start) - np.argsort(from_end))
    end_size = int(_END_SHARE * count)
    middle = np.sort(along[end_size:-end_size])
    ends = np.zeros((count, 2))
    ends[along[:end_size], 0] = 1
    ends[along[-end_size:], 1] = 1
    # Where the two ends touch, the nodes of the first must be open to the cut as well.
    touching = np.flatnonzero(ends[:, 0] * (graph @ ends[:, 1]))
    ends[touching, 0] = 0
    middle = np.concatenate([middle, touching])
    rows = graph[middle]
    is_source, is_sink = (rows @ ends > 0).T
    is_source[len(middle) - len(touching) :] = True

    in_separator = np.zeros(count, dtype=bool)
    in_separator[middle] = _minimum_node_cut(rows[:, middle].tocoo(), is_source, is_sink)
    return in_separator


def _minimum_node_cut(graph: sparse.coo_array, is_source: Array, is_sink: Array) -> Array:
    """Return which nodes form a smallest set that meets every path from a source to a sink.

    Each node is split into an inlet and an outlet, joined by an edge of capacity 1. The cut is
    where a maximum flow fills those edges.
    """
    count = graph.shape[0]
    inlets = np.arange(count)
    outlets = inlets + count
    source = 2 * count
    sink = source + 1
    tails = [inlets, outlets[graph.row], np.full(is_source.sum(), source), outlets[is_sink]]
    heads = [outlets, graph.col, inlets[is_source], np.full(is_sink.sum(), sink)]
    edges = np.concatenate(tails, dtype=np.int32), np.concatenate(heads, dtype=np.int32)
    capacities = np.full(len(edges[0]), 2, dtype=np.int32)  # more than a node lets through
    capacities[:count] = 1
    network = sparse.csr_array((capacities, edges), (sink + 1, sink + 1))
    has_room = network - csgraph.maximum_flow(network, source, sink).flow > 0
    is_reached = np.zeros(sink + 1, dtype=bool)
    is_reached[csgraph.breadth_first_order(has_room, source, return_predecessors=False)] = True
    return is_reached[inlets] & ~is_reached[outlets]
