"""Hold the insert's cells in batches, for loops that the compiler can turn into vector code.

A batch is a record with one short array for each quantity, and one column of those for each cell.
Their places within the record are fixed. The compiler therefore knows that they do not overlap, and
lets the processor work on several cells at once. It does so only for a loop over the whole batch
that has no early exit, calls no library function but the square root, and reads no other array.
"""

from typing import Any

import numpy as np

from probfe.toolkit import Array
from probfe_models.knee.surfaces import InsertSurface
from probfe_models.knee.vectors import get_row, inlined, internal, set_column

#: A heuristic: a batch fits the processor's fastest cache, and little of the last one is wasted.
BATCH_SIZE = 32

_SCALAR = (np.float64, (BATCH_SIZE,))
_VECTOR = (np.float64, (3, BATCH_SIZE))

# The vectors are in the insert's frame.
_FIELDS = [
    # The cells themselves.
    ("point", *_VECTOR),
    ("insert_normal", *_VECTOR),
    ("area", *_SCALAR),
    ("last_traction", *_VECTOR),
    # Their polar coordinates about the femoral axis, and their place on the femoral map.
    ("radius", *_SCALAR),
    ("sin", *_SCALAR),
    ("cos", *_SCALAR),
    ("u", *_SCALAR),
    ("v", *_SCALAR),
    # The patch of the map's spline that each lies on, as the number of its first node; and the
    # patch whose coefficients were last copied here.
    ("patch", *_SCALAR),
    ("fetched_patch", *_SCALAR),
    ("coefficients", np.float64, (4, 4, BATCH_SIZE)),
    # The femoral surface's radius there, and its derivatives by the angle and by y.
    ("surface_radius", *_SCALAR),
    ("slope_around", *_SCALAR),  # the first by the angle, over the surface's radius
    ("slope_y", *_SCALAR),
    ("second_derivatives", *_VECTOR),  # by the angle twice, by both, and by y twice
    ("normal_scale", *_SCALAR),
    # The overclosure, the normal into the femur, and the sine of its angle to the cell's own.
    ("depth", *_SCALAR),
    ("normal", *_VECTOR),
    ("slope", *_SCALAR),
    # The pressure, and its derivatives by the overclosure and by the cosine of that angle.
    ("pressure", *_SCALAR),
    ("pressure_by_depth", *_SCALAR),
    ("pressure_by_cos", *_SCALAR),
    # Friction's trial traction: its direction and size in the tangent plane, its part along the
    # normal, and the share of it that Coulomb's law allows.
    ("shear_direction", *_VECTOR),
    ("trial_shear", *_SCALAR),
    ("trial_normal", *_SCALAR),
    ("shear_ratio", *_SCALAR),
    # The derivative of the force by the femur's translation along each axis.
    ("force_by_x", *_VECTOR),
    ("force_by_y", *_VECTOR),
    ("force_by_z", *_VECTOR),
]
#: The type of a batch in an array.
BATCH = np.dtype((np.record, np.dtype(_FIELDS, align=True)))
#: One such record.
Batch = Any


@inlined
def count_batches(cells: Array) -> int:
    """Return how many batches these cells fill."""
    return (len(cells) + BATCH_SIZE - 1) // BATCH_SIZE


@internal
def load_batch(batch: Batch, insert: InsertSurface, cells: Array, first: int) -> None:
    """Fill a batch with `cells[first:]`. Past their end, the last is repeated with no area."""
    for k in range(BATCH_SIZE):
        # An unsigned index spares the test for counting from the end.
        cell = np.uint64(cells[min(first + k, len(cells) - 1)])
        set_column(batch.point, k, get_row(insert.points, cell))
        set_column(batch.insert_normal, k, get_row(insert.normals, cell))
        batch.area[k] = insert.areas[cell] if first + k < len(cells) else 0.0
        batch.fetched_patch[k] = -1
