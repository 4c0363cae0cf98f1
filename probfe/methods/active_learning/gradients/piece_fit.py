"""Choose the surrogate of one piece of a response, by cross-validation.

The candidates are a smooth fit, the least of the tangent planes, and the greatest of them. Each is
tried in the normal scores and in the physical values. The latest runs are left out in turn, and the
candidate that predicts them best is taken.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from probfe.core.typing import Array
from probfe.methods.active_learning.gradients.plane_envelope import PlaneEnvelope
from probfe.methods.active_learning.gradients.smooth_fit import SmoothFit

Fit = SmoothFit | PlaneEnvelope

# These are heuristics, chosen on benchmarks/gradient_problems.py.
_MIN_RUNS_TO_CHOOSE = 3
_MAX_FOLDS = 8
_GRADIENT_WEIGHT = 0.1  # of the error of a gradient, beside that of a value


class PieceData(NamedTuple):
    """The runs of a piece in one kind of standardised coordinates, with a row for each."""

    points: Array
    values: Array
    gradients: Array


def choose_fit(in_each_kind: list[PieceData]) -> tuple[int, Fit]:
    """Return the index of the best coordinates, and the best fit in them. Ties go to the first."""
    if len(in_each_kind[0].values) < _MIN_RUNS_TO_CHOOSE:
        return 0, SmoothFit(*in_each_kind[0])
    candidates: list[tuple[float, int, Fit]] = []
    for kind, data in enumerate(in_each_kind):
        smooth = SmoothFit(*data)
        error = _validation_error(partial(SmoothFit, kernel=smooth.kernel), data)
        candidates.append((error, kind, smooth))
        for side in (1, -1):
            fit_planes = partial(PlaneEnvelope, side=side)
            candidates.append((_validation_error(fit_planes, data), kind, fit_planes(*data)))
    _, kind, fit = min(candidates, key=lambda candidate: candidate[0])
    return kind, fit


def _validation_error(fit_to: Callable[..., Fit], data: PieceData) -> float:
    """Return the sum of the errors at the latest runs, each predicted from all the others."""
    count = len(data.values)
    total = 0.0
    for row in range(max(count - _MAX_FOLDS, 1), count):
        fit = fit_to(*(np.delete(array, row, axis=0) for array in data))
        point, value, gradient = (array[row] for array in data)
        error = abs(fit(point[None])[0] - value)
        error += _GRADIENT_WEIGHT * np.linalg.norm(fit.gradient(point) - gradient)
        total += error / (np.linalg.norm(gradient) or 1.0)
    return total
