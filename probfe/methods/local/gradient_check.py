"""Check a model's own gradient against a difference along one direction.

A correct model must pass, whatever its curvature, kinks and noise. So the check has three stages,
and ends at the first one that the gradient passes:

1. One run, a short step away, changes the response as the gradient predicts.
2. The change lies between the predictions of the gradients at the two ends of the step. By the mean
   value theorem that holds for a curved response, and also across a kink such as two tied peaks.
3. The noise is measured, and the first two stages are repeated with a step that suits it.
"""

import math
from typing import NamedTuple

import numpy as np

from probfe.core.typing import Array
from probfe.methods.base import Response, offered_gradients

_EPS = float(np.finfo(float).eps)

# These constants are heuristics. Steps are in standard deviations (std) of each variable.
_TOLERANCE = 0.01  # of the change over the step
_FIRST_STEP = 2**-6.5
_MIN_STEP = 2**-11.5
_MAX_STEP = 2**-1.5
_NOISE_ALLOWANCE = 3  # A difference of two values may be off by this many times the noise of one.
_ROUND_OFF = 8 * _EPS  # relative to the value
_MOVE_SIZES = (0.6, 1.4)  # Variables move by unequal amounts, so that errors do not cancel.
# Noise is measured at these uneven fractions of the first step.
_NOISE_PROBE_FRACTIONS = np.array([0.0, 0.13, 0.31, 0.42, 0.61, 0.72, 0.89, 1.0])
_NOTABLE_ERROR = 0.02  # relative: a single derivative that is off by less is not named


class _Difference(NamedTuple):
    """The end of a step, and the response's change over it: by runs, and by the gradient."""

    x: Array
    observed: float
    predicted: float


def random_direction(size: int, seed: int) -> Array:
    """Return a move of about one std in every variable, with random signs."""
    generator = np.random.default_rng(seed)
    return generator.choice([-1.0, 1.0], size) * generator.uniform(*_MOVE_SIZES, size)


