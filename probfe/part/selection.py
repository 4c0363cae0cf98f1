"""Find a part's sets by name, or select them with a plane, a box, a sphere or a cylinder.

A selection is made on the mesh as it was read, before any change of shape. A list of names and
selections is their union.
"""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import meshio
import numpy as np

from probfe.core.errors import InputError
from probfe.core.faults import Faults
from probfe.core.typing import Array
from probfe.core.validation import positive, unknown, within
from probfe.fe.io.meshing.request import Cut
from probfe.fe.mesh import sets
from probfe.fe.mesh.topology import share_cells
from probfe.part.parameters import QuantityParser, Values, check_keys
from probfe.part.selection_geometry import (
    Limit,
    Selection,
    Side,
    add_selection,
    box_corners,
    default_tolerance,
    limits_of,
    sides_of,
)
from probfe.part.selection_shapes import parse_shape


class SetSelector:
    """The sets that a part's options can name: the mesh's own, and the selections so far.

    Attributes
    ----------
    mesh : meshio.Mesh
        The mesh without the selections.
    units : Units
        The part's units, for messages.
    """

    def __init__(self, mesh: meshio.Mesh, parser: QuantityParser) -> None:
        self.mesh = mesh
        self.units = parser.units
        self._parser = parser
        #: The selections, and the members of each union, in the order of their definition.
        self._definitions: dict[str, Selection | tuple[str, ...]] = {}
        #: The sets that the options use.
        self._used: list[str] = []
        self._is_parsing = True

    @property
    def _selections(self) -> dict[str, Selection]:
        definitions = self._definitions.items()
        return {name: entry for name, entry in definitions if isinstance(entry, Selection)}

    @property
    def input_names(self) -> set[str]:
        """The inputs that must be known before the sets can be found."""
        return set().union(*(selection.names for selection in self._selections.values()))

    @property
    def tolerance(self) -> float:
        """The default distance within which a node counts as selected."""
        return default_tolerance(self.mesh)

    def resolve(self, given: Any, label: str) -> str:
        """Return the name of the set that an option stands for.

        A table is a new selection and a list is a new union, which gets the name `label`. A name
        may be in the wrong case, as long as only one set matches it. The set of a material, which
        can only be a name, has an empty label.
        """
        name = self._find(given, label)
        if not self._is_parsing:
            return name
        self._used.append(name)
        if not label:
            self.forbid_scatter(name)  # the elements inside a part cannot follow a level exactly
        return name

    def finish_parsing(self) -> None:
        """Stop counting the sets that are looked up as ones that the analysis uses."""
        self._is_parsing = False

    def forbid_scatter(self, name: str) -> None:
        """Mark the inputs that a set depends on as ones that may not be random."""
        selections = self._selections
        inputs = self._parser.inputs
        for part in selections.keys() & self._with_parts([name]):
            for input_name in selections[part].names:
                inputs[input_name] = replace(inputs[input_name], constant=True)

    def _find(self, given: Any, label: str) -> str:
        if isinstance(given, Mapping | list | tuple):
            self.add(label, given)
            return label
        names = list(
            dict.fromkeys([*self._definitions, *self.mesh.point_sets, *self.mesh.cell_sets])
        )
        if given in names:
            return given
        matches = [name for name in names if name.casefold() == str(given).casefold()]
        if len(matches) != 1:
            raise unknown("set", given, names)
        return matches[0]

    def add(self, name: str, given: Any) -> None:
        """Parse a selection, a union or the name of another set, and keep it under a name."""
        if name in self.mesh.point_sets or name in self.mesh.cell_sets:
            raise InputError(f"the mesh has a set '{name}' already. Give this another name.")
        if isinstance(given, str):
            self._definitions[name] = self._parse_union(name, [given])
        elif isinstance(given, list | tuple):
            self._definitions[name] = self._parse_union(name, given)
        else:
            self._definitions[name] = self._parse_selection(name, given)

    def _parse_union(self, name: str, entries: Sequence[Any]) -> tuple[str, ...]:
        if not entries:
            raise InputError("the list of sets is empty. Name at least one set.")
        return tuple(
            self._find(entry, f"{name}, entry {index}") for index, entry in enumerate(entries, 1)
        )

    def _parse_selection(self, name: str, table: Any) -> Selection | tuple[str, ...]:
        options = check_keys(
            table, (), ("plane", "box", "sphere", "cylinder", "within", "tolerance")
        )
        parent = None
        if "within" in options:
            parent = self._find(options.pop("within"), f"{name}, within")
        tolerance = None
        if "tolerance" in options:
            tolerance = positive("tolerance", options.pop("tolerance"))
        if not options:
            if parent is not None and tolerance is None:
                return (parent,)
            raise InputError("give a plane, box, sphere or cylinder.")
        shapes = {}
        for kind, given in options.items():
            with within(kind):
                shapes[kind] = parse_shape(self._parser, kind, given)
        return Selection(shapes, parent, tolerance)

    def cuts(self, values: Values) -> list[Cut]:
        """Return the planes that bound the selections, whether or not they cross the part."""
        cuts: dict[bytes, Cut] = {}
        for name, selection in self._selections.items():
            for side in sides_of(name, selection):
                cut = side.cut(values)
                cuts[np.array(cut).tobytes()] = cut  # both sides of a flat box are one cut
        return list(cuts.values())

    def used_sides(self) -> list[Side]:
        """Return the planes that bound the selections that the options use."""
        selections = self._selections
        names = [name for name in self._with_parts(self._used) if name in selections]
        return [side for name in names for side in sides_of(name, selections[name])]

    def used_without_sides(self) -> list[str]:
        """Return the sets in use that planes do not bound: the mesh's own, and round selections."""
        selections = self._selections
        return [
            name
            for name in self._with_parts(self._used)
            if name not in self._definitions
            or (name in selections and selections[name].shapes.keys() & {"sphere", "cylinder"})
        ]

    def limits(self, name: str, values: Values) -> list[tuple[list[Limit], str | None]]:
        """Return the limits of each selection that a set unites, and the set that it is within.

        A selection that is within another one has the limits of both.
        """
        definition = self._definitions.get(name, ())
        if not isinstance(definition, Selection):
            return [entry for member in definition for entry in self.limits(member, values)]
        own = limits_of(definition, values, definition.tolerance or self.tolerance)
        if definition.within not in self._selections:
            return [(own, definition.within)]
        ((inherited, parent),) = self.limits(str(definition.within), values)
        return [(own + inherited, parent)]

    def _with_parts(self, names: Sequence[str]) -> list[str]:
        """Return some sets, and all those that they are defined by."""
        all_names = list(names)
        for name in names:
            definition = self._definitions.get(name, ())
            if not isinstance(definition, Selection):
                all_names += self._with_parts(definition)
            elif definition.within is not None:
                all_names += self._with_parts([definition.within])
        return list(dict.fromkeys(all_names))

    def small_regions(self, values: Values) -> list[tuple[Array, float]]:
        """Return the centre and the radius of each sphere and each finite box.

        A mesh must be about that fine there for the selection to pick something. A box's radius is
        half of its shortest side, not counting a side of no length.
        """
        regions = []
        for selection in self._selections.values():
            shapes = selection.evaluate(values)
            if "sphere" in shapes and shapes["sphere"]["outer_radius"] > 0:
                regions.append((shapes["sphere"]["centre"], shapes["sphere"]["outer_radius"]))
            if "box" in shapes:
                low, high = box_corners(shapes["box"])
                if np.isfinite([low, high]).all() and (high > low).any():
                    regions.append(((low + high) / 2, float((high - low)[high > low].min() / 2)))
        return regions

    def mesh_with_selections(
        self, values: Values, points_by_set: Mapping[str, Array] | None = None
    ) -> meshio.Mesh:
        """Return a copy of the mesh in which each selection and union is a point and cell set.

        A selection that is in `points_by_set` is made as if the nodes had those coordinates.
        """
        if missing := sorted(self.input_names - set(values)):
            raise InputError(
                f"a set depends on the input '{missing[0]}', so the sets are not known before a "
                "run. Put a number in its place."
            )
        mesh = copy.copy(self.mesh)
        share_cells(mesh)
        faults = Faults()
        for name, definition in self._definitions.items():
            members = [definition.within] if isinstance(definition, Selection) else definition
            if any(
                other in self._definitions and other not in mesh.point_sets for other in members
            ):
                continue  # it is made from a set that has a fault
            with faults.collect(name):
                if isinstance(definition, Selection):
                    points = (points_by_set or {}).get(name, mesh.points)
                    add_selection(mesh, points, name, definition, values, self.units)
                else:
                    sets.add_union(mesh, name, definition)
        faults.raise_any()
        return mesh
