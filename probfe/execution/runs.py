"""One call of a model, and the check that what came back is a result."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from probfe.checks import Array
from probfe.errors import InputError, ModelError
from probfe.model import Model, named

#: A number, or a curve as a one-dimensional array, for each output.
Outputs = dict[str, Any]


def run_once(model: Model, point: Mapping[str, float]) -> Outputs:
    """The outputs at one point. Whatever goes wrong is a `ModelError` that names the point."""
    try:
        if model.vectorized:
            table = _columns(model, {name: np.array([each]) for name, each in point.items()}, 1)
            return {name: _output(name, rows[0]) for name, rows in table.items()}
        return {name: _output(name, each) for name, each in named(model.evaluate(point)).items()}
    except ModelError as error:
        error.point = dict(point)
        raise
    except (Exception, SystemExit) as error:
        what = error if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        raise ModelError(f"The model raised {what}", point) from error


def run_at_once(model: Model, columns: Mapping[str, Array], count: int) -> dict[str, Array]:
    """The outputs of a vectorized model, with one row for each run."""
    try:
        table = _columns(model, columns, count)
        sound = np.ones(count, dtype=bool)
        for rows in table.values():
            sound &= np.isfinite(rows).reshape(count, -1).all(axis=1)
        if sound.all():
            return table
        suspects, cause = np.flatnonzero(~sound)[:1], None
    except Exception as error:
        if count > 1:  # halve the batch, to name the point
            for half in np.array_split(np.arange(count), 2):
                run_at_once(model, {name: each[half] for name, each in columns.items()}, len(half))
        suspects, cause = np.arange(1), error
    point = {name: float(each[suspects[0]]) for name, each in columns.items()}
    run_once(model, point)
    raise ModelError(
        f"The model failed on {count} points at once, but not on each alone ({cause or 'NaN'}). "
        "If it cannot take arrays, do not mark it as vectorized."
    ) from cause


def _columns(model: Model, columns: Mapping[str, Array], count: int) -> dict[str, Array]:
    table = {}
    for name, returned in named(model.evaluate(columns)).items():
        rows = _numbers(name, returned)
        if rows.ndim == 0 and count > 1 and not isinstance(returned, np.generic):
            rows = np.full(count, rows)  # a plain constant; a NumPy scalar is a stray reduction
        table[name] = np.atleast_1d(rows)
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
