"""Differentiate the outputs of one step of a part with respect to its inputs."""

import copy
import functools
import math
from collections.abc import Callable, Sequence

import meshio
import numpy as np

from probfe.core.typing import Array
from probfe.fe.backend import Backend, _present, _restore
from probfe.fe.mesh.topology import topology_of
from probfe.fe.problem import Problem
from probfe.fe.sensitivities import OutputWeights
from probfe.fe.solution import Solution
from probfe.part.gradients.branch import Branch
from probfe.part.gradients.chain import RunValues, input_slopes
from probfe.part.gradients.differences import first_step, slope
from probfe.part.gradients.outputs import find_branches
from probfe.part.gradients.problem_changes import Change, ProblemChanges
from probfe.part.meshed_part import MeshedPart
from probfe.part.parameters import Quantity, Values

# These constants are heuristics.
# The first step of a change of shape moves no node by more than this share of a typical element.
_SHAPE_STEP = 1e-3
_SAMPLED_ELEMENTS = 1000  # from which the typical size is taken
# Normals and constraints ignore motions at the level of a file's rounding, so the steps of a shape
# must not shrink that far.
_SHAPE_ATTEMPTS = 2
# Branches of a tied peak are equally steep if their squared slopes differ by less than this share.
_EQUALLY_STEEP = 1e-4


def differentiate_step(
    part: MeshedPart, backend: Backend, inputs: Values, outputs: Sequence[str], names: Sequence[str]
) -> dict[str, dict[str, float]]:
    """Return the derivatives that there are of some outputs by the inputs `names`."""
    constants = part.geometry.constant_names
    names = [name for name in dict.fromkeys(names) if name not in constants]
    mesh = part.geometry.mesh(inputs)
    at_elements = RunValues(part, "elements", inputs)
    problem = _build(part, mesh, at_elements)
    if problem.interfaces or not names:
        return {}
    weigh = _Weigher(part, problem, inputs, outputs)
    sensitivities = backend.differentiate(_present(backend, problem), weigh)
    branches = [branch for own in weigh.branches.values() for branch in own]
    if not branches:
        return {}

    changes = ProblemChanges(weigh.solution, branches, sensitivities)
    sizes = np.abs([branch.value for branch in branches])
    slopes = input_slopes(
        lambda values: changes(_build(part, mesh, values)), at_elements, names, sizes
    )

    def shape_change(points: Array) -> Array:
        moved = copy.copy(mesh)
        moved.points = points
        return changes(_build(part, moved, at_elements)).total

    slopes += _shape_slopes(part, mesh, inputs, names, shape_change, sizes)
    for k, branch in enumerate(branches):
        slopes[:, k] += _parameter_slopes(part, branch, inputs, names)

    gradients = {}
    ends = np.cumsum([len(own) for own in weigh.branches.values()])
    scales = np.array([first_step(inputs[name]) for name in names])
    for output, own in zip(weigh.branches, np.split(slopes, ends[:-1], axis=1), strict=True):
        if own.size:
            pairs = zip(names, _steepest(own, scales).tolist(), strict=True)
            gradients[output] = {name: value for name, value in pairs if math.isfinite(value)}
    return gradients


def _build(part: MeshedPart, mesh: meshio.Mesh, values: Values) -> Problem:
    """Build a problem. The conditions get a copy of the mesh, since they may replace its arrays."""
    return part._with_size(part.conditions.problem(copy.copy(mesh), values, part.options.step))


class _Weigher:
    """The function that a backend calls with the solution. It keeps that, and the branches."""

    solution: Solution

    def __init__(
        self, part: MeshedPart, problem: Problem, inputs: Values, outputs: Sequence[str]
    ) -> None:
        self._part = part
        self._problem = problem
        self._inputs = inputs
        self.branches: dict[str, list[Branch]] = {name: [] for name in outputs}

    def __call__(self, solution: Solution) -> list[OutputWeights]:
        part = self._part
        self.solution = _restore(solution, self._problem)
        values = RunValues(part, "nodes", self._inputs)
        point_weights = part.geometry.point_weights(self._inputs)
        for name in self.branches:
            request = part.options.requests[name]
            self.branches[name] = find_branches(request, self.solution, values, point_weights[name])
        return [branch.finish() for own in self.branches.values() for branch in own]


def _shape_slopes(
    part: MeshedPart,
    mesh: meshio.Mesh,
    inputs: Values,
    names: Sequence[str],
    shape_change: Callable[[Array], Array],
    sizes: Array,
) -> Array:
    """Return the derivatives (inputs, outputs) through the changes of shape and the levels."""
    geometry = part.geometry
    slopes = np.zeros((len(names), len(sizes)))
    element_size = _typical_edge(mesh)
    for amount, motion in geometry.motions(inputs):
        rows = [names.index(name) for name in set(amount.names).intersection(names)]
        largest = max(motion.max(), -motion.min())
        if not rows or largest == 0:
            continue

        def along_motion(step: float, motion: Array = motion) -> Array:
            return shape_change(mesh.points + step * motion)

        step = _SHAPE_STEP * element_size / largest
        by_amount = slope(along_motion, step, sizes, _SHAPE_ATTEMPTS)
        for i in rows:
            slopes[i] += by_amount * _amount_slope(amount, inputs, names[i])

    levels = [i for i, name in enumerate(names) if name in geometry.level_names]
    if levels:
        of_shapes = mesh.points - geometry.levelled_mesh(inputs).points
    for i in levels:

        def with_level(step: float, name: str = names[i]) -> Array:
            changed = {**inputs, name: inputs[name] + step}
            return shape_change(geometry.levelled_mesh(changed).points + of_shapes)

        slopes[i] += slope(with_level, first_step(inputs[names[i]]), sizes, _SHAPE_ATTEMPTS)
    return slopes


def _typical_edge(mesh: meshio.Mesh) -> float:
    """Return the median length of an edge, from some elements of the largest block."""
    cells = max((block.cells for block in topology_of(mesh).blocks), key=len)
    ends = mesh.points[cells[:: len(cells) // _SAMPLED_ELEMENTS + 1, :2]]
    return float(np.median(np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)))


def _amount_slope(amount: Quantity, inputs: Values, name: str) -> Array:
    present = amount(inputs)

    def change(step: float) -> float:
        return amount({**inputs, name: inputs[name] + step}) - present

    return slope(change, first_step(inputs[name]), present)


def _parameter_slopes(
    part: MeshedPart, branch: Branch, inputs: Values, names: Sequence[str]
) -> Array:
    """Return the derivatives through the output's own parameters, such as a strength."""
    if branch.own_terms is None:
        return np.zeros(len(names))
    values = RunValues(part, "nodes", inputs)
    change = functools.partial(_term_change, branch.own_terms, branch.own_terms(values))
    return input_slopes(change, values, names, np.array([abs(branch.value)]))[:, 0]


def _term_change(terms: Callable[[Values], Array], present: Array, values: Values) -> Change:
    return Change((terms(values) - present)[None], np.zeros(1))


def _steepest(slopes: Array, scales: Array) -> Array:
    """Return the steepest of some branches' gradients (inputs, branches), or the first of those.

    A search for failure that followed a flatter branch could miss an input that acts on another.
    """
    is_unknown = np.isnan(slopes).any(axis=1)
    squares = np.square(slopes * scales[:, None])[~is_unknown].sum(axis=0)
    chosen = np.argmax(squares >= (1 - _EQUALLY_STEEP) * squares.max())
    return np.where(is_unknown, np.nan, slopes[:, chosen])
