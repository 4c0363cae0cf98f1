"""Find the crossings of the limit state along rays from the origin, in few runs.

Runs on a grid bracket the crossings. Each is then placed by a parabola through three runs, whose
departure from the secant estimates its error. More runs are made where that error matters.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from probfe.core.typing import Array
from probfe.methods.common.run_history import RunHistory
from probfe.methods.common.weighted_samples import Sample

_TINY_PROBABILITY = 1e-300  # stands in for zero, at which a radius would be infinite

# The rest are heuristics. Distances are in standard deviations.

#: The error that a crossing may have, as a share of the probability beyond it.
CROSSING_PRECISION = 0.004
#: What the crossings add to the relative half-width of an interval.
SEARCH_ERROR = 3 * CROSSING_PRECISION
_MIN_RADIUS_ERROR = 1e-4  # a crossing is never placed more finely
_BRACKET_PARTS = 50  # a new run stays at least one such part inside its bracket
_MAX_PASSES = 30
_MAX_DIP_RUNS = 4  # on one ray
_MIN_DIP_STEP = 0.1  # from the lowest run of a dip to the next

# The grid leaves out this probability around the origin, where little lies in many variables.
_INNER_PROBABILITY = 1e-4
# Beyond its end, it leaves this share of the estimate, or this probability if there is none yet.
_OUTER_SHARE = 1e-3
_OUTER_PROBABILITY = 1e-19
_GRID_TOLERANCE = 0.25  # of the spacing: a run this near to a point of the grid stands for it


@dataclass(frozen=True)
class _Crossing:
    """A place where one mode changes its sign.

    Attributes
    ----------
    mode : int
        The index of the mode.
    low, high : float
        The radii of the runs on either side.
    radius, error : float
        The estimate of the place, and how far that may be off.
    """

    mode: int
    low: float
    high: float
    radius: float
    error: float


class Ray:
    """The runs along one direction from the origin, and the crossings that they show.

    Parameters
    ----------
    direction : ndarray of shape (n,)
        A unit vector in standard normal space.
    at_origin : ndarray of shape (1, modes)
        The values at the origin.
    noise : float
        The error of one value, such as that of its last digit.

    Attributes
    ----------
    radii, values : ndarray
        The distances of the runs in rising order, and a column of values for each mode.
    level : float
        The value whose crossings are sought.
    """

    def __init__(self, direction: Array, at_origin: Array, noise: float) -> None:
        self.direction = direction
        self._noise = noise
        self.radii = np.zeros(1)
        self.values = at_origin
        self._crossings: list[_Crossing] = []
        self._dip_runs = 0
        self.level = 0.0

    def add_runs(self, radii: Array, values: Array) -> None:
        """Add runs, and place all the crossings again."""
        order = np.argsort(np.r_[self.radii, radii])
        self.radii = np.r_[self.radii, radii][order]
        self.values = np.vstack([self.values, values])[order]
        self.set_level(self.level)

    def set_level(self, level: float) -> None:
        """Place the crossings of a level, from the runs so far."""
        self.level = level
        sign_changes = np.argwhere(np.diff(self.values <= self.level, axis=0))
        crossings = [self._place_crossing(i, mode) for i, mode in sign_changes]
        self._crossings = sorted(crossings, key=lambda crossing: crossing.radius)

    def _place_crossing(self, i: int, mode: int) -> _Crossing:
        """Place a crossing between runs i and i + 1: by a parabola if one fits, or else halfway."""
        low, high = self.radii[i : i + 2]
        g = self.values[:, mode] - self.level
        halfway = _Crossing(mode, low, high, radius=(low + high) / 2, error=(high - low) / 2)
        neighbours = [j for j in (i - 1, i + 2) if 0 <= j < len(g) and np.isfinite(g[j])]
        if not neighbours or not np.isfinite(g[i : i + 2]).all():
            return halfway
        if np.abs(g[i : i + 2]).min() <= 2 * self._noise:
            return halfway  # a zero may be anywhere on a plateau, whose edge is what counts

        slope = (g[i + 1] - g[i]) / (high - low)
        secant_root = low + (high - low) * g[i] / (g[i] - g[i + 1])
        third = min(neighbours, key=lambda j: abs(self.radii[j] - secant_root))
        third_radius = self.radii[third]
        quadratic = ((g[third] - g[i]) / (third_radius - low) - slope) / (third_radius - high)
        span = max(high - low, abs(third_radius - secant_root))
        if not abs(quadratic) * span < 0.5 * abs(slope):
            return halfway  # a parabola that turns so soon may stand for a kink or a jump
        correction = -quadratic * (secant_root - low) * (secant_root - high) / slope
        radius = float(np.clip(secant_root + correction, low, high))
        return _Crossing(mode, low, high, radius, error=abs(correction) + self._noise / abs(slope))

    def missing_radii(self, grid: Array, spacing: float) -> list[float]:
        """Return the radii of the grid that have no run near them."""
        to_nearest_run = np.abs(grid[:, None] - self.radii).min(axis=1)
        return grid[to_nearest_run > _GRID_TOLERANCE * spacing].tolist()

    def next_radii(self, probability: float) -> list[float]:
        """Return the radii to run next: at imprecise crossings, or else where the values dip.

        A crossing needs less precision if less than `probability` lies beyond it.
        """
        radii = set()
        for crossing in self._crossings:
            bounds = np.maximum(crossing.radius + crossing.error * np.array([-1, 0, 1]), 0)
            most, expected, least = self._probability_beyond(bounds)
            allowed = 2 * CROSSING_PRECISION * max(expected, probability)
            if most - least > allowed and crossing.error > _MIN_RADIUS_ERROR:
                inset = (crossing.high - crossing.low) / _BRACKET_PARTS
                radius = np.clip(crossing.radius, crossing.low + inset, crossing.high - inset)
                radii.add(float(radius))
        return sorted(radii) or self._probe_dip()

    def _probe_dip(self) -> list[float]:
        """Return a radius at which two crossings may hide between runs, if there is one.

        They show as values that fall toward zero and rise again.
        """
        if self._dip_runs >= _MAX_DIP_RUNS or not np.isfinite(self.values).all():
            return []
        magnitudes = np.abs(self.values - self.level)
        same_sign = ~np.diff(self.values <= self.level, axis=0)
        is_minimum = (magnitudes[1:-1] < magnitudes[:-2]) & (magnitudes[1:-1] < magnitudes[2:])
        for i, mode in np.argwhere(is_minimum & same_sign[:-1] & same_sign[1:]):
            radii = self.radii[i : i + 3]
            g = magnitudes[i : i + 3, mode]
            widths = np.diff(radii)
            slopes = np.diff(g) / widths
            if g[1] < np.abs(slopes).max() * widths.max() / 2:  # such a slope could reach zero
                self._dip_runs += 1
                vertex = np.interp(0, slopes, radii[:2] + widths / 2)
                halfway = radii[widths.argmax()] + widths.max() / 2
                return [vertex if abs(vertex - radii[1]) > _MIN_DIP_STEP else halfway]
        return []

    def narrow_probability(self, width: float) -> float:
        """Return the probability between crossings of one mode that are closer than `width`."""
        total = 0.0
        for mode in {crossing.mode for crossing in self._crossings}:
            radii = np.array([c.radius for c in self._crossings if c.mode == mode])
            total -= np.diff(self._probability_beyond(radii))[np.diff(radii) < width].sum()
        return total

    def sample_segments(self, generator: np.random.Generator) -> Sample:
        """Draw a point in each segment between crossings, weighted by that segment's probability.

        Its values are only the signs of the modes, or -inf where the nearest run failed.
        """
        ends = np.array([0, *(crossing.radius for crossing in self._crossings), np.inf])
        beyond = self._probability_beyond(ends)
        weights = -np.diff(beyond)
        drawn = np.maximum(beyond[1:] + weights * generator.random(len(weights)), _TINY_PROBABILITY)
        radii = np.sqrt(special.chdtri(len(self.direction), drawn))
        signs = np.tile(np.where(self.values[0] <= self.level, -1.0, 1.0), (len(radii), 1))
        for index, crossing in enumerate(self._crossings):
            signs[index + 1 :, crossing.mode] *= -1
        nearest_runs = np.abs(radii[:, None] - self.radii).argmin(axis=1)
        signs[np.isinf(self.values[nearest_runs, 0]) & (signs < 0).all(axis=1)] = -np.inf
        return Sample(np.outer(radii, self.direction), weights, signs)

    def _probability_beyond(self, radii: Array) -> Array:
        return special.chdtrc(len(self.direction), radii**2)


def find_crossings(runs: RunHistory, rays: list[Ray], spacing: float, probability: float) -> None:
    """Search along rays, all together so that their runs are made in batches.

    `probability` is the estimate so far, or 0. It sets how far out and how finely to search.
    """
    _run_passes(runs, _grid_runs(runs, rays, spacing, probability), probability)


def run_grid(runs: RunHistory, rays: list[Ray], spacing: float, probability: float) -> None:
    """Make the runs of the grid alone, out to where a tail of this probability ends."""
    _run_passes(runs, _grid_runs(runs, rays, spacing, probability), None)


def refine_crossings(runs: RunHistory, rays: list[Ray], level: float, probability: float) -> None:
    """Place the crossings of a level precisely, if `probability` is about that of its tail."""
    for ray in rays:
        ray.set_level(level)
    pending = [(ray, ray.next_radii(probability)) for ray in rays]
    _run_passes(runs, pending, probability)


def _grid_runs(
    runs: RunHistory, rays: list[Ray], spacing: float, probability: float
) -> list[tuple[Ray, list[float]]]:
    grid = _radial_grid(len(runs.space), spacing, probability)
    return [(ray, ray.missing_radii(grid, spacing)) for ray in rays]


def _run_passes(
    runs: RunHistory, pending: list[tuple[Ray, list[float]]], probability: float | None
) -> None:
    """Run these radii of each ray. Unless `probability` is None, go on to those it asks for."""
    for _ in range(_MAX_PASSES):
        pending = [(ray, radii) for ray, radii in pending if radii]
        if not pending:
            return
        values = runs.run_samples(
            np.vstack([np.outer(radii, ray.direction) for ray, radii in pending])
        )
        ends = np.cumsum([len(radii) for _, radii in pending])
        for (ray, radii), ray_values in zip(pending, np.split(values, ends[:-1]), strict=True):
            ray.add_runs(np.array(radii), ray_values)
        if probability is None:
            return
        pending = [(ray, ray.next_radii(probability)) for ray, _ in pending]


def _radial_grid(dimension: int, spacing: float, probability: float) -> Array:
    """Return radii at most `spacing` apart that span all the probability which matters."""
    inner = math.sqrt(special.chdtri(dimension, 1 - _INNER_PROBABILITY))
    outer = math.sqrt(special.chdtri(dimension, _OUTER_SHARE * probability or _OUTER_PROBABILITY))
    count = max(math.ceil((outer - inner) / spacing), 2)
    return np.linspace(outer, inner, count, endpoint=False)
