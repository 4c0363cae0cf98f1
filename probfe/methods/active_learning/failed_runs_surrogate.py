"""A surrogate of a response whose runs fail in some region, which counts as part of the event.

A classifier learns where runs fail. Its latent function is scaled to one more margin, which is in
series with each mode: a mode's value is the lesser of its own prediction and that margin. So the
values stay finite and continuous, and the search for the event is led to the region as to any
other. The classifier is one more source of error, which refinement and checks then reduce.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from probfe.core.typing import Array
from probfe.methods.active_learning.classifier import Classifier, fit_classifier
from probfe.methods.active_learning.interfaces import Prediction, Surrogate
from probfe.methods.common.run_history import RunHistory
from probfe.methods.common.weighted_samples import Event, Sample

_CLASSIFIER_SOURCE = -1  # The sources of the wrapped surrogate are numbered from zero.

# These are heuristics.
_SCALE_SAMPLES = 300  # plain samples, from which the scatter of each prediction is found
_LINEAR_RANGE = 3.0  # Beyond this many times its scatter, a prediction's feature grows slowly.
_USEFUL_SCORE = 0.2  # A run is moved out to within this many stds of the border,
_RAY_SCALES = np.geomspace(1, 2, 15)  # by a factor in this range.
_RESTART_GROWTH = 1.3  # The fit restarts each time the number of runs has grown by this factor.


@dataclass(frozen=True, eq=False)
class FailedRunPrediction:
    """The `Prediction` of a `FailedRunSurrogate`."""

    smooth: Prediction
    #: The classifier's margin in the unit of each mode, and its standard deviation (std).
    margins: Array
    stds: Array
    #: 1 if failed runs count as low values, and -1 if as high ones.
    side: int

    def values(self, shift: float = 0.0) -> Array:
        """Return the values of the modes, `shift` stds above their medians."""
        return _in_series(self.side, self.smooth.values(shift), self.margins + shift * self.stds)

    def stds_above(self, level: float) -> Array:
        """Return by how many stds each prediction lies above a level."""
        return _in_series(self.side, self.smooth.stds_above(level), self._scores(level))

    def sources(self, level: float) -> Array:
        """Return the source whose error could most easily change the level's side."""
        governs = self.side * self._scores(level) < self.side * self.smooth.stds_above(level)
        return np.where(governs, _CLASSIFIER_SOURCE, self.smooth.sources(level))

    def errors(self, observed: Array) -> Array:
        """Return by how many stds some successful runs are off, allowing for noise."""
        return self.smooth.errors(observed)

    def _scores(self, level: float) -> Array:
        return (self.margins - level) / self.stds


