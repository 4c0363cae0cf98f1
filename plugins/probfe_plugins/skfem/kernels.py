"""Loops over elements, compiled by numba.

The kernels share these arguments:

- `points` (nodes, 3) and `cells` (elements, nodes) are the mesh.
- `derivatives` (points, nodes, 3), `shapes` (points, nodes) and `weights` are the tables of the
  element type at its integration points.
- `lame` and `shear` are Lame's first parameter and the shear modulus of each element.

In the loops, `e` is an element, `q` an integration point, and `a` and `b` are nodes of the element.
`x` and `u` are the element's coordinates and displacements. Stress components are in the order xx,
yy, zz, xy, yz, xz. Small vectors and matrices are written out as scalars and tuples, which numba
keeps in registers; arrays would be allocated in the inner loops.

The kernels that every solve runs take a batch of four elements at a time, with one in each of the
`lanes`. A buffer (..., WIDTH) holds their nodal values. The last batch repeats its last element,
and only the first `count` lanes of a result are used.
"""

import numpy as np
from numba import njit

from probfe.toolkit import Array, jit_compiler
from probfe_plugins.skfem import lanes
from probfe_plugins.skfem.lanes import WIDTH, Lanes

# Sums may be reordered and fused, but NaN and infinity keep their meaning.
compiled = jit_compiler(nogil=True, fastmath={"contract", "reassoc"}, error_model="numpy")
inlined = njit(inline="always", fastmath={"contract", "reassoc"}, error_model="numpy")
# LLVM inlines these. That compiles much faster than when numba does.
_helper = njit(forceinline=True, error_model="numpy", _nrt=False)

_INDICES_PER_CACHE_LINE = 16  # 64 bytes

#: The rows of the four elements of a batch.
Batch = tuple[int, int, int, int]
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
def _hooke(du: Matrix3, inverse: Matrix3, lame: float, shear: float) -> tuple[float, ...]:
    """Return the stress from the local gradient of the displacement and the inverse Jacobian."""
    xx, xy, xz = row_times_matrix(du[0], du[1], du[2], inverse)
    yx, yy, yz = row_times_matrix(du[3], du[4], du[5], inverse)
    zx, zy, zz = row_times_matrix(du[6], du[7], du[8], inverse)
    volumetric = lame * (xx + yy + zz)
    return (
        volumetric + 2 * shear * xx, volumetric + 2 * shear * yy, volumetric + 2 * shear * zz,
        shear * (xy + yx), shear * (yz + zy), shear * (xz + zx),
    )  # fmt: skip


@_helper
def _batch(rows: Array, start: int) -> Batch:
    last = len(rows) - 1
    return (
        rows[start], rows[min(start + 1, last)],
        rows[min(start + 2, last)], rows[min(start + 3, last)],
    )  # fmt: skip


@_helper
def _successive_batch(element_count: int, start: int) -> Batch:
    last = element_count - 1
    return start, min(start + 1, last), min(start + 2, last), min(start + 3, last)


@_helper
def _of_batch(values: Array, batch: Batch) -> Lanes:
    """Return a value of each of the batch's elements."""
    return lanes.pack(values[batch[0]], values[batch[1]], values[batch[2]], values[batch[3]])


@_helper
def _load_vector(buffer: Array, row: int) -> tuple[Lanes, Lanes, Lanes]:
    """Return a row of a buffer (rows, 3, WIDTH)."""
    offset = 3 * WIDTH * row
    return (
        lanes.load(buffer, offset),
        lanes.load(buffer, offset + WIDTH),
        lanes.load(buffer, offset + 2 * WIDTH),
    )


@_helper
def _store_vector(buffer: Array, row: int, x: Lanes, y: Lanes, z: Lanes) -> None:
    offset = 3 * WIDTH * row
    lanes.store(buffer, offset, x)
    lanes.store(buffer, offset + WIDTH, y)
    lanes.store(buffer, offset + 2 * WIDTH, z)


