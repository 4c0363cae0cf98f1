"""Read a part's outputs from their tables, and measure them on a solution."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import meshio
import numpy as np

from probfe.brittle import WeibullMaterial, weakest_link
from probfe.brittle.criteria import CRITERIA
from probfe.core.errors import DomainError, InputError
from probfe.core.typing import Array
from probfe.core.validation import check_probability, refuse_unknown
from probfe.fe.mesh import sets
from probfe.fe.mesh.point_location import locate_points
from probfe.fe.mesh.topology import topology_of
from probfe.fe.problem import Problem
from probfe.fe.region import sample_region
from probfe.fe.solution import Solution
from probfe.fe.strain import strain_measure
from probfe.fe.stress import stress_measure
from probfe.model.base import Output
from probfe.model.peaks import peak_of
from probfe.part.parameters import (
    Quantity,
    QuantityParser,
    Values,
    Vector,
    check_keys,
    find_one_key,
)
from probfe.part.selection import SetSelector
from probfe.part.top_mean import top_mean
from probfe.part.units import Units

DEFAULT_OUTPUTS = {
    "peak_stress": {"stress": "von-mises"},
    "max_displacement": {"displacement": "magnitude"},
}
#: The further keys that each kind of output takes.
_KEYS = {
    "stress": ("on", "within", "at", "reduce", "top", "strength"),
    "strain": ("on", "within", "at", "reduce", "top", "strength"),
    "displacement": ("on", "at", "reduce"),
    "reaction": ("on",),
    "weibull": ("within", "criterion"),
}
_UNITS = {"stress": "MPa", "strain": "", "displacement": "mm", "reaction": "N", "weibull": ""}
#: For the kinds of output that are tensors, the function that looks up a measure by its name.
_TENSOR_MEASURES = {"stress": stress_measure, "strain": strain_measure}
#: A measure of strain that only the solution of a nonlinear deck has.
_PLASTIC_STRAIN = "equivalent-plastic"
_VECTOR_COMPONENTS = ("x", "y", "z", "magnitude")
_NEGLIGIBLE_WEIGHT = 1e-9  # a shape function below this is zero but for rounding
REACTION_REMEDY = (
    "A reaction is the force of a support, so name a set that is held. Of a rigid body or a "
    "coupling, that is its reference node."
)


class NodalWeights(NamedTuple):
    """Nodes, and the weights that interpolate or average between their values."""

    nodes: Array
    weights: Array


@dataclass(frozen=True, kw_only=True)
class OutputRequest:
    """One output of a part. The methods' `values` must include the data and fields at the nodes.

    Attributes
    ----------
    kind : str
        "stress", "strain", "displacement", "reaction" or "weibull".
    quantity : str
        The measure of stress or strain, the vector's component, or the Weibull criterion.
    on, within : str or None
        The set whose nodes count, and the set whose elements count.
    at : Vector or None
        The point at which it is taken.
    reduce : str
        "max", "min" or "mean".
    top : float
        The most highly stressed fraction of the region, over which a mean stress is taken.
    strength : Quantity or None
        What a stress or a strain is divided by.
    weibull : dict or None
        The arguments of the `WeibullMaterial`.
    step : int
        The load case that it is measured in, counted from 1.
    takes_reference_nodes : bool
        Whether nodes that are in no solid have a displacement, as a deck's reference nodes do.
    """

    kind: str
    quantity: str
    on: str | None = None
    within: str | None = None
    at: Vector | None = None
    reduce: str = "max"
    top: float = 1.0
    strength: Quantity | None = None
    weibull: dict[str, Quantity] | None = None
    step: int = 1
    takes_reference_nodes: bool = False

    def describe(self, units: Units) -> Output:
        """Return the unit and the meaning, as a model declares them."""
        if self.strength is not None:
            return Output("", f"{self.kind} over strength, {self.quantity}")
        return Output(units.label(_UNITS[self.kind]), f"{self.kind}, {self.quantity}")

    @property
    def is_local_stress(self) -> bool:
        """Whether it is a stress or strain at a peak or a point, which a singularity spoils."""
        return self.kind in _TENSOR_MEASURES and self.reduce != "mean"

    @property
    def is_peak(self) -> bool:
        """Whether it is the largest or the smallest of values at nodes."""
        return (
            self.kind not in ("weibull", "reaction") and self.at is None and self.reduce != "mean"
        )

    def check_sets(self, mesh: meshio.Mesh) -> None:
        """Raise `InputError` if one of its sets holds nothing to measure."""
        if self.within is not None:
            sets.elements_in(mesh, self.within)
        if self.on is None or topology_of(mesh).used[sets.nodes_in(mesh, self.on)].any():
            return
        if self.kind in _TENSOR_MEASURES or not self.takes_reference_nodes:
            remedy = "Name a set on the part"
            if self.takes_reference_nodes:
                remedy += ", or take a displacement or a reaction there"
            raise InputError(f"The set '{self.on}' has no node of a solid element. {remedy}.")

    def is_held(self, problem: Problem, axes: str = "xyz") -> bool:
        """Tell whether a support can exert a force on a node of `on`, along any of some axes."""
        projectors = problem.restraints._held_projectors(sets.nodes_in(problem.mesh, str(self.on)))
        columns = ["xyz".index(axis) for axis in axes]
        return bool((projectors[:, columns, columns] > _NEGLIGIBLE_WEIGHT).any())

    def point_weights(self, mesh: meshio.Mesh, values: Values) -> NodalWeights | None:
        """Return the weights that interpolate to the point `at`, or None if there is no point."""
        if self.at is None:
            return None
        topology = topology_of(mesh)
        elements, local = locate_points(mesh.points, topology, self.at(values)[None])
        ((index, _, rows),) = topology.group_by_block(elements)
        block = topology.blocks[index]
        weights = block.element.shapes(local[0])
        nonzero = np.abs(weights) > _NEGLIGIBLE_WEIGHT
        return NodalWeights(block.cells[rows[0]][nonzero], weights[nonzero])

    def measure(self, solution: Solution, values: Values, at_point: NodalWeights | None) -> float:
        """Return the output's value. `at_point` is the result of `point_weights`."""
        if self.kind == "weibull":
            return self.weibull_integral(solution, values).pf
        if self.kind == "reaction":
            return float(_component(solution.reaction(str(self.on)), self.quantity))
        if self.kind in _TENSOR_MEASURES and self.reduce == "mean":
            return float(self._over_strength(self._region_mean(solution), values))

        field = self.nodal_values(solution, values)
        if at_point is not None:
            value = at_point.weights @ field[at_point.nodes]
        elif self.reduce == "mean":
            nodes, weights = self.averaging_weights(solution)
            value = weights @ field[nodes]
        else:
            return peak_of(field[self._nodes_with_values(solution, field)], self.reduce)
        if np.isnan(value):
            raise InputError(f"The point is not in the set '{self.within}'.")
        return float(value)

    def averaging_weights(self, solution: Solution) -> NodalWeights:
        """Return the weights of a mean displacement over the set `on`."""
        topology = solution.problem._topology
        nodes, weights = sets.averaging_weights(solution.mesh, topology, str(self.on))
        if self.takes_reference_nodes:
            weights = weights * np.isin(nodes, self.nodes_on(solution))
            weights /= weights.sum()
        return NodalWeights(nodes, weights)

    def nodal_values(self, solution: Solution, values: Values) -> Array:
        """Return the displacement, stress or strain at each node, with NaN outside `within`."""
        if self.kind == "displacement":
            return _component(solution.displacement, self.quantity)
        nodal = solution.nodal_strain if self.kind == "strain" else solution.nodal
        return self._over_strength(nodal(self.quantity, self.within), values)

    def nodes_on(self, solution: Solution) -> Array:
        """Return the nodes of `on`, or of the whole part, that count.

        They are those of the solids. A set of reference nodes alone has a displacement too. Among
        other nodes they are left out, since they may lie far off, and some hold rotations.
        """
        used = solution.problem._topology.used
        if self.on is None:
            return np.flatnonzero(used)
        is_member = np.zeros(len(used), bool)
        is_member[sets.nodes_in(solution.mesh, self.on)] = True
        in_solids = is_member & used
        return np.flatnonzero(in_solids if in_solids.any() else is_member)

    def peak_node(self, solution: Solution, field: Array) -> int:
        """Return the node of `on` at which a nodal field is highest, or lowest for "min"."""
        nodes = self._nodes_with_values(solution, field)
        position = field[nodes].argmin() if self.reduce == "min" else field[nodes].argmax()
        return int(nodes[position])

    def _nodes_with_values(self, solution: Solution, field: Array) -> Array:
        nodes = self.nodes_on(solution)
        nodes = nodes[~np.isnan(field[nodes])]
        if len(nodes) == 0:
            raise InputError(f"The set '{self.on}' has no node in '{self.within}'.")
        return nodes

    def weibull_integral(self, solution: Solution, values: Values) -> Any:
        """Return the result of the weakest-link integral of brittle fracture."""
        assert self.weibull is not None
        try:
            material = WeibullMaterial(
                **{key: given(values) for key, given in self.weibull.items()}
            )
        except InputError as error:
            raise DomainError(str(error)) from None  # the values come from this run's inputs
        if self.within is None:
            return weakest_link(solution, material, self.quantity)
        # The integral wants every element in a set, so the others get one that is not brittle.
        field = copy.copy(solution.stress)
        field.mesh = copy.copy(field.mesh)
        materials: dict[str, WeibullMaterial | None] = {self.within: material}
        elements = np.arange(field._topology.element_count)
        others = np.setdiff1d(elements, sets.elements_in(field.mesh, self.within))
        if len(others):
            name = f"outside {self.within}"
            sets.add_set(field.mesh, name, np.empty(0, int), others, [])
            materials[name] = None
        return weakest_link(field, materials, self.quantity)

    def _region_mean(self, solution: Solution) -> float:
        if self.quantity == _PLASTIC_STRAIN:
            field = solution.plastic_strain  # type: ignore[attr-defined]
            measure = stress_measure("xx")  # the field has the scalar as that component
        else:
            field = solution.strain if self.kind == "strain" else solution.stress
            measure = _TENSOR_MEASURES[self.kind](self.quantity)
        if self.top == 1:
            region = sample_region(field, self.within, self.on)
            return region.mean(measure(region.stress))
        if self.quantity == "min-principal":  # its most highly stressed part is the most negative
            return -top_mean(field, lambda tensor: -measure(tensor), self.top, self.within, self.on)
        return top_mean(field, measure, self.top, self.within, self.on)

    def _over_strength(self, stress: Any, values: Values) -> Any:
        if self.strength is None:
            return stress
        strength = self.strength(values)
        if np.any(strength <= 0):
            raise DomainError("A strength must be above zero everywhere. Make its field lognormal.")
        return stress / strength


