"""Resample triangulated surfaces for contact: the femoral one as a smooth map, the insert as cells.

Both are sampled on a regular grid, by rays that come from outside. So a surface may be open or
closed, and its normals may point either way. The femoral rays run toward an axis along y, and those
of the insert run downward.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from probfe.toolkit import Array, jit_compiler

# All these constants are heuristics.
_TILE_CELLS = 5  # along the side of a tile
_RIM_WIDTH = 1.0  # mm
_EDGE_SLOPE = 2.0  # the femoral map falls away with this slope past the surface's edge
_AXIS_HEIGHT = 0.45  # of the femoral axis above the lowest point, as a share of the length along x
_PADDING = 5  # the grid has this many nodes past each side of the surface


class FemoralSurface(NamedTuple):
    """The surface's distance from an axis along y, as a function of the angle round it and of y."""

    #: The coefficients (angles, y) of a cubic B-spline, and which lie past the surface's edge.
    radii: Array
    past_edge: Array
    #: The nodes around which the spline takes in a coefficient from past the edge.
    near_edge: Array
    #: Where the axis is.
    axis_x: float
    axis_z: float
    #: Where the spline's first node is, and how far apart the nodes are.
    first_angle: float
    first_y: float
    angle_step: float
    y_step: float


class InsertSurface(NamedTuple):
    """Cells that are square when seen from above, ordered by square tiles of cells.

    The search for contact passes over a whole tile that is clear of the femoral surface.
    """

    cell_size: float
    points: Array
    normals: Array
    areas: Array
    on_rim: Array
    #: The cell before and after along x, and then along y; or the cell itself where there is none.
    neighbours: Array
    #: Each tile's first cell, with the number of cells at the end; and each tile's middle cell.
    tile_starts: Array
    tile_middles: Array
    #: How far a tile reaches from its middle cell, and how far it rises above that cell's plane.
    tile_radii: Array
    tile_rises: Array


class _HeightMap(NamedTuple):
    """Heights on a grid. A node past the surface's edge has that of the nearest one on it."""

    heights: Array
    #: How many steps each node lies past the edge; zero on the surface.
    steps_past_edge: Array
    #: The two coordinates of the first node.
    origin: Array


def bounding_box(triangles: Array) -> tuple[Array, Array]:
    """Return the least and the greatest value of each coordinate of the corners."""
    # One coordinate at a time is several times faster than `min(axis=(0, 1))`.
    coordinates = np.moveaxis(triangles, -1, 0)
    low = np.array([values.min() for values in coordinates])
    return low, np.array([values.max() for values in coordinates])


def resample_femoral(triangles: Array, cell_size: float) -> FemoralSurface:
    """Turn triangles (count, 3, 3) into a smooth map whose nodes are about `cell_size` apart."""
    low, high = bounding_box(triangles)
    axis_height = _AXIS_HEIGHT * (high[0] - low[0])
    axis_x = (low[0] + high[0]) / 2
    axis_z = low[2] + axis_height
    back = axis_x - triangles[..., 0]
    down = axis_z - triangles[..., 2]
    polar = np.stack([np.arctan2(back, down), triangles[..., 1], np.hypot(back, down)], axis=-1)
    # A triangle that passes the axis, or where the angle wraps round, has no image on the map.
    polar = polar[np.ptp(polar[..., 0], axis=1) < np.pi / 2]
    steps = np.array([cell_size / axis_height, cell_size])
    radii, steps_past_edge, origin = _sample_heights(polar, steps, is_polar=True)
    # A spline with the samples as its coefficients cuts inside a curve by a sixth of their second
    # difference. Correct that, except at the edge.
    radii -= ndimage.laplace(radii) / 6 * ndimage.binary_erosion(steps_past_edge == 0)
    return FemoralSurface(
        radii=radii - _EDGE_SLOPE * cell_size * steps_past_edge,
        past_edge=steps_past_edge > 0,
        near_edge=ndimage.maximum_filter(steps_past_edge > 0, size=5),
        axis_x=float(axis_x),
        axis_z=float(axis_z),
        first_angle=float(origin[0]),
        first_y=float(origin[1]),
        angle_step=float(steps[0]),
        y_step=float(steps[1]),
    )


