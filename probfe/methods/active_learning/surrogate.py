"""The surrogate of all failure modes, as a function of points u in standard normal space.

Each mode has its own piecewise Gaussian process, which is fitted again whenever runs are added. The
surrogate also records how far new runs lay from its predictions, and inflates its standard
deviations (stds) if those errors show them to be too small.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from probfe.core.typing import Array
from probfe.methods.active_learning.coordinates import Coordinates
from probfe.methods.active_learning.gaussian_process import Hyperparameters, Points
from probfe.methods.active_learning.piecewise_gp import PiecewiseGP, fit_piecewise
from probfe.variables.transform import Space

# These are heuristics, chosen on benchmarks/problems.json.
_RESTART_GROWTH = 1.2  # The fit restarts each time the number of runs has grown by this factor.
_KINK_SEARCH_GROWTH = 1.04  # Kinks are searched for at most this often, unless the fit restarts.
_KINK_ERROR_STDS = 3  # A prediction that is off by more than this suggests a kink.
_RECORDED_ERRORS = 10  # The stds are inflated by this many of the latest errors,
_MAX_ERROR_STDS = 6  # each of which counts as this many stds at the most.


@dataclass(frozen=True, eq=False)
class ProcessPrediction:
    """The `Prediction` of a `ProcessSurrogate`."""

    modes: list[PiecewiseGP]
    #: The index of the branch that made the prediction.
    branches: Array
    #: The mean, its std and the std of the noise, in that branch's warped values.
    means: Array
    stds: Array
    noise_stds: Array

    def values(self, shift: float = 0.0) -> Array:
        """Return the values of the modes, `shift` stds above their medians."""
        return self._by_branch(Hyperparameters.unwarp, self.means + shift * self.stds)

    def stds_above(self, level: float) -> Array:
        """Return by how many stds each prediction lies above a level."""
        warped = self._by_branch(Hyperparameters.warp, np.full(self.means.shape, level))
        return (self.means - warped) / self.stds

    def sources(self, level: float) -> Array:
        """Return the branch of each prediction, which is the source of its error."""
        return self.branches

    def errors(self, observed: Array) -> Array:
        """Return by how many stds some runs are off, in either direction, allowing for noise."""
        warped = self._by_branch(Hyperparameters.warp, observed)
        return np.abs(self.means - warped) / np.hypot(self.stds, self.noise_stds)

    def _by_branch(
        self, convert: Callable[[Hyperparameters, Array], Array], numbers: Array
    ) -> Array:
        """Convert each number with the hyperparameters of the branch that it belongs to."""
        converted = np.empty(numbers.shape)
        for column, mode in enumerate(self.modes):
            for index, branch in enumerate(mode.branches):
                rows = self.branches[:, column] == index
                converted[rows, column] = convert(branch.hyperparameters, numbers[rows, column])
        return converted


class ProcessSurrogate:
    """A `Surrogate` with a piecewise Gaussian process for each failure mode."""

    def __init__(self, space: Space, mode_count: int) -> None:
        self._coordinates = Coordinates(space)
        self.u = np.empty((0, len(space)))
        self.values = np.empty((0, mode_count))
        self.modes: list[PiecewiseGP] = []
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
        shape = (len(u), len(self.modes))
        branches = np.zeros(shape, int)
        means = np.empty(shape)
        stds = np.empty(shape)
        noise_stds = np.empty(shape)
        for column, mode in enumerate(self.modes):
            for index, rows in mode.split(points):
                branch = mode.branches[index]
                branches[rows, column] = index
                means[rows, column], stds[rows, column] = branch.predict(points[rows])
                noise_stds[rows, column] = branch.noise_std
        if noise is not None:
            means += noise[:, None] * noise_stds
        return ProcessPrediction(self.modes, branches, means, stds * self._inflation(), noise_stds)

    def covariance(self, mode: int, source: int, u: Array) -> Array:
        """Return the covariance of one branch's errors at some points."""
        return self.modes[mode].branches[source].covariance(self.points(u))

    @property
    def is_discontinuous(self) -> bool:
        """Whether any mode has notable noise."""
        return any(branch.noise_std > 0 for mode in self.modes for branch in mode.branches)

    def notes(self) -> list[str]:
        """Say, for the result's notes, what is special about the response."""
        return []

    @property
    def has_kinks(self) -> bool:
        """Whether any mode is split into pieces."""
        return any(mode.partition is not None for mode in self.modes)

    def add(self, u: Array, values: Array, as_test: bool = False) -> None:
        """Add runs and fit again. With `as_test`, first record how well they were predicted."""
        if len(u) == 0:
            return
        suspect_kink = True
        if as_test:
            errors = self.predict(u).errors(values) * self._inflation()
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
            modes.append(fit_piecewise(points, values, previous, restart, find_kinks))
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
