"""Estimate whether the outputs of a reduced solution are within a tolerance.

The residual of a reduced solution is always known, but its error only after a full solve. The
error is estimated as the residual times the largest ratio of error to residual in recent full
solves, times a safety factor. This is an estimate and not a bound, so some accepted solutions are
spot-checked against a full solve.
"""

import collections
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from probfe.fe import Solution
from probfe.toolkit import Array
from probfe_plugins.skfem.parameter_span import Novelty
from probfe_plugins.skfem.reduced_basis import ReducedSolution

# All of these constants are heuristics.
_SAFETY_FACTOR = 3.0
_MIN_ERROR_RATIO = 3.0  # the relative error is never taken as less than this times the residual
_MIN_COMPARISONS = 6  # with fewer comparisons to full solves, nothing is accepted
_RECENT_COMPARISONS = 20
# The worst of this many comparisons is about 2.5 standard deviations of a normal error, so smaller
# margins serve. The worst error at the highly stressed nodes is an extreme value already.
_MANY_COMPARISONS = 60
_LATE_SAFETY_FACTOR = 2.5
_LATE_STRESS_SAFETY_FACTOR = 1.0
_LATE_MIN_ERROR_RATIO = 1.0
_HIGH_STRESS_SHARE = 0.7  # a node with this share of the peak stress is highly stressed
_NOVELTY_FACTOR = 3.0  # a widespread change may be this many times that of recent comparisons
_SOLVER_NOISE = 1e-7  # the full solves' own error, below which a residual tells nothing
_FIRST_SPOT_CHECK = 4
_MAX_SPOT_CHECK_INTERVAL = 100

# A solve is stopped early only after this many comparisons, which few variables seldom need. Its
# error in the energy norm is then at most these shares of the tolerance and of the residual.
_COMPARISONS_BEFORE_EARLY_STOPS = 20
_EARLY_STOP_TOLERANCE_SHARE = 0.01
_EARLY_STOP_RESIDUAL_SHARE = 0.03

_SQUARES_IN_NORM = np.array([1.0, 1, 1, 2, 2, 2])


class Prediction(NamedTuple):
    """A reduced solution, the same as a `Solution`, and the outputs that were measured on that."""

    reduced: ReducedSolution
    solution: Solution
    outputs: Mapping[str, Any]


class _Comparison(NamedTuple):
    """A reduced solution against the full one. The errors are per unit of residual."""

    magnitudes: Array
    output_errors: Array
    stress_error: float
    high_stress_error: float
    material_novelty: float


class SpotChecks:
    """The schedule of spot checks, whose interval doubles until it reaches its limit."""

    def __init__(self) -> None:
        self._count = 0
        self._next = _FIRST_SPOT_CHECK

    def count(self) -> bool:
        """Count a run, and return whether it is due for a spot check."""
        self._count += 1
        if self._count < self._next:
            return False
        self._next += min(self._next, _MAX_SPOT_CHECK_INTERVAL)
        return True


