"""Running batches of points on a model, so that no point is run twice."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from probfe.checks import Array
from probfe.errors import ConvergenceError, ModelError
from probfe.execution.progress import Progress
from probfe.execution.runs import Outputs, run_at_once, run_once
from probfe.model import Model

# Past this size a batch of a vectorized model is cheaper to repeat than to remember.
_LARGEST_REMEMBERED = 1000


@dataclass
class Account:
    """One analysis's use of the model."""

    limit: float = math.inf
    progress: Progress = field(default_factory=Progress)
    #: Called with the names of a run's outputs, to refuse a wrong name at the first run.
    check_outputs: Callable[[Iterable[str]], None] = lambda names: None
    calls: int = 0
    evaluations: int = 0
    seen: set[bytes] = field(default_factory=set)

    def charge(self, points: int) -> None:
        if self.evaluations + points > self.limit:
            raise ConvergenceError(
                f"max_calls = {self.limit} is spent: {self.evaluations} runs are used, and the "
                f"next step needs {points} more. Raise max_calls."
            )


class Runner:
    """Runs a model on rows of values of its random inputs, and remembers every run."""

    def __init__(self, model: Model, names: Sequence[str], constants: Mapping[str, float]) -> None:
        self.model, self.names, self.constants = model, tuple(names), dict(constants)
        self._runs: dict[bytes, Outputs | ModelError] = {}

    def point(self, row: Array) -> dict[str, float]:
        return {**dict(zip(self.names, row.tolist(), strict=True)), **self.constants}

    def run(self, rows: Array, account: Account) -> dict[str, Array]:
        """Each output as an array with one row for each point."""
        if self.model.vectorized and len(rows) > _LARGEST_REMEMBERED:
            account.charge(len(rows))
            table = self._at_once(rows, account)
            account.evaluations += len(rows)
            return table

        rows = np.ascontiguousarray(rows) + 0.0  # so that -0.0 has the key of 0.0
        keys = [row.tobytes() for row in rows]
        places = dict(zip(keys, range(len(keys)), strict=True))
        account.charge(len(places.keys() - account.seen))
        if self.model.vectorized:
            self._fill_at_once(
                {k: rows[i] for k, i in places.items() if k not in self._runs}, account
            )
        runs = {key: self._recall(key, rows[place], account) for key, place in places.items()}
        return _stacked([runs[key] for key in keys])

    def _recall(self, key: bytes, row: Array, account: Account) -> Outputs:
        if key not in self._runs:
            account.calls += 1
            try:
                self._runs[key] = run_once(self.model, self.point(row))
            except ModelError as error:
                self._runs[key] = error
        if key not in account.seen:
            account.seen.add(key)
            account.evaluations += 1
            account.progress.advance(1)
        run = self._runs[key]
        if isinstance(run, ModelError):
            raise run
        account.check_outputs(run)
        return run

    def _fill_at_once(self, missing: Mapping[bytes, Array], account: Account) -> None:
        if len(missing) > 1:
            table = self._at_once(np.array(list(missing.values())), account, shown=False)
            for i, key in enumerate(missing):
                self._runs[key] = {name: rows[i].copy() for name, rows in table.items()}

    def _at_once(self, rows: Array, account: Account, shown: bool = True) -> dict[str, Array]:
        columns = {name: np.array(rows[:, i]) for i, name in enumerate(self.names)}
        columns |= {name: np.full(len(rows), value) for name, value in self.constants.items()}
        table = run_at_once(self.model, columns, len(rows))
        account.calls += len(rows)
        account.progress.advance(len(rows) * shown)
        account.check_outputs(table)
        return table


def _stacked(runs: Sequence[Outputs]) -> dict[str, Array]:
    table = {}
    for name in runs[0]:
        try:
            table[name] = np.array([run[name] for run in runs])
        except (KeyError, ValueError):
            continue  # it comes and goes, or changes length: an error only if it is used
    return table