@_helper
def _at_node(field: Array, cells: Array, batch: Batch, a: int) -> tuple[Lanes, Lanes, Lanes]:
    k, m, n, p = cells[batch[0], a], cells[batch[1], a], cells[batch[2], a], cells[batch[3], a]
    return (
        lanes.pack(field[k, 0], field[m, 0], field[n, 0], field[p, 0]),
        lanes.pack(field[k, 1], field[m, 1], field[n, 1], field[p, 1]),
        lanes.pack(field[k, 2], field[m, 2], field[n, 2], field[p, 2]),
    )


@_helper
def _gather_batch(field: Array, cells: Array, batch: Batch, local: Array) -> None:
    """Do what `gather` does, for a batch. The first node's row of `local` must be zero already."""
    x0, y0, z0 = _at_node(field, cells, batch, 0)
    for a in range(1, cells.shape[1]):
        x, y, z = _at_node(field, cells, batch, a)
        _store_vector(local, a, x - x0, y - y0, z - z0)


@_helper
def _prefetch_rows(table: Array, rows: Array, start: int) -> None:
    """Prefetch the rows of a table of 32-bit numbers for the batch from `start`, if any."""
    width = table.shape[1]
    for index in range(start, min(start + WIDTH, len(rows))):
        for column in range(0, width + _INDICES_PER_CACHE_LINE - 1, _INDICES_PER_CACHE_LINE):
            lanes.prefetch(table, rows[index] * width + min(column, width - 1))


@_helper
def _prefetch_nodes(field: Array, cells: Array, batch: Batch) -> None:
    for index in range(WIDTH):
        for a in range(cells.shape[1]):
            lanes.prefetch(field, field.shape[1] * np.int64(cells[batch[index], a]) + 1)


@_helper
def _batch_gradient(local: Array, derivatives: Array, q: int) -> tuple[Lanes, ...]:
    """Do what `local_gradient` does, for a batch."""
    a = b = c = d = e = f = g = h = i = lanes.pack(0.0, 0.0, 0.0, 0.0)
    for n in range(1, derivatives.shape[1]):
        x, y, z = _load_vector(local, n)
        r, s, t = derivatives[q, n, 0], derivatives[q, n, 1], derivatives[q, n, 2]
        a, b, c = a + x * r, b + x * s, c + x * t
        d, e, f = d + y * r, e + y * s, f + y * t
        g, h, i = g + z * r, h + z * s, i + z * t
    return a, b, c, d, e, f, g, h, i


_invert = _helper(invert.py_func)
_row_times_matrix = _helper(row_times_matrix.py_func)
_batch_hooke = _helper(_hooke.py_func)


@compiled
def all_jacobians_positive(
    points: Array, cells: Array, derivatives: Array, threshold: float
) -> bool:
    """Return whether det J exceeds `threshold` times the norm of J cubed, at every point."""
    x = np.zeros((cells.shape[1], 3, WIDTH))
    faults = lanes.pack(0.0, 0.0, 0.0, 0.0)
    for start in range(0, len(cells), WIDTH):
        _gather_batch(points, cells, _successive_batch(len(cells), start), x)
        for q in range(len(derivatives)):
            a, b, c, d, f, g, h, i, j = _batch_gradient(x, derivatives, q)
            norm2 = a * a + b * b + c * c + d * d + f * f + g * g + h * h + i * i + j * j
            volume = a * (f * j - g * i) + b * (g * h - d * j) + c * (d * i - f * h)
            faults = lanes.where_above(volume, threshold * norm2 * lanes.sqrt(norm2), faults, 1.0)
    lanes.store(x, 0, faults)
    return x[0, 0, 0] + x[0, 0, 1] + x[0, 0, 2] + x[0, 0, 3] == 0


