"""Compute the contact forces through an elastic foundation (Bei and Fregly 2004).

Each cell of the insert is a spring of its own. Its pressure is in proportion to the overclosure,
which is how deep the cell lies inside the rigid femoral component. It also shears with the femoral
surface up to Coulomb's limit, and then slips.

A pose carries points from the insert's frame to the femoral frame. Forces are in the insert's
frame. A resultant is a force on the femoral component, and its moment about that frame's origin.
"""

import math
from typing import NamedTuple

import numpy as np

from probfe.toolkit import Array
from probfe_models.knee.batches import BATCH, BATCH_SIZE, Batch, count_batches, load_batch
from probfe_models.knee.overclosure import (
    MAX_SLOPE,
    measure_curvature,
    measure_overclosure,
    nearest_node,
    overclosure_rates,
    spread_of,
)
from probfe_models.knee.surfaces import FemoralSurface, InsertSurface
from probfe_models.knee.vectors import (
    IDENTITY,
    ZERO,
    Pose,
    Vector,
    add,
    cross,
    dot,
    get_column,
    get_row,
    inlined,
    internal,
    rotate,
    rotate_back,
    set_column,
    subtract,
    times,
    transform,
    transform_back,
)

Resultant = tuple[Vector, Vector]
#: A rigid body's velocity at the origin, and its angular velocity.
Twist = tuple[Vector, Vector]

#: The columns of `cell_states`. The first three are the shear traction. Then come the overclosure,
#: the slip in this step, the overclosure's change across the cell, whether the cell is at the edge
#: of either surface, and the pressure.
OVERCLOSURE, SLIP, SPREAD, AT_EDGE, PRESSURE = range(3, 8)
STATE_COLUMNS = 8

_TINY = 1e-100  # added to a divisor that is zero only if the dividend is


class Foundation(NamedTuple):
    """The pressure and the shear traction per mm of displacement, and Coulomb's coefficient."""

    normal_stiffness: float
    shear_stiffness: float
    friction: float


@internal
def load_cells(insert: InsertSurface, cells: Array, last_cells: Array, last_states: Array) -> Array:
    """Return `cells` in batches, with their tractions at the last step. Both lists are sorted."""
    batches = np.empty(count_batches(cells), BATCH)
    row = 0
    for index in range(len(batches)):
        batch = batches[index]
        load_batch(batch, insert, cells, index * BATCH_SIZE)
        for k in range(BATCH_SIZE):
            cell = cells[min(index * BATCH_SIZE + k, len(cells) - 1)]
            while row < len(last_cells) and last_cells[row] < cell:
                row += 1
            was_listed = row < len(last_cells) and last_cells[row] == cell
            set_column(batch.last_traction, k, get_row(last_states, row) if was_listed else ZERO)
    return batches


@inlined
def _press(batch: Batch, insert: InsertSurface, stiffness: float) -> None:
    """Fill in the pressure and its derivatives.

    max(overclosure, 0) is averaged with a triangular weight that reaches the neighbouring cells.
    Cells then enter the contact gradually. Taken at their centres, they make the slopes noisy.
    """
    for k in range(BATCH_SIZE):
        depth = batch.depth[k]
        slope = batch.slope[k]
        spread = spread_of(insert, slope)
        overlap = max(spread - abs(depth), 0.0) / (spread + _TINY)
        half_square = 0.5 * overlap * overlap
        batch.pressure[k] = stiffness * (max(depth, 0.0) + (1 / 3) * spread * half_square * overlap)
        batch.pressure_by_depth[k] = stiffness * (1 - half_square if depth > 0 else half_square)

        by_spread = stiffness * half_square * (1 - (2 / 3) * overlap)
        cos = dot(get_column(batch.normal, k), get_column(batch.insert_normal, k))
        spread_by_cos = -insert.cell_size * cos / (slope + _TINY)
        batch.pressure_by_cos[k] = by_spread * spread_by_cos if slope < MAX_SLOPE else 0.0