def resample_insert(triangles: Array, cell_size: float) -> InsertSurface:
    """Turn triangles (count, 3, 3) into cells that are `cell_size` wide when seen from above."""
    heights, steps_past_edge, origin = _sample_heights(triangles, np.array([cell_size, cell_size]))
    on_surface = steps_past_edge == 0
    rows, columns, tile_starts = _order_by_tile(on_surface)
    in_plan = origin + cell_size * np.column_stack([rows, columns])
    points = np.column_stack([in_plan, heights[rows, columns]])
    neighbours = _find_neighbours(heights.shape, rows, columns)

    # The slopes along x and y are central differences, or one-sided ones at the edge.
    spans = points[neighbours[:, 1::2]] - points[neighbours[:, ::2]]
    slopes = spans[..., 2] / np.maximum(spans[:, [0, 1], [0, 1]], cell_size)
    normals = np.column_stack([-slopes, np.ones(len(rows))])
    area_ratios = np.linalg.norm(normals, axis=1)
    normals /= area_ratios[:, None]

    edge_distances = ndimage.distance_transform_edt(on_surface)[rows, columns] * cell_size
    tile_middles, tile_radii, tile_rises = _bound_tiles(points, normals, tile_starts)
    return InsertSurface(
        cell_size=cell_size,
        points=points,
        normals=normals,
        areas=cell_size**2 * area_ratios,
        on_rim=edge_distances <= max(_RIM_WIDTH, cell_size),
        neighbours=neighbours,
        tile_starts=tile_starts,
        tile_middles=tile_middles,
        tile_radii=tile_radii,
        tile_rises=tile_rises,
    )


def _order_by_tile(on_surface: Array) -> tuple[Array, Array, Array]:
    """Return the grid's row and column of each cell, tile by tile, and where each tile starts."""
    rows, columns = np.nonzero(on_surface)
    corner = np.array(on_surface.shape) // 2 - _TILE_CELLS // 2  # tiles are even about the centre
    tile_rows = (rows - corner[0]) // _TILE_CELLS
    tile_columns = (columns - corner[1]) // _TILE_CELLS
    tiles = tile_rows * on_surface.shape[1] + tile_columns
    order = np.argsort(tiles, kind="stable")
    tile_starts = np.flatnonzero(np.r_[True, np.diff(tiles[order]) != 0, True])
    return rows[order], columns[order], tile_starts


def _find_neighbours(grid_shape: tuple[int, ...], rows: Array, columns: Array) -> Array:
    """Return `InsertSurface.neighbours` for cells at these rows and columns of the grid."""
    cells = np.arange(len(rows))
    cell_at = np.full(grid_shape, -1)
    cell_at[rows, columns] = cells
    offsets = ((-1, 0), (1, 0), (0, -1), (0, 1))
    neighbours = np.column_stack([cell_at[rows + i, columns + j] for i, j in offsets])
    return np.where(neighbours < 0, cells[:, None], neighbours)


def _bound_tiles(points: Array, normals: Array, tile_starts: Array) -> tuple[Array, Array, Array]:
    """Return each tile's middle cell, its radius about that, and its rise above that cell."""
    firsts = tile_starts[:-1]
    counts = np.diff(tile_starts)
    tile_of_cell = np.repeat(np.arange(len(firsts)), counts)
    centroids = np.add.reduceat(points, firsts) / counts[:, None]
    to_centroid = np.linalg.norm(points - centroids[tile_of_cell], axis=1)
    middles = np.lexsort((to_centroid, tile_of_cell))[firsts]
    offsets = points - points[middles][tile_of_cell]
    radii = np.maximum.reduceat(np.linalg.norm(offsets, axis=1), firsts)
    rises = np.maximum.reduceat((offsets * normals[middles][tile_of_cell]).sum(axis=1), firsts)
    return middles, radii, rises