@_helper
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
        batch = _batch(rows, start)
        count = len(rows) - start
        following = _batch(rows, min(start + WIDTH, len(rows) - 1))
        _prefetch_rows(matrix_positions, rows, start + 2 * WIDTH)
        _prefetch_rows(cells, rows, start + 2 * WIDTH)
        _prefetch_nodes(points, cells, following)
        _gather_batch(points, cells, batch, x)
        for a in range(node_count):
            lanes.store(numbers, WIDTH * a, _of_batch(cells[:, a], batch))
        for q in range(point_count):
            inverse, determinant = _invert(_batch_gradient(x, derivatives, q))
            root = lanes.sqrt(weights[q] * determinant)
            for a in range(node_count):
                gx, gy, gz = _row_times_matrix(
                    derivatives[q, a, 0], derivatives[q, a, 1], derivatives[q, a, 2], inverse
                )
                _store_vector(gradient, a * point_count + q, root * gx, root * gy, root * gz)
        lam = _of_batch(lame, batch)
        mu = _of_batch(shear, batch)
        pair = 0
        for a in range(node_count):
            for b in range(a, node_count):
                xx = xy = xz = yx = yy = yz = zx = zy = zz = lanes.pack(0.0, 0.0, 0.0, 0.0)
                for q in range(point_count):
                    ax, ay, az = _load_vector(gradient, a * point_count + q)
                    bx, by, bz = _load_vector(gradient, b * point_count + q)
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
        batch = _successive_batch(len(cells), start)
        _gather_batch(points, cells, batch, x)
        _gather_batch(displacement, cells, batch, u)
        lam = _of_batch(lame, batch)
        mu = _of_batch(shear, batch)
        for a in range(cells.shape[1]):
            _store_vector(local, a, zero, zero, zero)
        for q in range(len(weights)):
            m, determinant = _invert(_batch_gradient(x, derivatives, q))
            w = weights[q] * determinant
            xx, yy, zz, xy, yz, xz = _batch_hooke(
                _batch_gradient(u, derivatives, q), m, w * lam, w * mu
            )
            stress = xx, xy, xz, xy, yy, yz, xz, yz, zz
            tractions = (
                *_row_times_matrix(m[0], m[1], m[2], stress),
                *_row_times_matrix(m[3], m[4], m[5], stress),
                *_row_times_matrix(m[6], m[7], m[8], stress),
            )
            for a in range(cells.shape[1]):
                fx, fy, fz = _row_times_matrix(
                    derivatives[q, a, 0], derivatives[q, a, 1], derivatives[q, a, 2], tractions
                )
                sx, sy, sz = _load_vector(local, a)
                _store_vector(local, a, sx + fx, sy + fy, sz + fz)
        for index in range(min(WIDTH, len(cells) - start)):
            for a in range(cells.shape[1]):
                node = cells[start + index, a]
                for i in range(3):
                    forces[node, i] += local[a, i, index]


@_helper
def _tetrahedron_sample(
    x: Array, u: Array, derivatives: Array, shapes: Array, q: int, lame: Lanes, shear: Lanes
) -> tuple[tuple[Lanes, ...], tuple[Lanes, ...]]:
    """Return the position of an integration point from the first node, and the stress there."""
    inverse = _invert(_batch_gradient(x, derivatives, q))[0]
    stress = _batch_hooke(_batch_gradient(u, derivatives, q), inverse, lame, shear)
    px = py = pz = lanes.pack(0.0, 0.0, 0.0, 0.0)
    for a in range(1, shapes.shape[1]):
        ax, ay, az = _load_vector(x, a)
        px, py, pz = px + shapes[q, a] * ax, py + shapes[q, a] * ay, pz + shapes[q, a] * az
    return (px, py, pz), stress


@_helper
def _difference(samples: Array, q: int, part: int) -> tuple[Lanes, Lanes, Lanes]:
    """Return three numbers of the sample `q`, less those of the first sample."""
    x, y, z = _load_vector(samples, 3 * q + part)
    x0, y0, z0 = _load_vector(samples, part)
    return x - x0, y - y0, z - z0


