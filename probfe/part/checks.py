"""Find the reasons to distrust a part's outputs, other than the size of its elements."""

import math

import numpy as np

from probfe.core.typing import Array
from probfe.fe.face_loads import find_point_forces
from probfe.fe.formulations import FULL, REDUCED
from probfe.fe.loads import Force, Moment
from probfe.fe.mesh import sets
from probfe.fe.mesh.topology import in_chunks, topology_of
from probfe.fe.problem import Problem
from probfe.fe.problem_checks import format_point
from probfe.fe.singularities import (
    GENERAL_REMEDY,
    NEGLIGIBLE_FORCE,
    describe_singularity,
    find_point_loads,
)
from probfe.fe.solution import Solution
from probfe.part import coverage, field_extent
from probfe.part.deformation import measure_deformation
from probfe.part.meshed_part import MeshedPart
from probfe.part.outputs import REACTION_REMEDY, NodalWeights, OutputRequest
from probfe.part.parameters import Values
from probfe.part.random_fields import RandomField

_MAX_PLAUSIBLE_MODULUS = 2e6  # in MPa; diamond has 1.2e6

# These sizes, in mm, are heuristics. A part below the first is taken for one in metres. A part
# below the second may be real, and is taken for one in metres only if it deforms too much.
_SMALLEST_USUAL_PART = 0.2
_SMALLEST_SURE_PART = 1.0
_LARGEST_USUAL_METRES = 10.0  # a heuristic: a larger part is taken for one in mm

# At this strain, the term that linear theory leaves out of Green's strain is 2.5 % of it.
_MAX_LINEAR_STRAIN = 0.05
# At this rotation of its tip, in radians, linear theory makes a cantilever's deflection under an
# end load about 2 % too large.
_MAX_LINEAR_ROTATION = 0.2

# A heuristic: the share of a field's volume that may be in elements longer than its correlation.
_MAX_COARSE_SHARE = 0.25
_ROUNDING = 1e-6  # the relative error that a length may have from the digits of a mesh file

# A heuristic: a displacement below this share of the largest one counts as about zero.
_NEGLIGIBLE_DISPLACEMENT = 0.05


def setup_warnings(part: MeshedPart, values: Values) -> list[str]:
    """Return the warnings about the mesh, sets, fields and units, which need no solution."""
    warnings = list(part.mesh.info["warnings"])
    for field in part.options.fields.values():
        warnings += field.warnings() + _coarse_field_warnings(part, field)
    if not part.conditions.is_linear:
        return warnings + _deck_unit_warnings(part, None) + _linear_tetrahedra_warnings(part)
    problem = part.problem(values)
    warnings += field_extent.material_warnings(part, values, problem)
    warnings += part.conditions.warnings(problem) + problem._constraint_cautions()
    if part.keeps_mesh:  # its units are the user's own, and the estimate judges its elements
        return warnings + _deck_unit_warnings(part, problem)
    warnings += coverage.condition_warnings(part, values, problem)
    if problem.element_materials.nearest_isotropic()[0].max() > _MAX_PLAUSIBLE_MODULUS:
        warnings.append("A modulus is higher than diamond's. The model's units are mm, N and MPa.")
    if _size(part) < _SMALLEST_USUAL_PART and not _has_stated_unit(part):
        warnings.append(_describe_metres(part))
    return warnings + _linear_element_warnings(part, problem)


def _deck_unit_warnings(part: MeshedPart, problem: Problem | None) -> list[str]:
    """Warn if a deck's size or its moduli do not suit the units that its results are given."""
    size = _size(part)
    moduli = None if problem is None else problem.element_materials.nearest_isotropic()[0]
    if part.units.length == "mm" and size < _SMALLEST_USUAL_PART:
        return [_describe_metres(part)]
    if part.units.length == "mm" and moduli is not None and moduli.max() > _MAX_PLAUSIBLE_MODULUS:
        return [
            f'length_unit = "mm" stands for mm, N and MPa, but a modulus of {moduli.max():.3g} MPa '
            'is higher than diamond\'s. If the deck is in metres, give it length_unit = "m".'
        ]
    if part.units.length == "m" and size > _LARGEST_USUAL_METRES:
        return [
            f'With length_unit = "m", the part is {size:.4g} m across. If the deck is in '
            'millimetres, give it length_unit = "mm".'
        ]
    return []


