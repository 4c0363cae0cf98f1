"""Carry the changes of outputs back to the inputs, directly and through the random fields.

A field has many modes, so it is differentiated backward. One change of the field everywhere gives
the derivative by its value at each place, and one product with the modes gives all of theirs.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from probfe.core.typing import Array
from probfe.part.gradients.differences import STEP_ERRORS, first_step, slope
from probfe.part.gradients.problem_changes import Change
from probfe.part.meshed_part import MeshedPart
from probfe.part.parameters import Values
from probfe.part.random_fields import RandomField

# These constants are heuristics.
_FIELD_STEP = 1e-6  # as a share of a field's value plus its scatter
_STANDARD_STEP = 1e-4  # in standard deviations
# A field acts locally if an uneven change of it has the predicted effect to within this share.
_MAX_MISFIT = 1e-4


class RunValues(Mapping[str, Any]):
    """The inputs of a run, and the data and the fields at the "nodes" or at the "elements".

    Each field is evaluated once. `used` collects the names that have been asked for.
    """

    def __init__(self, part: MeshedPart, location: str, inputs: Values) -> None:
        self.part = part
        self.location = location
        self.inputs = inputs
        self.used: set[str] = set()
        self._values = part.values_at(location, inputs)
        self._known: dict[str, Any] = {}

    def __getitem__(self, name: str) -> Any:
        if name not in self._known:
            self._known[name] = self._values[name]
            self.used.add(name)
        return self._known[name]

    def __contains__(self, name: object) -> bool:
        return name in self._values

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def replaced(self, name: str, value: Any) -> "RunValues":
        """Return the values with one changed, and all the fields but that one as they were."""
        other = RunValues(self.part, self.location, self.inputs)
        other._known = {**self._known, name: value}
        return other


def input_slopes(
    change: Callable[[Values], Change], values: RunValues, names: Sequence[str], sizes: Array
) -> Array:
    """Return the derivatives (inputs, outputs) of `change`, with NaN where there is none.

    The function must have been called with `values` already, so that their `used` is complete.
    """
    inputs = values.inputs
    slopes = np.zeros((len(names), len(sizes)))
    #: The inputs that act through a field that cannot be differentiated backward.
    forward: set[str] = set()
    for name, field in values.part.options.fields.items():
        own = {*field.variables, *field.mean.names, *field.scatter.names}.intersection(names)
        if name not in values.used or not own:
            continue
        by_input = _field_slopes(change, values, field, own, sizes)
        if by_input is None:
            forward |= own
        else:
            for i, input_name in enumerate(names):
                slopes[i] += by_input.get(input_name, 0.0)

    for i, name in enumerate(names):

        def directly(step: float, name: str = name) -> Array:
            return change(values.replaced(name, inputs[name] + step)).total

        def in_all(step: float, name: str = name) -> Array:
            changed = {**inputs, name: inputs[name] + step}
            return change(values.part.values_at(values.location, changed)).total

        if name in forward:
            slopes[i] = slope(in_all, first_step(inputs[name]), sizes)
        elif name in values.used:
            slopes[i] += slope(directly, first_step(inputs[name]), sizes)
    return slopes


def _field_slopes(
    change: Callable[[Values], Change],
    values: RunValues,
    field: RandomField,
    names: set[str],
    sizes: Array,
) -> dict[str, Array] | None:
    """Return the derivatives through a field by some of its inputs, unless it is not local."""
    inputs = values.inputs
    with_data = values.part.values_at(values.location, inputs)
    standard = field.standard(inputs, values.location)
    present = values[field.name]
    above = field.from_standard(standard + _STANDARD_STEP, with_data)
    below = field.from_standard(standard - _STANDARD_STEP, with_data)
    by_standard = (above - below) / (2 * _STANDARD_STEP)
    by_field = _local_slopes(change, values, field.name, np.abs(present) + np.abs(by_standard))
    if by_field is None:
        return None

    by_modes = (by_field * by_standard) @ field.modes[values.location]
    slopes = dict(zip(field.variables, by_modes.T, strict=True))
    for name in names.intersection([*field.mean.names, *field.scatter.names]):

        def field_change(step: float, name: str = name) -> Array:
            changed = values.replaced(name, inputs[name] + step)
            return by_field @ (field.from_standard(standard, changed) - present)

        slopes[name] = slopes.get(name, 0.0) + slope(field_change, first_step(inputs[name]), sizes)
    return slopes


def _local_slopes(
    change: Callable[[Values], Change], values: RunValues, name: str, magnitudes: Array
) -> Array | None:
    """Return the derivatives (outputs, places) by a field's value at each place.

    That needs each place's share of the change to depend, without a kink, on the field there and
    nowhere else. A second change, by random factors, tests it. If that fails, return None.
    """
    present = values[name]
    steps = _FIELD_STEP * np.where(magnitudes > 0, magnitudes, magnitudes.max() or 1.0)
    factors = np.random.default_rng(0).uniform(-1.0, -0.5, len(present))
    try:
        even = change(values.replaced(name, present + steps))
        uneven = change(values.replaced(name, present + factors * steps))
    except STEP_ERRORS:
        return None
    if even.by_place is None or uneven.by_place is None or even.rest.any() or uneven.rest.any():
        return None
    misfits = np.abs(uneven.by_place - factors * even.by_place).sum(axis=1)
    if (misfits > _MAX_MISFIT * np.abs(even.by_place).sum(axis=1)).any():
        return None
    return even.by_place / steps
