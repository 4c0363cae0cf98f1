"""Hold the inputs of some runs, so that an expression can be evaluated for all of them at once."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from probfe.core.errors import DomainError
from probfe.core.typing import Array
from probfe.part.meshed_part import MeshedPart
from probfe.part.parameters import Quantity, Values


class Batch:
    """The inputs of some runs.

    Attributes
    ----------
    first : mapping
        The value of every input in the first run.
    columns : mapping
        For the inputs that may differ between the runs, the value in each.
    count : int
        The number of runs.
    """

    def __init__(self, first: Values, columns: Mapping[str, Array], count: int = 1) -> None:
        self.first = first
        self.columns = columns
        self.count = count

    def run(self, index: int) -> dict[str, Any]:
        """Return the inputs of one run."""
        own = {name: float(column[index]) for name, column in self.columns.items()}
        return {**self.first, **own}

    def select(self, rows: Array) -> "Batch":
        """Return some of the runs, by their indices."""
        columns = {name: column[rows] for name, column in self.columns.items()}
        return Batch(self.run(rows[0]), columns, len(rows))

    def as_values(self) -> dict[str, Any]:
        """Return the inputs in the form that an expression takes, with a row for each run."""
        columns = {name: column[:, None] for name, column in self.columns.items()}
        return {**self.first, **columns}

    def evaluate(self, functions: Iterable[Callable[[Values], Any]]) -> Array:
        """Evaluate some numbers that depend on the inputs, as (runs, numbers).

        A number that is not finite becomes NaN.
        """
        functions = list(functions)
        values = self.as_values()
        table = np.empty((self.count, len(functions)))
        with np.errstate(all="ignore"):
            for index, function in enumerate(functions):
                try:
                    table[:, index : index + 1] = function(values)
                except DomainError:
                    table[:, index] = np.nan
        table[np.isinf(table)] = np.nan
        return table


def is_spatial(part: MeshedPart, quantity: Quantity) -> bool:
    """Tell whether a quantity is an array, or names a random field or the mesh's data."""
    if isinstance(quantity.given, np.ndarray):
        return True
    data = part._mesh_data
    spatial = {*part.options.fields, *data["nodes"], *data["elements"]}
    return not spatial.isdisjoint(quantity.names)


def field_inputs(part: MeshedPart, quantity: Quantity) -> set[str]:
    """Return the inputs that a quantity depends on through random fields."""
    names: set[str] = set()
    for name in quantity.names:
        if field := part.options.fields.get(name):
            names.update(field.variables)
            for parameter in (field.mean, field.scatter):
                names.update(parameter.names, field_inputs(part, parameter))
    return names


def geometry_inputs(part: MeshedPart) -> set[str]:
    """Return the inputs that move nodes, or place a set or an output's point."""
    options = part.options
    names = {name for name, declared in options.inputs.items() if declared.constant}
    names.update(options.selector.input_names)
    for change in options.shape_changes:
        names.update(change.amount.names)
    return names