def _size(part: MeshedPart) -> float:
    """Return the part's greatest extent along an axis."""
    return float(np.ptp(part.mesh.points[topology_of(part.mesh).used], axis=0).max())


def _length(part: MeshedPart, value: float) -> str:
    """Format a length, with the part's unit if that is known."""
    return part.units.format(f"{value:.3g}", "mm")


def _has_stated_unit(part: MeshedPart) -> bool:
    """Tell whether the mesh was converted to mm from a unit that the user or the file gave."""
    return bool(part.mesh.info.get("has_stated_unit"))


def _describe_metres(part: MeshedPart) -> str:
    size = _size(part)
    return (
        f"The part is only {size:.3g} mm across, so its mesh looks to be in metres. If it is "
        f'really {1000 * size:.4g} mm across, give the model length_unit = "m".'
    )


def _coarse_field_warnings(part: MeshedPart, field: RandomField) -> list[str]:
    """Warn if a field changes within the elements, each of which takes only one value of it."""
    topology = topology_of(part.mesh)
    points = part.mesh.points
    chunks = [cells for block in topology.blocks for cells in in_chunks(block.cells)]
    extents = np.vstack([np.ptp(points[cells.T], axis=0) for cells in chunks])
    extents = extents[field.elements]
    volumes = np.abs(topology.volumes(points))[field.elements]
    # An element counts as the box that has its proportions and its volume.
    sizes = extents * np.cbrt(volumes / extents.prod(axis=1))[:, None]
    lengths = field.expansion.lengths
    is_coarse = sizes > lengths * (1 + _ROUNDING)
    if volumes @ is_coarse.any(axis=1) <= _MAX_COARSE_SHARE * volumes.sum():
        return []
    axis = int((volumes @ (is_coarse * sizes / lengths)).argmax())
    size = np.average(extents[:, axis], weights=volumes * is_coarse[:, axis])
    return [
        f"The mesh is too coarse for the field {field.name}: along {'xyz'[axis]}, its correlation "
        f"length is {_length(part, lengths[axis])}, and elements are about {_length(part, size)} "
        "long. Each takes the value at its centre, where the true field would average out, so the "
        "scatter is too large. Use elements no longer than the correlation length."
    ]


def _linear_element_warnings(part: MeshedPart, problem: Problem) -> list[str]:
    """Warn of linear elements, unless they have incompatible modes, with which they bend well."""
    if not part.linear_cell_types:
        return []
    formulations = problem.element_formulations
    blocks = [
        block for block in problem._topology.blocks if (formulations[block.span] == FULL).any()
    ]
    if (formulations == REDUCED).any():
        cause = "8-node bricks with reduced integration have only the stress at their centres"
    elif blocks:
        cause = f"linear {blocks[0].element.name} elements are too stiff in bending"
    else:
        return []
    return _for_each_stress(
        part, f"{cause}, and their stress may be far too low. Give the model quadratic = true."
    )


def _linear_tetrahedra_warnings(part: MeshedPart) -> list[str]:
    """Warn of a deck that is mostly linear tetrahedra, since no estimate will show their error."""
    blocks = topology_of(part.mesh).blocks
    if 2 * sum(len(b.cells) for b in blocks if b.element.name == "tetra") <= part.element_count:
        return []
    return _for_each_stress(
        part,
        "linear tetra elements are too stiff in bending, and their stress may be far too low. "
        "Give the deck quadratic elements.",
    )


def _for_each_stress(part: MeshedPart, warning: str) -> list[str]:
    """Return a warning once for each output that rests on the stress."""
    return [
        f"{name}: {warning}"
        for name, request in part.options.requests.items()
        if request.kind in ("stress", "strain", "weibull")
    ]


