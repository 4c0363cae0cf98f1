"""Finding which runs lie beyond a jump of the response.

The response is taken to be a smooth function, plus a step in the runs that have a jump's label.
For a fixed kernel, the likelihood of any labelling follows from one inverse matrix, and so does the
effect of changing one label. So many labellings are improved at once, a label at a time. The result
is only a proposal, which `jumps` fits properly and compares with a continuous surrogate.

A cost is minus a log likelihood, as in `hyperparameter_fit`.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from probfe.core.typing import Array
from probfe.methods.active_learning import gaussian_process
from probfe.methods.active_learning.gaussian_process import NOISE, ROUGH, Hyperparameters, Points

# All these constants are heuristics.
MIN_RUNS_BEYOND = 3  # Fewer runs on one side cannot be told from a steep but continuous response.
_MAX_JUMPS = 3
_RUNS_PER_JUMP = 6  # A search needs this many runs for each jump, beyond those that fix a plane.
_MIN_STEP = 0.03  # of the values' range. No search is made if each run is predicted this well.
_MAX_CHANGES = 60  # of single labels, from each start
_START_QUANTILES = (0.08, 0.2, 0.35, 0.5, 0.65, 0.8, 0.92)
_START_VARIABLES = 5  # The runs are cut along the variables that best explain the residuals.
_LOG_SMOOTHING = 5.0  # The fitted kernel's roughness and noise are lowered by this.
_JITTER = 1e-9

# Two kernels for the smooth function: nearly a plane, and gently curved. The warp is the identity.
#                 constant, two planes, squares, quadratic, smooth, rough, noise, centre, width
_PLANE_KERNEL = (3, 0, 0, -28, -28, -28, -28, -6, 0, 9)
_CURVED_KERNEL = (3, 0, 0, -3, -2, -2, -6, -9, 0, 9)


class Labelling(NamedTuple):
    """A proposal of jumps."""

    #: Whether each run lies beyond each jump, with a column for each. The first run does not.
    labels: Array
    cost: float


def label_cost(labels: Array) -> float:
    """Return the cost of stating which runs lie beyond each jump: the entropy of the labels."""
    return float(_entropy(labels.sum(axis=0), len(labels)).sum())


def _entropy(counts: Array, total: int) -> Array:
    return total * (special.entr(counts / total) + special.entr(1 - counts / total))


def find_jumps(
    points: Points, values: Array, fitted: Hyperparameters, known: Array | None
) -> Labelling | None:
    """Return the likeliest labelling of the runs, or None if there is no sign of a jump.

    `fitted` is the kernel of the best surrogate so far, and `known` its labels if it has jumps.
    """
    size = points.scores.shape[1]
    max_jumps = min((len(values) - size - 1) // _RUNS_PER_JUMP, _MAX_JUMPS)
    if max_jumps < 1 or not np.ptp(values) or _StepFit(fitted, points, values).is_smooth():
        return None

    smoothed = fitted.vector.copy()
    smoothed[[ROUGH, NOISE]] -= _LOG_SMOOTHING
    lengths = np.full(size, math.log(2 * math.sqrt(size + 2)))  # the extent of the runs
    kernels = [
        Hyperparameters(np.r_[terms, lengths], True, float(values.mean()), float(values.std()))
        for terms in (_PLANE_KERNEL, _CURVED_KERNEL)
    ]
    kernels.append(replace(fitted, vector=smoothed))

    hints = np.empty((len(values), 0), bool) if known is None else known
    proposals = []
    for kernel in kernels:
        found = _StepFit(kernel, points, values).search(max_jumps, hints)
        hints = np.hstack([hints, found[-1].labels])
        proposals += [proposal for proposal in found if has_enough_runs(proposal.labels)]
    return min(proposals, key=lambda proposal: proposal.cost, default=None)


def has_enough_runs(labels: Array) -> bool:
    """Return whether each jump has enough runs on both of its sides."""
    counts = labels.sum(axis=0)
    return bool(np.minimum(counts, len(labels) - counts).min() >= MIN_RUNS_BEYOND)


class _StepFit:
    """The regression of the values on steps, with a Gaussian process of one kernel as residual.

    The sizes of the steps, and a common factor of the kernel, take their likeliest values.
    """

    def __init__(self, kernel: Hyperparameters, points: Points, values: Array) -> None:
        self._scores = points.scores
        self._y = kernel.warp(values)
        covariance = gaussian_process._kernel(kernel, points, points)
        nugget = kernel.variances[NOISE] + _JITTER * np.diag(covariance)
        factor = linalg.cholesky(covariance + np.diag(nugget), lower=True)
        self._precision = linalg.cho_solve((factor, True), np.eye(len(values)))
        #: A sum of squares below this is round-off.
        self._least_squares = _JITTER * self._y @ self._precision @ self._y
        self._fixed_cost = np.log(np.diag(factor)).sum() - _log_slopes(kernel, values).sum()

    def is_smooth(self) -> bool:
        """Return whether the other runs predict each run too well to leave room for a jump."""
        residuals = self._precision @ self._y / np.diag(self._precision)
        return bool(np.abs(residuals).max() < _MIN_STEP * np.ptp(self._y))

    def search(self, max_jumps: int, hints: Array) -> list[Labelling]:
        """Return labellings with one jump, two, and so on, until a further one does not help."""
        labels = np.empty((len(self._y), 0), bool)
        found: list[Labelling] = []
        for count in range(max_jumps):
            precision = self._precision_given(labels)
            starts = np.vstack([self._starts(precision), hints.T])
            labels = np.column_stack([labels, self._improve(precision, starts)])
            # The earlier jumps were labelled without the new one, so they are labelled again.
            for index in [*range(count), count] if count else []:
                precision = self._precision_given(np.delete(labels, index, axis=1))
                starts = np.vstack([labels.T, labels.T ^ labels[:, index], hints.T])
                labels[:, index] = self._improve(precision, starts)
            labelling = Labelling(labels ^ labels[0], self._cost(labels))
            if found and labelling.cost > found[-1].cost:
                break
            found.append(labelling)
        return found

    def _precision_given(self, labels: Array) -> Array:
        """Return the inverse covariance of the values, if these steps may have any size."""
        weighted = self._precision @ labels
        return self._precision - weighted @ np.linalg.pinv(labels.T @ weighted) @ weighted.T

    def _cost(self, labels: Array) -> float:
        count = len(self._y)
        squares = max(self._y @ self._precision_given(labels) @ self._y, self._least_squares)
        return count / 2 * (math.log(squares / count) + 1) + self._fixed_cost + label_cost(labels)

    def _starts(self, precision: Array) -> Array:
        """Return labellings, one in each row, that cut the runs by residual, value or variable."""
        residuals = precision @ self._y
        halves = self._scores > np.median(self._scores, axis=0)
        variables = np.argsort(-np.abs(residuals @ halves))[:_START_VARIABLES]
        keys = np.vstack([residuals, self._y, self._scores[:, variables].T])
        thresholds = np.quantile(keys, _START_QUANTILES, axis=1)
        return (keys > thresholds[:, :, None]).reshape(-1, len(residuals))

    def _improve(self, precision: Array, starts: Array) -> Array:
        """Change the best label of each start until none helps. Return the best labelling."""
        count = len(self._y)
        weighted_y = precision @ self._y
        total = max(self._y @ weighted_y, self._least_squares)
        diagonal = np.diag(precision)
        entropies = _entropy(np.arange(count + 1), count)
        least_norm = _JITTER * diagonal.max()

        labels = starts.astype(float)
        weighted = labels @ precision
        costs = np.full(len(labels), np.inf)
        active = np.arange(len(labels))
        for _ in range(_MAX_CHANGES):
            # A step at the labels s explains (s P y)^2 / (s P s) of the sum of squares y P y.
            # Column i of these arrays is for a change of label i, and the last is for no change.
            current = labels[active]
            changes = np.column_stack([1 - 2 * current, np.zeros(len(active))])
            products = (current @ weighted_y)[:, None] + changes * np.r_[weighted_y, 0]
            norms = np.repeat((current * weighted[active]).sum(axis=1)[:, None], count + 1, axis=1)
            norms[:, :count] += 2 * changes[:, :count] * weighted[active] + diagonal
            left = np.maximum(1 - products**2 / np.maximum(norms, least_norm) / total, _JITTER)
            sizes = (current.sum(axis=1)[:, None] + changes).astype(int)
            trial_costs = count / 2 * np.log(left) + entropies[sizes]

            best = trial_costs.argmin(axis=1)
            costs[active] = trial_costs.min(axis=1)
            helps = costs[active] < trial_costs[:, count]
            active = active[helps]
            if len(active) == 0:
                break
            signs = changes[helps, best[helps]]
            labels[active, best[helps]] += signs
            weighted[active] += signs[:, None] * precision[best[helps]]

        # The absence of a jump is of no interest: one of two jumps may not pay for itself alone.
        costs[np.ptp(labels, axis=1) == 0] = np.inf
        return labels[costs.argmin()] > 0


def _log_slopes(kernel: Hyperparameters, values: Array) -> Array:
    """Return the log of the warp's slope at each value."""
    centre = kernel.vector[gaussian_process.WARP_CENTRE]
    width = math.exp(kernel.vector[gaussian_process.WARP_WIDTH])
    offsets = (values - kernel.offset) / kernel.scale - centre
    return np.log(math.hypot(width, centre) / np.hypot(width, offsets) / kernel.scale)
