"""Gauss-Seidel smoothing and other passes over the stiffness matrix, compiled by numba.

The matrix is symmetric and made of 3 x 3 blocks. It is D + U + U^T, where D is block diagonal and
U strictly upper triangular, and only D + U is stored. `row_starts` and `columns` give its pattern
in compressed sparse row form, and `blocks` has nine entries for each block. A row's first block is
its diagonal one. Vectors have the shape (nodes, 3), for three DOFs (degrees of freedom) a node.

The speed of these loops is limited by memory bandwidth, so each does as much as it can in its one
pass over the blocks.
"""

import numpy as np

from probfe.toolkit import Array, jit_compiler
from probfe_plugins.skfem import lanes, triples
from probfe_plugins.skfem.kernels import inlined
from probfe_plugins.skfem.lanes import Lanes

# Sums are not reordered here, because rows are too short to gain from that.
compiled = jit_compiler(nogil=True, fastmath={"contract"}, error_model="numpy")

# A heuristic: the entries of the matrix are requested from memory this far ahead of their use.
_PREFETCH_ENTRIES = 9 * 48

#: The three rows of a block, or three sums that belong to them.
Rows = tuple[Lanes, Lanes, Lanes]


@inlined
def _load_block(blocks: Array, k: int) -> Rows:
    return (
        triples.load_ahead(blocks, 9 * k),
        triples.load_ahead(blocks, 9 * k + 3),
        triples.load(blocks, 9 * k + 6),
    )


@inlined
def _zero() -> Lanes:
    return lanes.pack(0.0, 0.0, 0.0, 0.0)


@inlined
def _zero_rows() -> Rows:
    return _zero(), _zero(), _zero()


@inlined
def _add_terms(block: Rows, value: Lanes, terms: Rows) -> Rows:
    """Add the terms of a block times a value. `_total` gives the product from them."""
    return block[0] * value + terms[0], block[1] * value + terms[1], block[2] * value + terms[2]


@inlined
def _total(terms: Rows) -> Lanes:
    return triples.sums(terms[0], terms[1], terms[2])


@inlined
def _add_transposed(block: Rows, components: Rows, total: Lanes) -> Lanes:
    """Add the transpose of a block times a value, whose components come from `triples.spread`."""
    return total + block[0] * components[0] + block[1] * components[1] + block[2] * components[2]


@inlined
def _scatter(columns: Array, blocks: Array, first: int, end: int, value: Lanes, out: Array) -> None:
    """Add the transposes of a range of blocks, times a value, to `out` at their columns."""
    components = triples.spread(value)
    for k in range(first, end):
        j = 3 * np.int64(columns[np.uint64(k)])
        triples.store(
            out, j, _add_transposed(_load_block(blocks, k), components, triples.load(out, j))
        )


@inlined
def _gather(columns: Array, blocks: Array, first: int, end: int, vector: Array) -> Lanes:
    """Return the sum of a range of blocks, each times the vector at its column."""
    terms = _zero_rows()
    for k in range(first, end):
        lanes.prefetch(blocks, 9 * k + _PREFETCH_ENTRIES)
        value = triples.load(vector, 3 * np.int64(columns[np.uint64(k)]))
        terms = _add_terms(_load_block(blocks, k), value, terms)
    return _total(terms)


@inlined
def _solve_diagonal(inverses: Array, i: int, force: Lanes) -> Lanes:
    return _add_transposed(_load_block(inverses, i), triples.spread(force), _zero())


