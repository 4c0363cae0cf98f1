"""Load and store the data of four elements at a time, for the compiled loops over elements.

A batch has one element in each of the `lanes`. A buffer (..., WIDTH) holds their nodal values. The
last batch repeats its last element, and only the first `count` lanes of a result are used. The
other arguments are those that `kernels` describes.
"""

import numpy as np
from numba import njit

from probfe.toolkit import Array
from probfe_plugins.skfem import lanes
from probfe_plugins.skfem.lanes import WIDTH, Lanes

# LLVM inlines these. That compiles much faster than when numba does.
helper = njit(forceinline=True, error_model="numpy", _nrt=False)

_INDICES_PER_CACHE_LINE = 16  # 64 bytes

#: The rows of the four elements of a batch.
Batch = tuple[int, int, int, int]


@helper
def batch_at(rows: Array, start: int) -> Batch:
    """Return the batch that starts at an index of some rows."""
    last = len(rows) - 1
    return (
        rows[start], rows[min(start + 1, last)],
        rows[min(start + 2, last)], rows[min(start + 3, last)],
    )  # fmt: skip


@helper
def successive_batch(element_count: int, start: int) -> Batch:
    """Return the batch of the elements from `start` on."""
    last = element_count - 1
    return start, min(start + 1, last), min(start + 2, last), min(start + 3, last)


@helper
def of_batch(values: Array, batch: Batch) -> Lanes:
    """Return a value of each of the batch's elements."""
    return lanes.pack(values[batch[0]], values[batch[1]], values[batch[2]], values[batch[3]])


@helper
def load_vector(buffer: Array, row: int) -> tuple[Lanes, Lanes, Lanes]:
    """Return a row of a buffer (rows, 3, WIDTH)."""
    offset = 3 * WIDTH * row
    return (
        lanes.load(buffer, offset),
        lanes.load(buffer, offset + WIDTH),
        lanes.load(buffer, offset + 2 * WIDTH),
    )


@helper
def store_vector(buffer: Array, row: int, x: Lanes, y: Lanes, z: Lanes) -> None:
    """Write a vector of each element to a row of a buffer."""
    offset = 3 * WIDTH * row
    lanes.store(buffer, offset, x)
    lanes.store(buffer, offset + WIDTH, y)
    lanes.store(buffer, offset + 2 * WIDTH, z)


@helper
def at_node(field: Array, cells: Array, batch: Batch, a: int) -> tuple[Lanes, Lanes, Lanes]:
    """Return the three components of a field at the node `a` of each element."""
    k, m, n, p = cells[batch[0], a], cells[batch[1], a], cells[batch[2], a], cells[batch[3], a]
    return (
        lanes.pack(field[k, 0], field[m, 0], field[n, 0], field[p, 0]),
        lanes.pack(field[k, 1], field[m, 1], field[n, 1], field[p, 1]),
        lanes.pack(field[k, 2], field[m, 2], field[n, 2], field[p, 2]),
    )


@helper
def gather_batch(field: Array, cells: Array, batch: Batch, local: Array) -> None:
    """Do what `gather` does, for a batch. The first node's row of `local` must be zero already."""
    x0, y0, z0 = at_node(field, cells, batch, 0)
    for a in range(1, cells.shape[1]):
        x, y, z = at_node(field, cells, batch, a)
        store_vector(local, a, x - x0, y - y0, z - z0)


@helper
def prefetch_rows(table: Array, rows: Array, start: int) -> None:
    """Prefetch the rows of a table of 32-bit numbers for the batch from `start`, if any."""
    width = table.shape[1]
    for index in range(start, min(start + WIDTH, len(rows))):
        for column in range(0, width + _INDICES_PER_CACHE_LINE - 1, _INDICES_PER_CACHE_LINE):
            lanes.prefetch(table, rows[index] * width + min(column, width - 1))


@helper
def prefetch_nodes(field: Array, cells: Array, batch: Batch) -> None:
    """Start to load a field's values at the nodes of a batch into the cache."""
    for index in range(WIDTH):
        for a in range(cells.shape[1]):
            lanes.prefetch(field, field.shape[1] * np.int64(cells[batch[index], a]) + 1)


@helper
def batch_gradient(local: Array, derivatives: Array, q: int) -> tuple[Lanes, ...]:
    """Do what `local_gradient` does, for a batch."""
    a = b = c = d = e = f = g = h = i = lanes.pack(0.0, 0.0, 0.0, 0.0)
    for n in range(1, derivatives.shape[1]):
        x, y, z = load_vector(local, n)
        r, s, t = derivatives[q, n, 0], derivatives[q, n, 1], derivatives[q, n, 2]
        a, b, c = a + x * r, b + x * s, c + x * t
        d, e, f = d + y * r, e + y * s, f + y * t
        g, h, i = g + z * r, h + z * s, i + z * t
    return a, b, c, d, e, f, g, h, i
