"""Measure how deep the insert's cells lie inside the femoral component, and along which normal.

A pose carries points from the insert's frame to the femoral frame.
"""

import math

import numpy as np

from probfe.toolkit import Array
from probfe_models.knee.batches import BATCH_SIZE, Batch
from probfe_models.knee.surfaces import FemoralSurface, InsertSurface
from probfe_models.knee.vectors import (
    Pose,
    Vector,
    add,
    dot,
    get_column,
    inlined,
    internal,
    rotate_back,
    set_column,
    times,
    transform,
)

#: The slope of the overclosure is capped at this heuristic value. Past a condyle's edge the
#: surfaces part steeply, and smoothing over so great a change would reach across a real gap.
MAX_SLOPE = 0.15
#: The overclosure, in mm, of a cell that is off the femoral map.
FAR_FROM_CONTACT = -1e3

_OFF_MAP = 0.0  # u and v of a cell that is off the map. On it they are 1 or more.
# Taylor's series of atan(t) / t in t**2, in groups of four terms from the last group. Up to
# t = tan(pi / 8), the first term that is left out of atan(t) is below 1e-14.
_ARCTANGENT_SERIES = tuple(
    tuple((-1) ** n / (2 * n + 1) for n in range(first, first + 4)) for first in (12, 8, 4, 0)
)
_TAN_PI_8 = math.tan(math.pi / 8)

_Four = tuple[float, float, float, float]


@inlined
def _small_arctangent(tangent: float) -> float:
    """Return the arctangent of a number up to tan(pi / 8), by its series.

    The terms are summed in fours (Estrin's scheme), so that few steps must wait for one another.
    """
    square = tangent * tangent
    fourth = square * square
    total = 0.0
    for group in range(len(_ARCTANGENT_SERIES)):
        a, b, c, d = _ARCTANGENT_SERIES[group]
        total = total * (fourth * fourth) + ((a + b * square) + (c + d * square) * fourth)
    return tangent * total


@inlined
def _arctan2(y: float, x: float) -> float:
    """Return `math.atan2(y, x)`, which as a library function would prevent vector code."""
    small = min(abs(x), abs(y))
    large = max(abs(x), abs(y))
    is_near_diagonal = small > _TAN_PI_8 * large  # the angle is then measured from the diagonal
    opposite = small - large if is_near_diagonal else small
    adjacent = small + large if is_near_diagonal else large
    angle = _small_arctangent(opposite / adjacent) + (math.pi / 4 if is_near_diagonal else 0.0)
    if abs(y) > abs(x):
        angle = math.pi / 2 - angle
    if x < 0:
        angle = math.pi - angle
    return math.copysign(angle, y)


@inlined
def _spline_basis(u: float) -> tuple[_Four, _Four, _Four]:
    """Return the four uniform cubic B-splines that are not zero at u, and two derivatives."""
    t = u - np.floor(u)
    s = 1 - t
    tt = t * t
    ss = s * s
    values = (
        ss * s * (1 / 6),
        2 / 3 + tt * (0.5 * t - 1),
        2 / 3 + ss * (0.5 * s - 1),
        tt * t * (1 / 6),
    )
    slopes = (-0.5 * ss, 1.5 * tt - 2 * t, 2 * s - 1.5 * ss, 0.5 * tt)
    return values, slopes, (s, 3 * t - 2, 3 * s - 2, t)


@inlined
def _sum_patch(batch: Batch, k: int, u_weights: _Four, v_weights: _Four) -> float:
    """Return the weighted sum of the coefficients of the patch that cell k lies on."""
    c = batch.coefficients
    v0, v1, v2, v3 = v_weights
    u0, u1, u2, u3 = u_weights
    return float(
        u0 * (v0 * c[0, 0, k] + v1 * c[0, 1, k] + v2 * c[0, 2, k] + v3 * c[0, 3, k])
        + u1 * (v0 * c[1, 0, k] + v1 * c[1, 1, k] + v2 * c[1, 2, k] + v3 * c[1, 3, k])
        + u2 * (v0 * c[2, 0, k] + v1 * c[2, 1, k] + v2 * c[2, 2, k] + v3 * c[2, 3, k])
        + u3 * (v0 * c[3, 0, k] + v1 * c[3, 1, k] + v2 * c[3, 2, k] + v3 * c[3, 3, k])
    )


@inlined
def _locate_on_map(batch: Batch, femoral: FemoralSurface, pose: Pose) -> None:
    """Find the cells' polar coordinates, and their place on the femoral map.

    The processor overlaps the turns of a short loop, so three of them are faster than a long one.
    """
    for k in range(BATCH_SIZE):
        x, y, z = transform(pose, get_column(batch.point, k))
        back = femoral.axis_x - x
        down = femoral.axis_z - z
        radius = math.sqrt(back * back + down * down)
        batch.radius[k] = radius
        batch.sin[k] = back / radius
        batch.cos[k] = down / radius
        batch.v[k] = (y - femoral.first_y) / femoral.y_step
    for k in range(BATCH_SIZE):
        angle = _arctan2(batch.sin[k], batch.cos[k])
        batch.u[k] = (angle - femoral.first_angle) / femoral.angle_step
    rows, columns = femoral.radii.shape
    for k in range(BATCH_SIZE):
        u = batch.u[k]
        v = batch.v[k]
        is_on_map = 1 <= u < rows - 2 and 1 <= v < columns - 2
        batch.u[k] = u if is_on_map else _OFF_MAP
        batch.v[k] = v if is_on_map else _OFF_MAP
        batch.patch[k] = (np.floor(u) - 1) * columns + np.floor(v) - 1 if is_on_map else 0.0


