"""Differentiate weighted stresses and virtual work over elements, in loops compiled by numba.

The kernels differentiate the sum, over the integration points, of

    (volume * strain(v) + stress weights) . stress(u) + strain weights . elastic strain(u),

in which u is the displacement and v the adjoint field. The names are those of `kernels` and
`general_kernels`. In addition, they share these arguments:

- `rows` are the elements to take.
- `weights` holds each element's row in the second array or -1, that array (count, points, 6), and
  whether it weights the strain.
- `fields` holds u and v.
- `by_nodes` holds the derivatives with respect to u and to the coordinates, which are added to.

A name that begins with `by_` is the derivative of the sum with respect to what follows. The small
helpers are left for LLVM to inline, since numba takes several times as long to do that itself.
"""

import numpy as np

from probfe.toolkit import Array
from probfe_plugins.skfem.general_kernels import (
    _CENTRE_DERIVATIVES,
    _HOURGLASS_PATTERNS,
    INCOMPATIBLE_MODES,
    MEAN_STRAIN,
    STANDARD,
    Rule,
    _allocate,
    _fill_gradients,
    _fill_hourglass_vectors,
    _fill_stress,
    _relax_incompatible_modes,
)
from probfe_plugins.skfem.kernels import (
    Matrix3,
    compiled,
    gather,
    invert,
    local_gradient,
    row_times_matrix,
)

Weights = tuple[Array, Array, bool]

#: The component at each entry of a symmetric tensor.
_TENSOR = np.array([[0, 3, 5], [3, 1, 4], [5, 4, 2]])


@compiled
def _product(a: Matrix3, b: Matrix3) -> Matrix3:
    xx, xy, xz = row_times_matrix(a[0], a[1], a[2], b)
    yx, yy, yz = row_times_matrix(a[3], a[4], a[5], b)
    zx, zy, zz = row_times_matrix(a[6], a[7], a[8], b)
    return xx, xy, xz, yx, yy, yz, zx, zy, zz


@compiled
def _transpose(a: Matrix3) -> Matrix3:
    return a[0], a[3], a[6], a[1], a[4], a[7], a[2], a[5], a[8]


@compiled
def _combine(s: float, a: Matrix3, t: float, b: Matrix3, diagonal: float) -> Matrix3:
    """Return s a + t b, plus a multiple of the identity."""
    return (
        s * a[0] + t * b[0] + diagonal, s * a[1] + t * b[1], s * a[2] + t * b[2],
        s * a[3] + t * b[3], s * a[4] + t * b[4] + diagonal, s * a[5] + t * b[5],
        s * a[6] + t * b[6], s * a[7] + t * b[7], s * a[8] + t * b[8] + diagonal,
    )  # fmt: skip


@compiled
def _trace(a: Matrix3) -> float:
    return a[0] + a[4] + a[8]


@compiled
def _contract(a: Matrix3, b: Matrix3) -> float:
    return (
        a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3] + a[4] * b[4]
        + a[5] * b[5] + a[6] * b[6] + a[7] * b[7] + a[8] * b[8]
    )  # fmt: skip


@compiled
def _hooke(gradient: Matrix3, lame: float, shear: float) -> Matrix3:
    return _combine(shear, gradient, shear, _transpose(gradient), lame * _trace(gradient))


@compiled
def _weight_tensor(values: Array, row: int, q: int) -> Matrix3:
    """Return the tensor that weights a symmetric one as six weights do its components."""
    xy, yz, xz = values[row, q, 3] / 2, values[row, q, 4] / 2, values[row, q, 5] / 2
    return values[row, q, 0], xy, xz, xy, values[row, q, 1], yz, xz, yz, values[row, q, 2]


@compiled
def _spread(by_gradient: Matrix3, inverse: Matrix3, derivatives: Array, q: int, out: Array) -> None:
    """Add the derivative by an element's nodal values, given that by their gradient at a point."""
    by_local = _product(inverse, _transpose(by_gradient))
    for a in range(len(out)):
        x, y, z = row_times_matrix(
            derivatives[q, a, 0], derivatives[q, a, 1], derivatives[q, a, 2], by_local
        )
        out[a, 0] += x
        out[a, 1] += y
        out[a, 2] += z