@compiled
def apply_constraints(
    row_starts: Array, columns: Array, blocks: Array, constrained: Array, copy: Array
) -> Array:
    """Decouple the constrained DOFs in place, and return the inverses of the blocks of D.

    The rows and columns of those DOFs are set to zero, except for their diagonal entries. The
    blocks are written to `copy` too, while they are in the cache.
    """
    inverses = np.empty((len(constrained), 9))
    entries = blocks.reshape(-1)
    copied_entries = copy.reshape(-1)
    has_constraint = constrained[:, 0] | constrained[:, 1] | constrained[:, 2]
    for i in range(len(constrained)):
        for k in range(row_starts[i], row_starts[i + 1]):
            j = columns[k]
            if has_constraint[i] or has_constraint[j]:
                for n in range(9):
                    is_diagonal = i == j and n % 4 == 0
                    if (constrained[i, n // 3] or constrained[j, n % 3]) and not is_diagonal:
                        blocks[k, n] = 0.0
        d = blocks[row_starts[i]]
        if d[0] == 0:  # a node in no element
            d[0] = d[4] = d[8] = 1.0
        for entry in range(np.uint64(9) * row_starts[i], np.uint64(9) * row_starts[i + 1]):
            copied_entries[entry] = entries[entry]
        # These are the cofactors of the symmetric diagonal block.
        xx = d[4] * d[8] - d[5] ** 2
        xy = d[2] * d[5] - d[1] * d[8]
        xz = d[1] * d[5] - d[2] * d[4]
        yy = d[0] * d[8] - d[2] ** 2
        yz = d[1] * d[2] - d[0] * d[5]
        zz = d[0] * d[4] - d[1] ** 2
        scale = 1 / (d[0] * xx + d[1] * xy + d[2] * xz)
        for a, cofactor in enumerate((xx, xy, xz, xy, yy, yz, xz, yz, zz)):
            inverses[i, a] = scale * cofactor
    return inverses


@compiled
def find_block_positions(row_starts: Array, columns: Array, cells: Array) -> Array:
    """Return the index of the block of each pair (a, b >= a) of each element's nodes."""
    size = cells.shape[1]
    positions = np.empty((len(cells), size * (size + 1) // 2), dtype=np.uint32)
    for e in range(len(cells)):
        pair = 0
        for a in range(size):
            for b in range(a, size):
                k = row_starts[min(cells[e, a], cells[e, b])]
                while columns[k] != max(cells[e, a], cells[e, b]):
                    k += np.uint32(1)
                positions[e, pair] = k
                pair += 1
    return positions


@compiled
def multiply(
    row_starts: Array,
    columns: Array,
    blocks: Array,
    start: int,
    stop: int,
    vector: Array,
    out: Array,
) -> None:
    """Add the product with a range of rows of D + U, and those columns of U^T, to `out`."""
    for i in range(start, stop):
        diagonal = np.int64(row_starts[i])
        value = triples.load(vector, 3 * i)
        components = triples.spread(value)
        terms = _add_terms(_load_block(blocks, diagonal), value, _zero_rows())
        for k in range(diagonal + 1, np.int64(row_starts[i + 1])):
            lanes.prefetch(blocks, 9 * k + _PREFETCH_ENTRIES)
            j = 3 * np.int64(columns[np.uint64(k)])
            block = _load_block(blocks, k)
            terms = _add_terms(block, triples.load(vector, j), terms)
            triples.store(out, j, _add_transposed(block, components, triples.load(out, j)))
        triples.store(out, 3 * i, triples.load(out, 3 * i) + _total(terms))


@compiled
def pre_smooth(
    row_starts: Array,
    columns: Array,
    blocks: Array,
    start: int,
    stop: int,
    inverses: Array,
    load: Array,
    estimate: Array,
    lower_product: Array,
) -> None:
    """Set `estimate` on a range of rows by backward Gauss-Seidel, starting from zero.

    U^T times the estimate is added to `lower_product`. That is minus the remaining residual.
    """
    for i in range(stop - 1, start - 1, -1):
        first = np.int64(row_starts[i]) + 1
        end = np.int64(row_starts[i + 1])
        terms = _zero_rows()
        for k in range(end - 1, first - 1, -1):  # so that memory is read in one stream
            lanes.prefetch(blocks, 9 * k - _PREFETCH_ENTRIES)
            neighbour = triples.load(estimate, 3 * np.int64(columns[np.uint64(k)]))
            terms = _add_terms(_load_block(blocks, k), neighbour, terms)
        value = _solve_diagonal(inverses, i, triples.load(load, 3 * i) - _total(terms))
        triples.store(estimate, 3 * i, value)
        _scatter(columns, blocks, first, end, value, lower_product)


@compiled
def post_smooth(
    row_starts: Array,
    columns: Array,
    blocks: Array,
    start: int,
    stop: int,
    inverses: Array,
    load: Array,
    estimate: Array,
    lower_product: Array,
) -> None:
    """Improve `estimate` in place on a range of rows by forward Gauss-Seidel.

    `lower_product` must hold U^T times the estimate of the earlier rows, and gains that of these.
    """
    for i in range(start, stop):
        first = np.int64(row_starts[i]) + 1
        end = np.int64(row_starts[i + 1])
        force = triples.load(load, 3 * i) - triples.load(lower_product, 3 * i)
        force = force - _gather(columns, blocks, first, end, estimate)
        value = _solve_diagonal(inverses, i, force)
        triples.store(estimate, 3 * i, value)
        _scatter(columns, blocks, first, end, value, lower_product)


@compiled
def multiply_rows(row_starts: Array, columns: Array, blocks: Array, vector: Array) -> Array:
    """Return the product with a rectangular matrix of blocks."""
    product = np.empty((len(row_starts) - 1, 3))
    for i in range(len(product)):
        first = np.int64(row_starts[i])
        end = np.int64(row_starts[i + 1])
        triples.store(product, 3 * i, _gather(columns, blocks, first, end, vector))
    return product


@compiled
def add_transposed_product(
    row_starts: Array, columns: Array, blocks: Array, vector: Array, out: Array
) -> None:
    """Add the product with the transpose of a rectangular matrix of blocks to `out`."""
    for i in range(len(vector)):
        first = np.int64(row_starts[i])
        end = np.int64(row_starts[i + 1])
        _scatter(columns, blocks, first, end, triples.load(vector, 3 * i), out)


@compiled
def interpolate(row_starts: Array, columns: Array, weights: Array, vector: Array) -> Array:
    """Return the product with a matrix that has one weight for the three DOFs of a node."""
    product = np.empty((len(row_starts) - 1, 3))
    for i in range(len(product)):
        total = _zero()
        for k in range(row_starts[i], row_starts[i + 1]):
            value = triples.load(vector, 3 * np.int64(columns[k]))
            total = total + weights[k] * value
        triples.store(product, 3 * i, total)
    return product


@inlined
def _move_row(row: Array, corner: int, neighbours: tuple[Array, Array, Array], out: Array) -> None:
    """Add a dense row of H to the upper triangle of H + H^T, and set it to zero."""
    starts, corners, positions = neighbours
    for n in range(starts[corner], starts[corner + 1]):
        other = corners[n]
        for a in range(3):
            for b in range(3):
                if corner <= other:
                    out[positions[n], 3 * a + b] += row[other, 3 * a + b]
                if corner >= other:
                    out[positions[n], 3 * b + a] += row[other, 3 * a + b]
                row[other, 3 * a + b] = 0.0


@compiled
def add_galerkin_product(
    matrix: tuple[Array, Array, Array],
    diagonal: Array,
    prolongation: tuple[Array, Array, Array],
    restriction: tuple[Array, Array, Array],
    neighbours: tuple[Array, Array, Array],
    out: Array,
) -> None:
    """Add the upper triangle of P^T K P to the blocks `out`.

    K is `matrix` with `diagonal` in place of D. P and its transpose are given as for `interpolate`.
    `neighbours` is the pattern of both triangles of the result, with the index in `out` of each
    block or of its transpose. The result is H + H^T, where H = P^T (D / 2 + U) P is found by rows.
    """
    row_starts, columns, blocks = matrix
    corner_starts, corners, weights = prolongation
    node_starts, nodes, node_weights = restriction
    row = np.zeros((len(node_starts) - 1, 9))
    for corner in range(len(row)):
        for n in range(node_starts[corner], node_starts[corner + 1]):
            i = nodes[n]
            for k in range(row_starts[i], row_starts[i + 1]):
                j = columns[k]
                weight = node_weights[n]
                if j == i:
                    block = _load_block(diagonal, np.int64(i))
                    weight /= 2
                else:
                    block = _load_block(blocks, np.int64(k))
                for m in range(corner_starts[j], corner_starts[j + 1]):
                    factor = weight * weights[m]
                    for a in range(3):
                        at = 9 * np.int64(corners[m]) + 3 * a
                        triples.store(row, at, triples.load(row, at) + factor * block[a])
        _move_row(row, corner, neighbours, out)