@inlined
def _shear(batch: Batch, foundation: Foundation, pose: Pose, last_pose: Pose) -> None:
    """Fill in friction's trial traction, and the share of it that Coulomb's law allows."""
    for k in range(BATCH_SIZE):
        point = get_column(batch.point, k)
        normal = get_column(batch.normal, k)
        # Find where the femoral point that is at this cell lay at the last step.
        last_point = transform_back(last_pose, transform(pose, point))

        # The trial traction assumes sticking, and is projected onto the tangent plane.
        increment = times(foundation.shear_stiffness, subtract(last_point, point))
        trial = add(get_column(batch.last_traction, k), increment)
        trial_normal = dot(trial, normal)
        trial = subtract(trial, times(trial_normal, normal))
        trial_shear = math.sqrt(dot(trial, trial))
        inverse = 1 / (trial_shear + _TINY)
        set_column(batch.shear_direction, k, times(inverse, trial))
        batch.trial_shear[k] = trial_shear
        batch.trial_normal[k] = trial_normal

        # Beyond Coulomb's limit the cell slips, and the traction is scaled back to the limit.
        batch.shear_ratio[k] = min(foundation.friction * batch.pressure[k] * inverse, 1.0)


@inlined
def _shear_traction(batch: Batch, k: int) -> Vector:
    return times(batch.shear_ratio[k] * batch.trial_shear[k], get_column(batch.shear_direction, k))


@internal
def contact_resultant(
    femoral: FemoralSurface,
    insert: InsertSurface,
    foundation: Foundation,
    batches: Array,
    pose: Pose,
    last_pose: Pose,
) -> Resultant:
    """Bring the batches to `pose`, in one step of friction from `last_pose`. Sum their forces."""
    force = moment = ZERO
    for index in range(len(batches)):
        batch = batches[index]
        measure_overclosure(batch, femoral, pose)
        _press(batch, insert, foundation.normal_stiffness)
        _shear(batch, foundation, pose, last_pose)
        for k in range(BATCH_SIZE):
            normal_traction = times(batch.pressure[k], get_column(batch.normal, k))
            cell_force = times(batch.area[k], add(normal_traction, _shear_traction(batch, k)))
            force = add(force, cell_force)
            moment = add(moment, cross(get_column(batch.point, k), cell_force))
    return force, moment


@internal
def linearise_cells(
    femoral: FemoralSurface, foundation: Foundation, batches: Array, pose: Pose, last_pose: Pose
) -> None:
    """Fill in the cells' tangent stiffness, as the last `contact_resultant` left the batches.

    It is the exact derivative of a cell's force by the femur's translation, in the insert's frame.
    """
    x_axis, y_axis, z_axis = IDENTITY
    for index in range(len(batches)):
        batch = batches[index]
        measure_curvature(batch, femoral)
        for k in range(BATCH_SIZE):
            along_x = _force_rate(batch, k, foundation, pose, last_pose, x_axis)
            along_y = _force_rate(batch, k, foundation, pose, last_pose, y_axis)
            along_z = _force_rate(batch, k, foundation, pose, last_pose, z_axis)
            set_column(batch.force_by_x, k, along_x)
            set_column(batch.force_by_y, k, along_y)
            set_column(batch.force_by_z, k, along_z)


@internal
def resultant_rate(batches: Array, twist: Twist) -> Resultant:
    """Return the rate of change of the resultant as the femur moves, after `linearise_cells`.

    `twist` is the femur's motion relative to the insert, in the insert's frame. The femur's spin
    moves it past each cell, and also turns that cell's pressure. What else the turning of the
    normal does, to friction and to the smoothing, is small and is left out.
    """
    origin_velocity, spin = twist
    force = moment = ZERO
    for index in range(len(batches)):
        batch = batches[index]
        for k in range(BATCH_SIZE):
            point = get_column(batch.point, k)
            velocity = add(origin_velocity, cross(spin, point))
            by_axis = (
                get_column(batch.force_by_x, k),
                get_column(batch.force_by_y, k),
                get_column(batch.force_by_z, k),
            )
            pressure_force = times(batch.area[k] * batch.pressure[k], get_column(batch.normal, k))
            turning = cross(spin, pressure_force)
            cell_force = add(rotate_back(by_axis, velocity), turning)
            force = add(force, cell_force)
            moment = add(moment, cross(point, cell_force))
    return force, moment


