"""The rays of one analysis by directional sampling, and the estimates that follow from them."""

import contextlib
import logging
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from probfe.core.errors import ModelError
from probfe.core.typing import Array
from probfe.methods.base import Response
from probfe.methods.common import weighted_samples
from probfe.methods.common.run_history import RunHistory
from probfe.methods.common.weighted_samples import (
    COMPLEMENT_THRESHOLD,
    UPPER_95,
    ZERO_COUNT_BOUND,
    Event,
    Sample,
    TailEstimate,
)
from probfe.methods.sampling.ray_levels import RayProfiles, TailProbability
from probfe.methods.sampling.ray_search import (
    SEARCH_ERROR,
    Ray,
    find_crossings,
    refine_crossings,
    run_grid,
)

_LOGGER = logging.getLogger(__name__)

# These constants are heuristics.
_SEQUENCES = 16
DIRECTIONS_PER_ROUND = 2 * _SEQUENCES
# The distance between the runs along a ray, in standard deviations. It is halved until it is at
# most the finest, as long as regions narrower than it hold over this share of the probability.
_FIRST_SPACING = 1.5
_FINEST_SPACING = 0.2
_NOTABLE_NARROW_SHARE = 0.05
_ROUNDING_PROBES = (0, 0.37, -0.81, 1.13)  # uneven steps along a line, which show rounded outputs
_MAX_LEVEL_UPDATES = 10
_MIN_SAMPLES_OF_TAIL = 1000  # for alpha: few rays are sampled several times, which costs no run


class RaySet:
    """The rays of one analysis so far.

    Attributes
    ----------
    samples : list of Sample
        For each ray, a weighted point in each of its segments between crossings.
    probability : float
        A recent estimate, which sets how far out and how finely the rays are searched.
    """

    def __init__(self, response: Response, seed: int) -> None:
        self.runs = RunHistory(response, math.inf)
        self.dimension = len(response.space)
        self.samples: list[Sample] = []
        self.probability = 0.0
        self._rays: list[Ray] = []
        self._spacing = _FIRST_SPACING
        self._generator = np.random.default_rng(seed)
        self._sequences = [
            stats.qmc.Sobol(max(self.dimension - 1, 1), seed=self._generator)
            for _ in range(_SEQUENCES)
        ]
        self._at_origin = response.modes(np.zeros((1, self.dimension)))
        self._noise = 0.0
        with contextlib.suppress(ModelError):  # the rays will meet it too, and judge it
            probes = np.outer(_ROUNDING_PROBES, self._generator.standard_normal(self.dimension))
            self._noise = response.rounding(response.space.to_physical(probes))

    def add_round(self) -> None:
        """Search along the next direction of each sequence, and along its opposite."""
        new_rays = self._next_rays()
        find_crossings(self.runs, new_rays, self._spacing, self.probability)
        self._rays += new_rays
        self.samples += [ray.sample_segments(self._generator) for ray in new_rays]

    def _next_rays(self) -> list[Ray]:
        uniforms = np.vstack([sequence.random(1) for sequence in self._sequences])
        directions = _map_to_hemisphere(uniforms, self.dimension)
        return [
            Ray(direction, self._at_origin, self._noise)
            for direction in np.vstack([directions, -directions])
        ]

    def update_estimate(self) -> TailEstimate:
        """Estimate the probability, and search all the rays on a finer grid if that is needed."""
        event = Event(self.runs.system)
        tail = estimate_from_rays(event, self.samples)
        self.probability = self.runs.resolve_failed_samples(tail).probability
        while self._spacing > _FINEST_SPACING and self._has_narrow_regions(self.probability):
            self._spacing /= 2
            _LOGGER.debug("Refining the grid along the rays to %.2g std", self._spacing)
            find_crossings(self.runs, self._rays, self._spacing, self.probability)
            self.samples = [ray.sample_segments(self._generator) for ray in self._rays]
            tail = estimate_from_rays(event, self.samples)
        _LOGGER.debug("The estimate is %.4g from %s directions", tail.probability, len(self._rays))
        self.runs.record(tail)
        return tail

    def _has_narrow_regions(self, probability: float) -> bool:
        """Return whether regions narrower than the grid matter. As many more may lie unseen."""
        narrow = sum(ray.narrow_probability(self._spacing) for ray in self._rays)
        return narrow > _NOTABLE_NARROW_SHARE * probability * len(self._rays)


class LevelEstimate(NamedTuple):
    """A level with its 95 % bounds, its tail's probability, and the count of rays behind them."""

    level: float
    low: float
    high: float
    tail: TailProbability
    ray_count: int


