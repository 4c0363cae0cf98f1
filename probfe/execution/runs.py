"""Calls of a model, and the check that what came back is a result."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from probfe.checks import Array
from probfe.errors import DomainError, InputError, ModelError
from probfe.model import Model, named


@dataclass(frozen=True, kw_only=True, eq=False, slots=True)
class Run:
    """One run of a model, finished or failed."""

    inputs: Mapping[str, float]
    #: A number, or a curve as a one-dimensional array, for each output. Empty if the run failed.
    outputs: Mapping[str, Any] = field(default_factory=dict)
    seconds: float = 0.0
    #: As in `Evaluation`: above 0 if a reduced model gave the outputs, and a spot check's finding.
    tolerance: float = 0.0
    spot_check_error: float | None = None
    #: Why it failed, the path of its log, and how often it was tried.
    error: str | None = None
    log: str | None = None
    attempts: int = 1
    #: In a store, the model's name and fingerprint.
    model: str = ""
    _cause: BaseException | None = field(default=None, repr=False)


def failure(run: Run) -> ModelError:
    """A failed run as an error to raise."""
    kind = DomainError if isinstance(run._cause, DomainError) else ModelError
    tried = f" (tried {run.attempts} times)" if run.attempts > 1 else ""
    error = kind(f"{run.error}{tried}", run.inputs, run.log)
    error.__cause__ = run._cause.__cause__ if isinstance(run._cause, ModelError) else run._cause
    return error


def run_once(model: Model, point: Mapping[str, float], retries: int = 0, exact: bool = True) -> Run:
    """Run at one point. Whatever goes wrong is recorded, not raised."""
    start, attempts = time.perf_counter(), 0
    while True:
        attempts += 1
        try:
            if model.vectorized:
                table = _columns(model, {name: np.array([each]) for name, each in point.items()}, 1)
                returned: Mapping[str, Any] = {name: rows[0] for name, rows in table.items()}
            else:
                returned = named((model.evaluate_exactly if exact else model.evaluate)(dict(point)))
            outputs = {str(name): _output(name, each) for name, each in returned.items()}
            return Run(
                inputs=point,
                outputs=outputs,
                seconds=time.perf_counter() - start,
                tolerance=getattr(returned, "tolerance", 0.0),
                spot_check_error=getattr(returned, "spot_check_error", None),
            )
        except (Exception, SystemExit) as error:
            if attempts > retries or isinstance(error, InputError):  # bad input stays bad
                return Run(
                    inputs=point,
                    seconds=time.perf_counter() - start,
                    error=_message(error),
                    log=error.log if isinstance(error, ModelError) else None,
                    attempts=attempts,
                    _cause=error,
                )


def _message(error: BaseException) -> str:
    if isinstance(error, ModelError | InputError):
        return str(error.args[0])
    return f"The model raised {type(error).__name__}: {error}"


def run_at_once(model: Model, columns: Mapping[str, Array], count: int) -> dict[str, Array]:
    """The outputs of a vectorized model, with one row for each run: all NaN for a failed one."""
    try:
        table = _columns(model, columns, count)
    except Exception as error:
        if count == 1:
            return {}
        # Halve the batch, to find the points at fault.
        halves = np.array_split(np.arange(count), 2)
        parts = [run_at_once(model, {k: v[h] for k, v in columns.items()}, len(h)) for h in halves]
        table = {}
        for half, part in zip(halves, parts, strict=True):
            for name, rows in part.items():
                table.setdefault(name, np.full((count, *rows.shape[1:]), np.nan))[half] = rows
        if not failed_rows(table, count).any():
            raise ModelError(
                f"The model failed on {count} points at once, but not on each alone ({error}). "
                "If it cannot take arrays, do not mark it as vectorized."
            ) from error
    failed = failed_rows(table, count)
    if failed.any():
        table = {name: np.where(failed, np.nan, rows.T).T for name, rows in table.items()}
    return table


def failed_rows(table: Mapping[str, Array], count: int) -> Array:
    failed = np.full(count, not table)
    for rows in table.values():
        failed |= ~np.isfinite(rows).reshape(count, -1).all(axis=1)
    return failed


def _columns(model: Model, columns: Mapping[str, Array], count: int) -> dict[str, Array]:
    table = {}
    for name, returned in named(model.evaluate(columns)).items():
        rows = _numbers(name, returned)
        if rows.ndim == 0 and count > 1 and not isinstance(returned, np.generic):
            rows = np.full(count, rows)  # a plain constant; a NumPy scalar is a stray reduction
        table[name] = rows.reshape(len(rows), -1) if rows.ndim > 2 else np.atleast_1d(rows)
        if len(table[name]) != count:
            raise ModelError(
                f"The output '{name}' has the shape {rows.shape}, not one row for each of "
                f"{count} runs."
            )
    return table


def _output(name: str, value: Any) -> float | Array:
    if isinstance(value, float) and math.isfinite(value):
        return float(value)
    numbers = _numbers(name, value)
    if not np.isfinite(numbers).all():
        raise ModelError(
            f"The output '{name}' is {'NaN' if np.isnan(numbers).any() else 'infinite'}."
        )
    return numbers.item() if numbers.size == 1 else numbers.flatten()


def _numbers(name: str, value: Any) -> Array:
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "fiu" or not array.size:
        mend = "Return a margin that is <= 0 at failure. " if array.dtype.kind == "b" else ""
        raise ModelError(
            f"The output '{name}' is {value!r:.80}. {mend}"
            "A model returns a real number, an array of them, or a mapping of those by name."
        )
    return np.ma.filled(value, np.nan) if np.ma.isMA(value) else array.astype(float, copy=False)
