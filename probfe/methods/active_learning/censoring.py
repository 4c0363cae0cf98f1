"""A response that is cut off at a limit, such as a plastic strain at zero or a life at its cap.

A smooth *latent* function is taken to go on beyond the limit. A run at the limit is *censored*: it
shows only that the latent function lies somewhere beyond. The border of the plateau is where the
latent function meets the limit, so every run off the plateau helps to locate it.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from probfe.core.typing import Array
from probfe.methods.active_learning.gaussian_process import GaussianProcess, Points
from probfe.methods.active_learning.mode_surrogate import ModePrediction, ModeSurrogate
from probfe.methods.active_learning.piecewise_gp import PiecewiseGP

#: The score, in standard deviations (stds), of something that is certain.
CERTAIN = 1e6
#: A search for an event follows the slope of a prediction that is shifted by some stds. So such a
#: prediction keeps this fraction of a slope on a plateau. It is a heuristic.
PLATEAU_SLOPE = 0.01

# These are heuristics.
_INFORMATIVE_STDS = 2.0  # A censored run that is predicted further beyond the limit adds nothing.
_CONTRADICTING_STDS = 4.0  # One that is predicted this far short of the limit shows a jump.


@dataclass(frozen=True, eq=False)
class CensoredPrediction:
    """The `ModePrediction` of a `CensoredSurrogate`."""

    latent: ModePrediction
    limit: float
    side: int

    def values(self, shift: float = 0.0) -> Array:
        """Return the values, `shift` stds above their medians."""
        values = _cut_off(self.latent.values(shift), self.limit, self.side)
        if shift == 0:
            return values
        depths = np.maximum(self.side * (self.latent.values() - self.limit), 0)
        return values + np.where(values == self.limit, self.side * PLATEAU_SLOPE * depths, 0)

    def stds_above(self, level: float) -> Array:
        """Return by how many stds each prediction lies above a level."""
        scores = self.latent.stds_above(level)
        is_out_of_range = level >= self.limit if self.side > 0 else level < self.limit
        return np.full(len(scores), -self.side * CERTAIN) if is_out_of_range else scores

    def sources(self, level: float) -> Array:
        """Return the sources of the latent function's errors."""
        return self.latent.sources(level)

    def errors(self, observed: Array) -> Array:
        """Return by how many stds some runs are off. A censored run is right if it is beyond."""
        is_beyond = self.side * self.latent.stds_above(self.limit) > 0
        return np.where(is_beyond & (observed == self.limit), 0, self.latent.errors(observed))


@dataclass(frozen=True, eq=False)
class CensoredSurrogate:
    """A `ModeSurrogate` whose latent function is cut off at a limit."""

    latent: ModeSurrogate
    limit: float
    #: 1 for an upper limit, and -1 for a lower one.
    side: int

    def values(self, points: Points, noise: Array | None = None) -> Array:
        """Predict the median at each point, given the noise in its own stds."""
        return _cut_off(self.latent.values(points, noise), self.limit, self.side)

    def predict(self, points: Points, noise: Array | None, inflation: float) -> CensoredPrediction:
        """Predict the response, with its stds multiplied by `inflation`."""
        latent = self.latent.predict(points, noise, inflation)
        return CensoredPrediction(latent, self.limit, self.side)

    def covariance(self, source: int, points: Points) -> Array:
        """Return the covariance of one source's errors at some points."""
        return self.latent.covariance(source, points)

    @property
    def has_kinks(self) -> bool:
        """Whether the latent function has kinks."""
        return self.latent.has_kinks

    @property
    def is_discontinuous(self) -> bool:
        """Whether the latent function has noise or jumps."""
        return self.latent.is_discontinuous

    def notes(self) -> list[str]:
        """Say, for the result's notes, what is special about the response."""
        return self.latent.notes()


def _cut_off(values: Array, limit: float, side: int) -> Array:
    return np.minimum(values, limit) if side > 0 else np.maximum(values, limit)


def add_censored_runs(
    surrogate: CensoredSurrogate, points: Points, values: Array
) -> CensoredSurrogate | None:
    """Add the runs at the limit to a surrogate whose latent function is fitted to the other runs.

    Return None if the latent function does not reach the limit at those runs, since the response
    then jumps to its plateau.
    """
    latent = surrogate.latent
    censored = values == surrogate.limit
    if isinstance(latent, PiecewiseGP) and not latent.has_kinks:
        process = _impute(latent.unsplit, points, values, surrogate.limit, surrogate.side)
        return None if process is None else replace(surrogate, latent=PiecewiseGP.single(process))
    predicted = surrogate.values(points[censored])
    return surrogate if (predicted == surrogate.limit).all() else None


def _impute(
    process: GaussianProcess, points: Points, values: Array, limit: float, side: int
) -> GaussianProcess | None:
    """Give the informative censored runs their expected latent values, and return the new process.

    The runs are taken one at a time, the least expected first. Each truncates the normal
    distribution of the latent values, which is then replaced by one with the same two moments.
    """
    hyperparameters = process.hyperparameters
    censored = np.flatnonzero(values == limit)
    warped_limit = hyperparameters.warp(limit)
    depths = side * (process.mean(points[censored]) - warped_limit)
    covariance = process.covariance(points[censored]) + process.noise_std**2 * np.eye(len(depths))
    is_imputed = np.full(len(depths), False)
    while not is_imputed.all():
        stds = np.sqrt(np.maximum(np.diag(covariance), np.finfo(float).tiny))
        scores = np.where(is_imputed, np.inf, depths / stds)
        worst = scores.argmin()
        score = scores[worst]
        if score > _INFORMATIVE_STDS:
            break
        if score < -_CONTRADICTING_STDS:
            return None
        hazard = math.exp(-(score**2) / 2) / math.sqrt(2 * math.pi) / special.ndtr(score)
        gains = covariance[worst] / stds[worst]
        depths = depths + hazard * gains
        covariance = covariance - hazard * (hazard + score) * np.outer(gains, gains)
        is_imputed[worst] = True
    if not is_imputed.any():
        return process

    latent_values = values.copy()
    latent_values[censored] = hyperparameters.unwarp(warped_limit + side * depths.clip(0))
    kept = np.full(len(values), True)
    kept[censored[~is_imputed]] = False
    return GaussianProcess(hyperparameters, points[kept], latent_values[kept], process.cost)
