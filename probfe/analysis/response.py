"""The response of one analysis, with the record that its method keeps of the model's gradients."""

from typing import Any

from probfe.execution.response import ExpressionResponse
from probfe.methods.local.model_gradients import GradientRecord


class AnalysisResponse(ExpressionResponse):
    """An `ExpressionResponse` whose modes, and the points of whose curve, share one record."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.gradient_record = GradientRecord(self._input_columns)