def solution_warnings(part: MeshedPart, values: Values, solution: Solution) -> list[str]:
    """Warn of no load, of a large deformation, and of outputs that are singular or miss a peak."""
    is_linear = part.conditions.is_linear
    if not solution.displacement.any() and solution.problem.temperature is None:
        return _no_load_warnings(part, solution.problem)
    nodal_values = part.values_at("nodes", values)
    warnings = _deformation_warnings(part, solution) if is_linear else []
    for name, request in part.options.requests.items():
        at_point = part.geometry.point_weights(values)[name]
        found = []
        if request.is_local_stress or request.kind == "weibull":
            found = _stress_warnings(request, solution, nodal_values, at_point)
        elif request.kind == "displacement":
            field = request.nodal_values(solution, nodal_values)
            found = _sign_warnings(part, request, solution, field)
            if is_linear and not found:
                found = _point_load_warnings(request, solution, field, at_point)
        elif request.kind == "reaction":
            found = _reaction_warnings(request, solution, is_linear)
        found = found or coverage.output_warnings(part, values, request, solution)
        found += field_extent.strength_warnings(part, request, solution, nodal_values, at_point)
        warnings += [f"{name}: {warning}" for warning in found]
    return warnings


def _reaction_warnings(request: OutputRequest, solution: Solution, is_linear: bool) -> list[str]:
    """Warn of a reaction that is zero in every run, since nothing holds its set that way."""
    axes = "xyz" if request.quantity == "magnitude" else request.quantity
    along = "" if request.quantity == "magnitude" else f" along {axes}"
    if is_linear:
        if request.is_held(solution.problem, axes):
            return []
        cause = f"no support holds the set '{request.on}'{along}"
    else:  # the problem that describes a nonlinear deck lacks the supports of reference nodes
        if request.measure(solution, {}, None) != 0:
            return []
        cause = f"no support acts on the set '{request.on}'{along}"
    return [f"it is zero, since {cause}. {REACTION_REMEDY}"]


def _sign_warnings(
    part: MeshedPart, request: OutputRequest, solution: Solution, field: Array
) -> list[str]:
    """Warn if the signed maximum of a displacement is about zero, as the part moves against it."""
    if request.on is not None or request.at is not None or request.reduce != "max":
        return []
    used = topology_of(solution.mesh).used
    lowest, highest = field[used].min(), field[used].max()
    if abs(highest) >= -_NEGLIGIBLE_DISPLACEMENT * lowest:
        return []
    axis = request.quantity
    return [
        f"it is the highest displacement along +{axis}, which is only {_length(part, highest)}, "
        f"while the part moves by {_length(part, -lowest)} along -{axis}. For that, give it "
        'reduce = "min", or use displacement = "magnitude".'
    ]


def _point_load_warnings(
    request: OutputRequest, solution: Solution, field: Array, at_point: NodalWeights | None
) -> list[str]:
    """Warn if a displacement is taken where a force acts on points or on a line."""
    problem = solution.problem
    if at_point is not None:
        nodes = at_point.nodes[[at_point.weights.argmax()]]
    elif request.reduce == "mean":
        nodes = request.nodes_on(solution)
    else:
        nodes = np.array([request.peak_node(solution, field)])
    if not find_point_loads(problem)[nodes].all():
        return []
    axes = [0, 1, 2] if request.quantity == "magnitude" else ["xyz".index(request.quantity)]
    if np.allclose(problem.restraints._held_projectors(nodes)[:, axes, axes], 1):
        return []  # it is prescribed
    if not _carries_point_force(solution, nodes):
        return []
    return [
        f"its value, near {format_point(problem.points[nodes[0]])}, is singular: it is at a load "
        "or a support on points or a line, where displacement grows without end as the mesh is "
        "refined. Spread the load or the support over a face; or take the displacement away from "
        "it, with on or at."
    ]


