"""Present an output that is a curve to a method, as a whole and one point at a time."""

import copy
from collections.abc import Mapping

import numpy as np

from probfe.core.errors import ModelError
from probfe.core.typing import Array
from probfe.execution.response import ExpressionResponse

# The searches for different points of a curve often reach inputs that differ only by round-off.
# Inputs that agree to this many standard deviations share one run. It is a heuristic.
_SAME_INPUT_TOLERANCE = 1e-8
# A batch that is larger than this is a sample and not a search, so it is not worth matching.
_MAX_MATCHED_BATCH = 1000


class CurveResponse(ExpressionResponse):
    """A response with a column for each point of a curve. It implements `probfe.methods.Curve`.

    It shares the runs and the budget of `response`. `curves` has a row for each of the runs that
    showed the expression to be a curve.
    """

    def __init__(self, response: ExpressionResponse, curves: Array) -> None:
        vars(self).update(vars(response))
        self.points = curves.shape[1]
        self.spent = len(curves)
        self.extremes = np.array([np.fmin.reduce(curves), np.fmax.reduce(curves)])
        self._column_count = self.points
        self._tracks_extremes = True
        #: The one point of the curve that this response stands for, or None for all of them.
        self._point_index: int | None = None
        #: The size of a cell of the grid on which inputs are matched, and each cell's first input.
        self._cell_sizes = _SAME_INPUT_TOLERANCE * self.space._robust_stds
        self._first_in_cell: dict[bytes, Array] = {}

    def point(self, index: int) -> "CurveResponse":
        """Return one point of the curve as a response, which shares this one's records."""
        single = copy.copy(self)
        single._point_index = index
        single._column_count = 1
        return single

    def output_reader(self) -> None:
        """Offer no outputs: the expression gives the whole curve, and not one point of it."""

    def _trial_values(self, x: Array, table: Mapping[str, Array]) -> Array:
        untracked = copy.copy(self)
        untracked._tracks_extremes = False
        return untracked._values_from_outputs(x, table)

    def _model_inputs(self, x: Array) -> Array:
        if self._point_index is not None and len(x) <= _MAX_MATCHED_BATCH:
            x = self._match_earlier_inputs(x)
        return super()._model_inputs(x)

    def _match_earlier_inputs(self, x: Array) -> Array:
        """Replace each row by an earlier one that differs only by round-off, if there is one."""
        cells = np.rint((x - self.space.centre) / self._cell_sizes)
        cells += 0.0  # so that -0.0 has the key of 0.0
        matched = [
            self._first_in_cell.setdefault(cell.tobytes(), row.copy())
            for cell, row in zip(cells, x, strict=True)
        ]
        return np.array(matched)

    def _values_from_outputs(self, x: Array, table: Mapping[str, Array]) -> Array:
        (curves,) = self._evaluate_expressions(x, table)
        if curves.shape[1] != self.points:
            raise ModelError(
                f"{self._criterion.text} has {self.points} points in one run and "
                f"{curves.shape[1]} in another. Have the model give it at fixed points."
            )
        if self._tracks_extremes:  # in place, since the responses of the points share the array
            self.extremes[0] = np.fmin(self.extremes[0], np.fmin.reduce(curves))
            self.extremes[1] = np.fmax(self.extremes[1], np.fmax.reduce(curves))
        return np.array(curves if self._point_index is None else curves[:, [self._point_index]])
