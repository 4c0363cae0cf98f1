"""Exploration points that look for bands and corners, as well as for half-spaces.

A hidden region of standard normal space is taken to have one of three shapes:

- A *half-space*, as in `common.exploration`. A second hot spot gives one.
- A *band* between two parallel planes, nearer to the origin than the known region. A resonance
  gives one. Its width is that over which it changes the response, and not only where it fails.
  Where the known margin is small, the known response covers up the sides of the band.
- A *corner*, in which two variables are both beyond a limit.

Many regions of each shape are drawn at random, and those that hold an earlier run are dropped.
Points are then chosen greedily, each to lie in as many of the rest as it can. If runs can be
spared, further points are chosen in the same way for the bands alone.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from probfe.core.typing import Array
from probfe.methods.common import exploration
from probfe.variables.transform import Space

# These are heuristics. They were chosen by the share of random regions that the points lie in.
_REGIONS = 1500  # of each shape
_CANDIDATES = 500  # of each of the two kinds that suit bands
_POINTS_PER_DRAW = 40  # After this many points, new regions and candidates are drawn.
_BAND_WIDTHS = (0.2, 0.8)  # in standard deviations, for the first draw; later ones are narrower
_NEAREST_BAND = 2.0  # Bands begin here, or halfway to the known region if that is nearer.
_LEAST_VISIBLE_WIDTH = 0.5  # This share of a band's width shows on the known limit state.
_MIN_BETA = 1.5  # Bands reach at least this far, however likely the event is.
_CORNER_DISTANCES = (0.6, 1.0)  # as multiples of the reliability index
_CORNER_WEIGHT = 0.5  # against one for a half-space or a band
_DENSE_BAND_SHARE = 0.25  # This share of the bands depends on all the variables.
# In more variables, a point that suits bands lies in few half-spaces, so those keep their own.
_MAX_VARIABLES_FOR_JOINT_CHOICE = 10
_SEPARATE_BAND_POINTS = 2  # The bands then need this many times the further points.

# The further points for bands alone. These are heuristics too.
_NEAREST_FURTHER_BAND = 1.0  # With few variables, no other run may have come this near the origin.
_WANTED_BAND_SHARE = 0.97  # No point is added once this share of the bands is met.
_FEW_VARIABLES = 2  # With no more variables than this, the half-spaces take very few points,
_NOTABLE_BAND_SHARE = 0.05  # so one that meets this share is worth a run, even with none to spare.


def band_distances(probability: float) -> tuple[float, float]:
    """Return the distances from the origin between which a band could multiply a probability."""
    beta = max(float(-special.ndtri(probability)), _MIN_BETA)
    return min(beta / 2, _NEAREST_BAND), beta


def visible_shares(margins: Array, at_medians: float) -> Array:
    """Return, as a column, how much of a band's width shows at points with these known margins."""
    fractions = np.clip(margins / at_medians, 0, 1) if at_medians > 0 else np.ones(len(margins))
    return (_LEAST_VISIBLE_WIDTH + (1 - _LEAST_VISIBLE_WIDTH) * fractions)[:, None]


def share_of_bands_met(space: Space, u: Array, probability: float, width: Array) -> float:
    """Return the share of bands in one to three variables that hold a point.

    `width` is a column, with the width of a band as it shows at each point.
    """
    generator = np.random.default_rng(0)
    normals = exploration.sparse_normals(space, generator)
    centres = generator.uniform(*band_distances(probability), len(normals))
    return float(_in_bands(u, normals, centres, width).any(axis=0).mean())


def _in_bands(u: Array, normals: Array, centres: Array, widths: Array) -> Array:
    """Return whether each point, as a row, lies in each band, as a column."""
    return np.abs(u @ normals.T - centres) <= widths / 2


