"""A part that is too curved, kinked or peaked for the shared kernels has a process of its own.

It is either a surrogate like that of a whole response, under a power transform, or the formula of
a resonance. The one under which the runs are likeliest is used.
"""

import numpy as np

from probfe.core.typing import Array
from probfe.methods.active_learning.hyperparameter_fit import fit_process
from probfe.methods.active_learning.interfaces import Prediction, Surrogate
from probfe.methods.active_learning.outputs import powers
from probfe.methods.active_learning.outputs.baseline import Baseline, find_baseline
from probfe.methods.active_learning.outputs.inputs import ModelInputs
from probfe.methods.active_learning.outputs.powers import PowerTransform
from probfe.methods.active_learning.outputs.resonance import ResonanceFit
from probfe.methods.active_learning.outputs.resonance_surrogate import (
    ResonancePrediction,
    ResonanceSurrogate,
)
from probfe.methods.active_learning.surrogate import ProcessSurrogate

# These are heuristics.
_CHOICE_GROWTH = 1.3  # The form is chosen again when the number of runs has grown by this factor,
_MIN_CHOICE_GROWTH = 1.1  # or by this factor
_SURPRISE_STDS = 4  # if a run was this far off.
_MIN_GAIN = 2.0  # in log likelihood, for which the form is changed
_MIN_PEAK_RATIO = 2.0  # A part may have a peak if its greatest run is this many times its least.
_MAX_PEAK_DISTANCE = 7.0  # in stds from the medians: a part with no nearer peak is no resonance
_MAX_RESONANCE_VARIABLES = 40  # With more, the fit of a resonance takes too long.
# A part that rises may be on the flank of a peak. So where it is predicted above all its runs, its
# std on the lower side is at least this share of the excess, until a run has been there.
_EXTRAPOLATION_STD = 0.7
# A prediction is tabulated at these numbers of stds from its median, and interpolated.
_SHIFTS = np.array([-64, -8, -4, -3, -2, -1, 0, 1, 2, 3, 4, 8, 64], dtype=float)


def may_peak(values: Array) -> bool:
    """Return whether a part, a column of its runs, varies as widely as a resonance would."""
    sizes = np.abs(values)
    return bool(powers.keeps_sign(values)[0] and sizes.max() > _MIN_PEAK_RATIO * sizes.min())


