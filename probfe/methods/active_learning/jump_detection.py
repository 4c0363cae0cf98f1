"""Finding which runs lie beyond a jump of the response.

The response is taken to be a smooth function, plus a step in the runs that have a jump's label.
For a fixed kernel, the likelihood of any labelling follows from one inverse matrix, and so does the
effect of changing one run's labels. So many labellings are improved at once, a run at a time. They
pass through kernels that allow less and less noise, since a strict kernel has many local optima.
The results are only proposals, which `jumps` fits properly and compares with a continuous fit.

A cost is minus a log likelihood, as in `hyperparameter_fit`. An array of several labellings has the
axes labelling, run and jump.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from probfe.core.typing import Array
from probfe.methods.active_learning import gaussian_process
from probfe.methods.active_learning.gaussian_process import NOISE, ROUGH, Hyperparameters, Points
from probfe.methods.active_learning.hyperparameter_fit import typical_log_length

# All these constants are heuristics.
_MIN_RUNS_BEYOND = 3  # Fewer runs on one side cannot be told from a steep but continuous response.
_COST_PER_JUMP = 8.0  # in log likelihood: about what the choice of labels gains by chance
MAX_JUMPS = 3
_RUNS_PER_JUMP = 6  # A search needs this many runs for each jump, beyond those that fix a plane.
_MIN_STEP = 0.03  # of the values' range. No search is made if each run is predicted this well.
_MAX_CHANGES = 40  # of single runs, for each labelling and kernel
_START_QUANTILES = (0.08, 0.2, 0.35, 0.5, 0.65, 0.8, 0.92)
_VARIABLE_CUTS = 12  # Of the cuts along single variables, this many of the best are starts.
_PARENTS = 3  # A further jump is added to this many of the best labellings.
_LOG_SMOOTHING = 5.0  # The fitted kernel's roughness and noise are lowered by this.
_ROUND_OFF = 1e-9

# The least cost of the prior on a length scale in `hyperparameter_fit`. A proposal is charged this
# too, so that its cost can be compared with that of a fitted process.
_PRIOR_COST_PER_VARIABLE = 2

# The kernels of the smooth function, from a noisy plane to a gently curved surface, with no warp.
#    constant, two planes, squares, quadratic, smooth, rough, noise, centre, width
_KERNELS = (
    (3, 0, 0, -28, -28, -28, -28, -4, 0, 9),
    (3, 0, 0, -3, -2, -4, -28, -4, 0, 9),
    (3, 0, 0, -3, -2, -2, -6, -9, 0, 9),
)


class Labelling(NamedTuple):
    """A proposal of jumps."""

    #: Whether each run lies beyond each jump, with a column for each. The first run does not.
    labels: Array
    cost: float


def label_cost(labels: Array) -> Array:
    """Return the cost of the jumps: a price for each, and the entropy of its labels.

    It is infinite if a jump has too few runs on one side.
    """
    total = labels.shape[-2]
    counts = labels.sum(axis=-2)
    costs = total * (special.entr(counts / total) + special.entr(1 - counts / total))
    has_enough_runs = np.minimum(counts, total - counts) >= _MIN_RUNS_BEYOND
    return np.where(has_enough_runs, costs + _COST_PER_JUMP, np.inf).sum(axis=-1)


def all_pieces(jump_count: int) -> Array:
    """Return each combination of labels, as a row."""
    return np.array(list(itertools.product([False, True], repeat=jump_count)))


def propose_jumps(
    points: Points, values: Array, fitted: Hyperparameters, known: Array | None
) -> Iterator[Labelling]:
    """Yield the likeliest labelling with one jump, then with two, and so on while that helps.

    `fitted` is the kernel of the best surrogate so far, and `known` its labels if it has jumps.
    """
    size = points.scores.shape[1]
    max_jumps = min((len(values) - size - 1) // _RUNS_PER_JUMP, MAX_JUMPS)
    if max_jumps < 1 or not np.ptp(values) or _StepFit(fitted, points, values).is_smooth():
        return
    fits = [_StepFit(kernel, points, values) for kernel in _kernels(fitted, values, size)]

    prior_cost = _PRIOR_COST_PER_VARIABLE * size
    parents = np.empty((1, len(values), 0))
    least_cost = math.inf
    for count in range(1, max_jumps + 1):
        if known is not None and known.shape[1] == count - 1:
            parents = np.concatenate([parents, [known]])
        starts = [fits[0].cuts_by_value(parent) for parent in parents]
        starts += [fits[len(_KERNELS) - 1].cuts_by_variable(parent) for parent in parents]
        labellings = np.concatenate(starts)
        if known is not None and known.shape[1] == count:
            labellings = np.concatenate([labellings, [known]])
        labellings, costs = _improve_in_turn(fits, labellings)
        if costs[0] >= least_cost:
            return
        yield Labelling(labellings[0] > 0, float(costs[0]) + prior_cost)
        least_cost = costs[0]
        parents = labellings[:_PARENTS]


def _kernels(fitted: Hyperparameters, values: Array, size: int) -> list[Hyperparameters]:
    """Return the standard kernels, and then a smoother form of the fitted one."""
    lengths = np.full(size, typical_log_length(size))
    kernels = [
        Hyperparameters(np.r_[terms, lengths], True, float(values.mean()), float(values.std()))
        for terms in _KERNELS
    ]
    smoothed = fitted.vector.copy()
    smoothed[[ROUGH, NOISE]] -= _LOG_SMOOTHING
    return [*kernels, replace(fitted, vector=smoothed)]


def _improve_in_turn(fits: list["_StepFit"], labellings: Array) -> tuple[Array, Array]:
    """Improve the labellings with each kernel. Return all that were met, by their least cost."""
    met = [labellings]
    for fit in fits:
        # A lenient kernel can lead away from a good start, so the best starts come in again.
        best_starts = met[0][np.argsort(fit.costs(met[0]), kind="stable")[:_PARENTS]]
        labellings = _distinct(fit.improve(np.concatenate([labellings, best_starts])))
        met += [labellings, fit.nested(labellings)]
    labellings = _distinct(np.concatenate(met))
    costs = np.min([fit.costs(labellings) for fit in fits], axis=0)
    order = np.argsort(costs, kind="stable")
    return labellings[order], costs[order]


def _distinct(labellings: Array) -> Array:
    """Return the labellings without repeats, each turned so that the first run has no label."""
    turned = np.abs(labellings - labellings[:, :1])
    return np.array(list({labels.tobytes(): labels for labels in turned}.values()))


class _StepFit:
    """The regression of the values on steps, with a Gaussian process of one kernel as residual.

    The sizes of the steps, and a common factor of the kernel, take their likeliest values.
    """

    def __init__(self, kernel: Hyperparameters, points: Points, values: Array) -> None:
        self._scores = points.scores
        self._y = kernel.warp(values)
        covariance = gaussian_process._kernel(kernel, points, points)
        nugget = kernel.variances[NOISE] + _ROUND_OFF * np.diag(covariance)
        factor = linalg.cholesky(covariance + np.diag(nugget), lower=True)
        self._precision = linalg.cho_solve((factor, True), np.eye(len(values)))
        self._weighted_y = self._precision @ self._y
        self._fixed_cost = np.log(np.diag(factor)).sum() - _log_slopes(kernel, values).sum()

    def is_smooth(self) -> bool:
        """Return whether the other runs predict each run too well to leave room for a jump."""
        residuals = self._weighted_y / np.diag(self._precision)
        return bool(np.abs(residuals).max() < _MIN_STEP * np.ptp(self._y))

    def costs(self, labellings: Array) -> Array:
        """Return the cost of each labelling."""
        _, residuals = self._regress(labellings, self._precision @ labellings)
        squares = np.maximum(residuals @ self._y, _ROUND_OFF * self._weighted_y @ self._y)
        count = len(self._y)
        return count / 2 * (np.log(squares / count) + 1) + self._fixed_cost + label_cost(labellings)

    def cuts_by_value(self, labels: Array) -> Array:
        """Return labellings with one more jump, which cuts the runs by residual or by value."""
        residuals = self._regress(labels[None], self._precision @ labels[None])[1][0]
        return _with_cuts(labels, np.vstack([residuals, self._y]))

    def cuts_by_variable(self, labels: Array) -> Array:
        """Return the best labellings with one more jump that cuts the runs along one variable."""
        labellings = _with_cuts(labels, self._scores.T)
        return labellings[np.argsort(self.costs(labellings), kind="stable")[:_VARIABLE_CUTS]]

    def nested(self, labellings: Array) -> Array:
        """Return labellings that only count the upward steps: at least one, at least two, etc.

        If two steps are equal, the values cannot show which of the two a run has taken. The count
        still has borders that a classifier can learn.
        """
        steps, _ = self._regress(labellings, self._precision @ labellings)
        return np.sort(np.where(steps.mT > 0, labellings, 1 - labellings), axis=2)

    def improve(self, labellings: Array) -> Array:
        """In each labelling, move the run that gains most to another piece, until none gains."""
        labellings = labellings.astype(float)
        weighted = self._precision @ labellings
        diagonal = np.diag(self._precision)
        pieces = all_pieces(labellings.shape[2]).astype(float)
        least_gain = _ROUND_OFF * self._weighted_y @ self._y
        active = np.arange(len(labellings))
        for _ in range(_MAX_CHANGES):
            current = labellings[active]
            steps, residuals = self._regress(current, weighted[active])
            # The axes are the labelling, the piece that a run moves to, and that run.
            shifts = pieces @ steps - (current @ steps).mT
            gains = shifts * (2 * residuals[:, None] - shifts * diagonal)
            gains = gains.reshape(len(active), -1)
            helps = gains.max(axis=1) > least_gain
            active = active[helps]
            if len(active) == 0:
                break
            piece, run = np.divmod(gains[helps].argmax(axis=1), len(diagonal))
            changes = pieces[piece] - labellings[active, run]
            labellings[active, run] = pieces[piece]
            weighted[active] += self._precision[run][:, :, None] * changes[:, None]
        return labellings

    def _regress(self, labellings: Array, weighted: Array) -> tuple[Array, Array]:
        """Return each labelling's steps as a column, and its residuals times the precision matrix.

        `weighted` is the precision matrix times the labellings.
        """
        ridge = _ROUND_OFF * self._precision.max() * np.eye(labellings.shape[2])
        projections = labellings.mT @ self._weighted_y[:, None]
        steps = np.linalg.solve(labellings.mT @ weighted + ridge, projections)
        return steps, self._weighted_y - (weighted @ steps)[..., 0]


def _with_cuts(labels: Array, keys: Array) -> Array:
    """Return labellings with one more jump, where a row of `keys` exceeds one of its quantiles."""
    thresholds = np.quantile(keys, _START_QUANTILES, axis=1)
    cuts = (keys > thresholds[:, :, None]).reshape(-1, len(labels), 1)
    return np.concatenate([np.tile(labels, (len(cuts), 1, 1)), cuts], axis=2)


def _log_slopes(kernel: Hyperparameters, values: Array) -> Array:
    """Return the log of the warp's slope at each value."""
    centre = kernel.vector[gaussian_process.WARP_CENTRE]
    width = math.exp(kernel.vector[gaussian_process.WARP_WIDTH])
    offsets = (values - kernel.offset) / kernel.scale - centre
    return np.log(math.hypot(width, centre) / np.hypot(width, offsets) / kernel.scale)
