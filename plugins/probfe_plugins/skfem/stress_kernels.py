"""Loops over elements for their stress, compiled by numba. `kernels` describes the arguments."""

import numpy as np

from probfe.toolkit import Array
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
from probfe_plugins.skfem.kernels import (
    batch_hooke,
    batch_invert,
    batch_row_times_matrix,
    compiled,
    gather,
    hooke,
    invert,
    local_gradient,
    row_times_matrix,
)
from probfe_plugins.skfem.lanes import WIDTH, Lanes


@helper
def _tetrahedron_sample(
    x: Array, u: Array, derivatives: Array, shapes: Array, q: int, lame: Lanes, shear: Lanes
) -> tuple[tuple[Lanes, ...], tuple[Lanes, ...]]:
    """Return the position of an integration point from the first node, and the stress there."""
    inverse = batch_invert(batch_gradient(x, derivatives, q))[0]
    stress = batch_hooke(batch_gradient(u, derivatives, q), inverse, lame, shear)
    px = py = pz = lanes.pack(0.0, 0.0, 0.0, 0.0)
    for a in range(1, shapes.shape[1]):
        ax, ay, az = load_vector(x, a)
        px, py, pz = px + shapes[q, a] * ax, py + shapes[q, a] * ay, pz + shapes[q, a] * az
    return (px, py, pz), stress


@helper
def _difference(samples: Array, q: int, part: int) -> tuple[Lanes, Lanes, Lanes]:
    """Return three numbers of the sample `q`, less those of the first sample."""
    x, y, z = load_vector(samples, 3 * q + part)
    x0, y0, z0 = load_vector(samples, part)
    return x - x0, y - y0, z - z0


@helper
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
        batch = batch_at(rows, start)
        count = len(rows) - start
        gather_batch(points, cells, batch, x)
        gather_batch(displacement, cells, batch, u)
        following = batch_at(rows, min(start + WIDTH, len(rows) - 1))
        prefetch_rows(cells, rows, start + 2 * WIDTH)
        prefetch_nodes(points, cells, following)
        prefetch_nodes(displacement, cells, following)
        prefetch_nodes(totals, targets, successive_batch(len(rows), start))
        lam = modulus * of_batch(lame, batch)
        mu = modulus * of_batch(shear, batch)
        for q in range(point_count):
            position, stress = _tetrahedron_sample(x, u, derivatives, shapes, q, lam, mu)
            store_vector(samples, 3 * q, position[0], position[1], position[2])
            store_vector(samples, 3 * q + 1, stress[0], stress[1], stress[2])
            store_vector(samples, 3 * q + 2, stress[3], stress[4], stress[5])
        # The integration points span a tetrahedron, in which a node has the coordinates r, s, t.
        inverse_edges = batch_invert(_differences(samples, 0))[0]
        normal_changes = _differences(samples, 1)
        shear_changes = _differences(samples, 2)
        ox, oy, oz = load_vector(samples, 0)
        for a in range(node_count):
            xx, yy, zz = load_vector(samples, 1)
            xy, yz, xz = load_vector(samples, 2)
            if point_count == 4:
                ax, ay, az = load_vector(x, a)
                r, s, t = batch_row_times_matrix(ax - ox, ay - oy, az - oz, inverse_edges)
                change = batch_row_times_matrix(r, s, t, normal_changes)
                xx, yy, zz = xx + change[0], yy + change[1], zz + change[2]
                change = batch_row_times_matrix(r, s, t, shear_changes)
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
                hooke(local_gradient(u, derivatives, q), inverse, lame[e], shear[e])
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
        batch = successive_batch(len(cells), start)
        gather_batch(points, cells, batch, x)
        gather_batch(displacement, cells, batch, u)
        lam = of_batch(lame, batch)
        mu = of_batch(shear, batch)
        for q in range(len(derivatives)):
            inverse = batch_invert(batch_gradient(x, derivatives, q))[0]
            xx, yy, zz, xy, yz, xz = batch_hooke(
                batch_gradient(u, derivatives, q), inverse, lam, mu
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
            xx, yy, zz, xy, yz, xz = hooke(local, m, lam, mu)
            out[0, k], out[1, k], out[2, k] = row_times_matrix(xx, xy, xz, transform)
            out[3, k], out[4, k], out[5, k] = row_times_matrix(xy, yy, yz, transform)
            out[6, k], out[7, k], out[8, k] = row_times_matrix(xz, yz, zz, transform)
    return result
