"""Find the work of loads on the elements' volume in adjoint fields, and its derivatives."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from probfe.core.typing import Array
from probfe.fe.formulations import integration_rule, split_by_formulation
from probfe.fe.load_distribution import _body_field
from probfe.fe.loads import BodyLoad, Centrifugal, VolumeForce
from probfe.fe.mesh import sets
from probfe.fe.mesh.elements import Element
from probfe.fe.problem import Problem
from probfe.part.gradients.tensors import add_at_nodes, size_ratios

_CHUNK_SIZE = 20_000  # elements at a time, to keep the memory small


class _Chunk(NamedTuple):
    """Elements of one type and formulation, and their integration rule."""

    elements: Array
    cells: Array
    shape: Element
    local: Array
    weights: Array


class BodyWork:
    """The work of a problem's body loads in some adjoint fields (fields, nodes, 3).

    Each load is linear in the position. So its work follows from two moments of each field over
    each element, which are integrated once.
    """

    def __init__(self, problem: Problem, adjoints: Sequence[Array]) -> None:
        self._problem = problem
        self._adjoints = adjoints
        self._has_gradient = any(isinstance(load, Centrifugal) for load in problem.loads)

    def by_element(self, problem: Problem) -> Array:
        """Return the work (fields, elements) of another problem's loads, on this one's shape."""
        uniform, gradients = _intensities(problem, self._has_gradient)
        totals, moments = self._moments
        work = np.einsum("kei,ei->ke", totals, uniform)
        if self._has_gradient:
            work += np.einsum("keij,eij->ke", moments, gradients)
        return work

    @cached_property
    def by_points(self) -> Array:
        """The derivatives (fields, nodes, 3) of the work with respect to the coordinates."""
        points = self._problem.points
        uniform, gradients = _intensities(self._problem, self._has_gradient)
        by_points = np.zeros((len(self._adjoints), *points.shape))
        for elements, cells, shape, local, weights in self._chunks():
            shapes = shape.shapes(local)
            ratios, to_coordinates = size_ratios(shape, points[cells], local)
            forces = uniform[elements, None]
            if self._has_gradient:
                forces = forces + shapes @ points[cells] @ gradients[elements].mT
            for adjoint, total in zip(self._adjoints, by_points, strict=True):
                weighted = (weights[:, None] * shapes) @ adjoint[cells]
                by_coordinates = to_coordinates((weighted * forces).sum(axis=-1))
                if self._has_gradient:
                    by_coordinates += (
                        shapes.T @ (ratios[..., None] * weighted) @ gradients[elements]
                    )
                add_at_nodes(total, cells, by_coordinates)
        return by_points

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        """The integrals over each element of each field, and of that times the position."""
        points = self._problem.points
        count = self._problem._topology.element_count
        totals = np.empty((len(self._adjoints), count, 3))
        moments = np.empty((len(self._adjoints), count * self._has_gradient, 3, 3))
        for elements, cells, shape, local, weights in self._chunks():
            shapes = shape.shapes(local)
            volumes = size_ratios(shape, points[cells], local)[0] * weights
            for k, adjoint in enumerate(self._adjoints):
                weighted = volumes[..., None] * (shapes @ adjoint[cells])
                totals[k, elements] = weighted.sum(axis=1)
                if self._has_gradient:
                    moments[k, elements] = weighted.mT @ (shapes @ points[cells])
        return totals, moments

    def _chunks(self) -> Iterator[_Chunk]:
        problem = self._problem
        for block in problem._topology.blocks:
            for name, all_rows in split_by_formulation(problem.element_formulations[block.span]):
                rule = integration_rule(block.element.name, name)
                for rows in np.array_split(all_rows, len(all_rows) // _CHUNK_SIZE + 1):
                    yield _Chunk(block.first + rows, block.cells[rows], block.element, *rule)


def _intensities(problem: Problem, has_gradient: bool) -> tuple[Array, Array]:
    """Return each element's force per unit volume at the origin, and its gradient if it has one."""
    count = problem._topology.element_count
    uniform = np.zeros((count, 3))
    gradients = np.zeros((count * has_gradient, 3, 3))
    for load in problem.loads:
        if not isinstance(load, BodyLoad):
            continue
        loaded = np.arange(count) if load.on is None else sets.elements_in(problem.mesh, load.on)
        densities = np.zeros(count)
        densities[loaded] = 1.0
        if not isinstance(load, VolumeForce):
            densities = problem.element_materials._densities(loaded)
        at_origin = _body_field(load, np.zeros(3))
        uniform += np.multiply.outer(densities, at_origin)
        if isinstance(load, Centrifugal):
            gradients += np.multiply.outer(densities, (_body_field(load, np.eye(3)) - at_origin).T)
    return uniform, gradients
