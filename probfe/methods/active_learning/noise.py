"""Telling real noise and rounding from a response that the surrogate has not yet resolved.

A Gaussian process calls noise whatever it cannot explain, which may be a kink or a resonance
between its runs. Real noise, such as that of remeshing, also shows between two runs that lie close
together. So the fitted noise is taken to be real only once several such pairs confirm it.

A rounded response is not random, since it takes only evenly spaced values. Where the limit lies
between two of those matters, so the surrogate's values are rounded in the same way.
"""

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.spatial import distance

from probfe.core.typing import Array

# These are heuristics. Distances are in standard normal space.
PAIR_DISTANCE = 0.1
MIN_PAIRS = 4
MAX_PAIRS = 12  # The first few pairs can agree by chance, so more follow while noise is suspected.
_MIN_CONFIRMED_SHARE = 0.3  # of the fitted noise, which the pairs must show

_MIN_ROUNDED_VALUES = 6  # So many distinct values are not evenly spaced by chance.
_MAX_STEPS_IN_GAP = 100  # between the two values that are closest together
_STEP_TOLERANCE = 1e-5  # in steps; it allows for the round-off of a subtraction

#: The median of the absolute difference of two independent standard normal values.
_MEDIAN_DIFFERENCE = np.sqrt(2) * special.ndtri(0.75)


def close_pairs(points: Array) -> tuple[Array, Array]:
    """Return the first and the second row of each pair of points that can show noise."""
    first, second = np.triu_indices(len(points), 1)
    is_close = distance.pdist(points) < 2 * PAIR_DISTANCE
    return first[is_close], second[is_close]


def partners(u: Array, generator: np.random.Generator) -> Array:
    """Return a point close to each of these, in a random direction."""
    directions = generator.standard_normal(u.shape)
    return u + PAIR_DISTANCE * directions / np.linalg.norm(directions, axis=1, keepdims=True)


def is_confirmed(points: Array, residuals: Array, std: float) -> bool:
    """Return whether the residuals of runs that lie close together differ as noise would."""
    first, second = close_pairs(points)
    if len(first) < MIN_PAIRS:
        return False
    shown = np.median(np.abs(residuals[first] - residuals[second])) / _MEDIAN_DIFFERENCE
    return bool(shown > _MIN_CONFIRMED_SHARE * std)


class Rounding(NamedTuple):
    """Evenly spaced values, which lie a whole number of steps from `origin`."""

    origin: float
    step: float

    def __call__(self, values: Array) -> Array:
        """Round each value to the nearest of them."""
        return self.origin + self.step * np.round((values - self.origin) / self.step)


def find_rounding(values: Array, level: float) -> Rounding | None:
    """Return the rounding that the runs near a level show, or None if they show none.

    Only the nearer half counts, since the step of a printed number changes with its exponent.
    """
    distinct = np.unique(values[np.isfinite(values)])
    if len(distinct) < _MIN_ROUNDED_VALUES:
        return None
    count = max(len(distinct) // 2, _MIN_ROUNDED_VALUES)
    nearest = distinct[np.argsort(np.abs(distinct - level))[:count]]
    origin = float(nearest[0])
    least_gap = np.diff(np.sort(nearest)).min()
    for step in least_gap / np.arange(1, _MAX_STEPS_IN_GAP + 1):
        if _are_whole((nearest - origin) / step):
            # A value that equals the level must not fall beside it by round-off.
            return Rounding(level if _are_whole((level - origin) / step) else origin, float(step))
    return None


def _are_whole(steps: Array | float) -> bool:
    is_resolved = np.spacing(np.abs(steps)) < _STEP_TOLERANCE**2
    return bool(np.all(is_resolved & (np.abs(steps - np.round(steps)) < _STEP_TOLERANCE)))
