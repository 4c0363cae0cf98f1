"""Find how the work of a problem's loads in adjoint fields changes with the loads and the shape."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from probfe.core.typing import Array
from probfe.fe.loads import BodyLoad, NodalForces
from probfe.fe.mesh import sets
from probfe.fe.problem import Problem
from probfe.part.gradients.body_loads import BodyWork
from probfe.part.gradients.face_loads import FaceLoad, FaceWork


class LoadChanges:
    """The loads of the solved problem, sorted by how their work is differentiated.

    Loads on volumes and the usual loads on faces have derivatives in closed form. For any other,
    such as one on a reference point, the nodal forces are found again.
    """

    def __init__(self, problem: Problem, adjoints: Sequence[Array]) -> None:
        self._problem = problem
        self._adjoints = adjoints
        self._on_volumes: list[int] = []
        self._on_faces: dict[int, FaceWork] = {}
        #: For each other load, the nodes on whose positions its nodal forces depend.
        self._others: dict[int, Array] = {}
        load: Any
        for i, load in enumerate(problem.loads):
            if isinstance(load, BodyLoad):
                self._on_volumes.append(i)
            elif isinstance(load, NodalForces):
                self._others[i] = np.empty(0, int)
            elif isinstance(load, FaceLoad) and (
                faces := sets.faces_in(problem.mesh, problem._topology, load.on)
            ):
                self._on_faces[i] = FaceWork(problem, load, faces, adjoints)
            else:
                self._others[i] = sets.nodes_in(problem.mesh, load.on)
        self._body_work = BodyWork(problem, adjoints)
        self._solved_work: dict[tuple[int, ...], Array] = {}

    def subtract_by_points(self, by_points: Array) -> None:
        """Take the closed-form derivatives by the coordinates from an array (fields, nodes, 3)."""
        if self._on_volumes:
            by_points -= self._body_work.by_points
        for work in self._on_faces.values():
            work.subtract_by_points(by_points)

    def on_surface(self, problem: Problem, differs: Sequence[bool], motion: Array | None) -> Array:
        """Return the change in the work of all but body loads, beyond `subtract_by_points`."""
        change = np.zeros(len(self._adjoints))
        loads: Any = problem.loads
        for i, work in self._on_faces.items():
            if differs[i]:
                change += work.change(loads[i])
        others = tuple(
            i
            for i, nodes in self._others.items()
            if differs[i] or (motion is not None and motion[nodes].any())
        )
        if others:
            if others not in self._solved_work:
                self._solved_work[others] = self._work(self._problem, others)
            change += self._work(problem, others) - self._solved_work[others]
        return change

    def on_elements(
        self, problem: Problem, differs: Sequence[bool], materials_differ: bool
    ) -> Array | None:
        """Return the change (fields, elements) in the work of body loads, if there may be one."""
        if not any(materials_differ or differs[i] for i in self._on_volumes):
            return None
        return self._body_work.by_element(problem) - self._solved_body_work

    @cached_property
    def _solved_body_work(self) -> Array:
        return self._body_work.by_element(self._problem)

    def _work(self, problem: Problem, indices: tuple[int, ...]) -> Array:
        """Return the work of some of a problem's loads in each adjoint field."""
        with_these = copy.copy(problem)  # the copy shares all that has been derived from the mesh
        vars(with_these)["loads"] = [problem.loads[i] for i in indices]
        vars(with_these).pop("nodal_forces", None)
        return np.array([np.vdot(adjoint, with_these.nodal_forces) for adjoint in self._adjoints])
