"""Differentiate the outputs that are integrals: means of stress, and the Weibull probability."""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import special

from probfe.brittle import WeibullMaterial
from probfe.brittle.criteria import Criterion
from probfe.brittle.material import MAX_LOG_RISK
from probfe.core.typing import Array
from probfe.fe.region import Cells, region_cells
from probfe.fe.solution import Solution
from probfe.fe.strain import strain_measure
from probfe.fe.stress import COMPONENTS, StressField, stress_measure
from probfe.part.gradients.branch import Branch
from probfe.part.gradients.tensors import TIE, Measure, add_at_nodes, measure_slopes, size_ratios
from probfe.part.outputs import OutputRequest
from probfe.part.parameters import Values
from probfe.part.top_mean import top_mean_weights

# A heuristic: the cells that hold this share of the risk are left out of its derivative.
_NEGLIGIBLE_RISK = 1e-6


def field_and_measure(request: OutputRequest, solution: Solution) -> tuple[StressField, Measure]:
    """Return the stress or the strain of an output, and the measure that is taken of it."""
    if request.kind == "strain":
        return solution.strain, strain_measure(request.quantity)
    return solution.stress, stress_measure(request.quantity)


def mean_branches(request: OutputRequest, solution: Solution, values: Values) -> list[Branch]:
    """Differentiate the mean of a stress or a strain over a region, or over its top fraction."""
    field, measure = field_and_measure(request, solution)
    groups = region_cells(field, request.within, request.on)
    branch = Branch(solution, 0.0, request.kind == "strain")
    factor = 1 / request.strength(values) if request.strength else 1.0
    if request.top == 1:
        mean = _add_mean(branch, field, request, measure, groups, factor)
    else:
        mean = _add_top_mean(branch, field, request, measure, groups, factor)
    if mean is None:
        return []
    branch.value = factor * mean
    if (strength := request.strength) is not None:
        branch.own_terms = lambda changed: np.array([mean / strength(changed)])
    return [branch]


def _add_mean(
    branch: Branch,
    field: StressField,
    request: OutputRequest,
    measure: Measure,
    groups: list[Cells],
    factor: float,
) -> float | None:
    """Add the derivatives of a factor times the mean, and return the mean. At a kink, None."""
    tensors = [field.sample(cells.elements, cells.in_solid(cells.shape.points)) for cells in groups]
    if request.quantity not in COMPONENTS and not any(own.any() for own in tensors):
        return None
    measured = [measure(own) for own in tensors]
    ratios = [size_ratios(cells.shape, cells.coordinates, cells.shape.points) for cells in groups]
    sizes = [own * cells.shape.weights for (own, _), cells in zip(ratios, groups, strict=True)]
    total = sum(own.sum() for own in sizes)
    mean = float(sum(map(np.vdot, sizes, measured)) / total)
    for i, cells in enumerate(groups):
        by_tensors = measure_slopes(measure, tensors[i]) * (factor * sizes[i] / total)[..., None]
        _add_at_samples(branch, field, cells, cells.shape.points, by_tensors)
        by_ratios = factor * (measured[i] - mean) * cells.shape.weights / total
        _, to_coordinates = ratios[i]
        _add_at_coordinates(branch, field, cells, to_coordinates(by_ratios))
    return mean


def _add_top_mean(
    branch: Branch,
    field: StressField,
    request: OutputRequest,
    measure: Measure,
    groups: list[Cells],
    factor: float,
) -> float | None:
    """Do as `_add_mean` does, for the mean over the top fraction."""
    sign = -1 if request.quantity == "min-principal" else 1
    found = top_mean_weights(field, lambda tensor: sign * measure(tensor), request.top, groups, TIE)
    if found is None:
        return None
    mean, by_groups = found
    for cells, grid, by_values, by_grid_ratios, by_gauss_ratios in by_groups:
        _, to_coordinates = size_ratios(cells.shape, cells.coordinates, cells.shape.points)
        _add_at_coordinates(branch, field, cells, sign * factor * to_coordinates(by_gauss_ratios))
        rows = np.flatnonzero(by_values.any(axis=1))
        if len(rows) == 0:
            continue
        top = cells._replace(elements=cells.elements[rows], coordinates=cells.coordinates[rows])
        slopes = measure_slopes(measure, field.sample(top.elements, top.in_solid(grid)))
        _add_at_samples(branch, field, top, grid, factor * by_values[rows, :, None] * slopes)
        _, to_coordinates = size_ratios(top.shape, top.coordinates, grid)
        _add_at_coordinates(
            branch, field, top, sign * factor * to_coordinates(by_grid_ratios[rows])
        )
    return sign * mean