def _sample_heights(triangles: Array, steps: Array, is_polar: bool = False) -> _HeightMap:
    """Sample triangles whose corners are (u, v, height) on a grid with these steps in u and v.

    If `is_polar`, the corners are (angle, y, radius).
    """
    low, high = bounding_box(triangles[..., :2])
    # The counts are odd, so that the grid has a node at its centre.
    counts = 2 * (np.ceil((high - low) / steps / 2).astype(int) + _PADDING) + 1
    origin = (low + high) / 2 - steps * (counts - 1) / 2
    on_grid = np.concatenate([(triangles[..., :2] - origin) / steps, triangles[..., 2:]], axis=-1)
    heights, hit_triangles = _rasterise(on_grid, *counts)
    if is_polar:
        is_hit = np.isfinite(heights)
        angles, y = (origin + steps * np.argwhere(is_hit)).T
        facets = triangles[hit_triangles[is_hit]]
        heights[is_hit] = _intersect_facets(heights[is_hit], facets, angles, y)
    distances, nearest = ndimage.distance_transform_edt(np.isinf(heights), return_indices=True)
    return _HeightMap(heights[tuple(nearest)], distances, origin)


@jit_compiler()
def _rasterise(triangles: Array, rows: int, columns: int) -> tuple[Array, Array]:
    """Return the greatest height over each node of a grid, or -inf, and which triangle has it.

    The corners of the triangles are (row, column, height).
    """
    heights = np.full((rows, columns), -np.inf)
    hit_triangles = np.zeros((rows, columns), np.int64)
    for index, ((i0, j0, h0), (i1, j1, h1), (i2, j2, h2)) in enumerate(triangles):
        determinant = (i1 - i0) * (j2 - j0) - (i2 - i0) * (j1 - j0)
        if abs(determinant) < 1e-12:  # the triangle is seen edge on
            continue
        for i in range(max(int(min(i0, i1, i2)), 0), min(int(max(i0, i1, i2)) + 2, rows)):
            for j in range(max(int(min(j0, j1, j2)), 0), min(int(max(j0, j1, j2)) + 2, columns)):
                # These are barycentric coordinates. A node on an edge counts despite rounding.
                s = ((i - i0) * (j2 - j0) - (i2 - i0) * (j - j0)) / determinant
                t = ((i1 - i0) * (j - j0) - (i - i0) * (j1 - j0)) / determinant
                height = h0 + s * (h1 - h0) + t * (h2 - h0)
                if min(s, t, 1 - s - t) > -1e-9 and height > heights[i, j]:
                    heights[i, j] = height
                    hit_triangles[i, j] = index
    return heights, hit_triangles


def _intersect_facets(radii: Array, facets: Array, angles: Array, y: Array) -> Array:
    """Return the radius at which each ray meets the plane of its facet.

    A flat facet is curved on the polar map, so the interpolated `radii` are only close.
    """
    corner_angles, corner_y, corner_radii = np.moveaxis(facets, -1, 0)
    corners = np.stack(
        [corner_radii * np.sin(corner_angles), corner_y, corner_radii * np.cos(corner_angles)],
        axis=-1,
    )
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    along_ray = normals[:, 0] * np.sin(angles) + normals[:, 2] * np.cos(angles)
    exact = ((normals * corners[:, 0]).sum(axis=1) - normals[:, 1] * y) / (along_ray + 1e-300)
    # The two differ by about the chord's sagitta. Much more means that the ray only grazes it.
    max_correction = 2 * radii * np.ptp(corner_angles, axis=1) ** 2
    return exact.clip(radii - max_correction, radii + max_correction)
