"""The surrogate of one failure mode whose response may jump, as when a joint slips.

Each run has a label for each jump, which says whether it lies beyond it. `jump_detection` proposes
the labels. They become further variables of a single Gaussian process. So pieces that differ only
by a step or a factor share their runs, and pieces that differ in shape get a short length scale
along the label. A classifier for each jump learns the labels as a function of the variables.

The jumps are kept only if they explain the runs better than a continuous surrogate does, and if the
pieces really are apart at their borders. That tells a jump from a kink, and from noise.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special
from scipy.spatial import distance

from probfe.core.typing import Array
from probfe.methods.active_learning.classifier import Classifier, fit_classifier
from probfe.methods.active_learning.gaussian_process import GaussianProcess, Points
from probfe.methods.active_learning.hyperparameter_fit import fit_process
from probfe.methods.active_learning.jump_detection import (
    MAX_JUMPS,
    all_pieces,
    label_cost,
    propose_jumps,
)
from probfe.methods.active_learning.mode_surrogate import (
    Alternative,
    BorderPrediction,
    FitPlan,
    ModeSurrogate,
)
from probfe.methods.active_learning.piecewise_gp import PiecewiseGP, fit_piecewise

# All these constants are heuristics. A standard deviation is called a std.
_LABEL_COORDINATE = 3.0  # A jump is expected to do about as much as three stds of a variable.
_CLEAR_LEAD = 30.0  # in log likelihood. No search is made for a continuous fit this far behind.
_MAX_RUNS_FOR_FREQUENT_SEARCH = 80  # With more, a first jump is searched for only at a restart.
_MIN_STEP_STDS = 4.0  # The pieces are apart where they differ by this many stds, with the noise.
_MIN_APART_FRACTION = 0.8  # They must be so, in one direction, along this much of the border,
_STEP_RATIO = 2.0  # and as many of the steps must be within this factor of their median.
# Noise that is cut in two at its median has a step of about four times what is left of it. So a
# jump must stand out from noise by more than that.
_NOISE_FACTOR = 2.5


@dataclass(frozen=True, eq=False)
class _LabelledFit:
    """A process that is fitted to the runs, with their labels as further variables."""

    labels: Array
    process: GaussianProcess

    @property
    def cost(self) -> float:
        """The cost of the process and of the labels, to compare with a continuous surrogate's."""
        return self.process.cost + float(label_cost(self.labels))


@dataclass(frozen=True, eq=False)
class JumpSurrogate:
    """A `ModeSurrogate` with a classifier for each jump.

    Its sources of error are the classifiers, and then the process in each piece. A piece's number
    has its labels as binary digits.
    """

    fit: _LabelledFit
    classifiers: list[Classifier]
    #: The latest fit without jumps, which may lack the newest runs. The next one starts here.
    continuous: PiecewiseGP
    #: By how much that fit's cost exceeded that of the jumps, for the same runs.
    lead: float
    has_kinks = False
    is_discontinuous = True

    def values(self, points: Points, noise: Array | None = None) -> Array:
        """Predict the median at each point, given the noise in its own stds."""
        means = np.column_stack([border.mean(points.scores) for border in self.classifiers])
        return PiecewiseGP.single(self.fit.process).values(_labelled(points, means > 0), noise)

    def predict(self, points: Points, noise: Array | None, inflation: float) -> BorderPrediction:
        """Predict the response in each point's own piece, and beyond each of the borders."""
        scores = self._border_scores(points) / inflation
        process = PiecewiseGP.single(self.fit.process)
        count = len(self.classifiers)

        def alternative(labels: Array, distances: Array, border: int) -> Alternative:
            prediction = process.predict(_labelled(points, labels), noise, inflation)
            pieces = labels @ 2 ** np.arange(count)
            in_pieces = replace(prediction, branches=process.branches * 2**count, labels=pieces)
            return Alternative(in_pieces, distances, border)

        alternatives = [alternative(scores > 0, np.zeros(len(points)), 0)]
        for border, crossed in enumerate(np.eye(count, dtype=bool)):
            distances = np.abs(scores[:, border])
            alternatives.append(alternative((scores > 0) ^ crossed, distances, border))
        return BorderPrediction(alternatives, np.zeros(len(points), int), count)

    def covariance(self, source: int, points: Points) -> Array:
        """Return the covariance of one source's errors at some points."""
        count = len(self.classifiers)
        if source < count:
            return self.classifiers[source].covariance(points.scores)
        labels = ((source - count) >> np.arange(count)) & 1
        return self.fit.process.covariance(_labelled(points, labels))

    def notes(self) -> list[str]:
        """Say how many jumps were found."""
        note = f"the response has {len(self.classifiers)} jump(s); a classifier learnt where"
        return [note, *PiecewiseGP.single(self.fit.process).notes()]

    def assign(self, points: Points, values: Array) -> Array:
        """Return the labels of its own runs, and the likeliest labels of the runs after them."""
        known = self.fit.labels
        points = points[len(known) :]
        process = self.fit.process
        warped = process.hyperparameters.warp(values[len(known) :])
        scores = self._border_scores(points)
        pieces = all_pieces(known.shape[1])
        costs = []
        for labels in pieces:
            means, stds = process.predict(_labelled(points, labels))
            stds = np.hypot(stds, process.noise_std)
            # Both parts have heavy tails, since either prediction may be too sure of itself.
            misfit = np.log(stds) + 2 * np.log1p(((warped - means) / stds) ** 2)
            surprise = -special.log_ndtr(np.where(labels, scores, -scores)).sum(axis=1)
            costs.append(misfit + np.log1p(surprise))
        return np.vstack([known, pieces[np.argmin(costs, axis=0)]])

    def _border_scores(self, points: Points) -> Array:
        """Return by how many stds each point lies beyond each border, with a column for each."""
        predictions = [border.predict(points.scores) for border in self.classifiers]
        return np.column_stack([means / stds for means, stds in predictions])