@_helper
def _differences(samples: Array, part: int) -> tuple[Lanes, ...]:
    first, second = _difference(samples, 1, part), _difference(samples, 2, part)
    return (*first, *second, *_difference(samples, 3, part))


@compiled
def add_nodal_stresses(
    points: Array,
    cells: Array,
    derivatives: Array,
    shapes: Array,
    lame: Array,
    shear: Array,
    displacement: Array,
    modulus: float,
    rows: Array,
    targets: Array,
    totals: Array,
) -> None:
    """Add the stress of the tetrahedra `rows` at their nodes to the rows `targets` of `totals`.

    `targets` has the shape (rows, nodes). The stress is constant with one integration point. With
    four, it is the field through them that is linear in space, as `probfe.fe.StressField` defines
    it.
    """
    node_count = cells.shape[1]
    point_count = len(derivatives)
    x = np.zeros((node_count, 3, WIDTH))
    u = np.zeros((node_count, 3, WIDTH))
    # Each integration point has three rows: its position, its normal stresses and its shears.
    samples = np.zeros((12, 3, WIDTH))
    for start in range(0, len(rows), WIDTH):
        batch = _batch(rows, start)
        count = len(rows) - start
        _gather_batch(points, cells, batch, x)
        _gather_batch(displacement, cells, batch, u)
        following = _batch(rows, min(start + WIDTH, len(rows) - 1))
        _prefetch_rows(cells, rows, start + 2 * WIDTH)
        _prefetch_nodes(points, cells, following)
        _prefetch_nodes(displacement, cells, following)
        _prefetch_nodes(totals, targets, _successive_batch(len(rows), start))
        lam = modulus * _of_batch(lame, batch)
        mu = modulus * _of_batch(shear, batch)
        for q in range(point_count):
            position, stress = _tetrahedron_sample(x, u, derivatives, shapes, q, lam, mu)
            _store_vector(samples, 3 * q, position[0], position[1], position[2])
            _store_vector(samples, 3 * q + 1, stress[0], stress[1], stress[2])
            _store_vector(samples, 3 * q + 2, stress[3], stress[4], stress[5])
        # The integration points span a tetrahedron, in which a node has the coordinates r, s, t.
        inverse_edges = _invert(_differences(samples, 0))[0]
        normal_changes = _differences(samples, 1)
        shear_changes = _differences(samples, 2)
        ox, oy, oz = _load_vector(samples, 0)
        for a in range(node_count):
            xx, yy, zz = _load_vector(samples, 1)
            xy, yz, xz = _load_vector(samples, 2)
            if point_count == 4:
                ax, ay, az = _load_vector(x, a)
                r, s, t = _row_times_matrix(ax - ox, ay - oy, az - oz, inverse_edges)
                change = _row_times_matrix(r, s, t, normal_changes)
                xx, yy, zz = xx + change[0], yy + change[1], zz + change[2]
                change = _row_times_matrix(r, s, t, shear_changes)
                xy, yz, xz = xy + change[0], yz + change[1], xz + change[2]
            first_four = lanes.transpose(xx, yy, zz, xy)
            for index in range(WIDTH):
                if index < count:
                    target = targets[start + index, a]
                    offset = 6 * np.int64(target)
                    lanes.store(totals, offset, lanes.load(totals, offset) + first_four[index])
                    totals[target, 4] += lanes.lane(yz, index)
                    totals[target, 5] += lanes.lane(xz, index)


