"""The fit of a resonance as a `Surrogate` of one part.

Its values are (1 - 1 / amplitude^2) / 2, which is the inverse square as `powers` scales it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from probfe.core.typing import Array
from probfe.methods.active_learning.outputs.inflation import Inflation
from probfe.methods.active_learning.outputs.inputs import ModelInputs
from probfe.methods.active_learning.outputs.resonance import ResonanceFit


@dataclass(frozen=True, eq=False)
class ResonancePrediction:
    """The `Prediction` of a `ResonanceSurrogate`."""

    #: The inverse squares, and the two results of `ResonanceFit.uncertainty`.
    squares: Array
    relative_stds: Array
    least_factors: Callable[[float], Array]
    inflation: float

    def values(self, shift: float = 0.0) -> Array:
        """Return the values `shift` stds above their medians, as a column."""
        shift *= self.inflation
        factors = 1 - shift * self.relative_stds
        if shift > 0:  # Far from the peak, a straight line would reach zero where no peak can be.
            factors = np.maximum(factors, self.least_factors(shift))
        return (1 - (self.squares * factors)[:, None]) / 2

    def stds_above(self, level: float) -> Array:
        """Return by how many stds each prediction lies above a level, to first order."""
        return (self.values() - level) / self._stds

    def sources(self, level: float) -> Array:
        """Return the source of each error. There is only one."""
        return np.zeros((len(self.squares), 1), int)

    def errors(self, observed: Array) -> Array:
        """Return by how many stds some runs are off, in either direction."""
        return np.abs(self.values() - observed) / self._stds

    @property
    def _stds(self) -> Array:
        return (self.inflation * self.squares * self.relative_stds)[:, None] / 2


class ResonanceSurrogate:
    """A `Surrogate` that goes on from a fit. It has no runs until they are added."""

    has_kinks = False
    is_discontinuous = False

    def __init__(self, inputs: ModelInputs, fit: ResonanceFit) -> None:
        self._inputs = inputs
        self.fit = fit
        self.u = np.empty((0, len(inputs.space)))
        self.values = np.empty((0, 1))
        self._inflation = Inflation()

    def __len__(self) -> int:
        return len(self.u)

    def __call__(self, u: Array, noise: Array | None = None) -> Array:
        """Predict the median, as a column."""
        return (1 - self.fit.inverse_squares(self._inputs.points(u).logarithmic)[:, None]) / 2

    def predict(self, u: Array, noise: Array | None = None) -> ResonancePrediction:
        """Predict the part, with its uncertainty."""
        x = self._inputs.points(u).logarithmic
        squares = self.fit.inverse_squares(x)
        return ResonancePrediction(squares, *self.fit.uncertainty(x), self._inflation.factor)

    def covariance(self, mode: int, source: int, u: Array) -> Array:
        """Return the covariance of the errors at some points."""
        return self.fit.covariance(self._inputs.points(u).logarithmic)

    def add(self, u: Array, values: Array, as_test: bool = False) -> None:
        """Add runs and fit again. With `as_test`, first record how well they were predicted."""
        if as_test:
            self._inflation.record(self.predict(u).errors(values)[:, 0])
        self.u = np.vstack([self.u, u])
        self.values = np.vstack([self.values, values])
        x = self._inputs.points(self.u, exact=True).logarithmic
        amplitudes = np.maximum(1 - 2 * self.values[:, 0], np.finfo(float).eps) ** -0.5
        self.fit = ResonanceFit(x, amplitudes, self.fit, restart=False)

    def notes(self) -> list[str]:
        """Say what is special about the part."""
        return ["an output has the form of a resonance, and was fitted as a damped mode"]