def _labelled(points: Points, labels: Array) -> Points:
    """Append labels to the coordinates: a row of them for each point, or one row for all."""
    columns = _LABEL_COORDINATE * np.broadcast_to(labels, (len(points), labels.shape[-1]))
    return Points(np.hstack([points.scores, columns]), np.hstack([points.physical, columns]))


def fit_with_jumps(
    points: Points, values: Array, previous: ModeSurrogate | None, plan: FitPlan
) -> PiecewiseGP | JumpSurrogate:
    """Fit a surrogate that is continuous or has jumps, whichever explains the runs better.

    It starts from the `previous` one, if that is of either kind. The runs of that one come first.
    """
    jumping = previous if isinstance(previous, JumpSurrogate) else None
    start = previous if isinstance(previous, PiecewiseGP) else None
    if start is not None and start.is_discontinuous and not plan.restart:
        plan = plan._replace(find_pieces=False)  # With noise, a poor prediction is no news.
    current = None
    is_settled = False
    if jumping is not None:
        start = jumping.continuous
        labels = jumping.assign(points, values)
        current = _fit_labelled(points, values, labels, jumping, plan.restart)
        if not plan.find_pieces:
            classifiers = _fit_classifiers(labels, points, jumping, plan.restart)
            return replace(jumping, fit=current, classifiers=classifiers)
        is_settled = jumping.lead > _CLEAR_LEAD and _pieces_are_apart(current, points)

    search = FitPlan(restart=False, find_pieces=False) if is_settled else plan
    continuous = fit_piecewise(points, values, start, search.restart, search.find_pieces)
    is_due = plan.restart or current is not None or len(values) <= _MAX_RUNS_FOR_FREQUENT_SEARCH
    best = _best_jumps(points, values, continuous, current) if plan.find_pieces and is_due else None
    if best is None:
        return continuous
    classifiers = _fit_classifiers(best.labels, points, jumping, plan.restart)
    return JumpSurrogate(best, classifiers, continuous, continuous.cost - best.cost)


def _best_jumps(
    points: Points, values: Array, continuous: PiecewiseGP, current: _LabelledFit | None
) -> _LabelledFit | None:
    """Return the best fit with jumps, or None if none is better than the continuous one."""
    best = None
    cost = continuous.cost
    kernel = continuous.unsplit.hyperparameters
    if current is not None and current.cost < cost and _pieces_are_apart(current, points):
        best = current
        cost = current.cost
        kernel = current.process.hyperparameters
        kernel = replace(kernel, vector=kernel.vector[: -current.labels.shape[1]])

    known = current.labels if current else None
    proposals = list(propose_jumps(points, values, kernel, known))
    for proposal in proposals:
        # A proposal that one with more jumps beats by far is not worth a fit.
        is_promising = proposal.cost < min(cost, proposals[-1].cost + len(values) / 2)
        if not is_promising or (known is not None and np.array_equal(proposal.labels, known)):
            continue
        fit = _fit_labelled(points, values, proposal.labels, None, restart=True)
        if fit.cost < cost and _pieces_are_apart(fit, points):
            best = fit
            cost = fit.cost
    return None if best is None else _with_further_jump(best, points, values)


