"""What the surrogate of one failure mode offers, and the prediction of one that has a classifier.

The protocols are those of `interfaces`, for a single column of values. A standard deviation is
called a std.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from probfe.core.typing import Array
from probfe.methods.active_learning.gaussian_process import Points


class FitPlan(NamedTuple):
    """Which of the costly searches a fit makes."""

    #: Whether the hyperparameters are searched for from the standard starts too.
    restart: bool
    #: Whether new kinks and jumps are searched for.
    find_pieces: bool


class ModePrediction(Protocol):
    """A `Prediction` of one mode. Each array has an entry for each point."""

    def values(self, shift: float = 0.0) -> Array:
        """Return the values, `shift` stds above their medians."""

    def stds_above(self, level: float) -> Array:
        """Return by how many stds each prediction lies above a level."""

    def sources(self, level: float) -> Array:
        """Return the number of the source whose error could most easily change the level's side."""

    def errors(self, observed: Array) -> Array:
        """Return by how many stds some runs are off, in either direction, allowing for noise."""


class ModeSurrogate(Protocol):
    """A `Surrogate` of one mode. It is not changed when runs are added, but fitted anew."""

    def values(self, points: Points, noise: Array | None = None) -> Array:
        """Predict the median at each point, given the noise in its own stds."""

    def predict(self, points: Points, noise: Array | None, inflation: float) -> ModePrediction:
        """Predict the mode, with its stds multiplied by `inflation`."""

    def covariance(self, source: int, points: Points) -> Array:
        """Return the covariance of one source's errors at some points, in any unit."""

    @property
    def has_kinks(self) -> bool:
        """Whether it is split into pieces at kinks."""

    @property
    def is_discontinuous(self) -> bool:
        """Whether it has notable noise or a classifier."""

    def notes(self) -> list[str]:
        """Say, for the result's notes, what is special about the response."""


class Alternative(NamedTuple):
    """The prediction of one piece of the response, at points that may or may not lie in it."""

    prediction: ModePrediction
    #: By how many stds a classifier would have to be wrong for each point to lie in this piece.
    distances: Array
    #: That classifier's number as a source of error.
    border_source: int


@dataclass(frozen=True, eq=False)
class BorderPrediction:
    """The prediction of a response that jumps at borders which classifiers have learnt.

    A point's side of a level is unsure if its own piece is unsure. It is also unsure if a border
    is unsure, and the piece beyond that border may lie on the other side of the level.
    """

    alternatives: list[Alternative]
    #: The index of the alternative in which each point is predicted to lie. Its distance is zero.
    chosen: Array
    #: The classifiers are the first sources of error, and the pieces' own sources follow.
    border_count: int

    def values(self, shift: float = 0.0) -> Array:
        """Return the most extreme value among the pieces that lie within `shift` stds."""
        values = np.array([piece.prediction.values(shift) for piece in self.alternatives])
        if shift == 0:
            return _pick(values, self.chosen)
        within_reach = self._distances() <= abs(shift)
        sign = np.sign(shift)
        return sign * np.where(within_reach, sign * values, -np.inf).max(axis=0)

    def stds_above(self, level: float) -> Array:
        """Return the least error, in stds, that would change each point's side of a level."""
        signs, margins = self._margins(level)
        return signs * np.maximum(margins, self._distances()).min(axis=0)

    def sources(self, level: float) -> Array:
        """Return the number of the source whose error could most easily change the level's side."""
        _, margins = self._margins(level)
        distances = self._distances()
        sources = []
        for piece, is_border in zip(self.alternatives, distances > margins, strict=True):
            own_sources = piece.prediction.sources(level) + self.border_count
            sources.append(np.where(is_border, piece.border_source, own_sources))
        return _pick(np.array(sources), np.maximum(margins, distances).argmin(axis=0))

    def errors(self, observed: Array) -> Array:
        """Return the error of each run in the piece that explains it best, with the border's."""
        errors = [piece.prediction.errors(observed) for piece in self.alternatives]
        return np.hypot(errors, self._distances()).min(axis=0)

    def _distances(self) -> Array:
        return np.array([piece.distances for piece in self.alternatives])

    def _margins(self, level: float) -> tuple[Array, Array]:
        """Return each point's side of the level, and by how many stds each piece is on it."""
        scores = np.array([piece.prediction.stds_above(level) for piece in self.alternatives])
        signs = np.where(_pick(scores, self.chosen) > 0, 1.0, -1.0)
        return signs, signs * scores


def _pick(table: Array, rows: Array) -> Array:
    """Return one entry of each column of a table."""
    return table[rows, np.arange(table.shape[1])]
