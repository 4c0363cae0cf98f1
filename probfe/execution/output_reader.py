"""Show a method the model's outputs that lie behind the values of a response."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from probfe.core.typing import Array
from probfe.execution.budget import RunBudget
from probfe.execution.peak_values import peak_values
from probfe.execution.runner import Runner
from probfe.limit_states.expressions import Expression
from probfe.limit_states.systems import Criterion
from probfe.variables.transform import Space

# A batch that is larger than this is a sample and not a set of training runs. It is a heuristic.
_MAX_RECORDED_BATCH = 1000
# Runs beyond this many are mostly samples, which need not keep the values behind their peaks. One
# that is read all the same is made again. It is a heuristic that limits the memory.
_MAX_RUNS_WITH_PEAK_VALUES = 1000


class RunOutputs(NamedTuple):
    """The outputs that the expressions use, in some runs."""

    #: For each output, a row for each run and a column for each entry.
    table: dict[str, Array]
    #: The peak outputs, whose entries are the values behind them, each with "max" or "min".
    reductions: dict[str, str]


class OutputReader:
    """The outputs of runs that were made already, and the expressions that use them.

    Attributes
    ----------
    input_columns : list of int
        The random variables that the model takes. The outputs depend on no others.
    """

    def __init__(
        self,
        criterion: Criterion,
        space: Space,
        constants: Mapping[str, float],
        runner: Runner,
        budget: RunBudget,
    ) -> None:
        self.input_columns = runner.columns(space)
        self._criterion = criterion
        self._space = space
        self._constants = constants
        self._runner = runner
        self._budget = budget
        #: The physical values of each point that was run. Computed again in another batch, they
        #: could differ in the last digit, and the model would be run again.
        self._physical: dict[bytes, Array] = {}
        self._used_variables = [i for i, name in enumerate(space.names) if name in criterion.names]
        budget.wants_peak_values = True

    def record(self, u: Array, x: Array) -> None:
        """Note the points that are about to be run, and their physical values."""
        if len(u) <= _MAX_RECORDED_BATCH:
            self._physical.update(zip(map(_key, u), x, strict=True))
        if max(len(u), len(self._physical)) > _MAX_RUNS_WITH_PEAK_VALUES:
            self.close()

    def close(self) -> None:
        """Let further runs do without the values behind their peaks."""
        self._budget.wants_peak_values = False

    def read(self, u: Array) -> RunOutputs | None:
        """Return the outputs at these points, or None unless all were run and agree in length."""
        if not all(_key(point) in self._physical for point in u):
            return None
        rows = np.array([self._physical[_key(point)][self.input_columns] for point in u])
        outputs = self._runner.run(rows, self._budget, may_fail=True)
        names = [name for name in self._criterion.names if name in outputs]
        table = {name: outputs[name].reshape(len(u), -1) for name in names}
        peaks = peak_values(self._runner, rows, names, self._budget)
        table |= {name: peak.values for name, peak in peaks.items()}
        if not table or not all(np.isfinite(values).all() for values in table.values()):
            return None
        return RunOutputs(table, {name: peak.reduce for name, peak in peaks.items()})

    def expressions(self, reductions: Mapping[str, str]) -> list[Expression]:
        """Return each mode's expression, in terms of the values behind these peak outputs."""
        return [each.with_reductions(reductions) for each in self._criterion.expressions]

    def known_values(self, u: Array) -> dict[str, Any]:
        """Return the constants, and a column for each variable that the expressions use."""
        values: dict[str, Any] = dict(self._constants)
        if self._used_variables:
            scores = self._space._u_to_z(u)
            for index in self._used_variables:
                column = self._space.distributions[index].from_normal(scores[:, index])
                values[self._space.names[index]] = column[:, None]
        return values


def _key(point: Array) -> bytes:
    return (point + 0.0).tobytes()  # so that -0.0 has the key of 0.0