def _carries_point_force(solution: Solution, nodes: Array) -> bool:
    """Tell whether any of the nodes has a point load, a constraint, or a support with a force."""
    problem = solution.problem
    for load in problem.loads:
        if isinstance(load, Force | Moment) and np.any(load.vector):
            has_faces = sets.faces_in(solution.mesh, problem._topology, load.on)
            if not has_faces and np.isin(nodes, sets.nodes_in(solution.mesh, load.on)).any():
                return True
    if np.isin(nodes, find_point_forces(problem.points, problem._topology, problem.loads)).any():
        return True
    if problem.constraints and np.isin(nodes, problem.elimination.nodes).any():
        return True
    used = problem._topology.used
    reactions = np.abs(solution._reactions)
    largest = max(reactions[used].max(), np.abs(problem.nodal_forces[used]).max())
    return bool(reactions[nodes].max() > NEGLIGIBLE_FORCE * largest)


def _no_load_warnings(part: MeshedPart, problem: Problem) -> list[str]:
    """Say why nothing moves, unless that is only so at these values, as with a load of mean 0."""
    if part.conditions.is_linear and problem.nodal_forces.any():
        return [
            "The part has no load that acts on it: the supports hold every loaded node, so every "
            "stress and displacement is zero. Check the sets of the loads and the supports."
        ]
    if part.options.conditions.has_loading:
        return []
    if part.keeps_mesh:
        return ["The deck has no load in this step, so every stress and displacement is zero."]
    return [
        "The part has no load, so every stress and displacement is zero. Give the model loads, "
        "or give a support a displacement."
    ]


def _deformation_warnings(part: MeshedPart, solution: Solution) -> list[str]:
    strain, rotation = measure_deformation(solution)
    findings = []
    if strain > _MAX_LINEAR_STRAIN * (1 + _ROUNDING):
        findings.append(f"is strained by {100 * strain:,.0f} %")
    if rotation > _MAX_LINEAR_ROTATION:
        findings.append(f"bends or twists by {math.degrees(rotation):,.0f} degrees")
    if not findings:
        return []
    largest = np.linalg.norm(solution.displacement[solution.problem._topology.used], axis=1).max()
    units = "consistent units" if part.keeps_mesh else "N and MPa"
    warnings = [
        f"The displacement, up to {_length(part, largest)}, is too large for linear theory: the "
        f"part {' and '.join(findings)}. Check that the loads and the moduli are in {units}. If "
        "they are, this needs a nonlinear analysis."
    ]
    is_unit_sure = part.keeps_mesh or _has_stated_unit(part)
    if _SMALLEST_USUAL_PART <= _size(part) < _SMALLEST_SURE_PART and not is_unit_sure:
        warnings.insert(0, _describe_metres(part))
    return warnings


def _stress_warnings(
    request: OutputRequest, solution: Solution, values: Values, at_point: NodalWeights | None
) -> list[str]:
    """Return the warnings about the stress at the node that governs one output."""
    warnings = []
    remedy = GENERAL_REMEDY
    if request.kind == "weibull":
        remedy = "limit the integral to a region away from it, with within"
        integral = request.weibull_integral(solution, values)
        warnings += integral.warnings
        if integral.pf == 1 and request.takes_reference_nodes:
            warnings.append(
                "the probability of fracture is 1. Check that its scale is in the deck's unit of "
                "stress."
            )
        request = OutputRequest(kind="stress", quantity="max-principal", within=request.within)
    if at_point is None:
        node = request.peak_node(solution, request.nodal_values(solution, values))
    else:
        node = int(at_point.nodes[at_point.weights.argmax()])
    # An output that is limited to a set does not grow with a singularity outside that set.
    among = None if request.on is None else sets.nodes_in(solution.mesh, request.on)
    if request.within is not None:
        inside = np.flatnonzero(~np.isnan(request.nodal_values(solution, values)))
        among = inside if among is None else np.intersect1d(among, inside)
    # Nor does one at a point between other nodes. Only corner nodes are marked as singular.
    if at_point is not None and len(at_point.nodes) > 1:
        among = at_point.nodes
    singularity = describe_singularity(
        solution.problem, node, among, remedy, lambda: solution._reactions, solution.stress
    )
    if singularity is not None:
        warnings.append(singularity)
    return warnings
