"""A start for the fit of a response that spans many decades, such as a fatigue life.

The logarithm of such a response is nearly a plane, once the number that the limit state subtracts
has been added back. That number is tiny beside the scatter of the values, so a local search from
the usual starts does not find it. A scan does.
"""

import math

import numpy as np

from probfe.core.typing import Array
from probfe.methods.active_learning.gaussian_process import Hyperparameters, Points

# All these constants are heuristics.
_MIN_SPARE_RUNS = 3  # beyond those that fix a plane
_MIN_RATIO = 30  # of the largest value to the smallest. The usual starts serve for less than this.
_STEPS_PER_DECADE = 4
_MAX_DECADES = 14
_MIN_GAP_FRACTION = 0.01  # The likelihood has a false peak where the zero meets the extreme value.
_MIN_GAIN_PER_RUN = 0.5  # in log likelihood, over a plane through the values themselves
#        constant, two planes, squares, quadratic, smooth, rough, noise
_TERMS = (3, 1, 1, -4, -4, -6, -12, -14)
_LOG_WIDTH = -3  # This is narrow, so that the warp is a logarithm over all the values.


def logarithmic_starts(points: Points, values: Array, log_lengths: Array) -> list[Hyperparameters]:
    """Return a start with a logarithmic warp if that makes the values far more like a plane."""
    count, size = points.scores.shape
    if count < size + 1 + _MIN_SPARE_RUNS or not np.ptp(values):
        return []
    # The long tail is on this side, and the logarithm's zero lies beyond the other extreme.
    side = 1 if values.mean() > np.median(values) else -1
    extreme = side * (side * values).min()
    heights = side * (values - extreme)
    decades = np.arange(math.log10(_MIN_RATIO), _MAX_DECADES, 1 / _STEPS_PER_DECADE)
    distances = heights.max() * 10**-decades
    distances = distances[distances > _MIN_GAP_FRACTION * heights[heights > 0].min()]
    if len(distances) == 0:
        return []

    logarithms = np.log(heights[:, None] + distances)
    warped = np.column_stack([logarithms, heights])
    basis = np.linalg.qr(np.column_stack([np.ones(count), points.scores])).Q
    squares = ((warped - basis @ (basis.T @ warped)) ** 2).sum(axis=0)
    costs = np.log(np.maximum(squares, np.finfo(float).tiny)) / 2
    costs[:-1] += logarithms.mean(axis=0)  # the Jacobian
    best = costs[:-1].argmin()
    if costs[best] > costs[-1] - _MIN_GAIN_PER_RUN:
        return []
    vector = np.r_[_TERMS, -side, _LOG_WIDTH, log_lengths]
    return [Hyperparameters(vector, False, float(extreme), float(distances[best]))]