@compiled
def _scatter(local: Array, nodes: Array, field: Array) -> None:
    """Add an element's nodal values to a field, and set them to zero."""
    for a in range(len(nodes)):
        for i in range(3):
            field[nodes[a], i] += local[a, i]
            local[a, i] = 0.0


@compiled
def differentiate_isotropic(
    rule: Rule,
    points: Array,
    cells: Array,
    lame: Array,
    shear: Array,
    rows: Array,
    weights: Weights,
    fields: tuple[Array, Array],
    by_nodes: tuple[Array, Array],
) -> Array:
    """Add to `by_nodes`, and return the derivatives (2, elements) by `lame` and by `shear`."""
    derivatives, point_weights = rule
    weight_rows, weight_values, is_strain = weights
    shape = cells.shape[1], 3
    x, u, v = np.empty(shape), np.empty(shape), np.empty(shape)
    by_u, by_x = np.zeros(shape), np.zeros(shape)
    by_constants = np.zeros((2, len(cells)))
    for e in rows:
        nodes = cells[e]
        gather(points, nodes, x)
        gather(fields[0], nodes, u)
        gather(fields[1], nodes, v)
        for q in range(len(point_weights)):
            inverse, determinant = invert(local_gradient(x, derivatives, q))
            volume = point_weights[q] * determinant
            du = _product(local_gradient(u, derivatives, q), inverse)
            dv = _product(local_gradient(v, derivatives, q), inverse)
            stress = _hooke(du, lame[e], shear[e])
            by_stress = _combine(volume / 2, dv, volume / 2, _transpose(dv), 0.0)
            row = weight_rows[e]
            if row >= 0 and not is_strain:
                by_stress = _combine(
                    1.0, by_stress, 1.0, _weight_tensor(weight_values, row, q), 0.0
                )
            by_du = _hooke(by_stress, lame[e], shear[e])
            if row >= 0 and is_strain:
                by_du = _combine(1.0, by_du, 1.0, _weight_tensor(weight_values, row, q), 0.0)
            by_constants[0, e] += _trace(by_stress) * _trace(du)
            by_constants[1, e] += 2 * _contract(by_stress, du)
            # A motion of the nodes with the gradient G changes a field's gradient H by -H G, and
            # the volume by its own size times the trace of G.
            by_motion = _combine(
                -1.0,
                _product(_transpose(du), by_du),
                -volume,
                _product(_transpose(dv), stress),
                volume * _contract(stress, dv),
            )
            _spread(by_du, inverse, derivatives, q, by_u)
            _spread(by_motion, inverse, derivatives, q, by_x)
        _scatter(by_u, nodes, by_nodes[0])
        _scatter(by_x, nodes, by_nodes[1])
    return by_constants


@compiled
def _fill_strain(gradients: Array, u: Array, strain: Array) -> None:
    """Fill in the strain (points, 6), with engineering shears, of the displacements of modes."""
    strain[:] = 0.0
    for q in range(len(strain)):
        for a in range(len(u)):
            for i in range(3):
                for j in range(3):
                    strain[q, _TENSOR[i, j]] += u[a, i] * gradients[a, q, j]


@compiled
def _fill_by_tensors(
    v_strain: Array, volumes: Array, moduli: Array, weights: Array, is_strain: bool, out: Array
) -> None:
    """Fill in the derivatives (2, points, 6) by the stress and by the elastic strain."""
    for q in range(len(v_strain)):
        p = min(q, len(moduli) - 1)
        for k in range(6):
            out[0, q, k] = volumes[q] * v_strain[q, k] + (0.0 if is_strain else weights[q, k])
        for k in range(6):
            total = weights[q, k] / (1 if k < 3 else 2) if is_strain else 0.0
            for m in range(6):
                total += moduli[p, k, m] * out[0, q, m]
            out[1, q, k] = total


@compiled
def _fill_by_gradients(
    state: tuple[Array, Array, Array, Array],
    stress: Array,
    by_strain: Array,
    by_gradients: Array,
    by_u: Array,
) -> None:
    """Fill in the derivatives by the modes' gradients, and add those by the nodes' u."""
    u, v, gradients, volumes = state
    for q in range(len(stress)):
        for a in range(len(u)):
            for j in range(3):
                by_gradient = force = 0.0
                for i in range(3):
                    k = _TENSOR[i, j]
                    by_gradient += u[a, i] * by_strain[q, k] + volumes[q] * v[a, i] * stress[q, k]
                    force += gradients[a, q, i] * by_strain[q, k]
                by_gradients[a, q, j] = by_gradient
                if a < len(by_u):
                    by_u[a, j] += force


