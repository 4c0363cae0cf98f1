"""The response of one analysis, with the records of the model's gradients and of the outcomes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from probfe.analysis.outcomes import Outcomes
from probfe.core.errors import ModelError
from probfe.core.typing import Array
from probfe.execution.response import ExpressionResponse
from probfe.methods.local.model_gradients import GradientRecord


class AnalysisResponse(ExpressionResponse):
    """An `ExpressionResponse` whose modes, and the points of whose curve, share one record."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.gradient_record = GradientRecord(self._input_columns)
        #: The records that are shown every run. A reliability analysis sets them.
        self.outcomes: list[Outcomes] = []

    def _mode_values(
        self, x: Array, sampling: bool = False, if_failed: float | None = None
    ) -> Array:
        try:
            values = super()._mode_values(x, sampling, if_failed)
        except ModelError as error:  # a search may catch it, and go on
            failed = self._rows_at(x, error.point or {})
            self._observe(np.full((len(failed), self._column_count), np.nan), failed)
            raise
        self._observe(values, x)
        return values

    def _observe(self, values: Array, x: Array) -> None:
        for record in self.outcomes:
            record.observe(self._criterion, values, x)

    def _rows_at(self, x: Array, inputs: Mapping[str, float]) -> Array:
        """Return the rows of `x` that give the model these inputs."""
        columns = [i for i, name in enumerate(self.space.names) if name in inputs]
        if not columns:
            return x if len(x) == 1 else x[:0]
        wanted = [inputs[self.space.names[i]] for i in columns]
        return x[(x[:, columns] == wanted).all(axis=1)]
