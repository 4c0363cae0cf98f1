"""Find how much outputs change, to first order, from one problem to a slightly different one.

No equations are solved. Only the parts of the problem that differ are looked at, so an input that
acts on one load costs no more than that load's nodal forces.
"""

import copy
import dataclasses
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import meshio
import numpy as np

from probfe.core.typing import Array
from probfe.fe.internal_forces import internal_forces
from probfe.fe.loads import BodyLoad, NodalForces
from probfe.fe.mesh import sets
from probfe.fe.problem import Problem
from probfe.fe.sensitivities import Sensitivities
from probfe.fe.solution import Solution
from probfe.fe.supports import NORMAL
from probfe.part.gradients.body_loads import BodyWork
from probfe.part.gradients.branch import Branch, make_admissible
from probfe.part.gradients.differences import NotDifferentiableError

#: The fields of a problem whose numbers may change. Any other change has no derivative.
_VARIABLE_FIELDS = ("materials", "temperature", "supports", "constraints", "loads")


class Change(NamedTuple):
    """The changes of some outputs, as a sum of two parts."""

    #: The part (outputs, places) that arises in each element or at each node, if there is one.
    by_place: Array | None
    rest: Array

    @property
    def total(self) -> Array:
        """The whole change of each output."""
        return self.rest if self.by_place is None else self.rest + self.by_place.sum(axis=1)


class ProblemChanges:
    """The changes of some branches of outputs, as a function of a problem near the solved one."""

    def __init__(
        self, solution: Solution, branches: Sequence[Branch], sensitivities: Sequence[Sensitivities]
    ) -> None:
        self._solution = solution
        self._problem = problem = solution.problem
        self._branches = branches
        self._sensitivities = sensitivities
        self._adjoints = [own.adjoint for own in sensitivities]
        # These are copies, since conditions may use their arrays again for the next problem.
        self._given = {name: copy.deepcopy(getattr(problem, name)) for name in _VARIABLE_FIELDS}
        self._points = problem.points.copy()
        self._solved = dataclasses.replace(problem, mesh=copy.copy(problem.mesh), **self._given)
        self._solved.mesh.points = self._points
        vars(self._solved)["_constraint_system"] = problem._constraint_system
        self._body_work = None
        if any(isinstance(load, BodyLoad) for load in problem.loads):
            self._body_work = BodyWork(self._solved, self._adjoints)
        self._turns_with_shape = problem.element_materials._snapshot.points is not None
        self._load_nodes: dict[int, Array] = {}
        self._solved_work: dict[tuple[int, ...], Array] = {}

    def __call__(self, problem: Problem) -> Change:
        """Return the changes, or raise `NotDifferentiableError` if more than numbers differ."""
        self._check_structure(problem)
        differs = {
            name: _differs(self._given[name], getattr(problem, name))
            for name in _VARIABLE_FIELDS[:-1]
        }
        loads = zip(self._given["loads"], problem.loads, strict=True)
        load_differs = [_differs(*pair) for pair in loads]
        motion = problem.points - self._points
        has_moved = bool(motion.any())

        rest = np.zeros(len(self._branches))
        if has_moved:
            rest += self._by_points @ motion.ravel()
        restraints_moved = has_moved and motion[self._restrained_nodes].any()
        if differs["supports"] or differs["constraints"] or restraints_moved:
            rest += self._restraint_change(problem)
        else:
            vars(problem)["_constraint_system"] = self._solved._constraint_system

        changed_loads = tuple(
            i
            for i, load in enumerate(problem.loads)
            if not isinstance(load, BodyLoad)
            and (
                load_differs[i]
                or differs["constraints"]
                or (has_moved and motion[self._nodes_of_load(i)].any())
            )
        )
        if changed_loads:
            if changed_loads not in self._solved_work:
                self._solved_work[changed_loads] = self._work(self._solved, changed_loads)
            rest -= self._work(problem, changed_loads) - self._solved_work[changed_loads]

        by_element = None
        materials_differ = differs["materials"] or differs["temperature"]
        if materials_differ or (has_moved and self._turns_with_shape):
            by_element = self._material_terms(problem) - self._solved_material_terms
        pairs = zip(problem.loads, load_differs, strict=True)
        body_load_differs = any(own for load, own in pairs if isinstance(load, BodyLoad))
        if self._body_work is not None and (materials_differ or body_load_differs):
            work = self._body_work.by_element(problem) - self._solved_body_work
            by_element = -work if by_element is None else by_element - work
        return Change(by_element, rest)

    def _check_structure(self, problem: Problem) -> None:
        solved = self._solved
        others = [f.name for f in dataclasses.fields(Problem) if f.name not in _VARIABLE_FIELDS]
        if (
            len(problem.loads) != len(solved.loads)
            or problem.points.shape != solved.points.shape
            or not _has_same_cells(problem.mesh, solved.mesh)
            or any(_differs(getattr(problem, n), getattr(solved, n)) for n in others if n != "mesh")
        ):
            raise NotDifferentiableError("The problem has changed in more than its numbers.")
        vars(problem)["_topology"] = solved._topology

    @cached_property
    def _by_points(self) -> Array:
        """The derivatives (outputs, 3 nodes) by the coordinates, but for loads on the surface."""
        pairs = zip(self._branches, self._sensitivities, strict=True)
        by_points = np.array([branch.by_points + own.points for branch, own in pairs])
        if self._body_work is not None:
            by_points -= self._body_work.by_points
        return by_points.reshape(len(by_points), -1)

    def _material_terms(self, problem: Problem) -> Array:
        return np.array([own.material_terms(problem) for own in self._sensitivities])

    @cached_property
    def _solved_material_terms(self) -> Array:
        return self._material_terms(self._solved)

    @cached_property
    def _solved_body_work(self) -> Array:
        assert self._body_work is not None
        return self._body_work.by_element(self._solved)

    def _nodes_of_load(self, index: int) -> Array:
        """Return the nodes on whose positions a load's nodal forces depend."""
        if index not in self._load_nodes:
            load: Any = self._solved.loads[index]
            is_nodal = isinstance(load, NodalForces)
            self._load_nodes[index] = np.empty(0, int) if is_nodal else self._nodes_of(load.on)
        return self._load_nodes[index]

    def _nodes_of(self, name: str) -> Array:
        """Return the nodes of a set and of its faces, whose cells may list only their corners."""
        mesh = self._solved.mesh
        nodes = sets.nodes_in(mesh, name)
        topology = self._solved._topology
        is_member = np.zeros(topology.node_count, dtype=bool)
        is_member[nodes] = True
        faces = [c[is_member[c[:, : face.corners]].all(axis=1)] for face, c in topology.surface]
        return np.unique(np.concatenate([nodes, *(cells.ravel() for cells in faces)]))

    def _work(self, problem: Problem, indices: tuple[int, ...]) -> Array:
        """Return the work of some of a problem's loads in each adjoint field."""
        with_these = copy.copy(problem)  # the copy shares all that has been derived from the mesh
        vars(with_these)["loads"] = [problem.loads[i] for i in indices]
        vars(with_these).pop("nodal_forces", None)
        return np.array([np.vdot(adjoint, with_these.nodal_forces) for adjoint in self._adjoints])

    @cached_property
    def _restrained_nodes(self) -> Array:
        """The nodes on whose positions the directions of supports or the constraints depend."""
        solved = self._solved
        normal = [self._nodes_of(s.on) for s in solved.supports if s.directions == NORMAL]
        return np.concatenate([solved.elimination.nodes, *normal])

    def _restraint_change(self, problem: Problem) -> Array:
        """Return what it takes to make the displacement and the adjoints fit other restraints."""
        solved = self._solved
        if not (
            np.array_equal(problem.restraints.held.sum(axis=1), self._held_counts)
            and len(problem.elimination.dependent) == len(solved.elimination.dependent)
            and np.array_equal(problem.elimination.nodes, solved.elimination.nodes)
        ):
            raise NotDifferentiableError("Other degrees of freedom are held.")
        return self._misfit_work(problem) - self._solved_misfit_work

    @cached_property
    def _held_counts(self) -> Array:
        return self._solved.restraints.held.sum(axis=1)

    @cached_property
    def _solved_misfit_work(self) -> Array:
        """This is zero but for rounding, which is not small beside the change of a small step."""
        return self._misfit_work(self._solved)

    def _misfit_work(self, problem: Problem) -> Array:
        restraints = problem.restraints
        displacement = self._solution.displacement
        prescribed = restraints.to_global(restraints.values)
        misfit = make_admissible(problem, displacement, prescribed) - displacement
        work = np.array([np.vdot(own.displacement, misfit) for own in self._sensitivities])
        if len(restraints.nodes) or problem.constraints:  # else the adjoints fit as they are
            for k, (branch, adjoint) in enumerate(zip(self._branches, self._adjoints, strict=True)):
                misfit = make_admissible(problem, adjoint, branch.by_reactions) - adjoint
                work[k] += np.vdot(self._unbalanced_forces, misfit)
        return work

    @cached_property
    def _unbalanced_forces(self) -> Array:
        """The forces with which the supports and the constraints act on the nodes."""
        solution = self._solution
        problem = self._problem
        is_restrained = self._held_counts > 0
        is_restrained[problem.elimination.nodes] = True
        internal = internal_forces(problem, solution.displacement, solution.stress, is_restrained)
        return (internal - problem.nodal_forces) * is_restrained[:, None]


