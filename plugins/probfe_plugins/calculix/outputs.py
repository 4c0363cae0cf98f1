"""Check the descriptions of a deck's outputs, and extract their values from ccx's results.

A .frd file is a series of blocks, each of which holds one field at one increment or mode.
"""

import functools
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from probfe import InputError, peak_of
from probfe.toolkit import (
    Array,
    FrdBlock,
    check_integer,
    peak_values_are_wanted,
    refuse_unknown,
    unknown,
)
from probfe_plugins.calculix import amplitudes
from probfe_plugins.calculix.deck import Step, has, normalized
from probfe_plugins.calculix.topology import Topology
from probfe_plugins.command import fields
from probfe_plugins.command.fields import TENSOR, VECTOR


@dataclass(frozen=True)
class Field:
    """A field that probfe can ask ccx for."""

    #: Its name in the .frd.
    block: str
    #: The card that asks for it.
    card: str
    components: tuple[str, ...]
    #: The start of its table's title in the .dat file, for nodes that are in no element.
    printed_as: str | None = None


#: By the deck's key for each field.
FIELDS = {
    "U": Field("DISP", "NODE FILE", VECTOR, "displacements"),
    "V": Field("VELO", "NODE FILE", VECTOR, "velocities"),
    "RF": Field("FORC", "NODE FILE", VECTOR, "forces"),
    "NT": Field("NDTEMP", "NODE FILE", ("t",), "temperatures"),
    "RFL": Field("RFL", "NODE FILE", ("rfl",)),
    "S": Field("STRESS", "EL FILE", TENSOR),
    "E": Field("TOSTRAIN", "EL FILE", TENSOR),
    "ME": Field("MESTRAIN", "EL FILE", TENSOR),
    "PEEQ": Field("PE", "EL FILE", ("pe",)),
    "ENER": Field("ENER", "EL FILE", ("ener",)),
    "HFL": Field("FLUX", "EL FILE", VECTOR),
}
MODE_PROCEDURES = ("FREQUENCY", "BUCKLE", "COMPLEXFREQUENCY")
HARMONIC_PROCEDURE = "STEADYSTATEDYNAMICS"

_KEYS_BY_BLOCK = {field.block: key for key, field in FIELDS.items()}
_WITHOUT_IMAGINARY_PART = ("V", "RFL", "PEEQ", "ENER", "HFL")
_OUTPUT_KEYS = ("field", "component", "set", "step", "increment", "reduce", "unit")
#: Components that belong to a whole block, and not to its nodes.
_BLOCK_COMPONENTS = ("time", "frequency")
#: Reductions that can span the increments of a step as well as the nodes.
_EXTREMES = ("max", "min", "absmax")
_INCREMENT_WORDS = ("last", "all", *_EXTREMES)


class _BlockPair(NamedTuple):
    """A field at one increment. Only a harmonic step has an imaginary part."""

    real: FrdBlock
    imaginary: FrdBlock | None