@dataclass(frozen=True, eq=False)
class ExplorationDesign:
    """The choice of exploration points for one event."""

    space: Space
    #: The event's probability so far. It decides how far out a region could matter.
    probability: float
    #: Predicts, for an array of points, how far each lies outside the event.
    margins: Callable[[Array], Array]
    #: A unit vector that leads away from the known region: see `choose_exploration_points`.
    retreat: Array | None = None

    def choose(self, safe_u: Array, further: int, seed: int) -> Array:
        """Choose as many points as the half-spaces alone would take, and `further` more.

        `safe_u` are the earlier runs outside the event. The most useful points come first.
        """
        points = exploration.choose_exploration_points(
            self.space, self._reach, safe_u, self.known, seed, self.retreat
        )
        if not further:
            return points
        if len(self.space) > _MAX_VARIABLES_FOR_JOINT_CHOICE:
            count = _SEPARATE_BAND_POINTS * further
            for_bands = self.choose_count(np.vstack([safe_u, points]), count, seed)
            return np.vstack([points, for_bands])
        return self.choose_count(safe_u, len(points) + further, seed)

    def choose_count(self, safe_u: Array, count: int, seed: int) -> Array:
        """Choose this many points, or fewer if nearly all the space is in the known region."""
        generator = np.random.default_rng([seed, len(safe_u)])
        chosen = safe_u[:0]
        while len(chosen) < count:
            candidates = self._candidates(generator)
            if len(candidates) == 0:
                break
            narrowing = 1 + len(chosen) / (2 * _POINTS_PER_DRAW)
            earlier = np.vstack([safe_u, chosen])
            covers = self._covers(candidates, earlier, narrowing, generator)
            rows = _greedy_cover(covers, min(count - len(chosen), _POINTS_PER_DRAW))
            chosen = np.vstack([chosen, candidates[rows]])
        return chosen

    def choose_for_bands(self, safe_u: Array, spare_runs: int, seed: int) -> Array:
        """Choose points for the bands that hold none of `safe_u`, until nearly all are met.

        There are more than `spare_runs` points only in few variables, while each meets many bands.
        A band counts by the logarithm of the factor by which it would multiply the probability.
        """
        has_few_variables = len(self.space) <= _FEW_VARIABLES
        if spare_runs <= 0 and not has_few_variables:
            return safe_u[:0]
        generator = np.random.default_rng([seed, len(safe_u)])
        nearest, farthest = band_distances(self.probability)
        nearest = min(nearest, _NEAREST_FURTHER_BAND)
        normals = self._normals(_DENSE_BAND_SHARE, generator)
        centres = generator.uniform(nearest, farthest, len(normals))
        widths = generator.uniform(*_BAND_WIDTHS, len(normals))
        probabilities = special.ndtr(widths / 2 - centres) - special.ndtr(-widths / 2 - centres)
        weights = np.log1p(probabilities / self.probability)
        weights[self.known(centres[:, None] * normals)] = 0
        candidates = self._candidates(generator)
        if len(candidates) == 0 or not weights.any():
            return safe_u[:0]
        weights /= weights.sum()

        u = np.vstack([candidates, safe_u])
        holds = _in_bands(u, normals, centres, self._visible_shares(u) * widths)
        unmet = ~holds[len(candidates) :].any(axis=0)
        covers = holds[: len(candidates), unmet].astype(np.float32)
        weights = weights[unmet].astype(np.float32)
        rows: list[int] = []
        while weights.sum() > 1 - _WANTED_BAND_SHARE:
            gains = covers @ weights
            is_notable = has_few_variables and gains.max() >= _NOTABLE_BAND_SHARE
            if not gains.any() or (len(rows) >= spare_runs and not is_notable):
                break
            rows.append(int(gains.argmax()))
            weights *= 1 - covers[rows[-1]]
        return candidates[rows]

    def known(self, u: Array) -> Array:
        """Return whether each point is already expected inside the event."""
        return self.margins(u) <= 0

    @property
    def _reach(self) -> float:
        return exploration.hidden_region_distance(self.probability)

    def _visible_shares(self, u: Array) -> Array:
        return visible_shares(self.margins(u), self.margins(0 * u[:1])[0])

    def _candidates(self, generator: np.random.Generator) -> Array:
        """Draw points outside the known region, of three kinds.

        The first suits half-spaces. In the second, each variable lies at a distance of its own,
        which suits bands along one variable. In the third, the signs are random too, but all the
        distances of a point are near a common one.
        """
        shape = (_CANDIDATES, len(self.space))
        nearest, _ = band_distances(self.probability)
        limit = exploration.COORDINATE_LIMIT * self._reach
        own = generator.uniform(nearest / 2, limit, shape)
        common = generator.uniform(nearest, limit, (_CANDIDATES, 1))
        distances = np.vstack([own, common * generator.uniform(0.85, 1, shape)])
        corners = distances * generator.choice([-1, 1], distances.shape)
        far = exploration.far_candidates(self.space, self._reach, generator)
        points = np.vstack([far, exploration.limit_scores(self.space, corners, self._reach)])
        if self.retreat is not None:
            points = exploration.move_out(points, self.known, self._reach * self.retreat)
        return points[~self.known(points)]

    def _covers(
        self, candidates: Array, earlier: Array, narrowing: float, generator: np.random.Generator
    ) -> Array:
        """Draw regions. Return, for each that is still hidden, its weight at each candidate in it.

        The candidates are the rows, and the regions the columns.
        """
        u = np.vstack([candidates, earlier])
        shapes = [
            (1.0, self._half_spaces(u, generator)),
            (1.0, self._bands(u, narrowing, generator)),
            (_CORNER_WEIGHT, self._corners(u, generator)),
        ]
        columns = []
        for weight, (holds, nearest_points) in shapes:
            hidden = ~holds[len(candidates) :].any(axis=0) & ~self.known(nearest_points)
            columns.append(np.float32(weight) * holds[: len(candidates), hidden])
        return np.hstack(columns)

    def _normals(self, dense_share: float, generator: np.random.Generator) -> Array:
        """Draw unit normals. This share depends on all variables, and the rest on one to three."""
        dense = generator.standard_normal((int(dense_share * _REGIONS), len(self.space)))
        dense /= np.linalg.norm(dense, axis=1, keepdims=True)
        sparse = generator.permutation(exploration.sparse_normals(self.space, generator))
        return np.vstack([dense, sparse])[:_REGIONS]

    # Each of these three draws regions. It returns whether each point lies in each region, and the
    # point of each region that is nearest to the origin.

    def _half_spaces(self, u: Array, generator: np.random.Generator) -> tuple[Array, Array]:
        normals = self._normals(0.5, generator)
        return u @ normals.T >= self._reach, self._reach * normals

    def _bands(
        self, u: Array, narrowing: float, generator: np.random.Generator
    ) -> tuple[Array, Array]:
        normals = self._normals(_DENSE_BAND_SHARE, generator)
        # The nearer a band, the more it would multiply the probability, so near ones are favoured.
        nearest, farthest = band_distances(self.probability)
        likeliest = (2 * nearest + farthest) / 3
        centres = generator.triangular(nearest, likeliest, farthest, len(normals))
        widths = generator.uniform(*_BAND_WIDTHS, len(normals)) / narrowing
        holds = _in_bands(u, normals, centres, self._visible_shares(u) * widths)
        return holds, centres[:, None] * normals

    def _corners(self, u: Array, generator: np.random.Generator) -> tuple[Array, Array]:
        size = len(self.space)
        if size == 1:
            return self._half_spaces(u, generator)
        first = generator.integers(size, size=_REGIONS)
        second = (first + generator.integers(1, size, size=_REGIONS)) % size
        axes = self.space._gradient_in_u(np.eye(size))
        _, beta = band_distances(self.probability)
        distances = beta * generator.uniform(*_CORNER_DISTANCES, _REGIONS)
        angles = generator.uniform(0, math.pi / 2, _REGIONS)
        holds = np.full((len(u), _REGIONS), True)
        tips = np.zeros((_REGIONS, size))
        for variables, shares in ((first, np.cos(angles)), (second, np.sin(angles))):
            normals = axes[variables] * generator.choice([-1, 1], (_REGIONS, 1))
            holds &= u @ normals.T >= distances * shares
            tips += (distances * shares)[:, None] * normals
        return holds, tips


def _greedy_cover(covers: Array, count: int) -> list[int]:
    """Choose `count` different rows, each with the greatest sum over the columns not yet met."""
    chosen: list[int] = []
    gains = covers.sum(axis=1)
    unmet = np.full(covers.shape[1], True)
    for _ in range(min(count, len(covers))):
        best = int(gains.argmax())
        chosen.append(best)
        met = unmet & (covers[best] > 0)
        unmet &= ~met
        gains -= covers[:, met].sum(axis=1)
        gains[best] = -np.inf
    return chosen
