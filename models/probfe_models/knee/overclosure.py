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
# Taylor's series of atan(t) / t in t**2, from its last term. Up to t = tan(pi / 8), the first term
# that is left out is below 1e-14.
_ARCTANGENT_SERIES = np.array([(-1) ** n / (2 * n + 1) for n in reversed(range(16))])
_TAN_PI_8 = math.tan(math.pi / 8)


@inlined
def _arctan2(y: float, x: float) -> float:
    """Return `math.atan2(y, x)`, which as a library function would prevent vector code."""
    small = min(abs(x), abs(y))
    large = max(abs(x), abs(y))
    is_near_diagonal = small > _TAN_PI_8 * large  # the angle is then measured from the diagonal
    opposite = small - large if is_near_diagonal else small
    adjacent = small + large if is_near_diagonal else large
    tangent = opposite / adjacent
    series = 0.0
    for n in range(len(_ARCTANGENT_SERIES)):
        series = series * (tangent * tangent) + _ARCTANGENT_SERIES[n]
    angle = tangent * series + (math.pi / 4 if is_near_diagonal else 0.0)
    if abs(y) > abs(x):
        angle = math.pi / 2 - angle
    if x < 0:
        angle = math.pi - angle
    return math.copysign(angle, y)


@inlined
def _cubic_spline(t: float, c0: float, c1: float, c2: float, c3: float) -> Vector:
    """Return a uniform cubic B-spline's value and two derivatives, at t from 0 to 1."""
    second_difference = c0 - 2 * c1 + c2
    third_difference = c3 - c0 + 3 * (c1 - c2)
    slope = 0.5 * (c2 - c0)
    curvature = second_difference + t * third_difference
    rise = t * (slope + t * (0.5 * second_difference + t * (1 / 6) * third_difference))
    return (
        c1 + (1 / 6) * second_difference + rise,
        slope + 0.5 * t * (second_difference + curvature),
        curvature,
    )


@inlined
def _spline_along_y(batch: Batch, row: int, k: int, t: float) -> Vector:
    """Return `_cubic_spline` of one row of the patch that cell k lies on."""
    c = batch.coefficients
    return _cubic_spline(t, c[row, 0, k], c[row, 1, k], c[row, 2, k], c[row, 3, k])


@inlined
def _locate_on_map(batch: Batch, femoral: FemoralSurface, pose: Pose) -> None:
    """Find the cells' polar coordinates, and their place on the femoral map."""
    rows, columns = femoral.radii.shape
    for k in range(BATCH_SIZE):
        x, y, z = transform(pose, get_column(batch.point, k))
        back = femoral.axis_x - x
        down = femoral.axis_z - z
        radius = math.sqrt(back * back + down * down)
        batch.radius[k] = radius
        batch.sin[k] = back * (1 / radius)
        batch.cos[k] = down * (1 / radius)
        u = (_arctan2(back, down) - femoral.first_angle) * (1 / femoral.angle_step)
        v = (y - femoral.first_y) * (1 / femoral.y_step)
        is_on_map = 1 <= u < rows - 2 and 1 <= v < columns - 2
        batch.u[k] = u if is_on_map else _OFF_MAP
        batch.v[k] = v if is_on_map else _OFF_MAP


@inlined
def _fetch_coefficients(batch: Batch, radii: Array) -> None:
    """Copy the spline's coefficients for each cell that has moved onto another patch."""
    for k in range(BATCH_SIZE):
        # Unsigned indices spare the test for counting from the end.
        i = np.uint32(max(batch.u[k] - 1, 0.0))
        j = np.uint32(max(batch.v[k] - 1, 0.0))
        patch = i * radii.shape[1] + j
        if patch != batch.patch[k]:
            batch.patch[k] = patch
            for row in range(4):
                for column in range(4):
                    batch.coefficients[row, column, k] = radii[i + row, j + column]


@inlined
def _evaluate_surface(batch: Batch, femoral: FemoralSurface) -> None:
    """Evaluate the spline of the femoral surface's radius, and its derivatives, at the cells."""
    per_angle = 1 / femoral.angle_step
    per_y = 1 / femoral.y_step
    for k in range(BATCH_SIZE):
        s = batch.u[k] - np.floor(batch.u[k])
        t = batch.v[k] - np.floor(batch.v[k])
        a = _spline_along_y(batch, 0, k, t)
        b = _spline_along_y(batch, 1, k, t)
        c = _spline_along_y(batch, 2, k, t)
        d = _spline_along_y(batch, 3, k, t)
        radius, by_u, by_uu = _cubic_spline(s, a[0], b[0], c[0], d[0])
        by_v, by_uv, _ = _cubic_spline(s, a[1], b[1], c[1], d[1])
        by_vv, _, _ = _cubic_spline(s, a[2], b[2], c[2], d[2])
        batch.surface_radius[k] = radius
        batch.slope_around[k] = by_u * per_angle / radius
        batch.slope_y[k] = by_v * per_y
        batch.second_derivatives[0, k] = by_uu * per_angle * per_angle
        batch.second_derivatives[1, k] = by_uv * per_angle * per_y
        batch.second_derivatives[2, k] = by_vv * per_y * per_y


@inlined
def _unscaled_normal(batch: Batch, k: int) -> Vector:
    """Return the normal into the femur in the femoral frame, with a radial part of 1."""
    sin = batch.sin[k]
    cos = batch.cos[k]
    return sin - batch.slope_around[k] * cos, batch.slope_y[k], cos + batch.slope_around[k] * sin


@internal
def measure_overclosure(batch: Batch, femoral: FemoralSurface, pose: Pose) -> None:
    """Fill in a batch from its `radius` to its `slope`."""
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
def is_past_edge(batch: Batch, k: int, femoral: FemoralSurface) -> bool:
    """Return whether the node of the map that is nearest to cell k is past the surface's edge."""
    return bool(femoral.past_edge[int(batch.u[k] + 0.5), int(batch.v[k] + 0.5)])
