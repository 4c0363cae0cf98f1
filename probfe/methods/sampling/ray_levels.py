"""Find the level of an output that has a given probability, from runs along rays.

The output is taken as linear between the runs of a ray, which gives the probability below any
level. More runs are made where the rays cross the level that is sought, until it no longer moves.
"""

import bisect
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from probfe.core.typing import Array
from probfe.methods.common import weighted_samples
from probfe.methods.common.weighted_samples import UPPER_95, Z95
from probfe.methods.sampling.ray_search import SEARCH_ERROR, Ray

_BISECTIONS = 30  # between two values that were run: they leave a billionth of that gap


class TailProbability(NamedTuple):
    """The probability of a tail, the logarithm of the factor to its 95 % bounds, and its hits."""

    probability: float
    spread: float
    effective_hits: float

    @property
    def cov(self) -> float:
        """The coefficient of variation, as the bounds imply it."""
        return math.sinh(self.spread) / Z95 if self.probability else math.inf


class RayProfiles:
    """One tail of an output, as the runs along the rays show it.

    Parameters
    ----------
    rays : sequence of Ray
        The rays, which take turns among the sequences of directions.
    side : int
        1 for the lower tail, and -1 for the upper one.
    sequences : int
        How many independent sequences of directions there are.

    Attributes
    ----------
    unknown_probability : float
        That of the stretches beside a failed run, which are left out.
    """

    def __init__(self, rays: Sequence[Ray], side: int, sequences: int) -> None:
        self._side = side
        self._sequences = sequences
        self._ray_count = len(rays)
        self._dimension = len(rays[0].direction)
        # Each run starts a segment. The last of a ray keeps its value out to infinity.
        counts = np.array([len(ray.radii) for ray in rays])
        is_last = np.zeros(counts.sum(), bool)
        is_last[np.cumsum(counts) - 1] = True
        radii = np.concatenate([ray.radii for ray in rays])
        values = side * np.concatenate([ray.values[:, 0] for ray in rays])
        next_values = np.where(is_last, values, np.roll(values, -1))
        beyond = special.chdtrc(self._dimension, radii**2)
        beyond_next = np.where(is_last, 0, np.roll(beyond, -1))
        known = np.isfinite(values) & np.isfinite(next_values)
        self.unknown_probability = float((beyond - beyond_next)[~known].sum()) / len(rays)

        self._owners = np.repeat(np.arange(len(rays)), counts)[known]
        self._radii = np.array([radii, np.roll(radii, -1)])[:, known]
        self._values = np.array([values, next_values])[:, known]
        self._beyond = np.array([beyond, beyond_next])[:, known]
        self._run_values = np.unique(self._values)
        self._plateaus = set(values[known & ~is_last & (values == next_values)].tolist())

    def is_plateau(self, level: float) -> bool:
        """Return whether the output has this value all along a stretch of some ray."""
        return self._side * level in self._plateaus

    def tail(self, level: float) -> TailProbability:
        """Estimate the probability that the output is at this level or beyond it."""
        by_ray = self._by_ray(self._side * level)
        if not by_ray.any():
            return TailProbability(0.0, 0.0, 0.0)
        by_sequence = by_ray.reshape(-1, self._sequences).mean(axis=0)
        cov = (by_sequence / by_sequence.mean()).std(ddof=1) / math.sqrt(self._sequences)
        spread = math.hypot(special.stdtrit(self._sequences - 1, UPPER_95) * cov, SEARCH_ERROR)
        hits = weighted_samples.effective_sample_size(by_ray)
        return TailProbability(float(by_ray.mean()), spread, hits)

    def level(self, probability: float) -> float:
        """Return the level at which the tail has this probability."""
        return self._first_level(lambda level: self.tail(level).probability >= probability)

    def bounds(self, probability: float) -> list[float]:
        """Return the levels at which the 95 % bounds on the tail reach this probability."""

        def bound(level: float, sign: int) -> float:
            tail = self.tail(level)
            return tail.probability * math.exp(sign * tail.spread)

        outer = self._first_level(lambda level: bound(level, 1) >= probability)
        inner = self._first_level(lambda level: bound(level, -1) >= probability)
        return sorted([outer, inner])

    def _first_level(self, is_reached: Callable[[float], bool]) -> float:
        """Return the outermost level that passes a test, by bisection."""
        values = self._run_values
        index = bisect.bisect_left(values, True, key=lambda value: is_reached(self._side * value))
        high = float(values[min(index, len(values) - 1)])
        low = float(values[max(index - 1, 0)])
        if high not in self._plateaus:  # the output may jump to a plateau, past all in between
            for _ in range(_BISECTIONS):
                middle = (low + high) / 2
                if is_reached(self._side * middle):
                    high = middle
                else:
                    low = middle
        return self._side * high

    def _by_ray(self, value: float) -> Array:
        """Return, for each ray, the probability at or below a value that has the tail's sign."""
        inside = self._values <= value
        weights = (self._beyond[0] - self._beyond[1]) * inside.all(axis=0)
        crossed = inside[0] != inside[1]
        start, end = self._values[:, crossed]
        inner, outer = self._radii[:, crossed]
        radii = inner + (outer - inner) * (value - start) / (end - start)
        beyond = special.chdtrc(self._dimension, radii**2)
        at_start, at_end = self._beyond[:, crossed]
        weights[crossed] = np.where(inside[0, crossed], at_start - beyond, beyond - at_end)
        return np.bincount(self._owners, np.maximum(weights, 0), self._ray_count)
