"""The surrogate of one failure mode whose response may have a plateau.

The runs off the plateau get a surrogate of their own, which may have a further plateau. If that
surrogate reaches the plateau's value wherever the plateau was seen, the two join continuously: see
`censoring`. Otherwise the response jumps, and a classifier learns where.
"""

import math
from dataclasses import dataclass

import numpy as np

from probfe.core.typing import Array
from probfe.methods.active_learning import gaussian_process
from probfe.methods.active_learning.censoring import (
    CERTAIN,
    PLATEAU_SLOPE,
    CensoredSurrogate,
    add_censored_runs,
)
from probfe.methods.active_learning.classifier import Classifier, fit_classifier
from probfe.methods.active_learning.gaussian_process import GaussianProcess, Hyperparameters, Points
from probfe.methods.active_learning.jumps import fit_with_jumps
from probfe.methods.active_learning.mode_surrogate import (
    Alternative,
    BorderPrediction,
    FitPlan,
    ModePrediction,
    ModeSurrogate,
)
from probfe.methods.active_learning.piecewise_gp import PiecewiseGP
from probfe.methods.active_learning.plateau_detection import MIN_REPEATS, Plateau, find_plateau

# These are heuristics.
_SAME_VALUE = 1e-9  # Values that differ by less than this fraction differ only by round-off.
# Repeats are no plateau if they are predicted to this fraction of the gap to the next value.
_COINCIDENCE = 0.1

# The kernel for too few runs to fit one: the log of each term's variance, and a warp so wide that
# it is the identity. The values are in units of their own size, so that any of them may reach zero.
#                constant, two planes, squares, quadratic, smooth, rough, noise, centre, width
_VAGUE_KERNEL = (1, 1, -28, -28, -28, 0, -3, -20, 0, 9)


@dataclass(frozen=True, eq=False)
class _ConstantPrediction:
    """The `ModePrediction` of a `_Constant`."""

    medians: Array

    def values(self, shift: float = 0.0) -> Array:
        return self.medians

    def stds_above(self, level: float) -> Array:
        return np.where(self.medians > level, CERTAIN, -CERTAIN)

    def sources(self, level: float) -> Array:
        return np.zeros(len(self.medians), int)

    def errors(self, observed: Array) -> Array:
        return np.where(np.isclose(observed, self.medians, _SAME_VALUE, 0), 0, CERTAIN)


@dataclass(frozen=True, eq=False)
class _Constant:
    """A `ModeSurrogate` that has the same value everywhere."""

    value: float
    has_kinks = False
    is_discontinuous = False

    def values(self, points: Points, noise: Array | None = None) -> Array:
        return np.full(len(points), self.value)

    def predict(self, points: Points, noise: Array | None, inflation: float) -> ModePrediction:
        return _ConstantPrediction(self.values(points))

    def covariance(self, source: int, points: Points) -> Array:
        return np.eye(len(points))

    def notes(self) -> list[str]:
        return []


@dataclass(frozen=True, eq=False)
class _StepPrediction(BorderPrediction):
    """The `ModePrediction` of a `_StepToPlateau`."""

    #: What a shifted prediction adds on the plateau: see `PLATEAU_SLOPE`.
    rises: Array

    def values(self, shift: float = 0.0) -> Array:
        values = super().values(shift)
        if shift == 0:
            return values
        is_on_plateau = values == self.alternatives[1].prediction.values(shift)
        return values + np.where(is_on_plateau, self.rises, 0)

    def sources(self, level: float) -> Array:
        # The plateau's own error, if it has one, is counted with that of the border.
        return np.where(self.chosen == 1, 0, super().sources(level))


@dataclass(frozen=True, eq=False)
class _StepToPlateau:
    """A `ModeSurrogate` that jumps to a plateau where its classifier is positive."""

    classifier: Classifier
    off_plateau: ModeSurrogate
    on_plateau: ModeSurrogate
    #: The plateau's value, less the median of the other runs.
    height: float
    is_discontinuous = True

    def values(self, points: Points, noise: Array | None = None) -> Array:
        values = np.empty(len(points))
        is_on = self.classifier.mean(points.scores) > 0
        for piece, rows in ((self.on_plateau, is_on), (self.off_plateau, ~is_on)):
            values[rows] = piece.values(points[rows], None if noise is None else noise[rows])
        return values

    def predict(self, points: Points, noise: Array | None, inflation: float) -> ModePrediction:
        means, stds = self.classifier.predict(points.scores)
        scores = means / (stds * inflation)
        alternatives = [
            Alternative(self.off_plateau.predict(points, noise, inflation), scores.clip(0), 0),
            Alternative(self.on_plateau.predict(points, noise, inflation), (-scores).clip(0), 0),
        ]
        rises = PLATEAU_SLOPE * self.height * means.clip(0)
        return _StepPrediction(alternatives, (means > 0).astype(int), 1, rises)

    def covariance(self, source: int, points: Points) -> Array:
        if source == 0:
            return self.classifier.covariance(points.scores)
        return self.off_plateau.covariance(source - 1, points)

    @property
    def has_kinks(self) -> bool:
        return self.off_plateau.has_kinks

    def notes(self) -> list[str]:
        return self.off_plateau.notes()


