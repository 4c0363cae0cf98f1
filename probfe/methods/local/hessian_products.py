"""Find the curvatures of a limit state from differences of the model's own gradients.

The change of the gradient over a short step is the Hessian times that step. The steps follow the
Lanczos iteration, which takes each new direction from the last product, so that the strongest
curvatures come first. When that leads nowhere new, a random direction is tried. The iteration ends
once random directions show that the remaining curvatures hardly change the probability.
"""

import math
from collections.abc import Callable

import numpy as np

from probfe.core.typing import Array

# These are heuristics. The remaining curvatures are negligible if the root of their sum of squares,
# times the hazard rate, is below the limit in this many random directions in a row. They then get
# their mean value, whose error changes the probability by under 1 %.
_NEGLIGIBLE_REMAINDER = 0.02
_QUIET_DIRECTIONS = 2


def tangent_hessian(product: Callable[[Array], Array], size: int, hazard_rate: float) -> Array:
    """Estimate a symmetric matrix, given a function that multiplies it by a unit vector.

    `hazard_rate` converts a curvature to its effect on the logarithm of the probability.
    """
    generator = np.random.default_rng(0)
    directions = np.empty((0, size))
    products = np.empty((0, size))
    quiet_curvatures: list[float] = []

    def unexplored(vector: Array) -> Array:
        for _ in range(2):  # the second pass removes the round-off of the first
            vector = vector - directions.T @ (directions @ vector)
        return vector

    lead = None
    while len(directions) < size and len(quiet_curvatures) < _QUIET_DIRECTIONS:
        direction = unexplored(generator.standard_normal(size)) if lead is None else lead
        direction = direction / np.linalg.norm(direction)
        result = product(direction)
        # A random direction has the share 1 / count of the remainder's sum of squares.
        limit = _NEGLIGIBLE_REMAINDER / (hazard_rate * math.sqrt(size - len(directions)))
        if lead is None and np.linalg.norm(unexplored(result)) < limit:
            quiet_curvatures.append(float(direction @ result))
        else:
            quiet_curvatures.clear()
        directions = np.vstack([directions, direction])
        products = np.vstack([products, result])
        remainder = unexplored(result)
        lead = remainder if np.linalg.norm(remainder) > limit else None

    across = np.eye(size) - directions.T @ directions
    matrix = directions.T @ products + across @ products.T @ directions
    if quiet_curvatures:
        matrix += np.mean(quiet_curvatures) * across
    return (matrix + matrix.T) / 2
