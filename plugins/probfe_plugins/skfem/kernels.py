"""Compiled loops over elements. Stress components are in the order xx, yy, zz, xy, yz, xz."""

import numpy as np
from numba import njit

from probfe_plugins.skfem.elements import Array

# Sums may be reordered and fused, but NaN and infinity keep their meaning.
compiled = njit(cache=True, nogil=True, fastmath={"contract", "reassoc"}, error_model="numpy")
inlined = njit(inline="always", fastmath={"contract", "reassoc"}, error_model="numpy")

Nine = tuple[float, float, float, float, float, float, float, float, float]


@inlined
def _gather(field: Array, nodes: Array, local: Array) -> None:
    """An element's values less the first node's, which keeps the digits far from the origin."""
    for a in range(len(nodes)):
        for i in range(3):
            local[a, i] = field[nodes[a], i] - field[nodes[0], i]


@inlined
def _derive(local: Array, table: Array, q: int) -> Nine:
    """The derivative of a nodal field by the local coordinates, row by row."""
    a = b = c = d = e = f = g = h = i = 0.0
    for n in range(table.shape[1]):
        x, y, z = local[n, 0], local[n, 1], local[n, 2]
        r, s, t = table[q, n, 0], table[q, n, 1], table[q, n, 2]
        a, b, c = a + x * r, b + x * s, c + x * t
        d, e, f = d + y * r, e + y * s, f + y * t
        g, h, i = g + z * r, h + z * s, i + z * t
    return a, b, c, d, e, f, g, h, i


@inlined
def _invert(matrix: Nine) -> tuple[Nine, float]:
    a, b, c, d, e, f, g, h, i = matrix
    determinant = a * (e * i - f * h) + b * (f * g - d * i) + c * (d * h - e * g)
    s = 1 / determinant
    return (
        s * (e * i - f * h), s * (c * h - b * i), s * (b * f - c * e),
        s * (f * g - d * i), s * (a * i - c * g), s * (c * d - a * f),
        s * (d * h - e * g), s * (b * g - a * h), s * (a * e - b * d),
    ), determinant  # fmt: skip


@inlined
def _times(r: float, s: float, t: float, m: Nine) -> tuple[float, float, float]:
    """A row vector times a matrix."""
    return (
        r * m[0] + s * m[3] + t * m[6],
        r * m[1] + s * m[4] + t * m[7],
        r * m[2] + s * m[5] + t * m[8],
    )


@inlined
def _hooke(du: Nine, inverse: Nine, lame: float, shear: float) -> tuple[float, ...]:
    xx, xy, xz = _times(du[0], du[1], du[2], inverse)
    yx, yy, yz = _times(du[3], du[4], du[5], inverse)
    zx, zy, zz = _times(du[6], du[7], du[8], inverse)
    p = lame * (xx + yy + zz)
    return (
        p + 2 * shear * xx, p + 2 * shear * yy, p + 2 * shear * zz,
        shear * (xy + yx), shear * (yz + zy), shear * (xz + zx),
    )  # fmt: skip


@compiled
def flattest(points: Array, cells: Array, table: Array) -> float:
    """The least Jacobian, relative to its size, at the table's points; -1 if one is NaN."""
    x, least = np.empty((cells.shape[1], 3)), 1.0
    for e in range(len(cells)):
        _gather(points, cells[e], x)
        for q in range(len(table)):
            jacobian, size = _derive(x, table, q), 0.0
            for entry in jacobian:
                size += entry * entry
            shape = _invert(jacobian)[1] / (size * np.sqrt(size))
            if not shape >= least:
                least = shape if shape == shape else -1.0
    return least


