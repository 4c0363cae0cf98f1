"""What a response may offer, by a method `output_reader`, of the outputs behind its values."""

from collections.abc import Mapping
from typing import Any, Protocol

from probfe.core.typing import Array
from probfe.limit_states.expressions import Expression


class RunOutputs(Protocol):
    """The outputs that the expressions use, in some runs."""

    @property
    def table(self) -> Mapping[str, Array]:
        """For each output, a row for each run and a column for each entry."""

    @property
    def reductions(self) -> Mapping[str, str]:
        """The peak outputs, whose entries are the values behind them, each with "max" or "min"."""


class OutputReader(Protocol):
    """The outputs of runs that were made already, and the expressions that use them."""

    #: The random variables that the model takes. The outputs depend on no others.
    input_columns: list[int]

    def read(self, u: Array) -> RunOutputs | None:
        """Return the outputs at these points, or None unless all were run and agree in length."""

    def expressions(self, reductions: Mapping[str, str]) -> list[Expression]:
        """Return each mode's expression, in terms of the values behind these peak outputs."""

    def known_values(self, u: Array) -> dict[str, Any]:
        """Return the constants, and a column for each variable that the expressions use."""

    def close(self) -> None:
        """Say that no more outputs will be read."""
