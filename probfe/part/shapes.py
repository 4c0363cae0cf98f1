"""Read a part's changes of shape from their tables, and find the motion of the nodes for each.

A change of shape is a fixed motion of the nodes times an amount, which may depend on the inputs.
"""

import itertools
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import meshio
import numpy as np

from probfe.core.typing import Array
from probfe.core.validation import positive, within
from probfe.fe.constraints import Constraint
from probfe.fe.joined_shapes import keep_joined
from probfe.fe.mesh import sets
from probfe.fe.mesh.boundary import entries_on
from probfe.fe.mesh.morphing import Morpher
from probfe.fe.mesh.topology import topology_of
from probfe.part.parameters import Quantity, QuantityParser, check_keys, find_one_key, parse_list
from probfe.part.selection import SetSelector

_LOGGER = logging.getLogger(__name__)


@dataclass(frozen=True)
class ShapeChange:
    """A motion of the nodes, which is scaled by an amount.

    Attributes
    ----------
    label : str
        Its entry in the options, such as "shapes 1".
    amount : Quantity
        The factor on the motion.
    kind : str
        "offset", "field", or the axis of a move: "x", "y" or "z".
    on : str
        The set that moves. For a field, it is the name of the point data that holds the motion.
    blend : float or None
        The distance in mm over which the motion fades beyond the set. None has it chosen.
    """

    label: str
    amount: Quantity
    kind: str
    on: str
    blend: float | None = None


def parse_shapes(given: Any, parser: QuantityParser, selector: SetSelector) -> list[ShapeChange]:
    """Parse the option `shapes`. A move becomes one change for each axis that it has."""

    def parse(label: str, table: Any) -> list[ShapeChange]:
        kind = find_one_key(table, ("offset", "move", "field"))
        if kind == "field":
            options = check_keys(table, ("field", "scale"))
            return [ShapeChange(label, parser.quantity("scale", options["scale"]), kind, label)]
        options = check_keys(table, (kind, "on"), ("blend",))
        on = selector.resolve(options["on"], label)
        blend = positive("blend", options["blend"]) if "blend" in options else None
        if kind == "offset":
            amount = parser.quantity("offset", options["offset"], "mm")
            return [ShapeChange(label, amount, kind, on, blend)]
        move = parser.vector("move", options["move"], "mm")
        return [
            ShapeChange(label, amount, axis, on, blend)
            for axis, amount in zip("xyz", move.components, strict=True)
            if amount.given != 0
        ]

    return [change for changes in parse_list("shapes", given, parse) for change in changes]


def unit_motions(
    mesh: meshio.Mesh,
    changes: Sequence[ShapeChange],
    supported_nodes: list[Array],
    constraints: Sequence[Constraint],
) -> list[tuple[Quantity, Array]]:
    """Return the amount of each change of shape, and its motion (nodes, 3) for an amount of one."""
    if not changes:
        return []
    morpher = Morpher(mesh.points, topology_of(mesh))
    motions = []
    # The components of one move have the same label, and are found together.
    joined = _join_equal_offsets(mesh, changes)
    for label, group in itertools.groupby(joined, lambda pair: pair[0].label):
        components, (faces, *_) = zip(*group, strict=True)
        change = components[0]
        _LOGGER.info("Finding the motion of the nodes for %s.", label)
        with within(label):
            if change.kind == "field":
                found = [morpher.complete(mesh.point_data[change.on])]
            elif change.kind == "offset":
                found = [morpher.offset(faces, supported_nodes, change.blend)]
            else:
                directions = np.eye(3)[["xyz".index(component.kind) for component in components]]
                found = morpher.translate(faces, directions, supported_nodes, change.blend)
            for component, motion in zip(components, found, strict=True):
                if constraints:
                    motion = keep_joined(mesh, constraints, motion, supported_nodes)
                motions.append((component.amount, motion))
    return motions


def _join_equal_offsets(
    mesh: meshio.Mesh, changes: Sequence[ShapeChange]
) -> list[tuple[ShapeChange, sets.Faces]]:
    """Return each change with its faces, after joining those that offset other faces alike.

    Apart, each would blend into the other's faces, and those would move by more than was asked.
    """
    topology = topology_of(mesh)
    joined: list[tuple[ShapeChange, sets.Faces]] = []
    for change in changes:
        with within(change.label):
            faces = [] if change.kind == "field" else sets.require_faces(mesh, topology, change.on)
        for earlier, earlier_faces in joined:
            if _is_same_offset(change, earlier) and not np.any(
                entries_on(topology, faces) & entries_on(topology, earlier_faces)
            ):
                earlier_faces.extend(faces)
                break
        else:
            joined.append((change, list(faces)))
    return joined


def _is_same_offset(first: ShapeChange, second: ShapeChange) -> bool:
    if not (first.kind == second.kind == "offset" and first.blend == second.blend):
        return False
    amounts = [first.amount.given, second.amount.given]
    return len({getattr(amount, "text", amount) for amount in amounts}) == 1
