"""Differentiate displacements, reactions, and stresses at nodes, with respect to a solution."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from probfe.core.typing import Array
from probfe.fe.formulations import integration_rule
from probfe.fe.mesh import sets
from probfe.fe.solution import Solution
from probfe.part.gradients.branch import Branch
from probfe.part.gradients.integrals import field_and_measure, mean_branches, weibull_branches
from probfe.part.gradients.tensors import TIE, add_at_nodes, size_ratios, smooth_slope
from probfe.part.outputs import NodalWeights, OutputRequest, _component
from probfe.part.parameters import Quantity, Values

# Each place at which a peak is tied costs a solve. Three planes of symmetry give this many.
_MAX_TIED_PLACES = 8


class _Place(NamedTuple):
    """A node within one material, with the mean of its elements' tensors there."""

    node: int
    tensor: Array
    #: For each block, the elements that have the node, and its position in each.
    entries: list[tuple[Array, Array]]


def find_branches(
    request: OutputRequest, solution: Solution, values: Values, at_point: NodalWeights | None
) -> list[Branch]:
    """Return an output's branches, or none if it has a kink that they cannot describe.

    The arguments are those of `OutputRequest.measure`.
    """
    if request.kind == "weibull":
        return weibull_branches(request, solution, values)
    if request.kind == "reaction":
        return _reaction_branches(request, solution)
    if request.kind != "displacement" and request.reduce == "mean":
        return mean_branches(request, solution, values)

    field = request.nodal_values(solution, values)
    if request.kind != "displacement":
        return _tensor_branches(request, solution, values, field, at_point)
    if at_point is not None:
        branches = [_displacement_branch(request, solution, field, at_point)]
    elif request.reduce == "mean":
        branches = [_mean_displacement_branch(request, solution, field)]
    else:
        branches = [
            _displacement_branch(request, solution, field, NodalWeights(node, np.ones(1)))
            for node in _peak_nodes(request, solution, field)[:, None]
        ]
    return _all_or_none(branches)


def _all_or_none(branches: list[Branch | None]) -> list[Branch]:
    smooth = [branch for branch in branches if branch is not None]
    return smooth if len(smooth) == len(branches) else []


def _peak_nodes(request: OutputRequest, solution: Solution, field: Array) -> Array:
    """Return the nodes at which the peak is, or none if there are too many."""
    nodes = request.nodes_on(solution)
    peak = field[request.peak_node(solution, field)]
    tied = nodes[np.abs(field[nodes] - peak) <= TIE * np.nanmax(np.abs(field))]
    return tied if len(tied) <= _MAX_TIED_PLACES else tied[:0]


def _reaction_branches(request: OutputRequest, solution: Solution) -> list[Branch]:
    reaction = solution.reaction(str(request.on))
    measure = functools.partial(_component, component=request.quantity)
    direction = smooth_slope(measure, reaction, np.abs(solution._reactions).max())
    if direction is None:
        return []
    nodes = np.unique(sets.nodes_in(solution.mesh, str(request.on)))
    is_rotation = np.isin(nodes, solution.problem.elimination.rotation_nodes)
    branch = Branch(solution, float(measure(reaction)))
    branch.by_reactions = np.zeros(solution.displacement.shape)
    branch.by_reactions[nodes if is_rotation.all() else nodes[~is_rotation]] = direction
    return [branch]


def _displacement_branch(
    request: OutputRequest, solution: Solution, field: Array, weighted: NodalWeights
) -> Branch | None:
    """Differentiate a weighted sum of a displacement's component or magnitude at some nodes."""
    nodes, weights = weighted
    if request.quantity != "magnitude":
        directions = np.eye(3)["xyz".index(request.quantity)]
    elif (field[nodes] > TIE * field.max()).all():
        directions = solution.displacement[nodes] / field[nodes, None]
    else:
        return None
    branch = Branch(solution, float(weights @ field[nodes]))
    np.add.at(branch.by_displacement, nodes, weights[:, None] * directions)
    return branch


def _mean_displacement_branch(
    request: OutputRequest, solution: Solution, field: Array
) -> Branch | None:
    problem = solution.problem
    nodes, weights = sets.averaging_weights(solution.mesh, problem._topology, str(request.on))
    if request.takes_reference_nodes:
        counts = np.isin(nodes, request.nodes_on(solution))
        nodes = nodes[counts]
        weights = weights[counts] / weights[counts].sum()
    branch = _displacement_branch(request, solution, field, NodalWeights(nodes, weights))
    if branch is None:
        return None
    faces = sets.faces_in(solution.mesh, problem._topology, str(request.on))
    area = sets.nodal_areas(problem.points, faces).areas.sum() if faces else 0.0
    for face, cells in faces:  # the weights are shares of the area, which changes with the shape
        _, to_coordinates = size_ratios(face, problem.points[cells], face.points)
        deviations = field[cells] @ face.shapes(face.points).T - branch.value
        add_at_nodes(branch.by_points, cells, to_coordinates(deviations * face.weights / area))
    return branch


