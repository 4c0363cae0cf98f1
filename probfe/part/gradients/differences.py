"""Differentiate cheap functions, which need no solve, by differences that check themselves."""

from collections.abc import Callable
from typing import Any

import numpy as np

from probfe.core.errors import ProbfeError
from probfe.core.typing import Array

# These constants are heuristics.
# The first step, as a share of the input or of 1, whichever is larger. Nothing tells the scale of
# an input that is near zero, so the step starts large, and shrinks until the function is straight.
_FIRST_STEP = 1e-4
_SHRINKAGE = 16
_MAX_ATTEMPTS = 8
# The slopes on the two sides may differ by this share. The error is then about its square.
_MAX_BEND = 3e-3
# A change of less than this share of the function's value is rounding.
_ROUNDING = 1e-11
# Where the slope is zero, two successive estimates must agree to this share of the earlier bend.
_STATIONARY_AGREEMENT = 0.01

#: The errors with which a function may refuse a step, such as one that makes a modulus negative.
STEP_ERRORS = (ProbfeError, ArithmeticError, ValueError)


class NotDifferentiableError(ProbfeError):
    """A small change of an input changes more than numbers, such as which nodes are held."""


def first_step(value: float) -> float:
    """Return the step to try first for an input with this value."""
    return _FIRST_STEP * max(abs(value), 1.0)


def slope(
    change: Callable[[float], Any], step: float, sizes: Any, attempts: int = _MAX_ATTEMPTS
) -> Array:
    """Return the slopes of some functions at zero, with NaN for each that has a kink or a jump.

    `change(step)` returns how much each function changes, and `sizes` are their magnitudes. The
    step backward is half of that forward, so that an odd function cannot seem straight. The error
    is of the second order in the step.
    """
    slopes = np.full(np.shape(sizes), np.nan)
    earlier = None
    for attempt in range(attempts):
        length = step / _SHRINKAGE**attempt
        try:
            forward = np.asarray(change(length)) / length
            backward = np.asarray(change(-length / 2)) / (-length / 2)
        except STEP_ERRORS:
            continue
        estimate = (forward + 2 * backward) / 3
        bend = np.abs(forward - backward)
        is_found = bend < _MAX_BEND * np.abs(estimate)
        if earlier is None:
            is_found |= bend * length <= _ROUNDING * np.abs(sizes)
        else:  # the bend of a smooth function shrinks with the step, and that of a kink does not
            agrees = np.abs(estimate - earlier[0]) <= _STATIONARY_AGREEMENT * earlier[1]
            is_found |= agrees & (bend <= 2 * earlier[1] / _SHRINKAGE)
        slopes = np.where(np.isnan(slopes) & is_found, estimate, slopes)
        if not np.isnan(slopes).any():
            break
        earlier = estimate, bend
    return slopes