class GradientCheck:
    """The check of one response's derivatives at one point.

    Parameters
    ----------
    response : Response
        A response with a single column.
    x, z : ndarray
        The point in physical values, and their normal scores.
    slopes : ndarray
        The model's derivatives with respect to the physical variables, or NaN for those it omits.
    noise : float
        The error of one value of the response, as far as it is known.

    Attributes
    ----------
    noise : float
        That error, raised to any rounding or noise that the check has seen.
    """

    def __init__(self, response: Response, x: Array, z: Array, slopes: Array, noise: float) -> None:
        self._response = response
        self._x = x
        self._z = z
        self._is_given = ~np.isnan(slopes)
        self._slopes = np.nan_to_num(slopes)
        self._slopes_by_score = self._slopes * response.space._dx_dz(z)
        self._level = float(response.at(x[None])[0])
        self._input_rounding = float(np.abs(self._slopes) @ response.resolution(x)) / 2
        self.noise = noise

    def steepest_direction(self) -> Array:
        """Return the direction of the gradient, in which no variable moves by over one std."""
        return self._slopes_by_score / (np.abs(self._slopes_by_score).max() or 1.0)

    def find_mismatch(self, direction: Array) -> str | None:
        """Describe how the gradient is wrong along a direction of the scores, or return None."""
        direction = np.where(self._is_given, direction, 0.0)
        first = self._difference(_FIRST_STEP * direction)
        rounding = self._response.rounding(np.array([self._x, first.x]))
        self.noise = max(self.noise, rounding)
        if self._agrees(max(self._step_for_noise(direction), _FIRST_STEP) * direction):
            return None
        self.noise = max(self.noise, self._measure_noise(direction))
        move = self._step_for_noise(direction) * direction
        return None if self._agrees(move) else self._describe(move)

    @property
    def _allowance(self) -> float:
        """The error that noise may leave in the difference of two values."""
        return _NOISE_ALLOWANCE * (
            self.noise + self._input_rounding + _ROUND_OFF * abs(self._level)
        )

    def _difference(self, move: Array) -> _Difference:
        x = np.where(move != 0, self._response.space._z_to_x(self._z + move), self._x)
        observed = float(self._response.at(x[None])[0]) - self._level
        return _Difference(x, observed, float(self._slopes @ (x - self._x)))

    def _typical_change(self, move: Array) -> float:
        """Return the change over a move whose variables' effects neither add up nor cancel."""
        return float(np.linalg.norm(self._slopes_by_score * move))

    def _step_for_noise(self, direction: Array) -> float:
        """Return the shortest step over which noise is within the tolerance.

        It is one of a few fixed lengths, so that the modes of a system share their runs.
        """
        first = self._difference(_FIRST_STEP * direction)
        slope = self._typical_change(direction) or abs(first.observed) / _FIRST_STEP
        wanted = self._allowance / (_TOLERANCE * slope) if slope else _MAX_STEP
        wanted = min(max(wanted, _MIN_STEP), _MAX_STEP)
        return min(_MIN_STEP * 2 ** math.ceil(math.log2(wanted / _MIN_STEP)), _MAX_STEP)

    def _agrees(self, move: Array) -> bool:
        """Return whether the change over a move passes the first or the second stage."""
        x, observed, predicted = self._difference(move)
        tolerance = _TOLERANCE * max(self._typical_change(move), abs(observed)) + self._allowance
        if abs(observed - predicted) <= tolerance:
            return True
        at_end = offered_gradients(self._response, x[None])
        if at_end is None:
            return False
        end_slopes = np.where(np.isnan(at_end[0, 0]), self._slopes, at_end[0, 0])
        low, high = sorted([predicted, float(end_slopes @ (x - self._x))])
        return low - tolerance <= observed <= high + tolerance

    def _measure_noise(self, direction: Array) -> float:
        """Return twice the scatter of the values about a parabola, along the first step."""
        fractions = _NOISE_PROBE_FRACTIONS
        scores = self._z + np.outer(_FIRST_STEP * fractions, direction)
        x = np.where(scores != self._z, self._response.space._z_to_x(scores), self._x)
        values = self._response.at(x)
        residuals = values - np.polynomial.Polynomial.fit(fractions, values, 2)(fractions)
        degrees_of_freedom = len(fractions) - 3  # a parabola has three coefficients
        return 2 * math.sqrt(residuals @ residuals / degrees_of_freedom)

    def _describe(self, move: Array) -> str:
        """Name a variable whose derivative is wrong, which bisection finds in log2(n) runs."""
        whole = self._difference(move)
        error = whole.observed - whole.predicted
        suspects = np.flatnonzero(move)
        if self._response.remaining > math.log2(len(suspects)) + 2:
            while len(suspects) > 1:
                first, second = np.array_split(suspects, 2)
                half = self._difference(_only(move, first))
                error_of_first = half.observed - half.predicted
                if abs(error_of_first) >= abs(error - error_of_first):
                    suspects, error = first, error_of_first
                else:
                    suspects, error = second, error - error_of_first
            (index,) = suspects
            x, observed, predicted = self._difference(_only(move, suspects))
            dx = x[index] - self._x[index]
            if dx and abs(observed - predicted) > _NOTABLE_ERROR * abs(observed) + self._allowance:
                return (
                    f"it makes the response's derivative by '{self._response.space.names[index]}' "
                    f"{predicted / dx + 0.0:.4g}, but two runs give {observed / dx + 0.0:.4g}"
                )
        return (
            f"it predicts a change of {whole.predicted:.4g} over a short step in all variables, "
            f"but two runs give {whole.observed:.4g}"
        )


def _only(move: Array, indices: Array) -> Array:
    """Return the move of some variables alone."""
    part = np.zeros(len(move))
    part[indices] = move[indices]
    return part
