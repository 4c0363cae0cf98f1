"""The uncertainty of a limit state, from that of its parts.

Every part is taken to lie within t stds of its median, and interval arithmetic bounds the limit
state. Those bounds are its values t stds from its own median. Under a maximum that is exact, part
by part, so a part that does not govern counts as soon as its error could make it govern. In a sum
it errs on the safe side, as if the errors were fully correlated.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from probfe.core.typing import Array
from probfe.limit_states import intervals
from probfe.limit_states.expressions import Expression
from probfe.methods.active_learning.outputs.own_process import OwnPrediction
from probfe.methods.active_learning.outputs.shared_kernels import SharedFit

#: An own process has up to this many sources of error, which are numbered from a multiple of it.
SOURCES_PER_PROCESS = 1000

# These are heuristics. A level is looked for between these numbers of stds, and then by bisection.
_BRACKETS = (50.0, 16.0, 8.0, 4.0, 2.0, 1.0, 0.5, 0.0)
_BISECTIONS = 3
_MAX_UNCERTAIN_STDS = 6  # A point farther from the level is certain, so its source is of no use.
_NEAREST_POINTS = 10  # to the level, which show at what value a part reaches it

_LARGEST = 1e150  # This stands for an infinite bound, and its square is still finite.


@dataclass(frozen=True, eq=False)
class PartsFormula:
    """The expressions of the modes, as functions of one table that has a column for each part."""

    expressions: Sequence[Expression]
    #: The columns of each output.
    columns: Mapping[str, slice]

    def values(self, parts: Array, known: Mapping[str, Any]) -> Array:
        """Return a column for each mode. `known` has the variables and the constants."""
        named = {**known, **{name: parts[:, columns] for name, columns in self.columns.items()}}
        modes = [_column(expression(named), len(parts)) for expression in self.expressions]
        if not np.isfinite(modes).all():
            # A part may be predicted just outside a function's domain, where the bounds end.
            for mode, values in enumerate(modes):
                edge, _ = self.bounds(mode, parts, parts, known)
                modes[mode] = np.where(np.isfinite(values), values, edge)
        return np.column_stack(modes)

    def bounds(
        self, mode: int, low: Array, high: Array, known: Mapping[str, Any]
    ) -> tuple[Array, Array]:
        """Return the least and the greatest value of a mode, given those of the parts."""
        named = dict(known)
        for name, columns in self.columns.items():
            named[name] = intervals.Interval(low[:, columns], high[:, columns])
        least, most = intervals.bound(self.expressions[mode], named)
        least = np.fmax(_column(least, len(low)), -_LARGEST)
        most = np.fmin(_column(most, len(low)), _LARGEST)
        return np.minimum(least, _LARGEST), np.maximum(most, -_LARGEST)


def _column(values: Array | float, count: int) -> Array:
    return np.broadcast_to(values, (count, 1))[:, 0]


@dataclass(eq=False)
class PartsPrediction:
    """The `Prediction` of a `PartsSurrogate`."""

    formula: PartsFormula
    known: Mapping[str, Any]
    shared: SharedFit
    #: The mean and the std of each transformed part, by the shared kernels.
    means: Array
    stds: Array
    #: The predictions that take their place for the parts with a process of their own, by column.
    own: Mapping[int, OwnPrediction]
    #: The std of each mode's noise.
    noise_stds: Array | float = 0.0
    _scores: dict[float, Array] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._rows = np.arange(len(self.means))
        self._median_parts = self._shifted(self._rows, np.zeros(len(self._rows)))
        self._medians = self.formula.values(self._median_parts, self.known)

    def values(self, shift: float = 0.0) -> Array:
        """Return the values of the modes, `shift` stds above their medians."""
        if shift == 0:
            return self._medians
        low, high = self._part_bounds(self._rows, np.full(len(self._rows), abs(shift)))
        modes = range(self._medians.shape[1])
        bounds = [self.formula.bounds(mode, low, high, self.known) for mode in modes]
        return np.column_stack([most if shift > 0 else least for least, most in bounds])

    def stds_above(self, level: float) -> Array:
        """Return by how many stds each prediction lies above a level."""
        if level not in self._scores:
            self._scores[level] = self._stds_above(np.full(self._medians.shape, level))
        return self._scores[level]

    def errors(self, observed: Array) -> Array:
        """Return by how many stds some runs are off, in either direction, allowing for noise."""
        scores = np.abs(self._stds_above(observed))
        differences = np.abs(observed - self._medians)
        noise_ratios = scores * self.noise_stds / np.maximum(differences, 1 / _LARGEST)
        return scores / np.hypot(1, noise_ratios)

    def sources(self, level: float) -> Array:
        """Return the number of the source whose error could most easily change the level's side.

        The shared kernels are numbered first, and then the own processes.
        """
        return self._sources_within(self.stds_above(level), _MAX_UNCERTAIN_STDS)

    def error_sources(self, observed: Array) -> Array:
        """Return the number of the source that most easily explains the error of each run."""
        return self._sources_within(self._stds_above(observed), np.inf)

    def _sources_within(self, scores: Array, max_stds: float) -> Array:
        sources = np.zeros(scores.shape, int)
        for mode in range(scores.shape[1]):
            rows = np.flatnonzero(np.abs(scores[:, mode]) < max_stds)
            if len(rows):
                sources[rows, mode] = self._sources(mode, rows, scores[rows, mode])
        return sources

    def _sources(self, mode: int, rows: Array, scores: Array) -> Array:
        """Return the source that, alone, moves a mode farthest toward the level."""
        groups = [np.setdiff1d(each.columns, list(self.own)) for each in self.shared.processes]
        groups += [np.array([column]) for column in self.own]
        known = self._known_at(rows)
        low, high = self._part_bounds(rows, np.maximum(np.abs(scores), 1))
        medians = self._median_parts[rows]
        moves = np.full((len(groups), len(rows)), -np.inf)
        for index, columns in enumerate(groups):
            if len(columns):
                varies = np.isin(np.arange(medians.shape[1]), columns)
                ends = (np.where(varies, low, medians), np.where(varies, high, medians))
                least, most = self.formula.bounds(mode, *ends, known)
                moves[index] = np.where(scores > 0, -least, most)
        leaders = moves.argmax(axis=0)
        sources = leaders * SOURCES_PER_PROCESS
        for index, own in enumerate(self.own.values(), len(self.shared.processes)):
            led = leaders == index
            if led.any():
                # The part is near its critical value where the mode is nearest the level.
                nearest = rows[led][np.argsort(np.abs(scores[led]))[:_NEAREST_POINTS]]
                sources[led] += own.sources(rows[led], nearest)
        return sources

    def _stds_above(self, levels: Array) -> Array:
        modes = range(levels.shape[1])
        return np.column_stack([self._stds_to_reach(mode, levels[:, mode]) for mode in modes])

    def _stds_to_reach(self, mode: int, levels: Array) -> Array:
        """Return the shift of the parts at which a mode's bound reaches each level, with a sign."""
        distances = self._medians[:, mode] - levels

        def gaps(rows: Array, shifts: Array) -> Array:
            """Return by how much the bound falls short of the level."""
            low, high = self._part_bounds(rows, shifts)
            least, most = self.formula.bounds(mode, low, high, self._known_at(rows))
            return np.where(distances[rows] > 0, least - levels[rows], levels[rows] - most)

        # The bound falls short at the shift in the first row, and reaches the level in the second.
        shifts = np.full((2, len(levels)), _BRACKETS[0])
        shortfalls = np.zeros(shifts.shape)

        def narrow(rows: Array, trials: Array, trial_gaps: Array) -> Array:
            reaches = trial_gaps <= 0
            shifts[reaches.astype(int), rows] = trials
            shortfalls[reaches.astype(int), rows] = trial_gaps
            return rows[reaches]

        rows = self._rows
        for shift in _BRACKETS:
            trials = np.full(len(rows), shift)
            rows = narrow(rows, trials, gaps(rows, trials) if shift else np.abs(distances[rows]))
        shifts[0, rows] = 0.0  # These lie on the level.
        rows = np.flatnonzero(shifts[0] < _MAX_UNCERTAIN_STDS)
        for _ in range(_BISECTIONS):
            trials = shifts[:, rows].mean(axis=0)
            narrow(rows, trials, gaps(rows, trials))
        fractions = shortfalls[0] / np.maximum(shortfalls[0] - shortfalls[1], 1 / _LARGEST)
        scores = np.maximum(shifts[0] + fractions * (shifts[1] - shifts[0]), 1 / _LARGEST)
        return np.where(distances > 0, scores, -scores)

    def _part_bounds(self, rows: Array, shifts: Array) -> tuple[Array, Array]:
        """Return the least and the greatest value of each part, within these numbers of stds."""
        below = self._shifted(rows, -shifts)
        above = self._shifted(rows, shifts)
        # The transform of a negative part reverses the order.
        return np.minimum(below, above), np.maximum(below, above)

    def _shifted(self, rows: Array, shifts: Array) -> Array:
        parts = self.shared.inverse(self.means[rows] + shifts[:, None] * self.stds[rows])
        for column, own in self.own.items():
            parts[:, column] = own.values(rows, shifts)
        return parts

    def _known_at(self, rows: Array) -> dict[str, Any]:
        return {name: each[rows] if np.ndim(each) else each for name, each in self.known.items()}
