"""The search for a jump of the response, which no gradient shows.

Between two runs, a response that bends one way, smoothly or at kinks, changes by an amount between
those that the gradients at the two ends predict. If it changes by more or less, the segment is
halved a few times. The excess of a continuous response then vanishes, and that of a jump stays.
The search uses no surrogate, so a surrogate that has bent to fit a jump cannot hide it.
"""

import numpy as np

from probfe.core.typing import Array
from probfe.methods.active_learning.gradients.surrogate import GradientRun, gradient_in_u
from probfe.methods.active_learning.gradients.training_runs import GradientSource
from probfe.methods.common.run_history import RunHistory

# These are heuristics, chosen on benchmarks/gradient_problems.py.
_NOTABLE_JUMP = 0.25  # as the distance by which it moves the limit state, in standard deviations
_MAX_HALVINGS = 5
_STEEP_FACTOR = 2  # A step counts as a jump if it is this many times as steep as any slope so far.
_MAX_SEGMENTS = 2  # that one search halves


class JumpSearch:
    """Looks for a jump between the points whose gradients have been taken."""

    def __init__(self, runs: RunHistory, source: GradientSource) -> None:
        self._runs = runs
        self._source = source
        self._checked_count = 0

    def finds_jump(self) -> bool:
        """Return whether a jump lies, or may lie, between a new gradient and any other."""
        taken = list(self._source.taken)
        if len(taken) == self._checked_count:
            return False
        excess = self._excess(taken)
        excess[: self._checked_count, : self._checked_count] = 0
        for _ in range(_MAX_SEGMENTS):
            first, second = np.unravel_index(excess.argmax(), excess.shape)
            if excess[first, second] <= _NOTABLE_JUMP:
                break
            if self._jumps_between(taken[first], taken[second]):
                return True
            later = max(first, second)
            excess[later] = excess[:, later] = 0
        self._checked_count = len(self._source.taken)
        return False

    def _jumps_between(self, start: GradientRun, end: GradientRun) -> bool:
        """Halve a segment, and return whether it has a jump, or the runs ran out first."""
        steepest = np.max([self._slopes(run) for run in self._source.taken], axis=0)
        for _ in range(_MAX_HALVINGS):
            if self._runs.remaining < 1 + self._source.runs_each:
                break
            (middle,) = self._source.at((start.u + end.u)[None] / 2)
            if (self._slopes(middle) > _STEEP_FACTOR * steepest).any():
                break
            before, _, after = self._excess([start, middle, end])[1]
            if max(before, after) <= _NOTABLE_JUMP:
                return False
            start, end = (start, middle) if before > after else (middle, end)
        return True

    def _slopes(self, run: GradientRun) -> Array:
        return np.linalg.norm(gradient_in_u(self._runs.space, run), axis=1)

    def _excess(self, taken: list[GradientRun]) -> Array:
        """Return, for each pair of runs, the change that neither of their gradients explains.

        It is the greatest over the modes, in units of the steeper of the two gradients.
        """
        u = np.array([run.u for run in taken])
        values = np.array([run.values for run in taken]).T
        gradients = np.stack([gradient_in_u(self._runs.space, run) for run in taken], axis=1)
        changes = values[:, None, :] - values[:, :, None]
        by_start = gradients @ u.T - (gradients * u).sum(axis=2, keepdims=True)
        by_end = -by_start.transpose(0, 2, 1)
        explained = np.clip(changes, np.minimum(by_start, by_end), np.maximum(by_start, by_end))
        lengths = np.linalg.norm(gradients, axis=2)
        # Where the response levels off, the slope at the medians sets the scale.
        lengths = np.maximum(lengths, lengths[:, :1])
        slopes = np.maximum(lengths[:, None, :], lengths[:, :, None])
        return (np.abs(changes - explained) / np.where(slopes > 0, slopes, np.inf)).max(axis=0)
