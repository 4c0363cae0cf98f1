"""Read the materials, supports and loads of the model `mesh`, and evaluate them for a run.

A number in their tables may be an expression of the model's inputs, so it is parsed once and
evaluated for each run.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import meshio
import numpy as np

from probfe import InputError, fe
from probfe.part import Conditions, OptionParser, Quantity

_MAX_PLAUSIBLE_DENSITY = 3e-8  # in tonnes per cubic mm; osmium has 2.26e-8
_MATERIAL_UNITS = {"E": "MPa", "nu": "", "density": "t/mm^3"}
_NORMAL = "normal"
#: For each formulation that a file may give its elements, the feature that a backend needs for it.
_FORMULATION_FEATURES = {"reduced": "reduced-integration", "incompatible": "incompatible-modes"}

#: A function of the inputs, which also takes a column of values for each.
_Weight = Callable[[Mapping[str, Any]], Any]


class _LoadType(NamedTuple):
    create: Callable[..., Any]
    unit: str
    #: What its set must hold.
    needs: str


#: By the key that gives the load's value.
_LOAD_TYPES = {
    "force": _LoadType(fe.Force, "N", "faces or nodes"),
    "moment": _LoadType(fe.Moment, "N mm", "faces or nodes"),
    "pressure": _LoadType(fe.Pressure, "MPa", "faces"),
    "traction": _LoadType(fe.Traction, "MPa", "faces"),
    "gravity": _LoadType(fe.Gravity, "mm/s^2", ""),
}


class _SupportSpec(NamedTuple):
    on: str
    directions: str
    displacement: list[Quantity]


class _LoadSpec(NamedTuple):
    kind: str
    on: str | None
    #: The pressure, or the components of the vector.
    value: list[Quantity]
    at: list[Quantity] | None

    def evaluate(self, values: Mapping[str, Any]) -> Any:
        """Return the load of one run."""
        create = _LOAD_TYPES[self.kind].create
        value = self.value[0](values) if self.kind == "pressure" else _vector(self.value, values)
        if self.on is None:
            return create(value)
        if self.at is None:
            return create(self.on, value)
        return create(self.on, value, _vector(self.at, values))

    def unit_loads(self, values: Mapping[str, Any]) -> Iterator[tuple[Any, _Weight]]:
        """Yield a load of size one for each component, and its weight in any run.

        A force acts where it does in the run `values`. A moment allows for a shift of that point.
        """
        load = self.evaluate(values)
        if self.kind == "pressure":
            yield replace(load, value=1.0), self.value[0]
            return
        for unit, component in zip(np.eye(3), self.value, strict=True):
            if component.given != 0:
                yield replace(load, vector=unit), component
        if self.at is not None and any(coordinate.names for coordinate in self.at):
            for axis, unit in enumerate(np.eye(3)):
                yield fe.Moment(load.on, tuple(unit)), partial(self._moment_about, load.at, axis)

    def _moment_about(self, point: Sequence[float], axis: int, values: Mapping[str, Any]) -> Any:
        """Return one component of the force's moment about a point."""
        assert self.at is not None
        j = (axis + 1) % 3
        k = (axis + 2) % 3
        arm_j, arm_k = (self.at[i](values) - point[i] for i in (j, k))
        return arm_j * self.value[k](values) - arm_k * self.value[j](values)


