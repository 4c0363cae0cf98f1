"""Loops over elements for their stiffness and their forces, compiled by numba.

The kernels share these arguments:

- `points` (nodes, 3) and `cells` (elements, nodes) are the mesh.
- `derivatives` (points, nodes, 3), `shapes` (points, nodes) and `weights` are the tables of the
  element type at its integration points.
- `lame` and `shear` are Lame's first parameter and the shear modulus of each element.

In the loops, `e` is an element, `q` an integration point, and `a` and `b` are nodes of the element.
`x` and `u` are the element's coordinates and displacements. Stress components are in the order xx,
yy, zz, xy, yz, xz. Small vectors and matrices are written out as scalars and tuples, which numba
keeps in registers; arrays would be allocated in the inner loops.

The kernels that every solve runs take four elements at a time, by `element_batches`.
"""

import numpy as np
from numba import njit

from probfe.toolkit import Array, jit_compiler
from probfe_plugins.skfem import lanes
from probfe_plugins.skfem.element_batches import (
    batch_at,
    batch_gradient,
    gather_batch,
    helper,
    load_vector,
    of_batch,
    prefetch_nodes,
    prefetch_rows,
    store_vector,
    successive_batch,
)
from probfe_plugins.skfem.lanes import WIDTH, Lanes

# Sums may be reordered and fused, but NaN and infinity keep their meaning.
compiled = jit_compiler(nogil=True, fastmath={"contract", "reassoc"}, error_model="numpy")
inlined = njit(inline="always", fastmath={"contract", "reassoc"}, error_model="numpy")

#: A 3 x 3 matrix, row by row.
Matrix3 = tuple[float, float, float, float, float, float, float, float, float]


@inlined
def gather(field: Array, nodes: Array, local: Array) -> None:
    """Copy an element's nodal values into `local`, less those of its first node.

    The subtraction keeps the digits of a mesh that lies far from the origin.
    """
    for a in range(len(nodes)):
        for i in range(3):
            local[a, i] = field[nodes[a], i] - field[nodes[0], i]


@inlined
def local_gradient(local: Array, derivatives: Array, q: int) -> Matrix3:
    """Differentiate an element's nodal field by the local coordinates, at the point `q`."""
    a = b = c = d = e = f = g = h = i = 0.0
    for n in range(derivatives.shape[1]):
        x, y, z = local[n, 0], local[n, 1], local[n, 2]
        r, s, t = derivatives[q, n, 0], derivatives[q, n, 1], derivatives[q, n, 2]
        a, b, c = a + x * r, b + x * s, c + x * t
        d, e, f = d + y * r, e + y * s, f + y * t
        g, h, i = g + z * r, h + z * s, i + z * t
    return a, b, c, d, e, f, g, h, i


@inlined
def invert(matrix: Matrix3) -> tuple[Matrix3, float]:
    """Return the inverse and the determinant."""
    a, b, c, d, e, f, g, h, i = matrix
    determinant = a * (e * i - f * h) + b * (f * g - d * i) + c * (d * h - e * g)
    s = 1 / determinant
    return (
        s * (e * i - f * h), s * (c * h - b * i), s * (b * f - c * e),
        s * (f * g - d * i), s * (a * i - c * g), s * (c * d - a * f),
        s * (d * h - e * g), s * (b * g - a * h), s * (a * e - b * d),
    ), determinant  # fmt: skip


@inlined
def row_times_matrix(r: float, s: float, t: float, m: Matrix3) -> tuple[float, float, float]:
    """Multiply the row vector (r, s, t) by a matrix."""
    return (
        r * m[0] + s * m[3] + t * m[6],
        r * m[1] + s * m[4] + t * m[7],
        r * m[2] + s * m[5] + t * m[8],
    )