@dataclass(frozen=True)
class Request:
    """One output of a deck. Its fields, in this order, are part of the key of a stored run."""

    #: The deck's key for the field; or for one that probfe cannot ask for, its name in the .frd.
    field: str
    component: Any
    nodes: tuple[int, ...] | None
    step: int
    #: A number, one of the words in `_INCREMENT_WORDS`, or None for the last by default.
    increment: int | str | None
    reduce: str | None

    @property
    def block_name(self) -> str:
        """The field's name in the .frd."""
        return FIELDS[self.field].block if self.field in FIELDS else self.field

    @property
    def imaginary_block_name(self) -> str | None:
        """The name that a harmonic result's imaginary part has, in the 8 letters of the .frd."""
        name = f"{self.block_name[:7]}I"
        return name if name != self.block_name else None

    @property
    def is_nodal(self) -> bool:
        """Whether it takes values at nodes, and not a block's time or frequency."""
        return self.component not in _BLOCK_COMPONENTS

    @property
    def spans_increments(self) -> bool:
        """Whether it takes every increment of its step, as a curve or for an extreme."""
        return self.increment == "all" or self.increment in _EXTREMES

    @property
    def is_peak(self) -> bool:
        """Whether it is an extreme over nodes, over increments or over both."""
        return self.is_nodal and (self.reduce in _EXTREMES or self.increment in _EXTREMES)

    def extract(self, blocks: Sequence[FrdBlock], nodes: Sequence[int] | None) -> Any:
        """Return the output's value from the blocks of its step, at these nodes of the blocks."""
        pairs = self._select_blocks(blocks)
        values = [self._value(real, imaginary, nodes) for real, imaginary in pairs]
        if self.is_peak and peak_values_are_wanted():
            return self._peak(pairs, nodes, values)
        if not self.spans_increments:
            (value,) = values
            return float(np.ravel(value)[0]) if np.size(value) == 1 else value
        curve = np.array(values, dtype=float).ravel()
        # With increment = "all", a reduction to an extreme applies to the increments as well.
        reduction = self.reduce if self.increment == "all" else str(self.increment)
        if reduction in _EXTREMES:
            return float(fields.apply_reduction(curve, reduction))
        return curve

    def _peak(
        self, pairs: Sequence[_BlockPair], nodes: Sequence[int] | None, by_increment: Sequence[Any]
    ) -> float:
        """Return an extreme with the values behind it: each node's own extreme, if possible."""
        over_increments = self.increment if self.increment in _EXTREMES else self.reduce
        if over_increments != self.reduce:
            return _extreme(np.array(by_increment, dtype=float), str(over_increments))
        rows = [self._nodal_values(real, imaginary, nodes) for real, imaginary in pairs]
        if len({len(row) for row in rows}) > 1:  # as with the nodes that are in contact
            return _extreme(np.concatenate(rows), str(self.reduce))
        table = np.abs(rows) if self.reduce == "absmax" else np.array(rows)
        by_node = table.min(axis=0) if self.reduce == "min" else table.max(axis=0)
        return _extreme(by_node, str(self.reduce))

    def _select_blocks(self, blocks: Sequence[FrdBlock]) -> list[_BlockPair]:
        """Return the field's blocks at each increment that is wanted."""
        pairs = self._block_pairs(blocks)
        if self.spans_increments:
            return pairs
        if not isinstance(self.increment, int):
            return pairs[-1:]
        numbers = _increment_numbers([pair.real for pair in pairs])
        if self.increment not in numbers:
            raise ValueError(
                f"step {self.step} has no {self.field} at increment {self.increment}; "
                f"its last increment or mode is number {numbers[-1]}"
            )
        return [pairs[numbers.index(self.increment)]]

    def _block_pairs(self, blocks: Sequence[FrdBlock]) -> list[_BlockPair]:
        """Return the field's blocks at every increment."""
        real = [block for block in blocks if block.name == self.block_name]
        if not real:
            present = dict.fromkeys(_KEYS_BY_BLOCK.get(block.name, block.name) for block in blocks)
            raise ValueError(
                f"step {self.step} has no results of {self.field}; "
                f"its fields are: {', '.join(present) or 'none'}"
            )
        imaginary = [block for block in blocks if block.name == self.imaginary_block_name]
        if imaginary and len(imaginary) != len(real):
            raise ValueError(f"only some results of {self.field} have an imaginary part")
        return [_BlockPair(*parts) for parts in itertools.zip_longest(real, imaginary)]

    def _value(
        self, real: FrdBlock, imaginary: FrdBlock | None, nodes: Sequence[int] | None
    ) -> Any:
        """Return the component at one increment, reduced over the nodes."""
        if not self.is_nodal:
            return real.time
        if imaginary is not None and self.reduce in ("sum", "mean"):
            labels = self._labels(real)
            if fields.component_name(self.component, labels) in labels:
                # The nodes differ in phase, so they are added before the amplitude is taken.
                parts = [self._measure(real, self._rows(part, nodes)) for part in (real, imaginary)]
                return np.hypot(*(fields.apply_reduction(part, self.reduce) for part in parts))
        return fields.apply_reduction(self._nodal_values(real, imaginary, nodes), self.reduce)

    def _nodal_values(
        self, real: FrdBlock, imaginary: FrdBlock | None, nodes: Sequence[int] | None
    ) -> Array:
        """Return the component at each node, or in a harmonic step its peak over the cycle."""
        values = self._rows(real, nodes)
        if imaginary is None:
            return self._measure(real, values)
        imaginary_values = self._rows(imaginary, nodes)
        component = fields.component_name(self.component, self._labels(real))
        measure = functools.partial(self._measure, real)
        return amplitudes.peak_over_cycle(values, imaginary_values, component, measure)

    def _measure(self, block: FrdBlock, values: Array) -> Array:
        """Return the component of some rows of a block's field."""
        is_strain = "STRAI" in block.name
        return fields.select_component(
            values, self._labels(block), self.component, strain=is_strain
        )

    def _labels(self, block: FrdBlock) -> tuple[str, ...]:
        """Return the names of a block's components, as an output's `component` gives them."""
        if self.field in FIELDS:
            return FIELDS[self.field].components
        labels = tuple(component.lower() for component in block.components)
        endings = tuple(label[-2:] for label in labels)
        is_tensor = endings == (*TENSOR[:5], "zx")  # ccx calls the last component ZX
        return TENSOR if is_tensor else labels

    def _rows(self, block: FrdBlock, nodes: Sequence[int] | None) -> Array:
        """Return a block's values at these nodes; for None, at all its nodes."""
        numbers, values = block.table()
        if nodes is None:
            return values
        rows = {node: row for row, node in enumerate(numbers.tolist())}
        missing = [node for node in nodes if node not in rows]
        if missing:
            raise ValueError(
                f"ccx wrote no {self.field} for {len(missing)} of the set's nodes, the first "
                f"being {missing[0]}. Give a set of nodes that have this result"
            )
        return values[[rows[node] for node in nodes]]


