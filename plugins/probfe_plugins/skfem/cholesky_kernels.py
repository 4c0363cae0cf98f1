"""The loops of the sparse Cholesky factorisation, compiled by numba.

Nodes are numbered in the order of their elimination. The front of supernode `s` has the nodes
`nodes[starts[s]:starts[s + 1]]`, in rising order, and the first `widths[s]` are its own. A front is
held in two parts, in column-major order, of which only the lower triangles are used:

- The `panel` has the supernode's own columns: first their square, and then the rows below it.
- The update is the square of the other nodes. It starts at `update_starts[s]` in `updates`.

The factor's `values` have the three columns of each node in turn, each from the node's first row to
the end of its front. The diagonal entries are stored as their reciprocals.

Inner loops run over slices from index 0. numba then needs no test for a negative index, and can use
vector instructions.
"""

import numpy as np

from probfe.toolkit import Array
from probfe_plugins.skfem.kernels import compiled, inlined

# A heuristic: to save a front, a supernode may gain this many blocks of zeros, and this share of
# the square of the front's height. The zeros then cost about as much in a hundred solves.
_ZEROS_PER_FRONT = 24
_ZEROS_PER_UPDATE_BLOCK = 0.005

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


@inlined
def _copy(source: Array, target: Array) -> None:
    for i in range(len(source)):
        target[i] = 0 if abs(source[i]) < _NEGLIGIBLE_ENTRY else source[i]


@compiled
def store_columns(panel: Array, width: int, height: int, values: Array) -> None:
    """Copy a factorised panel to the start of `values`."""
    end = 0
    for j in range(width):
        first = j - j % 3
        _copy(panel[j * width + first : (j + 1) * width], values[end:])
        values[end + j - first] = 1 / panel[j * width + j]
        end += width - first
        below = width * width + j * height
        _copy(panel[below : below + height], values[end:])
        end += height


@inlined
def _gather(vectors: Array, nodes: Array, local: Array) -> None:
    for r in range(len(vectors)):
        for i in range(len(nodes)):
            node = np.uint64(nodes[i])
            for a in range(3):
                local[r, 3 * i + a] = vectors[r, node, a]


@inlined
def _scatter(local: Array, nodes: Array, vectors: Array) -> None:
    for r in range(len(vectors)):
        for i in range(len(nodes)):
            node = np.uint64(nodes[i])
            for a in range(3):
                vectors[r, node, a] = local[r, 3 * i + a]


@compiled
def substitute_forward(
    starts: Array, nodes: Array, widths: Array, values: Array, vectors: Array
) -> None:
    """Multiply `vectors` (count, nodes, 3) in place by the inverse of L."""
    local = np.empty((len(vectors), 3 * vectors.shape[1]))
    start = 0
    for s in range(len(widths)):
        front = nodes[starts[s] : starts[s + 1]]
        _gather(vectors, front, local)
        for j in range(widths[s]):
            length = 3 * (len(front) - j)
            first = values[start:]
            second = values[start + length :]
            third = values[start + 2 * length :]
            start += 3 * length
            for r in range(len(vectors)):
                v = local[r, 3 * j :]
                x = v[0] * first[0]
                y = (v[1] - x * first[1]) * second[1]
                z = (v[2] - x * first[2] - y * second[2]) * third[2]
                v[0], v[1], v[2] = x, y, z
                for i in range(np.uint64(3), np.uint64(length)):
                    v[i] -= x * first[i] + y * second[i] + z * third[i]
        _scatter(local, front, vectors)


@compiled
def substitute_backward(
    starts: Array, nodes: Array, widths: Array, values: Array, vectors: Array
) -> None:
    """Multiply `vectors` (count, nodes, 3) in place by the inverse of L^T."""
    local = np.empty((len(vectors), 3 * vectors.shape[1]))
    start = len(values)
    for s in range(len(widths) - 1, -1, -1):
        front = nodes[starts[s] : starts[s + 1]]
        _gather(vectors, front, local)
        for j in range(widths[s] - 1, -1, -1):
            length = 3 * (len(front) - j)
            start -= 3 * length
            first = values[start:]
            second = values[start + length :]
            third = values[start + 2 * length :]
            for r in range(len(vectors)):
                v = local[r, 3 * j :]
                x = y = z = 0.0
                for i in range(np.uint64(3), np.uint64(length)):
                    x += first[i] * v[i]
                    y += second[i] * v[i]
                    z += third[i] * v[i]
                v[2] = (v[2] - z) * third[2]
                v[1] = (v[1] - y - second[2] * v[2]) * second[1]
                v[0] = (v[0] - x - first[1] * v[1] - first[2] * v[2]) * first[0]
        _scatter(local, front[: widths[s]], vectors)


@compiled
def unscale(vectors: Array, scales: Array, order: Array, solutions: Array) -> None:
    """Set `solutions` to the scaled vectors, in the matrix's own numbering."""
    for r in range(len(vectors)):
        for i in range(len(order)):
            for a in range(3):
                solutions[r, order[i], a] = vectors[r, i, a] * scales[i, a]