def nodal_stresses(
    points: Array,
    cells: Array,
    derivatives: Array,
    shapes: Array,
    lame: Array,
    shear: Array,
    displacement: Array,
    modulus: float,
    rows: Array,
) -> Array:
    """Return the stress (rows, nodes, 6) of the tetrahedra `rows` at their nodes, unaveraged."""
    stress = np.zeros((len(rows), cells.shape[1], 6))
    targets = np.arange(stress.size // 6, dtype=np.uint32).reshape(stress.shape[:2])
    elements = points, cells, derivatives, shapes, lame, shear
    add_nodal_stresses(*elements, displacement, modulus, rows, targets, stress.reshape(-1, 6))
    return stress


@compiled
def integration_point_stresses(
    points: Array, cells: Array, derivatives: Array, lame: Array, shear: Array, displacement: Array
) -> Array:
    """Return the stress (elements, points, 6) at every integration point."""
    x = np.empty((cells.shape[1], 3))
    u = np.empty((cells.shape[1], 3))
    result = np.empty((len(cells), len(derivatives), 6))
    for e in range(len(cells)):
        gather(points, cells[e], x)
        gather(displacement, cells[e], u)
        for q in range(len(derivatives)):
            inverse = invert(local_gradient(x, derivatives, q))[0]
            for i, component in enumerate(
                _hooke(local_gradient(u, derivatives, q), inverse, lame[e], shear[e])
            ):
                result[e, q, i] = component
    return result


@compiled
def stress_norms(
    points: Array, cells: Array, derivatives: Array, lame: Array, shear: Array, displacement: Array
) -> Array:
    """Return the norm (elements, points) of the stress at every integration point."""
    x = np.zeros((cells.shape[1], 3, WIDTH))
    u = np.zeros((cells.shape[1], 3, WIDTH))
    norms = np.empty((len(cells), len(derivatives)))
    for start in range(0, len(cells), WIDTH):
        batch = _successive_batch(len(cells), start)
        _gather_batch(points, cells, batch, x)
        _gather_batch(displacement, cells, batch, u)
        lam = _of_batch(lame, batch)
        mu = _of_batch(shear, batch)
        for q in range(len(derivatives)):
            inverse = _invert(_batch_gradient(x, derivatives, q))[0]
            xx, yy, zz, xy, yz, xz = _batch_hooke(
                _batch_gradient(u, derivatives, q), inverse, lam, mu
            )
            norm = lanes.sqrt(xx * xx + yy * yy + zz * zz + 2 * (xy * xy + yz * yz + xz * xz))
            for index in range(WIDTH):
                norms[batch[index], q] = lanes.lane(norm, index)
    return norms


@compiled
def reference_tractions(
    jacobians: Array, to_nominal: Array, lame: Array, shear: Array, gradients: Array
) -> Array:
    """Return the tractions on the reference element, times `to_nominal`, at some points.

    The tractions are the stress times the cofactors of the Jacobian (the Piola transform). They
    give the same nodal forces on any shape of the mesh. `gradients` (points, 9, fields) are the
    displacements' derivatives by the local coordinates, and the result has the same shape.
    """
    result = np.empty_like(gradients)
    for p in range(len(gradients)):
        j = jacobians[p]
        f = to_nominal[p]
        du = gradients[p]
        out = result[p]
        m, determinant = invert((j[0], j[1], j[2], j[3], j[4], j[5], j[6], j[7], j[8]))
        nominal_map = (f[0], f[1], f[2], f[3], f[4], f[5], f[6], f[7], f[8])
        transform = (
            *row_times_matrix(m[0], m[3], m[6], nominal_map),
            *row_times_matrix(m[1], m[4], m[7], nominal_map),
            *row_times_matrix(m[2], m[5], m[8], nominal_map),
        )
        lam = determinant * lame[p]
        mu = determinant * shear[p]
        for k in range(du.shape[1]):
            local = (
                du[0, k], du[1, k], du[2, k], du[3, k], du[4, k], du[5, k],
                du[6, k], du[7, k], du[8, k],
            )  # fmt: skip
            xx, yy, zz, xy, yz, xz = _hooke(local, m, lam, mu)
            out[0, k], out[1, k], out[2, k] = row_times_matrix(xx, xy, xz, transform)
            out[3, k], out[4, k], out[5, k] = row_times_matrix(xy, yy, yz, transform)
            out[6, k], out[7, k], out[8, k] = row_times_matrix(xz, yz, zz, transform)
    return result
