"""A part that follows a simple law exactly, until something sets in, such as a contact.

The law is a plane in the variables, or a product of their powers. What the part has beyond it is
zero in most runs. That is a plateau, which `ProcessSurrogate` learns better than it would the kink.
"""

from dataclasses import dataclass

import numpy as np

from probfe.core.typing import Array
from probfe.methods.active_learning.outputs import powers
from probfe.methods.active_learning.outputs.inputs import InputPoints

# These are heuristics.
_TOLERANCE = 1e-5  # of the median deviation of the runs: a run this near the plane is on it
_SPARE_RUNS = 4  # A plane holds this many more runs than it has coefficients, so it is no accident.
_STARTS = 20
_FITS_PER_START = 3


@dataclass(frozen=True, eq=False)
class Baseline:
    """A plane in a part's transformed values. Arrays of values have one column."""

    logarithmic: bool
    coefficients: Array
    tolerance: float

    def __call__(self, points: InputPoints) -> Array:
        """Return the plane's value at each point."""
        return _design(points, self.logarithmic) @ self.coefficients

    def excess(self, points: InputPoints, transformed: Array) -> Array:
        """Return by how much some runs exceed the plane, which is exactly zero for those on it."""
        excess = transformed - self(points)
        return np.where(np.abs(excess) > self.tolerance, excess, 0.0)


def find_baseline(points: InputPoints, transformed: Array, power: int) -> Baseline | None:
    """Return a plane that holds half of the runs or more exactly, but not all, or None."""
    logarithmic = power == powers.LOGARITHM
    design = _design(points, logarithmic)
    tolerance = _TOLERANCE * float(np.median(np.abs(transformed - np.median(transformed))))
    runs, terms = design.shape
    least_on_plane = max(terms + _SPARE_RUNS, runs // 2)
    if not tolerance or runs <= least_on_plane:
        return None
    # Least trimmed squares: each start is fitted again to the runs that it fits best.
    generator = np.random.default_rng(runs)
    rows = generator.random((_STARTS, runs)).argsort(axis=1)[:, :terms]
    rows[0] = np.arange(terms)  # The first runs were not chosen for being unusual.
    for _ in range(_FITS_PER_START):
        coefficients = np.linalg.pinv(design[rows]) @ transformed[rows]
        errors = np.abs(transformed - design @ coefficients)[:, :, 0]
        rows = errors.argsort(axis=1)[:, :least_on_plane]
    on_plane = np.count_nonzero(errors <= tolerance, axis=1)
    if not least_on_plane <= on_plane.max() < runs:
        return None
    return Baseline(logarithmic, coefficients[on_plane.argmax()], tolerance)


def _design(points: InputPoints, logarithmic: bool) -> Array:
    x = points.logarithmic if logarithmic else points.physical
    return np.column_stack([np.ones(len(x)), x])
