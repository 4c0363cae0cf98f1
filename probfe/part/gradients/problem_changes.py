"""Find how much outputs change, to first order, from one problem to a slightly different one.

No equations are solved. Only the parts of the problem that differ are looked at, so an input that
acts on one load costs no pass over the elements.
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
from probfe.fe.mesh import sets
from probfe.fe.problem import Problem
from probfe.fe.sensitivities import Sensitivities
from probfe.fe.solution import Solution
from probfe.fe.supports import NORMAL
from probfe.part.gradients.branch import Branch, make_admissible
from probfe.part.gradients.differences import NotDifferentiableError
from probfe.part.gradients.load_changes import LoadChanges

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
        self._loads = LoadChanges(self._solved, self._adjoints)
        self._turns_with_shape = problem.element_materials._snapshot.points is not None

    def __call__(self, problem: Problem) -> Change:
        """Return the changes, or raise `NotDifferentiableError` if more than numbers differ."""
        self._check_structure(problem)
        differs = {
            name: _differs(self._given[name], getattr(problem, name))
            for name in _VARIABLE_FIELDS[:-1]
        }
        loads = zip(self._given["loads"], problem.loads, strict=True)
        load_differs = [_differs(*pair) for pair in loads]
        motion = None
        rest = np.zeros(len(self._branches))
        if not np.array_equal(problem.points, self._points):
            motion = problem.points - self._points
            rest += self._by_points @ motion.ravel()
        restraints_moved = motion is not None and motion[self._restrained_nodes].any()
        if differs["supports"] or differs["constraints"] or restraints_moved:
            rest += self._restraint_change(problem)
        else:
            vars(problem)["_constraint_system"] = self._solved._constraint_system
        rest -= self._loads.on_surface(problem, load_differs, motion)

        by_element = None
        materials_differ = differs["materials"] or differs["temperature"]
        if materials_differ or (motion is not None and self._turns_with_shape):
            by_element = self._material_terms(problem) - self._solved_material_terms
        work = self._loads.on_elements(problem, load_differs, materials_differ)
        if work is not None:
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
        """The derivatives (outputs, 3 nodes) by the coordinates that are known in closed form."""
        pairs = zip(self._branches, self._sensitivities, strict=True)
        by_points = np.array([branch.by_points + own.points for branch, own in pairs])
        self._loads.subtract_by_points(by_points)
        return by_points.reshape(len(by_points), -1)

    def _material_terms(self, problem: Problem) -> Array:
        return np.array([own.material_terms(problem) for own in self._sensitivities])

    @cached_property
    def _solved_material_terms(self) -> Array:
        return self._material_terms(self._solved)

    @cached_property
    def _restrained_nodes(self) -> Array:
        """The nodes on whose positions the directions of supports or the constraints depend."""
        solved = self._solved
        names = [support.on for support in solved.supports if support.directions == NORMAL]
        faces = [pair for on in names for pair in sets.faces_in(solved.mesh, solved._topology, on)]
        return np.concatenate([solved.elimination.nodes, *(cells.ravel() for _, cells in faces)])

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
        """The solved problem's own, which is rounding, but not small beside a step's change."""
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