@compiled
def _add_hourglass_terms(
    modulus: float,
    state: tuple[Array, Array, Array, Array, Array],
    derivatives: tuple[Array, Array, Array, Array],
) -> float:
    """Add the derivatives of the hourglass forces' work, and return that by their modulus."""
    x, u, v, gradients, volumes = state
    by_x, by_u, by_gradients, by_volumes = derivatives
    vectors = np.empty((4, 8))
    length = _fill_hourglass_vectors(x, gradients, volumes[0], vectors)
    stiffness = modulus * length
    by_stiffness = 0.0
    by_vector = np.empty(8)
    for mode in range(4):
        by_vector[:] = 0.0
        for i in range(3):
            u_amplitude = v_amplitude = 0.0
            for a in range(8):
                u_amplitude += vectors[mode, a] * u[a, i]
                v_amplitude += vectors[mode, a] * v[a, i]
            by_stiffness += u_amplitude * v_amplitude
            for a in range(8):
                by_u[a, i] += stiffness * v_amplitude * vectors[mode, a]
                by_vector[a] += stiffness * (v_amplitude * u[a, i] + u_amplitude * v[a, i])
        for i in range(3):
            moment = by_moment = 0.0
            for a in range(8):
                moment += _HOURGLASS_PATTERNS[mode, a] * x[a, i]
                by_moment -= by_vector[a] * gradients[a, 0, i]
            for a in range(8):
                by_gradients[a, 0, i] -= by_vector[a] * moment
                by_x[a, i] += by_moment * _HOURGLASS_PATTERNS[mode, a]
    for a in range(8):
        for i in range(3):
            by_gradients[a, 0, i] += 2 * by_stiffness * modulus * volumes[0] * gradients[a, 0, i]
    by_volumes[0] += by_stiffness * stiffness / volumes[0]
    return by_stiffness * length


@compiled
def _undo_averaging(
    rule: Rule, x: Array, gradients: Array, volumes: Array, by_gradients: Array, by_volumes: Array
) -> None:
    """Replace the mean gradients and the whole volume, and the derivatives by them, by points'."""
    volume = volumes[0]
    by_volume = by_volumes[0]
    for a in range(8):
        for i in range(3):
            by_volume -= by_gradients[a, 0, i] * gradients[a, 0, i] / volume
    _fill_gradients(np.int64(STANDARD), rule, x, gradients, volumes)  # a literal is compiled anew
    for q in range(len(volumes) - 1, -1, -1):  # the first point holds the means until the end
        by_volumes[q] = by_volume
        for a in range(8):
            for i in range(3):
                by_volumes[q] += by_gradients[a, 0, i] * gradients[a, q, i] / volume
                by_gradients[a, q, i] = by_gradients[a, 0, i] * volumes[q] / volume


@compiled
def _add_incompatible_terms(
    x: Array, gradients: Array, volumes: Array, derivatives: tuple[Array, Array, Array]
) -> None:
    """Carry the derivatives by the incompatible modes' gradients to the volumes and the nodes."""
    by_x, by_gradients, by_volumes = derivatives
    by_motion = np.zeros((3, 3))  # the motion's gradient is taken at the centre
    for q in range(8):
        for mode in range(8, 11):
            for i in range(3):
                product = gradients[mode, q, i] * by_gradients[mode, q, i]
                by_volumes[q] -= product / volumes[q]
                for j in range(3):
                    by_motion[i, j] -= gradients[mode, q, i] * by_gradients[mode, q, j]
                    by_motion[j, j] += product
    inverse, _ = invert(local_gradient(x, _CENTRE_DERIVATIVES, 0))
    m = by_motion.ravel()
    as_tuple = m[0], m[1], m[2], m[3], m[4], m[5], m[6], m[7], m[8]
    _spread(as_tuple, inverse, _CENTRE_DERIVATIVES, 0, by_x)


