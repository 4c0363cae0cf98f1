"""Turn what a model returns into named arrays of real numbers."""

import decimal
import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from probfe.core.errors import ModelError
from probfe.core.typing import Array
from probfe.model.base import Model

# A flag of one of these names says whether the solver succeeded.
_SUCCESS_FLAGS = frozenset({"converged", "success", "successful", "ok", "valid", "solved"})
_WHAT_TO_RETURN = "A model returns a real number, an array of them, or a mapping of those by name."
_FLAG_ADVICE = "Return a margin that is <= 0 at failure, such as strength - stress."
_INFINITY_ADVICE = (
    "That makes a failed run, which 'count-as-failure' counts as a failed part. If the part is "
    "safe, as with an unlimited life, return a large finite number such as 1e20, which probfe "
    "treats as a run-out."
)


@dataclass
class Outputs:
    """What one call of a model returned, sorted by whether an analysis can use it."""

    numbers: dict[str, Any] = field(default_factory=dict)
    #: For each output that is no finite number, why. That is an error only where it is used.
    unusable: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def outputs_of_run(model: Model, returned: Mapping[str, Any]) -> Outputs:
    """Return one run's outputs, each as a number or a one-dimensional array.

    NaN in any output is the usual sign of a solver that failed, so it raises `ModelError`.
    """
    # Plain floats are the usual case, and are much quicker to check without NumPy.
    if all(type(value) is float and math.isfinite(value) for value in returned.values()):
        numbers = {str(name): value for name, value in returned.items()}
        return Outputs(numbers, {}, list(getattr(returned, "warnings", ())))
    outputs = as_arrays(model, returned)
    return finite_outputs(outputs, outputs.numbers)


def finite_outputs(outputs: Outputs, arrays: Mapping[str, Array]) -> Outputs:
    """Return `outputs` with the values `arrays` of one run, less those that are infinite."""
    finite = Outputs({}, dict(outputs.unusable), outputs.warnings)
    for name, array in arrays.items():
        if np.isfinite(array).all():
            finite.numbers[name] = array.item() if array.size == 1 else array.flatten()
        elif np.isnan(array).any():
            raise ModelError(f"The output '{name}' is NaN.")
        else:
            finite.unusable[name] = f"The output '{name}' is infinite. {_INFINITY_ADVICE}"
    if not finite.numbers:
        reasons = [*finite.unusable.values(), f"The model's result is empty. {_WHAT_TO_RETURN}"]
        raise ModelError(reasons[0])
    return finite


def as_arrays(model: Model, returned: Mapping[str, Any]) -> Outputs:
    """Return the outputs as arrays of their own shapes, in which a masked entry is NaN."""
    outputs = Outputs(warnings=list(getattr(returned, "warnings", ())))
    for key, value in returned.items():
        name = str(key)
        if unit := _unit_of(value):
            value = _without_unit(model, name, value, unit, outputs.warnings)
        array = _real_array(value)
        if array is not None:
            outputs.numbers[name] = array
            continue
        if not _is_flag(value):
            outputs.unusable[name] = f"The output '{name}' is {value!r:.80}. {_WHAT_TO_RETURN}"
            continue
        outputs.unusable[name] = (
            f"The output '{name}' is true or false. {_FLAG_ADVICE} {_WHAT_TO_RETURN}"
        )
        if name.lower() in _SUCCESS_FLAGS and not np.all(value):
            outputs.warnings.append(
                f"The model's flag '{name}' was false in at least one run, whose other outputs "
                "were used all the same. If they are not valid, have the model raise an error."
            )
    return outputs


def is_about_a_flag(message: str) -> bool:
    """Return whether a failed run's message says that the model returned true or false."""
    return _FLAG_ADVICE in message


def is_about_infinity(message: str) -> bool:
    """Return whether a failed run's message says that an output was infinite."""
    return _INFINITY_ADVICE in message


def _is_flag(value: Any) -> bool:
    try:
        return np.asarray(value).dtype.kind == "b"
    except (TypeError, ValueError):
        return False


def _real_array(value: Any) -> Array | None:
    """Return the value as an array of floats, or None if it is empty or not of real numbers."""
    try:
        array = np.ma.asarray(value) if _holds_masked(value) else np.asarray(value)
    except (TypeError, ValueError):
        return None
    if array.dtype.kind == "O":  # fractions, decimals, or a pandas column of mixed types
        items = array.ravel().tolist()
        is_real = all(isinstance(item, numbers.Real | decimal.Decimal) for item in items)
        if not is_real or any(isinstance(item, bool) for item in items):
            return None
    elif array.dtype.kind not in "fiu":
        return None
    if array.size == 0:
        return None
    return np.ma.filled(array.astype(float, copy=False), np.nan)


def _holds_masked(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(np.ma.isMA(item) for item in value)
    return np.ma.isMA(value)


def _unit_of(value: Any) -> Any:
    """Return the unit of a quantity of pint, unyt or astropy; for anything else, None."""
    if isinstance(value, float | int | str | dict) or hasattr(value, "iloc"):
        return None
    unit = getattr(value, "units", None)
    if unit is None:
        unit = getattr(value, "unit", None)
    if unit is None or callable(unit):
        return None
    return str(unit) or "dimensionless"


def _without_unit(model: Model, name: str, quantity: Any, unit: str, warnings: list[str]) -> Any:
    """Return a quantity's number, in the output's declared unit if that is possible."""
    declared = model.outputs[name].unit if name in model.outputs else ""
    try:
        quantity = quantity.to(declared)  # without a unit, only a pure ratio such as mm/m converts
    except Exception:  # each library has its own errors
        if unit not in (declared, "dimensionless"):
            warnings.append(
                f"{name}: the model returns it with the unit {unit}. probfe converts no units, and "
                "used the bare number. Convert it to the unit of the study's other values, and "
                'return that number, as in quantity.to("MPa").magnitude.'
            )
    for attribute in ("magnitude", "value"):
        if hasattr(quantity, attribute):
            return getattr(quantity, attribute)
    return quantity
