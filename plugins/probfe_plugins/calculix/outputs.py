"""The outputs of a user's deck: what to ask ccx for, and how to take it from the .frd."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from probfe import InputError
from probfe.toolkit import FrdBlock, refuse_unknown, unknown, whole
from probfe_plugins.calculix.deck import Card, set_name
from probfe_plugins.command import fields
from probfe_plugins.command.fields import TENSOR, VECTOR

#: The deck's key -> the name in the .frd, the card that asks for it, and its components.
FIELDS: dict[str, tuple[str, str, tuple[str, ...]]] = {
    "U": ("DISP", "NODE FILE", VECTOR),
    "V": ("VELO", "NODE FILE", VECTOR),
    "RF": ("FORC", "NODE FILE", VECTOR),
    "NT": ("NDTEMP", "NODE FILE", ("t",)),
    "RFL": ("RFL", "NODE FILE", ("rfl",)),
    "S": ("STRESS", "EL FILE", TENSOR),
    "E": ("TOSTRAIN", "EL FILE", TENSOR),
    "ME": ("MESTRAIN", "EL FILE", TENSOR),
    "PEEQ": ("PE", "EL FILE", ("pe",)),
    "ENER": ("ENER", "EL FILE", ("ener",)),
    "HFL": ("FLUX", "EL FILE", VECTOR),
}
_KEYS = {name: key for key, (name, _, _) in FIELDS.items()}
_OF_THE_BLOCK = ("time", "frequency")


@dataclass(frozen=True)
class Request:
    #: The deck's key for the field, or for one that we cannot ask for, its name in the .frd.
    field: str
    component: Any
    nodes: tuple[int, ...] | None
    step: int
    increment: int | None
    reduce: str | None
    #: Results at the step's start that are none of its own: a buckling step writes its preload.
    skipped: int = 0

    def __call__(self, blocks: Sequence[FrdBlock]) -> Any:
        name, _, labels = FIELDS.get(self.field, (self.field, "", ()))
        in_step = [block for block in blocks if block.step == self.step]
        found = [block for block in in_step if block.name == name][self.skipped :]
        if len(found) < (self.increment or 1):
            present = ", ".join(dict.fromkeys(_KEYS.get(b.name, b.name) for b in in_step)) or "none"
            raise ValueError(
                f"step {self.step} has {len(found)} results of {self.field}; "
                f"its fields are: {present}"
            )
        block = found[(self.increment or 0) - 1]
        if self.component in _OF_THE_BLOCK:
            return block.time
        nodes, values = block.table()
        if self.nodes is not None:
            rows = dict(zip(nodes.tolist(), range(len(nodes)), strict=True))
            missing = [node for node in self.nodes if node not in rows]
            if missing:
                raise ValueError(
                    f"{len(missing)} nodes of the set have no {self.field}, the first being "
                    f"{missing[0]}. For beams, shells and plane elements, ask for it with "
                    "OUTPUT=2D"
                )
            values = values[[rows[node] for node in self.nodes]]
        if not labels:
            own = tuple(each.lower() for each in block.components)
            labels = TENSOR if tuple(each[-2:] for each in own) == (*TENSOR[:5], "zx") else own
        picked = fields.component_of(values, labels, self.component, strain="STRAIN" in name)
        value = fields.reduced(picked, self.reduce)
        return float(value.item()) if np.size(value) == 1 else value


def request(keys: Any, sets: Mapping[str, list[int]], steps: Sequence[Sequence[Card]]) -> Request:
    """Check one output's description against the deck."""
    if not isinstance(keys, Mapping) or "field" not in keys:
        raise InputError('Describe it as a table with a field, such as { field = "U", ... }.')
    refuse_unknown(
        "key", keys, ("field", "component", "set", "step", "increment", "reduce", "unit")
    )
    field, component = str(keys["field"]).upper(), keys.get("component")
    field = _KEYS.get(field, field)
    if field in FIELDS and component not in _OF_THE_BLOCK:
        component = fields.spelt(component, FIELDS[field][2])
    nodes = None
    if "set" in keys:
        if not sets.get(set_name(keys["set"])):
            raise unknown("node set", keys["set"], [name for name in sets if sets[name]])
        nodes = tuple(sets[set_name(keys["set"])])
    fields.check_reduction(keys.get("reduce"))
    if "reduce" not in keys and len(nodes or ()) != 1 and component not in _OF_THE_BLOCK:
        raise InputError(
            f"It has a value at each node. Give reduce: {', '.join(fields.REDUCTIONS)}."
        )
    step = whole("step", keys.get("step", len(steps)))
    if step > len(steps):
        raise InputError(f"step is {step}, but the deck has {len(steps)}.")
    procedure = {card.keyword for card in steps[step - 1]}
    if procedure & {"FREQUENCY", "BUCKLE", "COMPLEXFREQUENCY"} and "increment" not in keys:
        raise InputError(f"Step {step} has a result for each mode. Give increment: 1 is the first.")
    if component == "frequency" and procedure & {"STATIC", "BUCKLE", "DYNAMIC"}:
        raise InputError(f"Step {step} has no frequency. Its time or buckling factor is 'time'.")
    increment = whole("increment", keys["increment"]) if "increment" in keys else None
    return Request(
        field, component, nodes, step, increment, keys.get("reduce"), int("BUCKLE" in procedure)
    )