def _has_same_cells(first: meshio.Mesh, second: meshio.Mesh) -> bool:
    """Tell whether two meshes differ in nothing but their coordinates."""
    if first.cells is not second.cells:
        blocks = ([(block.type, block.data) for block in mesh.cells] for mesh in (first, second))
        if _differs(*blocks):
            return False
    names = ("point_sets", "cell_sets", "cell_data")
    return not any(_differs(getattr(first, name), getattr(second, name)) for name in names)


def _differs(first: Any, second: Any) -> bool:
    """Tell whether two parts of problems differ in their numbers.

    Raise `NotDifferentiableError` if they differ in anything else, such as a name or a type.
    """
    if first is second:
        return False
    if dataclasses.is_dataclass(first) and type(first) is type(second):
        names = [field.name for field in dataclasses.fields(first)]
        pairs = [(getattr(first, name), getattr(second, name)) for name in names]
    elif isinstance(first, Mapping) and isinstance(second, Mapping) and list(first) == list(second):
        pairs = list(zip(first.values(), second.values(), strict=True))
    elif isinstance(first, list | tuple) and type(first) is type(second):
        if len(first) != len(second):
            raise NotDifferentiableError("A list has changed its length.")
        pairs = list(zip(first, second, strict=True))
    elif isinstance(first, float) and isinstance(second, float):
        return first != second
    else:
        return _array_differs(np.asarray(first), np.asarray(second))
    return sum(_differs(*pair) for pair in pairs) > 0  # all are compared, to find any error


def _array_differs(first: Array, second: Array) -> bool:
    if np.array_equal(first, second):
        return False
    kinds = {first.dtype.kind, second.dtype.kind}
    if "f" not in kinds or not kinds <= set("fiu"):
        raise NotDifferentiableError("The problem has changed in more than its numbers.")
    return True