def _add_at_samples(
    branch: Branch, field: StressField, cells: Cells, local: Array, by_tensors: Array
) -> None:
    """Add derivatives (cells, points, 6) by the tensors at local coordinates of some cells."""
    ((index, _, _),) = field._topology.group_by_block(cells.elements)
    shapes = field._topology.blocks[index].element.shapes(cells.in_solid(local))
    branch.by_tensors.append((cells.elements, shapes.T @ by_tensors))


def _add_at_coordinates(
    branch: Branch, field: StressField, cells: Cells, by_coordinates: Array
) -> None:
    """Add derivatives (cells, nodes, 3) by the coordinates of some cells."""
    ((index, _, rows),) = field._topology.group_by_block(cells.elements)
    block = field._topology.blocks[index]
    positions = block.element.shapes(cells.in_solid(cells.shape.nodes)).argmax(axis=1)
    add_at_nodes(branch.by_points, block.cells[rows][:, positions], by_coordinates)


class _RiskPoints(NamedTuple):
    """The stress (points, 6) at the points of a Weibull integral, and the volume of each."""

    stress: Array
    volumes: Array


def weibull_branches(request: OutputRequest, solution: Solution, values: Values) -> list[Branch]:
    """Differentiate the probability of brittle fracture, with its integration points held fixed."""
    result = request.weibull_integral(solution, values)
    branch = Branch(solution, result.pf)
    if result.log_risk == -math.inf:
        return []  # a stress that has just reached the threshold may give it a kink
    ((material, _),) = result._part.populations
    (integral,) = result._integrals
    criterion = Criterion(request.quantity, material.modulus, material.threshold)
    risk = math.exp(min(result.log_risk, MAX_LOG_RISK))
    by_log_risk = risk * math.exp(-risk)
    by_total = by_log_risk / integral.total

    def relative_excess(stress: Array) -> Array:
        return criterion.excess(stress)[0] / integral.reference_excess

    samples = []
    for patch, rows, local, weights in integral.rules(_NEGLIGIBLE_RISK):
        cells = patch.cells[rows]
        shapes = patch.element.shapes(local)
        stress = shapes @ patch.stress(rows)
        ratios, to_coordinates = size_ratios(patch.element, patch.points[cells], local)
        excess = relative_excess(stress)
        by_ratios = by_total * weights * excess**material.modulus
        add_at_nodes(branch.by_points, cells, to_coordinates(by_ratios))
        by_excess = material.modulus * by_ratios * ratios / np.where(excess > 0, excess, 1)
        by_stress = by_excess[..., None] * measure_slopes(relative_excess, stress)
        branch.by_tensors.append((patch.owners[rows], shapes.mT @ by_stress))
        samples.append((stress.reshape(-1, 6), (weights * ratios).ravel()))
    points = _RiskPoints(*map(np.concatenate, zip(*samples, strict=True)))
    branch.own_terms = functools.partial(
        _weibull_term, request, points, material.length_unit, by_log_risk, {}
    )
    return [branch]


def _weibull_term(
    request: OutputRequest,
    points: _RiskPoints,
    length_unit: str,
    by_log_risk: float,
    known: dict[Criterion, float],
    values: Values,
) -> Array:
    """Return the log of the risk for other Weibull parameters, times the derivative by it."""
    assert request.weibull is not None
    material = WeibullMaterial(**{key: given(values) for key, given in request.weibull.items()})
    modulus, scale, threshold, *_ = dataclasses.astuple(material.in_unit(length_unit))
    criterion = Criterion(request.quantity, modulus, threshold)
    if criterion not in known:
        excess, _ = criterion.excess(points.stress)
        counts = excess > 0
        logs = modulus * np.log(excess[counts])
        known[criterion] = float(special.logsumexp(logs, b=points.volumes[counts]))
    return np.array([by_log_risk * (known[criterion] - modulus * math.log(scale))])
