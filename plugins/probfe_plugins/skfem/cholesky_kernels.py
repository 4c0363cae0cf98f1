"""The loops of the sparse Cholesky factorisation, compiled by numba.

Nodes are numbered in the order of their elimination. The front of supernode `s` has the nodes
`nodes[starts[s]:starts[s + 1]]`, in rising order, and the first `widths[s]` are its own. A front is
held in two parts, in column-major order, of which only the lower triangles are used:

- The `panel` has the supernode's own columns: first their square, and then the rows below it.
- The update is the square of the other nodes. It starts at `update_starts[s]` in `updates`.

The factor's `values` have the three columns of each node in turn, laid out so that a solve reads
them in one stream. First comes the lower triangle of the node's own block, column by column, with
the reciprocals of its diagonal entries. Then come the later rows of the front, in groups that start
at multiples of four rows and are filled up with zeros. A group has four entries of each column.
"""

import numpy as np

from probfe.toolkit import Array
from probfe_plugins.skfem import lanes
from probfe_plugins.skfem.kernels import compiled, inlined

# A heuristic: to save a front, a supernode may gain this many blocks of zeros, and this share of
# the square of the front's height. The zeros then cost about as much in a hundred solves.
_ZEROS_PER_FRONT = 24
_ZEROS_PER_UPDATE_BLOCK = 0.005

_TRIANGLE_ENTRIES = 6
_GROUP_ROWS = lanes.WIDTH
_GROUP_ENTRIES = 3 * _GROUP_ROWS
# A heuristic: a solve requests the factor's entries from memory this far ahead of their use.
_PREFETCH_ENTRIES = 2048

_NEGLIGIBLE_ENTRY = 1e-30  # smaller entries come near float32's slow subnormal numbers


@compiled
def elimination_tree(row_starts: Array, columns: Array) -> tuple[Array, Array]:
    """Return each node's parent (or -1), and the blocks below the diagonal in its column of L.

    The pattern is the lower triangle's. Row i of L has the nodes on the paths up the tree from
    those of row i of the matrix (Liu, 1990).
    """
    count = len(row_starts) - 1
    parents = np.empty(count, np.int64)
    heights = np.empty(count, np.int64)
    last_rows = np.empty(count, np.int64)
    for i in range(count):
        parents[i] = -1
        heights[i] = 0
        last_rows[i] = i
        for k in range(row_starts[i], row_starts[i + 1]):
            j = np.uint64(columns[k])
            while last_rows[j] != i:
                if parents[j] < 0:
                    parents[j] = i
                heights[j] += 1
                last_rows[j] = i
                j = np.uint64(parents[j])
    return parents, heights


@compiled
def merge_columns(parents: Array, heights: Array, children: Array) -> Array:
    """Merge nodes with their parents where that adds few zeros. Return each one's last partner.

    `children` has the nodes that are not roots, sorted by their parents.
    """
    count = len(parents)
    widths = np.empty(count, np.int64)
    last_nodes = np.empty(count, np.int64)
    for i in range(count):
        widths[i] = 1
        last_nodes[i] = i
    for child in children:
        parent = parents[child]
        zeros = widths[child] * (widths[parent] + heights[parent] - heights[child])
        if zeros <= _ZEROS_PER_FRONT + _ZEROS_PER_UPDATE_BLOCK * heights[child] * heights[child]:
            widths[parent] += widths[child]
            last_nodes[child] = parent
    for i in range(count - 1, -1, -1):
        last_nodes[i] = last_nodes[last_nodes[i]]
    return last_nodes


@compiled
def front_nodes(
    row_starts: Array, columns: Array, supernode_of: Array, parents: Array, starts: Array
) -> Array:
    """Return the nodes of all fronts, from the lower triangle and the tree of supernodes."""
    nodes = np.empty(starts[-1], np.int64)
    ends = np.empty(len(parents), np.int64)
    for s in range(len(parents)):
        ends[s] = starts[s]
    for i in range(len(supernode_of)):
        nodes[ends[supernode_of[i]]] = i
        ends[supernode_of[i]] += 1
        for k in range(row_starts[i], row_starts[i + 1]):
            s = supernode_of[columns[k]]
            while nodes[ends[s] - 1] != i:
                nodes[ends[s]] = i
                ends[s] += 1
                s = parents[s]
    return nodes