def _with_further_jump(fit: _LabelledFit, points: Points, values: Array) -> _LabelledFit:
    """Return the fit with one more jump if that is better, or else as it is.

    The known labels are variables in this search. So their steps may vary in size, as with a
    factor, and that cannot hide a smaller jump.
    """
    if fit.labels.shape[1] == MAX_JUMPS:
        return fit
    labelled = _labelled(points, fit.labels)
    proposal = next(propose_jumps(labelled, values, fit.process.hyperparameters, None), None)
    if proposal is None or proposal.cost > fit.process.cost:
        return fit
    labels = np.hstack([fit.labels, proposal.labels])
    further = _fit_labelled(points, values, labels, None, restart=True)
    return further if further.cost < fit.cost and _pieces_are_apart(further, points) else fit


def _fit_labelled(
    points: Points, values: Array, labels: Array, previous: JumpSurrogate | None, restart: bool
) -> _LabelledFit:
    start = None
    if previous is not None and len(previous.classifiers) == labels.shape[1]:
        start = previous.fit.process.hyperparameters
    return _LabelledFit(labels, fit_process(_labelled(points, labels), values, start, restart))


def _pieces_are_apart(fit: _LabelledFit, points: Points) -> bool:
    """Return whether the process steps clearly, and in one direction, across each border.

    A border is tested between each run of its smaller side and the nearest run across it. At an
    ordinary kink, the steps halfway between them are small and have either sign. Where a steep
    piece rises from a kink, the steps at its runs differ widely in size.
    """
    for border, beyond in enumerate(fit.labels.T):
        smaller = beyond if beyond.mean() < 0.5 else ~beyond
        distances = distance.cdist(points.scores[smaller], points.scores[~smaller])
        runs = points[smaller]
        neighbours = points[~smaller][distances.argmin(axis=1)]
        own = fit.labels[smaller]
        other = own ^ (np.arange(own.shape[1]) == border)

        halfway = runs.interpolate(neighbours, np.full(len(runs), 0.5))
        own_means, own_stds = fit.process.predict(_labelled(halfway, own))
        other_means, other_stds = fit.process.predict(_labelled(halfway, other))
        stds = np.sqrt(own_stds**2 + other_stds**2 + (_NOISE_FACTOR * fit.process.noise_std) ** 2)
        scores = (own_means - other_means) / stds
        if (np.sign(np.median(scores)) * scores > _MIN_STEP_STDS).mean() < _MIN_APART_FRACTION:
            return False

        process = PiecewiseGP.single(fit.process)
        sides = np.array([process.values(_labelled(runs, labels)) for labels in (own, other)])
        # A life that jumps by a factor has steps of one size only in its warped values.
        warped_sides = fit.process.hyperparameters.warp(sides)
        if not any(_are_alike(np.ptp(pairs, axis=0)) for pairs in (sides, warped_sides)):
            return False
    return True


def _are_alike(steps: Array) -> bool:
    """Return whether most of the steps are of about the same size."""
    usual = np.median(steps)
    is_usual = (steps * _STEP_RATIO > usual) & (steps < _STEP_RATIO * usual)
    return bool(is_usual.mean() >= _MIN_APART_FRACTION)


def _fit_classifiers(
    all_labels: Array, points: Points, previous: JumpSurrogate | None, restart: bool
) -> list[Classifier]:
    """Fit a classifier to the labels of each jump, from the previous one with the same labels."""
    classifiers = []
    for labels in all_labels.T:
        start = None
        for classifier in previous.classifiers if previous else []:
            if np.array_equal(classifier.labels, labels[: len(classifier.labels)]):
                start = classifier
        classifiers.append(fit_classifier(points.scores, labels, start, restart))
    return classifiers
