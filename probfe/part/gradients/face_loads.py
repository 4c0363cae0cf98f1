"""Find the work of a load on faces in adjoint fields, and its derivatives by the coordinates.

A total force or moment is spread as a traction that has the form of a rigid motion. So its work in
a field is that in the rigid motion which fits the field best on the faces, in least squares.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from probfe.core.typing import Array
from probfe.fe.load_distribution import to_local_load
from probfe.fe.loads import Force, LinearTraction, Moment, Pressure, Traction
from probfe.fe.mesh import sets
from probfe.fe.mesh.elements import Element
from probfe.fe.problem import Problem
from probfe.part.gradients.tensors import add_at_nodes, size_ratios

FaceLoad = Pressure | Traction | Force | Moment


class _FacePoints:
    """The integration points (faces, points) of the faces of one type."""

    def __init__(self, points: Array, face: Element, cells: Array) -> None:
        self.cells = cells
        self.weights = face.weights
        self.shapes = face.shapes(face.points)
        self.derivatives = np.moveaxis(face.derivatives(face.points), -1, 0)
        coordinates = points[cells]
        self.positions = self.shapes @ coordinates
        self.tangents = [along @ (coordinates - coordinates[:, :1]) for along in self.derivatives]
        ratios, self.to_coordinates = size_ratios(face, coordinates, face.points)
        self.areas = ratios * face.weights

    def interpolate(self, field: Array) -> Array:
        """Return a nodal field's values (faces, points, 3)."""
        return self.shapes @ field[self.cells]


class FaceWork:
    """The work of one of a problem's loads, on these faces, in some adjoint fields."""

    def __init__(
        self, problem: Problem, load: FaceLoad, faces: sets.Faces, adjoints: Sequence[Array]
    ) -> None:
        self._problem = problem
        self._load = load
        self._adjoints = adjoints
        self._groups = [_FacePoints(problem.points, face, cells) for face, cells in faces]
        self._areas = np.concatenate([group.areas.ravel() for group in self._groups])
        self._values = np.array(
            [np.vstack([g.interpolate(a).reshape(-1, 3) for g in self._groups]) for a in adjoints]
        )
        self._area = self._areas.sum()
        self._means = self._areas @ self._values / self._area

    def change(self, load: FaceLoad) -> Array:
        """Return how much more work the load does in each field with other numbers."""
        return self._work(load) - self._work(self._load)

    def _work(self, load: FaceLoad) -> Array:
        if isinstance(load, Pressure):
            return -load.value * self._fluxes
        vector = np.array(load.vector)
        if isinstance(load, Traction):
            return self._area * self._means @ vector
        if isinstance(load, Moment):
            return self._fit[1] @ vector
        if load.at is None:
            return self._means @ vector
        centroid, rotations = self._fit
        return self._means @ vector + rotations @ np.cross(load.at - centroid, vector)

    @cached_property
    def _fluxes(self) -> Array:
        """The integral of each field's outward component."""
        vector_areas = [np.cross(*g.tangents) * g.weights[:, None] for g in self._groups]
        flat = np.concatenate([own.ravel() for own in vector_areas])
        return self._values.reshape(len(self._values), -1) @ flat

    @cached_property
    def _fit(self) -> tuple[Array, Array]:
        """The faces' centroid, and the rotation (fields, 3) about it that fits each field best."""
        positions = np.vstack([group.positions.reshape(-1, 3) for group in self._groups])
        centroid = self._areas @ positions / self._area
        offsets = positions - centroid
        second_moments = (self._areas * offsets.T) @ offsets
        inertia = np.trace(second_moments) * np.eye(3) - second_moments
        moments = self._areas @ np.cross(offsets, self._values)
        return centroid, np.linalg.solve(inertia, moments.T).T

    def subtract_by_points(self, by_points: Array) -> None:
        """Take the work's derivatives by the coordinates from an array (fields, nodes, 3)."""
        problem = self._problem
        local = to_local_load(problem.mesh, problem._topology, self._load)
        for k, adjoint in enumerate(self._adjoints):
            for group in self._groups:
                values = group.interpolate(adjoint)
                if isinstance(local, Pressure):
                    by_coordinates = -local.value * _flux_by_coordinates(group, values)
                else:
                    assert isinstance(local, Traction | LinearTraction)
                    by_coordinates = self._traction_by_coordinates(group, local, values, k)
                add_at_nodes(by_points[k], group.cells, -by_coordinates)

    def _traction_by_coordinates(
        self, group: _FacePoints, local: Traction | LinearTraction, values: Array, k: int
    ) -> Array:
        """Differentiate the work of a traction, which keeps its resultants if they were given.

        With those as constraints, and the fitted motion as their multiplier, the work is stationary
        in the traction. So both are held fixed in space, and only the misfit does work.
        """
        misfits = values if isinstance(self._load, Traction) else values - self._means[k]
        if isinstance(local, Traction):
            return group.to_coordinates(misfits @ np.array(local.vector) * group.weights)
        centroid, rotations = self._fit
        misfits = misfits - np.cross(rotations[k], group.positions - centroid)
        tractions = local.evaluate(group.positions)
        by_positions = misfits @ local.gradient - np.cross(tractions, rotations[k])
        by_ratios = (tractions * misfits).sum(axis=-1) * group.weights
        moved = group.shapes.T @ (group.areas[..., None] * by_positions)
        return group.to_coordinates(by_ratios) + moved


def _flux_by_coordinates(group: _FacePoints, values: Array) -> Array:
    """Differentiate the integral of a field's outward component by the faces' coordinates."""
    weighted = values * group.weights[:, None]
    first, second = group.tangents
    along_first, along_second = group.derivatives
    return along_first.T @ np.cross(second, weighted) + along_second.T @ np.cross(weighted, first)