def _component(vectors: Array, component: str) -> Array:
    if component == "magnitude":
        return np.linalg.norm(vectors, axis=-1)
    return vectors[..., "xyz".index(component)]


def parse_output(
    name: str,
    table: Any,
    parser: QuantityParser,
    selector: SetSelector,
    has_steps: bool = False,
    is_linear: bool = True,
) -> OutputRequest:
    """Parse one entry of the option `outputs`, but for its `step`."""
    kind = find_one_key(table, list(_KEYS))
    required = (kind, "on") if kind == "reaction" else (kind,)
    options = check_keys(table, required, (*_KEYS[kind], "step") if has_steps else _KEYS[kind])
    set_names: dict[str, Any] = {
        key: selector.resolve(options[key], f"outputs.{name}.{key}")
        for key in ("on", "within")
        if key in options
    }
    if kind == "weibull":
        return _parse_weibull(options, parser, set_names.get("within"))

    if (kind, options[kind]) == ("strain", _PLASTIC_STRAIN):
        if is_linear:
            raise InputError(
                "a linear analysis has no plastic strain. Choose a measure of the elastic strain."
            )
    elif kind in _TENSOR_MEASURES:
        _TENSOR_MEASURES[kind](options[kind])  # this checks the name
    else:
        refuse_unknown("component", [options[kind]], _VECTOR_COMPONENTS)
    at = _parse_point(options, parser)
    reduce = _parse_reduction(kind, options)
    top = check_probability("top", options["top"]) if "top" in options else 1.0
    strength = None
    if "strength" in options:
        varying = reduce != "mean"
        given = options["strength"]
        if not varying and isinstance(given, str) and given in parser.spatial_names:
            raise InputError(
                f"strength: '{given}' varies over the part, but with top or a mean the strength "
                "must be a single number. Take the peak, or make the strength one variable."
            )
        strength = parser.quantity("strength", given, _UNITS[kind], varying=varying)
    return OutputRequest(
        kind=kind,
        quantity=options[kind],
        at=at,
        reduce=reduce,
        top=top,
        strength=strength,
        **set_names,
    )


