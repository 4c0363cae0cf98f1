"""Raising a surrogate's stds, if its latest predictions show them to be too small."""

import numpy as np

from probfe.core.typing import Array

# These are heuristics.
_RECORDED_ERRORS = 10  # The stds are inflated by this many of the latest errors,
_MAX_ERROR_STDS = 6  # each of which counts as this many stds at the most.


class Inflation:
    """The factor on the stds, which is the root mean square of the latest errors, or else one."""

    def __init__(self) -> None:
        self.factor = 1.0
        self._errors = np.empty(0)

    def record(self, errors: Array) -> None:
        """Record by how many inflated stds some new runs differed from their predictions."""
        if len(errors) == 0:
            return
        errors = np.minimum(errors * self.factor, _MAX_ERROR_STDS)
        self._errors = np.r_[self._errors, errors][-max(_RECORDED_ERRORS, len(errors)) :]
        self.factor = max(float(np.sqrt(np.mean(self._errors**2))), 1.0)