@inlined
def _fetch_coefficients(batch: Batch, radii: Array) -> None:
    """Copy the spline's coefficients for each cell that has moved onto another patch."""
    # Unsigned indices spare the test for counting from the end.
    columns = np.uint32(radii.shape[1])
    for k in range(BATCH_SIZE):
        if batch.patch[k] != batch.fetched_patch[k]:
            batch.fetched_patch[k] = batch.patch[k]
            first = np.uint32(batch.patch[k])
            for row in range(4):
                for column in range(4):
                    node = np.uint64(first + row * columns + column)
                    batch.coefficients[row, column, k] = radii.flat[node]


@inlined
def _evaluate_surface(batch: Batch, femoral: FemoralSurface) -> None:
    """Evaluate the spline of the femoral surface's radius, and its slopes, at the cells."""
    for k in range(BATCH_SIZE):
        u_values, u_slopes, _ = _spline_basis(batch.u[k])
        v_values, v_slopes, _ = _spline_basis(batch.v[k])
        radius = _sum_patch(batch, k, u_values, v_values)
        by_angle = _sum_patch(batch, k, u_slopes, v_values) / femoral.angle_step
        batch.surface_radius[k] = radius
        batch.slope_around[k] = by_angle / radius
        batch.slope_y[k] = _sum_patch(batch, k, u_values, v_slopes) / femoral.y_step


@inlined
def measure_curvature(batch: Batch, femoral: FemoralSurface) -> None:
    """Fill in the second derivatives, after `measure_overclosure`."""
    angle_step = femoral.angle_step
    y_step = femoral.y_step
    for k in range(BATCH_SIZE):
        u_values, u_slopes, u_curvatures = _spline_basis(batch.u[k])
        v_values, v_slopes, v_curvatures = _spline_basis(batch.v[k])
        by_angles = _sum_patch(batch, k, u_curvatures, v_values) / (angle_step * angle_step)
        by_both = _sum_patch(batch, k, u_slopes, v_slopes) / (angle_step * y_step)
        by_ys = _sum_patch(batch, k, u_values, v_curvatures) / (y_step * y_step)
        set_column(batch.second_derivatives, k, (by_angles, by_both, by_ys))


@inlined
def _unscaled_normal(batch: Batch, k: int) -> Vector:
    """Return the normal into the femur in the femoral frame, with a radial part of 1."""
    sin = batch.sin[k]
    cos = batch.cos[k]
    return sin - batch.slope_around[k] * cos, batch.slope_y[k], cos + batch.slope_around[k] * sin


@internal
def measure_overclosure(batch: Batch, femoral: FemoralSurface, pose: Pose) -> None:
    """Fill in a batch from its `radius` to its `slope`, but for the second derivatives."""
    _locate_on_map(batch, femoral, pose)
    _fetch_coefficients(batch, femoral.radii)
    _evaluate_surface(batch, femoral)
    for k in range(BATCH_SIZE):
        unscaled = _unscaled_normal(batch, k)
        # `scale` normalises the normal, and turns the radial depth into one along that normal.
        scale = 1 / math.sqrt(dot(unscaled, unscaled))
        normal = rotate_back(pose.rotation, times(scale, unscaled))
        depth = scale * (batch.surface_radius[k] - batch.radius[k])
        cos = dot(normal, get_column(batch.insert_normal, k))
        batch.normal_scale[k] = scale
        batch.depth[k] = FAR_FROM_CONTACT if batch.u[k] == _OFF_MAP else depth
        set_column(batch.normal, k, normal)
        batch.slope[k] = math.sqrt(max(1 - cos * cos, 0.0))


@inlined
def overclosure_rates(batch: Batch, k: int, velocity: Vector) -> tuple[float, Vector]:
    """Return the rates of change of cell k's overclosure and normal, as it moves past the femur.

    The cell's velocity, and the rate of the normal, are in the femoral frame.
    """
    sin = batch.sin[k]
    cos = batch.cos[k]
    slope_around = batch.slope_around[k]
    slope_y = batch.slope_y[k]
    scale = batch.normal_scale[k]
    by_angles, by_both, by_ys = get_column(batch.second_derivatives, k)

    dx, dy, dz = velocity
    d_radius = -sin * dx - cos * dz
    d_angle = (sin * dz - cos * dx) / batch.radius[k]
    d_surface = slope_around * batch.surface_radius[k] * d_angle + slope_y * dy
    d_around = by_angles * d_angle + by_both * dy - slope_around * d_surface
    d_around /= batch.surface_radius[k]
    d_slope_y = by_both * d_angle + by_ys * dy
    d_log_scale = -scale * scale * (slope_around * d_around + slope_y * d_slope_y)

    unscaled = _unscaled_normal(batch, k)
    d_unscaled = (
        unscaled[2] * d_angle - d_around * cos,
        d_slope_y,
        d_around * sin - unscaled[0] * d_angle,
    )
    d_depth = scale * (d_surface - d_radius) + batch.depth[k] * d_log_scale
    return d_depth, times(scale, add(d_unscaled, times(d_log_scale, unscaled)))


@inlined
def spread_of(insert: InsertSurface, slope: float) -> float:
    """Return how much the overclosure changes from one cell to the next."""
    return insert.cell_size * min(slope, MAX_SLOPE)


@inlined
def nearest_node(batch: Batch, k: int) -> tuple[int, int]:
    """Return the row and column of the femoral map's node that is nearest to cell k."""
    return int(batch.u[k] + 0.5), int(batch.v[k] + 0.5)