@compiled
def start_front(
    column_starts: Array,
    rows: Array,
    sources: Array,
    blocks: Array,
    scales: Array,
    nodes: Array,
    width: int,
    places: Array,
    panel: Array,
) -> None:
    """Set the panel to `width` columns of the scaled matrix, and `places` to its nodes' rows."""
    height = 3 * len(nodes) - width
    for i in range(width * (width + height)):
        panel[i] = 0
    for i in range(len(nodes)):
        places[nodes[i]] = 3 * i
    for j in nodes[: width // 3]:
        for k in range(column_starts[j], column_starts[j + 1]):
            i = rows[k]
            if places[i] < width:
                stride = width
                corner = places[j] * width + places[i]
            else:
                stride = height
                corner = width * width + places[j] * height + places[i] - width
            source = sources[k]
            for b in range(3):
                for a in range(3):
                    if source >= 0:
                        entry = blocks[source, 3 * a + b]
                    else:
                        entry = blocks[-1 - source, 3 * b + a]
                    panel[corner + b * stride + a] = entry * scales[i, a] * scales[j, b]


@inlined
def _add_at(target: Array, rows: Array, entries: Array) -> None:
    """Add three entries at each of the `rows` of a column."""
    for i in range(len(rows)):
        row = np.uint64(rows[i])
        target[row] += entries[3 * i]
        target[row + np.uint64(1)] += entries[3 * i + 1]
        target[row + np.uint64(2)] += entries[3 * i + 2]


@compiled
def add_updates(
    starts: Array,
    nodes: Array,
    widths: Array,
    update_starts: Array,
    s: int,
    children: Array,
    places: Array,
    updates: Array,
    panel: Array,
    to_panel: bool,
) -> None:
    """Add the children's updates to one part of the front `s`: to its panel, or to its update."""
    width = 3 * widths[s]
    height = 3 * (starts[s + 1] - starts[s]) - width
    for child in children:
        child_nodes = nodes[starts[child] + widths[child] : starts[child + 1]]
        count = len(child_nodes)
        rows = np.empty(count, np.int64)  # within the square, or within the rows below it
        in_square = 0
        for i in range(count):
            rows[i] = places[child_nodes[i]]
            if rows[i] < width:
                in_square += 1
            else:
                rows[i] -= width
        for j in range(0 if to_panel else in_square, in_square if to_panel else count):
            for b in range(3):
                entries = updates[update_starts[child] + (3 * j + b) * 3 * count :]
                column = rows[j] + b
                if to_panel:
                    _add_at(panel[column * width :], rows[j:in_square], entries[3 * j :])
                    target = panel[width * width + column * height :]
                    first = in_square
                else:
                    target = updates[update_starts[s] + column * height :]
                    first = j
                _add_at(target, rows[first:], entries[3 * first :])


def stored_entries(widths: Array, heights: Array) -> Array:
    """Return how many of the `values` each supernode has, from its numbers of nodes."""
    groups = -(-3 * (widths + heights) // _GROUP_ROWS)
    groups_above = np.cumsum(3 * np.arange(widths.max(initial=0) + 1) // _GROUP_ROWS)
    return _TRIANGLE_ENTRIES * widths + _GROUP_ENTRIES * (widths * groups - groups_above[widths])


@inlined
def _groups(node: int, node_count: int) -> tuple[int, int]:
    """Return the first row of the first group below a node of a front, and the end of the last."""
    first = 3 * (node + 1) // _GROUP_ROWS * _GROUP_ROWS
    return first, (3 * node_count + _GROUP_ROWS - 1) // _GROUP_ROWS * _GROUP_ROWS


@compiled
def store_columns(panel: Array, width: int, height: int, values: Array) -> None:
    """Copy a factorised panel to the start of `values`."""
    column = np.empty(width + height + _GROUP_ROWS)
    start = 0
    for node in range(width // 3):
        first_row, end_row = _groups(node, (width + height) // 3)
        target = values[start + _TRIANGLE_ENTRIES :]
        for j in range(3 * node, 3 * node + 3):
            square = panel[j * width :]
            below = panel[width * width + j * height :]
            for i in range(j, 3 * node + 3):
                values[start] = 1 / square[i] if i == j else square[i]
                start += 1
            for i in range(first_row, 3 * node + 3):
                column[i] = 0
            _copy(square[3 * node + 3 : width], column[3 * node + 3 :])
            _copy(below[:height], column[width:])
            for i in range(width + height, end_row):
                column[i] = 0
            for group in range((end_row - first_row) // _GROUP_ROWS):
                source = np.uint64(first_row + _GROUP_ROWS * group)
                place = np.uint64(_GROUP_ENTRIES * group + _GROUP_ROWS * (j - 3 * node))
                for i in range(_GROUP_ROWS):
                    target[place + np.uint64(i)] = column[source + np.uint64(i)]
        start += 3 * (end_row - first_row)


@inlined
def _copy(source: Array, target: Array) -> None:
    for i in range(len(source)):
        target[i] = 0 if abs(source[i]) < _NEGLIGIBLE_ENTRY else source[i]


@inlined
def _gather(vectors: Array, nodes: Array, local: Array) -> None:
    """Copy the vectors' values at a front's nodes, and fill up the last group with zeros."""
    for r in range(len(vectors)):
        for i in range(len(nodes)):
            node = np.uint64(nodes[i])
            for a in range(3):
                local[r, 3 * i + a] = vectors[r, node, a]
        for i in range(_GROUP_ROWS):
            local[r, 3 * len(nodes) + i] = 0


@inlined
def _scatter(local: Array, nodes: Array, vectors: Array) -> None:
    for r in range(len(vectors)):
        for i in range(len(nodes)):
            node = np.uint64(nodes[i])
            for a in range(3):
                vectors[r, node, a] = local[r, 3 * i + a]


@inlined
def _sum(value: lanes.Lanes) -> float:
    total = 0.0
    for i in range(lanes.WIDTH):
        total += lanes.lane(value, i)
    return total


@compiled
def substitute_forward(
    starts: Array, nodes: Array, widths: Array, values: Array, vectors: Array, local: Array
) -> None:
    """Multiply `vectors` (count, nodes, 3) in place by the inverse of L.

    `local` is working memory, with a row for each vector that is a group longer than any front.
    """
    start = 0
    for s in range(len(widths)):
        front = nodes[starts[s] : starts[s + 1]]
        _gather(vectors, front, local)
        for node in range(widths[s]):
            first_row, end_row = _groups(node, len(front))
            for r in range(len(vectors)):
                x = local[r, 3 * node] * values[start]
                y = (local[r, 3 * node + 1] - x * values[start + 1]) * values[start + 3]
                z = local[r, 3 * node + 2] - x * values[start + 2] - y * values[start + 4]
                z *= values[start + 5]
                k = start + _TRIANGLE_ENTRIES
                offset = r * local.shape[1]
                for i in range(offset + first_row, offset + end_row, _GROUP_ROWS):
                    lanes.prefetch(values, k + _PREFETCH_ENTRIES)
                    rest = lanes.load(local, i) - x * lanes.load(values, k)
                    rest = rest - y * lanes.load(values, k + _GROUP_ROWS)
                    lanes.store(local, i, rest - z * lanes.load(values, k + 2 * _GROUP_ROWS))
                    k += _GROUP_ENTRIES
                local[r, 3 * node], local[r, 3 * node + 1], local[r, 3 * node + 2] = x, y, z
            start += _TRIANGLE_ENTRIES + 3 * (end_row - first_row)
        _scatter(local, front, vectors)


@compiled
def substitute_backward(
    starts: Array, nodes: Array, widths: Array, values: Array, vectors: Array, local: Array
) -> None:
    """Multiply `vectors` in place by the inverse of L^T. See `substitute_forward`."""
    end = len(values)
    for s in range(len(widths) - 1, -1, -1):
        front = nodes[starts[s] : starts[s + 1]]
        _gather(vectors, front, local)
        for node in range(widths[s] - 1, -1, -1):
            first_row, end_row = _groups(node, len(front))
            start = end - 3 * (end_row - first_row) - _TRIANGLE_ENTRIES
            for r in range(len(vectors)):
                x_terms = y_terms = z_terms = lanes.pack(0.0, 0.0, 0.0, 0.0)
                k = end
                offset = r * local.shape[1] - _GROUP_ROWS
                for i in range(offset + end_row, offset + first_row, -_GROUP_ROWS):
                    k -= _GROUP_ENTRIES
                    lanes.prefetch(values, k - _PREFETCH_ENTRIES)
                    known = lanes.load(local, i)
                    x_terms = x_terms + known * lanes.load(values, k)
                    y_terms = y_terms + known * lanes.load(values, k + _GROUP_ROWS)
                    z_terms = z_terms + known * lanes.load(values, k + 2 * _GROUP_ROWS)
                z = (local[r, 3 * node + 2] - _sum(z_terms)) * values[start + 5]
                y = local[r, 3 * node + 1] - _sum(y_terms) - z * values[start + 4]
                y *= values[start + 3]
                x = local[r, 3 * node] - _sum(x_terms) - y * values[start + 1]
                x = (x - z * values[start + 2]) * values[start]
                local[r, 3 * node], local[r, 3 * node + 1], local[r, 3 * node + 2] = x, y, z
            end = start
        _scatter(local, front[: widths[s]], vectors)


@compiled
def scale(loads: Array, scales: Array, order: Array, vectors: Array) -> None:
    """Set `vectors` to the scaled loads, in the order of elimination."""
    for r in range(len(vectors)):
        for i in range(len(order)):
            node = np.uint64(order[i])
            for a in range(3):
                vectors[r, i, a] = loads[r, node, a] * scales[i, a]


@compiled
def weight(vectors: Array, weights: Array) -> None:
    """Multiply each node's values by its weight, in place."""
    for r in range(len(vectors)):
        for i in range(len(weights)):
            for a in range(3):
                vectors[r, i, a] *= weights[i]


@compiled
def unscale(vectors: Array, scales: Array, order: Array, solutions: Array) -> None:
    """Set `solutions` to the scaled vectors, in the matrix's own numbering."""
    for r in range(len(vectors)):
        for i in range(len(order)):
            node = np.uint64(order[i])
            for a in range(3):
                solutions[r, node, a] = vectors[r, i, a] * scales[i, a]