class MeshConditions(Conditions):
    """A part's materials, supports and loads, as functions of the inputs."""

    def __init__(
        self, parser: OptionParser, materials: Any, supports: Any, loads: Any, backend: fe.Backend
    ) -> None:
        #: The constants by set. A single material for the whole part has the key None.
        self._materials: dict[str | None, dict[str, Quantity]] = {}
        self._supports = []
        self._loads = []
        with parser.checking():
            self._materials = _parse_materials(parser, materials, _has_gravity(loads))
        with parser.checking():
            entries = parser.entries("supports", supports)
            if not entries:
                raise InputError('supports is empty. Hold the part, as with [{ on = "base" }].')
            for label, table in entries.items():
                with parser.checking(label):
                    self._supports.append(_parse_support(parser, label, table))
        with parser.checking():
            for label, table in parser.entries("loads", loads).items():
                with parser.checking(label):
                    self._loads.append(_parse_load(parser, label, table))

        given = [quantity for load in self._loads for quantity in load.value]
        given += [quantity for support in self._supports for quantity in support.displacement]
        self.has_loading = any(quantity.names or quantity({}) != 0 for quantity in given)

        in_file = parser.mesh.info.get("formulations", {})
        self._formulations = {
            name: formulation
            for name, formulation in in_file.items()
            if _FORMULATION_FEATURES.get(formulation) in backend.features
        }
        self._formulation_warnings = [
            f"The backend {type(backend).__name__} solves the {name} as fully integrated ones, "
            f"since it lacks the feature '{_FORMULATION_FEATURES[formulation]}'. They are then "
            "stiffer than in the file's own solver, in bending by far. Choose another backend."
            for name, formulation in in_file.items()
            if formulation in _FORMULATION_FEATURES and name not in self._formulations
        ]

    def problem(self, mesh: meshio.Mesh, values: Mapping[str, Any], step: int) -> fe.Problem:
        """Build the problem of one run."""
        supports = [
            fe.Support(support.on, support.directions, _vector(support.displacement, values))
            for support in self._supports
        ]
        return fe.Problem(
            mesh,
            self._evaluate_materials(mesh, values),
            supports,
            [load.evaluate(values) for load in self._loads],
            formulation=self._formulations or "full",
        )

    def _load_terms(
        self, mesh: meshio.Mesh, values: Mapping[str, Any], step: int
    ) -> list[tuple[fe.Problem, _Weight]]:
        """Return a problem for each component of the loading, and its weight in any run."""
        held = [fe.Support(support.on, support.directions) for support in self._supports]
        unloaded = replace(self.problem(mesh, values, step), supports=held, loads=[])
        terms = [
            (replace(unloaded, loads=[load]), weight)
            for spec in self._loads
            for load, weight in spec.unit_loads(values)
        ]
        for index, support in enumerate(self._supports):
            for unit, component in zip(np.eye(3), support.displacement, strict=True):
                if component.given != 0:
                    supports = list(held)
                    supports[index] = replace(held[index], displacement=unit)
                    terms.append((replace(unloaded, supports=supports), component))
        return terms

    def _material_constants(self, step: int) -> dict[str, list[Quantity]]:
        """Return the constants of the materials, by the way in which they act."""
        tables = self._materials.values()
        return {
            kind: [constants[key] for constants in tables if key in constants]
            for key, kind in (("E", "modulus"), ("density", "density"), ("nu", "other"))
        }

    def _evaluate_materials(
        self, mesh: meshio.Mesh, values: Mapping[str, Any]
    ) -> fe.Material | dict[str, fe.Material]:
        by_set = {}
        for name, constants in self._materials.items():
            if name is None:
                return fe.Material(**{key: given(values) for key, given in constants.items()})
            by_set[name] = fe.Material(
                **{key: given.evaluate_in(mesh, name, values) for key, given in constants.items()}
            )
        return by_set

    def warnings(self, problem: fe.Problem) -> list[str]:
        """Warn of a density in another unit, and of elements that are not those of the file."""
        return _density_warnings(problem) + self._formulation_warnings


def _density_warnings(problem: fe.Problem) -> list[str]:
    materials: Any = problem.materials
    for material in materials.values() if isinstance(materials, Mapping) else [materials]:
        if material.density is not None and np.max(material.density) > _MAX_PLAUSIBLE_DENSITY:
            return [
                f"A density of {np.max(material.density):g} is higher than any material's. The "
                "model's unit is tonnes per cubic mm: multiply kg/m^3 by 1e-12, or g/cm^3 by 1e-9."
            ]
    return []