def _tensor_branches(
    request: OutputRequest,
    solution: Solution,
    values: Values,
    field: Array,
    at_point: NodalWeights | None,
) -> list[Branch]:
    """Differentiate a stress or a strain at a point or at its peak. `field` is it at all nodes."""
    strength = np.broadcast_to(request.strength(values) if request.strength else 1.0, field.shape)
    measured = field * strength
    scale = float(np.nanmax(np.abs(measured)))

    def places_at(node: int) -> list[_Place]:
        return _governing_places(request, solution, node, measured[node], scale)

    def to_branch(places: list[_Place], weights: Array) -> Branch | None:
        return _tensor_branch(request, solution, places, weights, strength, scale)

    if at_point is not None:
        by_node = [places_at(node) for node in at_point.nodes]
        if any(len(places) != 1 for places in by_node):
            return []
        return _all_or_none([to_branch([places[0] for places in by_node], at_point.weights)])
    tied = [place for node in _peak_nodes(request, solution, field) for place in places_at(node)]
    if request.strength is None or np.ndim(request.strength(values)) == 0:
        tied = list({_identify(solution, place): place for place in tied}.values())
    if len(tied) > _MAX_TIED_PLACES:
        return []
    return _all_or_none([to_branch([place], np.ones(1)) for place in tied])


def _identify(solution: Solution, place: _Place) -> tuple[int, ...]:
    """Return a key that places share if they average the same elements, each of uniform stress."""
    problem = solution.problem
    elements = np.concatenate([own for own, _ in place.entries])
    is_uniform = all(
        len(integration_rule(problem._topology.blocks[index].element.name, str(name))[1]) == 1
        for index, positions, _ in problem._topology.group_by_block(elements)
        for name in problem.element_formulations[elements[positions]]
    )
    return -1 if is_uniform else place.node, *elements.tolist()


def _governing_places(
    request: OutputRequest, solution: Solution, node: int, value: float, scale: float
) -> list[_Place]:
    """Return the materials at a node whose measure is the node's value, as the most severe is."""
    topology = solution.problem._topology
    field, measure = field_and_measure(request, solution)
    labels = np.zeros(topology.element_count, dtype=int)
    if isinstance(solution.problem.materials, Mapping):
        labels = solution._material_of_element
    counted = None if request.within is None else sets.elements_in(solution.mesh, request.within)

    totals: dict[int, Array] = {}
    entries: dict[int, list[tuple[Array, Array]]] = {}
    for index, block in enumerate(topology.blocks):
        rows, positions = np.divmod(np.flatnonzero(block.cells == node), block.cells.shape[1])
        if counted is not None:
            counts = np.isin(block.first + rows, counted)
            rows = rows[counts]
            positions = positions[counts]
        if len(rows) == 0:
            continue
        tensors = field._at_element_nodes(index, rows)[np.arange(len(rows)), positions]
        elements = block.first + rows
        for label in np.unique(labels[elements]):
            is_own = labels[elements] == label
            totals[label] = totals.get(label, 0) + tensors[is_own].sum(axis=0)
            entries.setdefault(label, []).append((elements[is_own], positions[is_own]))

    places = [
        _Place(node, totals[label] / _count(own), own) for label, own in sorted(entries.items())
    ]
    measured = measure(np.array([place.tensor for place in places]))
    return [p for p, own in zip(places, measured, strict=True) if abs(own - value) <= TIE * scale]


def _count(entries: list[tuple[Array, Array]]) -> int:
    return sum(len(elements) for elements, _ in entries)


def _tensor_branch(
    request: OutputRequest,
    solution: Solution,
    places: list[_Place],
    weights: Array,
    strength: Array,
    scale: float,
) -> Branch | None:
    """Differentiate a weighted sum of the measure at some places, each over its strength."""
    topology = solution.problem._topology
    _, measure = field_and_measure(request, solution)
    nodes = np.array([place.node for place in places])
    numerators = weights * measure(np.array([place.tensor for place in places]))
    branch = Branch(solution, (numerators / strength[nodes]).sum(), request.kind == "strain")
    for place, weight in zip(places, weights / strength[nodes], strict=True):
        by_mean = smooth_slope(measure, place.tensor, scale)
        if by_mean is None:
            return None
        for elements, positions in place.entries:
            ((index, _, _),) = topology.group_by_block(elements)
            by_nodal = np.zeros((len(elements), topology.blocks[index].cells.shape[1], 6))
            by_nodal[np.arange(len(elements)), positions] = weight * by_mean / _count(place.entries)
            branch.by_tensors.append((elements, by_nodal))
    if request.strength is not None:
        at_nodes = np.bincount(nodes, numerators, topology.node_count)
        branch.own_terms = functools.partial(_over_strength, at_nodes, request.strength)
    return branch


def _over_strength(numerators: Array, strength: Quantity, values: Values) -> Array:
    return numerators / strength(values)