def _extreme(values: Array, reduction: str) -> float:
    if reduction == "absmax":
        return peak_of(np.abs(values))
    return peak_of(values, reduction)


def _increment_numbers(blocks: Sequence[FrdBlock]) -> list[int]:
    """Return the number by which an output's `increment` selects each of a field's blocks."""
    numbers = [block.increment for block in blocks]
    # Modes and frequencies have no increment numbers of their own, so they are counted.
    if blocks[0].is_mode or 0 in numbers or len(set(numbers)) < len(numbers):
        return list(range(1, len(blocks) + 1))
    return numbers


def make_request(keys: Any, topology: Topology, steps: Sequence[Step]) -> Request:
    """Check one output's description against the deck."""
    if not isinstance(keys, Mapping) or "field" not in keys:
        raise InputError('Describe it as a table with a field, such as { field = "U", ... }.')
    refuse_unknown("key", keys, _OUTPUT_KEYS)
    field = str(keys["field"]).upper()
    field = _KEYS_BY_BLOCK.get(field, field)
    component = keys.get("component")
    if field in FIELDS and component not in _BLOCK_COMPONENTS:
        component = fields.component_name(component, FIELDS[field].components)
    number = check_integer("step", keys.get("step", len(steps)))
    if number > len(steps):
        raise InputError(f"step is {number}, but the deck has {len(steps)}.")
    request = Request(
        field=field,
        component=component,
        nodes=_set_nodes(keys["set"], topology) if "set" in keys else None,
        step=number,
        increment=_increment(keys["increment"]) if "increment" in keys else None,
        reduce=keys.get("reduce"),
    )
    _check_reduction(request)
    _check_procedure(request, steps[number - 1])
    return request


def _check_procedure(request: Request, step: Step) -> None:
    """Refuse an output that this kind of step cannot give."""
    number = request.step
    if has(step, *MODE_PROCEDURES) and request.increment is None:
        raise InputError(
            f"Step {number} has a result for each mode. Give increment: 1 is the first."
        )
    if is_harmonic(step) and request.is_nodal and request.field in _WITHOUT_IMAGINARY_PART:
        raise InputError(
            f"In the harmonic step {number}, ccx gives {request.field} for the real part alone, "
            "which is not its amplitude. Take U, RF, NT, S, E or ME."
        )
    if request.component == "frequency" and has(
        step, "STATIC", "BUCKLE", "DYNAMIC", "MODALDYNAMIC"
    ):
        raise InputError(f"Step {number} has no frequency. Its time or buckling factor is 'time'.")


def is_harmonic(step: Step) -> bool:
    """Tell whether a step's results are complex amplitudes at a range of frequencies."""
    return any(
        card.keyword == HARMONIC_PROCEDURE and card.setting("HARMONIC") != "NO" for card in step
    )


def _set_nodes(name: Any, topology: Topology) -> tuple[int, ...]:
    sets = topology.node_sets
    if not sets.get(normalized(name)):
        raise unknown("node set", name, [known for known in sets if sets[known]])
    nodes = tuple(sets[normalized(name)])
    undefined = [node for node in nodes if node not in topology.nodes]
    if undefined:  # ccx would print zeros for them
        raise InputError(
            f"The set {name} lists the node {undefined[0]}, which no *NODE card defines. "
            "Correct its number, or remove it from the set."
        )
    return nodes


def _increment(given: Any) -> int | str:
    if not isinstance(given, str):
        return check_integer("increment", given)
    if given.lower() not in _INCREMENT_WORDS:
        raise InputError(
            f"increment is {given!r}. Give a whole number, or one of: "
            f"{', '.join(_INCREMENT_WORDS)}."
        )
    return given.lower()


def _check_reduction(request: Request) -> None:
    """Refuse an output that would not come down to one number or one curve."""
    fields.check_reduction(request.reduce)
    if not request.is_nodal or len(request.nodes or ()) == 1:
        return
    if request.reduce is None:
        raise InputError(
            f"It has a value at each node. Give reduce: {', '.join(fields.REDUCTIONS)}."
        )
    if request.reduce == "none" and request.spans_increments:
        raise InputError(
            "It has a value at each node and at each increment, but a curve has one axis. "
            "Give another reduce, a set of one node, or one increment."
        )