@inlined
def hooke(du: Matrix3, inverse: Matrix3, lame: float, shear: float) -> tuple[float, ...]:
    """Return the stress from the local gradient of the displacement and the inverse Jacobian."""
    xx, xy, xz = row_times_matrix(du[0], du[1], du[2], inverse)
    yx, yy, yz = row_times_matrix(du[3], du[4], du[5], inverse)
    zx, zy, zz = row_times_matrix(du[6], du[7], du[8], inverse)
    volumetric = lame * (xx + yy + zz)
    return (
        volumetric + 2 * shear * xx, volumetric + 2 * shear * yy, volumetric + 2 * shear * zz,
        shear * (xy + yx), shear * (yz + zy), shear * (xz + zx),
    )  # fmt: skip


# The same formulas serve a batch, whose numbers are `Lanes`.
batch_invert = helper(invert.py_func)
batch_row_times_matrix = helper(row_times_matrix.py_func)
batch_hooke = helper(hooke.py_func)


@compiled
def all_jacobians_positive(
    points: Array, cells: Array, derivatives: Array, threshold: float
) -> bool:
    """Return whether det J exceeds `threshold` times the norm of J cubed, at every point."""
    x = np.zeros((cells.shape[1], 3, WIDTH))
    faults = lanes.pack(0.0, 0.0, 0.0, 0.0)
    for start in range(0, len(cells), WIDTH):
        gather_batch(points, cells, successive_batch(len(cells), start), x)
        for q in range(len(derivatives)):
            a, b, c, d, f, g, h, i, j = batch_gradient(x, derivatives, q)
            norm2 = a * a + b * b + c * c + d * d + f * f + g * g + h * h + i * i + j * j
            volume = a * (f * j - g * i) + b * (g * h - d * j) + c * (d * i - f * h)
            faults = lanes.where_above(volume, threshold * norm2 * lanes.sqrt(norm2), faults, 1.0)
    lanes.store(x, 0, faults)
    return x[0, 0, 0] + x[0, 0, 1] + x[0, 0, 2] + x[0, 0, 3] == 0


@helper
def _add_to_block(blocks: Array, k: int, first: Lanes, second: Lanes, last: float) -> None:
    """Add four, four and one more entry to the block `k`."""
    offset = 9 * np.int64(k)
    lanes.store(blocks, offset, lanes.load(blocks, offset) + first)
    lanes.store(blocks, offset + 4, lanes.load(blocks, offset + 4) + second)
    blocks[k, 8] += last


