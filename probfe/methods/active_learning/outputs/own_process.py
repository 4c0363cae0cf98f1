"""A part that is too curved, kinked or peaked for the shared kernels has a process of its own."""

import numpy as np

from probfe.core.typing import Array
from probfe.methods.active_learning.hyperparameter_fit import fit_process
from probfe.methods.active_learning.interfaces import Prediction
from probfe.methods.active_learning.outputs import powers
from probfe.methods.active_learning.outputs.inputs import ModelInputs
from probfe.methods.active_learning.outputs.powers import PowerTransform
from probfe.methods.active_learning.surrogate import ProcessSurrogate

# These are heuristics.
_CHOICE_GROWTH = 1.3  # The power is chosen again when the number of runs has grown by this factor.
_MIN_CHOICE_GROWTH = 1.1  # This much growth is enough
_SURPRISE_STDS = 5  # after a run that was this far off.
# A part that rises may be on the flank of a peak. So where it is predicted above all its runs, its
# std on the lower side is at least this share of the excess, until a run has been there.
_EXTRAPOLATION_STD = 0.7
_MIN_GAIN = 2.0  # in log likelihood, for which the power is changed
# A prediction is tabulated at these numbers of stds from its median, and interpolated.
_SHIFTS = np.array([-64, -8, -4, -3, -2, -1, 0, 1, 2, 3, 4, 8, 64], dtype=float)


class OwnProcess:
    """The surrogate of one part, under the power that makes its runs likeliest."""

    def __init__(self, inputs: ModelInputs) -> None:
        self._inputs = inputs
        self.transform = PowerTransform.of(powers.IDENTITY, np.zeros((1, 1)))
        self.surrogate = ProcessSurrogate(inputs.space, 1)
        self._runs_at_choice = 0

    def update(self, u: Array, values: Array, suggested_power: int, as_test: bool) -> None:
        """Fit to all the runs so far, of which the new ones are last. `values` is a column."""
        power = self.transform.power
        is_due = len(u) >= _CHOICE_GROWTH * self._runs_at_choice
        if not powers.keeps_sign(values)[0]:
            power = powers.IDENTITY
        elif is_due or self._is_surprised(u, values):
            self._runs_at_choice = len(u)
            power = self._choose_power(u, values, suggested_power)
        transform = PowerTransform.of(power, values)
        if power != self.transform.power or len(self.surrogate) == 0:
            self.transform = transform
            self.surrogate = ProcessSurrogate(self._inputs.space, 1)
            as_test = False
        else:
            self.transform = self.transform.with_ceilings_of(transform)
        new = slice(len(self.surrogate), None)
        self.surrogate.add(u[new], self.transform.forward(values[new]), as_test)

    def predict(self, u: Array, noise: Array | None) -> "OwnPrediction":
        """Predict the part, with its uncertainty."""
        greatest_run = float(self.surrogate.values.max())
        return OwnPrediction(self.surrogate.predict(u, noise), self.transform, greatest_run)

    def _is_surprised(self, u: Array, values: Array) -> bool:
        """Return whether a new run contradicts the fit, and the power was not chosen just now."""
        if len(u) < _MIN_CHOICE_GROWTH * self._runs_at_choice:
            return False
        new = slice(len(self.surrogate), None)
        errors = self.surrogate.predict(u[new]).errors(self.transform.forward(values[new]))
        return bool(errors.max() > _SURPRISE_STDS)

    def _choose_power(self, u: Array, values: Array, suggested_power: int) -> int:
        points = self._inputs.coordinates.exact(u)
        costs = {}
        candidates = [suggested_power, powers.LOGARITHM, powers.INVERSE_SQUARE]
        if len(self.surrogate):
            candidates.append(self.transform.power)
        for power in dict.fromkeys(candidates):
            transform = PowerTransform.of(power, values)
            process = fit_process(points, transform.forward(values)[:, 0], None, True)
            costs[power] = process.cost - transform.log_jacobian(values)[0]
            costs[power] += powers.prior_cost(power, 1)
        if len(self.surrogate):
            costs[self.transform.power] -= _MIN_GAIN
        return min(costs, key=costs.__getitem__)


class OwnPrediction:
    """The prediction of one part, which can be shifted by another amount at each point."""

    def __init__(self, prediction: Prediction, transform: PowerTransform, greatest_run: float) -> None:
        self.prediction = prediction
        self.transform = transform
        self._table = np.hstack([prediction.values(shift) for shift in _SHIFTS])
        if transform.power != powers.IDENTITY:
            medians = self._table[:, _SHIFTS == 0]
            least_stds = _EXTRAPOLATION_STD * np.maximum(medians - greatest_run, 0)
            lower = _SHIFTS < 0
            widened = medians + _SHIFTS[lower] * least_stds
            self._table[:, lower] = np.minimum(self._table[:, lower], widened)

    def values(self, rows: Array, shifts: Array) -> Array:
        """Return the part at these rows, each that many stds above its transformed median."""
        positions = np.interp(shifts, _SHIFTS, np.arange(len(_SHIFTS)))
        below = np.minimum(positions.astype(int), len(_SHIFTS) - 2)
        low = self._table[rows, below]
        transformed = low + (positions - below) * (self._table[rows, below + 1] - low)
        return self.transform.inverse(transformed[:, None])[:, 0]

    def sources(self, rows: Array, medians: Array) -> Array:
        """Return the source of the error at these rows, where the part has these medians."""
        level = np.median(self.transform.forward(medians[:, None]))
        return self.prediction.sources(float(level))[rows, 0]
