"""Test a surrogate by runs on its limit state, and correct its probability by their errors.

The runs are drawn at random from the surrogate's own samples, just inside the event. Each run's
error gives a ratio: the factor by which the probability would change if that error held everywhere.
As in line sampling, the mean of the ratios corrects the probability, and their scatter gives its
interval. The surrogate has not seen these runs, so neither rests on how well it fits its own data.
"""

import math

import numpy as np
from scipy import special

from probfe.core.typing import Array
from probfe.methods.active_learning.gradients.surrogate import GradientSurrogate
from probfe.methods.common import weighted_samples
from probfe.methods.common.weighted_samples import UPPER_95, TailEstimate

# These are heuristics, chosen on benchmarks/gradient_problems.py.
_BAND_SHARE = 0.3  # The runs lie in this share of the event's probability, next to its limit state.
# Ratios are skewed, and few runs understate their scatter. So with N runs, Student's interval is
# widened by this over N.
_SKEW_RUNS = 4
# A surrogate can predict every run exactly, and still be wrong where few runs would meet it. The
# interval allows for one more run whose ratio is off by this: if it is smooth, and if it has kinks.
_UNSEEN_ERROR = 0.25
_UNSEEN_KINK = 0.6
_MIN_CORRECTION = 0.01  # The correction stays positive, whatever a few runs have shown.
# A ratio relies on the surrogate's slope. That is taken to be off by the first fraction if the
# surrogate has gradients near this limit state, and by the second if it has none.
_SLOPE_ERROR = 0.1
_SLOPE_ERROR_IF_UNTRAINED = 1.0


class SurfaceTest:
    """The test runs of one event, since the surrogate last changed.

    Attributes
    ----------
    u : ndarray
        The points that have been run.
    ratios : ndarray
        The ratio that each has given.
    """

    def __init__(
        self,
        surrogate: GradientSurrogate,
        tail: TailEstimate,
        is_trained: bool,
        generator: np.random.Generator,
    ) -> None:
        self._surrogate = surrogate
        self._tail = tail
        self._slope_error = _SLOPE_ERROR if is_trained else _SLOPE_ERROR_IF_UNTRAINED
        self._generator = generator
        self._piece_values = surrogate.piece_values(tail.sample.u)
        self._governing = self._governing_pieces()
        self._odds, self._piece_chances = self._selection()
        self._rows = np.empty(0, int)
        self.u = tail.sample.u[:0]
        self.ratios = np.empty(0)

    def __len__(self) -> int:
        return len(self.ratios)

    def draw(self, count: int) -> Array:
        """Choose the next points to run. There are fewer if the samples are used up."""
        count = min(count, int(np.count_nonzero(self._odds)))
        self._rows = self._rows[:0]
        if count:
            # In this order, each piece gets its share of every batch.
            order = np.lexsort([self._generator.random(len(self._odds)), self._governing])
            chosen = weighted_samples.systematic_resample(self._odds[order], count, self._generator)
            self._rows = np.unique(order[chosen])
            self._odds[self._rows] = 0
        return self._tail.sample.u[self._rows]

    def add(self, values: Array) -> None:
        """Record the modes' values at the points that were last drawn."""
        sample = self._tail.sample
        ratios = []
        for row, observed in zip(self._rows, values, strict=True):
            piece = self._governing[row]
            mode = self._surrogate.piece_modes[piece]
            shifted = self._piece_values.copy()
            shifted[:, piece] += observed[mode] - sample.values[row, mode]
            inside = self._tail.event.contains(self._surrogate.join(shifted))
            change = sample.weights[inside].sum() / self._tail.probability - 1
            ratios.append(1 + change / self._piece_chances[piece])
        self.u = np.vstack([self.u, sample.u[self._rows]])
        self.ratios = np.r_[self.ratios, ratios]

    @property
    def correction(self) -> float:
        """The factor on the surrogate's probability."""
        return max(float(self.ratios.mean()), _MIN_CORRECTION) if len(self) else 1.0

    @property
    def scatter(self) -> float:
        """The relative standard deviation of one ratio."""
        if len(self) < 2:
            return math.inf
        return float(self.ratios.std(ddof=1)) / self.correction * math.hypot(1, self._slope_error)

    @property
    def bias(self) -> float:
        """The relative error of the correction that further runs would not reduce."""
        return self._slope_error * (abs(math.log(self.correction)) + self.scatter**2 / 2)

    @property
    def error(self) -> float:
        """Half the 95 % interval of the corrected probability, as a logarithm."""
        if len(self) < 2:
            return math.inf
        t_score = special.stdtrit(len(self) - 1, UPPER_95)
        unseen = (_UNSEEN_KINK if self._surrogate.has_kinks else _UNSEEN_ERROR) / len(self)
        return math.hypot(
            t_score * (1 + _SKEW_RUNS / len(self)) * self.scatter / math.sqrt(len(self)),
            self.bias,
            unseen,
        )

    def _governing_pieces(self) -> Array:
        """Return, for each sample, the piece whose value is the event's margin there."""
        event = self._tail.event
        scales = self._tail.sample.values.std(axis=0)
        scales[scales == 0] = 1
        margins = event.system.combine((self._tail.sample.values - event.level) / scales)
        of_pieces = (self._piece_values - event.level) / scales[self._surrogate.piece_modes]
        return np.abs(of_pieces - margins[:, None]).argmin(axis=1)

    def _selection(self) -> tuple[Array, Array]:
        """Return the odds of running each sample, and the chance that a run tests each piece.

        A piece's chance follows the root of its probability, so that a small one is tested too.
        """
        event = self._tail.event
        weights = self._tail.sample.weights * event.contains(self._tail.sample.values)
        chances = np.sqrt(np.bincount(self._governing, weights, self._piece_values.shape[1]))
        chances /= chances.sum()
        odds = np.zeros(len(weights))
        for piece in np.flatnonzero(chances):
            rows = np.flatnonzero((self._governing == piece) & (weights > 0))
            rows = rows[np.argsort(-event.side * self._piece_values[rows, piece])]
            nearer_weights = np.cumsum(weights[rows]) - weights[rows]
            rows = rows[nearer_weights < _BAND_SHARE * weights[rows].sum()]
            odds[rows] = chances[piece] * weights[rows] / weights[rows].sum()
        return odds, chances
