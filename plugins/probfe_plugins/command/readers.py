"""Outputs from a run's files. A reader raises ValueError if the file lacks what it wants."""

import contextlib
import io
import json
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from probfe import InputError
from probfe.toolkit import load_function, refuse_unknown, whole
from probfe_plugins.command import fields, text_outputs
from probfe_plugins.command.fields import Array
from probfe_plugins.command.jobs import LOG, inside, pattern, read_text

_KEYS = {
    "regex": ("file", "after", "until"),
    "column": ("file", "after", "until"),
    "json": ("file",),
    "field": ("file", "component", "set", "order"),
    "function": (),
}


@dataclass(frozen=True)
class Reader:
    kind: str
    keys: Mapping[str, Any]

    @property
    def file(self) -> str | None:
        return None if self.kind == "function" else self.keys.get("file", LOG)

    def __call__(self, folder: Path) -> Any:
        if self.file is None:
            returned = self.keys["function"](folder)
            reduction = self.keys.get("reduce")
            return fields.reduced(np.ravel(returned), reduction) if reduction else returned
        values = np.asarray(_READERS[self.kind](folder / self.file, self.keys), dtype=float).ravel()
        if not len(values):
            raise ValueError("it is empty")
        # A column or a list is a curve as it stands.
        default = "none" if self.kind in ("column", "json") else None
        value = fields.reduced(values, self.keys.get("reduce", default))
        return float(value.item()) if np.size(value) == 1 else value


def reader(given: Any) -> Reader:
    """Check one output's description."""
    keys = {"function": given} if callable(given) else given
    if not isinstance(keys, Mapping):
        raise InputError(
            'Describe it as a table, such as { file = "job.out", regex = "TIP (\\\\S+)" }.'
        )
    refuse_unknown(
        "key",
        keys,
        [*_KEYS, "file", "after", "until", "component", "set", "order", "reduce", "unit"],
    )
    kinds = [kind for kind in _KEYS if kind in keys]
    if len(kinds) != 1:
        raise InputError(f"Give exactly one of: {', '.join(_KEYS)}.")
    kind, keys = kinds[0], dict(keys)
    refuse_unknown(f"key beside {kind}:", keys, [kind, *_KEYS[kind], "reduce", "unit"])
    fields.check_reduction(keys.get("reduce"))
    if "file" in keys:
        inside(keys["file"])
    for key in keys.keys() & {"after", "until"}:
        pattern(keys[key])
    if kind == "regex" and pattern(keys["regex"]).groups != 1:
        raise InputError("The regex needs exactly one group in brackets, around the number.")
    if kind == "column" and not isinstance(keys["column"], str):
        keys["column"] = whole("column, which counts from 1,", keys["column"])
    if kind == "function" and not callable(keys["function"]):
        keys["function"] = load_function(str(keys["function"]))
    return Reader(kind, keys)


def _by_json(path: Path, keys: Mapping[str, Any]) -> Any:
    value = json.loads(read_text(path))
    steps = keys["json"]
    if isinstance(steps, str):
        steps = re.findall(r"[^.\[\]]+", steps.removeprefix("$"))
    for step in steps:
        try:
            value = value[int(step) if isinstance(value, list) else step]
        except (KeyError, IndexError, TypeError, ValueError):
            present = f"; there are {', '.join(value)}" if isinstance(value, dict) else ""
            raise ValueError(f"it has no {step!r} on the path {keys['json']!r}{present}") from None
    if np.asarray(value).dtype.kind not in "fiu":
        raise ValueError(f"{keys['json']!r} is {value!r:.60}, which is no number")
    return value


def _by_field(path: Path, keys: Mapping[str, Any]) -> Array:
    import meshio

    try:
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            mesh = meshio.read(path)
    except (Exception, SystemExit) as error:  # meshio exits on a file that it cannot read
        raise ValueError(f"meshio cannot read it ({type(error).__name__}: {error})") from None
    name, group = keys["field"], keys.get("set")
    refuse_unknown("field", [name], [*mesh.point_data, *mesh.cell_data])
    on_nodes = name in mesh.point_data
    parts = [mesh.point_data[name]] if on_nodes else mesh.cell_data[name]
    if group is not None:
        refuse_unknown("set", [group], mesh.point_sets if on_nodes else mesh.cell_sets)
        members = [mesh.point_sets[group]] if on_nodes else mesh.cell_sets[group]
        parts = [each[rows] for each, rows in zip(parts, members, strict=True) if rows is not None]
    values = np.concatenate(parts)
    values = values.reshape(len(values), -1)
    if values.shape[1] == 9:
        values, labels = values[:, [0, 4, 8, 1, 5, 2]], fields.TENSOR
    elif values.shape[1] == 6:
        labels = _tensor_order(path, keys.get("order"))
    else:
        count = values.shape[1]
        labels = fields.VECTOR[:count] if count <= 3 else tuple(map(str, range(1, count + 1)))
    return fields.component_of(values, labels, keys.get("component"))


def _tensor_order(path: Path, order: Any) -> Any:
    if order is None and path.suffix in (".vtu", ".vtk"):
        return fields.TENSOR  # VTK's own order
    if not isinstance(order, list | tuple) or sorted(map(str, order)) != sorted(fields.TENSOR):
        raise InputError(
            f"Give the order of the six components, such as order = {list(fields.TENSOR)}."
        )
    return tuple(order)


_READERS: dict[str, Callable[[Path, Mapping[str, Any]], Any]] = {
    "regex": text_outputs.by_regex,
    "column": text_outputs.by_column,
    "json": _by_json,
    "field": _by_field,
}