class ErrorEstimator:
    """An estimator of the error in outputs, which is calibrated on the full solves.

    Attributes
    ----------
    reduced_checks, early_stop_checks : SpotChecks
        When to check an accepted reduced solution, and a solve that is stopped early.
    """

    def __init__(self) -> None:
        self._comparisons: collections.deque[_Comparison] = collections.deque(
            maxlen=_MANY_COMPARISONS
        )
        self._output_names: list[str] = []
        self.reduced_checks = SpotChecks()
        self.early_stop_checks = SpotChecks()
        #: The largest relative error of an output in those checks, per unit of solver tolerance.
        self._early_stop_ratio = 0.0

    def is_within_tolerance(self, prediction: Prediction, tolerance: float) -> bool:
        """Return whether the estimated relative error of every output is within the tolerance."""
        if not self._covers(prediction, tolerance):
            return False
        allowed = self._allowed(prediction.outputs, tolerance, self._ratios)
        return prediction.reduced.residual + _SOLVER_NOISE <= allowed

    def early_stop_tolerance(self, prediction: Prediction, tolerance: float) -> float:
        """Return the solver tolerance that keeps the outputs within theirs, or 0 if none is known.

        It is also well below the reduced solution's error, so that the result can calibrate the
        estimate and extend the basis.
        """
        if len(self._comparisons) < _COMPARISONS_BEFORE_EARLY_STOPS:
            return 0.0
        if not self._covers(prediction, tolerance):
            return 0.0
        least_ratio = max(1 / _EARLY_STOP_TOLERANCE_SHARE, _SAFETY_FACTOR * self._early_stop_ratio)
        ratios = np.maximum(_SAFETY_FACTOR * self._ratios, least_ratio)
        allowed = self._allowed(prediction.outputs, tolerance, ratios)
        return min(allowed, _EARLY_STOP_RESIDUAL_SHARE * prediction.reduced.residual)

    def _covers(self, prediction: Prediction, limit: float) -> bool:
        """Return whether the comparisons so far say anything about a prediction."""
        values = _flatten(prediction.outputs)
        return (
            len(self._comparisons) >= _MIN_COMPARISONS
            and self._has_same_outputs(prediction.outputs, values)
            and bool(np.isfinite(values).all())
            and self._is_familiar(prediction.reduced.novelty, limit)
        )

    def _is_familiar(self, novelty: Novelty, limit: float) -> bool:
        """Return whether a problem has no change that the residual may have missed.

        The moduli of a random field need not be a combination of earlier ones. What is left of
        them is then widespread, and was as large in the comparisons.
        """
        if not novelty.shape <= limit:
            return False
        if novelty.material <= limit:
            return True
        latest = list(self._comparisons)[-_MIN_COMPARISONS:]
        usual = min(comparison.material_novelty for comparison in latest)
        return novelty.is_widespread and novelty.material <= _NOVELTY_FACTOR * usual

    def _allowed(self, outputs: Mapping[str, Any], tolerance: float, ratios: Array) -> float:
        """Return the largest residual that, times `ratios`, keeps all outputs in the tolerance."""
        magnitudes = np.abs(_flatten(outputs))
        # An output that happens to be near zero still has the error of its typical magnitude.
        scales = np.maximum(magnitudes, self._typical_magnitudes)
        shares = np.divide(magnitudes, scales, out=np.ones(len(scales)), where=scales > 0)
        return float(tolerance * (shares / ratios).min(initial=np.inf))

    def calibrate(
        self,
        prediction: Prediction,
        solution: Solution,
        full_outputs: Mapping[str, Any],
        stress_error: float,
    ) -> float:
        """Record a comparison with a full solve, and return the outputs' largest relative error.

        `stress_error` is the largest at any integration point, relative to the peak stress.
        """
        reduced, predicted, reduced_outputs = prediction
        error = largest_error(reduced_outputs, full_outputs)
        if error == np.inf:
            self._comparisons.clear()
            return error
        exact = _flatten(full_outputs)
        if not self._has_same_outputs(full_outputs, exact):
            self._comparisons.clear()
            self._output_names = sorted(full_outputs)

        residual = reduced.residual + _SOLVER_NOISE
        high_stress_error = np.inf
        if len(self._comparisons) >= _MANY_COMPARISONS - _RECENT_COMPARISONS:  # or it is never used
            high_stress_error = _error_at_high_stress(predicted, solution)
        comparison = _Comparison(
            magnitudes=np.abs(exact),
            output_errors=np.abs(_flatten(reduced_outputs) - exact) / residual,
            stress_error=stress_error / residual,
            high_stress_error=high_stress_error / residual,
            material_novelty=reduced.novelty.material,
        )
        self._comparisons.append(comparison)
        self._update_ratios()
        return error

    def calibrate_early_stop(self, error: float, solver_tolerance: float) -> None:
        """Record the relative error in the outputs of a solve that was stopped early."""
        self._early_stop_ratio = max(self._early_stop_ratio, error / solver_tolerance)

    def _update_ratios(self) -> None:
        """Find each output's typical magnitude, and its estimated relative error per residual.

        The error of the stress field counts too, since a peak may move to where that is worse.
        """
        magnitudes = np.array([comparison.magnitudes for comparison in self._comparisons])
        errors = np.array([comparison.output_errors for comparison in self._comparisons])
        self._typical_magnitudes = np.median(magnitudes[-_RECENT_COMPARISONS:], axis=0)
        ratios = errors / np.maximum(np.maximum(magnitudes, self._typical_magnitudes), 1e-300)

        recent = list(self._comparisons)[-_RECENT_COMPARISONS:]
        least = max(_MIN_ERROR_RATIO, *(comparison.stress_error for comparison in recent))
        self._ratios = _SAFETY_FACTOR * ratios[-_RECENT_COMPARISONS:].max(axis=0, initial=least)
        if len(self._comparisons) == _MANY_COMPARISONS:
            of_outputs = _LATE_SAFETY_FACTOR * ratios.max(axis=0, initial=_LATE_MIN_ERROR_RATIO)
            of_stress = max(comparison.high_stress_error for comparison in recent)
            late = np.maximum(of_outputs, _LATE_STRESS_SAFETY_FACTOR * of_stress)
            self._ratios = np.minimum(self._ratios, late)

    def _has_same_outputs(self, outputs: Mapping[str, Any], values: Array) -> bool:
        """Return whether there are comparisons, and of outputs with these names and sizes."""
        return (
            bool(self._comparisons)
            and sorted(outputs) == self._output_names
            and len(values) == len(self._typical_magnitudes)
        )


def _error_at_high_stress(predicted: Solution, solution: Solution) -> float:
    """Return the largest relative error in the norm of the stress at the highly stressed nodes."""
    norms = np.nan_to_num(_stress_norms(solution.stress.at_nodes()))
    nodes = np.flatnonzero(norms > _HIGH_STRESS_SHARE * norms.max())
    predicted_norms = _stress_norms(predicted.stress.at_nodes()[nodes])
    return float(np.abs(predicted_norms / norms[nodes] - 1).max(initial=0))


def _stress_norms(tensors: Array) -> Array:
    return np.sqrt(np.square(tensors) @ _SQUARES_IN_NORM)


def largest_error(outputs: Mapping[str, Any], exact_outputs: Mapping[str, Any]) -> float:
    """Return the largest relative error of some outputs, or infinity if they cannot be compared."""
    values = _flatten(outputs)
    exact = _flatten(exact_outputs)
    if exact.shape != values.shape or not np.isfinite([exact, values]).all():
        return np.inf
    return float((np.abs(values - exact) / np.maximum(np.abs(exact), 1e-300)).max())


def _flatten(outputs: Mapping[str, Any]) -> Array:
    """Join all outputs into one vector, in the order of their names."""
    return np.concatenate([np.ravel(outputs[name]) for name in sorted(outputs)]).astype(float)