@inlined
def _force_rate(
    batch: Batch, k: int, foundation: Foundation, pose: Pose, last_pose: Pose, velocity: Vector
) -> Vector:
    """Return the rate of change of cell k's force, as the femur translates with `velocity`."""
    # This is the cell's velocity as the femur sees it, in the femoral frame.
    cell_velocity = rotate(pose.rotation, times(-1.0, velocity))
    d_depth, d_femoral_normal = overclosure_rates(batch, k, cell_velocity)
    d_normal = rotate_back(pose.rotation, d_femoral_normal)
    d_cos = dot(d_normal, get_column(batch.insert_normal, k))
    d_pressure = batch.pressure_by_depth[k] * d_depth + batch.pressure_by_cos[k] * d_cos
    normal = get_column(batch.normal, k)
    d_traction = add(times(d_pressure, normal), times(batch.pressure[k], d_normal))
    d_trial = times(foundation.shear_stiffness, rotate_back(last_pose.rotation, cell_velocity))
    d_shear = _shear_rate(batch, k, d_trial, d_normal, foundation.friction * d_pressure)
    return times(batch.area[k], add(d_traction, d_shear))


@inlined
def _shear_rate(batch: Batch, k: int, d_trial: Vector, d_normal: Vector, d_limit: float) -> Vector:
    """Return the rate of cell k's shear, given those of the trial traction, normal and limit."""
    normal = get_column(batch.normal, k)
    direction = get_column(batch.shear_direction, k)
    ratio = batch.shear_ratio[k]
    d_trial_normal = dot(d_trial, normal) + batch.trial_shear[k] * dot(direction, d_normal)
    out_of_plane = add(times(d_trial_normal, normal), times(batch.trial_normal[k], d_normal))
    d_shear = times(ratio, subtract(d_trial, out_of_plane))
    # If the cell slips, the size of its traction follows the limit, and only the direction is free.
    size_correction = d_limit - dot(direction, d_shear) if ratio < 1 else 0.0
    return add(d_shear, times(size_correction, direction))


@internal
def read_cell_states(
    femoral: FemoralSurface,
    insert: InsertSurface,
    foundation: Foundation,
    batches: Array,
    cells: Array,
) -> Array:
    """Return a row for each of `cells`, as the last `contact_resultant` left their batches."""
    cell_states = np.empty((len(cells), STATE_COLUMNS))
    for index in range(len(batches)):
        batch = batches[index]
        for k in range(min(BATCH_SIZE, len(cells) - index * BATCH_SIZE)):
            row = index * BATCH_SIZE + k
            cell_states[row, 0], cell_states[row, 1], cell_states[row, 2] = _shear_traction(
                batch, k
            )
            excess_shear = (1 - batch.shear_ratio[k]) * batch.trial_shear[k]
            is_touching = batch.pressure[k] > 0
            cell_states[row, OVERCLOSURE] = batch.depth[k]
            cell_states[row, SLIP] = excess_shear / foundation.shear_stiffness if is_touching else 0
            cell_states[row, SPREAD] = spread_of(insert, batch.slope[k])
            is_past_edge = femoral.past_edge[nearest_node(batch, k)]
            cell_states[row, AT_EDGE] = insert.on_rim[cells[row]] or is_past_edge
            cell_states[row, PRESSURE] = batch.pressure[k]
    return cell_states