def _parse_materials(
    parser: OptionParser, given: Any, needs_density: bool
) -> dict[str | None, dict[str, Quantity]]:
    if not isinstance(given, Mapping | None):
        raise InputError(f"materials must be a table by name, not {given!r:.60}.")
    materials: dict[str | None, dict[str, Quantity]] = {}
    if not given or not all(isinstance(entry, Mapping) for entry in given.values()):
        with parser.checking("materials"):
            materials[None] = _parse_material(parser, given or {}, needs_density)
        return materials
    for name, entry in given.items():
        constants = {}
        with parser.checking(f"materials.{name}"):
            constants = _parse_material(parser, entry, needs_density)
        with parser.checking(f"materials.{name}"):
            materials[parser.find_set(name, name, "elements")] = constants
    return materials


def _parse_material(parser: OptionParser, table: Any, needs_density: bool) -> dict[str, Quantity]:
    options = parser.table(table, ("E", "nu"), ("density",))
    constants = {}
    for key, unit in _MATERIAL_UNITS.items():
        if key in options:
            with parser.checking():
                constants[key] = parser.quantity(key, options[key], unit, varying=True)
                _check_range(key, constants[key])
    if needs_density and "density" not in options:
        raise InputError(
            "density is missing, and gravity needs it. Add it in tonnes per cubic mm, in which "
            "steel has 7.85e-9."
        )
    return constants


def _parse_support(parser: OptionParser, label: str, table: Any) -> _SupportSpec:
    options = parser.table(table, ("on",), ("directions", "displacement"))
    directions = "".join(options.get("directions", "xyz")).lower()
    fe.Support("", directions)  # this checks the letters
    displacement = parser.vector("displacement", options.get("displacement", [0, 0, 0]), "mm")
    for axis, component in zip("xyz", displacement, strict=True):
        if directions != _NORMAL and axis not in directions and component.given != 0:
            raise InputError(f"it has a displacement along {axis}. Add that to directions.")
    needs = "faces" if directions == _NORMAL else "nodes"
    on = parser.find_set(options["on"], label, needs, supported=True)
    return _SupportSpec(on, directions, displacement)


def _parse_load(parser: OptionParser, label: str, table: Any) -> _LoadSpec:
    parser.table(table, (), ["on", *_LOAD_TYPES, "at"])  # this names a misspelt key
    kind = parser.one_key(table, list(_LOAD_TYPES))
    if kind == "gravity" and "on" in table:
        raise InputError("gravity acts on the whole part. Leave out on.")
    if kind != "force" and "at" in table:
        raise InputError(f"at is the point at which a force acts. Leave it out for a {kind}.")
    options = parser.table(table, () if kind == "gravity" else ("on",), (kind, "at"))
    _, unit, needs = _LOAD_TYPES[kind]
    on = None
    value = []
    with parser.checking():
        on = parser.find_set(options["on"], label, needs) if "on" in options else None
    with parser.checking():
        if kind == "pressure":
            value = [parser.quantity(kind, options[kind], unit)]
        else:
            value = parser.vector(kind, options[kind], unit)
    at = parser.vector("at", options["at"], "mm") if "at" in options else None
    return _LoadSpec(kind, on, value, at)


def _has_gravity(loads: Any) -> bool:
    """Tell whether the option `loads` asks for gravity, whatever faults its tables have."""
    tables = loads if isinstance(loads, list | tuple) else [loads]
    return any(isinstance(table, Mapping) and "gravity" in table for table in tables)


def _check_range(key: str, quantity: Quantity) -> None:
    """Refuse a property of a material that depends on no input, and is out of its range."""
    if not quantity.names:
        valid: dict[str, Any] = {"E": 1.0, "nu": 0.0}
        fe.Material(**valid | {key: quantity({})})


def _vector(components: Sequence[Quantity], values: Mapping[str, Any]) -> Any:
    return np.array([component(values) for component in components], dtype=float)
