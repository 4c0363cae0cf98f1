"""Find the level of an output at which the second-order probability is a given one.

Each trial level is the extreme of the output on a sphere in standard normal space, as in inverse
FORM. The radius is corrected by the secant method, until the probability below the level is right.
"""

from collections.abc import Callable

import numpy as np

from probfe.core.errors import ConvergenceError
from probfe.methods.local.mpp_search import DesignPoint
from probfe.results.reliability import ReliabilityResult

# These constants are heuristics, in normal scores.
# A correction this small is made without a further paraboloid. It leaves an error that is smaller
# by as much as the curvatures change over that distance.
_LAST_CORRECTION = 0.05
_MAX_CORRECTION = 2
_MAX_PARABOLOIDS = 8
_SLOPE_LIMITS = (0.2, 5)  # of the second-order score against the first-order one


def correct_level(
    score: float,
    point: DesignPoint,
    search_level: Callable[[float, DesignPoint], DesignPoint],
    probability_below: Callable[[float], ReliabilityResult],
) -> tuple[DesignPoint, tuple[str, ...]]:
    """Return the design point of the level with this normal score, and the warnings about it.

    `point` is the first-order answer. `search_level` finds that of another score, from a known one.
    """
    first_order_score = score
    previous = None
    for _ in range(_MAX_PARABOLOIDS):
        result = probability_below(point.value)
        miss = score + result.beta
        slope = 1.0
        if previous is not None:
            previous_miss, previous_step = previous
            slope = float(np.clip((previous_miss - miss) / previous_step, *_SLOPE_LIMITS))
        step = float(np.clip(miss / slope, -_MAX_CORRECTION, _MAX_CORRECTION))
        first_order_score += step
        point = search_level(first_order_score, point)
        if max(abs(miss), abs(step)) <= _LAST_CORRECTION:
            return point, result.warnings
        previous = (miss, step)
    raise ConvergenceError(
        f"No level with this second-order probability was found in {_MAX_PARABOLOIDS} trials. The "
        "output may not be monotonic in its variables. Use 'auto'."
    )
