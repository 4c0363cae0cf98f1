"""What the learning loop needs of a surrogate.

A surrogate predicts the margin of each failure mode at points u in standard normal space. It may
consist of several Gaussian processes, such as one for each smooth piece of the response, and one
that tells the pieces apart. Each of them is a *source* of error. The errors of different sources
are taken to be independent. A standard deviation is called a std.

A response may have noise, which no number of runs can predict. The noise is treated as one more
random variable. Its standard normal value at each point is the argument `noise`, and without that
argument the prediction is the smooth one.
"""

from typing import Protocol

from probfe.core.typing import Array


class Prediction(Protocol):
    """A surrogate at some points. Each array has a row for each point, a column for each mode."""

    def values(self, shift: float = 0.0) -> Array:
        """Return the values of the modes, `shift` stds above their medians."""

    def stds_above(self, level: float) -> Array:
        """Return by how many stds each prediction lies above a level.

        The normal distribution function of this is the chance that the true value is above it.
        """

    def sources(self, level: float) -> Array:
        """Return the number of the source whose error could most easily change the level's side."""

    def errors(self, observed: Array) -> Array:
        """Return by how many stds some runs are off, in either direction, allowing for noise."""


class Surrogate(Protocol):
    """A surrogate of all failure modes. Its length is the number of runs that it is fitted to."""

    #: The points of those runs, and the value of each mode in them.
    u: Array
    values: Array

    def __len__(self) -> int: ...

    def __call__(self, u: Array, noise: Array | None = None) -> Array:
        """Predict the median of each mode, as a column."""

    def predict(self, u: Array, noise: Array | None = None) -> Prediction:
        """Predict each mode, with its uncertainty."""

    def covariance(self, mode: int, source: int, u: Array) -> Array:
        """Return the covariance of one source's errors at some points, in any unit."""

    def add(self, u: Array, values: Array, as_test: bool = False) -> None:
        """Add runs and fit again. With `as_test`, first record how well they were predicted."""

    @property
    def has_kinks(self) -> bool:
        """Whether it is split into pieces, whose borders need more checks."""

    @property
    def is_discontinuous(self) -> bool:
        """Whether it has notable noise or a classifier, so that each run tells less."""

    def notes(self) -> list[str]:
        """Say, for the result's notes, what is special about the response."""