@compiled
def _add_point_terms(
    gradients: Array, volumes: Array, by_gradients: Array, by_volumes: Array, by_x: Array
) -> None:
    """Carry the derivatives by the shape functions' gradients and by the volumes to the nodes."""
    for q in range(len(volumes)):
        for i in range(3):
            for j in range(3):
                by_motion = by_volumes[q] * volumes[q] if i == j else 0.0
                for a in range(len(by_x)):
                    by_motion -= gradients[a, q, i] * by_gradients[a, q, j]
                for a in range(len(by_x)):
                    by_x[a, i] += by_motion * gradients[a, q, j]


@compiled
def differentiate_general(
    kind: int,
    rule: Rule,
    points: Array,
    cells: Array,
    material: tuple[Array, Array, Array],
    rows: Array,
    weights: Weights,
    fields: tuple[Array, Array],
    by_nodes: tuple[Array, Array],
) -> tuple[Array, Array]:
    """Add to `by_nodes`, for elements whose `material` is their moduli, hourglass and thermal.

    Return an array (rows, 3, points, 6) of the derivative by the stress, that by the elastic strain
    and the elastic strain itself; and the derivative by each row's hourglass modulus.
    """
    moduli, hourglass, thermal = material
    weight_rows, weight_values, is_strain = weights
    x, gradients, volumes = _allocate(kind, rule)
    node_count = len(x)
    point_count = 1 if kind == MEAN_STRAIN else len(volumes)
    u, v = np.empty((len(gradients), 3)), np.empty((len(gradients), 3))
    by_u, by_x = np.zeros_like(x), np.zeros_like(x)
    by_gradients, by_volumes = np.empty_like(gradients), np.empty_like(volumes)
    stress, v_strain = np.empty((point_count, 6)), np.empty((point_count, 6))
    no_weights = np.zeros((point_count, 6))
    tensors = np.empty((len(rows), 3, point_count, 6))
    by_hourglass = np.zeros(len(rows))
    for index, e in enumerate(rows):
        nodes = cells[e]
        gather(points, nodes, x)
        gather(fields[0], nodes, u)
        gather(fields[1], nodes, v)
        own_moduli = moduli[min(e, len(moduli) - 1)]
        own_thermal = thermal[min(e, len(thermal) - 1)]
        own_weights = weight_values[weight_rows[e]] if weight_rows[e] >= 0 else no_weights
        own = tensors[index]
        _fill_gradients(kind, rule, x, gradients, volumes)

        if kind == INCOMPATIBLE_MODES:
            # The modes are unknowns within the element, so the adjoint field has them too.
            _fill_stress(gradients, u[:node_count], own_moduli, own_thermal, stress)
            _relax_incompatible_modes(gradients, volumes, own_moduli, stress, u)
            _fill_strain(gradients, v[:node_count], v_strain)
            _fill_by_tensors(v_strain, volumes, own_moduli, own_weights, is_strain, own)
            for q in range(point_count):
                for k in range(6):
                    stress[q, k] = own[1, q, k] / volumes[q]
            _relax_incompatible_modes(gradients, volumes, own_moduli, stress, v)
        _fill_stress(gradients, u, own_moduli, own_thermal, stress)
        _fill_strain(gradients, u, own[2])
        _fill_strain(gradients, v, v_strain)
        _fill_by_tensors(v_strain, volumes, own_moduli, own_weights, is_strain, own)

        for q in range(point_count):
            by_volumes[q] = 0.0
            for k in range(6):
                own[2, q, k] -= own_thermal[min(q, len(own_thermal) - 1), k]
                by_volumes[q] += v_strain[q, k] * stress[q, k]
        _fill_by_gradients((u, v, gradients, volumes), stress, own[1], by_gradients, by_u)

        if kind == MEAN_STRAIN:
            by_hourglass[index] = _add_hourglass_terms(
                hourglass[e], (x, u, v, gradients, volumes), (by_x, by_u, by_gradients, by_volumes)
            )
            _undo_averaging(rule, x, gradients, volumes, by_gradients, by_volumes)
        elif kind == INCOMPATIBLE_MODES:
            _add_incompatible_terms(x, gradients, volumes, (by_x, by_gradients, by_volumes))
        _add_point_terms(gradients, volumes, by_gradients, by_volumes, by_x)
        _scatter(by_u, nodes, by_nodes[0])
        _scatter(by_x, nodes, by_nodes[1])
    return tensors, by_hourglass