@compiled
def add_stiffness(
    points: Array,
    cells: Array,
    derivatives: Array,
    weights: Array,
    lame: Array,
    shear: Array,
    matrix_positions: Array,
    rows: Array,
    blocks: Array,
) -> None:
    """Add the stiffness of the elements `rows` to the upper triangle's 3 x 3 `blocks`.

    The weak form is lame div u div v + 2 shear sym grad u : sym grad v.
    """
    node_count = cells.shape[1]
    point_count = len(weights)
    x = np.zeros((node_count, 3, WIDTH))
    numbers = np.empty((node_count, WIDTH))
    # These are the shape functions' gradients, each times the root of its point's volume.
    gradient = np.empty((node_count * point_count, 3, WIDTH))
    for start in range(0, len(rows), WIDTH):
        batch = batch_at(rows, start)
        count = len(rows) - start
        following = batch_at(rows, min(start + WIDTH, len(rows) - 1))
        prefetch_rows(matrix_positions, rows, start + 2 * WIDTH)
        prefetch_rows(cells, rows, start + 2 * WIDTH)
        prefetch_nodes(points, cells, following)
        gather_batch(points, cells, batch, x)
        for a in range(node_count):
            lanes.store(numbers, WIDTH * a, of_batch(cells[:, a], batch))
        for q in range(point_count):
            inverse, determinant = batch_invert(batch_gradient(x, derivatives, q))
            root = lanes.sqrt(weights[q] * determinant)
            for a in range(node_count):
                gx, gy, gz = batch_row_times_matrix(
                    derivatives[q, a, 0], derivatives[q, a, 1], derivatives[q, a, 2], inverse
                )
                store_vector(gradient, a * point_count + q, root * gx, root * gy, root * gz)
        lam = of_batch(lame, batch)
        mu = of_batch(shear, batch)
        pair = 0
        for a in range(node_count):
            for b in range(a, node_count):
                xx = xy = xz = yx = yy = yz = zx = zy = zz = lanes.pack(0.0, 0.0, 0.0, 0.0)
                for q in range(point_count):
                    ax, ay, az = load_vector(gradient, a * point_count + q)
                    bx, by, bz = load_vector(gradient, b * point_count + q)
                    xx, xy, xz = xx + ax * bx, xy + ax * by, xz + ax * bz
                    yx, yy, yz = yx + ay * bx, yy + ay * by, yz + ay * bz
                    zx, zy, zz = zx + az * bx, zy + az * by, zz + az * bz
                # The block is stored in the row of the node with the lower number. If that is b,
                # it is transposed, which swaps the two moduli off its diagonal.
                number_a = lanes.load(numbers, WIDTH * a)
                number_b = lanes.load(numbers, WIDTH * b)
                own = lanes.where_above(number_a, number_b, mu, lam)
                mirrored = lanes.where_above(number_a, number_b, lam, mu)
                trace = mu * (xx + yy + zz)
                first = lanes.transpose(
                    (lam + mu) * xx + trace, own * xy + mirrored * yx,
                    own * xz + mirrored * zx, own * yx + mirrored * xy,
                )  # fmt: skip
                second = lanes.transpose(
                    (lam + mu) * yy + trace, own * yz + mirrored * zy,
                    own * zx + mirrored * xz, own * zy + mirrored * yz,
                )  # fmt: skip
                last = (lam + mu) * zz + trace
                for index in range(WIDTH):
                    upcoming = 9 * np.int64(matrix_positions[following[index], pair])
                    lanes.prefetch(blocks, upcoming)
                    lanes.prefetch(blocks, upcoming + 8)
                    if index < count:
                        k = matrix_positions[batch[index], pair]
                        _add_to_block(
                            blocks, k, first[index], second[index], lanes.lane(last, index)
                        )
                pair += 1


@compiled
def add_internal_forces(
    points: Array,
    cells: Array,
    derivatives: Array,
    weights: Array,
    lame: Array,
    shear: Array,
    displacement: Array,
    forces: Array,
) -> None:
    """Add the stiffness times `displacement` to `forces`, without forming the matrix."""
    x = np.zeros((cells.shape[1], 3, WIDTH))
    u = np.zeros((cells.shape[1], 3, WIDTH))
    local = np.empty((cells.shape[1], 3, WIDTH))
    zero = lanes.pack(0.0, 0.0, 0.0, 0.0)
    for start in range(0, len(cells), WIDTH):
        batch = successive_batch(len(cells), start)
        gather_batch(points, cells, batch, x)
        gather_batch(displacement, cells, batch, u)
        lam = of_batch(lame, batch)
        mu = of_batch(shear, batch)
        for a in range(cells.shape[1]):
            store_vector(local, a, zero, zero, zero)
        for q in range(len(weights)):
            m, determinant = batch_invert(batch_gradient(x, derivatives, q))
            w = weights[q] * determinant
            xx, yy, zz, xy, yz, xz = batch_hooke(
                batch_gradient(u, derivatives, q), m, w * lam, w * mu
            )
            stress = xx, xy, xz, xy, yy, yz, xz, yz, zz
            tractions = (
                *batch_row_times_matrix(m[0], m[1], m[2], stress),
                *batch_row_times_matrix(m[3], m[4], m[5], stress),
                *batch_row_times_matrix(m[6], m[7], m[8], stress),
            )
            for a in range(cells.shape[1]):
                fx, fy, fz = batch_row_times_matrix(
                    derivatives[q, a, 0], derivatives[q, a, 1], derivatives[q, a, 2], tractions
                )
                sx, sy, sz = load_vector(local, a)
                store_vector(local, a, sx + fx, sy + fy, sz + fz)
        for index in range(min(WIDTH, len(cells) - start)):
            for a in range(cells.shape[1]):
                node = cells[start + index, a]
                for i in range(3):
                    forces[node, i] += local[a, i, index]