@compiled
def add_stiffness(
    points: Array,
    cells: Array,
    table: Array,
    weights: Array,
    lame: Array,
    shear: Array,
    slots: Array,
    blocks: Array,
) -> None:
    """Add each element's lame div u div v + 2 shear sym grad u : sym grad v to the upper blocks."""
    size, count = cells.shape[1], len(weights)
    x, grad = np.empty((size, 3)), np.empty((size, count, 3))
    for e in range(len(cells)):
        _gather(points, cells[e], x)
        for q in range(count):
            inverse, determinant = _invert(_derive(x, table, q))
            root = np.sqrt(weights[q] * determinant)
            for a in range(size):
                gx, gy, gz = _times(table[q, a, 0], table[q, a, 1], table[q, a, 2], inverse)
                grad[a, q, 0], grad[a, q, 1], grad[a, q, 2] = root * gx, root * gy, root * gz
        la, mu, pair = lame[e], shear[e], 0
        for first in range(size):
            for second in range(first, size):
                a, b = (first, second) if cells[e, first] <= cells[e, second] else (second, first)
                xx = xy = xz = yx = yy = yz = zx = zy = zz = 0.0
                for q in range(count):
                    ax, ay, az = grad[a, q, 0], grad[a, q, 1], grad[a, q, 2]
                    bx, by, bz = grad[b, q, 0], grad[b, q, 1], grad[b, q, 2]
                    xx, xy, xz = xx + ax * bx, xy + ax * by, xz + ax * bz
                    yx, yy, yz = yx + ay * bx, yy + ay * by, yz + ay * bz
                    zx, zy, zz = zx + az * bx, zy + az * by, zz + az * bz
                k, trace = slots[e, pair], mu * (xx + yy + zz)
                blocks[k, 0] += (la + mu) * xx + trace
                blocks[k, 1] += la * xy + mu * yx
                blocks[k, 2] += la * xz + mu * zx
                blocks[k, 3] += la * yx + mu * xy
                blocks[k, 4] += (la + mu) * yy + trace
                blocks[k, 5] += la * yz + mu * zy
                blocks[k, 6] += la * zx + mu * xz
                blocks[k, 7] += la * zy + mu * yz
                blocks[k, 8] += (la + mu) * zz + trace
                pair += 1


@compiled
def add_internal_forces(
    points: Array,
    cells: Array,
    table: Array,
    weights: Array,
    lame: Array,
    shear: Array,
    displacement: Array,
    forces: Array,
) -> None:
    """Add the stiffness times `displacement` to `forces`, with no matrix."""
    x, u = np.empty((cells.shape[1], 3)), np.empty((cells.shape[1], 3))
    for e in range(len(cells)):
        _gather(points, cells[e], x)
        _gather(displacement, cells[e], u)
        for q in range(len(weights)):
            inverse, determinant = _invert(_derive(x, table, q))
            w = weights[q] * determinant
            xx, yy, zz, xy, yz, xz = _hooke(
                _derive(u, table, q), inverse, w * lame[e], w * shear[e]
            )
            for a in range(cells.shape[1]):
                gx, gy, gz = _times(table[q, a, 0], table[q, a, 1], table[q, a, 2], inverse)
                forces[cells[e, a], 0] += xx * gx + xy * gy + xz * gz
                forces[cells[e, a], 1] += xy * gx + yy * gy + yz * gz
                forces[cells[e, a], 2] += xz * gx + yz * gy + zz * gz


@compiled
def stresses(
    points: Array,
    cells: Array,
    table: Array,
    lame: Array,
    shear: Array,
    displacement: Array,
    rows: Array,
) -> Array:
    """The stress (rows, q, 6) at the integration points of some elements."""
    x, u = np.empty((cells.shape[1], 3)), np.empty((cells.shape[1], 3))
    found = np.empty((len(rows), len(table), 6))
    for place, e in enumerate(rows):
        _gather(points, cells[e], x)
        _gather(displacement, cells[e], u)
        for q in range(len(table)):
            inverse = _invert(_derive(x, table, q))[0]
            stress = _hooke(_derive(u, table, q), inverse, lame[e], shear[e])
            for i in range(6):
                found[place, q, i] = stress[i]
    return found
