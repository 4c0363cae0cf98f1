"""The coordinates of the variables that a model takes, on which alone its outputs depend."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from probfe.core.typing import Array
from probfe.methods.active_learning.coordinates import Coordinates
from probfe.variables.distributions import Lognormal
from probfe.variables.transform import Space

# These are heuristics. A variable has a logarithm if it keeps its sign up to this normal score.
_SIGN_SCORE = 4.0
_MIN_RATIO = 0.1  # Below this fraction of the median, the logarithm goes on as a straight line.


@dataclass(frozen=True, eq=False)
class InputPoints:
    """Points in three kinds of coordinate. Each is zero at the medians, with a scatter near one."""

    scores: Array
    physical: Array
    #: The logarithm of each variable that keeps its sign, and the physical value of any other.
    logarithmic: Array

    def __len__(self) -> int:
        return len(self.scores)


class ModelInputs:
    """Some of a study's variables, as a space of their own."""

    def __init__(self, space: Space, columns: Sequence[int]) -> None:
        self._whole = space
        self._columns = sorted(columns)
        self.space = space if len(columns) == len(space) else _subspace(space, self._columns)
        self.coordinates = Coordinates(self.space)
        size = len(self.space)
        low, medians, high = self.space._z_to_x(np.outer([-1, 0, 1], np.full(size, _SIGN_SCORE)))
        self._is_lognormal = np.array([isinstance(d, Lognormal) for d in self.space.distributions])
        self._has_logarithm = (low * high > 0) & ~self._is_lognormal
        self._covs = self.coordinates.scales[self._has_logarithm] / medians[self._has_logarithm]

    def own_u(self, u: Array) -> Array:
        """Convert points of the study's standard normal space to that of these variables."""
        if self.space is self._whole:
            return u
        scores = self._whole._u_to_z(u)[:, self._columns]
        if not self.space.correlated:
            return scores
        return linalg.solve_triangular(self.space._cholesky_factor, scores.T, lower=True).T

    def points(self, own_u: Array, exact: bool = False) -> InputPoints:
        """Convert points of their own space. Unless `exact`, physical values come from tables."""
        points = self.coordinates.exact(own_u) if exact else self.coordinates.interpolated(own_u)
        logarithmic = np.where(self._is_lognormal, points.scores, points.physical)
        ratios = 1 + self._covs * points.physical[:, self._has_logarithm]
        limited = np.maximum(ratios, _MIN_RATIO)
        logarithms = np.log(limited) + (ratios - limited) / _MIN_RATIO
        logarithmic[:, self._has_logarithm] = logarithms / self._covs
        return InputPoints(points.scores, points.physical, logarithmic)


def _subspace(space: Space, columns: list[int]) -> Space:
    """Return the space of some variables, with the correlations among them."""
    distributions = {space.names[index]: space.distributions[index] for index in columns}
    pairs = {
        pair: correlation
        for pair, correlation in space._correlation_pairs.items()
        if set(pair) <= distributions.keys()
    }
    return Space(distributions, pairs, space._pairs_are_physical)
