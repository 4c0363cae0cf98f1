"""Differentiate measures of stress, the sizes of cells, and the extrapolation of stress to nodes.

A name that begins with `by_` is the derivative of an output with respect to what follows.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from probfe.core.typing import Array
from probfe.fe.formulations import integration_rule, split_by_formulation
from probfe.fe.mesh.elements import Element
from probfe.fe.mesh.topology import Block
from probfe.fe.problem import Problem
from probfe.fe.stress import _MIN_POINTS_FOR_GRADIENT, StressField

#: Exact solutions agree to this relative difference, so values that are closer count as equal.
TIE = 1e-6
# A heuristic: the step in a stress, relative to it. Many principal stresses at once have only eight
# digits, so it cannot be much smaller.
_STEP = 1e-4
# A heuristic: a measure has a kink where its slopes on the two sides differ by more than this.
_KINK = 0.01

Measure = Callable[[Array], Array]


def measure_slopes(measure: Measure, tensors: Array) -> Array:
    """Differentiate a measure at many tensors (..., 6). At a kink, take the mean of both sides."""
    sizes = np.abs(tensors).max(axis=-1)
    # A step well above the solver's error keeps a stress that is only noise from having a slope.
    steps = _STEP * np.maximum(sizes, np.sqrt(_STEP) * (sizes.max(initial=0) or 1.0))
    slopes = np.empty(tensors.shape)
    shifted = tensors.copy()
    for k in range(6):
        shifted[..., k] += steps
        above = measure(shifted).copy()
        shifted[..., k] -= 2 * steps
        slopes[..., k] = (above - measure(shifted)) / (2 * steps)
        shifted[..., k] = tensors[..., k]
    return slopes


def smooth_slope(measure: Measure, vector: Array, scale: float) -> Array | None:
    """Differentiate a measure at one tensor or vector, or return None if it has a kink there.

    `scale` is the size of such values in the solution, which tells how large their errors are.
    """
    step = TIE * max(scale, np.abs(vector).max()) or 1.0
    shifts = step * np.eye(len(vector))
    centre = measure(vector[None])
    forward = (measure(vector + shifts) - centre) / step
    backward = (centre - measure(vector - shifts)) / step
    if np.abs(forward - backward).max() > _KINK:
        return None
    return (forward + backward) / 2


def size_ratios(
    shape: Element, coordinates: Array, local: Array
) -> tuple[Array, Callable[[Array], Array]]:
    """Return the volume or area (cells, points) per unit of the reference element's.

    Return too the function that turns derivatives by those into derivatives by the coordinates
    (cells, nodes, 3). `local` may have a first axis for the cells.
    """
    derivatives = np.moveaxis(shape.derivatives(local), -1, 0)
    tangents = [along_axis @ (coordinates - coordinates[:, :1]) for along_axis in derivatives]
    normals = np.cross(tangents[0], tangents[1])
    if len(tangents) == 2:
        tangents.append(normals / np.linalg.norm(normals, axis=-1, keepdims=True))

    def to_coordinates(by_ratios: Array) -> Array:
        by_coordinates = np.zeros(coordinates.shape)
        for axis, along_axis in enumerate(derivatives):
            cofactors = normals if axis == 2 else np.cross(tangents[axis - 2], tangents[axis - 1])
            by_coordinates += along_axis.mT @ (by_ratios[..., None] * cofactors)
        return by_coordinates

    return np.einsum("cpi,cpi->cp", normals, tangents[2]), to_coordinates


def add_at_nodes(field: Array, nodes: Array, values: Array) -> None:
    """Add vectors (..., 3) at some nodes (...), which may repeat, to a field (nodes, 3)."""
    for axis in range(3):
        field[:, axis] += np.bincount(nodes.ravel(), values[..., axis].ravel(), len(field))


def to_integration_points(
    problem: Problem, field: StressField, weights: list[tuple[Array, Array]], by_points: Array
) -> list[tuple[Array, Array]]:
    """Carry weights on the stress at elements' nodes back to their integration points.

    Each pair has some elements of one block, which may repeat, and their weights (elements, nodes,
    6). The extrapolation depends on the coordinates, and that derivative is added to `by_points`.
    """
    at_points = []
    for index, block in enumerate(problem._topology.blocks):
        own = [pair for pair in weights if len(pair[0]) and _has(block, pair[0][0])]
        if not own:
            continue
        elements, by_nodal = _sum_repeated(*map(np.concatenate, zip(*own, strict=True)))
        for name, positions in split_by_formulation(problem.element_formulations[elements]):
            rows = elements[positions] - block.first
            local, _ = integration_rule(block.element.name, name)
            by_stress = block.element.interpolation(local, block.element.nodes).T
            by_stress = by_stress @ by_nodal[positions]
            if len(local) >= _MIN_POINTS_FOR_GRADIENT:
                cells = block.cells[rows]
                stress = field._at_gauss_points(index, rows, local)
                more_by_stress, by_coordinates = _differentiate_correction(
                    block.element, local, problem.points[cells], stress, by_nodal[positions]
                )
                by_stress += more_by_stress
                add_at_nodes(by_points, cells, by_coordinates)
            at_points.append((elements[positions], by_stress))
    return at_points


def _has(block: Block, element: int) -> bool:
    return block.first <= element < block.span.stop


def _sum_repeated(elements: Array, values: Array) -> tuple[Array, Array]:
    """Return the distinct elements, and the sum of the values of each."""
    distinct, positions = np.unique(elements, return_inverse=True)
    summation = sparse.csr_array((np.ones(len(elements)), (positions, np.arange(len(elements)))))
    return distinct, (summation @ values.reshape(len(elements), -1)).reshape(-1, *values.shape[1:])


def _differentiate_correction(
    element: Element, local: Array, coordinates: Array, stress: Array, by_nodal: Array
) -> tuple[Array, Array]:
    """Differentiate the term with which `StressField` corrects its extrapolation for curvature.

    That term is the nodes' distance from their extrapolated positions, times the least-squares
    gradient of the stress. Return its derivatives by the stress and by the coordinates.
    """
    shapes = element.shapes(local)
    to_gaps = np.eye(len(element.nodes)) - element.interpolation(local, element.nodes) @ shapes
    to_changes = np.eye(len(local))[1:] - np.eye(len(local))[:1]
    to_offsets = to_changes @ shapes
    relative = coordinates - coordinates[:, :1]
    offsets = to_offsets @ relative
    changes = to_changes @ stress
    inverse = np.linalg.inv(offsets.mT @ offsets)
    gradients = inverse @ (offsets.mT @ changes)

    by_products = inverse @ ((to_gaps @ relative).mT @ by_nodal)
    by_changes = offsets @ by_products
    by_offsets = (changes - offsets @ gradients) @ by_products.mT - by_changes @ gradients.mT
    by_coordinates = to_gaps.T @ (by_nodal @ gradients.mT) + to_offsets.T @ by_offsets
    return to_changes.T @ by_changes, by_coordinates
