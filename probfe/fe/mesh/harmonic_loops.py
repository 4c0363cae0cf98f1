"""The compiled loops of the preconditioner in `harmonic`.

A matrix is given as the three arrays of its compressed sparse row form. It acts alike on the three
components of a motion (nodes, 3), and each row's result is multiplied by its node's projector.
"""

import numpy as np
from numba import njit

from probfe.core.compiling import jit_compiler
from probfe.core.typing import Array

#: The start of each row, the columns and the values.
Rows = tuple[Array, Array, Array]
Vector = tuple[float, float, float]

_FAST_MATH = {"contract", "reassoc"}
_compiled = jit_compiler(nogil=True, fastmath=_FAST_MATH, error_model="numpy")
_inlined = njit(forceinline=True, fastmath={"contract"}, error_model="numpy", _nrt=False)


@_inlined
def _row_product(matrix: Rows, row: int, motion: Array) -> Vector:
    starts, columns, values = matrix
    x = y = z = p = q = r = 0.0  # with two sums, the processor need not wait for each addition
    k = np.uint64(starts[row])
    end = np.uint64(starts[row + 1])
    one = np.uint64(1)
    while k + one < end:
        i, j = columns[k], columns[k + one]
        a, b = values[k], values[k + one]
        x, y, z = x + a * motion[i, 0], y + a * motion[i, 1], z + a * motion[i, 2]
        p, q, r = p + b * motion[j, 0], q + b * motion[j, 1], r + b * motion[j, 2]
        k += one + one
    if k < end:
        i, a = columns[k], values[k]
        x, y, z = x + a * motion[i, 0], y + a * motion[i, 1], z + a * motion[i, 2]
    return x + p, y + q, z + r


@_inlined
def _project(projectors: Array, node: int, vector: Vector) -> Vector:
    x, y, z = vector
    return (
        projectors[node, 0, 0] * x + projectors[node, 0, 1] * y + projectors[node, 0, 2] * z,
        projectors[node, 1, 0] * x + projectors[node, 1, 1] * y + projectors[node, 1, 2] * z,
        projectors[node, 2, 0] * x + projectors[node, 2, 1] * y + projectors[node, 2, 2] * z,
    )


@_compiled
def pair_rows(matrix: Rows, pairs: Array) -> int:
    """Pair each row with the unpaired one that it is most strongly coupled to, if it has one.

    Write the number of each row's pair to `pairs`, which starts as -1, and return their count.
    """
    starts, columns, values = matrix
    count = 0
    for row in range(len(pairs)):
        if pairs[row] >= 0:
            continue
        pairs[row] = count
        partner = row
        strongest = 0.0
        for k in range(starts[row], starts[row + 1]):
            if values[k] < strongest and pairs[columns[k]] < 0:
                partner = columns[k]
                strongest = values[k]
        pairs[partner] = count
        count += 1
    return count


@_compiled
def add_coarse_blocks(
    matrix: Rows, projectors: Array, aggregates: Array, pattern: Rows, blocks: Array
) -> None:
    """Add the projected matrix to the 3 x 3 `blocks` between aggregates, which have a `pattern`."""
    starts, columns, values = matrix
    coarse_starts, coarse_columns, _ = pattern
    is_free = projectors[:, 0, 0] + projectors[:, 1, 1] + projectors[:, 2, 2] > 2.5
    position = np.empty(len(coarse_starts), np.int64)
    for row in range(len(aggregates)):
        aggregate = aggregates[row]
        for k in range(coarse_starts[aggregate], coarse_starts[aggregate + 1]):
            position[coarse_columns[k]] = k
        for k in range(starts[row], starts[row + 1]):
            column = columns[k]
            block = position[aggregates[column]]
            if is_free[row] and is_free[column]:
                for i in range(3):
                    blocks[block, i, i] += values[k]
                continue
            for j in range(3):
                other = projectors[column, 0, j], projectors[column, 1, j], projectors[column, 2, j]
                product = _project(projectors, row, other)
                for i in range(3):
                    blocks[block, i, j] += values[k] * product[i]


@_compiled
def smooth_and_restrict(
    lower: Rows,
    upper: Rows,
    diagonal: Array,
    projectors: Array,
    aggregates: Array,
    residual: Array,
    estimate: Array,
    coarse_residual: Array,
) -> None:
    """Sweep forward from zero by Gauss-Seidel, and add up the remaining residual by aggregates."""
    for node in range(len(diagonal)):
        known = _project(projectors, node, _row_product(lower, node, estimate))
        scale = 1 / diagonal[node]
        for i in range(3):
            estimate[node, i] = scale * (residual[node, i] - known[i])
    for node in range(len(diagonal)):
        excess = _project(projectors, node, _row_product(upper, node, estimate))
        for i in range(3):
            coarse_residual[aggregates[node], i] -= excess[i]


@_compiled
def correct_and_smooth(
    lower: Rows,
    upper: Rows,
    diagonal: Array,
    projectors: Array,
    aggregates: Array,
    residual: Array,
    estimate: Array,
    correction: Array,
    product: Array,
) -> None:
    """Add the aggregates' `correction`, sweep backward, and write the matrix times the result."""
    for node in range(len(diagonal)):
        row = aggregates[node]
        step = correction[row, 0], correction[row, 1], correction[row, 2]
        step = _project(projectors, node, step)
        for i in range(3):
            estimate[node, i] += step[i]
    for node in range(len(diagonal) - 1, -1, -1):
        x, y, z = _row_product(lower, node, estimate)
        p, q, r = _row_product(upper, node, estimate)
        known = _project(projectors, node, (x + p, y + q, z + r))
        scale = 1 / diagonal[node]
        product[node, 0], product[node, 1], product[node, 2] = p, q, r
        for i in range(3):
            estimate[node, i] = scale * (residual[node, i] - known[i])
    for node in range(len(diagonal)):
        x, y, z = _row_product(lower, node, estimate)
        total = x + product[node, 0], y + product[node, 1], z + product[node, 2]
        total = _project(projectors, node, total)
        for i in range(3):
            product[node, i] = total[i] + diagonal[node] * estimate[node, i]