class FailedRunSurrogate:
    """A `Surrogate` that puts the region where runs fail beyond a level.

    `smooth` is the surrogate of the successful runs. The region lies on the side of the level that
    `counted` has. The classifier learns from all the runs in `runs`, however far out they are.
    """

    def __init__(
        self, smooth: Surrogate, runs: RunHistory, counted: Event, generator: np.random.Generator
    ) -> None:
        self.smooth = smooth
        self.counted = counted
        self._runs = runs
        # The first row is the medians.
        self._plain_u = generator.standard_normal((_SCALE_SAMPLES, len(runs.space)))
        self._plain_u[0] = 0
        self._labelled_u = runs.u[:0]
        self._has_failed = np.empty(0, bool)
        self._runs_at_restart = 0
        self._classifier = self._fit(None)

    def __getattr__(self, name: str) -> Any:
        """Take all else, such as `u`, `values` and `has_kinks`, from the wrapped surrogate."""
        return getattr(self.smooth, name)

    def __len__(self) -> int:
        return len(self.smooth) + int(self._has_failed.sum())

    def __call__(self, u: Array, noise: Array | None = None) -> Array:
        """Predict the median of each mode, as a column."""
        values = self.smooth(u)
        margins = self._margins(self._classifier.mean(self._features(u, values)))
        if noise is not None:
            values = self.smooth(u, noise)
        return _in_series(self.counted.side, values, margins)

    def predict(self, u: Array, noise: Array | None = None) -> FailedRunPrediction:
        """Predict each mode, with its uncertainty."""
        smooth = self.smooth.predict(u, noise)
        values = smooth.values() if noise is None else self.smooth(u)
        means, stds = self._classifier.predict(self._features(u, values))
        margin_stds = np.outer(stds, self._margin_scales)
        return FailedRunPrediction(smooth, self._margins(means), margin_stds, self.counted.side)

    def covariance(self, mode: int, source: int, u: Array) -> Array:
        """Return the covariance of one source's errors at some points."""
        if source == _CLASSIFIER_SOURCE:
            return self._classifier.covariance(self._features(u, self.smooth(u)))
        return self.smooth.covariance(mode, source, u)

    def add(self, u: Array, values: Array, as_test: bool = False) -> None:
        """Add successful runs, and fit the classifier to all the runs that have been made."""
        self.smooth.add(u, values, as_test)
        self._classifier = self._fit(self._classifier)

    @property
    def is_discontinuous(self) -> bool:
        """True, since a failed run tells less than a value does."""
        return True

    def toward_border(self, u: Array, level: float) -> Array:
        """Move points at which the classifier governs along their rays, out to its border.

        Most of the uncertain probability lies where runs very likely succeed. One more success
        there tells next to nothing, while a run that may go either way tells the most.
        """
        u = u.copy()
        governed = (self.predict(u).sources(level) == _CLASSIFIER_SOURCE).any(axis=1)
        for row in np.flatnonzero(governed):
            points = np.outer(_RAY_SCALES, u[row])
            means, stds = self._classifier.predict(self._features(points, self.smooth(points)))
            scores = np.maximum.accumulate(means / stds)
            if scores[-1] > -_USEFUL_SCORE:
                u[row] *= np.interp(-_USEFUL_SCORE, scores, _RAY_SCALES)
            else:
                u[row] *= _RAY_SCALES[scores.argmax()]
        return u

    def worst_misclassification(self, succeeded: Array, failed: Array) -> float:
        """Return the most stds by which a new run lies on the wrong side of the region's border.

        Runs that are in the counted event whether they fail or not are left out.
        """
        u = np.vstack([succeeded, failed])
        values = self.smooth(u)
        means, stds = self._classifier.predict(self._features(u, values))
        errors = np.repeat([1, -1], [len(succeeded), len(failed)]) * means / stds
        return float(errors[~self.counted.contains(values)].max(initial=0))

    def with_region(self, u: Array, values: Array) -> Array:
        """Return what the surrogate would predict at these runs if it knew their values."""
        latent = self._classifier.mean(self._features(u, self.smooth(u)))
        return _in_series(self.counted.side, values, self._margins(latent))

    def mark_failed_runs(self, sample: Sample) -> Sample:
        """Return a sample of this surrogate as runs would give it, with -inf where they fail."""
        values = self.smooth(sample.u)
        latent = self._classifier.mean(self._features(sample.u, values))
        is_own_value = ~np.isclose(sample.values, self._margins(latent), atol=0)
        values = np.where(is_own_value, sample.values, values)
        values[latent > 0] = -np.inf
        return replace(sample, values=values)

    def _margins(self, latent: Array) -> Array:
        return self.counted.level - self.counted.side * np.outer(latent, self._margin_scales)

    def _features(self, u: Array, values: Array) -> Array:
        """Return the normal scores, their squared length, and the predictions.

        A model may break down far out in any direction, or diverge beyond some load.
        """
        squares = (u**2).sum(axis=1, keepdims=True) / math.sqrt(2 * u.shape[1])
        changes = np.hstack([squares, (values - self._at_medians) / self._scatters])
        scores = self._runs.space._u_to_z(u)
        return np.hstack([scores, _LINEAR_RANGE * np.arcsinh(changes / _LINEAR_RANGE)])

    def _fit(self, previous: Classifier | None) -> Classifier:
        """Fit the classifier to all the runs, with the new ones last, and scale its margin."""
        succeeded = self._runs.u[(~self._has_failed).sum() :]
        failed = self._runs.failed[self._has_failed.sum() :]
        u = self._labelled_u = np.vstack([self._labelled_u, succeeded, failed])
        new_labels = np.repeat([False, True], [len(succeeded), len(failed)])
        self._has_failed = np.r_[self._has_failed, new_labels]
        restart = len(u) >= _RESTART_GROWTH * self._runs_at_restart
        if restart:
            self._runs_at_restart = len(u)

        plain_values = self.smooth(self._plain_u)
        self._at_medians = plain_values[0]
        self._scatters = _scatter(plain_values)
        features = self._features(u, self.smooth(u))
        classifier = fit_classifier(features, self._has_failed, previous, restart, anchored=True)

        # Both margins are made alike at the medians, so that neither hides the other's region.
        latent = classifier.mean(self._features(self._plain_u, plain_values))
        mode_sizes = np.hypot(self._at_medians - self.counted.level, self._scatters)
        self._margin_scales = mode_sizes / np.hypot(latent[0], _scatter(latent))
        return classifier


def _in_series(side: int, first: Array, second: Array) -> Array:
    """Return whichever of two numbers lies farther on this side."""
    return np.minimum(first, second) if side > 0 else np.maximum(first, second)


def _scatter(values: Array) -> Array:
    """Return a std of each column that skewness does not inflate, or 1 if it is constant."""
    low, high = np.quantile(values, [0.16, 0.84], axis=0)  # one std on each side, if it is normal
    scatters = np.where(high > low, (high - low) / 2, values.std(axis=0))
    return np.where(scatters > 0, scatters, 1.0)