class LevelRaySet(RaySet):
    """The rays of an analysis that seeks the levels of an output.

    Attributes
    ----------
    estimates : dict
        The latest estimate of each event's level.
    """

    def __init__(self, response: Response, seed: int, events: Sequence[Event]) -> None:
        super().__init__(response, seed)
        self.probability = min(event.probability or 0 for event in events)
        self.estimates: dict[Event, LevelEstimate] = {}

    def add_round(self) -> None:
        """Run the grid along the next direction of each sequence, and along its opposite."""
        new_rays = self._next_rays()
        run_grid(self.runs, new_rays, self._spacing, self.probability)
        self._rays += new_rays

    def update_level(self, event: Event) -> None:
        """Estimate a level, and search all the rays on a finer grid if that is needed."""
        probability = event.probability or 0
        self._refine_level(event)
        while self._spacing > _FINEST_SPACING and self._has_narrow_regions(probability):
            self._spacing /= 2
            run_grid(self.runs, self._rays, self._spacing, self.probability)
            self._refine_level(event)
        profiles = self._profiles(event)
        level = profiles.level(probability)
        low, high = profiles.bounds(probability)
        self.estimates[event] = LevelEstimate(
            level, min(low, level), max(high, level), profiles.tail(level), len(self._rays)
        )

    def sample_tail(self, event: Event) -> TailEstimate:
        """Return a sample of the tail beyond an event's level, whose values are only signs."""
        estimate = self.estimates[event]
        rays = self._rays[: estimate.ray_count]
        for ray in rays:
            ray.set_level(estimate.level)
        repeats = math.ceil(_MIN_SAMPLES_OF_TAIL / len(rays))
        samples = [ray.sample_segments(self._generator) for ray in rays * repeats]
        return estimate_from_rays(Event(event.system, event.side), samples)

    def _profiles(self, event: Event) -> RayProfiles:
        return RayProfiles(self._rays, event.side, _SEQUENCES)

    def _refine_level(self, event: Event) -> None:
        """Place the crossings of the estimated level and estimate it again, until it stays."""
        probability = event.probability or 0
        for _ in range(_MAX_LEVEL_UPDATES):
            profiles = self._profiles(event)
            level = profiles.level(probability)
            count = self.runs.count
            if profiles.is_plateau(level):  # it has an edge on each side
                refine_crossings(self.runs, self._rays, np.nextafter(level, -np.inf), probability)
            refine_crossings(self.runs, self._rays, level, probability)
            if self.runs.count == count:
                return

    def has_failed_runs_that_matter(self) -> bool:
        """Return whether failed runs could change a level.

        The model's error is then raised, unless the study counts failed runs as failures.
        """
        unknown = self._profiles(Event(self.runs.system)).unknown_probability
        if unknown <= SEARCH_ERROR * self.probability:
            return False
        failed = np.vstack(
            [np.outer(ray.radii[np.isinf(ray.values[:, 0])], ray.direction) for ray in self._rays]
        )
        self.runs.raise_unless_counted(failed[[(failed**2).sum(axis=1).argmin()]])
        return True


def _map_to_hemisphere(uniforms: Array, dimension: int) -> Array:
    """Map points of the unit cube to unit vectors. It keeps areas, so even points stay even."""
    if dimension == 1:
        return np.ones((len(uniforms), 1))
    directions = np.empty((len(uniforms), dimension))
    remaining_length = np.ones(len(uniforms))
    for i in range(dimension - 2):
        # One coordinate of a random unit vector has a symmetric beta distribution.
        shape = (dimension - i - 1) / 2
        cosine = 2 * special.betaincinv(shape, shape, uniforms[:, i]) - 1
        directions[:, i] = remaining_length * cosine
        remaining_length = remaining_length * np.sqrt(1 - cosine**2)
    directions[:, -2] = remaining_length * np.cos(math.pi * uniforms[:, -1])
    directions[:, -1] = remaining_length * np.sin(math.pi * uniforms[:, -1])
    return directions


def estimate_from_rays(event: Event, ray_samples: list[Sample]) -> TailEstimate:
    """Estimate the probability of an event, or of its complement if that is rarer."""
    ray_count = len(ray_samples)
    sample = weighted_samples.pool_samples(ray_samples, [1] * ray_count)
    if sample.weights[event.contains(sample.values)].sum() > COMPLEMENT_THRESHOLD:
        event = Event(event.system, -event.side)
    sequences = np.repeat(np.arange(ray_count) % _SEQUENCES, list(map(len, ray_samples)))
    by_sequence = np.bincount(sequences, sample.weights * event.contains(sample.values))
    if not by_sequence.any():  # all that is known is that few pairs of directions can lead to it
        return TailEstimate(event, sample, 0.0, 0.0, min(ZERO_COUNT_BOUND / (ray_count / 2), 1.0))
    cov = (by_sequence / by_sequence.mean()).std(ddof=1) / math.sqrt(_SEQUENCES)
    half_width = math.hypot(special.stdtrit(_SEQUENCES - 1, UPPER_95) * cov, SEARCH_ERROR)
    return weighted_samples.estimate_with_log_bounds(
        event, sample, float(by_sequence.sum()), half_width
    )