class OwnProcess:
    """The surrogate of one part. `surrogate` predicts the part's values under `transform`."""

    def __init__(self, inputs: ModelInputs) -> None:
        self._inputs = inputs
        self.transform = PowerTransform.of(powers.IDENTITY, np.zeros((1, 1)))
        self.surrogate: Surrogate = ProcessSurrogate(inputs.space, 1)
        #: If there is one, `surrogate` predicts only the excess over it.
        self._baseline: Baseline | None = None
        self._greatest_run = 0.0
        self._runs_at_choice = 0

    @property
    def is_resonance(self) -> bool:
        """Whether the part is fitted by the formula of a resonance."""
        return isinstance(self.surrogate, ResonanceSurrogate)

    def update(self, u: Array, values: Array, suggested_power: int, as_test: bool) -> None:
        """Fit to all the runs so far, of which the new ones are last. `values` is a column."""
        if len(u) == len(self.surrogate):
            return
        keeps_sign = powers.keeps_sign(values)[0]
        if not keeps_sign:
            self._use_power(powers.IDENTITY, values)
        if self._baseline is None:
            self._search_for_baseline(u, values)
        if keeps_sign and self._baseline is None and self._is_choice_due(u, values):
            self._runs_at_choice = len(u)
            self._choose_form(u, values, suggested_power)
        latest = PowerTransform.of(self.transform.power, values)
        self.transform = self.transform.with_ceilings_of(latest)
        new = slice(len(self.surrogate), None)
        as_test = as_test and len(self.surrogate) > 0
        transformed = self.transform.forward(values)
        self._greatest_run = float(transformed.max())
        if self._baseline is not None:
            transformed = self._baseline.excess(self._inputs.points(u, exact=True), transformed)
        self.surrogate.add(u[new], transformed[new], as_test)

    def medians(self, u: Array, noise: Array | None) -> Array:
        """Predict the part's median, as a column."""
        return self.transform.inverse(self._offsets(u) + self.surrogate(u, noise))

    def predict(self, u: Array, noise: Array | None) -> "OwnPrediction":
        """Predict the part, with its uncertainty."""
        prediction = self.surrogate.predict(u, noise)
        return OwnPrediction(prediction, self._offsets(u), self.transform, self._greatest_run)

    def _offsets(self, u: Array) -> Array:
        if self._baseline is None:
            return np.zeros((len(u), 1))
        return self._baseline(self._inputs.points(u))

    def _search_for_baseline(self, u: Array, values: Array) -> None:
        """Start again with the excess over a baseline, if the part has one."""
        points = self._inputs.points(u, exact=True)
        has_logarithm = powers.keeps_sign(values)[0]
        for power in (powers.LOGARITHM, powers.IDENTITY) if has_logarithm else (powers.IDENTITY,):
            transform = PowerTransform.of(power, values)
            self._baseline = find_baseline(points, transform.forward(values), power)
            if self._baseline is not None:
                self.transform = transform
                self.surrogate = ProcessSurrogate(self._inputs.space, 1)
                return

    def _is_choice_due(self, u: Array, values: Array) -> bool:
        """Return whether the runs have grown enough, or a new one contradicts the fit."""
        if len(u) >= _CHOICE_GROWTH * self._runs_at_choice:
            return True
        if len(u) < _MIN_CHOICE_GROWTH * self._runs_at_choice:
            return False
        new = slice(len(self.surrogate), None)
        errors = self.surrogate.predict(u[new]).errors(self.transform.forward(values[new]))
        return bool(errors.max() > _SURPRISE_STDS)

    def _use_power(self, power: int, values: Array) -> None:
        if power != self.transform.power or self.is_resonance:
            self._baseline = None
            self.transform = PowerTransform.of(power, values)
            self.surrogate = ProcessSurrogate(self._inputs.space, 1)

    def _choose_form(self, u: Array, values: Array, suggested_power: int) -> None:
        """Change to the power, or to the resonance, under which the runs are clearly likeliest."""
        candidates = {suggested_power, powers.LOGARITHM}
        if may_peak(values):
            candidates.add(powers.INVERSE_SQUARE)
        else:
            candidates.discard(powers.INVERSE_SQUARE)
        present = self.transform.power if len(self.surrogate) and not self.is_resonance else None
        if present is not None:
            candidates.add(present)
        costs = {power: self._cost(power, u, values) for power in sorted(candidates)}
        if present is not None:
            costs[present] -= _MIN_GAIN
        power = min(costs, key=costs.__getitem__)

        if may_peak(values) and u.shape[1] <= _MAX_RESONANCE_VARIABLES:
            transform = self.transform
            if not self.is_resonance:
                transform = PowerTransform.of(powers.INVERSE_SQUARE, values)
            previous = (
                self.surrogate.fit if isinstance(self.surrogate, ResonanceSurrogate) else None
            )
            x = self._inputs.points(u, exact=True).logarithmic
            fit = ResonanceFit(x, (values / transform.medians)[:, 0], previous, restart=True)
            is_likelier = fit.cost + np.log(np.abs(values)).sum() < costs[power]
            if is_likelier and fit.distance_to_peak < _MAX_PEAK_DISTANCE:
                self.transform = transform
                self.surrogate = ResonanceSurrogate(self._inputs, fit)
                return
        self._use_power(power, values)

    def _cost(self, power: int, u: Array, values: Array) -> float:
        """Return minus the log likelihood of the runs, for a Gaussian process of this power."""
        transform = PowerTransform.of(power, values)
        points = self._inputs.coordinates.exact(u)
        process = fit_process(points, transform.forward(values)[:, 0], None, True)
        return process.cost - transform.log_jacobian(values)[0] + powers.prior_cost(power, 1)


class OwnPrediction:
    """The prediction of one part, which can be shifted by another amount at each point."""

    def __init__(
        self, prediction: Prediction, offsets: Array, transform: PowerTransform, greatest_run: float
    ) -> None:
        self._prediction = prediction
        self._transform = transform
        self._table = offsets + np.hstack([prediction.values(shift) for shift in _SHIFTS])
        if transform.power != powers.IDENTITY and not isinstance(prediction, ResonancePrediction):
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
        return self._transform.inverse(transformed[:, None])[:, 0]

    def sources(self, rows: Array, critical_rows: Array) -> Array:
        """Return the source of the error at some rows, about the values of the critical rows."""
        level = np.median(self._prediction.values()[critical_rows])
        return self._prediction.sources(float(level))[rows, 0]
