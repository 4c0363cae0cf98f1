"""The first runs of a surrogate, in all directions at the distance of a usual failure."""

import math

import numpy as np
from scipy import stats

from probfe.core.typing import Array

# These are heuristics, chosen on benchmarks/problems.json.
_EXTRA_SQUARED_RADIUS = 7  # In n variables, the first runs lie at a radius of sqrt(n + 7).
_OPPOSITE_POINTS = 4  # This many of them are mirrored through the origin,
_OPPOSITE_SCALES = (0.6, 1.1)  # and scaled by a random factor in this range.


def initial_design(size: int, generator: np.random.Generator) -> Array:
    """Return the corners of a regular simplex, turned at random, and a few opposite points."""
    rotation = stats.ortho_group.rvs(size + 1, random_state=generator)
    # The rows are the corners of a simplex in size + 1 dimensions. Project them on its own plane.
    corners = rotation - rotation.mean(axis=0)
    corners = corners @ np.linalg.svd(corners).Vh[:size].T
    corners *= math.sqrt(size + _EXTRA_SQUARED_RADIUS) / np.linalg.norm(corners[0])
    if size == 1:  # The two corners are opposite already.
        return corners
    opposite = -corners[:_OPPOSITE_POINTS]
    scales = generator.uniform(*_OPPOSITE_SCALES, (len(opposite), 1))
    return np.vstack([corners, opposite * scales])