def _parse_weibull(
    options: Mapping[str, Any], parser: QuantityParser, within: str | None
) -> OutputRequest:
    if not parser.units.length:
        raise InputError(
            "the probability of brittle fracture depends on the part's size, so the model needs "
            'the unit of its lengths. Give it length_unit, such as "mm" or "m".'
        )
    material = check_keys(options["weibull"], ("modulus", "scale"), ("threshold",))
    criterion = options.get("criterion", CRITERIA[0])
    refuse_unknown("criterion", [criterion], CRITERIA)
    weibull = {key: parser.quantity(key, given) for key, given in material.items()}
    return OutputRequest(kind="weibull", quantity=criterion, within=within, weibull=weibull)


def _parse_point(options: Mapping[str, Any], parser: QuantityParser) -> Vector | None:
    if "at" not in options:
        return None
    if options.keys() & {"on", "reduce", "top"}:
        raise InputError("at is a single point, so it cannot be combined with on, reduce or top.")
    return parser.vector("at", options["at"], constant=True)


def _parse_reduction(kind: str, options: Mapping[str, Any]) -> str:
    reduce = options.get("reduce", _default_reduction(kind, options))
    refuse_unknown("reduce", [reduce], ["mean"] if "top" in options else ["max", "min", "mean"])
    if kind == "displacement" and reduce == "mean" and "on" not in options:
        raise InputError("a mean displacement needs on, the set that it is taken over.")
    return reduce


def _default_reduction(kind: str, options: Mapping[str, Any]) -> str:
    if "top" in options:
        return "mean"
    if kind == "displacement" and "on" in options and options[kind] != "magnitude":
        return "mean"
    return "min" if options[kind] == "min-principal" else "max"
