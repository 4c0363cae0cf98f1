"""Find the few cells of the insert that touch the femoral component, or nearly do.

A pose carries points from the insert's frame to the femoral frame.
"""

from typing import NamedTuple

import numpy as np

from probfe.toolkit import Array
from probfe_models.knee.batches import BATCH, BATCH_SIZE, load_batch
from probfe_models.knee.overclosure import (
    FAR_FROM_CONTACT,
    MAX_SLOPE,
    measure_overclosure,
    nearest_node,
    spread_of,
)
from probfe_models.knee.surfaces import FemoralSurface, InsertSurface
from probfe_models.knee.vectors import (
    Pose,
    dot,
    get_column,
    get_row,
    inlined,
    internal,
    subtract,
    transform,
    transform_back,
)

#: The rows of an indentation: see `new_indentation`.
DEPTH, VOLUME = range(2)

# All the constants below are heuristics. Lengths are in mm.
#: A cell within this gap of the femur nearly touches.
NEAR_GAP = 0.02
# The candidates also hold while the femur slides this far, and comes this much nearer.
_ALLOWED_SLIDE = 0.15
_ALLOWED_APPROACH = 0.75 * NEAR_GAP
# This share of a tile's rise is added to it, for safety in passing over its cells.
_TILE_SAFETY_SHARE = 0.2


class Candidates(NamedTuple):
    """The cells that may touch at a pose, or after a small move from it."""

    pose: Pose
    #: In rising order.
    cells: Array
    #: How far the condyles reach into the insert: see `new_indentation`.
    indentation: Array
    #: How far beyond `NEAR_GAP` each tile is from the femur, at least.
    tile_clearances: Array


@internal
def find_candidates(femoral: FemoralSurface, insert: InsertSurface, pose: Pose) -> Candidates:
    """Search the insert for contact: first by the middle cell of each tile, then cell by cell."""
    indentation = new_indentation()
    cells, tile_clearances = _screen_tiles(femoral, insert, pose, indentation)
    workspace = np.empty(1, BATCH)
    count = 0
    for first in range(0, len(cells), BATCH_SIZE):
        batch = workspace[0]
        load_batch(batch, insert, cells, first)
        measure_overclosure(batch, femoral, pose)
        for k in range(min(BATCH_SIZE, len(cells) - first)):
            add_to_indentation(indentation, batch.point[1, k], batch.depth[k], batch.area[k])
            slope = batch.slope[k]
            reach = spread_of(insert, slope) + _ALLOWED_SLIDE * slope
            cells[count] = cells[first + k]
            count += batch.depth[k] + reach > -NEAR_GAP
    return Candidates(pose, cells[:count], indentation, tile_clearances)


@internal
def _screen_tiles(
    femoral: FemoralSurface, insert: InsertSurface, pose: Pose, indentation: Array
) -> tuple[Array, Array]:
    """Return the cells that their tile's middle cell does not show to be clear, and clearances.

    The bearing part of a condyle is convex, so it lies behind its tangent plane over the middle
    cell. That cannot be relied on at an edge or a steep flank, where a near tile is taken whole.
    """
    middles = insert.tile_middles
    tile_clearances = np.empty(len(middles))
    cells = np.empty(len(insert.points), np.int64)
    count = 0
    workspace = np.empty(1, BATCH)
    for tile in range(len(middles)):
        batch = workspace[0]
        k = tile % BATCH_SIZE
        if k == 0:
            load_batch(batch, insert, middles, tile)
            measure_overclosure(batch, femoral, pose)
        # The cell's volume is added later, with that of the other cells.
        add_to_indentation(indentation, batch.point[1, k], batch.depth[k], 0.0)

        # The overclosure within the tile exceeds that of its middle by about `rise` at most.
        rise = insert.tile_radii[tile] * batch.slope[k] + insert.tile_rises[tile]
        margin = NEAR_GAP + spread_of(insert, MAX_SLOPE) + _TILE_SAFETY_SHARE * rise
        middle_clearance = -batch.depth[k] - margin
        tile_clearances[tile] = max(middle_clearance - rise, 0.0)
        if middle_clearance < rise:
            is_bearing = (
                batch.slope[k] < MAX_SLOPE and not femoral.near_edge[nearest_node(batch, k)]
            )
            middle = get_column(batch.point, k)
            normal = get_column(batch.normal, k)
            for cell in range(insert.tile_starts[tile], insert.tile_starts[tile + 1]):
                offset = subtract(get_row(insert.points, np.uint64(cell)), middle)
                cells[np.uint64(count)] = cell
                count += not is_bearing or dot(offset, normal) > middle_clearance
    return cells[:count], tile_clearances


@internal
def new_indentation() -> Array:
    """Return the indentation by condyles that are far from the insert.

    Its rows are the deepest overclosure (`DEPTH`), and the volume that the bodies share (`VOLUME`).
    Its columns are the lateral and the medial side.
    """
    indentation = np.empty((2, 2))
    for side in range(2):
        indentation[DEPTH, side] = FAR_FROM_CONTACT
        indentation[VOLUME, side] = 0.0
    return indentation


@inlined
def add_to_indentation(indentation: Array, y: float, depth: float, area: float) -> None:
    """Include a cell at `y` with this overclosure."""
    side = int(y > 0)
    if depth > indentation[DEPTH, side]:
        indentation[DEPTH, side] = depth
    if depth > 0:
        indentation[VOLUME, side] += area * depth


@internal
def candidates_hold(candidates: Candidates, insert: InsertSurface, pose: Pose) -> bool:
    """Return whether the femur has moved so little since the search that no other cell touches."""
    for tile in range(len(insert.tile_middles)):
        middle = insert.tile_middles[tile]
        point = get_row(insert.points, middle)
        # The femoral point that is now at the cell has come from here.
        origin = transform_back(candidates.pose, transform(pose, point))
        offset = subtract(origin, point)
        approach = dot(offset, get_row(insert.normals, middle))
        clearance = candidates.tile_clearances[tile]
        if approach > _ALLOWED_APPROACH + clearance:
            return False
        if dot(offset, offset) > (_ALLOWED_SLIDE + clearance) ** 2:
            return False
    return True
