"""The coordinates of a surrogate: normal scores, and physical values in units of their scatter."""

import numpy as np

from probfe.core.typing import Array
from probfe.methods.active_learning.gaussian_process import Points
from probfe.variables.distributions import Normal
from probfe.variables.transform import Space

# Some distributions are slow to invert, and a prediction needs few digits. So physical values are
# interpolated in a table at these normal scores.
_TABLE_SCORES = np.linspace(-16, 16, 6401)
_TABLE_STEP = _TABLE_SCORES[1] - _TABLE_SCORES[0]
_LAST_POSITION = len(_TABLE_SCORES) - 1.001  # just inside the table's last interval
_MAX_STANDARDISED = 1e4  # This keeps a very heavy tail from swamping the kernel.


class Coordinates:
    """The map from points u in standard normal space to the coordinates of a kernel."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self._medians = space.to_physical(np.zeros(len(space)))
        below, above = space._z_to_x(np.outer([-1, 1], np.ones(len(space))))
        #: The physical size of one unit of each standardised value.
        self.scales = (above - below) / 2
        # A normal variable needs no table, since its standardised value is its score.
        self._tables = {
            index: self._standardise(distribution.from_normal(_TABLE_SCORES), index)
            for index, distribution in enumerate(space.distributions)
            if not isinstance(distribution, Normal)
        }

    @property
    def differ(self) -> bool:
        """Whether any variable's standardised value is not its normal score."""
        return bool(self._tables)

    def exact(self, u: Array) -> Points:
        """Convert u, with exact physical values."""
        return Points(self._space._u_to_z(u), self._standardise(self._space.to_physical(u)))

    def interpolated(self, u: Array) -> Points:
        """Convert u, with physical values from the tables."""
        scores = u @ self._space._cholesky_factor.T if self._space.correlated else u
        physical = scores.copy() if self._tables else scores
        for index, table in self._tables.items():
            position = (scores[:, index] - _TABLE_SCORES[0]) / _TABLE_STEP
            position = np.clip(position, 0, _LAST_POSITION)
            row = position.astype(int)
            physical[:, index] = table[row] + (position - row) * (table[row + 1] - table[row])
        return Points(scores, physical)

    def _standardise(self, x: Array, variables: int | slice = slice(None)) -> Array:
        """Return physical values from their medians, in units of their scatter."""
        standardised = (x - self._medians[variables]) / self.scales[variables]
        return np.clip(standardised, -_MAX_STANDARDISED, _MAX_STANDARDISED)
