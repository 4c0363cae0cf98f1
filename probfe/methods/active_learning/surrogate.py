"""The surrogate of all failure modes, as a function of points u in standard normal space.

Each mode has its own surrogate, which is fitted again whenever runs are added. It is a Gaussian
process, unless the runs show a plateau (see `plateaus`), jumps (`jumps`) or kinks (`piecewise_gp`).
The surrogate also records how far new runs lay from its predictions, and inflates its standard
deviations (stds) if those errors show them to be too small.
"""

from dataclasses import dataclass

import numpy as np

from probfe.core.typing import Array
from probfe.methods.active_learning.coordinates import Coordinates
from probfe.methods.active_learning.gaussian_process import Points
from probfe.methods.active_learning.mode_surrogate import FitPlan, ModePrediction, ModeSurrogate
from probfe.methods.active_learning.plateaus import fit_with_plateaus
from probfe.variables.transform import Space

# These are heuristics, chosen on benchmarks/problems.json.
_RESTART_GROWTH = 1.2  # The fit restarts each time the number of runs has grown by this factor.
_KINK_SEARCH_GROWTH = 1.04  # Kinks are searched for at most this often, unless the fit restarts.
_KINK_ERROR_STDS = 3  # A prediction that is off by more than this suggests a kink or a jump.
_RECORDED_ERRORS = 10  # The stds are inflated by this many of the latest errors,
_MAX_ERROR_STDS = 6  # each of which counts as this many stds at the most.


@dataclass(frozen=True, eq=False)
class ProcessPrediction:
    """The `Prediction` of a `ProcessSurrogate`."""

    modes: list[ModePrediction]

    def values(self, shift: float = 0.0) -> Array:
        """Return the values of the modes, `shift` stds above their medians."""
        return np.column_stack([mode.values(shift) for mode in self.modes])

    def stds_above(self, level: float) -> Array:
        """Return by how many stds each prediction lies above a level."""
        return np.column_stack([mode.stds_above(level) for mode in self.modes])

    def sources(self, level: float) -> Array:
        """Return the number of the source whose error could most easily change the level's side."""
        return np.column_stack([mode.sources(level) for mode in self.modes])

    def errors(self, observed: Array) -> Array:
        """Return by how many stds some runs are off, in either direction, allowing for noise."""
        pairs = zip(self.modes, observed.T, strict=True)
        return np.column_stack([mode.errors(column) for mode, column in pairs])


class ProcessSurrogate:
    """A `Surrogate` with a `ModeSurrogate` for each failure mode."""

    def __init__(self, space: Space, mode_count: int) -> None:
        self._coordinates = Coordinates(space)
        self.u = np.empty((0, len(space)))
        self.values = np.empty((0, mode_count))
        self.modes: list[ModeSurrogate] = []
        #: By how many uninflated stds each of the latest test runs differed from its prediction.
        self._errors = np.empty((0, mode_count))
        self._runs_at_restart = 0
        self._runs_at_kink_search = 0

    def __len__(self) -> int:
        return len(self.u)

    def __call__(self, u: Array, noise: Array | None = None) -> Array:
        """Predict the median of each mode, as a column."""
        points = self.points(u)
        return np.column_stack([mode.values(points, noise) for mode in self.modes])

    def predict(self, u: Array, noise: Array | None = None) -> ProcessPrediction:
        """Predict each mode, with its uncertainty."""
        points = self.points(u)
        pairs = zip(self.modes, self._inflation(), strict=True)
        return ProcessPrediction([mode.predict(points, noise, factor) for mode, factor in pairs])

    def covariance(self, mode: int, source: int, u: Array) -> Array:
        """Return the covariance of one source's errors at some points."""
        return self.modes[mode].covariance(source, self.points(u))

    @property
    def is_discontinuous(self) -> bool:
        """Whether any mode has notable noise or a classifier."""
        return any(mode.is_discontinuous for mode in self.modes)

    def notes(self) -> list[str]:
        """Say, for the result's notes, what is special about the response."""
        return list(dict.fromkeys(note for mode in self.modes for note in mode.notes()))

    @property
    def has_kinks(self) -> bool:
        """Whether any mode is split into pieces at kinks."""
        return any(mode.has_kinks for mode in self.modes)

    def add(self, u: Array, values: Array, as_test: bool = False) -> None:
        """Add runs and fit again. With `as_test`, first record how well they were predicted."""
        if len(u) == 0:
            return
        suspect_kink = True
        if as_test:
            points = self.points(u)
            uninflated = ProcessPrediction([mode.predict(points, None, 1) for mode in self.modes])
            errors = uninflated.errors(values)
            self._errors = np.vstack([self._errors, errors])[-max(_RECORDED_ERRORS, len(u)) :]
            suspect_kink = errors.max() > _KINK_ERROR_STDS
        self.u = np.vstack([self.u, u])
        self.values = np.vstack([self.values, values])
        self._fit(suspect_kink or self.has_kinks)

    def _fit(self, suspect_kink: bool) -> None:
        """Fit each mode. The costly searches are repeated only as the number of runs grows."""
        restart = len(self) >= _RESTART_GROWTH * self._runs_at_restart
        if restart:
            self._runs_at_restart = len(self)
        has_grown = len(self) >= _KINK_SEARCH_GROWTH * self._runs_at_kink_search
        find_kinks = restart or (has_grown and suspect_kink)
        if find_kinks:
            self._runs_at_kink_search = len(self)

        # The runs get their exact physical values, and not those of the tables.
        points = self._coordinates.exact(self.u)
        modes = []
        for column, values in enumerate(self.values.T):
            previous = self.modes[column] if self.modes else None
            modes.append(fit_with_plateaus(points, values, previous, FitPlan(restart, find_kinks)))
        self.modes = modes

    def _inflation(self) -> Array:
        """Return the factor, for each mode, by which its latest errors exceeded its stds."""
        if len(self._errors) == 0:
            return np.ones(self.values.shape[1])
        errors = np.minimum(self._errors, _MAX_ERROR_STDS)
        return np.maximum(np.sqrt((errors**2).mean(axis=0)), 1)

    def points(self, u: Array) -> Points:
        """Convert u to the kernel's coordinates, with physical values from the tables."""
        return self._coordinates.interpolated(u)