@dataclass(frozen=True, eq=False)
class PlateauSurrogate:
    """A `ModeSurrogate` of a response with a plateau."""

    plateau: Plateau
    #: The surrogate of the whole response, with either kind of border.
    joined: CensoredSurrogate | _StepToPlateau
    #: The fit to the runs off the plateau, or None if they are too few. The next fit starts here.
    off_plateau: ModeSurrogate | None

    def values(self, points: Points, noise: Array | None = None) -> Array:
        """Predict the median at each point, given the noise in its own standard deviations."""
        return self.joined.values(points, noise)

    def predict(self, points: Points, noise: Array | None, inflation: float) -> ModePrediction:
        """Predict the response, with its standard deviations multiplied by `inflation`."""
        return self.joined.predict(points, noise, inflation)

    def covariance(self, source: int, points: Points) -> Array:
        """Return the covariance of one source's errors at some points."""
        return self.joined.covariance(source, points)

    @property
    def has_kinks(self) -> bool:
        """Whether the response has kinks off the plateau."""
        return self.joined.has_kinks

    @property
    def is_discontinuous(self) -> bool:
        """Whether it has notable noise or a classifier."""
        return self.joined.is_discontinuous

    def notes(self) -> list[str]:
        """Say how many runs lay on the plateau, and how they were used."""
        if isinstance(self.joined, CensoredSurrogate):
            use = "they were treated as censored"
        else:
            use = "a classifier learnt where that is"
        members = self.plateau.members
        note = (
            f"the response is flat at {self.plateau.value:.4g} in {members.sum()} of "
            f"{len(members)} runs; {use}"
        )
        return [note, *self.joined.notes()]


def fit_with_plateaus(
    points: Points, values: Array, previous: ModeSurrogate | None, plan: FitPlan
) -> ModeSurrogate:
    """Fit the surrogate of one mode, starting from the `previous` one, which had fewer runs."""
    plateau = find_plateau(points, values)
    if plateau is not None:
        surrogate = _fit_plateau(points, values, plateau, _same_plateau(previous, plateau), plan)
        if surrogate is not None:
            return surrogate
    return fit_with_jumps(points, values, previous, plan)


def _same_plateau(previous: ModeSurrogate | None, plateau: Plateau) -> PlateauSurrogate | None:
    """Return the previous surrogate if it had the same runs on its plateau, or else None."""
    if not isinstance(previous, PlateauSurrogate):
        return None
    members = previous.plateau.members
    return previous if np.array_equal(members, plateau.members[: len(members)]) else None


def _fit_plateau(
    points: Points,
    values: Array,
    plateau: Plateau,
    previous: PlateauSurrogate | None,
    plan: FitPlan,
) -> PlateauSurrogate | None:
    """Fit a surrogate with this plateau. Return None if a smooth response explains its runs."""
    on = plateau.members
    other_values = values[~on]
    fitted = None
    if len(other_values) >= _min_runs(points):
        fitted = _fit_off_plateau(points[~on], other_values, previous, plan)
        misfit = np.abs(fitted.values(points[on]) - plateau.value).max()
        if misfit < _COINCIDENCE * np.abs(other_values - plateau.value).min():
            return None
    off_plateau = fitted or _fit_few_runs(points[~on], other_values)

    if plateau.side != 0 and not plateau.is_remote:
        off_plateau = CensoredSurrogate(off_plateau, plateau.value, plateau.side)
        censored = add_censored_runs(off_plateau, points, values) if fitted else None
        if censored is not None:
            return PlateauSurrogate(plateau, censored, fitted)

    step = previous.joined if previous and isinstance(previous.joined, _StepToPlateau) else None
    classifier = fit_classifier(points.scores, on, step.classifier if step else None, plan.restart)
    on_plateau: ModeSurrogate = _Constant(plateau.value)
    if not _are_equal(values[on]) and on.sum() >= _min_runs(points):
        on_plateau = fit_with_jumps(points[on], values[on], step.on_plateau if step else None, plan)
    height = plateau.value - float(np.median(other_values))
    step = _StepToPlateau(classifier, off_plateau, on_plateau, height)
    return PlateauSurrogate(plateau, step, fitted)


def _fit_off_plateau(
    points: Points, values: Array, previous: PlateauSurrogate | None, plan: FitPlan
) -> ModeSurrogate:
    """Fit a surrogate to the runs off the plateau, unless the previous one has them all."""
    if _are_equal(values):
        return _Constant(float(values[0]))
    if previous is None or previous.off_plateau is None:
        return fit_with_plateaus(points, values, None, FitPlan(restart=True, find_pieces=True))
    if len(values) == (~previous.plateau.members).sum() and not plan.restart:
        return previous.off_plateau
    return fit_with_plateaus(points, values, previous.off_plateau, plan)


def _min_runs(points: Points) -> int:
    """Return the number of runs that fix a plane, and two more to check it."""
    return points.scores.shape[1] + 3


def _are_equal(values: Array) -> bool:
    return bool(np.ptp(values) <= _SAME_VALUE * np.abs(values).max())


def _fit_few_runs(points: Points, values: Array) -> ModeSurrogate:
    """Return a surrogate that is very unsure away from its runs, unless they are all equal."""
    if len(values) >= MIN_REPEATS and _are_equal(values):
        return _Constant(float(values[0]))
    size = points.scores.shape[1]
    vector = np.empty(len(_VAGUE_KERNEL) + size)
    vector[: len(_VAGUE_KERNEL)] = _VAGUE_KERNEL
    vector[gaussian_process.LENGTHS] = math.log(size + 2) / 2  # about the radius of the runs
    scale = float(np.abs(values).max()) or 1.0
    hyperparameters = Hyperparameters(vector, False, float(np.median(values)), scale)
    return PiecewiseGP.single(GaussianProcess(hyperparameters, points, values, math.inf))
